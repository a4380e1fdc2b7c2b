"""The two-sample test: identities, horizon rules and refusals."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.reference_values import REFERENCE
from tests.support import close, dataset, fit_test, random_frame, small_samples
from weightedkm import ThetaTwoSampleTest
from weightedkm.exceptions import FollowUpWarning, InsufficientDataError, SmallSampleWarning


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_without_censoring_it_is_welchs_t_test(alternative):
    data = random_frame(2, 301, censored=False)
    test = fit_test(data, alternative=alternative, alpha=0.1)
    samples = [part["T"] for _, part in data.groupby("G")]
    expected = stats.ttest_ind(*samples, equal_var=False, alternative=alternative)
    assert [test.statistic_, test.p_value_] == close([expected.statistic, expected.pvalue])
    assert test.confidence_interval_ == close(tuple(expected.confidence_interval(0.9)))
    assert test.tau_ == data["T"].max()


def test_one_cohort_is_the_usual_test_of_restricted_means():
    # R survival 3.5-3: summary(survfit(Surv(time, status) ~ sex), rmean = 365), ECOG 0 to 2.
    means, errors = (
        np.array([243.656777621352, 297.465409532037]),
        np.array([10.3942868631345, 10.7913239788001]),
    )
    test = fit_test(dataset(), {"cohorts": None}, tau=365, method="wald")
    z = (means[0] - means[1]) / np.hypot(*errors)
    assert [test.statistic_, test.p_value_] == close([z, 2 * stats.norm.cdf(z)])
    margin = stats.norm.isf(0.025) * np.hypot(*errors / means)
    assert test.ratio_confidence_interval_ == close(
        tuple(means[0] / means[1] * np.exp([-margin, margin]))
    )


def test_welch_from_the_groups_variances():
    first, second = REFERENCE["lung"]["groups"]
    described = [
        (x["area"], x["area_se"] * x["n"] / (x["n"] - 1) ** 0.5, x["n"]) for x in (first, second)
    ]
    expected = stats.ttest_ind_from_stats(*described[0], *described[1], equal_var=False)
    assert fit_test(dataset(), tau=365).p_value_ == close(expected.pvalue)


def test_the_order_is_categorical_else_sorted():
    data = dataset()
    flipped = fit_test(data.assign(G=pd.Categorical(data["G"], [3, 2, 1])))
    assert (flipped.groups_, flipped.difference_) == ((2, 1), close(-fit_test(data).difference_))


def test_predict_and_summary():
    expected = REFERENCE["lung"]
    test = fit_test(dataset(), tau=365)
    curves = np.array([group["survival"] for group in expected["groups"]])
    predicted = test.predict(expected["times"])
    assert predicted.columns.tolist() == [1, 2, "difference"]
    assert close(np.vstack([curves, curves[0] - curves[1]])) == predicted.to_numpy().T
    areas = [group["area"] for group in expected["groups"]]
    assert test.restricted_means_["estimate"].tolist() == close(areas)
    row = test.summary.iloc[0]
    assert [row["difference"], row["ratio"]] == close([areas[0] - areas[1], areas[0] / areas[1]])


def test_a_tau_past_the_limit_is_refused_with_the_cell_named():
    message = r"cohort 0 of group 2 \(27 subjects\) is last observed at 821.*extrapolate=True"
    with pytest.raises(InsufficientDataError, match=message):
        fit_test(dataset(), tau=900)
    test = fit_test(dataset(), tau=900, extrapolate=True)
    with pytest.warns(FollowUpWarning):
        gaps = test.predict(np.arange(900))["difference"]
    assert test.difference_ == close(gaps.sum())


@small_samples
def test_a_curve_that_reaches_zero_is_known_for_ever():
    test = ThetaTwoSampleTest(tau=50).fit([1, 2, 3, 5], groups=list("aabb"))
    assert test.difference_ == -2.5


def test_a_tiny_cell_that_shortens_the_default_tau_is_named():
    data = pd.concat([dataset(), pd.DataFrame({"T": [150], "E": [0], "G": [1], "Z": [9]})])
    message = r"leaves out 72% .* cohort 9 of group 1 \(1 subject\) is last observed at 150"
    with pytest.warns(FollowUpWarning, match=message):
        assert fit_test(data).tau_ == 150


@pytest.mark.parametrize(
    ("time", "event", "groups", "message"),
    [
        ([1, 2, 3], [1, 1, 1], "aaa", "exactly two groups, but groups has 1"),
        ([1, 2, 3], [1, 1, 1], "abc", "ThetaKSampleTest"),
        ([1, 2, 3, 4], [0, 0, 0, 0], "aabb", "no events before tau"),
        ([1, 1, 2, 2], [1, 1, 1, 1], "aabb", "zero variance"),
        ([0.1] * 7 + [0.7] * 7, [1] * 14, "a" * 7 + "b" * 7, "zero variance"),
        ([1, 2, 3], [1, 1, 1], "abb", "one subject"),
    ],
)
def test_data_that_cannot_be_tested(time, event, groups, message):
    with pytest.raises(InsufficientDataError, match=message):
        cohorts = np.arange(len(time)) % 3
        ThetaTwoSampleTest().fit(time, event, groups=list(groups), cohorts=cohorts)


@pytest.mark.parametrize("method", ["welch", "wald", "theorem"])
def test_small_groups_are_pointed_to_the_permutation_test(method):
    with pytest.warns(SmallSampleWarning, match="has 20 subjects.*method='permutation'"):
        fit_test(random_frame(0, 40, censored=False), method=method)


@small_samples
def test_a_result_that_hangs_on_one_last_event_warns():
    # The 59 others of group 0 are censored by time 6, so the death at 7 takes its curve to 0.
    first = pd.DataFrame({"T": np.append(np.linspace(1, 6, 59), 7), "E": np.arange(60) % 2, "G": 0})
    second = pd.DataFrame({"T": np.linspace(1, 200, 60), "E": 1, "G": 1})
    data = pd.concat([first.assign(E=first["E"] * (first.index % 3 == 2)), second]).assign(Z=0)
    with pytest.warns(FollowUpWarning, match=r"group 0 \(60 subjects\) falls from 0.\d+ to 0 at 7"):
        test = fit_test(data, tau=200)
    with pytest.warns(FollowUpWarning, match=r"leaves out 83%.*unobserved.*last observed at 7"):
        assert fit_test(data).tau_ == 7
    with pytest.warns(FollowUpWarning, match="Choose a tau before"):
        test.fitters_[0].restricted_mean(200)


def test_thin_shared_cells_warn_and_few_events_do_not():
    assert fit_test(dataset(), tau=30).likelihood_ratio_
    thin = pd.DataFrame({"T": [5, 6, 7, 8], "E": 1, "G": [1, 1, 2, 2], "Z": 9})
    with pytest.warns(SmallSampleWarning, match="lean on cohort 9"):
        fit_test(pd.concat([dataset(), thin]), prevalence="pooled")


@pytest.mark.parametrize(
    "options",
    [
        {"tau": 0},
        {"tau": -1},
        {"tau": np.inf},
        {"tau": np.nan},
        {"tau": "365"},
        {"tau": True},
        {"tau": [1, 2]},
        {"tau": pd.Timedelta(days=5)},
        {"method": "logrank"},
        {"alpha": 5},
        {"alternative": "two_sided"},
        {"prevalence": "shared"},
        {"prevalence": [1, 1, 1]},
        {"prevalence": {0: 1, 1: 1}},
        {"prevalence": {0: 1, 1: 1, 2: -1}},
        {"prevalence": {0: 1, 1: 1, 2: 1, 7: 1}},
        {"prevalence": {0: 0, 1: 0, 2: 0}},
        {"extrapolate": "no"},
        {"n_resamples": 0},
        {"tau_grid": [100]},
        {"random_state": -1, "method": "permutation"},
        {"n_jobs": 0, "method": "permutation"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit_test(dataset(), **options)


@small_samples
def test_every_combination_answers_coherently_or_gives_its_reason():
    data = dataset().assign(
        w=lambda x: 1 + x["age"] % 3, entry=lambda x: x["T"] // 9 * (x["age"] % 2)
    )
    fits = [{}, {"weights": "w"}, {"weights": "w", "weight_type": "sampling"}, {"entry": "entry"}]
    for method, tau, prevalence, alternative, fit in itertools.product(
        ["welch", "wald", "theorem", "permutation", "calonesurv"],
        [None, 300, "adaptive", "cohort"],
        ["observed", "pooled", {0: 2, 1: 1, 2: 0}],
        ["two-sided", "less", "greater"],
        fits,
    ):
        shared, plain = prevalence != "observed", fit in fits[:2]
        allowed = {
            "theorem": plain and not shared and tau != "adaptive",
            "calonesurv": plain and not shared and tau is None,
            "permutation": plain,
        }.get(method, True) and (shared or tau != "cohort")
        options = {
            "method": method,
            "tau": tau,
            "prevalence": prevalence,
            "alternative": alternative,
        }
        if not allowed:
            with pytest.raises(ValueError, match=r"\. (Use|Pass|Drop) "):
                fit_test(data, fit, **options)
            continue
        test = fit_test(data, fit, **options, n_resamples=39, random_state=0)
        lower, upper = test.confidence_interval_
        assert (test.p_value_ <= 0.05) == (not lower <= 0 <= upper), options
        assert test.ratio_confidence_interval_[0] < test.ratio_ < test.ratio_confidence_interval_[1]
        assert "nan" not in test._repr_html_()


def test_calonesurv_needs_an_event_in_each_group():
    data = random_frame(0).assign(E=lambda x: x["E"] & (x["G"] == 0))
    with pytest.raises(InsufficientDataError, match="group 1 has no events"):
        fit_test(data, method="calonesurv")


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_small_unequal_groups_are_advised_the_bootstrap_in_any_unit(unit):
    data = random_frame(0, 60, censored=False).assign(T=lambda x: x["T"] * unit)
    with pytest.warns(SmallSampleWarning, match="Use method='bootstrap'"):
        fit_test(data.assign(G=data.index < 15))
