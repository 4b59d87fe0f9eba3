"""A request's path: identify, size, queue, admit, relay, settle."""

import math
import secrets

from aiohttp import web

from backends import ErrorShape, Meter, Outbound, Problem
from gateway import headers, routing
from gateway.backend import Backend
from gateway.billing import CALLER_LEFT, Recounter, bill_for
from gateway.call import Bill, Call
from gateway.config import Config
from gateway.downstream import Downstream
from gateway.fleet import Fleet
from gateway.identity import Identity
from gateway.intake import Intake, read_body
from gateway.pool import no_backend
from gateway.relay import Relay
from gateway.roster import Roster
from policies import Lease

_ATTEMPTS = 3
_WORTH_A_RETRY = ("no_backend", "stream_cut")
_OPEN_ROUTES = ("GET /health", "GET /ping")


class Proxy:
    def __init__(self, config: Config, fleet: Fleet, roster: Roster) -> None:
        self.config, self.fleet, self.roster = config, fleet, roster
        self.identity = Identity(config)
        self.intake = Intake()
        self.recounter = Recounter()

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        method = "GET" if request.method == "HEAD" else request.method
        route = f"{method} {request.raw_path.partition('?')[0]}"
        request_id = secrets.token_hex(8)
        downstream = Downstream(request, [("x-request-id", request_id)])
        try:
            # Load balancers and browsers' preflights carry no key.
            anonymous = route in _OPEN_ROUTES or method == "OPTIONS"
            tenant = "" if anonymous else self.identity.name(request.headers, request.remote)
            await self.fleet.first_look()
            to = routing.resolve(route, self.fleet.backends)
            if to.api is None:
                return await self._pass_through(request, downstream, route, to.backends)
            call = await self.intake.size(
                request_id, tenant, route, await read_body(request, self.config), to
            )
            return await _Passage(self, request, downstream, call).run()
        except Problem as problem:
            return _refusal(problem, routing.error_shape(route, self.fleet.backends), downstream)

    def headers_for(self, request: web.BaseRequest, backend: Backend) -> headers.Headers:
        private = self.identity.uses_keys
        return headers.to_server(
            request.headers.items(), private_keys=private, api_key=backend.config.api_key
        )

    async def close(self) -> None:
        await self.recounter.close()
        self.intake.close()

    async def _pass_through(
        self, request: web.BaseRequest, downstream: Downstream, route: str, backends: list[Backend]
    ) -> web.StreamResponse:
        backend = next(each for each in backends if each.healthy)
        outbound = Outbound(await read_body(request, self.config), Meter.for_any)
        relay = Relay(backend, downstream)
        sent = self.headers_for(request, backend)
        relay.send(
            route.partition(" ")[0], request.raw_path, sent, outbound, self.config.timeouts.first_token
        )
        try:
            return await relay.deliver(routing.error_shape(route, backends))
        finally:
            relay.stop(CALLER_LEFT)


class _Passage:
    """One queued request, from its arrival in the queue to its bill."""

    def __init__(self, proxy: Proxy, request: web.BaseRequest, downstream: Downstream, call: Call) -> None:
        self._proxy, self._request, self._downstream, self._call = proxy, request, downstream, call
        self._attempts = 0

    async def run(self) -> web.StreamResponse:
        call, relay = self._call, None
        self._ticket = ticket = self._proxy.fleet.pool.submit(
            self._proxy.roster.get(call.tenant), call.demand, call.backends
        )
        try:
            if not ticket.has_a_server:
                raise no_backend()
            while True:
                relay = self._send(await ticket.turn())
                try:
                    return await relay.deliver(call.api.errors)
                except Problem:
                    if ticket.account.settled:
                        raise
        finally:
            if relay:
                relay.stop(CALLER_LEFT)
            ticket.close(None)

    def _send(self, lease: Lease) -> Relay:
        call, request, timeouts = self._call, self._request, self._proxy.config.timeouts
        backend = self._ticket.pool.backends[lease.server]
        self._attempts += 1
        self._lease = lease
        self._downstream.own_headers[1:] = [
            ("x-fairgate-queue-ms", f"{(lease.sent_at - lease.account.arrived_at) * 1000:.0f}")
        ]
        assert backend.adapter is not None
        api = backend.adapter.queued.get(call.route, call.api).resolve(call.body)
        outbound = api.prepare(api.normalize(call.body))
        path, mark, query = request.raw_path.partition("?")
        relay = Relay(backend, self._downstream, self._on_tokens, self._on_end)
        answer_s = timeouts.first_token if call.demand.streams else timeouts.whole_reply
        sent = self._proxy.headers_for(request, backend)
        relay.send(request.method, (outbound.path or path) + mark + query, sent, outbound, answer_s)
        return relay

    def _on_tokens(self, input_tokens: int, output_tokens: int, now: float) -> None:
        self._ticket.progress(input_tokens or self._call.estimate.tokens, output_tokens, now)

    def _on_end(self, relay: Relay) -> None:
        ticket, problem = self._ticket, relay.problem
        if problem:
            relay.backend.report(problem)
        untold = not self._downstream.touched
        if (
            problem
            and problem.reason in _WORTH_A_RETRY
            and untold
            and self._attempts < _ATTEMPTS
            and ticket.has_a_server
        ):
            ticket.retry()
            return
        bill = bill_for(relay, self._lease, self._call)
        ticket.close(bill.usage, complete=bill.outcome == "complete")
        self._proxy.recounter.finish(bill, self._call, relay.backend, self._record)

    def _record(self, bill: Bill) -> None:
        if bill.usage:
            self._ticket.pool.scheduler.amend(self._ticket.account, bill.usage)
            if bill.input_is_exact:
                self._proxy.intake.estimator.learn(self._call.estimate, bill.usage.input_tokens)


def _refusal(problem: Problem, shape: ErrorShape, downstream: Downstream) -> web.Response:
    sent = [("content-type", "application/json"), *downstream.own_headers]
    if problem.retry_after_s is not None:
        sent.append(("retry-after", str(max(math.ceil(problem.retry_after_s), 1))))
    if problem.status == 401:
        sent.append(("www-authenticate", "Bearer"))
    return web.Response(status=shape.status(problem), headers=sent, body=shape.body(problem))
