"""From the data arguments and a matched life table to the sums behind net survival."""

from dataclasses import replace
from typing import cast

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.sorting import cell_codes, for_each_cell
from weightedkm._core.tabulate import drop_unused
from weightedkm._input.columns import require_aligned
from weightedkm._input.gather import gather
from weightedkm._input.matching import Expected, PopulationHazards
from weightedkm._input.numbers import DAYS_IN
from weightedkm._input.request import Request, as_frame
from weightedkm._input.rows import Rows, read_rows
from weightedkm._limits import MOST_CELL_DAYS, MOST_RATE, MOST_YEARS_FOLLOWED, require_within
from weightedkm._naming import and_list, counted_noun, percent
from weightedkm._net.pohar_perme import FEWER_CELL_DAYS, DailySums
from weightedkm._samples.sample import NetSample, count_rows
from weightedkm._ties import just_before
from weightedkm._types import DAYS_A_YEAR, Array, Floats, Integers, Label
from weightedkm.exceptions import CodingWarning

# Registries seldom follow everyone for fewer days than this, or anyone for more years.
_FEWEST_DAYS = 60
_SLACK_DAYS = 3
# One rate for all ages from 85 is wrong by some 0.05 a year. Over this share of the follow-up, that
# moves five-year net survival by a quarter of a point. From 99, where many tables end,
# mortality rises little.
_MOST_AT_OLDEST_RATE, _PLATEAU = 0.01, 99
NOT_FOR_NET_SURVIVAL = {
    "competing_value": "Net survival already removes the other causes of death, through the life "
    "table. Count every death as the event, or drop expected= to analyse recorded causes.",
    "clusters": "The variance of net survival takes the subjects to be independent. Drop clusters, "
    "with one row for each subject.",
    "weight_type": "The variance of net survival does not cover sampling weights. Weights that "
    "repeat rows are allowed; to standardise, use cohorts with a prevalence mapping.",
}


def read_net_sample(
    request: Request, expected: Expected, *, grouped: bool, group_col: Label = None
) -> NetSample:
    """Read the data arguments, and each subject's place in the life table."""
    return count_net_rows(*read_net_rows(request, expected, grouped=grouped, group_col=group_col))


def read_net_rows(
    request: Request, expected: Expected, *, grouped: bool, group_col: Label
) -> tuple[Rows, PopulationHazards]:
    """Check the rows. Also return the places in the life table, for all the user's rows."""
    _refuse_unsupported(request, expected)
    columns = expected.columns(as_frame(request.data))
    found = gather(request, grouped=grouped, group_col=group_col)
    require_aligned([*found.every_column, *columns])
    hazards, gaps, cautions = expected.read(columns, len(found.every_column[0].values))
    rows = read_rows(replace(found, cautions=found.cautions + cautions), request, gaps)
    return rows, hazards


def count_net_rows(rows: Rows, hazards: PopulationHazards) -> NetSample:
    """Count checked rows in whole days, add up their weights by day, and raise their warnings.

    `hazards` has a subject for each of the user's rows, of which `rows` may be only some.
    """
    hazards = hazards.take(rows.kept)
    entry, exit_day, times = _in_days(rows)
    facts = dict(rows.provenance.facts)
    if entry.any() and "period" not in facts:
        facts["years at risk"] = _years_observed(hazards, entry, exit_day)
    facts["life table"] = _extent(hazards)
    facts["past the life table"] = _past_the_end(hazards, entry, exit_day)
    extras = rows.extras | ({"entry": entry} if "entry" in rows.extras else {})
    cautions = rows.provenance.cautions + _unit_cautions(rows, int(exit_day.max()))
    cautions += _oldest_age_cautions(hazards, entry, exit_day)
    provenance = replace(
        rows.provenance, facts=tuple(x for x in facts.items() if x[1]), cautions=cautions
    )
    sample = count_rows(replace(rows, time=exit_day, extras=extras, provenance=provenance))
    table = replace(sample.table, time=times[sample.table.time.astype(np.intp)])
    by_cell = _add_up(rows, hazards, entry, exit_day, len(times))
    return NetSample(table, sample.provenance, DailySums(times, by_cell))


def _refuse_unsupported(request: Request, expected: object) -> None:
    if not isinstance(expected, Expected):
        raise TypeError(
            f"expected is {type(expected).__name__}, and must say which row of a life table each "
            "subject has. Pass LifeTable(...).match(age=..., date=..., sex=...)."
        )
    given = (request.competing_value, request.clusters, request.weight_type == "sampling" or None)
    for reason, value in zip(NOT_FOR_NET_SURVIVAL.values(), given, strict=True):
        if value is not None:
            raise ValueError(reason)


def _in_days(rows: Rows) -> tuple[Integers, Integers, Floats]:
    """Return each subject's days of entry and exit, rounded up, and the time of each day."""
    unit = rows.provenance.unit.name
    if unit not in DAYS_IN:
        raise ValueError(
            f"Net survival needs the unit of the durations, to line them up with the life table, "
            f"but time_unit is {unit!r}. Pass time_unit='days', 'months' or 'years'."
        )
    length, given = (
        DAYS_IN[unit],
        [rows.time, *([rows.extras["entry"]] if "entry" in rows.extras else [])],
    )
    longest = float(rows.time.max()) * length / DAYS_A_YEAR
    if longest > MOST_YEARS_FOLLOWED:
        raise ValueError(
            f"With time_unit={unit!r}, the longest duration is {longest:,.0f} years. Check the "
            "unit."
        )
    days = [
        (x if length == 1 and x.dtype.kind in "iu" else np.ceil(just_before(x * length))).astype(
            np.intp
        )
        for x in given
    ]
    times = np.arange(days[0].max() + 1) / length
    if length > 1:
        # A day takes the latest time recorded in it, so that month 60 stays 60 and not 60.02.
        recorded = np.zeros(len(times))
        for day, time in zip(days, given, strict=True):
            np.maximum.at(recorded, day, time.astype(float))
        times = np.where(recorded > 0, recorded, times)
    if len(days) == 1:
        return np.zeros(len(rows.time), dtype=np.intp), days[0], times
    return np.minimum(days[1], np.maximum(days[0] - 1, 0)), days[0], times


def _unit_cautions(rows: Rows, last_day: int) -> tuple[Caution, ...]:
    """Warn where years may have been called days, which would give observed survival."""
    if last_day > _FEWEST_DAYS:
        return ()
    message = (
        f"With time_unit={rows.provenance.unit.name!r}, nobody is followed for more than "
        f"{counted_noun(last_day, 'day')}, so the life table makes almost no difference."
    )
    return (
        Caution(CodingWarning, message, "If the durations are in years, pass time_unit='years'."),
    )


def _share_after(years: Floats, entry: Integers, exit_day: Integers) -> float:
    """Return the share of the follow-up that comes later than each subject's own time."""
    later = exit_day - np.maximum(years * DAYS_A_YEAR, entry)
    return float(later.sum(where=later > 0) / max(exit_day.sum() - entry.sum(), 1))


def _years_observed(hazards: PopulationHazards, entry: Integers, exit_day: Integers) -> str:
    """Return the calendar years in which subjects were at risk, if the life table has years."""
    # Years of 365.25 days stray from the calendar by a day or two.
    first = (hazards.year + (entry + _SLACK_DAYS) / DAYS_A_YEAR).min() // 1
    last = (hazards.year + (exit_day - _SLACK_DAYS) / DAYS_A_YEAR).max() // 1
    return f"{first:.0f} to {max(first, last):.0f}" * bool(np.isfinite(hazards.table.last_year))


def _extent(hazards: PopulationHazards) -> str:
    """Say what the life table's rates depend on."""
    table = hazards.table
    oldest = f"{table.last_age:.0f}" if np.isfinite(table.last_age) else f"{table.oldest_group}+"
    parts = [f"age ({table.first_age} to {oldest})", *map(str, table.keys)]
    if np.isfinite(table.last_year):
        parts.append(f"year ({table.first_year} to {table.last_year:.0f})")
    return f"by {and_list(parts)}"


def _past_the_end(hazards: PopulationHazards, entry: Integers, exit_day: Integers) -> str:
    """Say how much of the follow-up takes the life table's last age or last year."""
    table, parts = hazards.table, []
    ages = table.last_age + 1, f"takes the rates of its last age, {table.last_age:.0f}"
    if np.isinf(table.last_age):
        ages = table.oldest_group, f"is in its open age group, {table.oldest_group}+"
    years = table.last_year + 1, f"takes the rates of its last year, {table.last_year:.0f}"
    for start, (end, what) in ((hazards.age, ages), (hazards.year, years)):
        can_reach = start.max() + exit_day.max() / DAYS_A_YEAR > end
        if can_reach and (share := _share_after(end - start, entry, exit_day)):
            parts.append(f"{percent(share)} of the follow-up {what}")
    return "; ".join(parts) or "none of the follow-up"


def _oldest_age_cautions(
    hazards: PopulationHazards, entry: Integers, exit_day: Integers
) -> tuple[Caution, ...]:
    """Warn of follow-up at ages for which the life table's rate no longer rises, as at "85+"."""
    table = hazards.table
    differs = table.rates != table.rates[:, -1:]
    # By stratum and year. One rate for every age is a deliberate simplification.
    flat_from = table.oldest_group + 1.0 - differs[:, ::-1].argmax(axis=1)
    flat_from[(flat_from >= _PLATEAU) | ~differs.any(axis=1)] = np.inf
    if np.isinf(flat_from).all():
        return ()
    year = (hazards.year - table.first_year).clip(0, flat_from.shape[1] - 1).astype(np.intp)
    age = flat_from[hazards.stratum, year]
    if (share := _share_after(age - hazards.age, entry, exit_day)) <= _MOST_AT_OLDEST_RATE:
        return ()
    message = (
        f"The life table has one rate for all ages from {age.min():.0f}, and {percent(share)} of "
        "the follow-up is at those ages. Mortality goes on rising with age, so net survival can "
        "be wrong by several points for those subjects."
    )
    return (
        Caution(
            CodingWarning,
            message,
            "Use a table by single years of age up to 99, or leave out the subjects who can reach "
            "that age. If the table's ages are codes for age groups, write each group out, as in "
            "'5-9'.",
        ),
    )


def _add_up(
    rows: Rows, hazards: PopulationHazards, entry: Integers, exit_day: Integers, n_days: int
) -> dict[tuple[Label, Label], Floats]:
    from weightedkm._net.daily_sums import sum_by_day

    groups, cohorts = rows.groups, rows.cohorts
    codes = cell_codes(groups.codes, cohorts.codes, len(groups.levels), len(cohorts.levels))
    cell, used = drop_unused(codes.astype(np.intp), range(len(groups.levels) * len(cohorts.levels)))
    what = f"{len(used):,} cells times {n_days:,} days of follow-up"
    require_within(len(used) * n_days, MOST_CELL_DAYS, what, FEWER_CELL_DAYS)
    # A table from an earlier release's pickle has not been checked for this.
    what, remedy = "The life table's highest hazard a year", "Build it again to find the row."
    require_within(hazards.table.rates.max(), MOST_RATE, what, remedy)
    age, year = hazards.age - hazards.table.first_age, hazards.year - hazards.table.first_year
    died, stratum = rows.event.astype(bool), hazards.stratum.astype(np.intp, copy=False)
    rates = np.ascontiguousarray(hazards.table.rates / DAYS_A_YEAR)
    columns = entry, exit_day, died, rows.extras.get("weight"), age, year, stratum, rates
    # No two threads add to one cell, so the sums do not depend on the number of threads.
    order = np.argsort(codes, kind="stable").view(np.uintp)
    by_cell: dict[int, Floats] = {}

    def add_up(members: Array) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            by_cell[cell[members[0]]] = sums = sum_by_day(members, columns, n_days)
        if not np.isfinite(sums).all():
            raise ValueError(
                "By the life table, some subjects had no chance of living as long as they were "
                "followed. Check its rates at the oldest ages, and look for missed deaths."
            )

    for_each_cell(add_up, np.split(order, np.bincount(cell).cumsum()[:-1]))
    places = (divmod(cast(int, code), len(cohorts.levels)) for code in used)
    return {(groups.levels[g], cohorts.levels[z]): by_cell[k] for k, (g, z) in enumerate(places)}
