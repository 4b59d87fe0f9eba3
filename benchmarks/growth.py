"""The gateway's costs at a usual size and at ten times that. It needs Linux."""

import asyncio
import gc
import json
import random
import resource
import statistics
import tempfile
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import click
import uvloop

from benchmarks.cheap_http import TICK_S, Caller, chat_request
from benchmarks.overhead import cpu_s, mock_server, port_of, resident_mb
from gateway.config import Config, policy_of
from policies import Capacity, Demand, Scheduler, Server, Tenant, Usage
from tests.support.gate import yaml_for
from tests.support.processes import gateway_process


def decision_us(tenants, capacity, turns=5000):
    """The time that `admit` takes for each admission, as one request after another ends and is replaced."""
    rng, server = random.Random(0), Server(capacity)
    scheduler = Scheduler(policy_of(Config()), [server])

    def submit(tenant):
        scheduler.submit(tenant, Demand(input_tokens=rng.randint(200, 400), limit=rng.randint(40, 120)), 0)

    for tenant in [Tenant(str(number)) for number in range(tenants)]:
        for _ in range(3):
            submit(tenant)
    scheduler.admit(0)
    gc.freeze()
    spent = admitted = 0
    for _ in range(turns):
        account = next(iter(server.leases)).account
        scheduler.settle(account, Usage(account.demand.input_tokens, 80), 0, complete=True)
        submit(account.tenant)
        began = time.perf_counter()
        admitted += len(scheduler.admit(0))
        spent += time.perf_counter() - began
    return spent / admitted * 1e6, len(server.leases)


def user_decision_us(users, turns=5000):
    """The same for one tenant with this many backlogged users, timing a request's whole bookkeeping."""
    server, tenant = Server(Capacity(slots=64)), Tenant("front-end")
    scheduler = Scheduler(policy_of(Config()), [server])
    for user in [Tenant(str(number)) for number in range(users)]:
        for _ in range(2):
            scheduler.submit(tenant, Demand(input_tokens=300, limit=80), 0, user=user)
    scheduler.admit(0)
    gc.freeze()
    began = time.perf_counter()
    for _ in range(turns):
        account = next(iter(server.leases)).account
        scheduler.settle(account, Usage(300, 80), 0, complete=True)
        scheduler.submit(tenant, Demand(input_tokens=300, limit=80), 0, user=account.user)
        scheduler.admit(0)
    return (time.perf_counter() - began) / turns * 1e6


@contextmanager
def gateway_for(mock, **keys):
    with tempfile.TemporaryDirectory() as folder:
        (config := Path(folder, "fairgate.yaml")).write_text(yaml_for(mock, **keys))
        with gateway_process("--config", config) as gateway:
            yield gateway


def queued(gateway):
    with urllib.request.urlopen(f"{gateway.admin_url}/status") as reply:
        return sum(tenant["queued"] for tenant in json.load(reply)["tenants"].values())


async def waiting_kb(gateway, connections):
    callers = [await Caller.connect(port_of(gateway))]
    callers[0].send(chat_request(10**6))  # It holds the only slot.
    await asyncio.sleep(0.3)
    before = resident_mb(gateway.process)
    for number in range(connections):
        callers.append(await Caller.connect(port_of(gateway)))
        callers[-1].send(chat_request(4, tenant=number % 10))
    await asyncio.to_thread(gateway.wait_for, lambda: queued(gateway) == connections, 30)
    grown_kb = (resident_mb(gateway.process) - before) * 1000
    for caller in callers:
        caller.transport.abort()
    return grown_kb / connections - len(chat_request(4)) / 1000


async def large_prompt_ms(gateway, megabytes):
    """The request's time, and the longest that it held up a stream beside it."""
    bystander, caller = [await Caller.connect(port_of(gateway)) for _ in range(2)]
    bystander.send(chat_request(10**6))
    request, times = chat_request(4, prompt='A "line" of text.\n' * (megabytes * 10**6 // 21)), []
    await asyncio.sleep(0.3)
    for _ in range(5):
        began = time.perf_counter()
        await caller.ask(request, 4)
        times.append((time.perf_counter() - began) * 1000)
        await asyncio.sleep(0.1)
    for each in (bystander, caller):
        each.transport.abort()
    return statistics.median(times), (bystander.longest_gap_s - TICK_S) * 1000


@click.command(help=__doc__)
def main():
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    for tenants in (1000, 10_000):
        print(
            f"{tenants} backlogged tenants: {decision_us(tenants, Capacity(slots=64))[0]:.1f} µs a decision"
        )
    for users in (10_000, 100_000):
        print(f"{users} backlogged users: {user_decision_us(users):.1f} µs a request")
    for size in (100, 1000):
        each_us, running = decision_us(1000, Capacity(kv_tokens=size * 365))
        print(f"{running} running, limited by forecast memory: {each_us:.0f} µs an admission")
    with mock_server() as mock:
        for connections in (500, 5000):  # At most a third of the limit on open files may wait.
            with gateway_for(mock, backend={"max_concurrency": 1}) as gateway:
                print(f"{connections} waiting: {uvloop.run(waiting_kb(gateway, connections)):.1f} KB each")
        began = time.perf_counter()
        with gateway_process("--backend", mock.url) as gateway:
            print(f"Ready in {time.perf_counter() - began:.2f} s")
            before = cpu_s(gateway.process)
            time.sleep(5)
            busy = (cpu_s(gateway.process) - before) / 5
            print(f"Idle: {resident_mb(gateway.process):.0f} MB, {busy:.2%} of a core")
            for megabytes in (1, 10):
                took, held = uvloop.run(large_prompt_ms(gateway, megabytes))
                print(f"{megabytes} MB of prompt: {took:.0f} ms; another stream is up to {held:.0f} ms late")


if __name__ == "__main__":
    main()
