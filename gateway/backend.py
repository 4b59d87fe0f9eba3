"""One server as the gateway sees it: its kind, its capacity and whether it is up."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from backends import ADAPTERS, Adapter, ErrorShape, Head, Load, Meter, Probe, Problem, Profile, detect
from gateway import headers
from gateway.config.schema import BackendConfig, Config, TimeoutsConfig
from gateway.pulse import Pulse
from gateway.upstream import Upstream
from policies import Capacity, Grant, Server

if TYPE_CHECKING:
    from gateway.relay import Relay

log = logging.getLogger("fairgate")

_CHECK_DOWN_S, _CHECK_BUSY_S, _CHECK_IDLE_S = 0.25, 1, 3
_SCRAPE_S, _SCRAPE_STREAMS_S = 0.25, 2
_DESCRIBE_S = 30
_OPENING_SEQUENCES = 32
_FAILURES_TO_GO_DOWN = 3


class Need(NamedTuple):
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
        self.upstream = Upstream(config.url, ca_file=config.ca_file)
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
        self.relays: Pulse[Relay] = Pulse()
        self.checked = asyncio.Event()
        self._on_change = on_change
        self.load: Load | None = None
        self.load_at = self._scraped_at = -math.inf
        self._cancelled = False
        self._failures = 0
        self._described_at = -math.inf
        self._wake = asyncio.Event()

    @property
    def healthy(self) -> bool:
        return self.trouble is None

    @property
    def timeouts(self) -> TimeoutsConfig:
        return self.settings.timeouts

    def may_serve(self, need: Need) -> bool:
        """Whether a request should wait for this server: it meets the need, or has yet to say."""
        if self.retiring or not self.checked.is_set():
            return not self.retiring
        route, family, model, kind = need
        api = self.adapter.queued.get(route) if self.adapter and kind in (None, self.adapter.kind) else None
        listed = model is None or model in self.profile.models
        return self.healthy and listed and api is not None and api.errors is family

    def reconfigure(self, config: BackendConfig, settings: Config) -> None:
        before, self.config, self.settings = self.config, config, settings
        if config.ca_file != before.ca_file:
            self.upstream = Upstream(config.url, ca_file=config.ca_file)
        if config != before:
            self._described_at = -math.inf
            self._wake.set()
        self._size_server()

    def retire(self, retiring: bool) -> None:
        self.retiring = retiring
        self.server.accepting = self.healthy and not retiring

    def stop_relays(self, problem: Problem, *, only_unanswered: bool = False) -> None:
        for relay in self.relays:
            if not only_unanswered or relay.unanswered:
                relay.stop(problem.copy())

    def probe(self) -> Probe:
        return Probe(self.fetch)

    async def fetch(self, path: str, body: bytes | None) -> tuple[int, bytes]:
        """One of the gateway's own requests."""
        sent = headers.to_server(
            [("content-type", "application/json")], private_keys=True, api_key=self.config.api_key
        )
        reply = _Collector()
        method = "GET" if body is None else "POST"
        exchange = self.upstream.send(method, path, sent, body or b"", reply, self.timeouts.connect)
        try:
            async with asyncio.timeout(self.timeouts.health):
                await reply.ended.wait()
        except TimeoutError:
            raise Problem(504, "timeout", f"it did not answer {path} in {self.timeouts.health:g} s") from None
        finally:
            exchange.abort()
        if reply.problem:
            raise reply.problem
        return reply.meter.head.status, reply.meter.end()

    def report(self, problem: Problem) -> None:
        """A request was cut short. A refused connection is proof of an outage; the rest is looked into."""
        self._cancelled = True
        if problem.reason == "no_backend":
            self._go_down(problem.message)
        if problem.status >= 500:
            self._wake.set()

    async def watch(self) -> None:
        await asyncio.gather(self._follow_health(), self._follow_gauges())

    async def _follow_health(self) -> None:
        while True:
            self._wake.clear()
            try:
                await self._check()
            except Problem as problem:
                self._count_failure(problem)
            except Exception:
                log.exception("checking %s failed", self.config.url)
            if not self.checked.is_set():
                self.checked.set()
                self._on_change()
            await asyncio.sleep(_CHECK_DOWN_S)
            if self.healthy and not self._failures:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_CHECK_BUSY_S if self.server.leases else _CHECK_IDLE_S):
                        await self._wake.wait()

    async def _check(self) -> None:
        if not self.healthy or time.monotonic() - self._described_at > _DESCRIBE_S:
            await self._describe()
        assert self.adapter is not None
        status, _ = await self.fetch(self.adapter.health_path, None)
        if status >= 500 and status != 501:
            raise Problem(503, "unhealthy", f"it answered {self.adapter.health_path} with status {status}")
        self._failures = 0
        if not self.healthy:
            log.info("%s is up (%s)", self.config.url, self.adapter.kind)
            if self.adapter.kind == "openai" and not self.profile.models:
                log.warning("%s lists no models: is that the server's base address?", self.config.url)
            if self.server.grant and not self.config.max_concurrency and not self._publishes_slots:
                log.warning("a cluster does not learn capacity: give %s a max_concurrency", self.config.url)
            self.trouble, self.server.accepting = None, not self.retiring
            self.checked.set()
            self._on_change()

    async def _describe(self) -> None:
        """Also after every outage, since another server or model may have come up in its place."""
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
        self._described_at = min(self._described_at, time.monotonic() - _DESCRIBE_S)

    def _size_server(self) -> None:
        config, profile = self.config, self.profile
        trusted = config.max_concurrency or (profile.slots if self._publishes_slots else _OPENING_SEQUENCES)
        capacity = Capacity(
            slots=min(config.max_concurrency or math.inf, profile.slots),
            kv_tokens=min(config.kv_tokens or math.inf, profile.kv_tokens),
            context=profile.context,
            memory=profile.memory,
            block=profile.block,
            opening=trusted if self.settings.self_tuning and not self.server.grant else None,
        )
        if capacity != self.server.capacity or not self.healthy:
            self.server.resize(capacity)

    async def _follow_gauges(self) -> None:
        """On a timer of its own, so that a `/metrics` that hangs holds nothing else up."""
        busy_at = -math.inf
        while True:
            await asyncio.sleep(_SCRAPE_S)
            now, server = time.monotonic(), self.server
            busy_at = now if server.leases else busy_at
            # Streams tell by their first tokens. Gauges matter for whole replies, and just after a cancel.
            urgent = self._cancelled or any(not lease.account.demand.streams for lease in server.leases)
            due = urgent or now - self._scraped_at > (
                _SCRAPE_STREAMS_S if now - busy_at < 10 else _DESCRIBE_S
            )
            if not (self.healthy and due and self.adapter):
                continue
            self._scraped_at, self._cancelled, load = now, False, None
            with contextlib.suppress(Problem):
                load = await self.adapter.load(self.probe())
            if load is None:
                await asyncio.sleep(_CHECK_IDLE_S)
                continue
            self.load, self.load_at = load, time.monotonic()
            server.report(load.running, load.waiting, now, self.load_at)
            self._cancelled = load.running > server.sequences
            self._on_change()

    def _count_failure(self, problem: Problem) -> None:
        # Busy is not dead: a full TGI fails its health check, and its requests will show soon enough.
        streaming = time.monotonic() - self.upstream.heard_at < self.timeouts.health
        if self.healthy and self.server.leases and (streaming or problem.reason == "unhealthy"):
            return
        self._failures += 1
        if problem.reason == "no_backend" or self._failures >= _FAILURES_TO_GO_DOWN or not self.healthy:
            self._go_down(problem.message)
            silent = Problem(503, "no_backend", "the server stopped answering", retry_after_s=1)
            self.stop_relays(silent, only_unanswered=True)

    def _go_down(self, why: str) -> None:
        was_up, self.trouble, self.server.accepting = self.healthy, why, False
        if was_up:
            log.warning("%s is down: %s", self.config.url, why)
            self.upstream.close_idle()
            self._on_change()
        elif not self.checked.is_set():
            log.info("waiting for %s: %s", self.config.url, why)


class _Collector:
    def __init__(self) -> None:
        self.ended = asyncio.Event()
        self.problem: Problem | None = None

    def on_head(self, head: Head) -> None:
        self.meter = Meter(head)

    def on_body(self, data: bytes) -> None:
        if self.meter.feed(data):
            raise Problem(502, "bad_reply", "its reply is too large")

    def on_end(self, problem: Problem | None) -> None:
        self.problem = problem
        self.ended.set()
