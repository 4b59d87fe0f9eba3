import math
import random

from pytest import approx

from policies import PREDICTORS, Capacity, Demand, Policy, Scheduler, Server, Tenant, Usage
from policies.lengths import Lengths


class Gate:
    def __init__(self, predictor):
        self.scheduler = Scheduler(Policy(predictor=PREDICTORS[predictor]), [Server(Capacity())])

    def run(self, name, output=0, *, limit=math.inf, complete=True):
        """Serve one request, and return what was predicted for it."""
        account = self.scheduler.submit(Tenant(name), Demand(input_tokens=5, limit=limit), 0)
        self.scheduler.admit(0)
        self.scheduler.settle(account, Usage(5, output) if output else None, 0, complete=complete)
        return account.predicted_output


def test_last5_is_the_mean_of_the_tenants_last_five():
    gate = Gate("last5")
    assert [gate.run("a", n) for n in (10, 20, 30, 40, 50, 60, 70)] == [0, 10, 15, 20, 25, 30, 40]
    assert gate.run("b") == 0


def test_auto_learns_each_tenant_and_falls_back_on_everyone():
    gate = Gate("auto")
    for _ in range(4):
        gate.run("short", 10)
        gate.run("long", 300)
    assert gate.run("short") == approx(10)
    assert gate.run("long") == approx(300)
    assert gate.run("new") == approx(155, rel=0.15)


def test_auto_respects_the_limit():
    gate = Gate("auto")
    assert gate.run("a", limit=7) == 7
    for length in (10, 10, 500, 500):
        gate.run("a", length)
    assert gate.run("a", limit=100) == approx(55)


def test_auto_is_not_skewed_by_cancelled_requests():
    rng, gate = random.Random(0), Gate("auto")
    for _ in range(200):
        gate.run("a", rng.randint(150, 250))
        for _ in range(3):
            gate.run("a", rng.randint(1, 160), complete=False)
    assert gate.run("a") == approx(200, rel=0.08)


def test_replies_cut_by_a_small_limit_do_not_shorten_the_prediction_for_a_large_one():
    gate = Gate("auto")
    for _ in range(10):
        gate.run("a", 5, limit=5)
        gate.run("a", 400, limit=1000)
    assert gate.run("a", limit=1000) == approx(400)


def test_what_is_left_is_judged_from_replies_that_got_as_far():
    lengths = Lengths(window=8)
    for length in (10, 10, 10, 10, 100, 200, 300):
        lengths.record(length, complete=True, hit_limit=False)
    assert lengths.left(0, math.inf, 0.4) == 10
    assert lengths.left(50, math.inf, 0.4) == 150
    assert lengths.left(50, 120, 0.4) == 70
    assert lengths.left(400, math.inf, 0.4) == 100
