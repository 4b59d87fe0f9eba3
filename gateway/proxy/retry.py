"""The one place that decides whether a caller's request is sent again.

A server may have done work on every send, and a failed one is free of charge, so all causes share one count.
"""

from enum import Enum, auto

from backends import Problem
from gateway.http.client import STALE_CONNECTION

MAX_SENDS = 3
OPTIONS_REFUSED = "stream_options_refused"
"""The reason given when a server refuses the `stream_options` that the gateway added."""


class Retry(Enum):
    SAME_SERVER = auto()
    """At once: nothing is wrong with the server."""
    REQUEUE = auto()
    """From the front of its tenant's queue, on whichever server then has room."""


_RETRIES = {
    STALE_CONNECTION: Retry.SAME_SERVER,
    OPTIONS_REFUSED: Retry.SAME_SERVER,
    "no_backend": Retry.REQUEUE,
    "stream_cut": Retry.REQUEUE,
}


def retry_after(problem: Problem, sends: int) -> Retry | None:
    """How to try again after this failure, if at all."""
    return _RETRIES.get(problem.reason) if sends < MAX_SENDS else None
