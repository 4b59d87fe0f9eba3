"""One streamed call by each real SDK, and the streams in which a server says "hello" to it."""

import json

import anthropic
import ollama
import openai

from tests.support.mock import DONE, begin, chunk, event

_MESSAGES = [{"role": "user", "content": "hi"}]


def _openai(url):
    return openai.OpenAI(base_url=f"{url}/v1", api_key="none", max_retries=0)


def _anthropic(url):
    return anthropic.Anthropic(base_url=url, api_key="none", max_retries=0)


def openai_chat(url):
    with _openai(url) as client:
        stream = client.chat.completions.create(model="m", messages=_MESSAGES, stream=True)
        return "".join(each.choices[0].delta.content for each in stream)


def openai_completions(url):
    with _openai(url) as client:
        stream = client.completions.create(model="m", prompt="hi", stream=True)
        return "".join(each.choices[0].text for each in stream)


def openai_responses(url):
    with _openai(url) as client:
        stream = client.responses.create(model="m", input="hi", stream=True)
        return "".join(each.delta for each in stream if each.type == "response.output_text.delta")


def openai_responses_helper(url):
    with _openai(url) as client, client.responses.stream(model="m", input="hi") as stream:
        return stream.get_final_response().output_text


def anthropic_messages(url):
    with _anthropic(url) as client:
        stream = client.messages.create(model="m", messages=_MESSAGES, max_tokens=4, stream=True)
        return "".join(each.delta.text for each in stream if each.type == "content_block_delta")


def anthropic_messages_helper(url):
    with _anthropic(url) as client, client.messages.stream(model="m", messages=_MESSAGES, max_tokens=4) as it:
        return it.get_final_text()


def ollama_chat(url):
    with ollama.Client(url) as client:
        return "".join(each.message.content for each in client.chat("m", _MESSAGES, stream=True))


def ollama_generate(url):
    with ollama.Client(url) as client:
        return "".join(each.response for each in client.generate("m", "hi", stream=True))


CALLS = {
    openai_chat: openai.APIError,
    openai_completions: openai.APIError,
    openai_responses: openai.APIError,
    openai_responses_helper: openai.APIError,
    anthropic_messages: anthropic.APIStatusError,
    anthropic_messages_helper: anthropic.APIStatusError,
    ollama_chat: ollama.ResponseError,
    ollama_generate: ollama.ResponseError,
}
"""With what each raises for an error that it has understood."""


def _named(kind, **fields):
    return b"event: %b\n%b" % (kind.encode(), event({"type": kind, **fields}))


def _lines(*values):
    return [json.dumps(value).encode() + b"\n" for value in values]


_USAGE = {"input_tokens": 1, "output_tokens": 1}
_PART = {"type": "output_text", "text": "", "annotations": []}
_ITEM = {"type": "message", "id": "i", "role": "assistant", "content": []}
_AT = {"item_id": "i", "output_index": 0, "content_index": 0}
_OUTPUT = [_ITEM | {"content": [_PART | {"text": "hello"}]}]
_DELTA = {"index": 0, "delta": {"content": "hello"}, "finish_reason": "stop"}
_STREAMS = {
    "/v1/completions": [chunk("hello", "stop"), DONE],
    "/v1/chat/completions": [event({"choices": [_DELTA]}), DONE],
    "/v1/responses": [
        _named("response.created", response={"id": "r", "output": []}),
        _named("response.output_item.added", output_index=0, item=_ITEM),
        _named("response.content_part.added", part=_PART, **_AT),
        _named("response.output_text.delta", delta="hello", sequence_number=3, logprobs=[], **_AT),
        _named("response.completed", response={"id": "r", "output": _OUTPUT, "usage": _USAGE}),
    ],
    "/v1/messages": [
        _named("message_start", message=_ITEM | {"model": "m", "usage": _USAGE}),
        _named("content_block_start", index=0, content_block={"type": "text", "text": ""}),
        _named("content_block_delta", index=0, delta={"type": "text_delta", "text": "hello"}),
        _named("content_block_stop", index=0),
        _named("message_delta", delta={"stop_reason": "end_turn"}, usage=_USAGE),
        _named("message_stop"),
    ],
    "/api/chat": _lines(
        {"message": {"role": "assistant", "content": "hello"}, "done": False},
        {"message": {"role": "assistant", "content": ""}, "done": True},
    ),
    "/api/generate": _lines({"response": "hello", "done": False}, {"response": "", "done": True}),
}


async def say_hello(request, seen):
    """A `Mock.reply`."""
    kind = "application/x-ndjson" if seen.path.startswith("/api/") else "text/event-stream"
    return await begin(request, *_STREAMS[seen.path], headers={"Content-Type": kind})
