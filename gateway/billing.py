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

from msgspec.structs import replace

from backends import Problem
from gateway.backend import Backend
from gateway.call import Bill, Call, Outcome
from gateway.relay import Relay
from policies import Lease, Usage

CALLER_LEFT = Problem(499, "caller_left", "the caller closed the connection")
_CALLERS_DOING = ("caller_left", "stalled_reader")
_MAX_RECOUNTS = 256


def outcome_of(relay: Relay) -> Outcome:
    meter, problem = relay.meter, relay.problem
    if meter and meter.failed:
        return "refused" if 400 <= meter.head.status < 500 and not meter.tally.output else "failed"
    if problem is None or (meter and meter.finished):
        return "complete"
    return "cancelled" if problem.reason in _CALLERS_DOING else "failed"


def bill_for(relay: Relay, lease: Lease, call: Call) -> Bill:
    outcome, tally = outcome_of(relay), relay.meter.tally if relay.meter else None
    output = tally.output if tally else 0
    exact = bool(tally and tally.output_is_exact)
    if outcome == "cancelled" and relay.exchange.sent:
        made = lease.server.output_of(lease, time.monotonic())
        output, exact = max(output, made), made <= output and (exact or not output)
    elif outcome != "complete" and not output:
        return Bill(outcome)
    if tally and tally.input:
        return Bill(outcome, Usage(tally.input, output, tally.cached), True, exact)
    return Bill(outcome, Usage(call.estimate.tokens, output), call.estimate.exact, exact)


class Recounter:
    """Counts abandoned prompts one at a time, since tokenizing competes with generation."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()

    def finish(self, bill: Bill, call: Call, backend: Backend, done: Callable[[Bill], None]) -> None:
        """Call `done` with the final bill: at once, or after the prompt has been counted."""
        abandoned = bill.usage and not bill.input_is_exact and bill.outcome != "complete"
        countable = call.demand.prompts == 1 and not call.estimate.truncated
        if abandoned and countable and backend.healthy and len(self._tasks) < _MAX_RECOUNTS:
            task = asyncio.create_task(self._recount(bill, call, backend, done))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        else:
            done(bill)

    async def close(self) -> None:
        await asyncio.sleep(0)  # A task that has not begun would never reach its `finally`.
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _recount(self, bill: Bill, call: Call, backend: Backend, done: Callable[[Bill], None]) -> None:
        assert bill.usage is not None
        assert backend.adapter is not None
        try:
            async with self._turn:
                with contextlib.suppress(Problem):  # Then the estimate stands.
                    if tokens := await backend.adapter.count_input(backend.probe(), call.api, call.body):
                        tokens = int(min(tokens, backend.server.capacity.context))
                        usage = Usage(tokens, bill.usage.output_tokens, bill.usage.cached_tokens)
                        bill = replace(bill, usage=usage, input_is_exact=True)
        finally:
            done(bill)
