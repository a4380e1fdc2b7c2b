"""The adaptive horizon, the bands, and the distribution of a normal maximum under both."""

import numpy as np
import pytest
from scipy import integrate, stats

from tests.support import close, dataset, fit_curve, fit_test, small_samples
from weightedkm import ThetaTwoSampleTest, WeightedKaplanMeierFitter
from weightedkm._inference.distributions import MaxNormal
from weightedkm.exceptions import InsufficientDataError, SmallSampleWarning
from weightedkm.simulation import admixture, simulate


@pytest.mark.parametrize("two_sided", [True, False])
@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
@pytest.mark.parametrize("threshold", [1.0, 2.5, 7.0])
def test_equal_correlations_against_their_one_dimensional_integral(
    two_sided, correlation, threshold
):
    shared, own = np.sqrt([correlation, 1 - correlation])

    def any_beyond(x):
        one = stats.norm.sf((threshold - shared * x) / own)
        one += two_sided * stats.norm.sf((threshold + shared * x) / own)
        return -np.expm1(10 * np.log1p(-min(one, 1 - 1e-16))) * stats.norm.pdf(x)

    exact = integrate.quad(any_beyond, -12, 12, epsabs=0, points=np.arange(-9, 10))[0]
    distribution = MaxNormal(correlation + (1 - correlation) * np.eye(10), two_sided=two_sided)
    pointwise = (1 + two_sided) * stats.norm.sf(threshold)
    assert distribution.simultaneous(pointwise) == pytest.approx(exact, rel=0.01, abs=0)
    assert distribution.simultaneous(distribution.pointwise(0.05)) == close(0.05, 0.002)


def test_copies_of_one_coordinate_cost_nothing():
    assert MaxNormal(np.ones((5, 5))).simultaneous(0.03) == close(0.03, 1e-3)


def test_adaptive_against_scipy_on_uncensored_data():
    data = simulate(admixture(0.25), 200, random_state=0)
    test = ThetaTwoSampleTest("adaptive", "wald").fit(
        "duration", groups="group", cohorts="cohort", data=data
    )
    grid = np.quantile(data["duration"], np.arange(1, 11) / 10)
    # Without censoring, a restricted mean is the plain mean of the times cut at the horizon.
    cut = [
        np.minimum.outer(grid, x["duration"].to_numpy())
        for _, x in data.groupby("group", observed=True)
    ]
    covariance = sum(np.cov(x, bias=True) / 200 for x in cut)
    errors = np.sqrt(np.diag(covariance))
    z = (cut[0].mean(axis=1) - cut[1].mean(axis=1)) / errors
    assert [test.tau_, abs(test.statistic_)] == close([grid[np.abs(z).argmax()], np.abs(z).max()])

    draws = np.random.default_rng(0).multivariate_normal(np.zeros(10), covariance, 1_000_000)
    largest = np.abs(draws / errors).max(axis=1)
    expected = np.mean(largest >= np.abs(z).max())
    assert abs(test.p_value_ - expected) < 4 * np.sqrt(expected / 1e6) + 0.01 * expected
    table = test.difference_by_horizon()
    assert table["estimate"].to_numpy() == close(z * errors)
    assert (table["upper"] - table["estimate"]).to_numpy() == close(
        np.quantile(largest, 0.95) * errors, 0.005
    )
    assert tuple(table.loc[test.tau_, ["lower", "upper"]]) == test.confidence_interval_


def test_adaptive_needs_no_seed():
    first, second = (fit_test(dataset("rossi"), tau="adaptive", random_state=k) for k in (1, 2))
    assert first.summary.equals(second.summary)


@pytest.mark.parametrize("method", ["welch", "wald", "permutation"])
@small_samples
def test_one_horizon_is_no_choice(method):
    options = {"method": method, "random_state": 0, "n_resamples": 199}
    fixed = fit_test(dataset(), tau=365, **options)
    assert fit_test(dataset(), tau="adaptive", tau_grid=[365], **options).p_value_ == fixed.p_value_
    assert tuple(fixed.difference_by_horizon([365]).iloc[0, 2:]) == fixed.confidence_interval_
    assert fixed.difference_by_horizon().index[-1] == 365


@pytest.mark.parametrize(("steps", "ties"), [(60, 1), (2000, 1), (12, 1000)])
def test_the_band_has_the_critical_value_of_a_brownian_bridge(steps, ties):
    wkm = WeightedKaplanMeierFitter().fit(np.arange(1, steps + 1).repeat(ties))
    band = wkm.confidence_band()
    survival, error = band["estimate"].iloc[0], wkm.standard_error_at_times(band.index[0]).iloc[0]
    critical = (
        np.log(np.log(band["lower"].iloc[0]) / np.log(survival))
        * -survival
        * np.log(survival)
        / error
    )

    rng, levels = np.random.default_rng(0), band["estimate"].unique()
    if ties == 1:  # The true curve is continuous, and must be covered between the steps too.
        levels = np.linspace(levels[0], levels[-1], 4000)
    clock = (1 - levels) / levels
    motion, largest = np.zeros((2, 30_000))
    for step, time in zip(np.diff(clock, prepend=0), clock, strict=True):
        motion += rng.normal(0, np.sqrt(step), len(motion))
        largest = np.maximum(largest, np.abs(motion) / np.sqrt(time))
    assert np.mean(largest > critical) == pytest.approx(0.05, abs=0.005)


def test_a_band_at_one_time_is_the_pointwise_interval():
    wkm = fit_curve(dataset())
    assert wkm.confidence_band(310, 310).iloc[0, 1:].tolist() == close(
        wkm.confidence_interval_.loc[310].tolist()
    )
    test = fit_test(dataset())
    error = np.hypot(*(fitter.standard_error_at_times(310).iloc[0] for fitter in test.fitters_))
    row = test.confidence_band(310, 310).iloc[0]
    assert row["upper"] - row["estimate"] == close(stats.norm.isf(0.025) * error)


def test_a_band_from_a_small_sample_warns():
    with pytest.warns(SmallSampleWarning, match="effective size of 20"):
        WeightedKaplanMeierFitter().fit(range(1, 21)).confidence_band()


def test_refusals():
    test = fit_test(dataset())
    with pytest.raises(InsufficientDataError, match="past the limit"):
        test.confidence_band(end=900)
    with pytest.raises(ValueError, match="after end"):
        test.confidence_band(300, 200)
    with pytest.raises(InsufficientDataError, match="past the limit"):
        test.difference_by_horizon([100, 900])
    with pytest.raises(ValueError, match="Refit"):
        fit_test(dataset(), method="theorem").difference_by_horizon()
    with pytest.raises(ValueError, match="chosen"):
        fit_test(dataset(), tau="adaptive").decompose()
