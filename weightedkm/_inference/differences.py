"""Differences and ratios of two groups' estimates, in all and cohort by cohort."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.clusters import Partition
from weightedkm._core.estimates import GroupEstimates
from weightedkm._core.exposed_size import cell_sums, exposed_size
from weightedkm._core.interface import Model
from weightedkm._core.prevalence import resolve_prevalence, share_influence
from weightedkm._core.rmst import CellEstimates, Estimand, cell_estimates, group_variances
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._inference.adequacy import few_at_risk_cautions, uneven_cautions
from weightedkm._inference.distributions import (
    ZERO_ERROR,
    CriticalValues,
    Estimate,
    contrast,
    many_critical_values,
)
from weightedkm._inference.few_events import (
    as_proportions,
    model_proportions,
    needs_exposed_size,
    switches,
)
from weightedkm._inference.likelihood_ratio import Proportions
from weightedkm._inference.options import Options
from weightedkm._types import Alternative, Flags, Floats, Integers, Interval, Measure

FIRST_MINUS_SECOND = np.array([1.0, -1.0])
_OPPOSITE: dict[Alternative, Alternative] = {
    "two-sided": "two-sided",
    "less": "greater",
    "greater": "less",
}


@dataclass(frozen=True, eq=False)
class Difference:
    """The first group's restricted mean minus the second's."""

    tau: float | Floats
    means: GroupEstimates
    estimate: Estimate

    @classmethod
    def of(cls, tau: float | Floats, means: GroupEstimates, *, welch: bool) -> "Difference":
        """Take the difference of two groups' areas."""
        return cls(tau, means, contrast(means, FIRST_MINUS_SECOND, welch=welch))

    @property
    def is_degenerate(self) -> bool:
        """Whether the standard error is 0."""
        return self.estimate.is_degenerate(float(self.means.values.max()))


def ratio(
    means: GroupEstimates, critical_values: CriticalValues, *, welch: bool
) -> tuple[float, Interval]:
    """Return m_1 / m_2, with the delta method's interval: Var(log) = V_1 / m_1^2 + V_2 / m_2^2."""
    first, second = means.values.tolist()
    if min(first, second) < 0:  # Net survival can make the time lost negative.
        return math.nan, (math.nan, math.nan)
    if min(first, second) == 0:
        return (math.inf if first > second else 0.0), (0.0, math.inf)
    error = contrast(means, FIRST_MINUS_SECOND / means.values, welch=welch).standard_error
    ends = Estimate(math.log(first / second), error).interval_from(critical_values)
    with np.errstate(over="ignore"):
        lower, upper = np.exp(ends).tolist()
    return first / second, (lower, upper)


def compare_values(
    model: Model, time: float, pairs: Integers, measure: Measure, options: Options
) -> tuple[Floats, bool, tuple[Caution, ...]]:
    """Compare pairs of groups at one time. `pairs` has the first groups and the second as its rows.

    Return each pair's estimate, standard error, interval and p-value; whether those are by the
    likelihood ratio; and the warnings. Two curves that are both 0, or both 1, have no interval.
    """
    curves, estimand = model.values_at(time), Estimand(time, is_area=False)
    rows = np.array(list(_by_standard_error(curves, pairs[0], pairs[1], measure, options)))
    in_pairs, skewness = model_proportions(model, curves, estimand, options, pairs)
    testable = (in_pairs.events.sum(axis=0) > 0) | (in_pairs.lost[0] != in_pairs.lost[1])
    if not testable.any():
        return rows, False, ()
    is_pair = len(curves.values) == 2
    together = in_pairs if is_pair else model_proportions(model, curves, estimand, options)[0]
    switched, cautions = switches(together, options, len(curves.values) - 1)
    if switched:
        lower, upper, p_values = in_pairs.test(options.alpha, options.alternative)
        if measure == "risk_difference":
            lower, upper = -upper, -lower
        elif measure == "risk_ratio":
            below, above = many_critical_values(
                options.alpha, in_pairs.root_dof, options.alternative
            )
            lower, upper = in_pairs.ratio_interval(above, below, lost_from=1.0)
            # Net survival above 1 is a negative risk, which has no ratio.
            first, second = 1 - curves.values[pairs]
            testable &= (np.minimum(first, second) > -ZERO_ERROR) & (first + second > ZERO_ERROR)
            rows[testable & (second <= ZERO_ERROR), 0] = np.inf
        rows[testable, 2:] = np.column_stack([lower, upper, p_values])[testable]
    thin = few_at_risk_cautions(model, time)
    uneven = uneven_cautions(
        model, in_pairs, skewness, pairs, time, welch=not (switched or cautions)
    )
    return rows, switched, cautions + (thin or uneven)


def _by_standard_error(
    curves: GroupEstimates, first: Integers, second: Integers, measure: Measure, options: Options
) -> Iterator[list[float]]:
    """Yield the rows of Welch's test, or Wald's.

    A risk is one minus the curve. A ratio of risks is tested, and given its interval, on the log
    scale, where Var(log risk) = Var(risk) / risk^2.
    """
    risks, alternative, is_ratio = 1 - curves.values, options.alternative, measure == "risk_ratio"
    has_risk = risks > ZERO_ERROR
    if measure != "survival":
        # The alternative is about survival, and risk runs the other way.
        alternative = _OPPOSITE[alternative]
        safe = np.where(has_risk, risks, 1.0)
        curves = (
            curves.transformed(np.log(safe), 1 / safe)
            if is_ratio
            else replace(curves, values=risks)
        )
    variances, dof = curves.pair_variances(first, second, welch=options.welch)
    for a, b, variance, freedom in zip(first, second, variances, dof, strict=True):
        x = Estimate(curves.values[a] - curves.values[b], math.sqrt(variance), freedom)
        if is_ratio and not (has_risk[a] and has_risk[b]):
            yield [0.0 if has_risk[b] and risks[a] > -ZERO_ERROR else math.nan, *[math.nan] * 4]
        elif x.is_degenerate(1.0):
            yield [math.exp(x.value) if is_ratio else x.value, 0.0, *[math.nan] * 3]
        elif is_ratio:
            ratio, lower, upper = np.exp([x.value, *x.interval(options.alpha, alternative)])
            yield [ratio, ratio * x.standard_error, lower, upper, x.p_value(alternative)]
        else:
            ends = x.interval(options.alpha, alternative)
            yield [x.value, x.standard_error, *ends, x.p_value(alternative)]


def decompose(curves: WeightedCurves, tau: float, *, welch: bool) -> list[Estimate]:
    """Return the within-cohort part, the cohort-mix part and their sum (Kitagawa, 1955).

        within = sum_z (q_1z + q_2z) / 2 (mu_1z - mu_2z)
        mix    = sum_z (q_1z - q_2z) (mu_1z + mu_2z) / 2

    The table must have every cohort in both groups.
    """
    table, areas = curves.table, cell_estimates(curves.cells, Estimand(tau))
    shares = resolve_prevalence(table, "observed").weights.reshape(2, -1)
    means, signs = areas.values.reshape(2, -1), FIRST_MINUS_SECOND[table.group]
    mean_share, share_gap = shares.mean(axis=0), shares[0] - shares[1]
    mean_area, area_gap = means.mean(axis=0), means[0] - means[1]
    # For each part, the q and b of `group_variances`.
    within = np.array(
        [signs * mean_share[table.cohort], share_influence(table, area_gap[table.cohort] / 2)]
    )
    mix = np.array(
        [share_gap[table.cohort] / 2, signs * share_influence(table, mean_area[table.cohort])]
    )
    by_group = (
        group_variances(areas, table.sum_by_group(q * areas.values), q, b, curves.clusters)
        for q, b in (within, mix, within + mix)
    )
    return [contrast(part, np.ones(2), welch=welch) for part in by_group]


def cohort_differences(
    model: Model,
    tau: float | Floats,
    areas: CellEstimates,
    ceilings: Floats,
    cohorts: Integers,
    options: Options,
) -> tuple[GroupEstimates, Proportions, Flags]:
    """Return D_z = mu_1z - mu_2z in some cohorts that both groups have.

    With them come those that have a variance, as proportions, and a mark of which they are.
    `ceilings` has a value for each cell.
    """
    curves, welch = model.cohort_curves(""), options.welch
    table, clusters = curves.table, curves.clusters
    pairs = table.cell_of(np.arange(2)[:, None], cohorts)
    sizes, paired = table.cell_sizes, None
    if clusters is None:
        cells = GroupEstimates.of_groups(areas.values, areas.variances, table.effective_cell_sizes)
    else:
        influence = areas.by_record(clusters, np.ones(len(sizes)))
        cells = clusters.by_cell.estimates(areas.values, influence)
        sizes = clusters.by_cell.clusters_present if table.clustered else sizes
        if (
            welch
            and cells.shared
            and not (nested := Partition(clusters, table.cohort)).has_spanning
        ):
            paired = nested.sizes[cohorts]
    differences = cells.differences(*pairs)
    errors, scale = differences.standard_errors, cells.values[pairs].max(axis=0)
    varies = (sizes[pairs].min(axis=0) > 1 + 1e-9) & (errors > ZERO_ERROR * scale)
    n, events, pairs = table.effective_cell_sizes, table.events_up_to(tau), pairs[:, varies]
    exposed = n[pairs]
    if (few := needs_exposed_size(events[pairs], options)).any():
        own = model.with_extrapolate("flat").followed_curves(area=True).cells
        exposed[:, few] = exposed_size(cell_sums(own, Estimand(tau)), n)[pairs[:, few]]
    given = cells, ceilings, n, events, pairs, exposed
    found = as_proportions(*given, welch=welch and paired is None)
    if paired is not None:
        # Clusters span the groups but not the cohorts, so each cohort is corrected for its own.
        differences = GroupEstimates.of_groups(differences.values, errors**2, paired)
        factors, dof = differences.factors[varies], np.tile(differences.dof[varies] / 2, (2, 1))
        found = replace(found, design_effect=found.design_effect * factors, dof=dof)
    return differences, found, varies
