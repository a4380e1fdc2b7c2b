"""Thin tails: the cut before borrowing, and the warning of one event that moves a curve far.

The values for the registries are from an independent prototype of the rule.
"""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from SurvSet.data import SurvLoader

from tests.oracle import cut_tails, few_followed_on, late_deaths
from tests.support import (
    aids,
    close,
    dataset,
    fit_curve,
    fit_test,
    need,
    numbers,
    rdataset,
    small_samples,
)
from weightedkm import (
    ThetaKSampleTest,
    WeightedAalenJohansenFitter,
    compare_tests,
    screen,
    theta_test,
)
from weightedkm.exceptions import FollowUpWarning

HAND = pd.DataFrame(
    {
        "T": [*range(1, 101), *np.arange(1, 100) / 10, 12],
        "E": [*(x % 10 == 0 for x in range(1, 101)), *[False] * 99, True],
        "Z": ["A"] * 100 + ["B"] * 100,
    }
)
BORROW = {"tau": 25, "extrapolate": "borrow"}


@cache
def transplants():
    data = SurvLoader().load_dataset("dataDIVAT1")["df"]
    return data.rename(columns={"time": "T", "event": "E", "num_year_tx": "Z"})


def printed(estimator, capsys):
    estimator.print_summary()
    return " ".join(capsys.readouterr().out.split())


def test_by_hand(capsys):
    wkm = fit_curve(HAND)
    row = wkm.survival_table(15).iloc[0]
    expected = [90 / 91, 0.5, 45 / 91, 45 / 91 + 0.5]
    assert row[["survival", "extrapolated", "lower_bound", "upper_bound"]].tolist() == close(
        expected
    )
    assert row[["at_risk", "events"]].tolist() == [86, 2]
    assert "follow-up of 5 subjects: cohort 'B' at 9.5 (5 left)" in printed(wkm, capsys)
    with pytest.warns(FollowUpWarning, match="start of borrowing: cohort 'B'.*cut at 9.5"):
        wkm.predict(15)
    whole = fit_curve(HAND, min_at_risk=1)
    with pytest.warns(FollowUpWarning, match="One event in cohort 'B'.* 50.0 percentage points"):
        assert whole.predict(15) == close(45 / 91)
    assert wkm.limit_ == whole.limit_
    assert wkm.timeline.tolist() == whole.timeline.tolist()
    assert wkm.cohort_survival_functions_.equals(whole.cohort_survival_functions_)


@pytest.mark.parametrize(("fewest", "cut"), [(6, "9.5 (5 left)"), (5, "9.6 (3 left)")])
def test_a_tail_is_thin_only_with_fewer_than_min_at_risk(fewest, cut, capsys):
    # By hand: five of cohort B are left after 9.5, and two of them are censored at 9.6.
    data = HAND.replace({"T": {9.7: 9.6}})
    assert f"cohort 'B' at {cut}" in printed(fit_curve(data, min_at_risk=fewest), capsys)


@small_samples
@pytest.mark.parametrize(
    ("last", "is_cut"),
    [
        ([14.3, 15, 16], False),
        ([14.25, 15, 16], True),
        ([-15, 15, 16], True),
        ([15, 15, 15], False),
    ],
)
def test_a_tail_that_is_later_seen_alive_is_not_cut(last, is_cut):
    # Cohort B turns thin at 9.5, and then 1.5 t is 14.25. A negative time stands for an event.
    data = HAND.copy()
    data.loc[196:, "T"], data.loc[196:, "E"] = [*np.abs(last), 12], [*np.less(last, 0), True]
    data.loc[195, "T"] = 9.55
    at_ten = fit_curve(data).survival_table(9.52)["extrapolated"].item()
    assert (at_ten > 0) == is_cut


@small_samples
def test_a_cohort_with_25_followed_on_keeps_its_follow_up():
    data = rdataset("survival", "rotterdam").eval("T = dtime / 365.25\nE = death\nZ = nodes == 0")
    truth, rng, found = fit_curve(data).predict(8), np.random.default_rng(0), []
    late = data.index[data["Z"] & (data["T"] > 2)]
    for _ in range(40):
        discharged = data.copy()
        discharged.loc[rng.permutation(late)[25:], ["T", "E"]] = 2, 0
        found.append(fit_curve(discharged).predict(8))
    # Cutting the cohort would make it 0.115 too low. One draw's standard error is about 0.04.
    assert [truth, np.mean(found)] == pytest.approx([0.619, 0.619], abs=0.025)


@small_samples
@pytest.mark.parametrize("seed", range(6))
def test_a_screen_sees_who_is_alive_after_its_horizon(seed):
    data, options = few_followed_on(seed), {"tau": 2.5, "extrapolate": "borrow"}
    expected = fit_test(cut_tails(data), min_at_risk=1, **options).difference_
    assert fit_test(data, **options).difference_ == close(expected)
    for reference in (None, 1):
        table = screen("T", "E", groups="G", cohorts="Z", data=data, reference=reference, **options)
        assert table.loc[0, "difference"] == close(expected)


def test_a_transplant_registry():
    table = fit_curve(transplants()).survival_table([365, 1825])
    assert table["survival"].tolist() == pytest.approx([0.94561871, 0.79614753], abs=5e-9)
    assert table["standard_error"].tolist() == pytest.approx([0.00362335, 0.00804308], abs=5e-9)
    with pytest.warns(FollowUpWarning, match="One event"):
        uncut = fit_curve(transplants(), min_at_risk=1).survival_table([365, 1825])
    assert uncut["survival"].round(3).tolist() == [0.887, 0.476]


@small_samples
def test_coin_flips_in_that_registry_do_not_differ():
    rng, data = np.random.default_rng(0), transplants()
    options = {"tau": 1825, "prevalence": "pooled", "extrapolate": "borrow"}
    tests = [fit_test(data.assign(G=rng.random(len(data)) < 0.5), **options) for _ in range(100)]
    # 12 or more of 100 would happen by chance once in 250 runs.
    assert sum(x.p_value_ < 0.05 for x in tests) < 12
    assert sum(x.difference_at(365)["p_value"].item() < 0.05 for x in tests) < 12


@small_samples
@pytest.mark.parametrize(
    ("min_at_risk", "expected"),
    [
        (30, [0.17030787, 0.01092844, 532.631374, 8.339721]),
        (1, [0.14707003, 0.01978254, 509.814045, 17.393229]),
    ],
)
def test_the_aids_registry(min_at_risk, expected):
    wkm = fit_curve(aids(), min_at_risk=min_at_risk)
    row, mean = wkm.survival_table(1095).iloc[0], wkm.restricted_mean(1095, extrapolate="borrow")
    assert [row["survival"], row["standard_error"]] == pytest.approx(expected[:2], abs=5e-9)
    assert [mean.estimate, mean.standard_error] == pytest.approx(expected[2:], abs=5e-7)
    assert wkm.limit_ == 181
    assert wkm.restricted_mean() == fit_curve(aids(), extrapolate="flat").restricted_mean()


@pytest.mark.parametrize("name", ["lung", "gbsg2"])
def test_common_censoring_is_untouched(name):
    ours, whole = (fit_test(dataset(name), min_at_risk=x).fitters_[0] for x in (30, 1))
    assert ours.survival_function_.equals(whole.survival_function_)


@small_samples
@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.sampled_from([3, 30]),
    st.sampled_from(["plain", "ties", "weights", "clusters", "competing"]),
    st.sampled_from(["observed", "pooled"]),
)
def test_the_result_is_that_of_the_censored_data(seed, min_at_risk, kind, prevalence):
    data = late_deaths(seed, whole=kind != "plain")
    fit = {
        "weights": {"weights": "w", "weight_type": "sampling"},
        "clusters": {"clusters": "C"},
        "competing": {"event_value": 1, "competing_value": 2},
    }.get(kind)
    if kind == "competing":
        data["E"] *= 1 + (data["C"] % 3 == 0)
    cut = cut_tails(data, min_at_risk, weights="w" if kind == "weights" else None)
    options = {"extrapolate": "borrow", "prevalence": prevalence}
    for tau in (None, 25):
        ours = fit_test(data, fit, tau=tau, min_at_risk=min_at_risk, **options)
        theirs = fit_test(cut, fit, tau=tau, min_at_risk=1, **options)
        assert [ours.tau_, *numbers(ours)] == close([theirs.tau_, *numbers(theirs)])
    tables = [x.survival_table([9, 12, 25]).loc[:, "standard_error":] for x in (ours, theirs)]
    assert tables[0].to_numpy() == close(tables[1].to_numpy(), 1e-7)
    assert ours.predict([12, 25]).to_numpy() == close(theirs.predict([12, 25]).to_numpy())


@small_samples
def test_the_likelihood_ratio_counts_no_event_of_a_cut_tail():
    data, options = late_deaths(0), BORROW | {"likelihood_ratio": True}
    cut = cut_tails(data)
    assert cut["E"].sum() < data["E"].sum()
    ours, theirs = fit_test(data, **options), fit_test(cut, min_at_risk=1, **options)
    assert numbers(ours) == close(numbers(theirs))
    columns = ["lower", "upper", "p_value"]
    assert ours.difference_at(25)[columns].to_numpy() == close(
        theirs.difference_at(25)[columns].to_numpy()
    )


@small_samples
def test_those_data_have_thin_tails():
    assert all((cut_tails(x)["T"] < x["T"]).any() for x in map(late_deaths, range(5)))


@small_samples
@pytest.mark.parametrize("seed", range(3))
def test_a_test_that_does_not_borrow_cuts_nothing_before_tau(seed):
    data = late_deaths(seed, 1000)
    ours, whole = (fit_test(data, tau=10.5, min_at_risk=x) for x in (30, 1))
    assert [ours.limit_, *numbers(ours)] == [whole.limit_, *numbers(whole)]
    times = [9.9, 10.5, 12, 25]
    expected = fit_test(cut_tails(data, earliest=10.5), tau=10.5, min_at_risk=1).predict(times)
    assert ours.predict(times).to_numpy() == close(expected.to_numpy())
    assert not np.allclose(ours.predict(25), whole.predict(25))


@small_samples
def test_every_entry_point_cuts_alike(capsys):
    data = late_deaths(0)
    test, given = fit_test(data, **BORROW), {"groups": "G", "cohorts": "Z", "data": data}
    a, b = (x for _, x in data.groupby("G"))
    for min_at_risk in (30, 1):
        options = BORROW | {"min_at_risk": min_at_risk}
        pair = {"cohorts_A": a["Z"], "cohorts_B": b["Z"]}
        assert [
            screen("T", "E", **given, **options).loc[0, "p_value"],
            compare_tests("T", "E", **given, **options).loc["Theta", "p_value"],
            ThetaKSampleTest(**options).fit("T", "E", **given).p_value_,
            theta_test(a["T"], b["T"], a["E"], b["E"], **pair, **options).p_value,
        ] == close([fit_test(data, **options).p_value_] * 4)
    assert "Thin tails were cut" in printed(test, capsys)
    assert "Thin tails were cut" in screen("T", "E", **given, **BORROW).loc[0, "note"]
    ajf = WeightedAalenJohansenFitter().fit("T", "E", cohorts="Z", data=a)
    assert ajf.predict(25) == close(1 - test.predict(25)[0].item())
    wkm, X = fit_curve(a, tau=25), [[0], [1], [2]]
    assert wkm.predict(X) @ wkm.prevalence_ == close(test.restricted_means_["estimate"][0])
    assert wkm.predict_survival_function(X, [25])[:, 0] @ wkm.prevalence_ == close(wkm.predict(25))


@small_samples
def test_counts_from_an_engine_or_from_frequencies_are_cut_alike():
    data = late_deaths(1, 2000, whole=True)
    expected = numbers(fit_test(cut_tails(data), min_at_risk=1, **BORROW))
    counts = data.groupby(list("TEGZ")).size().reset_index(name="n")
    assert numbers(fit_test(counts, {"weights": "n"}, **BORROW)) == close(expected)
    assert numbers(fit_test(need("polars").from_pandas(data).lazy(), **BORROW)) == close(expected)


@small_samples
def test_delayed_entry_is_not_cut():
    data = HAND.assign(entry=(HAND.index == 50) * 1.0)
    assert fit_curve(data, {"entry": "entry"}).predict(15) < 0.5


def test_a_horizon_that_only_a_thin_tail_reaches_warns_and_is_not_refused():
    data = HAND.assign(T=HAND["T"].replace(12.0, 150.0), E=HAND["E"] & (HAND["T"] < 100))
    data.loc[11, "T"] = 12
    with pytest.warns(FollowUpWarning, match="at most 100, or keep the thin tails"):
        late = fit_curve(data).restricted_mean(120, extrapolate="borrow")
    curve = fit_curve(data).survival_function_.iloc[:, 0]
    assert late.estimate == close(curve.reindex(np.arange(120), method="ffill").sum())


def test_min_at_risk_is_checked():
    with pytest.raises(ValueError, match="min_at_risk is 0. Give a whole number of at least 1"):
        fit_curve(HAND, min_at_risk=0)


class TestOneEventInAStandardisedCurve:
    """The oldest cohort has two subjects left, and one dies: 0.29 * 0.7 / 2 is 10 points."""

    old = pd.DataFrame({"T": [*range(1, 19), 40, 60], "E": [1] * 6 + [0] * 12 + [1, 0], "Z": "old"})
    young = pd.DataFrame({"T": np.arange(1, 301) / 3, "E": np.arange(300) % 3 // 2, "Z": "young"})
    data, standard = pd.concat([old, young], ignore_index=True), {"old": 29, "young": 71}
    message = "One event in cohort 'old'.* at 40, moves the curve by 10.[12] percentage points"

    def test_a_curve(self, capsys):
        wkm = fit_curve(self.data, prevalence=self.standard)
        wkm.survival_table(39)
        for ask in (wkm.survival_table, wkm.predict, wkm.standard_error_at_times):
            with pytest.warns(FollowUpWarning, match=self.message):
                ask(45)
        assert re.search(self.message, printed(wkm, capsys))

    @pytest.mark.filterwarnings("ignore:Up to .* few are at risk")
    def test_a_test(self, capsys):
        both = pd.concat([self.data.assign(G=0), self.data.assign(G=1, T=self.data["T"] + 7)])
        test = fit_test(both, tau=45, prevalence=self.standard)
        for ask in (test.survival_table, test.difference_at):
            with pytest.warns(FollowUpWarning, match=self.message):
                ask(45)
        assert re.search(self.message, printed(test, capsys))
        with pytest.warns(FollowUpWarning, match=self.message):
            fit_test(both, tau=60, prevalence=self.standard)


def test_a_cohorts_last_few_events_are_warned_of_together():
    # Three of cohort B's last six die: each stands for 7.5 of its 45 subjects, which is not thin.
    data = HAND.assign(T=HAND["T"].replace({9.5: 9.51, 9.6: 9.52, 9.7: 9.53, 12: 9.95}))
    data = data.assign(E=data["T"].between(9.505, 9.54) | (data["E"] & (data["Z"] == "A")))
    data = data.drop(index=range(100, 155))
    with pytest.warns(FollowUpWarning, match="3 events among the last few at risk in cohort 'B'"):
        fit_curve(data).survival_table(15)
