"""The test of two or more groups."""

from typing import Any, Literal

import pandas as pd

from weightedkm._cautions import warn_all
from weightedkm._estimators.group_test import GroupTest
from weightedkm._plots.mixins import CurvePlotMixin
from weightedkm._results.k_sample_fit import KSampleFit, fit_k_samples
from weightedkm._results.read_options import read_options
from weightedkm._results.sample import Sample
from weightedkm._summaries.contents import k_sample_report
from weightedkm._summaries.report import Report


class ThetaKSampleTest(GroupTest[KSampleFit], CurvePlotMixin):
    """Test that several groups share one prevalence-weighted restricted mean.

    Parameters
    ----------
    tau : float, timedelta or "cohort", optional
        The common horizon; by default the limit of follow-up over all groups.
    method : {"welch", "wald"}, default "welch"
        Welch's analysis of variance, or the chi-squared test.
    prevalence, alpha, extrapolate, group_col
        As in `ThetaTwoSampleTest`. "pooled" pools all the groups.

    Attributes
    ----------
    statistic_, p_value_ : float
        The global test: F for "welch", chi-squared for "wald".
    degrees_of_freedom_ : tuple
        Of the numerator and the denominator. The second is infinite for "wald".
    pairwise_ : DataFrame
        Each pair's difference, with an unadjusted interval, its p-value and Holm's.
    tau_, groups_, fitters_, restricted_means_
        As in `ThetaTwoSampleTest`.
    summary : DataFrame
        The global test as one row.

    Examples
    --------
    >>> from lifelines.datasets import load_gbsg2
    >>> test = ThetaKSampleTest(tau=1825)
    >>> test = test.fit("time", "cens", groups="tgrade", cohorts="horTh", data=load_gbsg2())
    >>> test.p_value_ < 0.001
    True
    >>> test.pairwise_.index.tolist()
    [('I', 'II'), ('I', 'III'), ('II', 'III')]
    """

    def __init__(
        self,
        tau: Any = None,
        method: Literal["welch", "wald"] = "welch",
        prevalence: Any = "observed",
        *,
        alpha: float = 0.05,
        extrapolate: bool = False,
        group_col: Any = None,
    ) -> None:
        self.tau = tau
        self.method = method
        self.prevalence = prevalence
        self.alpha = alpha
        self.extrapolate = extrapolate
        self.group_col = group_col

    def _test(self, sample: Sample) -> KSampleFit:
        if self.method not in ("welch", "wald"):
            raise ValueError(
                f"method is {self.method!r}, but the global test has only 'welch' and 'wald'. "
                "The other methods compare two groups: use ThetaTwoSampleTest for a pair."
            )
        options = read_options(
            sample,
            tau=self.tau,
            method=self.method,
            prevalence=self.prevalence,
            alpha=self.alpha,
            extrapolate=self.extrapolate,
        )
        fit = fit_k_samples(sample, options)
        warn_all(fit.comparison.cautions)
        return fit

    def _report(self, decimals: int) -> Report:
        return k_sample_report(self._fitted, decimals)

    @property
    def statistic_(self) -> float:
        """The global statistic."""
        return self._fitted.comparison.statistic

    @property
    def degrees_of_freedom_(self) -> tuple[int, float]:
        """The degrees of freedom of `statistic_`."""
        return self._fitted.comparison.freedom

    @property
    def p_value_(self) -> float:
        """The global p-value."""
        return self._fitted.comparison.p_value

    @property
    def pairwise_(self) -> pd.DataFrame:
        """Every pair's difference, first minus second."""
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
