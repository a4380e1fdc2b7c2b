"""Weighted curves and their differences, with variances and covariances over time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from weightedkm._core.cells import CellCurves
from weightedkm._core.prevalence import Prevalence, contrast, covariance, group_means
from weightedkm._ties import just_after
from weightedkm._types import Array, Floats, Integers

# How far above a level a curve may stand, through rounding, and still count as having reached it.
_LEVEL_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Curve:
    """A step curve on a timeline that starts at 0."""

    times: Floats
    estimate: Floats
    standard_error: Floats

    def rows_at(self, times: Floats) -> Integers:
        """Return the step in force at each of some non-negative times."""
        return self.times.searchsorted(just_after(times), side="right") - 1


def first_time_at_or_below(times: Floats, values: Floats, level: float) -> float:
    """Return a quantile of a step curve, or infinity if the curve stays above the level."""
    reached = values <= level + _LEVEL_TOLERANCE
    return float(times[reached.argmax()]) if reached.any() else np.inf


def survival_at(cells: CellCurves, prevalence: Prevalence, time: float) -> Floats:
    """Return every group's weighted survival at one time, without building its curve."""
    table = cells.table
    steps = np.add.reduceat(table.time <= just_after(time), table.offsets[:-1], dtype=np.intp)
    survival = np.where(steps > 0, cells.survival[table.offsets[:-1] + steps - 1], 1.0)
    return group_means(table, prevalence, survival)


def weighted_curve(cells: CellCurves, prevalence: Prevalence, coefficients: Floats) -> Curve:
    """Return ``sum(coefficients * weighted curves)`` at every time of the groups involved.

    Each sum over cohorts is built from its jumps, so no cohorts-by-times matrix is formed.
    """
    table = cells.table
    involved = table.to_rows(coefficients[table.group] != 0)
    times = np.unique(np.append(0.0, table.time[involved]))
    moments = _moments(cells)
    estimate, variance = np.zeros(len(times)), np.zeros(len(times))
    for strata in _independent_samples(cells, prevalence, coefficients):
        parts = [_stratum_terms(cells, prevalence, coefficients, moments, s) for s in strata]
        mean, within, cross_x, cross, squares_xx, squares_x = _add_steps(parts, times)
        estimate += mean
        variance += within
        if prevalence.kind != "fixed":
            members = np.concatenate(strata)
            total, squares = table.cell_weights[members].sum(), table.cell_squares[members].sum()
            variance += 2 * (cross_x - mean * cross) / total
            variance += (squares_xx - 2 * mean * squares_x + mean**2 * squares) / total**2
    # Until the first event the curve is exact, whatever rounding did to the sum of the weights.
    counted = involved & (table.events > 0) & table.to_rows(prevalence.weights > 0)
    untouched = times < table.time[counted].min(initial=np.inf)
    estimate[untouched], variance[untouched] = coefficients.sum(), 0.0
    return Curve(times, estimate, np.sqrt(np.maximum(variance, 0)))


def _independent_samples(
    cells: CellCurves, prevalence: Prevalence, coefficients: Floats
) -> Iterator[Array]:
    """Yield the cells that estimate one set of shares, with a row for each cohort."""
    table = cells.table
    if prevalence.kind == "pooled":
        yield np.arange(len(table.group)).reshape(len(coefficients), -1).T
    else:
        for group in np.flatnonzero(coefficients):
            yield np.flatnonzero(table.group == group)[:, None]


def _moments(cells: CellCurves) -> Floats:
    """Return, at each row: the curve, the running Greenwood sum, and two sums over subjects.

    With ``u`` a subject's influence on the log of the curve and ``w`` their weight, those sums
    are of ``w^2 u^2`` and ``w^2 u``. Without sampling weights they are Greenwood's sum and 0.
    """
    table = cells.table
    running = table.accumulate(np.add, cells.greenwood.copy())
    if table.event_squares is None or table.censored_squares is None:
        return np.stack([cells.survival, running, running, np.zeros_like(running)])
    if_event = running - cells.inverse_survivors
    leaving = table.event_squares + table.censored_squares
    staying = table.accumulate(np.add, leaving.copy(), backward=True) - leaving
    sums = [
        table.accumulate(
            np.add, table.event_squares * if_event**power + table.censored_squares * running**power
        )
        + staying * running**power
        for power in (2, 1)
    ]
    return np.stack([cells.survival, running, *sums])


def _moments_at(cells: CellCurves, moments: Floats, cell: int, times: Floats) -> Floats:
    span = cells.table.spans[cell]
    padded = np.column_stack([[1.0, 0.0, 0.0, 0.0], moments[:, span]])
    return padded[:, cells.table.time[span].searchsorted(times, side="right")]


def _stratum_terms(
    cells: CellCurves, prevalence: Prevalence, coefficients: Floats, moments: Floats, stratum: Array
) -> tuple[Floats, Floats]:
    """Return one cohort's step times, and its terms before them and at each of them."""
    table = cells.table
    involved = [cell for cell in stratum if coefficients[table.group[cell]]]
    times = np.unique(np.concatenate([table.time[table.spans[cell]] for cell in involved]))
    x, within, cross = np.zeros((3, len(times) + 1))
    weight = prevalence.weights[stratum[0]]
    for cell in involved:
        survival, _, second, first = _moments_at(cells, moments, cell, np.append(-1.0, times))
        signed = coefficients[table.group[cell]] * survival
        x += signed
        within += (weight * signed) ** 2 * second
        cross += weight * signed * first
    squares = table.cell_squares[stratum].sum()
    return times, np.stack([weight * x, within, cross * x, cross, squares * x * x, squares * x])


def _add_steps(parts: list[tuple[Floats, Floats]], times: Floats) -> Floats:
    """Add up step functions on a common timeline."""
    rows = np.concatenate([times.searchsorted(steps) for steps, _ in parts])
    totals = np.zeros((len(parts[0][1]), len(times)))
    for term, total in enumerate(totals):
        jumps = np.concatenate([np.diff(values[term]) for _, values in parts])
        # Summing back from the final value lets a curve that ends at 0 end there exactly.
        total[:-1] = -np.bincount(rows, weights=jumps, minlength=len(times))[1:]
        total[-1] = sum(values[term, -1] for _, values in parts)
        np.cumsum(total[::-1], out=total[::-1])
    return totals


def curve_covariance(
    cells: CellCurves, prevalence: Prevalence, coefficients: Floats, times: Floats
) -> Floats:
    """Return the covariance of a weighted curve, or a difference, across increasing times."""
    moments = _moments(cells)
    at_times = [_moments_at(cells, moments, cell, times) for cell in range(len(cells.table.group))]
    survival, running, second, first = np.stack(at_times, axis=-1)
    estimate = contrast(cells.table, prevalence, survival, coefficients)
    scaled = estimate.on_value * survival
    # Right for an earlier time (row) with a later one (column); the rest follows by symmetry.
    within = (scaled * (second - running * first)) @ scaled.T
    within += (scaled * running) @ (scaled * first).T
    within = np.triu(within) + np.triu(within, 1).T
    return covariance(cells.table, within, scaled * first, estimate.on_shares)
