import asyncio
import json
import math
import threading
from dataclasses import replace

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

STORY = "Long ago, in a village at the foot of a mountain, there lived an old clockmaker who never slept, and"
PROMPTS = ["The quick brown fox jumps over the", "Hi", f"{STORY} he", f"{STORY} every night his", "1, 2, 3,"]
LENGTH = 20


@pytest.fixture(scope="module")
def expected(model):
    stock = AutoModelForCausalLM.from_pretrained(model.name, dtype=torch.float32)
    tokenizer = AutoTokenizer.from_pretrained(model.name)
    outputs = (
        stock.generate(**tokenizer(prompt, return_tensors="pt"), do_sample=False, max_new_tokens=LENGTH)
        for prompt in PROMPTS
    )
    return [output[0, -LENGTH:].tolist() for output in outputs]


def body(prompt, **parameters):
    return {"inputs": prompt, "parameters": {"max_new_tokens": LENGTH, "details": True, **parameters}}


async def generate(server, prompt, **parameters):
    reply = await server.post("/generate", body(prompt, **parameters))
    return [token["id"] for token in reply["details"]["tokens"]]


async def test_greedy_output_equals_transformers_alone(server, expected):
    assert await generate(server, PROMPTS[0]) == expected[0]


async def test_greedy_output_equals_transformers_in_a_mixed_batch_with_chunked_prompts(start, expected):
    server = await start(step_tokens=9)
    assert await asyncio.gather(*(generate(server, prompt) for prompt in PROMPTS)) == expected


async def test_greedy_output_equals_transformers_on_a_cached_prefix(server, expected):
    await generate(server, PROMPTS[2], max_new_tokens=1)
    events = [json.loads(event) for event in await server.events("/generate_stream", body(PROMPTS[3]))]
    assert events[-1]["details"]["cached_tokens"] == 16
    assert [event["token"]["id"] for event in events] == expected[3]


async def test_preemption_changes_neither_the_output_nor_the_counts(start, model, expected):
    server = await start(blocks=5)
    assert await asyncio.gather(*(generate(server, prompt) for prompt in PROMPTS)) == expected
    assert await server.metric("fairgate_backend_preemptions_total") > 0
    prompt_tokens = sum([len(await model.tokenizer.encode(prompt)) for prompt in PROMPTS])
    assert await server.metric("fairgate_backend_prompt_tokens_total") == prompt_tokens
    assert await server.metric("fairgate_backend_generated_tokens_total") == LENGTH * len(PROMPTS)
    assert await server.metric("fairgate_backend_kv_used_tokens") == 0


async def test_a_seed_gives_the_same_sample_whatever_else_is_in_the_batch(server):
    alone = await generate(server, "Hi", do_sample=True, seed=1)
    other_seed, same_seed, _ = await asyncio.gather(
        generate(server, "Hi", do_sample=True, seed=2),
        generate(server, "Hi", do_sample=True, seed=1),
        generate(server, STORY, top_k=5, repetition_penalty=1.3),
    )
    assert alone == same_seed != other_seed


async def test_a_seeded_sample_resumes_exactly_from_its_token_ids(server, model):
    prompt = await model.tokenizer.encode("Hi")
    made = await generate(server, "Hi", do_sample=True, seed=1, max_new_tokens=8)
    rest = await server.post("/v1/completions", {"prompt": prompt + made[:3], "seed": 1, "max_tokens": 5})
    assert rest["choices"][0]["text"] == model.tokenizer.decode(made[3:])


@pytest.mark.parametrize("path", ["/generate", "/generate_stream"])
async def test_a_caller_who_leaves_frees_its_place_at_once_running_or_queued(start, model, path):
    proceed = threading.Event()

    def held_step(chunks):
        proceed.wait(60)
        return model.run_step(chunks)

    async def call():
        async with server.http.post(path, json=body("Hi")) as response:
            await response.read()

    server = await start(run_step=held_step, max_batch_size=1)
    callers = [asyncio.create_task(call()) for _ in range(3)]
    await server.until("tgi_queue_size", 2)
    assert await server.metric("fairgate_backend_kv_used_tokens") == 16
    for caller in callers:
        caller.cancel()
    for gauge in ("tgi_queue_size", "tgi_batch_current_size", "fairgate_backend_kv_used_tokens"):
        await server.until(gauge, 0)
    proceed.set()
    assert len(await generate(server, "Hi", max_new_tokens=2)) == 2
    assert await server.metric("fairgate_backend_generated_tokens_total") == 2


async def test_a_failed_step_fails_only_its_own_requests(start, model, expected):
    def fragile_step(chunks):
        if chunks[0].sequence.prompt_tokens == 1 and chunks[0].start == 1:
            raise RuntimeError("out of memory")
        return model.run_step(chunks)

    server = await start(run_step=fragile_step, max_batch_size=1)
    native, openai, bystander = await asyncio.gather(
        server.events("/generate_stream", body("Hi")),
        server.events("/v1/completions", {"prompt": "Hi", "temperature": 0, "stream": True}),
        generate(server, PROMPTS[0]),
    )
    assert [json.loads(event).get("error_type") for event in native] == [None, "generation"]
    assert (json.loads(openai[1])["error"]["code"], openai[2:]) == (500, ["[DONE]"])
    assert bystander == expected[0]
    assert await server.metric("fairgate_backend_kv_used_tokens") == 0


async def test_output_that_is_not_a_number_is_an_error_rather_than_text(start, model):
    def overflowing_step(chunks):
        return {key: replace(sample, logprob=math.nan) for key, sample in model.run_step(chunks).items()}

    server = await start(run_step=overflowing_step)
    async with server.http.post("/generate", json=body("Hi")) as response:
        assert (response.status, (await response.json())["error_type"]) == (424, "generation")


async def test_a_prompt_at_the_edge_of_the_context_gets_the_one_token_that_fits(server):
    reply = await server.post("/v1/completions", {"prompt": [11] * 1023, "max_tokens": None})
    assert reply["usage"]["total_tokens"] == 1024
