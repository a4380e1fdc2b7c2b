"""How far the curves are known, and the rules for choosing a horizon."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.cells import CellCurves
from weightedkm._core.prevalence import Prevalence
from weightedkm._ties import just_after, just_before
from weightedkm._types import Floats
from weightedkm.exceptions import FollowUpWarning, InsufficientDataError

_MOST_EVENTS_LEFT_OUT = 0.25


@dataclass(frozen=True)
class Limit:
    """The limit of follow-up, and the cell that sets it: None if every curve reaches 0."""

    time: float
    cell: int | None

    @property
    def known_until(self) -> float:
        """The latest time, rounding allowed for, at which every curve is known."""
        return np.inf if self.cell is None else just_after(self.time)


@dataclass(frozen=True, eq=False)
class Horizon:
    """Where the areas end: at one time, or at one for each cell."""

    tau: float | Floats
    extrapolated: bool = False
    cautions: tuple[Caution, ...] = ()


def follow_up_limit(cells: CellCurves, weights: Floats) -> Limit:
    """Find the limit of follow-up among the cells of non-zero weight."""
    known = np.where(weights > 0, cells.known_until, np.inf)
    cell = int(known.argmin())
    if known[cell] < np.inf:
        return Limit(float(known[cell]), cell)
    return Limit(float(cells.table.time[cells.table.last_rows][weights > 0].max()), None)


def describe_limit(cells: CellCurves, cell: int) -> str:
    """Say why a cell's curve is not known for longer."""
    table, time = cells.table, cells.known_until[cell]
    if time < table.time[table.last_rows[cell]]:
        return (
            f"{table.describe_cell(cell)} has an empty risk set at {time:.10g}, "
            "before its later subjects enter"
        )
    return f"{table.describe_cell(cell)} is last observed at {time:.10g}"


def resolve_horizon(
    cells: CellCurves,
    prevalence: Prevalence,
    tau: float | Literal["cohort"] | None,
    extrapolate: bool,
) -> Horizon:
    """Apply the horizon rules."""
    if tau == "cohort":
        own = _cohort_limits(cells)
        return Horizon(own, cautions=entry_cautions(cells, prevalence.weights, own))
    limit = follow_up_limit(cells, prevalence.weights)
    time = limit.time if tau is None else tau
    cautions = entry_cautions(cells, prevalence.weights, time)
    if limit.cell is None:
        return Horizon(time, cautions=cautions)
    if tau is None:
        return Horizon(time, cautions=_short_default(cells, prevalence, limit.cell) + cautions)
    if time > limit.known_until and not extrapolate:
        raise InsufficientDataError(
            f"tau={time:.10g} is past the limit of follow-up: {describe_limit(cells, limit.cell)}. "
            f"Choose a tau of at most {limit.time:.10g}, merge that cohort with another, or pass "
            "extrapolate=True to hold its curve flat."
        )
    return Horizon(time, time > limit.known_until, cautions)


def _cohort_limits(cells: CellCurves) -> Floats:
    table = cells.table
    known, last = np.full(len(table.cohort_labels), np.inf), np.zeros(len(table.cohort_labels))
    np.minimum.at(known, table.cohort, cells.known_until)
    np.maximum.at(last, table.cohort, table.time[table.last_rows])
    limits: Floats = np.minimum(known, last)
    return limits[table.cohort]


def _short_default(cells: CellCurves, prevalence: Prevalence, cell: int) -> tuple[Caution, ...]:
    table, time = cells.table, cells.known_until[cell]
    events = table.event_heads
    if prevalence.kind == "fixed":
        events = events * table.to_rows(prevalence.weights > 0)
    left_out, total = events.sum(where=table.time > time), events.sum()
    if left_out <= _MOST_EVENTS_LEFT_OUT * total:
        return ()
    remedy = "Merge that cohort with another, or give tau and pass extrapolate=True"
    if len(table.group_labels) > 1 and len(table.cohort_labels) > 1:
        remedy += "; in one test with shared weights, tau='cohort' keeps each cohort's follow-up"
    message = (
        f"The default tau leaves out {left_out / total:.0%} of the events, because "
        f"{describe_limit(cells, cell)}. {remedy}."
    )
    return (Caution(FollowUpWarning, message),)


def entry_cautions(cells: CellCurves, weights: Floats, tau: float | Floats) -> tuple[Caution, ...]:
    """Report the empty risk sets that delayed entry leaves up to `tau`."""
    table = cells.table
    if table.entered is None:
        return ()
    messages = []
    first = table.offsets[:-1]
    opens_at = np.where((cells.at_risk[first] == 0) & (weights > 0), table.time[first], 0.0)
    if opens_at.any():
        cell = int(opens_at.argmax())
        if (opens_at >= tau).any():
            cell = int(np.argmax(opens_at * (opens_at >= tau)))
            raise InsufficientDataError(
                f"Nobody in {table.describe_cell(cell)} enters before {opens_at[cell]:.10g}, so "
                "its risk set is empty over the whole horizon. Merge that cohort with another, "
                "or start the clock later."
            )
        messages.append(
            f"The risk set of {table.describe_cell(cell)} is empty until {opens_at[cell]:.10g}. "
            "Each cohort's curve is conditional on surviving to its own first entry. For one "
            "common condition, start the clock at a time when every cohort has subjects at risk."
        )
    gaps = (cells.known_until < table.time[table.last_rows]) & (weights > 0)
    gaps &= cells.known_until <= just_after(np.asarray(tau, dtype=float))
    if gaps.any():
        cell = int(np.where(gaps, cells.known_until, np.inf).argmin())
        messages.append(
            f"Under delayed entry, {describe_limit(cells, cell)}. Its curve is not known past "
            "that time. Merge that cohort with another, or start the clock later."
        )
    return tuple(Caution(FollowUpWarning, message) for message in messages)


def events_before(cells: CellCurves, prevalence: Prevalence, tau: float | Floats) -> Floats:
    """Count each group's events before `tau`, in the cells of non-zero weight."""
    table = cells.table
    end = just_before(table.horizon_of_rows(tau))
    by_cell = table.sum_by_cell(table.event_heads * (table.time < end))
    return table.sum_by_group(by_cell * (prevalence.weights > 0))


def event_quantiles(times: Floats, counts: Floats, levels: Floats) -> Floats:
    """Return `numpy.quantile` of times that are each repeated a whole number of times."""
    order = np.argsort(times)
    ends = np.cumsum(counts[order])
    position = levels * (ends[-1] - 1)
    below, above = (
        times[order[ends.searchsorted(rank, side="right")]]
        for rank in (np.floor(position), np.ceil(position))
    )
    quantiles: Floats = below + (position - np.floor(position)) * (above - below)
    return quantiles
