from benchmarks.soak.run import soak
from benchmarks.soak.servers import REFUSALS
from benchmarks.soak.upsets import UPSETS, kill_both


async def test_the_books_balance_and_the_queue_holds_after_a_mix_of_every_fault():
    run = await soak(requests=3000, seed=1)
    assert not run.audit.faults, "\n".join(run.audit.faults[:10])
    reasons = {reason for _, reason in run.audit.outcomes}
    assert reasons >= {"caller_left", "stream_cut", "body_too_large", "invalid_request"}
    assert run.audit.outcomes["complete", ""] > 2000
    assert len(run.upsets) == len(UPSETS)
    assert run.met.keys() >= {"500", "hung", "slow /health", "slow /metrics", "bad /v1/models"}
    assert run.met.keys() >= {f"full as {form}" for form in REFUSALS}
    assert run.audit.figures["streams served after filler"]


async def test_the_audit_finds_the_refusals_of_a_gateway_with_no_grace_period():
    run = await soak(requests=400, seed=1, outage_s=0, upsets=[kill_both])
    assert any(fault.startswith("refused while waiting") for fault in run.audit.faults)
