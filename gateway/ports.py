"""Opens the two ports: the tenants', and the admin pages', which aiohttp serves."""

import contextlib
import logging
import os
import ssl
from collections.abc import AsyncIterator, Iterator

from aiohttp import web
from aiohttp.http import HttpProcessingError

from gateway.config import ConfigError
from gateway.config.schema import TlsConfig
from gateway.config.values import Address
from gateway.http.server import LAST_WRITES_S, HttpServer

# aiohttp logs a malformed request with the line at fault, which may be somebody's key.
logging.getLogger("aiohttp.server").addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
)


@contextlib.asynccontextmanager
async def serving_tenants(
    server: HttpServer, address: Address, tls: ssl.SSLContext | None
) -> AsyncIterator[str]:
    """Gives the URL."""
    async with contextlib.AsyncExitStack() as stack:
        with _explained(address, "--port"):
            port = await stack.enter_async_context(server.serving(address.host, address.port, tls))
        yield f"{'https' if tls else 'http'}://{Address(address.host, port)}"


@contextlib.asynccontextmanager
async def serving_admin(app: web.Application, address: Address) -> AsyncIterator[str]:
    """Gives the URL."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=LAST_WRITES_S)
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
