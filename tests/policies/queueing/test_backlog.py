import pytest

from policies import Capacity, Demand, Policy, Scheduler, Server, Tenant


@pytest.mark.parametrize("failing", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_requests_that_come_back_keep_their_order(failing):
    scheduler, tenant = Scheduler(Policy(), [server := Server(Capacity(slots=3))]), Tenant("a")
    accounts = [scheduler.submit(tenant, Demand(input_tokens=size), 0) for size in (10, 5000, 10, 10, 5000)]
    scheduler.admit(0)
    for index in failing:
        scheduler.requeue(accounts[index], 1)
    server.resize(Capacity())
    assert [lease.account for lease in scheduler.admit(2)] == accounts
