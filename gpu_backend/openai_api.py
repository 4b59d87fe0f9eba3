"""OpenAI's completion and chat routes, in the shapes that vLLM gives them."""

import time
import uuid
from collections.abc import AsyncGenerator
from itertools import accumulate
from typing import Any

from aiohttp import web

from gpu_backend.engine import Engine, Reply
from gpu_backend.openai_requests import ChatBody, CompletionBody
from gpu_backend.transcript import Token
from gpu_backend.validation import parse, resume
from gpu_backend.wire import json_response, send_events

__all__ = ["OpenAiApi"]

_Body = ChatBody | CompletionBody
_Json = dict[str, Any]

_FINISH_REASONS = {None: None, "length": "length", "eos_token": "stop", "stop_sequence": "stop"}


class OpenAiApi:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._model = engine.model
        self._tokenizer = engine.model.tokenizer

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/v1/completions", self._complete),
            web.post("/v1/chat/completions", self._chat),
            web.post("/chat_tokenize", self._chat_tokenize),
            web.get("/v1/models", self._models),
        ]

    async def _models(self, request: web.Request) -> web.Response:
        entry = {"id": self._model.name, "object": "model", "created": 0, "owned_by": "fairgate-backend"}
        return json_response({"object": "list", "data": [entry]})

    async def _chat_tokenize(self, request: web.Request) -> web.Response:
        text = parse(await request.read(), ChatBody).render(self._tokenizer)
        tokens = await self._tokenizer.describe(text, add_special_tokens=False)
        return json_response({"tokenize_response": tokens, "templated_text": text})

    async def _complete(self, request: web.Request) -> web.StreamResponse:
        body = parse(await request.read(), CompletionBody)
        return await self._answer(request, body, "cmpl", "text_completion")

    async def _chat(self, request: web.Request) -> web.StreamResponse:
        body = parse(await request.read(), ChatBody)
        kind = "chat.completion.chunk" if body.stream else "chat.completion"
        return await self._answer(request, body, "chatcmpl", kind)

    async def _answer(
        self, request: web.Request, body: _Body, id_prefix: str, kind: str
    ) -> web.StreamResponse:
        jobs = resume(
            self._model, await body.jobs(self._model), body.resume_token_ids, streaming=bool(body.stream)
        )
        envelope = {
            "id": f"{id_prefix}-{uuid.uuid4().hex}",
            "object": kind,
            "created": int(time.time()),
            "model": self._model.name,
            "system_fingerprint": f"fairgate-backend-{self._model.dtype}",
        }
        with self._engine.submit(jobs) as reply:
            if body.stream:
                return await send_events(request, self._chunks(reply, body, envelope))
            made: list[list[Token]] = [[] for _ in jobs]
            async for generation, token in reply:
                made[generation.index].append(token)
        choices = [self._choice(body, index, tokens, 0) for index, tokens in enumerate(made)]
        return json_response({**envelope, "choices": choices, "usage": _total_usage(reply, body)})

    async def _chunks(self, reply: Reply, body: _Body, envelope: _Json) -> AsyncGenerator[_Json]:
        options = body.stream_options
        final_usage = options and options.include_usage
        running_usage = options and final_usage and options.continuous_usage_stats
        offsets = [len(generation.resumed_text) for generation in reply.generations]
        async for generation, token in reply:
            index = generation.index
            chunk = {**envelope, "choices": [self._choice(body, index, [token], offsets[index])]}
            offsets[index] += len(token.text)
            if running_usage:  # last in the chunk, so that a proxy can cut it off without parsing
                chunk["usage"] = _usage(generation.sequence.prompt_tokens, token.count)
            yield chunk
        if final_usage:
            yield {**envelope, "choices": [], "usage": _total_usage(reply, body)}

    def _choice(self, body: _Body, index: int, tokens: list[Token], offset: int) -> _Json:
        text = "".join(token.text for token in tokens)
        content: _Json
        if isinstance(body, ChatBody):
            content = {"delta" if body.stream else "message": {"role": "assistant", "content": text}}
            logprobs = self._chat_logprobs(tokens) if body.logprobs else None
        else:
            content = {"text": text}
            logprobs = None if body.logprobs is None else self._completion_logprobs(tokens, offset)
        finish_reason = _FINISH_REASONS[tokens[-1].finish]
        choice = {"index": index, **content, "logprobs": logprobs, "finish_reason": finish_reason}
        if body.return_token_ids:  # last in the choice, so that a proxy can cut it off without parsing
            choice["token_ids"] = [token.sample.token_id for token in tokens]
        return choice

    def _chat_logprobs(self, tokens: list[Token]) -> _Json:
        def entry(token_id: int, logprob: float) -> _Json:
            text = self._tokenizer.decode([token_id])
            return {
                "token": text,
                "logprob": logprob,
                "bytes": None if "\ufffd" in text else [*text.encode()],
            }

        content = [
            entry(sample.token_id, sample.logprob)
            | {"top_logprobs": [entry(*a) for a in sample.alternatives]}
            for sample in (token.sample for token in tokens)
        ]
        return {"content": content}

    def _completion_logprobs(self, tokens: list[Token], offset: int) -> _Json:
        decode, samples = self._tokenizer.decode, [token.sample for token in tokens]
        return {
            "text_offset": list(accumulate((len(token.text) for token in tokens[:-1]), initial=offset)),
            "tokens": [decode([sample.token_id]) for sample in samples],
            "token_logprobs": [sample.logprob for sample in samples],
            "top_logprobs": [
                {decode([i]): logprob for i, logprob in (*s.alternatives, (s.token_id, s.logprob))}
                for s in samples
            ],
        }


def _usage(prompt: int, completion: int) -> _Json:
    return {"prompt_tokens": prompt, "total_tokens": prompt + completion, "completion_tokens": completion}


def _total_usage(reply: Reply, body: _Body) -> _Json:
    sequences = [generation.sequence for generation in reply.generations]
    prompts = sequences[:: body.n or 1]  # a prompt counts once, however many choices it has
    made = sum(len(s.token_ids) - s.prompt_tokens for s in sequences)
    details = {"cached_tokens": sum(s.cached_tokens or 0 for s in prompts)}
    return _usage(sum(s.prompt_tokens for s in prompts), made) | {"prompt_tokens_details": details}
