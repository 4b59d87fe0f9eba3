"""One server as the gateway sees it: its kind, its capacity and whether it is up."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from backends import ADAPTERS, Adapter, ErrorShape, Load, Probe, Problem, Profile, detect
from gateway.config.schema import BackendConfig, Config, TimeoutsConfig
from gateway.dispatch.probe import fetch
from gateway.dispatch.ticker import Ticker
from gateway.http.client import Client
from policies import Capacity, Grant, Server

log = logging.getLogger("fairgate")

_PROFILE_LIFE_S = 30


class InFlight(Protocol):
    """A request that has been sent to the server."""

    @property
    def unanswered(self) -> bool: ...

    def check(self, now: float) -> None: ...

    def stop(self, problem: Problem) -> None: ...


class Requirements(NamedTuple):
    """What a server must offer to take a request."""

    route: str
    family: ErrorShape | None
    """Tells apart the formats that share a path."""
    model: str | None = None
    """The name that it must list; None if any will do."""
    kind: str | None = None


class Backend:
    def __init__(self, config: BackendConfig, settings: Config, on_change: Callable[[], None]) -> None:
        self.config, self.settings = config, settings
        self.client = Client(config.url, ca_file=config.ca_file)
        self.adapter: Adapter | None = ADAPTERS.get(config.kind)
        self.profile = Profile()
        self.listing: list[Any] = []
        """Its entries in `/v1/models`."""
        self.server = Server(Capacity())
        self.server.accepting = False
        self.server.grant = Grant(0, 0) if settings.cluster.url else None
        self.trouble: str | None = "not checked yet"
        """Why it is down, or None."""
        self.retiring = False
        self.in_flight: Ticker[InFlight] = Ticker()
        self.checked = asyncio.Event()
        self.check_soon = asyncio.Event()
        self.last_token_at = 0.0
        """A server that makes tokens is alive, whatever else it says."""
        self.load: Load | None = None
        self.load_at = -math.inf
        self.may_run_cancelled = False
        """Whether it may still be working on a request that has ended here."""
        self._on_change = on_change
        self._described_at = -math.inf

    @property
    def healthy(self) -> bool:
        return self.trouble is None

    @property
    def timeouts(self) -> TimeoutsConfig:
        return self.settings.timeouts

    def may_serve(self, requirements: Requirements) -> bool:
        """Whether a request should wait for this server: it meets them, or has yet to say."""
        if self.retiring or not self.checked.is_set():
            return not self.retiring
        route, family, model, kind = requirements
        api = self.adapter.queued.get(route) if self.adapter and kind in (None, self.adapter.kind) else None
        listed = model is None or model in self.profile.models
        return self.healthy and listed and api is not None and api.errors is family

    def reconfigure(self, config: BackendConfig, settings: Config) -> None:
        before, self.config, self.settings = self.config, config, settings
        if config.ca_file != before.ca_file:
            self.client = Client(config.url, ca_file=config.ca_file)
        if config != before:
            self._described_at = -math.inf
            self.check_soon.set()
        self._size_server()

    def retire(self, retiring: bool) -> None:
        self.retiring = retiring
        self.server.accepting = self.healthy and not retiring

    def stop_requests(self, problem: Problem, *, only_unanswered: bool = False) -> None:
        for request in self.in_flight:
            if not only_unanswered or request.unanswered:
                request.stop(problem.copy())

    def probe(self) -> Probe:
        return Probe(self.fetch)

    async def fetch(self, path: str, body: bytes | None) -> tuple[int, bytes]:
        return await fetch(self.client, self.config.api_key, self.timeouts, path, body)

    def report(self, problem: Problem) -> None:
        """A request was cut short. A refused connection is proof of an outage; the rest is looked into."""
        self.may_run_cancelled = True
        if problem.reason == "no_backend":
            self.mark_down(problem.message)
        if problem.status >= 500:
            self.check_soon.set()

    def take_load(self, load: Load, asked_at: float) -> None:
        self.load, self.load_at = load, time.monotonic()
        self.server.report(load.running, load.waiting, asked_at, self.load_at, load.kv_used)
        self.may_run_cancelled = load.running > self.server.sequences
        self._on_change()

    def mark_checked(self) -> None:
        if not self.checked.is_set():
            self.checked.set()
            self._on_change()

    def mark_up(self) -> None:
        if self.healthy:
            return
        assert self.adapter is not None
        log.info("%s is up (%s)", self.config.url, self.adapter.kind)
        if self.adapter.kind == "openai" and not self.profile.models:
            log.warning("%s lists no models: is that the server's base address?", self.config.url)
        if self.server.grant and not self.config.max_concurrency and not self._publishes_slots:
            log.warning("a cluster does not learn capacity: give %s a max_concurrency", self.config.url)
        self.trouble, self.server.accepting = None, not self.retiring
        self.checked.set()
        self._on_change()

    def mark_down(self, why: str) -> None:
        was_up, self.trouble, self.server.accepting = self.healthy, why, False
        if was_up:
            log.warning("%s is down: %s", self.config.url, why)
            self.client.close_idle()
            self._on_change()
        elif not self.checked.is_set():
            log.info("waiting for %s: %s", self.config.url, why)

    @property
    def profile_is_old(self) -> bool:
        return time.monotonic() - self._described_at > _PROFILE_LIFE_S

    async def describe(self) -> None:
        """Ask the server for its kind, its models and its capacity."""
        probe = self.probe()
        self.adapter = ADAPTERS.get(self.config.kind) or await detect(probe)
        self.profile = await self.adapter.describe(probe)
        self.listing = await probe.models()
        self._described_at = time.monotonic()
        self._size_server()
        self._on_change()

    @property
    def _publishes_slots(self) -> bool:
        """TGI's published limit counts its queue too, so it says nothing of what runs at once."""
        return self.profile.slots < math.inf and self.profile.memory == "forecast"

    def look_again(self) -> None:
        """Soon, as a caller has asked for a model that may have been loaded since the last look."""
        self._described_at = -math.inf

    def _size_server(self) -> None:
        config, profile = self.config, self.profile
        trusted = config.max_concurrency or (profile.slots if self._publishes_slots else profile.likely_slots)
        capacity = Capacity(
            slots=min(config.max_concurrency or math.inf, profile.slots),
            kv_tokens=min(config.kv_tokens or math.inf, profile.kv_tokens),
            context=profile.context,
            memory=profile.memory,
            block=profile.block,
            opening=trusted if self.settings.self_tuning and not self.server.grant else None,
            prefix_cache=profile.prefix_cache,
            engines=profile.engines,
        )
        if capacity != self.server.capacity or not self.healthy:
            self.server.resize(capacity)
