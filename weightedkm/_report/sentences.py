"""Results in whole sentences: the last line of a summary, and a report's `results`."""

import math
from dataclasses import replace

from weightedkm._naming import and_list, capitalised, rounded
from weightedkm._report import findings
from weightedkm._report.findings import NOT_ESTIMABLE, SHARES, Finding, Number
from weightedkm._report.wording import (
    Wording,
    allowing_for_choice,
    basis,
    evidence,
    p_clause,
)
from weightedkm._results.adjusted_fit import AdjustedFit, AdjustedKSampleFit
from weightedkm._results.comparison_fits import KSampleFit, TwoSampleFit
from weightedkm._results.curve_fit import CurveFit
from weightedkm._samples.outcomes import Outcome

# A sentence lists no more groups or contrasts than a reader can hold: all the pairs of five.
MOST_LISTED = 10


def stated(finding: Finding, x: Number, *, bare: bool = False, after: str = "") -> str:
    """State a number with its unit and, unless `bare`, its interval and p-values."""
    if not x.is_known:
        return NOT_ESTIMABLE
    words, (value, *ends) = finding.words, finding.texts(x)
    unit = "" if x.is_ratio or math.isinf(x.estimate) else words.unit
    if x.quantity in SHARES:
        unit = "%" if x.reference is None else " percentage points"
        ends = [end + "%" * (x.reference is None) for end in ends]
    if bare or math.isnan(x.lower):
        return value + unit
    alternative = "two-sided" if x.reference is None else finding.alternative
    said = evidence(words, ends, alternative, x.p_value, "two-sided ")
    if not math.isnan(x.adjusted_p_value):
        said += f"; multiplicity-adjusted {p_clause(x.adjusted_p_value)}"
    return f"{value}{unit} ({said}{after})"


def comparison(
    finding: Finding, subject: str, *, overall: str = "", after: str = "", named: bool = False
) -> str:
    """State each group's value, and then each difference.

    `overall` follows the values, and `after` the p-value of a single difference. The order of the
    values shows that difference's direction, which is also spelled out if `named`.
    """
    numbers, differences = finding.numbers, [x for x in finding.contrasts if not x.is_ratio]
    if len(differences) == 1:
        numbers = sorted(numbers, key=lambda x: x.group != differences[0].group)
    if len(numbers) > MOST_LISTED:
        known = sorted((x for x in numbers if x.is_known), key=lambda x: x.estimate) or numbers
        numbers = [known[0], known[-1]]
    values = [f"{stated(finding, x, bare=True)} for {x.group}" for x in numbers]
    text = f"{subject} was {and_list(values)}{overall}"
    if len(numbers) < len(finding.numbers):
        text = f"{subject} ranged from {' to '.join(values)}{overall}"
    if len(differences) == 1:
        order = f" ({differences[0].direction})" * named
        return f"{text}, a difference{order} of {stated(finding, differences[0], after=after)}."
    if not 0 < len(differences) <= MOST_LISTED:
        return f"{text}."
    listed = and_list([f"{stated(finding, x)} for {x.direction}" for x in differences])
    return f"{text}. The differences were {listed}."


def global_test(fit: KSampleFit) -> str:
    """State the test of equal means."""
    test = fit.comparison.test
    return f"{test.distribution} = {rounded(test.statistic, 2)}, {p_clause(test.p_value)}"


def means_sentence(fit: TwoSampleFit | KSampleFit, means: Finding) -> str:
    """State a test's result."""
    too_many = isinstance(fit, KSampleFit) and len(fit.comparison.pairs.first) > MOST_LISTED
    means = replace(means, contrasts=[] if too_many else findings.differences(fit))
    if fit.options.method == "calonesurv":
        (x,) = means.contrasts
        return (
            f"By the conventions of the calonesurv package, the area for {x.group} minus that for "
            f"{x.reference} was {stated(means, x)}."
        )
    said, after = basis(fit.sample, fit.model, fit.description), allowing_for_choice(fit)
    if means.words.shows(fit.area_at_stake):
        start = means.words.moment(fit.model.observed_until(fit.groups).time)
        said += f"; extrapolated past {start} {fit.description.extrapolation.how}"
    overall = f" (test of equal means: {global_test(fit)})" if isinstance(fit, KSampleFit) else ""
    subject = f"The {means.name}" + f" ({said.removeprefix('; ')})" * bool(said)
    text = comparison(
        means, subject, overall=overall, after=after, named=fit.sample.outcome.is_incidence
    )
    if isinstance(fit, AdjustedFit):
        plain = findings.differences(fit.unadjusted)[0]._replace(p_value=math.nan)
        return f"{text} Unadjusted, it was {stated(means, plain)}."
    if isinstance(fit, AdjustedKSampleFit):
        p_value = fit.unadjusted.comparison.test.p_value
        return f"{text} Unadjusted, the test gave {p_clause(p_value)}."
    return text


def time_sentence(finding: Finding, outcome: Outcome) -> str:
    """State the groups' values at one time, and their differences."""
    name = "the " * outcome.is_incidence + finding.name
    late = ", partly extrapolated," * any(map(finding.is_marked, finding.numbers))
    return comparison(finding, capitalised(name) + late, named=outcome.is_incidence)


def _opening(fit: CurveFit, article: str = "") -> str:
    """Return the words that come before the name of a curve's estimate."""
    said = fit.description
    if said.weighting and not said.qualifier:
        return f"{said.weighting}, {article}"
    return article + said.qualifier


def _extrapolated(fit: CurveFit, words: Wording, what: str = "") -> str:
    start = words.moment(fit.observed_until.time)
    return f", {what}extrapolated past {start} {fit.extrapolation.how}"


def _sound_until(fit: CurveFit, end: float) -> float:
    return fit.model.sound_until(
        [fit.group], [*fit.curve.times[fit.curve.times < end].tolist(), end]
    )


def incidence_time(fit: CurveFit) -> float:
    """Return the default horizon or, if earlier, where extrapolation or a caution starts."""
    tau = float(fit.model.horizon([fit.group], None, False).tau)
    return _sound_until(fit, min(tau, fit.observed_until.time))


def value_clause(fit: CurveFit, finding: Finding) -> str:
    """State one curve's value at a time, or its restricted mean."""
    (x,) = finding.numbers
    if x.quantity == "risk" and x.estimate == 0:
        nobody = f"nobody had had {fit.sample.outcome.cause} by {finding.words.moment(x.time)}"
        return nobody + f", a risk of {stated(finding, x)}" * bool(x.upper > 0)
    article = "the " * (x.quantity != "survival")
    late = _extrapolated(fit, finding.words) * finding.is_marked(x)
    return f"{_opening(fit, article)}{finding.name} was {stated(finding, x)}{late}"


def median_clause(fit: CurveFit, median: Finding) -> tuple[str, list[float]]:
    """State the median, and return the times at which that reads the curve."""
    (x,), words, known = median.numbers, median.words, fit.observed_until.known_until
    last, subject = float(fit.curve.times[-1]), f"{_opening(fit)}median survival"
    if math.isinf(x.estimate):
        last = _sound_until(fit, last)
        late = _extrapolated(fit, words, "on a curve ") * (last > known)
        return f"{subject} was not reached by {words.moment(last)}{late}", [last]
    late = _extrapolated(fit, words, "the interval being " * (x.estimate <= known))
    text = f"{subject} was {stated(median, x)}" + late * (
        median.is_marked(x) or known < last < x.upper
    )
    return text, [x.estimate, x.lower, x.upper]


def among(fit: CurveFit) -> str:
    """Open a sentence about one curve."""
    size, design = fit.sample.group_counts()["size"].iloc[fit.group], fit.sample.design_clause()
    return f"Among {size:,} subjects" + f" ({design})" * bool(design)


def curve_sentence(fit: CurveFit, words: Wording) -> tuple[str, list[float]]:
    """State a curve's main result, and return the times at which that reads the curve."""
    if (median := findings.medians([fit], words)) is not None:
        result, times = median_clause(fit, median)
        return f"{among(fit)}, {result}.", times
    if fit.sample.outcome.is_net:
        # Five-year survival is the registries' headline.
        time = fit.model.sound_until([fit.group], findings.usual_times(fit)[:2].tolist())
    else:
        time = incidence_time(fit)
    return f"{among(fit)}, {value_clause(fit, findings.at_time([fit], words, time))}.", [time]
