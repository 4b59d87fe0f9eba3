from contextlib import AsyncExitStack

import aiohttp
import pytest
import uvloop
from hypothesis import settings

from gateway.app import running
from tests.support.gate import Gate, config_for
from tests.support.mock import Mock

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_asyncio_loop_factories():
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture
async def stack():
    async with AsyncExitStack() as stack:
        yield stack


@pytest.fixture
async def http(stack):
    connector = aiohttp.TCPConnector(limit=0)
    return await stack.enter_async_context(
        aiohttp.ClientSession(connector=connector, cookie_jar=aiohttp.DummyCookieJar())
    )


@pytest.fixture
async def start_mock(stack):
    async def start(**options):
        return await stack.enter_async_context(Mock(**options))

    return start


@pytest.fixture
async def mock(start_mock):
    return await start_mock()


@pytest.fixture
async def start_gate(stack, http):
    """Start a gateway in this process, in front of servers or their URLs, with these config keys."""

    async def start(*servers, **keys):
        gateway = await stack.enter_async_context(running(config_for(*servers, **keys)))
        await gateway.registry.first_look()
        return Gate(gateway.url, gateway.admin_url, http, gateway)

    return start
