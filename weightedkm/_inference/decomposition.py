"""The observed difference, taken apart by cohort."""

import math

import numpy as np

from weightedkm._core.areas import CellAreas
from weightedkm._core.prevalence import Linearized, resolve_prevalence, share_influence
from weightedkm._inference import laws
from weightedkm._inference.difference import FIRST_MINUS_SECOND
from weightedkm._inference.estimates import Estimate, studentize


def decompose(areas: CellAreas, *, welch: bool) -> list[Estimate]:
    """Return the within-cohort part, the cohort-mix part and their sum.

    The table must have every cohort in both groups.
    """
    table = areas.table
    shares = resolve_prevalence(table, "observed").weights.reshape(2, -1)
    means, signs = areas.area.reshape(2, -1), FIRST_MINUS_SECOND[table.group]
    mean_share, share_gap = shares.mean(axis=0), shares[0] - shares[1]
    mean_area, area_gap = means.mean(axis=0), means[0] - means[1]
    within = Linearized(
        mean_share @ area_gap,
        signs * mean_share[table.cohort],
        share_influence(table, area_gap[table.cohort] / 2),
    )
    mix = Linearized(
        share_gap @ mean_area,
        share_gap[table.cohort] / 2,
        signs * share_influence(table, mean_area[table.cohort]),
    )
    total = Linearized(
        within.estimate + mix.estimate,
        within.on_value + mix.on_value,
        within.on_shares + mix.on_shares,
    )
    return [
        studentize(table, float(part.estimate), areas.variance_by_group(part), welch=welch)
        for part in (within, mix, total)
    ]


def cohort_difference(areas: CellAreas, cohort: int, *, welch: bool) -> Estimate:
    """Compare the groups within one cohort, with NaN for what its cells cannot tell."""
    table = areas.table
    cells = np.flatnonzero(table.cohort == cohort)
    if len(cells) < 2:
        return Estimate(math.nan, math.nan)
    value, variances = float(areas.area[cells] @ FIRST_MINUS_SECOND), areas.variance[cells]
    sizes = table.cell_weights[cells] ** 2 / table.cell_squares[cells]
    wald = Estimate(value, math.sqrt(variances.sum()))
    if table.cell_sizes[cells].min() < 2 or wald.is_degenerate(float(areas.area[cells].max())):
        return Estimate(value, math.nan)
    if not welch:
        return wald
    variances = variances * sizes / (sizes - 1)
    return Estimate(value, math.sqrt(variances.sum()), laws.satterthwaite(variances, sizes))
