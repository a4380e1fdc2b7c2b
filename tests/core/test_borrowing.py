"""Borrowing past the limit of follow-up, and the default horizon."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter

from tests.oracle import Oracle, cut_tails, default_tau, messy_frame
from tests.support import (
    close,
    dataset,
    fit_curve,
    fit_test,
    random_frame,
    rdataset,
    small_samples,
)
from weightedkm import (
    ThetaKSampleTest,
    ThetaTwoSampleTest,
    WeightedKaplanMeierFitter,
    screen,
    theta_test,
)
from weightedkm.exceptions import FollowUpWarning, InsufficientDataError

# Cohort a ends at 2 with a quarter of the population, which b's two survivors take up.
HAND = pd.DataFrame({"T": [1, 2, 3, 5], "E": [1, 0, 1, 0], "Z": list("aabb")})
STAGGERED = messy_frame(0, 600)


@small_samples
def test_by_hand():
    wkm = fit_curve(HAND)
    table = wkm.survival_table([2, 4])[["survival", "extrapolated", "lower_bound", "upper_bound"]]
    assert table.to_numpy().ravel() == close([0.75, 0, 0.75, 0.75, 0.375, 0.25, 0.25, 0.5])
    assert fit_curve(HAND, extrapolate="flat").predict(4) == 0.5
    assert fit_curve(HAND, extrapolate=True).predict(4) == 0.5
    assert wkm.restricted_mean(5, extrapolate="borrow").estimate == close(1 + 1.5 + 0.75)
    assert wkm.restricted_mean(5, extrapolate=True).estimate == close(1 + 1.5 + 1)
    assert wkm.restricted_mean().tau == wkm.limit_ == 2
    # Cohort a's own survivors halve at 3, as the population does.
    assert wkm.predict_survival_function([["a"], ["b"]], [2, 4]).ravel() == close(
        [0.5, 0.25, 1, 0.5]
    )
    for rule, means in (("borrow", [2.5, 4]), ("flat", [3, 4])):
        assert fit_curve(HAND, extrapolate=rule, tau=5).predict([["a"], ["b"]]) == close(means)


@small_samples
@pytest.mark.parametrize("data", [dataset("gbsg2"), random_frame(0, 3000)], ids=["ties", "none"])
def test_cohorts_of_one_give_the_plain_curve_and_greenwoods_variance(data):
    ours, theirs = (
        fit_curve(data.assign(Z=data.index)),
        KaplanMeierFitter().fit(data["T"], data["E"]),
    )
    assert ours.survival_function_.to_numpy() == close(theirs.survival_function_.to_numpy())
    assert ours.confidence_interval_.to_numpy() == close(
        theirs.confidence_interval_.to_numpy(), 1e-7
    )
    tau = data["T"].quantile(0.99)
    mean, plain = ours.restricted_mean(tau, extrapolate="borrow"), fit_curve(data.assign(Z=0))
    assert mean.confidence_interval == close(plain.restricted_mean(tau).confidence_interval)


@small_samples
@given(st.integers(0, 10**6), st.integers(2, 6), st.booleans())
def test_the_curve_is_the_papers_up_to_the_limit_and_then_within_its_bounds(seed, cohorts, whole):
    data = messy_frame(seed, 40, 1, cohorts, whole)
    wkm, flat = fit_curve(data), fit_curve(data, extrapolate="flat")
    table = wkm.survival_table(wkm.timeline)
    assert table["survival"].tolist() == close(_at(Oracle(cut_tails(data)), wkm.timeline))
    assert table["survival"].is_monotonic_decreasing
    assert (
        table["survival"].between(table["lower_bound"] - 1e-12, table["upper_bound"] + 1e-12).all()
    )
    known = (table.index <= wkm.limit_) & (table["extrapolated"] == 0)
    assert wkm.confidence_interval_[known].to_numpy() == close(
        flat.confidence_interval_[known].to_numpy()
    )


@small_samples
def test_a_large_sample_equals_its_own_frequency_table():
    data = messy_frame(0, 300_000, cohorts=4)
    spread = data.assign(T=data["T"] + (data.index % 5000) / 5000)
    counted = spread.groupby(["T", "E", "G", "Z"]).size().reset_index(name="w")
    options = {"tau": "adaptive", "extrapolate": "borrow", "tau_grid": [3, 12]}
    many = fit_test(spread, **options).difference_by_horizon()
    for tau in (3, 12):
        one = fit_test(counted, {"weights": "w"}, tau=tau, extrapolate="borrow")
        assert many.loc[tau].tolist()[:2] == close([one.difference_, one.standard_error_])


@small_samples
@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans(), st.booleans())
def test_the_default_horizon_is_the_latest_sound_candidate(seed, n_groups, borrow, staggered):
    size, extrapolate = 25 * n_groups, "borrow" if borrow else False
    data = (messy_frame if staggered else random_frame)(seed, size, n_groups, 3, whole=seed % 2)
    oracle = Oracle(data, borrow=borrow)
    influence = oracle.influence(np.ones(size))

    def rule(groups, signs):
        def error(tau):
            return np.linalg.norm(influence[:, :, groups] @ signs @ oracle.widths(tau))

        return default_tau(data, groups, error, borrow)

    if n_groups == 1:
        assert fit_curve(data).restricted_mean(extrapolate=extrapolate).tau == rule([0], [1])
    elif n_groups == 2:
        assert fit_test(data, extrapolate=extrapolate).tau_ == rule([0, 1], [1, -1])
    else:
        test = ThetaKSampleTest(method="wald", extrapolate=extrapolate)
        test.fit("T", "E", groups="G", cohorts="Z", data=data)
        assert test.tau_ == min(rule([group], [1]) for group in range(3))


@pytest.mark.filterwarnings("ignore:.*percentage points")
def test_a_test_borrows_only_when_asked():
    with pytest.raises(InsufficientDataError, match="extrapolate='borrow'"):
        fit_test(STAGGERED, tau=15)
    plain = fit_test(STAGGERED, tau=5)
    for ask in (lambda: plain.difference_at(15), lambda: plain.confidence_band(2, 15)):
        with pytest.raises(InsufficientDataError, match="extrapolate='borrow'"):
            ask()
    asked = fit_test(STAGGERED, tau=15, extrapolate="borrow")
    with pytest.warns(FollowUpWarning, match="extrapolate='borrow'"):
        assert plain.predict(15).equals(asked.predict(15))
    assert asked.difference_ == close(asked.predict(np.arange(15))["difference"].sum())
    assert asked.confidence_band(2, 15).index[-1] == 15
    with pytest.raises(InsufficientDataError, match="nobody to borrow from"):
        fit_test(STAGGERED, tau=19, extrapolate="borrow")


@small_samples
def test_the_bounds_hold_the_finished_cohorts_flat_or_drop_them():
    means = fit_test(STAGGERED, tau=15, extrapolate="borrow").restricted_means_
    flat = fit_test(STAGGERED, tau=15, extrapolate="flat").restricted_means_
    assert means["upper_bound"].tolist() == close(flat["estimate"].tolist())
    last = STAGGERED["T"] == STAGGERED.groupby(["G", "Z"])["T"].transform("max")
    dropped = fit_test(STAGGERED.assign(E=STAGGERED["E"] | last), tau=15)
    assert means["lower_bound"].tolist() == close(dropped.restricted_means_["estimate"].tolist())


@small_samples
def test_what_belongs_to_one_cohort_is_not_borrowed():
    test = fit_test(STAGGERED, tau=15, extrapolate="borrow")
    assert test.difference_by_cohort()["estimate"].isna().tolist() == [True, True, False]
    with pytest.raises(InsufficientDataError, match="belongs to no one cohort"):
        test.decompose()
    with pytest.raises(ValueError, match="derived without borrowing"):
        fit_test(STAGGERED, method="theorem", extrapolate="borrow")
    with pytest.raises(ValueError, match="Give 'borrow' or 'flat'"):
        WeightedKaplanMeierFitter(extrapolate=False).fit([1, 2])


@pytest.mark.filterwarnings("ignore:.*percentage points")
def test_screen_and_theta_test_borrow_alike():
    test, (a, b) = (
        fit_test(STAGGERED, tau=15, extrapolate="borrow"),
        dict(list(STAGGERED.groupby("G"))).values(),
    )
    options = {"tau": 15, "extrapolate": "borrow"}
    row = screen("T", "E", groups="G", cohorts="Z", data=STAGGERED, **options).loc[0]
    result = theta_test(
        a["T"], b["T"], a["E"], b["E"], cohorts_A=a["Z"], cohorts_B=b["Z"], **options
    )
    assert [row["p_value"], result.p_value] == close([test.p_value_] * 2)
    assert row["survival"] == close(test.predict(15)[0].item())
    assert "Borrowed" in row["note"]
    assert "Borrowed" in result.extrapolation


@small_samples
def test_borrowing_fills_no_gap_in_a_risk_set():
    data = pd.DataFrame(
        {"T": [2, 9, 4, 8], "E": [0, 1, 1, 1], "entry": [0, 5, 0, 0], "Z": list("aabb")}
    )
    wkm = fit_curve(data, {"entry": "entry"})
    with pytest.warns(
        FollowUpWarning, match="too late for extrapolate='borrow'.*empty risk set at 2"
    ):
        assert wkm.survival_table(6)["survival"].item() == 0.75
    assert wkm.restricted_mean(extrapolate="borrow").tau == 2


def test_a_cohort_that_borrows_a_little_keeps_its_row():
    veteran = rdataset("survival", "veteran")
    test = ThetaTwoSampleTest(365, extrapolate="borrow")
    with pytest.warns(FollowUpWarning, match="'smallcell', follow-up ends before tau"):
        table = test.fit(
            "time", "status", groups="trt", cohorts="celltype", data=veteran
        ).difference_by_cohort()
    # Each cell by lifelines, and then its survivors along their group's curve.
    means = []
    for fitter, (_, arm) in zip(test.fitters_, veteran.groupby("trt"), strict=True):
        cell = arm.query("celltype == 'smallcell'")
        own, last = KaplanMeierFitter().fit(cell["time"], cell["status"]), cell["time"].max()
        days = np.arange(365)
        group = fitter.survival_function_.iloc[:, 0].reindex(days, method="ffill").to_numpy()
        later = own.predict(last) * group[last:].sum() / group[last] if last < 365 else 0
        means.append(own.predict(days[:last]).sum() + later)
    assert table.loc["smallcell", "estimate"] == close(means[0] - means[1])
    assert table["lower"].notna().all()


@small_samples
def test_a_cohorts_interval_is_within_what_is_possible():
    cgd = rdataset("survival", "cgd").query("enum == 1")
    test = ThetaTwoSampleTest(300, extrapolate=True, likelihood_ratio=False)
    table = test.fit(
        "tstop", "status", groups="treat", cohorts="center", data=cgd
    ).difference_by_cohort()
    assert (table["lower"].min(), table["upper"].max()) == (-300, 300)


def _at(oracle, times):
    curve = oracle.curves(np.ones(len(oracle.cell)))[:, 0]
    return curve[oracle.times.searchsorted(times, side="right") - 1]
