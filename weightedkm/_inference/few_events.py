"""When events are few: a model's estimates as proportions, and the rule for using those.

See "Few events" in docs/method.md. The likelihood ratio itself is in `likelihood_ratio.py`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.estimates import GroupEstimates, satterthwaite
from weightedkm._core.interface import Model
from weightedkm._inference.distributions import ZERO_ERROR, critical_value, many_critical_values
from weightedkm._inference.likelihood_ratio import (
    Proportions,
    cumulants,
    effective_binomial,
    skewness_of_difference,
)
from weightedkm._inference.options import Options
from weightedkm._types import Flags, Floats, Integers, LikelihoodRatio
from weightedkm.exceptions import SmallSampleWarning

# At this |gamma| z^3, a tail of Welch's test is wrong by about a fifth.
_MOST_SKEW = 0.6
# From this many events, the normal interval of one curve's area covers about 94%.
_FEW_EVENTS = 20
# The design effect of an area when events are rare and spread evenly: E[U^2] / E[U], U uniform.
_EVEN_SPREAD = 2 / 3

_SKEWED = Caution(
    SmallSampleWarning,
    "A group has so few events, for groups as unequal as these, that the estimate over its "
    "standard error is skewed. P-values can be far too small, and intervals misplaced. Use "
    "method='welch' with likelihood_ratio='auto', which allows for that.",
)
_OUT_OF_RANGE = Caution(
    SmallSampleWarning,
    "An adjusted restricted mean lies outside 0 to tau, as it can with few events, so the "
    "likelihood ratio does not apply. P-values can be too small. Choose a later tau, or use fewer "
    "covariates.",
)


def as_proportions(
    estimates: GroupEstimates,
    ceilings: Floats,
    sizes: Floats,
    events: Floats,
    compared: Integers | None = None,
    *,
    welch: bool,
) -> Proportions:
    """Describe estimates as shares lost. Each column of `compared` lists one comparison's groups.

    By default all the groups make one comparison.
    """
    # A slice is several times as fast as indices, which shows in a small test.
    rows: Any = np.s_[:, None] if compared is None else compared
    V, dof = estimates.independent[rows], estimates.dof[rows]
    V, dof = (V * estimates.factors[rows], dof) if welch else (V, dof + np.inf)
    if estimates.shared:
        V, dof = _less_covariances(V, dof, estimates, np.arange(len(sizes))[rows], welch=welch)
    T, n, d = ceilings[rows], sizes[rows], events[rows]
    p, V = 1 - estimates.values[rows] / T, V / T**2
    binomial = p * (1 - p)
    if not (known := (binomial > ZERO_ERROR) & (V > ZERO_ERROR**2)).all():
        # Where a variance is 0 its parts have no shares, so the subjects give its dof.
        dof = np.where(known | (dof > 1), dof, np.maximum(n - 1, 1))
        p = np.where(abs(binomial) > ZERO_ERROR, p, p.round())
        d, binomial = d * known, np.where(known, binomial, np.inf)
    return Proportions(p, T, n * V / binomial, dof, n, d)


def _less_covariances(
    own: Floats, dof: Floats, estimates: GroupEstimates, compared: Integers, *, welch: bool
) -> tuple[Floats, Floats]:
    """Add to each group's `own` variance what it shares, less its mean covariance with the others.

    For two groups, the results add up to the variance of their difference. Return them with dof.
    """
    n_groups, total, parts, dofs = len(compared), own, [own], [dof]
    for part in estimates.shared:
        covariance = part.covariance * (part.factor if welch else 1.0)
        variance = covariance[compared, compared]
        with_others = covariance[compared[:, None], compared].sum(axis=1) - variance
        parts.append(variance - with_others / max(n_groups - 1, 1))
        # The groups divide a shared part's degrees of freedom between them.
        dofs.append(np.full(own.shape, part.dof / n_groups if welch else np.inf))
        total = total + variance
    V, magnitudes = np.sum(parts, axis=0), np.abs(parts)
    varies = total > (ZERO_ERROR * estimates.values[compared]) ** 2
    # Close pairing can leave a group with nothing. The sum is then shared by the variances.
    overdrawn = (varies & (V <= 0)).any(axis=0)
    V[:, overdrawn] = total[:, overdrawn] * V.sum(axis=0)[overdrawn] / total.sum(axis=0)[overdrawn]
    shares = magnitudes / np.where(varies, magnitudes.sum(axis=0), 1).clip(1e-300)
    return V * varies, np.where(varies, satterthwaite(shares, np.array(dofs)), dof)


def area_proportions(
    model: Model,
    means: GroupEstimates,
    tau: float | Floats,
    compared: Integers | None = None,
    *,
    welch: bool,
) -> Proportions:
    """Describe the groups' areas up to `tau`."""
    if isinstance(tau, np.ndarray):
        # With a horizon for each cohort, pooled weights also move the ceiling, which is no loss.
        lost = model.time_lost(tau)
        means, ceilings = replace(lost, values=means.values), means.values + lost.values
        ceilings[:] = ceilings.mean()
    else:
        ceilings = np.full(len(means.values), tau)
    if (spared := model.without_deaths) is not None:
        ceilings = spared.areas(tau).values
    events = model.events_behind(tau, area=True)
    return as_proportions(means, ceilings, model.effective_sizes, events, compared, welch=welch)


def risk_proportions(
    model: Model, values: GroupEstimates, time: float, compared: Integers | None, *, welch: bool
) -> Proportions:
    """Describe the groups' curves at one time."""
    spared = model.without_deaths
    ceilings = np.ones(len(values.values)) if spared is None else spared.values_at(time).values
    events = model.events_behind(time, area=False)
    return as_proportions(values, ceilings, model.effective_sizes, events, compared, welch=welch)


def each_switches(
    proportions: Proportions, options: Options, n_comparisons: int = 1
) -> tuple[Flags, tuple[Caution, ...]]:
    """Mark the comparisons that take the likelihood ratio. Warn if one needs it and cannot have it.

    It is needed where a group has no variance, or |gamma| z^3 > 0.6. Here z is the two-sided 5%
    critical value, with Bonferroni's correction.
    """
    most = _most_skewness(n_comparisons)
    needed = ((proportions.events == 0) | (abs(proportions.skewness()) > most)).any(axis=0)
    if options.may_switch:
        return needed | (options.likelihood_ratio is True), ()
    return needed & False, (_SKEWED,) if needed.any() else ()


def is_plainly_symmetric(model: Model, means: GroupEstimates, tau: float | Floats) -> bool:
    """Tell whether two areas clearly need no switch. In doubt, `switches` decides.

    It applies the rule in plain floats, since arrays would slow a small test by a fifth.
    """
    if means.shared or isinstance(tau, np.ndarray) or model.without_deaths is not None:
        return False
    columns = means.values, means.independent * means.factors, model.effective_sizes
    events, groups = model.events_behind(tau, area=True).tolist(), []
    for mean, variance, n, d in zip(*(x.tolist() for x in columns), events, strict=True):
        p, V = 1 - mean / tau, variance / tau**2
        if not (d and p * (1 - p) > ZERO_ERROR and V > ZERO_ERROR**2):
            return False
        groups.append((p, n * V / (p * (1 - p)), n, d))
    rho_bar = sum(rho * d for _, rho, _, d in groups) / sum(events)
    (N_1, x_1), (N_2, x_2) = (effective_binomial(*group, rho_bar) for group in groups)
    pi = (N_1 * x_1 + N_2 * x_2) / (N_1 + N_2)
    gamma = skewness_of_difference(*cumulants(N_1, pi, 1.0), *cumulants(N_2, pi, 1.0))
    # With a margin, so that rounding cannot make the two ways disagree.
    return abs(gamma) < 0.99 * _most_skewness(1)


def _most_skewness(n_comparisons: int) -> float:
    return _MOST_SKEW / critical_value(0.05 / n_comparisons) ** 3


def switches(
    proportions: Proportions, options: Options, n_comparisons: int
) -> tuple[bool, tuple[Caution, ...]]:
    """Decide for all the comparisons at once: they switch if any does."""
    used, cautions = each_switches(proportions, options, n_comparisons)
    # A share outside 0 to 1 has no design effect, and so is among those that need the switch.
    if (switched := bool(used.any())) and (abs(proportions.lost - 0.5) > 0.5).any():
        return False, (_OUT_OF_RANGE,)
    return switched, cautions


def mean_intervals(
    model: Model,
    tau: float | Floats,
    alpha: float,
    likelihood_ratio: LikelihoodRatio,
    *,
    lost: bool = False,
) -> tuple[Floats, Floats, Flags]:
    """Return the limits of each group's area or time `lost`, and which are by the likelihood ratio.

    Under "auto" those are the groups that have under 20 events and lose under half their time.
    """
    means = model.areas(tau)
    shown = model.time_lost(tau) if lost else means
    below = critical_value(alpha) * shown.standard_errors
    above, used = below.copy(), np.zeros(len(below), dtype=bool)
    if likelihood_ratio and np.max(tau) > 0:
        alone = area_proportions(model, means, tau, np.arange(len(used))[None], welch=True)
        (p,), (events,) = alone.lost, alone.events
        used = (p >= 0) & (p <= 1)
        if likelihood_ratio == "auto":
            used &= (p < 0.5) & (events < _FEW_EVENTS)
        prior = _EVEN_SPREAD / _share_observed(model, tau)[used]
        alone = replace(alone.select(used.nonzero()[0].tolist()), prior=prior)
        lower, upper = alone.interval(*many_critical_values(alpha, alone.root_dof))
        reach = means.values[used] - lower, upper - means.values[used]
        below[used], above[used] = reach[::-1] if lost else reach
    return shown.values - below, shown.values + above, used


def _share_observed(model: Model, tau: float | Floats) -> Floats:
    """Return each group's mean of (1 - entry / tau)^3, which is 1 without delayed entry.

    An event at t adds to an area's variance as (tau - t)^2, so that is the share of the variance
    of evenly spread events for which a subject is under observation.
    """
    table = model.table
    if table.entered is None:
        return np.ones(len(table.group_labels))
    late = table.head_counts("entered") - table.head_counts("returned")
    unseen = late * (1 - (1 - table.time / table.horizon_of_rows(tau)).clip(0) ** 3)
    missed, sizes = (x * model.counted for x in (table.sum_by_cell(unseen), table.cell_sizes))
    return np.maximum(1 - table.sum_by_group(missed) / table.sum_by_group(sizes), ZERO_ERROR)
