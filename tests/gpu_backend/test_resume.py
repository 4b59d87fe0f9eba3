import json
import re

import pytest

FOX = "The quick brown fox jumps over the"
SAMPLED = {"seed": 3, "frequency_penalty": 1.5, "repetition_penalty": 1.2}
OPENAI = {
    "stream": True,
    "max_tokens": 6,
    "return_token_ids": True,
    "stream_options": {"include_usage": True, "continuous_usage_stats": True},
}
COMPLETION = OPENAI | {"prompt": FOX, "temperature": 0}
CHAT = OPENAI | {"messages": [{"role": "user", "content": "Hi"}]}
NATIVE = {"inputs": FOX, "parameters": {"max_new_tokens": 6, "details": True}}
SPLIT_CHARACTERS = COMPLETION | {"prompt": "🙂🙂🙂🙂🙂🙂🙂🙂🙂"}


async def stream(server, path, body):
    """Events without what is new in each reply, and with their floats rounded away."""
    events = await server.events(path, body)
    return [re.sub(r'"id":"[^"]*",|"created":\d+,|(?<=\d)\.\d+', "", event) for event in events]


def ids_of(events):
    return [int(found[1]) for e in events if (found := re.search(r'(?:"token_ids":\[|"id":)(\d+)', e))]


@pytest.mark.parametrize(("path", "body"), [("/v1/completions", COMPLETION), ("/v1/chat/completions", CHAT)])
async def test_asking_for_token_ids_changes_nothing_else_in_the_stream(server, model, path, body):
    plain = await stream(server, path, body | {"seed": 1, "return_token_ids": False})
    marked = await stream(server, path, body | {"seed": 1})
    assert [re.sub(r',"token_ids":\[\d+\](?=}\])', "", event) for event in marked] == plain
    choices = [json.loads(event)["choices"][0] for event in plain[:-2]]
    text = "".join(c["delta"]["content"] if "delta" in c else c["text"] for c in choices)
    assert model.tokenizer.decode(ids_of(marked)) == text


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/v1/completions", COMPLETION | SAMPLED | {"temperature": 1, "logprobs": 1}),
        ("/v1/completions", COMPLETION | {"stop": ["and the fox"]}),
        ("/v1/completions", SPLIT_CHARACTERS),
        ("/v1/chat/completions", CHAT | SAMPLED),
        ("/generate_stream", NATIVE | {"parameters": NATIVE["parameters"] | {"stop": ["and the fox"]}}),
        ("/", {"inputs": FOX, "stream": True, "parameters": NATIVE["parameters"] | SAMPLED | {"top_k": 9}}),
    ],
)
async def test_a_stream_resumed_at_any_token_is_the_rest_of_the_uninterrupted_one(server, path, body):
    whole = await stream(server, path, body)
    made = ids_of(whole)
    assert len(made) >= 4
    if body is SPLIT_CHARACTERS:
        assert '"text":""' in whole[0]
    for cut in range(1, len(made)):
        assert await stream(server, path, body | {"resume_token_ids": made[:cut]}) == whole[cut:]


async def test_resumed_tokens_and_their_prompt_are_not_counted_again(server):
    await server.events("/generate_stream", NATIVE | {"resume_token_ids": [11, 12]})
    assert await server.metric("fairgate_backend_prompt_tokens_total") == 0
    assert await server.metric("fairgate_backend_generated_tokens_total") == 4


@pytest.mark.parametrize(
    ("path", "body", "token_ids", "named"),
    [
        ("/v1/completions", COMPLETION, [50257], "token ids"),
        ("/v1/completions", COMPLETION, ["a"], "resume_token_ids"),
        ("/v1/completions", COMPLETION, [11] * 6, "length"),
        ("/v1/completions", COMPLETION, [50256, 11], "eos_token"),
        ("/v1/completions", COMPLETION | {"stop": ","}, [11, 12], "stop_sequence"),
        ("/v1/completions", COMPLETION | {"n": 2}, [11], "one sequence"),
        ("/v1/completions", COMPLETION | {"stream": False}, [11], "streaming"),
        ("/generate", NATIVE, [11], "streaming"),
        ("/generate_stream", NATIVE, [-1], "token ids"),
        ("/generate_stream", NATIVE, [11] * 2000, "length"),
    ],
)
async def test_ids_that_cannot_be_carried_on_are_refused(server, path, body, token_ids, named):
    async with server.http.post(path, json=body | {"resume_token_ids": token_ids}) as response:
        assert response.status == (400 if path.startswith("/v1/") else 422)
        assert named in await response.text()
    assert await server.metric("tgi_queue_size") == 0
