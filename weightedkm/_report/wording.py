"""Numbers, facts and results in words, as summaries and figures state them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from weightedkm._core.interface import Model
from weightedkm._input.numbers import TimeUnit
from weightedkm._naming import (
    and_list,
    capitalised,
    counted_noun,
    percent,
    rounded,
    significant,
    time_text,
    titled,
)
from weightedkm._results.comparison_fits import ComparisonFit, KSampleFit, TwoSampleFit
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.description import Description
from weightedkm._results.risk_set import RiskSet
from weightedkm._samples.sample import Sample
from weightedkm._types import Alternative, Floats, Label

_MOST_NAMED, _MOST_CUTS_NAMED = 5, 12


@dataclass(frozen=True)
class Wording:
    """Writes numbers to a given precision, in the sample's unit."""

    decimals: int
    time_unit: TimeUnit
    alpha: float

    def suited_to(self, *values: float) -> Wording:
        """Return the wording that gives the largest of these numbers two digits at least."""
        largest = max((abs(x) for x in values if math.isfinite(x)), default=0.0)
        needed = 1 - math.floor(math.log10(largest)) if largest > 0 else 0
        return replace(self, decimals=max(self.decimals, needed))

    def number(self, value: float) -> str:
        """Write a number."""
        if math.isinf(value):
            return "infinity" if value > 0 else "-infinity"
        return rounded(value, self.decimals)

    def shows(self, change: float) -> bool:
        """Tell whether a change of this size is as large as the last digit."""
        return bool(change >= 10.0**-self.decimals)

    def time(self, value: float) -> str:
        """Write an observed time, without trailing zeros."""
        if math.isinf(value):
            return "not reached"
        return f"{value:.0f}" if value % 1 == 0 else self.suited_to(value).number(value)

    @property
    def unit(self) -> str:
        """What follows a time."""
        return f" {self.time_unit.name}" if self.time_unit.name else ""

    def heading(self, name: str) -> str:
        """Add the unit to the heading of a row or a column of times."""
        return name + f", in{self.unit}" * bool(self.unit)

    def span(self, time: float) -> str:
        """Write a time with its unit."""
        text = self.time(time)
        # A horizon that was given as 1.5 is not 1.50, and follow-up to 4.9993 does not reach 5.00.
        if "." in text and float(text) == time:
            text = min(text, significant(time, 17), key=len)
        elif "." in text and float(text) % 1 == 0:
            text = significant(time, max(5, len(text)))
        return text + (self.unit.removesuffix("s") if time == 1 else self.unit)

    def for_times(self, *values: float) -> Wording:
        """Return one wording for several observed times, without decimals if all are whole."""
        finite = [x for x in values if math.isfinite(x)]
        return self.suited_to(*finite) if any(x % 1 for x in finite) else replace(self, decimals=0)

    def quantile(self, value: float) -> str:
        """Write a time that a curve may never reach."""
        return self.number(value) if math.isfinite(value) else "not reached"

    def times(self, *values: float) -> list[str]:
        """Write several observed times with the same decimals."""
        return [*map(self.for_times(*values).quantile, values)]

    def moment(self, time: float) -> str:
        """Write a time within a sentence."""
        return self.span(time) if self.unit else f"time {self.time(time)}"

    @property
    def level(self) -> str:
        """The heading of an interval."""
        return f"{significant(100 * (1 - self.alpha), 10)}% CI"

    def interval(self, ends: Sequence[float]) -> str:
        """Write an interval."""
        return f"{self.number(ends[0])} to {self.number(ends[1])}"


def p_text(p_value: float) -> str:
    """Write a p-value for a table."""
    if math.isnan(p_value):
        return ""
    if p_value < 0.001:
        return "< 0.001"
    return "> 0.999" if p_value > 0.999 else rounded(p_value, 3)


def p_clause(p_value: float) -> str:
    """Write a p-value as a journal wants it."""
    if p_value < 0.001:
        return "p < 0.001"
    return "p > 0.99" if p_value > 0.99 else f"p = {rounded(p_value, 3 if p_value < 0.1 else 2)}"


def data_facts(
    fit: CurveFit | ComparisonFit, words: Wording, group: int | None = None
) -> list[tuple[str, str]]:
    """List what the reader should know of the input and the fit, for one group or for all."""
    risk_set = RiskSet.of(fit.sample.table, group)
    if fit.sample.table.entered is not None:
        follow_up = "mean time under observation", words.span(risk_set.mean_time_observed())
    else:
        median = risk_set.median_follow_up()
        text = "not reached" if math.isinf(median) else words.span(median)
        follow_up = "median follow-up", f"{text}, by reverse Kaplan-Meier"
    return [*fit.description.facts, *fit.sample.facts(), follow_up]


def cuts_note(fit: CurveFit | ComparisonFit, groups: Sequence[int], until: float) -> str:
    """Say which cells were cut before a time, where, and how many subjects that left out."""
    if not (cuts := fit.model.cuts(groups, until)):
        return ""
    named = [
        f"{fit.model.table.cell_name(cell)} at {time_text(time)} ({left:,.0f} left)"
        for time, cell, left in cuts[:_MOST_CUTS_NAMED]
    ]
    more = f"; and {len(cuts) - len(named):,} more" * (len(cuts) > len(named))
    return (
        f"Thin tails were cut (min_at_risk={fit.description.min_at_risk}), which leaves out the "
        f"later follow-up of {counted_noun(sum(x[2] for x in cuts), 'subject')}: "
        f"{'; '.join(named)}{more}."
    )


def extrapolation_note(fit: ComparisonFit) -> str:
    """Say in a line how much of a test is extrapolated. It is empty if nothing is."""
    if (found := fit.area_bounds) is None:
        return ""
    shares = f"up to {percent(found.share.max())} of a group"
    if len(found.share) == 2:
        shares = and_list(
            [f"{percent(x)} of {fit.sample.group_title(k)}" for k, x in enumerate(found.share) if x]
        )
    limit, key = fit.model.observed_until(fit.groups), fit.description.extrapolation.key
    return (
        f"{key} past {limit.name}: {shares}. {cuts_note(fit, fit.groups, float(fit.tau))}".strip()
    )


def untested_levels(table: pd.DataFrame, names: tuple[Label, ...]) -> str:
    """Count the levels of a screen that have no test, and name a few. It is empty for none."""
    labels = table.index[table["difference"].isna()].tolist()
    if "reference" in table.attrs:
        labels = [x for x in labels if x != table.attrs["reference"]]
    if not labels:
        return ""
    named = [titled(x, names, "group" * bool(names)).strip() for x in labels[:_MOST_NAMED]]
    more = [f"{len(labels) - len(named):,} more"] * (len(labels) > len(named))
    return f"{counted_noun(len(labels), 'level')} could not be tested: {and_list(named + more)}."


def effect_wording(fit: TwoSampleFit, decimals: int) -> Wording:
    """Return a wording with decimals enough for the difference."""
    words = Wording(decimals, fit.sample.unit, fit.options.alpha)
    return words.suited_to(fit.difference.value, fit.difference.standard_error)


def _range_of(horizons: Floats, words: Wording) -> str:
    """Write the range of the cohorts' own horizons."""
    return " to ".join(words.times(horizons.min(), horizons.max())) + words.unit


def horizon_phrase(fit: ComparisonFit, words: Wording) -> str:
    """Say how far the areas run."""
    if isinstance(fit.tau, np.ndarray):
        return f"up to each cohort's limit of follow-up, {_range_of(fit.tau, words)}"
    return f"up to {words.moment(fit.tau)}"


def horizon_choice(fit: ComparisonFit, words: Wording) -> str:
    """Say what the horizon is, and why."""
    why = fit.horizon.reason
    if isinstance(fit.tau, np.ndarray):
        return f"{why}, {_range_of(fit.tau, words)}"
    if fit.options.tau == "adaptive":
        longest = f"chosen adaptively, up to {words.span(float(fit.horizon.tau))}"
        why = longest + f": {why}" * (fit.options.tau_grid is None)
    return f"{words.span(fit.tau)}, {why}"


def basis(sample: Sample, model: Model, said: Description) -> str:
    """Say how the subjects were weighted, and what the analysis allowed for. It may be empty."""
    # Sampling weights may themselves be an adjustment, as propensity weights are.
    plain = not (model.is_adjusted or sample.table.has_sampling_weights)
    compared = len(sample.table.group_labels) > 1
    clauses = ["unadjusted" * (plain and compared), said.weighting, sample.design_clause()]
    return "; ".join(filter(None, clauses))


def partly(fit: ComparisonFit, words: Wording) -> str:
    """Return the clause that follows a difference, if extrapolation bears on its digits."""
    return ", partly extrapolated" * words.shows(fit.area_at_stake)


def evidence(
    words: Wording, ends: Sequence[str], alternative: Alternative, p_value: float, sides: str = ""
) -> str:
    """State an interval and its p-value. The `alternative` is that of the quantity itself."""
    interval = f"{words.level} {' to '.join(ends)}"
    if alternative != "two-sided":
        side, end = ("lower", ends[0]) if alternative == "greater" else ("upper", ends[1])
        interval, sides = words.level.replace("CI", f"{side} confidence bound {end}"), "one-sided "
    return interval if math.isnan(p_value) else f"{interval}; {sides}{p_clause(p_value)}"


def allowing_for_choice(fit: ComparisonFit) -> str:
    """Return the clause that follows an adaptive test's interval and p-value, or else nothing."""
    if not isinstance(fit, TwoSampleFit) or fit.options.tau != "adaptive":
        return ""
    return (
        f"; both allow for choosing the horizon among {len(fit.comparison.candidates)} candidates"
    )


def effect_lines(fit: ComparisonFit, *, shaded: bool) -> list[str]:
    """State a test's result for a figure, in which the area may be `shaded`."""
    words = Wording(2, fit.sample.unit, fit.options.alpha)
    what = f"{capitalised(fit.sample.outcome.area_name)} {horizon_phrase(fit, words)}"
    words = effect_wording(fit, 1) if isinstance(fit, TwoSampleFit) else words
    what += ", adjusted" * fit.model.is_adjusted + partly(fit, words)
    if isinstance(fit, KSampleFit):
        return [what, f"Test of equal means: {p_clause(fit.comparison.test.p_value)}"]
    assert isinstance(fit, TwoSampleFit)
    if fit.options.method == "calonesurv":
        what, shaded = "Area by the conventions of the calonesurv package", False
    order = fit.sample.direction + " (shaded)" * shaded
    value, *ends = fit.sample.outcome.directed(fit.difference.value, *fit.interval)
    side = fit.sample.outcome.side(fit.options.alternative)
    said = evidence(words, [*map(words.number, ends)], side, fit.comparison.p_value)
    return [
        what,
        f"{order}:",
        f"{words.number(value)}{words.unit} ({said}{allowing_for_choice(fit)})",
    ]
