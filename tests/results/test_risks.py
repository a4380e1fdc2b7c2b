"""Risk differences and ratios, the direction of differences, median follow-up, and Gray's test."""

import re

import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from lifelines.exceptions import StatisticalWarning
from scipy import stats

from tests.support import close, dataset, fit_test, mgus, random_frame, rdataset, small_samples
from weightedkm import ThetaKSampleTest, compare_tests
from weightedkm.exceptions import FollowUpWarning, SmallSampleWarning

CAUSES = {"event_value": 1, "competing_value": 2}


def printed(estimator, capsys):
    estimator.print_summary()
    return capsys.readouterr().out


def test_without_censoring_the_risk_ratio_is_that_of_two_proportions():
    data = random_frame(0, censored=False)
    (a, n), (b, m) = ((x["T"].le(5).sum(), len(x)) for _, x in data.groupby("G"))
    expected = stats.contingency.relative_risk(a, n, b, m)
    test = fit_test(data, method="wald")
    row = test.difference_at(5, measure="risk_ratio").iloc[0]
    assert row[["estimate", "lower", "upper"]].tolist() == close(
        [expected.relative_risk, *expected.confidence_interval()]
    )
    row, error = (
        test.difference_at(5, measure="risk_difference").iloc[0],
        np.sqrt(a * (n - a) / n**3 + b * (m - b) / m**3),
    )
    assert row.tolist()[:4] == close(
        [a / n - b / m, error, *stats.norm.interval(0.95, a / n - b / m, error)]
    )


@pytest.mark.parametrize("measure", ["risk_difference", "risk_ratio"])
def test_a_one_sided_alternative_keeps_its_meaning(measure):
    test = fit_test(dataset(), alternative="less")  # Men, the first group, do worse.
    row = test.difference_at(365, measure=measure).iloc[0]
    two_sided = fit_test(dataset()).difference_at(365, measure=measure)["p_value"].item()
    assert row["p_value"] == close(two_sided / 2)
    assert row["upper"] == np.inf
    assert row["estimate"] > row["lower"] > (measure == "risk_ratio")


def test_a_ratio_with_pooled_weights_allows_for_their_covariance():
    test = fit_test(dataset(), method="wald", prevalence="pooled")
    risks = 1 - test.predict(365).to_numpy()[0, :2]
    first, second = test.survival_table(365)["standard_error"] ** 2
    covariance = (first + second - test.difference_at(365)["standard_error"].item() ** 2) / 2
    variance = first / risks[0] ** 2 + second / risks[1] ** 2 - 2 * covariance / risks.prod()
    row = test.difference_at(365, measure="risk_ratio").iloc[0]
    assert row["standard_error"] / row["estimate"] == close(np.sqrt(variance))


@pytest.mark.parametrize("measure", ["survival", "risk_difference", "risk_ratio"])
def test_each_pair_of_several_groups_is_the_test_of_two(measure):
    colon = (
        rdataset("survival", "colon")
        .query("etype == 2")
        .rename(columns={"time": "T", "status": "E", "rx": "G", "sex": "Z"})
    )
    test = ThetaKSampleTest(reference="Obs").fit("T", "E", groups="G", cohorts="Z", data=colon)
    table = test.difference_at([365, 1826], measure=measure)
    two = fit_test(colon.query("G != 'Lev'"), reference="Obs").difference_at(1826, measure=measure)
    assert table.index.names == ["timeline", "first", "second"]
    assert table.loc[1826, "Lev+5FU", "Obs"].tolist() == close(
        [*two.iloc[0], 2 * two["p_value"].item()]
    )


@small_samples
def test_without_the_likelihood_ratio_a_risk_of_zero_has_no_ratio_interval():
    test = fit_test(dataset(), reference=1, likelihood_ratio=False)
    with pytest.warns(SmallSampleWarning, match="a group's risk is 0"):
        row = test.difference_at(5, measure="risk_ratio").iloc[0]
    assert row.isna().all()
    with pytest.raises(ValueError, match="measure is 'odds'"):
        fit_test(dataset()).difference_at(5, measure="odds")


@small_samples
def test_with_competing_risks_every_table_says_its_direction(capsys):
    test = fit_test(mgus(), CAUSES, tau=120, reference="F")
    risks = test.predict(120)
    by_risk = test.difference_at(120, measure="risk_difference")
    assert by_risk["estimate"].item() == close(risks["M"].item() - risks["F"].item())
    assert by_risk.columns.name == "risk in M minus F"
    for table in (risks, test.difference_at(120)):
        assert table.columns.name == "difference: incidence in F minus M"
    for table in (
        test.summary,
        test.difference_by_cohort(),
        test.difference_by_horizon(),
        test.decompose(),
    ):
        assert table.columns.name == "difference: time lost in F minus M"
    means = test.restricted_means_
    assert means["time_lost_lower"].tolist() == close((120 - means["upper"]).tolist())
    text = printed(test, capsys)
    assert "a difference (M minus F) of" in text
    assert "favours" not in text
    several = ThetaKSampleTest(120).fit("T", "E", groups="G", data=mgus(), **CAUSES)
    assert several.pairwise_.index.tolist() == [("F", "M")]
    assert several.pairwise_.columns.name == "difference: time lost in second minus first"
    assert re.search(
        r"pair +difference in time lost.*\nF minus M +1\.29 ", printed(several, capsys)
    )


def test_the_summary_keeps_the_declared_order_and_gives_each_mean_its_interval(capsys):
    test = ThetaKSampleTest(1825, reference="I").fit("T", "E", groups="Z", data=dataset("gbsg2"))
    rows = re.findall(r"^(I+) +\d+ +\d+ +(\S+) +(\S+) to (\S+)", printed(test, capsys), re.M)
    assert [x[0] for x in rows] == ["I", "II", "III"]
    expected = test.restricted_means_.loc["I", ["estimate", "lower", "upper"]].round(2)
    assert [float(x) for x in rows[0][1:]] == expected.tolist()


def test_median_follow_up_is_the_reverse_kaplan_meier_median(capsys):
    data = dataset("gbsg2")
    test = fit_test(data)
    for estimator, rows in ((test, data), (test.fitters_[1], data.query("G == 'yes'"))):
        median = KaplanMeierFitter().fit(rows["T"], 1 - rows["E"]).median_survival_time_
        assert re.search(f"median follow-up +{median:.0f}, by reverse", printed(estimator, capsys))


@pytest.mark.parametrize(
    ("cause", "expected"), [(1, [1.19450783, 1.7373054]), (2, [11.65125901, 23.4719845])]
)
def test_grays_test_is_that_of_cmprsk(cause, expected):
    given = {"groups": "G", "cohorts": "Z", "data": mgus(), "tau": 120}
    table = compare_tests("T", "E", **given, event_value=cause, competing_value=3 - cause)
    assert table["statistic"].iloc[-2:].tolist() == pytest.approx(expected, abs=5e-8)
    assert table.index[-2:].tolist() == ["Gray", "Stratified Gray"]
    assert table.loc["Gray", "p_value"] == close(stats.chi2.sf(expected[0], 1), 1e-7)


@small_samples
def test_grays_test_of_four_groups_is_that_of_cmprsk():
    # cuminc(futime, event, abo, strata = sex, cencode = "censored") in cmprsk 2.2-11.
    given = {
        "groups": "abo",
        "cohorts": "sex",
        "data": rdataset("survival", "transplant"),
        "tau": 300,
    }
    table = compare_tests(
        "futime", "event", **given, event_value="ltx", competing_value=["death", "withdraw"]
    )
    assert table["statistic"].iloc[-2:].tolist() == pytest.approx(
        [38.94364299, 39.54977677], abs=5e-8
    )


def test_a_test_that_does_not_apply_is_no_matter_of_sample_size():
    data = mgus().assign(entry=lambda x: x["T"] / 2 * (x.index % 9 == 0))
    for given, reason in (({"entry": "entry"}, "delayed entry"), ({"clusters": "id"}, "clusters")):
        with pytest.warns(StatisticalWarning, match=f"does not allow for {reason}") as raised:
            table = compare_tests("T", "E", groups="G", data=data, tau=120, **CAUSES, **given)
        assert [x.category for x in raised] == [StatisticalWarning]
        assert np.isnan(table.loc["Gray", "p_value"])


def test_one_call_warns_once_of_extrapolation():
    test = fit_test(dataset())
    with pytest.warns(FollowUpWarning) as raised:
        test.predict(1000)
    assert len(raised) == 1
