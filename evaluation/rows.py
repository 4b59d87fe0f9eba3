"""Splits a trace file, a table or JSON, into rows of cells by field."""

import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from evaluation.columns import REQUIRED, find_columns
from evaluation.runs import EvaluationError
from gateway.config.text_files import decode

Row = tuple[int, dict[str, Any]]
"""A line number and its cells. Each is text, except that JSON's lists stay lists."""

_TITLE_LINES = 20
_MISTAKES_SHOWN = 10
_MOST_MISTAKES = 1000
_LONGEST_CELL = 2**24
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
}
_JSON_START = re.compile(r'\s*(\[\s*)?\{|(.*\n){1,5}\{"')  # The second may follow a comment.
_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]\ufeff]*")
_LINE_END = re.compile(r"[\r\n]|\Z")


class Rows:
    """One file's rows, and the mistakes found in them."""

    def __init__(self, path: Path, encoding: str | None, chosen: Mapping[str, str]) -> None:
        self.path, self._encoding, self._chosen = path, encoding, chosen
        self.names: dict[str, str] = {}
        """The file's own name for each field that has been seen in it."""
        self.separator = ","
        self._mistakes: set[tuple[int, str]] = set()

    def __iter__(self) -> Iterator[Row]:
        text = _text_of(self.path, self._encoding)
        rows = self._objects(text) if _JSON_START.match(text) else self._table(text)
        lines = text.count("\n") + 1
        with tqdm(desc=self.path.name, total=lines, unit=" lines", delay=1, leave=False, disable=None) as bar:
            for row in rows:
                bar.update(row[0] - bar.n)
                yield row

    def mistake(self, line: int, what: str) -> None:
        self._mistakes.add((line, what))
        if len(self._mistakes) >= _MOST_MISTAKES:
            self.raise_mistakes()

    def raise_mistakes(self) -> None:
        lines = [f"{self.path}:{line}: {what}" for line, what in sorted(self._mistakes)[:_MISTAKES_SHOWN]]
        if more := len(self._mistakes) - len(lines):
            lines.append(f"and {'at least ' * (len(self._mistakes) >= _MOST_MISTAKES)}{more} more")
        if lines:
            raise EvaluationError("\n".join(lines))

    def _columns(self, header: list[str], line: int, holder: str) -> dict[str, int]:
        """Each field's place. A header that will not do is a mistake, and gives none."""
        columns = find_columns(header, self._chosen)
        if missing := [name for name in REQUIRED if name not in columns]:
            has = ", ".join(repr(name[:30]) for name in header[:12])
            fix = f"name it with --column {missing[0]}=NAME"
            self.mistake(line, f"{holder} has no column for {', '.join(missing)}; {fix} (it has {has})")
            return {}
        for name, places in columns.items():
            self.names.setdefault(name, header[places[0]].strip())
            if places[1:]:
                self.mistake(line, f"there are two columns for {name}")
        return {name: places[0] for name, places in columns.items()}

    def _table(self, text: str) -> Iterator[Row]:
        lines = io.StringIO(text, newline="").readlines()
        candidates = [
            (start, separator, line.split(separator))
            for start, line in enumerate(lines[:_TITLE_LINES])
            for separator in ",;\t|"
        ]
        if not text.strip():
            return
        start, self.separator, _ = max(candidates, key=lambda each: self._header_likeness(each[2]))
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))  # A prefix can be long.
        reader = csv.reader(lines[start:], delimiter=self.separator, skipinitialspace=True)
        try:
            header = [name.strip() for name in next(reader)]
            if not (columns := self._columns(header, start + 1, "the header")):
                return
            for row in reader:
                line, values = start + reader.line_num, [cell.strip() for cell in row]
                if any(values[len(header) :]):
                    self.mistake(line, f"it has {len(row)} cells, and the header has {len(header)}")
                elif any(values) and not _repeats(values, header):
                    values += [""] * (len(header) - len(values))
                    yield line, {name: values[place] for name, place in columns.items()}
        except csv.Error as error:
            self.mistake(start + reader.line_num, str(error))

    def _header_likeness(self, names: list[str]) -> tuple[int, bool]:
        return len(find_columns(names, self._chosen)), len(names) >= len(REQUIRED)

    def _objects(self, text: str) -> Iterator[Row]:
        layouts: dict[tuple[str, ...], dict[str, str]] = {}
        for line, entry in self._entries(text):
            if (keys := tuple(entry)) not in layouts:
                columns = self._columns(list(keys), line, "the object")
                layouts[keys] = {name: keys[place] for name, place in columns.items()}
            if layout := layouts[keys]:
                values = {name: entry[key] for name, key in layout.items()}
                if "outcome" in entry and "arrival_s" in entry:
                    values |= _from_usage_log(entry)
                yield line, {name: _as_cell(value) for name, value in values.items()}

    def _entries(self, text: str) -> Iterator[tuple[int, dict[str, Any]]]:
        """Objects one to a line, spread over lines, or in an array."""
        decoder, line, start, end = json.JSONDecoder(), 1, 0, 0
        while (gap := _BETWEEN_OBJECTS.match(text, end)) and gap.end() < len(text):
            line, start = line + text.count("\n", start, gap.end()), gap.end()
            try:
                entry, end = decoder.raw_decode(text, start)
                flat = _flat(entry)
            except (ValueError, AttributeError, RecursionError):
                self.mistake(line, "it is not a JSON object")
                end = next(_LINE_END.finditer(text, start)).end()
            else:
                yield line, flat


def _text_of(path: Path, encoding: str | None) -> str:
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
        if kind := next((kind for mark, kind in _OTHER_FORMATS.items() if data.startswith(mark)), None):
            raise EvaluationError(f"{path}: it is {kind}; give CSV or JSON lines, plain or gzipped")
        return decode(data, encoding).rstrip("\x1a")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise EvaluationError(f"{path}: its gzip data is damaged or cut short ({error})") from None
    except OSError as error:
        raise EvaluationError(f"{path}: {error.strerror}") from None
    except LookupError:
        raise EvaluationError(f"{encoding} is not a known encoding") from None
    except ValueError as error:
        raise EvaluationError(f"{path}: {error}, or name its encoding, as in --encoding cp1252") from None


def _repeats(values: list[str], header: list[str]) -> bool:
    """Files joined end to end repeat their header, and its byte order mark."""
    return values[1:] == header[1:] and values[0].lstrip("\ufeff") == header[0]


def _flat(entry: dict[str, Any], path: str = "") -> dict[str, Any]:
    """Inner keys are named as in `usage.prompt_tokens`."""
    flat = {}
    for key, value in entry.items():
        if isinstance(value, dict):
            flat.update(_flat(value, f"{path}{key}."))
        else:
            flat[path + key] = value
    return flat


def _from_usage_log(entry: dict[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {"cancelled": entry["outcome"] == "cancelled"}
    if not entry.get("input_tokens") and "expected_input_tokens" in entry:
        # It was never served, and is still part of the demand.
        values |= {name: entry.get(f"expected_{name}") for name in ("input_tokens", "output_tokens")}
    if entry.get("finished_s") is None:
        values["cached_tokens"] = None
    return values


def _as_cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" * value.startswith("'") + value  # A table's reader drops one.
    if isinstance(value, float):
        return (
            format(value, ".0f") if value.is_integer() else f"{value:.12f}"
        )  # Never `1.234`, which is unclear.
    return value if isinstance(value, list) else "" if value is None else str(value)
