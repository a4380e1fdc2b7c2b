"""The tests that adjust for many covariates."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar, cast

import pandas as pd

from weightedkm._adjusted.estimation import Settings
from weightedkm._adjusted.learners import FILTER_LOCK
from weightedkm._adjusted.nuisance import Fitting
from weightedkm._cautions import warn_all
from weightedkm._estimators.base import explains_keywords
from weightedkm._estimators.comparison_base import (
    ComparisonEstimator,
    KSampleEstimator,
    TwoSampleEstimator,
)
from weightedkm._estimators.fitter_base import CurveEstimator, SurvivalEstimator
from weightedkm._estimators.incidence_fitter import WeightedAalenJohansenFitter
from weightedkm._estimators.theta import ThetaKSampleTest, ThetaTwoSampleTest
from weightedkm._fit.adjusted_test import (
    REFUSED,
    Study,
    fit_adjusted,
    fit_adjusted_k_samples,
    read_covariate_rows,
    read_fitting,
    read_settings,
    refuse_options,
    study_of,
)
from weightedkm._fit.parameters import options_among
from weightedkm._input.request import Request
from weightedkm._input.rows import Rows
from weightedkm._input.scalars import read_count
from weightedkm._report.balance_report import balance_table
from weightedkm._report.curve_summaries import one_curve_summary
from weightedkm._report.rendering import Document
from weightedkm._results.adjusted_fit import AdjustedComparison, AdjustedFit, AdjustedKSampleFit
from weightedkm._results.curve_fit import CurveFit
from weightedkm._types import (
    Alternative,
    ColumnLike,
    ExtrapolateOption,
    Floats,
    FrameLike,
    HorizonRule,
    Label,
    LikelihoodRatio,
    NanPolicy,
    Seed,
    StatusCodes,
    Time,
    Times,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Test = TypeVar("_Test", bound=ComparisonEstimator[Any])


class AdjustedGroup(CurveEstimator):
    """One group of an adjusted test, with the tables and plots of a fitted fitter."""

    def _means(self, X: FrameLike, tau: float | None) -> tuple[Floats, float]:
        raise ValueError(
            "An adjusted curve is an average over everyone, and predicts nothing for a row of "
            "covariates. Give times, or fit the outcome model yourself."
        )

    def _document(self, decimals: int) -> Document:
        return one_curve_summary(self._fitted.fit, decimals)


class AdjustedCurve(AdjustedGroup, SurvivalEstimator):
    """One group's survival curve in an adjusted test."""


class AdjustedIncidence(AdjustedGroup):
    """One group's cumulative incidence in an adjusted test."""

    confidence_interval_ = WeightedAalenJohansenFitter.confidence_interval_
    variance_ = WeightedAalenJohansenFitter.variance_
    restricted_mean_time_lost = WeightedAalenJohansenFitter.restricted_mean_time_lost


class AdjustedEstimator(ComparisonEstimator[Any]):
    """What the adjusted tests of two groups and of several share."""

    tau: HorizonRule
    outcome_model: Any
    censoring_model: Any
    propensity_model: Any
    method: Literal["welch", "wald"]
    reference: Label
    n_folds: int | None
    max_weight: float | None
    max_times: int | None
    group_col: Label
    random_state: Seed
    n_jobs: int | None
    progress: bool
    target: Label
    _refused_keywords = REFUSED

    @explains_keywords
    def fit(
        self,
        durations: ColumnLike,
        event_observed: ColumnLike = None,
        *,
        groups: ColumnLike = None,
        covariates: ColumnLike = None,
        data: FrameLike = None,
        clusters: ColumnLike = None,
        event_value: StatusCodes = None,
        nan_policy: NanPolicy = "raise",
        time_unit: str | None = None,
        time_resolution: Time | None = None,
        competing_value: StatusCodes = None,
    ) -> Self:
        """Fit the models and run the test.

        As ``fit(X, y)``, with ``y`` a survival target, the column `group_col` of ``X`` holds the
        group and the others are the covariates.

        Parameters
        ----------
        covariates : list of str, frame or array-like of shape (n_rows, n_covariates)
            What was known at time 0. Numbers, flags and dates are measurements; text and
            categoricals are labels. A pipeline gets the labels if it can take them, and any other
            model gets indicators. Values may be missing if every model has an imputer.
        competing_value : scalar or list, optional
            The values of `event_observed` that mark a competing event. The curves are then
            cumulative incidences, and the test is of the time lost to `event_value`.
        clusters : array-like of shape (n_rows,) or str, optional
            Rows with one value are not independent, and stay in one fold.
        durations, event_observed, groups, data, event_value, nan_policy, time_unit, time_resolution
            As in `ThetaTwoSampleTest.fit`, except that `data` must be in memory.

        Returns
        -------
        self

        Examples
        --------
        >>> from lifelines import WeibullAFTFitter
        >>> from lifelines.datasets import load_rossi
        >>> data = load_rossi()
        >>> test = AdjustedThetaTest(52, WeibullAFTFitter(), n_folds=1)
        >>> test.fit(data[["fin", "age", "prio"]], data[["week", "arrest"]]).groups_
        (0, 1)
        """
        refuse_options(self.method, self.tau)
        request = Request.among(locals())
        fitting = self._fitting()
        # pandas changes the warning filters too, so the turn lasts for the whole fit.
        with nullcontext() if fitting.all_built_in else FILTER_LOCK:
            rows, given = read_covariate_rows(request, covariates, self.group_col, fitting)
            fit = self._test_rows(rows, given, fitting)
            warn_all(fit.cautions)
        self._state = fit
        return self

    def _fitting(self) -> Fitting:
        models = {
            "outcome": self.outcome_model,
            "censoring": self.censoring_model,
            "propensity": self.propensity_model,
        }
        return read_fitting(
            models,
            n_folds=self.n_folds,
            random_state=self.random_state,
            n_jobs=self.n_jobs,
            progress=self.progress,
        )

    def _test_rows(self, rows: Rows, covariates: pd.DataFrame, fitting: Fitting) -> Any:
        study = study_of(rows, covariates, self.reference)
        settings = read_settings(
            study.subjects,
            fitting,
            target=self.target,
            max_times=self.max_times,
            max_weight=self.max_weight,
            reference=self.reference,
        )
        return self._test(study, settings)

    @abstractmethod
    def _test(self, study: Study, settings: Settings) -> AdjustedComparison:
        """Run the test."""

    @property
    def _adjusted(self) -> AdjustedComparison:
        return cast(AdjustedComparison, self._fitted)

    def _fitter(self, fit: CurveFit) -> CurveEstimator:
        return (AdjustedIncidence if fit.sample.competing else AdjustedCurve)._of(fit)

    def _unadjusted(self, test: _Test) -> _Test:
        """Give an unfitted test the stored fit without covariates, and the parameters of that."""
        test._state = fit = self._adjusted.unadjusted
        shared = {"tau", "method", "alternative", "alpha", "extrapolate", "likelihood_ratio"}
        parameters = {name: getattr(fit.options, name) for name in shared & vars(test).keys()}
        return test.set_params(**parameters, reference=self.reference)

    @property
    def overlap_(self) -> pd.DataFrame:
        """Each group's effective size, propensities and weights."""
        return self._adjusted.overlap()

    @property
    def balance_(self) -> pd.DataFrame:
        """Each covariate's difference between the groups, in pooled standard deviations.

        `report` takes this table, and adds each group's means before and after weighting.
        """
        return balance_table(self._adjusted)

    @property
    def diagnostics_(self) -> pd.DataFrame:
        """Each subject's propensity, weight and influence."""
        return self._adjusted.diagnostics()

    def plot_overlap(self, ax: Axes | None = None, *, bins: int = 30) -> Axes:
        """Plot the propensities of two groups, back to back.

        With more groups there is a row for each: its members' chances of being in it, over
        everyone else's.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current Axes.
        bins : int, default 30
            The number of bars.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> data = load_rossi()
        >>> test = AdjustedThetaTest().fit(data[["fin", "age"]], data[["week", "arrest"]])
        >>> ax = test.plot_overlap()
        """
        from weightedkm._plots.diagnostics import draw_overlap

        return draw_overlap(ax, self._adjusted, read_count("bins", bins))

    def plot_balance(self, ax: Axes | None = None, *, top: int = 15) -> Axes:
        """Plot how far the groups differ in each covariate, before and after weighting.

        The dotted line is at a tenth of a standard deviation, the usual mark of balance.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current Axes.
        top : int, default 15
            How many of the least balanced to show.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from lifelines.datasets import load_rossi
        >>> data = load_rossi()
        >>> test = AdjustedThetaTest().fit(data[["fin", "age"]], data[["week", "arrest"]])
        >>> ax = test.plot_balance()
        """
        from weightedkm._plots.diagnostics import draw_balance

        return draw_balance(ax, self.balance_, read_count("top", top))


class AdjustedThetaTest(AdjustedEstimator, TwoSampleEstimator):
    """Test the area between two survival curves, adjusted for any number of covariates.

    Each curve is what a group would have if it had the covariates of the `target` population. The
    estimate is by augmented inverse probability weighting (AIPW), and is doubly robust: consistent
    if the outcome model is right, or the other two both are. It is causal only if the covariates
    hold every confounder.

    Parameters
    ----------
    tau : float, timedelta or "adaptive", optional
        The horizon. The default is the limit of follow-up: the last time to which nearly everyone
        could have been followed. A later one rests on the outcome model, and raises a warning.
    outcome_model, censoring_model : estimator, optional
        A scikit-survival or weightedkm estimator, a pipeline or search around one, or a regression
        fitter of lifelines. A copy is fitted to each group, and with competing risks to each
        of the event and the rest. The default is Cox's model. For a model without covariates, give
        lifelines' ``KaplanMeierFitter()``.
    propensity_model : classifier, optional
        Anything of scikit-learn's kind with ``predict_proba``; by default logistic regression.
    method : {"welch", "wald"}, default "welch"
        Student's t, with a variance that allows for fitting the models to a small sample; or the
        normal distribution, with the influence function's variance as it is.
    alternative, alpha, tau_grid, group_col, likelihood_ratio
        As in `ThetaTwoSampleTest`.
    extrapolate : {False, "borrow", "flat"}, default False
        "borrow" accepts the outcome model past the limit of follow-up, without a warning. "flat"
        (or True) allows a `tau` past a group's last observation, by holding its curve flat.
    reference : label, optional
        The group to subtract, such as the untreated. It becomes the second of `groups_`.
    n_folds : int, optional
        The folds for cross-fitting, and 1 for none. The default is 5 if any model of the
        covariates is given, else 1. With folds, the default models get a ridge penalty.
    max_weight : float, optional
        Truncate the weights, each being one over the chance of being in one's group and still
        followed. It is at most the number of subjects, n, which is the default without folds. With
        folds the default is about sqrt(n) log(n) / 5, and more for unequal groups.
    max_times : int, optional
        A group with more distinct event times is computed on a grid of about so many. The default
        falls from 1,500 for up to 3,333 subjects to 200 for 25,000 or more.
    random_state : int, Generator or RandomState, optional
        Seeds the folds, and any model whose own ``random_state`` is None.
    n_jobs : int, optional
        Processes that fit the models; -1 uses every processor. The result does not depend on it.
    progress : bool, default True
        Show a progress bar if fitting the models takes over a second.
    target : "pooled", "overlap" or label, default "pooled"
        Whom the result is about: all the subjects; those who could have been in either group; or
        one group, as for the effect on the treated. "overlap" needs the propensity model to be
        right, since that defines it.

    Attributes
    ----------
    difference_, standard_error_, confidence_interval_, p_value_, restricted_means_
        As in `ThetaTwoSampleTest`, and so are its other attributes.
    unadjusted_ : ThetaTwoSampleTest
        The test of the same rows at the same horizon, without covariates.
    overlap_ : DataFrame
        Each group's size and effective size, range of propensities, largest weight up to `tau_`,
        and number of truncated weights. The propensity is the chance of being in the group that is
        not the `reference`, or without one in the second group.
    balance_ : DataFrame
        Each covariate's standardised difference, before and after weighting to the `target`.
    diagnostics_ : DataFrame
        Each subject's ``propensity``, largest ``weight``, whether that was ``truncated``, and
        ``influence``: about how much `difference_` would fall without them. With
        ``tau="adaptive"`` these refer to the longest horizon.

    References
    ----------
    Westling, Luedtke, Gilbert and Carone, "Inference for treatment-specific survival curves using
    machine learning", doi:10.1080/01621459.2023.2205060.

    Examples
    --------
    >>> from lifelines.datasets import load_gbsg2
    >>> covariates = ["age", "menostat", "tsize", "tgrade", "pnodes"]
    >>> test = AdjustedThetaTest(tau=1500, reference="no")
    >>> test = test.fit("time", "cens", groups="horTh", covariates=covariates, data=load_gbsg2())
    >>> round(test.difference_), round(test.unadjusted_.difference_)
    (102, 109)
    """

    def __init__(
        self,
        tau: HorizonRule = None,
        outcome_model: Any = None,
        censoring_model: Any = None,
        propensity_model: Any = None,
        *,
        method: Literal["welch", "wald"] = "welch",
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        extrapolate: ExtrapolateOption = False,
        reference: Label = None,
        n_folds: int | None = None,
        max_weight: float | None = None,
        max_times: int | None = None,
        tau_grid: Times | None = None,
        group_col: Label = None,
        random_state: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        target: Label = "pooled",
        likelihood_ratio: LikelihoodRatio = "auto",
    ) -> None:
        self.tau = tau
        self.outcome_model = outcome_model
        self.censoring_model = censoring_model
        self.propensity_model = propensity_model
        self.method = method
        self.alternative = alternative
        self.alpha = alpha
        self.extrapolate = extrapolate
        self.reference = reference
        self.n_folds = n_folds
        self.max_weight = max_weight
        self.max_times = max_times
        self.tau_grid = tau_grid
        self.group_col = group_col
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress
        self.target = target
        self.likelihood_ratio = likelihood_ratio

    def _test(self, study: Study, settings: Settings) -> AdjustedFit:
        options = options_among(study.sample, vars(self))
        return fit_adjusted(study, options, settings)

    @property
    def unadjusted_(self) -> ThetaTwoSampleTest:
        """The test of the same rows at the same horizon, without covariates."""
        return self._unadjusted(ThetaTwoSampleTest())


class AdjustedKSampleTest(AdjustedEstimator, KSampleEstimator):
    """Test that several groups share one restricted mean, adjusted for any number of covariates.

    The curves are estimated as in `AdjustedThetaTest`, with a multinomial propensity model, and
    are reported as in `ThetaKSampleTest`.

    Parameters
    ----------
    tau : float or timedelta, optional
        The common horizon; by default the limit of follow-up.
    outcome_model, censoring_model, propensity_model
        As in `AdjustedThetaTest`.
    method : {"welch", "wald"}, default "welch"
        Welch's analysis of variance, with a variance that allows for fitting the models to a small
        sample; or the chi-squared test.
    alpha, extrapolate, likelihood_ratio
        As in `AdjustedThetaTest`.
    reference : label, optional
        A group that comes last, and that the others are compared with in `pairwise_`.
    n_folds, max_weight, max_times, group_col, random_state, n_jobs, progress
        As in `AdjustedThetaTest`.
    target : "pooled", "overlap" or label, default "pooled"
        Whom the result is about: all the subjects, those who could have been in any group, or one
        group. Every pair is compared in that same population.

    Attributes
    ----------
    statistic_, p_value_, degrees_of_freedom_, pairwise_, restricted_means_
        As in `ThetaKSampleTest`, and so are its other attributes.
    unadjusted_ : ThetaKSampleTest
        The test of the same rows at the same horizon, without covariates.
    overlap_, balance_, diagnostics_ : DataFrame
        As in `AdjustedThetaTest`, but with more than two groups: a propensity is the chance of
        being in one's own group; a standardised difference is the highest group's mean less the
        lowest; and ``influence`` is on one's own group's restricted mean less the others' average.

    Examples
    --------
    >>> from lifelines.datasets import load_gbsg2
    >>> df = load_gbsg2()
    >>> df["size"] = pd.qcut(df["tsize"], 3, labels=["small", "medium", "large"])
    >>> test = AdjustedKSampleTest(tau=1500, reference="small")
    >>> test = test.fit("time", "cens", groups="size", covariates=["age", "horTh"], data=df)
    >>> test.pairwise_["difference"].round().tolist()
    [-93.0, -164.0]
    """

    def __init__(
        self,
        tau: Time | None = None,
        outcome_model: Any = None,
        censoring_model: Any = None,
        propensity_model: Any = None,
        *,
        method: Literal["welch", "wald"] = "welch",
        alpha: float = 0.05,
        extrapolate: ExtrapolateOption = False,
        reference: Label = None,
        n_folds: int | None = None,
        max_weight: float | None = None,
        max_times: int | None = None,
        group_col: Label = None,
        random_state: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        target: Label = "pooled",
        likelihood_ratio: LikelihoodRatio = "auto",
    ) -> None:
        self.tau = tau
        self.outcome_model = outcome_model
        self.censoring_model = censoring_model
        self.propensity_model = propensity_model
        self.method = method
        self.alpha = alpha
        self.extrapolate = extrapolate
        self.reference = reference
        self.n_folds = n_folds
        self.max_weight = max_weight
        self.max_times = max_times
        self.group_col = group_col
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress
        self.target = target
        self.likelihood_ratio = likelihood_ratio

    def _test(self, study: Study, settings: Settings) -> AdjustedKSampleFit:
        if isinstance(self.tau, str):
            raise ValueError(
                "tau='adaptive' picks the horizon that best parts two curves, and several groups "
                "need one common horizon. Give a number, or use AdjustedThetaTest for a pair."
            )
        options = options_among(study.sample, vars(self))
        against_last = self.reference is not None
        return fit_adjusted_k_samples(study, options, settings, against_last=against_last)

    @property
    def summary(self) -> pd.DataFrame:
        """The global test as one row, ending with the unadjusted one."""
        plain = self.unadjusted_.summary[["statistic", "p_value"]]
        return super().summary.join(plain.add_prefix("unadjusted_"))

    @property
    def unadjusted_(self) -> ThetaKSampleTest:
        """The test of the same rows at the same horizon, without covariates."""
        return self._unadjusted(ThetaKSampleTest())
