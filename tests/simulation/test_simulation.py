"""Generators and planning, against known distributions."""

import numpy as np
import pytest
from scipy import special, stats

from tests.support import close
from weightedkm import ThetaTwoSampleTest
from weightedkm.exceptions import InsufficientDataError, SmallSampleWarning
from weightedkm.simulation import (
    Cohort,
    Population,
    _planning,
    admixture,
    power,
    progressive_censoring,
    sample_size,
    simulate,
)

# Normal lifetimes half a standard deviation apart, so the test is a t-test.
ARMS = [Population({"all": Cohort(1, stats.truncnorm(-8, 8, loc=mean))}) for mean in (10, 10.5)]


def t_test_power(size):
    freedom = 2 * size - 2
    return stats.nct.sf(stats.t.isf(0.025, freedom), freedom, 0.5 * np.sqrt(size / 2))


def test_the_admixture_is_the_papers():
    def cdf(t):
        return 1 - 0.7 * np.exp(-t / 5) - 0.3 * np.exp(-(t**5))

    first, second = admixture(0.3)
    assert stats.kstest(second.sample(5000, 0)["duration"], cdf).pvalue > 0.001
    assert second.survival_function(0.9) == close(1 - cdf(0.9))
    assert [first.restricted_mean(3), first.restricted_mean(1e9)] == close(
        [4 * -np.expm1(-0.75), 4]
    )


def test_progressive_censoring():
    population = progressive_censoring(
        [stats.expon(scale=1e9)] * 2, period=2, follow_up=0.5, prevalence=[1, 3]
    )
    data = simulate({"x": population}, 8000, random_state=0)
    assert stats.binomtest((data["cohort"] == 2).sum(), 8000, 0.75).pvalue > 0.001
    for cohort, start in ((1, 2.5), (2, 0.5)):
        times = data.loc[data["cohort"] == cohort, "duration"]
        assert stats.kstest(times, stats.uniform(start, 2).cdf).pvalue > 0.001
    assert not data["event"].any()


def test_power_is_that_of_the_t_test():
    result = power(ARMS, 40, random_state=0, progress=False)
    assert abs(result.estimate - t_test_power(40)) < 3.5 * result.standard_error < 0.06


def test_sample_size_is_that_of_the_t_test():
    assert t_test_power(63) < 0.8 < t_test_power(64)
    plan = sample_size(ARMS, n_draws=400, random_state=0, progress=False)
    assert abs(plan.size[0] - 64) < 3.5 * plan.standard_error < 12
    assert plan.size[0] == plan.size[1]


def test_processes_do_not_change_the_result(capsys, monkeypatch):
    monkeypatch.setattr(_planning, "_PROGRESS_DELAY", 0)
    test = ThetaTwoSampleTest(method="permutation", n_resamples=99)
    first, second = (
        power(ARMS, [20, 30], test, n_draws=120, random_state=0, n_jobs=k) for k in (1, 2)
    )
    assert first == second
    assert "120/120" in capsys.readouterr().err
    assert test.random_state is None


def test_untestable_studies_are_counted():
    arms = [progressive_censoring([stats.expon(scale=9)])] * 2
    with pytest.warns(SmallSampleWarning, match="5 of 5 .* past the limit"):
        assert (
            power(arms, 50, ThetaTwoSampleTest(tau=3), n_draws=5, random_state=0).n_untestable == 5
        )
    with pytest.raises(InsufficientDataError, match="max_size=30"):
        sample_size(arms, max_size=30, n_draws=20, random_state=0)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Cohort(1, 4), "frozen distribution"),
        (lambda: Cohort(1, stats.norm()), "negative"),
        (lambda: Population({"a": Cohort(-1, stats.expon())}), "prevalence"),
        (lambda: simulate(ARMS, [1, 2, 3]), "3 values"),
        (lambda: power(ARMS[:1], 10), "1 populations"),
        (lambda: power(ARMS, 10, ThetaTwoSampleTest(method="x")), "method"),
        (lambda: sample_size(ARMS, 0.01), "above alpha"),
        (lambda: sample_size(ARMS, allocation=[1]), "allocation"),
    ],
)
def test_errors(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()


@pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="needs SciPy 1.15")
def test_scipys_random_variables():
    uniform = stats.Uniform(a=0, b=10)
    population = Population(
        {"all": Cohort(1, uniform, censoring=uniform), "no": Cohort(0, uniform)}
    )
    # The area under 1 - t / 10, and an even chance of being censored first.
    assert population.restricted_mean(4) == pytest.approx(3.2)
    drawn = population.sample(4000, random_state=0)
    assert drawn["event"].mean() == pytest.approx(0.5, abs=0.03)
    assert drawn.equals(population.sample(4000, random_state=0))
    with pytest.raises(ValueError, match="can be negative"):
        Cohort(1, stats.Normal())


def exponential_area(rate, tau, dropout):
    """Return the restricted mean and one subject's variance, in closed form.

    The variance is the integral up to tau of (S(t) - S(tau))^2 / (rate S(t) exp(-dropout t)).
    """
    end, exponents = np.exp(-rate * tau), dropout + rate * np.array([-1, 0, 1])
    integrals = tau * special.exprel(exponents * tau)
    return (1 - end) / rate, integrals @ [1, -2 * end, end**2] / rate


def arms(rates, dropout):
    lost = stats.expon(scale=1 / dropout) if dropout else None
    return [
        progressive_censoring([stats.expon(scale=1 / x)], follow_up=3, dropout=lost) for x in rates
    ]


@pytest.mark.parametrize(
    ("rates", "dropout", "margin", "alternative"),
    [
        ((0.2, 0.3), 0.4, None, "two-sided"),
        ((0.25, 0.25), 0, 0.25, "two-sided"),
        ((0.27, 0.25), 0.3, 0.3, "greater"),
        ((0.25, 0.27), 0.3, 0.3, "less"),
    ],
)
def test_dropout_and_a_margin_against_the_closed_formula(rates, dropout, margin, alternative):
    means, variances = np.transpose([exponential_area(x, 3, dropout) for x in rates])
    gain = (means[0] - means[1]) * (-1 if alternative == "less" else 1) + (margin or 0)
    critical = stats.norm.isf(0.025 if alternative == "two-sided" else 0.05)
    expected = stats.norm.cdf(gain / np.sqrt(variances.sum() / 200) - critical)
    test = ThetaTwoSampleTest(3, alternative=alternative)
    found = power(arms(rates, dropout), 200, test, n_draws=400, random_state=0, margin=margin)
    assert abs(found.estimate - expected) < 3 * np.sqrt(expected * (1 - expected) / 400)


def test_the_size_for_non_inferiority_against_the_closed_formula():
    variance = 2 * exponential_area(0.25, 3, 0.1)[1]
    expected = variance * ((stats.norm.isf(0.025) + stats.norm.ppf(0.8)) / 0.3) ** 2
    design = arms((0.25, 0.25), 0.1), 0.8, ThetaTwoSampleTest(3)
    plan = sample_size(*design, n_draws=150, random_state=0, margin=0.3)
    assert abs(plan.size[0] - expected) < 3 * plan.standard_error < 0.3 * expected


def test_dropout_censors_at_its_rate():
    # Of two competing exponential times, each comes first in proportion to its rate.
    cohort = Cohort(1, stats.expon(scale=1), dropout=stats.expon(scale=4))
    assert Population({"all": cohort}).sample(40_000, 0)["event"].mean() == pytest.approx(
        0.8, abs=0.006
    )


def test_a_bad_dropout_or_margin():
    with pytest.raises(TypeError, match="dropout is 0.1. Give a frozen distribution"):
        progressive_censoring([stats.expon()], dropout=0.1)
    with pytest.raises(ValueError, match="margin"):
        power(ARMS, 10, margin=-1)
    with pytest.raises(ValueError, match="margin is for the difference between two groups"):
        power([*ARMS, ARMS[0]], 10, margin=1)
