"""Each subject's place in a life table at time 0: age, calendar year and stratum."""

import datetime as dt
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import narwhals as nw
import numpy as np
import pandas as pd

from weightedkm._cautions import Caution
from weightedkm._input.columns import Column, as_column, is_name, listing, plain
from weightedkm._input.dates import CONVERT_DAYS, days_since_1970, parse_date, read_local_dates
from weightedkm._input.labels import Labels, cross, match_labels, read_labels
from weightedkm._input.life_table_axes import OLDEST_AGE, YEAR_LIMITS
from weightedkm._input.numbers import DAYS_IN, to_numbers
from weightedkm._input.request import find_column
from weightedkm._input.text import as_number, fold, gap
from weightedkm._naming import and_list
from weightedkm._types import Array, ColumnLike, Flags, Floats, FrameLike, Integers, Label
from weightedkm.exceptions import CodingWarning

# Mortality changes by about a tenth over one year of adult age, or over five calendar years. A
# subject who precedes the table by more is refused, and one who follows it by more is warned of.
_YEARS_OF_AGE, _CALENDAR_YEARS = 1, 5


class PopulationRates(NamedTuple):
    """A checked life table."""

    # The hazard a year, of shape (n_strata, n_ages, n_years), by single years of age and calendar.
    rates: Floats
    first_age: int
    first_year: int
    # The last completed age and calendar year that the table covers, each to its end: with 2013,
    # follow-up is past the table from 2014.0. Infinite with an open age group, or without years.
    last_age: float
    last_year: float
    # The names of the further keys, and each stratum's value of every one.
    keys: tuple[Label, ...]
    strata: tuple[tuple[Label, ...], ...]

    @property
    def oldest_group(self) -> int:
        """The age of the last row of rates, which serves for all later ages."""
        return self.first_age + int(self.rates.shape[1]) - 1

    def levels(self, key: Label) -> list[Label]:
        """Return the values that one key takes."""
        position = self.keys.index(key)
        return list(dict.fromkeys(stratum[position] for stratum in self.strata))


@dataclass(frozen=True, eq=False)
class PopulationHazards:
    """A life table, and where each subject stands in it at time 0."""

    table: PopulationRates
    # One value a subject: age in years, decimal calendar year, and index into the strata.
    age: Floats
    year: Floats
    stratum: Integers

    def take(self, kept: Flags | slice) -> Self:
        """Keep some of the subjects."""
        return replace(self, age=self.age[kept], year=self.year[kept], stratum=self.stratum[kept])


class Expected:
    """A life table, and what `LifeTable.match` was told about the subjects."""

    def __init__(
        self,
        table: PopulationRates,
        age: ColumnLike,
        date: ColumnLike,
        date_format: str | None,
        keys: Mapping[Label, ColumnLike],
    ) -> None:
        if unknown := [key for key in keys if key not in table.keys]:
            has = f"Its keys are {listing(table.keys)}" if table.keys else "It has none"
            raise TypeError(
                f"The life table has no key {unknown[0]!r}. {has}. Use the names of the table's "
                "own columns, which LifeTable takes as by=."
            )
        if lacking := [_argument(key) for key in table.keys if keys.get(key) is None]:
            raise TypeError(
                f"The life table goes by {listing(table.keys)}, so match needs "
                f"{and_list(lacking)}. Give a column of the data, or one value for all subjects."
            )
        if age is None:
            raise TypeError("age is None. Give each subject's age at time 0, in years.")
        if date is None and table.rates.shape[2] > 1:
            raise TypeError(
                f"The life table has the years {table.first_year} to {table.last_year:.0f}, so "
                "match needs date=. Give the date of each subject's time 0, or a decimal year."
            )
        self._table, self._date_format = table, date_format
        self._given = {"age": age}
        if date is not None and math.isfinite(table.last_year):
            self._given["date"] = date
        self._given |= {_argument(key): keys[key] for key in table.keys}

    def __repr__(self) -> str:
        """Say what the subjects are matched on."""
        parts = [
            f"{argument}={repr(plain(given)) if pd.api.types.is_scalar(given) else '(values)'}"
            for argument, given in self._given.items()
        ]
        return f"<Expected mortality: {', '.join(parts)}>"

    def columns(self, frame: FrameLike) -> list[Column]:
        """Find the subjects' columns. One value for all subjects has no column."""
        if isinstance(frame, nw.LazyFrame):
            raise TypeError(
                "expected= follows each subject through the life table, so it needs data in "
                "memory. Collect the columns first."
            )
        names = () if frame is None else getattr(frame, "columns", frame)
        columns = []
        for argument, given in self._given.items():
            named = is_name(given) and isinstance(names, Iterable) and given in names
            if not named and self._is_value(argument, given):
                continue
            if not named and isinstance(given, str) and (levels := self._levels(argument)):
                raise ValueError(
                    f"{argument} is {given!r}, which is neither a column of data= nor one of the "
                    f"life table's values, {listing(levels)}. Give one of these."
                )
            columns.append(find_column(argument, given, frame, "Give one value a row."))
        return columns

    def read(
        self, columns: Sequence[Column], n_rows: int
    ) -> tuple[PopulationHazards, list[tuple[Column, Flags | None]], tuple[Caution, ...]]:
        """Read what `columns` found. Also return each column's missing rows, and any warnings."""
        table, found = self._table, {column.argument: column for column in columns}
        every = {
            argument: found.get(argument) or _repeated(argument, given, n_rows)
            for argument, given in self._given.items()
        }
        age = read_ages(every["age"])
        missing: dict[str, Flags | None] = {"age": np.isnan(age)}
        cautions = _age_cautions(every["age"], age, table)
        year, last_year = np.array([float(table.first_year)]), math.inf
        if "date" in every:
            year, last_year = _read_years(every["date"], self._date_format), table.last_year
            missing["date"] = np.isnan(year)
            cautions += _date_cautions(every["date"], year, table)
        keys = [every[_argument(key)] for key in table.keys]
        parts = [_read_key(x, table.levels(key)) for x, key in zip(keys, table.keys, strict=True)]
        missing |= {x.argument: labels.missing for x, labels in zip(keys, parts, strict=True)}
        for column, labels in zip(keys, parts, strict=True):
            if column.argument in found:
                cautions += _one_sex_cautions(column, labels)

        gaps: list[tuple[Column, Flags | None]] = []
        for argument, rows in missing.items():
            absent = rows if rows is not None and rows.any() else None
            if argument in found:
                gaps.append((found[argument], absent))
            elif absent is not None:
                raise ValueError(f"{argument} is {self._given[argument]!r}. Give a value.")
        hazards = PopulationHazards(
            table._replace(last_year=last_year),
            _for_all(np.where(np.isnan(age), table.first_age, age), n_rows),
            _for_all(np.where(np.isnan(year), table.first_year, year), n_rows),
            _for_all(_strata(keys, parts, table), n_rows),
        )
        return hazards, gaps, tuple(cautions)

    def _levels(self, argument: str) -> list[Label]:
        """Return the table's values of the key that an argument gives, if it gives one."""
        keys = [key for key in self._table.keys if _argument(key) == argument]
        return self._table.levels(keys[0]) if keys else []

    def _is_value(self, argument: str, given: ColumnLike) -> bool:
        """Tell one value for all subjects from a column, or from a column's misspelt name."""
        if not isinstance(given, str):
            return bool(pd.api.types.is_scalar(given))
        if levels := self._levels(argument):
            return _positions([given], levels)[0] >= 0
        is_date = isinstance(parse_date(given, self._date_format), dt.datetime)
        return as_number(given) is not None or (argument == "date" and is_date)


def _argument(key: Label) -> str:
    """Return the argument of ``match`` that gives a key."""
    taken = ("age", "date", "date_format", "by")
    is_keyword = isinstance(key, str) and key.isidentifier() and key not in taken
    return str(key) if is_keyword else f"by[{key!r}]"


def _repeated(argument: str, value: ColumnLike, n_rows: int) -> Column:
    """Hold one value for all subjects as a single row that stands for them."""
    return replace(as_column(argument, [value]), repeats=np.array([n_rows]))


def _for_all(values: Array, n_rows: int) -> Array:
    return values if len(values) == n_rows else values.repeat(n_rows)


def read_ages(column: Column) -> Floats:
    """Read ages in years, or as timedeltas. A missing one is NaN."""
    if column.values.dtype.kind not in "iufm":
        codes, distinct = column.distinct()
        first = next((x for x in distinct if not gap(x)), None)
        if as_number(first) is None and isinstance(parse_date(first, None), dt.datetime):
            remedy = "Subtract the date of birth from the date of diagnosis, and pass that."
            raise column.error(codes >= 0, "a date where an age is needed", remedy)
    numbers, in_days = to_numbers(column)
    ages: Floats = numbers / DAYS_IN["years"] if in_days else numbers.astype(float, copy=False)
    remedy = (
        "Give years since birth, neither centred nor scaled. If it is a code for unknown, make it "
        "a missing value."
    )
    column.refuse(ages < 0, "a negative age", remedy)
    if (too_old := ages > OLDEST_AGE).any():
        raise column.error(too_old, f"an age above {OLDEST_AGE}", _age_remedy(ages, too_old))
    return ages


def _age_remedy(ages: Floats, too_old: Flags) -> str:
    known, high = ages[~np.isnan(ages)], ages[too_old]
    if known.min() >= 1850 and known.max() <= 2100:
        return "These look like calendar years. Subtract the year of birth from that of diagnosis."
    if np.isin(high, (888, 998, 999, 9999)).all() or len(high) < len(known) / 10:
        return "Correct them. If it is a code for unknown, make it a missing value."
    if np.median(high) <= 12 * OLDEST_AGE:
        return "These look like months. Divide them by 12."
    return "These look like days. Divide them by 365.25."


def _read_years(column: Column, date_format: str | None) -> Floats:
    """Read dates or decimal years, as decimal years. A missing one is NaN."""
    kind = column.values.dtype.kind
    numeric = kind in "iuf" or (
        kind != "M" and all(as_number(x) is not None or gap(x) for x in column.distinct()[1])
    )
    if numeric and date_format is None:
        years = to_numbers(column)[0].astype(float, copy=False)
    else:
        years = _decimal_years(read_local_dates(column, date_format).wall)
    if (outside := (years < YEAR_LIMITS[0]) | (years > YEAR_LIMITS[1])).any():
        remedy = "Correct them. If it stands in for no date, make it a missing value."
        if numeric and outside.sum() > len(years) / 2:
            remedy = f"{CONVERT_DAYS} For digits such as 20200131, pass date_format='%Y%m%d'."
        raise column.error(outside, "a value that is no likely date or calendar year", remedy)
    return years


def _decimal_years(dates: Array) -> Floats:
    """Return each date's year, plus the share of that year's 365 or 366 days that has passed."""
    years = np.arange(YEAR_LIMITS[0] - 1, YEAR_LIMITS[1] + 2)
    new_years = days_since_1970((years - 1970).astype("M8[Y]"))
    return np.interp(days_since_1970(dates), new_years, years)


def _age_cautions(column: Column, age: Floats, table: PopulationRates) -> list[Caution]:
    problem = f"an age below {table.first_age}, where the life table starts"
    remedy = "Add the younger ages to the table, or drop those rows."
    column.refuse(age < table.first_age - _YEARS_OF_AGE, problem, remedy)
    below, remedy = age < table.first_age, f"They take the table's first rates. {remedy}"
    return [column.caution(below, problem, remedy)] if below.any() else []


def _date_cautions(column: Column, year: Floats, table: PopulationRates) -> list[Caution]:
    before = f"a date before {table.first_year}, when the life table starts"
    after = (
        f"a date over {_CALENDAR_YEARS} years after the life table's last, {table.last_year:.0f}"
    )
    remedy = "Add those years to the table, or drop those rows. If the dates were numbers, check "
    remedy += f"how they were converted. {CONVERT_DAYS}"
    if (table.rates == table.rates[:, :, :1]).all():
        remedy = "To use one year's rates for every year, give LifeTable its rows without year=."
    elif (far := year < table.first_year - _CALENDAR_YEARS).any():
        raise column.error(far, before, f"The date is that of time 0, not of birth. {remedy}")
    outside = {
        before: year < table.first_year,
        after: year >= table.last_year + 1 + _CALENDAR_YEARS,
    }
    return [
        column.caution(rows, problem, f"They take the rates of the table's nearest year. {remedy}")
        for problem, rows in outside.items()
        if rows.any()
    ]


def _positions(given: Sequence[Label], levels: list[Label]) -> list[int]:
    """Find labels among the table's, whatever their case or a number's spelling; -1 if absent."""
    exact = {level: k for k, level in enumerate(levels)}
    folded = {fold(str(level)): k for k, level in enumerate(levels)}
    if len(folded) < len(levels):
        folded = {}
    spelled = [match_labels([label], levels)[0] if label not in exact else label for label in given]
    return [exact.get(label, folded.get(fold(str(label)), -1)) for label in spelled]


def _read_key(column: Column, levels: list[Label]) -> Labels:
    """Code a subject's key by the table's values of it."""
    labels = read_labels(column, omit=True)
    codes = np.array([*_positions(labels.levels, levels), 0])[labels.codes]
    if labels.missing is not None:
        codes[labels.missing] = 0
    if (unmatched := codes < 0).any():
        used = labels.used()
        shared = [x for x, k in zip(used, _positions(used, levels), strict=True) if k >= 0]
        if len(levels) == 1:
            remedy = "Use a life table that has these subjects, or recode them if it does."
        elif len(shared) == len(levels) or len(shared) > 1:
            remedy = "Add them to the table, recode them, or make them missing values."
        else:
            remedy = "Recode the data as the table is coded, as with Series.map."
            if shared:
                remedy += f" Recode every value: {shared[0]!r} need not mean the same in both."
        codings = f"The data have {listing(used)}, and the table has {listing(levels)}."
        raise column.error(unmatched, "a value that the life table lacks", f"{codings} {remedy}")
    return Labels(codes, levels, labels.missing)


def _one_sex_cautions(column: Column, labels: Labels) -> list[Caution]:
    """Warn where a flag such as ``female`` would match the table's men, with no 0 to show it."""
    is_sex = fold(column.argument) in ("sex", "gender")
    codes, used = ({*map(as_number, x)} for x in (labels.levels, labels.used()))
    if not (is_sex and codes == {1, 2} and used == {1}):
        return []
    message = (
        f"{column.title} is 1 in every row, and the life table has 1 and 2, where 1 usually means "
        "men. If the data are coded 0 and 1, their 1 may mean women."
    )
    return [
        Caution(
            CodingWarning,
            message,
            f"Pass the table's code for these subjects, {column.argument}=1 or "
            f"{column.argument}=2, in place of the column.",
        )
    ]


def _strata(columns: list[Column], parts: list[Labels], table: PopulationRates) -> Integers:
    """Return the stratum that each subject's keys select."""
    if len(parts) < 2:
        return parts[0].codes if parts else np.zeros(1, np.intp)
    n_rows = max(len(part.codes) for part in parts)
    crossed = cross([Labels(_for_all(part.codes, n_rows), part.levels) for part in parts])
    position: dict[Label, int] = {stratum: k for k, stratum in enumerate(table.strata)}
    strata: Integers = np.array([position.get(x, -1) for x in crossed.levels])[crossed.codes]
    for part in parts:
        if part.missing is not None:
            strata[_for_all(part.missing, n_rows)] = 0
    if (absent := strata < 0).any():
        raise ValueError(
            f"The life table has no rows for {crossed.levels[crossed.codes[absent.argmax()]]!r}, "
            f"which some subjects have as {and_list([column.title for column in columns])}. Add "
            "them to the table, or drop those subjects."
        )
    return strata
