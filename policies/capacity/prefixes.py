"""A model of one server's prefix cache: which starts of prompts it holds, by their hashes alone.

A prompt is a chain of blocks, and a block's hash stands for all before it. Running requests and kept
conversations pin their blocks. The rest are evicted as the server evicts them: least recently used
first, and a prompt from its end. So whatever is true of a block is true of those before it, and a
look-up is a binary search.

The model is only as good as the server's word. `hit_rate` and `sharing` say how much of it to believe.
"""

from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from policies.demand import Demand

_MOST_IDLE_BLOCKS = 50_000
_SMOOTHING = 0.25
_TELLING_HIT = 256
"""A smaller one may be lost in the server's own blocks, and says nothing about its cache."""
_TELLING_SAVING = 0.15
"""Of the cache. A smaller one is lost in the gauge's lag."""
_CLOSE_ENOUGH = 0.9
"""Sizes are estimates, so a report that comes this near the model confirms it."""


@dataclass(slots=True)
class _Block:
    tokens: float = 0
    users: int = 0
    keepers: int = 0
    computed: bool = False
    """Whether a request that used it got as far as having its prompt read."""


class PrefixCache:
    def __init__(self, size: float, enabled: bool | None) -> None:
        """Whether it is `enabled` is None if the server does not say. Nothing is then assumed."""
        self.hit_rate = float(bool(enabled))
        """The part of a predicted hit that the server does not read again."""
        self.sharing = self.hit_rate
        """The part of a common prefix that the server holds only once."""
        self.common = 0.0
        """The tokens that no one request frees by ending: those that several use, and those that are kept."""
        self.kept = 0.0
        self.saved = 0.0
        """The tokens that the running requests would hold besides, if they shared nothing."""
        self._size, self._enabled = size, enabled
        self._tokens = 0.0
        self._blocks: dict[object, _Block] = {}
        self._idle: OrderedDict[object, _Block] = OrderedDict()
        self._reports_hits = self._gauged = False

    def __len__(self) -> int:
        return len(self._blocks)

    def hit(self, demand: Demand) -> float:
        """The tokens at the start of this prompt that are in the cache."""
        return self._start_of(demand, lambda block: True)

    def pinned(self, demand: Demand, users: int) -> float:
        """The tokens at its start that are kept, or that at least this many running requests use."""
        return self._start_of(demand, lambda block: block.users >= users or block.keepers > 0)

    def pin(self, demand: Demand, *, users: int = 0, keepers: int = 0) -> None:
        for key, tokens in _blocks_of(demand):
            if (block := self._blocks.get(key)) is None:
                block = self._blocks[key] = _Block()
            if not (block.users or block.keepers):
                self._idle.pop(key, None)
                self._tokens += tokens - block.tokens
                block.tokens = tokens
            self._count(block, users, keepers)
        self._evict()

    def unpin(self, demand: Demand, *, users: int = 0, keepers: int = 0, computed: bool = False) -> None:
        for key in reversed(demand.prefixes):
            self._count(block := self._blocks[key], -users, -keepers)
            block.computed |= computed
            if block.users or block.keepers:
                continue
            if block.computed:
                self._idle[key] = block
            else:
                self._tokens -= self._blocks.pop(key).tokens
        self._evict()

    def leave(self, tokens: float) -> None:
        """A request has left this much behind that no hash names, such as its reply."""
        if self._idle:
            key = object()
            self._blocks[key] = self._idle[key] = _Block(tokens)
            self._tokens += tokens
            self._evict()

    def correct_size(self, demand: Demand) -> None:
        """Give a running request's blocks the sizes that its real length implies."""
        for key, tokens in _blocks_of(demand):
            block = self._blocks[key]
            change, block.tokens = tokens - block.tokens, tokens
            self._tokens += change
            self.kept += change * (block.keepers > 0)
            self.common += change * (block.keepers > 0 or block.users > 1)
            self.saved += change * (block.users - 1)
        self._evict()

    def report_hit(self, predicted: float, cached: int) -> None:
        # Many servers cache and do not say, so 0 means a miss only from one that has reported a hit.
        if cached and not self._reports_hits and predicted >= _TELLING_HIT:
            self._reports_hits, self.hit_rate = True, _part(cached, predicted)
        elif self._reports_hits and predicted >= _TELLING_HIT:
            self.hit_rate += (_part(cached, predicted) - self.hit_rate) * _SMOOTHING
        if self._enabled is not False and not self._gauged:
            self.sharing = self.hit_rate

    def report_use(self, unshared: float, saving: float, used: float) -> None:
        """The server holds `used` tokens, where the model has `unshared` less `saving`."""
        if self._enabled is not False and saving > self._size * _TELLING_SAVING:
            self._gauged = True
            self.sharing += (_part(unshared - used, saving) - self.sharing) * 2 * _SMOOTHING

    def _start_of(self, demand: Demand, wanted: Callable[[_Block], bool]) -> float:
        if not demand.prefixes:
            return 0
        blocks = self._blocks
        count = bisect_left(
            demand.prefixes, True, key=lambda key: not (key in blocks and wanted(blocks[key]))
        )
        return demand.prompt_tokens * demand.prefix_ends[count - 1] if count else 0

    def _count(self, block: _Block, users: int, keepers: int) -> None:
        had_users, had_keepers = block.users, block.keepers > 0
        block.users += users
        block.keepers += keepers
        has_users, has_keepers = block.users, block.keepers > 0
        self.common += block.tokens * ((has_users > 1 or has_keepers) - (had_users > 1 or had_keepers))
        self.kept += block.tokens * (has_keepers - had_keepers)
        if had_users and has_users:
            self.saved += block.tokens * users

    def _evict(self) -> None:
        while self._idle and (self._tokens > self._size or len(self._idle) > _MOST_IDLE_BLOCKS):
            key, block = self._idle.popitem(last=False)
            del self._blocks[key]
            self._tokens -= block.tokens
        if len(self._idle) == len(self._blocks):
            self.common = self.kept = self.saved = 0  # Sheds rounding error.


def _blocks_of(demand: Demand) -> Iterator[tuple[int, float]]:
    start, tokens = 0.0, demand.prompt_tokens
    for key, end in zip(demand.prefixes, demand.prefix_ends, strict=True):
        yield key, (end - start) * tokens
        start = end


def _part(real: float, predicted: float) -> float:
    return min(max(real / (predicted * _CLOSE_ENOUGH), 0), 1)
