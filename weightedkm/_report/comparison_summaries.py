"""What the summary of a test says."""

import math
from dataclasses import replace

import numpy as np

from weightedkm._inference.distributions import Estimate
from weightedkm._naming import percent
from weightedkm._report import findings
from weightedkm._report.findings import Finding
from weightedkm._report.methods import alternative_claim, asterisk
from weightedkm._report.notes import comparison_cautions, horizon_note, summary_notes
from weightedkm._report.rendering import Document, Table, shortened, shown_rows
from weightedkm._report.sentences import global_test, means_sentence
from weightedkm._report.wording import (
    Wording,
    cuts_note,
    data_facts,
    effect_wording,
    horizon_choice,
    p_text,
)
from weightedkm._results.adjusted_fit import AdjustedFit
from weightedkm._results.comparison_fits import ComparisonFit, KSampleFit, TwoSampleFit
from weightedkm._types import Interval


def _groups_table(fit: ComparisonFit, means: Finding, medians: Finding | None) -> Table:
    """Return each group's row, in their declared order."""
    counts, order = fit.sample.group_counts(), fit.sample.declared_order
    header = ["group", *counts, means.short_name, means.words.level]
    cells = {}
    if medians is not None:
        header += ["median", means.words.level]
        for k, x in zip(shown_rows(len(order)), medians.numbers, strict=True):
            value, *ends = medians.texts(x)
            cells[k] = [
                value + "*" * medians.is_marked(x),
                " to ".join(ends) * math.isfinite(x.lower),
            ]

    def row(k: int) -> list[str]:
        value, *ends = means.texts(means.numbers[k])
        sizes = [f"{x:,}" for x in counts.iloc[order[k]]]
        return [str(means.numbers[k].group), *sizes, value, " to ".join(ends), *cells.get(k, [])]

    return shortened(header, len(order), row)


def _bounds_table(fit: ComparisonFit, means: Finding) -> list[Table]:
    """Tabulate how much of each group is extrapolated, if anything is."""
    if (found := fit.area_bounds) is None:
        return []
    order, ends = fit.sample.declared_order, np.column_stack([found.lower, found.upper])
    ends = np.sort(fit.sample.outcome.shown(ends, fit.tau))
    key = fit.description.extrapolation.key.lower()
    header = ["group", f"{key} at tau", f"{means.short_name} with no assumption"]

    def row(k: int) -> list[str]:
        share, bounds = found.share[order[k]], ends[order[k]]
        return [str(means.numbers[k].group), percent(share), means.words.interval(bounds)]

    return [shortened(header, len(order), row)]


def _summary(
    fit: TwoSampleFit | KSampleFit,
    words: Wording,
    title: str,
    facts: list[tuple[str, str]],
    last: Table,
) -> Document:
    means, order = findings.means(fit, words), fit.sample.declared_order
    medians = findings.medians([fit.curves[order[k]] for k in shown_rows(len(order))], words)
    tables = [_groups_table(fit, means, medians), *_bounds_table(fit, means)]
    found = [x for x in (medians,) if x is not None]
    notes = [x.message for x in comparison_cautions(fit, found)]
    notes = summary_notes([*notes, horizon_note(fit, words), *(y for x in found for y in x.notes)])
    marked = any(x.is_marked(y) for x in found for y in x.numbers)
    cuts = cuts_note(fit, fit.groups, math.inf if marked else float(np.max(fit.tau)))
    if fit.options.method == "calonesurv":
        tables, cuts = [], ""
    elif marked:
        late = (x for x in fit.curves if x.observed_until.reason is not None)
        notes.append(asterisk(x.extrapolation.how for x in late))
    facts = facts + data_facts(fit, words)
    sentence = means_sentence(fit, means)
    return Document(title, facts, [*tables, last], notes, sentence, details=summary_notes([cuts]))


def _method(fit: TwoSampleFit | KSampleFit) -> str:
    return fit.options.method + ", by the likelihood ratio" * fit.uses_likelihood_ratio


def _two_sample_facts(fit: TwoSampleFit, words: Wording) -> list[tuple[str, str]]:
    options, dof = fit.options, fit.comparison.statistic[1]
    first, outcome = fit.sample.group_title(0), fit.sample.outcome
    method = _method(fit)
    if method in ("permutation", "bootstrap"):
        method += f", {options.n_resamples:,} resamples"
    elif math.isfinite(dof):
        method += f", {dof:.1f} degrees of freedom"
    alternative: str = options.alternative
    if alternative != "two-sided":
        claim = alternative_claim(options.alternative, first, outcome)
        alternative += f": {claim}"
    direction = fit.sample.direction
    if outcome.is_incidence:
        direction = f"time lost in {direction}; difference_ and theta_ have the opposite sign"
    return [
        ("difference", direction),
        ("tau", horizon_choice(fit, words)),
        ("method", method),
        ("alternative", alternative),
    ]


def _effects(fit: TwoSampleFit, words: Wording) -> Table:
    level = "one-sided " * (fit.options.alternative != "two-sided") + words.level

    def row(name: str, estimate: Estimate, ends: Interval, p_value: float) -> list[str]:
        value, *limits = fit.sample.outcome.directed(estimate.value, *ends)
        numbers = map(words.number, (value, estimate.standard_error))
        return [name, *numbers, words.interval(limits), p_text(p_value)]

    fine = replace(words, decimals=3)
    rows = [
        ["", "estimate", "se", level, "p"],
        row("difference", fit.difference, fit.interval, fit.comparison.p_value),
        *(
            [x.name, fine.number(x.estimate), "", fine.interval(x.values[1:]), ""]
            for x in findings.ratios(fit)
        ),
        row("Theta", fit.theta, fit.theta_interval, math.nan),
    ]
    if isinstance(fit, AdjustedFit):
        plain = fit.unadjusted
        rows.append(
            row("unadjusted difference", plain.difference, plain.interval, plain.comparison.p_value)
        )
    return rows


def two_sample_summary(fit: TwoSampleFit, decimals: int) -> Document:
    """Summarise a two-sample test."""
    words, title = effect_wording(fit, decimals), fit.description.test_title
    return _summary(fit, words, title, _two_sample_facts(fit, words), _effects(fit, words))


def k_sample_summary(fit: KSampleFit, decimals: int) -> Document:
    """Summarise a test of several groups."""
    pairs, frame, sample = fit.comparison.pairs, fit.pairwise(), fit.sample
    words = Wording(decimals, sample.unit, fit.options.alpha)
    words = words.suited_to(abs(pairs.values).max(), pairs.standard_errors.min())
    facts = [
        ("tau", horizon_choice(fit, words)),
        ("method", _method(fit)),
        ("global test", global_test(fit)),
    ]

    def pair(k: int) -> list[str]:
        row, titles = frame.iloc[k], [sample.group_title(x[k]) for x in (pairs.first, pairs.second)]
        value, *ends = sample.outcome.directed(*row[["difference", "lower", "upper"]])
        p_values = map(p_text, row[["p_value", "adjusted_p_value"]])
        return [" minus ".join(titles), words.number(value), words.interval(ends), *p_values]

    difference = "difference" + " in time lost" * sample.outcome.is_incidence
    header = ["pair", difference, f"unadjusted {words.level}", "p", "Holm p"]
    title = f"{fit.description.global_title} {len(fit.groups):,} groups"
    return _summary(fit, words, title, facts, shortened(header, len(frame), pair))
