"""The table of a subgroup analysis."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.base import clone

from tests.net.registries import net_test, patients, us_table
from tests.support import close, need, random_frame, small_samples
from tests.trials import pbc_trial
from weightedkm import AdjustedThetaTest, ThetaKSampleTest, ThetaTwoSampleTest, compare_subgroups
from weightedkm.exceptions import (
    CodingWarning,
    CohortWarning,
    InsufficientDataError,
    SmallSampleWarning,
)

pytestmark = small_samples

PBC = pbc_trial()
NUMBERS = ["estimate", "standard_error", "lower", "upper", "p_value"]
COUNTS = ["size_first", "events_first", "size_second", "events_second"]
# From R's survival 3, by subgroups.R: each level's difference and standard error at five years,
# and the p-value of Cochran's Q.
R = {
    "sex": ({"f": (0.1502152344, 0.1679810542), "m": (-0.0350626738, 0.4950867298)}, 0.7230468005),
    "band": (
        {
            "under 45": (0.1768943377, 0.1853020605),
            "45 to 55": (0.1752534364, 0.2884054854),
            "over 55": (0.1975519950, 0.3211607565),
        },
        0.9982373166,
    ),
    "late": (
        {"False": (0.05170311054, 0.16816765893), "True": (0.07178220042, 0.20199460768)},
        0.9391053985,
    ),
}


def compare(by, test=None, data=PBC, event="dead", **fit):
    test = ThetaTwoSampleTest(tau=5) if test is None else test
    return compare_subgroups(test, "years", event, groups="trt", by=by, data=data, **fit)


def numbers(test):
    return [test.difference_, test.standard_error_, *test.confidence_interval_, test.p_value_]


def test_the_numbers_are_those_of_r():
    table = compare(list(R), ThetaTwoSampleTest(tau=5, method="wald"))
    assert table.index.names == ["factor", "level"]
    assert table.index[0] == ("overall", "all")
    assert table.iloc[0, :2].tolist() == close([0.1195952632, 0.1594833225], 1e-8)
    for factor, (levels, p_value) in R.items():
        assert table.loc[factor].index.tolist() == list(levels)
        assert table.loc[factor].iloc[:, :2].to_numpy() == close(np.array([*levels.values()]), 1e-8)
        assert table.loc[factor, "interaction_p_value"].to_numpy() == close(p_value, 1e-8)


def test_without_censoring_the_interaction_is_welchs_test_of_four_means():
    data = random_frame(1, 60, cohorts=2, censored=False)
    table = compare_subgroups(ThetaTwoSampleTest(tau=8), "T", groups="G", by="Z", data=data)
    cells = data["T"].clip(upper=8).groupby([data["Z"], data["G"]]).agg(["mean", "var", "size"])
    variances = cells["var"] / cells["size"]
    t = cells["mean"] @ [1, -1, -1, 1] / np.sqrt(variances.sum())
    dof = variances.sum() ** 2 / (variances**2 / (cells["size"] - 1)).sum()
    assert table["interaction_p_value"].iloc[1] == close(2 * stats.t.sf(abs(t), dof))


@pytest.mark.parametrize(
    ("test", "fit"),
    [
        (ThetaTwoSampleTest(4, prevalence="pooled", reference=1), {"cohorts": ["late", "hepato"]}),
        (ThetaTwoSampleTest(5, "bootstrap", n_resamples=99, random_state=0), {}),
        (ThetaTwoSampleTest(5, alternative="less", alpha=0.1), {"clusters": "family"}),
        (ThetaTwoSampleTest(5), {"weights": "albumin", "weight_type": "sampling"}),
        (ThetaTwoSampleTest(5), {"entry": PBC["years"].to_numpy() / 10 * (PBC["id"] % 2)}),
        (ThetaTwoSampleTest(5, smooth=True), {"cohorts": "age"}),
        (ThetaTwoSampleTest(5), {"event": "status", "event_value": 2, "competing_value": 1}),
        (AdjustedThetaTest(5), {"covariates": ["age", "hepato", "chol"], "nan_policy": "omit"}),
    ],
)
def test_each_row_is_the_test_fitted_to_that_subgroup(test, fit):
    table, fit = compare("hepato", test, **fit), {"event": "dead"} | fit
    event = fit.pop("event")
    for k, rows in enumerate([PBC["hepato"] >= 0, PBC["hepato"] == 0, PBC["hepato"] == 1]):
        given = {name: x[rows] if isinstance(x, pd.Series) else x for name, x in fit.items()}
        alone = clone(test).fit("years", event, groups="trt", data=PBC[rows], **given)
        row = table.iloc[k]
        assert row[NUMBERS].tolist() == close(numbers(alone), 1e-7)
        assert (row["first"], row["second"]) == alone.groups_
        assert row[COUNTS].tolist() == alone.restricted_means_[["size", "events"]].stack().tolist()


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from(["welch", "wald"]))
def test_one_factor_gives_what_the_test_gives_by_cohort(seed, method):
    data, test = random_frame(seed), ThetaTwoSampleTest(4, method)
    table = compare_subgroups(test, "T", "E", groups="G", by="Z", data=data).loc["Z"]
    test.fit("T", "E", groups="G", cohorts="Z", data=data)
    columns = NUMBERS[:4] + COUNTS
    assert table[columns].to_numpy() == close(test.difference_by_cohort()[columns].to_numpy())
    assert table["interaction_p_value"].to_numpy() == close(test.interaction_test().p_value)


def test_the_given_test_is_unchanged_and_its_default_horizon_serves_every_row():
    test = ThetaTwoSampleTest(random_state=np.random.default_rng(0), extrapolate=True)
    for _ in range(2):
        before = pickle.dumps(test)
        table = compare("sex", test)
        assert pickle.dumps(test) == before
        test.fit("years", "dead", groups="trt", data=PBC)
    assert table["tau"].tolist() == [test.tau_] * 3
    men = ThetaTwoSampleTest(test.tau_, extrapolate=True)
    men.fit("years", "dead", groups="trt", data=PBC.query("sex == 'm'"))
    assert table.loc[("sex", "m"), "estimate"] == close(men.difference_)
    assert table.loc[("sex", "m"), "extrapolated"] > 0


def test_a_subgroup_without_an_estimate_keeps_its_counts_and_says_why():
    kind = pd.Series("rest", PBC.index, name="kind")
    kind[PBC["edema"] == 0.5] = "short"
    kind[(PBC["stage"] == 1) & ~PBC["dead"]] = "no event"
    kind[(PBC["sex"] == "m") & (PBC["trt"] == 1)] = "one arm"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = compare(kind, ThetaTwoSampleTest(tau=8)).loc["kind"]
    (warning,) = caught
    assert (warning.category, warning.filename) == (SmallSampleWarning, __file__)
    assert "Of 4 subgroups, 3 could not be estimated" in str(warning.message)
    counts = PBC.groupby([kind, "trt"])["dead"].agg(["size", "sum"]).unstack(fill_value=0)
    assert (table[COUNTS].to_numpy() == counts.to_numpy()[:, [0, 2, 1, 3]]).all()
    assert table["estimate"].notna().tolist() == [False, False, True, False]
    reasons = ["had the event", "is in group 2", "needs two levels", "past the limit of follow-up"]
    assert all(reason in note for reason, note in zip(reasons, table["note"], strict=True))
    assert table["interaction_p_value"].isna().all()


def test_subjects_whose_factor_is_missing_are_counted_apart():
    data = PBC.assign(high=(PBC["chol"] > 300).where(PBC["chol"].notna()))
    table = compare("high", data=data, nan_policy="omit", cohorts=PBC["trig"] * 0 + 1)
    assert "(missing)" not in table.loc["high"].index
    table = compare("high", data=data)
    assert table.loc[("high", "(missing)"), COUNTS].tolist() == [18, 6, 10, 5]
    assert table.loc["high", COUNTS].sum().tolist() == table[COUNTS].iloc[0].tolist()
    known = compare("high", data=data.dropna(subset="high"))
    assert table["interaction_p_value"].iloc[1] == close(known["interaction_p_value"].iloc[1])


def test_a_subgroup_need_not_have_every_status():
    # Nobody in stage 1 had a transplant, which is coded 1.
    test = ThetaTwoSampleTest(tau=8)
    either = compare("stage", test, event="status", event_value=[1, 2]).loc[("stage", "1")]
    death = compare("stage", test, event="status", event_value=2, competing_value=1)
    plain = compare("stage", test).loc[("stage", "1"), "estimate"]
    assert [either["estimate"], death.loc[("stage", "1"), "estimate"]] == close([plain, plain])


def test_a_factor_made_of_cohorts_keeps_its_own_part_of_the_standard():
    standard = {2: 0.5, 3: 0.2, 4: 0.3}
    data = PBC.query("stage > 1").assign(first_row=lambda x: (x["stage"] == 3) & (x["id"] < 150))
    test = ThetaTwoSampleTest(tau=5, prevalence=standard)
    table = compare(["stage", "late", "first_row"], test, data, cohorts="stage")
    by_stage = table.loc["stage", "estimate"]
    assert by_stage.tolist() == close(compare("stage", data=data)["estimate"][1:].tolist())
    assert table.loc[("late", "True"), "estimate"] == close(by_stage @ [0, 0.4, 0.6])
    # Here a cohort is absent although it is not the factor's, so the standard cannot be met.
    assert "which has no subjects" in table.loc[("first_row", "True"), "note"]


def test_net_survival_under_a_standard_for_one_of_the_cohorts_columns():
    data, standard = patients(0, 400), {0: 0.5, 1: 0.3, 2: 0.2}
    columns = {"groups": "G", "by": ["Z", "sex"], "cohorts": ["Z", "sex"], "time_unit": "days"}
    # Names of columns and values alike must follow the subgroup's rows.
    expected = us_table().match(age=data["age"].to_numpy(), date="year", sex="sex")
    test = ThetaTwoSampleTest(tau=700, prevalence=standard)
    table = compare_subgroups(test, "T", "E", **columns, data=data, expected=expected)
    women = net_test(data.query("sex == 'F'"), tau=700, prevalence=standard)
    oldest = net_test(data.query("Z == 2"), {"cohorts": "sex"}, tau=700)
    assert table.loc[("sex", "F"), NUMBERS].tolist() == close(numbers(women))
    assert table.loc[("Z", "2"), "estimate"] == close(oldest.difference_)
    assert table.attrs["area_name"] == "restricted mean net survival time"


def test_a_factor_may_be_the_only_covariate():
    adjusted = compare("sex", AdjustedThetaTest(tau=5), covariates=["sex"]).loc["sex", "estimate"]
    assert adjusted.tolist() == pytest.approx([x for x, _ in R["sex"][0].values()], abs=0.01)


def test_clusters_that_span_levels_leave_the_interaction_blank():
    data = PBC.assign(odd=PBC["family"] % 2)
    table = compare(["odd", "late"], data=data, clusters="family")
    assert table["interaction_p_value"].notna().tolist() == [False, True, True, False, False]
    assert "with this factor as cohorts=" in table["note"].iloc[-1]
    advised = ThetaTwoSampleTest(tau=5)
    advised.fit("years", "dead", groups="trt", cohorts="late", clusters="family", data=data)
    assert 0 < advised.interaction_test().p_value < 1


def test_an_interval_stays_within_the_horizon():
    data = {"T": [1, 9, 2, 9, 3, 4, 5, 6], "G": [0, 0, 1, 1] * 2, "F": list("aaaabbbb")}
    table = compare_subgroups(ThetaTwoSampleTest(tau=9), "T", groups="G", by="F", data=data)
    assert table.loc[("F", "a"), ["estimate", "lower", "upper"]].tolist() == close([-0.5, -9, 9])


def test_any_container_in_memory_serves():
    polars, expected = need("polars"), compare(["sex", "late"])[NUMBERS].to_numpy()
    frame = polars.DataFrame(PBC[["years", "dead", "trt", "sex", "late"]].to_dict("list"))
    assert compare(["sex", "late"], data=frame)[NUMBERS].to_numpy() == close(expected)
    spans, factors = pd.to_timedelta(PBC["years"], "D"), PBC[["sex", "late"]].to_numpy()
    test = ThetaTwoSampleTest(pd.Timedelta(days=5))
    table = compare_subgroups(test, spans, PBC["dead"].tolist(), groups=PBC["trt"], by=factors)
    assert table[NUMBERS].to_numpy() == close(expected, 1e-6)
    assert table.index[1] == ("factor 1", "f")
    with pytest.raises(TypeError, match="collect them first"):
        compare("sex", data=frame.lazy())


def test_codes_that_arrow_declares_as_categories_stay_labels():
    data = PBC[["years", "dead", "trt", "hepato"]].assign(edema=PBC["edema"].astype("category"))
    expected, found = (
        compare("hepato", AdjustedThetaTest(tau=5), frame, covariates=["edema"])["estimate"]
        for frame in (data, need("pyarrow").Table.from_pandas(data))
    )
    assert found.tolist() == close(expected.tolist())


def test_a_measurement_is_refused_and_the_advice_works():
    data = PBC.assign(decade=PBC["age"] // 10, year=PBC["age"].round())
    for name in ("age", "year"):
        with pytest.raises(ValueError, match=r"pandas.cut.*make the column categorical"):
            compare(name, data=data)
    assert len(compare([pd.cut(data["age"], 3), data["decade"]])) == 1 + 3 + 6
    assert len(compare(data["year"].astype("category"))) == 1 + data["year"].nunique()


@pytest.mark.parametrize(
    ("by", "test", "message"),
    [
        ("sex", ThetaTwoSampleTest("adaptive"), "Give the test one time as tau"),
        ("sex", ThetaTwoSampleTest("cohort"), "Give the test one time as tau"),
        ("sex", ThetaTwoSampleTest(method="calonesurv"), "Use method='welch'"),
        ("sex", ThetaKSampleTest(), "Compare each other group"),
        ("sex", ThetaTwoSampleTest, "Give a test of two groups"),
        ("sx", None, "Did you mean 'sex'"),
        ([], None, "by is empty"),
        (["sex", "sex"], None, "Rename or drop it"),
        (PBC["sex"][::-1], None, "an index label other than"),
    ],
)
def test_refusals(by, test, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(by, test)


def test_a_covariate_is_of_one_kind_in_every_subgroup():
    # The middle grade is the deadly one, so as a measurement it leaves the arms confounded.
    rng = np.random.default_rng(0)
    sex, grade = rng.choice(["f", "m"], 1500), rng.choice(["1", "2", "3"], 1500).astype(object)
    grade[(sex == "m") & (rng.random(1500) < 0.2)] = "X"
    life = rng.exponential(np.where(grade == "2", 1, 8))
    arm = rng.random(1500) < np.where(grade == "2", 0.8, 0.3)
    data = pd.DataFrame({"years": life, "dead": True, "trt": arm, "sex": sex, "grade": grade})
    row = compare("sex", AdjustedThetaTest(5), data, covariates=["grade"]).loc[("sex", "f")]
    women = data.query("sex == 'f'").astype({"grade": "category"})
    alone = AdjustedThetaTest(5).fit("years", groups="trt", covariates=["grade"], data=women)
    assert row[NUMBERS].tolist() == close(numbers(alone))
    assert row["lower"] < 0 < row["upper"]


def test_warnings_about_the_data_reach_the_notes():
    data = PBC.assign(grade=PBC["stage"].astype(int).astype(str))
    with pytest.warns(CodingWarning, match="taken as a measurement"):
        table = compare("sex", AdjustedThetaTest(5), data, covariates=["grade"])
    assert "taken as a measurement" in table["note"].iloc[0]
    # Only beside the women's ages does 200 stand out as a code.
    data = PBC.assign(age=PBC["age"].mask(PBC["sex"] == "m", PBC["age"] * 3))
    data.loc[data.query("sex == 'f'").index[0], "age"] = 200
    notes = compare("sex", ThetaTwoSampleTest(5, smooth=True), data, cohorts="age")["note"]
    assert ["far from its other values" in x for x in notes] == [False, True, False]


def test_a_series_in_another_order_is_refused_beside_any_other():
    arrays = {name: PBC[name].to_numpy() for name in ("years", "dead", "trt")}
    for fit in ({"cohorts": PBC["late"]}, {"clusters": PBC["family"]}):
        with pytest.raises(ValueError, match="an index label other than"):
            compare(PBC["sex"][::-1], data=arrays, **fit)
    with pytest.raises(ValueError, match="an index label other than"):
        compare(PBC["sex"][::-1], AdjustedThetaTest(5), arrays, covariates=PBC[["age"]])


def test_levels_that_are_written_alike_keep_a_row_each():
    kinds = np.array([1, "1", "(missing)", None], dtype=object)[np.arange(len(PBC)) % 4]
    table = compare(pd.Series(kinds, PBC.index, name="kind")).loc["kind"]
    assert sorted(table.index) == ["'(missing)'", "'1'", "(missing)", "1"]
    assert (table["size_first"] + table["size_second"]).tolist() == [len(PBC) // 4] * 4


@pytest.mark.parametrize(
    "form", [lambda x: x.date, lambda x: x.astype(str), lambda x: x.to_period()]
)
def test_many_dates_in_any_form_bring_the_advice_to_cut_them(form):
    data = random_frame(0, 1100, censored=False)
    dates = form(pd.date_range("2020", periods=21))[np.arange(1100) // 2 % 21]
    with pytest.warns(CohortWarning, match="21 distinct values.*Cut a measurement into bands"):
        compare_subgroups(ThetaTwoSampleTest(3), "T", groups="G", by=dates, data=data)


@pytest.mark.parametrize(
    ("test", "fit"), [(ThetaTwoSampleTest(5), {}), (AdjustedThetaTest(5), {"covariates": ["age"]})]
)
def test_three_arms_are_taken_a_pair_at_a_time(test, fit):
    data = PBC.assign(trt=PBC["id"] % 3)
    with pytest.raises(InsufficientDataError, match="has 3: 0, 1, 2. Select the rows of two"):
        compare("sex", test, data, **fit)
    assert compare("sex", test, data.query("trt < 2"), **fit)["estimate"].notna().all()


def test_the_table_records_how_it_was_made():
    test = AdjustedThetaTest(5, method="wald", alternative="less")
    attrs = compare("sex", test, covariates=["age"], clusters="id").attrs
    assert [attrs[x] for x in ("method", "alternative", "weighting", "design")] == [
        *("wald", "less", "adjusted for age", f"allowing for {len(PBC)} clusters")
    ]
