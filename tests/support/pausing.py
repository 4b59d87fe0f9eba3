"""Makes a real generation pause in mid-stream."""

import asyncio

from tests.support.gate import read, until


def content(reply):
    """A reply's events, without the id and time that must be the same in all of them."""
    if "json" in reply.headers["Content-Type"]:
        return _tidy(reply.json)
    events = reply.events
    assert len({(event.pop("id", None), event.pop("created", None)) for event in events}) == 1
    return _tidy(events)


def _tidy(value):
    """Another batch rounds a log-probability differently, and a second run finds its prompt cached."""
    if isinstance(value, dict):
        return {key: _tidy(each) for key, each in value.items() if key not in ("logprob", "cached_tokens")}
    return [_tidy(each) for each in value] if isinstance(value, list) else value


async def paused_and_unpaused(start_gate, server, path, body):
    """The reply with a pause, the server's own, and the input and output that were charged for the first."""
    gate = await start_gate(
        server, backend={"max_concurrency": 2}, preemption={"enabled": True, "after": "1ms"}
    )
    other = {"model": body.get("model", "m"), "prompt": [1] * 8, "max_tokens": 900, "ignore_eos": True}
    filler = gate.start("flood", stream=True, **other)
    await gate.reaches("flood", running=1)
    victim = gate.start("flood", path, **body)
    await gate.reaches("flood", running=2)
    [_, lease] = gate.gateway.registry.backends[0].server.leases
    await until(lambda: lease.account.output_tokens >= 3)
    assert (await gate.ask("quiet", **other | {"max_tokens": 2})).status == 200
    reply = await victim
    filler.cancel()
    await asyncio.wait([filler])
    assert (lease.account.pauses, reply.cut) == (1, False)
    direct = await read(gate.http.post(server.url + path, json=body))
    return content(reply), content(direct), (lease.account.input_tokens, lease.account.output_tokens)
