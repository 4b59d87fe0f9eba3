"""A client's view of a gateway."""

import asyncio
import inspect
import json
from dataclasses import dataclass

import aiohttp
import yaml

from gateway.config import parse


def yaml_for(*servers, backend=None, **keys):
    """`backend` holds keys for every server."""
    backends = [each if isinstance(each, dict) else {"url": getattr(each, "url", each)} for each in servers]
    admin = {"listen": "127.0.0.1:0"} | keys.pop("admin", {})
    base = {
        "listen": "127.0.0.1:0",
        "admin": admin,
        "backends": [(backend or {}) | each for each in backends],
    }
    return yaml.safe_dump(base | keys)


def config_for(*servers, **keys):
    return parse(yaml_for(*servers, **keys))


async def until(condition, within_s=20):
    """Wait for a condition, which may be async, to hold; and return its value."""
    async with asyncio.timeout(within_s):
        while True:
            value = condition()
            if value := await value if inspect.isawaitable(value) else value:
                return value
            await asyncio.sleep(0.01)


def events(stream):
    """The JSON events of a server-sent stream."""
    data = [line[5:].strip() for line in stream.splitlines() if line.startswith(b"data:")]
    return [json.loads(each) for each in data if each != b"[DONE]"]


@dataclass
class Reply:
    status: int
    headers: dict
    body: bytes
    cut: bool = False

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def events(self):
        return events(self.body)


async def read(request):
    """The whole reply, as far as it goes."""
    async with request as response:
        body = b""
        try:
            async for data in response.content.iter_any():
                body += data
        except aiohttp.ClientPayloadError:
            return Reply(response.status, response.headers, body, cut=True)
        return Reply(response.status, response.headers, body)


@dataclass
class Gate:
    url: str
    admin_url: str
    http: aiohttp.ClientSession
    gateway: object = None

    def open(self, tenant="a", path="/v1/completions", headers=None, **body):
        if path == "/v1/completions":
            body = {"prompt": "one two three", "max_tokens": 4} | body
        return self.http.post(self.url + path, json=body, headers={"X-Tenant-ID": tenant} | (headers or {}))

    async def ask(self, *arguments, **body):
        return await read(self.open(*arguments, **body))

    def start(self, *arguments, **body):
        return asyncio.create_task(self.ask(*arguments, **body))

    async def admin(self, path, **options):
        return await read(self.http.get(self.admin_url + path, **options))

    async def status(self):
        return (await self.admin("/status")).json

    async def tenant(self, name="a"):
        return (await self.status())["tenants"].get(name, {})

    async def reaches(self, name="a", **values):
        """Wait until the tenant's status has these values."""

        async def reached():
            return values.items() <= (await self.tenant(name)).items()

        await until(reached)

    async def charged(self, name="a"):
        """The tenant's input and output tokens, once it has nothing in flight."""
        await self.reaches(name, queued=0, running=0)
        tenant = await self.tenant(name)
        return tenant["input_tokens"], tenant["output_tokens"]

    async def ready(self, expected=True):
        async def matches():
            return ((await self.admin("/readyz")).status == 200) == expected

        await until(matches)
