"""The caller's end of a reply, which can be written to from a callback."""

import asyncio

from aiohttp import HttpVersion11, web

from gateway.headers import Headers

BACKLOG_BYTES = 2**20
"""How far a caller may fall behind before the server is made to wait for it."""
_SENT_WITHOUT_WAITING = 2**15


class Downstream:
    """Holds bytes until `begin`, so that nothing is promised before there is something to send."""

    def __init__(self, request: web.BaseRequest, request_id: str, patience_s: float) -> None:
        self._request = request
        self._patience_s = patience_s
        self.own_headers = {"x-request-id": request_id, "x-fairgate-request-id": request_id}
        self._held: list[bytes] = []
        self._begun = False
        self._chunked = request.version >= HttpVersion11
        self._transport = request.transport
        self.touched = False
        """Whether any of a reply has been written, after which there can be no other."""

    def write(self, data: bytes) -> bool:
        """Send at once. False if the caller is too far behind to be sent more."""
        transport = self._transport
        if not self._begun:
            self.touched = True
            self._held.append(data)
            return True
        if transport is None or transport.is_closing():
            return True  # The handler is about to be cancelled.
        transport.write(b"%x\r\n%b\r\n" % (len(data), data) if self._chunked else data)
        return transport.get_write_buffer_size() < BACKLOG_BYTES

    async def whole(self, status: int, headers: Headers) -> web.StreamResponse:
        """A reply that ended before it had begun goes out in one piece."""
        body = b"".join(self._held)
        self._response: web.StreamResponse = web.Response(
            status=status, headers=self._with_own(headers), body=body
        )
        return await self.finish(len(body))

    async def begin(self, status: int, headers: Headers) -> None:
        self._response = web.StreamResponse(status=status, headers=self._with_own(headers))
        if not self._chunked:
            self._response.force_close()  # Closing is the only way that HTTP/1.0 has to end it.
        if self._transport is None or self._transport.is_closing():
            raise asyncio.CancelledError  # The caller has left, and aiohttp is about to say so.
        await self._response.prepare(self._request)
        # From here on the transport is written to directly, which spares each token a task switch.
        self._begun = True
        if self._held:
            self.write(b"".join(self._held))
            self._held.clear()

    async def catch_up(self) -> None:
        """Wait for the caller to read what it has been sent. Raises TimeoutError."""
        async with asyncio.timeout(self._patience_s):
            await self._request.writer.drain()

    async def finish(self, unsent_bytes: int = 0) -> web.StreamResponse:
        """aiohttp would wait for ever for a caller that does not read the end, and hold it all that time."""
        transport = self._transport
        if transport and unsent_bytes + transport.get_write_buffer_size() > _SENT_WITHOUT_WAITING:
            try:
                async with asyncio.timeout(self._patience_s * (1 + unsent_bytes / BACKLOG_BYTES)):
                    await self._response.prepare(self._request)
                    await self._response.write_eof()
            except (TimeoutError, ConnectionError):
                transport.abort()
        return self._response

    def cut(self, *, flush: bool) -> None:
        """End the connection without the last chunk, so that the reply cannot pass for a whole one."""
        if self._transport:
            if flush:
                self._transport.close()
            else:
                self._transport.abort()

    def _with_own(self, headers: Headers) -> Headers:
        present = {name for name, _ in headers}
        return headers + [header for header in self.own_headers.items() if header[0] not in present]
