"""Screen many levels against the rest, where the times are too many to copy for each level.

A cell that many subjects outlive tau in plays no part in a test but by its counts, its area, that
area's variance and its part of the exposed size. So its rows up to tau are merged into one, and the
rest comes from one compiled pass over the unmerged rows. Only `screening.py` imports this, on first
use.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from weightedkm._compiler import compiled
from weightedkm._core.cohort_model import CohortModel
from weightedkm._core.counts import EXITS, CountTable
from weightedkm._core.estimates import GroupEstimates
from weightedkm._core.exposed_size import (
    POWERS,
    Intervals,
    PooledEvents,
    all_rows,
    pool_events,
    pool_offsets,
)
from weightedkm._core.interface import Model
from weightedkm._core.kaplan_meier import cell_curves
from weightedkm._core.rmst import Estimand
from weightedkm._core.sorting import sort_keys
from weightedkm._core.tabulate import merge_rows, rows_within, stack, subtract
from weightedkm._core.thin_tails import LARGE_STEP
from weightedkm._fit.models import model_for
from weightedkm._inference.options import Options
from weightedkm._results.description import DESCRIBERS
from weightedkm._samples.sample import Sample
from weightedkm._ties import just_before
from weightedkm._types import Array, Flags, Floats, Integers


@compiled
def _area(time: Floats, exits: Floats, omega: Floats, tau: float) -> tuple[float, ...]:
    """Return a cell's restricted mean, its variance, and its sums for the exposed size.

    `exits` are by kind and row, and `omega` by row, as in `_core/exposed_size.py` with q = 1.

    Going backward, L is the mean time lost by those at risk at t. A share h_1 = d_1 / r of them
    lose tau - t, a share h_2 has a competing event and loses nothing, and the others lose L', that
    of the next row. So, with s = 1 - h_1 - h_2, the delta method gives the v of `_core/rmst.py` as

        L = h_1 (tau - t) + s L'
        v = s^2 v' + [h_1 (tau - t - L)^2 + h_2 L^2 + s (L' - L)^2] / r
    """
    r = L = v = total = with_u = with_square = 0.0
    for j in range(len(time) - 1, -1, -1):
        r += exits[0, j] + exits[1, j] + exits[2, j]
        if time[j] < tau and r > 0:
            inverse, left, later = 1 / r, tau - time[j], L
            h_1, h_2 = exits[1, j] * inverse, exits[2, j] * inverse
            s = 1 - h_1 - h_2
            L = h_1 * left + s * later
            v = s * s * v + (h_1 * (left - L) ** 2 + h_2 * L**2 + s * (later - L) ** 2) * inverse
            total += omega[j]
            with_u = omega[j] * inverse + s * with_u
            with_square = omega[j] * inverse**2 + s * s * with_square
    return tau - L, v, total, with_u, with_square


@dataclass(frozen=True, eq=False)
class MergedRest(CohortModel):
    """A level and the rest, some of whose cells are merged. It serves for one horizon only."""

    # By cohort: what `_area` gives for the rest, and whether its cell is merged.
    known: Floats = field(kw_only=True)
    merged: Flags = field(kw_only=True)
    # All the levels' events together: their `sort_keys`, and the sum of omega before each.
    keys: Array = field(kw_only=True)
    running: Floats = field(kw_only=True)

    def areas(self, tau: float | Floats) -> GroupEstimates:
        """Return both groups' areas."""
        by_cell, table = self._integrated.by_cell(Estimand(tau)), self.table
        cells = (table.group == 1) & self.merged[table.cohort]
        by_cell.values[cells], by_cell.variances[cells] = self.known[table.cohort[cells], :2].T
        return self._integrated.by_group(by_cell)

    def exposure_sums(self, estimand: Estimand, compared: Integers) -> Floats:
        """Return both groups' sums. The merged rows no longer say when the rest's events were."""
        curves = self.followed_curves(area=True)
        table, by_cell = curves.table, self.known[curves.table.cohort, 2:].T
        own, rows = table.cells_of(0), table.rows_of(0)
        level = Intervals(rows, table.offsets[own], table.last_rows[own])
        # The pooled events are added up between the times at which the level's u can change.
        keys = sort_keys(table.to_rows(table.cohort)[rows], table.time[rows])
        ends = np.unique(np.append(curves.cells.last_times[own] * curves.borrows, estimand.time))
        kept = np.union1d(keys, sort_keys(*np.meshgrid(np.arange(len(self.merged)), ends)))
        omega = np.diff(self.running[self.keys.searchsorted(kept, "right")], prepend=0.0)
        factors = curves.borrowing_factor(table.cell_of(0, kept.real.astype(np.intp)), kept.imag)
        omega = PooledEvents(kept, omega, pool_offsets(kept)).within(
            level, kept.searchsorted(keys), factors
        )
        by_cell[:, own] = level.sums(curves.cells, omega)
        return table.sum_by_group(by_cell * curves.prevalence.weights**POWERS)[:, compared]


DESCRIBERS[MergedRest] = DESCRIBERS[CohortModel]


def against_the_rest(
    sample: Sample, whole: CountTable, options: Options, tau: float
) -> Callable[[int], tuple[Sample, Model]]:
    """Return what pairs a level with the rest. `whole` pools the levels, and counts only exits."""
    table = sample.table
    largest_level = np.zeros(len(whole.group))
    np.maximum.at(largest_level, table.cohort, table.followed_to(tau)[0])
    # With so many at risk at tau, no rest is extrapolated, cut, or moved far by one event.
    merged = whole.followed_to(tau)[0] - largest_level > max(1 / LARGE_STEP, options.min_at_risk)
    # A cell that hands over its survivors changes the areas of the others.
    merged &= options.extrapolate != "borrow" or merged.all()
    short = merge_rows(whole, whole.to_rows(merged) & (whole.time < just_before(tau)))
    exits = np.array([whole.head_counts(kind) for kind in EXITS])
    pooled = cell_curves(whole)
    (keys, omega, _), _ = pool_events(pooled, Estimand(tau), all_rows(pooled), whole.cohort)
    running = np.append(0.0, omega.cumsum())

    def pair_of(group: int) -> tuple[Sample, Model]:
        level = table.select_group(group)
        pair = sample.with_table(stack(level, subtract(short, level, "the rest")))
        plain = model_for(pair, options)
        if not merged.any():
            return pair, plain
        rows, own = rows_within(whole, level), np.array([level.head_counts(x) for x in EXITS])
        # The counts are whole numbers, so adding them back restores the array exactly.
        exits[:, rows] -= own
        known = np.array([_area(whole.time[x], exits[:, x], omega[x], tau) for x in whole.spans])
        exits[:, rows] += own
        return pair, MergedRest(
            **vars(plain), known=known, merged=merged, keys=keys, running=running
        )

    return pair_of
