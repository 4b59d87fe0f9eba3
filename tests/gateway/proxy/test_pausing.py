"""A pause on a mock vLLM, where the test decides what happens during it."""

import asyncio
import json

import pytest
from aiohttp import web

from backends import ADAPTERS, Body
from tests.support.gate import events, until
from tests.support.mock import begin, event, forever, usage

VLLM = ADAPTERS["vllm"]


def piece(text, token, made, prompt=None):
    choice = {
        "index": 0,
        "text": text,
        "finish_reason": None,
        "prompt_token_ids": prompt,
        "token_ids": [token],
    }
    return event({"id": "first", "choices": [choice], "usage": usage(2, made)})


def splice_for(route="POST /v1/completions", **fields):
    return VLLM.splice(VLLM.queued[route], Body.parse(json.dumps({"prompt": "a", **fields}).encode()))


@pytest.mark.parametrize(
    "state",
    [
        {"seed": 0},
        {"stop": ["x"]},
        {"presence_penalty": 1},
        {"logprobs": 0},
        {"structured_outputs": {}},
        {"echo": True},
    ],
)
def test_vllm_is_not_paused_with_state_that_would_be_lost(state):
    assert splice_for(**state) is None
    assert splice_for(stop=[], seed=None, presence_penalty=0) is not None
    assert splice_for("POST /v1/chat/completions") is None


def test_vllm_is_not_paused_inside_a_character():
    splice = splice_for(max_tokens=10)
    splice.feed(piece("a", 7, 1, prompt=[1, 2]) + piece("", 8, 2))
    assert not splice.can_resume
    splice.feed(piece("雪", 9, 3) + piece("cut off", 10, 4)[:30])
    assert splice.can_resume
    assert json.loads(splice.next_request()) == {
        "prompt": [1, 2, 7, 8, 9],
        "max_tokens": 7,
        "return_token_ids": True,
    }


@pytest.fixture
async def paused(mock, start_gate):
    """A gateway, the open stream that has been paused, and the quiet call that has its slot."""

    async def reply(request, seen):
        if seen.body["prompt"] == [1, 2, 7]:
            return web.json_response({"error": "no"}, status=400)
        await begin(request, piece("a", 7, 1, prompt=[1, 2]))
        return await forever()

    mock.reply = reply
    gate = await start_gate(
        mock, backend={"kind": "vllm", "max_concurrency": 2}, preemption={"enabled": True}
    )
    async with (
        gate.open("flood", stream=True, prompt=[1, 2]),
        gate.open("flood", stream=True, prompt=[1, 2]) as stream,
    ):
        quiet = gate.start("quiet", stream=True)
        await gate.reaches("flood", queued=1, running=1)
        await until(lambda: len(mock.seen) == 3 and not mock.seen[1].open)
        yield gate, stream, quiet
        quiet.cancel()
        await asyncio.wait([quiet])


async def test_a_paused_caller_gets_keep_alives_and_pays_for_what_it_had_if_it_leaves(paused):
    gate, stream, _ = paused
    choice = events(await stream.content.readuntil(b"\n\n"))[0]["choices"][0]
    assert (choice["token_ids"], choice["prompt_token_ids"]) == (None, None)
    assert await stream.content.readuntil(b"\n\n") == b":\n\n"
    stream.close()
    await gate.reaches("flood", queued=0, running=1, input_tokens=4, output_tokens=2)


@pytest.mark.parametrize("reason", ["resume_failed", "shutting_down"])
async def test_a_stream_that_cannot_be_resumed_ends_with_an_error(paused, reason):
    gate, stream, quiet = paused
    await stream.content.readuntil(b"\n:\n\n")
    last = asyncio.create_task(stream.content.readuntil(b"\n\n"))
    if reason == "resume_failed":
        quiet.cancel()
    else:
        await gate.gateway.registry.close()
    assert events(await last)[0]["error"]["code"] == reason
    assert (await gate.tenant("flood"))["output_tokens"] == 2
