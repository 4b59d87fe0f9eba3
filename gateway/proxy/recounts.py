"""Counts the prompts of abandoned requests, where the server can tokenize, to charge them exactly."""

import asyncio
import contextlib
from collections.abc import Callable

from backends import Problem
from gateway.dispatch.backend import Backend
from gateway.proxy.context import Context

_MAX_RECOUNTS = 256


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
