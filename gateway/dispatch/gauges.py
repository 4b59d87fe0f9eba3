"""Reads a server's own gauges, on a timer apart, so that a `/metrics` that hangs holds nothing else up."""

import asyncio
import contextlib
import math
import time

from backends import Problem
from gateway.dispatch.backend import Backend

_URGENT_S, _BUSY_S, _IDLE_S = 0.25, 2, 30
_IDLE_AFTER_S = 10
_NO_GAUGES_S = 3


async def follow_gauges(backend: Backend) -> None:
    busy_at = asked_at = -math.inf
    while True:
        await asyncio.sleep(_URGENT_S)
        now, server = time.monotonic(), backend.server
        busy_at = now if server.leases else busy_at
        # Streams tell by their first tokens. Gauges matter for whole replies, and just after a cancel.
        urgent = backend.may_run_cancelled or any(not lease.demand.streams for lease in server.leases)
        due = urgent or now - asked_at > (_BUSY_S if now - busy_at < _IDLE_AFTER_S else _IDLE_S)
        if not (backend.healthy and due and backend.adapter):
            continue
        asked_at, backend.may_run_cancelled, load = now, False, None
        with contextlib.suppress(Problem):
            load = await backend.adapter.load(backend.probe())
        if load is None:
            await asyncio.sleep(_NO_GAUGES_S)
        else:
            backend.take_load(load, asked_at)
