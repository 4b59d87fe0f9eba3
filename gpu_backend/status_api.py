"""What the server says about itself: enough for a gateway to need no numbers from its user."""

from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gpu_backend.engine import MAX_CONCURRENT_REQUESTS, Engine
from gpu_backend.openai_requests import MAX_CHOICES
from gpu_backend.validation import MAX_STOPS
from gpu_backend.wire import json_response

__all__ = ["StatusApi"]


class StatusApi(Collector):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        try:
            self._version = version("fairgate")
        except PackageNotFoundError:  # run from a checkout that is not installed
            self._version = "unknown"
        self._registry = CollectorRegistry()
        self._registry.register(self)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/health", self._health),
            web.get("/info", self._info),
            web.get("/metrics", self._metrics),
        ]

    def collect(self) -> Iterator[Metric]:
        """Read at each scrape, so that a figure is never stale and a step pays nothing for it."""
        engine, planner = self._engine, self._engine.model.planner
        yield GaugeMetricFamily("tgi_queue_size", "Generations waiting", len(planner.waiting))
        yield GaugeMetricFamily("tgi_batch_current_size", "Generations running", len(planner.running))
        for family, name, meaning, value in (
            (
                GaugeMetricFamily,
                "kv_used_tokens",
                "KV memory held, in whole blocks",
                planner.pool.used_tokens,
            ),
            (
                CounterMetricFamily,
                "prompt_tokens",
                "Prompt tokens, cached ones included",
                engine.prompt_tokens,
            ),
            (CounterMetricFamily, "generated_tokens", "Tokens generated", engine.generated_tokens),
            (CounterMetricFamily, "preemptions", "Times a generation lost its memory", planner.preemptions),
        ):
            yield family(f"fairgate_backend_{name}", meaning, value)

    async def _metrics(self, request: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(self._registry), headers={"content-type": CONTENT_TYPE_LATEST}
        )

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response()

    async def _info(self, request: web.Request) -> web.Response:
        model = self._engine.model
        return json_response(
            {
                "model_id": model.name,
                "model_sha": None,
                "model_pipeline_tag": "text-generation",
                "model_dtype": model.dtype,
                "model_device_type": model.device,
                "max_concurrent_requests": MAX_CONCURRENT_REQUESTS,
                "max_best_of": 1,
                "max_stop_sequences": MAX_STOPS,
                "max_input_tokens": model.max_total_tokens - 1,
                "max_total_tokens": model.max_total_tokens,
                "validation_workers": 1,
                "max_client_batch_size": MAX_CHOICES,
                "router": "fairgate-backend",
                "version": self._version,
                "sha": None,
                "docker_label": None,
                "max_batch_total_tokens": model.planner.pool.capacity_tokens,
                "max_batch_size": model.planner.max_batch_size,
                "kv_allocation": "on_demand",
                "kv_block_tokens": model.planner.pool.block_tokens,
            }
        )
