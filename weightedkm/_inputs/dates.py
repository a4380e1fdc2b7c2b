"""Columns of dates. A day and a month that could be swapped are never guessed."""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._inputs.columns import Column
from weightedkm._types import Array

_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}(?:[ T].*)?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})([ T].*)?")
_MONTH_NAME = re.compile(
    r"(\d{1,2}[-/. ]*[a-z]{3,9}|[a-z]{3,9}[-/. ]+\d{1,2}[-/., ])[-/., ]*\d{4}(?: .*)?",
    re.IGNORECASE,
)
_FORMAT_REMEDY = "Pass date_format, such as '%d/%m/%Y' or '%m/%d/%Y', or write them as 2020-01-31."


def read_dates(column: Column, date_format: str | None) -> Any:
    """Return a DatetimeIndex, with NaT for a missing or blank row."""
    if column.values.dtype.kind == "M" and not isinstance(column.values.dtype, pd.ArrowDtype):
        return pd.DatetimeIndex(column.values).as_unit("us")
    codes, distinct = column.distinct()
    outcomes = [_parse(value, date_format) for value in distinct]
    kinds = np.array([x if isinstance(x, str) else "" for x in outcomes] + [""])
    unreadable = "Correct them." if date_format else _FORMAT_REMEDY
    for kind, problem, remedy in (
        ("ambiguous", "a date whose day, month or century is ambiguous", _FORMAT_REMEDY),
        ("unreadable", "a value that cannot be read as a date", unreadable),
    ):
        if kind in kinds:
            raise column.error((kinds == kind)[codes], problem, remedy)
    zoned: Array = np.array([x.tzinfo is not None for x in outcomes] + [False])
    if zoned.any():
        naive = np.array([x is not pd.NaT and x.tzinfo is None for x in outcomes] + [False])
        if naive.any():
            problem = "no time zone, while other rows have one"
            raise column.error(naive[codes], problem, "Give every row a time zone, or none.")
        if len({str(x.tzinfo) for x in outcomes if x is not pd.NaT}) > 1:
            outcomes = [x.tz_convert("UTC") for x in outcomes]
    return pd.DatetimeIndex([*outcomes, pd.NaT]).as_unit("us")[codes]


def _parse(value: Any, date_format: str | None) -> Any:
    """Return a Timestamp, NaT, or the word for what is wrong."""
    if isinstance(value, dt.date):
        return pd.Timestamp(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not (text := str(value).strip()):
        return pd.NaT
    try:
        if date_format is not None:
            try:
                return pd.Timestamp(dt.datetime.strptime(text, date_format))
            except ValueError:
                # ISO dates still serve, as for a study's end beside columns in a local format.
                if date_format.startswith("%Y") or not _YEAR_FIRST.fullmatch(text):
                    raise
        return _parse_text(text)
    except ValueError:
        return "unreadable"


def _parse_text(text: str) -> Any:
    if match := _YEAR_LAST.fullmatch(text):
        first, _, second, year, clock = match.groups()
        month, day = sorted([int(first), int(second)])
        if len(year) == 2 or month < day <= 12:
            return "ambiguous"
        text = f"{year}-{month:02}-{day:02}{clock or ''}"
    if _YEAR_FIRST.fullmatch(text):
        # Checked here, because pandas would read 2020-13-01 as the 13th of January.
        dt.date(*map(int, re.findall(r"\d+", text)[:3]))
    elif not _MONTH_NAME.fullmatch(text):
        return "unreadable"
    return pd.Timestamp(text)
