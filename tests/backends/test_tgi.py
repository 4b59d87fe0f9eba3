"""TGI through the gateway: on a stand-in, on TGI's recorded replies, and with its real clients."""

import asyncio
import json
import subprocess
import sys

import jsonschema
import openai
import pytest
from aiohttp import web
from huggingface_hub import AsyncInferenceClient
from huggingface_hub import errors as hub_errors

from backends import ADAPTERS, Body, Head
from tests.support.gate import read, until
from tests.support.mock import DONE, event
from tests.support.processes import ROOT
from tests.support.tgi import Tgi

WIRE = ROOT.parent / "shared" / "wire" / "tgi"
PROMPT = "one two three"
KEY = "a-key-made-up-for-these-tests"
MESSAGES = [{"role": "user", "content": PROMPT}]
CHAT = {"messages": MESSAGES, "max_tokens": 4}
COMPLETION = {"prompt": PROMPT, "max_tokens": 4}
WITH_USAGE = {"stream": True, "stream_options": {"include_usage": True}}
TEXT = " the 雪 fell on"
NO_GRACE = {"outage": 0}
"""So that a full server's refusal reaches the caller, who would otherwise wait for room."""


def native(**parameters):
    return {"inputs": PROMPT, "parameters": {"max_new_tokens": 4} | parameters}


# The path, the body, the schema of the reply or of each event, and the true counts.
CASES = [
    ("/generate", native(), "GenerateResponse", (3, 4)),
    ("/generate", native() | {"stream": True}, "GenerateResponse", (3, 4)),
    ("/generate", native(details=True, top_n_tokens=2), "GenerateResponse", (3, 4)),
    ("/generate", native(details=True, do_sample=True, seed=2**64 - 1), "GenerateResponse", (3, 4)),
    ("/generate", native(decoder_input_details=True), "GenerateResponse", (3, 4)),
    ("/generate", native(best_of=2, do_sample=True), "GenerateResponse", (3, 8)),
    ("/generate", native(best_of=2, do_sample=True, details=True), "GenerateResponse", (3, 8)),
    ("/generate", native(truncate=2, return_full_text=True), "GenerateResponse", (2, 4)),
    ("/generate", native(max_new_tokens=1500), "GenerateResponse", (3, 2048)),
    ("/generate_stream", native(), "StreamResponse", (3, 4)),
    ("/generate_stream", native(details=True, top_n_tokens=2), "StreamResponse", (3, 4)),
    ("/", native(), "GenerateResponse", (3, 4)),
    ("/", native(details=True, return_full_text=False), "GenerateResponse", (3, 4)),
    ("/", native(best_of=2, do_sample=True), "GenerateResponse", (3, 8)),
    ("/", native() | {"stream": True}, "StreamResponse", (3, 4)),
    ("/v1/chat/completions", CHAT | {"n": 3}, "ChatCompletion", (5, 4)),
    ("/v1/chat/completions", {"messages": MESSAGES, "max_completion_tokens": 2}, "ChatCompletion", (5, 2)),
    ("/v1/chat/completions", CHAT | {"stream": True}, "ChatCompletionChunk", (5, 4)),
    ("/v1/chat/completions", CHAT | WITH_USAGE, "ChatCompletionChunk", (5, 4)),
    ("/v1/completions", COMPLETION, "CompletionFinal", (3, 4)),
    ("/v1/completions", COMPLETION | {"prompt": [PROMPT, "a b"]}, "CompletionFinal", (5, 8)),
    ("/v1/completions", COMPLETION | {"prompt": [PROMPT, "a b"], "stream": True}, "Chunk", (5, 8)),
    ("/invocations", native(), "GenerateResponse", (3, 4)),
    ("/invocations", native() | {"stream": True}, "StreamResponse", (3, 4)),
    ("/invocations", CHAT, "ChatCompletion", (5, 4)),
    ("/invocations", COMPLETION | {"stream": True}, "Chunk", (3, 4)),
]


def recorded(name):
    if not WIRE.is_dir():
        pytest.skip("TGI's own files are not part of this repository, and ../shared/wire/tgi is absent")
    return json.loads((WIRE / f"{name}.json").read_bytes())


@pytest.fixture
async def tgi(stack):
    return await stack.enter_async_context(Tgi())


@pytest.fixture
async def gate(start_gate, tgi):
    return await start_gate(tgi, timeouts=NO_GRACE)


def as_json_schema(schema):
    """OpenAPI 3.0 has `nullable`, which JSON Schema lacks."""
    if isinstance(schema, list):
        return [as_json_schema(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    plain = {key: as_json_schema(value) for key, value in schema.items()}
    return {"anyOf": [plain, {"type": "null"}]} if schema.get("nullable") else plain


async def test_the_stand_in_answers_as_the_openapi_file_says(tgi, http):
    components = as_json_schema(recorded("openapi")["components"])

    def validate(value, name):
        schema = {"$ref": f"#/components/schemas/{name}", "components": components}
        jsonschema.Draft7Validator(schema).validate(value)

    for path, body, name, _ in CASES:
        reply = await read(http.post(tgi.url + path, json=body))
        assert reply.status == 200
        values = reply.events or reply.json
        for value in values if isinstance(values, list) else [values]:
            validate(value, name)
    for path, body, name in [
        ("/tokenize", native(), "TokenizeResponse"),
        ("/chat_tokenize", CHAT, "ChatTokenizeResponse"),
        ("/generate", native(top_p=1.0), "ErrorResponse"),
    ]:
        validate((await read(http.post(tgi.url + path, json=body))).json, name)
    validate((await read(http.get(tgi.url + "/info"))).json, "Info")
    with pytest.raises(jsonschema.ValidationError):
        validate({"index": 1}, "StreamResponse")


async def test_the_stand_in_starts_nothing_behind_a_request_that_does_not_fit(stack, http):
    tgi = await stack.enter_async_context(Tgi(kv_tokens=100, step_ms=60_000))
    for limit in (57, 57, 1):
        body = native(max_new_tokens=limit)
        await stack.enter_async_context(http.post(tgi.url + "/generate_stream", json=body))
    await until(lambda: tgi.permits == 3)
    tgi._admit()
    assert [each.reserved for each in tgi.running] == [60]
    assert b"tgi_queue_size 2" in (await read(http.get(tgi.url + "/metrics"))).body


@pytest.mark.parametrize(
    ("name", "path", "counts"),
    [
        ("flash_llama.flash_llama_simple", "/generate", (0, 10)),
        ("flash_llama.flash_llama_all_params", "/generate", (0, 5)),
        ("bloom_560m.bloom_560m", "/generate", (0, 10)),
        ("mt0_base.mt0_base", "/generate", (0, 5)),
        ("chat_llama.flash_llama_simple", "/v1/chat/completions", (61, 100)),
        ("tools_llama.flash_llama_grammar_tools_auto_nostream", "/v1/chat/completions", (501, 29)),
        ("completion_prompts.chat_hfhub_usage", "/v1/chat/completions", (39, 3)),
        ("completion_prompts.chat_openai_usage", "/v1/chat/completions", (39, 3)),
        ("completion_prompts.chat_hfhub_nousage", "/v1/chat/completions", (0, 3)),
        ("completion_prompts.flash_llama_completion_single_prompt", "/v1/completions", (6, 10)),
        ("completion_prompts.flash_llama_completion_many_prompts", "/v1/completions", (22, 40)),
        ("completion_prompts.flash_llama_completion_many_prompts_stream", "/v1/completions", (22, 40)),
    ],
)
def test_recorded_replies_meter_exactly(name, path, counts):
    tally = metered(recorded(name), path)
    assert (tally.input, tally.output, tally.output_is_exact) == (*counts, True)


def test_a_recorded_tool_call_without_its_usage_is_marked_as_an_estimate():
    tally = metered(recorded("tools_llama.flash_llama_grammar_tools_choice_stream"), "/v1/chat/completions")
    assert (tally.output, tally.output_is_exact) == (17, False)


def metered(reply, path):
    streams = isinstance(reply, list)
    sent = b"".join(map(event, reply)) + DONE if streams else json.dumps(reply).encode()
    head = Head(200, [("content-type", "text/event-stream" if streams else "application/json")])
    body = Body.parse(json.dumps(native(details=True) | WITH_USAGE).encode())
    meter = ADAPTERS["tgi"].queued[f"POST {path}"].meter(head, body)
    assert meter.feed(sent) + meter.end() == sent
    assert meter.finished
    return meter.tally


@pytest.mark.parametrize(
    ("path", "body", "counts"), [(path, body, counts) for path, body, _, counts in CASES]
)
async def test_replies_equal_the_direct_ones_and_counts_are_exact(tgi, gate, http, path, body, counts):
    direct = await read(http.post(tgi.url + path, json=body))
    reply = await read(http.post(gate.url + path, json=body, headers={"X-Tenant-ID": "a"}))
    assert (reply.status, reply.body, reply.cut) == (200, direct.body, False)
    assert {name.lower() for name in direct.headers} <= {name.lower() for name in reply.headers}
    for name in ("content-type", "x-prompt-tokens", "x-generated-tokens", "x-compute-characters"):
        assert reply.headers.get(name) == direct.headers.get(name)
    assert await gate.charged() == counts


async def test_vertex_is_forwarded_and_charged_by_estimate(gate):
    reply = await gate.ask(path="/vertex", instances=[native(), CHAT])
    assert reply.json == {"predictions": [TEXT, TEXT]}
    read_tokens, made = await gate.charged()
    assert 4 <= read_tokens <= 16
    assert 4 <= made <= 16


async def test_a_request_without_parameters_still_samples_and_gets_no_limit(stack, start_gate):
    tgi = await stack.enter_async_context(Tgi(max_total_tokens=10))
    gate = await start_gate(tgi)
    await gate.ask(path="/generate", inputs=PROMPT)
    sent = {"inputs": PROMPT, "parameters": {"do_sample": True, "details": True}}
    assert tgi.seen == [("/generate_stream", sent)]
    assert await gate.charged() == (3, 7)


@pytest.mark.parametrize("path", ["/", "/generate", "/invocations", "/generate_stream"])
@pytest.mark.parametrize(("fault", "status"), [("validation", 422), ("overloaded", 429), ("generation", 424)])
async def test_an_error_inside_a_stream_reaches_the_caller_as_it_would_directly(
    tgi, gate, http, path, fault, status
):
    body = provoke(tgi, fault)
    direct = await read(http.post(tgi.url + path, json=body))
    reply = await gate.ask(path=path, **body)
    assert (reply.status, reply.body) == (200 if path == "/generate_stream" else status, direct.body)
    assert reply.headers["content-type"] == direct.headers["content-type"]
    assert (await gate.charged())[1] == (2 if fault == "generation" else 0)


def provoke(tgi, fault):
    tgi.permits = tgi.max_concurrent_requests if fault == "overloaded" else 0
    tgi.fail_after = 2 if fault == "generation" else None
    return native(top_p=1.0) if fault == "validation" else native()


async def test_an_overloaded_chat_stream_costs_nothing(tgi, gate):
    provoke(tgi, "overloaded")
    reply = await gate.ask(path="/v1/chat/completions", **CHAT, stream=True)
    assert reply.events == [{"error": {"message": "Model is overloaded", "http_status_code": 422}}]
    assert await gate.charged() == (0, 0)


@pytest.mark.parametrize("text", ["", "not the tokens joined"])
async def test_a_rebuilt_reply_has_the_last_events_text(mock, start_gate, text):
    token = {"id": 2, "text": "</s>", "logprob": None, "special": True}
    mock.sends(b":\n\n", event({"token": token}), event({"token": token, "generated_text": text}))
    gate = await start_gate(mock, backend={"kind": "tgi"})
    assert (await gate.ask(path="/generate", **native())).json == {"generated_text": text}


async def test_a_native_stream_that_closes_before_its_last_event_is_an_error(mock, start_gate):
    mock.sends(event({"token": {"id": 1, "text": "a"}, "generated_text": None}))
    gate = await start_gate(mock, backend={"kind": "tgi"})
    streamed = await gate.ask(path="/generate_stream", **native())
    assert streamed.events[-1]["error_type"] == "incomplete_generation"
    assert b"[DONE]" not in streamed.body
    whole = await gate.ask(path="/generate", **native())
    assert (whole.status, whole.json["error_type"]) == (502, "incomplete_generation")


async def test_leaving_stops_the_generation_and_the_prompt_is_counted_by_the_server(tgi, gate):
    tgi.step_ms = 5
    body = {"inputs": "a " * 50, "parameters": {"max_new_tokens": 4000}}
    async with gate.open(path="/generate_stream", **body) as response:
        await response.content.readline()
        response.close()
    await gate.reaches(running=0, input_tokens=50)
    await until(lambda: not tgi.running)
    assert tgi.made < 1000


async def test_a_burst_never_overloads_the_server(stack, start_gate):
    gate = await start_gate(await stack.enter_async_context(Tgi(max_concurrent_requests=4, step_ms=1)))
    burst = [gate.ask(path="/generate", **native(best_of=1 + i % 2, do_sample=True)) for i in range(24)]
    assert {reply.status for reply in await asyncio.gather(*burst)} == {200}


# The real clients.


@pytest.fixture
async def keyed(start_gate, tgi):
    return await start_gate(tgi, timeouts=NO_GRACE, tenants={"a": {"api_keys": [KEY]}})


async def test_the_hub_client_works_with_its_typed_errors(tgi, keyed, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)  # It would refuse loopback too.
    async with AsyncInferenceClient(keyed.url, api_key=KEY) as client:

        async def streamed(**options):
            stream = await client.text_generation(PROMPT, max_new_tokens=4, stream=True, **options)
            return "".join([text async for text in stream])

        reply = await client.text_generation(PROMPT, max_new_tokens=4, details=True, return_full_text=False)
        assert (reply.generated_text, reply.details.generated_tokens) == (TEXT, 4)
        assert await streamed() == TEXT
        chunks = await client.chat_completion(MESSAGES, max_tokens=4, stream=True)
        assert "".join([chunk.choices[0].delta.content async for chunk in chunks]) == TEXT
        assert await keyed.charged() == (11, 12)
        with pytest.raises(hub_errors.ValidationError, match="whole number"):
            await client.text_generation(PROMPT, max_new_tokens=1.5)
        for fault, error in [
            ("validation", hub_errors.ValidationError),
            ("generation", hub_errors.GenerationError),
            ("overloaded", hub_errors.OverloadedError),
        ]:
            options = provoke(tgi, fault)["parameters"]
            with pytest.raises(error):
                await client.text_generation(PROMPT, **options)
            with pytest.raises(error):
                await streamed(top_p=options.get("top_p"))
        await tgi._runner.cleanup()
        with pytest.raises(hub_errors.OverloadedError):
            await client.text_generation(PROMPT, max_new_tokens=4)


@pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")  # The client's word on its own methods.
async def test_the_openai_client_works_with_its_typed_errors(tgi, keyed):
    async with openai.AsyncOpenAI(base_url=keyed.url + "/v1", api_key=KEY, max_retries=0) as client:
        chat = client.chat.completions.create
        assert (await chat(model="tgi", **CHAT)).choices[0].message.content == TEXT
        chunks = await chat(model="tgi", **CHAT, stream=True)
        assert "".join([chunk.choices[0].delta.content async for chunk in chunks]) == TEXT
        assert (await client.completions.create(model="tgi", **COMPLETION)).choices[0].text == TEXT
        assert await keyed.charged() == (13, 12)
        with pytest.raises(openai.UnprocessableEntityError):
            await chat(model="tgi", **CHAT, top_p=1.0)
        with pytest.raises(openai.BadRequestError, match="whole number"):
            await chat(model="tgi", messages=MESSAGES, max_tokens=1.5)
        with pytest.raises(openai.AuthenticationError) as refusal:
            await client.with_options(api_key="wrong").chat.completions.create(model="tgi", **CHAT)
        assert refusal.value.code == "invalid_api_key"
        with pytest.raises(openai.NotFoundError):
            await client.embeddings.create(model="tgi", input="a")
        provoke(tgi, "overloaded")
        with pytest.raises(openai.RateLimitError):
            await chat(model="tgi", **CHAT)
        await until(lambda: keyed.gateway.registry.backends[0].server.accepting)  # Its next trial is due.
        with pytest.raises(openai.APIError, match="overloaded"):
            [chunk async for chunk in await chat(model="tgi", **CHAT, stream=True)]


@pytest.fixture(scope="session")
def old_client_python():
    """`text-generation` pins an old huggingface-hub, so it has an environment of its own."""
    home = ROOT / ".cache" / "text-generation"
    python = home / "bin" / "python"
    if not (home / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        install = [python, "-m", "pip", "install", "--retries=1", "text-generation==0.7.0"]
        result = subprocess.run(install, capture_output=True, text=True, timeout=180)
        if result.returncode:
            pytest.skip(f"pip could not install text-generation: {result.stderr[-300:]}")
        (home / "ready").touch()
    return python


OLD_CLIENT = """
import json, sys
from text_generation import Client

def outcomes(url, key):
    client = Client(url, headers={"Authorization": "Bearer " + key})
    ask, chat = dict(prompt="one two three", max_new_tokens=4), [{"role": "user", "content": "one"}]
    for call in (
        lambda: client.generate(**ask).generated_text,
        lambda: "".join(each.token.text for each in client.generate_stream(**ask)),
        lambda: client.generate(**ask, best_of=2, do_sample=True).details.best_of_sequences[0].generated_text,
        lambda: client.chat(chat, max_tokens=4).choices[0].message.content,
    ):
        try:
            yield call()
        except Exception as error:
            yield type(error).__name__

print(json.dumps({name: list(outcomes(*target)) for name, target in json.loads(sys.argv[1]).items()}))
"""


async def test_the_text_generation_client_works_with_its_typed_errors(
    old_client_python, stack, start_gate, start_mock, keyed
):
    targets = {TEXT: (keyed.url, KEY), "ValidationError": (keyed.url, "wrong")}
    for fault, error in [("overloaded", "OverloadedError"), ("generation", "GenerationError")]:
        faulty = await stack.enter_async_context(Tgi())
        provoke(faulty, fault)
        targets[error] = (await start_gate(faulty, timeouts=NO_GRACE)).url, KEY
    loading = await start_mock()
    loading.pages["/health"] = lambda request: asyncio.sleep(0, web.Response(status=503))
    targets["OverloadedError of the gateway"] = (await start_gate(loading, backend={"kind": "tgi"})).url, KEY
    command = [old_client_python, "-c", OLD_CLIENT, json.dumps(targets)]
    result = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == {name: [name.removesuffix(" of the gateway")] * 4 for name in targets}
    assert await keyed.charged() == (12, 20)
