"""The studentized permutation test."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from weightedkm._core.counts import CountTable
from weightedkm._core.prevalence import Prevalence
from weightedkm._core.regroup import pool
from weightedkm._inference.estimates import ZERO_ERROR
from weightedkm._inference.laws import extremeness
from weightedkm._inference.options import Options
from weightedkm._types import Array, Floats, Integers

N_DECILES = 10
_MOST_SUBJECTS = 10_000_000
# Equal statistics reached by different sums must count as ties.
_TIE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Subjects:
    """One entry a subject, in an order that depends on neither the input's nor the groups'."""

    time: Floats
    event: Array
    # Where each cohort starts, and its shared weight.
    offsets: Integers
    weights: Floats
    # Labels move within blocks; `chosen` subjects of each go to group `mark`.
    blocks: Integers
    chosen: Integers
    mark: int


def list_subjects(table: CountTable, prevalence: Prevalence) -> Subjects:
    """Expand the cohorts of non-zero weight into subjects."""
    if (total := table.group_sizes.sum()) > _MOST_SUBJECTS:
        raise ValueError(
            f"method='permutation' handles up to {_MOST_SUBJECTS:,} subjects, and these data have "
            f"{total:,.0f}. Use method='welch', which is meant for large samples."
        )
    pooled = pool(table, groups=True)
    weights = np.zeros(len(table.cohort_labels))
    weights[table.cohort] = prevalence.weights
    sizes = np.zeros((2, len(weights)), dtype=np.intp)
    sizes[table.group, table.cohort] = table.cell_sizes
    sizes = sizes[:, weights > 0]
    counts = np.column_stack([pooled.events, pooled.censored]).astype(np.intp)
    counts *= pooled.to_rows(weights > 0)[:, None]
    offsets = np.append(0, sizes.sum(axis=0).cumsum())
    if prevalence.kind == "observed":
        blocks, sizes = offsets[[0, -1]], sizes.sum(axis=1, keepdims=True)
    else:
        blocks = offsets
    # Drawing the smaller group makes the draws the same when the groups are swapped.
    mark = int(sizes[1].tolist() < sizes[0].tolist())
    return Subjects(
        time=pooled.time.repeat(counts.sum(axis=1)),
        event=np.tile(np.array([1, 0], dtype=np.uint8), len(counts)).repeat(counts.ravel()),
        offsets=offsets,
        weights=weights[weights > 0],
        blocks=blocks,
        chosen=np.ascontiguousarray(sizes[mark]),
        mark=mark,
    )


def permutation_seeds(options: Options) -> Array:
    """Return one seed for each permutation."""
    return np.random.PCG64(options.seed).random_raw(options.n_resamples)


def permuted_statistics(table: CountTable, prevalence: Prevalence, options: Options) -> Floats:
    """Return D / se for each permutation and horizon. Default horizons are found anew in each."""
    from weightedkm._inference import permutation_kernel as kernel

    if options.tau_grid is not None:
        rule, grid = kernel.GIVEN, options.tau_grid
    elif options.tau == "adaptive":
        rule, grid = kernel.DECILES, np.zeros(N_DECILES)
    elif options.tau is None or options.tau == "cohort":
        rule, grid = (kernel.COHORT if options.tau else kernel.LIMIT), np.zeros(1)
    else:
        rule, grid = kernel.GIVEN, np.array([options.tau])
    kind = {"observed": kernel.OBSERVED, "pooled": kernel.POOLED, "fixed": kernel.FIXED}
    subjects = list_subjects(table, prevalence)
    event_times = np.sort(subjects.time[subjects.event == 1])
    # Row r serves an event with r at risk, and row 0 a censoring.
    hazard = np.append(0.0, 1 / np.arange(1, np.diff(subjects.offsets).max() + 1))
    factors = np.column_stack([hazard, (1 - hazard) ** 2, hazard**2 * (1 - hazard)])

    def run(seeds: Array) -> Floats:
        return kernel.permuted_statistics(
            seeds,
            subjects.blocks,
            subjects.chosen,
            subjects.mark,
            subjects.time,
            subjects.event,
            subjects.offsets,
            subjects.weights,
            kind[prevalence.kind],
            rule,
            grid,
            event_times,
            factors,
            ZERO_ERROR,
        )

    seeds = permutation_seeds(options)
    # Batches of some tens of milliseconds keep a long run open to Ctrl-C.
    n_batches = max(options.n_jobs, len(seeds) * len(subjects.time) * len(grid) // 10_000_000)
    batches = np.array_split(seeds, min(n_batches, len(seeds)))
    if options.n_jobs == 1:
        return np.concatenate([run(batch) for batch in batches])
    with ThreadPoolExecutor(options.n_jobs) as threads:
        return np.concatenate(list(threads.map(run, batches)))


def permutation_test(
    table: CountTable, prevalence: Prevalence, options: Options, statistic: float
) -> tuple[float, float]:
    """Return the p-value of `statistic`, and the critical value whose interval agrees with it."""
    permuted = extremeness(permuted_statistics(table, prevalence, options), options.alternative)
    # A permutation whose curves coincide at every horizon is no evidence either way.
    largest = np.fmax.reduce(permuted, axis=1)
    largest = np.sort(np.where(np.isnan(largest), 0.0, largest))
    observed = extremeness(statistic, options.alternative)
    as_extreme = np.count_nonzero(largest >= observed - _TIE_TOLERANCE * max(1, abs(observed)))
    rank = math.floor(options.alpha * (len(largest) + 1) + _TIE_TOLERANCE)
    critical = float(largest[-rank]) if rank else math.inf
    return float(1 + as_extreme) / (1 + len(largest)), critical
