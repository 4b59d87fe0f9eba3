"""The tenants that the gateway knows, up to a cap."""

from collections import OrderedDict
from itertools import islice

from backends import Problem
from gateway.config import Config, apply_settings
from policies import Tenant

_SEARCH_FOR_IDLE = 64


class TenantRegistry:
    def __init__(self, config: Config) -> None:
        self._listed: dict[str, Tenant] = {}
        self._unlisted: OrderedDict[str, Tenant] = OrderedDict()
        """The longest unseen first."""
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        self._config = config
        known = {**self._unlisted, **self._listed}
        self._listed = {name: known.pop(name, Tenant(name)) for name in config.tenants}
        self._unlisted = OrderedDict(known)
        for tenant in self.all():
            apply_settings(tenant, self._config)

    def all(self) -> list[Tenant]:
        return [*self._listed.values(), *self._unlisted.values()]

    def get(self, name: str) -> Tenant:
        if tenant := self._listed.get(name):
            return tenant
        if tenant := self._unlisted.get(name):
            self._unlisted.move_to_end(name)
            return tenant
        self._make_room()
        tenant = self._unlisted[name] = Tenant(name)
        apply_settings(tenant, self._config)
        return tenant

    def _make_room(self) -> None:
        cap = self._config.limits.tenants
        if len(self._unlisted) < cap:
            return
        for tenant in list(islice(self._unlisted.values(), _SEARCH_FOR_IDLE)):
            if not tenant.idle:
                self._unlisted.move_to_end(tenant.name)
                continue
            del self._unlisted[tenant.name]
            if len(self._unlisted) < cap:
                return
        raise Problem(503, "too_many_tenants", f"{cap} tenants are active already", retry_after_s=5)
