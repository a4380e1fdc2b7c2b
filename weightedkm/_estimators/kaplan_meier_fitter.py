"""The weighted Kaplan-Meier fitter."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from weightedkm._core.thin_tails import MIN_AT_RISK
from weightedkm._estimators.base import explains_keywords
from weightedkm._estimators.fitter_base import CohortEstimator, SurvivalEstimator
from weightedkm._input.request import Request
from weightedkm._results.predictions import predict_curves
from weightedkm._samples.reading import read_sample
from weightedkm._types import (
    Array,
    ColumnLike,
    ExtrapolateOption,
    FrameLike,
    Label,
    NanPolicy,
    PrevalenceOption,
    StatusCodes,
    Time,
    Times,
    WeightType,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class WeightedKaplanMeierFitter(CohortEstimator, SurvivalEstimator):
    """Average the Kaplan-Meier curves of a population's cohorts by their prevalence.

    A cohort is a stratum, such as a stage or a year of diagnosis. Censoring need be unrelated to
    survival only within each cohort, whereas the plain Kaplan-Meier curve needs that overall.

    Parameters
    ----------
    alpha : float, default 0.05
        One minus the confidence level.
    label : str, optional
        The curve's name in tables and plots.
    prevalence : "observed" or mapping, default "observed"
        The cohorts' weights: their shares of the sample or, for direct standardisation, a mapping
        from cohort to weight, which need not sum to 1. "pooled" is here the same as "observed".
        If several columns define the cohorts, the mapping may be for just one of them, such as the
        age group. Each age group's weight is then split among its cohorts, such as its years of
        diagnosis, by their observed shares.
    extrapolate : {"borrow", "flat"}, default "borrow"
        How the curve continues past `limit_`. With "borrow", the survivors of a cohort whose
        follow-up has ended are given the hazard of the other cohorts' survivors. With "flat" (or
        True) they never have the event, which overstates survival.
    tau : float or timedelta, optional
        The horizon of ``predict(X)`` and `score`; by default that of `restricted_mean`, which takes
        its own. Set it in a search over bins, or the horizon moves with them.
    risk_scores : bool, default False
        Make ``predict(X)`` the mean time lost, so that higher means worse, as scikit-survival's
        scorers expect.
    min_at_risk : int, default 30
        A cohort starts to borrow once fewer than this are at risk, if censoring is emptying it
        fast while other cohorts are still followed. Otherwise one death among its last subjects
        could take the whole cohort's curve to 0. The rule is off with 1, and with delayed entry.
    borrow_across : "auto", "all", column name or position, default "auto"
        With several cohort columns, the one that marks the time of entry. A cohort that has ended
        borrows from those that differ from it in that column alone, and from the others only if
        none of those is still followed. "auto" takes the column that leaves the most follow-up
        unobserved, and the summary names it. "all" borrows from every cohort alike. After
        ``fit(X, y)``, a position is one in X.

    Attributes
    ----------
    survival_function_, cumulative_density_ : DataFrame
        The curve and one minus it, as in lifelines. Past `limit_` they follow `extrapolate`.
    confidence_interval_, confidence_interval_cumulative_density_ : DataFrame
        Their pointwise intervals, from the log(-log) scale. As in lifelines, they have no width
        where the curve is 0 or 1. `survival_table` gives the exact limits there.
    median_survival_time_ : float
        The median, or infinity if the curve stays above one half.
    limit_ : float
        The limit of follow-up: the last time at which every cohort's curve is known.
    prevalence_ : Series
        The weight of each cohort.
    cohort_survival_functions_ : DataFrame
        A column for each cohort, missing past the end of its follow-up.
    event_table : DataFrame
        The numbers at risk, of events and censored at each time, over all cohorts, as in lifelines.
    timeline : ndarray
        The index of these tables.
    conditional_time_to_event_ : DataFrame
        The median time that remains for those who survive to each time, as in lifelines.
    unique_times_ : ndarray
        The distinct times in the data, as in scikit-survival.
    summary : DataFrame
        Size, events, prevalence, end of follow-up and median survival, by cohort and in all.
        `print_summary` adds the median follow-up, by reverse Kaplan-Meier.

    Examples
    --------
    >>> from lifelines.datasets import load_gbsg2
    >>> wkm = WeightedKaplanMeierFitter().fit("time", "cens", cohorts="tgrade", data=load_gbsg2())
    >>> wkm.summary.round(2)
                size  events  prevalence  follow_up  median
    cohort
    I             81      18        0.12     2556.0     inf
    II           444     202        0.65     2659.0  1730.0
    III          161      79        0.23     2471.0  1337.0
    population   686     299        1.00     2471.0  1814.0
    """

    _refused_keywords: ClassVar = {
        "competing_value": "For competing events use WeightedAalenJohansenFitter or "
        "ThetaTwoSampleTest.",
        "expected": "For net survival use NetSurvivalFitter.",
    }

    def __init__(
        self,
        alpha: float = 0.05,
        label: Label = None,
        prevalence: PrevalenceOption = "observed",
        extrapolate: ExtrapolateOption = "borrow",
        tau: Time | None = None,
        *,
        risk_scores: bool = False,
        min_at_risk: int = MIN_AT_RISK,
        borrow_across: Label = "auto",
    ) -> None:
        self.alpha = alpha
        self.label = label
        self.prevalence = prevalence
        self.extrapolate = extrapolate
        self.tau = tau
        self.risk_scores = risk_scores
        self.min_at_risk = min_at_risk
        self.borrow_across = borrow_across

    @explains_keywords
    def fit(
        self,
        durations: ColumnLike,
        event_observed: ColumnLike = None,
        *,
        cohorts: ColumnLike = None,
        data: FrameLike = None,
        weights: ColumnLike = None,
        weight_type: WeightType = "frequency",
        entry: ColumnLike = None,
        event_value: StatusCodes = None,
        nan_policy: NanPolicy = "raise",
        time_resolution: Time | None = None,
        timeline: Times | None = None,
        label: Label = None,
        time_unit: str | None = None,
        clusters: ColumnLike = None,
        sample_weight: ColumnLike = None,
    ) -> Self:
        """Estimate the curve.

        As ``fit(X, y)``, with ``y`` a structured array from scikit-survival or a frame of
        duration and event, the columns of ``X`` define the cohorts.

        Parameters
        ----------
        durations : array-like of shape (n_rows,) or str
            Time to the event or to censoring. Timedeltas become days, or `time_unit`.
        event_observed : array-like of shape (n_rows,) or str, optional
            Whether the event happened: bool, 0/1, true/false or yes/no. By default it did.
        cohorts : array-like, str or list of str, optional
            Each subject's cohort. With several columns, each combination of values is a cohort. By
            default there is one cohort, which gives the plain Kaplan-Meier curve.
        data : DataFrame or lazy frame, optional
            Where to find the arguments that are column names.
        weights : array-like of shape (n_rows,) or str, optional
            A weight for each row. Rows of weight 0 are dropped.
        weight_type : {"frequency", "sampling"}, default "frequency"
            Frequency weights are whole numbers that repeat rows. Sampling weights, which include
            propensity weights, may be fractions, and get a robust variance.
        entry : array-like of shape (n_rows,) or str, optional
            For delayed entry (left truncation), when each subject came under observation, measured
            from the same origin as `durations`.
        event_value : scalar or list, optional
            The value of `event_observed` that marks an event. All others are censored.
        nan_policy : {"raise", "omit"}, default "raise"
            What to do with rows that have a missing or blank value.
        time_resolution : float or timedelta, optional
            Round durations and entry times to the nearest multiple of this.
        timeline : array-like, optional
            The times at which the tables show the curve. Estimates do not depend on it.
        label : str, optional
            The curve's name, for this fit.
        time_unit : str, optional
            The unit, for summaries and plots. It names plain numbers, and converts timedeltas:
            "seconds", "minutes", "hours", "days", "weeks", "months" or "years" (of 365.25 days).
        clusters : array-like of shape (n_rows,) or str, optional
            An identifier of rows that are not independent, such as a patient's two eyes or a
            matched pair, for a cluster-robust variance. If a subject's follow-up is split over
            several rows, their identifier makes them count once.
        sample_weight : array-like of shape (n_rows,) or str, optional
            scikit-learn's name for `weights`. Whole numbers repeat rows, and with any fraction
            they are sampling weights.

        Returns
        -------
        self

        Examples
        --------
        >>> wkm = WeightedKaplanMeierFitter().fit([2, 4, 1, 5], [1, 0, 1, 1], cohorts=list("aabb"))
        >>> wkm.limit_
        4.0
        """
        sample = read_sample(Request.among(locals()), grouped=False)
        return self._fit_sample(sample, label, timeline, event_value)

    @property
    def cohort_survival_functions_(self) -> pd.DataFrame:
        """Each cohort's curve, missing past the end of its follow-up."""
        return self._fitted.cohort_curves

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each cohort, and one for the population, whose follow-up is `limit_`."""
        self.percentile(0.5)  # Warns if the median in the table is past the limit.
        return self._fitted.summary.copy()

    def predict_survival_function(
        self, X: FrameLike, times: Times | None = None, *, return_array: bool = False
    ) -> Array:
        """Give each row of `X` its cohort's curve, as scikit-survival's metrics expect.

        Past its follow-up a cohort's curve follows `extrapolate`, with a warning. A cohort that was
        not seen in `fit` gets the population's curve and a warning.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The columns that define the cohorts.
        times : array-like of shape (n_times,), optional
            Where to evaluate the curves.
        return_array : bool, default False
            As in scikit-survival, evaluate them at `unique_times_`, unless `times` is given.

        Returns
        -------
        ndarray
            A `StepFunction` for each row or, given `times`, values of shape (n_rows, n_times).
            As in scikit-survival, each function has ``x``, ``y`` and ``domain``.

        Examples
        --------
        >>> wkm = WeightedKaplanMeierFitter().fit([1, 3, 2, 6], cohorts=list("aabb"))
        >>> wkm.predict_survival_function([["a"], ["b"]], times=[1, 4])
        array([[0.5, 0. ],
               [1. , 0.5]])
        """
        return predict_curves(self._fitted.fit, X, self._times_of_curves(times, return_array))

    def plot_survival_surface(
        self, ax: Axes | None = None, *, colorbar: bool = True, **kwargs: Any
    ) -> Axes:
        """Plot a heat map of survival by cohort and time, blank where nobody was followed.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current Axes.
        colorbar : bool, default True
            Add the colour scale.
        **kwargs
            Arguments of ``pcolormesh``, such as `cmap` or `vmin`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> wkm = WeightedKaplanMeierFitter().fit([1, 6, 2, 3], cohorts=[2019, 2019, 2020, 2020])
        >>> ax = wkm.plot_survival_surface()
        """
        from weightedkm._plots.surfaces import draw_surface

        return draw_surface(ax, self._fitted.fit, colorbar, kwargs)

    def plot_survival_by_cohort(
        self,
        times: Times,
        ax: Axes | None = None,
        *,
        ci_show: bool = True,
        percent: bool = False,
        **kwargs: Any,
    ) -> Axes:
        """Plot each cohort's survival at chosen times, such as five-year survival by entry year.

        Each point is the cohort's own Kaplan-Meier estimate. Nothing is borrowed, so a cohort that
        was not followed that long has no point. A point is hollow where censoring has left under 10
        at risk. Cohorts that are numbers or dates are placed to scale, and other labels are evenly
        spaced.

        Parameters
        ----------
        times : float or array-like
            The times since entry at which to show survival, a colour each.
        ax, ci_show, percent
            As in `plot_survival_function`.
        **kwargs
            Line properties such as `color` or `label`, and options of `plot` such as `ylim`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from lifelines.datasets import load_gbsg2
        >>> wkm = WeightedKaplanMeierFitter()
        >>> wkm = wkm.fit("time", "cens", cohorts="tgrade", data=load_gbsg2(), time_unit="days")
        >>> ax = wkm.plot_survival_by_cohort([730, 1825])
        """
        from weightedkm._plots.surfaces import draw_by_cohort

        return draw_by_cohort(ax, self._fitted.fit, self._times(times), ci_show, percent, kwargs)
