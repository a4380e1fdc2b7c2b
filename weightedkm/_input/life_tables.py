"""A population's life table, read from a long frame and checked."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import narwhals as nw
import numpy as np

from weightedkm import _limits
from weightedkm._cautions import Caution
from weightedkm._input.columns import Column, listing, require_aligned
from weightedkm._input.labels import cross, read_labels
from weightedkm._input.life_table_axes import Axis, read_age_groups, read_periods
from weightedkm._input.life_table_checks import check_plausible
from weightedkm._input.matching import Expected, PopulationRates
from weightedkm._input.numbers import read_numbers
from weightedkm._input.request import as_frame, find_column
from weightedkm._input.scalars import check_choice
from weightedkm._types import ColumnLike, Floats, FrameLike, Integers, Label
from weightedkm.exceptions import CodingWarning

_KINDS = {
    "hazard": "a rate of death",
    "survival": "a chance of surviving",
    "death": "a chance of dying",
}
# What life tables call each kind of column.
_USUAL_NAMES = {
    **dict.fromkeys(["mx", "nmx", "m(x)", "haz"], "hazard"),
    **dict.fromkeys(["px", "npx", "p(x)"], "survival"),
    **dict.fromkeys(["qx", "nqx", "q(x)"], "death"),
}
# So few live to these ages that publishers leave rates out: all from some age on, or any.
_MAY_END_AT, _MAY_SKIP_FROM = 90, 100


class LifeTable:
    """The mortality of a general population, by age, calendar year and keys such as sex.

    Net survival compares patients with this population. The table is a long frame, with a row for
    each age, year and key, and exactly one of `hazard`, `survival` and `death`.

    Parameters
    ----------
    frame : DataFrame
        A pandas, Polars or PyArrow table, or a dict of columns.
    age : str, default "age"
        The column of ages in whole years: numbers, labels such as "<1", "1-4" and "110+", or the
        lower bounds of age groups.
    year : str, optional
        The column of calendar years: numbers, labels such as "1990-1994", or the first years of
        periods. Without it, the same rates serve for every year.
    by : str or list of str, optional
        Further keys, such as sex and region.
    hazard : str, optional
        The column of deaths per person-year, often called ``mx``.
    survival : str, optional
        The column of chances of surviving a year, often called ``px`` or ``prob``.
    death : str, optional
        The column of chances of dying within a year, often called ``qx``.
    per : {"year", "age_group"}, optional
        Whether `survival` or `death` is the chance over one year, or over the whole age group.
        Needed where age groups are wider than a year.

    Notes
    -----
    The hazard is constant within an age group and a period. A chance p of surviving n years gives
    the hazard -log(p) / n. A chance of dying of 1, with which a table closes, gives no hazard, so
    the table ends at the age before it. Ages and years past the table's end take its last rates.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame(
    ...     {
    ...         "sex": ["female"] * 3 + ["male"] * 3,
    ...         "age": ["60-69", "70-79", "80+"] * 2,
    ...         "mx": [0.008, 0.022, 0.105, 0.014, 0.035, 0.130],
    ...     }
    ... )
    >>> table = LifeTable(frame, age="age", by="sex", hazard="mx")
    >>> table
    <LifeTable: ages 60 to 80+; any year; sex: 'female', 'male'>
    >>> table.match(age="age_at_diagnosis", sex="gender")
    <Expected mortality: age='age_at_diagnosis', sex='gender'>
    """

    def __init__(
        self,
        frame: FrameLike,
        age: Label = "age",
        year: Label = None,
        by: Label | Sequence[Label] = None,
        *,
        hazard: Label = None,
        survival: Label = None,
        death: Label = None,
        per: Literal["year", "age_group"] | None = None,
    ) -> None:
        offered = {"hazard": hazard, "survival": survival, "death": death}
        kinds = [kind for kind, name in offered.items() if name is not None]
        if len(kinds) != 1:
            raise ValueError(
                "Name exactly one column of mortality: hazard= for deaths per person-year (mx), "
                "survival= for the chance of surviving (px), or death= for that of dying (qx)."
            )
        source = _in_memory(frame)
        keys = () if by is None else tuple(by) if isinstance(by, list | tuple) else (by,)
        values, age_column = (
            _column(kinds[0], offered[kinds[0]], source),
            _column("age", age, source),
        )
        year_columns = [] if year is None else [_column("year", year, source)]
        key_columns = [_column("by", key, source) for key in keys]
        require_aligned([values, age_column, *year_columns, *key_columns])

        n_rows = len(values.values)
        ages = read_age_groups(age_column)
        periods = Axis(np.array([0, 1]), np.zeros(n_rows, np.intp))
        if year_columns:
            periods = read_periods(year_columns[0])
        stratum, strata = _read_strata(key_columns, n_rows)
        cells = _Cells(keys, strata, stratum, ages, periods, has_years=year is not None)
        rates = cells.arrange(_read_hazards(values, ages, per))
        last_age = cells.fill_oldest(values, rates)
        check_plausible(values, _KINDS[values.argument], rates, ages, cells.describe)
        self._population = PopulationRates(
            rates.repeat(ages.widths, axis=1).repeat(periods.widths, axis=2),
            first_age=int(ages.edges[0]),
            first_year=int(periods.edges[0]),
            last_age=last_age,
            last_year=math.inf if year is None else float(periods.edges[-1] - 1),
            keys=keys,
            strata=strata,
        )

    def match(
        self,
        *,
        age: ColumnLike,
        date: ColumnLike = None,
        date_format: str | None = None,
        by: Mapping[Label, ColumnLike] | None = None,
        **keys: ColumnLike,
    ) -> Expected:
        """Say where each subject stands in the table at time 0, for ``fit(expected=...)``.

        Each of `age`, `date` and the keys is a column of the ``data=`` that is later given to
        ``fit``, an array, or one value for all subjects.

        Parameters
        ----------
        age : str, array-like or float
            Age at time 0 in years, or as a timedelta. It is taken as given. Completed years are
            half a year too young on average, so pass ``df["age"] + 0.5`` for those.
        date : str, array-like, date or float, optional
            The date of time 0, or a decimal year. A whole year means its 1 January, so pass
            ``df["year"] + 0.5`` if only the year is known. Needed if the table has several years.
        date_format : str, optional
            A `strptime` format for dates held as text, such as ``"%d/%m/%Y"``.
        by : mapping, optional
            Keys whose names cannot be keywords, as in ``by={"health region": "region"}``.
        **keys : str, array-like or label
            One for each of the table's `by` columns, coded as in the table: ``sex="gender"``.

        Returns
        -------
        object
            What to pass as ``expected=``.

        Examples
        --------
        >>> frame = {"age": [70, 71], "sex": ["female", "female"], "qx": [0.015, 0.017]}
        >>> LifeTable(frame, by="sex", death="qx").match(age=[70.2, 71.5], sex="female")
        <Expected mortality: age=(values), sex='female'>
        """
        if not isinstance(by, Mapping | None):
            raise TypeError(f"by is {by!r}. Give each key by its name, as in sex='gender'.")
        given = dict([*(by or {}).items(), *keys.items()])
        return Expected(self._population, age, date, date_format, given)

    def __repr__(self) -> str:
        """Say which ages, years and keys the table covers."""
        table = self._population
        oldest = f"{table.oldest_group}+" if math.isinf(table.last_age) else f"{table.last_age:.0f}"
        years = f"years {table.first_year} to {table.last_year:.0f}"
        if table.rates.shape[2] == 1:
            years = "any year" if math.isinf(table.last_year) else f"year {table.first_year}"
        keys = [f"{key}: {listing(table.levels(key), 5)}" for key in table.keys]
        return f"<LifeTable: {'; '.join([f'ages {table.first_age} to {oldest}', years, *keys])}>"

    def __getstate__(self) -> dict[str, object]:
        """Pickle plain arrays and numbers, which any later version can read."""
        return self._population._asdict()

    def __setstate__(self, state: Mapping[str, object]) -> None:
        """Load what `__getstate__` wrote."""
        self._population = PopulationRates._make(state[x] for x in PopulationRates._fields)


def _in_memory(frame: FrameLike) -> FrameLike:
    if frame is None or isinstance(frame, str):
        raise TypeError(f"frame is {frame!r}. Read the life table first, as with pandas.read_csv.")
    source = as_frame(frame)
    return source.collect() if isinstance(source, nw.LazyFrame) else source


def _column(argument: str, name: Label, frame: FrameLike) -> Column:
    remedy = (
        "Give one. A table with a column for each sex or year must first be made long, as with "
        "DataFrame.melt."
    )
    return find_column(argument, name, frame, remedy)


def _read_strata(
    columns: list[Column], n_rows: int
) -> tuple[Integers, tuple[tuple[Label, ...], ...]]:
    """Return each row's stratum, and each stratum's value of every key."""
    if not columns:
        return np.zeros(n_rows, np.intp), ((),)
    parts = [read_labels(column) for column in columns]
    for column, labels in zip(columns, parts, strict=True):
        remedy = "Fill them in, or drop those rows."
        column.refuse(labels.missing, "a missing or blank value", remedy)
    crossed = cross(parts)
    used, stratum = np.unique(crossed.codes, return_inverse=True)
    levels = [crossed.levels[code] for code in used.tolist()]
    return stratum, tuple(x if isinstance(x, tuple) and len(parts) > 1 else (x,) for x in levels)


def _read_hazards(column: Column, ages: Axis, per: str | None) -> Floats:
    """Return each row's hazard a year: NaN if it is missing, and infinite if death is certain."""
    kind, values = column.argument, read_numbers(column).values.astype(float)
    if per is not None:
        check_choice("per", per, ("year", "age_group"))
    if (named := _USUAL_NAMES.get(str(column.name).casefold(), kind)) != kind:
        message = (
            f"{column.title} is read as {_KINDS[kind]}, but its name usually means "
            f"{_KINDS[named]}. Pass {named}={column.name!r}, or else rename it."
        )
        Caution(CodingWarning, message).warn()
    if kind == "hazard":
        if per == "age_group":
            raise ValueError("per='age_group' is for survival= and death=. Drop it for a hazard.")
        return values
    column.refuse(
        values > 1,
        f"a value above 1, which cannot be {_KINDS[kind]}",
        "Divide a figure per 100, 1,000 or 100,000 by that number. Pass deaths per person-year as "
        "hazard=. Survivors (lx) and deaths (dx) are of no use here.",
    )
    if per is None and ages.widths.max() > 1:
        raise ValueError(
            f"The age groups are up to {ages.widths.max()} years wide, so {column.title} may be "
            "the chance over one year or over the whole group. Pass per='age_group' for the qx or "
            "px of an abridged life table, or per='year' for yearly chances."
        )
    youngest, oldest = values[ages.codes == 0], values[ages.codes == len(ages.starts) - 1]
    if kind == "survival" and (youngest == 1).all() and (oldest < 0.5).all() and ages.edges[0] == 0:
        raise ValueError(
            f"{column.title} starts at 1, so it looks like survival from birth (lx). Pass the "
            "chance of surviving each age, which is the next lx divided by this one, or death= "
            "with qx."
        )
    with np.errstate(divide="ignore"):
        hazards: Floats = -np.log(values) if kind == "survival" else -np.log1p(-values)
    if per != "age_group":
        return hazards
    if ages.open_ended and np.isfinite(hazards[ages.codes == len(ages.starts) - 1]).any():
        raise ValueError(
            f"per is 'age_group', but {column.title} does not make death certain in the open age "
            f"group {ages.starts[-1]}+. If these are yearly chances, pass per='year'."
        )
    return hazards / ages.widths[ages.codes]


@dataclass(frozen=True, eq=False)
class _Cells:
    """Where each row of the frame belongs, by stratum, age group and period."""

    keys: tuple[Label, ...]
    strata: tuple[tuple[Label, ...], ...]
    stratum: Integers
    ages: Axis
    periods: Axis
    has_years: bool

    def describe(self, stratum: int, age_group: int, period: int) -> str:
        """Name a cell for a message."""
        keys = [f"{k} {x!r}" for k, x in zip(self.keys, self.strata[stratum], strict=True)]
        year = [f"year {self.periods.starts[period]}"] * self.has_years
        return ", ".join([f"age {self.ages.starts[age_group]}", *year, *keys])

    def arrange(self, hazards: Floats) -> Floats:
        """Return the hazards by stratum, age group and period, with NaN where no row has one."""
        size = len(self.strata) * int(self.ages.widths.sum() * self.periods.widths.sum())
        what = "The life table's number of strata, times its ages and years,"
        _limits.require_within(size, _limits.MOST_RATES, what, "Give by= only keys such as sex.")
        shape = len(self.strata), len(self.ages.starts), len(self.periods.starts)
        # An empty row may share its place with another, as Eurostat's "85" and "85 or over" do.
        kept = (self.periods.codes >= 0) & ~np.isnan(hazards)
        place = self.stratum[kept], self.ages.codes[kept], self.periods.codes[kept]
        counts = np.zeros(shape, np.intp)
        np.add.at(counts, place, 1)
        if counts.max() > 1:
            first = np.argwhere(counts > 1)[0]
            raise ValueError(
                f"The life table has duplicates: {counts[tuple(first)]} rows for "
                f"{self.describe(*first)}. Name the column that tells them apart in "
                f"{'by=' if self.has_years else 'year= or by='}, or drop the repeated rows."
            )
        rates = np.full(shape, np.nan)
        rates[place] = hazards[kept]
        return rates

    def fill_oldest(self, column: Column, rates: Floats) -> float:
        """Give the oldest ages that have no hazard the one before, in place. Refuse other gaps.

        Return the last age up to which no hazard was lacking.
        """
        lacking, age = ~np.isfinite(rates), self.ages.starts[:, None]
        to_the_end = np.logical_and.accumulate(lacking[:, ::-1], axis=1)[:, ::-1]
        # A year whose table closes with "85+" needs no rows for the older ages that others have.
        closed = np.zeros(rates.shape, dtype=bool)
        rows = self.ages.open_rows & (self.periods.codes >= 0)
        closed[self.stratum[rows], self.ages.codes[rows], self.periods.codes[rows]] = True
        closed = np.logical_or.accumulate(closed & ~np.isnan(rates), axis=1)
        allowed = (to_the_end & (closed | (age >= _MAY_END_AT))) | (age >= _MAY_SKIP_FROM)
        allowed[:, -1] |= np.isinf(rates[:, -1])
        allowed[:, 0] = False
        if (gaps := lacking & ~allowed).any():
            first = np.argwhere(gaps)[0]
            if np.isinf(rates[tuple(first)]):
                raise ValueError(
                    f"{column.title} makes death certain at {self.describe(*first)}. Correct it, "
                    "and check that survival= and death= are not mixed up."
                )
            raise ValueError(
                f"The life table has a gap: {column.title} has no value for "
                f"{self.describe(*first)}{', among others' if gaps.sum() > 1 else ''}. "
                "Add them, or keep only the ages and years that are complete."
            )
        incomplete = np.flatnonzero(lacking.any(axis=(0, 2)))
        if not len(incomplete):
            return math.inf if self.ages.open_ended else float(self.ages.edges[-1] - 1)
        end = self.ages.starts[incomplete[0]]
        if end < _MAY_SKIP_FROM and np.isinf(rates[:, incomplete[0]]).any():
            message = (
                f"{column.title} makes death certain from age {end}, which gives no hazard. Older "
                "subjects take that of the age group before, which is too low for them. Pass the "
                "table's death rates (mx) as hazard= instead."
            )
            Caution(CodingWarning, message).warn()
        for k in incomplete:
            rates[:, k] = np.where(lacking[:, k], rates[:, k - 1], rates[:, k])
        return float(end - 1)
