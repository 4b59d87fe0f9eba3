"""Opens the two ports, with aiohttp's defaults changed where they would hurt."""

import asyncio
import logging
import os
import ssl
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack

from aiohttp import web
from aiohttp.http import HttpProcessingError

from gateway.config import ConfigError
from gateway.config.schema import TlsConfig
from gateway.config.values import Address

_BACKLOG = 4096

# aiohttp logs a malformed request with the line at fault, which may be somebody's key.
logging.getLogger("aiohttp.server").addFilter(
    lambda record: (
        not (
            record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | web.RequestPayloadError)
        )
    )
)


class TenantServer(web.Server):
    """Closes a connection that does not send its first request's headers in time.

    aiohttp's keep-alive timer does that for every later request, but not for the first.
    """

    def __init__(
        self, handle: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]], timeout_s: float
    ) -> None:
        # Without handler_cancellation, a caller who left would be noticed only at the next write.
        super().__init__(self._begin, handler_cancellation=True, access_log=None, keepalive_timeout=timeout_s)
        self._handle, self._timeout_s = handle, timeout_s
        self._silent: dict[web.RequestHandler, asyncio.TimerHandle] = {}

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._silent[handler] = asyncio.get_running_loop().call_later(self._timeout_s, transport.abort)

    def connection_lost(self, handler: web.RequestHandler, exc: BaseException | None = None) -> None:
        self._heard(handler)
        super().connection_lost(handler, exc)

    def _begin(self, request: web.BaseRequest) -> Awaitable[web.StreamResponse]:
        self._heard(request.protocol)
        return self._handle(request)

    def _heard(self, handler: web.RequestHandler) -> None:
        if timer := self._silent.pop(handler, None):
            timer.cancel()


def tls_context(tls: TlsConfig) -> ssl.SSLContext | None:
    if not tls.cert_file:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(tls.cert_file, tls.key_file)
    except OSError as error:
        raise ConfigError(f"tls: cannot load {tls.cert_file} and its key: {error.strerror}") from None
    return context


async def listen(
    stack: AsyncExitStack,
    runner: web.BaseRunner,
    address: Address,
    flag: str,
    tls: ssl.SSLContext | None = None,
) -> str:
    """Serve until the stack unwinds. Returns the URL."""
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    try:
        await web.TCPSite(runner, address.host, address.port, backlog=_BACKLOG, ssl_context=tls).start()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise ConfigError(f"cannot listen on {address}: {cause}. Choose another with {flag}") from None
    return f"{'https' if tls else 'http'}://{Address(address.host, runner.addresses[0][1])}"
