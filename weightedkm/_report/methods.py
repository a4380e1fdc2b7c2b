"""The sentences of a report's `methods`. Each work that they cite is in docs/bibliography.md."""

from weightedkm._inference.options import RESAMPLING
from weightedkm._samples.outcomes import Outcome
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


def competing_events(outcome: Outcome) -> str:
    """Name the event and what competes with it. It is empty without competing risks."""
    said = f"The event was {outcome.cause}, with {outcome.other_causes} competing."
    return said * outcome.is_incidence


def design(clause: str) -> str:
    """Say what the analysis allowed for, if anything."""
    return f"The analysis was made {clause}." * bool(clause)
