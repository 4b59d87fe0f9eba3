"""The scheduler's conservation laws."""

from pytest import approx


def audit(scheduler, now=0):
    leases = [lease for server in scheduler.servers for lease in server.leases]
    for server in scheduler.servers:
        assert server.sequences == sum(lease.account.demand.sequences for lease in server.leases)
        assert (server.memory.used(now) > 0) == bool(server.leases)
    for lane in scheduler.queue.lanes.values():
        accounts = [lease.account for lease in leases if lease.account.lane is lane]
        assert lane.running == lane.tenant.running == len(accounts)
        assert lane.tenant.queued == len(lane.waiting)
        assert lane.prepaid == approx(sum(account.prepaid for account in accounts), abs=1e-6)
        assert not any(account.settled for account in [*accounts, *lane.waiting])
        assert lane.waiting or lane not in scheduler.queue.eligible
