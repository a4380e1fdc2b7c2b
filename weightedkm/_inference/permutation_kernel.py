"""The compiled inner loop of the permutation test.

It repeats, one subject at a time, what the core computes from a count table, and the tests hold
the two equal. Only `permutation.py` imports it, on first use, so other work never loads numba.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import numba
import numpy as np

from weightedkm._types import Array, Floats, Integers

OBSERVED, POOLED, FIXED = range(3)
GIVEN, LIMIT, COHORT, DECILES = range(4)

_Function = TypeVar("_Function", bound=Callable[..., object])


def _compiled(function: _Function) -> _Function:
    compile_ = partial(numba.njit, function, nogil=True, error_model="numpy")
    try:
        return cast(_Function, compile_(cache=True))
    except RuntimeError:  # Nowhere to write the cache, as on a read-only system.
        return cast(_Function, compile_())


@_compiled
def draw_labels(seed: np.uint64, blocks: Integers, chosen: Integers, mark: int, out: Array) -> None:
    """Label `chosen` subjects of each block with `mark`, every subset being equally likely."""
    state = np.uint64(seed)
    for block in range(len(chosen)):
        wanted, stop = chosen[block], blocks[block + 1]
        for subject in range(blocks[block], stop):
            # SplitMix64: each permutation has its own stream, whichever thread runs it.
            state += np.uint64(0x9E3779B97F4A7C15)
            bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            bits ^= bits >> np.uint64(31)
            uniform = np.int64(bits >> np.uint64(11)) * 2.0**-53
            taken = np.int64(np.int64(uniform * (stop - subject)) < wanted)
            wanted -= taken
            out[subject] = taken ^ mark ^ 1


@_compiled
def _cohort_limit(labels: Array, time: Floats, event: Array, start: int, stop: int) -> float:
    limit, seen = np.inf, -1
    for subject in range(stop - 1, start - 1, -1):
        if labels[subject] != seen:
            if not event[subject]:
                limit = time[subject]
            if seen >= 0:
                break
            seen = labels[subject]
    return limit


@_compiled
def _cohort_areas(
    labels: Array, time: Floats, event: Array, tau: float, factors: Floats, out: Floats
) -> None:
    """Fill `out` with the size, area and variance of a cohort's two cells.

    Going backward, `mean` is the restricted mean given survival to the present subject. Tied
    events taken one by one give the same product and Greenwood sum as taken together.
    """
    size_0, size_1 = 0, 0
    out[1], out[2] = tau, 0.0
    for subject in range(len(time) - 1, -1, -1):
        group = labels[subject]
        size_1 += group
        size_0 += 1 - group
        at_risk = (size_1 if group else size_0) * event[subject]
        hazard, squared, greenwood = factors[at_risk, 0], factors[at_risk, 1], factors[at_risk, 2]
        ahead = out[1, group] - min(time[subject], tau)
        out[1, group] -= hazard * ahead
        out[2, group] = squared * out[2, group] + greenwood * ahead * ahead
    out[0, 0], out[0, 1] = size_0, size_1


@_compiled
def _studentize(cells: Floats, weights: Floats, kind: int) -> tuple[float, float]:
    """Return D and its standard error from each cohort's sizes, areas and variances."""
    difference, variance, total = 0.0, 0.0, 0.0
    for group in range(2):
        size, mean = 0.0, 0.0
        for cell in cells:
            size += cell[0, group]
        for cohort, cell in enumerate(cells):
            weight = cell[0, group] / size if kind == OBSERVED else weights[cohort]
            mean += weight * cell[1, group]
            variance += weight * weight * cell[2, group]
        if kind == OBSERVED:
            for cell in cells:
                variance += cell[0, group] * ((cell[1, group] - mean) / size) ** 2
        difference += mean * (1 - 2 * group)
        total += size
    if kind == POOLED:
        for cohort, cell in enumerate(cells):
            variance += weights[cohort] * (cell[1, 0] - cell[1, 1] - difference) ** 2 / total
    return difference, np.sqrt(variance)


@_compiled
def _fill_deciles(event_times: Floats, limit: float, horizons: Floats) -> None:
    count = np.searchsorted(event_times, limit, side="right")
    horizons[:] = limit
    for decile in range(len(horizons) - 1 if count else 0):
        position = (decile + 1) / len(horizons) * (count - 1)
        below, above = event_times[int(position)], event_times[int(np.ceil(position))]
        horizons[decile] = below + (position - int(position)) * (above - below)


@_compiled
def permuted_statistics(
    seeds: Array,
    blocks: Integers,
    chosen: Integers,
    mark: int,
    time: Floats,
    event: Array,
    offsets: Integers,
    weights: Floats,
    kind: int,
    rule: int,
    grid: Floats,
    event_times: Floats,
    factors: Floats,
    zero_error: float,
) -> Floats:
    """Return D / se for each seed and horizon: NaN where both D and se are 0.

    Subjects are sorted by cohort and time, with events before the censorings they tie with.
    """
    n_cohorts = len(weights)
    statistics = np.empty((len(seeds), len(grid)))
    labels = np.empty(len(time), dtype=np.uint8)
    cells = np.empty((n_cohorts, 3, 2))
    limits, horizons, last = np.empty(n_cohorts), grid.copy(), time.max()
    for draw, seed in enumerate(seeds):
        draw_labels(seed, blocks, chosen, mark, labels)
        if rule != GIVEN:
            limit = last
            for z in range(n_cohorts):
                own = _cohort_limit(labels, time, event, offsets[z], offsets[z + 1])
                limits[z] = min(own, time[offsets[z + 1] - 1])
                limit = min(limit, own)
            if rule == DECILES:
                _fill_deciles(event_times, limit, horizons)
            else:
                horizons[0] = last if rule == COHORT else limit
        for k, tau in enumerate(horizons):
            for z in range(n_cohorts):
                rows = slice(offsets[z], offsets[z + 1])
                end = limits[z] if rule == COHORT else tau
                _cohort_areas(labels[rows], time[rows], event[rows], end, factors, cells[z])
            difference, error = _studentize(cells, weights, kind)
            noise = zero_error * min(tau, last)
            if error > noise:
                statistics[draw, k] = difference / error
            else:
                statistics[draw, k] = difference * np.inf if abs(difference) > noise else np.nan
    return statistics
