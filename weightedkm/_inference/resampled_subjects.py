"""The subjects of a permutation test or a bootstrap, as the compiled kernel takes them."""

from typing import NamedTuple

import numpy as np

from weightedkm._core.counts import CENSORED, COMPETING, EVENT, KINDS
from weightedkm._core.strata import strata_across
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._types import Array, Floats, Integers

OBSERVED, POOLED, FIXED = range(3)
# Horizons that stay as given, for all cohorts or for each; and those found anew in each shuffle.
GIVEN, BY_COHORT, DEFAULT, DECILES, COHORT_LIMITS = range(5)


class Subjects(NamedTuple):
    """One entry a subject, in an order that depends on neither the input's nor the groups'."""

    time: Floats
    kind: Array
    group: Array
    cohort: Integers
    # Where each cohort starts, and its shared weight.
    offsets: Integers
    weights: Floats
    prevalence: int
    borrows: bool
    min_at_risk: int
    # For each cohort, the stratum that it borrows within. Without strata they all have 0.
    borrows_within: Integers
    # A shuffle moves labels within blocks, and `chosen` subjects of each go to group `mark`.
    blocks: Integers
    chosen: Integers
    mark: int
    # The bootstrap draws within strata, whose `members` are listed one stratum after another.
    strata: Integers
    members: Integers
    by_time: Integers
    event_times: Floats
    # The recursion's factors. Row r serves an event with r at risk, and row 0 a censoring.
    factors: Floats

    def scratch(self) -> "Subjects":
        """Return a copy whose times, kinds and order a resample may overwrite."""
        time, kind, order = self.time.copy(), self.kind.copy(), self.by_time.copy()
        return self._replace(time=time, kind=kind, by_time=order)


def list_subjects(
    curves: WeightedCurves, borrows: bool, min_at_risk: int, borrow_across: int | None
) -> Subjects:
    """Expand the cohorts of non-zero weight into subjects."""
    table, observed = curves.table, curves.prevalence.kind == "observed"
    weights = np.zeros(len(table.cohort_labels))
    weights[table.cohort] = curves.prevalence.weights
    kinds = np.array([EVENT, COMPETING, CENSORED], dtype=np.uint8)
    counts = np.array([table.head_counts(KINDS[kind]) for kind in kinds], dtype=np.intp)
    counts *= table.to_rows(curves.counted)
    rank, row = counts.nonzero()
    cohort = table.to_rows((weights > 0).cumsum()[table.cohort] - 1)
    order = np.lexsort([rank, table.time[row], cohort[row]])
    order = order.repeat(counts[rank, row][order])
    row, kind = row[order], kinds[rank[order]]
    time, cohort, group = table.time[row], cohort[row], table.to_rows(table.group)[row]

    n_cohorts = np.count_nonzero(weights)
    offsets = cohort.searchsorted(np.arange(n_cohorts + 1))
    blocks = offsets[[0, -1]] if observed else offsets
    stratum = group if observed else group * n_cohorts + cohort
    sizes = np.bincount(stratum).reshape(2, -1)
    # Drawing the smaller group makes the shuffles the same when the groups are swapped.
    mark = int(sizes[1].tolist() < sizes[0].tolist())
    most = len(time) if observed else np.diff(offsets).max()
    hazard = np.append(0.0, 1 / np.arange(1, most + 1))
    stay = 1 - hazard
    within = strata_across(table.cohort_labels, borrow_across)
    return Subjects(
        time=time,
        kind=kind,
        group=group.astype(np.uint8),
        cohort=cohort,
        offsets=offsets,
        weights=weights[weights > 0],
        prevalence={"observed": OBSERVED, "pooled": POOLED, "fixed": FIXED}[curves.prevalence.kind],
        borrows=borrows,
        min_at_risk=min_at_risk if n_cohorts > 1 else 1,
        borrows_within=np.zeros(n_cohorts, np.intp) if within is None else within[weights > 0],
        blocks=blocks,
        chosen=np.ascontiguousarray(sizes[mark]),
        mark=mark,
        strata=np.append(0, sizes.cumsum()),
        members=np.argsort(stratum, kind="stable"),
        by_time=np.lexsort([kind == CENSORED, time]) if borrows else np.empty(0, dtype=np.intp),
        event_times=np.sort(time[kind == EVENT]),
        factors=np.column_stack([hazard, stay**2, hazard**2 * stay, np.where(stay > 0, stay, 1)]),
    )
