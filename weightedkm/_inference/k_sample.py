"""The test that several groups share one restricted mean."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from weightedkm._cautions import Caution
from weightedkm._core.areas import CellAreas, cell_areas
from weightedkm._core.cells import CellCurves
from weightedkm._core.horizon import Horizon, events_before, resolve_horizon
from weightedkm._core.prevalence import Linearized, Prevalence, contrast, covariance
from weightedkm._inference import adequacy, laws
from weightedkm._inference.estimates import Estimate, studentize
from weightedkm._inference.options import Options
from weightedkm.exceptions import InsufficientDataError


@dataclass(frozen=True, eq=False)
class GlobalComparison:
    """The global test, and every pairwise difference at the same horizon and weights."""

    horizon: Horizon
    statistic: float
    # The second is infinite for the chi-squared law.
    freedom: tuple[int, float]
    p_value: float
    pairs: dict[tuple[int, int], Estimate]
    cautions: tuple[Caution, ...]


def compare_many(cells: CellCurves, prevalence: Prevalence, options: Options) -> GlobalComparison:
    """Run Wald's chi-squared test, or Welch's analysis of variance, on the restricted means."""
    table, welch = cells.table, options.method == "welch"
    if options.tau == "adaptive":
        raise ValueError(
            "tau='adaptive' picks the horizon that best parts two curves, and several groups need "
            "one common horizon. Give a number, or use ThetaTwoSampleTest for a pair."
        )
    horizon = resolve_horizon(cells, prevalence, options.tau, options.extrapolate)
    events = events_before(cells, prevalence, horizon.tau)
    adequacy.require_events(events, horizon.tau)
    areas = cell_areas(cells, horizon.tau)

    unit = np.eye(len(table.group_labels))
    pairs, against_first, least_error = {}, [], np.full(len(unit), np.inf)
    for first, second in combinations(range(len(unit)), 2):
        linear = contrast(table, prevalence, areas.area, unit[first] - unit[second])
        variances = areas.variance_by_group(linear)
        pairs[first, second] = studentize(table, float(linear.estimate), variances, welch=welch)
        if pairs[first, second].is_degenerate(float(areas.area.max())):
            raise InsufficientDataError(
                f"Groups {table.group_labels[first]!r} and {table.group_labels[second]!r} cannot "
                f"be compared. {adequacy.zero_variance_error()}"
            )
        np.minimum.at(least_error, [first, second], pairs[first, second].standard_error)
        if first == 0:
            against_first.append(linear)

    statistic, denominator = _quadratic_form(areas, against_first, welch)
    numerator = len(against_first)
    if welch:
        p_value = special.fdtrc(numerator, denominator, statistic)
    else:
        p_value = special.chdtrc(numerator, statistic)
    cautions = horizon.cautions + adequacy.small_sample_cautions(table, prevalence, events)
    errors = least_error[table.group]
    cautions += adequacy.thin_tail_cautions(cells, prevalence.weights, horizon.tau, errors)
    freedom = (numerator, denominator)
    return GlobalComparison(horizon, statistic, freedom, float(p_value), pairs, cautions)


def _quadratic_form(
    areas: CellAreas, contrasts: list[Linearized], welch: bool
) -> tuple[float, float]:
    """Return the statistic and its denominator degrees of freedom."""
    table, rank = areas.table, len(contrasts)
    factors = laws.welch_factors(table) if welch else np.ones(rank + 1)
    root = np.sqrt(factors[table.group])
    a = np.array([x.on_value for x in contrasts]) * root
    b = np.array([x.on_shares for x in contrasts]) * root
    lower = np.linalg.cholesky(covariance(table, (a * areas.variance) @ a.T, a * areas.cross, b))
    values = np.array([x.estimate for x in contrasts])
    whitened = Linearized(*(np.linalg.solve(lower, x) for x in (values, a, b)))
    statistic = float(whitened.estimate @ whitened.estimate)
    if not welch:
        return statistic, math.inf
    # For independent groups these are Welch's 1 - w / sum(w), with w the inverse variances.
    shares = areas.variance_by_group(whitened).sum(axis=0)
    spread = float(np.sum(shares**2 / (table.effective_sizes - 1)))
    statistic /= rank + 2 * spread * (rank - 1) / (rank + 2)
    return statistic, rank * (rank + 2) / (3 * spread)
