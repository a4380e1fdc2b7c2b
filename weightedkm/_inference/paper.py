"""The paper's Theorem 1, and the conventions of its R package.

The paper is Heuser A, Huynh M, Chang JC (2018), Royal Society Open Science 5(11), 180496,
doi:10.1098/rsos.180496. The theorem's number is that in its preprint (arXiv:1701.02424).
"""

import numpy as np

from weightedkm._core.kaplan_meier import CellCurves, cell_curves, divide_or_zero
from weightedkm._core.prevalence import (
    Prevalence,
    group_means,
    require_shared_cohorts,
    share_influence,
)
from weightedkm._core.rmst import Estimand, cell_estimates
from weightedkm._core.tabulate import pool
from weightedkm._step_function import StepFunction
from weightedkm._types import Floats
from weightedkm.exceptions import InsufficientDataError


def theorem_variances(cells: CellCurves, prevalence: Prevalence, tau: float) -> Floats:
    """Return what each group adds to Var(D) if every cohort has one curve in both groups.

        [sum_z q_iz phi_z^2 - (sum_z q_iz phi_z)^2
         + sum_z q_iz sum_(t_j < tau) A_j^2 (d_j / r_j) / (S_z(t_j) C_iz(t_j-))] / n_i

    S_z, A_j, d_j, r_j and the area phi_z are those of cohort z pooled over the groups, and C_iz is
    the cell's censoring curve. This is Heuser et al. (2018), Theorem 1 in the preprint.
    """
    pooled = cell_curves(pool(cells.table, groups=True))
    by_cohort = cell_estimates(pooled, Estimand(tau))
    remaining, areas = by_cohort.remaining, by_cohort.values
    terms = divide_or_zero(remaining**2 * pooled.table.events / pooled.at_risk, pooled.survival)
    # Events leave before the censorings that they tie with.
    exposed = cells.at_risk - cells.table.events
    return pooled_variances(cells, pooled, prevalence, areas, terms, exposed, left_limit=True)


def pooled_variances(
    cells: CellCurves,
    pooled: CellCurves,
    prevalence: Prevalence,
    areas: Floats,
    terms: Floats,
    exposed: Floats,
    *,
    left_limit: bool,
) -> Floats:
    """Evaluate the theorem's two sums for each group.

    `areas` has a value for each pooled cohort and `terms` for each of their rows. The terms are
    divided by the cell's censoring curve, whose risk sets are `exposed`.
    """
    table = cells.table
    uncensored = table.accumulate(np.multiply, 1 - divide_or_zero(table.censored, exposed))
    within = np.empty(len(table.group))
    for cell, span in enumerate(table.spans):
        rows = pooled.table.spans[table.cohort[cell]]
        curve = StepFunction(table.time[span], uncensored[span], initial=1.0)
        evaluate = curve.left_limit if left_limit else curve
        within[cell] = divide_or_zero(terms[rows], evaluate(pooled.table.time[rows])).sum()
    between = share_influence(table, areas[table.cohort]) ** 2 * table.cell_sizes
    return table.sum_by_group(
        between + prevalence.weights * within / table.group_sizes[table.group]
    )


def calonesurv(cells: CellCurves, prevalence: Prevalence) -> tuple[float, Floats, Floats]:
    """Return the horizon, each group's area, and what each group adds to Var(D).

    It keeps the package's errors, which docs/paper.md lists.
    """
    table = cells.table
    require_shared_cohorts(
        table, "method='calonesurv' needs", "Merge that cohort with another, or use method='welch'."
    )
    group = table.to_rows(table.group)
    event_times = [table.time[(group == i) & (table.events > 0)] for i in range(2)]
    for label, times in zip(table.group_labels, event_times, strict=True):
        if times.size == 0:
            raise InsufficientDataError(
                f"method='calonesurv' takes its horizon from each group's last event, and group "
                f"{label!r} has no events. Use method='welch'."
            )
    tau = float(min(times.max() for times in event_times))
    # Each area starts at its group's first event rather than at 0.
    skipped = np.minimum([times.min() for times in event_times], tau)
    areas = group_means(table, prevalence, cell_estimates(cells, Estimand(tau)).values) - skipped

    pooled = cell_curves(pool(table, groups=True))
    remaining = cell_estimates(
        pooled, Estimand(cells.last_times.reshape(2, -1).min(axis=0))
    ).remaining
    first = pooled.table.offsets[:-1]
    terms = (pooled.survival_before - pooled.survival) * divide_or_zero(
        remaining, pooled.survival
    ) ** 2
    variances = pooled_variances(
        cells, pooled, prevalence, remaining[first], terms, cells.at_risk, left_limit=False
    )
    return tau, areas, variances
