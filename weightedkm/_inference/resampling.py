"""The studentized permutation test and the studentized bootstrap.

The p-value is (1 + resamples at least as extreme) / (1 + resamples). See "The methods" in
docs/method.md.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._inference.differences import Difference
from weightedkm._inference.distributions import CriticalValues, one_sided
from weightedkm._inference.options import Options
from weightedkm._inference.resampled_subjects import (
    BY_COHORT,
    COHORT_LIMITS,
    DECILES,
    DEFAULT,
    GIVEN,
    list_subjects,
)
from weightedkm._types import Array, Floats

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
