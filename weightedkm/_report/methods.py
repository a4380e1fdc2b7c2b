"""The sentences of a report's `methods`. Each work that they cite is in docs/bibliography.md."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from weightedkm._inference.options import RESAMPLING, Options
from weightedkm._naming import and_list, counted_noun, percent, significant
from weightedkm._report.findings import QUANTILES
from weightedkm._report.wording import Wording
from weightedkm._results.comparison_fits import ComparisonFit, TwoSampleFit
from weightedkm._results.description import Description
from weightedkm._samples.outcomes import Outcome
from weightedkm._samples.sample import Sample
from weightedkm._types import Alternative, HorizonRule, Method
from weightedkm._version import __version__

_TESTS = {
    "welch": "Welch's t-test (Welch, 1947)",
    "wald": "Wald's test",
    "permutation": "a studentised permutation test (Ditzhaus et al., 2023)",
    "bootstrap": "the bootstrap-t (Efron and Tibshirani, 1993)",
    "theorem": "a normal test with the variance of Heuser et al. (2018)",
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
# By the heading of a sample's fact.
_DATA = {
    "period": "This was a period analysis, of the follow-up from {}.",
    "years at risk": "The follow-up that was counted lay in the period {}.",
    "life table": "Expected mortality came from a life table {}.",
    "counted as censored": "These statuses counted as censoring: {}.",
    "times rounded to": "Times were rounded to multiples of {}.",
}
FOLLOW_UP = "Median follow-up is by the reverse Kaplan-Meier method (Schemper and Smith, 1996)."
SOFTWARE = f"Analyses used the Python package weightedkm, version {__version__}."


def name_of_test(
    method: Method, n_resamples: int = 0, seed: int | None = None, *, several: bool = False
) -> str:
    """Name the test of two groups, or the global test of `several`, where events are not few."""
    if several and method != "wald":
        return "Welch's analysis of variance (Welch, 1951)"
    resampled = f", with {n_resamples:,} resamples" + f" and the random seed {seed}" * (
        seed is not None
    )
    return _TESTS[method] + resampled * (method in RESAMPLING)


def name_of_likelihood_ratio(method: Method) -> str:
    """Name what takes the place of that test where events are few."""
    return LIKELIHOOD_RATIO + ", without a correction for small samples" * (method == "wald")


def alternative_claim(alternative: Alternative, first: str, outcome: Outcome) -> str:
    """Say what a one-sided test looks for."""
    survival, loss = ("shorter", "more") if alternative == "less" else ("longer", "less")
    return (
        f"{first} loses {loss} time"
        if outcome.is_incidence
        else f"survival is {survival} in {first}"
    )


def sides(alternative: Alternative, first: str, outcome: Outcome) -> str:
    """Say whether the tests are two-sided, and if not what they look for."""
    if alternative == "two-sided":
        return "P-values are two-sided."
    claim = alternative_claim(alternative, first, outcome)
    return f"Contrasts are one-sided, for the alternative that {claim}."


def competing_events(outcome: Outcome) -> str:
    """Name the event and what competes with it. It is empty without competing risks."""
    said = f"The event was {outcome.cause}, with {outcome.other_causes} competing."
    return said * outcome.is_incidence


def design(clause: str) -> str:
    """Say what the analysis allowed for, if anything."""
    return f"The analysis was made {clause}." * bool(clause)


def data(sample: Sample) -> list[str]:
    """Say what else was done with the data that bears on the numbers."""
    facts = dict(sample.facts())
    said = [_DATA[heading].format(facts[heading]) for heading in _DATA if heading in facts]
    is_counted = "weights" in facts and not sample.table.has_sampling_weights
    return said + ["Each row counted as many subjects as its frequency weight."] * is_counted


def particulars(found: Mapping[str, float], where: str = "") -> list[str]:
    """Write a description's `particulars`, or the largest of them `where` there are several."""
    return [
        name if math.isnan(x) else f"{name} was {'at most ' * bool(where)}{significant(x)}{where}."
        for name, x in found.items()
    ]


def cited(outcome: Outcome) -> str:
    """Return what follows the name of the areas that were compared."""
    return f" ({outcome.area_source})" * bool(outcome.area_source)


def reference(title: str) -> str:
    """Name the group that the others are contrasted with."""
    return f"The reference group was {title}."


def horizon_rule(tau: HorizonRule, fit: ComparisonFit | None = None) -> str:
    """Say how the horizon was found, unless it was given. A test knows an adaptive one's grid."""
    if tau == "adaptive":
        among = ""
        if isinstance(fit, TwoSampleFit):
            words = Wording(2, fit.sample.unit, fit.options.alpha)
            grid = [words.moment(float(x.tau)) for x in fit.comparison.candidates]
            among = f" among {and_list(grid)}"
        return (
            f"The horizon was chosen{among} to show the clearest difference, and the contrasts "
            "of the means allow for the choice of horizon."
        )
    return "The horizon was set from the data, as late as the follow-up supports." * (tau is None)


def intervals(words: Wording, scale: str = "", quantities: Collection[str] = ()) -> list[str]:
    """State the confidence level, and the scale of the intervals of the `quantities` shown."""
    return [
        f"Confidence intervals are at the {words.level.removesuffix(' CI')} level.",
        f"The intervals of a curve are on {scale}."
        * bool(scale and {"survival", "risk", *QUANTILES} & {*quantities}),
        "The interval of a quantile is read from those of its curve (Brookmeyer and Crowley, 1982)."
        * bool({*QUANTILES} & {*quantities}),
    ]


def extrapolated(ways: Iterable[str], share: float | None = None, start: str = "") -> str:
    """Say how estimates were extrapolated, from a `start` if that is one time.

    A plan has no data, and so no `share`.
    """
    opening = f"Past {start}" if start else "Where follow-up ended before the horizon"
    said = f"{opening}, estimates were extrapolated {' or '.join(dict.fromkeys(ways))}."
    if share is None:
        return said
    return f"{said} The largest share of a population that this concerned was {percent(share)}."


def asterisk(ways: Iterable[str]) -> str:
    """Explain the asterisks in a table."""
    ways = " or ".join(dict.fromkeys(ways))
    return f"* The estimate or its interval is partly extrapolated, {ways}."


def in_resamples(options: Options, said: Description) -> str:
    """Say that a resample borrows where it must, which it can even if the data do not."""
    if options.method not in RESAMPLING or options.extrapolate != "borrow" or not said.weighting:
        return ""
    cut = f" or had a thin tail of under {said.min_at_risk:,} at risk" * (said.min_at_risk > 1)
    return (
        f"A resample in which a cohort ended early{cut} was extrapolated {said.extrapolation.how}."
    )


def thin_tails(min_at_risk: int, cuts: Sequence[tuple[float, int, float]] = ()) -> str:
    """Say that thin tails were cut, and what that left out if the `cuts` are known."""
    said = (
        "Thin tails were cut: where a cohort's follow-up collapsed to fewer than "
        f"{min_at_risk:,} subjects at risk, those subjects were censored."
    )
    subjects = counted_noun(sum(x[2] for x in cuts), "subject")
    return said + f" That left out the later follow-up of {subjects}." * bool(cuts)
