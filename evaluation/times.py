"""Settles the unit of a column of times, or says why it cannot be settled."""

from itertools import pairwise
from statistics import median

UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "days": 1 / 86400}
"""How many of each make a second. Spreadsheets count dates in days."""
A_YEAR_S = 365 * 86400

_UNIX_TIMES_S = (9e8, 4.2e9)  # From 1998 to 2103.
_SERIAL_DATES = (36526, 54789)  # From 2000 to 2050.
_SERIAL_1970 = 25569
_GIVE_UNIT = "give --time-unit s, ms, us or ns"


def to_seconds(number: float, unit: str) -> float:
    if unit == "days":
        # A serial date holds a little under a microsecond, so finer digits are noise.
        return round((number - _SERIAL_1970 * (number >= _SERIAL_1970)) * 86400, 5)
    return number / UNITS[unit]


def unix_unit(numbers: list[float]) -> str | None:
    """The one unit in which all the numbers are Unix times of our age."""
    least, most = min(numbers), max(numbers)
    first, last = _UNIX_TIMES_S
    fits = (
        unit for unit in ("s", "ms", "us", "ns") if first <= least / UNITS[unit] <= most / UNITS[unit] <= last
    )
    return next(fits, None)


def refuse_serial_dates(numbers: list[float], *, said_seconds: bool) -> None:
    """Noon is 43,200 in seconds, and so is a day in 2018 in a spreadsheet."""
    least, most = min(numbers), max(numbers)
    if _SERIAL_DATES[0] <= least and most <= _SERIAL_DATES[1] and most - least < 1000:
        has_fractions = not all(number.is_integer() for number in numbers)
        if has_fractions or not said_seconds:
            raise ValueError(
                f"could be seconds or a spreadsheet's serial dates ({least:.15g} is the first); "
                "give --time-unit days for dates, or --time-unit s"
            )


def refuse_sparse(numbers: list[float], unit: str, *, longest_gap_s: float) -> None:
    """For a unit that is a guess. Requests that are far apart in it are more likely in a smaller one."""
    gaps = [later - earlier for earlier, later in pairwise(sorted(set(numbers)))]
    if gaps and (gap_s := median(gaps) / UNITS[unit]) >= longest_gap_s:
        raise ValueError(
            f"has no unit, and read in {unit} its requests would be {duration(gap_s)} apart. It may be in "
            f"milliseconds, microseconds or nanoseconds; {_GIVE_UNIT}"
        )


def refuse_impossible(seconds: list[float]) -> None:
    least, most = min(seconds), max(seconds)
    if most - least > 10 * A_YEAR_S:
        raise ValueError(
            f"spans {duration(most - least)}. If it is in milliseconds, microseconds or nanoseconds, "
            f"{_GIVE_UNIT}; if it mixes units, or dates with other times, write them all in one way"
        )
    if most > _UNIX_TIMES_S[1]:
        raise ValueError(f"would be after the year 2100. It may be in milliseconds or less; {_GIVE_UNIT}")


def duration(seconds: float) -> str:
    for name, size in (("years", A_YEAR_S), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {name}"
    return f"{seconds:.3g} s"
