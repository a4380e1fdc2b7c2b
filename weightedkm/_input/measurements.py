"""A measurement, such as a covariate or a surface's index: numbers, dates or timedeltas."""

import datetime as dt
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from weightedkm._input.columns import Column
from weightedkm._input.dates import days_since_1970, looks_like_date, parse_dates
from weightedkm._input.numbers import number_fault, to_numbers
from weightedkm._input.text import as_number
from weightedkm._types import Floats

Kind = Literal["numbers", "dates", "timedeltas"]


def kind_of(value: Any) -> Kind | None:
    """Say what a value is meant as, even if it cannot be read, as "<5" cannot. None for a label."""
    if isinstance(value, dt.timedelta):
        return "timedeltas"
    if as_number(value) is not None or number_fault(value):
        return None if isinstance(value, bool) else "numbers"
    return "dates" if isinstance(value, dt.date | pd.Period) or looks_like_date(value) else None


def read_measurements(column: Column, zone: Any = None) -> tuple[Floats, Kind, Any]:
    """Return the values, with NaN for a missing one, their kind, and the time zone of dates.

    Timedeltas are in days. Dates are in days since 1970, by the clock of `zone` if they have one.
    """
    dated = column.values.dtype.kind == "M"
    if column.values.dtype.kind not in "iufmM":
        codes, distinct = column.distinct()
        kinds = [kind_of(value) for value in distinct]
        dated = kinds.count("dates") > kinds.count("numbers")
        if dated and all(isinstance(value, pd.Period) for value in distinct):
            starts = pd.DatetimeIndex([*(period.start_time for period in distinct), pd.NaT])
            column = replace(column, values=starts.to_numpy()[codes])
    if dated:
        dates = parse_dates(column)
        if dates.offset is not None:
            zone = zone or dates.zone or "UTC"
        return days_since_1970(dates.in_zone(zone)), "dates", zone
    numbers, in_days = to_numbers(column)
    remedy = "Correct or drop those rows. For the logarithm of a count, use log1p."
    column.refuse(np.isinf(numbers), "an infinite value", remedy)
    return numbers.astype(float, copy=False), "timedeltas" if in_days else "numbers", None
