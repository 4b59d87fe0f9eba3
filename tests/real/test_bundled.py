"""Real clients, through the gateway, on the real model."""

import asyncio
import re

import huggingface_hub
import openai
import pytest
from huggingface_hub.errors import ValidationError

from tests.support.gate import read

PROMPT, NEXT = "The quick brown fox jumps over the", " fence and the fox jumps over the fence"
MESSAGES = [{"role": "user", "content": PROMPT}]


@pytest.fixture
async def gate(bundled, start_gate):
    return await start_gate(bundled)


async def made_by(server, http):
    page = (await read(http.get(server.url + "/metrics"))).body.decode()
    return [
        float(re.search(rf"^fairgate_backend_{n}_tokens_total (.*)", page, re.M)[1])
        for n in ("prompt", "generated")
    ]


def use_the_clients(url):
    who, options = {"X-Tenant-ID": "a"}, {"model": "any", "max_tokens": 8, "temperature": 0}
    with openai.OpenAI(base_url=f"{url}/v1", api_key="none", default_headers=who) as client:
        assert client.completions.create(prompt=PROMPT, **options).choices[0].text == NEXT
        chunks = client.completions.create(prompt=PROMPT, stream=True, **options)
        assert "".join(chunk.choices[0].text for chunk in chunks) == NEXT
        answer = client.chat.completions.create(messages=MESSAGES, **options).choices[0].message.content
        chunks = client.chat.completions.create(messages=MESSAGES, stream=True, **options)
        assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == answer
        assert [model.id for model in client.models.list()] == ["distilbert/distilgpt2"]
        with pytest.raises(openai.BadRequestError):
            client.completions.create(prompt="word " * 2000, **options)
    with huggingface_hub.InferenceClient(url, api_key="none", headers=who) as client:
        native = {"max_new_tokens": 8, "return_full_text": False}
        assert client.text_generation(PROMPT, **native) == NEXT
        assert "".join(client.text_generation(PROMPT, stream=True, **native)) == NEXT
        assert len(client.text_generation(PROMPT, details=True, **native).details.tokens) == 8
        assert (
            client.chat_completion(MESSAGES, max_tokens=8, temperature=0).choices[0].message.content == answer
        )
        with pytest.raises(ValidationError):
            client.text_generation("word " * 2000, **native)


@pytest.mark.filterwarnings("ignore:deprecated")  # The client so marks `completions`.
async def test_real_clients_work_and_status_shows_exactly_what_the_server_made(bundled, gate, http):
    before = await made_by(bundled, http)
    await asyncio.to_thread(use_the_clients, gate.url)
    made = tuple(now - then for now, then in zip(await made_by(bundled, http), before, strict=True))
    assert await gate.charged() == made
    assert made[1] == 8 * 8


async def test_the_servers_capacity_is_read_from_it(gate):
    [backend] = (await gate.status())["backends"]
    assert (backend["kind"], backend["healthy"], backend["kv_tokens"]) == ("fairgate", True, 4096)
    assert (await read(gate.http.get(gate.url + "/info"))).json["max_batch_total_tokens"] == 4096
    assert len((await gate.ask(path="/tokenize", inputs=PROMPT)).json) == 7


@pytest.mark.parametrize("path", ["/", "/generate", "/generate_stream"])
@pytest.mark.parametrize(
    "parameters",
    [{}, {"details": True}, {"details": True, "top_n_tokens": 2, "seed": 2**64 - 1, "do_sample": True}],
)
async def test_native_replies_are_the_servers_own(bundled, gate, http, path, parameters):
    body = {"inputs": PROMPT, "parameters": {"max_new_tokens": 5, **parameters}}
    direct, proxied = await read(http.post(bundled.url + path, json=body)), await gate.ask(path=path, **body)
    assert (proxied.status, proxied.body) == (200, direct.body)
    assert {name.lower() for name in direct.headers} <= {name.lower() for name in proxied.headers}
    for name in ("x-prompt-tokens", "x-generated-tokens", "x-compute-characters"):
        assert proxied.headers.get(name) == direct.headers.get(name)
    assert await gate.charged() == (7, 5)


async def test_an_abandoned_prompt_is_counted_afterwards(gate):
    parameters = {"max_new_tokens": 500, "ignore_eos": True}
    async with gate.open(path="/generate_stream", inputs="雪" * 50, parameters=parameters) as response:
        await response.content.readany()
    tokens = len((await gate.ask("other", path="/tokenize", inputs="雪" * 50)).json)
    await gate.reaches(input_tokens=tokens, running=0)
    assert tokens > 2 * len("雪".encode() * 50) / 4, "far from the estimate"


@pytest.mark.parametrize(
    ("path", "data", "status", "cause"),
    [
        ("/generate", b'{"inputs": "a', 422, "not valid JSON"),
        ("/generate", b"[]", 422, "must be a JSON object"),
        ("/generate", b'{"inputs": "a", "parameters": 3}', 422, "`parameters`"),
        ("/generate", b'{"inputs": 3}', 422, "inputs"),
        ("/", b'{"inputs": "%b"}' % (b"word " * 5000), 422, "tokens"),
        ("/generate_stream", b'{"inputs": "a", "parameters": {"max_new_tokens": 9000}}', 422, "9000"),
        ("/v1/completions", b"\xff\xfe", 400, "not valid JSON"),
        ("/v1/completions", b'{"prompt": "a", "max_tokens": "many"}', 400, "`max_tokens`"),
        ("/v1/completions", b'{"prompt": "a", "stream": "yes"}', 400, "`stream`"),
        ("/v1/completions", b'{"prompt": [%b1]}' % (b"1," * 2000), 400, "2001 tokens"),
        ("/v1/chat/completions", b'{"messages": 3}', 400, "messages"),
        ("/v1/chat/completions", b'{"messages": %b}' % (b"[" * 100_000), 400, "JSON"),
    ],
    ids=range(12),
)
async def test_bad_input_is_a_4xx_in_the_routes_shape_and_costs_nothing(gate, path, data, status, cause):
    reply = await read(gate.http.post(gate.url + path, data=data, headers={"X-Tenant-ID": "a"}))
    error = reply.json["error"]
    assert reply.status == status
    assert cause in (error["message"] if path.startswith("/v1") else error)
    assert (await gate.ask(max_tokens=1)).status == 200
    assert await gate.charged() == (3, 1)
