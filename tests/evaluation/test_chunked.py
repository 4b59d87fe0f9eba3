from dataclasses import replace

import pytest
from click.testing import CliRunner
from pytest import approx

from evaluation.chunked import Chunked, Hardware
from evaluation.cli import main
from evaluation.runs import Request
from evaluation.simulate import simulate
from evaluation.workloads import Workload, load_workload
from gateway.config import Config

CARD = Hardware(
    decode_ms=10, context_ms=0, prefill_us=100, attention_ns=0, kv_tokens=10_000, step_tokens=1000
)


def direct(*requests, **changes):
    engine = Chunked(replace(CARD, **changes))
    run = simulate(Workload(list(requests)), engine, None)
    assert engine.cache.used == 0
    return run


def reading(name, at, tokens=3200):
    return Request("a", at, tokens + 16, 1, prefix=((name, tokens),))


def test_a_step_takes_the_longer_of_reading_the_weights_and_computing():
    [run] = direct(Request("a", 0, 500, 2), context_ms=2, attention_ns=40)
    assert run.first_token_s == approx(500 * (100e-6 + 250 * 40e-9) + 0.5 * 2e-3)
    assert run.finished_s - run.first_token_s == approx(10e-3 + 0.501 * 2e-3)


@pytest.mark.parametrize(("chunk", "wait"), [(None, 0.51), (200, 0.03)])
def test_a_short_prompt_waits_behind_a_long_one_unless_chunks_are_capped(chunk, wait):
    _, short = direct(Request("a", 0, 5000, 1), Request("b", 0, 100, 1), chunk_tokens=chunk)
    assert short.wait_s == approx(wait)


def test_the_cache_evicts_the_end_of_the_least_recently_used_prompt():
    run = direct(
        *(reading(name, at) for at, name in enumerate("xyxz")), reading("w", 4, 1600), reading("y", 5)
    )
    assert [each.cached_tokens for each in run[:5]] == [0, 0, 3200, 0, 0]
    assert run[5].cached_tokens == approx(10_000 - 2 * 3200 - 1600, abs=80)


@pytest.mark.parametrize(("cache", "at_once"), [(True, 8), (False, 1)])
def test_a_shared_prefix_is_held_once(cache, at_once):
    run = direct(*[Request("a", 0, 6100, 200, prefix=(("book", 6000),))] * 8, prefix_cache=cache)
    assert sum(each.first_token_s < run[0].finished_s for each in run) == at_once


def test_the_newest_request_is_recomputed_when_memory_runs_out():
    older, newer = direct(Request("a", 0, 400, 500), Request("a", 0, 400, 500), kv_tokens=1000)
    assert older.finished_s == approx(0.08 + 499 * 0.01)
    assert newer.first_token_s == older.first_token_s
    assert newer.finished_s == approx(older.finished_s + 0.05 + 399 * 0.01, abs=0.03)


def test_a_conversation_waits_for_each_reply_and_finds_its_history_cached():
    turns = [Request("a", 0, tokens, 100, conversation="c", pause_s=2) for tokens in (1500, 1700, 900)]
    first, second, cut = direct(*turns)
    assert (second.arrival_s, cut.arrival_s) == (first.finished_s + 2, second.finished_s + 2)
    assert [each.cached_tokens for each in (first, second, cut)] == [0, 1584, 0]


def test_a_caller_goes_on_after_a_refusal():
    refused, served = direct(Request("a", 0, 20_000, 1, caller="c"), Request("a", 0, 10, 1, caller="c"))
    assert (refused.finished_s, served.arrival_s) == (None, 1)


def test_endless_callers_stop_at_the_workloads_end_and_repeat_for_a_seed():
    workload = replace(load_workload("agents"), seconds=20)
    first, second = (simulate(workload, Chunked(replace(CARD, kv_tokens=10**6)), Config()) for _ in range(2))
    assert max(each.arrival_s for each in first) <= 20
    assert len({each.caller for each in first if each.tenant == "swarm"}) == 32
    assert [each.finished_s for each in first] == [each.finished_s for each in second]


def test_requests_that_the_engine_cannot_hold_are_explained(tmp_path):
    (trace := tmp_path / "t.csv").write_text(
        "tenant,arrival_s,input_tokens,output_tokens\na,0,12000,5\na,1,5,5"
    )
    (config := tmp_path / "c.yaml").write_text("backends: [{url: 'http://127.0.0.1:1', kv_tokens: 11000}]")

    def complaint(*flags):
        return CliRunner().invoke(main, ["simulate", str(trace), *flags]).stderr

    assert "1 of 2 requests" in complaint()
    assert "--kv-tokens 12005" in complaint()
    assert complaint("--kv-tokens", "12005") == complaint("--engine", "h100") == ""
    assert "11,000 tokens" in complaint("--engine", "h100", "--config", str(config))
    assert "--decode-ms needs --engine l40s" in complaint("--engine", "paged", "--decode-ms", "5")
