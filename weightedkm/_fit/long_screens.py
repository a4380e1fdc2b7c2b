"""Screen many levels against the rest, where the times are too many to copy for each level.

A cell that many subjects outlive tau in plays no part in a test but by its counts, its area and
that area's variance. So its rows up to tau are merged into one, and the area and variance come from
one compiled pass over the unmerged rows. Only `screening.py` imports this, on first use.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from weightedkm._compiler import compiled
from weightedkm._core.cohort_model import CohortModel
from weightedkm._core.counts import EXITS, CountTable
from weightedkm._core.estimates import GroupEstimates
from weightedkm._core.rmst import Estimand
from weightedkm._core.tabulate import merge_rows, rows_within, stack, subtract
from weightedkm._core.thin_tails import LARGE_STEP
from weightedkm._fit.models import fit_two_samples, model_for
from weightedkm._inference.options import Options
from weightedkm._results.comparison_fits import TwoSampleFit
from weightedkm._results.sample import Sample
from weightedkm._ties import just_before
from weightedkm._types import Floats, Label

# By cohort label: the restricted mean of a merged cell, and its variance.
Known = dict[Label, tuple[float, float]]


@compiled
def _area(time: Floats, exits: Floats, tau: float) -> tuple[float, float]:
    """Return a cell's restricted mean and its variance, from its `exits` by kind and row.

    Going backward, L is the mean time lost by those at risk at t. A share h_1 = d_1 / r of them
    lose tau - t, a share h_2 has a competing event and loses nothing, and the others lose L', that
    of the next row. So, with s = 1 - h_1 - h_2, the delta method gives the v of `_core/rmst.py` as

        L = h_1 (tau - t) + s L'
        v = s^2 v' + [h_1 (tau - t - L)^2 + h_2 L^2 + s (L' - L)^2] / r
    """
    r, L, v = 0.0, 0.0, 0.0
    for j in range(len(time) - 1, -1, -1):
        r += exits[0, j] + exits[1, j] + exits[2, j]
        if time[j] < tau:
            inverse, left, later = 1 / r, tau - time[j], L
            h_1, h_2 = exits[1, j] * inverse, exits[2, j] * inverse
            s = 1 - h_1 - h_2
            L = h_1 * left + s * later
            v = s * s * v + (h_1 * (left - L) ** 2 + h_2 * L**2 + s * (later - L) ** 2) * inverse
    return tau - L, v


@dataclass(frozen=True, eq=False)
class MergedRest(CohortModel):
    """A level and the rest, some of whose cells are merged. It serves for one horizon only."""

    known: Known = field(kw_only=True)

    def areas(self, tau: float | Floats) -> GroupEstimates:
        """Return both groups' areas."""
        by_cell, table = self._integrated.by_cell(Estimand(tau)), self.table
        for cell in range(table.cells_of(1).start, len(table.group)):
            if found := self.known.get(table.cohort_labels[table.cohort[cell]]):
                by_cell.values[cell], by_cell.variances[cell] = found
        return self._integrated.by_group(by_cell)


def against_the_rest(
    sample: Sample, whole: CountTable, options: Options, tau: float
) -> Callable[[int], TwoSampleFit]:
    """Return what tests one level. `whole` pools the levels, and counts nothing but exits."""
    table = sample.table
    largest_level = np.zeros(len(whole.group))
    np.maximum.at(largest_level, table.cohort, table.followed_to(tau)[0])
    # With so many at risk at tau, no rest is extrapolated, cut, or moved far by one event.
    merged = whole.followed_to(tau)[0] - largest_level > max(1 / LARGE_STEP, options.min_at_risk)
    # A cell that hands over its survivors changes the areas of the others.
    merged &= options.extrapolate != "borrow" or merged.all()
    short = merge_rows(whole, whole.to_rows(merged) & (whole.time < just_before(tau)))
    exits = np.array([whole.head_counts(kind) for kind in EXITS])

    def test(group: int) -> TwoSampleFit:
        level = table.select_group(group)
        rows, own = rows_within(whole, level), np.array([level.head_counts(x) for x in EXITS])
        # The counts are whole numbers, so adding them back restores the array exactly.
        exits[:, rows] -= own
        known = {
            whole.cohort_labels[z]: _area(whole.time[whole.spans[z]], exits[:, whole.spans[z]], tau)
            for z in np.flatnonzero(merged).tolist()
        }
        exits[:, rows] += own
        pair = sample.with_table(stack(level, subtract(short, level, "the rest")))
        plain = vars(model_for(pair, options))
        return fit_two_samples(pair, options, MergedRest(**plain, known=known))

    return test
