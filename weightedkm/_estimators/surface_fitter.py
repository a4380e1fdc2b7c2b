"""The smooth survival surface over a continuous index."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from weightedkm._estimators.base import explains_keywords
from weightedkm._estimators.fitter_base import SurvivalEstimator
from weightedkm._fit.models import fit_surface
from weightedkm._input import scalars
from weightedkm._input.request import Request
from weightedkm._report.curve_summaries import surface_summary
from weightedkm._report.rendering import Document
from weightedkm._results.curve_tables import CurveTables
from weightedkm._results.surface_fit import SurfaceFit
from weightedkm._results.survival_by_cohort import index_table
from weightedkm._samples.reading import NOT_FOR_SURFACES, read_indexed_sample
from weightedkm._types import (
    Array,
    ColumnLike,
    Floats,
    FrameLike,
    Label,
    NanPolicy,
    StatusCodes,
    Time,
    Times,
    WeightType,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SurvivalSurfaceFitter(SurvivalEstimator):
    """Estimate survival as a smooth function of one continuous index, such as age or entry date.

    The log hazard is a smooth function of the index and time (P-splines, with the smoothing chosen
    by REML), added to a free baseline hazard. The population's curve is the average of the
    subjects' predicted curves. Where nobody with some value of the index was followed, the surface
    continues the trend of the others. That is an assumption: `survival_table` gives the share that
    rests on it, and the plots mark it.

    Parameters
    ----------
    alpha : float, default 0.05
        One minus the confidence level.
    label : str, optional
        The curve's name in tables and plots.
    tau : float or timedelta, optional
        The horizon of ``predict(X)`` and `score`; by default that of `restricted_mean`.
    risk_scores : bool, default False
        Make ``predict(X)`` the mean time lost, so that higher means worse, as scikit-survival's
        scorers expect.

    Attributes
    ----------
    survival_function_, cumulative_density_ : DataFrame
        The population's curve and one minus it, as in lifelines.
    confidence_interval_, confidence_interval_cumulative_density_ : DataFrame
        Their pointwise intervals, from the log(-log) scale.
    median_survival_time_ : float
        The median, or infinity if the curve stays above one half.
    limit_ : float
        The limit of follow-up: the last time at which every part of the index is observed. Past
        it, `restricted_mean` warns unless given ``extrapolate="borrow"``.
    effective_parameters_ : float
        The effective degrees of freedom of the index's effect, after smoothing. About 2 means a log
        hazard that is linear in the index, with a slope that may drift over time.
    event_table : DataFrame
        Counts at each time, as in lifelines.
    timeline : ndarray
        The index of these tables.
    summary : DataFrame
        Size, events, limit of follow-up and the surface's median, for each quarter of the subjects
        by index and for the population.

    References
    ----------
    Eilers and Marx, "Flexible smoothing with B-splines and penalties", Statistical Science, 1996.

    Examples
    --------
    >>> from lifelines.datasets import load_gbsg2
    >>> surface = SurvivalSurfaceFitter().fit("time", "cens", cohorts="age", data=load_gbsg2())
    >>> round(surface.predict(1825), 2), round(surface.at_index(35).predict(1825), 2)
    (0.49, 0.39)
    """

    _refused_keywords = NOT_FOR_SURFACES

    def __init__(
        self,
        alpha: float = 0.05,
        label: Label = None,
        tau: Time | None = None,
        *,
        risk_scores: bool = False,
    ) -> None:
        self.alpha = alpha
        self.label = label
        self.tau = tau
        self.risk_scores = risk_scores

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
        """Estimate the surface, with its smoothing chosen from the data.

        As ``fit(X, y)``, with ``y`` a survival target, the one column of ``X`` is the index.

        Parameters
        ----------
        cohorts : array-like of shape (n_rows,) or str
            The index: numbers, dates or timedeltas.
        durations, event_observed, data, weights, weight_type, entry
            As in `WeightedKaplanMeierFitter.fit`.
        event_value, nan_policy, time_resolution, timeline, label, time_unit, sample_weight
            Likewise.
        clusters : array-like of shape (n_rows,) or str, optional
            The subject's identifier, if follow-up is split over rows with `entry`, so that each
            subject counts once. Clusters of several subjects are refused.

        Returns
        -------
        self

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> rossi = load_rossi()
        >>> surface = SurvivalSurfaceFitter().fit("week", "arrest", cohorts="age", data=rossi)
        >>> round(surface.restricted_mean(52).estimate, 1)
        45.8
        """
        request = Request.among(locals())
        alpha = scalars.read_probability("alpha", self.alpha)
        sample = read_indexed_sample(request, grouped=False)
        self._read_tau(sample)
        fit = fit_surface(sample, alpha, self._name(label, sample), timeline)
        self._state = CurveTables(fit, event_value)
        return self

    @property
    def _surface(self) -> SurfaceFit:
        return SurfaceFit(self._fitted.fit)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = False
        return tags

    def _means(self, X: FrameLike, tau: float | None) -> tuple[Floats, float]:
        return self._surface.means(X, tau)

    def _document(self, decimals: int) -> Document:
        return surface_summary(self._surface, decimals)

    @property
    def effective_parameters_(self) -> float:
        """The effective degrees of freedom of the index's effect."""
        return self._surface.surface.hazard.effective_parameters

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each quarter of the index, and one for the population."""
        self.percentile(0.5)  # Warns if the median in the table is past the limit.
        return self._surface.summary

    def at_index(self, value: Any, label: Label = None) -> Self:
        """Return the fitted curve at one value of the index, such as today's entrants'.

        Parameters
        ----------
        value : float, date or timedelta
            Of the kind given to `fit`.
        label : str, optional
            The curve's name; by default the index and the value.

        Returns
        -------
        SurvivalSurfaceFitter
            Its curve, errors, quantiles, restricted mean, band, `limit_` and plot are those at
            `value`. The estimates draw on the whole sample. Its numbers at risk and of events
            count only the subjects near `value`: those in its bin of the index, widened to hold at
            least 20. Outside the range of the index they are 0.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> rossi = load_rossi()
        >>> surface = SurvivalSurfaceFitter().fit("week", "arrest", cohorts="age", data=rossi)
        >>> surface.at_index(20).survival_table(52)[["survival", "lower", "upper"]].round(2)
                  survival  lower  upper
        timeline
        52.0          0.66   0.59   0.71
        """
        fit = self._surface.at(value, label)
        curve = self._of(fit, tau=self.tau, risk_scores=self.risk_scores)
        curve._state = CurveTables(fit, self._fitted.event_value)
        return curve

    def predict_survival_function(
        self, X: FrameLike, times: Times | None = None, *, return_array: bool = False
    ) -> Array:
        """Give each row of `X` the curve at its value, as scikit-survival's metrics expect.

        Where nobody with a similar value was followed the trend is continued, with a warning.

        Parameters
        ----------
        X : array-like of shape (n_rows, 1)
            The index.
        times : array-like of shape (n_times,), optional
            Where to evaluate the curves.
        return_array : bool, default False
            As in scikit-survival, evaluate them at `unique_times_`, unless `times` is given.

        Returns
        -------
        ndarray
            A `StepFunction` for each row or, given `times`, values of shape (n_rows, n_times).

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> rossi = load_rossi()
        >>> surface = SurvivalSurfaceFitter().fit("week", "arrest", cohorts="age", data=rossi)
        >>> surface.predict_survival_function([[20], [40]], times=[26, 52]).round(2)
        array([[0.85, 0.66],
               [0.91, 0.88]])
        """
        return self._surface.curves(X, self._times_of_curves(times, return_array))

    def survival_by_cohort(self, times: Times) -> pd.DataFrame:
        """Tabulate the surface at some times, as `plot_survival_by_cohort` draws it.

        Parameters
        ----------
        times : float or array-like
            They are sorted.

        Returns
        -------
        DataFrame
            The columns of `WeightedKaplanMeierFitter.survival_by_cohort`, for each time and each
            value of the index. An index of over 60 values is shown at the means of its bins.
            ``extrapolated`` marks the rows that only continue the trend.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> rossi = load_rossi()
        >>> surface = SurvivalSurfaceFitter().fit("week", "arrest", cohorts="age", data=rossi)
        >>> surface.survival_by_cohort(52).loc[(20, 52), ["survival", "lower", "upper"]].tolist()
        [0.65..., 0.59..., 0.71...]
        """
        return index_table(self._surface, self._times(times))

    def plot_survival_surface(
        self, ax: Axes | None = None, *, colorbar: bool = True, **kwargs: Any
    ) -> Axes:
        """Plot survival as colour, index by time, hatched where nobody was followed.

        The index runs down the page, as the cohorts do in `WeightedKaplanMeierFitter`'s plot.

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
        >>> from lifelines.datasets import load_gbsg2
        >>> surface = SurvivalSurfaceFitter().fit("time", "cens", cohorts="age", data=load_gbsg2())
        >>> ax = surface.plot_survival_surface()
        """
        from weightedkm._plots.surfaces import draw_smooth_surface

        return draw_smooth_surface(ax, self._surface, colorbar, kwargs)

    def plot_survival_by_cohort(
        self,
        times: Times,
        ax: Axes | None = None,
        *,
        ci_show: bool = True,
        percent: bool = False,
        **kwargs: Any,
    ) -> Axes:
        """Plot survival at chosen times against the index, such as five-year survival by age.

        The line is dotted, and its band paler, where nobody with a similar value of the index was
        followed that long. There the surface only continues the trend, which the interval assumes.

        Parameters
        ----------
        times : float or array-like
            The times since entry at which to show survival, a colour each.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current Axes.
        ci_show : bool, default True
            Show the pointwise confidence intervals.
        percent : bool, default False
            Label the vertical axis in percent.
        **kwargs
            Line properties such as `color` or `label`, and options of `plot` such as `ylim`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from lifelines.datasets import load_gbsg2
        >>> surface = SurvivalSurfaceFitter().fit("time", "cens", cohorts="age", data=load_gbsg2())
        >>> ax = surface.plot_survival_by_cohort([730, 1825])
        """
        from weightedkm._plots.surfaces import draw_along_index

        return draw_along_index(ax, self._surface, self._times(times), ci_show, percent, kwargs)

    def plot_cohort_check(self, axes: Any = None, *, n_cohorts: int = 4) -> Any:
        """Check the surface against the Kaplan-Meier curves of binned cohorts, a panel each.

        The surface is averaged over each cohort's subjects, and should stay mostly within the
        cohort's pointwise intervals. It is dotted once some of the cohort are no longer followed.
        From there the two may rightly differ, since the Kaplan-Meier curve then rests only on the
        members who were followed longer.

        Parameters
        ----------
        axes : array of matplotlib.axes.Axes, optional
            One for each cohort. By default a grid fills the current figure if that is empty, and
            else a new one.
        n_cohorts : int, default 4
            How many cohorts of about equal size to cut, up to 12. Tied values can leave fewer.

        Returns
        -------
        ndarray of matplotlib.axes.Axes

        Examples
        --------
        >>> from lifelines.datasets import load_gbsg2
        >>> surface = SurvivalSurfaceFitter().fit("time", "cens", cohorts="age", data=load_gbsg2())
        >>> len(surface.plot_cohort_check())
        4
        """
        from weightedkm._plots.surfaces import draw_check

        return draw_check(axes, self._surface, scalars.read_count("n_cohorts", n_cohorts))
