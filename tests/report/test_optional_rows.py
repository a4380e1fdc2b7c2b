"""The rows that `include` adds, and the reports of balance and of plans."""

import dataclasses
import pickle

import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from lifelines.statistics import multivariate_logrank_test
from lifelines.utils import qth_survival_times
from scipy import stats

from tests.net.registries import net_test, patients
from tests.report.reading import colon, flat, number
from tests.support import close, dataset, fit_curve, fit_test, mgus, small_samples
from weightedkm import (
    AdjustedKSampleTest,
    AdjustedThetaTest,
    ThetaKSampleTest,
    ThetaTwoSampleTest,
    report,
    screen,
)
from weightedkm.simulation import Cohort, Population, power, progressive_censoring, sample_size

pytestmark = small_samples
ALL = ["at_risk", "quartiles", "rates", "hazard_ratio", "log_rank"]
LUNG = dataset()


def trial(cohorts=None, **options):
    columns = {"groups": "rx", "cohorts": cohorts, "data": colon(), "time_unit": "days"}
    return ThetaKSampleTest(1825, reference="Obs", **options).fit("time", "status", **columns)


def test_the_rows_of_a_trial():
    table, data = report(trial(), [1000, 1825], ALL), colon()
    arm = data.query("rx == 'Lev'")
    assert (
        number(table, "at_risk", group="Lev", time=1000)["estimate"] == (arm["time"] >= 1000).sum()
    )
    kmf = KaplanMeierFitter().fit(arm["time"], arm["status"])
    curves = kmf.survival_function_.join(kmf.confidence_interval_)
    row = number(table, "lower_quartile", group="Lev")
    assert (
        row[["estimate", "lower", "upper"]].tolist()
        == qth_survival_times(0.75, curves).iloc[0].tolist()
    )
    assert number(table, "upper_quartile", group="Lev")["estimate"] == np.inf
    assert number(table, "person_time", group="Lev")["estimate"] == arm["time"].sum()
    row = number(table, "rate", group="Lev")
    ends = stats.chi2.ppf([0.025, 0.975], [322, 324]) / 2
    assert row[["estimate", "lower", "upper"]].tolist() == close([161, *ends] / arm["time"].sum())
    assert row["unit"] == "per day"
    assert "Events per 100 person-years (95% CI) 11.7 (10.0 to 13.7)" in flat(table)
    # From R's coxph.
    row = number(table, "hazard_ratio", group="Lev+5FU", reference="Obs")
    assert row[["estimate", "lower", "upper"]].tolist() == close(
        [0.689554, 0.546367, 0.870266], 2e-6
    )
    assert row["adjusted_p_value"] == close(2 * row["p_value"])
    expected = multivariate_logrank_test(data["time"], data["rx"], data["status"])
    assert number(table, "log_rank")["p_value"] == close(expected.p_value)
    assert "Cox, 1972" in table.methods and "stratified" not in table.methods


def test_the_default_table_keeps_its_rows():
    plain, full = (report(trial(), 1825, x).estimates for x in (None, ALL))
    kept = full[full["quantity"].isin(plain["quantity"])]
    assert kept.reset_index(drop=True).equals(plain)


def test_an_adjusted_test_is_stratified():
    table = report(trial("node4", prevalence="pooled"), include=["hazard_ratio", "log_rank"])
    # From R's coxph and survdiff, with strata(node4).
    assert number(table, "hazard_ratio", group="Lev")["estimate"] == close(0.963188, 1e-6)
    assert number(table, "log_rank")["estimate"] == close(11.5205156, 1e-6)
    assert table.methods.count("stratified by node4") == 2


def test_with_competing_risks_the_hazard_ratio_is_cause_specific():
    test = fit_test(mgus(), {"event_value": 1, "competing_value": 2}, tau=120)
    text = flat(report(test, include=ALL))
    assert "Cause-specific hazard ratio" in text and "Cause-specific log-rank" in text
    assert "Time to 25% cumulative incidence" in text and "At risk at time 120" in text


def test_a_rate_counts_only_the_time_at_risk_and_has_no_false_interval():
    data = LUNG.assign(entry=LUNG["T"] // 3, share=1.5 + LUNG["Z"])
    given = {"entry": "entry", "weights": "share", "weight_type": "sampling"}
    row = number(table := report(fit_curve(data, given), include="rates"), "rate")
    assert row["estimate"] == close(
        data["share"] @ data["E"] / (data["share"] @ (data["T"] - data["entry"]))
    )
    assert np.isnan(row["lower"]) and "no intervals" in table.methods


def test_a_row_that_would_mislead_is_refused_or_left_to_the_other_analyses():
    adjusted = AdjustedThetaTest(365).fit("T", "E", groups="G", covariates=["age"], data=LUNG)
    for result, name, reason in [
        (adjusted, "hazard_ratio", "confounded"),
        (adjusted, "log_rank", "covariates"),
        (net_test(patients(0)), "quartiles", "can rise"),
        (fit_test(LUNG, {"clusters": "age"}), "log_rank", "clusters"),
        (fit_curve(LUNG), "hazard_ratio", "needs a test"),
        (screen("T", "E", groups="Z", data=LUNG, tau=365), "rates", "not for a table"),
        (adjusted, "hazard", "'hazard_ratio'"),
    ]:
        with pytest.raises(ValueError, match=reason):
            report(result, include=name)
    both = report({"Crude": adjusted.unadjusted_, "Adjusted": adjusted}, include="hazard_ratio")
    assert number(both, "hazard_ratio")["analysis"] == "Crude"
    assert any(x.startswith("Adjusted: No hazard ratio") for x in both.footnotes)


def test_a_group_without_events_has_no_hazard_ratio():
    data = LUNG.assign(E=LUNG["E"] * (LUNG["G"] == 1))
    text = flat(report(fit_test(data, tau=365), include=ALL))
    assert "Hazard ratio, G = 1 over G = 2 not estimable" in text


@pytest.mark.parametrize(("kind", "groups"), [(AdjustedThetaTest, "G"), (AdjustedKSampleTest, "Z")])
def test_balance_has_each_groups_means(kind, groups):
    data = LUNG.assign(site=np.where(LUNG.index % 3, "north", "south"))
    test = kind(365, reference=1).fit(
        "T", "E", groups=groups, covariates=["age", "site"], data=data
    )
    table, own = report(test.balance_), data[groups] == 1
    chances = test.diagnostics_["propensity"][own]
    weights = 1 / (1 - chances if groups == "G" else chances)
    for name, values in (("age", data["age"]), ("site = south", data["site"] == "south")):
        for stage, w in (("before", None), ("after", weights)):
            where = {
                "analysis": f"{name}, {stage} weighting",
                "group": f"{groups} = 1",
            }
            assert number(table, "mean", **where)["estimate"] == close(
                np.average(values[own], weights=w)
            )
    gap = number(table, "standardised_difference", analysis="age, after weighting")
    assert gap["estimate"] == test.balance_.loc["age", "weighted"]
    assert (
        "site = south, %" in flat(table)
        and "age" not in flat(report(test.balance_.tail(1))).split()
    )
    assert report(test.balance_.reset_index()).estimates.equals(table.estimates)
    with pytest.raises(ValueError, match="no covariate 'Age'"):
        report(test.balance_.rename({"age": "Age"}))


def test_a_plan_has_a_protocols_paragraph():
    laws = {"new": stats.weibull_min(1.5, scale=6), "old": stats.expon(scale=3)}
    arms = {
        k: progressive_censoring([x] * 2, dropout=stats.expon(scale=20)) for k, x in laws.items()
    }
    plan = sample_size(arms, 0.9, ThetaTwoSampleTest(1), n_draws=30, random_state=0)
    text = report(pickle.loads(pickle.dumps(plan))).methods
    for words in (
        "for a power of 90%",
        "random seed 0",
        "In new, the time to the event is Weibull with shape 1.5 and scale 6.",
        "uniform from 2 to 3 for cohort 1 and uniform from 1 to 2 for cohort 2",
        "In every group, the time to dropout is exponential with mean 20.",
        f"{3 * (1 - np.exp(-1 / 3)):.4f} in old",
        "two-sided p-value was at most 0.05",
        f"{plan.size[0]} subjects in each group",
    ):
        assert words in text


def test_a_plan_for_non_inferiority_states_its_margin_and_level():
    arms = [Population({"all": Cohort(1, stats.expon(scale=5), 4)})] * 2
    result = power(
        arms, [200, 100], ThetaTwoSampleTest(3, reference=1), margin=0.4, n_draws=40, random_state=0
    )
    table = report(result)
    assert (
        "level of 0.025: the interval for group 2 minus group 1 had to lie above -0.4"
        in table.methods
    )
    assert number(table, "power")["estimate"] == result.estimate
    # 300 subjects, of whom 1 - exp(-4 / 5) have the event. The mean of 40 has an error of 1.4.
    assert number(table, "events")["estimate"] == pytest.approx(165.2, abs=5)
    # A result that an earlier release stored has only its fields.
    assert "without its assumptions" in report(dataclasses.replace(result)).methods


def test_a_plan_with_distributions_of_ones_own_claims_no_true_mean():
    class Lifetimes:
        dist = "unknown"

        def rvs(self, size, random_state):
            return random_state.exponential(4, size)

    arms = [Population({"all": Cohort(1, Lifetimes())})] * 2
    text = report(power(arms, 60, ThetaTwoSampleTest(3), n_draws=5, random_state=0)).methods
    assert "drawn by Lifetimes" in text and "nobody is censored" in text and "true" not in text
