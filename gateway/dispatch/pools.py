"""Sorts servers into pools: those that share a model share one set of counters."""

from collections.abc import Callable, Collection, Iterator

from gateway.dispatch.backend import Backend
from gateway.dispatch.pool import Pool
from policies import Policy, Tenant


class Pools:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._pools: list[Pool] = []
        self._of: dict[Backend, Pool] = {}
        self.on_change: Callable[[], None] = lambda: None
        """Called whenever a request arrives or ends."""

    def __iter__(self) -> Iterator[Pool]:
        return iter(self._pools)

    def __len__(self) -> int:
        return len(self._pools)

    def of(self, backend: Backend) -> Pool:
        return self._of[backend]

    def reconfigure(self, policy: Policy) -> None:
        self._policy = policy
        for pool in self._pools:
            pool.reconfigure(policy)

    def sort(self, backends: Collection[Backend]) -> None:
        """A pool outlives its servers' coming and going for as long as any of its models is served."""
        # A server that has yet to be checked may turn out to belong anywhere, so all pools wait for it.
        unchecked = [backend for backend in backends if not backend.checked.is_set()]
        spare, self._pools, self._of = self._pools, [], {}
        for models, members in _groups([each for each in backends if each.checked.is_set() and each.adapter]):
            pool = next((each for each in spare if each.models & models), None) or Pool(
                self._policy, self._used
            )
            spare = [each for each in spare if each is not pool]
            pool.models = models
            pool.set_backends(members + unchecked)
            self._pools.append(pool)
            self._of |= dict.fromkeys(members, pool)
        for pool in spare:
            pool.set_backends(unchecked)
        self._pools += [pool for pool in spare if unchecked or pool.requests]

    def _used(self, pool: Pool, tenant: Tenant) -> None:
        """A tenant's own limits span all pools."""
        for other in self._pools:
            if other is not pool:
                other.reconsider(tenant)
        self.on_change()


def _groups(backends: list[Backend]) -> list[tuple[set[str], list[Backend]]]:
    """Servers that list no model are taken to serve the same one."""
    groups: list[tuple[set[str], list[Backend]]] = []
    for backend in backends:
        models = set(backend.profile.models) or {""}
        linked = [group for group in groups if group[0] & models]
        groups = [group for group in groups if group not in linked]
        members = [each for group in linked for each in group[1]]
        groups.append((models.union(*(group[0] for group in linked)), [*members, backend]))
    return groups
