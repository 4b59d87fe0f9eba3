from benchmarks.soak.run import soak


async def test_the_books_balance_after_a_mix_of_every_fault():
    run = await soak(requests=2000, seed=1)
    assert not run.audit.faults, "\n".join(run.audit.faults[:10])
    reasons = {reason for _, reason in run.audit.outcomes}
    assert reasons >= {"caller_left", "stream_cut", "body_too_large", "invalid_request"}
    assert run.audit.outcomes["complete", ""] > 1000
