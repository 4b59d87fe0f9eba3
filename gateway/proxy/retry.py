"""The one place that decides whether a caller's request is sent again.

A server may have done work on a send that fails, and it is free of charge, so all causes share one count.
A send that the server cannot have worked on is not counted.
"""

from enum import Enum, auto

from backends import Problem
from backends.refusals import KEY_REFUSED, SERVER_ERROR, SERVER_FULL
from gateway.http.client import STALE_CONNECTION

MAX_SENDS = 3
OPTIONS_REFUSED = "stream_options_refused"
"""The reason given when a server refuses the `stream_options` that the gateway added."""
_QUICK_TRIAL_S = 1


class Retry(Enum):
    SAME_SERVER = auto()
    """At once: nothing is wrong with the server."""
    REQUEUE = auto()
    """From the front of its tenant's queue, and on another server if there is one."""
    ELSEWHERE = auto()
    """Likewise, but only if there is another server, or this one is now out. It would only fail again."""


_RETRIES = {
    STALE_CONNECTION: Retry.SAME_SERVER,
    OPTIONS_REFUSED: Retry.SAME_SERVER,
    **dict.fromkeys(("no_backend", SERVER_FULL, "stream_cut"), Retry.REQUEUE),
    **dict.fromkeys((SERVER_ERROR, KEY_REFUSED, "bad_reply", "no_answer"), Retry.ELSEWHERE),
    **dict.fromkeys(("first_token_timeout", "reply_timeout"), Retry.ELSEWHERE),
}


def retry_after(problem: Problem, sends: int) -> Retry | None:
    """How to try again after this failure, if at all."""
    return _RETRIES.get(problem.reason) if sends < MAX_SENDS else None


def counts_as_a_send(problem: Problem, trial_s: float | None) -> bool:
    """`trial_s` is how long it took to fail, if it was the trial of a server that was out."""
    return problem.reason not in ("no_backend", SERVER_FULL) and (trial_s is None or trial_s > _QUICK_TRIAL_S)


def is_servers_failure(problem: Problem) -> bool:
    return problem.status >= 500 and problem.reason != "shutting_down"
