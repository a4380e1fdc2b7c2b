"""The estimators in scikit-learn and scikit-survival."""

import pickle

import lifelines
import numpy as np
import pandas as pd
import pytest
import sklearn
from lifelines.utils import concordance_index
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer
from sklearn.utils import estimator_html_repr

from tests.support import (
    close,
    dataset,
    fit_curve,
    fit_test,
    need,
    numbers,
    small_samples,
    structured,
)
from weightedkm import ThetaKSampleTest, ThetaTwoSampleTest, WeightedKaplanMeierFitter
from weightedkm.exceptions import CodingWarning, CohortWarning, FollowUpWarning

DATA = dataset("gbsg2")
Y = structured(DATA["E"], DATA["T"])
each_estimator = pytest.mark.parametrize(
    "kind", [WeightedKaplanMeierFitter, ThetaTwoSampleTest, ThetaKSampleTest]
)


@each_estimator
def test_clone_pickle_and_not_fitted(kind):
    estimator = kind(alpha=0.1, prevalence={"I": 1, "II": 1, "III": 2})
    for use in (
        lambda x: x.summary,
        lambda x: x.predict(1),
        lambda x: x.plot(),
        lambda x: x.print_summary(),
    ):
        with pytest.raises(NotFittedError):
            use(estimator)
    estimator.fit(DATA[["Z"] if kind is WeightedKaplanMeierFitter else ["G", "Z"]], Y)
    assert clone(estimator).get_params() == estimator.get_params()
    assert not hasattr(clone(estimator), "summary")
    summary = estimator.summary
    assert pickle.loads(pickle.dumps(estimator)).summary.equals(summary)
    assert estimator.set_params(alpha=0.5).summary.equals(summary)
    assert kind.__name__ in estimator_html_repr(make_pipeline(estimator))


@pytest.mark.parametrize("y", [Y, DATA[["T", "E"]], DATA[["T", "E"]].to_numpy()])
def test_targets_and_group_col(y):
    expected = numbers(fit_test(DATA))
    for X, column in (
        (DATA[["G", "Z"]], None),
        (DATA[["Z", "G"]], "G"),
        (DATA[["Z", "G"]].to_numpy(), 1),
    ):
        assert numbers(ThetaTwoSampleTest(group_col=column).fit(X, y)) == close(expected)
    with pytest.raises(ValueError, match="group_col='x'"):
        ThetaTwoSampleTest(group_col="x").fit(DATA[["G", "Z"]], y)


@small_samples
def test_the_test_ends_a_pipeline():
    bins = KBinsDiscretizer(3, encode="ordinal", strategy="uniform")
    steps = ColumnTransformer([("group", "passthrough", ["G"]), ("age", bins, ["age"])])
    pipeline = make_pipeline(steps, ThetaTwoSampleTest()).fit(DATA, Y)
    expected = fit_test(DATA.assign(Z=bins.fit_transform(DATA[["age"]])[:, 0]))
    assert numbers(pipeline[-1]) == close(numbers(expected))


@small_samples
@pytest.mark.parametrize("encode", ["onehot", "ordinal"])
def test_grid_search_finds_the_true_number_of_cohorts(encode):
    rng = np.random.default_rng(0)
    X = rng.random((1500, 1))
    y = pd.DataFrame(
        {"time": rng.exponential(np.array([1, 30, 5])[(3 * X[:, 0]).astype(int)]), "event": 1}
    )
    pipeline = make_pipeline(
        KBinsDiscretizer(encode=encode, strategy="uniform"), WeightedKaplanMeierFitter()
    )
    search = GridSearchCV(
        pipeline, {"kbinsdiscretizer__n_bins": [2, 3, 4]}, cv=3, error_score="raise"
    )
    assert search.fit(X, y).best_params_ == {"kbinsdiscretizer__n_bins": 3}


def test_predictions_are_the_cohorts_own():
    X, times = DATA[["Z"]], np.array([365.0, 730, 1095])
    wkm = WeightedKaplanMeierFitter().fit(X, Y)
    plain = {z: lifelines.KaplanMeierFitter().fit(x["T"], x["E"]) for z, x in DATA.groupby("Z")}
    curves = {z: km.predict(np.arange(wkm.limit_)).to_numpy() for z, km in plain.items()}
    expected = np.array([curves[z][times.astype(int)] for z in DATA["Z"]])
    assert wkm.predict(X) == close([curves[z].sum() for z in DATA["Z"]])
    assert wkm.predict_survival_function(X, times) == close(expected)
    metrics = need("sksurv.metrics")
    assert wkm.score(X, Y) == close(
        metrics.concordance_index_censored(Y["event"], Y["time"], -wkm.predict(X))[0]
    )
    scorer = metrics.as_integrated_brier_score_scorer(WeightedKaplanMeierFitter(), times).fit(X, Y)
    assert -scorer.score(X, Y) == close(metrics.integrated_brier_score(Y, Y, expected, times))
    search = GridSearchCV(
        scorer, {"estimator__prevalence": ["observed"]}, cv=KFold(2), error_score="raise"
    )
    assert -0.25 < search.fit(X, structured(Y["event"], Y["time"].clip(0, 1500))).best_score_ < 0


def test_unseen_cohorts_and_wrong_columns():
    wkm, X = fit_curve(DATA), pd.DataFrame({"Z": ["I", "IV"]})
    with pytest.warns(CohortWarning, match="row 1, is in 'IV'"):
        assert wkm.predict(X)[1] == close(wkm.restricted_mean().estimate)
    with pytest.warns(CohortWarning):
        assert wkm.predict_survival_function(X)[1](365) == wkm.predict(365)
    with pytest.warns(FollowUpWarning, match="cohort 'I'"):
        wkm.predict_survival_function(X[:1])[0](9000)
    with pytest.raises(ValueError, match="cohorts came from 'Z'"):
        wkm.predict(DATA[["G"]])
    with pytest.raises(ValueError, match="2 features"):
        wkm.predict(DATA[["Z", "G"]])


def test_risk_scores_suit_scikit_survivals_scorers():
    data = dataset("gbsg2")
    X, y = data[["Z"]], structured(data["E"], data["T"])
    means, risks = (
        WeightedKaplanMeierFitter(tau=1825, risk_scores=x).fit(X, y) for x in (False, True)
    )
    assert risks.predict(X) == close(1825 - means.predict(X))
    assert risks.score(X, y) == means.score(X, y)
    metrics = need("sksurv.metrics")
    scorer = metrics.as_concordance_index_ipcw_scorer(risks, tau=1825).fit(X, y)
    assert scorer.score(X, y) == close(
        metrics.concordance_index_ipcw(y, y, -means.predict(X), 1825)[0]
    )
    assert scorer.score(X, y) > 0.55


def test_a_weighted_score_is_that_of_repeated_rows_and_is_routed():
    data = dataset()
    X, y, weights = data[["G", "Z"]], data[["T", "E"]], data["age"].astype(int) % 4
    wkm, rows = WeightedKaplanMeierFitter().fit(X, y), data.index.repeat(weights)
    expected = concordance_index(data["T"][rows], wkm.predict(X)[rows], data["E"][rows])
    assert wkm.score(X, y, sample_weight=weights) == close(expected)
    with sklearn.config_context(enable_metadata_routing=True):
        assert make_pipeline("passthrough", clone(wkm)).fit(X, y).score(X, y) == wkm.score(X, y)
        routed = clone(wkm).set_fit_request(weights=True).set_score_request(sample_weight=True)
        pipeline = make_pipeline("passthrough", routed).fit(X, y, weights=0 * weights + 1)
        assert pipeline.score(X, y, sample_weight=weights) == close(expected)


def test_score_remembers_the_event_value():
    data = dataset()
    X, y = data[["Z"]], data[["T", "E"]]
    expected = WeightedKaplanMeierFitter().fit(X, y).score(X, y)
    for coded, value in ((y.assign(E=y["E"] + 1), 2), (y.assign(E=1 - y["E"]), 0)):
        assert (
            WeightedKaplanMeierFitter().fit(X, coded, event_value=value).score(X, coded) == expected
        )
    wkm = WeightedKaplanMeierFitter().fit(X, y.assign(E=y["E"] + 1), event_value=2)
    assert wkm.score(X, y.astype({"E": bool})) == expected
    with pytest.warns(CodingWarning, match="read as 0/1"):
        assert wkm.score(X, y) == expected


def test_listing_the_attributes_computes_nothing():
    # The median lies past the first cohort's follow-up, so reading it would warn.
    fitter = WeightedKaplanMeierFitter()
    assert "median_survival_time_" not in dir(fitter)
    fitter.fit([1] * 40 + list(range(2, 42)), [0] * 40 + [1] * 40, cohorts=[0] * 40 + [1] * 40)
    assert "median_survival_time_" in dir(fitter)
