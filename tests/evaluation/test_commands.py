import asyncio
import json
import re

import pytest
from click.testing import CliRunner

from evaluation.cli import main
from evaluation.traces import read_trace
from gateway.config import ConfigError, load
from tests.support.processes import free_port
from tests.support.tgi import Tgi

TRACE = "tenant,arrival_s,input_tokens,output_tokens\n<script>$x^$,0,8,4\nb,0.1,6,2\nb,0.2,6,2\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trace.csv").write_text(TRACE)
    return tmp_path


def run(command, code=0):
    result = CliRunner().invoke(main, command, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def test_simulate_score_and_report(folder):
    run("simulate trace.csv --policy rpm --rpm 1 --out rpm.csv")
    run("simulate rpm.csv --direct --engine reserving --out direct.csv")
    scores = json.loads(run("score rpm.csv direct.csv --json"))
    assert [(s["tenants"]["b"]["refused"], s["tenants"]["b"]["service"]) for s in scores.values()] == [
        (1, 10),
        (0, 20),
    ]
    run("report rpm.csv direct.csv --out page.html")
    page = (folder / "page.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert all(f"<th>{title}</th>" in page for title in ("Cancelled", "p95", "Stream tokens/s", "Cached"))
    assert re.findall(r'(?:src|href)="(\w+):', page) == ["data"] * 3


def test_several_files_are_read_with_the_flags_for_their_columns(folder):
    for name in ("x", "y"):
        (folder / f"{name}.csv").write_text("at,in,output\n0,8,4\n500,8,4\n")
    run("simulate x.csv y.csv --column time=at --column input_tokens=in --time-unit ms --out run.csv")
    arrivals = {(each.tenant, each.arrival_s) for each in read_trace(folder / "run.csv")}
    assert arrivals == {("x", 0), ("x", 0.5), ("y", 0), ("y", 0.5)}


def test_a_config_needs_only_the_variables_that_bear_on_scheduling(folder, monkeypatch):
    (folder / "c.yaml").write_text(
        """
        listen: ${UNSET_PORT}
        admin: {api_key: "${UNSET_ADMIN}"}
        tls: {cert_file: "${UNSET_FOLDER}/cert.pem"}
        backends: [{url: "${UNSET_A}", api_key: "${UNSET_KEY}"}, "http://${UNSET_B}:8000"]
        cluster: {url: "redis://:${UNSET_PASSWORD}@redis"}
        cost: {output: "${OUTPUT_PRICE}"}
        tenants: {a: {api_keys: ["${UNSET_KEY_A}"]}, b: {api_keys: ["sha256:${UNSET_KEY_B}"]}}
        """
    )
    assert "cost.output needs the environment variable" in run("simulate trace.csv --config c.yaml", code=2)
    monkeypatch.setenv("OUTPUT_PRICE", "10")
    run("simulate trace.csv --config c.yaml --out run.csv")
    run("report run.csv --config c.yaml --out page.html")
    assert json.loads(run("score run.csv --config c.yaml --json"))["run"]["tenants"]["b"]["service"] == 52
    with pytest.raises(ConfigError, match="UNSET_KEY_A"):
        load(folder / "c.yaml")


@pytest.mark.parametrize("kind", ["openai", "tgi"])
async def test_replay_records_the_servers_own_counts(folder, mock, stack, start_gate, kind):
    gate = await start_gate(mock if kind == "openai" else await stack.enter_async_context(Tgi()))
    await asyncio.to_thread(run, f"replay trace.csv --url {gate.url}/v1 --length-scale 2 --out live.csv")
    live = read_trace(folder / "live.csv")
    assert [(each.input_tokens, each.output_tokens) for each in live] == [(16, 8), (12, 4), (12, 4)]
    assert live[2].arrival_s >= 0.19
    assert await gate.charged("b") == (24, 8)


async def test_the_rpm_policy_refuses_in_the_real_gateway(mock, start_gate):
    gate = await start_gate(mock, policy="rpm", rpm=1)
    output = await asyncio.to_thread(run, f"replay trace.csv --url {gate.url}")
    assert re.search("1 failed: status 429.*requests per minute", output)


async def test_replay_says_how_to_give_keys_and_then_uses_them(mock, start_gate):
    gate = await start_gate(mock, tenants={"a": {"api_keys": [key := "a-long-enough-secret-key"]}})
    command = f"replay trace.csv --url {gate.url} --model m"
    assert "--key TENANT=KEY" in await asyncio.to_thread(run, command, code=2)
    assert "failed" not in await asyncio.to_thread(run, f"{command} --key ={key}")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("simulate flod", "did you mean flood?"),
        ("simulate missing.csv", "missing.csv: No such file"),
        ("simulate flood --out no/run.csv", "there is no folder no"),
        ("simulate flood trace.csv", "only files can be given together"),
        ("simulate trace.csv --column tenat=x", "did you mean tenant?"),
        ("simulate trace.csv --column tenant", "must be FIELD=NAME"),
        ("score trace.csv", "a workload rather than a run"),
        (f"replay trace.csv --url 127.0.0.1:{free_port()}", "cannot use"),
    ],
    ids=range(8),
)
def test_mistakes_are_named(command, cause):
    assert cause in run(command, code=2)
