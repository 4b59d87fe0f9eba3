"""What a tenant pays for each way that a request can end.

    complete                                  the server's usage, and never less than was seen
    refused, or failed before any output      nothing
    left or cut off; failed in mid-reply      the input and the output so far

Leaving early is never cheaper than the work done: output that could not be seen is estimated from the
time spent, and an abandoned prompt is counted afterwards where the server can tokenize.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable

from backends import Problem
from gateway.dispatch.backend import Backend
from gateway.proxy.context import Context, Outcome
from gateway.proxy.relay import Relay
from policies import Lease, Usage

CALLER_LEFT = Problem(499, "caller_left", "the caller closed the connection")
_CALLERS_DOING = ("caller_left", "stalled_reader")
_MAX_RECOUNTS = 256


def _outcome_of(relay: Relay) -> Outcome:
    meter, problem = relay.meter, relay.problem
    if meter and meter.failed:
        return "refused" if 400 <= meter.head.status < 500 and not meter.tally.output else "failed"
    if problem is None or (meter and meter.finished):
        return "complete"
    return "cancelled" if problem.reason in _CALLERS_DOING else "failed"


def bill(context: Context, relay: Relay, lease: Lease) -> None:
    """Give the request its outcome, and the usage that it pays for."""
    outcome, problem, meter = _outcome_of(relay), relay.problem, relay.meter
    answered = not problem or context.writer.touched
    status = meter.head.status if meter and answered else problem.status if problem and not answered else None
    context.end(outcome, status, problem.reason if problem and outcome != "complete" else None)
    context.pauses = lease.account.pauses

    tally = meter.tally if meter else None
    output, exact = (tally.output, tally.output_is_exact) if tally else (0, False)
    if outcome == "cancelled" and relay.exchange.sent:
        made = lease.server.output_of(lease, time.monotonic())
        output, exact = max(output, made), made <= output and (exact or not output)
    elif outcome != "complete" and not output:
        return
    context.output_is_exact = exact
    if tally and tally.input:
        context.usage = Usage(tally.input, output, tally.cached)
    else:
        context.usage, context.input_is_exact = Usage(context.estimate.tokens, output), context.estimate.exact


class Recounter:
    """Counts abandoned prompts one at a time, since tokenizing competes with generation."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()

    def finish(self, context: Context, backend: Backend, done: Callable[[], None]) -> None:
        """Call `done` when the bill is final: at once, or after the prompt has been counted."""
        abandoned = not context.input_is_exact and context.outcome != "complete"
        countable = context.demand and context.demand.prompts == 1 and not context.estimate.truncated
        if abandoned and countable and backend.healthy and len(self._tasks) < _MAX_RECOUNTS:
            task = asyncio.create_task(self._recount(context, backend, done))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        else:
            done()

    async def close(self) -> None:
        await asyncio.sleep(0)  # A task that has not begun would never reach its `finally`.
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _recount(self, context: Context, backend: Backend, done: Callable[[], None]) -> None:
        assert context.usage is not None
        assert backend.adapter is not None
        try:
            async with self._turn:
                with contextlib.suppress(Problem):  # Then the estimate stands.
                    if tokens := await backend.adapter.count_input(
                        backend.probe(), context.api, context.body
                    ):
                        context.usage.input_tokens = int(min(tokens, backend.server.capacity.context))
                        context.input_is_exact = True
        finally:
            done()
