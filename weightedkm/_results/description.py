"""What was fitted, in words. Summaries, reports, figures, screens and subgroups all read this.

Each work that is cited is in docs/bibliography.md.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from weightedkm._adjusted.adjusted_model import AdjustedModel
from weightedkm._adjusted.fit_facts import NO_FOLDS, truncation
from weightedkm._core.cohort_model import CohortModel
from weightedkm._core.counts import CountTable
from weightedkm._core.interface import Model
from weightedkm._core.prevalence import given_weights
from weightedkm._input.standards import standard_number
from weightedkm._naming import (
    and_list,
    capitalised,
    column_names,
    quoted,
    significant,
    titled_alike,
)
from weightedkm._net.pohar_perme import FEW_DEATHS, NetModel
from weightedkm._samples.outcomes import Outcome
from weightedkm._samples.sample import Sample
from weightedkm._surface.surface_model import SurfaceModel
from weightedkm._ties import just_after
from weightedkm._types import Facts, Label

_MOST_NAMES, _MOST_WEIGHTS = 8, 40
HELD_FLAT = "Held flat"
_LOG_LOG = "the log(-log) scale"


@dataclass(frozen=True)
class Extrapolation:
    """How a model's curves go on where they are not observed."""

    # For a legend, such as "Borrowed".
    key: str
    # Follows "extrapolated" in a sentence, such as "by borrowing from the other cohorts".
    how: str
    # Whole sentences for a warning or a summary: what is assumed, and what else one could do.
    assumption: str


@dataclass(frozen=True)
class Description:
    """The words for a fitted model."""

    outcome: Outcome
    # The titles of the summaries of one curve, of a test of two, and of one of so many groups.
    title: str
    test_title: str
    global_title: str
    # Whole sentences on how the curves and their variances were estimated.
    method: str
    # How the curves go on past the limit of follow-up, and where the model has no way to go on.
    extrapolation: Extrapolation
    held_flat: Extrapolation
    # The scale of the intervals of one curve, or nothing.
    scale: str = ""
    # A clause such as "adjusted for age", or nothing.
    weighting: str = ""
    # The columns whose mix the groups share, by which hazard ratios are stratified.
    strata: str = "cohort"
    # What comes before the name of one curve's estimate, such as "standardised ".
    qualifier: str = ""
    # What a summary lists.
    facts: Facts = ()
    # What can differ between the subgroups of one analysis: a figure by its name, or a whole
    # sentence with NaN. A table of subgroups has each sentence, and the largest of each figure.
    particulars: Mapping[str, float] = field(default_factory=dict)
    # A thin tail is cut only with fewer than this at risk.
    min_at_risk: int = 1


def describe(sample: Sample, model: Model) -> Description:
    """Describe a fit. A model of an unknown class, even a subclass, gets neutral words.

    The sample may have more groups than the model, as in a screen. The words are true of it all.
    """
    outcome = sample.outcome
    neutral = Description(
        outcome,
        f"{capitalised(outcome.name)} curve",
        "Theta test: the area between two curves",
        f"Theta test: the restricted {'mean time lost in' if outcome.is_incidence else 'means of'}",
        f"{_subject(outcome)} was estimated by the model {type(model).__name__}.",
        Extrapolation("Extrapolated", "by the model", "The model continues it from there."),
        Extrapolation(
            HELD_FLAT,
            "by assuming no events after the end of follow-up",
            "Its curve is held flat from there, as if none of its survivors ever had the event.",
        ),
    )
    known = type(model) in DESCRIBERS
    found = DESCRIBERS[type(model)](neutral, model, sample.table) if known else neutral
    return replace(found, extrapolation=found.held_flat) if model.holds_flat else found


def _subject(outcome: Outcome) -> str:
    return capitalised("the " * outcome.is_incidence + outcome.name)


def _kaplan_meier(neutral: Description, model: CohortModel, table: CountTable) -> Description:
    name, curves, how = "Kaplan-Meier", "Kaplan-Meier", "Kaplan and Meier (1958)"
    variance = "Greenwood's formula (Greenwood, 1926)"
    if neutral.outcome.is_incidence:
        name, curves, how = "Aalen-Johansen", "cumulative incidence", "Aalen and Johansen (1978)"
        variance = "the delta method"
    if table.records is not None or table.has_sampling_weights:
        variance = _by_influence(table)
    named = replace(
        neutral,
        title=f"Weighted {name} curve",
        test_title=f"Theta test: the area between two weighted {curves} curves",
        scale=_LOG_LOG,
    )
    return _cohorts(named, model, table, how, variance)


def _by_influence(table: CountTable) -> str:
    within = ", added up within clusters" * table.clustered
    return f"the subjects' influence values{within}"


def _net_survival(neutral: Description, model: NetModel, table: CountTable) -> Description:
    named = replace(
        neutral,
        title="Net survival (Pohar Perme)",
        test_title="Theta test: the area between two weighted net survival curves",
        global_title="Theta test: the restricted mean net survival in",
        scale=f"the log scale, with an exact binomial lower limit if there were under {FEW_DEATHS} "
        "deaths and that was lower",
    )
    variance = "that estimator's form of Greenwood's formula"
    return _cohorts(named, model, table, "Pohar Perme et al. (2012)", variance)


def _cohorts(
    named: Description, model: CohortModel, table: CountTable, how: str, variance: str
) -> Description:
    """Describe the weighted average of the cohorts' own curves."""
    kind, n_cohorts = model.observed.prevalence.kind, len(table.cohort_labels)
    rule, weighting, given, strata = _prevalence(model, table)
    columns, subject = column_names(table.cohort_names), _subject(named.outcome)
    extrapolation, across = _borrowing(model)
    facts = [
        ("cohorts", f"{n_cohorts:,}" + f", by {columns}" * bool(columns)),
        ("prevalence", rule),
    ]
    facts += [("borrowing across", across)] * (len(table.cohort_names) > 1 and not model.holds_flat)
    if n_cohorts == 1:
        method = f"{subject} was estimated by the method of {how}. Variances are from {variance}."
        return replace(named, method=method, extrapolation=named.held_flat, facts=tuple(facts))
    estimated = ", and allow for the weights being estimated" * (kind != "fixed")
    return replace(
        named,
        method=f"{subject} was estimated in each of {n_cohorts:,} cohorts by the method of {how}. "
        f"The average of the cohorts' curves (Heuser et al., 2018) was {weighting}. {given}"
        f"Variances are from {variance}{estimated}.",
        extrapolation=extrapolation,
        held_flat=Extrapolation(
            HELD_FLAT,
            "by assuming no events after a cohort's follow-up",
            f"{named.held_flat.assumption} extrapolate='borrow' lets them fare as the group's "
            "other survivors do, while there are any.",
        ),
        weighting=weighting,
        qualifier="standardised " if model.is_adjusted else "prevalence-weighted ",
        facts=tuple(facts),
        min_at_risk=model.min_at_risk,
        strata=column_names(strata) or named.strata,
    )


def _prevalence(model: CohortModel, table: CountTable) -> tuple[str, str, str, list[Label]]:
    """Return the rule for the weights, as a fact and as a clause.

    Also return a sentence that lists any given weights, and the columns that the rule is for.
    """

    def mix(names: Sequence[Label]) -> str:
        return f"distribution of {column_names(names)}" if column_names(names) else "cohort mix"

    kind, names = model.observed.prevalence.kind, [*table.cohort_names]
    if kind == "pooled":
        return kind, f"adjusted to the pooled {mix(names)}", "", names
    if kind == "observed":
        whose = "each group's own" if len(table.group_labels) > 1 else "the observed"
        return kind, f"weighted by {whose} {mix(names)}", "", names
    column, weights = given_weights(model.table, model.observed.prevalence)
    own = names if column is None else [names.pop(column)]
    rule, clause, cited = "as given", f"adjusted to the given {mix(own)}", ""
    if (number := standard_number(weights)) is not None:
        clause = f"standardised for age by International Cancer Survival Standard {number}"
        cited = " (Corazziari et al., 2004)"
    if column is not None:
        rule = "as given for one column, and observed within it"
        clause += f", and within that weighted by the observed {mix(names)}"
    titles, shares = titled_alike([*weights], tuple(own), "cohort"), [*weights.values()]
    listed = [f"{significant(x, 3)} for {name}" for name, x in zip(titles, shares, strict=True)]
    said = f"were {and_list(listed)}"
    if len(listed) > _MOST_WEIGHTS:
        said = f"ranged from {significant(min(shares), 3)} to {significant(max(shares), 3)}"
    return rule, clause, f"The standard's weights{cited} {said}. ", own


def _borrowing(model: CohortModel) -> tuple[Extrapolation, str]:
    """Say how a cohort that has ended goes on, and across which columns it borrows."""
    if model.strata is None:
        return Extrapolation(
            "Borrowed",
            "by borrowing from the cohorts that were followed longer",
            "Its survivors are taken to fare as the group's other survivors do "
            "(extrapolate='borrow').",
        ), "all columns"
    names = [
        x if isinstance(x, str) else f"column {k if x is None else x}"
        for k, x in enumerate(model.table.cohort_names)
    ]
    across, within = names.pop(model.borrow_across or 0), and_list(names)
    return Extrapolation(
        "Borrowed",
        f"by borrowing across {across} from the cohorts with the same {within} that were "
        "followed longer, or from all cohorts where there were none",
        f"Its survivors are taken to fare as the group's other survivors with the same "
        f"{within} do or, where none are followed, as all of them do (extrapolate='borrow').",
    ), f"{across}, within {within}"


def _surfaces(neutral: Description, model: SurfaceModel, table: CountTable) -> Description:
    axis, several = model.surfaces[0].axis, len(model.surfaces) > 1 and model.fixed is None
    if model.fixed is not None:
        weighting = f"at {axis.heading} {axis.write(model.fixed.values[0])} on a smooth surface"
    elif model.pooled:
        weighting = f"adjusted for {axis.name} by smooth surfaces"
    elif several:
        weighting = f"averaged over each group's own values of {axis.name} by smooth surfaces"
    else:
        weighting = f"averaged over {axis.name} by a smooth surface"
    covariance = "the inverse of the penalised information"
    if table.has_sampling_weights:
        covariance = "the sandwich estimate of the coefficients' covariance"
    named = f"{axis.column}, " * (axis.column is not None)
    sizes = " and ".join(f"{x.hazard.effective_parameters:.1f}" for x in model.surfaces)
    return replace(
        neutral,
        title="Survival surface",
        test_title="Theta test: the area between the curves of two survival surfaces",
        method=(
            f"The log hazard was modelled over time and {axis.name} by P-splines (Eilers and "
            "Marx, 1996), with penalties chosen by restricted maximum likelihood (Wood, 2011). "
            f"Survival was {'estimated ' * (model.fixed is not None)}{weighting}. Variances are "
            f"by the delta method, from {covariance}, and take the penalties as known."
        ),
        scale=_LOG_LOG,
        extrapolation=Extrapolation(
            "Continued",
            "by continuing the surface's trend",
            "The surface continues the trend of the values that were followed longer, which the "
            "data cannot confirm.",
        ),
        weighting=weighting,
        facts=(
            ("index", f"{named}{axis.span(0, -1)}, in {len(axis.means)} bins"),
            ("smoothing", f"by REML, to {sizes} effective parameters"),
            *[("prevalence", "pooled" if model.pooled else "observed")] * several,
        ),
    )


def _adjusted(neutral: Description, model: AdjustedModel, table: CountTable) -> Description:
    outcome, weights, labels = neutral.outcome, model.weights, model.subjects.labels
    names, population = model.subjects.covariates.given.columns.tolist(), _population(model)
    what = f"{len(names):,} covariates" if len(names) > _MOST_NAMES else and_list(names)
    weighting = f"adjusted for {what}" + f", in {population}" * bool(population)
    cited = ", with overlap weights " + (
        "(Li et al., 2018)" if len(labels) == 2 else "(Li and Li, 2019)"
    )
    means = "mean time lost" if outcome.is_incidence else "means"
    flat = model.tau > model.end_of_follow_up(model.subjects.groups).known_until
    return replace(
        neutral,
        title=f"Adjusted {'cumulative incidence' if outcome.is_incidence else 'survival'} curve",
        test_title=f"Adjusted Theta test: doubly robust restricted {means}",
        global_title=f"Adjusted Theta test: doubly robust restricted {means}, in",
        method=f"{_subject(outcome)} was estimated by augmented inverse-probability weighting, "
        "which is doubly robust (Ozenne et al., 2020; Westling et al., 2024), and was adjusted for "
        f"{and_list(names)}. The target population was {population or 'all the subjects'}"
        f"{cited * weights.target.is_overlap}. {_working_models(dict(model.fit_facts))} "
        f"Variances are from {_by_influence(table)}.",
        scale=f"{_LOG_LOG} or, close to 0 and 1, the plain scale",
        extrapolation=Extrapolation(
            "Modelled",
            "by the outcome model" + ", and then held flat" * flat,
            "From there, the outcome model speaks for the subjects who could not have been "
            f"followed{'; past its last observation a group is held flat' * flat}.",
        ),
        weighting=weighting,
        qualifier="adjusted ",
        facts=(
            ("population", population or "all the subjects"),
            *model.fit_facts,
            *_weight_facts(model).items(),
        ),
        particulars=_particulars(model),
    )


def _population(model: AdjustedModel) -> str:
    """Say whom the result is about, unless that is all the subjects."""
    target, labels = model.weights.target, model.subjects.labels
    if target.is_overlap:
        which = "either" if len(labels) == 2 else "any"
        return f"the overlap population, who could have been in {which} group"
    return "" if target.group is None else f"the subjects of group {quoted(labels[target.group])}"


def propensity_weights(model: AdjustedModel) -> str:
    """Say what the weights behind a table of balance are. They have no part for censoring."""
    weights = model.weights
    capped = f", and truncated at {significant(weights.max_weight)}"
    return (
        f"Each group was weighted by its propensities to stand for "
        f"{_population(model) or 'all the subjects'}"
        f"{capped * bool(weights.weights.max() >= weights.max_weight)}. The propensity model was "
        f"{_working_model(dict(model.fit_facts), 'propensity')}."
    )


def _working_model(facts: Mapping[str, str], role: str) -> str:
    settings = facts.get(f"{role} settings")
    return facts[f"{role} model"] + f", as {settings}" * bool(settings)


def _working_models(facts: Mapping[str, str]) -> str:
    outcome, censoring, propensity = (
        _working_model(facts, x) for x in ("outcome", "censoring", "propensity")
    )
    folds = f"cross-fitted in {facts['cross-fitting']} (Chernozhukov et al., 2018)"
    seed = f", with the random seed {facts['random seed']}" if "random seed" in facts else ""
    return (
        f"The outcome model was {outcome}; the censoring model was {censoring}; and the propensity "
        f"model was {propensity}. They were "
        f"{'fitted without cross-fitting' if facts['cross-fitting'] == NO_FOLDS else folds}{seed}."
    )


# By the heading of a fact that a fit has only if this happened.
_DEPARTURES = {
    "outcome penalty": "Some fits of the outcome model needed a ridge penalty.",
    "censoring penalty": "Some fits of the censoring model needed a ridge penalty.",
    "outcome times": "Times were rounded to quantiles for the outcome model.",
    "censoring times": "Times were rounded to quantiles for the censoring model.",
    "constant or collinear": "Covariates were left out where they were constant or collinear.",
    "imputed by the models": "The models imputed missing covariates.",
}


def _particulars(model: AdjustedModel) -> dict[str, float]:
    weights, estimate, most = model.weights, model.estimate, model.weights.max_weight
    found = {_DEPARTURES[x]: np.nan for x, _ in model.fit_facts if x in _DEPARTURES}
    found["The largest weight up to the horizon"] = round(
        min(estimate.weights_to_tau.max(), most), 1
    )
    if count := np.sum(
        np.maximum(estimate.weights_to_tau, estimate.weights_to_end) > just_after(most)
    ):
        found["The limit at which weights were truncated"] = most
        found["The number of subjects with a truncated weight"] = float(count)
    if not weights.balance.empty:
        largest = round(weights.balance["weighted"].abs().max(), 2)
        found["After weighting, the largest standardised difference in a covariate"] = largest
    if sizes := [grid.size - 1 for grid in estimate.grids if not grid.exact]:
        found["The number of event times at which a curve was computed"] = max(sizes)
    return found


def _weight_facts(model: AdjustedModel) -> dict[str, str]:
    """List the propensities, the effective sizes, the balance, and any truncation or grid."""
    weights, estimate, chances = model.weights, model.estimate, model.reported_propensities
    labels = model.subjects.labels
    whose = (
        f"group {quoted(labels[model.exposed])}" if len(labels) == 2 else "each subject's own group"
    )
    facts = {
        "propensities": (
            f"{significant(chances.min(), 2)} to {significant(chances.max(), 3)}, for {whose}"
        ),
        "effective sizes": _counts(weights.effective_sizes.tolist()),
    }
    if not weights.balance.empty:
        before, after = weights.balance.abs().max()
        facts["largest imbalance"] = f"{before:.2f} SD before weighting, {after:.2f} after"
    facts["weights"] = truncation(weights, estimate)
    if not all(grid.exact for grid in estimate.grids):
        facts["time grid"] = f"{_counts([x.size - 1 for x in estimate.grids])} of the event times"
    return facts


def _counts(values: list[float]) -> str:
    if len(values) > _MOST_NAMES:
        return f"{min(values):,.0f} to {max(values):,.0f}"
    return and_list([f"{x:,.0f}" for x in values])


# By the model's own class, so that a subclass never inherits another model's words.
DESCRIBERS: dict[type, Callable[[Description, Any, CountTable], Description]] = {
    CohortModel: _kaplan_meier,
    NetModel: _net_survival,
    SurfaceModel: _surfaces,
    AdjustedModel: _adjusted,
}
