"""A listening socket, and the task of each connection that it accepts."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable

from gateway.http.connection import Connection, Timeouts
from gateway.http.descriptors import most_callers
from gateway.http.request import Request

_BACKLOG = 4096
LAST_WRITES_S = 1
_TOO_MANY = (
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\ncontent-length: 0\r\n\r\n"
)


class HttpServer:
    def __init__(self, handle: Callable[[Request], Awaitable[None]], timeouts: Timeouts) -> None:
        self._handle, self.timeouts = handle, timeouts
        self.connections: dict[Connection, asyncio.Task[None]] = {}
        """Each with the task that handles its requests."""

    @contextlib.asynccontextmanager
    async def serving(self, host: str, port: int, tls: ssl.SSLContext | None) -> AsyncIterator[int]:
        """Gives the port that it listens on."""
        server = await asyncio.get_running_loop().create_server(
            lambda: Connection(self._opened, self._closed, lambda: self.timeouts),
            host,
            port,
            backlog=_BACKLOG,
            ssl=tls,
            ssl_handshake_timeout=self.timeouts.request if tls else None,
            ssl_shutdown_timeout=self.timeouts.stalled_reader if tls else None,
        )
        try:
            for each in server.sockets:  # Inherited by connections, to find callers that have vanished.
                each.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            yield server.sockets[0].getsockname()[1]
        finally:
            server.close()
            await self._close_connections()

    def _opened(self, connection: Connection) -> None:
        self.connections[connection] = asyncio.create_task(connection.serve(self._handle))
        if len(self.connections) > most_callers():
            self._shed(connection)

    def _shed(self, newest: Connection) -> None:
        """The oldest that has no request makes way, or else the newest is turned away."""
        idle = next(each for each in self.connections if each is newest or each.is_spare)
        if idle is newest:
            newest.write(_TOO_MANY)
        idle.close()

    def _closed(self, connection: Connection) -> None:
        self.connections.pop(connection).cancel()

    async def _close_connections(self) -> None:
        tasks = list(self.connections.values())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(LAST_WRITES_S):
                while self.connections:
                    for connection in list(self.connections):
                        if connection.idle:
                            connection.close()
                    await asyncio.sleep(0.01)
        for connection in list(self.connections):
            connection.transport.abort()
        await asyncio.gather(*tasks, return_exceptions=True)
