"""Whether the data are enough for a test, and enough for its large-sample distribution."""

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.estimates import GroupEstimates
from weightedkm._core.interface import Horizon, Model
from weightedkm._inference.likelihood_ratio import Proportions
from weightedkm._inference.options import Options, beyond_counts
from weightedkm._naming import quoted, time_text
from weightedkm._ties import just_before
from weightedkm._types import Floats, Integers
from weightedkm.exceptions import InsufficientDataError, SmallSampleWarning

# The validation tables show the error rates at 20 and 50 subjects, and at 20 and 50 clusters.
_FEWEST_SUBJECTS = 50
_FEWEST_CLUSTERS = 20
# Where under half the time is lost, they show that the likelihood ratio holds from 20 subjects.
_FEWEST_WITH_RARE_EVENTS = 20
# With about five at risk, one tail of a comparison at that time is twice what it should be.
FEW_AT_RISK = 10
# Beyond these, one tail was often over 5% in random designs: the skewness that a binomial does not
# allow for; and, under Welch's test, a small exposed size that is a small share of the head count.
_MOST_EXCESS_SKEWNESS = 0.07
_FEWEST_EXPOSED, _LEAST_EXPOSED_SHARE = 40, 1 / 3
# Groups whose means' variances differ by more than this are not exchangeable, or not balanced.
_MOST_IMBALANCE = 2.0


def require_events(model: Model, horizon: Horizon) -> None:
    """Refuse a horizon with no events before it."""
    events = model.table.sum_before(model.table.events, just_before(horizon.tau))
    if not events @ model.counted:
        # The warning of a default horizon says why it is so early, and how to go further.
        remedy = " ".join(x.message for x in horizon.cautions) or (
            "Check the event coding, or choose a later tau. If a cohort's follow-up ends early, "
            "merge it with another, or give tau and pass extrapolate='borrow'."
        )
        raise InsufficientDataError(
            f"There are no events before tau={np.max(horizon.tau):.10g}, so the curves cannot "
            f"differ. {remedy}"
        )


def require_spread(model: Model, *, welch: bool) -> None:
    """Refuse a group of one cluster and, for Welch's correction, a group of one subject."""
    table, clusters = model.table, model.cluster_counts
    if clusters is None and not welch:
        return
    sizes, unit = (table.effective_sizes, "subject") if clusters is None else (clusters, "cluster")
    if sizes.min() <= 1 + 1e-9:
        who = (
            f"Group {quoted(table.group_labels[int(sizes.argmin())])}"
            if len(sizes) > 1
            else "The sample"
        )
        raise InsufficientDataError(
            f"{who} has one {unit}, so its variance cannot be estimated. That needs at least two "
            f"{unit}s in each group."
        )


def zero_variance_error() -> InsufficientDataError:
    """Return the error for a standard error of 0."""
    return InsufficientDataError(
        "The difference has zero variance: up to tau the subjects whose spread would measure it "
        "all have the same outcome. Choose a later tau, use fewer cohorts, or add data."
    )


def few_cluster_cautions(model: Model) -> tuple[Caution, ...]:
    """Warn where a group has too few clusters to show its variance."""
    clusters, labels = model.cluster_counts, model.table.group_labels
    if clusters is None or clusters.min() > _FEWEST_CLUSTERS - 1e-9:
        return ()
    who = f"Group {quoted(labels[int(clusters.argmin())])}" if len(labels) > 1 else "The sample"
    message = (
        f"{who} has too few clusters: in effect {clusters.min():.3g} of equal size, under "
        f"{_FEWEST_CLUSTERS}. Standard errors and p-values can be too small, and are only "
        "approximate."
    )
    return (Caution(SmallSampleWarning, message),)


def small_sample_cautions(
    model: Model,
    options: Options,
    means: GroupEstimates,
    skew: tuple[Caution, ...],
    proportions: Proportions | None,
) -> tuple[Caution, ...]:
    """Warn, once, where the large-sample methods are known to reject too often.

    `skew` is what the rule for few events and `uneven_cautions` found. `proportions` are given if
    the rule switched.
    """
    rare = proportions is not None and proportions.lost.max() < 0.5
    fewest = _FEWEST_WITH_RARE_EVENTS if rare else _FEWEST_SUBJECTS
    found = skew + (few_cluster_cautions(model) or _few_subjects(model, options, means, fewest))
    findings, advice = " ".join(x.finding for x in found), " ".join(x.advice for x in found)
    return (Caution(SmallSampleWarning, findings, advice.strip()),) if found else ()


def _few_subjects(
    model: Model, options: Options, means: GroupEstimates, fewest: int
) -> tuple[Caution, ...]:
    table, sizes = model.table, model.table.effective_sizes
    if sizes.min() < fewest:
        group = int(sizes.argmin())
        what = "an effective size of {:.1f}" if table.has_sampling_weights else "{:.0f} subjects"
        cause: str | None = (
            f"Group {quoted(table.group_labels[group])} has {what.format(sizes[group])}, "
            f"under {fewest}"
        )
    elif (cause := model.small_sample_cause()) is None:
        return ()
    remedy = _remedy(model, options, means)
    message = f"{cause}, so large-sample p-values and intervals can be too small."
    return (Caution(SmallSampleWarning, message, remedy),)


def _remedy(model: Model, options: Options, means: GroupEstimates) -> str:
    """Name the resampling method that suits these data."""
    if not model.resamples or beyond_counts(model.table):
        return "Treat them as approximate: permutation and the bootstrap do not cover these data."
    if len(means.values) > 2:
        return "Compare two groups at a time with ThetaTwoSampleTest(method='permutation')."
    sizes = model.table.group_sizes
    spreads = means.standard_errors**2 * sizes
    if spreads.min() > 0 and (
        sizes.max() >= _MOST_IMBALANCE * sizes.min()
        or (options.alternative != "two-sided" and spreads.max() >= _MOST_IMBALANCE * spreads.min())
    ):
        return (
            "Use method='bootstrap', which allows for skewness in groups as unequal as these. "
            "Only if the groups were randomised is method='permutation' exact."
        )
    return "Use method='permutation', or method='bootstrap' if the curves differ much in shape."


def few_at_risk_cautions(model: Model, time: float) -> tuple[Caution, ...]:
    """Warn where censoring has left a group with only a few at risk at the time of a comparison."""
    table = model.table
    at_risk, censored = (table.sum_by_group(x * model.counted) for x in table.followed_to(time))
    if not (few := (at_risk > 0) & (at_risk < np.minimum(FEW_AT_RISK, censored))).any():
        return ()
    group = int(few.argmax())
    message = (
        f"At time {time_text(time)}, censoring has left only {at_risk[group]:.0f} at risk in "
        f"group {quoted(table.group_labels[group])}, so p-values and intervals there can be too "
        "small."
    )
    return (
        Caution(
            SmallSampleWarning,
            message,
            "Compare at an earlier time, or compare the restricted means.",
        ),
    )


def uneven_cautions(
    model: Model,
    found: Proportions,
    skewness: Floats,
    compared: Integers | None = None,
    time: float | None = None,
    *,
    welch: bool,
) -> tuple[Caution, ...]:
    """Warn where a group's variance rests on a few of its subjects, in an area or at a `time`.

    The first three arrays are those of `model_proportions`. `welch` says that the rule for few
    events saw no need of the likelihood ratio.
    """
    sizes, labels = model.effective_sizes, model.table.group_labels
    groups = np.arange(len(sizes))[:, None] if compared is None else compared
    if skewness.max() > _MOST_EXCESS_SKEWNESS:
        remedies = ["Choose an earlier tau" if time is None else "Compare at an earlier time"]
        remedies += ["merge the small cohorts with others"] * (len(model.table.cohort_labels) > 1)
        remedies += ["start the clock later"] * (model.table.entered is not None)
        cause = (
            f"a few subjects of group {quoted(labels[groups.item(skewness.argmax())])} stand for "
            "much more of its curve than the others do, because few are at risk or their weights "
            "are large"
        )
        remedy = ", or ".join(remedies)
    elif welch and found.size.min() < _FEWEST_EXPOSED:
        small = found.size < np.minimum(_FEWEST_EXPOSED, _LEAST_EXPOSED_SHARE * sizes[groups])
        if not small.any():
            return ()
        cause = (
            f"group {quoted(labels[groups[small][0]])} is worth only {found.size[small][0]:.0f} "
            "fully followed subjects"
        )
        remedy = "Use method='welch' with likelihood_ratio=True"
    else:
        return ()
    when = "Up to tau" if time is None else f"Up to time {time_text(time)}"
    message = f"{when}, {cause}. P-values can be too small, and intervals misplaced."
    return (Caution(SmallSampleWarning, message, f"{remedy}."),)


def band_cautions(model: Model, coefficients: Floats) -> tuple[Caution, ...]:
    """Warn where a band is known to cover less often than it says."""
    clusters = model.cluster_counts
    size = (model.table.effective_sizes if clusters is None else clusters)[coefficients != 0].min()
    if size > _FEWEST_SUBJECTS - 1e-9:
        return ()
    message = (
        f"The band rests on a curve with an effective size of {size:.3g}"
        f"{' clusters' * (clusters is not None)}, under {_FEWEST_SUBJECTS}, so it can be too "
        "narrow. Treat it as approximate."
    )
    return (Caution(SmallSampleWarning, message),)
