"""All the servers, and the pool that they form."""

import asyncio

from gateway.backend import Backend
from gateway.config import Config, policy_of
from gateway.pool import Pool


class Fleet:
    def __init__(self, config: Config) -> None:
        self.pool = Pool(policy_of(config))
        self.backends = [Backend(each, config, self._changed) for each in config.backends]
        self.ready = asyncio.Event()
        """Set while a server can take work."""
        for backend in self.backends:
            self.pool.add(backend)
        self._watchers = [asyncio.create_task(backend.watch()) for backend in self.backends]

    async def first_look(self) -> None:
        """Lets a request that comes right after the start wait for the first checks, rather than fail."""
        for backend in self.backends:
            if not self.ready.is_set():
                await backend.checked.wait()

    async def close(self) -> None:
        for watcher in self._watchers:
            watcher.cancel()
        await asyncio.gather(*self._watchers, return_exceptions=True)
        for backend in self.backends:
            backend.upstream.close_idle()

    def _changed(self, backend: Backend) -> None:
        if any(each.healthy for each in self.backends):
            self.ready.set()
        else:
            self.ready.clear()
        self.pool.review()
