"""What runs in each step.

Decoding, prefill and recomputation are one thing here: a sequence has tokens that are not computed
yet, and gets as many as the step's budget allows, oldest sequence first. Only the newest can be part
way through its prompt, so a long prompt never takes the turn of a stream that is decoding. When memory
runs out the newest gives way, so the oldest always advances, provided that it fits the pool alone.
"""

from collections import deque

from gpu_backend.blocks import BlockPool
from gpu_backend.sequence import Chunk, Sequence

__all__ = ["Planner"]


class Planner:
    def __init__(self, pool: BlockPool, *, max_batch_size: int, step_tokens: int) -> None:
        self.pool = pool
        self.max_batch_size = max_batch_size
        self._step_tokens = step_tokens
        self.waiting: deque[Sequence] = deque()
        self.running: list[Sequence] = []  # oldest first
        self.preemptions = 0

    def add(self, sequence: Sequence) -> None:
        self.waiting.append(sequence)

    def remove(self, sequence: Sequence) -> None:
        """Forget a sequence. Safe during a step, as its blocks are not reused before the next plan."""
        if sequence.blocks:
            self.running.remove(sequence)
            self.pool.release(sequence)
        else:
            self.waiting.remove(sequence)

    def plan(self) -> list[Chunk]:
        chunks: list[Chunk] = []
        budget = self._step_tokens
        while budget and (len(chunks) < len(self.running) or self._admit_next()):
            sequence = self.running[len(chunks)]
            if not self.pool.grow(sequence):
                self._preempt_newest()
                continue
            start = sequence.computed_tokens
            end = min(len(sequence.token_ids), start + budget)
            chunks.append(Chunk(sequence, start, end, tuple(sequence.blocks)))
            budget -= end - start
        return chunks

    def commit(self, chunk: Chunk, token_id: int | None) -> None:
        """Record that a chunk was computed, and the token that it yielded if it did."""
        self.pool.mark_computed(chunk.sequence, chunk.end)
        if token_id is not None:
            chunk.sequence.token_ids.append(token_id)

    def _admit_next(self) -> bool:
        if not self.waiting or len(self.running) >= self.max_batch_size:
            return False
        if not self.pool.admit(self.waiting[0]):
            return False
        sequence = self.waiting.popleft()
        self.running.append(sequence)
        if sequence.cached_tokens is None:
            sequence.cached_tokens = sequence.computed_tokens
        return True

    def _preempt_newest(self) -> None:
        sequence = self.running.pop()
        self.pool.release(sequence)
        self.waiting.appendleft(sequence)
        self.preemptions += 1
