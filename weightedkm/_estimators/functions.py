"""The public functions that run tests: one, the usual ones side by side, or many."""

from __future__ import annotations

import math
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult

from weightedkm._cautions import Caution, warn_all
from weightedkm._core.thin_tails import MIN_AT_RISK
from weightedkm._estimators.base import explains_keywords
from weightedkm._fit.models import fit_two_samples
from weightedkm._fit.parameters import options_among
from weightedkm._fit.screening import screen_levels
from weightedkm._fit.side_by_side import side_by_side
from weightedkm._inference.distributions import Adjustment
from weightedkm._inference.options import RESAMPLING
from weightedkm._input.gather import gather_two_samples
from weightedkm._input.matching import Expected
from weightedkm._input.request import Request
from weightedkm._input.rows import read_rows
from weightedkm._input.scalars import check_choice, read_count, read_flag, read_probability
from weightedkm._report.table_reports import with_labels
from weightedkm._report.wording import extrapolation_note
from weightedkm._results.comparison_fits import TwoSampleFit
from weightedkm._samples.reading import (
    read_groups,
    read_indexed_sample,
    read_sample,
    with_reference_last,
)
from weightedkm._samples.sample import Sample, count_rows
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
from weightedkm.exceptions import CodingWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@explains_keywords
def theta_test(
    durations_A: ColumnLike,
    durations_B: ColumnLike,
    event_observed_A: ColumnLike = None,
    event_observed_B: ColumnLike = None,
    t_0: Time = -1,
    weights_A: ColumnLike = None,
    weights_B: ColumnLike = None,
    *,
    cohorts_A: ColumnLike = None,
    cohorts_B: ColumnLike = None,
    entry_A: ColumnLike = None,
    entry_B: ColumnLike = None,
    weight_type: WeightType = "frequency",
    event_value: StatusCodes = None,
    nan_policy: NanPolicy = "raise",
    tau: HorizonRule = None,
    method: Method = "welch",
    prevalence: PrevalenceOption = "observed",
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    extrapolate: ExtrapolateOption = False,
    n_resamples: int = 9999,
    random_state: Seed = None,
    n_jobs: int | None = None,
    tau_grid: Times | None = None,
    reference: Label = None,
    time_resolution: Time | None = None,
    time_unit: str | None = None,
    competing_value: StatusCodes = None,
    clusters_A: ColumnLike = None,
    clusters_B: ColumnLike = None,
    smooth: bool = False,
    min_at_risk: int = MIN_AT_RISK,
    likelihood_ratio: LikelihoodRatio = "auto",
    borrow_across: Label = "auto",
) -> StatisticalResult:
    """Run `ThetaTwoSampleTest` on sample A minus sample B, in place of ``logrank_test``.

    Parameters
    ----------
    durations_A, durations_B, event_observed_A, event_observed_B, weights_A, weights_B : array-like
        As in lifelines' ``logrank_test``.
    t_0 : float, default -1
        lifelines' name for `tau`, with -1 for the default.
    cohorts_A, cohorts_B, entry_A, entry_B, clusters_A, clusters_B : array-like, optional
        Each sample's cohorts, entry times and clusters. A cluster may be in both samples.
    weight_type, event_value, nan_policy, time_resolution, time_unit, competing_value
        As in `ThetaTwoSampleTest.fit`.
    tau, method, prevalence, alternative, alpha, extrapolate, n_resamples, random_state, n_jobs
        As in `ThetaTwoSampleTest`.
    tau_grid, reference, smooth, min_at_risk, likelihood_ratio, borrow_across
        Likewise. ``reference="A"`` gives B minus A.

    Returns
    -------
    lifelines.statistics.StatisticalResult
        ``test_statistic`` is the test's `statistic_`. It also has ``theta``, ``difference``,
        ``standard_error``, ``confidence_interval`` and ``tau``.

    Examples
    --------
    >>> from lifelines.datasets import load_rossi
    >>> a, b = (part for _, part in load_rossi().groupby("fin"))
    >>> result = theta_test(a.week, b.week, a.arrest, b.arrest, cohorts_A=a.wexp, cohorts_B=b.wexp)
    >>> round(result.difference, 2), round(result.p_value, 3)
    (-2.04, 0.094)
    """
    if not (isinstance(t_0, numbers.Real) and t_0 == -1):
        if tau is not None:
            raise ValueError("t_0 is another name for tau. Give one of them.")
        tau = t_0
    pairs = {
        "durations": (durations_A, durations_B),
        "event_observed": (event_observed_A, event_observed_B),
        "cohorts": (cohorts_A, cohorts_B),
        "weights": (weights_A, weights_B),
        "entry": (entry_A, entry_B),
        "clusters": (clusters_A, clusters_B),
    }
    request = Request.among(locals())
    found = gather_two_samples(pairs, event_value)
    if read_flag("smooth", smooth):
        sample: Sample = read_indexed_sample(request, grouped=True, found=found)
    else:
        sample = count_rows(read_rows(found, request))
    sample = with_reference_last(sample, reference)
    options = options_among(sample, locals())
    fit = fit_two_samples(sample, options)
    warn_all(fit.cautions)
    return _statistical_result(fit)


def _statistical_result(fit: TwoSampleFit) -> Any:
    options, difference, source = fit.options, fit.difference, fit.sample.provenance
    distribution = {"welch": "Student t", **{x: x for x in RESAMPLING}}.get(
        options.method, "normal"
    )
    statistic, dof = fit.comparison.statistic
    details: dict[str, Any] = {
        "null_distribution": distribution + ", maximum over horizons" * (options.tau == "adaptive"),
        "degrees_of_freedom": dof if math.isfinite(dof) else None,
        "method": options.method
        + ", for checking published results only" * (options.method == "calonesurv"),
        "likelihood_ratio": fit.uses_likelihood_ratio or None,
        "alternative": options.alternative,
        "tau": fit.reported_tau.to_dict() if options.tau == "cohort" else fit.reported_tau,
        "time_unit": source.unit.name,
        "rows_omitted": source.n_omitted or None,
        "extrapolation": extrapolation_note(fit) or None,
        "compares": f"time lost to {fit.sample.outcome.cause}, second minus first"
        if fit.sample.competing
        else None,
        "theta": fit.theta.value,
        "difference": difference.value,
        "standard_error": difference.standard_error,
        "confidence_interval": fit.interval,
    }
    details = {name: value for name, value in details.items() if value is not None}
    return StatisticalResult(fit.comparison.p_value, statistic, test_name="theta_test", **details)


@explains_keywords
def compare_tests(
    durations: ColumnLike,
    event_observed: ColumnLike = None,
    *,
    groups: ColumnLike,
    cohorts: ColumnLike = None,
    data: FrameLike = None,
    weights: ColumnLike = None,
    event_value: StatusCodes = None,
    nan_policy: NanPolicy = "raise",
    time_resolution: Time | None = None,
    tau: HorizonRule = None,
    method: Method = "welch",
    prevalence: PrevalenceOption = "observed",
    extrapolate: ExtrapolateOption = False,
    n_resamples: int = 9999,
    random_state: Seed = None,
    fleming_harrington: tuple[float, float] = (0, 1),
    weight_type: WeightType = "frequency",
    entry: ColumnLike = None,
    time_unit: str | None = None,
    competing_value: StatusCodes = None,
    clusters: ColumnLike = None,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    n_jobs: int | None = None,
    tau_grid: Times | None = None,
    reference: Label = None,
    smooth: bool = False,
    min_at_risk: int = MIN_AT_RISK,
    likelihood_ratio: LikelihoodRatio = "auto",
    borrow_across: Label = "auto",
) -> pd.DataFrame:
    """Tabulate the Theta test beside the log-rank and other usual tests of two or more groups.

    Choose the test that you will report before you look at this table.

    Parameters
    ----------
    durations, event_observed, groups, cohorts, data, weights, weight_type, entry
        As in `ThetaTwoSampleTest.fit`.
    event_value, nan_policy, time_resolution, time_unit, competing_value, clusters
        Likewise. The rank tests cannot use sampling weights or clusters, and with competing risks
        they are cause-specific. Gray's test of the cumulative incidences then follows them, plain
        and stratified by the cohorts.
    tau, method, prevalence, extrapolate, n_resamples, random_state, n_jobs, tau_grid
        As in `ThetaTwoSampleTest`, or `ThetaKSampleTest` for more groups. The unweighted
        restricted-mean test takes the same method and horizon.
    alternative, alpha, reference, min_at_risk, likelihood_ratio, borrow_across
        Likewise. The rank tests are two-sided, and use all of the follow-up.
    fleming_harrington : tuple of float, default (0, 1)
        The exponents p and q of that test. The default stresses late differences.
    smooth : bool, default False
        As in `ThetaTwoSampleTest`, for two groups only. The stratified log-rank test then takes
        the index's narrow bins as its strata.

    Returns
    -------
    DataFrame
        A row for each test. For two groups, ``statistic`` is the test's `statistic_`
        in the first two rows, and chi-squared on one degree of freedom in the others.
        ``source`` names the library that computed the row. ``note`` gives the distribution for more
        groups, and the reason for a blank row. The rank tests use all follow-up, and not ``tau``.
        ``extrapolated``, ``area_at_stake`` and ``remarks`` are as in `screen`.
        ``attrs`` holds ``rows_omitted`` and ``time_unit``.

    Examples
    --------
    >>> from lifelines.datasets import load_rossi
    >>> table = compare_tests("week", "arrest", groups="fin", cohorts="wexp", data=load_rossi())
    >>> table.loc[["Theta", "Log-rank"], "p_value"].round(3).tolist()
    [0.094, 0.05]
    """
    if np.shape(fleming_harrington) != (2,) or not all(x >= 0 for x in fleming_harrington):
        raise ValueError(
            f"fleming_harrington is {fleming_harrington!r}. Give two numbers of at least 0."
        )
    request = Request.among(locals())
    read = read_indexed_sample if read_flag("smooth", smooth) else read_sample
    sample = with_reference_last(read(request, grouped=True), reference)
    if smooth and (n_groups := len(sample.table.group_labels)) > 2:
        raise ValueError(
            f"smooth=True compares two groups, but groups has {n_groups}. Select two, or bin the "
            "index and drop smooth=True."
        )
    options = options_among(sample, locals())
    return side_by_side(sample, options, fleming_harrington)


@explains_keywords
def screen(
    durations: ColumnLike,
    event_observed: ColumnLike = None,
    *,
    groups: ColumnLike,
    cohorts: ColumnLike = None,
    data: FrameLike = None,
    weights: ColumnLike = None,
    weight_type: WeightType = "frequency",
    entry: ColumnLike = None,
    event_value: StatusCodes = None,
    nan_policy: NanPolicy = "raise",
    time_resolution: Time | None = None,
    reference: Label = None,
    adjustment: Adjustment = "bh",
    tau: HorizonRule = None,
    method: Method = "welch",
    prevalence: PrevalenceOption = "observed",
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    extrapolate: ExtrapolateOption = False,
    n_resamples: int = 9999,
    random_state: Seed = None,
    n_jobs: int | None = None,
    time_unit: str | None = None,
    competing_value: StatusCodes = None,
    clusters: ColumnLike = None,
    min_at_risk: int = MIN_AT_RISK,
    expected: Expected | None = None,
    likelihood_ratio: LikelihoodRatio = "auto",
    borrow_across: Label = "auto",
) -> pd.DataFrame:
    """Test every level of `groups` against a reference or the rest, and rank the levels.

    It is for many groups, such as the diagnoses in a registry. Each row is the `ThetaTwoSampleTest`
    of one level minus its comparator, with p-values adjusted for the number of levels.

    Parameters
    ----------
    durations, event_observed, groups, cohorts, data, weights, weight_type
        As in `ThetaTwoSampleTest.fit`, with any number of groups.
    entry, event_value, nan_policy, time_resolution, time_unit, competing_value, clusters, expected
        Likewise.
    reference : label, optional
        The level to compare with. By default each level is compared with all the others together.
        If some levels have short survival, an ordinary level then does better than the rest.
    adjustment : {"bh", "holm"}, default "bh"
        Benjamini and Hochberg's, for the false discovery rate, or Holm's, for the family-wise
        error rate. It counts the levels that were tested.
    tau : float or timedelta, optional
        The horizon for all levels. The default is the earliest of their default horizons, which one
        small cohort can make very early. Give the one that matters, with ``extrapolate="borrow"``.
    method, prevalence, alternative, alpha, extrapolate, min_at_risk, borrow_across
        As in `ThetaTwoSampleTest`. "pooled" pools a level with its comparator.
    n_resamples, random_state, n_jobs
        Likewise.
    likelihood_ratio : "auto" or bool, default "auto"
        Likewise, but all the levels switch together. The more there are, the sooner they do, since
        a discovery then lies further into the tail.

    Returns
    -------
    DataFrame
        A row for each level, with the lowest ``difference`` first (the highest, for
        ``alternative="greater"``). ``survival`` and ``restricted_mean`` are the level's own at
        ``tau``; with competing risks, ``incidence`` and ``time_lost`` replace them. ``note``
        says how much is borrowed, and why a level could not be tested. Such levels come last.
        ``extrapolated`` is the larger of the level's and its comparator's borrowed shares.
        ``bound`` marks a level that is not followed to ``tau``, but does worse than its comparator
        even if it has no later events. It is tested so, and its ``difference`` is an upper bound.
        ``area_at_stake`` is the most that extrapolation could move the difference. ``remarks``
        lists the kinds of thing that the note says, from which `report` makes its footnotes.
        ``attrs`` holds ``rows_omitted``, ``time_unit`` and any ``reference``.

    See Also
    --------
    plot_ranking : Plot the table.

    Examples
    --------
    >>> from lifelines.datasets import load_gbsg2
    >>> table = screen(
    ...     "time", "cens", groups="tgrade", cohorts="horTh", data=load_gbsg2(),
    ...     tau=1825, reference="I",
    ... )
    >>> table.index.tolist()
    ['III', 'II', 'I']
    """
    check_choice("adjustment", adjustment, ("bh", "holm"))
    request = Request.among(locals())
    sample = read_groups(request, expected)
    options = options_among(sample, locals())
    return screen_levels(sample, options, reference, adjustment)


def plot_ranking(
    table: pd.DataFrame,
    *,
    top: int = 20,
    alpha: float = 0.05,
    ax: Axes | None = None,
    **kwargs: Any,
) -> Axes:
    """Plot the first rows of a screening table.

    Parameters
    ----------
    table : DataFrame
        The result of `screen`, filtered or sorted as you like. Extrapolated rows are starred, and
        bounds have a dagger. The caption says how many rows are shown, and names the untested.
    top : int, default 20
        How many rows to show.
    alpha : float, default 0.05
        Rows whose adjusted p-value is at most this get a filled marker. The intervals are the
        table's own, and are not adjusted.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default the current Axes.
    **kwargs
        Options for the Axes, as in `WeightedKaplanMeierFitter.plot_survival_function`, and
        properties of the markers.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from lifelines.datasets import load_gbsg2
    >>> from weightedkm import screen
    >>> table = screen("time", "cens", groups="tgrade", data=load_gbsg2(), tau=1825)
    >>> ax = plot_ranking(table)
    """
    from weightedkm._plots.forest import draw_ranking

    needed = ["difference", "lower", "upper", "adjusted_p_value", "tau"]
    if not isinstance(table, pd.DataFrame) or not set(needed) <= set(table.columns):
        raise ValueError(f"table lacks some of the columns {needed}. Pass the result of screen.")
    alpha = read_probability("alpha", alpha)
    if (labelled := with_labels(table, ["group"])) is None:
        message = "The index of table holds row numbers, and they are drawn as the levels' names."
        Caution(CodingWarning, message, "Keep the index that screen gave it.").warn()
    table = table if labelled is None else labelled
    shown = table.dropna(subset=["difference"]).head(read_count("top", top))
    if shown.empty:
        raise ValueError("No row of table was tested. Its note column says why.")
    return draw_ranking(ax, table, shown, alpha, kwargs)
