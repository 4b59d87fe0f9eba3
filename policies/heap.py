"""A priority queue for keys that rise all the time and fall only now and then."""

import heapq
from collections.abc import Callable, Hashable
from itertools import count
from typing import Generic, TypeVar

T = TypeVar("T", bound=Hashable)
Rank = tuple[float, float]


class RisingHeap(Generic[T]):
    """A stored key is a lower bound, corrected when it reaches the top.

    So a key may rise without the heap being told, which keeps the charge for a token O(1).
    After a key falls, `put` the item again. A lone item's key is never asked for.
    """

    def __init__(self, key: Callable[[T], Rank]) -> None:
        self._key = key
        self._heap: list[tuple[float, float, int, T]] = []
        self._live: dict[T, tuple[float, float, int, T]] = {}
        self._unkeyed: dict[T, None] = {}
        self._serial = count()

    def put(self, item: T) -> None:
        self._live.pop(item, None)
        self._unkeyed[item] = None

    def discard(self, item: T) -> None:
        self._live.pop(item, None)
        self._unkeyed.pop(item, None)

    def first(self) -> T | None:
        if not self._live and len(self._unkeyed) < 2:
            return next(iter(self._unkeyed), None)
        if self._unkeyed:
            self._take_in()
        heap = self._heap
        while heap:
            item = heap[0][3]
            if self._live.get(item) is not heap[0]:
                heapq.heappop(heap)
            elif (key := self._key(item)) > heap[0][:2]:
                entry = self._live[item] = (*key, next(self._serial), item)
                heapq.heapreplace(heap, entry)
            else:
                return item
        return None

    def _take_in(self) -> None:
        for item in self._unkeyed:
            entry = self._live[item] = (*self._key(item), next(self._serial), item)
            heapq.heappush(self._heap, entry)
        self._unkeyed.clear()
        if len(self._heap) > 2 * len(self._live) + 16:
            self._heap = list(self._live.values())
            heapq.heapify(self._heap)
