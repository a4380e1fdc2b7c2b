"""Borrowing: a cell whose follow-up has ended hands its survivors to cells that are still followed.

This is Efron's (1967) redistribution to the right, applied to cohorts; see "Borrowing" in
docs/method.md. "Mass" is a weighted survival, q_z S_z(t).

**One level.** Some *parts* make up a *whole*. A part that ends hands its mass to the other parts of
its whole, in proportion to theirs. The times of these hand-overs divide the whole's follow-up into
periods. At hand-over s, the parts that were followed have the mass E_s, and those that go on R_s.
The latter all grow by E_s / R_s, and the *scale* is the product of these factors. The whole has

    X(t) = scale(t) * (the sum of the masses of the parts still followed)

and no matrix of cohorts by times is needed.

**Two levels.** Without strata, the parts are a group's cells and the whole is the group. With
strata, the cells are the parts of their stratum, and the strata are in turn the parts of the group,
each with its X(t) as its mass. `Handovers` is one level, and `Borrowing` chains one or two.

**The variance** needs the derivative of an estimate in each part's mass. Let the estimate value a
unit of the whole's mass that is lost at t at g(t); for an area, g(t) = min(t, tau). A part's mass
adds to that in two ways: directly, times the scale; and at each hand-over s, by raising the log of
its factor by sigma_s, and with it L_s, which is all that the whole adds after s. Both are the same
for every part still followed. So a part's mass acts as if nothing were borrowed and time ran as

    g*(t) = integral of scale dg up to t  +  sum over the hand-overs before t of sigma_s L_s

A unit of mass that is handed over at s has the value g*(t_s) + L_s / E_s.
The group's level turns g into g* for the strata, and the strata's level turns that into g** for the
cells by the same two formulas.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from weightedkm._core.counts import (
    CountTable,
    accumulate,
    falls_within,
    following,
    preceding,
    spans_of,
    sum_later,
)
from weightedkm._core.kaplan_meier import CellCurves, divide_or_zero
from weightedkm._core.sorting import opens_run
from weightedkm._types import Flags, Floats, Integers

# In the time of one row: a Python step for a cell costs this many lookups, and a lookup this much.
_ROWS_A_STEP, _COST_OF_LOOKUP = 200, 4


@dataclass(frozen=True, eq=False)
class Periods:
    """One group's rows, divided at some times. Period ``s`` ends with the events at the s-th."""

    count: int
    # Runs of rows that share a cell and a period: the first row, the length and the period.
    starts: Integers
    lengths: Integers
    period: Integers
    # The run's cell, counted from the group's first.
    cell: Integers

    @classmethod
    def of(cls, table: CountTable, group: int, times: Floats) -> Self:
        """Divide a group's rows at increasing `times`."""
        cells, rows = table.cells_of(group), table.rows_of(group)
        offsets, time = table.offsets[cells.start : cells.stop + 1] - rows.start, table.time[rows]
        if len(offsets) * (len(times) + _ROWS_A_STEP) * _COST_OF_LOOKUP < len(time):
            # Looking up the few times in each cell beats looking up every row among them.
            cuts = [
                start + time[start:stop].searchsorted(times, side="right")
                for start, stop in pairwise(offsets)
            ]
            starts = np.union1d(offsets, np.concatenate(cuts))[:-1]
        else:
            opens = opens_run(times.searchsorted(time))
            opens[offsets[:-1]] = True
            starts = opens.nonzero()[0]
        lengths = np.append(starts[1:], len(time)) - starts
        cell = offsets.searchsorted(starts, side="right") - 1
        return cls(len(times) + 1, starts, lengths, times.searchsorted(time[starts]), cell)

    def sum_runs(self, by_run: Floats) -> Floats:
        """Add up one value a run within each period."""
        return np.bincount(self.period, by_run, self.count).astype(float, copy=False)


class Parts(NamedTuple):
    """Cells or strata. Each array has a value for each."""

    # The mass that it has left when its follow-up ends, and that time: -1 if it has no weight.
    left: Floats
    ends: Floats
    # The cell that it ends with, counted from the group's first.
    last_cell: Integers


@dataclass(frozen=True, eq=False)
class Handovers:
    """One level's hand-overs. The periods of all its wholes are laid end to end."""

    # For each part: its whole, whether it hands over, and the last period that it has mass in.
    whole: Integers
    gives: Flags
    last_period: Integers
    # Where each whole's periods start.
    offsets: Integers
    # For each period: a cell that ends with it; and the parts' masses in it, before scaling.
    # That at its end is E_s.
    closing_cell: Integers
    mass_at_start: Floats
    mass_at_end: Floats
    # Each period's whole and end, as `_keys` among the times of all the group's hand-overs.
    keys: Integers
    times: Floats
    # For each run of the group's rows: its period, and the mass that a survival of 1 stands for.
    period: Integers
    weights: Floats

    @classmethod
    def among(
        cls,
        parts: Parts,
        whole: Integers,
        times: Floats,
        runs: Periods,
        part: Integers,
        weights: Floats,
        drops: Floats,
    ) -> tuple[Self, Parts]:
        """Find where parts end before their wholes do. Also return the wholes, as parts.

        `times` are those of the group's hand-overs at every level. The last three arguments have a
        value for each run of rows: its part, its weight, and its fall in survival.
        """
        # A whole ends with the last of its parts, and of those that tie, with one that has mass.
        order = np.lexsort([parts.left, parts.ends, whole])
        longest = order[np.bincount(whole).cumsum() - 1]
        gives = (parts.left > 0) & (parts.ends < parts.ends[longest][whole])
        position = np.where(gives, times.searchsorted(parts.ends), len(times))
        keys, closing, last_period = np.unique(
            _keys(whole, position, times), return_index=True, return_inverse=True
        )
        offsets = np.append(0, last_period[longest] + 1)
        closing[offsets[1:] - 1] = longest
        period = keys.searchsorted(_keys(whole[part], runs.period, times))

        left = np.bincount(last_period, parts.left).astype(float)
        at_start = left + np.bincount(period, weights * drops, len(keys))
        # Summed from the end, so that a small remainder keeps its digits.
        accumulate(np.add, at_start, spans_of(offsets), backward=True)
        at_end = left + following(at_start, offsets[1:] - 1)
        found = cls(
            whole,
            gives,
            last_period,
            offsets,
            parts.last_cell[closing],
            at_start,
            at_end,
            keys,
            times,
            period,
            weights,
        )
        return found, Parts(found.left, parts.ends[longest], parts.last_cell[longest])

    @cached_property
    def _spans(self) -> list[slice]:
        return spans_of(self.offsets)

    def running(self, by_period: Floats) -> Floats:
        """Add up one value a period from the start of its whole."""
        return accumulate(np.add, by_period.copy(), self._spans)

    def previous(self, by_period: Floats, first: float = 0.0) -> Floats:
        """Give each period the value of the one before it in its whole."""
        return preceding(by_period, self.offsets[:-1], first)

    def sum(self, by_run: Floats) -> Floats:
        """Add up one value a run of rows within each period."""
        return np.bincount(self.period, by_run, len(self.keys)).astype(float, copy=False)

    def period_at(self, whole: Integers | int, position: Integers) -> Integers:
        """Return the period that some wholes are in after so many of the group's `times`."""
        return self.keys.searchsorted(_keys(whole, position, self.times))

    @cached_property
    def _received(self) -> Floats:
        """R_s: the receivers' mass at each period's hand-over. A whole's last period has none."""
        return following(self.mass_at_start, self.offsets[1:] - 1)

    @cached_property
    def scale(self) -> Floats:
        """c: the product of the earlier hand-overs' factors, E_s / R_s."""
        factors = self.previous(divide_or_zero(self.mass_at_end, self._received), first=1.0)
        return accumulate(np.multiply, factors, self._spans)

    @property
    def left(self) -> Floats:
        """The mass that each whole has at its end."""
        return (self.scale * self.mass_at_end)[self.offsets[1:] - 1]

    @cached_property
    def _per_mass(self) -> Floats:
        """1 / E_s, and 0 where there is no hand-over."""
        return divide_or_zero(np.sign(self._received), self.mass_at_end)

    @cached_property
    def sensitivity(self) -> Floats:
        """sigma_s = 1 / E_s - 1 / R_s: how a receiver's mass moves the log of the factor."""
        return self._per_mass - divide_or_zero(np.ones(len(self.keys)), self._received)

    def areas(self, lost: Floats, edges: Floats) -> Floats:
        """Integrate the unscaled mass against g within each period, by parts.

        `lost` is the sum of the mass lost in the period times g, and `edges` is g at its end.
        """
        return lost + self.mass_at_end * edges - self.mass_at_start * self.previous(edges)

    def rescale(self, slopes: Floats, edges: Floats, later: Floats) -> tuple[Floats, Floats]:
        """Return each period's intercept in g* = slope g + intercept, given its `later` L_s.

        Also return the value of a unit of the mass that each part has left at its end.
        """
        starts = self.previous(edges)
        after = self.running(slopes * (edges - starts) + self.sensitivity * later)
        intercepts = self.previous(after) - slopes * starts
        return intercepts, (slopes * edges + intercepts + later * self._per_mass)[self.last_period]


def _keys(whole: Integers | int, position: Integers, times: Floats) -> Integers:
    """Return numbers that sort by whole, and then by position among the times."""
    return whole * (len(times) + 1) + position


@dataclass(frozen=True, eq=False)
class Borrowing:
    """One group's hand-overs."""

    cells: slice
    rows: slice
    # The cells that hand over, within their stratum or with it, and the distinct times of that.
    donors: Integers
    times: Floats
    runs: Periods
    # The group's level, and then that of the strata if there are any.
    levels: tuple[Handovers, ...]
    # For each of the group's rows, S_z(t_j-) - S_z(t_j). For each cell, the row that it ends at.
    drops: Floats
    last_rows: Integers

    @property
    def scale(self) -> Floats:
        """The factor by which each run's mass has grown, over all the levels."""
        scale: Floats = np.prod([x.scale[x.period] for x in self.levels], axis=0)
        return scale

    def scale_at(self, cells: Integers, times: Floats) -> Floats:
        """Return that factor for some cells, counted from the group's first, each by its time."""
        position, scale, whole = self.times.searchsorted(times), np.ones(len(cells)), cells
        for level in self.levels[::-1]:
            whole = level.whole[whole]
            scale *= level.scale[level.period_at(whole, position)]
        return scale

    def to_rows(self, by_run: Floats) -> Floats:
        """Repeat one value a run for the rows in it."""
        return by_run.repeat(self.runs.lengths)

    def rescale_time(self, g: Floats, end: float, gained: Floats | None) -> Floats:
        """Overwrite g, at the group's rows, with the cells' time scale: g*, or g**.

        `end` is the value of g for a subject who never has the event, and `gained` is what each
        row's competing events add to the estimate, for each unit of its cell's weight. Return, for
        each cell, the value of a unit of the mass that it has left at its end.
        """
        starts, finals = self.runs.starts, np.array([end])
        by_run = np.zeros(len(starts)) if gained is None else np.add.reduceat(gained, starts)
        by_run *= self.levels[-1].weights
        # Periods past the horizon add nothing, and their large scales must not magnify rounding.
        counted = [x.previous(g[self.last_rows[x.closing_cell]]) < end for x in self.levels]
        for level, counts in zip(self.levels, counted, strict=True):
            slopes, edges = level.scale * counts, g[self.last_rows[level.closing_cell]]
            edges[level.offsets[1:] - 1] = finals
            lost = level.sum(level.weights * np.add.reduceat(self.drops * g, starts))
            later = sum_later(slopes * level.areas(lost, edges) + level.sum(by_run), level.offsets)
            intercepts, finals = level.rescale(slopes, edges, later)
            g *= self.to_rows(slopes[level.period])
            g += self.to_rows(intercepts[level.period])
        return finals

    def integrate_scale(self, g: Floats, power: int) -> None:
        """Overwrite g, at the group's rows, with the integral of scale^power against it."""
        for level in self.levels:
            slopes, edges = level.scale**power, g[self.last_rows[level.closing_cell]]
            intercepts, _ = level.rescale(slopes, edges, later=0 * edges)
            g *= self.to_rows(slopes[level.period])
            g += self.to_rows(intercepts[level.period])


def find_borrowing(
    curves: CellCurves, weights: Floats, group: int, strata: Integers | None
) -> Borrowing | None:
    """Find where a group's cells run out while others go on. None if that never happens.

    `strata` numbers the stratum of each of the group's cells, from 0 and without gaps.
    """
    table = curves.table
    cells, rows = table.cells_of(group), table.rows_of(group)
    first, weights = table.offsets[cells] - rows.start, weights[cells]
    survival, ends = curves.survival[rows], np.where(weights > 0, curves.last_times[cells], -1.0)
    left = weights * curves.survival[curves.last_rows[cells]]
    if table.entered is not None:
        # A curve that fell to 0 before its last subjects entered has no mass to receive with.
        fallen = np.minimum.reduceat(np.where(survival > 0, np.inf, table.time[rows]), first)
        ends = np.minimum(ends, fallen)
    gives = (left > 0) & (ends < ends.max())
    if not gives.any():
        return None
    times = np.unique(ends[gives])
    runs = Periods.of(table, group, times)

    drops = falls_within(survival, first)
    drops[first] = 1 - survival[first]
    cut = curves.rows_cut
    drops[cut[(cut >= rows.start) & (cut < rows.stop)] - rows.start] = 0.0

    parts, part, weights = Parts(left, ends, np.arange(len(left))), runs.cell, weights[runs.cell]
    by_run, levels = np.add.reduceat(drops, runs.starts), []
    if strata is not None:
        within, parts = Handovers.among(parts, strata, times, runs, part, weights, by_run)
        levels, part, weights = [within], strata[part], weights * within.scale[within.period]
    together = np.zeros(len(parts.left), dtype=np.intp)
    across, _ = Handovers.among(parts, together, times, runs, part, weights, by_run)
    donors, last_rows = cells.start + gives.nonzero()[0], curves.last_rows[cells] - rows.start
    return Borrowing(cells, rows, donors, times, runs, (across, *levels), drops, last_rows)
