"""Reads a request and finds its size, without holding up other streams."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from aiohttp import web
from aiohttp.http import HttpProcessingError

from backends import Body, Problem
from gateway.body_shape import check_shape
from gateway.call import Call
from gateway.config import Config
from gateway.fleet import Fleet
from gateway.routing import Destination, for_model
from gateway.sizing import Estimator, load_tokenizer
from policies import Demand

_INLINE_BYTES = 2**16
"""A body up to this size is sized on the event loop, in about a millisecond at most."""


async def read_body(request: web.BaseRequest, config: Config, on_bytes: Callable[[int], None]) -> bytes:
    most, content = config.limits.body_bytes, request.content
    try:
        if content.is_eof():
            data = content.read_nowait()
            on_bytes(_within(most, len(data)))
            return data
        _within(most, request.content_length or 0)
        if request.headers.get("expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0
        pieces, size = [], 0
        async with asyncio.timeout(config.timeouts.request):
            while piece := await content.readany():
                size = _within(most, size + len(piece))
                pieces.append(piece)
                on_bytes(len(piece))
    except TimeoutError:
        raise Problem(
            408, "request_timeout", f"the body did not arrive in {config.timeouts.request:g} s"
        ) from None
    except (web.RequestPayloadError, HttpProcessingError):
        raise Problem(400, "invalid_request", "the request body cannot be decoded") from None
    return b"".join(pieces)


def _within(most: int, size: int) -> int:
    if size > most:
        raise Problem(413, "body_too_large", f"the request body is over {most} bytes")
    return size


class Intake:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.estimator = Estimator()
        self._worker = ThreadPoolExecutor(2, thread_name_prefix="sizing")

    async def size(self, data: bytes, to: Destination, config: Config, most_output: int | None) -> Call:
        if len(data) <= _INLINE_BYTES and not any(backend.config.tokenizer for backend in to.backends):
            return self._size(data, to, config, most_output)
        return await asyncio.wrap_future(self._worker.submit(self._size, data, to, config, most_output))

    def close(self) -> None:
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _size(self, data: bytes, to: Destination, config: Config, most_output: int | None) -> Call:
        check_shape(data, config.limits)
        body = Body.parse(data)
        if any(backend.adapter and backend.adapter.folds_keys for backend in to.backends):
            body = body.folded()
        to = for_model(to, body.get("model"), self._fleet.backends)
        assert to.api is not None
        backends = to.backends
        api = to.api.resolve(body)
        size = api.measure(body)
        if size.sequences > config.limits.sequences:
            message = f"it asks for {size.sequences} generations, and the limit is {config.limits.sequences}"
            raise Problem(400, "too_many_sequences", message)
        tokenizer = next((each.config.tokenizer for each in backends if each.config.tokenizer), None)
        estimate = self.estimator.estimate(size, api, load_tokenizer(tokenizer) if tokenizer else None)
        longest = max(min(each.server.capacity.context, each.server.capacity.kv_tokens) for each in backends)
        if estimate.exact and estimate.tokens > longest * size.prompt.count:
            message = f"the prompt has {estimate.tokens} tokens, and the server can hold {longest:.0f}"
            raise Problem(400, "context_length_exceeded", message)
        demand = Demand(
            input_tokens=estimate.tokens,
            limit=min(size.limit, most_output or size.limit),
            prompts=size.prompt.count,
            sequences=size.sequences,
            streams=size.streams,
            prefixes=api.prefixes(body) if len(backends) > 1 else (),
            reestimate=partial(self.estimator.revise, estimate),
        )
        return Call(to, api, body, estimate, demand)
