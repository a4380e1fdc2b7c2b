"""Borrowing, competing risks, weights, entry and clusters together, against a jackknife."""

import itertools

import numpy as np
import pytest

from tests.oracle import Oracle, crossed_frame, messy_frame
from tests.support import small_samples
from weightedkm import ThetaKSampleTest, ThetaTwoSampleTest

pytestmark = small_samples
PREVALENCES = {"observed": "observed", "pooled": "pooled", "given": {0: 2, 1: 1, 2: 0.5}}
DESIGNS = [
    x
    for x in itertools.product(
        [False, True], [False, True], [False, True], [None, "across", "within"]
    )
    # With entry alone the variance is Greenwood's, which is not the jackknife's.
    if x != (False, False, True, None)
]
ACROSS_YEARS = {"extrapolate": "borrow", "borrow_across": "year"}


def near(expected):
    return pytest.approx(expected, rel=2e-6, abs=2e-9)


def arguments(data, competing, weighted, entry, clusters):
    given = {"event_observed": "E", "groups": "G", "cohorts": "Z", "data": data}
    if competing:
        given |= {"event_observed": "status", "event_value": 1, "competing_value": 2}
    if weighted:
        given |= {"weights": "w", "weight_type": "sampling"}
    return given | {"entry": "entry" if entry else None, "clusters": clusters}


@pytest.mark.parametrize("extrapolate", ["borrow", "flat"])
@pytest.mark.parametrize("prevalence", PREVALENCES)
@pytest.mark.parametrize(("competing", "weighted", "entry", "clusters"), DESIGNS)
def test_every_estimate_and_covariance(
    competing, weighted, entry, clusters, prevalence, extrapolate
):
    seed = DESIGNS.index((competing, weighted, entry, clusters))
    data, rule = messy_frame(seed, 44, whole=seed % 4 > 0), PREVALENCES[prevalence]
    oracle = Oracle(data, rule, extrapolate == "borrow", competing, entry)
    given = arguments(data, competing, weighted, entry, clusters)
    assert_jackknife(oracle, given, prevalence=rule, extrapolate=extrapolate)


@pytest.mark.parametrize("prevalence", PREVALENCES)
@pytest.mark.parametrize(("competing", "weighted", "entry", "clusters"), DESIGNS)
def test_borrowing_within_strata(competing, weighted, entry, clusters, prevalence):
    seed = DESIGNS.index((competing, weighted, entry, clusters))
    data, rule = crossed_frame(seed, 66, whole=seed % 4 > 0), prevalence
    if prevalence == "given":
        # Some cohorts have no weight, and in some designs a whole stage has none.
        cohorts = itertools.product(range(3), repeat=2)
        rule = {x: (x[1] + 1) * ((x[0] + x[1] * (seed % 2)) % 3 != 1) for x in cohorts}
        rule[2, 2] = rule[2, 0] = 1.5
    oracle = Oracle(data, rule, True, competing, entry, strata="stage")
    given = arguments(data, competing, weighted, entry, clusters) | {"cohorts": ["year", "stage"]}
    assert_jackknife(oracle, given, prevalence=rule, **ACROSS_YEARS)


@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.parametrize("column", ["stage", "year"])
def test_borrowing_within_strata_with_a_standard_for_one_column(column, competing):
    data, shares = crossed_frame(1, 66), np.array([2, 1, 0.5])
    level = data.groupby("Z")[column].first().to_numpy()

    def weights(sizes):
        return shares[level] * sizes / (sizes @ (level == level[:, None]))

    oracle = Oracle(data, weights, True, competing, strata="stage")
    named = data.assign(**{column: data[column].map(dict(enumerate("abc")))})
    given = arguments(named, competing, False, False, None) | {"cohorts": ["year", "stage"]}
    assert_jackknife(
        oracle, given, prevalence=dict(zip("abc", shares, strict=True)), **ACROSS_YEARS
    )


def assert_jackknife(oracle, given, **options):
    data, clusters = given["data"], given["clusters"]
    weight = data["w"].to_numpy() if "weights" in given else np.ones(len(data))
    curves = oracle.curves(weight)
    influence = oracle.influence(weight, data[clusters] if clusters else None)
    tau, signs = data.groupby("G")["T"].max().min() - 0.25, np.array([1.0, -1.0])
    test = ThetaTwoSampleTest(tau, "wald", **options).fit("T", **given)
    model = test._fitted.model
    assert tau > test.limit_

    on_areas = np.einsum("itg,t->ig", influence, oracle.widths(tau))
    assert test.restricted_means_["estimate"].tolist() == near(oracle.widths(tau) @ curves)
    assert model.areas(tau).covariance() == near(on_areas.T @ on_areas)
    assert test.standard_error_ == near(np.linalg.norm(on_areas @ signs))
    grid = np.array([0.4, 0.7, 1.0]) * tau
    over = (influence @ signs) @ np.array([oracle.widths(x) for x in grid]).T
    assert model.areas_over(signs, grid)[1] == near(over.T @ over)

    for coefficients in (*np.eye(2), signs):
        curve, on_curve = model.curve(coefficients), influence @ coefficients
        rows = curve.rows_at(oracle.times)
        assert curve.estimate[rows] == near(curves @ coefficients)
        assert curve.standard_error[rows] ** 2 == near((on_curve**2).sum(axis=0))
        some = on_curve[:, ::3]
        assert model.curve_covariance(coefficients, oracle.times[::3]) == near(some.T @ some)
    chosen = (oracle.times <= tau) & (np.abs(on_curve).max(axis=0) > 1e-8)
    table = test.difference_at(oracle.times[chosen][::3])
    assert table["estimate"].tolist() == near((curves @ signs)[chosen][::3])
    assert table["standard_error"].tolist() == near(
        np.linalg.norm(on_curve[:, chosen][:, ::3], axis=0)
    )


@pytest.mark.parametrize("prevalence", PREVALENCES)
@pytest.mark.parametrize("clusters", [None, "across", "within"])
@pytest.mark.parametrize("n_groups", [3, 10])
def test_several_groups(n_groups, clusters, prevalence):
    data, rule = messy_frame(0, 13 * n_groups, groups=n_groups), PREVALENCES[prevalence]
    oracle, weight = Oracle(data, rule, competing=True), data["w"].to_numpy()
    test = ThetaKSampleTest(9, "wald", rule, extrapolate="borrow")
    test.fit("T", **arguments(data, True, True, False, clusters))
    influence = oracle.influence(weight, data[clusters] if clusters else None)
    on_areas = np.einsum("itg,t->ig", influence, oracle.widths(9))
    first, second = np.triu_indices(n_groups, 1)
    errors = np.linalg.norm(on_areas[:, first] - on_areas[:, second], axis=0)
    assert test.pairwise_["standard_error"].tolist() == near(errors)
    gaps, on_gaps = np.diff(oracle.widths(9) @ oracle.curves(weight)), np.diff(on_areas)
    assert test.statistic_ == near(gaps @ np.linalg.solve(on_gaps.T @ on_gaps, gaps))
