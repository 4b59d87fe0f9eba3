"""The caller's end of a reply, which can be written to from a callback."""

import asyncio
import time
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
        "_chunked", "_connection", "_held", "_plain", "_request", "_timeout_s", "own_headers", "touched",
    )  # fmt: skip

    def __init__(self, request: Request, own_headers: dict[str, str], timeout_s: float) -> None:
        """`timeout_s` is how long a caller that has fallen behind may take to catch up."""
        self._request, self._connection, self._timeout_s = request, request.connection, timeout_s
        self.own_headers = own_headers
        """Each is sent unless the reply has it already."""
        self._held: list[bytes] | None = []
        """None once the head has been sent."""
        self._chunked = self._plain = False
        self.touched = False
        """Whether any of a reply has been written, after which there can be no other."""

    def write(self, data: bytes) -> bool:
        """Send at once, if the reply has begun. False if the caller is too far behind to be sent more."""
        if self._chunked and not (transport := self._connection.transport).is_closing():
            transport.write(b"%x\r\n%b\r\n" % (len(data), data))  # Every token comes this way.
            return self._connection.behind is None
        if self._plain:
            return self._connection.write(data)
        if self._held is not None:
            self.touched = True
            self._held.append(data)
        return True

    async def whole(self, status: int, headers: Headers, body: bytes = b"") -> None:
        """Send a reply in one piece: what is held, and then `body`."""
        body = b"".join([*(self._held or ()), body])
        framing = "" if status in _NEVER_A_BODY else f"content-length: {len(body)}\r\n"
        head = self._head(status, headers, framing, last=False)
        data = head + body if self._has_body(status) else head
        for start in range(0, len(data), _SLICE_BYTES):
            if not (self._connection.write(data[start : start + _SLICE_BYTES]) or await self._waited_for()):
                break

    def begin(self, status: int, headers: Headers) -> None:
        request = self._request
        if self._has_body(status):
            self._chunked, self._plain = request.is_http_1_1, not request.is_http_1_1
        held, framing = b"".join(self._held or ()), "transfer-encoding: chunked\r\n" if self._chunked else ""
        # Closing is the only way that HTTP/1.0 has to end a stream.
        head = self._head(status, headers, framing, last=not request.is_http_1_1)
        if self._chunked and held:
            held = b"%x\r\n%b\r\n" % (len(held), held)
        self._connection.write(head + held if self._has_body(status) else head)

    async def catch_up(self) -> None:
        """Wait for the caller to read what it has been sent. Raises TimeoutError."""
        if behind := self._connection.behind:
            async with asyncio.timeout(self._timeout_s):
                await behind.wait()

    async def finish(self) -> None:
        if not self._connection.write(b"0\r\n\r\n" if self._chunked else b""):
            await self._waited_for()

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

    def _has_body(self, status: int) -> bool:
        return self._request.method != "HEAD" and status not in _NEVER_A_BODY

    def _head(self, status: int, headers: Headers, framing: str, *, last: bool) -> bytes:
        request, added, self._held = self._request, self.own_headers, None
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
