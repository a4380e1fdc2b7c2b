"""The two-sample test."""

from typing import Any

import pandas as pd

from weightedkm._cautions import warn_all
from weightedkm._estimators.group_test import GroupTest
from weightedkm._plots.mixins import DifferencePlotMixin
from weightedkm._results.read_options import read_options
from weightedkm._results.sample import Sample
from weightedkm._results.two_sample_fit import TwoSampleFit, fit_two_samples
from weightedkm._summaries.contents import two_sample_report
from weightedkm._summaries.report import Report
from weightedkm._types import Alternative, Interval, Method


class ThetaTwoSampleTest(GroupTest[TwoSampleFit], DifferencePlotMixin):
    """Test the area between two prevalence-weighted Kaplan-Meier curves.

    The area is the first group's restricted mean minus the second's. The paper's Theta is that
    difference times ``sqrt(n1 * n2 / (n1 + n2))``.

    Parameters
    ----------
    tau : float, timedelta, "adaptive" or "cohort", optional
        The horizon; by default the limit of follow-up. "adaptive" picks the horizon that best
        parts the curves, and allows for the choice. "cohort" gives each cohort its own limit,
        and needs shared weights.
    method : {"welch", "wald", "theorem", "permutation", "calonesurv"}, default "welch"
        The variance and the reference law. Use "permutation" for small groups. "theorem" is the
        paper's Theorem 1, and "calonesurv" serves only to check the R package's results.
    prevalence : "observed", "pooled" or mapping, default "observed"
        Each group's own cohort mix, which compares the populations as they are; or one mix for
        both, which adjusts for the cohorts.
    alternative : {"two-sided", "less", "greater"}, default "two-sided"
        "less" means that the first group's mean is the lower. Intervals are one-sided to match.
    alpha : float, default 0.05
        One minus the confidence level.
    extrapolate : bool, default False
        Allow a `tau` past the limit of follow-up, by holding flat the curves that end earlier.
    n_resamples : int, default 9999
        The number of permutations.
    random_state : int, Generator or RandomState, optional
        Seeds the permutations. Nothing else is random.
    n_jobs : int, optional
        Threads for the permutations; -1 uses every processor. The result does not depend on it.
    tau_grid : array-like, optional
        The horizons that ``tau="adaptive"`` chooses from; by default the deciles of the pooled
        event times, ending at the limit.
    group_col : str or int, optional
        In ``fit(X, y)``, the column of ``X`` that holds the group; by default the first.

    Attributes
    ----------
    difference_, standard_error_, confidence_interval_ : float, float, tuple of float
        The difference in restricted means, in the unit of the durations.
    ratio_, ratio_confidence_interval_ : float, tuple of float
        The ratio of restricted means. Its interval comes from the log scale, so in a borderline
        case it can disagree with the p-value.
    theta_, theta_variance_, theta_confidence_interval_ : float, float, tuple of float
        The difference on the paper's scale.
    statistic_, p_value_ : float
        The difference over its standard error, and the p-value.
    tau_ : float or Series
        The horizon that was used; by cohort for ``tau="cohort"``.
    groups_, fitters_ : tuple
        The two labels, and a fitted `WeightedKaplanMeierFitter` for each.
    restricted_means_ : DataFrame
        Each group's restricted mean.
    summary : DataFrame
        The result as one row.

    References
    ----------
    Heuser, Huynh and Chang, "Asymptotic convergence in distribution of the area bounded by
    prevalence-weighted Kaplan-Meier curves using empirical process modeling", arXiv:1701.02424.

    Examples
    --------
    >>> from lifelines.datasets import load_gbsg2
    >>> test = ThetaTwoSampleTest(tau=1825)
    >>> test = test.fit("time", "cens", groups="horTh", cohorts="tgrade", data=load_gbsg2())
    >>> test.groups_, round(test.difference_, 1), round(test.p_value_, 4)
    (('no', 'yes'), -152.0, 0.0019)
    """

    def __init__(
        self,
        tau: Any = None,
        method: Method = "welch",
        prevalence: Any = "observed",
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        extrapolate: bool = False,
        n_resamples: int = 9999,
        random_state: Any = None,
        *,
        n_jobs: int | None = None,
        tau_grid: Any = None,
        group_col: Any = None,
    ) -> None:
        self.tau = tau
        self.method = method
        self.prevalence = prevalence
        self.alternative = alternative
        self.alpha = alpha
        self.extrapolate = extrapolate
        self.n_resamples = n_resamples
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.tau_grid = tau_grid
        self.group_col = group_col

    def _test(self, sample: Sample) -> TwoSampleFit:
        options = read_options(
            sample,
            tau=self.tau,
            method=self.method,
            prevalence=self.prevalence,
            alternative=self.alternative,
            alpha=self.alpha,
            extrapolate=self.extrapolate,
            n_resamples=self.n_resamples,
            random_state=self.random_state,
            n_jobs=self.n_jobs,
            tau_grid=self.tau_grid,
        )
        fit = fit_two_samples(sample, options)
        warn_all(fit.comparison.cautions)
        return fit

    def _report(self, decimals: int) -> Report:
        return two_sample_report(self._fitted, decimals)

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
    def theta_(self) -> float:
        """The paper's statistic."""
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
        """`difference_` over its standard error."""
        return self._fitted.difference.statistic

    @property
    def p_value_(self) -> float:
        """The p-value."""
        return self._fitted.comparison.p_value

    @property
    def summary(self) -> pd.DataFrame:
        """The result as one row."""
        return self._fitted.summary()

    def confidence_band(self, start: Any = None, end: Any = None) -> pd.DataFrame:
        """Return a two-sided band that covers the whole difference curve at once.

        It rests on the normal law, whatever the test's `method`.

        Parameters
        ----------
        start, end : float or timedelta, optional
            By default the first and ninth deciles of the event times up to the limit of follow-up.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper`` at each step.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> test.confidence_band().loc[26].round(2).tolist()
        [-0.05, -0.13, 0.04]
        """
        return self._fitted.band(start, end)

    def difference_by_horizon(self, horizons: Any = None) -> pd.DataFrame:
        """Tabulate the difference in restricted means against the horizon.

        Parameters
        ----------
        horizons : array-like, optional
            By default the grid of ``tau="adaptive"``, or else the deciles of the event times up
            to `tau_`. A horizon at which the difference has no variance yet is left out.

        Returns
        -------
        DataFrame
            ``estimate``, ``standard_error``, and ``lower`` and ``upper`` ends that hold at all
            the horizons at once.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> test.difference_by_horizon([26, 52])["estimate"].round(2).tolist()
        [-0.39, -2.04]
        """
        return self._fitted.by_horizon(horizons)

    def difference_by_cohort(self) -> pd.DataFrame:
        """Tabulate the difference in restricted means within each cohort.

        Returns
        -------
        DataFrame
            The two sizes, ``estimate``, ``standard_error``, and a two-sided interval that is not
            adjusted for the number of cohorts. It is Wald's for ``method="wald"``, else Welch's.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> test.difference_by_cohort()["size_first"].tolist()
        [93, 123]
        """
        return self._fitted.by_cohort()

    def decompose(self) -> pd.DataFrame:
        """Split the observed difference into a within-cohort part and a cohort-mix part.

        It needs every cohort in both groups. The split is of the populations as they are,
        whatever the test's `prevalence`.

        Returns
        -------
        DataFrame
            Rows ``within cohorts``, ``cohort mix`` and their sum, ``observed``, with standard
            errors and intervals as in `difference_by_cohort`.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> test.decompose()["estimate"].round(2).tolist()
        [-2.02, -0.02, -2.04]
        """
        return self._fitted.decomposition()
