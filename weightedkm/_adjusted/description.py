"""How an adjusted fit is described: its models, its population and its weights."""

import numpy as np

from weightedkm._adjusted import learners
from weightedkm._adjusted.aipw import AIPWEstimate
from weightedkm._adjusted.nuisance import NuisanceModels
from weightedkm._adjusted.positivity import PropensityWeights
from weightedkm._adjusted.subjects import CENSORED, is_label
from weightedkm._input.columns import listing
from weightedkm._naming import and_list, quoted
from weightedkm._ties import just_after

Facts = tuple[tuple[str, str], ...]

_MOST_NAMES = 8


def model_facts(models: NuisanceModels) -> Facts:
    """List the nuisance models, and whatever was done to make them fit."""
    facts, n_folds = [], len(models.folds)
    for role, model in models.fitting.models.items():
        default = "logistic" if role == "propensity" else "Cox"
        text = default + " with a ridge penalty" * (n_folds > 1)
        text = text if model is None else learners.name_of(model)
        if role != "propensity":
            fitted = [
                x
                for fold in models.folds
                for (_, status), x in fold.models.items()
                if (status == CENSORED) == (role == "censoring")
            ]
            text += ", by group"
            text += " and cause" * (len(fitted) > n_folds * len(models.subjects.labels))
            if count := sum(x.needed_ridge for x in fitted):
                text += f"; {count} of {len(fitted)} fits needed a ridge penalty"
            if any(x.rounded_times for x in fitted):
                text += f"; times rounded to {learners.ROUNDED_TIMES} quantiles"
        facts.append((f"{role} model", text))
    facts.append(("cross-fitting", f"{n_folds} folds" if n_folds > 1 else "none"))
    covariates = models.subjects.covariates
    dropped = np.delete(np.array(covariates.names, dtype=object), covariates.informative).tolist()
    dropped += [name for name, x in covariates.given.items() if is_label(x) and x.nunique() == 1]
    if dropped:
        facts.append(("constant or collinear", listing(dropped, _MOST_NAMES, str)))
    if incomplete := covariates.given.isna().to_numpy().any(axis=1).sum():
        facts.append(("imputed by the models", f"covariates of {incomplete:,} subjects"))
    return tuple(facts)


def weight_facts(weights: PropensityWeights, estimate: AIPWEstimate) -> Facts:
    """List the effective sizes, the balance, and any truncation or approximation."""
    facts = [("effective sizes", _counts(weights.effective_sizes.tolist()))]
    if not weights.balance.empty:
        before, after = weights.balance.abs().max()
        facts.append(("largest imbalance", f"{before:.2f} SD before weighting, {after:.2f} after"))
    facts.append(("weights", truncation(weights, estimate)))
    if not all(grid.exact for grid in estimate.grids):
        knots = _counts([grid.size - 1 for grid in estimate.grids])
        facts.append(("time grid", f"{knots} of the event times"))
    return tuple(facts)


def _counts(values: list[float]) -> str:
    if len(values) > _MOST_NAMES:
        return f"{min(values):,.0f} to {max(values):,.0f}"
    return and_list([f"{x:,.0f}" for x in values])


def truncation(weights: PropensityWeights, estimate: AIPWEstimate) -> str:
    """Say how large the weights were, or how many were truncated."""
    to_tau, most = estimate.weights_to_tau, weights.max_weight
    if count := np.sum(to_tau > just_after(most)):
        return f"truncated at {most:,g} for {count:,} of {len(to_tau):,} subjects up to tau"
    count = np.sum(estimate.weights_to_end > just_after(most))
    later = f" before tau; {count:,} at {most:,g} after it" if count else ""
    return f"at most {to_tau.max():,.1f} up to tau; none truncated{later}"


def population(weights: PropensityWeights) -> str:
    """Say whom the result is about."""
    labels, target = weights.subjects.labels, weights.target
    if target.is_overlap:
        which = "either" if len(labels) == 2 else "any"
        return f"the overlap population, who could have been in {which} group"
    if target.group is None:
        return "all the subjects"
    return f"the subjects of group {quoted(labels[target.group])}"


def adjustment_clause(weights: PropensityWeights) -> str:
    """Name the covariates and, unless it is everyone, the population."""
    names = weights.subjects.covariates.given.columns.tolist()
    what = f"{len(names):,} covariates" if len(names) > _MOST_NAMES else and_list(names)
    pooled = weights.target.group is None and not weights.target.is_overlap
    return f"adjusted for {what}" + f", in {population(weights)}" * (not pooled)
