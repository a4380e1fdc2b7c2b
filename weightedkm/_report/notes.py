"""What a summary tells the analyst beside the numbers: cautions, and what is extrapolated."""

import math
from collections.abc import Iterable

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._naming import percent
from weightedkm._report.findings import Finding
from weightedkm._report.wording import Wording
from weightedkm._results.comparison_fits import ComparisonFit
from weightedkm._results.curve_fit import CurveFit

CALONESURV = Caution(
    UserWarning,
    "method='calonesurv' repeats the conventions of the authors' R package, errors included: its "
    "areas start at each group's first event, and its false-positive rate can be far above alpha.",
    "Use it to check published results only.",
)


def distinct(texts: Iterable[str]) -> list[str]:
    """Drop the texts that are empty or repeated."""
    return [text for text in dict.fromkeys(texts) if text]


def summary_notes(notes: Iterable[str]) -> list[str]:
    """Mark notes as such, among a summary's paragraphs."""
    return [f"Note: {text}" for text in distinct(notes)]


def comparison_cautions(fit: ComparisonFit, quantiles: Iterable[Finding]) -> tuple[Caution, ...]:
    """Return the cautions on a test's means, and on its curves as far as some quantiles."""
    cautions = fit.sample.provenance.cautions + fit.cautions
    if fit.options.method == "calonesurv":
        return *cautions, CALONESURV
    times = [x.estimate for found in quantiles for x in found.numbers]
    latest = max([float(np.max(fit.tau)), *(x for x in times if x < math.inf)])
    return cautions + (fit.model.value_cautions(fit.groups, latest) if times else ())


def curve_cautions(fit: CurveFit, until: float) -> tuple[Caution, ...]:
    """Return the cautions on a curve that is read up to some time."""
    steps = fit.model.value_cautions([fit.group], min(until, float(fit.curve.times[-1])))
    return fit.sample.provenance.cautions + fit.cautions + steps


def difference_bounds(fit: ComparisonFit, words: Wording) -> str:
    """Say where two groups' difference lies if nothing is assumed. It may be empty."""
    if (found := fit.area_bounds) is None or len(fit.groups) > 2:
        return ""
    bounds = found.lower[0] - found.upper[1], found.upper[0] - found.lower[1]
    low, high = map(words.number, fit.sample.outcome.directed(0, *bounds)[1:])
    return (
        f"With no assumption, the estimated difference ({fit.sample.direction}) lies between "
        f"{low} and {high}."
    )


def horizon_note(fit: ComparisonFit, words: Wording) -> str:
    """Say what a test's areas assume past the limit. It is empty if they end before that."""
    if fit.area_bounds is None or fit.options.method == "calonesurv":
        return ""
    limit, assumed = fit.model.observed_until(fit.groups), fit.description.extrapolation.assumption
    return (
        f"tau is past {limit.name}: {limit.reason}. {assumed} {difference_bounds(fit, words)}"
    ).strip()


def curve_bounds(fit: CurveFit, words: Wording, time: float) -> str:
    """Say how much of a curve is extrapolated at one time, and where it lies without that."""
    found, outcome = fit.model.curve_bounds(fit.group, np.array([time])), fit.sample.outcome
    what = "incidence" if outcome.is_incidence else outcome.name
    lower, upper = sorted(outcome.shown(x[0]) for x in (found.lower, found.upper))
    who = f"the curve of {fit.title}" if len(fit.sample.table.group_labels) > 1 else "the curve"
    return (
        f"At {words.moment(time)} {who} is {fit.extrapolation.key.lower()} for "
        f"{percent(found.share[0])} of the population, and with no assumption the estimate of "
        f"{what} lies between {percent(lower)} and {percent(upper)}."
    )


def extrapolation_at(fit: CurveFit, words: Wording, time: float) -> str:
    """Say what a curve assumes past its limit, and how much rests on that at one time."""
    return (
        f"The curve goes on past {fit.observed_until.name}, where {fit.observed_until.reason}. "
        f"{fit.extrapolation.assumption} {curve_bounds(fit, words, time)}"
    )
