"""What a paper reports. Values from R are those of expected_values.R."""

import datetime as dt
import inspect

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lifelines.exceptions import StatisticalWarning
from scipy import stats

from tests.support import close, dataset, fit_curve, fit_test, random_frame, rdataset, small_samples
from weightedkm import (
    ThetaKSampleTest,
    ThetaTwoSampleTest,
    WeightedKaplanMeierFitter,
    compare_tests,
    screen,
    theta_test,
)
from weightedkm.exceptions import FollowUpWarning, InsufficientDataError, SmallSampleWarning

LUNG = dataset()


def test_the_table_at_times_is_that_of_r():
    table = fit_curve(LUNG.assign(Z=0)).survival_table([365, 100, 200])
    counts = table[["at_risk", "events", "censored"]].T.to_numpy().tolist()
    assert counts == [[195, 144, 65], [30, 40, 49], [1, 11, 30]]
    assert table["lower"].tolist() == close(
        [0.815568830343601, 0.620878218691058, 0.341848174728792]
    )
    assert table["upper"].tolist() == close(
        [0.905198620381699, 0.742857188567242, 0.482393825561409]
    )
    by_group = fit_test(LUNG).survival_table([100, 200])
    assert by_group.loc[2].equals(fit_curve(LUNG[LUNG["G"] == 2]).survival_table([100, 200]))


def test_medians_are_those_of_r():
    medians = fit_test(LUNG.assign(Z=0)).medians_
    assert medians.to_numpy().tolist() == [[283, 212, 310, False], [426, 345, 524, False]]
    wkm = WeightedKaplanMeierFitter().fit(range(1, 41), [1] * 5 + [0] * 34 + [1])
    with pytest.warns(FollowUpWarning, match="One event .* by 87.5 percentage points"):
        assert wkm.percentile_confidence_interval() == (40, np.inf)


def test_the_difference_at_five_years_in_the_colon_trial():
    # From R's survfit.
    colon = rdataset("survival", "colon").query("etype == 2 and rx != 'Lev'")
    test = ThetaTwoSampleTest(method="wald", reference="Lev+5FU")
    row = test.fit("time", "status", groups="rx", data=colon).difference_at(1825).iloc[0]
    gap, error = -0.1083461571, 0.0394969411
    expected = [gap, error, *stats.norm.interval(0.95, gap, error), 2 * stats.norm.cdf(gap / error)]
    assert row.tolist() == close(expected, 2e-8)


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_without_censoring_a_difference_at_a_time_is_a_t_test_of_proportions(alternative):
    data = random_frame(0, censored=False)
    alive = [x["T"].gt(5).astype(float) for _, x in data.groupby("G")]
    expected = stats.ttest_ind(*alive, equal_var=False, alternative=alternative)
    test = fit_test(data, alternative=alternative)
    row = test.difference_at(5).iloc[0]
    assert row["lower":].tolist() == close([*expected.confidence_interval(), expected.pvalue])
    with pytest.warns(SmallSampleWarning, match="zero variance"):
        assert np.isnan(test.difference_at(0)["p_value"].item())


@small_samples
def test_the_ratio_of_time_lost():
    times, groups = np.array([1, 2, 3, 4, 5, 6, 3, 4, 6, 7, 8, 9]), [0] * 6 + [1] * 6
    lost = np.maximum(5 - times, 0).reshape(2, 6)
    error = np.sqrt((lost.var(axis=1) / 6 / lost.mean(axis=1) ** 2).sum())
    test = ThetaTwoSampleTest(5, "wald").fit(times, groups=groups)
    assert test.time_lost_ratio_ == close(10 / 3)
    ends = np.exp(stats.norm.interval(0.95, np.log(10 / 3), error))
    assert test.time_lost_ratio_confidence_interval_ == close(tuple(ends))
    # A first group that lives less loses more.
    less = ThetaTwoSampleTest(5, "wald", alternative="less").fit(times, groups=groups)
    assert less.time_lost_ratio_confidence_interval_ == close(
        (10 / 3 * np.exp(-stats.norm.isf(0.05) * error), np.inf)
    )
    none_lost = ThetaTwoSampleTest(3, "wald").fit(times, groups=groups)
    assert none_lost.time_lost_ratio_ == np.inf


def test_time_lost_up_to_each_cohorts_own_horizon():
    test = fit_test(LUNG, tau="cohort", prevalence="pooled")
    lost = test.tau_ @ LUNG["Z"].value_counts(normalize=True) - test.restricted_means_["estimate"]
    assert test.time_lost_ratio_ == close(lost.iloc[0] / lost.iloc[1])


@small_samples
@pytest.mark.parametrize("prevalence", ["pooled", {0: 2, 1: 1, 2: 3}], ids=str)
def test_welchs_correction_is_by_cell_with_shared_weights(prevalence):
    data = random_frame(1, 30, censored=False)
    data = data.drop(data.query("G == 0 and Z == 0").index[1:])
    cells = data.groupby(["G", "Z"])["T"]
    sizes, means, variances = (
        x.unstack().to_numpy() for x in (cells.size(), cells.mean(), cells.var())
    )
    weights = sizes.sum(axis=0) if prevalence == "pooled" else np.array([*prevalence.values()])
    weights, gaps = weights / weights.sum(), means[0] - means[1]
    parts, freedom = np.nan_to_num(weights**2 * variances / sizes), np.maximum(sizes - 1, 1)
    if prevalence == "pooled":
        parts = np.append(parts, weights @ (gaps - weights @ gaps) ** 2 / len(data))
        freedom = np.append(freedom, len(data) - 1)
    distribution = stats.t(
        parts.sum() ** 2 / (parts**2 / freedom).sum(), weights @ gaps, parts.sum() ** 0.5
    )
    test = fit_test(data, prevalence=prevalence)
    assert test.confidence_interval_ == close(distribution.interval(0.95))
    several = ThetaKSampleTest(prevalence=prevalence).fit(
        "T", "E", groups="G", cohorts="Z", data=data
    )
    assert [several.p_value_, several.pairwise_["p_value"].item()] == close([test.p_value_] * 2)


def test_the_small_sample_warning_names_the_method_that_suits():
    data = random_frame(0, 80, censored=False)
    with pytest.warns(SmallSampleWarning, match="Use method='permutation'"):
        fit_test(data)
    with pytest.warns(SmallSampleWarning, match="Use method='bootstrap'"):
        fit_test(data.assign(G=data.index % 4 == 0))


def test_empty_cells_are_counted_and_listed():
    data = LUNG.assign(Z=LUNG["Z"] + 10 * (LUNG["Z"] > 0) * (LUNG["G"] == 1))
    message = "4 of 10 cells are empty: group 1 has nobody in .*; group 2 .*drops the adjustment"
    with pytest.raises(InsufficientDataError, match=message):
        fit_test(data, prevalence="pooled")


def test_the_reference_is_subtracted():
    plain, flipped = fit_test(LUNG), fit_test(LUNG, reference=1)
    assert (flipped.groups_, flipped.difference_) == ((2, 1), close(-plain.difference_))
    assert fit_test(LUNG, reference=2).summary.equals(plain.summary)
    with pytest.raises(
        ValueError, match="reference='men' is not a level of groups. Choose from 1, 2"
    ):
        fit_test(LUNG, reference="men")
    every, against = (
        ThetaKSampleTest(365, reference=x).fit(
            "T", "E", groups="Z", data=LUNG.assign(Z=LUNG["Z"] + 1)
        )
        for x in (None, 1)
    )
    assert against.pairwise_.index.tolist() == [(2, 1), (3, 1)]
    assert against.pairwise_["difference"].tolist() == close(
        -every.pairwise_["difference"].to_numpy()[:2]
    )
    assert against.p_value_ == close(every.p_value_)


def test_the_time_unit_names_numbers_and_converts_timedeltas(capsys):
    days, expected = pd.to_timedelta(LUNG["T"], unit="D"), fit_test(LUNG, tau=365.25).difference_
    for data, tau in (
        (LUNG.assign(T=days), 1),
        (LUNG.assign(T=LUNG["T"] / 365.25), pd.Timedelta(days=365.25)),
    ):
        test = fit_test(data, {"time_unit": "years"}, tau=tau)
        assert test.difference_ == close(expected / 365.25)
        test.print_summary()
        assert "up to 1 year " in capsys.readouterr().out
    assert fit_curve(LUNG, {"time_unit": "cycles"}).survival_table(5).attrs["time_unit"] == "cycles"
    with pytest.raises(ValueError, match="cannot be converted to time_unit='cycles'"):
        fit_curve(LUNG.assign(T=days), {"time_unit": "cycles"})


@small_samples
def test_compare_tests_keeps_the_rows_that_it_can_compute():
    # Statistics from R's survdiff, and with entry from the score test of an exact coxph.
    table = compare_tests(
        range(1, 8), [0] + [1] * 6, groups=list("AABABAB"), cohorts=list("xyyyyyy")
    )
    assert "no events before tau" in table.loc["Theta", "note"]
    assert table.loc["Stratified log-rank", ["statistic", "p_value"]].tolist() == close(
        [0.48488, 0.48622], 1e-5
    )
    table = compare_tests(range(1, 7), groups=list("aabbcc"))
    assert table.loc["Log-rank", "statistic"] == close(7.2504, 1e-5)
    assert table.loc["Theta", "statistic"] == close(12)
    table = compare_tests("T", "E", groups="Z", cohorts="G", data=LUNG)
    assert table.loc["Stratified log-rank", "statistic"] == close(18.9882185061866)
    table = compare_tests("T", "E", groups="G", data=LUNG, entry=LUNG["T"] * (LUNG["age"] % 4) // 8)
    assert table.loc["Log-rank", "statistic"] == close(9.11211127853925)
    weights = {"weights": LUNG["age"] / 7, "weight_type": "sampling"}
    with pytest.warns(StatisticalWarning, match="does not allow for sampling weights"):
        table = compare_tests("T", "E", groups="G", cohorts="Z", data=LUNG, **weights)
    assert table["p_value"].dropna().iloc[0] == fit_test(LUNG, weights).p_value_
    assert table["p_value"].notna().sum() == 2


def test_the_functions_take_every_argument_of_the_test():
    def names(function):
        return {x.removesuffix("_A") for x in inspect.signature(function).parameters}

    wanted = (names(ThetaTwoSampleTest) | names(ThetaTwoSampleTest().fit)) - {"group_col"}
    # These two stand beside lifelines' rank tests, which know nothing of net survival.
    assert wanted - names(compare_tests) == {"expected"}
    assert wanted - names(theta_test) == {"groups", "data", "expected"}
    assert wanted - names(screen) <= {"tau_grid", "smooth"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: fit_test(LUNG, {"strata": "Z"}),
            "ThetaTwoSampleTest.fit has no argument 'strata'. Use cohorts=",
        ),
        (lambda: fit_test(LUNG, {"alpha": 0.1}), r"ThetaTwoSampleTest\(alpha=...\)"),
        (lambda: fit_curve(LUNG, {"cohort": "Z"}), "WeightedKaplanMeierFitter.fit .* Use cohorts="),
        (lambda: fit_curve(LUNG, {"competing_value": 2}), "WeightedAalenJohansenFitter"),
        (lambda: theta_test([1], [2], strata=[1]), "theta_test has no .* Use cohorts_A="),
    ],
)
def test_an_unknown_keyword_is_explained(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@small_samples
def test_sizes_past_their_limits_are_refused():
    time = np.arange(1.0, 20_001)
    with pytest.raises(ValueError, match="20,000 levels.*5,000.*ID column"):
        ThetaKSampleTest().fit(time, groups=time)
    with pytest.raises(ValueError, match="20,000 levels.*ID column"):
        screen(time, groups=time, tau=5)
    with pytest.raises(ValueError, match="ID column"):
        _ = WeightedKaplanMeierFitter().fit(time, cohorts=time).cohort_survival_functions_
    row = np.arange(24_000)
    columns = {"groups": row % 2, "cohorts": row // 4}
    with pytest.raises(ValueError, match="up to 5,000 cohorts"):
        ThetaTwoSampleTest().fit(np.sqrt(row), **columns).interaction_test()
    with pytest.raises(ValueError, match="is 6,000; the limit is 5,000"):
        ThetaTwoSampleTest().fit(np.sqrt(row), **columns, clusters=row // 2).difference_by_cohort()


@small_samples
def test_many_groups_are_compared_pair_by_pair():
    data = random_frame(0, 3000, groups=300, censored=False)
    pairs = ThetaKSampleTest(likelihood_ratio=False).fit("T", "E", groups="G", data=data).pairwise_
    expected = stats.ttest_ind(*(data["T"][data["G"] == x] for x in (7, 250)), equal_var=False)
    assert (len(pairs), pairs.loc[(7, 250), "p_value"]) == (300 * 299 // 2, close(expected.pvalue))


def test_a_short_horizon_of_predict_points_to_the_fitters_tau():
    data = pd.concat([LUNG, pd.DataFrame({"T": [150], "E": [0], "Z": [9]})])
    with pytest.warns(FollowUpWarning, match="fitter's tau"):
        fit_curve(data).predict([[0]])
    expected = fit_curve(LUNG[LUNG["Z"] == 0]).restricted_mean(365).estimate
    assert fit_curve(data, tau=365).predict([[0]]) == close([expected])


@small_samples
def test_labels_in_options_are_spelled_as_in_the_data():
    days = {code: dt.date(2020, 1, 1 + code) for code in range(3)}
    data = pl.DataFrame({**LUNG[["T", "E", "G"]], "Z": LUNG["Z"].map(days).tolist()})
    by_date, by_code = ({key(x): 1 + x for x in days} for key in (days.get, int))
    assert (
        fit_test(data, prevalence=by_date).p_value_ == fit_test(LUNG, prevalence=by_code).p_value_
    )
    assert fit_curve(data, prevalence=by_date).predict(99) == fit_curve(
        LUNG, prevalence=by_code
    ).predict(99)
    coded = LUNG["G"].map({1: b"men", 2: b"women"})
    assert fit_test(LUNG.assign(G=coded), reference=b"men").groups_ == ("women", "men")


def test_a_predicted_curve_reads_single_precision_as_written():
    times = np.float32([0.1, 0.7, 0.9, 1.0])
    (curve,) = (
        WeightedKaplanMeierFitter()
        .fit([[0]] * 4, [(x, 1) for x in times])
        .predict_survival_function([[0]])
    )
    assert curve(times[1]) == 0.5
