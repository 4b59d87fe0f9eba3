"""Two requests share hashes for as long as they would share the server's cache."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backends import ADAPTERS, Body, Problem
from backends.prefixes import prefixes_of
from gateway.proxy.estimates import Estimator

TEXT = " ".join(f"word{number}" for number in range(1000))
CHAT = "vllm", "/v1/chat/completions"


def user(content):
    return {"role": "user", "content": content}


def text(words, **more):
    return {"type": "text", "text": words, **more}


def image(name):
    return {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{name}"}}


SHAPES = {
    ("vllm", "/v1/completions"): lambda words: {"prompt": words},
    CHAT: lambda words: {"messages": [user(words)]},
    ("vllm", "/v1/messages"): lambda words: {"system": "Be brief.", "messages": [user([text(words)])]},
    ("vllm", "/v1/responses"): lambda words: {"instructions": "Be brief.", "input": words},
    ("vllm", "/v1/embeddings"): lambda words: {"input": [words]},
    ("vllm", "/invocations"): lambda words: {"messages": [user(words)]},
    ("sglang", "/generate"): lambda words: {"text": words},
    ("tgi", "/generate"): lambda words: {"inputs": words},
    ("llamacpp", "/completion"): lambda words: {"prompt": words},
    ("ollama", "/api/chat"): lambda words: {"messages": [user(words)]},
    ("ollama", "/api/generate"): lambda words: {"prompt": words},
}


def prefixes(route, fields):
    body = Body.parse(fields if isinstance(fields, bytes) else json.dumps(fields).encode())
    api = ADAPTERS[route[0]].queued[f"POST {route[1]}"].resolve(body)
    size = api.measure(body)
    Estimator().estimate(size, api)
    return prefixes_of(size.prompt, body)


def shared(route, one, other):
    """The part of the first prompt that the second is seen to start with."""
    (hashes, ends), others = prefixes(route, one), prefixes(route, other).hashes
    assert hashes
    return max((end for each, end in zip(hashes, ends, strict=True) if each in others), default=0)


@pytest.mark.parametrize("route", SHAPES, ids=" ".join)
def test_a_prefix_may_end_inside_a_message(route):
    shape = SHAPES[route]
    assert 0.45 < shared(route, shape(TEXT + "a" * len(TEXT)), shape(TEXT + "b" * len(TEXT))) < 0.51
    assert shared(route, shape("a" + TEXT), shape("b" + TEXT)) == 0


@pytest.mark.parametrize(
    ("route", "key"),
    [(CHAT, "messages"), (("vllm", "/v1/messages"), "messages"), (("vllm", "/v1/responses"), "input")],
)
def test_a_next_turn_has_all_the_hashes_of_the_last_unless_the_tools_change(route, key):
    first = {key: [user(TEXT)], "tools": [{"name": "search", "description": "Finds pages."}]}
    second = first | {key: [user(TEXT), {"role": "assistant", "content": "Yes."}, user(TEXT)]}
    hashes = prefixes(route, first).hashes
    assert hashes == prefixes(route, dict(reversed(second.items()))).hashes[: len(hashes)] != ()
    assert shared(route, first, second | {"tools": [{"name": "fetch"}]}) == 0


@pytest.mark.parametrize(
    ("route", "change"),
    [
        (CHAT, {"model": "adapter"}),
        (CHAT, {"cache_salt": "mine"}),
        (CHAT, {"chat_template_kwargs": {"enable_thinking": False}}),
        (("vllm", "/v1/responses"), {"previous_response_id": "resp_1"}),
        (("sglang", "/generate"), {"lora_path": "adapter"}),
        (("sglang", "/generate"), {"extra_key": "mine"}),
        (("tgi", "/generate"), {"parameters": {"adapter_id": "adapter"}}),
        (("llamacpp", "/completion"), {"lora": [{"id": 0, "scale": 1}]}),
    ],
)
def test_another_model_adapter_or_salt_shares_nothing(route, change):
    fields = SHAPES[route](TEXT)
    assert shared(route, fields, fields | change) == 0


@pytest.mark.parametrize("route", SHAPES, ids=" ".join)
def test_sampling_settings_make_no_difference(route):
    fields = SHAPES[route](TEXT)
    assert shared(route, fields, fields | {"seed": 1, "cache_salt": None, "parameters": {"seed": 1}}) > 0.9


def test_a_cache_control_mark_may_move():
    mark, route = {"cache_control": {"type": "ephemeral"}}, ("vllm", "/v1/messages")
    first = {"messages": [user([text(TEXT, **mark)]), user(TEXT)]}
    second = {"messages": [user(TEXT), user([text(TEXT, **mark)])]}
    assert shared(route, first, second) > 0.95


def test_a_prefix_runs_through_the_same_image_and_ends_at_another():
    cat, dog = ({"messages": [user([text(TEXT), image(name), text(TEXT)])]} for name in ("cat", "dog"))
    assert shared(CHAT, cat, cat) > 0.95
    assert 0.4 < shared(CHAT, cat, dog) < 0.5


@pytest.mark.parametrize(
    ("route", "fields", "key"),
    [
        (("sglang", "/generate"), {"text": TEXT}, "image_data"),
        (("ollama", "/api/generate"), {"prompt": TEXT}, "images"),
    ],
)
def test_an_image_given_beside_the_text_may_come_before_all_of_it(route, fields, key):
    assert shared(route, fields | {key: ["cat"]}, fields | {key: ["dog"]}) == 0


@pytest.mark.parametrize(
    ("route", "key"), [(("vllm", "/v1/completions"), "prompt"), (("sglang", "/generate"), "input_ids")]
)
def test_token_ids_match_however_they_are_spaced(route, key):
    ids = list(range(1000, 3000))
    other = json.dumps({key: ids[:1000] + ids[:1000]}, separators=(",", ":")).encode()
    assert 0.45 < shared(route, {key: ids}, other) <= 0.5


@pytest.mark.parametrize("prompt", ["short", [TEXT, TEXT], [], None])
def test_a_short_prompt_or_a_list_of_them_has_no_hashes(prompt):
    assert prefixes(("vllm", "/v1/completions"), {"prompt": prompt}) == ((), ())


def test_a_very_long_prompt_has_few_hashes_that_reach_its_end():
    hashes, ends = prefixes(CHAT, {"messages": [user(TEXT * 500)]})
    assert len(hashes) < 400
    assert 0.98 < ends[-1] <= 1


KEYS = ["type", "text", "content", "images", "image_data", "cache_control", "adapter_id", "image_url"]
FIELDS = ["prompt", "messages", "tools", "functions", "input", "system", "image_data", "images", "context"]
FIELDS += ["model", "lora", "cache_salt", "parameters", "include_reasoning", "input_ids"]
ODD = st.recursive(
    st.sampled_from([None, True, 0, -1, 10**30, 1.5, "", "image", "text", "![](x)", "![](", "\ud800", TEXT]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=150)
@given(st.dictionaries(st.sampled_from(FIELDS), ODD, min_size=1, max_size=3))
def test_odd_values_are_hashed_or_refused_as_the_callers_mistake(fields):
    for route, shape in SHAPES.items():
        try:
            hashes, ends = prefixes(route, shape(TEXT) | fields)
        except Problem as problem:
            assert problem.status == 400  # noqa: PT017 - either outcome is right
        else:
            assert len(hashes) == len(ends)
            assert all(0 < end <= 1 for end in ends)
