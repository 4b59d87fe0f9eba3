"""Simulated first-come engines. The times are a fit to the VTC authors' runs of Llama-2-7b on an A10G."""

from collections import deque
from dataclasses import dataclass
from typing import ClassVar, Literal

from evaluation.runs import Request

_DECODE_S, _DECODE_PER_REQUEST_S, _DECODE_PER_TOKEN_S = 30.05e-3, 0.195e-3, 0.00072e-3
_PREFILL_S, _PREFILL_PER_TOKEN_S = 53.9e-3, 0.219e-3
_DECODES_BETWEEN_PREFILLS = 10
_LEG = 1024

Parts = tuple[tuple[int, int], ...]
"""A prompt as (key, tokens). A key stands for its part and all before it."""


@dataclass(slots=True, eq=False)
class Job:
    request: Request
    limit: int
    made: int = 0
    paused_at: float = -1
    parts: Parts = ()
    reply_key: int = 0

    @property
    def held(self) -> int:
        return self.request.input_tokens + self.made


class Engine:
    """The paper's engine: it takes in requests every ten steps, if their peak at full length fits."""

    memory: ClassVar[Literal["forecast", "reserved"]] = "forecast"

    def __init__(self, kv_tokens: int) -> None:
        self.kv_tokens = kv_tokens
        self.waiting: deque[Job] = deque()
        self.running: list[Job] = []
        self._decodes = 0

    @property
    def busy(self) -> bool:
        return bool(self.waiting or self.running)

    def can_hold(self, request: Request) -> bool:
        return request.input_tokens + request.output_tokens <= self.kv_tokens

    def step(self) -> tuple[float, list[Job]]:
        """The next step's seconds, and the jobs that it gives a token each."""
        if (not self.running or self._decodes >= _DECODES_BETWEEN_PREFILLS) and (new := self._take_in()):
            self._decodes = 0
            return _PREFILL_S + _PREFILL_PER_TOKEN_S * sum(job.held for job in new), new
        self._decodes += 1
        return self._decode()

    def remove(self, job: Job) -> None:
        (self.running if job in self.running else self.waiting).remove(job)

    def _decode(self) -> tuple[float, list[Job]]:
        seconds = _DECODE_S + _DECODE_PER_REQUEST_S * len(self.running) + _DECODE_PER_TOKEN_S * self._held()
        return seconds, list(self.running)

    def _held(self) -> int:
        return sum([job.request.input_tokens + job.made for job in self.running])

    def _take_in(self) -> list[Job]:
        before = len(self.running)
        while self.waiting and (not self.running or self._fits(self.waiting[0])):
            self.running.append(self.waiting.popleft())
        return self.running[before:]

    def _fits(self, new: Job) -> bool:
        held = 0
        longest_first = sorted([*self.running, new], key=lambda job: job.made - job.limit)
        for count, job in enumerate(longest_first, 1):
            held += job.held
            if held + count * (job.limit - job.made) >= self.kv_tokens:
                return False
        return True


class Reserving(Engine):
    """Like TGI: every request's input and limit are set aside up front."""

    memory = "reserved"

    def _fits(self, new: Job) -> bool:
        reserved = sum(job.request.input_tokens + min(job.limit, _LEG) for job in [*self.running, new])
        return reserved <= self.kv_tokens


class Paged(Engine):
    """Like vLLM: memory is taken as tokens come, and the newest request gives way when it runs out."""

    def step(self) -> tuple[float, list[Job]]:
        if new := self._take_in():
            return _PREFILL_PER_TOKEN_S * sum(job.held for job in new), new
        while len(self.running) > 1 and self._held() + len(self.running) > self.kv_tokens:
            self.waiting.appendleft(self.running.pop())
        return self._decode()

    def _fits(self, new: Job) -> bool:
        return self._held() + new.held <= self.kv_tokens


ENGINES = {"paper": Engine, "paged": Paged, "reserving": Reserving}
