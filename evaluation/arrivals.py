"""A workload's requests as they come due in a simulation, where a closed loop waits for its last reply."""

import heapq
import math
from collections.abc import Iterator
from itertools import count

from evaluation.engines import Job, Parts
from evaluation.runs import Request
from evaluation.workloads import Workload

_AFTER_A_REFUSAL_S = 1


class Arrivals:
    def __init__(self, workload: Workload, max_tokens: int | None) -> None:
        self.sent: list[Request] = []
        self._until_s, self._max_tokens = workload.seconds, max_tokens or 1
        self._due: list[tuple[float, int, Request, Iterator[Request], Job | None]] = []
        self._senders: dict[Job, Iterator[Request]] = {}
        self._numbers = count()
        for sender in workload.senders():
            self._schedule(next(sender), sender, None)

    @property
    def next_at(self) -> float:
        return self._due[0][0] if self._due else math.inf

    def pop(self) -> Job:
        _, number, request, sender, last = heapq.heappop(self._due)
        limit = max(request.output_tokens, request.max_tokens or 1, self._max_tokens)
        job = Job(request, limit, parts=_parts(request, last, 2 * number), reply_key=2 * number + 1)
        self._senders[job] = sender
        self.sent.append(request)
        return job

    def ended(self, job: Job, now: float) -> None:
        sender = self._senders.pop(job)
        if request := next(sender, None):
            request.arrival_s = now + request.pause_s + _AFTER_A_REFUSAL_S * (job.request.finished_s is None)
            self._schedule(request, sender, job)

    def _schedule(self, request: Request, sender: Iterator[Request], last: Job | None) -> None:
        if request.arrival_s <= self._until_s:
            heapq.heappush(self._due, (request.arrival_s, next(self._numbers), request, sender, last))


def _parts(request: Request, last: Job | None, own_key: int) -> Parts:
    if last and request.continues(last.request):
        parts = [*last.parts, (last.reply_key, last.request.output_tokens)]
    else:
        parts, key, left = [], 0, request.input_tokens
        for name, tokens in request.prefix:
            key = hash((key, name, min(tokens, left)))
            parts.append((key, min(tokens, left)))
            left -= parts[-1][1]
    parts.append((own_key, request.input_tokens - sum(tokens for _, tokens in parts)))
    return tuple(part for part in parts if part[1])
