"""Finds a request's size, without holding up other streams."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from functools import partial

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


class Intake:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.estimator = Estimator()
        self._worker = ThreadPoolExecutor(2, thread_name_prefix="sizing")

    async def size(self, data: bytes, to: Destination, config: Config, most_output: int | None) -> Call:
        if len(data) <= _INLINE_BYTES and not to.tokenizer:
            return self._size(data, to, config, most_output)
        return await asyncio.wrap_future(self._worker.submit(self._size, data, to, config, most_output))

    def close(self) -> None:
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _size(self, data: bytes, to: Destination, config: Config, most_output: int | None) -> Call:
        check_shape(data, config.limits)
        body = Body.parse(data)
        if to.folds_keys:
            body = body.folded()
        to = for_model(to, body.get("model"), self._fleet.backends)
        assert to.api is not None
        api = to.api.resolve(body)
        size = api.measure(body)
        if size.sequences > config.limits.sequences:
            message = f"it asks for {size.sequences} generations, and the limit is {config.limits.sequences}"
            raise Problem(400, "too_many_sequences", message)
        estimate = self.estimator.estimate(size, api, load_tokenizer(to.tokenizer) if to.tokenizer else None)
        if estimate.exact:
            _check_length(estimate.tokens, size.prompt.count, to)
        demand = Demand(
            input_tokens=estimate.tokens,
            limit=min(size.limit, most_output or size.limit),
            prompts=size.prompt.count,
            sequences=size.sequences,
            streams=size.streams,
            prefixes=api.prefixes(body) if len(to.backends) > 1 else (),
            reestimate=partial(self.estimator.revise, estimate),
        )
        return Call(to, api, body, len(data), estimate, demand)


def _check_length(tokens: int, prompts: int, to: Destination) -> None:
    longest = max(min(each.server.capacity.context, each.server.capacity.kv_tokens) for each in to.backends)
    if tokens > longest * prompts:
        message = f"the prompt has {tokens} tokens, and the server can hold {longest:.0f}"
        raise Problem(400, "context_length_exceeded", message)
