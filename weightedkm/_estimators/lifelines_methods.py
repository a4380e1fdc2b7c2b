"""Our curves as lifelines knows them. Every use of one of its private names is in this file."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from lifelines.utils import CensoringType, qth_survival_times

from weightedkm._cautions import Caution
from weightedkm._core.kaplan_meier import divide_or_zero
from weightedkm._estimators.base import Estimator
from weightedkm._limits import MOST_CONDITIONAL_MEDIANS, require_within
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.curve_tables import CurveTables
from weightedkm.exceptions import ModelWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A smaller difference between two values of a curve is rounding error.
_ROUNDING = 1e-13


class LifelinesCurve(Estimator[CurveTables]):
    """A fitted curve that ``lifelines.plotting.add_at_risk_counts`` takes as it is."""

    @property
    def _label(self) -> Any:
        return self._fitted.fit.label


class LifelinesSurvival(LifelinesCurve):
    """A fitted survival curve, with the methods that lifelines computes for it."""

    def to_lifelines(self) -> KaplanMeierFitter:
        """Return a fitted ``KaplanMeierFitter`` that holds this curve, its interval and variance.

        lifelines' functions then work on the weighted curve: ``restricted_mean_survival_time``,
        ``median_survival_times``, ``qth_survival_time``, ``rmst_plot``, ``add_at_risk_counts`` and
        ``survival_difference_at_fixed_point_in_time_test``.

        They know nothing of `limit_`, and read the extrapolated part of the curve without a
        warning. lifelines' test takes its two curves to be independent. If they share clusters or
        pooled prevalences, use ``difference_at`` of a fitted test.

        Returns
        -------
        lifelines.KaplanMeierFitter
            A copy, with every step of the curve even if `timeline` was given. Its ``durations``,
            ``event_observed`` and ``weights`` have a row for each distinct time and outcome.

        Examples
        --------
        >>> from lifelines.utils import restricted_mean_survival_time
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> wkm = WeightedKaplanMeierFitter().fit([1, 3, 2, 6], cohorts=list("aabb"))
        >>> float(restricted_mean_survival_time(wkm.to_lifelines(), t=3))
        2.25
        """
        if _rises(fit := self._fitted.fit):
            message = (
                "This curve rises in places, and lifelines' qth_survival_time assumes one that "
                "never does. Take quantiles from this fitter's percentile."
            )
            Caution(ModelWarning, message).warn()
        return _as_kaplan_meier(fit)

    @property
    def conditional_time_to_event_(self) -> pd.DataFrame:
        """The median time that remains for those who survive to each time, as in lifelines."""
        if _rises(fit := self._fitted.fit):
            raise AttributeError(
                "conditional_time_to_event_ needs a curve that never rises, and this one does. "
                "Divide survival_function_at_times by its value at the time survived."
            )
        curve = _curve_alone(fit).survival_function_
        levels, rows = np.unique(curve.loc[fit.timeline].to_numpy().ravel(), return_inverse=True)
        what = "For conditional_time_to_event_, the number of the curve's steps"
        require_within(len(levels), MOST_CONDITIONAL_MEDIANS, what, "Pass timeline= in fit.")
        # lifelines' own attribute can miss, by rounding, a curve that is halved exactly.
        halved_at = np.ravel(qth_survival_times(levels / 2 + _ROUNDING, curve))[rows]
        name = f"{fit.label} - Conditional median duration remaining to event"
        index = pd.Index(fit.timeline, name="timeline", copy=True)
        return pd.DataFrame({name: np.maximum(halved_at - fit.timeline, 0)}, index)

    def subtract(self, other: Any) -> pd.DataFrame:
        """Tabulate this curve minus another, as in lifelines.

        For the difference's interval, use ``difference_at`` of a fitted test.

        Parameters
        ----------
        other : fitted fitter
            One of weightedkm's survival curves, or one of lifelines'.

        Returns
        -------
        DataFrame
            The column ``diff``, at the times of both fitters' tables.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter as W
        >>> W().fit([1, 3]).subtract(W().fit([2, 3]))["diff"].tolist()
        [0.0, -0.5, 0.0, 0.0]
        """
        return self._combined(KaplanMeierFitter.subtract, other)

    def divide(self, other: Any) -> pd.DataFrame:
        """Tabulate this curve over another, as `subtract` does, in the column ``ratio``.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter as W
        >>> W().fit([1, 3]).divide(W().fit([2, 4]))["ratio"].tolist()
        [1.0, 0.5, 1.0, 0.0, nan]
        """
        return self._combined(KaplanMeierFitter.divide, other)

    def _combined(self, operation: Any, other: Any) -> pd.DataFrame:
        theirs = other
        if isinstance(other, LifelinesSurvival):
            theirs = _curve_alone(other._fitted.fit)
        if getattr(theirs, "_estimate_name", None) != "survival_function_":
            raise TypeError(
                f"other is a {type(other).__name__}. Give a fitted curve of survival, such as a "
                "WeightedKaplanMeierFitter or lifelines' KaplanMeierFitter."
            )
        fit = self._fitted.fit
        with np.errstate(divide="ignore", invalid="ignore"):
            frame = operation(_curve_alone(fit), theirs)
        return frame.loc[np.union1d(fit.timeline, other.timeline)]

    def plot_loglogs(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Plot log(-log) of the curve against log time, as in lifelines.

        The curves of groups whose hazards are proportional run parallel. To leave out the part that
        is extrapolated, pass ``loc=slice(0, fitter.limit_)``.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current Axes.
        **kwargs
            The arguments of ``lifelines.plotting.loglogs_plot``.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> ax = WeightedKaplanMeierFitter().fit([1, 2, 3, 4]).plot_loglogs()
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            drawn: Axes = _curve_alone(self._fitted.fit).plot_loglogs(ax=ax, **kwargs)
        return drawn


def _rises(fit: CurveFit) -> bool:
    return bool((np.diff(fit.curve.estimate) > _ROUNDING).any())


def _curve_alone(fit: CurveFit) -> KaplanMeierFitter:
    """Fill in the curve and its counts. The variance, which can take long, is not computed."""
    times, label = np.union1d(fit.curve.times, fit.timeline), str(fit.label)
    # lifelines finds a quantile by bisection, and would miss a level that is reached exactly.
    survival = fit.curve.estimate[fit.curve.rows_at(times)]
    survival = np.where(abs(survival - survival.round(6)) < _ROUNDING, survival.round(6), survival)
    survival = survival if _rises(fit) else np.minimum.accumulate(survival)
    kmf, index = KaplanMeierFitter(fit.alpha, label), pd.Index(times, name="timeline", copy=True)
    kmf.timeline, kmf.event_table = times, CurveTables(fit).event_table
    kmf.survival_function_ = pd.DataFrame({label: survival}, index)
    kmf._estimation_method = kmf._estimate_name = "survival_function_"
    return kmf


def _as_kaplan_meier(fit: CurveFit) -> KaplanMeierFitter:
    """Fill in all that ``KaplanMeierFitter.fit`` sets, from the weighted curve."""
    kmf = _curve_alone(fit)
    times, survival = kmf.timeline, kmf.survival_function_.to_numpy().ravel()
    fit = replace(fit, label=kmf.label, given_timeline=times)
    tables, rows = CurveTables(fit), fit.curve.rows_at(times)
    kmf.cumulative_density_ = 1 - kmf.survival_function_
    kmf.confidence_interval_ = tables.confidence_interval
    kmf.confidence_interval_survival_function_ = kmf.confidence_interval_
    kmf.confidence_interval_cumulative_density_ = tables.density_interval

    counts = kmf.event_table[["observed", "censored"]].to_numpy()
    row, outcome = counts.nonzero()
    kmf.durations, kmf.event_observed = kmf.event_table.index.to_numpy()[row], 1 - outcome
    kmf.weights = counts[row, outcome]

    # In place of Greenwood's sum, the variance of log S. lifelines interpolates it along a straight
    # line, so each step gets a second point just before the next.
    log_variance = divide_or_zero(fit.curve.standard_error[rows], survival) ** 2
    knots = np.column_stack([np.nextafter(times, -np.inf), times]).ravel()[1:]
    kmf._cumulative_sq_ = pd.Series(log_variance.repeat(2)[:-1], knots)
    kmf._median, kmf._censoring_type = fit.quantile(0.5), CensoringType.RIGHT
    return kmf
