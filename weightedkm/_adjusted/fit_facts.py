"""What the fitting tells of an adjusted fit's models and weights."""

import numpy as np

from weightedkm._adjusted import learners
from weightedkm._adjusted.aipw import AIPWEstimate
from weightedkm._adjusted.nuisance import NuisanceModels
from weightedkm._adjusted.positivity import PropensityWeights
from weightedkm._adjusted.subjects import CENSORED, is_label
from weightedkm._input.columns import listing
from weightedkm._naming import significant
from weightedkm._ties import just_after
from weightedkm._types import Facts

_MOST_NAMES = 8
NO_FOLDS = "none"


def model_facts(models: NuisanceModels) -> Facts:
    """List the nuisance models, and whatever was done to make them fit."""
    facts, n_folds = [], len(models.folds)
    for role, model in models.fitting.models.items():
        default = "logistic" if role == "propensity" else "Cox"
        text = default + " with a ridge penalty" * (n_folds > 1)
        text = text if model is None else learners.name_of(model)
        fitted = [
            x
            for fold in models.folds
            for (_, status), x in fold.models.items()
            if role == ("censoring" if status == CENSORED else "outcome")
        ]
        text += ", by group" * (role != "propensity")
        text += " and cause" * (len(fitted) > n_folds * len(models.subjects.labels))
        facts.append((f"{role} model", text))
        if settings := learners.settings_of(model):
            facts.append((f"{role} settings", settings))
        if count := sum(x.needed_ridge for x in fitted):
            facts.append(
                (f"{role} penalty", f"{count} of {len(fitted)} fits needed a ridge penalty")
            )
        if any(x.rounded_times for x in fitted):
            facts.append((f"{role} times", f"times rounded to {learners.ROUNDED_TIMES} quantiles"))
    facts.append(("cross-fitting", f"{n_folds} folds" if n_folds > 1 else NO_FOLDS))
    if (seed := models.fitting.given_seed) is not None and (
        n_folds > 1 or not models.fitting.all_built_in
    ):
        facts.append(("random seed", str(seed)))
    covariates = models.subjects.covariates
    dropped = np.delete(np.array(covariates.names, dtype=object), covariates.informative).tolist()
    dropped += [name for name, x in covariates.given.items() if is_label(x) and x.nunique() == 1]
    if dropped:
        facts.append(("constant or collinear", listing(dropped, _MOST_NAMES, str)))
    if incomplete := covariates.given.isna().to_numpy().any(axis=1).sum():
        facts.append(("imputed by the models", f"covariates of {incomplete:,} subjects"))
    return tuple(facts)


def truncation(weights: PropensityWeights, estimate: AIPWEstimate) -> str:
    """Say how large the weights were, or how many were truncated."""
    to_tau, most = estimate.weights_to_tau, weights.max_weight
    if count := np.sum(to_tau > just_after(most)):
        return (
            f"truncated at {significant(most)} for {count:,} of {len(to_tau):,} subjects up to tau"
        )
    count = np.sum(estimate.weights_to_end > just_after(most))
    later = f" before tau; {count:,} at {significant(most)} after it" if count else ""
    return f"at most {to_tau.max():,.1f} up to tau; none truncated{later}"
