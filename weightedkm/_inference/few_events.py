"""When events are few: a model's estimates as proportions, and the rule for using those.

See "Few events" in docs/method.md. The likelihood ratio itself is in `likelihood_ratio.py`.
"""

from dataclasses import replace

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.estimates import GroupEstimates, satterthwaite
from weightedkm._core.exposed_size import MANY_EVENTS, even_sums, exposed_size
from weightedkm._core.interface import Model
from weightedkm._core.rmst import Estimand
from weightedkm._inference.distributions import ZERO_ERROR, critical_value, many_critical_values
from weightedkm._inference.likelihood_ratio import Proportions
from weightedkm._inference.options import Options
from weightedkm._types import Flags, Floats, Integers, LikelihoodRatio
from weightedkm.exceptions import SmallSampleWarning

# At this |gamma| z^3, a tail of Welch's test is wrong by about a fifth.
_MOST_SKEW = 0.6
# From this many events, the normal interval of one curve's area covers about 94%.
_FEW_EVENTS = 20
# If the exposed size is under this share of the subjects, it covers as little as 91% even then.
_EVENLY_EXPOSED = 2 / 3
# From this many events, a group's own design effect has three quarters of the weight.
_TRUSTED_EVENTS = 15
# The design effect of an area when events are rare and spread evenly: E[U^2] / E[U], U uniform.
_EVEN_SPREAD = 2 / 3

_SKEWED = Caution(
    SmallSampleWarning,
    "A group has so few events, for groups as unequal as these, that the estimate over its "
    "standard error is skewed. P-values can be far too small, and intervals misplaced.",
    "Use method='welch' with likelihood_ratio='auto', which allows for that.",
)
_OUT_OF_RANGE = Caution(
    SmallSampleWarning,
    "An adjusted restricted mean lies outside 0 to tau, as it can with few events, so the "
    "likelihood ratio does not apply. P-values can be too small.",
    "Choose a later tau, or use fewer covariates.",
)


def as_proportions(
    estimates: GroupEstimates,
    ceilings: Floats,
    sizes: Floats,
    events: Floats,
    compared: Integers,
    exposed: Floats,
    *,
    welch: bool,
) -> Proportions:
    """Describe estimates as shares lost. Each column of `compared` lists one comparison's groups.

    `exposed` has the exposed size n* of each of those. The other arrays have one value a group.
    """
    V, dof = estimates.independent[compared], estimates.dof[compared]
    V, dof = (V * estimates.factors[compared], dof) if welch else (V, dof + np.inf)
    if estimates.shared:
        V, dof = _less_covariances(V, dof, estimates, compared, welch=welch)
    T, n, d = ceilings[compared], sizes[compared], events[compared]
    p, V = 1 - estimates.values[compared] / T, V / T**2
    binomial = p * (1 - p)
    if not (known := (binomial > ZERO_ERROR) & (V > ZERO_ERROR**2)).all():
        # Where a variance is 0 its parts have no shares, so the subjects give its dof.
        dof = np.where(known | (dof > 1), dof, np.maximum(n - 1, 1))
        p = np.where(abs(binomial) > ZERO_ERROR, p, p.round())
        d, binomial = d * known, np.where(known, binomial, np.inf)
    return Proportions(p, T, exposed * V / binomial, dof, exposed, d * np.minimum(exposed / n, 1))


def needs_exposed_size(events: Floats, options: Options) -> Flags:
    """Mark the comparisons in which a group has under 100 events. In the others n* is n."""
    few: Flags = events.min(axis=0) < MANY_EVENTS * options.exposed_size
    return few


def _less_covariances(
    own: Floats, dof: Floats, estimates: GroupEstimates, compared: Integers, *, welch: bool
) -> tuple[Floats, Floats]:
    """Add to each group's `own` variance what it shares, less its mean covariance with the others.

    For two groups, the results add up to the variance of their difference. Return them with dof.

    A group's variance is then a sum of parts V_k, some of which can be negative. Each has nu_k
    degrees of freedom, and the sum has Satterthwaite's (sum |V_k|)^2 / sum(V_k^2 / nu_k).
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


def model_proportions(
    model: Model,
    estimates: GroupEstimates,
    estimand: Estimand,
    options: Options,
    compared: Integers | None = None,
) -> tuple[Proportions, Floats]:
    """Describe the groups' areas, or their curves at one time. By default all are compared.

    Also return, for each group compared, the skewness that a binomial does not allow for.
    """
    sizes, events = model.effective_sizes, model.events_behind(estimand.time, area=estimand.is_area)
    compared = np.arange(len(sizes))[:, None] if compared is None else compared
    if (few := needs_exposed_size(d := events[compared], options)).all():
        sums = model.exposure_sums(estimand, compared)
    else:
        sums = np.zeros((3, *compared.shape))
        if few.any():
            sums[:, :, few] = model.exposure_sums(estimand, compared[:, few])
    given = *_with_ceilings(model, estimates, estimand), sizes, events, compared
    found = as_proportions(*given, exposed_size(sums, sizes[compared]), welch=options.welch)
    if options.exposed_size and not estimand.is_area:
        # At one time rho is about 1. If a few events give far less, they happened to fall on
        # subjects who stand for little of the curve. So rho is kept above 1 - d / 15.
        least = 1 - found.events / _TRUSTED_EVENTS
        found = replace(found, design_effect=np.maximum(found.design_effect, least))
    # With fewer events, a group's variance is drawn towards the others' and does no harm.
    return found, _excess_skewness(found, sums) * (d >= _TRUSTED_EVENTS)


def _excess_skewness(found: Proportions, sums: Floats) -> Floats:
    """Return s^1.5 cv^2 / sqrt(n* pi), with s the group's share of the variance of the difference.

    In a binomial every event counts alike. If their effects u have the coefficient of variation cv,
    the third cumulant is 1 + cv^2 times the binomial's, whose skewness is about 1 / sqrt(n* pi).
    """
    size = found.size
    shares, squared_cv = size / size.sum(axis=0), size * sums[2] / (sums[1] + 1e-300) - 1
    expected = size * np.maximum((shares * found.lost).sum(axis=0), ZERO_ERROR)
    skewness: Floats = squared_cv * np.sqrt((1 - shares) ** 3 / expected)
    return skewness


def _with_ceilings(
    model: Model, estimates: GroupEstimates, estimand: Estimand
) -> tuple[GroupEstimates, Floats]:
    """Return the estimates, and what each would be without events."""
    time = estimand.time
    if isinstance(time, np.ndarray):
        # With a horizon for each cohort, pooled weights also move the ceiling, which is no loss.
        lost = model.time_lost(time)
        estimates = replace(lost, values=estimates.values)
        ceilings = np.full(len(lost.values), (estimates.values + lost.values).mean())
    else:
        ceilings = np.full(len(estimates.values), float(estimand.without_event))
    if (spared := model.without_deaths) is not None:
        found = spared.areas(time) if estimand.is_area else spared.values_at(float(time))
        ceilings = found.values
    return estimates, ceilings


def each_switches(
    proportions: Proportions, options: Options, n_comparisons: int = 1
) -> tuple[Flags, tuple[Caution, ...]]:
    """Mark the comparisons that take the likelihood ratio. Warn if one needs it and cannot have it.

    It is needed where a group has no variance, or |gamma| z^3 > 0.6. Here z is the two-sided 5%
    critical value, with Bonferroni's correction.
    """
    most = _MOST_SKEW / critical_value(0.05 / n_comparisons) ** 3
    needed = ((proportions.events == 0) | (abs(proportions.skewness()) > most)).any(axis=0)
    if options.may_switch:
        return needed | (options.likelihood_ratio is True), ()
    return needed & False, (_SKEWED,) if needed.any() else ()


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
    exposed: bool,
    lost: bool = False,
) -> tuple[Floats, Floats, Flags]:
    """Return the limits of each group's area or time `lost`, and which are by the likelihood ratio.

    Under "auto" those are the groups that lose under half their time, and have under 20 events, or
    under 100 and an exposed size of under two thirds of their subjects.
    """
    means = model.areas(tau)
    shown = model.time_lost(tau) if lost else means
    below = critical_value(alpha) * shown.standard_errors
    above, used = below.copy(), np.zeros(len(below), dtype=bool)
    if likelihood_ratio and np.max(tau) > 0:
        n, events = model.effective_sizes, model.events_behind(tau, area=True)
        sizes, prior, uneven = n, np.full(len(n), _EVEN_SPREAD), np.zeros_like(used)
        if not exposed:
            prior /= _share_observed(model, tau)
        elif (few := events < MANY_EVENTS).any():
            sums = even_sums(model.followed_curves(area=True), Estimand(tau))
            sizes = np.where(few, exposed_size(sums, n), n)
            subjects = model.table.sum_by_group(model.table.cell_sizes * model.counted)
            uneven = few & (sizes < _EVENLY_EXPOSED * subjects)
        given = *_with_ceilings(model, means, Estimand(tau)), n, events, np.arange(len(n))[None]
        alone = as_proportions(*given, sizes[None], welch=True)
        (p,), (events,) = alone.lost, alone.events
        used = (p >= 0) & (p <= 1)
        if likelihood_ratio == "auto":
            used &= (p < 0.5) & (uneven | (events < _FEW_EVENTS))
        alone = replace(alone.select(used.nonzero()[0].tolist()), prior=prior[used])
        lower, upper = alone.interval(*many_critical_values(alpha, alone.root_dof))
        reach = means.values[used] - lower, upper - means.values[used]
        below[used], above[used] = reach[::-1] if lost else reach
    return shown.values - below, shown.values + above, used


def _share_observed(model: Model, tau: float | Floats) -> Floats:
    """Return each group's mean of (1 - entry / tau)^3, which is 1 without delayed entry.

    Release 0.4.0 divided rho_bar by this in place of an exposed size, and its stored fits still do.
    """
    table = model.table
    if table.entered is None:
        return np.ones(len(table.group_labels))
    late = table.head_counts("entered") - table.head_counts("returned")
    unseen = late * (1 - (1 - table.time / table.horizon_of_rows(tau)).clip(0) ** 3)
    missed, sizes = (x * model.counted for x in (table.sum_by_cell(unseen), table.cell_sizes))
    return np.maximum(1 - table.sum_by_group(missed) / table.sum_by_group(sizes), ZERO_ERROR)
