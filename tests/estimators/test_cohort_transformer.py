"""The transformer that learns cohorts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import CoxPHFitter, WeibullAFTFitter
from sklearn.cluster import DBSCAN, KMeans
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import estimator_checks

from tests.support import (
    close,
    dataset,
    fit_test,
    need,
    numbers,
    sksurv,
    sksurv_cox,
    small_samples,
    structured,
)
from weightedkm import CohortTransformer, ThetaTwoSampleTest, WeightedKaplanMeierFitter
from weightedkm.exceptions import CohortWarning, ModelWarning

DATA = dataset("gbsg2")
X, Y = DATA[["age", "tsize", "pnodes"]], structured(DATA["E"], DATA["T"])
CHECKED = [
    CohortTransformer(KMeans(2, n_init=1, random_state=0)),
    CohortTransformer(DecisionTreeRegressor(max_depth=2, random_state=0)),
    CohortTransformer(LinearRegression(), n_bands=3),
]


def codes(model, features=X, y=Y, **options):
    found = CohortTransformer(model, **options).fit_transform(features, y)
    return found["cohort"].cat.codes.to_numpy() if hasattr(found, "columns") else found.ravel() - 1


@small_samples
@estimator_checks.parametrize_with_checks(CHECKED)
def test_scikit_learns_checks(estimator, check):
    assert check(estimator) is None


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        "set_output_transform_pandas",
        "transformer_get_feature_names_out_pandas",
        "dataframe_column_names_consistency",
    ],
)
def test_scikit_learns_checks_of_names(name):
    assert getattr(estimator_checks, f"check_{name}")("CohortTransformer", CHECKED[0]) is None


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(), KMeans(4, random_state=0)),
        GaussianMixture(4, random_state=0),
    ],
)
def test_clusters(model):
    fitted = make_pipeline(CohortTransformer(model), WeightedKaplanMeierFitter()).fit(X, Y)
    shares = np.bincount(model.fit(X).predict(X)) / len(X)
    assert fitted[-1].prevalence_.to_dict() == close(
        {f"cluster {k + 1}": shares[k] for k in range(4)}
    )


@pytest.mark.parametrize("survival", [True, False])
def test_a_leafs_label_is_the_rule_that_selects_its_rows(survival):
    tree = sksurv("tree.SurvivalTree") if survival else DecisionTreeRegressor
    model = tree(max_leaf_nodes=5, min_samples_leaf=40, random_state=0)
    found = CohortTransformer(model).fit_transform(X, DATA[["T", "E"]])["cohort"]
    assert len(found.cat.categories) == 5
    for label, rows in X.groupby(found, observed=True):
        assert X.query(label.partition(": ")[2].replace("≤", "<=")).equals(rows)


def test_a_regressor_learns_martingale_residuals():
    # By hand, the Nelson-Aalen estimate is 1/3 at 1 and 2, and 4/3 at 3.
    fitted = CohortTransformer(DecisionTreeRegressor()).fit(
        [[0], [1], [2]], [(1, 1), (2, 0), (3, 1)]
    )
    assert fitted.estimator_.predict([[0], [1], [2]]) == close([2 / 3, -1 / 3, -1 / 3])


def test_bands_are_the_fifths_of_a_prediction():
    risk = sksurv_cox().fit(X, Y).predict(X)
    by_rank = (pd.Series(risk).rank() - 0.5) * 5 // len(X)
    assert codes(sksurv_cox()).tolist() == by_rank.tolist()
    chances = LogisticRegression().fit(X, DATA["E"]).predict_proba(X)[:, 1]
    assert (np.diff(codes(LogisticRegression())[chances.argsort()]) >= 0).all()
    # A median is highest where the risk is lowest.
    assert np.corrcoef(codes(CoxPHFitter()), by_rank)[0, 1] > 0.99
    assert np.corrcoef(codes(WeibullAFTFitter()), by_rank)[0, 1] < -0.95


@small_samples
@given(st.lists(st.integers(0, 12), min_size=2, max_size=40), st.integers(1, 8))
def test_bands_keep_ties_together_and_none_is_empty(values, n_bands):
    column = np.array(values, dtype=float)[:, None]
    step = CohortTransformer(DecisionTreeRegressor(), n_bands=n_bands).fit(column, values)
    found = step.transform(column).ravel()
    assert sorted(set(found)) == list(range(1, len(step.labels_) + 1))
    assert len(step.labels_) <= n_bands and (np.diff(found[np.argsort(values)]) >= 0).all()
    assert len(set(zip(values, found, strict=True))) == len(set(values))


def test_no_container_changes_the_cohorts():
    expected = codes(sksurv_cox()).tolist()
    shuffled = X.set_axis(np.arange(len(X))[::-1])
    for features in (X.to_numpy(), shuffled, need("polars").from_pandas(X)):
        for y in (Y, DATA[["T", "E"]].to_numpy()):
            assert codes(sksurv_cox(), features, y).tolist() == expected


def test_a_search_and_its_pickle():
    tree = CohortTransformer(sksurv("tree.SurvivalTree")(min_samples_leaf=60, random_state=0))
    grid = {"cohorttransformer__estimator__max_leaf_nodes": [2, 3]}
    search = GridSearchCV(make_pipeline(tree, WeightedKaplanMeierFitter(tau=1000)), grid, cv=3)
    assert search.fit(X, Y).cv_results_["mean_test_score"].min() > 0.55
    stored = pickle.dumps(search.best_estimator_)
    assert b"weightedkm._estimators" not in stored
    assert pickle.loads(stored).predict(X).tolist() == search.predict(X).tolist()


def test_before_a_test():
    steps = [("arm", "passthrough", ["G"]), ("risk", CohortTransformer(CoxPHFitter()), list(X))]
    test = ThetaTwoSampleTest(1500, prevalence="pooled")
    make_pipeline(ColumnTransformer(steps).set_output(transform="pandas"), test).fit(DATA, Y)
    by_hand = fit_test(DATA.assign(Z=codes(CoxPHFitter())), tau=1500, prevalence="pooled")
    assert numbers(test) == close(numbers(by_hand))


def test_a_model_that_learns_the_outcomes_by_heart_is_warned_of_and_the_advice_works():
    forest = CohortTransformer(RandomForestRegressor(10, random_state=0))
    with pytest.warns(ModelWarning, match="FrozenEstimator"):
        forest.fit(X[::2], Y[::2])
    for frozen in (FrozenEstimator(forest), CohortTransformer(FrozenEstimator(forest.estimator_))):
        model = make_pipeline(frozen, WeightedKaplanMeierFitter(tau=1000)).fit(X[1::2], Y[1::2])
        assert model.score(X[1::2], Y[1::2]) < 0.7


def test_bad_input():
    with pytest.raises(TypeError, match="has no predict"):
        codes(DBSCAN())
    with pytest.raises(TypeError, match="Give an instance"):
        codes(KMeans)
    with pytest.raises(ValueError, match="clusters have no order"):
        codes(KMeans(2), n_bands=2)
    with pytest.raises(ValueError, match="n_bands"):
        codes(CoxPHFitter(), n_bands=0)
    with pytest.raises(ValueError, match="not a survival target"):
        codes(sksurv_cox(), y=DATA["E"])
    with pytest.raises(ValueError, match="needs a duration and a 0/1 event"):
        codes(CoxPHFitter(), y=DATA[["T", "E"]] + 1)
    with pytest.raises(ValueError, match="an index label other than"):
        codes(CoxPHFitter(), y=DATA[["T", "E"]][::-1])
    with pytest.warns(CohortWarning, match="leave only 2"):
        codes(DecisionTreeRegressor(max_depth=1), n_bands=4)
