"""From subjects to the adjusted curves: fit the nuisance models, weight, augment, and check."""

import math
from dataclasses import dataclass

import numpy as np

from weightedkm._adjusted.adjusted_model import AdjustedModel
from weightedkm._adjusted.aipw import AIPWEstimate, area_weights, estimate_aipw
from weightedkm._adjusted.censoring_limit import find_lost, last_observation
from weightedkm._adjusted.covariate_checks import check_levels_shared, check_not_outcomes
from weightedkm._adjusted.event_weights import EventWeights
from weightedkm._adjusted.fit_facts import model_facts, truncation
from weightedkm._adjusted.nuisance import Fitting, fit_nuisance_models
from weightedkm._adjusted.positivity import PropensityWeights
from weightedkm._adjusted.small_samples import SmallSampleCorrection
from weightedkm._adjusted.subjects import EVENT, Subjects
from weightedkm._adjusted.targets import Target
from weightedkm._cautions import Caution
from weightedkm._core.counts import CountTable
from weightedkm._naming import counted_noun, quoted, time_text
from weightedkm._ties import just_after
from weightedkm.exceptions import InsufficientDataError, ModelWarning, OverlapWarning

# The usual rule of ten events a column is for the coefficients. Their average prediction, which is
# all that is used here, needs fewer, and Welch's correction allows for some overfitting.
_FEWEST_EVENTS_A_COLUMN = 3
# Beyond this, and half of the subjects, the default models would take minutes to overfit.
_MOST_COLUMNS = 100


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked settings of an adjusted test."""

    fitting: Fitting
    target: Target
    most_knots: int
    # None stands for the default.
    max_weight: float | None
    # As in `AdjustedModel`.
    exposed: int


def estimate_adjusted(
    table: CountTable, subjects: Subjects, tau: float | None, settings: Settings
) -> AdjustedModel:
    """Estimate every group's curve. A `tau` of None stands for the limit of follow-up."""
    target, n_folds = settings.target, settings.fitting.n_folds
    _require_few_columns(subjects, settings.fitting)
    cautions = check_not_outcomes(subjects) + check_levels_shared(subjects, target)
    models = fit_nuisance_models(subjects, settings.fitting)
    max_weight = min(settings.max_weight or default_max_weight(subjects, n_folds), len(subjects))
    weights = PropensityWeights(subjects, models.propensities, target, float(max_weight))
    weights.require_overlap()
    lost = find_lost(models, target, tau)
    if tau is None:
        groups = subjects.groups
        tau = min(*map(lost.limit, groups), last_observation(subjects, groups).time)
    # A second pass is cheap with the built-in models. Two groups are always compared as curves.
    defer = len(subjects.labels) > 2 and settings.fitting.all_built_in
    estimate = estimate_aipw(models, target, tau, settings.most_knots, max_weight, defer=defer)
    _require_possible(weights, estimate, tau)
    events = EventWeights.of(models, weights)
    cautions += tuple(models.warnings.values())
    if n_folds == 1 and settings.fitting.regresses_outcome:
        cautions += _overfitting_cautions(subjects)
    # A limit that the user chose needs stating only.
    if settings.max_weight is None or settings.max_weight >= len(subjects):
        cautions += _extreme_weight_cautions(weights, estimate)
    correction = SmallSampleCorrection.of(weights, settings.fitting)
    facts = model_facts(models)
    return AdjustedModel(
        table, estimate, weights, lost, correction, tau, settings.exposed, facts, cautions, events
    )


def default_max_weight(subjects: Subjects, n_folds: int) -> float:
    """Return the weight at which to truncate, unless the user gives one.

    A held-out subject can get a tiny chance, so cross-fitting needs a bound: sqrt(n) log(n) / 5,
    as in R's tmle package. It is scaled up if the smallest group has under half of the subjects,
    and is at least twice that group's mean weight, so that ordinary weights are left alone.
    """
    n = len(subjects)
    if n_folds == 1:
        return n
    mean_weight = n / int(subjects.sizes.min())
    return math.ceil(max(math.sqrt(n) * math.log(n) / 5, 4) * mean_weight / 2)


def _require_few_columns(subjects: Subjects, fitting: Fitting) -> None:
    n_columns = len(subjects.covariates.informative)
    defaults = [f"{role}_model" for role, model in fitting.models.items() if model is None]
    if defaults and n_columns > max(_MOST_COLUMNS, len(subjects) / 2):
        raise InsufficientDataError(
            f"The covariates make {n_columns:,} columns, too many for the default models to fit "
            f"to {len(subjects):,} subjects. Use fewer, or give models that select among them, "
            f"such as a lasso, for {', '.join(defaults)}. lifelines' KaplanMeierFitter() is a "
            "survival model without covariates."
        )


def _require_possible(weights: PropensityWeights, estimate: AIPWEstimate, tau: float) -> None:
    """Refuse a restricted mean that extreme weights have pushed out of its range."""
    areas = area_weights(estimate.grids, tau) @ estimate.values
    for label, area in zip(weights.subjects.labels, areas, strict=True):
        if not 0 <= area <= just_after(tau):
            raise InsufficientDataError(
                f"The adjusted restricted mean of group {quoted(label)} comes to {area:.6g}, "
                f"outside 0 to tau={time_text(tau)}. Either it has too few events, or a few "
                f"subjects outweigh the rest: the weights are "
                f"{truncation(weights, estimate)}. Transform skewed covariates, use "
                f"fewer, {weights.remedy}."
            )


def _overfitting_cautions(subjects: Subjects) -> tuple[Caution, ...]:
    """Warn where an outcome model has so few events that its own residuals are too small."""
    events = np.bincount(subjects.group, subjects.status == EVENT)
    n_columns, group = len(subjects.covariates.informative), int(events.argmin())
    if not 0 < events[group] < _FEWEST_EVENTS_A_COLUMN * n_columns:
        return ()
    message = (
        f"Group {quoted(subjects.labels[group])} has {counted_noun(events[group], 'event')} for "
        f"{counted_noun(n_columns, 'column')} of covariates, so its outcome model may be "
        "overfitted and the standard error too small."
    )
    return (Caution(ModelWarning, message, "Use fewer covariates, or cross-fit with n_folds=5."),)


def _extreme_weight_cautions(
    weights: PropensityWeights, estimate: AIPWEstimate
) -> tuple[Caution, ...]:
    """Warn of anyone who, untruncated, would stand for more than the whole sample."""
    if estimate.weights_to_tau.max() <= just_after(float(len(weights.subjects))):
        return ()
    message = (
        "The models gave some subjects next to no chance of being in their own group and "
        f"followed as long as they were. The weights were {truncation(weights, estimate)}."
    )
    return (
        Caution(
            OverlapWarning,
            message,
            f"Use smoother models, transform skewed covariates, {weights.remedy}.",
        ),
    )
