"""The caller's end of a reply, which can be written to from a callback."""

import asyncio
import time
from collections import deque
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus

from gateway.http.headers import Headers
from gateway.http.request import Request
from gateway.http.state import Event

_PHRASES = {status.value: status.phrase for status in HTTPStatus}
_NEVER_A_BODY = (204, 304)
_SLICE_BYTES = 2**18
"""TLS takes any one write whole, and would hide how far behind the caller is."""


class ResponseWriter:
    """Holds bytes until `begin`, so that nothing is promised before there is something to send."""

    __slots__ = (
        "_chunked", "_connection", "_direct", "_held", "_request", "_streaming", "_timeout_s", "own_headers",
        "promised", "touched", "unsent",
    )  # fmt: skip

    def __init__(self, request: Request, own_headers: dict[str, str], timeout_s: float) -> None:
        """`timeout_s` is how long a caller that has fallen behind may take to catch up."""
        self._request, self._connection, self._timeout_s = request, request.connection, timeout_s
        self.own_headers = own_headers
        """Each is sent unless the reply has it already."""
        self._held: deque[bytes] = deque()
        """What waits for the head to be sent, or for the caller to catch up."""
        self.unsent = 0
        """Its size."""
        self._chunked = self._streaming = self._direct = False
        self.touched = False
        """Whether any of a reply has been written, after which there can be no other."""
        self.promised = False
        """Whether a head with status 200 has gone ahead of the reply."""

    def write(self, data: bytes) -> bool:
        """Send at once, if the reply has begun. False if the caller is behind, until `catch_up`."""
        if self._direct and not (transport := self._connection.transport).is_closing():
            transport.write(b"%x\r\n%b\r\n" % (len(data), data))  # Every token comes this way.
            self._direct = self._connection.behind is None
            return self._direct
        if self._streaming and not self._held and self._connection.behind is None:
            return self._send(data)
        self.touched = True
        self._held.append(data)
        self.unsent += len(data)
        return not self._streaming

    def fill(self, headers: Headers, filler: bytes) -> None:
        """Break the silence, under these headers if none have been sent."""
        if not (self.promised or self.touched):
            self.promised = True
            self._connection.write(self._stream_head(200, headers))
        if (self._streaming or self.promised) and not self._held and self._connection.behind is None:
            self._send(filler)

    def take_held(self) -> bytes:
        held = self._held.pop() if len(self._held) == 1 else b"".join(self._held)
        self._held.clear()
        self.unsent = 0
        return held

    async def whole(self, status: int, headers: Headers, body: bytes = b"") -> None:
        """Send a reply in one piece: `body`, or else what is held."""
        body = body or self.take_held()
        framing = "" if status in _NEVER_A_BODY else f"content-length: {len(body)}\r\n"
        head = self._head(status, headers, framing, last=False)
        body = body if self._has_body(status) else b""
        for start in range(0, len(body) or 1, _SLICE_BYTES):
            piece, head = head + body[start : start + _SLICE_BYTES], b""
            if not (self._connection.write(piece) or await self._waited_for()):
                break

    def begin(self, status: int, headers: Headers) -> None:
        head = b"" if self.promised else self._stream_head(status, headers)
        held = self.take_held()
        if not self._has_body(status):
            held = b""
        self._streaming = self._has_body(status)
        self._direct = self._chunked
        self._connection.write(head + self._framed(held))

    async def catch_up(self) -> None:
        """Send all that is held, as fast as the caller reads it. Raises TimeoutError if it stalls."""
        while self._connection.behind or (self._held and self._streaming):
            if behind := self._connection.behind:
                async with asyncio.timeout(self._timeout_s):
                    await behind.wait()
            else:
                self.unsent -= len(self._held[0])
                self._send(self._held.popleft())
        self._direct = self._chunked and self._streaming

    async def finish(self) -> None:
        if not self._connection.write(b"0\r\n\r\n" if self._chunked else b""):
            await self._waited_for()

    def end_with(self, error: bytes) -> None:
        """End a stream with an error event."""
        self._send(error)
        self.cut(flush=True)

    def cut(self, *, flush: bool) -> None:
        """End the connection without the last chunk, so that the reply cannot pass for a whole one."""
        self._connection.advance(Event.NO_MORE)
        if not flush:
            self._connection.transport.abort()

    async def _waited_for(self) -> bool:
        """Whether the caller caught up in time. If not, it is cut off."""
        try:
            await self.catch_up()
        except TimeoutError:
            self.cut(flush=False)
            return False
        return True

    def _send(self, data: bytes) -> bool:
        return self._connection.write(self._framed(data))

    def _framed(self, data: bytes) -> bytes:
        return b"%x\r\n%b\r\n" % (len(data), data) if self._chunked and data else data

    def _stream_head(self, status: int, headers: Headers) -> bytes:
        self._chunked = self._request.is_http_1_1 and self._has_body(status)
        framing = "transfer-encoding: chunked\r\n" if self._chunked else ""
        # Closing is the only way that HTTP/1.0 has to end a stream.
        return self._head(status, headers, framing, last=not self._request.is_http_1_1)

    def _has_body(self, status: int) -> bool:
        return self._request.method != "HEAD" and status not in _NEVER_A_BODY

    def _head(self, status: int, headers: Headers, framing: str, *, last: bool) -> bytes:
        request, added = self._request, self.own_headers
        # After a body that was left unread, there is no telling where the next request starts.
        keep_alive = request.wants_keep_alive and request.complete and not last
        self._connection.advance(Event.REPLY if keep_alive else Event.NO_MORE)
        if not (keep_alive and request.is_http_1_1):
            added["connection"] = "keep-alive" if keep_alive else "close"
        added["date"] = _date(int(time.time()))
        for name, _ in headers:
            added.pop(name, None)
        lines = "\r\n".join(map(": ".join, [*headers, *added.items()]))
        return f"HTTP/1.1 {status} {_PHRASES.get(status, '')}\r\n{lines}\r\n{framing}\r\n".encode()


@lru_cache(maxsize=1)
def _date(second: int) -> str:
    return formatdate(second, usegmt=True)
