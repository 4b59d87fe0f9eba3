"""On the real model, a paused generation is the same as an unpaused one."""

import pytest

from tests.support.pausing import paused_and_unpaused

PROMPT = "The quick brown fox jumps over the"
OPENAI = {"max_tokens": 40, "ignore_eos": True, "stream": True, "temperature": 0}
NATIVE = {"max_new_tokens": 40, "ignore_eos": True, "details": True}
SAMPLED = {"temperature": 0.9, "seed": 7, "frequency_penalty": 0.5, "stream_options": {"include_usage": True}}


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/v1/completions", OPENAI | {"prompt": PROMPT}),
        ("/v1/completions", OPENAI | {"prompt": "雪🙂" * 12, "stop": ["🙂雪🙂雪🙂 never"]}),
        ("/v1/chat/completions", OPENAI | SAMPLED | {"messages": [{"role": "user", "content": PROMPT}]}),
        ("/generate_stream", {"inputs": PROMPT, "parameters": NATIVE}),
        ("/generate", {"inputs": PROMPT, "parameters": NATIVE}),
    ],
    ids=["greedy", "split characters and a stop string", "seeded chat", "native", "native whole"],
)
async def test_a_paused_generation_is_the_same_and_is_charged_once(bundled, start_gate, path, body):
    paused, unpaused, (input_tokens, output_tokens) = await paused_and_unpaused(
        start_gate, bundled, path, body
    )
    assert paused == unpaused
    assert output_tokens == 40
    assert input_tokens == 7 or body.get("prompt", body.get("inputs")) != PROMPT
