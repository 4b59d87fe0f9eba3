"""One queued request, from its arrival in the queue to its bill."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

from backends import Body, Problem
from gateway.billing import CALLER_LEFT, bill_for
from gateway.call import Bill, Call, Receipt
from gateway.downstream import Downstream
from gateway.relay import Relay
from gateway.request import Request
from gateway.waiting_room import Seat
from policies import Lease

if TYPE_CHECKING:
    from gateway.proxy import Proxy

_ATTEMPTS = 3
_WORTH_A_RETRY = ("no_backend", "stream_cut")


class Passage:
    __slots__ = (
        "_attempts", "_call", "_downstream", "_lease", "_outbound", "_proxy", "_receipt", "_relay",
        "_request", "_ticket",
    )  # fmt: skip

    def __init__(
        self, proxy: Proxy, request: Request, downstream: Downstream, call: Call, receipt: Receipt
    ) -> None:
        self._proxy, self._request, self._downstream = proxy, request, downstream
        self._call, self._receipt = call, receipt
        self._attempts = 0

    async def run(self, seat: Seat) -> None:
        proxy, call, receipt = self._proxy, self._call, self._receipt
        if shed := self._request.failure:  # It lost its seat while it was being sized.
            raise shed.copy()
        receipt.demand = call.demand
        self._ticket = ticket = proxy.fleet.submit(proxy.roster.get(receipt.tenant), call)
        relay = None
        try:
            if not ticket.account.lease:
                seat.turn_away = ticket.turn_away
                proxy.room.grow(seat, requests=1, size=call.body_bytes - seat.bytes)
            while True:
                lease = await ticket.turn(proxy.config.timeouts.queue)
                proxy.room.leave(seat)
                relay = self._begin(lease)
                try:
                    await relay.deliver(call.api.errors)
                    return
                except Problem:
                    if receipt.ended_at is not None:
                        raise
        finally:
            if relay:
                relay.stop(CALLER_LEFT)
            ticket.close(None)

    def pause(self) -> None:
        self._relay.pause()

    def resume(self, lease: Lease) -> None:
        self._relay.backend = self._ticket.backend
        self._send(lease)

    def stop(self, problem: Problem) -> None:
        self._relay.stop(problem)

    def _begin(self, lease: Lease) -> Relay:
        call, receipt, account = self._call, self._receipt, lease.account
        backend = self._ticket.backend
        self._attempts += 1
        receipt.admitted_at = lease.sent_at
        waited_ms = (lease.sent_at - receipt.arrived_at) * 1000
        self._downstream.own_headers["x-fairgate-queue-ms"] = str(round(waited_ms))

        assert backend.adapter is not None
        api = backend.adapter.queued.get(receipt.route, call.api).resolve(call.body)
        self._outbound = api.prepare(api.normalize(call.body, account.tenant.limits.output_tokens))
        streams, splice = call.demand.streams, None
        if self._proxy.config.preemption.enabled and streams and call.demand.sequences == 1:
            splice = backend.adapter.splice(api, Body.parse(self._outbound.body))
        if splice:
            self._ticket.allow_pauses(self, backend.adapter.kind)
        self._relay = Relay(
            backend, self._downstream, self._on_tokens, self._on_end, expects_tokens=streams, splice=splice
        )
        self._send(lease)
        return self._relay

    def _send(self, lease: Lease) -> None:
        request, relay, timeouts = self._request, self._relay, self._proxy.config.timeouts
        self._lease, lease.can_pause = lease, relay.can_pause
        self._receipt.backend = relay.backend.config.url
        path, mark, query = request.target.partition("?")
        answer_s = timeouts.first_token if self._call.demand.streams else timeouts.whole_reply
        sent = self._proxy.headers_for(request, relay.backend)
        relay.send(
            request.method, (self._outbound.path or path) + mark + query, sent, self._outbound, answer_s
        )

    def _on_tokens(self, input_tokens: int, output_tokens: int, now: float) -> None:
        self._receipt.first_token_at = self._receipt.first_token_at or now
        self._ticket.progress(input_tokens or self._call.estimate.tokens, output_tokens, now)

    def _on_end(self, relay: Relay) -> None:
        ticket, receipt, problem = self._ticket, self._receipt, relay.problem
        if problem:
            relay.backend.report(problem)
        unanswered = problem if not self._downstream.touched else None
        fresh = self._attempts < _ATTEMPTS and not ticket.account.pauses
        if unanswered and unanswered.reason in _WORTH_A_RETRY and fresh and ticket.has_a_server:
            ticket.retry()
            return
        bill = bill_for(relay, self._lease, self._call)
        receipt.ended_at, receipt.pauses = time.monotonic(), ticket.account.pauses
        receipt.reason = problem.reason if problem and bill.outcome != "complete" else None
        receipt.status = unanswered.status if unanswered else relay.meter.head.status if relay.meter else None
        if bill.usage and bill.input_is_exact:  # Before the close, so that those it lets in are sized by it.
            self._proxy.intake.estimator.learn(self._call.estimate, bill.usage.input_tokens)
        ticket.close(bill.usage, complete=bill.outcome == "complete")
        self._proxy.recounter.finish(bill, self._call, relay.backend, self._record)

    def _record(self, bill: Bill) -> None:
        account, receipt = self._ticket.account, self._receipt
        if bill.usage:
            self._ticket.pool.scheduler.amend(account, bill.usage)
        receipt.bill, receipt.service = bill, account.service
        receipt.predicted_output = account.predicted_output
        self._proxy.record(receipt)
