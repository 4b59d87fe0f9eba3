"""One timer for all of a server's running replies, in place of work at every token and a timer for each."""

import asyncio
import time
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar

_INTERVAL_S = 0.1
"""Small beside any request's life or any timeout, and several tokens long."""


class Checked(Protocol):
    def check(self, now: float) -> None: ...


T = TypeVar("T", bound=Checked)


class Ticker(Generic[T]):
    """A set whose members are each checked ten times a second. An empty one costs nothing."""

    def __init__(self) -> None:
        self._members: dict[T, None] = {}
        self._scheduled = False

    def __iter__(self) -> Iterator[T]:
        """Members may leave meanwhile, and are then skipped."""
        return filter(self._members.__contains__, list(self._members))

    def __len__(self) -> int:
        return len(self._members)

    def add(self, member: T) -> None:
        self._members[member] = None
        if not self._scheduled:
            self._schedule()

    def discard(self, member: T) -> None:
        self._members.pop(member, None)

    def _schedule(self) -> None:
        self._scheduled = bool(self._members)
        if self._scheduled:
            asyncio.get_running_loop().call_later(_INTERVAL_S, self._tick)

    def _tick(self) -> None:
        self._schedule()
        now = time.monotonic()
        for member in self:
            member.check(now)
