"""A simulated engine like today's vLLM: chunked prefill, a prefix cache, and preemption by recompute."""

from dataclasses import dataclass

from evaluation.block_cache import BlockCache
from evaluation.engines import Engine, Job, Parts


@dataclass(frozen=True, slots=True, kw_only=True)
class Hardware:
    """A model on a card. A step reads the weights while it computes, so it takes the longer of the two."""

    decode_ms: float
    """To read the weights, which every step does."""
    context_ms: float
    """What a step adds for each 1,000 tokens that its requests hold."""
    prefill_us: float
    """To compute one token."""
    attention_ns: float
    """What a computed token adds for each token before it."""
    kv_tokens: int
    step_tokens: int = 2048
    """The most tokens that one step computes."""
    chunk_tokens: int | None = None
    """The most of those for one request, as with vLLM's --long-prefill-token-threshold."""
    sequences: int = 256
    prefix_cache: bool = True


PRESETS = {
    "l40s": Hardware(decode_ms=20.7, context_ms=0.209, prefill_us=68.8, attention_ns=2.82, kv_tokens=190_000),
    "a100": Hardware(decode_ms=10.8, context_ms=0.1, prefill_us=54.7, attention_ns=2.98, kv_tokens=467_000),
    "h100": Hardware(
        decode_ms=5.5,
        context_ms=0.054,
        prefill_us=19.2,
        attention_ns=0.79,
        kv_tokens=467_000,
        step_tokens=8192,
    ),
}
"""Estimates for Llama-3.1-8B, from NVIDIA's kernel timings in aiconfigurator-core 0.12.0."""


@dataclass(slots=True)
class _Sequence:
    length: int
    computed: int


class Chunked(Engine):
    def __init__(self, hardware: Hardware) -> None:
        super().__init__(hardware.kv_tokens)
        self.hardware = hardware
        self.cache = BlockCache(hardware.kv_tokens)
        self._sequences: dict[Job, _Sequence] = {}

    def step(self) -> tuple[float, list[Job]]:
        """Running requests go first, and waiting ones take what is left of the step's tokens."""
        hardware, running, sequences = self.hardware, self.running, self._sequences
        preempted = self._make_room()
        budget, chunk = hardware.step_tokens, hardware.chunk_tokens or hardware.step_tokens
        sampled: list[Job] = []
        index = read = attended = 0
        while budget and (index < len(running) or (not preempted and self._start_next())):
            job = running[index]
            sequence = sequences[job]
            before, count = sequence.computed, sequence.length - sequence.computed
            if count > 1:
                count = min(count, chunk, budget)
                self.cache.mark_computed(job.parts, before + count)
            sequence.computed += count
            read += sequence.computed
            attended += count * (before + count // 2)
            budget -= count
            index += 1
            if sequence.computed == sequence.length:
                sequence.length += 1
                sampled.append(job)
        self.cache.grow(len(sampled))
        computing_ms = (hardware.step_tokens - budget) * hardware.prefill_us / 1e3
        computing_ms += attended * hardware.attention_ns / 1e6
        return (max(hardware.decode_ms, computing_ms) + read * hardware.context_ms / 1e3) / 1e3, sampled

    def remove(self, job: Job) -> None:
        super().remove(job)
        if sequence := self._sequences.pop(job, None):
            parts = _with_reply(job, sequence.length)
            self.cache.mark_computed(parts, sequence.computed)
            self.cache.release(parts, keep=self.hardware.prefix_cache)

    def _make_room(self) -> bool:
        """The newest requests give way until each of the others can grow by a token."""
        before = len(self.running)
        while len(self.running) > 1 and self.cache.used + len(self.running) > self.kv_tokens:
            self.remove(newest := self.running[-1])
            self.waiting.appendleft(newest)
        return len(self.running) < before

    def _start_next(self) -> bool:
        if not self.waiting or len(self.running) >= self.hardware.sequences:
            return False
        job = self.waiting[0]
        if not self.hardware.prefix_cache:
            job.parts = ((hash(job), job.request.input_tokens),)
        parts = _with_reply(job, job.held)
        if not self.cache.fits(parts):
            return False
        # The last token is always computed, as the next is sampled from it.
        cached = max(min(self.cache.hit(parts), job.held - 1), 0)
        if job.request.cached_tokens is None:
            job.request.cached_tokens = cached
        self.cache.hold(parts)
        self._sequences[job] = _Sequence(job.held, cached)
        self.running.append(self.waiting.popleft())
        return True


def _with_reply(job: Job, length: int) -> Parts:
    return (*job.parts, (job.reply_key, length - job.request.input_tokens))
