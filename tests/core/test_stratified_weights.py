"""A standard for one of the cohorts' columns, with the other columns as they are observed."""

import numpy as np
import pytest

from tests.oracle import Oracle, messy_frame
from tests.support import close, fit_curve, fit_test, small_samples

STANDARD, CROSSED = {"young": 0.7, "old": 0.3}, {"cohorts": ["age", "year"]}


def study(seed=0):
    data = messy_frame(seed, 120, cohorts=4)
    return data.assign(age=np.where(data["Z"] % 2, "old", "young"), year=data["Z"] // 2)


class Stratified(Oracle):
    """Recomputes the weights w_a n_z / n_a of each group whenever a subject's weight is moved."""

    def curves(self, weight):
        sizes, columns = (weight @ self.cell).reshape(2, 2, 2), []
        shares = sizes / sizes.sum(axis=1, keepdims=True) * list(STANDARD.values())
        for group in range(2):
            self.prevalence = dict(enumerate(shares[group].ravel()))
            columns.append(super().curves(weight)[:, group])
        return np.column_stack(columns)


@small_samples
@pytest.mark.parametrize("competing", [False, True])
def test_estimates_and_errors_are_the_jackknifes(competing):
    data = study()
    oracle, ones = Stratified(data, competing=competing, strata="age"), np.ones(len(data))
    curves, influence = oracle.curves(ones), oracle.influence(ones)
    codes = {"event_value": 1, "competing_value": 2} if competing else {}
    data = data.assign(E=data["status"]) if competing else data
    options = {"prevalence": STANDARD, "extrapolate": "borrow", "min_at_risk": 1}
    test = fit_test(data, CROSSED | codes, tau=12, method="wald", **options)
    widths, gaps = oracle.widths(12), influence @ [1, -1]
    assert test.difference_ == close(curves @ [1, -1] @ widths)
    assert test.standard_error_ == close(np.linalg.norm(gaps @ widths), 2e-6)
    times = oracle.times[oracle.times <= 12]
    errors = test.fitters_[0].standard_error_at_times(times).to_numpy()
    assert errors == pytest.approx(
        np.linalg.norm(influence[:, : len(times), 0], axis=0), rel=2e-6, abs=1e-9
    )
    covariance = test._fitted.model.curve_covariance(np.array([1.0, -1]), times[[3, 8]])
    assert covariance == close(gaps[:, [3, 8]].T @ gaps[:, [3, 8]], 2e-6)


@small_samples
def test_the_curve_is_that_of_weights_made_by_hand():
    data = study()
    sizes = data.groupby(["age", "year"]).size()
    by_hand = {key: STANDARD[key[0]] * n / sizes[key[0]].sum() for key, n in sizes.items()}
    ours, theirs = (fit_curve(data, CROSSED, prevalence=x) for x in (STANDARD, by_hand))
    assert ours.survival_function_.to_numpy() == close(theirs.survival_function_.to_numpy())


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        ({"clusters": "across"}, {}, "does not cover clusters"),
        ({}, {"method": "permutation"}, "each group keeps its own mix"),
        ({}, {"prevalence": {"young": 1}}, "no weight for 1 .* 'old'"),
        ({"cohorts": ["year", "G"]}, {"prevalence": {0: 1, 1: 1}}, "more than one of the"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit_test(study(), CROSSED | fit, **{"prevalence": STANDARD} | options)


def test_a_group_that_lacks_a_weighted_stratum_is_refused():
    data = study().query("not (G == 1 and age == 'old')")
    with pytest.raises(ValueError, match="weight to 'old', in which group 1 has nobody"):
        fit_test(data, CROSSED, prevalence=STANDARD)
