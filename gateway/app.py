"""A running gateway: its parts, its two ports, and their start and end."""

import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from aiohttp import web

from gateway.admin import admin_app
from gateway.config import Config, ConfigError
from gateway.config.values import Address
from gateway.fleet import Fleet
from gateway.proxy import Proxy
from gateway.roster import Roster
from gateway.sizing import load_tokenizer

_BACKLOG = 4096


class Gateway:
    url: str
    admin_url: str

    def __init__(self, config: Config) -> None:
        for backend in config.backends:
            if backend.tokenizer:
                load_tokenizer(backend.tokenizer)
        self.roster = Roster(config)
        self.fleet = Fleet(config)
        self.proxy = Proxy(config, self.fleet, self.roster)


@asynccontextmanager
async def running(config: Config) -> AsyncIterator[Gateway]:
    async with AsyncExitStack() as stack:
        gateway = Gateway(config)
        stack.push_async_callback(gateway.fleet.close)
        stack.push_async_callback(gateway.proxy.close)
        admin = web.AppRunner(admin_app(gateway.roster, gateway.fleet), access_log=None, shutdown_timeout=0.1)
        gateway.admin_url = await _listen(stack, admin, config.admin.listen, "admin.listen or --admin-port")
        # Without handler_cancellation, a caller who left would be noticed only at the next write.
        server = web.Server(gateway.proxy.handle, handler_cancellation=True, access_log=None)
        gateway.url = await _listen(
            stack, web.ServerRunner(server, shutdown_timeout=0.1), config.listen, "listen or --port"
        )
        yield gateway


async def _listen(stack: AsyncExitStack, runner: web.BaseRunner, address: Address, setting: str) -> str:
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    try:
        await web.TCPSite(runner, address.host, address.port, backlog=_BACKLOG).start()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise ConfigError(f"cannot listen on {address}: {cause}. Change {setting}") from None
    return f"http://{Address(address.host, runner.addresses[0][1])}"
