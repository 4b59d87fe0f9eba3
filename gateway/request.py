"""A caller's request as it comes off the wire: the head at once, and the body as it arrives."""

from __future__ import annotations

import asyncio
import zlib
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING

from backends import Problem
from gateway.config import Config
from gateway.headers import Headers

if TYPE_CHECKING:
    from gateway.connection import Connection

_INFLATE_BYTES = 2**18
_GZIP_START = 0x1F


class Request:
    __slots__ = (
        "_waiter", "answered", "complete", "connection", "failure", "fields", "headers", "is_http_1_1",
        "keep_alive", "method", "target", "unread",
    )  # fmt: skip

    def __init__(self, connection: Connection, method: str, target: str, headers: Headers) -> None:
        self.connection, self.method, self.target, self.headers = connection, method, target, headers
        self.fields = dict(reversed(headers))
        """The first value of each header."""
        self.is_http_1_1 = self.keep_alive = False
        self.complete = False
        """Whether all of the body has arrived."""
        self.answered = False
        """Whether the head of a reply has been sent."""
        self.failure: Problem | None = None
        self.unread = bytearray()
        self._waiter: asyncio.Future[None] | None = None

    def fail(self, problem: Problem) -> None:
        self.failure = problem
        self.wake()

    def wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    async def read(self, config: Config, on_bytes: Callable[[int], None]) -> bytes:
        """The whole body, decoded. `on_bytes` hears of each piece held while more is awaited."""
        most, coding = config.limits.body_bytes, self.fields.get("content-encoding")
        if self.complete and not (coding and self.unread):
            _within(most, len(self.unread))
            return self._take()
        _within(most, int(float(self.fields.get("content-length", 0))))  # `int` refuses 5,000 leading zeros.
        pieces, size = [], 0
        try:
            async with asyncio.timeout(config.timeouts.request):
                async for piece in _decoded(self._arriving(), coding):
                    size = _within(most, size + len(piece))
                    pieces.append(piece)
                    on_bytes(len(piece))
        except TimeoutError:
            message = f"the body did not arrive in {config.timeouts.request:g} s"
            raise Problem(408, "request_timeout", message) from None
        return b"".join(pieces)

    async def _arriving(self) -> AsyncIterator[bytes]:
        if self.is_http_1_1 and self.fields.get("expect", "").lower() == "100-continue":
            self.connection.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        while self.unread or not self.complete:
            if self.failure:
                raise self.failure.copy()
            if self.unread:
                yield self._take()
            else:
                self.connection.resume_reading()
                self._waiter = asyncio.get_running_loop().create_future()
                await self._waiter

    def _take(self) -> bytes:
        data = bytes(self.unread)
        self.unread.clear()
        return data


def _decoded(pieces: AsyncIterator[bytes], coding: str | None) -> AsyncIterator[bytes]:
    """Any other name, such as a charset put here by mistake, is taken for a plain body."""
    coding = (coding or "").lower()
    if coding in ("br", "zstd", "compress"):
        raise Problem(415, "unsupported_encoding", f"send the body plain or in gzip, not in {coding}")
    return _inflated(pieces) if coding in ("gzip", "x-gzip", "deflate") else pieces


async def _inflated(pieces: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """In slices, so that a small body that inflates to a huge one is refused in time and stalls nobody."""
    inflate, unreadable = None, "the request body cannot be decoded"
    async for data in pieces:
        while data:
            if inflate is None or inflate.eof:  # gzip may have several members.
                has_header = data[0] == _GZIP_START or data[0] & 0xF == zlib.DEFLATED
                inflate = zlib.decompressobj(zlib.MAX_WBITS | 32 if has_header else -zlib.MAX_WBITS)
            try:
                yield inflate.decompress(data, _INFLATE_BYTES)
            except zlib.error as error:
                raise Problem(400, "invalid_request", f"{unreadable}: {error}") from None
            data = inflate.unused_data if inflate.eof else inflate.unconsumed_tail
            await asyncio.sleep(0)
    if inflate:
        yield inflate.flush()
        if not inflate.eof:
            raise Problem(400, "invalid_request", f"{unreadable}: it is cut short")


def _within(most: int, size: int) -> int:
    if size > most:
        raise Problem(413, "body_too_large", f"the request body is over {most} bytes")
    return size
