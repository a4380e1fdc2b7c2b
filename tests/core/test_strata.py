"""Borrowing within strata: its values, its identities, and the choice of the column."""

import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter

from tests.net.registries import matched
from tests.oracle import Oracle, crossed_frame, cut_tails, late_deaths, messy_frame
from tests.support import close, fit_curve, fit_test, rdataset, small_samples
from weightedkm import (
    LifeTable,
    NetSurvivalFitter,
    ThetaTwoSampleTest,
    WeightedKaplanMeierFitter,
    compare_subgroups,
    compare_tests,
    report,
    screen,
    theta_test,
)

pytestmark = small_samples
CROSSED = {"cohorts": ["stage", "year"]}
CAUSES = {"event_value": 1, "competing_value": 2}


def censored(data, at):
    return data.assign(E=data["E"] * (data["T"] <= at), T=np.minimum(data["T"], at))


def rotterdam():
    """Return the women of up to 1989, in months, as they were known in the middle of 1990."""
    data = rdataset("survival", "rotterdam").query("year <= 1989")
    data = data.assign(T=np.ceil(data["dtime"] / 30.4375), E=data["death"], stage=data["nodes"] > 0)
    return censored(data, 12 * (1990 - data["year"]) - 6)


# From a separate prototype that moves the masses time by time, with a numerical jackknife: the area
# to 60 months and survival then, each with its standard error.
@pytest.mark.parametrize(
    ("options", "negative_until", "expected"),
    [
        ({"borrow_across": "all"}, np.inf, [52.186644, 0.422101, 0.707790, 0.016821]),
        ({}, np.inf, [52.435635, 0.408929, 0.719463, 0.015989]),
        ({"prevalence": {False: 1, True: 1}}, np.inf, [52.750339, 0.388482, 0.730055, 0.015443]),
        ({"borrow_across": "year"}, 40, [52.051996, 0.438034, 0.676826, 0.022710]),
    ],
)
def test_rotterdam(options, negative_until, expected):
    data = rotterdam()
    data = censored(data, np.where(data["stage"], np.inf, negative_until))
    wkm = fit_curve(data, CROSSED, min_at_risk=1, **options)
    area, row = wkm.restricted_mean(60, extrapolate="borrow"), wkm.survival_table(60).iloc[0]
    found = [area.estimate, area.standard_error, row["survival"], row["standard_error"]]
    assert len(data) == 1918
    assert found == pytest.approx(expected, abs=5e-7)


def test_by_hand():
    # At 2, (a, new) hands its 1/8 to (a, old), which then has 3/8 on two subjects. One dies at 3.
    # At 4 stage a hands its 3/16 to stage b, whose 11/16 then halve at 5.
    data = pd.DataFrame({"T": [1, 2, 3, 4, 4, 4, 5, 6], "E": [1, 0, 1, 0, 0, 0, 1, 0]})
    data = data.assign(stage=list("aaaabbbb"), year=["new", "new", "old", "old"] * 2)
    wkm = fit_curve(data, CROSSED, tau=6)
    table = wkm.survival_table([3, 5])
    assert table["survival"].tolist() == close([11 / 16, 11 / 32])
    assert table["extrapolated"].tolist() == close([1 / 8, 1 / 2])
    assert fit_curve(data, CROSSED, borrow_across="all").predict(3) == close(7 / 8 * 5 / 6)
    X = pd.DataFrame({"stage": ["a", "b"], "year": "new"})
    curves = wkm.predict_survival_function(X, [2, 3, 5])
    assert curves.ravel() == close([1 / 2, 1 / 4, 1 / 8, 1, 1, 1 / 2])
    assert wkm.predict(X) == close([1 + 2 / 2 + 2 / 4 + 1 / 8, 5.5])


def whole_curve(data, cohorts, **options):
    wkm = fit_curve(data, {"cohorts": cohorts}, min_at_risk=1, **options)
    area = wkm.restricted_mean(data["T"].max(), extrapolate="borrow")
    return np.r_[
        wkm.predict(wkm.timeline),
        wkm.standard_error_at_times(wkm.timeline) ** 2,
        area.estimate,
        area.standard_error,
    ]


@given(st.integers(0, 10**6), st.booleans())
def test_a_constant_column_changes_nothing(seed, whole):
    data = crossed_frame(seed, 50, 1, whole).assign(same=0)
    for name, across in itertools.product(["stage", "year"], ["auto", 0, 1]):
        found = whole_curve(data, [name, "same"], borrow_across=across)
        assert found == close(whole_curve(data, name))


@given(st.integers(0, 10**6), st.booleans())
def test_a_year_for_each_subject_gives_the_curve_of_the_stages(seed, whole):
    data = crossed_frame(seed, 50, 1, whole).assign(year=range(50))
    found = whole_curve(data, ["stage", "year"], borrow_across="year")
    assert found == close(whole_curve(data, "stage"))


def test_one_hot_columns_borrow_across_all():
    data = crossed_frame(0, 200, 1)
    X = pd.get_dummies(data[["stage", "year"]].astype(str))
    assert whole_curve(data.join(X), list(X)) == close(whole_curve(data, "Z"))


@pytest.mark.parametrize("seed", range(3))
def test_thin_tails_and_bounds_are_as_without_strata(seed):
    data = late_deaths(seed, 900, groups=1).assign(
        year=lambda x: x["Z"], stage=lambda x: x.index % 2
    )
    data["Z"] = 2 * data["year"] + data["stage"]
    wkm, pooled = (fit_curve(data, CROSSED, borrow_across=x) for x in ("year", "all"))
    oracle = Oracle(cut := cut_tails(data), strata="stage")
    assert (cut["T"] < data["T"]).any()
    table, bounds = wkm.survival_table(oracle.times), ["extrapolated", "lower_bound", "upper_bound"]
    assert table["survival"].tolist() == close(oracle.curves(np.ones(len(data)))[:, 0])
    assert table[bounds].equals(pooled.survival_table(oracle.times)[bounds])
    assert (
        table["survival"].between(table["lower_bound"] - 1e-12, table["upper_bound"] + 1e-12).all()
    )


def followed_by_origin(data, competing):
    """Return each cohort's curve by time, from moving its own subjects' mass with the rest."""
    times, sizes = np.unique(np.append(0.0, data["T"])), data.groupby("Z").size().to_numpy()
    stage, last = (data.groupby("Z")[x].max().to_numpy() for x in ("stage", "T"))
    status = data["status"] if competing else 1 * data["E"]
    # By the cohort that it came from, and the one that now carries it.
    mass, incidence, curves = np.diag(1.0 * sizes), np.zeros(len(sizes)), []
    for t in times:
        r, d1, d = (
            np.bincount(data["Z"], x)
            for x in (
                data["T"] >= t,
                (data["T"] == t) & (status == 1),
                (data["T"] == t) & (status > 0),
            )
        )
        incidence += mass @ (d1 / r.clip(1))
        mass *= 1 - d / r.clip(1)
        for own in [*(stage == x for x in set(stage)), stage >= 0]:
            if (receiving := mass.sum(axis=0) * own * (last > t)).any():
                moved = mass * own * (last <= t)
                mass += np.outer(moved.sum(axis=1), receiving / receiving.sum()) - moved
        curves.append(1 - incidence / sizes)
    return times, np.array(curves)


@given(st.integers(0, 10**6), st.booleans())
def test_a_cohorts_prediction_follows_the_same_two_steps(seed, whole):
    data = crossed_frame(seed, 50, 1, whole)
    times, expected = followed_by_origin(data, competing=False)
    wkm = fit_curve(data, CROSSED, tau=14, min_at_risk=1, borrow_across="year")
    X = data.groupby("Z")[["stage", "year"]].first()
    assert close(expected) == wkm.predict_survival_function(X, times).T
    assert wkm.predict(X) == close(np.diff(np.append(times, np.inf).clip(max=14)) @ expected)


@pytest.mark.parametrize("competing", [False, True])
def test_a_row_by_cohort_follows_them_too(competing, monkeypatch):
    monkeypatch.setattr("weightedkm._results.cohort_tables._MOST_BORROWED", 1)
    data, areas = crossed_frame(3, 240), []
    for _, group in data.groupby("G"):
        times, curves = followed_by_origin(group, competing)
        areas.append(np.diff(np.append(times, np.inf).clip(max=16)) @ curves)
    given = {"cohorts": ["year", "stage"]} | (CAUSES if competing else {})
    data = data.assign(E=data["status"]) if competing else data
    test = fit_test(data, given, tau=16, extrapolate="borrow", min_at_risk=1)
    assert test.difference_by_cohort()["estimate"].tolist() == close(areas[0] - areas[1])


def test_a_drifting_mix_leaves_no_bias():
    # The share on the basic plan rises from 10% to 90% over 24 months of joining.
    rng = np.random.default_rng(0)
    month = rng.integers(24, size=100_000)
    basic = rng.random(len(month)) < 0.1 + 0.8 * month / 23
    lifetime = rng.exponential(np.where(basic, 150, 1500))
    data = pd.DataFrame({"T": lifetime, "E": 1, "stage": basic, "year": month})
    data = censored(data, 30.4375 * (24 - month - rng.random(len(month))))
    means = np.array([150, 1500])
    wkm, truth = fit_curve(data, CROSSED, tau=365), np.exp(-365 / means).mean()
    row = wkm.survival_table(365).iloc[0]
    assert abs(row["survival"] - truth) < 3 * row["standard_error"] < 0.01
    assert fit_curve(data, CROSSED, borrow_across="all").predict(365) > truth + 0.04
    newest = wkm.predict(pd.DataFrame({"stage": [True, False], "year": 23}))
    assert newest == close(means * (1 - np.exp(-365 / means)), 0.03)


def test_net_survival_within_strata_is_the_average_of_the_strata():
    rng = np.random.default_rng(0)
    data = messy_frame(0, 600, 1).assign(T=lambda x: 100 * x["T"], stage=lambda x: x.index % 2)
    data = data.assign(
        age=55 + 25 * data["stage"], year=2000 + data["Z"], sex=rng.choice(["F", "M"], 600)
    )

    def fit(rows, cohorts):
        given = {"cohorts": cohorts, "expected": matched(), "time_unit": "days", "data": rows}
        return NetSurvivalFitter(min_at_risk=1).fit("T", "E", **given)

    parts, times = [fit(x, "year") for _, x in data.groupby("stage")], [500, 900, 1500]
    table, own = (
        fit(data, ["stage", "year"]).survival_table(times),
        [x.survival_table(times) for x in parts],
    )
    for name in ("survival", "observed", "expected"):
        assert table[name].tolist() == close((own[0][name] + own[1][name]).to_numpy() / 2)
    within = sum(x["standard_error"] ** 2 for x in own) / 4
    between = (own[0]["survival"] - own[1]["survival"]) ** 2 / 4 / len(data)
    assert table["standard_error"].tolist() == close(np.sqrt(within + between).to_numpy())


def test_net_survival_without_other_deaths_takes_both_steps_as_kaplan_and_meier_do():
    data = crossed_frame(0, 200)
    table = LifeTable(pd.DataFrame({"age": range(100), "rate": 0.0}), hazard="rate")
    net = {"expected": table.match(age=60), "time_unit": "days"}
    options = {"tau": 16, "method": "wald", "extrapolate": "borrow", "borrow_across": "year"}
    tests = [fit_test(data, CROSSED | x, **options) for x in (net, {})]
    assert data.query("stage == 0")["T"].max() < 16
    found, expected = (
        np.r_[x.difference_, x.standard_error_, x.fitters_[0].standard_error_at_times(range(17))]
        for x in tests
    )
    assert found == close(expected)


# Which column is borrowed across.


def chosen(estimator):
    fit = estimator._fitted
    return getattr(fit, "fit", fit).model.borrow_across


@given(st.integers(0, 10**6), st.integers(2, 30))
def test_auto_takes_the_column_that_leaves_the_most_unobserved(seed, n_levels):
    data, rng = messy_frame(seed, 60, whole=seed % 2), np.random.default_rng(seed)
    data = data.assign(a=rng.integers(n_levels, size=60), b=rng.integers(n_levels, size=60))
    names, sums = ["a", "b", "Z"][: 2 + (seed % 3 == 0)], []
    for name in names:
        sums.append(0.0)
        for _, x in data.groupby(name):
            steps = [
                1 - (x["E"] & (x["T"] == t)).sum() / (x["T"] >= t).sum() for t in np.unique(x["T"])
            ]
            unknown = np.prod(steps) or np.prod(steps[:-1]) - (x["T"] == x["T"].max()).mean()
            sums[-1] += len(x) * round(unknown, 12) * (data["T"].max() - x["T"].max())
    second, first = sorted(sums)[-2:]
    expected = np.argmax(sums) if second < 0.999999 * first else None
    assert chosen(fit_test(data, {"cohorts": names}, tau=5, extrapolate="flat")) == expected


def test_lifelines_curves_give_the_same_choice_in_a_registry():
    data, sums = rotterdam(), {}
    for name in ("stage", "year"):
        curves = [(x, KaplanMeierFitter().fit(x["T"], x["E"])) for _, x in data.groupby(name)]
        end = data["T"].max()
        sums[name] = sum(len(x) * km.predict(end) * (end - x["T"].max()) for x, km in curves)
    for names in itertools.permutations(sums):
        assert names[chosen(fit_curve(data, {"cohorts": list(names)}))] == max(sums, key=sums.get)


@pytest.mark.parametrize("size", [900, 90_000])
def test_deaths_reported_late_do_not_mislead_the_choice(size):
    data = late_deaths(0, size).assign(year=lambda x: x["Z"], stage=lambda x: x.index // 2 % 3)
    # The last observation of each year that has ended is a death, so its curve ends at 0.
    assert data.sort_values("T").groupby("year")["E"].last()[:2].all()
    assert chosen(fit_curve(data, CROSSED)) == 1


def test_a_tie_borrows_across_all_in_either_order():
    data = pd.DataFrame({"T": [2, 4, 4, 9, 1, 3, 3, 8], "E": [0, 0, 0, 0, 1, 1, 1, 1]})
    data = data.assign(a=[0, 0, 1, 1] * 2, b=[0, 1, 0, 1] * 2)
    for rows in (data, data.assign(E=1)):
        assert [chosen(fit_curve(rows, {"cohorts": list(x)})) for x in ("ab", "ba")] == [None] * 2


DATA = crossed_frame(0, 600)
BORROWS = {"tau": 14, "extrapolate": "borrow"}


def test_a_column_is_given_by_name_or_position():
    y, X = DATA[["T", "E"]], DATA[["G", "stage", "year"]]
    for across in ("stage", 0, -2):
        assert chosen(fit_test(DATA, CROSSED, borrow_across=across)) == 0
    assert chosen(fit_test(DATA, {"cohorts": X.to_numpy()[:, 1:]}, borrow_across=1)) == 1
    # As for group_col, a position is one in X.
    for features, across in itertools.product((X, X.to_numpy()), (1, -2)):
        assert chosen(ThetaTwoSampleTest(borrow_across=across).fit(features, y)) == 0
    assert (
        fit_test(DATA, borrow_across="Z", **BORROWS).p_value_ == fit_test(DATA, **BORROWS).p_value_
    )
    with pytest.raises(ValueError, match="borrow_across='G' is not one column of the cohorts"):
        ThetaTwoSampleTest(borrow_across="G").fit(X, y)
    with pytest.raises(ValueError, match="as none were given"):
        fit_curve(DATA, {"cohorts": None}, borrow_across="year")


@pytest.mark.parametrize("across", ["Year", 2, -3, None, True, 0.5, ["year"], np.array([0, 1])])
def test_anything_else_is_refused(across):
    with pytest.raises(ValueError, match=r"whose columns are .*'stage', 'year'.*'auto' or 'all'"):
        fit_curve(DATA, CROSSED, borrow_across=across)


@pytest.mark.parametrize("across", ["auto", "stage", "all"])
def test_every_route_takes_the_option(across):
    options, arguments = (
        BORROWS | {"borrow_across": across},
        CROSSED | {"groups": "G", "data": DATA},
    )
    test, strata = fit_test(DATA, CROSSED, **options), {"auto": "stage", "stage": "year"}
    oracle = Oracle(cut_tails(DATA), strata=strata.get(across))
    assert test.difference_ == close(oracle.widths(14) @ oracle.curves(np.ones(600)) @ [1, -1])
    a, b = (x for _, x in DATA.groupby("G"))
    cohorts = {"cohorts_A": a[["stage", "year"]], "cohorts_B": b[["stage", "year"]]}
    found = [
        screen("T", "E", **arguments, **options).loc[0, "p_value"],
        compare_tests("T", "E", **arguments, **options)["p_value"].iloc[0],
        theta_test(a["T"], b["T"], a["E"], b["E"], **cohorts, **options).p_value,
        fit_test(pl.from_pandas(DATA).lazy(), CROSSED, **options).p_value_,
    ]
    assert found == close([test.p_value_] * 4)
    stored, fitter = pickle.loads(pickle.dumps(test)), test.fitters_[0]
    assert stored.predict(14).equals(test.predict(14))
    alone = WeightedKaplanMeierFitter(**fitter.get_params()).fit("T", "E", data=a, **CROSSED)
    assert alone.predict(14) == close(fitter.predict(14))


def test_a_subgroup_keeps_the_choice_of_the_whole_study():
    # Alone, the first centre would borrow across the stages, of which it follows one briefly.
    data = DATA.assign(centre=1 * (DATA.index % 10 > 2))
    data = censored(data, np.where((data["centre"] == 0) & (data["stage"] < 2), 3, np.inf))
    first = data.query("centre == 0")
    assert [chosen(fit_test(x, CROSSED, **BORROWS)) for x in (data, first)] == [1, 0]
    table = compare_subgroups(
        ThetaTwoSampleTest(**BORROWS), "T", "E", groups="G", by="centre", data=data, **CROSSED
    )
    expected = fit_test(first, CROSSED, borrow_across="year", **BORROWS).difference_
    assert table.loc[("centre", "0"), "estimate"] == close(expected)


def test_summaries_and_reports_name_the_column(capsys):
    for across, words in (("auto", "year, within stage"), ("all", "all columns")):
        for fitted in (
            fit_test(DATA, CROSSED, borrow_across=across, **BORROWS),
            fit_curve(DATA, CROSSED, borrow_across=across),
        ):
            fitted.print_summary()
            assert f"borrowing across {words}" in " ".join(capsys.readouterr().out.split())
    methods = report(fit_test(DATA, CROSSED, **BORROWS)).methods
    assert "borrowing across year from the cohorts with the same stage" in methods
    fit_curve(DATA).print_summary()
    assert "borrowing across" not in capsys.readouterr().out
