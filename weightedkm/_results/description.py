"""What was fitted, in words. Summaries, reports, figures, screens and subgroups all read this.

Each work that is cited is in docs/bibliography.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from weightedkm._adjusted.adjusted_model import AdjustedModel
from weightedkm._adjusted.fit_facts import truncation
from weightedkm._core.cohort_model import CohortModel
from weightedkm._core.interface import Model
from weightedkm._naming import and_list, capitalised, quoted
from weightedkm._net.pohar_perme import NetModel
from weightedkm._samples.outcomes import Outcome
from weightedkm._samples.sample import Sample
from weightedkm._surface.surface_model import SurfaceModel
from weightedkm._types import Facts

_MOST_NAMES = 8


@dataclass(frozen=True)
class Extrapolation:
    """How a model's curves go on where they are not observed."""

    # For a legend, such as "Borrowed".
    key: str
    # Follows "extrapolated" in a sentence, such as "by borrowing from the other cohorts".
    how: str
    # Whole sentences for a warning or a note: what is assumed, and what else one could do.
    assumption: str


HELD_FLAT = Extrapolation(
    "Held flat",
    "by assuming no events after a cohort's follow-up",
    "Its curve is held flat from there, as if none of its survivors ever had the event. "
    "extrapolate='borrow' lets them fare as the group's other survivors do, while there are any.",
)


@dataclass(frozen=True)
class Description:
    """The words for a fitted model."""

    outcome: Outcome
    # The titles of the summaries of one curve, of a test of two, and of one of so many groups.
    title: str
    test_title: str
    global_title: str
    # Whole sentences on how the curves were estimated.
    method: str
    extrapolation: Extrapolation
    # A clause such as "adjusted for age", or nothing.
    weighting: str = ""
    # What comes before the name of one curve's estimate, such as "standardised ".
    qualifier: str = ""
    facts: Facts = ()


def describe(sample: Sample, model: Model) -> Description:
    """Describe a fit. A model of an unknown class, even a subclass, gets neutral words."""
    outcome = sample.outcome
    neutral = Description(
        outcome,
        f"{capitalised(outcome.name)} curve",
        "Theta test: the area between two curves",
        f"Theta test: the restricted {'mean time lost in' if outcome.is_incidence else 'means of'}",
        f"{_subject(outcome)} was estimated by the model {type(model).__name__}.",
        Extrapolation("Extrapolated", "by the model", "The model continues it from there."),
    )
    found = DESCRIBERS[type(model)](neutral, model) if type(model) in DESCRIBERS else neutral
    return replace(found, extrapolation=HELD_FLAT) if model.holds_flat else found


def _subject(outcome: Outcome) -> str:
    return capitalised("the " * outcome.is_incidence + outcome.name)


def _kaplan_meier(neutral: Description, model: CohortModel) -> Description:
    name, curves, how = "Kaplan-Meier", "Kaplan-Meier", "Kaplan and Meier (1958)"
    if neutral.outcome.is_incidence:
        name, curves, how = "Aalen-Johansen", "cumulative incidence", "Aalen and Johansen (1978)"
    return _cohorts(neutral, model, f"Weighted {name} curve", curves, how)


def _net_survival(neutral: Description, model: NetModel) -> Description:
    how = "Pohar Perme et al. (2012), with a life table's expected mortality"
    neutral = replace(neutral, global_title="Theta test: the restricted mean net survival in")
    return _cohorts(neutral, model, "Net survival (Pohar Perme)", "net survival", how)


def _cohorts(
    neutral: Description, model: CohortModel, title: str, curves: str, how: str
) -> Description:
    """Describe the weighted average of the cohorts' own curves."""
    table, kind, subject = model.table, model.observed.prevalence.kind, _subject(neutral.outcome)
    columns = and_list([x for x in table.cohort_names if isinstance(x, str)])
    mix, n_cohorts = (
        f"distribution of {columns}" if columns else "cohort mix",
        len(table.cohort_labels),
    )
    whose = "each group's own" if len(table.group_labels) > 1 else "the observed"
    rule, weighting = {
        "observed": ("observed", f"weighted by {whose} {mix}"),
        "pooled": ("pooled", f"adjusted to the pooled {mix}"),
        "fixed": ("as given", f"adjusted to the given {mix}"),
        "stratified": (
            "as given for one column, and observed within it",
            f"adjusted to the given standard, and otherwise weighted by the observed {mix}",
        ),
    }[kind]
    extrapolation, across = _borrowing(model)
    facts = [
        ("cohorts", f"{n_cohorts:,}" + f", by {columns}" * bool(columns)),
        ("prevalence", rule),
    ]
    facts += [("borrowing across", across)] * (len(table.cohort_names) > 1 and not model.holds_flat)
    found = replace(
        neutral,
        title=title,
        test_title=f"Theta test: the area between two weighted {curves} curves",
        method=f"{subject} was estimated by the method of {how}.",
        extrapolation=extrapolation,
        facts=tuple(facts),
    )
    if n_cohorts == 1:
        return found
    return replace(
        found,
        method=f"{subject} was estimated in each of {n_cohorts:,} cohorts by the method of {how}. "
        f"The cohorts' curves were averaged (Heuser et al., arXiv:1701.02424), {weighting}.",
        weighting=weighting,
        qualifier="standardised " if model.is_adjusted else "prevalence-weighted ",
    )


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


def _surfaces(neutral: Description, model: SurfaceModel) -> Description:
    axis, several = model.surfaces[0].axis, len(model.surfaces) > 1 and model.fixed is None
    if model.fixed is not None:
        weighting = f"at {axis.heading} {axis.write(model.fixed.values[0])} on a smooth surface"
    elif model.pooled:
        weighting = f"adjusted for {axis.name} by smooth surfaces"
    elif several:
        weighting = f"averaged over each group's own values of {axis.name} by smooth surfaces"
    else:
        weighting = f"averaged over {axis.name} by a smooth surface"
    named = f"{axis.column}, " * (axis.column is not None)
    sizes = " and ".join(f"{x.hazard.effective_parameters:.1f}" for x in model.surfaces)
    return replace(
        neutral,
        title="Survival surface",
        test_title="Theta test: the area between the curves of two survival surfaces",
        method=f"The log hazard was modelled over time and {axis.name} by P-splines (Eilers and "
        "Marx, 1996), with penalties chosen by restricted maximum likelihood (Wood, 2011). "
        f"Survival was {weighting}.",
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


def _adjusted(neutral: Description, model: AdjustedModel) -> Description:
    outcome, weights, labels = neutral.outcome, model.weights, model.subjects.labels
    names, population = model.subjects.covariates.given.columns.tolist(), ""
    if weights.target.is_overlap:
        which = "either" if len(labels) == 2 else "any"
        population = f"the overlap population, who could have been in {which} group"
    elif weights.target.group is not None:
        population = f"the subjects of group {quoted(labels[weights.target.group])}"
    what = f"{len(names):,} covariates" if len(names) > _MOST_NAMES else and_list(names)
    weighting = f"adjusted for {what}" + f", in {population}" * bool(population)
    cited, listed = "; Li et al., 2018" * weights.target.is_overlap, _weight_facts(model)
    models = "; ".join(map(": ".join, [*model.fit_facts, ("weights", listed["weights"])]))
    means = "mean time lost" if outcome.is_incidence else "means"
    flat = model.tau > model.end_of_follow_up(model.subjects.groups).known_until
    return replace(
        neutral,
        title=f"Adjusted {'cumulative incidence' if outcome.is_incidence else 'survival'} curve",
        test_title=f"Adjusted Theta test: doubly robust restricted {means}",
        global_title=f"Adjusted Theta test: doubly robust restricted {means}, in",
        method=f"{_subject(outcome)} was estimated by augmented inverse-probability weighting, "
        f"which is doubly robust (Ozenne et al., 2020; Westling et al., 2024{cited}), {weighting} "
        f"({models}).",
        extrapolation=Extrapolation(
            "Modelled",
            "by the outcome model" + ", and then held flat" * flat,
            "From there, the outcome model speaks for the subjects who could not have been "
            f"followed{'; past its last observation a group is held flat' * flat}.",
        ),
        weighting=weighting,
        qualifier="adjusted ",
        facts=(("population", population or "all the subjects"), *model.fit_facts, *listed.items()),
    )


def _weight_facts(model: AdjustedModel) -> dict[str, str]:
    """List the propensities, the effective sizes, the balance, and any truncation or grid."""
    weights, estimate, chances = model.weights, model.estimate, model.reported_propensities
    labels = model.subjects.labels
    whose = (
        f"group {quoted(labels[model.exposed])}" if len(labels) == 2 else "each subject's own group"
    )
    facts = {
        "propensities": f"{chances.min():.2g} to {chances.max():.3g}, for {whose}",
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
DESCRIBERS: dict[type, Callable[[Description, Any], Description]] = {
    CohortModel: _kaplan_meier,
    NetModel: _net_survival,
    SurfaceModel: _surfaces,
    AdjustedModel: _adjusted,
}
