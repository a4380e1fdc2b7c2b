"""From entry and event dates to durations, event flags and entry cohorts."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from weightedkm._inputs.columns import Column, as_column, require_aligned
from weightedkm._inputs.dates import read_dates
from weightedkm._inputs.frames import as_frame, find_columns
from weightedkm._inputs.scalars import check_choice

_PERIODS = {"year": ("Y", "%Y"), "quarter": ("Q", "%YQ%q"), "month": ("M", "%Y-%m")}


def cohorts_from_dates(
    entry_date: Any,
    event_date: Any,
    *,
    study_end: Any,
    loss_date: Any = None,
    by: Any = "year",
    data: Any = None,
    date_format: str | None = None,
) -> pd.DataFrame:
    """Turn dates into durations, event flags and entry cohorts.

    Follow-up ends at the earliest of the event, the loss to follow-up and the study's end. An
    event on the day of either counts. A later one does not, even if it is known: counting the
    deaths of lost subjects but not their survival would bias the curve.

    Parameters
    ----------
    entry_date : array-like of shape (n_rows,) or str
        When each subject entered, or a column of `data`.
    event_date : array-like of shape (n_rows,) or str
        When the event happened; missing or blank for a subject who has not had it.
    study_end : date or str
        The last moment of observation. A date with no time of day means its midnight start.
    loss_date : array-like of shape (n_rows,) or str, optional
        When follow-up was lost; missing or blank if it was not.
    by : {"year", "quarter", "month"} or sequence of dates, default "year"
        The calendar period of a cohort, or increasing edges. A cohort includes its first edge and
        not its second.
    data : DataFrame, optional
        A pandas, Polars or PyArrow table in memory.
    date_format : str, optional
        A `strptime` format for dates held as text. Without it, text such as ``01/02/2020``,
        whose day and month could be swapped, is an error.

    Returns
    -------
    DataFrame
        ``duration`` in days, ``event``, and ``cohort`` as ordered categories, with the index of
        the input.

    Examples
    --------
    >>> cohorts_from_dates(
    ...     ["2019-03-01", "2020-12-01"], ["2019-03-31", None], study_end="2020-12-31"
    ... )
       duration  event cohort
    0      30.0   True   2019
    1      30.0  False   2020
    """
    frame = as_frame(data)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(
            "cohorts_from_dates returns a row for each subject, so it needs data in memory. "
            "Collect the date columns, or subtract them in the engine."
        )
    given = {"entry_date": entry_date, "event_date": event_date}
    given |= {} if loss_date is None else {"loss_date": loss_date}
    columns = [_one(name, value, frame) for name, value in given.items()]
    require_aligned(columns)
    entry = read_dates(columns[0], date_format)
    zone, entry = entry.tz, entry.tz_localize(None)
    if entry.hasnans:
        raise columns[0].error(entry.isna(), "no date", "Fill them in or drop those rows.")
    end = _fixed_dates("study_end", [study_end], date_format, zone)[0]
    if (late := entry > end).any():
        raise columns[0].error(late, "an entry after study_end", "Drop or correct those rows.")

    event, *loss = (_exit_dates(column, date_format, entry, zone) for column in columns[1:])
    last = np.full(len(entry), end.to_datetime64())
    if loss:
        last = np.fmin(last, loss[0])
    duration = (np.fmin(last, event) - entry.to_numpy()) / np.timedelta64(1, "D")
    if isinstance(by, str):
        cohort = _by_period(entry, by)
    else:
        cohort = _by_edges(columns[0], entry, _fixed_dates("by", by, date_format, zone))
    index = next((column.index for column in columns if column.index is not None), None)
    return pd.DataFrame({"duration": duration, "event": event <= last, "cohort": cohort}, index)


def _one(argument: str, given: Any, frame: Any) -> Column:
    columns = find_columns(argument, given, frame)
    if len(columns) != 1:
        raise ValueError(f"{argument} has {len(columns)} columns. Give one date a row.")
    return columns[0]


def _local(dates: Any, zone: Any) -> Any:
    """Return wall-clock times in the entry dates' zone, so that whole days stay whole."""
    return dates if dates.tz is None else dates.tz_convert(zone or dates.tz).tz_localize(None)


def _fixed_dates(argument: str, given: Any, date_format: str | None, zone: Any) -> Any:
    column = as_column(argument, given)
    dates = _local(read_dates(column, date_format), zone)
    if dates.hasnans:
        raise column.error(dates.isna(), "no date", "Give one.")
    return dates


def _exit_dates(column: Column, date_format: str | None, entry: Any, zone: Any) -> Any:
    dates = read_dates(column, date_format)
    if (dates.tz is None) != (zone is None) and dates.notna().any():
        raise ValueError(
            f"Only one of entry_date and {column.title} has a time zone. Give both one, or neither."
        )
    dates = _local(dates, zone)
    if (early := dates < entry).any():
        raise column.error(early, "a date before the entry date", "Correct or drop those rows.")
    return dates.to_numpy()


def _by_period(entry: Any, by: str) -> Any:
    check_choice("by", by, tuple(_PERIODS))
    frequency, pattern = _PERIODS[by]
    codes, periods = entry.to_period(frequency).factorize(sort=True)
    labels = periods.year.tolist() if by == "year" else periods.strftime(pattern)
    return pd.Categorical.from_codes(codes, labels, ordered=True)


def _by_edges(column: Column, entry: Any, edges: Any) -> Any:
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError("by must hold at least two dates in increasing order. Sort the edges.")
    codes = edges.searchsorted(entry, side="right") - 1
    text = edges.astype(str)
    if (outside := (codes < 0) | (codes == len(edges) - 1)).any():
        problem = f"an entry outside the edges [{text[0]}, {text[-1]})"
        raise column.error(outside, problem, "Widen the edges or drop those rows.")
    return pd.Categorical.from_codes(codes, "[" + text[:-1] + ", " + text[1:] + ")", ordered=True)
