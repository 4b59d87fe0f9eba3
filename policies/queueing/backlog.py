"""One tenant's waiting requests. An `Order` chooses between tenants, and a backlog chooses within one."""

from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Protocol, TypeVar

from policies.capacity.server import Server


class Waiting(Protocol):
    def may_use(self, server: Server) -> bool: ...


T = TypeVar("T", bound=Waiting)


class Backlog(Collection[T]):
    """It iterates from the request that has waited longest."""

    @abstractmethod
    def push(self, request: T, *, front: bool = False) -> None:
        """A request that was admitted and has come back goes to the `front`."""

    @abstractmethod
    def remove(self, request: T) -> None: ...

    @abstractmethod
    def next_for(self, servers: Collection[Server]) -> T | None:
        """The request whose turn it is on these servers, if there is one."""

    @property
    def oldest(self) -> T:
        return next(iter(self))

    def __getitem__(self, index: int) -> T:
        """For orders that read the backlog as a list."""
        return next(islice(self, range(len(self))[index], None))


class ArrivalOrder(Backlog[T]):
    def __init__(self) -> None:
        self._requests: OrderedDict[T, None] = OrderedDict()

    def __len__(self) -> int:
        return len(self._requests)

    def __iter__(self) -> Iterator[T]:
        return iter(self._requests)

    def __contains__(self, request: object) -> bool:
        return request in self._requests

    def push(self, request: T, *, front: bool = False) -> None:
        self._requests[request] = None
        if front:
            self._requests.move_to_end(request, last=False)

    def remove(self, request: T) -> None:
        del self._requests[request]

    def next_for(self, servers: Collection[Server]) -> T | None:
        first = next(iter(self._requests))
        return first if any(map(first.may_use, servers)) else None
