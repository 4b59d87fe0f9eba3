"""Requests that generate nothing, such as a list of models. They are not queued and not charged."""

import contextlib
from urllib.parse import unquote

import msgspec

from backends import Body, Meter, Outbound, Problem
from gateway.dispatch import routing
from gateway.dispatch.backend import Backend
from gateway.http.headers import JSON
from gateway.proxy.billing import CALLER_LEFT
from gateway.proxy.context import Context
from gateway.proxy.delivery import deliver
from gateway.proxy.relay import Relay
from gateway.proxy.services import Services


async def pass_through(services: Services, context: Context) -> None:
    tenant, to, reads = context.tenant, context.to, services.open_reads
    if reads[tenant] >= (most := services.config.limits.reads_per_tenant):
        raise Problem(429, "too_many_reads", f"{most} unqueued requests are open already", retry_after_s=1)
    if len(servers := services.registry.backends) > 1:
        if context.route == "GET /v1/models":
            listed = {entry["id"]: entry for each in servers if each.expected for entry in each.listing}
            page = msgspec.json.encode({"object": "list", "data": list(listed.values())})
            await context.writer.whole(200, [JSON], page)
            return
        to = routing.for_model(to, _model_of(context), servers)
    reads[tenant] += 1
    try:
        *first_choices, last = sorted(to.backends, key=lambda each: not each.healthy)
        for backend in first_choices:
            try:
                await _ask(services, context, backend)
                return
            except Problem as problem:
                if problem.reason != "no_backend":
                    raise
        await _ask(services, context, last)
    finally:
        reads[tenant] -= 1
        if not reads[tenant]:
            del reads[tenant]


async def _ask(services: Services, context: Context, backend: Backend) -> None:
    relay, outbound = Relay(services, context, backend), Outbound(context.data, Meter.for_any)
    relay.send(context.method, services.headers_for(context, backend), outbound, backend.timeouts.first_token)
    try:
        await deliver(services, context, relay, routing.error_shape(context.route, [backend]))
    finally:
        relay.stop(CALLER_LEFT)


def _model_of(context: Context) -> object:
    if context.route.startswith("GET /v1/models/"):
        return unquote(context.route.removeprefix("GET /v1/models/"))
    with contextlib.suppress(Problem):  # What is wrong with the body is for the server to say.
        return Body.parse(context.data).get("model")
    return None
