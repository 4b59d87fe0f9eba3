"""Reads workloads and runs from tables, JSON lines, public traces and the gateway's usage log."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from evaluation import cells, times
from evaluation.columns import MOONCAKE_BLOCK_TOKENS, REQUIRED, TIMES, Hints, plain, publisher, unit_in_name
from evaluation.prefixes import Prefixes, cut
from evaluation.rows import Rows
from evaluation.runs import FORMULA_STARTS, EvaluationError, Request
from gateway.config.schema import CLASSES

_NO_VALUE = ("", "-", "na", "n/a", "nan", "null", "none", "#n/a")
_NAMES = ("tenant", "user", "caller", "conversation")


def read_trace(path: Path, encoding: str | None = None, hints: Hints | None = None) -> list[Request]:
    """The requests in order of arrival. Times on a calendar are counted from the first arrival."""
    return read_traces([path], encoding, hints)


def read_traces(
    paths: Sequence[Path], encoding: str | None = None, hints: Hints | None = None
) -> list[Request]:
    """Several files as one. Those on a calendar keep their times relative to each other, as do the rest."""
    hints = hints or Hints()
    on_calendar: dict[bool, list[Request]] = {True: [], False: []}
    found = set()
    for path, name in zip(paths, _file_names(paths), strict=True):
        rows = Rows(path, encoding, hints.columns)
        requests = _Trace(rows, name, hints).read()
        on_calendar[requests[0].arrival_s > times.A_YEAR_S * 10] += requests
        found |= {(field, plain(column)) for field, column in rows.names.items()}
    for field, column in hints.columns.items():
        if column and (field, plain(column)) not in found:
            raise EvaluationError(f"{', '.join(map(str, paths))}: there is no column {column!r} for {field}")
    requests = [each for group in on_calendar.values() if group for each in _from_the_start(group)]
    return sorted(requests, key=lambda request: request.arrival_s)


def _file_names(paths: Sequence[Path]) -> list[str]:
    """Each file's stem, with its folder or else a number where stems are the same."""
    stems = [Path(re.sub(r"(?i)(?<=.)\.gz$", "", path.name)).stem for path in paths]
    names = [
        stem if stems.count(stem) == 1 else f"{path.absolute().parent.name}/{stem}"
        for path, stem in zip(paths, stems, strict=True)
    ]
    uses = Counter(names)
    return [name if uses[name] == 1 else f"{stems[n]}#{n + 1}" for n, name in enumerate(names)]


class _Trace:
    """Reads one file. Times are read last, because only their whole column tells how."""

    def __init__(self, rows: Rows, name: str, hints: Hints) -> None:
        self._rows, self._name, self._hints = rows, name, hints
        self._prefixes = Prefixes(name, hints.block_tokens)
        self._readers: dict[str, Callable[[str], Any]] = {
            **dict.fromkeys(("input_tokens", "output_tokens", "max_tokens", "cached_tokens"), cells.count),
            **dict.fromkeys(_NAMES, _name),
            **dict.fromkeys(TIMES, str),
            "prefix": lambda text: self._prefixes.named(_unescaped(text)),
            "pause_s": str,
            "cancelled": cells.flag,
            "priority": self._priority,
        }
        self._has_other_priorities = False
        self._requests: list[Request] = []
        self._lines: list[int] = []
        self._times: dict[str, dict[int, str]] = {name: {} for name in (*TIMES, "pause_s")}
        """The text of each request's times, by its place."""

    def read(self) -> list[Request]:
        for line, row in self._rows:
            try:
                self._add(line, row)
            except ValueError as error:
                self._rows.mistake(line, str(error))
        self._set_times()
        self._check()
        self._rows.raise_mistakes()
        if not self._requests:
            raise EvaluationError(f"{self._rows.path}: there are no requests in it")
        self._tell_assumptions()
        return self._requests

    def _add(self, line: int, row: dict[str, Any]) -> None:
        ids = row.pop("hash_ids", None)
        values = {
            name: _cell(name, cell, self._readers[name]) for name, cell in row.items() if _is_due(name, cell)
        }
        texts = {name: values.pop(name) for name in self._times if name in values}
        request = Request(values.pop("tenant", ""), 0, **values)
        if ("first_token_s" in texts) != ("finished_s" in texts):
            raise ValueError("first_token_s and finished_s must both be given, or both be empty")
        _fit_to_input(request, served="finished_s" in texts)
        if ids and not request.prefix and (isinstance(ids, list) or ids.lower() not in _NO_VALUE):
            request.prefix = self._prefixes.hashed(ids, request.input_tokens)
        for name, text in texts.items():
            self._times[name][len(self._requests)] = text
        self._requests.append(request)
        self._lines.append(line)

    def _set_times(self) -> None:
        texts = [text for column in self._times.values() for text in column.values()]
        # Spreadsheets part cells with something else where the comma is the decimal mark.
        read = cells.time_reader(texts, dots_may_group=self._rows.separator != ",")
        columns = {name: self._read_column(name, read) for name in self._times}
        self._rows.raise_mistakes()
        unit = "s"
        for name, column in columns.items():
            if not column:
                continue
            try:
                numbers = [number for number, in_seconds in column.values() if not in_seconds]
                unit = self._unit(name, numbers, unit) if numbers and name in TIMES else "s"
                seconds = [each if known else times.to_seconds(each, unit) for each, known in column.values()]
                times.refuse_impossible(seconds)
            except ValueError as error:
                raise EvaluationError(
                    f"{self._rows.path}: the column {self._rows.names[name]} {error}"
                ) from None
            for place, value in zip(column, seconds, strict=True):
                setattr(self._requests[place], name, value)

    def _read_column(self, name: str, read: Callable[[str], cells.Time]) -> dict[int, cells.Time]:
        column = {}
        for place, text in tqdm(self._times[name].items(), name, delay=1, leave=False, disable=None):
            try:
                column[place] = _cell(name, text, read)
            except ValueError as error:
                self._rows.mistake(self._lines[place], str(error))
        return column

    def _unit(self, name: str, numbers: list[float], last_unit: str) -> str:
        column, given = self._rows.names[name], self._hints.time_unit
        unix, stated = times.unix_unit(numbers), unit_in_name(column) or self._publishers_unit(numbers)
        if given:
            if name == "arrival_s" and (own := unix or stated) not in (None, given):
                self._tell(f"{column} seems to be in {own}, and is read in {given} as --time-unit says")
            return given
        if name != "arrival_s":
            return unix or stated or last_unit
        if unix and (unix != "s" or stated in (None, "s")):
            if not stated:  # A fine clock that counts from a machine's start can look like Unix times.
                times.refuse_sparse(numbers, unix, longest_gap_s=86400)
            return unix
        if stated in (None, "s"):
            times.refuse_serial_dates(numbers, said_seconds=bool(stated))
        if not stated:
            times.refuse_sparse(numbers, "s", longest_gap_s=100)
            if span := max(numbers) - min(numbers):
                self._tell(
                    f"{column} has no unit. It is read in seconds, which span {times.duration(span)}; "
                    "for milliseconds, give --time-unit ms"
                )
        return stated or "s"

    def _publishers_unit(self, numbers: list[float]) -> str | None:
        name = publisher(self._rows.names)
        if name == "Mooncake":
            # Other traces borrow its columns, with seconds and smaller blocks.
            whole = all(number.is_integer() for number in numbers)
            return "ms" if whole and self._hints.block_tokens == MOONCAKE_BLOCK_TOKENS else None
        return "s" if name == "BurstGPT" else None

    def _check(self) -> None:
        for line, request in zip(self._lines, self._requests, strict=True):
            first, finished = request.first_token_s, request.finished_s
            if first is not None and finished is not None and not request.arrival_s <= first <= finished:
                self._rows.mistake(
                    line, "the times must be in the order arrival_s, first_token_s, finished_s"
                )
            if not request.tenant and "tenant" in self._rows.names:
                self._rows.mistake(line, f"it has no {self._rows.names['tenant']}, which other lines have")
            request.tenant = request.tenant or self._name
        if len(self._requests) > 2 and _is_total(self._requests[-1], self._requests[:-1]):
            self._rows.mistake(self._lines[-1], "it is the total of the rows above, not a request; remove it")

    def _tell_assumptions(self) -> None:
        names = self._rows.names
        if "tenant" not in names and "tenant" not in self._hints.columns and not publisher(names):
            self._tell(
                f"it is one tenant, {self._name}; if a column names tenants, give --column tenant=NAME"
            )
        for loop in ("caller", "conversation"):
            if loop in names and not {"pause_s", "finished_s"} & names.keys():
                self._tell(
                    f"each {loop}'s requests are sent back to back, as it has no pause_s; "
                    f"to send them at their own times, give --column {loop}="
                )

    def _priority(self, text: str) -> str:
        if (name := text.lower().replace("flex", "low")) in CLASSES:
            return name
        if not self._has_other_priorities:
            self._has_other_priorities = True
            self._tell(
                f"the priority {text[:40]!r} is none of {', '.join(CLASSES)}, and such values are not used"
            )
        return ""

    def _tell(self, note: str) -> None:
        self._hints.tell(f"{self._rows.path}: {note}")


def _is_due(name: str, cell: Any) -> bool:
    """Whether a cell has to be read. An optional one may say that it has no value."""
    if name in REQUIRED or name == "tenant" or isinstance(cell, list):
        return True
    return bool(cell) if name in _NAMES else cell.lower() not in _NO_VALUE


def _cell(name: str, text: Any, read: Callable[[str], Any]) -> Any:
    if isinstance(text, list):
        raise ValueError(f"{name} is a list, not a single value")
    if not text:
        raise ValueError(f"{name} is empty")
    try:
        return read(text)
    except ValueError as error:
        raise ValueError(f"{name} {text[:40]!r} {error}") from None


def _name(text: str) -> str:
    if not text.replace("\xa0", " ").isprintable():
        raise ValueError("is not one line of text; is a quote left open?")
    return sys.intern(_unescaped(text))


def _unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_STARTS) else text


def _fit_to_input(request: Request, *, served: bool) -> None:
    """A served request has the server's count of its input, which may be less than was planned."""
    prefix_tokens, most = sum(tokens for _, tokens in request.prefix), request.input_tokens
    for name, tokens in (("prefix", prefix_tokens), ("cached_tokens", request.cached_tokens or 0)):
        if tokens > most and not served:
            raise ValueError(f"{name} has {tokens} tokens, and input_tokens, which includes it, has {most}")
    if prefix_tokens > most:
        request.prefix = cut(request.prefix, most)
    if request.cached_tokens:
        request.cached_tokens = min(request.cached_tokens, most)


def _is_total(last: Request, others: list[Request]) -> bool:
    named_so = re.fullmatch(r"(grand )?(total|sum)s?:?", last.tenant, re.IGNORECASE)
    return bool(named_so) and last.input_tokens == sum(request.input_tokens for request in others)


def _from_the_start(requests: list[Request]) -> list[Request]:
    start, end = min(each.arrival_s for each in requests), max(each.arrival_s for each in requests)
    if start > min(times.A_YEAR_S, max(end - start, 60)):
        for request in requests:
            request.arrival_s -= start
            if request.first_token_s is not None and request.finished_s is not None:
                request.first_token_s -= start
                request.finished_s -= start
    return requests
