"""The two-sample test: choose tau, and refer D / se to its reference distribution.

D = m_1 - m_2 is the difference in restricted means, and se^2 = V_1 + V_2 (see `_core/rmst.py`).
"The methods" and "The adaptive horizon" in docs/method.md describe the variants.
"""

import math
from dataclasses import dataclass

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.estimates import GroupEstimates
from weightedkm._core.horizon import event_quantiles
from weightedkm._core.interface import Horizon, Model
from weightedkm._core.rmst import Estimand
from weightedkm._inference import adequacy
from weightedkm._inference.differences import FIRST_MINUS_SECOND, Difference
from weightedkm._inference.distributions import (
    CriticalValues,
    MaxNormal,
    critical_values,
    extremeness,
    p_value,
)
from weightedkm._inference.few_events import model_proportions, switches
from weightedkm._inference.likelihood_ratio import Proportions
from weightedkm._inference.options import RESAMPLING, Options, settle_horizon
from weightedkm._inference.paper import calonesurv, theorem_variances
from weightedkm._inference.resampling import N_DECILES, resampling_test
from weightedkm._ties import merge_near_ties
from weightedkm._types import Floats, Interval


@dataclass(frozen=True, eq=False)
class TwoSampleResult:
    """A finished test. It has several candidate horizons only if the horizon is adaptive."""

    candidates: tuple[Difference, ...]
    # One for each candidate; together they give simultaneous intervals.
    critical_values: tuple[CriticalValues, ...]
    choice: int
    p_value: float
    # The longest of the candidates.
    horizon: Horizon
    cautions: tuple[Caution, ...]
    # The areas at each candidate, if the test is by the likelihood ratio. The statistic is then the
    # root of G, and the critical values are that root's.
    proportions: Proportions | None
    # The same where the test did not need them, as a screen or a test of interaction still may.
    unused_proportions: Proportions | None

    @property
    def chosen(self) -> Difference:
        """The difference at the horizon that the test reports."""
        return self.candidates[self.choice]

    def interval(self, candidate: int) -> Interval:
        """Return the confidence interval at one of the candidate horizons."""
        critical_values = self.critical_values[candidate]
        if (proportions := self.compared_as(candidate)) is None:
            return self.candidates[candidate].estimate.interval_from(critical_values)
        lower, upper = proportions.interval(*critical_values)
        return lower.item(), upper.item()

    def compared_as(self, candidate: int) -> Proportions | None:
        """Return the proportions at one of the horizons, if the test is by their likelihood."""
        return None if self.proportions is None else self.proportions.select([candidate])

    @property
    def statistic(self) -> tuple[float, float]:
        """The statistic at the chosen horizon, and its degrees of freedom."""
        if (proportions := self.compared_as(self.choice)) is None:
            return self.chosen.estimate.statistic, self.chosen.estimate.dof
        return proportions.root.item(), proportions.root_dof.item()


def compare_two(model: Model, options: Options, horizon: Horizon | None = None) -> TwoSampleResult:
    """Run the test on a model of two groups, with options that do not conflict.

    A `horizon` that the caller has settled is not checked again.
    """
    horizon, candidates, covariance = _candidates(model, options, horizon)
    alternative, cautions = options.alternative, horizon.cautions
    statistics = [(x.estimate.statistic, x.estimate.dof) for x in candidates]
    proportions, unused = None, None
    skew: tuple[Caution, ...] = ()
    if options.method in ("welch", "wald"):
        found = [model_proportions(model, x.means, Estimand(x.tau), options) for x in candidates]
        unused = Proportions.side_by_side([x for x, _ in found])
        switched, skew = switches(unused, options, len(candidates))
        if switched:
            proportions, unused = unused, None
            statistics = list(zip(proportions.root, proportions.root_dof, strict=True))
    # The smallest p-value is at the largest statistic, unless the degrees of freedom differ.
    p, _, choice = min(
        (p_value(statistic, dof, alternative), -extremeness(statistic, alternative), position)
        for position, (statistic, dof) in enumerate(statistics)
    )
    chosen = candidates[choice]
    # The default horizon has already kept clear of thin tails.
    if options.tau_grid is not None or options.tau not in (None, "adaptive"):
        errors = np.full(2, chosen.estimate.standard_error)
        cautions += model.area_cautions((0, 1), chosen.tau, errors)
    if options.method in RESAMPLING:
        resampled = model.cohort_curves(f"method={options.method!r}")
        p, resampled_ends = resampling_test(resampled, options, candidates)
        by_candidate = [resampled_ends] * len(candidates)
    else:
        if options.method in ("welch", "wald"):
            by_welch = proportions is None and not skew
            skew += adequacy.uneven_cautions(model, *found[choice], welch=by_welch)
        cautions += adequacy.small_sample_cautions(model, options, chosen.means, skew, proportions)
        level = options.alpha
        if covariance is not None and len(candidates) > 1:
            distribution = MaxNormal(covariance, two_sided=alternative == "two-sided")
            p, level = distribution.simultaneous(p), distribution.pointwise(level)
        by_candidate = [critical_values(level, dof, alternative) for _, dof in statistics]
    return TwoSampleResult(
        candidates, tuple(by_candidate), choice, p, horizon, cautions, proportions, unused
    )


def _candidates(
    model: Model, options: Options, horizon: Horizon | None
) -> tuple[Horizon, tuple[Difference, ...], Floats | None]:
    """Return the longest horizon, the differences and their covariance."""
    table, method, covariance = model.table, options.method, None
    if method == "calonesurv":
        cohorts = model.cohort_curves("method='calonesurv'")
        tau, areas, variances = calonesurv(cohorts.cells, cohorts.prevalence)
        horizon = Horizon(tau, "the earlier of the groups' last events")
    elif horizon is None:
        horizon = settle_horizon(model, options)
    adequacy.require_events(model, horizon)
    # A bootstrap of one subject would find no spread either.
    adequacy.require_spread(model, welch=method in ("welch", "bootstrap"))
    taus = [horizon.tau]
    if options.tau == "adaptive":
        grid = options.tau_grid
        grid = decile_grid(model, float(horizon.tau)) if grid is None else grid
        taus, (means, covariance) = grid.tolist(), model.areas_over(FIRST_MINUS_SECOND, grid)
    elif method in ("theorem", "calonesurv"):
        if method == "theorem":
            cohorts = model.cohort_curves("method='theorem'")
            areas = model.areas(horizon.tau).values
            variances = theorem_variances(cohorts.cells, cohorts.prevalence, float(horizon.tau))
        means = [GroupEstimates.of_groups(areas, variances, table.group_sizes)]
    else:
        means = [model.areas(horizon.tau)]
    found = [Difference.of(*x, welch=method == "welch") for x in zip(taus, means, strict=True)]
    if not (testable := [k for k, x in enumerate(found) if not x.is_degenerate]):
        raise adequacy.zero_variance_error()
    if covariance is not None:
        covariance = covariance[np.ix_(testable, testable)]
    return horizon, tuple(found[k] for k in testable), covariance


def decile_grid(model: Model, end: float) -> Floats:
    """Return the deciles of the pooled event times up to `end`, with `end` as the last."""
    table = model.table
    counted = (table.time <= end) & table.to_rows(model.counted) & (table.events > 0)
    levels = np.arange(1, N_DECILES) / N_DECILES
    deciles = event_quantiles(table.time[counted], table.head_counts("events")[counted], levels)
    return np.unique(merge_near_ties(np.append(deciles, end)))


def theta_scale(sizes: Floats) -> float:
    """Return sqrt(n_1 n_2 / N), which takes D to the paper's Theta."""
    return math.sqrt(sizes[0] * sizes[1] / (sizes[0] + sizes[1]))
