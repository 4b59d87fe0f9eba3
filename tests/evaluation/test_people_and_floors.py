"""Users, classes and the floor on speed, in front of a simulated vLLM."""

from dataclasses import replace
from statistics import mean, median

import pytest
from pytest import approx

from evaluation.chunked import Chunked, Hardware
from evaluation.runs import Request, write_run
from evaluation.simulate import simulate
from evaluation.traces import read_trace
from evaluation.workloads import Workload
from gateway.config import parse

CARD = Hardware(decode_ms=20, context_ms=2, prefill_us=5, attention_ns=0, kv_tokens=60_000)


def run(requests, config="{}"):
    return simulate(Workload(sorted(requests, key=lambda each: each.arrival_s)), Chunked(CARD), parse(config))


def flood(count=500, **fields):
    return [Request("batch", 0.5, 1500, 40 + number * 7 % 60, **fields) for number in range(count)]


def chats(tenant="chat", **fields):
    return [Request(tenant, at, 50, 40, **fields) for at in range(0, 90, 6)]


def speed_and_end(floor, batch="{}", chat=None):
    """The chat's tokens a second once the floor has settled, and when the batch ends."""
    own = f"{{min_tokens_per_second: {floor}}}" if floor else "{}"
    done = run(flood() + (chat or chats()), f"tenants: {{chat: {own}, batch: {batch}}}")
    streams = [each for each in done if each.tenant == "chat" and 15 < each.arrival_s < 70]
    speed = median((each.output_tokens - 1) / (each.finished_s - each.first_token_s) for each in streams)
    return speed, max(each.finished_s for each in done if each.tenant == "batch")


@pytest.fixture(scope="module")
def without_floor():
    return speed_and_end(None)


@pytest.mark.parametrize("batch", ["{}", "{min_tokens_per_second: 1}", "{min_tokens_per_second: 16}"])
def test_a_floor_is_kept_whatever_floor_the_batch_has(without_floor, batch):
    speed, end_s = speed_and_end(16, batch)
    assert without_floor[0] < 10
    assert speed >= 16 * 0.9
    assert end_s < without_floor[1] / 0.65


def test_an_unreachable_floor_does_not_stop_the_others(without_floor):
    assert speed_and_end(500)[1] < without_floor[1] * 1.25


def test_a_floor_gives_no_more_than_the_tenants_share():
    rival = [replace(each, tenant="chat") for each in flood()]
    done = run(flood() + rival, "tenants: {chat: {min_tokens_per_second: 30}}")
    first = sorted(done, key=lambda each: each.finished_s)[:500]
    assert sum(each.tenant == "batch" for each in first) == approx(250, abs=25)


def test_a_light_user_waits_as_a_quiet_tenant_does():
    def wait_s(light, config="{}"):
        done = run(flood(user="heavy") + light, config)
        return mean(each.wait_s for each in done if each.input_tokens == 50)

    as_user = wait_s(chats("batch", user="light"))
    assert as_user <= wait_s(chats()) + 0.1
    assert wait_s(chats("batch", user="light"), "tenant_defaults: {users: {enabled: false}}") > as_user + 10


def test_the_priority_column_lowers_and_never_raises():
    def wait_s(job, asks, config="{}"):
        late = [Request("batch", 2, 1501, 50, priority=asks) for _ in range(5)]
        done = run(flood(200, priority=job) + late, config)
        return mean(each.wait_s for each in done if each.input_tokens == 1501)

    assert wait_s("", "high") == wait_s("", "") > 5 * wait_s("low", "")


def test_users_and_priorities_survive_a_round_trip(tmp_path):
    users = ["", "ann", "=1+1", 'a,"b"', "żółw", "007"]
    sent = [
        Request("t", at, 5, 5, user=user, priority=["", "low", "high"][at % 3])
        for at, user in enumerate(users)
    ]
    write_run(run([replace(each) for each in sent]), path := tmp_path / "run.csv")
    assert [(each.user, each.priority) for each in read_trace(path)] == [(e.user, e.priority) for e in sent]


def test_a_user_column_alone_names_the_tenant(tmp_path):
    (path := tmp_path / "t.csv").write_text("user,time,input,output,priority\nann,0,5,5,Flex\nbob,1,5,5,7\n")
    read = [(each.tenant, each.user, each.priority) for each in read_trace(path)]
    assert read == [("ann", "", "low"), ("bob", "", "")]
