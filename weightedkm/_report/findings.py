"""The numbers that summaries and reports show, taken from the fits and given one direction.

A contrast here is always `group` minus, or over, `reference`, on the quantity that it names. With
competing risks the tests' own differences are of the time free of the event, and so run the other
way.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from weightedkm._cautions import collected
from weightedkm._core.estimates import is_at_an_end
from weightedkm._input.numbers import DAYS_IN
from weightedkm._naming import counted_noun
from weightedkm._report.wording import Wording, horizon_phrase
from weightedkm._results.comparison_fits import ComparisonFit, KSampleFit, TwoSampleFit
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.curve_tables import survival_table
from weightedkm._results.description import HELD_FLAT
from weightedkm._samples.sample import Sample
from weightedkm._types import Extrapolate, Floats, Measure
from weightedkm.exceptions import InsufficientDataError

_CONTRASTS = {
    "restricted_mean_difference": "difference in means",
    "restricted_mean_ratio": "ratio of means",
    "time_lost_difference": "difference in time lost",
    "time_lost_ratio": "ratio of time lost",
    "survival_difference": "survival difference",
    "risk_difference": "risk difference",
    "risk_ratio": "risk ratio",
}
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
    # Whether the table marks it with an asterisk.
    extrapolated: bool = False
    # The subgroup or the test that it belongs to, in a table of those.
    part: str = ""

    @property
    def name(self) -> str:
        """What a contrast is called."""
        return _CONTRASTS[self.quantity]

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

    def negated(self) -> "Number":
        """Return the difference with its sign changed."""
        return self._replace(estimate=0.0 - self.estimate, lower=-self.upper, upper=-self.lower)


@dataclass
class Finding:
    """One quantity, such as five-year survival: each group's value, and the contrasts of them."""

    name: str
    words: Wording
    numbers: list[Number]
    contrasts: list[Number] = field(default_factory=list)
    # Why a number is absent or in doubt.
    notes: list[str] = field(default_factory=list)
    # Whether the likelihood ratio gave the groups' intervals, and whether it gave the contrasts'.
    few_events: bool = False
    few_events_compared: bool = False
    # Whether a value is 0 or 1, and so has an exact binomial limit.
    exact: bool = False

    @property
    def short_name(self) -> str:
        """The quantity, without its time."""
        return self.numbers[0].quantity.replace("_", " ")

    def texts(self, x: Number) -> list[str]:
        """Write an estimate and the ends of its interval. A share is in percent."""
        values, words = [x.estimate, x.lower, x.upper], self.words
        if x.quantity == "median":
            # The groups' medians have the same decimals.
            others = [y for z in self.numbers for y in (z.estimate, z.lower, z.upper)]
            return words.times(*values, *others)[:3]
        if x.is_ratio:
            # Two decimals, or enough to tell the ends from the estimate.
            words = replace(words, decimals=2).suited_to(5 * (x.upper - x.lower))
        return [words.number(100 * y if x.quantity in SHARES else y) for y in values]


def suited(words: Wording, numbers: Sequence[Number]) -> Wording:
    """Give times the decimals that show two digits of a typical margin, twice the standard error.

    Percentages get one decimal, or as many as one digit of the standard error needs.
    """
    # A table may have only the intervals, which are about four standard errors wide.
    errors = [
        x.standard_error if x.standard_error > 0 else (x.upper - x.lower) / 4 for x in numbers
    ]
    errors = [x for x in errors if 0 < x < math.inf]
    error = float(np.median(errors)) if errors else math.nan
    if numbers[0].quantity in SHARES:
        return replace(words, decimals=1).suited_to(1000 * error)
    return replace(words, decimals=0).suited_to(2 * error) if errors else words


@contextmanager
def noted(notes: list[str], missing: str) -> Iterator[None]:
    """Turn warnings into notes, and also a lack of data, which leaves something `missing`."""
    with collected() as cautions:
        try:
            yield
        except InsufficientDataError as error:
            notes.append(f"{missing} {error}")
    notes += [x.message for x in cautions]


def _pairs(fit: TwoSampleFit | KSampleFit) -> list[tuple[str, str]]:
    pairs = [(0, 1)]
    if isinstance(fit, KSampleFit):
        pairs = list(zip(fit.comparison.pairs.first, fit.comparison.pairs.second, strict=True))
    return [(fit.curves[a].title, fit.curves[b].title) for a, b in pairs]


def _horizon(fit: ComparisonFit) -> float:
    return math.nan if isinstance(fit.tau, np.ndarray) else float(fit.tau)


def means(fit: ComparisonFit, words: Wording) -> Finding:
    """Return a test's restricted means or, with competing risks, the mean times lost."""
    frame, columns = fit.means(), ["estimate", "standard_error", "lower", "upper"]
    if fit.sample.competing:
        columns = ["time_lost", "standard_error", "time_lost_lower", "time_lost_upper"]
    rows, late = frame[columns].to_numpy(), frame.get("extrapolated", 0 * frame["size"]).to_numpy()
    numbers = [
        Number(
            fit.sample.outcome.area, _horizon(fit), fit.curves[k].title, None, *rows[k]
        )._replace(extrapolated=bool(late[k]))
        for k in fit.sample.declared_order
    ]
    name = f"{fit.sample.outcome.area_name} {horizon_phrase(fit, words)}"
    if fit.sample.outcome.is_net and not isinstance(fit.tau, np.ndarray):
        name = f"{fit.sample.outcome.area_name} up to {moment(fit.sample, words, fit.tau)}"
    return Finding(name, words, numbers, few_events=bool(frame.attrs["likelihood_ratio"]))


def differences(fit: TwoSampleFit | KSampleFit) -> list[Number]:
    """Return the differences of those means."""
    if isinstance(fit, KSampleFit):
        rows = fit.pairwise().to_numpy().tolist()
    else:
        value, error = fit.difference.value, fit.difference.standard_error
        rows = [[value, error, *fit.interval, fit.comparison.p_value]]
    quantity = f"{fit.sample.outcome.area}_difference"
    found = [
        Number(quantity, _horizon(fit), *pair, *row)
        for pair, row in zip(_pairs(fit), rows, strict=True)
    ]
    return [x.negated() for x in found] if fit.sample.competing else found


def ratios(fit: TwoSampleFit) -> list[Number]:
    """Return the ratios of two groups' means and times lost, as far as they have a meaning."""
    found = {"restricted_mean_ratio": fit.ratio, "time_lost_ratio": fit.time_lost_ratio}
    return [
        Number(quantity, _horizon(fit), *_pairs(fit)[0], value, math.nan, *ends)
        for quantity, (value, ends) in list(found.items())[fit.sample.competing :]
        if not math.isnan(value)
    ]


def curve_mean(fit: CurveFit, words: Wording, tau: float | None) -> Finding:
    """Return one curve's restricted mean or time lost. Past the limit it follows the curve."""
    late = tau is not None and tau > fit.observed_until.known_until
    rule: Extrapolate = "flat" if fit.extrapolation == HELD_FLAT else "borrow"
    found = Finding(fit.sample.outcome.area_name, words, [])
    with noted(found.notes, "There is no restricted mean."):
        mean = fit.restricted_mean(tau, rule if late else False, lost=fit.sample.competing)
        values = (mean.estimate, mean.standard_error, *mean.confidence_interval)
        number = Number(
            fit.sample.outcome.area, mean.tau, fit.title, None, *values, extrapolated=late
        )
        found.name += f" up to {moment(fit.sample, words, mean.tau)}"
        found.numbers, found.words = [number], suited(words, [number])
        found.few_events = mean.likelihood_ratio
    return found


def medians(curves: Sequence[CurveFit], words: Wording) -> Finding | None:
    """Return the medians. Neither an incidence nor net survival is reported by its median."""
    if curves[0].sample.outcome.is_incidence or curves[0].sample.outcome.is_net:
        return None
    found = Finding("median survival", words, [])
    for fit in curves:
        median, ends = fit.quantile(0.5), (math.nan, math.nan)
        with noted(found.notes, "The medians have no intervals."):
            ends = fit.quantile_interval(0.5)
        late = fit.is_extrapolated_at(median, *ends)
        found.numbers.append(
            Number("median", math.nan, fit.title, None, median, math.nan, *ends, extrapolated=late)
        )
    return found


def at_time(curves: Sequence[CurveFit], words: Wording, time: float) -> Finding:
    """Return survival or, with competing risks, the risk at one time, if anybody reaches it."""
    sample, when = curves[0].sample, moment(curves[0].sample, words, time)
    quantity, column = sample.outcome.value, sample.outcome.column
    found = Finding(f"{sample.outcome.name} at {when}", words, [])
    for fit in curves:
        row = survival_table(fit, np.array([time])).iloc[0]
        values, late = row[[column, "standard_error", "lower", "upper"]], row["extrapolated"] > 0
        if time > (end := fit.end_of_follow_up).known_until:
            values, late = [math.nan], False
            found.notes.append(f"There is no estimate at {when}: {end.reason}.")
        elif math.isnan(row[column]):
            start = moment(sample, words, fit.first_entry)
            who = f" in {fit.title}" * (len(curves) > 1)
            reason = f"nobody{who} enters before {start}"
            found.notes.append(f"There is no estimate at {when}: {reason}.")
        elif time > 0 and is_at_an_end(row[column], row["standard_error"]):
            found.exact = True
        number = Number(quantity, time, fit.title, None, *values)
        found.numbers.append(number._replace(extrapolated=bool(late)))
    return replace(found, words=suited(words, found.numbers))


def compared_at(fit: TwoSampleFit | KSampleFit, words: Wording, time: float) -> Finding:
    """Return the same for a test's groups, with their contrasts."""
    found = at_time([fit.curves[k] for k in fit.sample.declared_order], words, time)
    if found.notes:
        return found
    measures: dict[Measure, str] = {"survival": "survival_difference"}
    if fit.sample.competing:
        measures = {"risk_difference": "risk_difference", "risk_ratio": "risk_ratio"}
    with noted(found.notes, f"The groups are not compared at {moment(fit.sample, words, time)}."):
        for measure, quantity in measures.items():
            frame = fit.difference_at(np.array([time]), measure)
            rows = zip(_pairs(fit), frame.to_numpy().tolist(), strict=True)
            found.contrasts += [Number(quantity, time, *pair, *row) for pair, row in rows]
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
