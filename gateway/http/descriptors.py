"""The process's file descriptors: each caller holds one, and each running request one more."""

import contextlib
import sys

_KEPT_BACK = 64
"""For the admin port, the probes, Redis and files."""

with contextlib.suppress(ImportError):
    import resource


def raise_limit() -> None:
    """The usual soft limit is 1,024."""
    if sys.platform != "win32":
        with contextlib.suppress(ValueError, OSError):
            hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def most_callers() -> int:
    """As many as leave a descriptor for each one's server. Read anew, as the limit can be changed."""
    limit = -1 if sys.platform == "win32" else resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return max((limit - _KEPT_BACK) // 2, limit // 4) if limit > 0 else sys.maxsize
