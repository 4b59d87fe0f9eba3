"""Carries one reply from a server to a caller, through its meter."""

import asyncio
import time
from typing import Protocol

from backends import ErrorShape, Head, Meter, Outbound, Problem, Splice
from gateway.dispatch.backend import Backend
from gateway.http.headers import Headers
from gateway.proxy import forwarding
from gateway.proxy.context import Context
from gateway.proxy.retry import OPTIONS_REFUSED, Retry, retry_after

_KEEP_ALIVE_S = 5


class Observer(Protocol):
    """Follows the reply of a queued request. The last call is to `on_requeue` or `on_end`."""

    @property
    def can_requeue(self) -> bool: ...

    def on_tokens(self, input_tokens: int, output_tokens: int, now: float) -> None: ...

    def on_failure(self, problem: Problem) -> None: ...

    def on_requeue(self) -> None: ...

    def on_end(self, relay: "Relay") -> None: ...


class Relay:
    """Tokens pass inside the client's callback. `deliver` wakes only to begin, to wait and to end."""

    __slots__ = (
        "_backed_up", "_body", "_context", "_counted", "_deadline", "_expects_tokens", "_heard",
        "_holds_output", "_idle_s", "_keep_alive_timer", "_line", "_observer", "_prompt_read", "_request",
        "_requeued", "_splice", "_waiter", "_writer", "backend", "ended", "exchange", "meter", "problem",
    )  # fmt: skip

    def __init__(
        self,
        context: Context,
        backend: Backend,
        observer: Observer | None = None,
        *,
        expects_tokens: bool = False,
        splice: Splice | None = None,
    ) -> None:
        self.backend = backend
        self.meter: Meter | None = None
        self.problem: Problem | None = None
        """Why the reply was cut short."""
        self.ended = self._requeued = False
        self._context, self._writer, self._observer = context, context.writer, observer
        self._expects_tokens = expects_tokens
        self._holds_output = expects_tokens and bool(context.demand and context.demand.holds_output)
        self._prompt_read = False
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
        return self._expects_tokens and not self._counted and not self._writer.touched

    def send(self, method: str, headers: Headers, request: Outbound, answer_s: float) -> None:
        """`answer_s` is the time allowed until a first token, or for a whole reply until its head."""
        if self._keep_alive_timer:
            self._keep_alive_timer.cancel()
        self._request = request
        self._deadline = time.monotonic() + answer_s
        self._idle_s = max(self.backend.timeouts.idle, answer_s * self._holds_output)
        self.backend.in_flight.add(self)
        path, mark, query = self._context.request.target.partition("?")
        self._line = method, (request.path or path) + mark + query, headers
        self._body = self._splice.next_request() if self._splice else request.body
        self._open()

    def can_pause(self) -> bool:
        healthy = not (self.ended or self._backed_up or (self.meter and self.meter.failed))
        return healthy and self._splice is not None and self._splice.can_resume

    def pause(self) -> None:
        """Stop the generation, and keep the caller's stream open until `send` carries it on."""
        self._disconnect()
        self._keep_alive()

    def _open(self) -> None:
        """Only a first send uses a kept connection, so that no retry is spent on a stale one."""
        self._context.sends += 1
        client, timeout_s = self.backend.client, self.backend.timeouts.connect
        self.exchange = client.send(*self._line, self._body, self, timeout_s, reuse=self._context.sends == 1)

    def on_head(self, head: Head) -> None:
        if self._splice and self._splice.resumed_from:
            if head.status != 200:
                raise Problem(502, "resume_failed", f"the server answered {head.status} when asked to go on")
            return
        self.meter = self._request.meter(head)
        if not self.meter.reads_events:
            self._splice = None

    def on_body(self, data: bytes) -> None:
        meter, writer = self.meter, self._writer
        assert meter is not None
        if forward := meter.feed(self._splice.feed(data) if self._splice else data):
            if not writer.touched:
                self._wake()
            if not writer.write(forward):
                self._back_up()
        self._heard = True
        if not self._counted or self._splice:  # A first token, or one that may be followed by a pause.
            self._count_tokens(time.monotonic())

    def check(self, now: float) -> None:
        """Called on a tick. So most tokens skip the scheduler, though none is held back."""
        if self._heard:
            self._count_tokens(now)
        if now >= self._deadline and not self._backed_up and not self.ended:
            self.on_end(self._overdue())

    def on_end(self, problem: Problem | None) -> None:
        meter, plain = self.meter, self._request.plain
        if meter and plain and not problem and meter.blames(b"stream_options"):
            self.meter, self._request.plain, self._body = None, None, plain.encode()
            problem = Problem(502, OPTIONS_REFUSED, "the server refused `stream_options`")
        elif meter and (problem is None or meter.finished):
            if forward := meter.end():
                self._writer.write(forward)
            problem = None
            if not meter.finished:
                problem = Problem(502, "stream_cut", "the server ended the reply before it was complete")
        self.stop(problem)

    def stop(self, problem: Problem | None) -> None:
        """End this send. Capacity is given back here, before anything can await or fail."""
        if self.ended:
            return
        retry = retry_after(problem, self._context.sends) if problem else None
        if retry is Retry.SAME_SERVER:
            self._open()
            return
        self.ended, self.problem = True, problem
        self._wake()
        # The observer leads back here, and a cycle would keep the request's body until the next collection.
        observer, self._observer = self._observer, None
        try:
            self._disconnect()
        finally:
            if observer:
                self._report(observer, retry)

    def _report(self, observer: Observer, retry: Retry | None) -> None:
        if self.problem:  # First, as the failure may leave no server to try.
            observer.on_failure(self.problem)
        self._requeued = retry is Retry.REQUEUE and not self._writer.touched and observer.can_requeue
        if self._requeued:
            observer.on_requeue()
        else:
            observer.on_end(self)

    async def deliver(self, errors: ErrorShape) -> bool:
        """False if the request went back to its queue. Raises Problem for a failure before any reply."""
        writer = self._writer
        if not (self.ended or writer.touched):
            await self._next_wake()
        if self._requeued:
            return False
        if self.problem and not writer.touched:
            raise self.problem
        assert self.meter is not None
        status = self.meter.head.status
        sent = forwarding.to_caller(self.meter.head.headers, streams=self.meter.streams)
        if self.ended and not self.problem:
            await writer.whole(status, sent)
            return True
        writer.begin(status, sent)
        await self._follow()
        if not self.problem:
            await writer.finish()
            return True
        reading = self.problem.reason != "stalled_reader"
        if self.meter.streams and reading:
            writer.write(errors.in_stream(self.problem))
        writer.cut(flush=reading)
        return True

    async def _follow(self) -> None:
        while not self.ended:
            if not self._backed_up:
                await self._next_wake()
                continue
            try:
                await self._writer.catch_up()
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
        output = tally.output
        # A stream says how long the prompt was once it has been read, even if its output is hidden.
        just_read = bool(tally.input) and self.meter.reads_events and not self._prompt_read
        if output or (just_read and self._holds_output) or not self.meter.reads_events:  # Not for a comment.
            self._deadline = now + self._idle_s
        if output > self._counted or just_read:
            self._counted, self._prompt_read = output, self._prompt_read or just_read
            self.backend.last_token_at = now
            if self._observer:
                self._observer.on_tokens(tally.input, output, now)

    def _overdue(self) -> Problem:
        if self._counted:
            return Problem(504, "idle_timeout", f"the server was silent for {self._idle_s:g} s")
        reason = "first_token_timeout" if self._expects_tokens else "reply_timeout"
        return Problem(504, reason, "the server did not answer in time")

    def _back_up(self) -> None:
        self._backed_up = True
        self.exchange.pause()
        self._wake()

    def _disconnect(self) -> None:
        self.backend.in_flight.discard(self)
        if self._keep_alive_timer:
            self._keep_alive_timer.cancel()
        self.exchange.abort()

    def _keep_alive(self) -> None:
        if self.meter and self.meter.streams and self._writer.touched:
            self._writer.write(b":\n\n")
        self._keep_alive_timer = asyncio.get_running_loop().call_later(_KEEP_ALIVE_S, self._keep_alive)
