"""Remembers which server last saw the start of a prompt, and so may still have it cached."""

from collections import OrderedDict

from policies.capacity.server import Server

_MOST_PREFIXES = 50_000


class Affinity:
    def __init__(self) -> None:
        self._seen: OrderedDict[int, Server] = OrderedDict()

    def __len__(self) -> int:
        return len(self._seen)

    def favourite(self, prefixes: tuple[int, ...]) -> Server | None:
        """The server that last saw the longest of these, which come shortest first."""
        return next((self._seen[prefix] for prefix in reversed(prefixes) if prefix in self._seen), None)

    def record(self, prefixes: tuple[int, ...], server: Server) -> None:
        for prefix in prefixes:
            self._seen[prefix] = server
            self._seen.move_to_end(prefix)
        while len(self._seen) > _MOST_PREFIXES:
            self._seen.popitem(last=False)
