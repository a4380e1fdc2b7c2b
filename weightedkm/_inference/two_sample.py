"""The two-sample test: choose the horizon, estimate the difference, refer it to its law."""

import math
from dataclasses import dataclass

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.areas import horizon_covariance
from weightedkm._core.cells import CellCurves
from weightedkm._core.horizon import Horizon, event_quantiles, events_before, resolve_horizon
from weightedkm._core.prevalence import Prevalence
from weightedkm._inference import adequacy, laws
from weightedkm._inference.difference import (
    FIRST_MINUS_SECOND,
    Difference,
    calonesurv_difference,
    difference_at,
)
from weightedkm._inference.max_normal import MaxNormal
from weightedkm._inference.options import Options
from weightedkm._inference.permutation import N_DECILES, permutation_test
from weightedkm._ties import merge_near_ties
from weightedkm._types import Alternative, Floats, Interval


@dataclass(frozen=True, eq=False)
class Comparison:
    """A finished test. It has several candidate horizons only if the horizon is adaptive."""

    candidates: tuple[Difference, ...]
    # One for each candidate; together they give simultaneous intervals.
    critical_values: tuple[float, ...]
    choice: int
    p_value: float
    extrapolated: bool
    cautions: tuple[Caution, ...]

    @property
    def chosen(self) -> Difference:
        """The difference at the horizon that the test reports."""
        return self.candidates[self.choice]

    def interval(self, candidate: int, alternative: Alternative) -> Interval:
        """Return the confidence interval at one of the candidate horizons."""
        estimate = self.candidates[candidate].estimate
        margin = self.critical_values[candidate] * estimate.standard_error
        return laws.interval(estimate.value, margin, alternative)


def compare_two(cells: CellCurves, prevalence: Prevalence, options: Options) -> Comparison:
    """Run the test on a table of two groups, with options that do not conflict."""
    horizon, events, candidates = _candidates(cells, prevalence, options)
    alternative = options.alternative
    estimates = [candidate.estimate for candidate in candidates]
    # The smallest p-value is at the largest statistic, unless the degrees of freedom differ.
    p_value, _, choice = min(
        (x.p_value(alternative), -laws.extremeness(x.statistic, alternative), position)
        for position, x in enumerate(estimates)
    )
    cautions = horizon.cautions
    if options.method != "calonesurv":
        tau, error = candidates[choice].tau, estimates[choice].standard_error
        cautions += adequacy.thin_tail_cautions(cells, prevalence.weights, tau, error)
    if options.method == "permutation":
        statistic = estimates[choice].statistic
        p_value, critical = permutation_test(cells.table, prevalence, options, statistic)
        criticals = [critical] * len(candidates)
    else:
        cautions += adequacy.small_sample_cautions(cells.table, prevalence, events)
        level = options.alpha
        if len(candidates) > 1:
            grid = np.array([candidate.tau for candidate in candidates])
            covariance = horizon_covariance(cells, prevalence, grid, FIRST_MINUS_SECOND)
            law = MaxNormal(covariance, two_sided=alternative == "two-sided")
            p_value, level = law.simultaneous(p_value), law.pointwise(level)
        criticals = [laws.critical_value(level, x.freedom, alternative) for x in estimates]
    return Comparison(candidates, tuple(criticals), choice, p_value, horizon.extrapolated, cautions)


def _candidates(
    cells: CellCurves, prevalence: Prevalence, options: Options
) -> tuple[Horizon, Floats, tuple[Difference, ...]]:
    """Return the longest horizon, each group's events before it, and the testable differences."""
    grid = options.tau_grid
    if options.method == "calonesurv":
        found = [calonesurv_difference(cells, prevalence)]
        horizon = Horizon(found[0].tau)
    elif options.tau == "adaptive":
        longest = None if grid is None else float(grid[-1])
        horizon = resolve_horizon(cells, prevalence, longest, options.extrapolate)
    else:
        horizon = resolve_horizon(cells, prevalence, options.tau, options.extrapolate)
        found = [difference_at(cells, prevalence, horizon.tau, options.method)]
    events = events_before(cells, prevalence, horizon.tau)
    adequacy.require_events(events, horizon.tau)
    if options.tau == "adaptive":
        grid = decile_grid(cells, prevalence, float(horizon.tau)) if grid is None else grid
        found = [difference_at(cells, prevalence, tau, options.method) for tau in grid.tolist()]
    if not (testable := tuple(x for x in found if not x.is_degenerate)):
        raise adequacy.zero_variance_error()
    return horizon, events, testable


def decile_grid(cells: CellCurves, prevalence: Prevalence, end: float) -> Floats:
    """Return the deciles of the pooled event times up to `end`, with `end` as the last."""
    table = cells.table
    counted = (table.time <= end) & table.to_rows(prevalence.weights > 0)
    levels = np.arange(1, N_DECILES) / N_DECILES
    deciles = event_quantiles(table.time, table.event_heads * counted, levels)
    return np.unique(merge_near_ties(np.append(deciles, end)))


def theta_scale(sizes: Floats) -> float:
    """Return the factor that takes a difference to the paper's Theta."""
    return math.sqrt(sizes[0] * sizes[1] / (sizes[0] + sizes[1]))
