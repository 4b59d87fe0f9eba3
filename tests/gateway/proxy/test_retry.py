"""All causes of a retry share one count."""

import asyncio

from aiohttp import web


async def test_a_request_that_is_always_dropped_is_sent_three_times(mock, start_gate):
    async def drop(request, seen):
        if seen.body["prompt"] != "dropped":
            await asyncio.sleep(0.05)
            return await mock.generate(request, seen)
        await asyncio.sleep(0.05)
        request.transport.abort()
        return web.Response()

    mock.reply = drop
    gate = await start_gate(mock)
    await asyncio.gather(*(gate.ask() for _ in range(8)))  # Leaves a kept connection for every try.
    reply = await gate.ask(prompt="dropped")
    assert (reply.status, reply.json["error"]["code"]) == (502, "stream_cut")
    assert sum(seen.body["prompt"] == "dropped" for seen in mock.seen) == 3


async def test_a_refusal_of_stream_options_counts_as_a_send(mock, start_gate):
    async def refuse_or_drop(request, seen):
        if "stream_options" in seen.body:
            return web.json_response({"error": {"message": "unknown field stream_options"}}, status=400)
        request.transport.abort()
        return web.Response()

    mock.reply = refuse_or_drop
    gate = await start_gate(mock)
    assert (await gate.ask(stream=True)).status == 502
    assert len(mock.seen) == 3
    assert await gate.charged() == (0, 0)


async def test_a_request_that_alone_is_always_told_the_server_is_full_gets_that_answer(mock, start_gate):
    async def refuse_one(request, seen):
        if seen.body["prompt"] != "refused":
            return await mock.generate(request, seen)
        return web.json_response({"error": {"message": "no room for this one"}}, status=503)

    mock.reply = refuse_one
    gate = await start_gate(mock)
    refused = gate.start(prompt="refused")
    while not refused.done():
        assert (await gate.ask("b")).status == 200
    assert (refused.result().status, refused.result().json["error"]["message"]) == (
        503,
        "no room for this one",
    )
