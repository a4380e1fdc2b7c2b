"""What the tests of two groups and of several share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar, get_args

import pandas as pd

from weightedkm._estimators.base import Estimator, plot_survival_function
from weightedkm._estimators.fitter_base import CurveEstimator
from weightedkm._estimators.incidence_fitter import WeightedAalenJohansenFitter
from weightedkm._estimators.kaplan_meier_fitter import WeightedKaplanMeierFitter
from weightedkm._estimators.net_fitter import NetSurvivalFitter
from weightedkm._estimators.surface_fitter import SurvivalSurfaceFitter
from weightedkm._fit.parameters import borrow_across_of, read_grid
from weightedkm._input.scalars import check_choice
from weightedkm._report.comparison_summaries import k_sample_summary, two_sample_summary
from weightedkm._report.rendering import Document
from weightedkm._results.comparison_fits import ComparisonFit, KSampleFit, TwoSampleFit
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.hazard_ratios import hazard_ratios
from weightedkm._samples.sample import IndexedSample, NetSample, Sample
from weightedkm._types import Interval, Label, Measure, Time, Times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Fit = TypeVar("_Fit", bound=TwoSampleFit | KSampleFit)


class ComparisonEstimator(Estimator[_Fit]):
    """A fitted test that compares groups."""

    plot_survival_function = plot_survival_function

    @property
    def _sample(self) -> Sample:
        return self._fitted.sample

    def _curves(self) -> tuple[Sequence[CurveFit], ComparisonFit]:
        return self._fitted.curves, self._fitted

    @property
    def groups_(self) -> tuple[Label, ...]:
        """The groups' labels, in order."""
        return tuple(self._sample.table.group_labels)

    # With "| Any" a type checker takes the usual type, and asks for no check of the unusual one.
    @property
    def fitters_(self) -> tuple[WeightedKaplanMeierFitter | Any, ...]:
        """Each group's fitted curve, in the order of `groups_`."""
        return tuple(self._fitter(fit) for fit in self._fitted.curves)

    def _fitter(self, fit: CurveFit) -> CurveEstimator:
        options = self._fitted.options
        if isinstance(fit.sample, IndexedSample):
            return SurvivalSurfaceFitter._of(fit)
        kind: type[CurveEstimator] = WeightedKaplanMeierFitter
        if fit.sample.competing:
            kind = WeightedAalenJohansenFitter
        elif isinstance(fit.sample, NetSample):
            kind = NetSurvivalFitter
        return kind._of(
            fit,
            prevalence=options.prevalence,
            extrapolate=options.extrapolate or "borrow",
            min_at_risk=options.min_at_risk,
            borrow_across=borrow_across_of(fit.sample, options),
        )

    @property
    def limit_(self) -> float:
        """The limit of follow-up: the last time at which every cohort of every group is known."""
        return self._fitted.limit

    @property
    def medians_(self) -> pd.DataFrame:
        """Each group's median and its interval, and whether any of them is extrapolated."""
        return self._fitted.medians()

    @property
    def tau_(self) -> float | Any:
        """The horizon: a float or, for ``tau="cohort"``, a Series by cohort."""
        return self._fitted.reported_tau

    @property
    def likelihood_ratio_(self) -> bool:
        """Whether the p-value and intervals are by the likelihood ratio, as for few events."""
        return self._fitted.uses_likelihood_ratio

    @property
    def restricted_means_(self) -> pd.DataFrame:
        """Each group's size, events and restricted mean at `tau_`, with its interval."""
        return self._fitted.means()

    def predict(self, times: Times) -> pd.DataFrame:
        """Evaluate each group's curve and, in the two-sample test, their difference.

        Parameters
        ----------
        times : float or array-like
            Those past the limit of follow-up raise a warning.

        Returns
        -------
        DataFrame
            A row for each time and a column for each group. With competing risks the columns are
            incidences, and ``difference`` is the second minus the first, so that above 0
            still means fewer events in the first group.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> from weightedkm import ThetaTwoSampleTest
        >>> test = ThetaTwoSampleTest().fit("week", "arrest", groups="fin", data=load_rossi())
        >>> test.predict([26, 52]).round(3)
                      0      1  difference
        timeline
        26.0      0.852  0.898      -0.046
        52.0      0.694  0.778      -0.083
        """
        return self._fitted.survival_at(self._times(times))

    def survival_table(self, times: Times) -> pd.DataFrame:
        """Tabulate each group's curve at some times, as R's ``summary(fit, times=)`` does.

        Parameters
        ----------
        times : float or array-like
            They are sorted.

        Returns
        -------
        DataFrame
            A row for each group and time, with the columns of
            `WeightedKaplanMeierFitter.survival_table`.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> from weightedkm import ThetaTwoSampleTest
        >>> test = ThetaTwoSampleTest().fit("week", "arrest", groups="fin", data=load_rossi())
        >>> test.survival_table(26)[["at_risk", "events", "survival", "lower", "upper"]].round(2)
                        at_risk  events  survival  lower  upper
        group timeline
        0     26.0          187      32      0.85   0.80   0.89
        1     26.0          194      22      0.90   0.85   0.93
        """
        return self._fitted.survival_table(self._times(times))

    def difference_at(self, times: Times, measure: Measure = "survival") -> pd.DataFrame:
        """Compare the groups at some times, such as by their five-year survival or risk.

        Parameters
        ----------
        times : float or array-like
            Those past the limit of follow-up need the test's `extrapolate`.
        measure : {"survival", "risk_difference", "risk_ratio"}, default "survival"
            "survival" is the first group's survival minus the second's. With competing risks that
            is the second group's incidence minus the first's, so "risk_difference" is usually the
            clearer choice there. A risk is the chance of having had the event, and both measures
            of it set the first group against the second: first minus second, or first over second.

        Returns
        -------
        DataFrame
            ``estimate``, ``standard_error``, ``lower``, ``upper`` and ``p_value``. They are Wald's
            for ``method="wald"``, else Welch's, with a ratio on the log scale; or the likelihood
            ratio's, at the times that ``attrs["likelihood_ratio"]`` lists. They are not adjusted
            for the number of times. A one-sided `alternative` keeps
            its meaning: "less" is lower survival, and so higher risk, in the first group. A test
            of several groups has a row for each time and each pair of `pairwise_`, and adds
            Holm's ``adjusted_p_value`` over the pairs.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> from weightedkm import ThetaTwoSampleTest
        >>> test = ThetaTwoSampleTest().fit("week", "arrest", groups="fin", data=load_rossi())
        >>> test.difference_at(52).round(3)
                  estimate  standard_error  lower  upper  p_value
        timeline
        52.0        -0.083           0.042 -0.167   -0.0     0.05
        >>> test.difference_at(52, measure="risk_ratio")["estimate"].item()  # 66/216 over 48/216
        1.37...
        """
        check_choice("measure", measure, get_args(Measure))
        return self._fitted.difference_at(self._times(times), measure)

    def hazard_ratios(self) -> pd.DataFrame:
        """Estimate each group's hazard ratio to the reference, by lifelines' Cox model.

        The reference is the last of `groups_`. The model uses all follow-up, whatever `tau` is, and
        equals R's ``coxph`` with Efron's method for ties. It is stratified by the cohorts if the
        test adjusts for them. With competing risks the ratio is cause-specific. With clusters or
        sampling weights the variance is robust.

        Net survival and tests that adjust for covariates are refused, since this model would
        answer another question. Two groups may have 5 million events at 200,000 distinct times, or
        at about 18,000 with delayed entry. There may be 100 groups and 1,000 strata.

        Returns
        -------
        DataFrame
            A row for each group but the reference. It has the ``estimate``, and Wald's ``lower``,
            ``upper`` and ``p_value``, which are two-sided and not adjusted for the number of
            groups. A small ``proportional_hazards_p_value``, from the test of R's ``cox.zph``, is
            evidence that the ratio changes over time. The heading says what was estimated, and so
            do ``attrs["reference"]``, ``"stratified"``, ``"cause_specific"`` and ``"robust"``.

        Examples
        --------
        >>> from lifelines.datasets import load_gbsg2
        >>> from weightedkm import ThetaTwoSampleTest
        >>> test = ThetaTwoSampleTest(tau=1825, reference="no")
        >>> test = test.fit("time", "cens", groups="horTh", data=load_gbsg2())
        >>> test.hazard_ratios().loc["yes", ["estimate", "lower", "upper"]].round(2).tolist()
        [0.69, 0.54, 0.89]
        """
        return hazard_ratios(self._fitted)


class TwoSampleEstimator(ComparisonEstimator[TwoSampleFit]):
    """A fitted test of the area between two curves."""

    def _document(self, decimals: int) -> Document:
        return two_sample_summary(self._fitted, decimals)

    @property
    def difference_(self) -> float:
        """The first group's restricted mean minus the second's."""
        return self._fitted.difference.value

    @property
    def standard_error_(self) -> float:
        """The standard error of `difference_`."""
        return self._fitted.difference.standard_error

    @property
    def confidence_interval_(self) -> Interval:
        """The interval of `difference_`."""
        return self._fitted.interval

    @property
    def ratio_(self) -> float:
        """The first group's restricted mean over the second's."""
        return self._fitted.ratio[0]

    @property
    def ratio_confidence_interval_(self) -> Interval:
        """The interval of `ratio_`."""
        return self._fitted.ratio[1]

    @property
    def time_lost_ratio_(self) -> float:
        """The first group's restricted mean time lost over the second's."""
        return self._fitted.time_lost_ratio[0]

    @property
    def time_lost_ratio_confidence_interval_(self) -> Interval:
        """The interval of `time_lost_ratio_`."""
        return self._fitted.time_lost_ratio[1]

    @property
    def theta_(self) -> float:
        """Theta: `difference_` times ``sqrt(n1 * n2 / (n1 + n2))``."""
        return self._fitted.theta.value

    @property
    def theta_variance_(self) -> float:
        """The variance of `theta_`."""
        return self._fitted.theta.standard_error**2

    @property
    def theta_confidence_interval_(self) -> Interval:
        """The interval of `theta_`."""
        return self._fitted.theta_interval

    @property
    def statistic_(self) -> float:
        """`difference_` over its standard error, or the likelihood ratio's signed root."""
        return self._fitted.comparison.statistic[0]

    @property
    def p_value_(self) -> float:
        """The p-value."""
        return self._fitted.comparison.p_value

    @property
    def summary(self) -> pd.DataFrame:
        """The result as one row."""
        return self._fitted.summary()

    def confidence_band(self, start: Time | None = None, end: Time | None = None) -> pd.DataFrame:
        """Return a two-sided simultaneous confidence band for the difference between the curves.

        It rests on the normal distribution, whatever the test's `method`.

        Parameters
        ----------
        start, end : float or timedelta, optional
            By default the first and ninth deciles of the event times up to the limit of follow-up
            or, with ``extrapolate="borrow"``, up to the default horizon.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper`` at each step.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> from weightedkm import ThetaTwoSampleTest
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> test.confidence_band().loc[26].round(2).tolist()
        [-0.05, -0.13, 0.04]
        """
        return self._fitted.band(start, end)

    def difference_by_horizon(self, horizons: Times | None = None) -> pd.DataFrame:
        """Tabulate the difference in restricted means against the horizon.

        Parameters
        ----------
        horizons : array-like, optional
            By default the grid of ``tau="adaptive"``, or else the deciles of the event times up
            to `tau_`. A horizon at which the difference has no variance yet is left out.

        Returns
        -------
        DataFrame
            ``estimate``, ``standard_error``, and the confidence limits ``lower`` and ``upper``,
            which hold for all the horizons simultaneously.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> from weightedkm import ThetaTwoSampleTest
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> test.difference_by_horizon([26, 52])["estimate"].round(2).tolist()
        [-0.39, -2.04]
        """
        grid = None if horizons is None else read_grid("horizons", horizons, self._sample.unit)
        return self._fitted.by_horizon(grid)

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Plot both curves, and shade the area between them up to tau.

        The area has the colour of the higher curve, and is hatched if the intervals are shaded too.
        With ``tau="cohort"`` the statistic is no single area, so the curves get their intervals
        instead.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current Axes.
        **kwargs
            The arguments of `plot_survival_function`. Here `ci_show` is off by default.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> from weightedkm import ThetaTwoSampleTest
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> ax = test.plot(at_risk_counts=True)
        """
        return self._plot_curves(ax, kwargs)

    def plot_difference(
        self,
        ax: Axes | None = None,
        *,
        ci_show: bool = True,
        show_band: bool = False,
        percent: bool = False,
        **kwargs: Any,
    ) -> Axes:
        """Plot the first group's survival, or its cumulative incidence, minus the second's.

        The plot says which group is higher on each side.

        Parameters
        ----------
        ax, ci_show, show_band, percent
            As in `plot_survival_function`.
        **kwargs
            Line properties, and the options for the Axes of `plot_survival_function`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> from weightedkm import ThetaTwoSampleTest
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> ax = test.plot_difference(show_band=True)
        """
        from weightedkm._plots.comparisons import plot_difference

        return plot_difference(ax, self._fitted, ci_show, show_band, percent, kwargs)

    def plot_difference_by_horizon(
        self, ax: Axes | None = None, *, horizons: Times | None = None, **kwargs: Any
    ) -> Axes:
        """Plot `difference_by_horizon`. The band holds at the marked horizons.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current Axes.
        horizons : array-like, optional
            As in `difference_by_horizon`.
        **kwargs
            Line properties, and the options for the Axes of `plot_survival_function`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> from weightedkm import ThetaTwoSampleTest
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> ax = test.plot_difference_by_horizon()
        """
        from weightedkm._plots.comparisons import plot_by_horizon

        fit = self._fitted
        grid = None if horizons is None else read_grid("horizons", horizons, fit.sample.unit)
        return plot_by_horizon(ax, fit, grid, kwargs)

    def plot_difference_by_cohort(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw a forest plot of `difference_by_cohort`, with the test's own result under it.

        It lists the events and subjects in all follow-up, the estimates, tau and the p-value of
        `interaction_test`. Larger cohorts have larger squares. A star marks a row that is partly
        extrapolated, and an arrow an interval too wide for the axis.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current Axes.
        **kwargs
            Properties of the squares, and the options for the Axes of `plot_survival_function`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> from weightedkm import ThetaTwoSampleTest
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> ax = test.plot_difference_by_cohort()
        """
        from weightedkm._plots.forest import plot_cohorts

        return plot_cohorts(ax, self._fitted, kwargs)


class KSampleEstimator(ComparisonEstimator[KSampleFit]):
    """A fitted test that several groups share one area."""

    def _document(self, decimals: int) -> Document:
        return k_sample_summary(self._fitted, decimals)

    @property
    def statistic_(self) -> float:
        """The global statistic."""
        return self._fitted.comparison.test.statistic

    @property
    def degrees_of_freedom_(self) -> tuple[int, float]:
        """The degrees of freedom of `statistic_`."""
        return self._fitted.comparison.test.dof

    @property
    def p_value_(self) -> float:
        """The global p-value."""
        return self._fitted.comparison.test.p_value

    @property
    def pairwise_(self) -> pd.DataFrame:
        """Every pair's difference in restricted means, first minus second."""
        return self._fitted.pairwise()

    @property
    def summary(self) -> pd.DataFrame:
        """The global test as one row."""
        options = self._fitted.options
        row = {
            "groups": len(self.groups_),
            "tau": "cohort" if options.tau == "cohort" else self.tau_,
            "statistic": self.statistic_,
            "p_value": self.p_value_,
        }
        return pd.DataFrame([row], pd.Index([options.method], name="method"))

    def plot_survival_by_group(
        self,
        times: Times,
        ax: Axes | None = None,
        *,
        ci_show: bool = True,
        percent: bool = False,
        **kwargs: Any,
    ) -> Axes:
        """Plot each group's survival at chosen times, such as a standardised trend by period.

        The points and intervals are those of `survival_table`, so they are standardised or
        adjusted as the test is. With competing risks they are incidences. A point is hollow where
        it is partly extrapolated, or censoring has left under 10 at risk. A group has no point
        where nobody in it is followed, or its curve is only held flat. Groups that are numbers or
        dates are placed to scale and joined. Other labels are evenly spaced, in their own order;
        ``linestyle="-"`` joins them.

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
        >>> from weightedkm import ThetaKSampleTest
        >>> test = ThetaKSampleTest(tau=1825, prevalence="pooled")
        >>> test = test.fit("time", "cens", groups="tgrade", cohorts="horTh", data=load_gbsg2())
        >>> ax = test.plot_survival_by_group([730, 1825], percent=True)
        """
        from weightedkm._plots.surfaces import draw_by_group

        return draw_by_group(ax, self._fitted, self._times(times), ci_show, percent, kwargs)
