"""Durations, entry times and weights."""

import datetime as dt
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._inputs.columns import Column, has_fixed_unit
from weightedkm._types import Array, Flags

_DAY = np.timedelta64(1, "D")
_DATE_REMEDY = "Subtract the start date, or use weightedkm.cohorts_from_dates."


@dataclass(frozen=True, eq=False)
class Numbers:
    """Finite, non-negative numbers: integers if all are whole, else floats with NaN for missing."""

    values: Array
    missing: Flags | None
    in_days: bool


def read_numbers(column: Column) -> Numbers:
    """Read a column of times or weights."""
    values, in_days = to_numbers(column)
    missing, lowest = None, values.min()
    if values.dtype.kind == "f":
        if math.isnan(lowest):
            missing, lowest = np.isnan(values), np.fmin.reduce(values)
        highest = values.max() if missing is None else np.fmax.reduce(values)
        if math.isinf(highest) or math.isinf(lowest):
            remedy = "Correct or drop them; censor a subject with no event at their last follow-up."
            raise column.error(np.isinf(values), "an infinite value", remedy)
        # A look at one row spares continuous times a pass over all of them.
        if highest < 2**53 and lowest >= 0 and missing is None and values[-1] % 1 == 0:
            whole = values.astype(np.int64 if highest >= 2**31 else np.int32)
            values = whole if (whole == values).all() else values
    if lowest < 0:
        raise column.error(values < 0, "a negative value", "Correct or drop those rows.")
    return Numbers(values, missing, in_days)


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
    codes, distinct = column.distinct()
    parsed = [_parse(value) for value in distinct]
    kinds = np.array([kind for kind, _ in parsed] + ["missing"])
    in_days = "timedelta" in kinds
    for kind, problem, remedy in (
        ("date", "a date where an amount is needed", _DATE_REMEDY),
        ("calendar", "a calendar interval, which has no fixed length", "Give a number of days."),
        ("flag", "a true/false value", "Check the order: durations come first, then events."),
        ("other", "a value that is not a number", "Write plain numbers, such as 1234.5."),
        ("number" if in_days else "", "a plain number among timedeltas", "Use one or the other."),
    ):
        if kind in kinds:
            raise column.error((kinds == kind)[codes], problem, remedy)
    return np.array([number for _, number in parsed] + [np.nan])[codes], in_days


def _parse(value: Any) -> tuple[str, float]:
    if isinstance(value, dt.timedelta):
        return "timedelta", pd.Timedelta(value).to_timedelta64() / _DAY
    if isinstance(value, pd.DateOffset):  # What DuckDB's intervals arrive as.
        parts = {unit: amount for unit, amount in value.kwds.items() if amount}
        if parts and set(parts) <= {"days", "nanoseconds"}:
            return _parse(pd.Timedelta(**parts) * value.n)
        return ("timedelta", 0.0) if value.kwds and not parts else ("calendar", np.nan)
    if isinstance(value, dt.date | pd.Period):
        return "date", np.nan
    if isinstance(value, bool):
        return "flag", np.nan
    if isinstance(value, str) and not value.strip():
        return "missing", np.nan
    number = as_number(value)
    return ("other", np.nan) if number is None else ("number", number)


def as_number(value: Any) -> float | None:
    """Read a number, or text that spells one; None for anything else."""
    if isinstance(value, str) and "_" in value:  # Python would read "1_0" as 10.
        return None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None
