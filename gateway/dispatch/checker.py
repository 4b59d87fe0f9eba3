"""Probes a server, and tells its `Health` what was found."""

import asyncio
import contextlib
import logging
import time

from backends import Problem
from backends.refusals import KEY_REFUSED
from gateway.dispatch.backend import Backend
from gateway.dispatch.health import State
from gateway.dispatch.probe import TIMED_OUT

log = logging.getLogger("fairgate")

_LEAST_GAP_S, _CHECK_DOWN_S, _CHECK_BUSY_S, _CHECK_IDLE_S = 0.05, 0.25, 1, 3
_UNHEALTHY = "unhealthy"
_QUICK_FAILURE_S = 1


async def follow_health(backend: Backend) -> None:
    unreachable = None
    while True:
        backend.check_soon.clear()
        if backend.server.speed.unreachable not in (None, unreachable):
            unreachable = backend.server.speed.unreachable
            log.warning(
                "%s cannot stream %g tokens a second, so that floor is not kept",
                backend.config.url,
                unreachable,
            )
        try:
            await _check(backend)
            backend.health.probe_passed()
        except Problem as problem:
            _count_failure(backend, problem)
        except Exception:
            log.exception("checking %s failed", backend.config.url)
        backend.review(checked=True)
        await asyncio.sleep(_LEAST_GAP_S if backend.healthy else _CHECK_DOWN_S)
        if backend.healthy:
            rest_s = _CHECK_BUSY_S if backend.server.leases else _CHECK_IDLE_S
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_CHECK_DOWN_S if backend.health.probes_fail else rest_s):
                    await backend.check_soon.wait()


async def _check(backend: Backend) -> None:
    known = backend.adapter is not None and backend.checked.is_set()
    if not known:
        await backend.describe()
    await _ask_for_health(backend)
    # After an outage, another server or model may have come up in its place.
    if known and (backend.health.state in (State.DOWN, State.UNAUTHORIZED) or backend.profile_is_old):
        await backend.describe()


async def _ask_for_health(backend: Backend) -> None:
    assert backend.adapter is not None
    path = backend.adapter.health_path
    try:
        status, page = await backend.fetch(path, None)
    except Problem as problem:
        if problem.reason != TIMED_OUT:
            raise
        # A health route may wait in line with real work. Any other answer shows that the server is there.
        await backend.fetch("/metrics" if path == "/v1/models" else "/v1/models", None)
        return
    if status >= 500 and status != 501:
        raise Problem(503, _UNHEALTHY, f"it answered {path} with status {status}")
    backend.health_page = page if (path, status) == ("/health", 200) else b""


def _count_failure(backend: Backend, problem: Problem) -> None:
    health, now, window_s = backend.health, time.monotonic(), 3 * backend.timeouts.health
    if now - backend.client.short_of_files_at < window_s:
        return  # The trouble is our own.
    if problem.reason == KEY_REFUSED:
        health.key_refused(problem, now)
        return
    if problem.reason == "no_backend":  # It may be draining, so what it runs is left alone.
        health.unreachable(problem, now)
        return
    # Busy is not dead: a full TGI fails its health check, and its requests will show soon enough.
    busy = (problem.reason == _UNHEALTHY and backend.server.leases) or now - backend.replied_at < window_s
    if backend.healthy and busy and (not health.requests_fail or _is_working(backend, now)):
        return
    health.probe_failed(problem, now)
    if health.state is State.DOWN and problem.reason == TIMED_OUT:
        backend.review()
        for request in backend.in_flight:
            request.move(Problem(503, "no_answer", "the server stopped answering", retry_after_s=1))


def _is_working(backend: Backend, now: float) -> bool:
    """Whether it runs a request that has not failed with the others."""
    leases = backend.server.leases
    return any(each.first_token_at is not None or now - each.sent_at > _QUICK_FAILURE_S for each in leases)
