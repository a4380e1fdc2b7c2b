"""The exposed size, and the warnings of uneven exposure.

The figures on flchain and on the 950 who are censored at once come from a separate prototype of the
formulas in docs/method.md. The rest is checked against `naive_cells`, which follows each subject
through time and shares no code with the library.
"""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from scipy import optimize, special, stats

from tests.oracle import crossed_frame
from tests.support import close, fit_curve, fit_test, rdataset, small_samples
from weightedkm import (
    AdjustedKSampleTest,
    AdjustedThetaTest,
    LifeTable,
    ThetaKSampleTest,
    ThetaTwoSampleTest,
    WeightedKaplanMeierFitter,
    compare_subgroups,
    screen,
)
from weightedkm._core.exposed_size import even_sums
from weightedkm._core.rmst import Estimand
from weightedkm._fit import screening
from weightedkm.exceptions import SmallSampleWarning

BOTH = np.array([[0], [1]])


def sizes(test):
    return test._fitted.proportions.size.ravel()


def sizes_at(test, time):
    omega, omega_u, _ = test._fitted.model.exposure_sums(Estimand(time, is_area=False), BOTH)
    return (omega / omega_u).ravel()


def padded(extra):
    """50 events among 1,000; against 50 without events, and `extra` who are censored at once."""
    time = np.r_[np.linspace(0.02, 0.98, 50), np.ones(1000), np.full(extra, 0.001)]
    rows = np.arange(len(time))
    return pd.DataFrame({"T": time, "E": rows < 50, "G": rows >= 1000, "Z": 0})


@small_samples
def test_subjects_who_are_censored_at_once_add_no_evidence():
    assert fit_test(padded(0), tau=1).p_value_ == pytest.approx(0.134453, abs=5e-7)
    test = fit_test(data := padded(950), tau=1)
    assert sizes(test) == close([1000, 50])
    assert test.p_value_ == pytest.approx(0.128909, abs=5e-7)

    given = {"groups": "G", "data": data}
    several = ThetaKSampleTest(1).fit("T", "E", **given)
    found = [
        several.p_value_,
        several.pairwise_["p_value"].item(),
        *screen("T", "E", **given, tau=1)["p_value"],
        compare_subgroups(test, "T", "E", **given, by="Z")["p_value"].iloc[1],
        pickle.loads(pickle.dumps(test)).difference_at(1)["p_value"].item(),
    ]
    assert found == close([test.p_value_] * 5 + [test.difference_at(1)["p_value"].item()])
    assert found[-1] > 0.05
    row = test.difference_by_cohort().iloc[0]
    assert [row["lower"], row["upper"]] == close(list(test.confidence_interval_))


@small_samples
def test_net_survival_and_the_adjusted_test_count_them_for_nothing_too():
    data = padded(950).assign(days=lambda x: 1000 * x["T"].round(3), x=lambda x: x.index % 2)
    table = LifeTable(pd.DataFrame({"age": range(100), "rate": 0.01}), hazard="rate")
    net = {"expected": table.match(age=60), "time_unit": "days"}
    tests = [
        ThetaTwoSampleTest(1000).fit("days", "E", groups="G", data=data, **net),
        AdjustedThetaTest(1, censoring_model=KaplanMeierFitter(), extrapolate="borrow").fit(
            "T", "E", groups="G", covariates=["x"], data=data
        ),
    ]
    for test in tests:
        assert sizes(test) == close([1000, 50], 1e-6)
        assert 0.1 < test.p_value_ < 0.16


@small_samples
@pytest.mark.parametrize(
    ("prevalence", "area", "at_tau"),
    [
        ("observed", [114.7836, 7703.779, 0.0327628], [114.6232, 7660.966, 0.00665972]),
        ("pooled", [50.65240, 7745.989], [51.23315, 7703.105]),
    ],
)
def test_flchain(prevalence, area, at_tau):
    data = rdataset("survival", "flchain").query("futime > 0")
    test = ThetaTwoSampleTest(1826, prevalence=prevalence, reference=0)
    test.fit(
        "futime", "death", groups="mgus", cohorts=np.digitize(data["age"], [65, 80]), data=data
    )
    assert [*sizes(test), test.p_value_][: len(area)] == close(area, 2e-6)
    found = [*sizes_at(test, 1826), test.difference_at(1826)["p_value"].item()]
    assert found[: len(at_tau)] == close(at_tau, 2e-6)


def subjects(seed, n_groups=2, size=90):
    """Draw tied times, with follow-up that differs by group and by cohort."""
    rng = np.random.default_rng(seed)
    group, cohort = np.arange(size) % n_groups, rng.integers(3, size=size)
    life, stay = rng.integers(1, 30, size), rng.integers(2, 9 + 4 * cohort + 2 * group)
    return pd.DataFrame(
        {
            "T": np.minimum(life, stay),
            "E": (life <= stay) * rng.choice([1, 1, 2], size),
            "G": group,
            "Z": cohort,
            "w": rng.uniform(0.5, 3, size),
            "entry": rng.integers(0, 2, size) * (np.minimum(life, stay) // 2),
        }
    )


def naive_cells(rows, q, borrows):
    """Yield at each whole time, for each cohort with anyone at risk: its mass, S(t-) and 1 / r."""
    mass, survival = dict(q), dict.fromkeys(q.index, 1.0)
    for t in range(1, 30):
        now = {}
        for z, cell in rows.groupby("Z"):
            if len(risk := cell[(cell["entry"] < t) & (cell["T"] >= t)]) and mass[z] > 0:
                w = risk["w"].to_numpy()
                now[z] = mass[z], survival[z], w @ w / w.sum() ** 2
                kept = 1 - w @ ((risk["T"] == t) & (risk["E"] > 0)) / w.sum()
                mass[z], survival[z] = mass[z] * kept, survival[z] * kept
        yield t, now
        going = rows.query("T > @t")["Z"].unique()
        strata = [x["Z"].unique() for _, x in rows.groupby("stage")] if "stage" in rows else []
        for among in [*strata, q.index] if borrows else ():
            if receiving := sum(mass[z] for z in among if z in going):
                total = sum(mass[z] for z in among)
                mass |= {z: mass[z] * total / receiving * (z in going) for z in among}


def naive_sums(data, group, tau, *, pooled=False, borrows=False, area=True):
    """Return the sums of omega times 1, u and u^2, for one of all the groups in `data`."""
    rows = data[data["G"] == group]
    shares = (data if pooled else rows).groupby("Z")["w"].sum()
    sums, free = np.zeros(3), dict.fromkeys(data["Z"], 1.0)
    for t, now in naive_cells(rows, shares / shares.sum(), borrows):
        for z, cohort in data.groupby("Z"):
            if len(risk := cohort[(cohort["entry"] < t) & (cohort["T"] >= t)]) == 0 or t > tau:
                continue
            ending = risk["w"] * (risk["T"] == t) / risk["w"].sum()
            fall = free[z] * ending @ (risk["E"] == 1)
            free[z] *= 1 - ending @ (risk["E"] > 0)
            if z in now:
                mass, survival, inverse = now[z]
                omega = mass / survival * fall * (tau - t) ** (2 * area)
                sums += omega * (mass * inverse) ** np.arange(3)
    return sums


def analysed(data, kind):
    """Return the data as the naive formulas take them, and the arguments of fit."""
    arguments = {"groups": "G", "cohorts": "Z"}
    if "competing" in kind:
        arguments |= {"event_value": 1, "competing_value": 2}
    else:
        data = data.assign(E=np.sign(data["E"]))
    if "sampling" in kind:
        arguments |= {"weights": "w", "weight_type": "sampling"}
    else:
        data = data.assign(w=1.0)
    if "entry" in kind:
        arguments["entry"] = "entry"
    else:
        data = data.assign(entry=0)
    if "clusters" in kind:
        arguments["clusters"] = data.index // 3
    return data, arguments | {"data": data}


KINDS = ["plain", "competing", "sampling", "entry", "clusters", "competing sampling entry"]


@small_samples
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("extrapolate", ["flat", "borrow"])
@pytest.mark.parametrize("prevalence", ["observed", "pooled"])
def test_every_option_follows_the_formulas(kind, extrapolate, prevalence):
    data, arguments = analysed(subjects(KINDS.index(kind)), kind)
    test = ThetaTwoSampleTest(10, prevalence=prevalence, extrapolate=extrapolate, min_at_risk=1)
    test.fit("T", "E", **arguments)
    options = {"pooled": prevalence == "pooled", "borrows": extrapolate == "borrow"}
    assert test.limit_ < 10
    for area in (True, False):
        expected = np.transpose([naive_sums(data, k, 10, **options, area=area) for k in (0, 1)])
        found = test._fitted.model.exposure_sums(Estimand(10.0, area), BOTH)
        assert found[..., 0] == close(expected)
        assert (sizes(test) if area else sizes_at(test, 10.0)) == close(expected[0] / expected[1])


@small_samples
@pytest.mark.parametrize("extrapolate", ["flat", "borrow"])
def test_several_groups_pool_all_and_a_pair_pools_its_own(extrapolate):
    data, arguments = analysed(subjects(7, 4, 160), "plain")
    options = {"tau": 10, "extrapolate": extrapolate, "min_at_risk": 1, "likelihood_ratio": True}
    several = ThetaKSampleTest(**options).fit("T", "E", **arguments)
    found = several._fitted.model.exposure_sums(Estimand(10.0), np.arange(4)[:, None])
    expected = [naive_sums(data, k, 10, borrows=extrapolate == "borrow") for k in range(4)]
    assert close(np.array(expected)) == found[..., 0].T
    at_eight = several.difference_at(8).loc[8]
    for pair in combinations(range(4), 2):
        two = fit_test(data[data["G"].isin(pair)], **options)
        row = several.pairwise_.loc[pair, ["lower", "upper", "p_value"]].tolist()
        assert row == close([*two.confidence_interval_, two.p_value_])
        assert at_eight.loc[pair, "p_value"] == close(two.difference_at(8)["p_value"].item())


@small_samples
@pytest.mark.parametrize("kind", ["plain", "competing"])
@pytest.mark.parametrize("extrapolate", ["flat", "borrow"])
def test_a_long_screen_has_the_same_exposed_sizes(kind, extrapolate, monkeypatch):
    data = subjects(3, 12, 2400)
    # The second cohort of one level ends early, so that the level borrows and its rest does not.
    data.loc[(data["G"] == 0) & (data["Z"] == 1) & (data["T"] > 3), ["T", "E"]] = 3, 0
    arguments = analysed(data, kind)[1] | {"tau": 5.5, "extrapolate": extrapolate}
    plain = screen("T", "E", **arguments)
    monkeypatch.setattr(screening, "_LONG_SCREEN", 0)
    pd.testing.assert_frame_equal(screen("T", "E", **arguments), plain, rtol=1e-10, atol=0)
    assert plain.attrs["likelihood_ratio"] and plain["extrapolated"].any()


@small_samples
def test_borrowing_within_strata_follows_the_formulas(monkeypatch):
    data = crossed_frame(0, 400, groups=3).assign(w=1.0, entry=0, E=lambda x: 1 * x["E"])
    # One group lacks a cohort, and its first stage ends before the horizon.
    data = data.query("G != 0 or Z != 6")
    options = {"extrapolate": "borrow", "min_at_risk": 1, "borrow_across": "year"}
    arguments = {"groups": "G", "cohorts": ["year", "stage"], "data": data}
    model = ThetaKSampleTest(12, **options).fit("T", "E", **arguments)._fitted.model
    for area in (True, False):
        found = model.exposure_sums(Estimand(12.0, area), np.arange(3)[:, None])[..., 0]
        assert (
            close(np.array([naive_sums(data, k, 12, borrows=True, area=area) for k in range(3)]))
            == found.T
        )

    rows, expected = data.query("G == 0"), np.zeros(3)
    for t, now in naive_cells(rows, rows["Z"].value_counts(normalize=True), True):
        weight = (max(14 - (t - 1), 0) ** 3 - max(14 - t, 0) ** 3) / 3
        for mass, _, inverse in now.values():
            expected += weight * mass * (mass * inverse) ** np.arange(3)
    assert even_sums(model.followed_curves(area=True), Estimand(14.0))[:, 0] == close(expected)

    data = subjects(3, 12, 4800).assign(stage=lambda x: x.index // 12 % 2)
    data.loc[(data["G"] == 0) & (data["Z"] == 1) & (data["T"] > 3), ["T", "E"]] = 3, 0
    arguments = {"groups": "G", "cohorts": ["Z", "stage"], "data": data.assign(E=data["E"] == 1)}
    options |= {"tau": 5.5, "borrow_across": "Z", "likelihood_ratio": True}
    plain = screen("T", "E", **arguments, **options)
    monkeypatch.setattr(screening, "_LONG_SCREEN", 0)
    pd.testing.assert_frame_equal(
        screen("T", "E", **arguments, **options), plain, rtol=1e-10, atol=0
    )


@small_samples
@given(st.integers(0, 2**32), st.integers(2, 9))
def test_without_censoring_it_is_the_head_count(seed, tau):
    data = subjects(seed, size=41).assign(E=1)
    assert sizes(fit_test(data, tau=tau + 2.5)) == close([21, 20])


@small_samples
def test_from_a_hundred_events_in_each_group_it_is_the_head_count():
    def sizes_with(events):
        # Of 400, half are censored at once.
        rows = np.arange(400)
        group = pd.DataFrame({"T": np.select([rows < events, rows < 200], [1, 2], 0.5), "Z": 0})
        data = pd.concat([group.assign(G=k, E=rows < events) for k in (0, 1)])
        return sizes(fit_test(data, tau=2))

    assert sizes_with(99) == close([200, 200])
    assert sizes_with(100) == close([400, 400])


@small_samples
def test_each_cohort_can_have_its_own_horizon():
    data, arguments = analysed(subjects(5), "plain")
    test = ThetaTwoSampleTest("cohort", prevalence="pooled").fit("T", "E", **arguments)
    sums = sum(
        np.array([naive_sums(data[data["Z"] == z], k, tau) for k in (0, 1)])
        * (data["Z"] == z).mean() ** np.arange(1, 4)
        for z, tau in test.tau_.items()
    )
    assert sizes(test) == close(sums[:, 0] / sums[:, 1])


@small_samples
def test_a_surface_takes_each_groups_own_follow_up():
    data, _ = analysed(subjects(2, size=300), "plain")
    test = fit_test(data, {"cohorts": np.linspace(0, 1, 300)}, tau=7, smooth=True)
    sums = np.array([naive_sums(data.assign(Z=0), k, 7) for k in (0, 1)])
    assert sizes(test) == close(sums[:, 0] / sums[:, 1])


@small_samples
@pytest.mark.parametrize("target", ["pooled", 0])
def test_an_adjusted_test_without_censoring_takes_the_weights_of_the_events(target):
    """By hand: with one covariate, u is the stratum's share over its size in the group."""
    counts = {(0, "a"): (2, 90), (0, "b"): (3, 10), (1, "a"): (4, 100), (1, "b"): (60, 200)}
    counts |= {(2, "a"): (1, 50), (2, "b"): (9, 50)}
    data = pd.concat(
        pd.DataFrame({"G": g, "Z": z, "E": np.arange(n) < d}) for (g, z), (d, n) in counts.items()
    ).assign(T=lambda x: 2 - x["E"])
    test = AdjustedKSampleTest(2, target=target, likelihood_ratio=True)
    test.fit("T", "E", groups="G", covariates=["Z"], data=data)
    shares = (data if target == "pooled" else data.query("G == 0"))["Z"].value_counts(
        normalize=True
    )
    for pair, found in zip(
        combinations(range(3), 2), test._fitted.comparison.pairs.proportions.size.T, strict=True
    ):
        omega = shares * data[data["G"].isin(pair)].groupby("Z")["E"].mean()
        u = [shares / data[data["G"] == k].groupby("Z").size() for k in pair]
        # The default logistic model has a ridge of 1e-4.
        assert found == close([omega.sum() / (omega @ x) for x in u], 1e-3)


@small_samples
@pytest.mark.parametrize("kind", ["plain", "sampling entry"])
@pytest.mark.parametrize("extrapolate", ["flat", "borrow"])
def test_one_curve_spreads_the_events_evenly(kind, extrapolate):
    data, arguments = analysed(subjects(1, n_groups=1), kind)
    del arguments["groups"]
    wkm = WeightedKaplanMeierFitter(extrapolate=extrapolate, min_at_risk=1).fit(
        "T", "E", **arguments
    )
    shares, expected = data.groupby("Z")["w"].sum(), np.zeros(3)
    for t, now in naive_cells(data, shares / shares.sum(), extrapolate == "borrow"):
        weight = (max(12 - (t - 1), 0) ** 3 - max(12 - t, 0) ** 3) / 3
        for mass, _, inverse in now.values():
            expected += weight * mass * (mass * inverse) ** np.arange(3)
    curves = wkm._fitted.fit.model.followed_curves(area=True)
    assert even_sums(curves, Estimand(12.0)).ravel() == close(expected)


@pytest.mark.parametrize(
    ("columns", "early", "late"),
    [({"entry": [0, 1] * 100}, 100, 200), ({"durations": [1, 3] * 100}, 200, 100)],
    ids=["half enter late", "half are censored early"],
)
def test_one_curves_interval_without_events(columns, early, late):
    """By hand: seven eighths of the integral of (2 - t)^2 lie before time 1."""
    wkm = WeightedKaplanMeierFitter().fit(
        **{"durations": [3] * 200} | columns, event_observed=[0] * 200
    )
    N = 1 / (7 / 8 / early + 1 / 8 / late) / (2 / 3)
    x = 0.25 / (N + 0.5)

    def excess(pi):
        deviance = 2 * N * (special.rel_entr(x, pi) + special.rel_entr(1 - x, 1 - pi))
        return deviance - stats.t.ppf(0.975, 199) ** 2

    lower = 2 * (1 - optimize.brentq(excess, x, 0.5, xtol=1e-14))
    assert wkm.restricted_mean(2).confidence_interval == close((lower, 2))


def test_one_curve_switches_by_its_scaled_events():
    # 30 events among 100, which count as 15 if another 100 are censored at once.
    data = pd.DataFrame({"T": [1] * 30 + [2] * 70 + [1e-6] * 100, "Z": 0}).eval("E = T == 1")
    assert not fit_curve(data.head(100)).restricted_mean(2).likelihood_ratio
    assert fit_curve(data).restricted_mean(2).likelihood_ratio


@pytest.mark.parametrize(("events", "used"), [(99, True), (100, False)])
def test_one_curve_with_a_small_exposed_size_switches_up_to_a_hundred_events(events, used):
    # Of 300 subjects, 140 more censored at once leave an exposed size of 68%, and 160 of 65%.
    times = [1] * events + [2] * (300 - events) + [1e-6] * 160
    data = pd.DataFrame({"T": times, "Z": 0}).eval("E = T == 1")
    assert not fit_curve(data.head(440)).restricted_mean(2).likelihood_ratio
    assert fit_curve(data).restricted_mean(2).likelihood_ratio is used


def cells(*counts):
    """Return uncensored cells, each as its group, cohort, events and size. Events come at 1."""
    parts = (pd.DataFrame({"G": g, "Z": z, "E": np.arange(n) < d}) for g, z, d, n in counts)
    return pd.concat(parts, ignore_index=True).eval("T = 2 - E")


def test_at_one_time_a_few_lightly_weighted_events_do_not_shrink_the_design_effect():
    """By hand. Each group's events are in its large cell, so its own rho is about 0.1."""
    data = cells((0, "a", 12, 400), (0, "b", 0, 20), (1, "a", 0, 20), (1, "b", 2, 400))
    test = fit_test(data, tau=2, prevalence={"a": 0.5, "b": 0.5}, likelihood_ratio=True)
    events, p = np.array([12, 2]), np.array([12, 2]) / 800
    exposed = events.sum() / (0.5 / np.array([[400, 20], [20, 400]]) @ events)
    d = events * np.minimum(exposed / 420, 1)
    rho = 1 - d / 15
    N = exposed * (d + 5) / (d * rho + 5 * np.average(rho, weights=d))
    x = (N * p + 0.25) / (N + 0.5)
    pi = np.average(x, weights=N)
    deviance = 2 * N @ (special.rel_entr(x, pi) + special.rel_entr(1 - x, 1 - pi))
    dof = 399 * (1 / N).sum() ** 2 / (1 / N**2).sum()
    expected = 2 * stats.t.sf(np.sqrt(deviance), dof)
    assert test.difference_at(1.5)["p_value"].item() == close(expected)


def test_a_large_weight_on_a_small_cell_is_warned_of_and_the_advice_works():
    data = cells((0, "a", 40, 100), (0, "b", 1, 12), (1, "a", 200, 500), (1, "b", 50, 500))
    with pytest.warns(SmallSampleWarning, match="Up to tau, a few subjects of group 0.*merge the"):
        test = fit_test(data, tau=2, prevalence="pooled")
    with pytest.warns(SmallSampleWarning, match="Up to time 1.5, a few subjects of group 0"):
        test.difference_at(1.5)
    with pytest.warns(SmallSampleWarning, match="a few subjects of group 0"):
        ThetaKSampleTest(2, prevalence="pooled").fit("T", "E", groups="G", cohorts="Z", data=data)
    # Every warning is an error in these tests.
    assert fit_test(data, tau=2).p_value_ < 1
    assert fit_test(data.assign(Z="a"), tau=2, prevalence="pooled").p_value_ < 1


def test_welchs_test_warns_of_a_small_exposed_size_and_the_advice_works():
    data = cells((0, 0, 15, 30), (1, 0, 200, 400), (0, 0, 0, 100)).astype({"T": float})
    data.loc[430:, "T"] = 0.5
    with pytest.warns(SmallSampleWarning, match="group 0 is worth only 30 .*likelihood_ratio=True"):
        fit_test(data, tau=2).difference_at(1)
    assert fit_test(data, tau=2, likelihood_ratio=True).difference_at(1)["p_value"].item() > 0.9
