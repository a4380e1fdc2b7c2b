"""The report of a fitter or of a test: what its table holds, and its two paragraphs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from weightedkm._limits import require_within
from weightedkm._naming import and_list, capitalised
from weightedkm._report import findings, methods, notes, sentences
from weightedkm._report.findings import QUANTILES, Finding, Number
from weightedkm._report.group_table import RANKS, GroupTable
from weightedkm._report.optional_rows import Included
from weightedkm._report.table_layout import cell
from weightedkm._report.wording import Wording, basis
from weightedkm._results.comparison_fits import KSampleFit, TwoSampleFit
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.risk_set import RiskSet

_COUNTS = {
    "size": ("subjects", "Subjects"),
    "events": ("events", "Events, in all follow-up"),
    "competing": ("competing_events", "Competing events"),
}
# Rows of a report: some hundred pages.
_MOST_ROWS = 10_000


def _start(curves: Sequence[CurveFit], words: Wording) -> GroupTable:
    """Begin a table with each group's counts and follow-up, and the methods with the model."""
    table, sample, said = GroupTable.of(curves), curves[0].sample, curves[0].description
    for column, counts in sample.group_counts().iloc[[x.group for x in curves]].items():
        table.add_counts(_COUNTS[column][1], _COUNTS[column][0], counts.tolist())
    risk_sets = [RiskSet.of(sample.table, x.group) for x in curves]
    if sample.table.entered is None:
        name, quantity = "Median follow-up", "median_follow_up"
        times = [x.median_follow_up() for x in risk_sets]
    else:
        name, quantity = "Mean time under observation", "mean_time_observed"
        times = [x.mean_time_observed() for x in risk_sets]
    table.add_counts(words.heading(name), quantity, times, words.times(*times))
    table.methods += [said.method, *methods.particulars(said.particulars)]
    table.explain(methods.competing_events(sample.outcome))
    table.methods += [methods.design(sample.design_clause()), *methods.data(sample)]
    if clauses := basis(sample, curves[0].model, said):
        table.notes.append(f"Estimates are {clauses}.")
    if sample.table.has_sampling_weights:
        table.notes.append("Subjects and events are counted without their weights.")
    return table


def _finish(table: GroupTable, words: Wording, read_until: float) -> GroupTable:
    """End with the intervals, the extrapolation, and the methods that every report shares."""
    found, fit = table.found, table.curves[0]
    quantities = {x.quantity for x in table.numbers if x.is_known}
    table.notes += [note for x in found for note in x.notes]
    table.methods += methods.intervals(words, fit.description.scale, quantities)
    if any(x.few_events for x in found):
        table.explain(
            f"The interval of a mean that rests on few events is by {methods.LIKELIHOOD_RATIO}."
        )
        table.methods.append("Any other mean has a normal interval." * (len(table.curves) > 1))
    elif {"restricted_mean", "time_lost"} & quantities:
        table.methods.append("A single mean has a normal interval.")
    if any(x.exact for x in found):
        table.explain(
            "An estimate of 0% or 100% has the exact binomial limit, on the effective number at "
            "risk (Clopper and Pearson, 1934)."
        )
    quantiles = [y for x in table.numbers if x.quantity in QUANTILES for y in x.values]
    table.notes.append("NR: not reached." * (math.inf in quantiles))
    _explain_extrapolation(
        table, words, max([read_until, *(x for x in quantiles if not math.isnan(x))])
    )
    table.methods += [methods.FOLLOW_UP * ("median_follow_up" in quantities), methods.SOFTWARE]
    return table


def _explain_extrapolation(table: GroupTable, words: Wording, until: float) -> None:
    """Say in the methods what was extrapolated, and in footnotes what bears on the digits shown."""
    by_title = {x.title: x for x in table.curves}
    numbers = [(x, y, by_title[str(y.group)]) for x in table.found for y in x.numbers if y.share]
    model, groups = table.curves[0].model, [x.group for x in table.curves]
    if numbers:
        ways = (fit.extrapolation.how for *_, fit in numbers)
        start = words.moment(model.observed_until([fit.group for *_, fit in numbers]).time)
        table.methods.append(methods.extrapolated(ways, max(x.share for _, x, _ in numbers), start))
    cuts = model.cuts(groups, until)
    left_out = methods.thin_tails(table.curves[0].description.min_at_risk, cuts) * bool(cuts)
    table.methods.append(left_out)
    if any(x.is_marked(y) for x in table.found for y in x.numbers + x.contrasts):
        table.notes.append(methods.asterisk(fit.extrapolation.how for *_, fit in numbers))
        # Each curve's latest time speaks for its others.
        latest = {fit: y.time for x, y, fit in numbers if x.is_marked(y) and y.time > 0}
        if len(latest) <= sentences.MOST_LISTED:
            table.notes += [notes.curve_bounds(fit, words, time) for fit, time in latest.items()]
        table.notes.append(left_out)


def _for_medians(words: Wording) -> Wording:
    """A median is far less precise than a mean of the same data."""
    return replace(words, decimals=min(words.decimals, 2))


def _require_size(rows_a_time: int, times: Sequence[float], remedy: str = "") -> None:
    remedy += " Give fewer times, or use survival_table for a whole curve." * bool(times)
    size = rows_a_time * (len(times) + 1)
    require_within(size, _MOST_ROWS, "The number of rows in the report", remedy.strip())


def curve_analysis(
    fit: CurveFit, times: list[float] | None, tau: float | None, included: Included
) -> GroupTable:
    """Report one curve. Without a `tau`, its mean runs up to the last of the `times`."""
    words, outcome = Wording(2, fit.sample.unit, fit.alpha), fit.sample.outcome
    if times is None and outcome.is_net:
        times = findings.usual_times(fit).tolist()
    elif times is None:
        times = [sentences.incidence_time(fit)] if outcome.is_incidence else []
    _require_size(1, times)
    reached = [time for time in times if time <= fit.end_of_follow_up.known_until]
    mean = findings.curve_mean(fit, words, tau := tau or max(reached, default=0.0) or None)
    median = findings.medians([fit], coarse := _for_medians(mean.words))
    table, read = _start([fit], coarse), [*reached, *(x.time for x in mean.numbers)]
    if mean.numbers:
        table.methods.append(
            f"The {mean.name} is the area under the curve{methods.cited(outcome)}."
        )
        table.explain(methods.horizon_rule(tau))
    included.before(table, coarse, times or read)
    clauses, values = [], [findings.at_time([fit], words, x) for x in times]
    for finding in filter(None, (mean, median, *values)):
        if not finding.numbers:
            table.notes += finding.notes
            continue
        table.add(finding)
        if finding is median:
            clause, ends = sentences.median_clause(fit, median)
            read += [x for x in ends if x < math.inf]
        else:
            clause = sentences.value_clause(fit, finding)
        clauses.append(clause)
    opening = f"{sentences.among(fit)}, "
    table.results += [f"{capitalised(opening * (k == 0) + x)}." for k, x in enumerate(clauses)]
    included.after(table, None)
    read += [x.estimate for x in table.numbers if x.quantity in QUANTILES and x.estimate < math.inf]
    table.notes += [x.finding for x in notes.curve_cautions(fit, max(read, default=0.0))]
    return _finish(table, coarse, max([*read, *times], default=0.0))


def comparison_analysis(
    fit: TwoSampleFit | KSampleFit, times: list[float] | None, included: Included
) -> GroupTable:
    """Report a test, with its groups in their declared order."""
    sample, times, tau = fit.sample, times or [], float(np.max(fit.tau))
    curves = [fit.curves[k] for k in sample.declared_order]
    words = Wording(2, sample.unit, fit.options.alpha)
    if isinstance(fit, KSampleFit):
        remedy = "Fit with reference=, which leaves one contrast for each group, or use screen."
        _require_size(len(fit.comparison.pairs.first) + len(curves), times, remedy)
    _require_size(1, times)
    means, contrasts = findings.means(fit, words), findings.differences(fit)
    means.words = findings.suited(words, contrasts)
    means.compare(contrasts + (findings.ratios(fit) if isinstance(fit, TwoSampleFit) else []))
    medians = findings.medians(curves, coarse := _for_medians(means.words))
    values = [findings.compared_at(fit, words, time) for time in times]
    table = _start(curves, coarse)
    table.methods.append(
        f"Groups were compared by the {means.name}{methods.cited(sample.outcome)}."
    )
    _explain_inference(table, fit, values)
    included.before(table, coarse, times or [tau])
    if fit.options.method == "calonesurv":
        # That package's areas are not restricted means.
        heading = f"Area by the conventions of calonesurv ({words.level})"
        table.enter(heading, RANKS["restricted_mean"], contrasts[0], cell(means, contrasts[0]))
    elif isinstance(fit, KSampleFit):
        x = Number("equal_means", contrasts[0].time, None, None, math.nan)
        table.put(table.add(means), "", x._replace(p_value=fit.comparison.test.p_value), "")
    else:
        table.add(means)
    for finding in filter(None, (medians, *values)):
        table.add(finding)
    table.results.append(sentences.means_sentence(fit, means))
    table.results += [sentences.time_sentence(x, sample.outcome) for x in values]
    included.after(table, fit)
    quantiles = [x for x in table.found if x.numbers and x.numbers[0].quantity in QUANTILES]
    table.notes += [x.finding for x in notes.comparison_cautions(fit, quantiles)]
    _finish(table, coarse, max([tau, *times]))
    if means.is_marked(means.contrasts[0]):
        table.notes.append(notes.difference_bounds(fit, means.words))
    return table


def _explain_inference(
    table: GroupTable, fit: TwoSampleFit | KSampleFit, values: list[Finding]
) -> None:
    """Say what was contrasted, and where the intervals and p-values of that come from."""
    options, sample, few_events = fit.options, fit.sample, fit.uses_likelihood_ratio
    words, several = Wording(2, sample.unit, options.alpha), isinstance(fit, KSampleFit)
    seconds = {*fit.comparison.pairs.second} if isinstance(fit, KSampleFit) else {1}
    table.explain(methods.horizon_rule(options.tau, fit))
    table.methods.append(
        "Every pair of groups was contrasted."
        if len(seconds) > 1
        else methods.reference(sample.group_title(seconds.pop()))
    )
    name = methods.name_of_test(options.method, options.n_resamples, options.given_seed)
    at_times = methods.name_of_test("wald" if options.method == "wald" else "welch")
    by_ratio = methods.name_of_likelihood_ratio(options.method)
    # What each test served for.
    served = {by_ratio if few_events else name: ["the means"]}
    for x in (x for x in values if x.contrasts):
        name = by_ratio if x.few_events_compared else at_times
        when = findings.moment(sample, words, x.numbers[0].time)
        served.setdefault(name, []).append(f"the curves at {when}")
    for name, what in served.items():
        what = what if len(served) > 1 else ["the means", *["the curves"] * (len(what) > 1)]
        table.explain(
            f"Contrasts of {and_list(what)} were tested by {name}, which also gave their intervals."
        )
    table.methods += [
        methods.in_resamples(options, fit.description),
        "A curve was not contrasted past its limit of follow-up."
        * any(x.past_limit for x in values),
    ]
    by_errors = by_ratio not in served and options.method != "calonesurv"
    if by_errors and (not several or (sample.outcome.is_incidence and values)):
        table.methods.append("Ratios were analysed on the log scale.")
    overall = methods.name_of_test(options.method, several=True)
    overall = "the likelihood ratio too" if few_events else overall
    table.explain(
        methods.sides(options.alternative, sample.group_title(0), sample.outcome),
        f"The equality of all the means was tested by {overall}." * several,
        f"The contrasts' p-values were adjusted by {methods.ADJUSTMENTS['holm']}, for each "
        "quantity separately; their intervals were not." * several,
    )
