"""A simulated KV cache that keeps finished prompts until their room is needed, as vLLM's block pool does.

It tracks a prompt's parts and not each block, so a long prompt costs no more to simulate than a short one.
"""

from collections import OrderedDict
from dataclasses import dataclass

from evaluation.engines import Parts

BLOCK = 16


@dataclass(slots=True)
class _Part:
    computed: int = 0
    users: int = 0


class BlockCache:
    def __init__(self, size: int) -> None:
        self.size = size
        self.used = 0
        """The tokens that running requests hold."""
        self._parts: dict[int, _Part] = {}
        self._idle: OrderedDict[int, _Part] = OrderedDict()
        """Least recently used first."""
        self._idle_tokens = 0

    def hit(self, parts: Parts) -> int:
        """How much of the start of a prompt is cached, in whole blocks."""
        found = 0
        for key, tokens in parts:
            computed = part.computed if (part := self._parts.get(key)) else 0
            found += min(computed, tokens)
            if computed < tokens:
                break
        return found // BLOCK * BLOCK

    def fits(self, parts: Parts) -> bool:
        new = sum(tokens for key, tokens in parts if key not in self._parts or key in self._idle)
        return self.used + new <= self.size

    def hold(self, parts: Parts) -> None:
        new = 0
        for key, tokens in parts:
            part = self._parts.setdefault(key, _Part())
            if self._idle.pop(key, None):
                self._idle_tokens -= part.computed
            new += 0 if part.users else tokens
            part.users += 1
        self.grow(new)

    def grow(self, tokens: int) -> None:
        self.used += tokens
        while (excess := self.used + self._idle_tokens - self.size) > 0 and self._idle:
            key, oldest = next(iter(self._idle.items()))
            evicted = min(-(-excess // BLOCK) * BLOCK, oldest.computed)
            oldest.computed -= evicted
            self._idle_tokens -= evicted
            if not oldest.computed:
                del self._idle[key], self._parts[key]

    def mark_computed(self, parts: Parts, computed: int) -> None:
        for key, tokens in parts:
            part = self._parts[key]
            part.computed = max(part.computed, min(computed, tokens))
            computed -= tokens

    def release(self, parts: Parts, *, keep: bool) -> None:
        for key, tokens in reversed(parts):  # So that a prompt is evicted from its end.
            part = self._parts[key]
            part.users -= 1
            if part.users:
                continue
            self.used -= tokens
            if keep and part.computed:
                self._idle[key] = part
                self._idle_tokens += part.computed
            else:
                del self._parts[key]
