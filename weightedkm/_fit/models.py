"""From a sample and checked options to a fitted curve or a finished test."""

from typing import Any

import numpy as np

from weightedkm._cautions import Caution, warn_all
from weightedkm._core.cohort_model import CohortModel
from weightedkm._core.horizon import entry_cautions
from weightedkm._core.interface import Horizon, Model
from weightedkm._fit.parameters import options_among
from weightedkm._inference.adequacy import few_cluster_cautions, require_spread
from weightedkm._inference.k_sample import compare_many
from weightedkm._inference.options import Options, refuse_for_many_groups
from weightedkm._inference.two_sample import compare_two
from weightedkm._input.scalars import read_times
from weightedkm._net.pohar_perme import NetModel
from weightedkm._results.comparison_fits import KSampleFit, TwoSampleFit
from weightedkm._results.curve_fit import CurveFit
from weightedkm._samples.sample import IndexedSample, NetSample, Sample
from weightedkm._surface.surface_model import SurfaceModel
from weightedkm._types import Label, Times

_OTHERWISE = "or bin the index and drop smooth=True"


def model_for(sample: Sample, options: Options) -> Model:
    """Fit the cohorts' curves or, for a continuous index, each group's surface."""
    if isinstance(sample, IndexedSample):
        _refuse_for_surfaces(options)
        return SurfaceModel.of(sample.table, sample.axis, pooled=options.prevalence == "pooled")
    # Up to each cohort's own limit there is nothing to borrow.
    borrows_nothing = options.tau == "cohort" and options.extrapolate == "borrow"
    extrapolate = False if borrows_nothing else options.extrapolate
    model = CohortModel.of(
        sample.table, options.prevalence, extrapolate, options.min_at_risk, options.borrow_across
    )
    has_own_method = options.method not in ("welch", "wald")
    if model.observed.prevalence.strata is not None and (has_own_method or options.tau == "cohort"):
        raise ValueError(
            "prevalence weights one of the cohorts' columns, so each group keeps its own mix of "
            "the others. That works with method='welch' or 'wald', and one tau for all cohorts. "
            "Otherwise use that column alone as cohorts."
        )
    if not isinstance(sample, NetSample):
        return model
    if has_own_method:
        raise ValueError(
            f"method={options.method!r} is not available with expected=: it works from the counts "
            "of events, and net survival needs each subject's weight. Use method='welch' or 'wald'."
        )
    return NetModel.of_sums(model, sample.daily)


def fit_two_samples(
    sample: Sample, options: Options, model: Model | None = None, horizon: Horizon | None = None
) -> TwoSampleFit:
    """Run the test of two groups. The caller raises its cautions."""
    sample.require_groups(exactly_two=True)
    model = model or model_for(sample, options)
    comparison = compare_two(model, options, horizon)
    model = model.for_horizon(comparison.horizon.tau)
    return TwoSampleFit(sample, options, model, comparison.chosen.tau, comparison)


def fit_k_samples(sample: Sample, options: Options, *, against_last: bool = False) -> KSampleFit:
    """Run the test of several groups. The caller raises its cautions."""
    sample.require_groups(exactly_two=False)
    refuse_for_many_groups(options, sample.table)
    model = model_for(sample, options)
    comparison = compare_many(model, options, against_last=against_last)
    tau = comparison.horizon.tau
    return KSampleFit(sample, options, model.for_horizon(tau), tau, comparison)


def fit_weighted_curve(
    sample: Sample, parameters: dict[str, Any], label: Label, timeline: Times | None
) -> CurveFit:
    """Average one group's cohorts. A fitter's `tau` is for its predictions, and plays no part."""
    options = options_among(sample, parameters | {"tau": None})
    if not options.extrapolate:
        raise ValueError(
            "extrapolate is False, but a fitter's curve always runs to the last time. Give "
            "'borrow' or 'flat'. Up to limit_, 'flat' assumes nothing."
        )
    model = model_for(sample, options)
    cautions = entry_cautions(model.cohort_curves("").cells, model.counted, np.inf)
    return _finish_curve(
        sample, model, options.alpha, label, timeline, cautions + model.prevalence_cautions([0])
    )


def fit_surface(
    sample: IndexedSample, alpha: float, label: Label, timeline: Times | None
) -> CurveFit:
    """Fit one group's surface, and average it over its subjects."""
    model = SurfaceModel.of(sample.table, sample.axis)
    return _finish_curve(sample, model, alpha, label, timeline, model.cautions())


def _finish_curve(
    sample: Sample,
    model: Model,
    alpha: float,
    label: Label,
    timeline: Times | None,
    cautions: tuple[Caution, ...],
) -> CurveFit:
    """Finish the fit of a model of one group, and raise its warnings."""
    require_spread(model, welch=False)
    cautions += few_cluster_cautions(model)
    warn_all(cautions)
    times = None if timeline is None else np.unique(read_times("timeline", timeline, sample.unit))
    fit = CurveFit(sample, model, 0, alpha, label, times, cautions)
    if times is not None:
        fit.warn_of(times, "Part of the timeline is")
    return fit


def _refuse_for_surfaces(options: Options) -> None:
    if options.method not in ("welch", "wald"):
        reason = "its variance was derived for cohorts' own curves"
        if options.method in ("permutation", "bootstrap"):
            reason = "every resample would need its surfaces and their smoothing fitted again"
        raise ValueError(
            f"method={options.method!r} is not available with smooth=True: {reason}. "
            f"Use method='welch' or 'wald', {_OTHERWISE}."
        )
    if options.prevalence not in ("observed", "pooled"):
        raise ValueError(
            "prevalence is a mapping of cohorts, but with smooth=True there are none to look up. "
            f"Use 'observed' or 'pooled', {_OTHERWISE}."
        )
    if options.tau == "cohort":
        raise ValueError(
            "tau='cohort' gives each cohort its own horizon, but with smooth=True there are no "
            f"cohorts. Give one tau, {_OTHERWISE}."
        )
