"""A workload is a list of requests; a run is the same list with the times at which each was served."""

import csv
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

FORMULA_STARTS = ("=", "+", "-", "@", "'")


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
    """Both times are None for a request that was refused."""

    @property
    def wait_s(self) -> float | None:
        return None if self.first_token_s is None else self.first_token_s - self.arrival_s


def write_run(requests: Iterable[Request], path: Path) -> None:
    requests = list(requests)
    with_limits = any(request.max_tokens for request in requests)
    header = ["tenant", "arrival_s", "input_tokens", "output_tokens", "first_token_s", "finished_s"]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header + ["max_tokens"] * with_limits)
        for each in requests:
            # The apostrophe keeps a spreadsheet from running a name as a formula. The reader drops it.
            tenant = "'" * each.tenant.startswith(FORMULA_STARTS) + each.tenant
            times = ["" if time is None else f"{time:.6f}" for time in (each.first_token_s, each.finished_s)]
            row = [tenant, f"{each.arrival_s:.6f}", each.input_tokens, each.output_tokens, *times]
            writer.writerow(row + [each.max_tokens or ""] * with_limits)
