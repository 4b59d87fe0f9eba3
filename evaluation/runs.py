"""A workload is a list of requests; a run is the same list with the times at which each was served."""

import csv
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

FORMULA_STARTS = ("=", "+", "-", "@", "'")
_COLUMNS = ("tenant", "arrival_s", "input_tokens", "output_tokens", "first_token_s", "finished_s")
_OPTIONAL_COLUMNS = (
    "max_tokens",
    "prefix",
    "caller",
    "conversation",
    "pause_s",
    "cached_tokens",
    "cancelled",
    "user",
    "priority",
)

Prefix = tuple[tuple[str, int], ...]
"""The parts that a prompt starts with, as (name, tokens). Prompts share as much as their parts agree."""


class EvaluationError(Exception):
    """Something in the user's input that they can mend."""


@dataclass(slots=True, eq=False)
class Request:
    tenant: str
    arrival_s: float
    input_tokens: int
    output_tokens: int
    max_tokens: int | None = None
    """The limit that the caller sent, if it was looser than the true length."""
    first_token_s: float | None = None
    finished_s: float | None = None
    """Both times are None for a request that was refused, or that its caller left while it waited."""
    prefix: Prefix = ()
    caller: str = ""
    """A tenant's requests with one caller are a closed loop: each is sent `pause_s` after the last ends."""
    conversation: str = ""
    """A closed loop too, in which each prompt starts with the last prompt and its reply."""
    pause_s: float = 0
    cached_tokens: int | None = None
    """The part of the input that the server had cached, if it said."""
    cancelled: bool = False
    """Its caller left before the end."""
    user: str = ""
    """The person behind the tenant's key."""
    priority: str = ""
    """The class that it asked for, which can only lower its tenant's."""

    @property
    def wait_s(self) -> float | None:
        return None if self.first_token_s is None else self.first_token_s - self.arrival_s

    def continues(self, last: "Request") -> bool:
        """Whether its prompt holds the last one and its reply. A shorter one has had its history cut."""
        same = bool(self.conversation) and self.conversation == last.conversation
        return same and self.input_tokens >= last.input_tokens + last.output_tokens

    def unsent(self) -> "Request":
        """A copy without what a run adds."""
        return replace(self, first_token_s=None, finished_s=None, cached_tokens=None, cancelled=False)


def write_run(requests: Iterable[Request], path: Path) -> None:
    rows = [_cells(request) for request in requests]
    header = [*_COLUMNS, *(name for name in _OPTIONAL_COLUMNS if any(row[name] for row in rows))]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, header, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def _cells(request: Request) -> dict[str, str]:
    return {
        "tenant": _text(request.tenant),
        "arrival_s": _seconds(request.arrival_s),
        "input_tokens": str(request.input_tokens),
        "output_tokens": str(request.output_tokens),
        "first_token_s": _seconds(request.first_token_s),
        "finished_s": _seconds(request.finished_s),
        "max_tokens": str(request.max_tokens or ""),
        "prefix": _text(" ".join(f"{name}:{tokens}" for name, tokens in request.prefix)),
        "caller": _text(request.caller),
        "conversation": _text(request.conversation),
        "pause_s": _seconds(request.pause_s or None),
        "cached_tokens": "" if request.cached_tokens is None else str(request.cached_tokens),
        "priority": request.priority,
        "user": _text(request.user),
        "cancelled": "1" * request.cancelled,
    }


def _text(text: str) -> str:
    """The apostrophe keeps a spreadsheet from running a name as a formula. The reader drops it."""
    return "'" * text.startswith(FORMULA_STARTS) + text


def _seconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{seconds:.6f}"
