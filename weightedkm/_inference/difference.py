"""The difference of two restricted means at a horizon that is already settled."""

import math
from dataclasses import dataclass

import numpy as np

from weightedkm._core.areas import cell_areas
from weightedkm._core.cells import CellCurves
from weightedkm._core.prevalence import Prevalence, contrast, group_means
from weightedkm._inference.calonesurv import calonesurv
from weightedkm._inference.estimates import Estimate, studentize
from weightedkm._inference.theorem import theorem_variances
from weightedkm._types import Floats, Method

FIRST_MINUS_SECOND = np.array([1.0, -1.0])


@dataclass(frozen=True, eq=False)
class Difference:
    """The first group's restricted mean minus the second's."""

    tau: float | Floats
    means: Floats
    # What each group adds to the variance, before Welch's factor.
    variances: Floats
    estimate: Estimate

    @property
    def is_degenerate(self) -> bool:
        """Whether the standard error is 0."""
        return self.estimate.is_degenerate(float(self.means.max()))


def difference_at(
    cells: CellCurves, prevalence: Prevalence, tau: float | Floats, method: Method
) -> Difference:
    """Estimate the difference, with the standard error of `method`."""
    table = cells.table
    areas = cell_areas(cells, tau)
    means = group_means(table, prevalence, areas.area)
    if method == "theorem":
        variances = theorem_variances(cells, prevalence, float(tau))
    else:
        variances = areas.variance_by_group(
            contrast(table, prevalence, areas.area, FIRST_MINUS_SECOND)
        )
    estimate = studentize(table, float(means[0] - means[1]), variances, welch=method == "welch")
    return Difference(tau, means, variances, estimate)


def calonesurv_difference(cells: CellCurves, prevalence: Prevalence) -> Difference:
    """Estimate the difference as the R package does, at its own horizon."""
    tau, areas, variances = calonesurv(cells, prevalence)
    estimate = studentize(cells.table, float(areas[0] - areas[1]), variances, welch=False)
    return Difference(tau, areas, variances, estimate)


def log_ratio(
    cells: CellCurves, prevalence: Prevalence, difference: Difference, method: Method
) -> Estimate:
    """Estimate the log of the ratio of the two means, by the delta method."""
    table, means = cells.table, difference.means
    if not means.all():
        return Estimate(math.copysign(math.inf, means[0] - means[1]), math.inf)
    if prevalence.kind == "pooled":
        # Shares that were estimated from both groups tie the two means together.
        areas = cell_areas(cells, difference.tau)
        gradient = FIRST_MINUS_SECOND / means
        variances = areas.variance_by_group(contrast(table, prevalence, areas.area, gradient))
    else:
        variances = difference.variances / means**2
    return studentize(table, math.log(means[0] / means[1]), variances, welch=method == "welch")
