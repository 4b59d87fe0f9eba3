"""Cuts a workload short, and makes it faster or smaller, to suit a live server."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

from evaluation.runs import Request
from evaluation.workloads import Workload


def scaled(workload: Workload, *, seconds: float, time_scale: float, length_scale: float) -> Workload:
    """The first `seconds` of a workload, with its times and lengths multiplied."""

    def caller(start: Callable[[], Iterator[Request]]) -> Iterator[Request]:
        return _scale(start(), time_scale, length_scale)

    early = (request for request in workload.requests if request.arrival_s <= seconds)
    return replace(
        workload,
        requests=list(_scale(early, time_scale, length_scale)),
        callers=[partial(caller, start) for start in workload.callers],
        seconds=min(workload.seconds, seconds) * time_scale,
    )


def _scale(requests: Iterable[Request], time_scale: float, length_scale: float) -> Iterator[Request]:
    def length(tokens: int) -> int:
        return max(round(tokens * length_scale), 1)

    turns: dict[tuple[str, str], tuple[Request, Request]] = {}
    for request in requests:
        copy = replace(
            request,
            arrival_s=request.arrival_s * time_scale,
            pause_s=request.pause_s * time_scale,
            input_tokens=length(request.input_tokens),
            output_tokens=length(request.output_tokens),
            max_tokens=request.max_tokens and length(request.max_tokens),
            prefix=tuple((name, length(tokens)) for name, tokens in request.prefix),
        )
        if request.conversation:
            key = request.tenant, request.conversation
            if key in turns and request.continues(turns[key][0]):  # Rounding must not cut its history.
                last = turns[key][1]
                copy.input_tokens = max(copy.input_tokens, last.input_tokens + last.output_tokens)
            turns[key] = request, copy
        yield copy
