"""The studentized permutation test and the studentized bootstrap.

The p-value is (1 + resamples at least as extreme) / (1 + resamples). See "The methods" in
docs/method.md.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from weightedkm._core.counts import CENSORED, COMPETING, EVENT, KINDS
from weightedkm._core.strata import strata_across
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._inference.differences import Difference
from weightedkm._inference.distributions import CriticalValues, one_sided
from weightedkm._inference.options import Options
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


# Neighbouring horizons are so alike that a finer grid would find little more.
N_DECILES = 10
# Equal statistics reached by different sums must count as ties.
_TIE_TOLERANCE = 1e-9


def resampling_seeds(options: Options) -> Array:
    """Return one seed for each resample."""
    return np.random.PCG64(options.seed).random_raw(options.n_resamples)


def resampler(
    curves: WeightedCurves, options: Options, candidates: Sequence[Difference]
) -> Callable[[Array], Floats]:
    """Return a function from seeds to the resampled statistic at each horizon."""
    from weightedkm._inference import resampling_kernel as kernel

    by_cohort = options.tau == "cohort"
    borrows = options.extrapolate == "borrow" and not by_cohort
    data = list_subjects(curves, borrows, options.min_at_risk, options.borrow_across)
    if options.method == "bootstrap":
        rule, grid = GIVEN, np.array([x.tau for x in candidates])
        if by_cohort:
            cells = curves.table.cells_of(0)
            rule, grid = BY_COHORT, grid[0, cells][curves.counted[cells]]
        centres = np.array([x.estimate.value for x in candidates])
        return lambda seeds: kernel.bootstrap_statistics(
            seeds, data, data.scratch(), rule, grid, centres
        )
    if options.tau_grid is not None:
        rule, grid = GIVEN, options.tau_grid
    elif options.tau == "adaptive":
        rule, grid = DECILES, np.zeros(N_DECILES)
    elif options.tau is None or by_cohort:
        rule, grid = (COHORT_LIMITS if by_cohort else DEFAULT), np.zeros(1)
    else:
        rule, grid = GIVEN, np.array([options.tau])
    return lambda seeds: kernel.permuted_statistics(seeds, data, data.scratch(), rule, grid)


def _extremes(curves: WeightedCurves, options: Options, candidates: Sequence[Difference]) -> Floats:
    """Return each resample's largest statistic over the horizons, and minus its smallest."""
    statistics = resampler(curves, options, candidates)

    def run(seeds: Array) -> Floats:
        # Only without the compiler would NumPy warn of the generator's overflow.
        with np.errstate(all="ignore"):
            found = statistics(seeds)
        return np.array([np.fmax.reduce(found, axis=1), -np.fmin.reduce(found, axis=1)])

    seeds = resampling_seeds(options)
    # Batches of some tens of milliseconds keep a long run open to Ctrl-C.
    work = len(seeds) * int(curves.table.group_sizes.sum()) * len(candidates)
    batches = np.array_split(seeds, min(max(options.n_jobs, work // 10_000_000), len(seeds)))
    if options.n_jobs == 1:
        extremes = np.hstack([run(batch) for batch in batches])
    else:
        with ThreadPoolExecutor(options.n_jobs) as threads:
            extremes = np.hstack(list(threads.map(run, batches)))
    # A resample whose curves coincide at every horizon is no evidence either way.
    return np.where(np.isnan(extremes), 0.0, extremes)


def _tail(resampled: Floats, observed: float, level: float) -> tuple[float, float]:
    """Return the p-value of an upper tail, and the critical value whose interval agrees with it."""
    count = np.count_nonzero(resampled >= observed - _TIE_TOLERANCE * max(1, abs(observed)))
    rank = math.floor(level * (len(resampled) + 1) + _TIE_TOLERANCE)
    critical = float(np.partition(resampled, -rank)[-rank]) if rank else math.inf
    return float(1 + count) / (1 + len(resampled)), critical


def resampling_test(
    curves: WeightedCurves, options: Options, candidates: Sequence[Difference]
) -> tuple[float, CriticalValues]:
    """Return the p-value, and how many standard errors the interval reaches to each side."""
    extremes, alpha = _extremes(curves, options, candidates), options.alpha
    statistics = [x.estimate.statistic for x in candidates]
    observed = (max(statistics), -min(statistics))
    if options.alternative != "two-sided":
        side = int(options.alternative == "less")
        p_value, critical = _tail(extremes[side], observed[side], alpha)
        return p_value, one_sided(critical, options.alternative)
    if options.method == "permutation":
        p_value, critical = _tail(extremes.max(axis=0), max(observed), alpha)
        return p_value, (critical, critical)
    # Equal tails, so that the interval follows the skewness.
    (high, below), (low, above) = (_tail(extremes[k], observed[k], alpha / 2) for k in range(2))
    return min(1.0, 2 * min(high, low)), (below, above)
