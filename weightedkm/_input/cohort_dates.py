"""From entry and event dates to durations, event flags and entry cohorts."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd

from weightedkm._cautions import Caution
from weightedkm._input.columns import Column, as_column, require_aligned
from weightedkm._input.dates import LocalDates, read_local_dates
from weightedkm._input.numbers import DAYS_IN, read_unit
from weightedkm._input.request import Request, as_frame, find_column
from weightedkm._input.scalars import check_choice
from weightedkm._types import Array, ColumnLike, Flags, Floats, FrameLike
from weightedkm.exceptions import CodingWarning

_Date: TypeAlias = str | dt.date | np.datetime64

# The frequency and the label of each kind of calendar cohort.
_CALENDAR = {"year": ("Y", "%Y"), "quarter": ("Q", "%YQ%q"), "month": ("M", "%Y-%m")}
_PERIOD = "period_analysis"
_DAY = np.timedelta64(1, "D")


def cohorts_from_dates(
    entry_date: ColumnLike,
    event_date: ColumnLike,
    *,
    study_end: _Date,
    loss_date: ColumnLike = None,
    by: str | Iterable[_Date] = "year",
    data: FrameLike = None,
    date_format: str | None = None,
    time_unit: str = "days",
    period: Sequence[_Date | int] | None = None,
) -> pd.DataFrame:
    """Turn dates into durations, event flags and entry cohorts.

    Follow-up ends at the earliest of the event, the loss to follow-up and the study's end. An
    event on the day of either counts. A later one does not, even if it is known: counting the
    deaths of lost subjects but not their survival would bias the curve. Two dates are compared by
    day when either has no time of day.

    Parameters
    ----------
    entry_date : array-like of shape (n_rows,) or str
        When each subject entered, or a column of `data`.
    event_date : array-like of shape (n_rows,) or str
        When the event happened; missing or blank for a subject who has not had it.
    study_end : date or str
        The last day or moment of observation.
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
    time_unit : str, default "days"
        The unit of the durations: "seconds", "minutes", "hours", "days", "weeks", "months",
        "quarters" or "years". A year is 365.25 days. Pass the same `time_unit` to ``fit``.
    period : pair of dates or of years, optional
        The start and end of a period analysis, which counts only the follow-up between them.
        Subjects come under observation on the start date and are at risk after it, as with any
        delayed entry. So an event on the end date counts, and one on the start date does not.
        Years cover every day: ``(2018, 2022)`` means ``("2017-12-31", "2022-12-31")``.

    Returns
    -------
    DataFrame
        ``duration`` in `time_unit`, ``event``, and ``cohort`` as ordered categories, with the
        index of the input. With `period`, also ``entry``: the time since `entry_date` at which the
        subject comes under observation, for ``fit(entry=...)``. A subject with no follow-up in the
        period keeps their row, with ``duration`` and ``entry`` missing. Such rows are no part of
        the analysis: remove them with ``dropna(subset="entry")`` before you fit.

    Examples
    --------
    >>> cohorts_from_dates(
    ...     ["2019-03-01", "2020-12-01"], ["2019-03-31", None], study_end="2020-12-31"
    ... )
       duration  event cohort
    0      30.0   True   2019
    1      30.0  False   2020
    >>> cohorts_from_dates(["2016-01-01"], [None], study_end="2020-01-01", time_unit="years")
       duration  event cohort
    0       4.0  False   2016

    In a period analysis of 2020, the first subject is observed after day 30, and the second, who
    died before 2020, not at all:

    >>> cohorts_from_dates(
    ...     ["2019-12-01", "2019-03-01", "2020-12-01"],
    ...     ["2020-01-01", "2019-03-31", "2021-02-01"],
    ...     study_end="2021-12-31",
    ...     period=(2020, 2020),
    ... )
       duration  event cohort  entry
    0      31.0   True   2019   30.0
    1       NaN  False   2019    NaN
    2      30.0  False   2020    0.0
    """
    unit, frame = read_unit(time_unit, default="days"), as_frame(data)
    check_choice("time_unit", unit.name, tuple(DAYS_IN))
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(
            "cohorts_from_dates returns a row for each subject, so it needs data in memory. "
            "Collect the date columns, or subtract them in the engine."
        )
    given = {"entry_date": entry_date, "event_date": event_date}
    given |= {} if loss_date is None else {"loss_date": loss_date}
    columns = [
        find_column(name, value, frame, "Give one date a row.") for name, value in given.items()
    ]
    require_aligned(columns)
    entry_column, *exit_columns = columns
    end = _fixed_dates("study_end", [study_end], date_format)
    entry = read_local_dates(entry_column, date_format, end.wall[0])
    entry_column.refuse(np.isnat(entry.wall), "no date", "Fill them in or drop those rows.")
    study_exit = _Exit.of(end, entry)
    entry_column.refuse(
        study_exit.before_entry, "an entry after study_end", "Drop or correct those rows."
    )
    event, *losses = (_read_exit(column, date_format, entry, end) for column in exit_columns)
    censorings = [study_exit, *losses]

    observed = np.ones(len(entry.wall), dtype=bool)
    if period is not None:
        period_start, period_end = _read_period(period, date_format, entry)
        censorings.append(period_end)
        observed = _followed_in_period([event, *censorings], period_start, period_end)
    had_event = observed & ~np.isnan(event.days)
    for censoring in censorings:
        had_event &= ~event.after(censoring)
    # An event on the last day is tied with those censored then, or it would be alone at risk.
    days = np.fmin.reduce([x.days for x in (event, *censorings)]).clip(0)

    def in_unit(days: Floats) -> Floats:
        return unit.from_days("cohorts_from_dates", np.where(observed, days, np.nan))

    if isinstance(by, str):
        cohort = _calendar_cohorts(entry, by)
    else:
        edges = _fixed_dates("by", by, date_format)
        cohort = _cohorts_between(edges, entry_column, entry, observed)
    result = {"duration": in_unit(days), "event": had_event, "cohort": cohort}
    if period is not None:
        result["entry"] = in_unit(period_start.days.clip(0))
    index = next((column.index for column in columns if column.index is not None), None)
    frame = pd.DataFrame(result, index)
    # pandas hands this on to each column, which lets ``fit`` know of the entries without `data`.
    frame.attrs = {} if period is None else {_PERIOD: " to ".join(map(str, period))}
    return frame


def period_of(request: Request) -> str | None:
    """Return the period of a period analysis, if the data are still marked with it."""
    given = (x for x in (request.entry, request.data) if isinstance(x, pd.Series | pd.DataFrame))
    marks = (x.attrs.get(_PERIOD) for x in given if request.entry is not None)
    return next((x for x in marks if isinstance(x, str)), None)


def unused_entry_cautions(
    request: Request, time: Array, kept: Flags | slice
) -> tuple[Caution, ...]:
    """Warn where the data are those of a period analysis, but their entries were not passed."""
    durations = request.durations
    is_period = isinstance(durations, pd.Series) and _PERIOD in durations.attrs
    # A join drops the attrs, but the frame still has the names that `cohorts_from_dates` gave.
    frame = (
        as_frame(request.data) if isinstance(durations, str) and durations == "duration" else None
    )
    if not isinstance(frame, nw.LazyFrame | None) and "entry" in getattr(frame, "columns", frame):
        # A column of that name may hold something else, such as the year of entry.
        entry = np.asarray(frame["entry"])[kept]
        is_numeric = entry.ndim == 1 and entry.dtype.kind in "iuf"
        is_period = is_numeric and bool(entry.any() and (entry <= time).all())
    message = (
        "The data have a column 'entry', as cohorts_from_dates(period=...) makes, but it goes "
        "unused. Subjects then count as at risk from time 0, before they came under observation, "
        "which overstates survival."
    )
    return (
        (
            Caution(
                CodingWarning, message, "Pass it as entry=, or drop it if it means something else."
            ),
        )
        if is_period and request.entry is None
        else ()
    )


def _fixed_dates(argument: str, given: Iterable[_Date], date_format: str | None) -> LocalDates:
    """Read dates that were typed as an option, and are the same for every row."""
    column = as_column(argument, given)
    dates = read_local_dates(column, date_format, fixed=True)
    column.refuse(np.isnat(dates.wall), "no date", "Give one.")
    return dates


@dataclass(frozen=True, eq=False)
class _Exit:
    """A date on which follow-up may end, such as the event's, as seen from each row's entry."""

    # Since entry; NaN in a row that has no such date.
    days: Floats
    date: Array
    has_time_of_day: Flags
    before_entry: Flags

    @classmethod
    def of(cls, dates: LocalDates, entry: LocalDates) -> Self:
        """Measure by the entry's clock, so that whole days stay whole across summer time."""
        if dates.offset is None or entry.offset is None:
            clock, span = dates.wall, dates.wall - entry.wall
        else:
            elapsed = (dates.wall - dates.offset) - (entry.wall - entry.offset)
            local = entry.wall + elapsed if entry.zone is None else dates.in_zone(entry.zone)
            # A plain date is not moved to the evening before by an hour of summer time.
            shift_is_small = abs(local - dates.wall) <= np.timedelta64(1, "h")
            clock = np.where(shift_is_small & ~_has_time_of_day(dates.wall), dates.wall, local)
            # Within a day the clock misleads: it can even run backwards.
            span = np.where(abs(clock - entry.wall) < _DAY, elapsed, clock - entry.wall)
        days, date, timed = span / _DAY, clock.astype("M8[D]"), _has_time_of_day(clock)
        return cls(days, date, timed, np.where(timed, days < 0, date < entry.wall.astype("M8[D]")))

    def after(self, other: Self) -> Flags:
        """Tell the rows in which this is later than the other: by day, unless both have a time."""
        timed = self.has_time_of_day & other.has_time_of_day
        return np.where(timed, self.days > other.days, self.date > other.date)


def _has_time_of_day(clock: Array) -> Flags:
    # Midnight stands for no time of day: a column of timestamps has no other way to say it.
    timed: Flags = clock != clock.astype("M8[D]")
    return timed


def _read_exit(
    column: Column, date_format: str | None, entry: LocalDates, end: LocalDates
) -> _Exit:
    dates = read_local_dates(column, date_format, end.wall[0])
    if (dates.offset is None) != (entry.offset is None) and not np.isnat(dates.wall).all():
        raise ValueError(
            f"Only one of entry_date and {column.title} has a time zone. Give both one, or neither."
        )
    exits = _Exit.of(dates, entry)
    column.refuse(
        exits.before_entry,
        "a date before the entry date",
        "Correct or drop those rows. If it stands in for no date, make it a missing value.",
    )
    return exits


def _read_period(
    period: Sequence[_Date | int], date_format: str | None, entry: LocalDates
) -> tuple[_Exit, _Exit]:
    """Read the start and the end. Follow-up counts in (start, end], so periods can adjoin."""
    if np.ndim(np.array(period, dtype=object)) != 1 or len(period) != 2:
        raise ValueError(
            f"period is {period!r}. Give its start and end, as in ('2018-01-01', '2022-12-31'), "
            "or its first and last year."
        )
    start = _fixed_dates("period", [_as_date(period[0], years_back=1)], date_format)
    end = _fixed_dates("period", [_as_date(period[1], years_back=0)], date_format)
    if start.wall[0] >= end.wall[0]:
        raise ValueError(f"period is {period!r}. Give the start first, and then a later end.")
    return _Exit.of(start, entry), _Exit.of(end, entry)


def _as_date(bound: _Date | int, years_back: int) -> _Date:
    """Turn a year into the last day of that year or of an earlier one. Leave a date as it is."""
    text = str(bound)
    if len(text) == 4 and text.isdigit():
        return dt.date(int(text) - years_back, 12, 31)
    return text if isinstance(bound, int) else bound


def _followed_in_period(exits: list[_Exit], period_start: _Exit, period_end: _Exit) -> Flags:
    followed = ~period_end.before_entry
    for x in exits:
        followed &= np.isnan(x.days) | x.after(period_start)
    if not followed.any():
        raise ValueError(
            "Nobody is followed during period. Choose one that starts before study_end and ends "
            "after the first entry."
        )
    return followed


def _calendar_cohorts(entry: LocalDates, by: str) -> pd.Categorical:
    check_choice("by", by, tuple(_CALENDAR))
    frequency, pattern = _CALENDAR[by]
    codes, periods = pd.DatetimeIndex(entry.wall).to_period(frequency).factorize(sort=True)
    labels = periods.year.tolist() if by == "year" else periods.strftime(pattern)
    return pd.Categorical.from_codes(codes, labels, ordered=True)


def _cohorts_between(
    dates: LocalDates, column: Column, entry: LocalDates, observed: Flags
) -> pd.Categorical:
    """Place each entry between two edges. Only a subject who is not observed may fall outside."""
    edges = pd.DatetimeIndex(dates.in_zone(entry.zone))
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError("by must hold at least two dates in increasing order. Sort the edges.")
    codes = edges.searchsorted(pd.DatetimeIndex(entry.wall), side="right") - 1
    codes[codes == len(edges) - 1] = -1
    text = edges.astype(str)
    problem = f"an entry outside the edges [{text[0]}, {text[-1]})"
    column.refuse(observed & (codes < 0), problem, "Widen the edges or drop those rows.")
    return pd.Categorical.from_codes(codes, "[" + text[:-1] + ", " + text[1:] + ")", ordered=True)
