"""Replies recorded from vLLM 0.32.0 and from llama.cpp of October 2026, both serving distilgpt2."""

import json
import re
from pathlib import Path

import pytest

from backends.body import Body
from backends.meter import Head
from backends.servers import llamacpp, vllm

ADAPTERS = {"vllm": vllm.ADAPTER, "llamacpp": llamacpp.ADAPTER}
PATHS = {"chat": "/v1/chat/completions", "completions": "/v1/completions", "native": "/completion"}
STREAM = {"stream": True}
USAGE = STREAM | {"stream_options": {"include_usage": True}}
RUNNING_USAGE = STREAM | {"stream_options": {"include_usage": True, "continuous_usage_stats": True}}


def recording(name):
    data = (Path(__file__).parent / "recordings" / f"{name}.http").read_bytes()
    head, body = re.split(rb"\r?\n\r?\n", data, maxsplit=1)
    status, *lines = head.decode().splitlines()
    headers = [(key.lower(), value.strip()) for key, _, value in (line.partition(":") for line in lines)]
    return Head(int(status.split()[1]), headers), body


def replay(name, request, events=None):
    """The meter and what it forwards, for a caller's request. `events` cuts the stream short."""
    kind, route = re.match(r"(\w+)/([a-z]+)", name).groups()
    api = ADAPTERS[kind].queued[f"POST {PATHS[route]}"]
    head, body = recording(name)
    if events:
        body = b"".join(event + b"\n\n" for event in body.split(b"\n\n")[:events])
    meter = api.prepare(Body.parse(json.dumps({"max_tokens": 8} | request).encode())).meter(head)
    forwarded = b"".join(meter.feed(body[start : start + 100]) for start in range(0, len(body), 100))
    return meter, forwarded + meter.end()


def steady(stream):
    """Less the ids, times and cache hits, which differ from one recording to the next."""
    return re.sub(
        rb'"(id|created|cache_n|cached_tokens|prompt_n|\w+_ms|\w+_per_second)":[^,}]+', rb"\1", stream
    )


@pytest.mark.parametrize(
    ("name", "asked", "counts"),
    [
        ("vllm/chat", {}, (13, 8)),
        ("vllm/chat_stream_continuous_usage", RUNNING_USAGE, (13, 8)),
        ("vllm/completions_stream_continuous_usage", RUNNING_USAGE, (7, 8)),
        ("vllm/completions_n2", {"n": 2}, (7, 16)),
        ("llamacpp/chat", {}, (34, 8)),
        ("llamacpp/chat_stream_timings_per_token", STREAM | {"timings_per_token": True}, (34, 8)),
        ("llamacpp/chat_n2_stream", USAGE | {"n": 2}, (34, 16)),
        ("llamacpp/native", {}, (7, 8)),
        ("llamacpp/native_stream", STREAM, (7, 8)),
    ],
)
def test_a_reply_passes_unchanged_and_is_counted_exactly(name, asked, counts):
    meter, forwarded = replay(name, asked)
    assert forwarded == recording(name)[1]
    assert (meter.tally.input, meter.tally.output) == counts
    assert (meter.finished, meter.failed, meter.tally.output_is_exact) == (True, False, True)


@pytest.mark.parametrize(
    ("metered", "asked", "direct"),
    [
        ("vllm/chat_stream_continuous_usage", STREAM, "vllm/chat_stream"),
        ("vllm/chat_stream_continuous_usage", USAGE, "vllm/chat_stream_usage"),
        ("vllm/completions_stream_continuous_usage", STREAM, "vllm/completions_stream"),
        ("llamacpp/chat_stream_timings_per_token", STREAM, "llamacpp/chat_stream"),
        ("llamacpp/completions_stream_timings_per_token", STREAM, "llamacpp/completions_stream"),
    ],
)
def test_what_the_gateway_asked_for_is_removed(metered, asked, direct):
    meter, forwarded = replay(metered, asked)
    assert steady(forwarded) == steady(recording(direct)[1])
    assert (meter.tally.output, meter.tally.output_is_exact) == (8, True)


@pytest.mark.parametrize(
    "name",
    [
        "vllm/completions_stream_continuous_usage",
        "llamacpp/completions_stream_timings_per_token",
        "llamacpp/native_stream",
    ],
)
def test_a_cut_stream_is_counted_so_far_and_is_not_finished(name):
    meter, _ = replay(name, STREAM, events=3)
    assert (meter.tally.input, meter.tally.output, meter.finished) == (7, 3, False)


def test_cached_input_is_reported_as_part_of_the_input():
    meter, _ = replay("llamacpp/completions_stream_timings_per_token", STREAM)
    assert (meter.tally.input, meter.tally.cached) == (7, 6)


def test_choices_that_llamacpp_leaves_out_of_its_usage_are_a_marked_estimate():
    meter, _ = replay("llamacpp/completions_n2", {"n": 2})
    assert 8 < meter.tally.output < 16
    assert not meter.tally.output_is_exact


@pytest.mark.parametrize("kind", ADAPTERS)
def test_a_refusal_passes_unchanged_and_counts_nothing(kind):
    meter, forwarded = replay(f"{kind}/chat_err_too_long", STREAM)
    assert forwarded == recording(f"{kind}/chat_err_too_long")[1]
    assert (meter.failed, meter.tally.input, meter.tally.output) == (True, 0, 0)
