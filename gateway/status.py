"""The gateway's state as plain data."""

import math
import time
from typing import Any

from gateway.backend import Backend
from gateway.fleet import Fleet
from gateway.roster import Roster
from policies import Tenant


def status(roster: Roster, fleet: Fleet) -> dict[str, Any]:
    return {
        "tenants": {tenant.name: _tenant(tenant) for tenant in roster.all()},
        "backends": [_backend(backend) for backend in fleet.backends],
    }


def _tenant(tenant: Tenant) -> dict[str, Any]:
    return {
        "weight": tenant.weight,
        "queued": tenant.queued,
        "running": tenant.running,
        "input_tokens": tenant.input_tokens,
        "output_tokens": tenant.output_tokens,
        "service": round(tenant.service, 3),
    }


def _backend(backend: Backend) -> dict[str, Any]:
    server = backend.server
    return {
        "url": backend.config.url,
        "kind": backend.adapter.kind if backend.adapter else None,
        "healthy": backend.healthy,
        "trouble": backend.trouble,
        "models": backend.profile.models,
        "running": len(server.leases),
        "kv_used": round(server.memory.used(time.monotonic())),
        "kv_tokens": _finite(server.capacity.kv_tokens),
        "max_concurrency": _finite(server.capacity.slots),
    }


def _finite(limit: float) -> int | None:
    return None if limit == math.inf else int(limit)
