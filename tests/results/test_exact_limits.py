"""Estimates of 0 or 1, and times before anybody enters. Exact limits are SciPy's."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import close, fit_curve, fit_test, small_samples
from weightedkm import WeightedAalenJohansenFitter, WeightedKaplanMeierFitter, report
from weightedkm._results.survival_by_cohort import by_cohort

pytestmark = small_samples


def ends(fitter, time):
    return fitter.survival_table(time)[["lower", "upper"]].iloc[0].tolist()


def exact(survivors, size, alpha=0.05):
    return close(list(stats.binomtest(survivors, size).proportion_ci(1 - alpha)), 1e-8)


def test_none_dead_and_all_dead():
    alive = WeightedKaplanMeierFitter().fit([20] * 25, [0] * 25)
    dead = WeightedKaplanMeierFitter().fit(np.arange(1, 21) / 2)
    assert ends(alive, 12) == exact(25, 25) and ends(dead, 12) == exact(0, 20)
    assert "100.0% (95% CI 86.3% to 100.0%)" in report(alive, times=12).results
    assert "0.0% (95% CI 0.0% to 16.8%)" in report(dead, times=12).results
    assert "exact binomial" in report(dead, times=12).methods
    assert "exact binomial" not in report(dead, times=5).methods
    assert ends(alive, 0) == [1, 1]
    assert alive.confidence_interval_.iloc[-1].tolist() == [1, 1]
    assert ends(WeightedKaplanMeierFitter(alpha=0.2).fit([1] * 7), 1) == exact(0, 7, 0.2)


def test_the_interval_covers_a_rare_risk():
    """With 30 subjects and a risk of 4%, add up the chances of the samples that cover it."""
    covered = 0
    for deaths in range(31):
        fitter = WeightedKaplanMeierFitter().fit([1] * 30, np.arange(30) < deaths)
        lower, upper = ends(fitter, 1)
        covered += stats.binom.pmf(deaths, 30, 0.04) * (lower <= 0.96 <= upper)
    assert covered > 0.95


def test_the_censored_do_not_count():
    fitter = WeightedKaplanMeierFitter().fit([1] * 90 + [5] * 10, [0] * 90 + [1] * 10)
    assert ends(fitter, 1) == exact(100, 100)
    assert ends(fitter, 2) == exact(10, 10)
    assert ends(fitter, 5) == exact(0, 10)


def test_weights_give_kishs_number_at_risk():
    data = pd.DataFrame({"T": 5, "E": 0, "Z": [0] * 10 + [1] * 40})
    # By hand: 1 / (0.5^2 / 10 + 0.5^2 / 40) is 32.
    standardised = fit_curve(data, prevalence={0: 1, 1: 1})
    weights = {"weights": 4 - 3 * data["Z"], "weight_type": "sampling", "cohorts": None}
    assert ends(standardised, 3) == exact(32, 32) and ends(fit_curve(data, weights), 3) == exact(
        32, 32
    )
    cohorts = by_cohort(standardised._fitted.fit, 3.0)
    assert cohorts.lower == close(0.025 ** (1 / np.array([10, 40])))


def test_a_cohort_that_has_handed_over_does_not_count():
    data = pd.DataFrame({"T": [1] * 60 + [5] * 15, "E": [0] * 60 + [1] * 15}).eval("Z = T")
    assert ends(fit_curve(data), 3) == exact(15, 15) and ends(fit_curve(data), 5) == exact(0, 15)


def test_late_entrants_count_for_the_time_that_they_were_seen():
    # By hand: 10 are at risk for half of the time and 90 for the rest, a harmonic mean of 18.
    fitter = WeightedKaplanMeierFitter().fit([5] * 90, [0] * 90, entry=[0] * 10 + [2] * 80)
    assert ends(fitter, 4) == exact(18, 18)


def test_an_incidence_of_zero():
    fitter = WeightedAalenJohansenFitter().fit(
        [3, 4, 15, *[20] * 22], [2, 2, 1, *[0] * 22], event_value=1
    )
    assert ends(fitter, 12) == exact(0, 25)
    assert "a risk of 0.0% (95% CI 0.0% to 13.7%)" in report(fitter, times=12).results


@pytest.mark.parametrize("time", [40, 50])
def test_there_is_no_estimate_before_anybody_enters(time):
    data = pd.DataFrame({"T": 51 + np.arange(60) / 2, "Z": 0, "G": [0, 1] * 30, "entry": 50})
    data["E"], late = data.index % 3 == 1, {"entry": "entry"}
    for result in (fit_curve(data, late), fit_test(data, late, tau=70)):
        table = result.survival_table([time, 60]).head(2)[["survival", "lower", "upper_bound"]]
        assert table.iloc[0].isna().all() and table.iloc[1].notna().all()
        found = report(result, times=time)
        assert f"Survival at time {time} was not estimable" in found.results
        assert any("enters before time 50" in x for x in found.footnotes)
