"""The weighted Aalen-Johansen fitter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from weightedkm._core.thin_tails import MIN_AT_RISK
from weightedkm._estimators.base import explains_keywords
from weightedkm._estimators.fitter_base import CohortEstimator
from weightedkm._input.events import OTHER_CODES
from weightedkm._input.request import Request
from weightedkm._results.curve_fit import RestrictedMean
from weightedkm._samples.reading import read_sample
from weightedkm._types import (
    ColumnLike,
    ExtrapolateOption,
    FrameLike,
    Label,
    LikelihoodRatio,
    NanPolicy,
    PrevalenceOption,
    StatusCodes,
    Time,
    Times,
    WeightType,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class WeightedAalenJohansenFitter(CohortEstimator):
    """Average the cohorts' cumulative incidence of one cause, where other causes compete.

    Each cohort gets the Aalen-Johansen estimator, and the cohorts are weighted by prevalence. Tied
    times are handled exactly, without the random noise that lifelines adds.

    Parameters
    ----------
    alpha, label, prevalence, extrapolate, min_at_risk, borrow_across, tau, risk_scores
        As in `WeightedKaplanMeierFitter`. A survivor is here someone who has had no event at all.

    Attributes
    ----------
    cumulative_density_, confidence_interval_, variance_ : DataFrame, DataFrame, Series
        The incidence, its pointwise interval and its variance, as in lifelines. The interval comes
        from the log(-log) of one minus the incidence. It has no width where the incidence is 0 or
        1, and `survival_table` gives the exact limits there.
    incidence_by_cause_ : DataFrame
        A column for the event and for each competing cause.
    cohort_cumulative_densities_ : DataFrame
        A column for each cohort, missing past the end of its follow-up.
    limit_, prevalence_, event_table, timeline
        As in `WeightedKaplanMeierFitter`.
    summary : DataFrame
        Size, events, competing events, prevalence and end of follow-up, by cohort and in all.

    Examples
    --------
    >>> days, status = [1, 2, 3, 4, 5, 6], [1, 2, 0, 1, 2, 1]
    >>> ajf = WeightedAalenJohansenFitter().fit(days, status, event_value=1, competing_value=2)
    >>> ajf.incidence_by_cause_.loc[6].round(3).tolist()
    [0.611, 0.389]
    """

    def __init__(
        self,
        alpha: float = 0.05,
        label: Label = None,
        prevalence: PrevalenceOption = "observed",
        extrapolate: ExtrapolateOption = "borrow",
        *,
        min_at_risk: int = MIN_AT_RISK,
        borrow_across: Label = "auto",
        tau: Time | None = None,
        risk_scores: bool = False,
    ) -> None:
        self.alpha = alpha
        self.label = label
        self.prevalence = prevalence
        self.extrapolate = extrapolate
        self.min_at_risk = min_at_risk
        self.borrow_across = borrow_across
        self.tau = tau
        self.risk_scores = risk_scores

    @explains_keywords
    def fit(
        self,
        durations: ColumnLike,
        event_observed: ColumnLike,
        *,
        event_value: StatusCodes = None,
        competing_value: StatusCodes = None,
        cohorts: ColumnLike = None,
        data: FrameLike = None,
        weights: ColumnLike = None,
        weight_type: WeightType = "frequency",
        entry: ColumnLike = None,
        nan_policy: NanPolicy = "raise",
        time_resolution: Time | None = None,
        timeline: Times | None = None,
        label: Label = None,
        time_unit: str | None = None,
        clusters: ColumnLike = None,
        event_of_interest: StatusCodes = None,
        sample_weight: ColumnLike = None,
    ) -> Self:
        """Estimate the cumulative incidence.

        As ``fit(X, y)``, with ``y`` a frame of duration and status, the columns of ``X`` define
        the cohorts.

        Parameters
        ----------
        event_observed : array-like of shape (n_rows,) or str
            Each subject's status: a cause, or censoring.
        event_value : scalar or list
            The status of the cause of interest. It may be left out if it is 1, and every other
            status is 0 or in `competing_value`.
        competing_value : scalar or list, optional
            The statuses of the competing causes. Any other is censoring. By default, as in
            lifelines, 0 is censoring and every other number competes.
        event_of_interest : scalar, optional
            lifelines' name for `event_value`.
        durations, cohorts, data, weights, weight_type, entry, nan_policy
            As in `WeightedKaplanMeierFitter.fit`.
        time_resolution, timeline, label, time_unit, clusters, sample_weight
            Likewise.

        Returns
        -------
        self

        Examples
        --------
        >>> status = ["relapse", "death", "alive", "relapse"]
        >>> ajf = WeightedAalenJohansenFitter()
        >>> ajf.fit([1, 2, 3, 4], status, event_value="relapse", competing_value="death").predict(4)
        0.75
        """
        if event_of_interest is not None:
            if event_value is not None:
                raise ValueError("event_of_interest is another name for event_value. Give one.")
            event_value = event_of_interest
        if competing_value is None:
            competing_value = OTHER_CODES
        sample = read_sample(Request.among(locals()), grouped=False)
        return self._fit_sample(sample, label, timeline, None)

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """The pointwise interval of the incidence."""
        return self._fitted.density_interval

    @property
    def variance_(self) -> pd.Series:
        """The variance of the incidence."""
        return self._fitted.variance

    @property
    def incidence_by_cause_(self) -> pd.DataFrame:
        """The incidence of the event and of each competing cause."""
        return self._fitted.incidence_by_cause

    @property
    def cohort_cumulative_densities_(self) -> pd.DataFrame:
        """Each cohort's incidence, missing past the end of its follow-up."""
        return self._fitted.cohort_curves

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each cohort, and one for the population, whose follow-up is `limit_`."""
        return self._fitted.summary.copy()

    def restricted_mean_time_lost(
        self,
        tau: Time | None = None,
        *,
        extrapolate: ExtrapolateOption = False,
        likelihood_ratio: LikelihoodRatio = "auto",
    ) -> RestrictedMean:
        """Estimate the area under the incidence: the mean time lost to the cause up to a horizon.

        Parameters
        ----------
        tau, extrapolate, likelihood_ratio
            As in `WeightedKaplanMeierFitter.restricted_mean`.

        Returns
        -------
        RestrictedMean

        Examples
        --------
        >>> ajf = WeightedAalenJohansenFitter().fit([1, 2, 3, 4], [1, 2, 1, 0], event_value=1)
        >>> ajf.restricted_mean_time_lost(4).estimate
        1.0
        """
        return self._area(tau, extrapolate, likelihood_ratio, lost=True)

    def plot_stacked(
        self,
        ax: Axes | None = None,
        *,
        percent: bool = False,
        at_risk_counts: bool | Sequence[str] = False,
        **kwargs: Any,
    ) -> Axes:
        """Plot `incidence_by_cause_` as a stack, whose top is the chance of any event.

        Parameters
        ----------
        ax, percent, at_risk_counts
            As in `WeightedKaplanMeierFitter.plot_survival_function`. "events" counts the event of
            interest, and "competing" the other causes.
        **kwargs
            The options for the Axes of `WeightedKaplanMeierFitter.plot_survival_function`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ajf = WeightedAalenJohansenFitter().fit([1, 2, 3, 4], [1, 2, 1, 0], event_value=1)
        >>> ax = ajf.plot_stacked()
        """
        from weightedkm._plots.curves import plot_stack

        return plot_stack(ax, self._fitted.fit, percent, at_risk_counts, kwargs)
