"""The life of `fairgate serve`: the child server, the greeting and the signals."""

import asyncio
import json
import logging
import shlex
import signal
from dataclasses import replace

from gateway.app import Gateway, running
from gateway.bundled import BundledServer
from gateway.config import Config
from gateway.config.schema import BackendConfig

log = logging.getLogger("fairgate")


async def serve(config: Config) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        _on_signal(number, stop)
    bundled = BundledServer(config.bundled) if config.bundled.model else None
    if bundled:
        config = replace(config, backends=(*config.backends, BackendConfig(url=bundled.url, kind="fairgate")))
    tasks: list[asyncio.Task[object]] = [asyncio.create_task(stop.wait())]
    try:
        async with running(config) as gateway:
            log.info("listening on %s, with admin pages on %s", gateway.url, gateway.admin_url)
            if bundled:
                child = gateway.fleet.backends[-1]
                tasks.append(asyncio.create_task(bundled.run(lambda: bool(child.profile.models))))
            greeting = asyncio.create_task(_greet(gateway))
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            greeting.cancel()
            done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _on_signal(number: int, event: asyncio.Event) -> None:
    loop = asyncio.get_running_loop()
    try:
        loop.add_signal_handler(number, event.set)
    except NotImplementedError:  # Windows
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(event.set))


async def _greet(gateway: Gateway) -> None:
    await gateway.fleet.ready.wait()
    models = [model for backend in gateway.fleet.backends for model in backend.profile.models]
    body = {"model": models[0] if models else "MODEL", "prompt": "The quick brown fox", "max_tokens": 20}
    who = "Authorization: Bearer YOUR_KEY" if gateway.proxy.identity.uses_keys else "X-Tenant-ID: alice"
    print(
        f"\nFairgate is ready at {gateway.url} (admin: {gateway.admin_url}). Try:\n\n"
        f"curl {gateway.url}/v1/completions -H 'Content-Type: application/json' -H '{who}' "
        f"-d {shlex.quote(json.dumps(body))}\n",
        flush=True,
    )
