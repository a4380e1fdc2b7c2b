"""The sentences of a report's `methods`. Each work that they cite is in docs/bibliography.md."""

from weightedkm._adjusted import description
from weightedkm._adjusted.adjusted_model import AdjustedModel
from weightedkm._core.interface import Model
from weightedkm._inference.options import RESAMPLING
from weightedkm._naming import and_list, titled
from weightedkm._results.sample import NetSample, Sample
from weightedkm._results.surface_fit import IndexedSample
from weightedkm._types import Alternative, Method
from weightedkm._version import __version__

_TESTS = {
    "welch": "Welch's t-test (Welch, 1947)",
    "wald": "Wald's test",
    "permutation": "a studentised permutation test (Ditzhaus et al., 2023)",
    "bootstrap": "the bootstrap-t (Efron and Tibshirani, 1993)",
    "theorem": "a normal test with the variance of Heuser et al. (arXiv:1701.02424)",
    "calonesurv": "the conventions of the R package calonesurv",
}
LIKELIHOOD_RATIO = (
    "the likelihood ratio, with each estimate taken as a binomial proportion of an effective "
    "sample size (Korn and Graubard, 1998; Wedderburn, 1974)"
)
ADJUSTMENTS = {
    "holm": "Holm's method (Holm, 1979)",
    "bh": "the method of Benjamini and Hochberg (1995)",
}
FOLLOW_UP = "Median follow-up is by the reverse Kaplan-Meier method (Schemper and Smith, 1996)."
SOFTWARE = f"Analyses used the Python package weightedkm, version {__version__}."


def name_of_test(method: Method, n_resamples: int = 0, *, several: bool = False) -> str:
    """Name the test of two groups, or the global test of `several`, where events are not few."""
    if several and method != "wald":
        return "Welch's analysis of variance (Welch, 1951)"
    return _TESTS[method] + f", with {n_resamples:,} resamples" * (method in RESAMPLING)


def alternative_claim(alternative: Alternative, first: str, *, competing: bool) -> str:
    """Say what a one-sided test looks for."""
    survival, loss = ("shorter", "more") if alternative == "less" else ("longer", "less")
    return f"{first} loses {loss} time" if competing else f"survival is {survival} in {first}"


def sides(alternative: Alternative, first: str, *, competing: bool) -> str:
    """Say whether the tests are two-sided, and if not what they look for."""
    if alternative == "two-sided":
        return "P-values are two-sided."
    claim = alternative_claim(alternative, first, competing=competing)
    return f"Contrasts are one-sided, for the alternative that {claim}."


def curve_name(sample: Sample) -> str:
    """Say what the curves show."""
    if sample.competing:
        return f"cumulative incidence of {sample.cause_title}"
    return sample.survival_name


def competing_events(sample: Sample) -> str:
    """Name the event and what competes with it. It is empty without competing risks."""
    if not sample.competing:
        return ""
    others = and_list([titled(x, (), "cause") for x in sample.provenance.causes[1:]])
    return f"The event was {sample.cause_title}, with {others or 'no other cause'} competing."


def estimator(sample: Sample, model: Model) -> str:
    """Say how the curves were estimated."""
    subject = f"The {curve_name(sample)}" if sample.competing else sample.survival_name.capitalize()
    if isinstance(model, AdjustedModel):
        facts = [
            *model.fit_facts,
            ("weights", description.truncation(model.weights, model.estimate)),
        ]
        cited = "; Li et al., 2018" * model.weights.target.is_overlap
        return (
            f"{subject} was estimated by augmented inverse-probability weighting, which is doubly "
            f"robust (Ozenne et al., 2020; Westling et al., 2024{cited}), {model.weighting} "
            f"({'; '.join(f'{name}: {text}' for name, text in facts)})."
        )
    if isinstance(sample, IndexedSample):
        return (
            f"The log hazard was modelled over time and {sample.axis.name} by P-splines (Eilers "
            "and Marx, 1996), with penalties chosen by restricted maximum likelihood (Wood, 2011). "
            f"Survival was {model.weighting}."
        )
    how = "the method of Kaplan and Meier (1958)"
    if sample.competing:
        how = "the method of Aalen and Johansen (1978)"
    elif isinstance(sample, NetSample):
        how = "the method of Pohar Perme et al. (2012), with a life table's expected mortality"
    if not model.weighting:
        return f"{subject} was estimated by {how}."
    return (
        f"{subject} was estimated in each of {len(sample.table.cohort_labels):,} cohorts by {how}. "
        f"The cohorts' curves were averaged (Heuser et al., arXiv:1701.02424), {model.weighting}."
    )


def design(clause: str) -> str:
    """Say what the analysis allowed for, if anything."""
    return f"The analysis was made {clause}." * bool(clause)
