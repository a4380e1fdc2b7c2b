"""The report of a fitter or of a test: groups in columns, and a block of rows for each quantity."""

import math
from collections.abc import Sequence
from dataclasses import replace

from weightedkm._limits import require_within
from weightedkm._naming import and_list, capitalised
from weightedkm._report import findings, methods, sentences
from weightedkm._report.findings import SHARES, Finding, Number
from weightedkm._report.notes import (
    comparison_notes,
    curve_notes,
    extrapolation_at,
    footnote,
)
from weightedkm._report.table_layout import ADJUSTED_P_VALUE, MOST_COLUMNS, P_VALUE, Analysis, cell
from weightedkm._report.wording import Wording, basis, cuts_note, horizon_choice
from weightedkm._results.comparison_fits import KSampleFit, TwoSampleFit
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.risk_set import RiskSet

_ESTIMATE = "Estimate"
_COUNTS = {
    "size": ("subjects", "Subjects"),
    "events": ("events", "Events, in all follow-up"),
    "competing": ("competing_events", "Competing events"),
}
# The order of the blocks. Those of fixed times follow, ranked by their time.
_RANKS = {"restricted_mean": -2, "time_lost": -2, "median": -1}
_COUNTS_RANK = -3
# Rows of a report: some hundred pages.
_MOST_ROWS = 10_000


def _start(curves: Sequence[CurveFit], words: Wording) -> Analysis:
    """Begin a table with each group's counts and follow-up."""
    sample, titles = curves[0].sample, [x.title for x in curves]
    by = and_list([x for x in sample.provenance.group_names if isinstance(x, str)]) or "group"
    title = capitalised(sample.outcome.name)
    if len(sample.table.group_labels) > 1:
        title += f", by {by}" if len(curves) > 1 else f", {titles[0]}"
    # One group needs no name, and many do not fit a page. They then share a column.
    columns = titles if 1 < len(curves) <= MOST_COLUMNS - 2 else [_ESTIMATE]
    table = Analysis(title, "", [*columns, P_VALUE, ADJUSTED_P_VALUE], sample.unit.name)

    def put(heading: str, quantity: str, values: list[float], texts: list[str]) -> None:
        for name, value, text in zip(titles, values, texts, strict=True):
            x = Number(quantity, math.nan, name, None, value)
            _put(table, heading, _COUNTS_RANK, x, text, alone=len(curves) == 1)

    for column, counts in sample.group_counts().iloc[[x.group for x in curves]].items():
        quantity, heading = _COUNTS[column]
        put(heading, quantity, counts.tolist(), [f"{x:,}" for x in counts])
    times = [RiskSet.of(sample.table, x.group).median_follow_up() for x in curves]
    put(words.heading("Median follow-up"), "median_follow_up", times, words.times(*times))
    table.notes += [methods.competing_events(sample.outcome)]
    if said := basis(curves[0]):
        table.notes.append(f"Estimates are {said}.")
    if sample.table.has_sampling_weights:
        table.notes.append("Subjects and events are counted without their weights.")
    table.methods += [
        curves[0].description.method,
        methods.competing_events(sample.outcome),
        methods.design(sample.design_clause()),
    ]
    return table


def _put(table: Analysis, heading: str, rank: float, x: Number, text: str, *, alone: bool) -> None:
    """Enter a number in its group's column or, if the groups share one, in its group's row."""
    column = x.group if x.group in table.columns[:-2] else _ESTIMATE
    label = "" if alone or column == x.group else str(x.group)
    if x.reference is not None:
        label = f"{capitalised(x.name)}, {x.direction}" + ", points" * (x.quantity in SHARES)
    table.put(table.row(heading, label, rank), str(column), x, text)


def _add(table: Analysis, finding: Finding, sample_cause: str | None) -> dict[str, str]:
    """Add a block of rows, and return the first. The title and a note name the cause."""
    first, words = finding.numbers[0], finding.words
    heading = capitalised(finding.name)
    for word in ("to", "of") if sample_cause else ():
        heading = heading.replace(f" {word} {sample_cause} ", " ", 1)
    heading = f"{heading}, %" if first.quantity in SHARES else words.heading(heading)
    heading, rank = f"{heading} ({words.level})", _RANKS.get(first.quantity, first.time)
    for x in finding.numbers + finding.contrasts:
        _put(table, heading, rank, x, cell(finding, x), alone=len(finding.numbers) == 1)
    return table.row(heading, rank=rank)


def _finish(table: Analysis, curves: Sequence[CurveFit], found: list[Finding]) -> Analysis:
    """End with what the asterisks mean, and with the methods that every report shares."""
    model, groups = curves[0].model, [x.group for x in curves]
    table.notes += [note for x in found for note in x.notes]
    if any(x.few_events for x in found):
        said = f"The interval of a mean that rests on few events is by {methods.LIKELIHOOD_RATIO}."
        table.notes.append(said)
        table.methods.append(said)
    if any(x.exact for x in found):
        said = (
            "An estimate of 0% or 100% has the exact binomial limit, on the effective number at "
            "risk (Clopper and Pearson, 1934)."
        )
        table.notes.append(said)
        table.methods.append(said)
    if any(x.quantity == "median" and x.upper == math.inf for x in table.numbers):
        table.notes.append("NR: not reached.")
    if any(x.extrapolated for x in table.numbers):
        table.notes.append(footnote(curves))
        start = found[0].words.moment(model.observed_until(groups).time)
        how = min(curves, key=lambda x: x.observed_until.known_until).extrapolation.how
        table.methods.append(f"Past {start}, estimates were extrapolated {how}.")
    table.methods += [methods.FOLLOW_UP, methods.SOFTWARE]
    return table


def _for_medians(words: Wording) -> Wording:
    """A median is far less precise than a mean of the same data."""
    return replace(words, decimals=min(words.decimals, 2))


def curve_analysis(fit: CurveFit, times: list[float] | None, tau: float | None) -> Analysis:
    """Document one curve. Without a `tau`, its mean runs up to the last of the `times`."""
    words = Wording(2, fit.sample.unit, fit.alpha)
    if times is None and fit.sample.outcome.is_net:
        times = findings.usual_times(fit).tolist()
    elif times is None:
        times = [sentences.incidence_time(fit)] if fit.sample.competing else []
    reached = [time for time in times if time <= fit.end_of_follow_up.known_until]
    mean = findings.curve_mean(fit, words, tau or max(reached, default=0.0) or None)
    median = findings.medians([fit], coarse := _for_medians(mean.words))
    values = [findings.at_time([fit], words, time) for time in times]
    table, read = _start([fit], coarse), [*reached, *(x.time for x in mean.numbers)]
    found = [x for x in (mean, median, *values) if x is not None]
    clauses = []
    for finding in (x for x in found if x.numbers):
        _add(table, finding, fit.sample.outcome.cause)
        if finding is median:
            clause, ends = sentences.median_clause(fit, median)
            read += [x for x in ends if x < math.inf]
        else:
            clause = sentences.value_clause(fit, finding)
        clauses.append(clause)
    opening = f"{sentences.among(fit)}, "
    table.results += [f"{capitalised(opening * (k == 0) + x)}." for k, x in enumerate(clauses)]
    read = sorted(read, reverse=True) or [0.0]
    table.notes += [
        *curve_notes(fit, words, read, read[0]),
        cuts_note(fit.model, [fit.group], read[0]),
    ]
    table.methods += [f"The {mean.name} is the area under that curve."] * len(mean.numbers)
    return _finish(table, [fit], found)


def comparison_analysis(fit: TwoSampleFit | KSampleFit, times: list[float] | None) -> Analysis:
    """Document a test, with its groups in their declared order."""
    sample, times = fit.sample, times or []
    curves = [fit.curves[k] for k in sample.declared_order]
    if isinstance(fit, KSampleFit):
        size = (len(fit.comparison.pairs.first) + len(curves)) * (len(times) + 1)
        remedy = "Fit with reference=, which leaves one contrast for each group, or use screen."
        require_within(size, _MOST_ROWS, "The number of rows in the report", remedy)
    words = Wording(2, sample.unit, fit.options.alpha)
    means, contrasts = findings.means(fit, words), findings.differences(fit)
    means.words = findings.suited(words, contrasts)
    means.contrasts = contrasts + (findings.ratios(fit) if isinstance(fit, TwoSampleFit) else [])
    medians = findings.medians(curves, coarse := _for_medians(means.words))
    values = [findings.compared_at(fit, words, time) for time in times]
    found = [x for x in (means, medians, *values) if x is not None]
    table = _start(curves, coarse)
    table.results.append(sentences.means_sentence(fit, means, as_tested=False))
    for finding in found:
        late = {x.group for x in finding.numbers if x.extrapolated}
        finding.contrasts = [
            x._replace(extrapolated=bool(late & {x.group, x.reference})) for x in finding.contrasts
        ]
        if finding is means and fit.options.method == "calonesurv":
            # That package's areas are not restricted means.
            heading = f"Area by the conventions of calonesurv ({words.level})"
            _put(
                table,
                heading,
                _RANKS["restricted_mean"],
                contrasts[0],
                cell(means, contrasts[0]),
                alone=False,
            )
            continue
        row = _add(table, finding, sample.outcome.cause)
        if finding is means and isinstance(fit, KSampleFit):
            p_value = fit.comparison.test.p_value
            x = Number("equal_means", contrasts[0].time, None, None, math.nan, p_value=p_value)
            table.put(row, "", x, "")
    table.results += [sentences.time_sentence(x, competing=sample.competing) for x in values]
    if not isinstance(fit.options.tau, float):
        table.notes.append(f"The horizon is {horizon_choice(fit, words)}.")
    inference = _inference(fit, values)
    table.notes += inference
    notes, cuts = comparison_notes(fit, means.words, medians, max(times, default=0.0))
    table.notes += [*notes, cuts]
    for k, curve in enumerate(curves):
        if late_times := [x.numbers[k].time for x in values if x.numbers[k].extrapolated]:
            table.notes.append(f"{curve.label}: {extrapolation_at(curve, words, late_times[-1])}")
    chosen = {None: "set by the follow-up", "adaptive": "chosen to show the clearest difference"}
    why = f", a horizon {chosen[fit.options.tau]}" if fit.options.tau in chosen else ""
    table.methods += [
        f"Groups were compared by the {means.name}{why} (Uno et al., 2014).",
        *inference,
    ]
    return _finish(table, curves, found)


def _inference(fit: TwoSampleFit | KSampleFit, values: list[Finding]) -> list[str]:
    """Say where the contrasts' intervals and p-values come from."""
    options, few_events = fit.options, fit.uses_likelihood_ratio
    words, several = Wording(2, fit.sample.unit, options.alpha), isinstance(fit, KSampleFit)
    name = methods.name_of_test(options.method, options.n_resamples)
    at_times = methods.name_of_test("wald" if options.method == "wald" else "welch")
    # What each test served for.
    served = {methods.LIKELIHOOD_RATIO if few_events else name: ["the means"]}
    for x in (x for x in values if x.contrasts):
        name = methods.LIKELIHOOD_RATIO if x.few_events_compared else at_times
        when = findings.moment(fit.sample, words, x.numbers[0].time)
        served.setdefault(name, []).append(f"the curves at {when}")
    said = [
        f"Contrasts{f' of {and_list(what)}' * (len(served) > 1)} were tested by {name}."
        for name, what in served.items()
    ]
    overall = methods.name_of_test(options.method, several=True)
    overall = "the likelihood ratio too" if few_events else overall
    return [
        *said,
        f"The equality of all the means was tested by {overall}." * several,
        f"The contrasts' p-values were adjusted by {methods.ADJUSTMENTS['holm']}, for each "
        "quantity separately; their intervals were not." * several,
        "The contrasts of the means allow for the choice of horizon." * (options.tau == "adaptive"),
        methods.sides(
            options.alternative, fit.sample.group_title(0), competing=fit.sample.competing
        ),
    ]
