from benchmarks.soak import soak


async def test_the_books_balance_after_a_mix_of_every_fault():
    run = await soak(requests=2000, seed=1)
    assert not run.faults, "\n".join(run.faults[:10])
    reasons = {reason for _, reason in run.outcomes}
    assert reasons >= {"caller_left", "stream_cut", "body_too_large", "invalid_request"}
    assert run.outcomes["complete", ""] > 1000
