"""Ordinary pipelines that could mislead, and the habits of scikit-survival's users."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import sklearn
from lifelines import KaplanMeierFitter
from sklearn.cluster import KMeans
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.utils import estimator_html_repr

from tests.support import (
    aids,
    close,
    dataset,
    fit_curve,
    fit_test,
    mgus,
    need,
    numbers,
    sksurv,
    small_samples,
    structured,
)
from weightedkm import (
    SurvivalSurfaceFitter,
    ThetaKSampleTest,
    ThetaTwoSampleTest,
    WeightedAalenJohansenFitter,
)
from weightedkm import WeightedKaplanMeierFitter as W
from weightedkm.exceptions import (
    CodingWarning,
    CohortWarning,
    FollowUpWarning,
    InsufficientDataError,
)

DATA = dataset("gbsg2")
Y = structured(DATA["E"], DATA["T"])
HALVES = FunctionTransformer(lambda X: (X > 50).astype(int))


@pytest.mark.parametrize("y", [None, DATA["E"], DATA[["E"]]])
def test_a_y_without_the_durations(y):
    with pytest.warns(CodingWarning, match="y needs the durations too"):
        make_pipeline(HALVES, W()).fit(DATA[["age"]], y)


def test_a_y_without_the_durations_where_x_cannot_be_them():
    with pytest.raises(ValueError, match="negative.*y needs the durations too"):
        make_pipeline(StandardScaler(), W()).fit(DATA[["age"]], DATA["E"])


def test_a_group_that_an_earlier_step_may_have_moved(capsys):
    columns = ColumnTransformer([("bins", HALVES, ["age"])], remainder="passthrough")
    with pytest.warns(CodingWarning, match="have no names"):
        make_pipeline(columns, ThetaTwoSampleTest()).fit(DATA[["G", "age"]], Y)[-1].print_summary()
    assert re.search("groups +column 0 of X", capsys.readouterr().out)
    test = make_pipeline(columns, ThetaTwoSampleTest(group_col=-1)).fit(DATA[["G", "age"]], Y)[-1]
    assert numbers(test) == close(numbers(fit_test(DATA.assign(Z=DATA["age"] > 50))))
    ThetaKSampleTest().fit(DATA[["Z", "G"]], Y).print_summary()
    assert re.search("groups +column 'Z' of X", capsys.readouterr().out)


def test_distances_to_clusters_draw_one_warning():
    model = make_pipeline(StandardScaler(), KMeans(4, random_state=0), W())
    with pytest.warns(CohortWarning, match="CohortTransformer") as caught:
        estimator_html_repr(model.fit(DATA[["age", "tsize"]], Y))
    assert len(caught) == 1


def test_one_hot_cohorts_are_named_by_the_column_that_is_one():
    encoder = OneHotEncoder(sparse_output=False).set_output(transform="pandas")
    wkm = make_pipeline(encoder, W()).fit(DATA[["Z", "G"]], Y)[-1]
    legend = [x.get_text() for x in wkm.plot(show_cohorts=True).get_legend().get_texts()]
    assert {f"Z_{z}, G_{g}" for z in ("I", "II", "III") for g in ("no", "yes")} <= set(legend)
    flags = pd.DataFrame({"is_old": DATA["age"] // 50, "is_large": DATA["tsize"] // 30 > 0}) * 1
    ticks = W().fit(flags, Y).plot_survival_surface(colorbar=False).get_yticklabels()
    assert ticks[0].get_text().replace("\n", " ") == "is_old = 0, is_large = 0"


def test_counts_that_share_a_prefix_are_no_one_hot_codes(capsys):
    X = pd.DataFrame({"n_nodes": [1, 1, 2, 2], "n_sites": [0, 0, 1, 1]})
    W().fit(X, [(1, 1), (2, 1), (3, 1), (4, 1)]).print_summary()
    assert "n_nodes = 1, n_sites = 0" in capsys.readouterr().out


def test_the_fitters_settings_are_not_those_of_restricted_mean():
    with pytest.warns(FollowUpWarning, match=r"call restricted_mean\(365\)"):
        found = fit_curve(DATA, tau=365).restricted_mean()
    assert found == fit_curve(DATA).restricted_mean()
    assert fit_curve(DATA, tau=365).restricted_mean(365).tau == 365
    with pytest.raises(InsufficientDataError, match=r"_mean\(2600, extrapolate='borrow'\)"):
        fit_curve(DATA).restricted_mean(2600)
    assert fit_curve(DATA).restricted_mean(2600, extrapolate="borrow").tau == 2600


@pytest.mark.parametrize("column", ["Z", "T", "E"])
def test_a_score_with_missing_values_advises_what_works(column):
    wkm, gappy = W().fit(DATA[["Z"]], Y), DATA.assign(**{column: DATA[column].drop(3)})
    with pytest.raises(ValueError, match="drop") as error:
        wkm.score(gappy[["Z"]], gappy[["T", "E"]])
    assert "nan_policy" not in str(error.value)
    assert wkm.score(gappy[["Z"]].drop(3), gappy[["T", "E"]].drop(3)) > 0.5


def test_the_incidence_fitter_predicts_for_rows():
    data, expected = mgus(), np.empty(len(mgus()))
    peer = sksurv("nonparametric.cumulative_incidence_competing_risks")
    for _, rows in data.groupby("Z"):
        times, incidence = peer(rows["E"].values, rows["T"].values)
        expected[rows.index] = incidence[1] @ np.diff(np.append(times, 120).clip(max=120))
    for risk_scores in (False, True):
        model = make_pipeline(WeightedAalenJohansenFitter(tau=120, risk_scores=risk_scores))
        model.fit(data[["Z"]], data[["T", "E"]], weightedaalenjohansenfitter__event_value=1)
        assert model.predict(data[["Z"]]) == close(expected if risk_scores else 120 - expected)


def test_the_incidence_fitter_still_reads_a_column_of_times():
    data = mgus().assign(Z=lambda x: x["Z"] + 1)
    ajf = WeightedAalenJohansenFitter(tau=120)
    ajf.fit("T", "E", event_value=1, cohorts="Z", data=data)
    by_time = ajf.predict([1, 2]).tolist()
    assert ajf.predict(pd.DataFrame({"months": [1, 2]})).tolist() == by_time
    with pytest.warns(CodingWarning, match="as times"):
        assert ajf.predict([[1], [2]]).tolist() == by_time
    by_name = ajf.predict(pd.DataFrame({"Z": [1, 2]})).tolist()
    ajf.fit(data[["Z"]].to_numpy(), data[["T", "E"]], event_value=1)
    assert ajf.predict([[1], [2]]).tolist() == by_name and min(by_name) > 100


@small_samples
def test_borrowed_incidences_average_to_the_populations():
    data = mgus().assign(Z=lambda x: x["dxyr"] // 10)
    ajf = WeightedAalenJohansenFitter(tau=300, risk_scores=True)
    lost = ajf.fit(data[["Z"]], data[["T", "E"]], event_value=1).predict(data[["Z"]])
    assert ajf.limit_ < 300
    assert lost.mean() == close(ajf.restricted_mean_time_lost(300, extrapolate="borrow").estimate)


@small_samples
@pytest.mark.parametrize(("kind", "column"), [(W, "Z"), (SurvivalSurfaceFitter, "age")])
def test_scikit_survivals_habits(kind, column):
    need("sksurv")  # Its import gives scikit-learn's Pipeline the method predict_survival_function.
    model, X = make_pipeline(kind()).fit(DATA[[column]], Y), DATA[[column]][:9]
    assert model[-1].unique_times_.tolist() == sorted(set(DATA["T"]))
    curves = pickle.loads(pickle.dumps(model.predict_survival_function(X)))
    values = model.predict_survival_function(X, return_array=True)
    assert np.vstack([x.y for x in curves]) == close(values)
    for curve in curves:
        assert curve.x.tolist() == model[-1].unique_times_.tolist()
        assert curve(curve.x) == close(curve.y) and curve.domain == (0, 2659)


def test_sample_weight():
    whole, fractions = 1 + DATA.index % 3, 0.5 + DATA.index % 3
    repeated = DATA.loc[DATA.index.repeat(whole)]
    found = W().fit(DATA[["Z"]], Y, sample_weight=whole)
    assert found.restricted_mean(1000) == fit_curve(repeated).restricted_mean(1000)
    sampled = fit_curve(DATA, {"weights": fractions, "weight_type": "sampling"})
    found = W().fit(DATA[["Z"]], Y, sample_weight=fractions)
    assert found.restricted_mean(1000) == sampled.restricted_mean(1000)
    with pytest.raises(ValueError, match="another name for weights"):
        W().fit(DATA[["Z"]], Y, weights=whole, sample_weight=whole)


def test_a_search_that_routed_sample_weight_to_the_score_alone_still_does():
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(W().set_score_request(sample_weight=True), {"tau": [1000]}, cv=2)
        search.fit(DATA[["Z"]], Y, sample_weight=1 + DATA.index % 3)
    assert search.best_estimator_.summary["size"].iloc[-1] == len(DATA)


def test_showing_a_pipeline_computes_nothing(monkeypatch):
    model = make_pipeline(StandardScaler(), SurvivalSurfaceFitter()).fit(DATA[["age"]], Y)
    monkeypatch.setattr(SurvivalSurfaceFitter, "percentile", None)
    assert "SurvivalSurfaceFitter" in estimator_html_repr(model)


def customers():
    rng = np.random.default_rng(0)
    start, stay = rng.uniform(0, 730, 4000), rng.exponential(400, 4000)
    days = np.ceil(np.minimum(stay, 730 - start))
    return pd.DataFrame({"T": days, "E": stay < 730 - start, "G": days % 2, "Z": start * 24 // 730})


def advised(message):
    tau = re.search(r"pass tau=([\d.]+), extrapolate='borrow'", str(message))[1]
    assert "tau='cohort', prevalence='pooled'" in str(message)
    return {"tau": float(tau), "extrapolate": "borrow"}, {"tau": "cohort", "prevalence": "pooled"}


@pytest.mark.parametrize("extrapolate", [False, "borrow"])
def test_monthly_cohorts_are_given_a_call_that_works(extrapolate, capsys):
    days = customers()
    months = days.assign(T=days["T"] * 24 // 730)
    with pytest.raises(InsufficientDataError, match="no events before tau=0") as error:
        fit_test(months, extrapolate=extrapolate)
    with pytest.warns(FollowUpWarning) as caught:
        fit_test(days, extrapolate=extrapolate).print_summary()
    summary = capsys.readouterr().out
    assert summary.index("two-sided p = ") < summary.index("Thin tails were cut")
    for data, message in ((months, error.value), (days, caught[0].message)):
        for options in advised(message):
            horizon = np.max(fit_test(data, **options).tau_)
            assert (data.loc[data["E"], "T"] <= horizon).mean() > 0.9


def test_the_table_by_cohort_is_each_cohorts_kaplan_meier_curve():
    data = aids().query("Z > 1984")
    table = fit_curve(data).survival_by_cohort([730, 180])
    assert table.index.names == ["cohort", "timeline"]
    for (year, time), row in table.iterrows():
        rows = data[data["Z"] == year]
        with np.errstate():
            kmf = KaplanMeierFitter().fit(rows["T"], rows["E"])
        expected = [kmf.predict(time), *kmf.confidence_interval_.asof(time)]
        expected = expected if rows["T"].max() >= time else [np.nan] * 3
        assert row[["survival", "lower", "upper"]].tolist() == pytest.approx(expected, nan_ok=True)
        assert row["at_risk"] == (rows["T"] >= time).sum()
    assert table["standard_error"].isna().tolist() == table["survival"].isna().tolist()


def test_the_table_by_cohort_of_an_incidence_a_tests_group_and_a_surface():
    columns = {"event_value": 1, "competing_value": 2}
    table = fit_test(mgus(), columns).fitters_[1].survival_by_cohort(120)
    alone = WeightedAalenJohansenFitter().fit(
        "T", "E", data=mgus().query("G == 'M' & Z"), **columns
    )
    assert table.loc[True].to_numpy() == close(alone.survival_table(120)[list(table)].to_numpy())
    surface = SurvivalSurfaceFitter().fit("T", "E", cohorts="age", data=DATA)
    row, names = surface.survival_by_cohort(1000).loc[50], ["survival", "lower", "upper"]
    assert row[names].to_numpy() == close(surface.at_index(50).survival_table(1000)[names].values)
    assert row["at_risk"].item() == len(DATA.query("age == 50 and T >= 1000"))
