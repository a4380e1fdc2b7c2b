"""Columns of numbers, such as durations and weights, and the unit of time."""

import datetime as dt
import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._input.columns import Column, Fault, has_fixed_unit
from weightedkm._input.text import as_number, gap
from weightedkm._ties import as_written
from weightedkm._types import DAYS_A_YEAR, Array, Flags, Floats

DAYS_IN = {
    "seconds": 1 / 86_400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": DAYS_A_YEAR / 12,
    "quarters": DAYS_A_YEAR / 4,
    "years": DAYS_A_YEAR,
}
_DAY = np.timedelta64(1, "D")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_WITH_COMMA = re.compile(r"[-+]?\d[\d.,\s]*(?<=\d),\d+(\.\d+)?")
_WITH_SPACES = re.compile(r"[-+]?\d{1,3}([\s']\d{3})+(\.\d+)?")
_WITH_LIMIT = re.compile(r"([<>]=?|[\u2264\u2265]) ?[-+]?[.,]?\d[\d.,]*")
_DATE = Fault(
    "a date where a number is needed",
    "Subtract the start date, or use weightedkm.cohorts_from_dates.",
)
_CALENDAR = Fault("a calendar interval, which has no fixed length", "Give a number of days.")
_FLAG = Fault("a true/false value", "Check the order: durations come first, then events.")
_COMMA = Fault(
    "a number written with a comma",
    "Say what the comma means when the file is read, as with decimal=',' or thousands=',' in "
    "pandas.read_csv.",
)
_SPACES = Fault("a number with a thousands separator", "Remove it, as with .str.replace().")
_LIMIT = Fault(
    "a limit written as text among numbers",
    "Replace each limit with a number, or with a missing value.",
)
_NO_NUMBER = Fault(
    "a value that is not a number",
    "Write it as a plain number, such as 1234.5, or make it a missing value.",
)
# What subtracting one pandas Period from another gives.
_PERIODS = {
    pd.offsets.Week: "weeks",
    pd.offsets.MonthEnd: "months",
    pd.offsets.QuarterEnd: "quarters",
    pd.offsets.YearEnd: "years",
}


@dataclass(frozen=True)
class TimeUnit:
    """What the durations are measured in. The name is None for plain numbers of unknown unit."""

    name: str | None = None
    # The distinct durations, sorted, if they were held in single precision.
    single: Array | None = field(default=None, compare=False, repr=False)

    def matched(self, times: Floats) -> Floats:
        """Replace each time by the duration, if any, that single precision cannot tell from it."""
        if self.single is None:
            return times
        with np.errstate(over="ignore"):
            narrow = times.astype(self.single.dtype)
        known = self.single.take(self.single.searchsorted(narrow), mode="clip") == narrow
        return np.where(known, as_written(narrow), times)

    def from_days(self, argument: str, days: Array) -> Array:
        """Convert timedeltas, already in days, to this unit."""
        if self.name is None:
            raise ValueError(
                f"{argument} is a timedelta, but the durations are plain numbers of unknown unit. "
                "Give it as a number in their unit, or name that with time_unit=."
            )
        if self.name not in DAYS_IN:
            raise ValueError(
                f"{argument} holds timedeltas, which cannot be converted to "
                f"time_unit={self.name!r}. Choose one of {', '.join(map(repr, DAYS_IN))}."
            )
        length = DAYS_IN[self.name]
        return days if length == 1 else days / length if length > 1 else days * round(1 / length)


UNKNOWN_UNIT = TimeUnit()


def read_unit(time_unit: Any, default: str | None = None) -> TimeUnit:
    """Read the `time_unit` argument. Timedeltas have a default, and plain numbers have none."""
    if time_unit is None:
        return TimeUnit(default)
    if not isinstance(time_unit, str) or not (name := time_unit.strip()):
        raise ValueError(f"time_unit is {time_unit!r}. Give a name, such as 'days' or 'years'.")
    plural = name.casefold().removesuffix("s") + "s"
    return TimeUnit(plural if plural in DAYS_IN else name)


@dataclass(frozen=True, eq=False)
class Numbers:
    """Finite, non-negative numbers: integers if all are whole, else floats with NaN for missing."""

    values: Array
    missing: Flags | None
    in_days: bool
    highest: float


def read_numbers(column: Column) -> Numbers:
    """Read a column of times or weights."""
    values, in_days = to_numbers(column)
    if values.dtype.kind != "f":
        # Seen as unsigned, a negative number is the largest, so one pass finds both ends.
        highest = values.view(f"u{values.itemsize}").max().item()
        if values.dtype.kind == "i" and highest >> (8 * values.itemsize - 1):
            raise _negative(column, values)
        return Numbers(values, None, in_days, highest)
    missing, lowest = None, values.min()
    if math.isnan(lowest):
        missing, lowest = np.isnan(values), np.fmin.reduce(values)
    highest = float(values.max() if missing is None else np.fmax.reduce(values))
    if math.isinf(highest) or math.isinf(lowest):
        remedy = (
            "Correct or drop those rows. A subject with no event is censored at last follow-up."
        )
        raise column.error(np.isinf(values), "an infinite value", remedy)
    if lowest < 0:
        raise _negative(column, values)
    # The last row usually shows that times are fractional, without a pass over all of them.
    if highest < 2**53 and missing is None and values[-1] % 1 == 0:
        whole = values.astype(np.int64 if highest >= 2**31 else np.int32)
        values = whole if (whole == values).all() else values
    return Numbers(values, missing, in_days, highest)


def _negative(column: Column, values: Array) -> ValueError:
    remedy = "Correct or drop those rows. If it is a code for unknown, make it a missing value."
    return column.error(values < 0, "a negative value", remedy)


def is_single(values: Any) -> bool:
    """Tell whether values are floats of less than double precision."""
    return isinstance(values, np.ndarray) and values.dtype.char in "ef"


def period_unit(column: Column) -> str:
    """Return the unit of a column of timedeltas: days, or the periods that it counts."""
    if not (isinstance(column.values, np.ndarray) and column.values.dtype == object):
        return "days"
    first = next((x for x in column.values if isinstance(x, pd.offsets.BaseOffset)), None)
    return _PERIODS.get(type(first), "days")


def to_numbers(column: Column) -> tuple[Array, bool]:
    """Return the values as integers or floats, and whether they were timedeltas, now days."""
    values = column.values
    kind = values.dtype.kind
    if isinstance(values, np.ndarray):
        if kind in "iu":
            return values, False
        if kind == "f":
            return values.astype(float, copy=False), False
        if kind == "m":
            if not has_fixed_unit(values.dtype):
                problem = "a timedelta whose unit has no fixed length"
                raise column.error(~np.isnat(values), problem, "Give days, or plain numbers.")
            return values / _DAY, True
    elif kind in "iuf":
        return values.to_numpy(dtype=float, na_value=np.nan), False
    return _from_objects(column)


def _from_objects(column: Column) -> tuple[Array, bool]:
    codes, _, parsed = column.parsed(_parse)
    numbers = np.array([number for number, _ in parsed] + [np.nan])
    in_days = np.array([timedelta for _, timedelta in parsed] + [False])
    if in_days.any() and (mixed := ~in_days & ~np.isnan(numbers)).any():
        raise column.error(mixed[codes], "a plain number among timedeltas", "Give all in one form.")
    return numbers[codes], bool(in_days.any())


def _parse(value: Any) -> tuple[float, bool] | Fault:
    """Return a number, NaN for a missing one, and whether it was a timedelta."""
    if isinstance(value, dt.timedelta):
        return value / dt.timedelta(days=1), True
    if isinstance(value, bool):
        return _FLAG
    if (number := as_number(value)) is not None:
        return number, False
    if isinstance(value, pd.offsets.BaseOffset):
        return _parse_offset(value)
    if isinstance(value, dt.date | pd.Period) or _ISO_DATE.match(str(value)):
        return _DATE
    return (np.nan, False) if gap(value) else number_fault(value) or _NO_NUMBER


def number_fault(value: Any) -> Fault | None:
    """Say what is wrong with text that is meant as a number, as "1,5" and "<5" are."""
    text = value.strip() if isinstance(value, str) else ""
    faults = ((_WITH_COMMA, _COMMA), (_WITH_SPACES, _SPACES), (_WITH_LIMIT, _LIMIT))
    return next((fault for pattern, fault in faults if pattern.fullmatch(text)), None)


def _parse_offset(offset: Any) -> tuple[float, bool] | Fault:
    if type(offset) in _PERIODS:
        return offset.n * DAYS_IN[_PERIODS[type(offset)]], True
    if isinstance(offset, pd.offsets.Tick | pd.offsets.Day):
        return _parse(pd.Timedelta(offset.nanos))
    # What DuckDB's intervals arrive as.
    parts = {unit: amount for unit, amount in offset.kwds.items() if amount}
    if type(offset) is pd.DateOffset and offset.kwds and set(parts) <= {"days", "nanoseconds"}:
        span = pd.Timedelta(parts.get("days", 0), "D") + pd.Timedelta(
            parts.get("nanoseconds", 0), "ns"
        )
        return _parse(span * offset.n)
    return _CALENDAR
