"""The surface's numbers, against mgcv, lifelines, a numerical jackknife and known truths."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from lifelines.datasets import load_gbsg2
from scipy.special import expit

from tests.support import close, dataset, small_samples
from weightedkm import SurvivalSurfaceFitter, ThetaTwoSampleTest, WeightedKaplanMeierFitter
from weightedkm._fit.models import model_for
from weightedkm._inference.options import Options
from weightedkm._input.request import Request
from weightedkm._results.description import describe
from weightedkm._samples.reading import read_indexed_sample
from weightedkm._surface import hazards, surface_model, time_steps
from weightedkm._surface.averages import Population
from weightedkm._surface.surface_model import SurfaceModel
from weightedkm.exceptions import FollowUpWarning, InsufficientDataError

DIFFERENCE = np.array([1.0, -1.0])


def staggered(size, seed=0, slope=0.8):
    rng = np.random.default_rng(seed)
    x = rng.random(size)
    life, end = 4 * np.exp(slope * x) * rng.weibull(0.7, size), 10 * (1 - x)
    return np.minimum(life, end), life <= end, x


def sample_of(time, event, x, groups=None, **others):
    given = {"durations": time, "event_observed": event, "cohorts": x, "groups": groups}
    return read_indexed_sample(Request(**given, **others), grouped=groups is not None)


class TestAgainstMgcv:
    """From surface_values.R, with mgcv 1.8-41: five-year survival and its standard error."""

    EXPECTED = (
        (None, 0.508408778, 0.022060328),
        (30, 0.2570553383, 0.0796752666),
        (45, 0.5808053721, 0.0321948134),
        (60, 0.4650617284, 0.0344567826),
    )
    DATA = dataset("gbsg2").assign(T=lambda x: np.ceil(x["T"] / 182.625))

    def test_with_its_smoothing(self):
        sample = sample_of(*(self.DATA[name] for name in ("T", "E", "age")))
        smoothing = np.array([0.2776371, 9.943754])
        model = SurfaceModel.of(sample.table, sample.axis, smoothing=smoothing)
        survival = model.surfaces[0].survival(np.array([30.0, 45, 60]))
        found = [*model.values_at(10).values, *survival[:, 10]]
        assert found == close([x[1] for x in self.EXPECTED], rel=1e-6)

    @pytest.mark.parametrize(("age", "survival", "error"), EXPECTED)
    def test_with_our_own(self, age, survival, error):
        # mgcv's REML also lets the Hessian move with the smoothing, so the two differ a little.
        surface = SurvivalSurfaceFitter().fit("T", "E", cohorts="age", data=self.DATA)
        curve = surface if age is None else surface.at_index(age)
        assert curve.predict(10) == pytest.approx(survival, abs=error / 30)
        assert curve.standard_error_at_times(10).iloc[0] == close(error, rel=0.02)
        assert surface.effective_parameters_ == close(5.966895, rel=0.01)


@pytest.mark.parametrize(("size", "decimals"), [(90, 9), (2000, 0), (2000, 2), (2000, 9)])
@pytest.mark.parametrize("late", [False, True])
@small_samples
def test_a_constant_index_gives_lifelines_curve_and_interval(size, decimals, late):
    time, event, x = staggered(size)
    time = time.round(decimals)
    entry = np.floor(time * x * (np.arange(size) % 2)) if late else None
    ours = SurvivalSurfaceFitter().fit(time, event, cohorts=np.full(size, 0.3), entry=entry)
    theirs = KaplanMeierFitter().fit(time, event, entry=entry, timeline=ours.timeline)
    # Exact while every event time is a step of its own.
    exact = len(np.unique(time[event])) <= 96
    for name, error in (("survival_function_", 1e-5), ("confidence_interval_", 1e-4)):
        found, expected = (getattr(x, name).to_numpy()[1:] for x in (ours, theirs))
        assert found == pytest.approx(expected, abs=1e-9 if exact else error)


@pytest.mark.parametrize("tau", [0.001, 0.5, 6])
def test_a_constant_index_gives_the_usual_restricted_mean(tau):
    time, event, _ = staggered(3000)
    ours = SurvivalSurfaceFitter().fit(time, event, cohorts=0 * time).restricted_mean(tau)
    usual = WeightedKaplanMeierFitter().fit(time, event).restricted_mean(tau)
    assert ours.estimate == close(usual.estimate, rel=1e-6)
    assert ours.standard_error == close(usual.standard_error, rel=1e-3)


@pytest.mark.parametrize(
    ("late", "pooled", "split"), [(False, False, False), (True, True, False), (True, True, True)]
)
def test_the_variance_for_sampling_weights_is_the_jackknifes(late, pooled, split, monkeypatch):
    # The jackknife must not move the basis, and it knows nothing of a prior.
    monkeypatch.setattr(time_steps, "_positions", lambda times, _: np.sqrt(times / times[-1]))
    monkeypatch.setattr(hazards, "_PRIOR_SD", 300.0)
    rng, rows = np.random.default_rng(1), np.arange(70)
    x = rng.integers(8, size=70).astype(float)
    life, end = np.ceil(rng.exponential(4 * np.exp(x / 10))), rng.integers(3, 12, 70)
    time, event = np.minimum(life, end), life <= end
    weights = (0.5 + rng.random(70)) * (1 + 2 * event)
    entry = np.floor(time * rng.random(70) / 2) if late else None

    def areas(weights):
        others = {"weights": weights, "weight_type": "sampling", "entry": entry}
        columns = time, event, x, rows % 2
        if split:
            # The long-lived are away for one unit of time, and come back with twice the weight.
            away = time > entry + 3
            twice = np.append(rows, rows[away])
            ends = np.append(np.where(away, entry + 1, time), time[away])
            columns = ends, np.append(event & ~away, event[away]), x[twice], twice % 2
            others["weights"] = np.append(weights, 2 * weights[away])
            others |= {"entry": np.append(entry, entry[away] + 2), "clusters": twice}
        sample = sample_of(*columns, **others)
        straight = np.array([1e9, 1e9])
        return SurfaceModel.of(sample.table, sample.axis, pooled=pooled, smoothing=straight).areas(
            6
        )

    whole = areas(weights)
    moves = [areas(weights * (1 + 1e-3 * (rows == k))).values - whole.values for k in rows]
    influence = np.array(moves) / 1e-3
    assert whole.covariance() == pytest.approx(influence.T @ influence, rel=2e-3, abs=2e-5)


def test_frequency_weights_are_repeats_and_sampling_weights_have_no_scale():
    time, event, x = staggered(300)
    counts = np.arange(300) % 4

    def table(*columns, **others):
        surface = SurvivalSurfaceFitter().fit(*columns[:2], cohorts=columns[2], **others)
        return surface.survival_table([1, 5])[["survival", "standard_error"]].to_numpy()

    repeated = table(*(column.repeat(counts) for column in (time, event, x)))
    assert table(time, event, x, weights=counts) == close(repeated, rel=1e-6)
    small, large = (
        table(time, event, x, weights=counts * k, weight_type="sampling") for k in (0.01, 500)
    )
    assert small == close(large, rel=1e-6)
    equal = table(time, event, x, weights=0 * x + 500, weight_type="sampling")
    assert equal[:, 0] == close(table(time, event, x)[:, 0], rel=1e-6)
    # The sandwich and the inverse Hessian are two estimates of one variance.
    assert equal[:, 1] == close(table(time, event, x)[:, 1], rel=0.15)


def test_a_trend_is_continued_where_borrowing_is_biased():
    time, event, x = staggered(100_000)
    surface = SurvivalSurfaceFitter().fit(time, event, cohorts=x)
    grid = (np.arange(1000) + 0.5) / 1000
    truths = np.exp(-((5 / 4 / np.exp(0.8 * grid)) ** 0.7))
    for curve, truth in ((surface, truths.mean()), (surface.at_index(0.9995), truths[-1])):
        row = curve.survival_table(5).iloc[0]
        assert abs(row["survival"] - truth) < 3 * row["standard_error"] < 0.02
    binned = WeightedKaplanMeierFitter().fit(time, event, cohorts=(10 * x).astype(int))
    assert binned.survival_table(5)["upper"].iloc[0] < truths.mean() - 0.01

    # Those who entered after 0.5 are followed to 10 (1 - x), and count from there as unknown.
    row, ends = surface.survival_table(5).iloc[0], 10 * (1 - grid)
    left = np.exp(-((ends / 4 / np.exp(0.8 * grid)) ** 0.7)) * (ends < 5)
    assert row["extrapolated"] == pytest.approx(left.mean(), abs=0.015)
    assert row["lower_bound"] == pytest.approx((truths * (ends >= 5)).mean(), abs=0.015)


def test_delayed_entry_recovers_the_truth_that_ignoring_it_misses():
    rng = np.random.default_rng(2)
    x, entry = rng.random(20_000), rng.uniform(-1, 3, 20_000).clip(0)
    life = rng.exponential(2 * np.exp(x))
    seen = life > entry
    fits = [
        SurvivalSurfaceFitter().fit(life[seen], cohorts=x[seen], entry=given).at_index(0.5)
        for given in (entry[seen], None)
    ]
    truth, error = np.exp(-3 / 2 / np.exp(0.5)), fits[0].standard_error_at_times(3).iloc[0]
    assert abs(fits[0].predict(3) - truth) < 3 * error < 0.03
    assert fits[1].predict(3) > truth + 0.1


@pytest.mark.parametrize("shape", ["spike", "months", "cured"])
def test_awkward_hazards_stay_in_the_cohorts_band(shape):
    rng = np.random.default_rng(3)
    x, chance = rng.random((2, 50_000))
    life = {
        "spike": rng.exponential(np.where(chance < expit(-1 - x), 0.2, 70)),
        "months": np.floor(30 * np.exp(x) * rng.weibull(0.6, len(x))),
        "cured": np.where(chance < expit(2 * x - 1), np.inf, 12 * rng.weibull(1.5, len(x))),
    }[shape]
    end = np.floor(24 + 96 * (1 - x))
    time, event = np.minimum(life, end), life <= end
    binned = WeightedKaplanMeierFitter().fit(time, event, cohorts=(10 * x).astype(int))
    band = binned.confidence_band(np.sort(time[event])[9], 24)
    curve = SurvivalSurfaceFitter().fit(time, event, cohorts=x).predict(band.index)
    assert curve.between(band["lower"], band["upper"]).all()


def test_pooled_weights_remove_confounding_and_keep_an_effect():
    rng = np.random.default_rng(4)
    x = rng.normal(size=6000)
    group, life = rng.random(6000) < expit(1.2 * x), rng.exponential(np.exp(-x))

    def statistic(life, cohorts=x, **options):
        test = ThetaTwoSampleTest(tau=1, extrapolate="borrow", **options)
        return test.fit(life, groups=group, cohorts=cohorts).statistic_

    assert abs(statistic(life, smooth=True, prevalence="pooled")) < 2.5
    assert statistic(life, x > 0, prevalence="pooled") > 5
    assert statistic(life * (1 + group / 2), smooth=True, prevalence="pooled") < -5
    # Without censoring, each group's own mix gives the difference of its means.
    assert statistic(life, smooth=True) == close(statistic(life, None), rel=0.03)


@pytest.mark.parametrize("prevalence", ["observed", "pooled"])
def test_curves_values_and_areas_tell_one_story(prevalence):
    sample = sample_of(*staggered(900), np.arange(900) % 2)
    model = model_for(sample, Options(prevalence=prevalence))
    curve = model.curve(DIFFERENCE)
    times = curve.times[curve.times < 1]
    covariance, widths = model.curve_covariance(DIFFERENCE, times), np.diff(times, append=1.0)
    assert curve.standard_error[: len(times)] ** 2 == pytest.approx(
        covariance.diagonal(), abs=1e-12
    )
    areas = model.areas(1.0)
    assert DIFFERENCE @ areas.values == close(widths @ curve.estimate[: len(times)])
    assert areas.variance(DIFFERENCE)[0] == close(widths @ covariance @ widths)
    across = model.areas_over(DIFFERENCE, np.array([times[99], 1.0]))[1]
    assert across[0, 1] == close(widths[:99] @ covariance[:99] @ widths)


@pytest.mark.parametrize("kind", ["observed", "pooled", "sampled", "at one value"])
def test_a_stored_model_comes_back_without_a_refit(kind, monkeypatch):
    time, event, x = staggered(600)
    others = {"weights": 1 + x + event, "weight_type": "sampling", "entry": time * (x > 0.8) / 2}
    sample = sample_of(time, event, x, np.arange(600) % 2, **others if kind == "sampled" else {})
    model = SurfaceModel.of(sample.table, sample.axis, pooled=kind != "observed")
    if kind == "at one value":
        model = model.over(Population(np.array([0.9]), np.ones(1)))

    def results(model):
        curve, areas = model.curve(DIFFERENCE), model.areas(3.0)
        arrays = (
            curve.estimate,
            curve.standard_error,
            areas.covariance(),
            model.counts_at_risk(1).time,
        )
        return [x.tolist() for x in arrays], model.limit([0, 1]), describe(sample, model)

    text = json.dumps(model.stored(), default=lambda array: {"array": array.tolist()})
    stored = json.loads(text, object_hook=lambda x: np.array(x["array"]) if "array" in x else x)
    # Nothing that a later release might choose differently may be chosen again.
    for name in ("fit_hazard", "p_splines"):
        monkeypatch.delattr(surface_model, name)
    monkeypatch.delattr(time_steps, "_choose_steps")
    assert results(SurfaceModel.from_stored(sample.table, sample.axis, stored)) == results(model)


def test_the_default_tau_keeps_the_area_at_stake_under_half_an_error():
    time, event, x = staggered(400)
    test = ThetaTwoSampleTest(smooth=True, method="wald")
    with pytest.warns(FollowUpWarning, match="default tau leaves out"):
        test.fit(time, event, groups=np.arange(400) % 2, cohorts=x)
    found = test._fitted.model.area_bounds(test.tau_)
    assert test.limit_ <= test.tau_ < 2
    assert (found.upper - found.lower).sum() <= test.standard_error_ / 2


@small_samples
@given(
    seed=st.integers(0, 10**6),
    size=st.sampled_from([3, 8, 30, 150]),
    slope=st.sampled_from([0, 1, 30]),
    decimals=st.sampled_from([0, 1, 9]),
)
def test_any_small_sample_gives_a_sound_curve_whatever_its_order_and_units(
    seed, size, slope, decimals
):
    time, event, x = staggered(size, seed, slope)
    time, x = time.round(decimals), (50 * x).round()
    try:
        surface = SurvivalSurfaceFitter().fit(time, event, cohorts=x)
    except InsufficientDataError as error:
        assert "outlives" in str(error)
        assert not (event & ((time < time.max()) | (~event & (time == time.max())).any())).any()
        return
    table = surface.survival_table(surface.timeline)
    assert np.isfinite(table.to_numpy()).all()
    assert (np.diff(table["survival"], prepend=1) <= 1e-12).all()
    assert table["survival"].between(table["lower_bound"] - 1e-9, table["upper_bound"] + 1e-9).all()
    other = SurvivalSurfaceFitter().fit(7 * time[::-1], event[::-1], cohorts=3 * x[::-1] - 1000)
    assert other.survival_function_.to_numpy()[:, 0] == pytest.approx(table["survival"], abs=1e-4)


def test_equal_sampling_weights_give_about_the_unweighted_errors():
    """The sandwich estimates the same variance only if it keeps the penalty's part."""

    def errors(**weights):
        surface = SurvivalSurfaceFitter().fit("time", "cens", cohorts="age", data=data, **weights)
        return [surface.at_index(x).standard_error_at_times([730, 1825]) for x in (30, 45, 60, 75)]

    data = load_gbsg2().assign(w=2.5)
    ratios = np.divide(errors(weights="w", weight_type="sampling"), errors())
    assert ratios.mean() == pytest.approx(1, abs=0.03)
