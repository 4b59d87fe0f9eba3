"""Tells the scheduler of streamed tokens a few at a time. The tokens themselves are never held back."""

import asyncio
import time
from typing import Protocol

_INTERVAL_S = 0.1
"""Small beside any request's life, and several tokens long, so most tokens skip the scheduler."""


class Counted(Protocol):
    def count_tokens(self, now: float) -> None: ...


class Counting:
    def __init__(self) -> None:
        self._due: list[Counted] = []

    def add(self, stream: Counted) -> None:
        if not self._due:
            asyncio.get_running_loop().call_later(_INTERVAL_S, self._count)
        self._due.append(stream)

    def _count(self) -> None:
        due, self._due, now = self._due, [], time.monotonic()
        for stream in due:
            stream.count_tokens(now)
