"""Drives the callers, the servers and the upsets of a soak."""

import asyncio
import json
import random
import re
import signal
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import aiohttp
from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.soak.audit import Audit
from benchmarks.soak.stories import TENANTS, Story
from tests.support.gate import Gate, read, until, yaml_for
from tests.support.mock import DONE, Mock, begin, chunk, event, forever, usage
from tests.support.processes import gateway_process

CALLERS = 64
PADDING = b": " + b"." * 2**16 + b"\n\n"


class Soak:
    def __init__(self, requests, seed, folder):
        self.rng = random.Random(seed)
        self.stories = [Story.draw(serial, self.rng) for serial in range(requests)]
        self.config, self.usage_log = folder / "fairgate.yaml", folder / "usage.jsonl"
        self.mocks = [Mock(), Mock()]
        self.begun = 0
        self.upsets = Counter()
        self.memory = []
        self.audit = Audit()
        self._arrivals = {}

    async def run(self):
        async with self.mocks[0], self.mocks[1], aiohttp.ClientSession() as http:
            for mock in self.mocks:
                mock.reply = self._reply
            self._configure(self.mocks)
            with gateway_process("--config", self.config, ready="/healthz") as self.child:
                self.gate = Gate(self.child.url, self.child.admin_url, http)
                await self._all_up()
                files, began = await self._total("process_open_fds"), time.monotonic()
                stories = iter(self.stories)
                await asyncio.gather(self._upset(), *(self._caller(stories) for _ in range(CALLERS)))
                self.audit.figures["seconds"] = round(time.monotonic() - began)
                await self._check_nothing_is_held(files)
                metrics, status = await self._metrics(), await self.gate.status()
                await self._check_waiting_room_is_empty()
                self.child.process.terminate()
                self.audit.expect(
                    await asyncio.to_thread(self.child.process.wait, 20) == 0, "an unclean exit"
                )
                self.audit.expect("Traceback" not in self.child.output, self.child.output[-3000:])
        lines = [json.loads(line) for line in self.usage_log.read_text().splitlines()]
        self.audit.compare(
            self.stories, [line for line in lines if line["tenant"] != "afterwards"], metrics, status
        )

    async def _reply(self, request, seen):
        if "seed" not in seen.body:
            return await self.mocks[0].generate(request, seen)
        story = self.stories[seen.body["seed"]]
        story.made = 0
        if arrival := self._arrivals.get(story.serial):
            arrival.set()
        if story.kind == "server_refuses":
            return web.json_response({"error": {"message": "no"}}, status=400)
        with suppress(ConnectionError):
            response = await begin(request) if story.streams else None
            while story.made < story.tokens_to_make:
                await asyncio.sleep(0.001 if story.made % 4 == 0 else 0)
                if story.streams:
                    await response.write(chunk(finish="length" if story.made + 1 == story.outputs else None))
                story.made += 1
            if story.kind == "plain":
                counts = usage(story.inputs, story.made)
                if not story.streams:
                    choice = {"index": 0, "text": "x" * story.made, "finish_reason": "length"}
                    return web.json_response({"choices": [choice], "usage": counts})
                await response.write(event({"choices": [], "usage": counts}) + DONE)
                return response
            if story.kind.startswith("reader"):
                for _ in range(400):
                    await response.write(PADDING)
            if story.kind == "server_resets" and request.transport:
                request.transport.abort()
        return await forever()

    async def _caller(self, stories):
        for story in stories:
            self.begun += 1
            async with asyncio.timeout(60):
                misbehaves = story.kind.startswith(("leaves", "reader"))
                await (self._misbehave(story) if misbehaves else self._ask(story))

    async def _ask(self, story):
        url, headers = self.gate.url + "/v1/completions", {"X-Tenant-ID": story.tenant}
        reply = await read(self.gate.http.post(url, data=story.body, headers=headers))
        story.id, story.status = reply.headers.get("x-fairgate-request-id"), reply.status
        story.whole = reply.status == 200 and not reply.cut

    async def _misbehave(self, story):
        body = story.body
        head = (
            f"POST /v1/completions HTTP/1.1\r\nHost: x\r\nX-Tenant-ID: {story.tenant}\r\n"
            f"Expect: 100-continue\r\nContent-Length: {len(body)}\r\n\r\n"
        ).encode()
        reader, writer = await asyncio.open_connection("127.0.0.1", int(self.gate.url.rpartition(":")[2]))

        async def answered_with(status):
            reply = await reader.readuntil(b"\r\n\r\n")
            if found := re.search(rb"x-fairgate-request-id: (\w+)", reply):
                story.id, story.status = found[1].decode(), int(reply.split()[1])
            return int(reply.split()[1]) == status

        arrival = self._arrivals[story.serial] = asyncio.Event()
        try:
            if story.kind == "leaves_in_headers":
                writer.write(head[:40])
                return
            writer.write(head)
            if not await answered_with(100):  # Proof that the gateway has the request, and owes an outcome.
                return
            writer.write(body[:-5] if story.kind == "leaves_in_body" else body)
            if story.kind == "leaves_before_output":
                with suppress(TimeoutError):
                    await asyncio.wait_for(arrival.wait(), 2)
            elif story.kind == "leaves_in_stream" and await answered_with(200):
                with suppress(asyncio.IncompleteReadError, ConnectionError):
                    for _ in range(story.fault_at):
                        await reader.readuntil(b'"text"')
            elif story.kind.startswith("reader") and await answered_with(200):
                await asyncio.sleep(1.5 if story.kind == "reader_stalls" else 0.2)
        finally:
            del self._arrivals[story.serial]
            writer.transport.abort()

    async def _upset(self):
        """Kills and reloads, spaced by the count of requests so that a slow machine sees as many."""
        total = len(self.stories)
        upsets = (self._kill, self._reweigh, self._remove_and_return, self._break_config)
        for turn, due in enumerate(range(0, total, min(total // 8, 1000))):
            await until(lambda due=due: self.begun > due, within_s=120)
            self.memory.append((self.begun, await self._total("process_resident_memory_bytes") / 2**20))
            upset = upsets[turn % len(upsets)]
            self.upsets[upset.__name__.lstrip("_")] += 1
            await upset()
            for mock in self.mocks:
                mock.seen.clear()
                mock.got.clear()

    async def _kill(self):
        mock = self.rng.choice(self.mocks)
        await mock.stop()
        for story in self.stories[max(self.begun - 200, 0) : self.begun]:
            story.near_a_kill = True
        await asyncio.sleep(0.2)
        await mock.restart()

    async def _reweigh(self):
        await self._reload(self.mocks)

    async def _remove_and_return(self):
        await self._reload([self.rng.choice(self.mocks)])
        await self._reload(self.mocks)

    async def _break_config(self):
        await self._reload(self.mocks, wieght=2)

    async def _reload(self, mocks, **keys):
        before = await self._total("fairgate_config_reloads_total")

        async def reloaded():
            await asyncio.sleep(0.05)
            return await self._total("fairgate_config_reloads_total") > before

        self._configure(mocks, **keys)
        self.child.process.send_signal(signal.SIGHUP)
        await until(reloaded)

    def _configure(self, mocks, limits=None, **keys):
        waits = dict.fromkeys(("first_token", "idle", "whole_reply"), 1) | {"stalled_reader": 0.5}
        draft = self.config.with_suffix(".new")
        draft.write_text(
            yaml_for(
                *mocks,
                backend={"max_concurrency": 24, "kv_tokens": 4000},
                tenants={name: {"weight": self.rng.randint(1, 4)} for name in TENANTS},
                limits={"body_bytes": 10_000, "tenants": 500, "metric_tenants": 10} | (limits or {}),
                timeouts=waits,
                usage_log=str(self.usage_log),
                **keys,
            )
        )
        draft.replace(self.config)

    async def _metrics(self):
        page = (await self.gate.admin("/metrics")).body.decode()
        return [sample for family in text_string_to_metric_families(page) for sample in family.samples]

    async def _total(self, name):
        page = (await self.gate.admin("/metrics")).body.decode()
        return sum(float(line.split()[-1]) for line in page.splitlines() if line.startswith(name))

    async def _all_up(self):
        async def up():
            return [each["healthy"] for each in (await self.gate.status())["backends"]] == [True, True]

        await until(up)

    async def _check_nothing_is_held(self, files_before):
        held = {}

        async def released():
            await asyncio.sleep(0.1)
            status = await self.gate.status()
            held.update(
                requests=sum(abs(t["queued"]) + abs(t["running"]) for t in status["tenants"].values()),
                leases=sum(each["running"] for each in status["backends"]),
                kv_tokens=sum(abs(each["kv_used"]) for each in status["backends"]),
                on_servers=sum(mock.running for mock in self.mocks),
            )
            return not any(held.values())

        async def closed():
            await asyncio.sleep(0.2)
            # Health checks and scrapes keep up to two connections to each server.
            held["files"] = max(await self._total("process_open_fds") - files_before - 4, 0)
            return not held["files"]

        try:
            await until(released)
            async with self.gate.http:  # Its idle connections are not the gateway's doing.
                self.gate.http = aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True))
            await until(closed)
        except TimeoutError:
            self.audit.faults.append(f"still held: {held}")

    async def _check_waiting_room_is_empty(self):
        """Its count is not published, but a room just large enough for one request shows any leak."""
        body = {"prompt": [7], "max_tokens": 1}
        await self._reload(self.mocks, limits={"queued_bytes": len(json.dumps(body))})
        await self._all_up()
        async with self.gate.http:
            before = await self._total('fairgate_requests_total{outcome="rejected"')
            reply = await self.gate.ask("afterwards", **body)
            shed = await self._total('fairgate_requests_total{outcome="rejected"') - before
        self.audit.expect(reply.status == 200 and not shed, f"the waiting room is not empty: {reply.body}")


async def soak(requests, seed):
    with tempfile.TemporaryDirectory() as folder:
        run = Soak(requests, seed, Path(folder))
        await run.run()
        return run
