"""Carries one reply from a server to a caller, through its meter."""

import asyncio
import time
from collections.abc import Callable

from backends import ErrorShape, Head, Meter, Outbound, Problem, Splice
from gateway import headers
from gateway.backend import Backend
from gateway.downstream import Downstream

_KEEP_ALIVE_S = 5


def _ignore(*_: object) -> None:
    pass


class Relay:
    """Tokens pass inside the upstream's callback. `deliver` wakes only to begin, to wait and to end."""

    __slots__ = (
        "_backed_up", "_counted", "_deadline", "_downstream", "_expects_tokens", "_heard", "_idle_s",
        "_keep_alive_timer", "_line", "_on_end", "_on_tokens", "_request", "_splice", "_waiter", "backend",
        "ended", "exchange", "meter", "problem",
    )  # fmt: skip

    def __init__(
        self,
        backend: Backend,
        downstream: Downstream,
        on_tokens: Callable[[int, int, float], None] = _ignore,
        on_end: Callable[["Relay"], None] = _ignore,
        *,
        expects_tokens: bool = False,
        splice: Splice | None = None,
    ) -> None:
        self.backend = backend
        self.meter: Meter | None = None
        self.problem: Problem | None = None
        """Why the reply was cut short."""
        self.ended = False
        self._downstream, self._on_tokens, self._on_end = downstream, on_tokens, on_end
        self._expects_tokens = expects_tokens
        self._splice = splice
        self._counted = 0
        self._heard = False
        """Whether bytes have come since the last count."""
        self._backed_up = False
        self._waiter: asyncio.Future[None] | None = None
        self._keep_alive_timer: asyncio.TimerHandle | None = None

    @property
    def unanswered(self) -> bool:
        """Whether a first token is due and none has come. A whole reply is silent even while all is well."""
        return self._expects_tokens and not self._counted and not self._downstream.touched

    def send(
        self, method: str, target: str, sent: headers.Headers, request: Outbound, answer_s: float
    ) -> None:
        """`answer_s` is the time allowed until a first token, or for a whole reply until its head."""
        if self._keep_alive_timer:
            self._keep_alive_timer.cancel()
        self._request = request
        self._deadline = time.monotonic() + answer_s
        self._idle_s = self.backend.timeouts.idle
        self.backend.relays.add(self)
        self._line = method, target, sent
        self._open(self._splice.next_request() if self._splice else request.body)

    def can_pause(self) -> bool:
        healthy = not (self.ended or self._backed_up or (self.meter and self.meter.failed))
        return healthy and self._splice is not None and self._splice.can_resume

    def pause(self) -> None:
        """Stop the generation, and keep the caller's stream open until `send` carries it on."""
        self._hang_up()
        self._keep_alive()

    def _open(self, body: bytes) -> None:
        self.exchange = self.backend.upstream.send(*self._line, body, self, self.backend.timeouts.connect)

    def on_head(self, head: Head) -> None:
        if self._splice and self._splice.resumed_from:
            if head.status != 200:
                raise Problem(502, "resume_failed", f"the server answered {head.status} when asked to go on")
            return
        self.meter = self._request.meter(head)
        if not self.meter.reads_events:
            self._splice = None

    def on_body(self, data: bytes) -> None:
        meter, downstream = self.meter, self._downstream
        assert meter is not None
        if forward := meter.feed(self._splice.feed(data) if self._splice else data):
            if not downstream.touched:
                self._wake()
            if not downstream.write(forward):
                self._back_up()
        self._heard = True
        if not self._counted or self._splice:  # A first token, or one that may be followed by a pause.
            self._count_tokens(time.monotonic())

    def check(self, now: float) -> None:
        """Called on a pulse. So most tokens skip the scheduler, though none is held back."""
        if self._heard:
            self._count_tokens(now)
        if now >= self._deadline and not self._backed_up and not self.ended:
            self.on_end(self._overdue())

    def on_end(self, problem: Problem | None) -> None:
        meter, plain = self.meter, self._request.plain
        if meter and plain and not problem and meter.blames(b"stream_options"):
            self.meter = self._request.plain = None
            self._open(plain.encode())
            return
        if meter and (problem is None or meter.finished):
            if forward := meter.end():
                self._downstream.write(forward)
            problem = None
            if not meter.finished:
                problem = Problem(502, "stream_cut", "the server ended the reply before it was complete")
        self.stop(problem)

    def stop(self, problem: Problem | None) -> None:
        """End the server's part. Capacity is given back here, before anything can await or fail."""
        if self.ended:
            return
        self.ended, self.problem = True, problem
        self._wake()
        try:
            self._hang_up()
        finally:
            self._on_end(self)
            # These lead back here, and a cycle would keep the request's body until the next collection.
            self._on_tokens = self._on_end = _ignore

    async def deliver(self, errors: ErrorShape) -> None:
        """Raises Problem if the reply failed while the caller can still be told so by a status."""
        downstream = self._downstream
        if not (self.ended or downstream.touched):
            await self._next_wake()
        if self.problem and not downstream.touched:
            raise self.problem
        assert self.meter is not None
        status = self.meter.head.status
        sent = headers.to_caller(self.meter.head.headers, streams=self.meter.streams)
        if self.ended and not self.problem:
            await downstream.whole(status, sent)
            return
        downstream.begin(status, sent)
        await self._follow()
        if not self.problem:
            await downstream.finish()
            return
        reading = self.problem.reason != "stalled_reader"
        if self.meter.streams and reading:
            downstream.write(errors.in_stream(self.problem))
        downstream.cut(flush=reading)

    async def _follow(self) -> None:
        while not self.ended:
            if not self._backed_up:
                await self._next_wake()
                continue
            try:
                await self._downstream.catch_up()
            except TimeoutError:
                self.stop(Problem(408, "stalled_reader", "the caller stopped reading"))
            self._backed_up = False
            self._deadline = time.monotonic() + self._idle_s
            self.exchange.resume()

    def _next_wake(self) -> asyncio.Future[None]:
        self._waiter = asyncio.get_running_loop().create_future()
        return self._waiter

    def _wake(self) -> None:
        waiter, self._waiter = self._waiter, None
        if waiter and not waiter.done():
            waiter.set_result(None)

    def _count_tokens(self, now: float) -> None:
        """Pass on what the meter has counted, and note that the server is alive."""
        self._heard = False
        if self.ended or self.meter is None:
            return
        tally = self.meter.tally
        if (output := tally.output) or not self.meter.reads_events:  # A comment is no first token.
            self._deadline = now + self._idle_s
        if output > self._counted:
            self._counted = output
            self.backend.upstream.heard_at = now
            self._on_tokens(tally.input, output, now)

    def _overdue(self) -> Problem:
        if self._counted:
            return Problem(504, "idle_timeout", f"the server was silent for {self._idle_s:g} s")
        reason = "first_token_timeout" if self._expects_tokens else "reply_timeout"
        return Problem(504, reason, "the server did not answer in time")

    def _back_up(self) -> None:
        self._backed_up = True
        self.exchange.pause()
        self._wake()

    def _hang_up(self) -> None:
        self.backend.relays.discard(self)
        if self._keep_alive_timer:
            self._keep_alive_timer.cancel()
        self.exchange.abort()

    def _keep_alive(self) -> None:
        if self.meter and self.meter.streams and self._downstream.touched:
            self._downstream.write(b":\n\n")
        self._keep_alive_timer = asyncio.get_running_loop().call_later(_KEEP_ALIVE_S, self._keep_alive)
