"""The DataFrames of a fitted curve, in lifelines' shapes where lifelines has them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._results.curve_fit import CurveFit
from weightedkm._ties import just_after
from weightedkm._types import Floats


@dataclass(frozen=True, eq=False)
class CurveTables:
    """Builds each table on first use."""

    fit: CurveFit
    # As it was given to ``fit``, for reading the outcomes of a score alike.
    event_value: Any = None

    def _over_time(self, columns: dict[Any, Floats]) -> pd.DataFrame:
        timeline = self.fit.timeline
        if self.fit.given_timeline is not None:
            rows = self.fit.curve.rows_at(timeline)
            columns = {name: column[rows] for name, column in columns.items()}
        return pd.DataFrame(columns, pd.Index(timeline, name="timeline", copy=True))

    def _interval(self, lower: Floats, upper: Floats) -> pd.DataFrame:
        label, level = self.fit.label, 1 - self.fit.alpha
        return self._over_time(
            {f"{label}_lower_{level:g}": lower, f"{label}_upper_{level:g}": upper}
        )

    @cached_property
    def survival_function(self) -> pd.DataFrame:
        """The weighted curve."""
        return self._over_time({self.fit.label: self.fit.curve.estimate})

    @cached_property
    def cumulative_density(self) -> pd.DataFrame:
        """One minus the weighted curve."""
        return self._over_time({self.fit.label: 1 - self.fit.curve.estimate})

    @cached_property
    def confidence_interval(self) -> pd.DataFrame:
        """The pointwise interval of the curve."""
        return self._interval(*self.fit.pointwise)

    @cached_property
    def density_interval(self) -> pd.DataFrame:
        """The pointwise interval of one minus the curve."""
        lower, upper = self.fit.pointwise
        return self._interval(1 - upper, 1 - lower)

    @cached_property
    def variance(self) -> pd.Series:
        """The variance of the curve."""
        return self._over_time({"variance": self.fit.curve.standard_error**2})["variance"]

    @cached_property
    def cohort_curves(self) -> pd.DataFrame:
        """Every cohort's survival or, with competing risks, its incidence."""
        return self.fit.sample.outcome.shown(self.fit.cohorts.curves_at(self.fit.timeline))

    @cached_property
    def incidence_by_cause(self) -> pd.DataFrame:
        """The incidence of the event and of each competing cause."""
        return self._over_time(self.fit.cohorts.incidence_by_cause(self.fit.curve))

    @cached_property
    def event_table(self) -> pd.DataFrame:
        """Counts at each time."""
        return self.fit.risk_set.event_table(*self.fit.sample.provenance.causes[:1])

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each cohort and one for the population."""
        return self.fit.cohorts.summary(self.fit.limit.time, self.fit.quantile(0.5))


def flipped(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Turn a table of a curve, `name`, and its intervals into one of one minus the curve."""
    columns = {name: 1 - frame[name]}
    for lower, upper in (("lower", "upper"), ("lower_bound", "upper_bound")):
        if lower in frame:
            columns |= {lower: 1 - frame[upper], upper: 1 - frame[lower]}
    return frame.assign(**columns)


def survival_table(fit: CurveFit, times: Floats) -> pd.DataFrame:
    """Tabulate the counts and the curve at some times, with how much of it is extrapolated."""
    times = np.unique(times)
    (estimate, errors, lower, upper), bounds = (
        fit.at(times),
        fit.model.curve_bounds(fit.group, times),
    )
    name = fit.sample.outcome.column
    frame = fit.risk_set.period_table(times).assign(
        **{name: estimate},
        standard_error=errors,
        lower=lower,
        upper=upper,
        extrapolated=bounds.share,
        lower_bound=np.where(np.isnan(estimate), np.nan, bounds.lower),
        upper_bound=np.where(np.isnan(estimate), np.nan, bounds.upper),
        **{x: curve(just_after(times)) for x, curve in fit.companions.items()},
    )
    return fit.sample.annotate(flipped(frame, name) if fit.sample.competing else frame)
