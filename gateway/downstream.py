"""The caller's end of a reply, which can be written to from a callback."""

import asyncio
from collections.abc import Callable

from aiohttp import HttpVersion11, web

from gateway.headers import Headers

BACKLOG_BYTES = 2**20
"""How far a caller may fall behind before the server is made to wait for it."""


class Downstream:
    """Holds bytes until `begin`, so that nothing is promised before there is something to send."""

    def __init__(self, request: web.BaseRequest, own_headers: Headers) -> None:
        self._request = request
        self.own_headers = own_headers
        self._held: list[bytes] = []
        self._write: Callable[[bytes], None] = self._held.append
        self._transport = request.transport
        self.response: web.StreamResponse | None = None
        """Set once the status has been sent."""
        self.touched = False
        """Whether any of a reply has been written, after which there can be no other."""

    def write(self, data: bytes) -> bool:
        """Send at once. False if the caller is too far behind to be sent more."""
        self.touched = True
        transport = self._transport
        if transport is None or transport.is_closing():
            return True  # The handler is about to be cancelled.
        self._write(data)
        return transport.get_write_buffer_size() < BACKLOG_BYTES

    def whole(self, status: int, headers: Headers) -> web.Response:
        """A reply that ended before it had begun goes out in one piece."""
        return web.Response(status=status, headers=self._with_own(headers), body=b"".join(self._held))

    async def begin(self, status: int, headers: Headers) -> None:
        self.response = web.StreamResponse(status=status, headers=self._with_own(headers))
        chunked = self._request.version >= HttpVersion11
        if not chunked:
            self.response.force_close()  # Closing is the only way that HTTP/1.0 has to end it.
        await self.response.prepare(self._request)
        assert self._transport is not None
        # From here on the transport is written to directly, which spares each token a task switch.
        send = self._transport.write
        self._write = (lambda data: send(b"%x\r\n%b\r\n" % (len(data), data))) if chunked else send
        if self._held:
            self.write(b"".join(self._held))
            self._held.clear()

    async def catch_up(self, timeout_s: float) -> None:
        """Wait for the caller to read what it has been sent. Raises TimeoutError."""
        async with asyncio.timeout(timeout_s):
            await self._request.writer.drain()

    def cut(self, *, flush: bool) -> None:
        """End the connection without the last chunk, so that the reply cannot pass for a whole one."""
        if self._transport:
            if flush:
                self._transport.close()
            else:
                self._transport.abort()

    def _with_own(self, headers: Headers) -> Headers:
        present = {name for name, _ in headers}
        return headers + [header for header in self.own_headers if header[0] not in present]
