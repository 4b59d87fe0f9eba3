"""What the gateway lets through to a server, and when."""

import asyncio

import pytest
from aiohttp import web

from tests.support.gate import until
from tests.support.mock import DONE, begin, chunk, event, forever, usage

CHAT = "/v1/chat/completions"
TOOLS = [{"type": "function", "function": {"name": "search"}}]


def as_vllm(mock, kv_tokens=100_000, caching=True):
    mock.pages["/v1/models"]["data"][0]["owned_by"] = "vllm"
    labels = f'enable_prefix_caching="{caching}",kv_cache_size_tokens="{kv_tokens}"'
    mock.pages["/metrics"] = f"#\nvllm:cache_config_info{{{labels}}} 1.0\n"


def as_ollama(mock):
    mock.pages["/api/version"] = {"version": "0.24.0"}


def says(*contents):
    return [{"role": "user", "content": content} for content in contents]


def delta(prompt_tokens, made, **fields):
    return event({"choices": [{"index": 0, "delta": fields}], "usage": usage(prompt_tokens, made)})


async def running_of(gate, sent):
    """How many run, once all that were sent have arrived."""

    async def all_arrived():
        tenant = await gate.tenant()
        return tenant.get("running", 0) + tenant.get("queued", 0) == sent and tenant

    return (await until(all_arrived))["running"]


@pytest.fixture
async def leave_open(stack):
    """Takes calls that are never answered, and cancels them at the end."""
    calls = []
    yield lambda *more: calls.extend(more)
    for call in calls:
        call.cancel()
    await asyncio.gather(*calls, return_exceptions=True)


async def test_a_backlog_for_an_adapter_does_not_hold_up_the_base_model(start_mock, start_gate, leave_open):
    full, idle = await start_mock(models=("m", "lora")), await start_mock()
    full.hangs()
    gate = await start_gate(full, idle, backend={"max_concurrency": 2})
    leave_open(*(gate.start(model="lora") for _ in range(6)))
    await gate.reaches(running=2, queued=4)
    assert (await gate.ask(model="m")).status == 200
    assert len(idle.seen) == 1


async def test_a_wide_request_keeps_nobody_off_the_free_slots_and_then_runs(mock, start_gate):
    gate, release = await start_gate(mock, backend={"max_concurrency": 16}), mock.holds()
    essay = gate.start("essay")
    await until(lambda: mock.seen)
    mock.reply = mock.generate
    batch = gate.start("batch", prompt=["hi"] * 20)
    await gate.reaches("batch", queued=1)
    assert (await gate.ask("quiet")).status == 200
    assert not batch.done()
    release.set()
    assert [(await call).status for call in (essay, batch)] == [200, 200]


async def test_long_prompts_wait_in_the_gateway_and_a_short_one_passes_them(mock, start_gate, leave_open):
    gate = await start_gate(mock, backend={"max_concurrency": 64, "kv_tokens": 500_000})
    mock.hangs()
    leave_open(*(gate.start("rag", prompt=f"{n:4}" * 20_000, stream=True) for n in range(10)))
    await until(lambda: mock.seen)
    await gate.reaches("rag", running=1, queued=9)
    mock.reply = mock.generate
    assert (await gate.ask("quiet", stream=True)).status == 200
    assert mock.seen[1].body["prompt"] == "one two three"


@pytest.mark.parametrize(("caching", "at_once"), [(True, 16), (False, 4)])
async def test_a_shared_prefix_takes_memory_once(mock, start_gate, leave_open, caching, at_once):
    as_vllm(mock, caching=caching)
    mock.sends(delta(20_010, 1, content="w"), then="hang")
    gate = await start_gate(mock)
    for number in range(16):
        messages = says("abc " * 20_000, f"question {number}")
        leave_open(gate.start("a", CHAT, messages=messages, max_tokens=40, stream=True))
    await gate.reaches(running=at_once, queued=16 - at_once, output_tokens=at_once)
    assert (await gate.status())["backends"][0]["kv_used"] < 100_000


async def test_many_choices_of_one_prompt_leave_room_for_others(mock, start_gate, leave_open):
    as_vllm(mock)
    mock.hangs()
    gate = await start_gate(mock)
    leave_open(gate.start("sampler", prompt="abc " * 8000, n=16, max_tokens=300))
    await until(lambda: mock.seen)
    mock.reply = mock.generate
    assert (await gate.ask("quiet")).status == 200


async def test_images_take_their_real_size_and_so_do_those_behind_them(mock, start_gate, leave_open):
    as_vllm(mock, 60_000)
    read = asyncio.Event()

    async def reply(request, seen):
        await read.wait()
        await begin(request, delta(8000, 1, content="w"))
        await forever()

    mock.reply = reply
    gate = await start_gate(mock)
    for number in range(12):
        pictures = [{"type": "image_url", "image_url": {"url": f"data:,{number}"}}] * 3
        leave_open(gate.start("a", CHAT, messages=says(pictures), max_tokens=100, stream=True))
    assert await running_of(gate, 12) == 1
    read.set()
    await gate.reaches(running=7, queued=5, output_tokens=7)
    assert (await gate.status())["backends"][0]["kv_used"] == 7 * 8001


async def test_the_first_prompt_of_a_list_is_not_taken_for_all_of_them(mock, start_gate, leave_open):
    as_vllm(mock)
    mock.sends(chunk(usage=usage(100, 1)), then="hang")
    gate = await start_gate(mock)
    leave_open(gate.start(prompt=["abc " * 100] * 10, stream=True))
    await gate.reaches(output_tokens=1)
    assert (await gate.status())["backends"][0]["kv_used"] >= 1000


async def test_a_caller_who_leaves_during_hidden_reasoning_pays_for_it(mock, start_gate):
    as_vllm(mock)
    mock.sends(delta(10, 0, role="assistant", content=""), then="hang")
    gate = await start_gate(mock)
    body = {"messages": says("hi"), "max_tokens": 20, "stream": True, "include_reasoning": False}
    async with gate.open("a", CHAT, **body) as reply:
        await reply.content.readany()

        async def is_counted():
            return (await gate.status())["backends"][0]["kv_used"] == 30

        await until(is_counted)
        reply.close()
    assert await gate.charged() == (10, 20)


async def test_hidden_reasoning_is_not_a_first_token_that_never_comes(mock, start_gate):
    as_vllm(mock)
    thought = asyncio.Event()

    async def reply(request, seen):
        response = await begin(request, delta(10, 0, role="assistant", content=""))
        await thought.wait()
        await response.write(delta(10, 150, content="42") + DONE)
        return response

    mock.reply = reply
    gate = await start_gate(mock, timeouts={"first_token": 0.5})
    body = {"messages": says("hi"), "stream": True, "include_reasoning": False}
    thinking = gate.start("a", CHAT, **body)
    await until(lambda: mock.seen)
    mock.hangs()
    assert (await gate.ask("later", CHAT, **body)).status == 504
    thought.set()
    assert not (await thinking).cut
    assert await gate.charged() == (10, 150)


async def test_a_first_flood_puts_few_requests_in_ollamas_queue(mock, start_gate, leave_open):
    as_ollama(mock)
    mock.hangs()
    gate = await start_gate(mock)
    leave_open(*(gate.start("a", "/api/chat", model="m", messages=says("hi")) for _ in range(30)))
    assert await running_of(gate, 30) <= 6


@pytest.mark.parametrize(("tools", "status"), [(TOOLS, 200), (None, 504)])
async def test_no_first_token_is_expected_of_a_tool_call_on_ollama(mock, start_gate, tools, status):
    as_ollama(mock)
    done = asyncio.Event()

    async def reply(request, seen):
        await done.wait()
        return web.json_response({"done": True, "prompt_eval_count": 9, "eval_count": 30})

    mock.reply = reply
    gate = await start_gate(mock, timeouts={"first_token": 0.2})
    call = gate.start("a", "/api/chat", model="m", messages=says("hi"), tools=tools)
    await until(lambda: mock.seen)
    await gate.ask("later", "/api/chat", model="m", messages=says("hi"))
    done.set()
    assert (await call).status == status
