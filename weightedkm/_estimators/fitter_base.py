"""What the fitters of one curve share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self, overload

import numpy as np
import pandas as pd
from sklearn.utils.metadata_routing import UNUSED

from weightedkm._cautions import Caution
from weightedkm._estimators.base import plot_survival_function
from weightedkm._estimators.lifelines_methods import LifelinesCurve, LifelinesSurvival
from weightedkm._fit.models import fit_weighted_curve
from weightedkm._fit.parameters import read_extrapolate, read_likelihood_ratio
from weightedkm._input import scalars
from weightedkm._naming import time_text
from weightedkm._report.curve_summaries import curve_summary
from weightedkm._report.rendering import Document
from weightedkm._results.curve_fit import CurveFit, RestrictedMean
from weightedkm._results.curve_tables import CurveTables, flipped, survival_table
from weightedkm._results.predictions import concordance, holds_rows, predict_means
from weightedkm._results.survival_by_cohort import cohorts_table
from weightedkm._samples.reading import read_outcomes
from weightedkm._samples.sample import Sample
from weightedkm._types import (
    ColumnLike,
    ExtrapolateOption,
    Floats,
    FrameLike,
    Interval,
    Label,
    LikelihoodRatio,
    StatusCodes,
    Time,
    Times,
)
from weightedkm.exceptions import FollowUpWarning, InsufficientDataError


class CurveEstimator(LifelinesCurve):
    """A fitted curve, of survival or of cumulative incidence."""

    label: Label
    risk_scores: bool = False
    tau: Time | None = None
    # Programs that route metadata were written before these two arguments, and must keep working.
    __metadata_request__fit: ClassVar = {"sample_weight": False}
    __metadata_request__predict: ClassVar = {"interpolate": UNUSED}

    @classmethod
    def _of(cls, fit: CurveFit, **parameters: Any) -> Self:
        """Wrap one group of a fitted test."""
        fitter = cls()
        vars(fitter).update(parameters, alpha=fit.alpha, label=fit.label, _state=CurveTables(fit))
        return fitter

    def _name(self, label: Label, sample: Sample) -> Label:
        """Choose the label of one fit, or else the estimator's, or else the default."""
        return next(x for x in (label, self.label, sample.outcome.labels[0]) if x is not None)

    def _area(
        self, tau: Any, extrapolate: Any, likelihood_ratio: Any, *, lost: bool
    ) -> RestrictedMean:
        fit, unit = self._fitted.fit, self._sample.unit
        end = None if tau is None else scalars.read_time("tau", tau, unit)
        rule, method = read_extrapolate(extrapolate), "restricted_mean" + "_time_lost" * lost
        try:
            mean = fit.restricted_mean(
                end, rule, read_likelihood_ratio(likelihood_ratio), lost=lost
            )
        except InsufficientDataError as error:
            if rule or end is None or end <= fit.limit.known_until:
                raise
            reach = fit.model.with_extrapolate("borrow").end_of_follow_up([fit.group]).known_until
            raise InsufficientDataError(
                f"{error} The fitter's own extrapolate is for its curve only. Pass it to this call "
                f"too: {method}({end:.10g}, extrapolate='{'borrow' if end <= reach else 'flat'}')."
            ) from None
        if tau is None and (own := self._read_tau(self._sample)) not in (None, mean.tau):
            message = (
                f"{method}() took its default horizon, {time_text(mean.tau)}. The fitter's tau is "
                f"for predict(X) and score only. To use it here, call {method}({own:.10g})."
            )
            Caution(FollowUpWarning, message).warn()
        return mean

    @abstractmethod
    def _means(self, X: FrameLike, tau: float | None) -> tuple[Floats, float]:
        """Return the restricted mean of each row of X, and the horizon."""

    def _read_tau(self, sample: Sample) -> float | None:
        return None if self.tau is None else scalars.read_time("tau", self.tau, sample.unit)

    def _predict_means(self, X: FrameLike) -> tuple[Floats, float]:
        fit, tau = self._fitted.fit, self._read_tau(self._sample)
        # Whoever sets the horizon of a prediction has accepted the extrapolation up to it.
        if tau is not None and tau > fit.end_of_follow_up.known_until:
            fit.warn_of(np.array([tau]), "The fitter's tau is")
        return self._means(X, tau)

    @property
    def _sample(self) -> Sample:
        return self._fitted.fit.sample

    def _curves(self) -> tuple[Sequence[CurveFit], None]:
        return [self._fitted.fit], None

    def _at_times(self, values: Floats, times: Times, label: Label) -> pd.Series:
        points = self._times(times)
        name = self._fitted.fit.label if label is None else label
        return pd.Series(values[self._fitted.fit.rows_at(points)], points, name=name)

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """The cumulative incidence, under lifelines' name for it."""
        return self._fitted.cumulative_density

    @property
    def confidence_interval_cumulative_density_(self) -> pd.DataFrame:
        """The pointwise interval of `cumulative_density_`."""
        return self._fitted.density_interval

    @property
    def event_table(self) -> pd.DataFrame:
        """The numbers at risk, of events and censored at each time."""
        return self._fitted.event_table

    @property
    def timeline(self) -> Floats:
        """The times at which the tables show the curve."""
        return self._fitted.fit.timeline.copy()

    @property
    def limit_(self) -> float:
        """The limit of follow-up, past which the curve is extrapolated."""
        return self._fitted.fit.limit.time

    @overload
    def predict(self, times: Time, interpolate: bool = False) -> float: ...
    @overload
    def predict(self, times: Sequence[Time], interpolate: bool = False) -> pd.Series: ...
    @overload
    def predict(self, times: FrameLike, interpolate: bool = False) -> Floats | Any: ...
    def predict(self, times: Any, interpolate: bool = False) -> Any:
        """Evaluate the curve, or for a two-dimensional ``X`` give each row a restricted mean.

        With competing risks the curve is the cumulative incidence. Past the limit of follow-up it
        is extrapolated, with a warning.

        Parameters
        ----------
        times : float, array-like of shape (n_times,), or X of shape (n_rows, n_features)
            Times, or the columns that define the cohorts.
        interpolate : bool, default False
            As in lifelines, join the curve's values at the observed times by straight lines.

        Returns
        -------
        float, Series or ndarray
            A float for one time and a Series for several, as in lifelines. For ``X``, the mean
            time that each row's cohort is free of the event up to the fitter's `tau`, so that
            higher means longer; or with ``risk_scores=True`` the mean time lost to the event.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> wkm = WeightedKaplanMeierFitter().fit([1, 3, 2, 6], cohorts=list("aabb"))
        >>> wkm.predict(2), wkm.predict(2.5, interpolate=True)
        (0.5, 0.375)
        >>> wkm.predict([["a"], ["b"]])
        array([2., 4.])
        """
        interpolate = scalars.read_flag("interpolate", interpolate)
        if holds_rows(self._fitted.fit, times):
            if interpolate:
                raise ValueError("interpolate is for times, and this is a table X. Drop it.")
            means, tau = self._predict_means(times)
            return tau - means if scalars.read_flag("risk_scores", self.risk_scores) else means
        curve = self._fitted.fit.curve
        heights = self._sample.outcome.shown(curve.estimate)
        values = self._at_times(heights, times, None)
        if interpolate:
            values[:] = np.interp(values.index, curve.times, heights)
        return float(values.iloc[0]) if len(values) == 1 else values

    def cumulative_density_at_times(self, times: Times, label: Label = None) -> pd.Series:
        """Evaluate the cumulative incidence: the chance of having had the event by each time.

        Parameters
        ----------
        times : float or array-like
            In any order. Those past the limit of follow-up raise a warning.
        label : str, optional
            The name of the result.

        Returns
        -------
        Series

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> WeightedKaplanMeierFitter().fit([1, 3]).cumulative_density_at_times(3).tolist()
        [1.0]
        """
        return 1 - self._at_times(self._fitted.fit.curve.estimate, times, label)

    def standard_error_at_times(self, times: Times, label: Label = None) -> pd.Series:
        """Evaluate the standard error, with the arguments of `cumulative_density_at_times`.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> WeightedKaplanMeierFitter().fit([1, 2, 3, 4]).standard_error_at_times(2).tolist()
        [0.25]
        """
        return self._at_times(self._fitted.fit.curve.standard_error, times, label)

    def confidence_band(self, start: Time | None = None, end: Time | None = None) -> pd.DataFrame:
        """Return a simultaneous confidence band, which covers the curve from `start` to `end`.

        Parameters
        ----------
        start, end : float or timedelta, optional
            By default the first and ninth deciles of the event times up to `limit_`. Outside
            these, too few events or subjects remain for the band to keep its level. A later `end`
            is allowed as far as the curve can borrow.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper`` at each step.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> wkm = WeightedKaplanMeierFitter().fit(range(1, 101))
        >>> wkm.confidence_band().loc[50].round(2).tolist()
        [0.5, 0.34, 0.64]
        """
        band = self._fitted.fit.band(start, end)
        return flipped(band, "estimate") if self._sample.competing else band

    def at_risk_table(self, times: Times | None = None) -> pd.DataFrame:
        """Count the subjects at risk at some times, and those who left before each.

        Parameters
        ----------
        times : array-like, optional
            By default `timeline`.

        Returns
        -------
        DataFrame
            ``at_risk``, which includes those who leave at that very time, and the running totals
            ``events`` and ``censored``, which do not.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> WeightedKaplanMeierFitter().fit([1, 2, 3, 4], [1, 0, 1, 1]).at_risk_table([0, 3])
                  at_risk  events  censored
        timeline
        0.0             4       0         0
        3.0             2       1         1
        """
        points = self.timeline if times is None else self._times(times)
        return self._fitted.fit.risk_set.at_risk_table(points)

    def survival_table(self, times: Times) -> pd.DataFrame:
        """Tabulate the curve at some times, as R's ``summary(fit, times=)`` does.

        Parameters
        ----------
        times : float or array-like
            They are sorted.

        Returns
        -------
        DataFrame
            ``at_risk``; the ``events`` and ``censored`` since the row before; ``survival`` or, with
            competing risks, ``incidence``, with ``standard_error``, ``lower`` and ``upper``.
            ``extrapolated`` is the share of the population that was free of the event when its
            cohort's follow-up ended, or was cut by `min_at_risk`. ``lower_bound`` and
            ``upper_bound`` are the extremes of the estimate, if all or none of that share went on
            to have the event. They are not confidence limits.

            An estimate of 0 or 1 has the exact binomial limit, on the effective number at risk.
            With delayed entry, there is no estimate until somebody has entered.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> wkm = WeightedKaplanMeierFitter().fit([1, 2, 3, 5], [1, 0, 1, 1], cohorts=list("aabb"))
        >>> wkm.survival_table([1, 4])[["at_risk", "survival", "extrapolated", "upper_bound"]]
                  at_risk  survival  extrapolated  upper_bound
        timeline
        1.0             4     0.750          0.00         0.75
        4.0             1     0.375          0.25         0.50
        """
        fit, points = self._fitted.fit, self._times(times)
        fit.warn_of(points, "Some of the times are", shown=True)
        return survival_table(fit, points)


class CohortEstimator(CurveEstimator):
    """A fitted curve that averages the cohorts' own."""

    def _fit_sample(
        self, sample: Sample, label: Label, timeline: Times | None, event_value: StatusCodes
    ) -> Self:
        fit = fit_weighted_curve(sample, vars(self), self._name(label, sample), timeline)
        self._read_tau(sample)
        self._state = CurveTables(fit, event_value)
        return self

    def _means(self, X: FrameLike, tau: float | None) -> tuple[Floats, float]:
        return predict_means(self._fitted.fit, X, tau)

    def _document(self, decimals: int) -> Document:
        return curve_summary(self._fitted, decimals)

    @property
    def prevalence_(self) -> pd.Series:
        """The weight of each cohort."""
        return self._fitted.fit.cohorts.prevalence()

    def survival_by_cohort(self, times: Times) -> pd.DataFrame:
        """Tabulate each cohort's own survival at some times, as in a table of retention.

        These are the numbers of `WeightedKaplanMeierFitter.plot_survival_by_cohort`. Nothing is
        borrowed, so a cohort that was not followed that long has no estimate.

        Parameters
        ----------
        times : float or array-like
            They are sorted.

        Returns
        -------
        DataFrame
            A row for each cohort and time. It has ``at_risk``, and ``survival`` or, with competing
            risks, ``incidence``, with its ``standard_error``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> wkm = WeightedKaplanMeierFitter().fit([1, 2, 3, 5], [1, 0, 1, 0], cohorts=list("aabb"))
        >>> wkm.survival_by_cohort([1, 4])["survival"].unstack()
        timeline  1.0  4.0
        cohort
        a         0.5  NaN
        b         1.0  0.5
        """
        return cohorts_table(self._fitted.fit, self._times(times))


class SurvivalEstimator(CurveEstimator, LifelinesSurvival):
    """A fitted survival curve."""

    plot_survival_function = plot_survival_function

    def _times_of_curves(self, times: Times | None, return_array: bool) -> Times | None:
        as_array = scalars.read_flag("return_array", return_array)
        return self.unique_times_ if as_array and times is None else times

    @property
    def survival_function_(self) -> pd.DataFrame:
        """The weighted curve."""
        return self._fitted.survival_function

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """The pointwise interval of the curve.

        As in lifelines, it has no width where the curve is 0 or 1. `survival_table` gives the exact
        limits there.
        """
        return self._fitted.confidence_interval

    confidence_interval_survival_function_ = confidence_interval_

    @property
    def unique_times_(self) -> Floats:
        """The times at which predicted curves have their values, as in scikit-survival."""
        return self._fitted.fit.unique_times.copy()

    @property
    def median_survival_time_(self) -> float:
        """The median survival time."""
        return self.percentile(0.5)

    def survival_function_at_times(self, times: Times, label: Label = None) -> pd.Series:
        """Evaluate the survival curve, with the arguments of `cumulative_density_at_times`.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> WeightedKaplanMeierFitter().fit([1, 3]).survival_function_at_times([0, 2]).tolist()
        [1.0, 0.5]
        """
        return self._at_times(self._fitted.fit.curve.estimate, times, label)

    def percentile(self, p: float) -> float:
        """Return the first time at which the curve is at or below `p`.

        Parameters
        ----------
        p : float
            A survival probability, as in lifelines: 0.75 gives the lower quartile of the times.

        Returns
        -------
        float
            Infinity if the curve stays above `p`. A time past `limit_` comes with a warning.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> WeightedKaplanMeierFitter().fit([1, 2, 3, 4]).percentile(0.75)
        1.0
        """
        fit = self._fitted.fit
        time = fit.quantile(scalars.read_probability("p", p, closed=True))
        fit.warn_of(np.array([time]), "That quantile is")
        return time

    def percentile_confidence_interval(self, p: float = 0.5) -> Interval:
        """Return the confidence interval of a quantile, by default of the median.

        Its ends are the times at which the curve's pointwise confidence limits first reach `p`.

        Parameters
        ----------
        p : float, default 0.5
            As in `percentile`.

        Returns
        -------
        tuple of float
            An end that is never reached is infinite. As in R, a curve's fall to 0 does not count
            as the upper end's reaching `p`.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> WeightedKaplanMeierFitter().fit(range(1, 101)).percentile_confidence_interval()
        (40.0, 60.0)
        """
        fit = self._fitted.fit
        ends = fit.quantile_interval(scalars.read_probability("p", p, closed=True))
        fit.warn_of(np.array(ends), "That interval reaches")
        return ends

    def restricted_mean(
        self,
        tau: Time | None = None,
        *,
        extrapolate: ExtrapolateOption = False,
        likelihood_ratio: LikelihoodRatio = "auto",
    ) -> RestrictedMean:
        """Estimate the restricted mean survival time (RMST): the area under the curve up to `tau`.

        Parameters
        ----------
        tau : float or timedelta, optional
            The horizon; by default `limit_`, or earlier if too much of the area would depend on
            lifetimes that nobody observed.
        extrapolate : {False, "borrow", "flat"}, default False
            Allow a horizon past `limit_`, by one of the rules of `WeightedKaplanMeierFitter`.
        likelihood_ratio : "auto" or bool, default "auto"
            With few events the normal interval is too narrow, and "auto" takes it from a likelihood
            ratio. True always does so, and False never does, but warns.

        Returns
        -------
        RestrictedMean

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> WeightedKaplanMeierFitter().fit([1, 2, 3, 4]).restricted_mean(3).estimate
        2.25
        """
        return self._area(tau, extrapolate, likelihood_ratio, lost=False)

    def score(self, X: FrameLike, y: FrameLike, sample_weight: ColumnLike = None) -> float:
        """Return Harrell's concordance between the predicted means and the outcomes.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The columns that define the cohorts.
        y : structured array or frame
            Durations and events, coded as in `fit`.
        sample_weight : array-like of shape (n_rows,), optional
            A pair of subjects counts as the product of their weights.

        Returns
        -------
        float
            0.5 is chance and 1 is perfect.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> X, y = [["a"], ["a"], ["b"], ["b"]], [(1, 1), (2, 1), (3, 1), (4, 1)]
        >>> round(WeightedKaplanMeierFitter().fit(X, y).score(X, y), 3)
        0.833
        """
        time, event, weights = read_outcomes(X, y, sample_weight, self._fitted.event_value)
        return concordance(time, event, self._predict_means(X)[0], weights)
