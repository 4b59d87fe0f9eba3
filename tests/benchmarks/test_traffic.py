import socket
import sys
from dataclasses import replace

import click
import msgspec
import pytest
from click.testing import CliRunner

from benchmarks import timed_servers
from benchmarks.traffic import hardware, main
from benchmarks.traffic_figures import cached_part, summary
from benchmarks.traffic_runs import Case, HiddenLengths, Result
from evaluation.runs import Request
from evaluation.workloads import Workload
from tests.support.mock import DONE, event
from tests.support.processes import free_port


def request(tenant, arrival_s, first_token_s=None, finished_s=None, **fields):
    return Request(tenant, arrival_s, 100, 11, first_token_s=first_token_s, finished_s=finished_s, **fields)


def test_only_what_falls_between_the_warm_up_and_the_end_counts():
    run = [
        request("quiet", 0, 9, 9.5, cached_tokens=100),
        request("quiet", 9, 11, 13, cached_tokens=50),
        request("quiet", 12),
        request("batch", 0, 5, 12),
        request("batch", 0, 15, 21),
        request("batch", 0, 15, 20, cancelled=True),
    ]
    figures = summary(run, 10, 20)
    assert [figures[name] for name in ("requests_s", "wait_p95", "speed", "refused")] == [0.1, 2, 5, 1]
    assert cached_part(run, 10, 20) == 50 / 300


@pytest.mark.parametrize("unserved", [request("quiet", 13, cancelled=True), request("quiet", 13, 50, 60)])
def test_a_wait_that_is_open_at_the_end_counts_as_far_as_it_got(unserved):
    figures = summary([unserved], 10, 20)
    assert (figures["wait_p50"], figures["refused"]) == (7, 0)


def test_a_conversations_wait_runs_on_through_refusals():
    run = [request("swarm", 4, conversation="c"), request("swarm", 12, 13, 14, conversation="c")]
    figures = summary(run, 10, 20)
    assert (figures["longest_wait"], figures["turns_s"]) == (9, {"swarm": 0.1})


async def test_chats_hide_their_length_and_each_sender_keeps_to_one_server(start_mock):
    one, two = await start_mock(), await start_mock()
    for mock in (one, two):
        mock.sends(event({"choices": [{"delta": {"content": " reply"}, "finish_reason": "stop"}]}), DONE)
    turns = [Request("a", 0, tokens, 7, prefix=(("system", 5),), conversation="c") for tokens in (10, 30)]
    await HiddenLengths("", urls=[one.url, two.url]).run(Workload([*turns, Request("b", 0, 4, 2)]))
    first, second = (seen.body for seen in one.seen)
    assert (first["seed"], first["max_tokens"], len(two.seen)) == (7, 4096, 1)
    assert [message["role"] for message in first["messages"]] == ["system", "user"]
    assert second["messages"][:3] == [*first["messages"], {"role": "assistant", "content": "reply"}]


def test_kept_runs_are_not_repeated_and_the_table_shows_their_medians(tmp_path):
    for route, counts in {"direct": (120, 240, 1200), "gateway": (60, 120, 120)}.items():
        for seed, count in enumerate(counts):
            result = Result([request("batch", 0, 70, 80)] * count + [request("quiet", 70, 71, 73)], 0.25)
            case = Case("short", route, seed=seed)
            (tmp_path / f"{case.name}.json").write_bytes(msgspec.json.encode(result))
    output = CliRunner().invoke(main, f"--workload short --seed 0 --seed 1 --seed 2 --keep {tmp_path}").output
    assert "| `short` | Fairgate | 1.00 | 50% | 1.00 / 1.00 | 5.0 | 25% | 0 |" in output


def test_each_setting_has_a_result_of_its_own():
    case = Case("short", "direct")
    changes = {
        "workload": "agents",
        "route": "gateway",
        "pace": "h100",
        "servers": 2,
        "flags": ("-x",),
        "seed": 2,
    }
    assert len({case.name, *(replace(case, **{name: value}).name for name, value in changes.items())}) == 7


def test_the_simulator_gets_the_servers_pace_and_flags():
    flags = ("--no-enable-prefix-caching", "--long-prefill-token-threshold=512")
    engine = hardware(Case("short", "direct", flags=flags))
    assert (engine.decode_ms, engine.context_ms, engine.prefill_us) == pytest.approx((22, 0.175, 90))
    assert (engine.prefix_cache, engine.chunk_tokens) == (False, 512)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "--vllm is needed"),
        ("--vllm .", "there is no"),
        ("--vllm . --route kvwarden", "needs --kvwarden"),
        ("--simulator --servers 2", "nothing like a pool"),
        ("--simulator -- --max-num-seqs 4", "nothing like --max-num-seqs 4"),
    ],
)
def test_mistakes_are_named_before_any_run(options, cause):
    result = CliRunner().invoke(main, options)
    assert result.exit_code == 2
    assert cause in result.output


async def test_a_child_is_stopped_when_a_run_fails(tmp_path):
    port = free_port()
    server = [sys.executable, "-m", "http.server", port, "--bind", "127.0.0.1", "--directory", tmp_path]
    with pytest.raises(KeyError):
        async with timed_servers.child(server, f"http://127.0.0.1:{port}/"):
            raise KeyError
    with socket.socket() as caller, pytest.raises(ConnectionRefusedError):
        caller.connect(("127.0.0.1", port))


async def test_a_child_that_dies_shows_its_last_words(mock):
    with pytest.raises(click.ClickException, match="did not come up:\nno such model"):
        async with timed_servers.child([sys.executable, "-c", "exit('no such model')"], f"{mock.url}/absent"):
            pass
