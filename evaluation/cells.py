"""Numbers and times as spreadsheets and logs write them. What is ambiguous is an error, not a guess."""

import re
import unicodedata
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

from dateutil import parser

from evaluation.times import UNITS

_GROUPING = re.compile(r"(?<=\d)[ '’_\xa0\u202f](?=\d{3}\b)")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{2,4})\b")
_DURATION = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_SWAP_MARKS = str.maketrans(",.", ".,")
_PLAIN = re.compile(r"[0-9]+(\.([0-9]{1,2}|[0-9]{4,}))?")  # No mark in it can be grouping thousands.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_WITH_UNIT = re.compile(r"(.*\d)\s*([mun]?s)")
_ROUNDED = re.compile(r"\d([.,]\d{1,6})?E\+(09|[1-9]\d)")
_LARGEST = 1e19


class Time(NamedTuple):
    number: float
    in_seconds: bool
    """False for a plain number, whose unit the cell does not tell."""


def _number(text: str, *, decimal_comma: bool) -> float | None:
    text = _GROUPING.sub("", text.translate(_SWAP_MARKS) if decimal_comma else text)
    if _THOUSANDS.fullmatch(text):
        text = text.replace(",", "")
    return float(text) if _NUMBER.fullmatch(text) else None


def _readings(text: str) -> tuple[float | None, float | None]:
    if _PLAIN.fullmatch(text):
        return float(text), None if "." in text else float(text)
    if _ISO_DATE.match(text):
        return None, None
    text = unicodedata.normalize("NFKC", text).removeprefix("'").strip()
    return _number(text, decimal_comma=False), _number(text, decimal_comma=True)


def count(text: str) -> int:
    """A whole number, which settles what `1,234` and `1.234` mean."""
    if len(text) < 10 and text.isdecimal():
        return int(text)
    whole = {int(value) for value in _readings(text) if value is not None and value.is_integer()}
    if len(whole) > 1:
        raise ValueError("could be read in two ways; write it without separators")
    if not whole or not 0 <= min(whole) <= 1e9:
        raise ValueError("is not a whole number of tokens")
    return whole.pop()


def flag(text: str) -> bool:
    word = text.lower().removesuffix(".0")
    if word not in ("1", "true", "yes", "y", "0", "false", "no", "n"):
        raise ValueError("must be 1 or true, or else 0, false or empty")
    return word in ("1", "true", "yes", "y")


def time_reader(column: list[str], *, dots_may_group: bool) -> Callable[[str], Time]:
    """A reader of numbers or date-times. The whole column settles what one cell would leave open."""
    marks = {
        (dot is None, comma is None) for dot, comma in (_readings(_unit_apart(text)[0]) for text in column)
    }
    with_dot, with_comma = (False, True) in marks, (True, False) in marks
    dates = {match.groups() for text in column if (match := _NUMERIC_DATE.match(text))}
    day_first = any(int(first) > 12 or mark == "." for first, mark, _, _ in dates)
    date_order_known = day_first or len(dates) == 1 or any(int(second) > 12 for _, _, second, _ in dates)

    def read(text: str) -> Time:
        number, unit = _unit_apart(text)
        dot, comma = _readings(number)
        if dot is None and comma is None:
            if _NUMERIC_DATE.match(text) and not date_order_known:
                raise ValueError("could have the day or the month first; write dates as 2026-01-31")
            return Time(_moment(text, day_first), True)
        unclear = "," in text or (dots_may_group and dot != comma)
        if dot is not None and comma is not None and unclear and with_dot == with_comma:
            raise ValueError("could be read in two ways; use a dot for decimals and nothing for thousands")
        if _ROUNDED.fullmatch(number):
            raise ValueError("has lost its last digits in a spreadsheet; save the column as whole numbers")
        value = comma if dot is None or (comma is not None and with_comma and not with_dot) else dot
        if value is None or not 0 <= value <= _LARGEST:
            raise ValueError("is not a time of 0 or more")
        return Time(value / UNITS[unit], True) if unit else Time(value, False)

    return read


def _unit_apart(text: str) -> tuple[str, str | None]:
    match = text.endswith("s") and _WITH_UNIT.fullmatch(unicodedata.normalize("NFKC", text).replace("μ", "u"))
    return (match[1], match[2]) if match else (text, None)


def _moment(text: str, day_first: bool) -> float:
    if match := _DURATION.fullmatch(text):
        return int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3].replace(",", "."))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        try:
            if not re.search(r"\d:\d\d", text):
                raise ValueError from None
            moment = parser.parse(text, dayfirst=day_first)
        except (ValueError, OverflowError):
            raise ValueError("is neither seconds nor a date and time") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
