"""Columns of dates, from text, numbers or timestamps. Day and month are never guessed."""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._input.columns import Column, Fault, rows_with
from weightedkm._input.placeholders import placeholder_dates
from weightedkm._input.text import Gap, as_number, gap, tidy, whole_as_int
from weightedkm._types import Array, Floats

_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}(?:[ T].*)?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})([ T].*)?")
_MONTH_NAME = re.compile(
    r"(\d{1,2}[-/. ]*[a-z]{3,9}|[a-z]{3,9}[-/. ]+\d{1,2}[-/., ])[-/., ]*\d{4}(?: .*)?",
    re.IGNORECASE,
)
_SHORT_YEAR = re.compile(r"\d{1,2}([-/. ]*)([a-z]{3,9})([-/. ]*)\d\d", re.IGNORECASE)
_MONTH = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_SAS_CLOCK = re.compile(r"^(\d{2}[a-z]{3}\d{4}):", re.IGNORECASE)
_NO_DATE = re.compile(r"0+([-/.]0+){2}( 00:00(:00)?)?|0{1,8}|9{8}|99[-/.]99[-/.]9+|9999-99-99")
_PARTIAL = re.compile(r"(19|20)\d\d(-(\d\d|un|uk|unk|xx)(-(00|99|un|uk|unk|xx))?)?", re.IGNORECASE)
_DIGITS = {"Y": 4, "j": 3, **dict.fromkeys("ymdHMS", 2)}
# pandas would drop these, and with them the change to and from summer time.
_ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11}
_DECADE = np.timedelta64(3653, "D")
_FIRST_DAY, _LAST_DAY = np.datetime64("1000-01-01", "us"), np.datetime64("9999-12-31", "us")

# How to give a format, in a function that has `date_format` and in one that has not.
_PASS_FORMAT = "Pass date_format, such as {}."
_CONVERT = "Convert the column first with pandas.to_datetime, giving a format such as {}."
_UNREADABLE = "a value that cannot be read as a date"
CONVERT_DAYS = (
    "Convert a count of days with pandas.to_datetime(x, unit='D', origin=...), and check the "
    "result. Excel counts days from '1899-12-30', SAS and Stata from '1960-01-01', and R from "
    "'1970-01-01'."
)
_SERIAL = Fault("a plain number, which cannot be read as a date without its origin", CONVERT_DAYS)
_STAND_IN = Fault(
    "a stand-in for an unknown date",
    "Make it a missing value if nothing happened. Otherwise find the date, or drop the row.",
)
_INCOMPLETE = Fault(
    "a date without its day or month",
    "Fill in the unknown part, for example with the middle of the month.",
)


@dataclass(frozen=True, eq=False)
class LocalDates:
    """Dates and times by the local clock (`wall`), with NaT for a missing one."""

    wall: Array
    # With a time zone: how far each clock was ahead of UTC, and the zone if all rows share one.
    offset: Array | None = None
    zone: Any = None

    def in_zone(self, zone: Any) -> Array:
        """Return what another zone's clocks showed. Without two zones, nothing changes."""
        if self.offset is None or zone is None:
            return self.wall
        # No zone has rules for the year 9999, which only ever stands for "not yet".
        far = self.wall >= _LAST_DAY - _DECADE
        instants = pd.DatetimeIndex(
            np.where(far, np.datetime64("NaT", "us"), self.wall - self.offset)
        )
        local = instants.tz_localize("UTC").tz_convert(zone).tz_localize(None)
        return np.where(far, self.wall, local.to_numpy())


def read_local_dates(
    column: Column, date_format: str | None, end: Any = None, *, fixed: bool = False
) -> LocalDates:
    """Read dates for a function that has `date_format`, and warn of likely mistakes.

    `end` is the end of the study. `fixed` dates are those that the user typed as an option.
    """
    dates = parse_dates(column, date_format, _PASS_FORMAT, fixed=fixed)
    _warn_of_mistakes(column, dates.wall, date_format, end, fixed)
    return dates


def parse_dates(
    column: Column, date_format: str | None = None, advice: str = _CONVERT, *, fixed: bool = False
) -> LocalDates:
    """Read dates. `advice` tells the user how to give a format, where one is needed."""
    if date_format is not None:
        _check_format(date_format)
    if column.values.dtype.kind == "M" and not isinstance(column.values.dtype, pd.ArrowDtype):
        dates = _from_timestamps(column)
    else:
        dates = _from_objects(column, date_format, advice, fixed)
    if not fixed and (ancient := dates.wall < _FIRST_DAY).any():
        remedy = "Correct the year. If it means that there is no date, make it a missing value."
        raise column.error(ancient, "a date before the year 1000", remedy)
    return dates


def days_since_1970(dates: Any) -> Floats:
    """Turn NumPy dates of any year into numbers, with NaN for a missing one."""
    days: Floats = (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    return days


def looks_like_date(value: Any) -> bool:
    """Tell whether a value is text that is meant as a date, even an ambiguous or partial one."""
    if not isinstance(value, str):
        return False
    text = _SAS_CLOCK.sub(r"\1 ", tidy(value))
    named = (_MONTH_NAME, _SHORT_YEAR) if _MONTH.search(text) else ()
    return any(pattern.fullmatch(text) for pattern in (_YEAR_FIRST, _YEAR_LAST, _PARTIAL, *named))


def _from_timestamps(column: Column) -> LocalDates:
    dates = pd.DatetimeIndex(column.values)
    try:
        dates = dates.as_unit("us")
    except pd.errors.OutOfBoundsDatetime:
        remedy = "Check the unit that it was converted from, or make it a missing value."
        raise column.error(abs(dates.year) > 9999, "a year past 9999", remedy) from None
    wall = dates.tz_localize(None).to_numpy()
    if dates.tz is None:
        return LocalDates(wall)
    return LocalDates(wall, wall - dates.tz_convert(None).to_numpy(), dates.tz)


def _from_objects(column: Column, date_format: str | None, advice: str, fixed: bool) -> LocalDates:
    codes, distinct, dates = column.parsed(lambda x: parse_date(x, date_format, advice, fixed))
    if date_format is None and {True, False} <= {*(orders := [*map(_day_comes_first, distinct)])}:
        column.caution(
            rows_with(codes, [order is False for order in orders]),
            f"the month first, while others, such as {distinct[orders.index(True)]!r}, have the "
            "day first",
            "Each is read in the only way that it can be. Check that the column is right.",
        ).warn()
    walls = [x and x.replace(tzinfo=None) for x in dates]
    wall = np.array([*walls, None], dtype="M8[us]")[codes]
    zones = {str(x.tzinfo): x.tzinfo for x in dates if x and x.tzinfo}
    if not zones:
        return LocalDates(wall)
    if any(naive := [x is not None and x.tzinfo is None and x.year < 9999 for x in dates]):
        problem = "no time zone, while other rows have one"
        raise column.error(rows_with(codes, naive), problem, "Give every row a time zone, or none.")
    offsets = [(x and x.utcoffset()) or dt.timedelta() for x in dates]
    zone = next(iter(zones.values())) if len(zones) == 1 else None
    return LocalDates(wall, np.array([*offsets, None], dtype="m8[us]")[codes], zone)


def _warn_of_mistakes(
    column: Column, wall: Array, date_format: str | None, end: Any, fixed: bool
) -> None:
    """Warn of years in the wrong century, of numbers taken for dates, and of stand-ins."""
    today = np.datetime64(dt.date.today(), "us")
    if date_format is not None and "%y" in date_format and column.values.dtype.kind != "M":
        latest = (today if end is None else min(today, end)) + _DECADE
        if (late := (wall > latest) & (wall < np.datetime64("2069"))).any():
            problem = f"a two-digit year that is read as late as {wall[late].max().astype('M8[Y]')}"
            remedy = "%y takes 00 to 68 for 2000 to 2068. Write such years with four digits."
            column.caution(late, problem, remedy).warn()
    # A stand-in in the future only says that nothing has happened yet.
    if fixed or not (early := wall < np.datetime64("1970-01-02")).any():
        return
    days = days_since_1970(wall)
    if column.repeats is None and np.nanmin(days) >= 0 and np.nanmax(days) < 1:
        problem = "1 January 1970, and no row has another date"
        remedy = (
            "That is what pandas.to_datetime makes of plain numbers. For digits such as 20200131, "
            f"give it format='%Y%m%d'. {CONVERT_DAYS}"
        )
        column.caution(early, problem, remedy).warn()
    elif (early := early & placeholder_dates(days, days_since_1970(np.array(end, "M8[us]")))).any():
        problem = "a usual stand-in for an unknown date, far before every other date"
        remedy = "It is taken as a date. If the date is unknown, correct or drop those rows."
        column.caution(early, problem, remedy).warn()


def _check_format(date_format: Any) -> None:
    """Refuse a format under which every date would be read, and read wrongly."""
    if not isinstance(date_format, str):
        raise TypeError(f"date_format is {date_format!r}. Give text, such as '%d/%m/%Y'.")
    fields = re.findall("%(.)", date_format.replace("%%", ""))
    if "M" in fields and not {"H", "I"} & {*fields}:
        problem = "%M is the minute, and the month is %m"
    elif len(set(fields)) < len(fields):
        problem = "a field comes twice; %m is the month, and %M the minute"
    elif fields and not {*"YyGcxFD"} & {*fields}:
        problem = "it has no year, which is %Y"
    elif "d" in fields and not {*"mbB"} & {*fields}:
        problem = "it has no month, which is %m"
    else:
        return
    raise ValueError(f"date_format is {date_format!r}, but {problem}. Correct it.")


def parse_date(
    value: Any, date_format: str | None, advice: str = _CONVERT, iso_first: bool = False
) -> Any:
    """Return a datetime, None for a missing value, or a `Fault`."""
    if isinstance(value, dt.datetime):
        return value
    if isinstance(value, dt.date):
        return dt.datetime(value.year, value.month, value.day)
    text = tidy(str(whole_as_int(value)))
    if kind := gap(text):
        # "Unknown" may be the date of a death that did happen.
        unknown = kind < Gap.MARKER and text.lower() not in ("na", "nan", "none", "null", "-", "--")
        return _STAND_IN if unknown else None
    iso = _YEAR_FIRST.fullmatch(text)
    try:
        if date_format is not None:
            try:
                return _parse_format(text, date_format)
            except ValueError:
                # ISO dates still serve, as for a study's end beside columns in a local format.
                if not iso or (re.match(r"%Y\W%d", date_format) and not iso_first):
                    raise
        return _parse_text(text)
    except (ValueError, OverflowError):
        return _diagnose(text, date_format, advice)


def _day_comes_first(value: Any) -> bool | None:
    """Tell 13/01/2020 from 01/13/2020. None for a date that shows neither order."""
    match = _YEAR_LAST.fullmatch(tidy(value)) if isinstance(value, str) else None
    return None if not match or int(match[1]) == int(match[3]) else int(match[1]) > int(match[3])


def _parse_format(text: str, date_format: str) -> dt.datetime:
    if text.isdigit() and re.fullmatch(r"(%[YjymdHMS]){2,}", date_format):
        # strptime would share out too few digits in any way that fits. Read as a number, a date
        # has lost its leading zeros, and no others.
        width = sum(_DIGITS[field] for field in date_format[1::2])
        lost = {"Y": 0, "y": 3}.get(date_format[1], 1)
        if not width - lost <= len(text) <= width:
            raise ValueError(text)
        text = text.zfill(width)
    return dt.datetime.strptime(text, tidy(date_format))


def _parse_text(text: str) -> Any:
    # Nanoseconds would confine the date to the years 1677 to 2262.
    text = re.sub(r"(:\d\d\.\d{6})\d+", r"\1", _SAS_CLOCK.sub(r"\1 ", text))
    if match := _YEAR_LAST.fullmatch(text):
        first, _, second, year, clock = match.groups()
        month, day = sorted([int(first), int(second)])
        if len(year) == 2 or month < day <= 12:
            raise ValueError(text)
        text = f"{year}-{month:02}-{day:02}{clock or ''}"
    if _YEAR_FIRST.fullmatch(text):
        # Checked here, because pandas would read 2020-13-01 as the 13th of January.
        year, month, day = map(int, re.findall(r"\d+", text)[:3])
        date = dt.datetime(year, month, day)
        if len(text) <= 10 and ":" not in text:
            return date
    elif not _MONTH_NAME.fullmatch(text):
        raise ValueError(text)
    clock, _, zone = text.rpartition(" ")
    if zone in _ZONES:
        return pd.Timestamp(clock).tz_localize(dt.timezone(dt.timedelta(hours=_ZONES[zone])))
    return pd.Timestamp(text)


def _diagnose(text: str, date_format: str | None, advice: str) -> Fault:
    if _NO_DATE.fullmatch(text):
        return _STAND_IN
    if _PARTIAL.fullmatch(text):
        return _INCOMPLETE
    if as_number(text) is not None and not (text.isdigit() and 6 <= len(text) <= 8):
        return _SERIAL
    if date_format is not None:
        return Fault(
            f"{_UNREADABLE} in the format {date_format!r}",
            "Correct them, or the format, which is written as in '%d/%m/%Y'.",
        )
    if match := _SHORT_YEAR.fullmatch(text):
        example = f"%d{match[1]}{'%b' if len(match[2]) == 3 else '%B'}{match[3]}%y"
        return Fault("a date whose century is ambiguous", advice.format(repr(example)))
    if match := _YEAR_LAST.fullmatch(text):
        first, mark, second, year, _ = match.groups()
        month, day = sorted([int(first), int(second)])
        if month and day <= 31 and (len(year) == 2 or month < day <= 12):
            field, unclear = ("%y", "century is") if len(year) == 2 else ("%Y", "day and month are")
            examples = f"'%d{mark}%m{mark}{field}' or '%m{mark}%d{mark}{field}'"
            return Fault(f"a date whose {unclear} ambiguous", advice.format(examples))
    if match or _YEAR_FIRST.fullmatch(text):
        return Fault(_UNREADABLE, "There is no such day or time of day. Correct those rows.")
    if text.isdigit():
        problem = "digits that cannot be read as a date without their order"
        return Fault(problem, advice.format("'%Y%m%d' or '%m%d%Y'"))
    return Fault(
        _UNREADABLE,
        "Correct those rows, or say how they are written. " + advice.format("'%d/%m/%Y'"),
    )
