"""Checks whether a server is up."""

import asyncio
import contextlib
import logging
import time

from backends import Problem
from gateway.dispatch.backend import Backend

log = logging.getLogger("fairgate")

_CHECK_DOWN_S, _CHECK_BUSY_S, _CHECK_IDLE_S = 0.25, 1, 3
_FAILURES_TO_GO_DOWN = 3


class HealthChecker:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._failures = 0

    async def run(self) -> None:
        backend = self._backend
        while True:
            backend.check_soon.clear()
            try:
                await self._check()
            except Problem as problem:
                self._count_failure(problem)
            except Exception:
                log.exception("checking %s failed", backend.config.url)
            backend.mark_checked()
            await asyncio.sleep(_CHECK_DOWN_S)
            if backend.healthy and not self._failures:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_CHECK_BUSY_S if backend.server.leases else _CHECK_IDLE_S):
                        await backend.check_soon.wait()

    async def _check(self) -> None:
        backend = self._backend
        # After an outage, another server or model may have come up in its place.
        if not backend.healthy or backend.profile_is_old:
            await backend.describe()
        assert backend.adapter is not None
        path = backend.adapter.health_path
        status, _ = await backend.fetch(path, None)
        if status >= 500 and status != 501:
            raise Problem(503, "unhealthy", f"it answered {path} with status {status}")
        self._failures = 0
        backend.mark_up()

    def _count_failure(self, problem: Problem) -> None:
        backend = self._backend
        # Busy is not dead: a full TGI fails its health check, and its requests will show soon enough.
        streaming = time.monotonic() - backend.last_token_at < backend.timeouts.health
        if backend.healthy and backend.server.leases and (streaming or problem.reason == "unhealthy"):
            return
        self._failures += 1
        if problem.reason == "no_backend" or self._failures >= _FAILURES_TO_GO_DOWN or not backend.healthy:
            backend.mark_down(problem.message)
            silent = Problem(503, "no_backend", "the server stopped answering", retry_after_s=1)
            backend.stop_requests(silent, only_unanswered=True)
