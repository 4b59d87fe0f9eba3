"""A stand-in for TGI, which needs a GPU: its queue, its hidden KV budget and its wire formats.

A word is a token, a step takes the same time whatever the batch, and output always runs to the limit.
Stop strings, tools and grammars are ignored. Run it with `python -m tests.support.tgi --help`.
"""

import argparse
import asyncio
import contextlib
import re
from collections import deque

import msgspec
import uvloop
from aiohttp import web

MODEL = "stand-in"
LEG = 1024
_SEED = 2**64 - 59
_WORDS = (" the", " 雪", " fell", " on", " Oslo")
_STATUS = {"validation": 422, "generation": 424, "overloaded": 429}
_STREAM = {"content-type": "text/event-stream", "cache-control": "no-cache", "x-accel-buffering": "no"}
_TIMES = ("x-total-time", "x-validation-time", "x-queue-time", "x-inference-time", "x-time-per-token")
_encode = msgspec.json.encode


class TgiError(Exception):
    def __init__(self, kind, message):
        self.status, self.body = _STATUS.get(kind, 422), {"error": message, "error_type": kind}


def _require(condition, message):
    if not condition:
        raise TgiError("validation", f"Input validation error: {message}")


def _json(value, **options):
    return web.Response(body=_encode(value), content_type="application/json", **options)


def _token(index):
    word = index % len(_WORDS)
    return {"id": word, "text": _WORDS[word], "logprob": -0.25, "special": False}


def _tokenize(text):
    words = enumerate(re.finditer(r"\S+", text))
    return [{"id": i, "text": word[0], "start": word.start(), "stop": word.end()} for i, word in words]


def _template(body):
    def text(content):
        return content if isinstance(content, str) else " ".join(part.get("text", "") for part in content)

    turns = [f"<{each['role']}> {text(each.get('content') or '')}" for each in body["messages"]]
    return " ".join([*turns, "<assistant>"])


def _as_native(body):
    limit = body.get("max_tokens", body.get("max_completion_tokens"))
    return {"max_new_tokens": limit, "do_sample": body.get("temperature") != 0, "top_p": body.get("top_p")}


def _usage(generations):
    read, made = sum(each.input for each in generations), sum(each.made for each in generations)
    return {"prompt_tokens": read, "completion_tokens": made, "total_tokens": read + made}


def _envelope(kind, choices, **more):
    fixed = {"id": "", "created": 1700000000, "model": MODEL, "system_fingerprint": "3.3.6-dev0-native"}
    return {"object": kind, **fixed, "choices": choices, **more}


def _compute_headers(prompts):
    return {"x-compute-type": "gpu+optimized", "x-compute-characters": str(sum(map(len, prompts)))}


class Generation:
    def __init__(self, index, input_tokens, limit, seed, outbox):
        self.index, self.input, self.limit, self.seed, self.outbox = index, input_tokens, limit, seed, outbox
        self.made = self.reserved = 0
        self.dropped = False

    @property
    def text(self):
        return "".join(_WORDS[index % len(_WORDS)] for index in range(self.made))

    @property
    def summary(self):
        return {"finish_reason": "length", "generated_tokens": self.made, "seed": self.seed}


class Tgi:
    """Set `fail_after` to make the shard fail once a generation has that many tokens."""

    def __init__(
        self,
        *,
        port=0,
        kv_tokens=16384,
        step_ms=0.0,
        metrics=True,
        max_concurrent_requests=128,
        max_total_tokens=4096,
    ):
        self.port, self.kv_tokens, self.step_ms, self.metrics = port, kv_tokens, step_ms, metrics
        self.max_concurrent_requests = max_concurrent_requests
        self.max_total_tokens = min(max_total_tokens, kv_tokens)
        self.fail_after = None
        self.waiting, self.running = deque(), []
        self.permits = self.made = 0
        self.seen = []
        """The paths and bodies of the latest POSTs."""
        self._work = asyncio.Event()
        self._used = False

    async def __aenter__(self):
        server = web.Server(self._handle, handler_cancellation=True, access_log=None)
        self._runner = web.ServerRunner(server, shutdown_timeout=0.01)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port, backlog=1024).start()
        self.port = self._runner.addresses[0][1]
        self.url = f"http://127.0.0.1:{self.port}"
        self._engine = asyncio.create_task(self._run())
        return self

    async def __aexit__(self, *_):
        self._engine.cancel()
        await asyncio.gather(self._engine, return_exceptions=True)
        await self._runner.cleanup()

    # The engine.

    async def _run(self):
        clock = asyncio.get_running_loop().time
        while True:
            await self._work.wait()
            due = clock()
            while self.waiting or self.running:
                self._admit()
                due = max(due + self.step_ms / 1000, clock())  # Timers' lateness must not add up.
                await asyncio.sleep(max(due - clock(), 0))
                self._step()
            self._work.clear()

    def _admit(self):
        free = self.kv_tokens - sum(each.reserved for each in self.running)
        while self.waiting:
            front = self.waiting[0]
            front.reserved = front.input + front.made + min(front.limit, LEG)
            if not front.dropped:
                if front.reserved > free:
                    return
                free -= front.reserved
                self.running.append(front)
            self.waiting.popleft()

    def _step(self):
        batch, self.running = [each for each in self.running if not each.dropped], []
        if self.fail_after is not None and any(each.made >= self.fail_after for each in batch):
            for each in batch:
                each.outbox.put_nowait(TgiError("generation", "Request failed during generation: no memory"))
            return
        self.made += len(batch)
        for each in batch:
            each.made += 1
            leg_ends = each.made % min(each.limit, LEG) == 0
            # Later legs are as long as the first, so a limit above one leg is rounded up.
            full = each.input + each.made + LEG > self.max_total_tokens
            last = leg_ends and (each.made >= each.limit or full)
            each.outbox.put_nowait((each, each.made, last))
            if not last:
                (self.waiting if leg_ends else self.running).append(each)

    def _validate(self, prompt, parameters):
        _require(prompt, "`inputs` cannot be empty")
        for name in ("temperature", "max_new_tokens", "truncate"):
            value = parameters.get(name)
            _require(value is None or value > 0, f"`{name}` must be strictly positive")
        top_p = parameters.get("top_p")
        _require(top_p is None or 0 < top_p < 1, "`top_p` must be > 0.0 and < 1.0")
        most = self.max_total_tokens
        tokens = min(len(prompt.split()), parameters.get("truncate") or 2**32)
        _require(tokens < most, f"`inputs` must have less than {most} tokens. Given: {tokens}")
        limit = parameters.get("max_new_tokens") or most - tokens
        _require(tokens + min(limit, LEG) <= most, f"`inputs` tokens + `max_new_tokens` must be <= {most}")
        seed = _SEED if parameters.get("seed") is None else parameters["seed"]
        return tokens, limit, seed if parameters.get("do_sample") or parameters.get("temperature") else None

    async def _generate(self, prompts, parameters):
        """Yields each token as its generation, its number from 1, and whether it is the last."""
        if self.permits + len(prompts) > self.max_concurrent_requests:
            raise TgiError("overloaded", "Model is overloaded")
        outbox = asyncio.Queue()
        mine = [Generation(i, *self._validate(each, parameters), outbox) for i, each in enumerate(prompts)]
        unfinished = len(mine)
        self.permits += len(mine)
        self.waiting += mine
        self._used = True
        self._work.set()
        try:
            while unfinished:
                token = await outbox.get()
                if isinstance(token, TgiError):
                    raise token
                unfinished -= token[2]
                self.permits -= token[2]
                yield token
        finally:
            self.permits -= unfinished
            for each in mine:
                each.dropped = True

    async def _finish(self, prompts, parameters):
        async with contextlib.aclosing(self._generate(prompts, parameters)) as tokens:
            return [generation async for generation, _, last in tokens if last]

    # Replies.

    def _whole(self, reply, prompts, generations):
        usage = _usage(generations)
        headers = _compute_headers(prompts) | {"x-compute-time": "0.0"} | dict.fromkeys(_TIMES, "0")
        headers["x-prompt-tokens"] = str(usage["prompt_tokens"])
        headers["x-generated-tokens"] = str(usage["completion_tokens"])
        return _json(reply, headers=headers)

    async def _stream(self, request, prompts, parameters, events_for, *, openai):
        response = web.StreamResponse(headers=_STREAM | _compute_headers(prompts))
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)  # Before anything is checked.
            try:
                _require((parameters.get("best_of") or 1) == 1, "`best_of` != 1 is not supported on streams")
                _require(not parameters.get("decoder_input_details"), "`decoder_input_details` on a stream")
                async with contextlib.aclosing(self._generate(prompts, parameters)) as tokens:
                    async for token in tokens:
                        for event in events_for(*token):
                            await response.write(b"data: %b\n\n" % _encode(event))
            except TgiError as error:
                nested = {"error": {"message": error.body["error"], "http_status_code": 422}}
                await response.write(b"data: %b\n\n" % _encode(nested if openai else error.body))
            if openai:
                await response.write(b"data: [DONE]\n\n")
        return response

    async def _native(self, request, body):
        prompt, parameters = body["inputs"], body.get("parameters", {"do_sample": True})
        compatible = request.path in ("/", "/invocations")
        full_text = parameters.get("return_full_text")
        prefix = prompt if (compatible if full_text is None else full_text) else ""
        top_n = parameters.get("top_n_tokens") or 0

        def events_for(generation, number, last):
            event = {"index": number, "token": _token(number - 1)}
            if top_n:
                event["top_tokens"] = [_token(number - 1 + rank) for rank in range(top_n)]
            event["generated_text"] = prefix + generation.text if last else None
            detailed = last and parameters.get("details")
            event["details"] = generation.summary | {"input_length": generation.input} if detailed else None
            return [event]

        def details_of(generation):
            words = _tokenize(prompt)[-generation.input :] if parameters.get("decoder_input_details") else []
            prefill = [{"id": word["id"], "text": word["text"], "logprob": None} for word in words]
            return generation.summary | {"prefill": prefill, "tokens": [*map(_token, range(generation.made))]}

        if request.path == "/generate_stream" or (compatible and body.get("stream")):
            return await self._stream(request, [prompt], parameters, events_for, openai=False)
        best_of = parameters.get("best_of") or 1
        _require(best_of <= 2, "`best_of` must be > 0 and <= 2")
        samples = parameters.get("do_sample") or parameters.get("temperature")
        _require(best_of == 1 or samples, "you must use sampling when `best_of` is > 1")
        _require(best_of == 1 or parameters.get("seed") is None, "`seed` must not be set when `best_of` > 1")
        winner, *losers = await self._finish([prompt] * best_of, parameters)
        reply = {"generated_text": prefix + winner.text}
        if parameters.get("details") or parameters.get("decoder_input_details"):
            reply["details"] = details = details_of(winner)
            if losers:
                details["best_of_sequences"] = [
                    {"generated_text": prefix + each.text} | details_of(each) for each in losers
                ]
            if top_n:
                details["top_tokens"] = [[*map(_token, range(i, i + top_n))] for i in range(winner.made)]
        return self._whole([reply] if compatible else reply, [prompt], [winner])

    async def _chat(self, request, body):
        if "max_tokens" in body and "max_completion_tokens" in body:
            raise TypeError("duplicate field `max_tokens`")
        prompts = [_template(body)]

        def events_for(generation, number, last):
            delta = {"role": "assistant", "content": _token(number - 1)["text"]}
            choice = {
                "index": 0,
                "delta": delta,
                "logprobs": None,
                "finish_reason": "length" if last else None,
            }
            yield _envelope("chat.completion.chunk", [choice], usage=None)
            if last and (body.get("stream_options") or {}).get("include_usage"):
                yield _envelope("chat.completion.chunk", [], usage=_usage([generation]))

        if body.get("stream"):
            return await self._stream(request, prompts, _as_native(body), events_for, openai=True)
        done = await self._finish(prompts, _as_native(body))
        message = {"role": "assistant", "content": done[0].text}
        choice = {"index": 0, "message": message, "logprobs": None, "finish_reason": "length"}
        return self._whole(_envelope("chat.completion", [choice], usage=_usage(done)), prompts, done)

    async def _completions(self, request, body):
        prompts = [body["prompt"]] if isinstance(body["prompt"], str) else body["prompt"]
        if body.get("suffix"):
            raise TgiError("suffix not supported", "Suffix is not supported")
        if len(prompts) > 4:
            raise TgiError("batch size exceeded", "Number of prompts exceeds the maximum batch size of 4")

        def choice(generation, text, reason):
            return {"index": generation.index, "text": text, "logprobs": None, "finish_reason": reason}

        def events_for(generation, number, last):
            choices = [choice(generation, _token(number - 1)["text"], "length" if last else "")]
            return [
                _envelope("text_completion", choices, **({"usage": _usage([generation])} if last else {}))
            ]

        if body.get("stream"):
            return await self._stream(request, prompts, _as_native(body), events_for, openai=True)
        done = await self._finish(prompts, _as_native(body))
        choices = [choice(each, each.text, "length") for each in done]
        return self._whole(_envelope("text_completion", choices, usage=_usage(done)), prompts, done)

    async def _invocations(self, request, body):
        route = self._native if "inputs" in body else self._chat if "messages" in body else self._completions
        return await route(request, body)

    async def _vertex(self, request, body):
        jobs = [
            ([each["inputs"]], each.get("parameters") or {})
            if "inputs" in each
            else ([_template(each)], _as_native(each))
            for each in body["instances"]
        ]
        results = await asyncio.gather(*(self._finish(*job) for job in jobs), return_exceptions=True)
        if any(isinstance(each, Exception) for each in results):
            return _json(
                {"error": "Incomplete generation", "error_type": "Incomplete generation"}, status=500
            )
        return _json({"predictions": [done[0].text for done in results]})

    def _page(self, path):
        if path in ("/", "/health", "/ping"):
            return web.Response()
        if path == "/info":
            limits = {"max_best_of": 2, "max_stop_sequences": 4, "max_client_batch_size": 4}
            limits["max_concurrent_requests"] = self.max_concurrent_requests
            limits["max_input_tokens"] = self.max_total_tokens - 1
            limits["max_total_tokens"] = self.max_total_tokens
            about = {"router": "text-generation-router", "version": "3.3.6-dev0", "validation_workers": 2}
            return _json({"model_id": MODEL, "model_pipeline_tag": "text-generation"} | limits | about)
        if path == "/v1/models":
            model = {"id": MODEL, "object": "model", "created": 0, "owned_by": MODEL}
            return _json({"object": "list", "data": [model]})
        if path == "/metrics" and self.metrics:
            gauges = {
                "tgi_queue_size": len(self.waiting),
                "tgi_batch_current_size": len(self.running),
                "tgi_batch_current_max_tokens": sum(each.reserved for each in self.running),
            }
            lines = [f"# TYPE {name} gauge\n{name} {value}\n\n" for name, value in gauges.items()]
            return web.Response(text="".join(lines) if self._used else "")
        return web.Response(status=404)

    async def _handle(self, request):
        if request.method != "POST":
            return self._page(request.path)
        if request.content_type != "application/json":
            return web.Response(status=415, text="Expected request with `Content-Type: application/json`")
        routes = dict.fromkeys(("/", "/generate", "/generate_stream"), self._native)
        routes |= {"/v1/chat/completions": self._chat, "/v1/completions": self._completions}
        routes |= {"/invocations": self._invocations, "/vertex": self._vertex}
        try:
            body = msgspec.json.decode(await request.content.read())
            self.seen = [*self.seen[-15:], (request.path, body)]
            if request.path == "/tokenize":
                return _json(_tokenize(body["inputs"]))
            if request.path == "/chat_tokenize":
                text = _template(body)
                return _json({"tokenize_response": _tokenize(text), "templated_text": text})
            route = routes.get(request.path)
            return await route(request, body) if route else web.Response(status=404)
        except TgiError as error:
            return _json(error.body, status=error.status)
        except msgspec.DecodeError:
            return web.Response(status=400, text="Failed to parse the request body as JSON")
        except (KeyError, TypeError, AttributeError) as error:
            return web.Response(status=422, text=f"Failed to deserialize the JSON body: {error}")


async def _serve(options):
    async with Tgi(**options):
        await asyncio.Event().wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=3000)
    parser.add_argument("--kv-tokens", type=int, default=16384)
    parser.add_argument("--step-ms", type=float, default=20)
    parser.add_argument("--max-concurrent-requests", type=int, default=128)
    parser.add_argument("--max-total-tokens", type=int, default=4096)
    parser.add_argument("--no-metrics", dest="metrics", action="store_false")
    with contextlib.suppress(KeyboardInterrupt):
        uvloop.run(_serve(vars(parser.parse_args())))
