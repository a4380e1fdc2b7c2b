"""Borrowing: a cell whose follow-up has ended hands its survivors to the group's other cells.

This is Efron's (1967) redistribution to the right, applied to cohorts; see "Borrowing" in
docs/method.md. The times of the hand-overs divide a group's follow-up into periods. All receiving
cells grow by one factor, so within period s the group's curve is

    theta(t) = scale_s * sum over the cells still followed of q_z S_z(t)

and no cohorts-by-times matrix is needed. "Mass" is a weighted survival, q_z S_z(t).
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from weightedkm._core.counts import CountTable
from weightedkm._core.kaplan_meier import CellCurves
from weightedkm._core.sorting import opens_run
from weightedkm._types import Floats, Integers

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

    def to_rows(self, by_period: Floats) -> Floats:
        """Repeat one value a period for the rows in it."""
        return by_period[self.period].repeat(self.lengths)

    def sum_runs(self, by_run: Floats) -> Floats:
        """Add up one value a run within each period."""
        return np.bincount(self.period, by_run, self.count).astype(float, copy=False)

    def sum_rows(self, by_row: Floats, weights: Floats) -> Floats:
        """Add up one value a row within each period, each times its cell's weight."""
        return self.sum_runs(np.add.reduceat(by_row, self.starts) * weights[self.cell])


@dataclass(frozen=True, eq=False)
class Handovers:
    """One group's hand-overs."""

    cells: slice
    rows: slice
    times: Floats
    periods: Periods
    # The cells that hand over, and the position of each one's time in `times`.
    donors: Integers
    when: Integers
    # One value a period. The masses are those of the cells still followed, before scaling.
    mass_at_start: Floats
    mass_at_end: Floats
    scale: Floats
    # q_z for each of the group's cells, and S_z(t_j-) - S_z(t_j) for each of its rows.
    weights: Floats
    drops: Floats

    @property
    def sensitivity(self) -> Floats:
        """sigma_s: the derivative of the log of each hand-over's factor in a receiver's mass.

        The factor is the mass at the end of one period over that at the start of the next, and a
        receiver's mass is part of both.
        """
        return 1 / self.mass_at_end[:-1] - 1 / self.mass_at_start[1:]

    def rescale_time(
        self, curves: CellCurves, edges: Floats, g: Floats, gained: Floats | None
    ) -> tuple[Floats, Floats]:
        """Return a time scale g* on which the cells' areas allow for borrowing.

        Without borrowing a cell's area is the integral of S_z against g(t) = min(t, tau). With it,
        mass in cell z adds to the group's area in two ways: directly, times the scale; and at each
        hand-over s, by raising the log of its factor by sigma_s, and with it the later area
        L_s. Both are the same for every cell still followed, and so amount to integrating against

            g*(t) = integral of scale dg up to t  +  sum over the hand-overs before t of sigma_s L_s

        A unit of mass that is handed over adds L_s / (all the mass just before). The resulting
        areas are the x_z a_z of docs/method.md.

        `g` has a value for each of the group's rows, and `edges` for the ends of the periods.
        `gained` is the area that each row's competing events add. Beside g* comes, for each cell,
        the area that a unit of its mass adds after its last row.
        """
        periods = self.periods
        # The unscaled area within each period, summed by parts.
        areas = periods.sum_rows(self.drops * g, self.weights)
        areas += self.mass_at_end * edges[1:] - self.mass_at_start * edges[:-1]
        if gained is not None:
            areas += periods.sum_rows(gained, self.weights)
        # Periods past the horizon add nothing, and their large scales must not magnify rounding.
        scale = self.scale * (edges[:-1] < edges[-1])
        later_area = (scale * areas)[::-1].cumsum()[::-1][1:]
        # g* at the end of each period, after its hand-over, and so at the start of the next.
        ends = (scale * np.diff(edges) + np.append(self.sensitivity * later_area, 0.0)).cumsum()
        rescaled = g * periods.to_rows(scale)
        rescaled += periods.to_rows(np.append(0.0, ends[:-1]) - scale * edges[:-1])
        after_last = ends[-1] - rescaled[curves.last_rows[self.cells] - self.rows.start]
        after_last[self.donors - self.cells.start] = (later_area / self.mass_at_end[:-1])[self.when]
        return rescaled, after_last


def find_handovers(curves: CellCurves, weights: Floats, group: int) -> Handovers | None:
    """Find where a group's cells run out while others go on. None if that never happens."""
    table = curves.table
    cells, rows = table.cells_of(group), table.rows_of(group)
    first, weights = table.offsets[cells] - rows.start, weights[cells]
    survival, last_times = curves.survival[rows], curves.last_times[cells]
    left, ends = weights * curves.survival[curves.last_rows[cells]], last_times
    if table.entered is not None:
        # A curve that fell to 0 before its last subjects entered has no mass to receive with.
        fallen = np.minimum.reduceat(np.where(survival > 0, np.inf, table.time[rows]), first)
        ends = np.minimum(last_times, fallen)
    gives = (left > 0) & (last_times < ends[weights > 0].max())
    if not gives.any():
        return None
    times, when = np.unique(last_times[gives], return_inverse=True)
    periods = Periods.of(table, group, times)

    drops = np.empty_like(survival)
    np.subtract(survival[:-1], survival[1:], out=drops[1:])
    drops[first] = 1 - survival[first]
    cut = curves.rows_cut
    drops[cut[(cut >= rows.start) & (cut < rows.stop)] - rows.start] = 0.0
    given = np.append(np.bincount(when, left[gives]), left[~gives].sum())
    # Summed from the end, so that a small remainder keeps its digits.
    at_start = (periods.sum_rows(drops, weights) + given)[::-1].cumsum()[::-1]
    at_end = np.append(at_start[1:], 0.0) + given
    scale = np.append(1.0, at_end[:-1] / at_start[1:]).cumprod()
    donors = cells.start + gives.nonzero()[0]
    return Handovers(
        cells, rows, times, periods, donors, when, at_start, at_end, scale, weights, drops
    )
