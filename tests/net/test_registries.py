"""Data as registries have them: coarse life tables, few deaths, small cohorts and periods."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from tests.net.registries import fit_net, matched, net_test, patients
from tests.support import close, small_samples
from weightedkm import LifeTable, NetSurvivalFitter, cohorts_from_dates
from weightedkm._results.survival_by_cohort import by_cohort
from weightedkm.exceptions import (
    CodingWarning,
    CohortWarning,
    FollowUpWarning,
    InsufficientDataError,
    SmallSampleWarning,
)

AGES = np.arange(100)
RATES = 3e-5 * np.exp(0.097 * AGES)


def table_of(ages, rates):
    return {"expected": LifeTable({"age": ages, "r": rates}, hazard="r").match(age="age")}


# With one rate for everybody, net survival is the share alive over exp(-0.015 t).
LEVEL = table_of(AGES, [0.015] * 100) | {"time_unit": "years"}


def five_years(n_dead, size, **columns):
    dead = np.arange(size) < n_dead
    return pd.DataFrame({"T": np.where(dead, 2.0, 6.0), "E": dead, "age": 60.0, **columns})


@pytest.mark.parametrize("last", ["85+", 85, "85-89"])
def test_follow_up_in_the_oldest_age_group_is_warned_of(last):
    ages = [*(x if last == 85 else f"{x}-{x + 4}" for x in range(0, 85, 5)), last]
    closed = table_of(ages, [*RATES[2:85:5], 0.19]) | {"time_unit": "years"}
    # One of four reaches 85, after two of six years.
    data = five_years(0, 4, age=[60, 70, 75, 83])
    with pytest.warns(CodingWarning, match=r"all ages from 85, and 16\.7% of the follow-up"):
        net = fit_net(data, closed)
    if last == "85+":
        assert "16.7% of the follow-up is in its open age group, 85+" in str(
            net._fitted.fit.sample.facts()
        )
    fit_net(data[:3], closed)


def test_only_the_years_that_close_early_are_warned_of():
    frame = pd.DataFrame({"age": np.tile(AGES, 2), "year": np.repeat([2013, 2014], 100)})
    frame["r"] = np.r_[RATES.clip(max=RATES[85]), RATES]
    given = {"expected": LifeTable(frame, year="year", hazard="r").match(age="age", date="year")}
    data = pd.DataFrame({"T": [100, 200], "E": [1, 0], "age": 88})
    with pytest.warns(CodingWarning, match="from 85, and 100"):
        fit_net(data.assign(year=2013), given)
    fit_net(data.assign(year=2014), given)


def test_a_lower_limit_well_above_one_is_warned_of():
    data = five_years(100, 1000, G=[0, 1] * 500, Z=0)
    given = table_of(range(0, 100, 5), 1 - np.exp(-5 * RATES[2::5])) | {"time_unit": "years"}
    with pytest.warns(CodingWarning, match="lower limit.*above 105%.*not for a whole age group"):
        fit_net(data, given).survival_table(5)
    with pytest.warns(CodingWarning, match="lower limit of net survival of group 0"):
        net_test(data, given, tau=5)
    fit_net(data, given).survival_table(0.5)
    fit_net(data, table_of(AGES, RATES) | {"time_unit": "years"}).survival_table(5)


@pytest.mark.parametrize("alpha", [0.05, 0.2])
@pytest.mark.parametrize(("n_dead", "size"), [(0, 40), (1, 40), (5, 200), (19, 200)])
def test_with_few_deaths_the_lower_limit_is_the_exact_binomial(n_dead, size, alpha):
    net = fit_net(five_years(n_dead, size), LEVEL, alpha=alpha)
    exact = stats.binomtest(size - n_dead, size).proportion_ci(1 - alpha).low * np.exp(0.075)
    assert net.survival_table([0, 5])["lower"].tolist() == close([1, exact], 1e-4)
    assert by_cohort(net._fitted.fit, 5).lower == close([exact], 1e-4)


def test_from_twenty_deaths_the_lower_limit_is_from_the_log_scale():
    net = fit_net(five_years(20, 200), LEVEL)
    expected = 0.9 * np.exp(0.075 - 1.959964 * np.sqrt(20 / (200 * 180)))
    assert net.survival_table(5)["lower"].item() == close(expected, 1e-4)
    assert by_cohort(net._fitted.fit, 5).lower == close([expected], 1e-4)


def test_before_any_death_the_size_is_kishs_among_those_at_risk():
    # Half of each cohort is censored at two years: 1 / (0.5^2 / 20 + 0.5^2 / 60) = 60 are left.
    data = five_years(0, 160, Z=[0] * 40 + [1] * 120, T=[2.0, 6.0] * 80)
    net = fit_net(data, LEVEL | {"cohorts": "Z"}, prevalence={0: 1, 1: 1})
    expected = 0.025 ** (1 / 60) * np.exp(0.075)
    assert net.survival_table(5)["lower"].item() == close(expected, 1e-4)


def test_a_small_cohort_with_a_large_standard_weight_is_named():
    def fit(n_young, weight):
        data = five_years(30, 100, Z=["old"] * (100 - n_young) + ["young"] * n_young)
        fit_net(data, LEVEL | {"cohorts": "Z"}, prevalence={"young": weight, "old": 1 - weight})

    with pytest.warns(SmallSampleWarning, match=r"28% to cohort 'young'.*4 subjects"):
        fit(4, 0.28)
    # With a weight of 0.28, 6 subjects have 70% of the variance, and 6 / 0.7^2 = 12. 7 give 15.7.
    with pytest.warns(SmallSampleWarning, match="6 subjects"):
        fit(6, 0.28)
    fit(7, 0.28)
    fit(4, 0.07)
    fit(30, 0.7)


def test_observed_prevalences_of_late_entrants_are_warned_of():
    data, given = patients(0, 600, late=True), {"entry": "entry", "cohorts": "Z"}
    with pytest.warns(CohortWarning, match="among those who lived to enter.*prevalence="):
        fit_net(data, given)
    with pytest.warns(CohortWarning, match="among those who lived to enter"):
        net_test(data, given, tau=500)
    fit_net(data, given, prevalence={0: 1, 1: 1, 2: 1})
    fit_net(data, {"entry": "entry"})


def test_the_entries_of_a_period_analysis_must_not_go_unused():
    diagnosed = pd.date_range("2005-01-01", "2011-12-31", periods=60).normalize()
    data = cohorts_from_dates(diagnosed, [None] * 60, study_end="2012-12-31", period=(2010, 2012))
    given = {"expected": LifeTable({"age": AGES, "r": RATES}, hazard="r").match(age=60)}
    fit = lambda *x, **more: NetSurvivalFitter().fit(*x, **given, time_unit="days", **more)  # noqa: E731
    for frame in (
        data.join(pd.DataFrame({"x": range(60)})),
        pl.from_pandas(data[["duration", "event", "entry"]]),
    ):
        with pytest.warns(CodingWarning, match="column 'entry'.*goes unused"):
            fit("duration", "event", data=frame)
        fit("duration", "event", data=frame, entry="entry")
    with pytest.warns(CodingWarning, match="column 'entry'.*goes unused"):
        fit(data["duration"], data["event"])
    for other in (0, diagnosed, diagnosed.year, "ward"):
        fit("duration", "event", data=data.assign(entry=other))


@small_samples
def test_a_tau_past_the_latest_patients_follow_up_advises_a_period_analysis():
    data = patients(0, 600).assign(G=lambda x: x["year"] > 2007)
    with pytest.raises(InsufficientDataError, match=r"use a period analysis.*period=\.\.\."):
        net_test(data, {"expected": matched()}, tau=1827)


def test_so_does_one_death_among_the_last_few():
    data = five_years(0, 200, T=[*np.linspace(1, 4.9, 197), 4.95, 4.97, 4.99])
    with pytest.warns(FollowUpWarning, match="One event.*use a period analysis"):
        fit_net(data.assign(E=data["T"] == 4.95), LEVEL).survival_table(4.98)


@small_samples
def test_each_groups_own_deaths_decide_its_lower_limit():
    data = pd.concat([five_years(2, 100, G=0, Z=0), five_years(50, 100, G=1, Z=0)])
    exact = stats.binomtest(98, 100).proportion_ci().low * np.exp(0.075)
    assert net_test(data, LEVEL, tau=5).survival_table(5)["lower"].iloc[0] == close(exact, 1e-4)


@pytest.mark.filterwarnings("ignore:.*even the lower limit")
def test_the_very_old_are_warned_of_by_kishs_number_at_risk():
    # At five years the old weigh exp(2.5) = 12.2, and the young 1.005. Kish's number is then 9 of
    # 33 at risk, and 93 of 330. It passes half of the 33 at 3.6 years, give or take half of a
    # piece of 0.4 years, since w^2 is taken at the middle of each.
    with pytest.warns(CodingWarning, match="far below any population's"):
        given = table_of(AGES, [0.001] * 99 + [0.5]) | {"time_unit": "years"}
    data = five_years(0, 33, age=[40] * 30 + [100] * 3)
    with pytest.warns(SmallSampleWarning, match=r"From 3\.[4-8].*its 33 at risk"):
        fit_net(data, given).predict(5)
    fit_net(data, given).predict(3)
    fit_net(data, given | {"weights": [10] * 33}).predict(5)


def test_a_curve_whose_last_subjects_die_ends_at_exactly_zero():
    assert fit_net(patients(0, 50).assign(E=True)).survival_function_.to_numpy()[-1] == 0
