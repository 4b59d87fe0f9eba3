import asyncio

from pytest import approx

from tests.support.gate import until


async def test_backlogged_tenants_of_unlike_shapes_get_service_by_weight(start_mock, start_gate):
    mock = await start_mock(token_s=0.001)
    weights = {"short": 1, "wordy": 2, "long": 3}
    shapes = {"short": (4, 4), "wordy": (80, 6), "long": (8, 30)}
    tenants = {name: {"weight": weight} for name, weight in weights.items()}
    gate = await start_gate(mock, backend={"max_concurrency": 6}, tenants=tenants)
    idle_slots = []

    async def flood(name):
        words, tokens = shapes[name]
        for _ in range(10_000):
            await gate.ask(name, prompt="word " * words, max_tokens=tokens, stream=True)

    async def served(total):
        status = await gate.status()
        idle_slots.append(6 - status["backends"][0]["running"])
        service = {name: tenant["service"] for name, tenant in status["tenants"].items()}
        return sum(service.values()) > total and service

    callers = [asyncio.create_task(flood(name)) for name in weights for _ in range(12)]
    before = await until(lambda: served(3000))
    idle_slots.clear()
    after = await until(lambda: served(60_000), within_s=120)
    for caller in callers:
        caller.cancel()
    await asyncio.wait(callers)

    given = {name: after[name] - before[name] for name in weights}
    assert {name: 6 * given[name] / sum(given.values()) for name in weights} == approx(weights, rel=0.05)
    assert mock.most_running == 6
    assert sum(idle_slots) / len(idle_slots) < 0.3


async def test_a_quiet_tenant_goes_ahead_of_a_backlog(mock, start_gate):
    release = mock.holds()
    gate = await start_gate(mock, backend={"max_concurrency": 1})
    calls = [gate.start("flood") for _ in range(20)]
    await gate.reaches("flood", queued=19)
    calls.append(gate.start("quiet"))
    await gate.reaches("quiet", queued=1)
    release.set()
    await asyncio.gather(*calls)
    assert [seen.headers["X-Tenant-ID"] for seen in mock.seen].index("quiet") == 1


async def test_the_kv_budget_limits_what_is_sent(mock, start_gate):
    release = mock.holds()
    gate = await start_gate(mock, backend={"kv_tokens": 350})
    calls = [gate.start(prompt=list(range(90)), max_tokens=10) for _ in range(5)]
    await gate.reaches(running=3, queued=2)
    release.set()
    assert [reply.status for reply in await asyncio.gather(*calls)] == [200] * 5


async def test_callers_without_keys_are_told_apart(mock, start_gate):
    gate = await start_gate(mock)
    for headers in ({"x-llm-d-inference-fairness-id": "team"}, {"Authorization": "Bearer hf_secret"}, {}):
        await gate.ask("", headers=headers)
    team, token, peer = (await gate.status())["tenants"]
    assert (team, peer) == ("team", "127.0.0.1")
    assert token.startswith("key-")
    assert "secret" not in token
    assert mock.seen[1].headers["Authorization"] == "Bearer hf_secret"
