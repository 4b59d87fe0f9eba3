"""One queued request, from its arrival in the queue to its bill."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

from aiohttp import web

from backends import Problem
from gateway.billing import CALLER_LEFT, bill_for
from gateway.call import Bill, Call, Receipt
from gateway.downstream import Downstream
from gateway.relay import Relay
from gateway.waiting_room import Seat
from policies import Lease

if TYPE_CHECKING:
    from gateway.proxy import Proxy

_ATTEMPTS = 3
_WORTH_A_RETRY = ("no_backend", "stream_cut")


class Passage:
    def __init__(
        self, proxy: Proxy, request: web.BaseRequest, downstream: Downstream, call: Call, receipt: Receipt
    ) -> None:
        self._proxy, self._request, self._downstream = proxy, request, downstream
        self._call, self._receipt = call, receipt
        self._attempts = 0

    async def run(self, seat: Seat) -> web.StreamResponse:
        proxy, call, receipt = self._proxy, self._call, self._receipt
        if shed := self._request.content.exception():  # It lost its seat while it was being sized.
            raise shed
        receipt.demand = call.demand
        self._ticket = ticket = proxy.fleet.submit(
            proxy.roster.get(receipt.tenant), call.demand, receipt.route
        )
        relay = None
        try:
            if not ticket.account.lease:
                seat.turn_away = ticket.turn_away
                proxy.room.grow(seat, requests=1)
            while True:
                lease = await ticket.turn(proxy.config.timeouts.queue)
                proxy.room.leave(seat)
                relay = self._send(lease)
                try:
                    return await relay.deliver(call.api.errors)
                except Problem:
                    if receipt.ended_at is not None:
                        raise
        finally:
            if relay:
                relay.stop(CALLER_LEFT)
            ticket.close(None)

    def _send(self, lease: Lease) -> Relay:
        call, request, receipt = self._call, self._request, self._receipt
        backend, timeouts = self._ticket.pool.backends[lease.server], self._proxy.config.timeouts
        self._attempts += 1
        self._lease = lease
        receipt.backend, receipt.admitted_at = backend.config.url, lease.sent_at
        self._downstream.own_headers["x-fairgate-queue-ms"] = (
            f"{(lease.sent_at - receipt.arrived_at) * 1e3:.0f}"
        )

        assert backend.adapter is not None
        api = backend.adapter.queued.get(receipt.route, call.api).resolve(call.body)
        outbound = api.prepare(api.normalize(call.body, lease.account.tenant.limits.output_tokens))
        path, mark, query = request.raw_path.partition("?")
        answer_s = timeouts.first_token if call.demand.streams else timeouts.whole_reply
        relay = Relay(
            backend, self._downstream, self._on_tokens, self._on_end, expects_tokens=call.demand.streams
        )
        sent = self._proxy.headers_for(request, backend)
        relay.send(request.method, (outbound.path or path) + mark + query, sent, outbound, answer_s)
        return relay

    def _on_tokens(self, input_tokens: int, output_tokens: int, now: float) -> None:
        self._ticket.progress(input_tokens or self._call.estimate.tokens, output_tokens, now)

    def _on_end(self, relay: Relay) -> None:
        ticket, receipt, problem = self._ticket, self._receipt, relay.problem
        if problem:
            relay.backend.report(problem)
        unanswered = problem if not self._downstream.touched else None
        if (
            unanswered
            and unanswered.reason in _WORTH_A_RETRY
            and self._attempts < _ATTEMPTS
            and ticket.has_a_server
        ):
            ticket.retry()
            return
        bill = bill_for(relay, self._lease, self._call)
        receipt.ended_at, receipt.first_token_at = time.monotonic(), self._lease.first_token_at
        receipt.reason = problem.reason if problem and bill.outcome != "complete" else None
        receipt.status = unanswered.status if unanswered else relay.meter.head.status if relay.meter else None
        ticket.close(bill.usage, complete=bill.outcome == "complete")
        self._proxy.recounter.finish(bill, self._call, relay.backend, self._record)

    def _record(self, bill: Bill) -> None:
        account, receipt = self._ticket.account, self._receipt
        if bill.usage:
            self._ticket.pool.scheduler.amend(account, bill.usage)
            if bill.input_is_exact:
                self._proxy.intake.estimator.learn(self._call.estimate, bill.usage.input_tokens)
        receipt.bill, receipt.service, receipt.predicted_output = (
            bill,
            account.service,
            account.predicted_output,
        )
        self._proxy.record(receipt)
