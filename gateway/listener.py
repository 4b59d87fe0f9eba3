"""Opens the two ports: the tenants', and the admin pages', which aiohttp serves."""

import asyncio
import contextlib
import logging
import os
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator

from aiohttp import web
from aiohttp.http import HttpProcessingError

from gateway.config import ConfigError
from gateway.config.schema import TimeoutsConfig, TlsConfig
from gateway.config.values import Address
from gateway.connection import Connection
from gateway.request import Request

_BACKLOG = 4096
_LAST_WRITES_S = 1

# aiohttp logs a malformed request with the line at fault, which may be somebody's key.
logging.getLogger("aiohttp.server").addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
)


class Listener:
    """The tenants' port."""

    def __init__(self, handle: Callable[[Request], Awaitable[None]], timeouts: TimeoutsConfig) -> None:
        self.handle, self.timeouts = handle, timeouts
        self.connections: dict[Connection, asyncio.Task[None]] = {}
        """Each with the task that handles its requests."""

    @contextlib.asynccontextmanager
    async def serving(self, address: Address, tls: ssl.SSLContext | None) -> AsyncIterator[str]:
        """Gives the URL."""
        with _explained(address, "--port"):
            server = await asyncio.get_running_loop().create_server(
                lambda: Connection(self),
                address.host,
                address.port,
                backlog=_BACKLOG,
                ssl=tls,
                ssl_handshake_timeout=self.timeouts.request if tls else None,
                ssl_shutdown_timeout=self.timeouts.stalled_reader if tls else None,
            )
        try:
            for each in server.sockets:  # Inherited by connections, to find callers that have vanished.
                each.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            port = server.sockets[0].getsockname()[1]
            yield f"{'https' if tls else 'http'}://{Address(address.host, port)}"
        finally:
            server.close()
            await self._hang_up()

    async def _hang_up(self) -> None:
        tasks = list(self.connections.values())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LAST_WRITES_S):
                while self.connections:
                    for connection in list(self.connections):
                        if connection.idle:
                            connection.close()
                    await asyncio.sleep(0.01)
        for connection in list(self.connections):
            connection.transport.abort()
        await asyncio.gather(*tasks, return_exceptions=True)


@contextlib.asynccontextmanager
async def serving_admin(app: web.Application, address: Address) -> AsyncIterator[str]:
    """Gives the URL."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=_LAST_WRITES_S)
    await runner.setup()
    try:
        with _explained(address, "--admin-port"):
            await web.TCPSite(runner, address.host, address.port).start()
        yield f"http://{Address(address.host, runner.addresses[0][1])}"
    finally:
        await runner.cleanup()


def tls_context(tls: TlsConfig) -> ssl.SSLContext | None:
    if not tls.cert_file:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(tls.cert_file, tls.key_file)
    except OSError as error:
        raise ConfigError(f"tls: cannot load {tls.cert_file} and its key: {error.strerror}") from None
    return context


@contextlib.contextmanager
def _explained(address: Address, flag: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise ConfigError(f"cannot listen on {address}: {cause}. Choose another with {flag}") from None
