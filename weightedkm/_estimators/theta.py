"""The tests of the area between weighted curves."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Literal, Self

import pandas as pd
from lifelines.statistics import StatisticalResult

from weightedkm._cautions import warn_all
from weightedkm._core.thin_tails import MIN_AT_RISK
from weightedkm._estimators.base import explains_keywords
from weightedkm._estimators.comparison_base import (
    ComparisonEstimator,
    KSampleEstimator,
    TwoSampleEstimator,
)
from weightedkm._fit.models import fit_k_samples, fit_two_samples
from weightedkm._fit.parameters import options_among
from weightedkm._input.matching import Expected
from weightedkm._input.request import Request
from weightedkm._input.scalars import read_flag
from weightedkm._results.comparison_fits import KSampleFit, TwoSampleFit
from weightedkm._samples.reading import read_groups, read_indexed_sample, with_reference_last
from weightedkm._samples.sample import Sample
from weightedkm._types import (
    Alternative,
    ColumnLike,
    ExtrapolateOption,
    FrameLike,
    HorizonRule,
    Label,
    LikelihoodRatio,
    Method,
    NanPolicy,
    PrevalenceOption,
    Seed,
    StatusCodes,
    Time,
    Times,
    WeightType,
)


class CohortTest(ComparisonEstimator[Any]):
    """What the tests of two groups and of several share."""

    group_col: Label

    @explains_keywords
    def fit(
        self,
        durations: ColumnLike,
        event_observed: ColumnLike = None,
        *,
        groups: ColumnLike = None,
        cohorts: ColumnLike = None,
        data: FrameLike = None,
        weights: ColumnLike = None,
        weight_type: WeightType = "frequency",
        entry: ColumnLike = None,
        event_value: StatusCodes = None,
        nan_policy: NanPolicy = "raise",
        time_resolution: Time | None = None,
        time_unit: str | None = None,
        competing_value: StatusCodes = None,
        clusters: ColumnLike = None,
        expected: Expected | None = None,
    ) -> Self:
        """Run the test.

        As ``fit(X, y)``, with ``y`` a survival target, the column `group_col` of ``X`` holds the
        group and the others define the cohorts.

        Parameters
        ----------
        durations : array-like of shape (n_rows,) or str
            Time to the event or to censoring. Timedeltas become days, or `time_unit`.
        event_observed : array-like of shape (n_rows,) or str, optional
            Whether the event happened: bool, 0/1, true/false or yes/no. By default it did.
        groups : array-like of shape (n_rows,) or str
            Each subject's group. The groups keep a categorical's order, and are otherwise sorted.
        cohorts : array-like, str or list of str, optional
            Each subject's stratum. With several columns, each combination of values is one.
        data : DataFrame or lazy frame, optional
            Where to find the arguments that are column names.
        weights : array-like of shape (n_rows,) or str, optional
            A weight for each row. Rows of weight 0 are dropped.
        weight_type : {"frequency", "sampling"}, default "frequency"
            Frequency weights are whole numbers that repeat rows. Sampling weights, which include
            propensity weights, may be fractions, and get a robust variance.
        entry : array-like of shape (n_rows,) or str, optional
            For delayed entry, when each subject came under observation.
        event_value : scalar or list, optional
            The value of `event_observed` that marks an event. Others are censored.
        nan_policy : {"raise", "omit"}, default "raise"
            What to do with rows that have a missing or blank value.
        time_resolution : float or timedelta, optional
            Round durations and entry times to the nearest multiple of this.
        time_unit : str, optional
            The unit of the times, such as "days", "months" or "years", for summaries and plots.
        competing_value : scalar or list, optional
            The values of `event_observed` that mark a competing event. The test is then of the
            area between the cumulative incidence curves: the time lost to `event_value`.
        clusters : array-like of shape (n_rows,) or str, optional
            An identifier of rows that are not independent, such as a matched pair, for a
            cluster-robust variance. A cluster may have members in several groups.
        expected : result of `LifeTable.match`, optional
            Compare net survival, as `NetSurvivalFitter` estimates it. It needs `time_unit`.

        Returns
        -------
        self

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> from weightedkm import ThetaTwoSampleTest
        >>> ThetaTwoSampleTest().fit("week", "arrest", groups="fin", data=load_rossi()).groups_
        (0, 1)
        """
        request = Request.among(locals())
        fit = self._test(self._read(request, expected))
        warn_all(fit.cautions)
        self._state = fit
        return self

    def _read(self, request: Request, expected: Expected | None) -> Sample:
        return read_groups(request, expected, self.group_col)

    @abstractmethod
    def _test(self, sample: Sample) -> TwoSampleFit | KSampleFit:
        """Run the test."""


class ThetaTwoSampleTest(CohortTest, TwoSampleEstimator):
    """Test the area between two prevalence-weighted Kaplan-Meier curves.

    The area is the first group's restricted mean survival time (RMST) minus the second's. Theta,
    the statistic of the paper below, is that difference times ``sqrt(n1 * n2 / (n1 + n2))``.

    With competing risks the difference is in time without the event: the second group's time lost
    minus the first's. It is negative when the first group has more of the event.

    Parameters
    ----------
    tau : float, timedelta, "adaptive" or "cohort", optional
        The horizon, up to which the area is taken. The default is `limit_` or, when borrowing, the
        end of the groups' follow-up. It is earlier if over half a standard error of the area would
        depend on lifetimes that nobody observed. "adaptive" picks the horizon with the strongest
        evidence, and allows for that choice in the p-value and interval. "cohort" gives each
        cohort its own horizon, and needs a pooled or standard `prevalence`.
    method : {"welch", "wald", "permutation", "bootstrap", "theorem", "calonesurv"}, default "welch"
        The variance and the reference distribution. For small groups use "permutation", or
        "bootstrap" if they differ much in size or shape. "theorem" is the paper's Theorem 1, and
        "calonesurv" serves only to check the R package's results.
    prevalence : "observed", "pooled" or mapping, default "observed"
        The cohorts' weights. "observed" gives each group its own mix of cohorts, which compares the
        populations as they are. The others give both groups one mix, which adjusts for the cohorts:
        that of the whole sample, or a standard given as a mapping from cohort to weight.
    alternative : {"two-sided", "less", "greater"}, default "two-sided"
        "less" means that the first group's RMST is the lower. Intervals are one-sided to match.
    alpha : float, default 0.05
        One minus the confidence level.
    extrapolate : {False, "borrow", "flat"}, default False
        Allow a `tau` past `limit_`. With "borrow", the survivors of a cohort whose follow-up has
        ended get the hazard of their group's other survivors. With "flat" (or True) they never have
        the event. Past the limit the curves in tables and plots borrow, unless this is "flat".
    n_resamples : int, default 9999
        The number of permutations or bootstrap samples.
    random_state : int, Generator or RandomState, optional
        Seeds the resampling. Nothing else is random.
    n_jobs : int, optional
        Threads for the resampling; -1 uses every processor. The result does not depend on it.
    tau_grid : array-like, optional
        The horizons that ``tau="adaptive"`` chooses from; by default the deciles of the pooled
        event times, ending at the default horizon.
    group_col : str or int, optional
        In ``fit(X, y)``, the column of ``X`` that holds the group; by default the first. If the
        columns have no names, that default raises a warning.
    reference : label, optional
        The group to subtract, such as the placebo arm. It becomes the second of `groups_`.
    smooth : bool, default False
        Take `cohorts` as one continuous index, a number or a date, and compare the groups'
        surfaces as `SurvivalSurfaceFitter` fits them. `method` must be "welch" or "wald", and
        `prevalence` "observed" or "pooled". A `tau` that relies on extrapolating the surfaces'
        trend raises a warning, unless ``extrapolate="borrow"``.
    min_at_risk : int, default 30
        When borrowing, a cohort that censoring is emptying fast starts to borrow once fewer than
        this are at risk, so that one late death cannot take its curve to 0. The rule is off with 1.
    likelihood_ratio : "auto" or bool, default "auto"
        Where events are few and the groups unequal, the difference over its standard error is
        skewed. "auto" then takes the p-value and intervals of ``method="welch"`` from a likelihood
        ratio. True always does so, and False never does, but warns. Estimates and standard errors
        are the same either way.
    borrow_across : "auto", "all", column name or position, default "auto"
        With several cohort columns, the one that marks the time of entry, as in
        `WeightedKaplanMeierFitter`. "auto" chooses it from all the groups together.

    Attributes
    ----------
    difference_, standard_error_, confidence_interval_ : float, float, tuple of float
        The difference in restricted means, in the unit of the durations.
    ratio_, ratio_confidence_interval_ : float, tuple of float
        The ratio of restricted means. Without the likelihood ratio its interval comes from the log
        scale, so in a borderline case it can disagree with the p-value.
    time_lost_ratio_, time_lost_ratio_confidence_interval_ : float, tuple of float
        The same for the restricted mean time lost, which is tau minus the restricted mean.
    theta_, theta_variance_, theta_confidence_interval_ : float, float, tuple of float
        The difference on the paper's scale.
    statistic_, p_value_ : float
        The difference over its standard error, or the likelihood ratio's signed root; and the
        p-value.
    likelihood_ratio_ : bool
        Whether the likelihood ratio was used. The tables say so in ``attrs["likelihood_ratio"]``.
    tau_ : float or Series
        The horizon that was used; by cohort for ``tau="cohort"``.
    limit_ : float
        The limit of follow-up: the last time at which every cohort's curve is known in each group.
    groups_, fitters_ : tuple
        The two labels, and a fitted `WeightedKaplanMeierFitter` for each; with competing risks, a
        `WeightedAalenJohansenFitter`; with `expected`, a `NetSurvivalFitter`; with `smooth`, a
        `SurvivalSurfaceFitter`.
    restricted_means_ : DataFrame
        Each group's restricted mean. With competing risks that is tau minus ``time_lost``, which
        has its own interval. Past `limit_` the table also has the share of the group that is
        ``extrapolated``, and bounds that need no assumption.
    medians_ : DataFrame
        Each group's median, with its interval.
    summary : DataFrame
        The result as one row.

    References
    ----------
    Heuser A, Huynh M, Chang JC (2018), "Asymptotic convergence in distribution of the area bounded
    by prevalence-weighted Kaplan-Meier curves using empirical process modelling", Royal Society
    Open Science 5(11), 180496, doi:10.1098/rsos.180496.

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
        tau: HorizonRule = None,
        method: Method = "welch",
        prevalence: PrevalenceOption = "observed",
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        extrapolate: ExtrapolateOption = False,
        n_resamples: int = 9999,
        random_state: Seed = None,
        *,
        n_jobs: int | None = None,
        tau_grid: Times | None = None,
        group_col: Label = None,
        reference: Label = None,
        smooth: bool = False,
        min_at_risk: int = MIN_AT_RISK,
        likelihood_ratio: LikelihoodRatio = "auto",
        borrow_across: Label = "auto",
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
        self.reference = reference
        self.smooth = smooth
        self.min_at_risk = min_at_risk
        self.likelihood_ratio = likelihood_ratio
        self.borrow_across = borrow_across

    def _read(self, request: Request, expected: Expected | None) -> Sample:
        if not read_flag("smooth", self.smooth):
            return super()._read(request, expected)
        if expected is not None:
            raise ValueError(
                "smooth=True models the hazard of all deaths, and has no net survival. With "
                "expected=, bin the index and drop smooth=True."
            )
        return read_indexed_sample(request, grouped=True, group_col=self.group_col)

    def _test(self, sample: Sample) -> TwoSampleFit:
        sample = with_reference_last(sample, self.reference)
        options = options_among(sample, vars(self))
        return fit_two_samples(sample, options)

    def difference_by_cohort(self) -> pd.DataFrame:
        """Tabulate the difference in restricted means within each cohort.

        Returns
        -------
        DataFrame
            Each group's size and events, ``estimate``, ``standard_error``, and a two-sided interval
            that is not adjusted for the number of cohorts. It is Wald's for ``method="wald"``, else
            Welch's or, in the cohorts that ``attrs["likelihood_ratio"]`` lists, the likelihood
            ratio's. It is clipped to plus or minus `tau_`. ``extrapolated`` is the share of the
            cohort that is borrowed, in the group where that is larger. If it is over a fifth, the
            cohort has no estimate.

        See Also
        --------
        compare_subgroups : The same for factors that need not be the cohorts.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> test.difference_by_cohort()["size_first"].tolist()
        [93, 123]
        """
        return self._sample.annotate(self._fitted.cohorts.by_cohort(), "time lost")

    def interaction_test(self) -> StatisticalResult:
        """Test that the difference in restricted means is the same in every cohort.

        It is two-sided, and has little power in a study that was sized for the overall difference.
        A cohort that has no interval in `difference_by_cohort` is left out, with a warning.

        Returns
        -------
        lifelines.statistics.StatisticalResult
            ``test_statistic``, ``p_value``, ``degrees_of_freedom`` and the ``cohorts`` compared.
            It is Cochran's Q for ``method="wald"``, else Welch's F. ``likelihood_ratio`` says
            whether that is of the likelihood ratio, as for few events.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> round(test.interaction_test().p_value, 2)
        0.27
        """
        found, table = self._fitted.cohorts.interaction(), self.difference_by_cohort()
        return StatisticalResult(
            found.p_value,
            found.statistic,
            test_name="test of interaction",
            null_distribution=found.distribution,
            degrees_of_freedom=found.dof,
            cohorts=table.index[table["lower"].notna()].tolist(),
            likelihood_ratio=found.likelihood_ratio,
        )

    def decompose(self) -> pd.DataFrame:
        """Split the observed difference into a within-cohort part and a cohort-mix part.

        This is Kitagawa's decomposition. It says how much of the difference comes from survival
        within cohorts, and how much from the groups' having different shares of each cohort. It
        needs every cohort in both groups, and uses the observed shares whatever `prevalence` is.

        Returns
        -------
        DataFrame
            Rows ``within cohorts``, ``cohort mix`` and their sum, ``observed``, with standard
            errors and Welch's intervals, or Wald's. There is no likelihood ratio for the parts, so
            a test that needed one gives a warning here.

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> test = ThetaTwoSampleTest()
        >>> test = test.fit("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
        >>> test.decompose()["estimate"].round(2).tolist()
        [-2.02, -0.02, -2.04]
        """
        return self._fitted.decomposition()


class ThetaKSampleTest(CohortTest, KSampleEstimator):
    """Test that several groups have the same prevalence-weighted restricted mean survival time.

    Parameters
    ----------
    tau : float, timedelta or "cohort", optional
        The common horizon; by default the earliest of the groups' default horizons.
    method : {"welch", "wald"}, default "welch"
        Welch's analysis of variance, or the chi-squared test.
    prevalence, alpha, extrapolate, group_col, min_at_risk, likelihood_ratio, borrow_across
        As in `ThetaTwoSampleTest`. "pooled" pools all the groups.
    reference : label, optional
        A group that comes last, and that the others are compared with in `pairwise_`.

    Attributes
    ----------
    statistic_, p_value_ : float
        The global test: F for "welch", chi-squared for "wald".
    degrees_of_freedom_ : tuple
        Of the numerator and the denominator. The second is infinite for "wald".
    pairwise_ : DataFrame
        Each pair's difference, with its interval and p-value, and a p-value that is adjusted for
        the number of pairs by Holm's method. `difference_at` compares the pairs at fixed times.
    tau_, limit_, groups_, fitters_, restricted_means_, medians_, likelihood_ratio_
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
        tau: HorizonRule = None,
        method: Literal["welch", "wald"] = "welch",
        prevalence: PrevalenceOption = "observed",
        *,
        alpha: float = 0.05,
        extrapolate: ExtrapolateOption = False,
        group_col: Label = None,
        reference: Label = None,
        min_at_risk: int = MIN_AT_RISK,
        likelihood_ratio: LikelihoodRatio = "auto",
        borrow_across: Label = "auto",
    ) -> None:
        self.tau = tau
        self.method = method
        self.prevalence = prevalence
        self.alpha = alpha
        self.extrapolate = extrapolate
        self.group_col = group_col
        self.reference = reference
        self.min_at_risk = min_at_risk
        self.likelihood_ratio = likelihood_ratio
        self.borrow_across = borrow_across

    def _test(self, sample: Sample) -> KSampleFit:
        sample = with_reference_last(sample, self.reference)
        options = options_among(sample, vars(self))
        return fit_k_samples(sample, options, against_last=self.reference is not None)
