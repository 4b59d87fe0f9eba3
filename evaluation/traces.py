"""Reads workloads and runs from CSV files and from the gateway's usage log."""

import csv
import io
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from evaluation import cells
from evaluation.runs import FORMULA_STARTS, EvaluationError, Request
from gateway.config.text_files import decode

_REQUIRED = ("tenant", "arrival_s", "input_tokens", "output_tokens")
_TIMES = ("arrival_s", "first_token_s", "finished_s")
_SPELLINGS = {
    "tenant": ("tenant", "tenantid", "client", "user"),
    "arrival_s": ("arrivals", "arrival", "arrivaltime", "timestamp", "time"),
    "input_tokens": ("inputtokens", "prompttokens", "input"),
    "output_tokens": ("outputtokens", "completiontokens", "output"),
    "max_tokens": ("maxtokens",),
    "first_token_s": ("firsttokens", "firsttoken"),
    "finished_s": ("finisheds", "finished"),
}
_NO_VALUE = ("", "-", "na", "n/a", "nan", "null", "none", "#n/a")
_TITLE_LINES = 20
_MISTAKES_SHOWN = 10
_A_YEAR_S = 365 * 86400

_Row = tuple[int, dict[str, str]]


def read_trace(path: Path, encoding: str | None = None) -> list[Request]:
    """The requests in order of arrival. Times on a calendar are counted from the first arrival."""
    try:
        text = decode(path.read_bytes(), encoding).rstrip("\x1a")
    except OSError as error:
        raise EvaluationError(f"{path}: {error.strerror}") from None
    except LookupError:
        raise EvaluationError(f"{encoding} is not a known encoding") from None
    except ValueError as error:
        raise EvaluationError(f"{path}: {error}, or name its encoding, as in --encoding cp1252") from None
    mistakes: list[tuple[int, str]] = []
    rows = (_log_rows if text.lstrip().startswith("{") else _table_rows)(text, mistakes)
    requests = _requests(rows, mistakes)
    if mistakes:
        lines = [f"{path}:{line}: {what}" for line, what in sorted(mistakes)[:_MISTAKES_SHOWN]]
        more = len(mistakes) - len(lines)
        raise EvaluationError("\n".join(lines + [f"and {more} more"] * (more > 0)))
    if not requests:
        raise EvaluationError(f"{path}: there are no requests in it")
    return _from_the_start(sorted(requests, key=lambda request: request.arrival_s))


def _columns(header: list[str]) -> dict[str, list[int]]:
    plain = [re.sub(r"[\W_]", "", name).lower() for name in header]
    best = {name: next((each for each in known if each in plain), None) for name, known in _SPELLINGS.items()}
    return {
        name: [i for i, each in enumerate(plain) if each == found] for name, found in best.items() if found
    }


def _table_rows(text: str, mistakes: list[tuple[int, str]]) -> list[_Row]:
    lines = io.StringIO(text, newline="").readlines()
    candidates = [
        (start, separator, _columns(line.split(separator)))
        for start, line in enumerate(lines[:_TITLE_LINES])
        for separator in ",;\t|"
    ]
    start, separator, columns = max(candidates, key=lambda each: len(each[2]), default=(0, ",", {}))
    if missing := [name for name in _REQUIRED if name not in columns]:
        mistakes.append((start + 1, f"the header has no column for {', '.join(missing)}"))
        return []
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    header = next(reader)
    columns = _columns(header)
    mistakes += [(start + 1, f"there are two columns for {name}") for name, at in columns.items() if at[1:]]
    rows = []
    try:
        for row in reader:
            line, values = start + reader.line_num, [cell.strip() for cell in row]
            if any(values[len(header) :]):
                mistakes.append((line, f"it has {len(row)} cells, and the header has {len(header)}"))
            elif any(values) and row != header:  # Files joined end to end repeat their header.
                values += [""] * (len(header) - len(values))
                rows.append((line, {name: values[at[0]] for name, at in columns.items()}))
    except csv.Error as error:
        mistakes.append((start + reader.line_num, str(error)))
    return rows


def _log_rows(text: str, mistakes: list[tuple[int, str]]) -> list[_Row]:
    rows = []
    for line, content in enumerate(text.split("\n"), 1):
        try:
            entry = json.loads(content) if content.strip() else None
            if entry is not None:
                rows.append((line, _log_cells(entry)))
        except (ValueError, AttributeError, RecursionError):
            mistakes.append((line, "it is not a JSON object"))
    return rows


def _log_cells(entry: dict[str, Any]) -> dict[str, str]:
    values = {name: entry.get(name) for name in _SPELLINGS}
    if not values["input_tokens"] and "expected_input_tokens" in entry:
        # It was never served, and is still part of the demand.
        values |= {name: entry.get(f"expected_{name}") for name in ("input_tokens", "output_tokens")}
    if isinstance(values["tenant"], str):
        values["tenant"] = "'" * values["tenant"].startswith("'") + values["tenant"]
    return {name: "" if value is None else str(value) for name, value in values.items()}


def _requests(rows: list[_Row], mistakes: list[tuple[int, str]]) -> list[Request]:
    time = cells.time_reader([row.get(name, "") for _, row in rows for name in _TIMES])
    readers: dict[str, Callable[[str], Any]] = dict.fromkeys(_SPELLINGS, cells.count)
    readers |= {"tenant": _tenant, **dict.fromkeys(_TIMES, time)}
    requests = []
    for line, row in rows:
        values = {}
        try:
            for name, text in row.items():
                if name in _REQUIRED or text.lower() not in _NO_VALUE:
                    values[name] = _cell(name, text, readers[name])
            requests.append(_checked(Request(**values)))
        except ValueError as error:
            mistakes.append((line, str(error)))
    if len(requests) > 2 and _is_total(requests[-1], requests[:-1]):
        mistakes.append((rows[-1][0], "it is the total of the rows above, not a request; remove it"))
    return requests


def _is_total(last: Request, others: list[Request]) -> bool:
    named_so = re.fullmatch(r"(grand )?(total|sum)s?:?", last.tenant, re.IGNORECASE)
    return bool(named_so) and last.input_tokens == sum(request.input_tokens for request in others)


def _cell(name: str, text: str, read: Callable[[str], Any]) -> Any:
    if not text:
        raise ValueError(f"{name} is empty")
    try:
        return read(text)
    except ValueError as error:
        raise ValueError(f"{name} {text[:40]!r} {error}") from None


def _tenant(text: str) -> str:
    if not text.replace("\xa0", " ").isprintable():
        raise ValueError("is not one line of text; is a quote left open?")
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_STARTS) else text


def _checked(request: Request) -> Request:
    first, finished = request.first_token_s, request.finished_s
    if (first is None) != (finished is None):
        raise ValueError("first_token_s and finished_s must both be given, or both be empty")
    if first is not None and finished is not None and not request.arrival_s <= first <= finished:
        raise ValueError("the times must be in the order arrival_s, first_token_s, finished_s")
    return request


def _from_the_start(requests: list[Request]) -> list[Request]:
    start = requests[0].arrival_s
    if start > min(_A_YEAR_S, max(requests[-1].arrival_s - start, 60)):
        for request in requests:
            request.arrival_s -= start
            if request.first_token_s is not None and request.finished_s is not None:
                request.first_token_s -= start
                request.finished_s -= start
    return requests
