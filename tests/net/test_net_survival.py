"""Net survival against its formula, its two exact cases, and published values.

The values for mgus2 and flchain are from an independent prototype of the formula, and beside them
stand those of R's relsurv. An error of 1e-4 is allowed for the integration of the hazard.
"""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.net.registries import (
    fit_net,
    matched,
    naive_net,
    net_test,
    patients,
    us_table,
    weights_by_day,
)
from tests.support import close, fit_curve, fit_test, need, numbers, rdataset, small_samples
from weightedkm import LifeTable, NetSurvivalFitter, ThetaKSampleTest, icss, screen
from weightedkm.exceptions import CodingWarning, FollowUpWarning, SmallSampleWarning

IMMORTAL = LifeTable(pd.DataFrame({"age": range(120), "rate": 0.0}), hazard="rate").match(age="age")


def mgus():
    data = rdataset("survival", "mgus2")
    days = (data["futime"] * 30.4375).round().astype(int)
    return data.assign(T=days, E=data["death"], Z=icss(data["age"], 1)[0], G=data["sex"]).assign(
        age=data["age"] + 0.5, year=data["dxyr"] + 0.5
    )


def test_mgus2():
    net = fit_net(mgus())
    row, area = net.survival_table(1826).iloc[0], net.restricted_mean(1826)
    assert [row["survival"], row["standard_error"]] == pytest.approx([0.876713, 0.0192], abs=1e-4)
    assert row["survival"] == pytest.approx(0.8776, abs=1e-3)  # relsurv
    years = [area.estimate / 365.25, area.standard_error / 365.25]
    assert years == pytest.approx([4.56621, 0.05475], abs=5e-4)
    margin = 1.959963985 * row["standard_error"] / row["survival"]
    assert [row["lower"], row["upper"]] == close(row["survival"] * np.exp([-margin, margin]))


def test_mgus2_by_sex_standardised():
    test = net_test(mgus(), tau=1826, method="wald", prevalence=icss(range(20, 90), 1)[1])
    assert test.predict(1826).iloc[0, :2].tolist() == pytest.approx([0.910212, 0.844536], abs=1e-4)
    years = [test.difference_ / 365.25, test.standard_error_ / 365.25]
    assert years == pytest.approx([0.11251, 0.10107], abs=5e-4)
    assert isinstance(test.fitters_[0], NetSurvivalFitter)


def test_flchain_passes_one(capsys):
    data = rdataset("survival", "flchain")
    data = data.assign(
        T=data["futime"], E=data["death"], age=data["age"] + 0.5, year=data["sample.yr"] + 0.5
    )
    net = fit_net(data)
    row = net.survival_table(3652).iloc[0]
    assert [row["survival"], row["standard_error"]] == pytest.approx([1.03831, 0.010898], abs=1e-4)
    assert 1 < row["lower"] < row["survival"] < row["upper"]
    assert net.confidence_band(365, 3652)["upper"].max() > 1
    net.print_summary()
    assert re.search(r"10 years +103.8%", capsys.readouterr().out)


@small_samples
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans())
def test_the_formula_day_by_day(seed, late):
    data = patients(seed, 60, late)
    net, (curve, terms) = fit_net(data, {"entry": "entry"}), naive_net(data)
    assert net.survival_function_.to_numpy()[:, 0] == pytest.approx(curve, rel=1e-4)
    errors = net.standard_error_at_times(net.timeline).to_numpy()
    assert errors == pytest.approx(curve * np.sqrt(terms), rel=1e-4, abs=1e-7)


@small_samples
def test_without_censoring_it_is_the_mean_weight_of_the_living():
    data = patients(0, 100).assign(E=True)
    w = weights_by_day(data, data["T"].max())
    expected = (w * (data[["T"]].to_numpy() > np.arange(w.shape[1]))).mean(axis=0)
    for cohorts in (None, "Z"):
        curve = fit_net(data, {"cohorts": cohorts}).survival_function_.to_numpy()[:, 0]
        assert curve == pytest.approx(expected, rel=1e-4, abs=1e-12)


@small_samples
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tau": 2400, "extrapolate": "borrow"},
        {"tau": "adaptive", "prevalence": "pooled"},
        {"tau": "cohort", "prevalence": dict.fromkeys(range(2004, 2010), 1)},
    ],
    ids=str,
)
def test_with_no_population_hazard_it_is_the_kaplan_meier_curve(options, late):
    data = patients(1, 1500, late).assign(Z=lambda x: x["year"].astype(int))
    data.loc[:3, ["T", "entry"]] = 0
    fit = {"entry": "entry"} if late else {}
    ours, plain = (
        net_test(data, fit | {"expected": IMMORTAL}, **options),
        fit_test(data, fit, **options),
    )
    assert numbers(ours) == close(numbers(plain), 1e-7)
    columns = ["at_risk", "events", "survival", "standard_error", "extrapolated", "upper_bound"]
    tables = [x.survival_table([0, 365, 2400])[columns].to_numpy() for x in (ours, plain)]
    assert tables[0] == close(tables[1], 1e-7)


@small_samples
def test_cohorts_are_averaged_by_the_standard():
    data, standard = patients(2, 200), np.array([0.5, 0.3, 0.2])
    net = fit_net(data, {"cohorts": "Z"}, prevalence=dict(enumerate(standard)))
    cells = np.array([[x[700] for x in naive_net(cell)] for _, cell in data.groupby("Z")])
    row = net.survival_table(700).iloc[0]
    assert row["survival"] == pytest.approx(standard @ cells[:, 0], rel=1e-4)
    variance = standard**2 @ (cells[:, 0] ** 2 * cells[:, 1])
    assert row["standard_error"] == pytest.approx(np.sqrt(variance), rel=1e-4)
    assert row["observed"] == close(
        fit_curve(data, prevalence=dict(enumerate(standard))).predict(700)
    )


@small_samples
def test_expected_survival_is_ederer_ii():
    data = patients(3, 80)
    w, day = weights_by_day(data, 1000), np.arange(1, 1001)
    at_risk = data[["T"]].to_numpy() >= day
    hazard = (np.diff(np.log(w)) * at_risk).sum(axis=0) / at_risk.sum(axis=0)
    found = fit_net(data).survival_table(1000)["expected"].item()
    assert found == pytest.approx(np.exp(-hazard.sum()), abs=2e-4)


@small_samples
def test_the_unit_of_time_and_repeated_rows_do_not_matter():
    data = patients(4)
    expected = fit_net(data).survival_table(1461)[["survival", "standard_error"]].to_numpy()
    for unit, length in (("years", 365.25), ("months", 30.4375), ("hours", 1 / 24)):
        table = fit_net(data.assign(T=data["T"] / length), {"time_unit": unit}).survival_table(
            1461 / length
        )
        assert table[["survival", "standard_error"]].to_numpy() == close(expected)
    spans = fit_net(data.assign(T=pd.to_timedelta(data["T"], unit="D")), {"time_unit": None})
    assert spans.predict(1461) == close(expected[0, 0])
    twice, weighted = fit_net(pd.concat([data, data])), fit_net(data, {"weights": [2] * 300})
    assert twice.confidence_interval_.to_numpy() == close(weighted.confidence_interval_.to_numpy())


@small_samples
def test_a_death_in_month_sixty_counts_at_sixty_months():
    data = patients(5).assign(T=lambda x: np.ceil(x["T"] / 30.4375))
    net = fit_net(data, {"time_unit": "months", "expected": IMMORTAL})
    months = np.arange(80)
    assert net.predict(months).tolist() == close(
        fit_curve(data.assign(Z=0)).predict(months).tolist()
    )


@small_samples
@pytest.mark.parametrize("reference", [None, 0])
def test_screen_and_several_groups_agree_with_the_test_of_two(reference):
    data = patients(6, 600).assign(G=np.arange(600) % 3)
    given = {
        "groups": "G",
        "cohorts": "Z",
        "expected": matched(),
        "time_unit": "days",
        "data": data,
    }
    table = screen("T", "E", **given, tau=1000, reference=reference)
    two = data.assign(G=data["G"] != 1) if reference is None else data[data["G"] < 2]
    test = net_test(two, tau=1000, reference=reference)
    expected = [test.difference_, test.standard_error_, test.predict(1000).iloc[0, 0]]
    assert table.loc[1, ["difference", "standard_error", "survival"]].tolist() == close(expected)
    if reference == 0:
        pairs = ThetaKSampleTest(1000, reference=0).fit("T", "E", **given).pairwise_
        assert pairs.loc[(1, 0)].tolist()[:2] == close(expected[:2])


@small_samples
def test_the_summary_says_how_much_is_past_the_table(capsys):
    data = pd.DataFrame({"T": 1461, "E": [1, 0], "age": [60, 109], "year": 2012.0, "sex": "F"})
    fit_net(data).print_summary()
    text = capsys.readouterr().out
    assert "37.5% of the follow-up takes the rates of its last age, 109" in text
    assert "25.0% of the follow-up takes the rates of its last year, 2014" in text


@pytest.mark.filterwarnings("ignore:.*even the lower limit")
def test_a_few_very_old_subjects_are_warned_of():
    # At six years two centenarians weigh about 20 each, and forty others about 1.
    data = pd.DataFrame(
        {"T": 2400, "E": False, "age": [50] * 40 + [100] * 2, "year": 2000.0, "sex": "M"}
    )
    data.loc[0, ["T", "E"]] = 100, True
    fit_net(data).predict(365)
    with pytest.warns(SmallSampleWarning, match="very old subjects outweigh the others"):
        fit_net(data).predict(2200)
    fit_net(data.query("age < 90")).predict(2200)
    with pytest.warns(SmallSampleWarning, match="very old subjects outweigh the others"):
        fit_net(data).restricted_mean()
    fit_net(data).restricted_mean(365)


def test_a_test_at_the_default_horizon_warns_that_it_rests_on_a_few():
    with pytest.warns(FollowUpWarning, match="One event in cohort") as caught:
        net_test(mgus())
    assert len(caught) == 1
    net_test(mgus(), tau=1826)


def test_years_given_as_days_are_warned_of():
    data = mgus().assign(T=lambda x: x["T"] / 365.25)
    with pytest.warns(CodingWarning, match="more than 36 days.*time_unit='years'"):
        fit_net(data)
    assert fit_net(data, {"time_unit": "years"}).predict(5) == pytest.approx(0.8767, abs=1e-3)


def test_the_summary_speaks_only_of_the_times_that_it_shows(capsys):
    data = mgus()
    fit_net(data, {"cohorts": "Z"}).print_summary()  # Borrowing starts after 31 years.
    text = capsys.readouterr().out
    assert "Note" not in text
    assert "not reached" not in text
    fit_net(
        data.assign(T=data["T"].clip(upper=1500), E=data["E"] * (data["T"] < 1500))
    ).print_summary()
    assert "net survival at 3 years was" in capsys.readouterr().out


def test_a_cohorts_median_is_that_of_its_own_curve():
    data = patients(3).assign(age=50.0, T=lambda x: x["T"] // 2 + 1)
    alone = [fit_net(x).median_survival_time_ for _, x in data.groupby("G")]
    assert fit_net(data, {"cohorts": "G"}).summary["median"].tolist()[:2] == alone


def test_an_unstable_tail_does_not_flatten_a_plot():
    # At 105, expected survival over ten years is under 1%, so one survivor weighs over 100.
    data = patients(3)
    data.loc[:1, ["age", "T", "E"]] = [[105.0, 4000, False]] * 2
    test = net_test(data, tau=365)
    for draw in (test.fitters_[0].plot, test.plot, test.plot_difference):
        with pytest.warns((SmallSampleWarning, FollowUpWarning)):
            assert np.abs(draw(ax=plt.subplots()[1]).get_ylim()).max() <= 1.5
    assert test.plot(ax=plt.subplots()[1], ylim=(0, 50)).get_ylim() == (0, 50)


def test_a_tests_summary_stops_at_tau(capsys):
    net_test(mgus(), tau=1826).print_summary()
    text = capsys.readouterr().out
    assert "net survival" in text
    assert "One event" not in text
    assert not re.search("median +95%", text)


def test_rows_enough_for_threads_give_the_sums_of_their_repeats():
    data = patients(4).assign(count=1000)
    many = fit_net(data.loc[data.index.repeat(1000)], {"cohorts": "Z"}).survival_table(1000)
    counted = fit_net(data, {"cohorts": "Z", "weights": "count"}).survival_table(1000)
    pd.testing.assert_frame_equal(many, counted, rtol=1e-8)


def test_the_colour_bar_says_net_survival():
    ax = fit_net(mgus(), {"cohorts": "Z"}).plot_survival_surface()
    bar = ax.collections[0].colorbar
    assert (bar.ax.get_ylabel(), bar.extend) == ("Net survival", "max")


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        ({"time_unit": None}, {}, "needs the unit of the durations"),
        ({"time_unit": "years"}, {}, "longest duration is 2,... years"),
        ({"clusters": "Z"}, {}, "takes the subjects to be independent"),
        ({"weights": "age", "weight_type": "sampling"}, {}, "does not cover sampling weights"),
        ({"event_value": 1, "competing_value": 2}, {}, "already removes the other causes"),
        ({}, {"method": "permutation"}, "needs each subject's weight"),
        ({}, {"smooth": True}, "bin the index"),
    ],
)
def test_what_is_not_supported_is_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        net_test(patients(0), fit, **options)


def test_the_wrong_kind_of_argument_is_named():
    with pytest.raises(TypeError, match=r"expected is LifeTable.*\.match"):
        fit_net(patients(0), {"expected": us_table()})
    with pytest.raises(TypeError, match="no argument 'clusters'.*independent"):
        fit_net(patients(0), {"clusters": "Z"})
    with pytest.raises(TypeError, match="Collect the columns"):
        fit_net(need("polars").from_pandas(patients(0)).lazy())


@small_samples
def test_rows_with_a_missing_age_are_omitted_on_request():
    data = patients(8)
    gappy = data.assign(age=data["age"].mask(data.index < 5))
    with pytest.raises(ValueError, match="missing"):
        fit_net(gappy)
    assert fit_net(gappy, {"nan_policy": "omit"}).predict(900) == close(
        fit_net(data[5:]).predict(900)
    )


@small_samples
def test_the_plot_can_show_observed_and_expected_survival():
    net = fit_net(patients(9))
    ax, row = (
        net.plot(show_observed=True, show_expected=True),
        net.survival_table(net.timeline[-1]).iloc[0],
    )
    names = [x.get_text() for x in ax.get_legend().get_texts()]
    assert names[:3] == ["Net survival", "Observed survival", "Expected survival"]
    ends = {round(x.get_ydata()[-1], 9) for x in ax.lines if len(x.get_ydata())}
    assert {round(row["observed"], 9), round(row["expected"], 9)} <= ends
    with pytest.raises(ValueError, match="show_observed is for net survival"):
        fit_curve(patients(9)).plot(show_observed=True)


@pytest.mark.parametrize("other", ["event_observed", "cohorts"])
def test_a_series_in_another_order_is_refused_beside_an_array_of_durations(other):
    data = patients(0)
    expected = us_table().match(age=data["age"][::-1], date=2005, sex="F")
    given = {other: data["E"], "expected": expected, "time_unit": "days"}
    with pytest.raises(ValueError, match=f"age.*an index label other than that of {other}"):
        NetSurvivalFitter().fit(data["T"].to_numpy(), **given)


def test_one_death_moves_the_curve_by_its_own_weight():
    # Without censoring the curve is the mean weight of the living. A centenarian's is exp(0.5 * 5)
    # = 12.2 at five years, so that death takes 12.2 / 201 off, though 201 are at risk.
    with pytest.warns(CodingWarning, match="far below any population's"):
        table = LifeTable({"age": range(100), "r": [0.001] * 99 + [0.5]}, hazard="r")
    data = pd.DataFrame({"T": [5] + [6] * 200, "E": [1] + [0] * 200, "age": [100] + [40] * 200})
    net = fit_net(data, {"expected": table.match(age="age"), "time_unit": "years"})
    with pytest.warns(FollowUpWarning, match=r"by 6\.1 percentage points, the share of 12 subj"):
        net.predict(5.5)


@small_samples
def test_a_last_subject_of_weight_one_still_moves_the_curve():
    data = {"T": [100, 200, 300], "E": [1, 0, 1], "age": [60] * 3}
    net = NetSurvivalFitter().fit("T", "E", data=data, expected=IMMORTAL, time_unit="days")
    assert net.predict([299, 300]).tolist() == close([2 / 3, 0])
