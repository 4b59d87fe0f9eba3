import asyncio
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends import Problem
from gateway.config.schema import LimitsConfig
from gateway.proxy import body_shape
from tests.support.gate import read, until
from tests.support.mock import forever

ONE_SLOT = {"max_concurrency": 1}
HEAD = b"POST /v1/completions HTTP/1.1\r\nHost: x\r\nX-Tenant-ID: %b\r\nContent-Length: 9000\r\n\r\n"


def refusal(reply):
    return reply.status, reply.json["error"]["code"], reply.headers.get("Retry-After")


async def fill(gate, tenant, count, **body):
    """Start requests one by one, so that their order is known."""
    tasks = []
    for total in range(1, count + 1):
        tasks.append(gate.start(tenant, **body))

        async def arrived(total=total):
            state = await gate.tenant(tenant)
            return state.get("queued", 0) + state.get("running", 0) == total

        await until(arrived)
    return tasks


async def statuses(*tasks):
    return [reply.status for reply in await asyncio.gather(*tasks)]


@pytest.fixture
def send_raw(stack):
    async def send(gate, data):
        reader, writer = await asyncio.open_connection("127.0.0.1", int(gate.url.rpartition(":")[2]))
        stack.callback(writer.close)
        writer.write(data)
        return reader

    return send


@pytest.mark.parametrize(
    ("limit", "fits", "too_much", "expected"),
    [
        ({"body_nesting": 3}, {"x": [[1]]}, {"x": [[[1]]]}, (400, "body_too_deep")),
        ({"body_items": 20}, {"x": [[]] * 14}, {"x": [[]] * 15}, (413, "body_too_complex")),
        ({"sequences": 4}, {"n": 4}, {"n": 3, "prompt": [[1], [2]]}, (400, "too_many_sequences")),
    ],
)
async def test_a_body_passes_at_its_limit_and_not_above(mock, start_gate, limit, fits, too_much, expected):
    gate = await start_gate(mock, limits=limit)
    assert (await gate.ask(**fits)).status == 200
    assert refusal(await gate.ask(**too_much)) == (*expected, None)
    assert len(mock.seen) == 1


@pytest.mark.parametrize("limit", [{"queued_requests_per_tenant": 2}, {"queued_bytes_per_tenant": 3500}])
async def test_a_tenants_full_queue_refuses_it_alone(mock, start_gate, limit):
    gate, release, body = await start_gate(mock, backend=ONE_SLOT, limits=limit), mock.holds(), "x" * 1000
    tasks = await fill(gate, "a", 3, prompt=body)
    assert refusal(await gate.ask(prompt=body)) == (429, "tenant_queue_full", "5")
    tasks += await fill(gate, "b", 2, prompt=body)
    release.set()
    assert await statuses(*tasks) == [200] * 5
    assert mock.most_running == 1


@pytest.mark.parametrize("limit", [{"queued_requests": 3}, {"queued_bytes": 4500}])
async def test_when_all_is_full_the_longest_queue_loses_its_newest(mock, start_gate, limit):
    gate, release, body = await start_gate(mock, backend=ONE_SLOT, limits=limit), mock.holds(), "x" * 1000
    *kept, newest = await fill(gate, "loud", 4, prompt=body)
    kept += await fill(gate, "quiet", 1, prompt=body)
    assert refusal(await newest) == (429, "queue_full", "5")
    assert refusal(await gate.ask("loud", prompt=body)) == (429, "queue_full", "5")
    release.set()
    assert await statuses(*kept) == [200] * 4
    room = gate.gateway.services.limiter.total
    assert (room.requests, room.bytes) == (0, 0)


async def test_the_queue_timeout_ends_a_wait_but_not_a_running_request(mock, start_gate):
    gate, release = await start_gate(mock, backend=ONE_SLOT, timeouts={"queue": "50ms"}), mock.holds()
    running = await fill(gate, "a", 1)
    assert refusal(await gate.ask("b")) == (429, "queue_timeout", "5")
    release.set()
    assert await statuses(*running) == [200]
    assert await gate.charged("b") == (0, 0)


@pytest.mark.parametrize(("timeout", "stream"), [("whole_reply", False), ("first_token", True)])
async def test_each_kind_of_reply_has_its_own_timeout(mock, start_gate, timeout, stream):
    gate = await start_gate(mock, timeouts={timeout: "50ms"})
    mock.token_s = 0.2
    assert refusal(await gate.ask(stream=stream))[:2] == (
        504,
        "first_token_timeout" if stream else "reply_timeout",
    )
    assert (await gate.ask(stream=not stream, max_tokens=1)).status == 200


async def test_a_tenant_at_its_concurrency_waits_and_holds_up_nobody(mock, start_gate):
    gate, release = await start_gate(mock, tenants={"a": ONE_SLOT}), mock.holds()
    tasks = await fill(gate, "a", 3) + await fill(gate, "b", 2)
    assert [(await gate.tenant(name))["running"] for name in "ab"] == [1, 2]
    release.set()
    assert await statuses(*tasks) == [200] * 5


@pytest.mark.parametrize(("limit", "value"), [("requests_per_minute", 1), ("tokens_per_minute", 60)])
async def test_a_tenant_over_its_rate_is_told_when_to_return(mock, start_gate, limit, value):
    gate = await start_gate(mock, tenant_defaults={limit: value}, tenants={"big": {limit: 10_000}})
    assert (await gate.ask(max_tokens=117)).status == 200
    status, reason, retry_after = refusal(await gate.ask())
    assert (status, reason) == (429, limit)
    assert 30 < int(retry_after) <= 61
    assert [(await gate.ask("big", max_tokens=117)).status for _ in range(2)] == [200, 200]


async def test_a_tenants_output_limit_caps_what_the_server_is_asked_for(mock, start_gate):
    gate = await start_gate(mock, tenants={"a": {"max_output_tokens": 5}})
    for tenant, asked in (("a", 50), ("a", None), ("a", 2), ("b", 50)):
        await gate.ask(tenant, max_tokens=asked)
    assert [seen.body["max_tokens"] for seen in mock.seen] == [5, 5, 2, 50]


async def test_idle_tenants_are_forgotten_and_busy_or_listed_ones_are_not(mock, start_gate):
    gate = await start_gate(mock, limits={"tenants": 2}, tenants={"listed": {}})
    for name in "wxyz":
        await gate.ask(name)
    assert list((await gate.status())["tenants"]) == ["listed", "y", "z"]
    release = mock.holds()
    tasks = await fill(gate, "a", 1) + await fill(gate, "b", 1) + await fill(gate, "listed", 1)
    assert refusal(await gate.ask("c")) == (503, "too_many_tenants", "5")
    release.set()
    assert await statuses(*tasks) == [200] * 3


async def test_unqueued_requests_are_bounded_for_each_tenant(mock, start_gate):
    gate = await start_gate(mock, backend={"allow": ["GET /slow"]}, limits={"reads_per_tenant": 1})
    mock.pages["/slow"] = lambda request: forever()

    def get(path, tenant):
        return read(gate.http.get(gate.url + path, headers={"X-Tenant-ID": tenant}))

    held = asyncio.create_task(get("/slow", "a"))
    await until(lambda: any(seen.path == "/slow" for seen in mock.got))
    assert refusal(await get("/v1/models", "a")) == (429, "too_many_reads", "1")
    assert (await get("/v1/models", "b")).status == 200
    held.cancel()


async def test_replies_carry_a_request_id_and_the_time_queued(mock, start_gate):
    gate, release = await start_gate(mock, backend=ONE_SLOT), mock.holds()
    tasks = await fill(gate, "a", 2, stream=True)
    await asyncio.sleep(0.1)
    release.set()
    replies = [*await asyncio.gather(*tasks), await gate.ask(), await gate.ask(path="/nowhere")]
    assert len({reply.headers["x-fairgate-request-id"] for reply in replies}) == 4
    assert all(reply.headers["x-request-id"] == reply.headers["x-fairgate-request-id"] for reply in replies)
    assert int(replies[1].headers["x-fairgate-queue-ms"]) >= 95


async def test_slow_senders_are_cut_off(mock, start_gate, send_raw):
    gate = await start_gate(mock, timeouts={"request": 0.3})
    second = b"GET /health HTTP/1.1\r\nHost: x\r\n\r\nPOST /v1/comp"
    silent, half_head, kept, half_body = [
        await send_raw(gate, data) for data in (b"", HEAD[:30], second, HEAD % b"a" + b"{")
    ]
    async with asyncio.timeout(20):
        assert await silent.read() == await half_head.read() == b""
        assert (await kept.read()).count(b"HTTP/1.1") == 1
        assert b" 408 " in await half_body.readline()
    assert gate.gateway.services.limiter.total.bytes == 0


async def test_a_body_that_is_still_arriving_can_lose_its_room(mock, start_gate, send_raw):
    release = mock.holds()
    gate = await start_gate(mock, backend={"max_concurrency": 1}, limits={"queued_bytes": 5000})
    running = gate.start("quiet")
    await gate.reaches("quiet", running=1)
    room = 4990 - gate.gateway.services.limiter.total.bytes  # The running request's body counts too.
    slow = await send_raw(gate, HEAD % b"slow" + b" " * room)
    await until(lambda: gate.gateway.services.limiter.total.bytes == 4990)
    waiting = gate.start("quiet")
    assert b" 429 " in await asyncio.wait_for(slow.readline(), 20)
    release.set()
    assert await statuses(running, waiting) == [200, 200]


def depth_and_items(value):
    if not isinstance(value, list | dict):
        return 0, isinstance(value, str)
    inner = [
        depth_and_items(each) for each in (value if isinstance(value, list) else [*value, *value.values()])
    ]
    return 1 + max((depth for depth, _ in inner), default=0), 1 + sum(items for _, items in inner)


TEXT = st.text('\\"[]{}a\n', max_size=6)
JSON = st.recursive(
    TEXT | st.none(), lambda inner: st.lists(inner) | st.dictionaries(TEXT, inner), max_leaves=10
)


@given(JSON, st.integers(1, 9))
def test_depth_and_items_are_exact_wherever_the_slices_fall(value, slice_bytes):
    data, (depth, items) = json.dumps([value]).encode(), depth_and_items([value])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(body_shape, "_SLICE_BYTES", slice_bytes)
        body_shape.check_shape(data, LimitsConfig(body_nesting=depth, body_items=items))
        for tighter in (LimitsConfig(body_nesting=depth - 1), LimitsConfig(body_items=items - 1)):
            with pytest.raises(Problem):
                body_shape.check_shape(data, tighter)
