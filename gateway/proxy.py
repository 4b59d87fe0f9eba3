"""The tenants' port: identify the caller, find the route, and send the request on its way."""

import asyncio
import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING
from urllib.parse import unquote

import msgspec

from backends import Body, Meter, Outbound, Problem
from gateway import headers, routing
from gateway.backend import Backend
from gateway.billing import CALLER_LEFT, Recounter
from gateway.call import Bill, Receipt
from gateway.config import Config
from gateway.downstream import Downstream
from gateway.fleet import Fleet
from gateway.identity import Identity
from gateway.intake import Intake
from gateway.passage import Passage
from gateway.relay import Relay
from gateway.request import Request
from gateway.roster import Roster
from gateway.waiting_room import Seat, WaitingRoom

if TYPE_CHECKING:
    from gateway.cluster import Member

_OPEN_ROUTES = ("GET /health", "GET /ping")
_JSON = ("content-type", "application/json")


class Proxy:
    def __init__(
        self, config: Config, fleet: Fleet, roster: Roster, record: Callable[[Receipt], None]
    ) -> None:
        self.fleet, self.roster, self.record = fleet, roster, record
        self.intake = Intake(fleet)
        self.recounter = Recounter()
        self.cluster: Member | None = None
        self.room = WaitingRoom(config.limits)
        self._reads: Counter[str] = Counter()
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        self.config, self.identity, self.room.limits = config, Identity(config), config.limits

    async def handle(self, request: Request) -> None:
        method = "GET" if request.method == "HEAD" else request.method
        receipt = Receipt(route := f"{method} {request.target.partition('?')[0]}")
        downstream = Downstream(request, receipt.id, self.config.timeouts.stalled_reader)
        try:
            if request.failure:
                raise request.failure.copy()
            # Load balancers and browsers' preflights carry no key.
            if route not in _OPEN_ROUTES and method != "OPTIONS":
                receipt.tenant = self.identity.name(request.fields, request.connection.peer)
            if not self.fleet.ready.is_set():
                await self.fleet.first_look()
            to = self.fleet.resolve(route)
            seat = Seat(receipt.tenant, request.fail)
            try:
                data = await request.read(self.config, lambda size: self.room.grow(seat, size=size))
                if to.api is None:
                    await self._pass_through(request, data, downstream, receipt, to)
                    return
                most_output = self.roster.get(receipt.tenant).limits.output_tokens
                call = await self.intake.size(data, to, self.config, most_output)
                if self.cluster:
                    await self.cluster.accept(self.roster.get(receipt.tenant), receipt.id)
                await Passage(self, request, downstream, call, receipt).run(seat)
            finally:
                self.room.leave(seat)
        except Problem as problem:
            shape = routing.error_shape(route, self.fleet.backends)
            self._end_unserved(receipt, Bill("rejected"), shape.status(problem), problem.reason)
            await downstream.whole(shape.status(problem), _refusal_headers(problem), shape.body(problem))
        except asyncio.CancelledError:
            self._end_unserved(receipt, Bill("cancelled"), None, CALLER_LEFT.reason)
            raise

    def headers_for(self, request: Request, backend: Backend) -> headers.Headers:
        private = self.identity.uses_keys
        return headers.to_server(request.headers, private_keys=private, api_key=backend.config.api_key)

    async def close(self) -> None:
        await self.recounter.close()
        self.intake.close()

    def _end_unserved(self, receipt: Receipt, bill: Bill, status: int | None, reason: str) -> None:
        if receipt.ended_at is None:
            receipt.ended_at, receipt.bill = time.monotonic(), bill
            receipt.status, receipt.reason = status, reason
            self.record(receipt)

    async def _pass_through(
        self,
        request: Request,
        data: bytes,
        downstream: Downstream,
        receipt: Receipt,
        to: routing.Destination,
    ) -> None:
        tenant, most = receipt.tenant, self.config.limits.reads_per_tenant
        if self._reads[tenant] >= most:
            raise Problem(
                429, "too_many_reads", f"{most} unqueued requests are open already", retry_after_s=1
            )
        if len(servers := self.fleet.backends) > 1:
            if receipt.route == "GET /v1/models":
                listed = {entry["id"]: entry for each in servers if each.healthy for entry in each.listing}
                page = msgspec.json.encode({"object": "list", "data": list(listed.values())})
                await downstream.whole(200, [_JSON], page)
                return
            to = routing.for_model(to, _model_of(receipt.route, data), servers)
        backend = max(to.backends, key=lambda each: each.healthy)
        relay, method = Relay(backend, downstream), receipt.route.partition(" ")[0]
        sent, outbound = self.headers_for(request, backend), Outbound(data, Meter.for_any)
        relay.send(method, request.target, sent, outbound, self.config.timeouts.first_token)
        self._reads[tenant] += 1
        try:
            await relay.deliver(routing.error_shape(receipt.route, to.backends))
        finally:
            self._reads[tenant] -= 1
            if not self._reads[tenant]:
                del self._reads[tenant]
            relay.stop(CALLER_LEFT)


def _model_of(route: str, data: bytes) -> object:
    if route.startswith("GET /v1/models/"):
        return unquote(route.removeprefix("GET /v1/models/"))
    with contextlib.suppress(Problem):  # What is wrong with the body is for the server to say.
        return Body.parse(data).get("model")
    return None


def _refusal_headers(problem: Problem) -> headers.Headers:
    sent = [_JSON]
    if problem.retry_after_s is not None:
        sent.append(("retry-after", str(max(math.ceil(problem.retry_after_s), 1))))
    if problem.status == 401:
        sent.append(("www-authenticate", "Bearer"))
    return sent
