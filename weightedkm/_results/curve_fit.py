"""One group's curve, and what follows from it. Summaries and plots depend on this alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._cautions import Caution, warn_all
from weightedkm._core.estimates import Curve, is_at_an_end, with_exact_limits
from weightedkm._core.exposed_size import effective_at_risk
from weightedkm._core.interface import Limit, Model
from weightedkm._core.kaplan_meier import first_time_at_or_below
from weightedkm._inference.adequacy import band_cautions
from weightedkm._inference.bands import band_critical_value, default_range
from weightedkm._inference.distributions import contrast, critical_value
from weightedkm._inference.few_events import mean_intervals
from weightedkm._input.scalars import read_times
from weightedkm._naming import bound_text
from weightedkm._results.cohort_tables import Cohorts
from weightedkm._results.description import Description, Extrapolation, describe
from weightedkm._results.risk_set import RiskSet
from weightedkm._samples.sample import Sample
from weightedkm._step_function import StepFunction
from weightedkm._surface.follow_up import first_entries
from weightedkm._ties import just_after
from weightedkm._types import Extrapolate, Floats, Integers, Interval, LikelihoodRatio
from weightedkm.exceptions import FollowUpWarning, InsufficientDataError, SmallSampleWarning


@dataclass(frozen=True)
class RestrictedMean:
    """The area under a curve up to a horizon: the mean survival time, or the mean time lost.

    Attributes
    ----------
    estimate, standard_error : float
        In the unit of the durations.
    confidence_interval : tuple of float
        At the fitter's `alpha`.
    tau : float
        The horizon.
    likelihood_ratio : bool
        Whether the interval is by the likelihood ratio, as for few events. If not, it is normal.

    Examples
    --------
    >>> from weightedkm import WeightedKaplanMeierFitter
    >>> WeightedKaplanMeierFitter().fit([1, 1, 1, 5]).restricted_mean()
    RestrictedMean(estimate=2.0, standard_error=0.866..., confidence_interval=(0.30..., 3.69...),
                   tau=5.0)
    """

    estimate: float
    standard_error: float
    confidence_interval: Interval
    tau: float
    likelihood_ratio: bool = field(default=False, repr=False)


@dataclass(frozen=True, eq=False)
class CurveFit:
    """One group of a fitted model.

    `curve` is the chance of being free of the event. With competing risks a reader is shown one
    minus that, the cumulative incidence.
    """

    sample: Sample
    model: Model
    group: int
    alpha: float
    label: Any
    given_timeline: Floats | None = None
    cautions: tuple[Caution, ...] = ()
    # Whether the user asked for the model's way past the limit, and so needs no warning of it.
    accepted: bool = False
    # Whether an area's interval is by the likelihood ratio where events are few.
    may_switch: bool = True
    # False in a fit that was stored before there were exposed sizes and exact limits.
    exposed_size: bool = True

    @property
    def title(self) -> str:
        """Its group's name or, if it stands alone, its label."""
        return str(self.label)

    @cached_property
    def description(self) -> Description:
        """What was fitted, in words."""
        return describe(self.sample, self.model)

    @cached_property
    def coefficients(self) -> Floats:
        """The contrast that picks out this group."""
        return self.model.coefficients_of(self.group)

    @cached_property
    def risk_set(self) -> RiskSet:
        """Who is at risk when."""
        return RiskSet(self.model.counts_at_risk(self.group))

    @cached_property
    def cohorts(self) -> Cohorts:
        """The cohorts' own curves. A model without them is refused."""
        return Cohorts(self.sample, self.model, self.group)

    @cached_property
    def limit(self) -> Limit:
        """The limit of follow-up."""
        return self.model.limit([self.group])

    @cached_property
    def observed_until(self) -> Limit:
        """Where the curve starts to be extrapolated."""
        return self.model.observed_until([self.group])

    @cached_property
    def end_of_follow_up(self) -> Limit:
        """Where `extrapolation` stops."""
        return self.model.end_of_follow_up([self.group])

    @property
    def extrapolation(self) -> Extrapolation:
        """How the curve goes on where it is not observed."""
        goes_on = self.end_of_follow_up.known_until > self.observed_until.known_until
        return self.description.extrapolation if goes_on else self.description.held_flat

    @cached_property
    def curve(self) -> Curve:
        """The curve."""
        return self.model.curve(self.coefficients)

    @cached_property
    def companions(self) -> dict[str, StepFunction]:
        """Other curves to show beside it, by name."""
        return self.model.companion_curves(self.group)

    @cached_property
    def pointwise(self) -> tuple[Floats, Floats]:
        """The lower and upper ends of the interval at each step of the curve."""
        margin = critical_value(self.alpha) * self.curve.standard_error
        lower, upper = self.model.interval(self.curve.estimate, margin)
        return self.model.lower_limit(self.group, self.curve, lower, self.alpha), upper

    @cached_property
    def first_entry(self) -> float:
        """When the first subject comes under observation. Up to then the curve is not known."""
        table = self.model.table
        if table.entered is None:
            return 0.0
        own = self.model.counted & (table.group == self.group)
        return float(first_entries(table)[own].min())

    def at(self, times: Floats) -> Floats:
        """Return the curve, its standard error and its limits, as four rows, to be reported.

        Unlike `pointwise`, a value of 0 or 1 has an exact limit, and one before any entry is NaN.
        """
        rows = self.curve.rows_at(times)
        columns = self.curve.estimate, self.curve.standard_error, *self.pointwise
        found = np.array([x[rows] for x in columns])
        if not self.exposed_size:
            return found
        found[:, (times > 0) & (times <= just_after(self.first_entry))] = np.nan
        # At time 0 a curve is 1 by definition.
        if (ends := is_at_an_end(*found[:2]) & ((times > 0) | (found[0] < 0.5))).any():
            sizes = effective_at_risk(
                self.model.followed_curves(area=False), self.group, times[ends]
            )
            estimate, _, lower, upper = found[:, ends]
            found[2:, ends] = with_exact_limits(estimate, lower, upper, sizes, self.alpha)
        return found

    @property
    def timeline(self) -> Floats:
        """The times at which tables show the curve."""
        return self.curve.times if self.given_timeline is None else self.given_timeline

    @cached_property
    def unique_times(self) -> Floats:
        """The times of the curve's steps. Time 0 is one only if it is in the data."""
        return self.curve.times[int(self.model.table.time.min() > 0) :]

    def warn_of(self, times: Floats, what: str, *, shown: bool = False) -> None:
        """Warn of what the curve rests on at some times.

        Extrapolation needs no warning where it is `shown` beside the values.
        """
        groups, latest = [self.group], float(times[np.isfinite(times)].max(initial=0.0))
        cautions = past_limit(self.sample, self.model, groups, latest, what, self.accepted or shown)
        warn_all(cautions + self.model.value_cautions(groups, latest), already=self.cautions)

    def rows_at(self, times: Floats) -> Integers:
        """Return the curve's step at each time, warning of those past the limit."""
        self.warn_of(times, "Some of the times are")
        return self.curve.rows_at(times)

    def quantile(self, level: float) -> float:
        """Return the first time at which the curve is at or below `level`."""
        return first_time_at_or_below(self.curve.times, self.curve.estimate, level)

    def quantile_interval(self, level: float) -> Interval:
        """Return the times at which the ends of the pointwise interval first reach `level`."""
        curve, (lower, upper) = self.curve, self.pointwise
        # The interval [0, 0] of a curve that has fallen to 0 is no evidence that the truth has.
        upper = np.where(curve.estimate > 0, upper, np.inf)
        return (
            first_time_at_or_below(curve.times, lower, level),
            first_time_at_or_below(curve.times, upper, level),
        )

    def median(self) -> tuple[float, float, float, bool]:
        """Return the median, its interval, and whether any of them is past the limit."""
        times = self.quantile(0.5), *self.quantile_interval(0.5)
        return *times, self.is_extrapolated_at(*times)

    def is_extrapolated_at(self, *times: float) -> bool:
        """Tell whether any of the times is past the limit. A quantile never reached is not."""
        return any(self.observed_until.known_until < x < np.inf for x in times)

    def quantile_at_stake(self, level: float) -> tuple[float, float]:
        """Return the share that is extrapolated for a quantile, and how far it could move that.

        Like `is_extrapolated_at`, it looks at the quantile and at the ends of its interval.
        """
        times, share, stake = self.curve.times, 0.0, 0.0
        for heights in (self.curve.estimate, *self.pointwise):
            if self.is_extrapolated_at(time := first_time_at_or_below(times, heights, level)):
                found = self.model.curve_bounds(self.group, np.array([time]))
                width = (found.upper - found.lower)[0]
                early, late = (
                    first_time_at_or_below(times, heights, level + x) for x in (width, -width)
                )
                share, stake = max(share, found.share[0]), max(stake, late - early)
        return share, stake

    def horizon(self, tau: float | None, extrapolate: Extrapolate) -> float:
        """Apply the horizon rules to this group alone, and raise their warnings."""
        horizon = self.model.horizon([self.group], tau, extrapolate)
        warn_all(horizon.cautions, already=self.cautions)
        return float(horizon.tau)

    def restricted_mean(
        self,
        tau: float | None,
        extrapolate: Extrapolate,
        likelihood_ratio: LikelihoodRatio = "auto",
        *,
        lost: bool = False,
    ) -> RestrictedMean:
        """Estimate the area under the curve or, with `lost`, the area above it."""
        model, end = self.model.with_extrapolate(extrapolate), self.horizon(tau, extrapolate)
        means = model.time_lost(end) if lost else model.areas(end)
        area = contrast(means, self.coefficients, welch=False)
        if tau is not None and area.standard_error > 0:
            errors = np.full(len(self.coefficients), area.standard_error)
            warn_all(model.area_cautions([self.group], end, errors))
        rule = likelihood_ratio if self.may_switch or likelihood_ratio is True else False
        limits = partial(mean_intervals, model, end, self.alpha, exposed=self.exposed_size)
        lower, upper, used = (x[self.group].item() for x in limits(rule, lost=lost))
        if not likelihood_ratio and limits("auto")[2][self.group]:
            message = "With so few events the normal interval of a restricted mean is too narrow."
            Caution(SmallSampleWarning, message, "Use likelihood_ratio='auto'.").warn()
        return RestrictedMean(area.value, area.standard_error, (lower, upper), end, used)

    def band(self, start: Any = None, end: Any = None) -> pd.DataFrame:
        """Return the simultaneous band of `curve`."""
        return band_table(
            self.sample,
            self.model,
            self.coefficients,
            self.curve,
            self.alpha,
            (start, end),
            self.accepted,
        )


def past_limit(
    sample: Sample, model: Model, groups: Sequence[int], time: float, what: str, accepted: bool
) -> tuple[Caution, ...]:
    """Say what a value at `time` rests on. An `accepted` extrapolation needs no saying."""
    limit = model.observed_until(groups)
    if time <= limit.known_until:
        return ()
    if time > (end := model.end_of_follow_up(groups)).known_until:
        message = (
            f"{what} past {limit.name}, and too late for extrapolate='borrow': {end.reason}. It "
            "is held flat wherever nobody was at risk, as if no events happened."
        )
    elif accepted and not model.holds_flat:
        return ()
    else:
        assumption = describe(sample, model).extrapolation.assumption
        message = (
            f"{what} past {limit.name}: {limit.reason}. {assumption} "
            "survival_table shows how much rests on that, and the bounds without it."
        )
    return (Caution(FollowUpWarning, message),)


def band_table(
    sample: Sample,
    model: Model,
    coefficients: Floats,
    curve: Curve,
    alpha: float,
    bounds: tuple[Any, Any],
    accepted: bool,
    *,
    strict: bool = False,
) -> pd.DataFrame:
    """Return the band of one weighted curve, or of a difference, at each step between `bounds`.

    Unless the model's extrapolation was `accepted`, a band past the limit is warned of or, if
    `strict`, refused.
    """
    groups = np.flatnonzero(coefficients).tolist()
    limit, flat = model.limit(groups), model.holds_flat or (strict and not accepted)
    furthest = (
        limit if flat else max(limit, model.end_of_follow_up(groups), key=lambda x: x.known_until)
    )
    until = float(model.horizon(groups, None, "borrow").tau) if accepted else limit.time
    start, end = (
        default_range(model, coefficients, until)[side]
        if bound is None
        else float(read_times(name, [bound], sample.unit)[0])
        for side, (name, bound) in enumerate(zip(("start", "end"), bounds, strict=True))
    )
    if end > furthest.known_until:
        remedy = (
            ", or fit with extrapolate='borrow'" if flat else ": extrapolate='borrow' ends there"
        )
        raise InsufficientDataError(
            f"end={end:.10g} is past the limit of follow-up: {furthest.reason}. "
            f"Choose an end of at most {bound_text(furthest.time)}{remedy}."
        )
    if start > end:
        raise ValueError(f"start={start:.10g} is after end={end:.10g}. Give both, in order.")
    times = np.union1d(curve.times[(curve.times > start) & (curve.times < end)], [start, end])
    rows = curve.rows_at(times)
    critical = band_critical_value(model, coefficients, curve, rows, alpha)
    warn_all(
        band_cautions(model, coefficients)
        + past_limit(sample, model, groups, end, "The band reaches", accepted)
    )
    estimate, margin = curve.estimate[rows], critical * curve.standard_error[rows]
    if coefficients.sum() == 0:
        lower, upper = estimate - margin, estimate + margin
    else:
        lower, upper = model.interval(estimate, margin)
    return pd.DataFrame(
        {"estimate": estimate, "lower": lower, "upper": upper}, pd.Index(times, name="timeline")
    )
