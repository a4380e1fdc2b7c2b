"""A test's hazard ratios.

The values from R are those of survival 3.5.3: ``summary(coxph(...))`` and, for the last column,
``cox.zph(fit, terms = FALSE)``. Its robust variances are from ``cluster =`` or ``robust = TRUE``.
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import CoxPHFitter

from tests.support import (
    close,
    dataset,
    fit_test,
    mgus,
    need,
    random_frame,
    rdataset,
    small_samples,
)
from weightedkm import AdjustedThetaTest, LifeTable, ThetaKSampleTest, ThetaTwoSampleTest, _limits
from weightedkm.exceptions import InsufficientDataError, SmallSampleWarning

pytestmark = small_samples
SAMPLING = {"weights": "w", "weight_type": "sampling"}
COLON = {
    "plain": (
        ("time", "observed", {}),
        [0.973714185, 0.784405384, 1.20871087, 0.809174305, 0.666290517],
        [0.689553993, 0.546367288, 0.870265697, 0.00174754902, 0.41669685],
    ),
    "stratified": (
        ("time", "pooled", {}),
        [0.963188245, 0.775897604, 1.19568818, 0.733878872, 0.776993828],
        [0.687960248, 0.545022577, 0.868384766, 0.00164650919, 0.311577313],
    ),
    "many ties": (
        ("years", {0: 1, 1: 3}, {}),
        [0.968598751, 0.780283507, 1.20236239, 0.772395468, 0.623442766],
        [0.692690641, 0.548789761, 0.874324484, 0.00199921861, 0.35547938],
    ),
    "entry": (
        ("years", "pooled", {"entry": "entry"}),
        [0.975499029, 0.785794576, 1.21100143, 0.822115997, 0.916546392],
        [0.744058954, 0.589250764, 0.939538411, 0.012992334, 0.0852288288],
    ),
    "weights": (
        ("years", "pooled", SAMPLING),
        [0.989449688, 0.782120282, 1.25173929, 0.929553093],
        [0.680654457, 0.52747119, 0.878323781, 0.00310328716],
    ),
    "clusters": (
        ("years", "pooled", {"clusters": "family"}),
        [0.968598751, 0.781135517, 1.20105093, 0.771272791],
        [0.692690641, 0.544179805, 0.881731223, 0.00286079057],
    ),
    "weights and entry": (
        ("years", "pooled", {"entry": "entry", **SAMPLING}),
        [0.967018182, 0.764356757, 1.22341322, 0.779862174],
        [0.715801468, 0.554737928, 0.923628466, 0.0101459675],
    ),
    "all three": (
        ("years", "pooled", {"entry": "entry", "clusters": "family", **SAMPLING}),
        [0.967018182, 0.761430593, 1.22811478, 0.783305921],
        [0.715801468, 0.552179109, 0.927908596, 0.0115692577],
    ),
}


def colon():
    """Return the deaths in survival's colon, with made-up weights, families and entry times."""
    data = rdataset("survival", "colon").query("etype == 2")
    years, late = np.ceil(data["time"] / 365.25), data["id"] % 4
    return data.assign(
        years=years, w=0.5 + data["id"] % 7 / 3, family=data["id"] // 3, entry=late * (years > late)
    )


def ratios(time, prevalence, arguments, data=None):
    test = ThetaKSampleTest(reference="Obs", prevalence=prevalence)
    columns = {"groups": "rx", "cohorts": "node4", "data": colon() if data is None else data}
    return test.fit(time, "status", **columns | arguments).hazard_ratios()


@pytest.mark.parametrize("name", COLON)
def test_colon_against_r(name):
    design, *expected = COLON[name]
    found = ratios(*design)
    assert found.index.tolist() == ["Lev", "Lev+5FU"] and found.attrs["reference"] == "Obs"
    assert found.attrs["stratified"] == (name != "plain")
    assert found.attrs["robust"] == (len(expected[0]) == 4)
    assert found.to_numpy()[:, : len(expected[0])] == close(np.array(expected), 1e-7)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_sampling_weights_does_not_matter(scale):
    design, *expected = COLON["weights"]
    found = ratios(*design, colon().assign(w=lambda x: x["w"] * scale))
    assert found.to_numpy()[:, :4] == close(np.array(expected), 1e-7)


def test_competing_risks_are_cause_specific():
    found = fit_test(mgus(), {"event_value": 1, "competing_value": 2}).hazard_ratios()
    expected = [1.06118227, 0.735220643, 1.53165968, 0.751117786, 0.665938682]
    assert found.loc["F"].tolist() == close(expected, 1e-7)
    assert found.attrs["cause_specific"] and found.columns.name.startswith("cause-specific")


def test_paired_eyes_against_r():
    columns = {"groups": "trt", "clusters": "id", "data": rdataset("survival", "diabetic")}
    found = ThetaTwoSampleTest(reference=0).fit("time", "status", **columns).hazard_ratios()
    expected = [0.459950037, 0.344502021, 0.614086489, 1.38869863e-07]
    assert found.loc[1].tolist()[:4] == close(expected, 1e-6)


def test_the_robust_test_of_proportional_hazards_is_near_the_usual_one_for_single_subjects():
    # The two variances estimate the same number, if the model is right.
    data = random_frame(0, 3000, cohorts=1, whole=True).assign(id=range(3000))
    usual, robust = (fit_test(data, x).hazard_ratios().iloc[0] for x in ({}, {"clusters": "id"}))
    assert robust.tolist() == pytest.approx(usual.tolist(), abs=0.02)


@given(st.integers(0, 999), st.booleans())
def test_random_data_against_lifelines_on_the_rows(seed, stratified):
    data = random_frame(seed, 40, cohorts=2, whole=True).assign(T=lambda x: x["T"] - 1)
    prevalence = "pooled" if stratified else "observed"
    found = fit_test(data, tau=3, extrapolate=True, prevalence=prevalence, reference=0, alpha=0.1)
    cox = CoxPHFitter(alpha=0.1, strata="Z" if stratified else None)
    cox.fit(data if stratified else data.drop(columns="Z"), "T", "E")
    expected = cox.summary[["exp(coef)", "exp(coef) lower 90%", "exp(coef) upper 90%", "p"]]
    # lifelines stops early by default.
    assert found.hazard_ratios().iloc[0, :4].tolist() == close(expected.iloc[0].tolist(), 2e-3)


def test_frequencies_engines_and_split_rows_give_what_the_rows_would():
    data, expected = colon(), np.array(COLON["many ties"][1:])
    counts = data.groupby(["years", "status", "rx", "node4"]).size().reset_index(name="n")
    assert ratios("years", "pooled", {"weights": "n"}, counts).to_numpy() == close(expected, 1e-7)
    lazy = need("polars").from_pandas(data[["years", "status", "rx", "node4"]]).lazy()
    assert ratios("years", "pooled", {}, lazy).to_numpy() == close(expected, 1e-7)
    late = data[data["years"] > 2]
    early = data.assign(years=data["years"].clip(upper=2), entry=0)
    early.loc[late.index, "status"] = 0
    split = pd.concat([early, late.assign(entry=2)])
    by_subject = {"clusters": "id"}
    found = ratios("years", "pooled", {"entry": "entry", **by_subject}, split)
    assert found.to_numpy() == close(ratios("years", "pooled", by_subject).to_numpy())


def test_a_standard_for_one_column_stratifies_by_that_column():
    data = colon().assign(nodes=lambda x: x["node4"].map({0: "few", 1: "many"}))
    found = ratios("years", {"few": 1, "many": 1}, {"cohorts": ["sex", "nodes"]}, data)
    assert found.to_numpy() == close(np.array(COLON["many ties"][1:]), 1e-7)


def test_a_cohort_of_no_weight_is_left_out():
    alone = ratios("years", "observed", {}, colon().query("node4 == 1"))
    assert ratios("years", {0: 0, 1: 1}, {}).to_numpy() == close(alone.to_numpy())


def test_a_group_without_events_has_no_ratio_and_leaves_the_others_theirs():
    data = colon()
    data.loc[data["rx"] == "Lev", "status"] = 0
    with pytest.warns(SmallSampleWarning, match="no finite hazard ratio of 'Lev' to Obs"):
        found = ratios("time", "observed", {}, data)
    assert found.loc["Lev"].isna().all()
    two = ratios("time", "observed", {}, data.query("rx != 'Lev'"))
    assert found.loc["Lev+5FU"].tolist() == close(two.iloc[0].tolist())


def test_groups_whose_events_do_not_overlap_are_refused():
    test = ThetaTwoSampleTest().fit([1, 2, 3, 4, 5, 6], groups=list("aaabbb"))
    with pytest.raises(InsufficientDataError, match="no finite hazard ratio"):
        test.hazard_ratios()


def test_one_event_time_has_no_test_of_proportional_hazards():
    test = ThetaTwoSampleTest().fit([1, 2, 1, 2], [1, 0, 1, 0], groups=list("aabb"))
    with pytest.warns(SmallSampleWarning, match="has 1 event, under 10"):
        found = test.hazard_ratios().iloc[0]
    assert found["estimate"] == close(1) and np.isnan(found["proportional_hazards_p_value"])


def test_what_a_cox_model_of_the_groups_cannot_answer_is_refused():
    data = dataset("gbsg2")
    table = LifeTable(pd.DataFrame({"age": range(100), "rate": 0.01}), hazard="rate")
    net = fit_test(data, {"expected": table.match(age="age"), "time_unit": "days"}, tau=1000)
    with pytest.raises(ValueError, match="excess hazard"):
        net.hazard_ratios()
    adjusted = AdjustedThetaTest(1000, n_folds=1)
    adjusted.fit("T", "E", groups="G", covariates=["age"], data=data)
    smooth = fit_test(data, {"cohorts": "age"}, smooth=True, prevalence="pooled")
    for test in (adjusted, smooth):
        with pytest.raises(ValueError, match="would be confounded"):
            test.hazard_ratios()
    plain = fit_test(data).hazard_ratios().to_numpy()
    assert fit_test(data, {"cohorts": "age"}, smooth=True).hazard_ratios().to_numpy() == close(
        plain
    )


@pytest.mark.parametrize("name", _limits.MOST_FOR_COX)
def test_each_limit_of_size(name, monkeypatch):
    monkeypatch.setitem(_limits.MOST_FOR_COX, name, 1)
    with pytest.raises(ValueError, match=f"For hazard ratios, the number of {name} is"):
        ratios("years", "pooled", {"entry": "entry"})
