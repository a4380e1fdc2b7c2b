"""What the summary of a test says. Its differences have the signs of the test's own tables."""

import math
from dataclasses import replace

import numpy as np

from weightedkm._naming import percent
from weightedkm._report import findings
from weightedkm._report.findings import Finding
from weightedkm._report.methods import alternative_claim
from weightedkm._report.notes import comparison_notes, footnote, summary_notes
from weightedkm._report.rendering import Document, Table, shortened, shown_rows
from weightedkm._report.sentences import global_test, means_sentence
from weightedkm._report.wording import Wording, data_facts, effect_wording, horizon_choice, p_text
from weightedkm._results.adjusted_fit import AdjustedFit
from weightedkm._results.comparison_fits import ComparisonFit, KSampleFit, TwoSampleFit


def _groups_table(fit: ComparisonFit, means: Finding, medians: Finding | None) -> Table:
    """Return each group's row, in their declared order."""
    counts, order = fit.sample.group_counts(), fit.sample.declared_order
    header = ["group", *counts, means.short_name, means.words.level]
    cells = {}
    if medians is not None:
        header += ["median", means.words.level]
        for k, x in zip(shown_rows(len(order)), medians.numbers, strict=True):
            value, *ends = medians.texts(x)
            cells[k] = [value + "*" * x.extrapolated, " to ".join(ends) * math.isfinite(x.lower)]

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
    remarks, cuts = comparison_notes(fit, words, medians)
    notes = summary_notes(remarks)
    if fit.options.method == "calonesurv":
        tables = []
    elif medians is not None and any(x.extrapolated for x in medians.numbers):
        notes.append(footnote(fit.curves))
    facts = facts + data_facts(fit, words)
    sentence = means_sentence(fit, means, as_tested=True)
    return Document(title, facts, [*tables, last], notes, sentence, details=summary_notes([cuts]))


def _method(fit: TwoSampleFit | KSampleFit) -> str:
    return fit.options.method + ", by the likelihood ratio" * fit.uses_likelihood_ratio


def _two_sample_facts(fit: TwoSampleFit, words: Wording) -> list[tuple[str, str]]:
    options, dof = fit.options, fit.comparison.statistic[1]
    first, second = fit.sample.group_title(0), fit.sample.group_title(1)
    method = _method(fit)
    if method in ("permutation", "bootstrap"):
        method += f", {options.n_resamples:,} resamples"
    elif math.isfinite(dof):
        method += f", {dof:.1f} degrees of freedom"
    alternative: str = options.alternative
    if alternative != "two-sided":
        claim = alternative_claim(options.alternative, first, competing=fit.sample.competing)
        alternative += f": {claim}"
    direction = [("difference", fit.sample.difference_name)]
    if fit.sample.competing:
        direction = [
            (
                "difference",
                f"time lost in {fit.sample.difference_name}; above 0, {first} loses less",
            ),
            ("ratio", f"time lost in {first} over {second}; below 1, {first} loses less"),
        ]
    return [
        *direction,
        ("tau", horizon_choice(fit, words)),
        ("method", method),
        ("alternative", alternative),
    ]


def _effects(fit: TwoSampleFit, words: Wording) -> Table:
    level = "one-sided " * (fit.options.alternative != "two-sided") + words.level
    rows = [["", "estimate", "se", level, "p"]]
    for name, estimate, ends in (
        ("difference", fit.difference, fit.interval),
        ("Theta", fit.theta, fit.theta_interval),
    ):
        numbers = map(words.number, (estimate.value, estimate.standard_error))
        p_value = p_text(fit.comparison.p_value) * (name == "difference")
        rows.append([name, *numbers, words.interval(ends), p_value])
    fine = replace(words, decimals=3)
    rows[2:2] = [
        [x.name, fine.number(x.estimate), "", fine.interval((x.lower, x.upper)), ""]
        for x in findings.ratios(fit)
    ]
    if isinstance(fit, AdjustedFit):
        plain = fit.unadjusted
        numbers = map(words.number, (plain.difference.value, plain.difference.standard_error))
        inference = words.interval(plain.interval), p_text(plain.comparison.p_value)
        rows.append(["unadjusted difference", *numbers, *inference])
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
        return [
            " minus ".join(reversed(titles) if sample.competing else titles),
            words.number(row["difference"]),
            words.interval((row["lower"], row["upper"])),
            p_text(row["p_value"]),
            p_text(row["adjusted_p_value"]),
        ]

    difference = "difference" + " in time lost" * sample.competing
    header = ["pair", difference, f"unadjusted {words.level}", "p", "Holm p"]
    title = f"{fit.description.global_title} {len(fit.groups):,} groups"
    return _summary(fit, words, title, facts, shortened(header, len(frame), pair))
