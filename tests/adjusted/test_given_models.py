"""The user's own nuisance models, and cross-fitting."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import sklearn
from lifelines import (
    AalenAdditiveFitter,
    CoxPHFitter,
    GeneralizedGammaRegressionFitter,
    KaplanMeierFitter,
    WeibullAFTFitter,
)
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from tests.adjusted.studies import fit, quiet, result, said, study, text, veteran
from tests.support import sksurv, sksurv_cox
from weightedkm import ThetaTwoSampleTest, WeightedKaplanMeierFitter, report
from weightedkm._adjusted import learners
from weightedkm._adjusted.subjects import Covariates
from weightedkm.exceptions import CodingWarning, ModelWarning

DATA = study()


def coded(**options):
    encoder = OneHotEncoder(drop="first", **options)
    return make_column_transformer((encoder, ["site"]), remainder="passthrough")


def unpenalised():
    return LogisticRegression(C=1e6, tol=1e-10, max_iter=1000)


@pytest.fixture(scope="module")
def default():
    return fit(DATA)


def scored_cox():
    return sksurv("metrics.as_concordance_index_ipcw_scorer")(sksurv_cox(), tau=3)


SURVIVAL_MODELS = {
    "lifelines": (CoxPHFitter, 1e-4),
    "sksurv": (sksurv_cox, 1e-3),
    "by name": (lambda: make_pipeline(coded(), sksurv_cox()), 1e-3),
    "scaled": (lambda: make_pipeline(StandardScaler(), sksurv_cox()), 1e-3),
    "stateless": (
        lambda: make_pipeline(FunctionTransformer(np.negative), "passthrough", sksurv_cox()),
        1e-3,
    ),
    "search": (lambda: GridSearchCV(sksurv_cox(), {"alpha": [1e-6]}, cv=2), 1e-3),
    "scorer": (lambda: GridSearchCV(scored_cox(), {"estimator__alpha": [1e-6]}, cv=2), 1e-3),
    "strata": (lambda: CoxPHFitter(strata="site"), 0.5),
    "Weibull": (WeibullAFTFitter, 0.5),
    "Aalen": (AalenAdditiveFitter, 1),
}


@pytest.mark.parametrize("name", SURVIVAL_MODELS)
def test_the_same_model_from_any_library(name, default):
    make, within = SURVIVAL_MODELS[name]
    model = make()
    test = fit(DATA, outcome_model=model, n_folds=1)
    assert result(test) == pytest.approx(result(default), abs=within * test.standard_error_)
    assert not hasattr(model, "params_") and not hasattr(model, "n_features_in_")


def test_classifiers(default):
    pipeline = make_pipeline(coded(), unpenalised())
    assert result(fit(DATA, propensity_model=pipeline, n_folds=1)) == pytest.approx(
        result(default), 1e-4
    )
    searched = LogisticRegressionCV(Cs=[1e6], cv=2, tol=1e-10)
    with warnings.catch_warnings():
        # Some versions of scikit-learn announce changes to its defaults.
        warnings.simplefilter("ignore", ModelWarning)
        test = fit(DATA, propensity_model=searched, n_folds=1)
    assert result(test) == pytest.approx(result(default), 1e-3)


def test_a_stratified_cox_curve_is_that_of_r():
    """From adjusted_values.R."""
    men = veteran().rename(columns={"celltype": "(duration)"})
    X = men[["karno", "(duration)"]].astype({"karno": float, "(duration)": "category"})
    outcome = men["time"].to_numpy(float), men["status"].to_numpy(bool)
    cox = learners.fit_survival_model(
        CoxPHFitter(strata="(duration)"), Covariates.of(X), *outcome, 0
    )
    row = ((X["karno"] == 60) & (X["(duration)"] == "adeno")).argmax()
    curves = cox.predict(Covariates.of(X), np.array([0, 1.0, 30, 100]))
    assert (curves[0] == 1).all()
    assert curves[1:, row] == pytest.approx([1, 0.765044311, 0.136964489], rel=1e-4)


def test_the_generalised_gamma_finds_a_known_curve():
    rng = np.random.default_rng(0)
    age = rng.normal(60, 10, 500)
    time = rng.exponential(100 * np.exp((60 - age) / 20))
    X, model = Covariates.of(pd.DataFrame({"age": age})), GeneralizedGammaRegressionFitter()
    gamma = learners.fit_survival_model(model, X, time, np.ones(500, dtype=bool), 0)
    new, times = Covariates.of(pd.DataFrame({"age": [60.0, 70]})), np.array([0, 30.0, 100])
    truth = np.exp(-np.outer(times / 100, np.exp([0, 0.5])))
    assert gamma.predict(new, times) == pytest.approx(truth, abs=0.05)


@pytest.mark.parametrize("levels", [[1, 2, 3], ["01", "02", "03"]])
def test_numbered_levels_never_pass_as_numbers(levels, default):
    site = pd.Categorical(DATA["site"]).rename_categories(levels)
    data = DATA.assign(site=site.reorder_categories(levels))
    for first in (StandardScaler(), coded()):
        test = fit(data, propensity_model=make_pipeline(first, unpenalised()), n_folds=1)
        assert result(test) == pytest.approx(result(default), 1e-4)
    by_name = make_column_transformer((StandardScaler(), ["age", "site"]))
    with pytest.warns(ModelWarning, match="reading that covariate's levels as numbers"):
        fit(data, propensity_model=make_pipeline(by_name, unpenalised()), n_folds=1)


@pytest.mark.parametrize("category", [FutureWarning, DeprecationWarning, UserWarning])
def test_a_models_warning_is_a_footnote_unless_it_is_of_deprecation(category):
    class Warns(LogisticRegression):
        def fit(self, X, y):
            warnings.warn("A notice", category, stacklevel=1)
            return super().fit(X, y)

    with warnings.catch_warnings(record=True, action="always") as raised:
        test = fit(DATA, propensity_model=Warns(C=10, max_iter=1000), n_folds=1)
    expected = category is UserWarning
    assert [x.category for x in raised] == [ModelWarning] * expected
    assert ("A notice" in str(report(test))) == expected


def test_a_covariate_may_have_any_name(default):
    data = DATA.rename(columns={"age": "(duration)", "site": "(event)"})
    for model in (None, CoxPHFitter()):
        test = fit(data, ["(duration)", "(event)"], outcome_model=model, n_folds=1)
        assert result(test) == pytest.approx(result(default), abs=1e-5)


@quiet
def test_models_without_covariates_give_the_unadjusted_test():
    data, plain = study(step=0.5), KaplanMeierFitter()
    models = {"outcome_model": plain, "censoring_model": plain}
    ours = fit(data, method="wald", propensity_model=DummyClassifier(), n_folds=1, **models)
    theirs = ThetaTwoSampleTest(4, "wald").fit("time", "event", groups="arm", data=data)
    assert result(ours) == pytest.approx(result(theirs), rel=1e-9)


def test_censoring_without_covariates_needs_no_folds():
    assert "cross-fitting none" in text(fit(DATA, censoring_model=KaplanMeierFitter()))
    wrong = WeightedKaplanMeierFitter()
    assert "give lifelines' KaplanMeierFitter()" in said(
        lambda: fit(DATA, censoring_model=wrong, n_folds=1)
    )


def test_missing_covariates_are_passed_on_to_imputers():
    data = DATA.assign(
        age=DATA["age"].mask(DATA.index % 9 == 0), site=DATA["site"].mask(DATA.index % 11 == 0)
    )
    imputer = SimpleImputer(strategy="constant", fill_value=0)
    cox = make_pipeline(imputer, sksurv_cox())
    models = {"outcome_model": cox, "censoring_model": cox, "n_folds": 1, "method": "wald"}
    models |= {"propensity_model": make_pipeline(imputer, unpenalised())}
    test = fit(data, **models)
    assert result(test) == pytest.approx(
        result(fit(data.fillna({"age": 0, "site": "north"}), **models))
    )
    assert "covariates of 77 subjects" in text(test) and test.balance_.notna().all(axis=None)
    with pytest.warns(CodingWarning, match="77 of the 400"):
        assert len(fit(data, arguments={"nan_policy": "omit"}, **models).diagnostics_) == 323
    with pytest.raises(ValueError, match="missing"):
        fit(data, **models | {"censoring_model": None})


def test_rounded_training_times_are_stated_and_change_little(monkeypatch):
    options = {"outcome_model": sksurv_cox(), "n_folds": 1}
    exact = fit(study(1400), **options)
    monkeypatch.setattr(learners, "_MOST_TRAINING_TIMES", 600)
    rounded = fit(study(1400), **options)
    assert "rounded to 500" in text(rounded)
    assert result(rounded) == pytest.approx(result(exact), abs=0.02 * exact.standard_error_)


@quiet
def test_random_models_follow_the_seed_and_not_the_workers_or_the_order():
    # The second step selects by name, so it needs the setting that makes the first return frames.
    steps = coded(sparse_output=False), make_column_transformer(("passthrough", ["remainder__age"]))
    forest = sksurv("ensemble.RandomSurvivalForest")(3, min_samples_leaf=30)
    forests = {
        "outcome_model": make_pipeline(*steps, forest),
        "propensity_model": RandomForestClassifier(3, min_samples_leaf=30),
        "n_folds": 2,
    }
    with sklearn.config_context(transform_output="pandas"):
        first = result(fit(DATA, random_state=1, **forests))
        assert result(fit(DATA, random_state=1, n_jobs=2, **forests)) == first
        assert result(fit(DATA[::-1], random_state=1, **forests)) == pytest.approx(first, 1e-12)
        assert result(fit(DATA, random_state=2, **forests)) != first


@quiet
@pytest.mark.parametrize("clusters", [None, "family"])
def test_folds_ignore_the_order_even_of_equal_rows(clusters):
    data = study(200, step=2).assign(family=np.random.default_rng(0).integers(120, size=200))
    first, second = (
        result(fit(x, ["site"], {"clusters": clusters}, n_folds=5, random_state=3))
        for x in (data, data.sample(frac=1, random_state=0))
    )
    assert first == pytest.approx(second, rel=1e-10)


@quiet
def test_cross_fitting_a_small_trial_is_stable():
    men, covariates = veteran(), ["karno", "celltype", "age", "diagtime", "prior"]
    whole = fit(men, covariates, tau=200, method="wald")
    for seed in range(10):
        folded = fit(men, covariates, tau=200, n_folds=5, random_state=seed)
        assert abs(folded.difference_ - whole.difference_) < whole.standard_error_
        assert folded.standard_error_ < 1.5 * whole.standard_error_


class Remembers(DummyClassifier):
    """Gives itself away if it is asked about an age that it was fitted on."""

    def fit(self, X, y):
        self.seen_ = set(X["age"])
        return super().fit(X, y)

    def predict_proba(self, X):
        return np.array([[0.4, 0.6] if age in self.seen_ else [0.5, 0.5] for age in X["age"]])


@quiet
def test_folds_hold_out_whole_clusters():
    twins = pd.concat([study(150)] * 2).reset_index(names="pair")
    options = {"propensity_model": Remembers(), "n_folds": 2, "random_state": 0}
    together = fit(twins, arguments={"clusters": "pair"}, **options)
    assert (together.diagnostics_["propensity"] == 0.5).all()
    assert (fit(twins, **options).diagnostics_["propensity"] == 0.6).any()


@pytest.mark.parametrize("model", [None, LogisticRegression()], ids=["default", "given"])
def test_threads_leave_the_warning_filters_alone(model):
    before, interval = (warnings.filters[:], warnings.showwarning), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            tests = list(pool.map(lambda _: fit(DATA, propensity_model=model, n_folds=1), range(8)))
    finally:
        sys.setswitchinterval(interval)
    assert (warnings.filters, warnings.showwarning) == before
    assert len(set(map(result, tests))) == 1
