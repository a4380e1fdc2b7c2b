"""The numbers that summaries and reports show, taken from the fits and given one direction.

A contrast here is always `group` minus, or over, `reference`, on the quantity that it names. With
competing risks the tests' own differences are of the time free of the event, and so run the other
way.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from weightedkm._cautions import collected
from weightedkm._core.estimates import is_at_an_end
from weightedkm._core.interface import Bounds
from weightedkm._input.numbers import DAYS_IN
from weightedkm._naming import counted_noun
from weightedkm._report.wording import Wording, horizon_phrase
from weightedkm._results.comparison_fits import (
    ComparisonFit,
    KSampleFit,
    TwoSampleFit,
    holm_among_tested,
)
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.description import HELD_FLAT
from weightedkm._samples.outcomes import Outcome
from weightedkm._samples.sample import Sample
from weightedkm._types import Alternative, Extrapolate, Floats, Measure
from weightedkm.exceptions import InsufficientDataError

_CONTRASTS = {
    "restricted_mean_difference": "difference in means",
    "restricted_mean_ratio": "ratio of means",
    "time_lost_difference": "difference in time lost",
    "time_lost_ratio": "ratio of time lost",
    "survival_difference": "survival difference",
    "risk_difference": "risk difference",
    "risk_ratio": "risk ratio",
    "hazard_ratio": "hazard ratio",
}
# By quantity: the level of the curve, and the name. An incidence names the share instead.
QUANTILES = {
    "lower_quartile": (0.75, "first quartile of survival time"),
    "median": (0.5, "median survival"),
    "upper_quartile": (0.25, "third quartile of survival time"),
}
_NOISE = 1e-9
NOT_ESTIMABLE = "not estimable"
SHARES = ("survival", "risk", "survival_difference", "risk_difference")


class Number(NamedTuple):
    """A row of a report's `estimates`."""

    quantity: str
    time: float
    group: str | None
    reference: str | None
    estimate: float
    standard_error: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    p_value: float = math.nan
    adjusted_p_value: float = math.nan
    # The largest share of a group that is extrapolated, and how far that could move the number.
    share: float = 0.0
    at_stake: float = 0.0
    # The subgroup or the test that it belongs to, in a table of those.
    part: str = ""

    @property
    def name(self) -> str:
        """What a contrast is called."""
        return _CONTRASTS[self.quantity]

    @property
    def values(self) -> tuple[float, float, float]:
        """The estimate and the ends of its interval."""
        return self.estimate, self.lower, self.upper

    @property
    def scale(self) -> int:
        """What it is multiplied by when it is written."""
        return 100 if self.quantity in SHARES else 1

    @property
    def is_known(self) -> bool:
        """Whether there is an estimate."""
        return not math.isnan(self.estimate)

    @property
    def is_ratio(self) -> bool:
        """Whether it is a ratio of two groups' values."""
        return self.quantity.endswith("_ratio")

    @property
    def direction(self) -> str:
        """Which way round a contrast is."""
        return f"{self.group} {'over' if self.is_ratio else 'minus'} {self.reference}"


@dataclass
class Finding:
    """One quantity, such as five-year survival: each group's value, and the contrasts of them."""

    name: str
    words: Wording
    numbers: list[Number]
    contrasts: list[Number] = field(default_factory=list)
    # Its name in a table, whose title names the cause.
    heading: str = ""
    # That of the contrasts, as they are shown.
    alternative: Alternative = "two-sided"
    # Why a number is absent or in doubt.
    notes: list[str] = field(default_factory=list)
    # Whether the likelihood ratio gave the groups' intervals, and whether it gave the contrasts'.
    few_events: bool = False
    few_events_compared: bool = False
    # Whether a value is 0 or 1, and so has an exact binomial limit.
    exact: bool = False
    # Whether a value is extrapolated further than the test allows its contrasts to be.
    past_limit: bool = False

    @property
    def short_name(self) -> str:
        """The quantity, without its time."""
        return self.numbers[0].quantity.replace("_", " ")

    def _wording(self, x: Number) -> Wording:
        if x.quantity in QUANTILES:
            # The groups' quantiles have the same decimals.
            return self.words.for_times(*(y for z in self.numbers for y in z.values))
        if x.is_ratio:
            # Two decimals, or enough to tell the ends from the estimate.
            return replace(self.words, decimals=2).suited_to(5 * (x.upper - x.lower))
        return self.words

    def texts(self, x: Number) -> list[str]:
        """Write an estimate and the ends of its interval. A share is in percent."""
        if x.quantity in QUANTILES:
            return [self._wording(x).quantile(y) for y in x.values]
        return [self._wording(x).number(x.scale * y) for y in x.values]

    def is_marked(self, x: Number) -> bool:
        """Tell whether extrapolation bears on the digits of a number."""
        return x.is_known and bool(x.at_stake > 0) and self._wording(x).shows(x.scale * x.at_stake)

    def compare(self, contrasts: Sequence[Number]) -> None:
        """Add contrasts of the groups' values. Each has at stake what its two groups have."""
        of_group = {x.group: x for x in self.numbers}
        for x in contrasts:
            pair = of_group[x.group], of_group[x.reference]
            stake = sum(y.at_stake for y in pair)
            if x.is_ratio and stake:
                # A ratio of time lost is of the horizon less the means.
                flips = x.quantity == "time_lost_ratio" and pair[1].quantity == "restricted_mean"
                below = pair[1].time - pair[1].estimate if flips else pair[1].estimate
                stake = (pair[0].at_stake + x.estimate * pair[1].at_stake) / max(below, 1e-300)
            self.contrasts.append(x._replace(at_stake=stake))


def suited(words: Wording, numbers: Sequence[Number]) -> Wording:
    """Give times the decimals that show two digits of a typical margin, twice the standard error.

    Percentages get one decimal, or as many as one digit of the standard error needs.
    """
    errors = []
    for x in numbers:
        # Without events, a standard error is 0 but for rounding. A table may have none. The
        # interval is about four of them wide.
        noise = _NOISE * (1 if x.quantity in SHARES else np.fmax(x.time, abs(x.estimate)))
        error = x.standard_error if x.standard_error > noise else (x.upper - x.lower) / 4
        errors += [error] * bool(noise < error < math.inf)
    error = float(np.median(errors)) if errors else math.nan
    if numbers[0].quantity in SHARES:
        return replace(words, decimals=1).suited_to(1000 * error)
    return replace(words, decimals=0).suited_to(2 * error) if errors else words


@contextmanager
def noted(notes: list[str], missing: str) -> Iterator[None]:
    """Turn what warnings found into notes. Where the data are lacking, note what is `missing`."""
    with collected() as cautions:
        try:
            yield
        except InsufficientDataError:
            notes.append(missing)
    notes += [x.finding for x in cautions]


def _pairs(fit: TwoSampleFit | KSampleFit) -> list[tuple[int, int]]:
    if isinstance(fit, KSampleFit):
        return list(zip(fit.comparison.pairs.first, fit.comparison.pairs.second, strict=True))
    return [(0, 1)]


def _titles(fit: ComparisonFit, pair: tuple[int, int]) -> tuple[str, str]:
    return fit.curves[pair[0]].title, fit.curves[pair[1]].title


def _horizon(fit: ComparisonFit) -> float:
    return math.nan if isinstance(fit.tau, np.ndarray) else float(fit.tau)


def _area_finding(sample: Sample, words: Wording, until: str) -> Finding:
    outcome = sample.outcome
    heading = "restricted mean time lost" if outcome.is_incidence else outcome.area_name
    return Finding(f"{outcome.area_name} {until}", words, [], heading=f"{heading} {until}")


def _stake(bounds: Bounds | None, position: int) -> dict[str, Any]:
    if bounds is None or not bounds.share[position]:
        return {}
    return {"share": bounds.share[position], "at_stake": (bounds.upper - bounds.lower)[position]}


def means(fit: ComparisonFit, words: Wording) -> Finding:
    """Return a test's restricted means or, with competing risks, the mean times lost."""
    sample, frame, columns = (
        fit.sample,
        fit.means(),
        ["estimate", "standard_error", "lower", "upper"],
    )
    if sample.outcome.is_incidence:
        columns = ["time_lost", "standard_error", "time_lost_lower", "time_lost_upper"]
    until, rows = horizon_phrase(fit, words), frame[columns].to_numpy()
    if not isinstance(fit.tau, np.ndarray):
        until = f"up to {moment(sample, words, fit.tau)}"
    found = _area_finding(sample, words, until)
    found.alternative = sample.outcome.side(fit.options.alternative)
    for k in sample.declared_order:
        x = Number(sample.outcome.area, _horizon(fit), fit.curves[k].title, None, *rows[k])
        found.numbers.append(x._replace(**_stake(fit.area_bounds, k)))
    return replace(found, few_events=bool(frame.attrs["likelihood_ratio"]))


def difference(outcome: Outcome, tau: float, pair: tuple[str, str], row: Sequence[float]) -> Number:
    """Make a difference of areas from a test's own: its error, limits and p-values follow it."""
    value, lower, upper = outcome.directed(row[0], row[2], row[3])
    return Number(f"{outcome.area}_difference", tau, *pair, value, row[1], lower, upper, *row[4:])  # type: ignore[arg-type]


def differences(fit: TwoSampleFit | KSampleFit) -> list[Number]:
    """Return the differences of those means."""
    if isinstance(fit, KSampleFit):
        rows = fit.pairwise().to_numpy().tolist()
    else:
        value, error = fit.difference.value, fit.difference.standard_error
        rows = [[value, error, *fit.interval, fit.comparison.p_value]]
    return [
        difference(fit.sample.outcome, _horizon(fit), _titles(fit, pair), row)
        for pair, row in zip(_pairs(fit), rows, strict=True)
    ]


def ratios(fit: TwoSampleFit) -> list[Number]:
    """Return the ratios of two groups' means and times lost, as far as they have a meaning."""
    found = {"restricted_mean_ratio": fit.ratio, "time_lost_ratio": fit.time_lost_ratio}
    return [
        Number(quantity, _horizon(fit), *_titles(fit, (0, 1)), value, math.nan, *ends)
        for quantity, (value, ends) in list(found.items())[fit.sample.outcome.is_incidence :]
        if not math.isnan(value)
    ]


def curve_mean(fit: CurveFit, words: Wording, tau: float | None) -> Finding:
    """Return one curve's restricted mean or time lost. Past the limit it follows the curve."""
    late, outcome = tau is not None and tau > fit.observed_until.known_until, fit.sample.outcome
    rule: Extrapolate = "flat" if fit.extrapolation.key == HELD_FLAT else "borrow"
    notes: list[str] = []
    with noted(notes, "There is no restricted mean, since the follow-up does not span its range."):
        mean = fit.restricted_mean(tau, rule if late else False, lost=outcome.is_incidence)
        bounds = fit.model.with_extrapolate(rule).area_bounds(mean.tau) if late else None
        values = (mean.estimate, mean.standard_error, *mean.confidence_interval)
        x = Number(outcome.area, mean.tau, fit.title, None, *values, **_stake(bounds, fit.group))
        found = _area_finding(
            fit.sample, suited(words, [x]), f"up to {moment(fit.sample, words, x.time)}"
        )
        return replace(found, numbers=[x], notes=notes, few_events=mean.likelihood_ratio)
    return Finding(outcome.area_name, words, [], notes=notes)


def medians(curves: Sequence[CurveFit], words: Wording) -> Finding | None:
    """Return the medians. Neither an incidence nor net survival is reported by its median."""
    outcome = curves[0].sample.outcome
    return None if outcome.is_incidence or outcome.is_net else quantiles(curves, words, "median")


def quantiles(curves: Sequence[CurveFit], words: Wording, quantity: str) -> Finding:
    """Return the times at which the curves reach one of `QUANTILES`."""
    level, name = QUANTILES[quantity]
    if curves[0].sample.outcome.is_incidence:
        name = f"time to {1 - level:.0%} cumulative incidence"
    found = Finding(name, words, [], heading=name)
    for fit in curves:
        value, ends, stake = fit.quantile(level), (math.nan, math.nan), (0.0, 0.0)
        with noted(found.notes, f"The {name} has no interval, since the data are too few."):
            ends, stake = fit.quantile_interval(level), fit.quantile_at_stake(level)
        x = Number(quantity, math.nan, fit.title, None, value, math.nan, *ends)
        found.numbers.append(x._replace(share=stake[0], at_stake=stake[1]))
    return found


def at_time(curves: Sequence[CurveFit], words: Wording, time: float) -> Finding:
    """Return survival or, with competing risks, the risk at one time, if anybody reaches it."""
    sample, outcome = curves[0].sample, curves[0].sample.outcome
    when, points = moment(sample, words, time), np.array([time])
    heading = "cumulative incidence" if outcome.is_incidence else outcome.name
    found = Finding(f"{outcome.name} at {when}", words, [], heading=f"{heading} at {when}")
    for fit in curves:
        (value,), (error,), *ends = fit.at(points)
        lower, upper = np.sort(outcome.shown(np.ravel(ends)))
        x = Number(outcome.value, time, fit.title, None, outcome.shown(value), error, lower, upper)
        if fit.is_extrapolated_at(time):
            x = x._replace(**_stake(fit.model.curve_bounds(fit.group, points), 0))
        if time > (end := fit.end_of_follow_up).known_until:
            x = Number(outcome.value, time, fit.title, None, math.nan)
            found.notes.append(f"There is no estimate at {when}: {end.reason}.")
        elif not x.is_known:
            start = moment(sample, words, fit.first_entry)
            who = f" in {fit.title}" * (len(curves) > 1)
            reason = f"nobody{who} enters before {start}"
            found.notes.append(f"There is no estimate at {when}: {reason}.")
        elif time > 0 and is_at_an_end(value, error):
            found.exact = True
        found.numbers.append(x)
    return replace(found, words=suited(words, found.numbers))


def compared_at(fit: TwoSampleFit | KSampleFit, words: Wording, time: float) -> Finding:
    """Return the same for a test's groups, with the contrasts of those that can be compared."""
    order, outcome = fit.sample.declared_order, fit.sample.outcome
    found, when = (
        at_time([fit.curves[k] for k in order], words, time),
        moment(fit.sample, words, time),
    )
    found.alternative, reached = outcome.side(fit.options.alternative), []
    for group, x in zip(order, found.numbers, strict=True):
        why = f"The curve of {x.group} is not compared at {when}, past its limit of follow-up."
        # The comparison raises these warnings again.
        with noted(found.notes, why), collected():
            if x.is_known:
                fit.model.horizon([group], time, fit.options.extrapolate, "time")
                reached.append(group)
    found.past_limit = len(reached) < sum(x.is_known for x in found.numbers)
    measures: dict[Measure, str] = {"survival": "survival_difference"}
    if outcome.is_incidence:
        measures = {"risk_difference": "risk_difference", "risk_ratio": "risk_ratio"}
    pairs = [pair for pair in _pairs(fit) if {*pair} <= {*reached}]
    with noted(found.notes, f"The groups are not compared at {when}, as their data are too few."):
        for measure, quantity in measures.items() if pairs else ():
            frame = fit.pairs_at(np.array([time]), measure, *np.transpose(pairs))
            if isinstance(fit, KSampleFit):
                frame["adjusted_p_value"] = holm_among_tested(frame["p_value"].to_numpy())
            rows = zip(pairs, frame.to_numpy().tolist(), strict=True)
            found.compare([Number(quantity, time, *_titles(fit, x), *row) for x, row in rows])
            found.few_events_compared |= bool(frame.attrs["likelihood_ratio"])
    return found


def _year(sample: Sample) -> float:
    return DAYS_IN["years"] / DAYS_IN[str(sample.unit.name)]


def moment(sample: Sample, words: Wording, time: float) -> str:
    """Write a time. Net survival is known by its years, whatever the unit of the durations."""
    if sample.outcome.is_net and round(years := time / _year(sample), 9) % 1 == 0:
        return counted_noun(years, "year")
    return words.moment(time)


def usual_times(fit: CurveFit) -> Floats:
    """Return the times at which net survival is reported: 1, 5 and 10 years, or else earlier."""
    year, end = _year(fit.sample), min(fit.end_of_follow_up.time, float(fit.curve.times[-1]))
    # Five years of whole days end a quarter of a day early. That last day is then reported.
    followed = end / year + 1 / 365
    years = np.array([x for x in ((1, 5, 10) if followed >= 5 else (1, 3)) if x <= followed])
    return np.minimum(years * year, end) if len(years) else np.array([end])
