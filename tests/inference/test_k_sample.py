"""More than two groups."""

import numpy as np
import pytest
from scipy import stats

from tests.support import close, dataset, fit_test, random_frame, small_samples
from weightedkm import ThetaKSampleTest
from weightedkm._inference.distributions import adjust


def fit(data, **options):
    return ThetaKSampleTest(**options).fit("T", "E", groups="G", cohorts="Z", data=data)


@small_samples
def test_without_censoring_it_is_welchs_anova():
    # R 4.2: oneway.test(week ~ pmax(1, pmin(prio, 4)), rossi), with every time taken as an event.
    test = fit(
        dataset("rossi").assign(E=1, G=lambda x: x["prio"].clip(1, 4)), likelihood_ratio=False
    )
    assert [test.statistic_, *test.degrees_of_freedom_, test.p_value_] == close(
        [3.83522260777759, 3, 186.402194227689, 0.0107204405428092]
    )


@small_samples
def test_pairs_are_t_tests():
    data = random_frame(0, 300, groups=3, censored=False)
    samples = [part["T"] for _, part in data.groupby("G")]
    for (first, second), row in fit(data, likelihood_ratio=False).pairwise_.iterrows():
        expected = stats.ttest_ind(samples[first], samples[second], equal_var=False)
        assert [row.p_value, row.lower, row.upper] == close(
            [expected.pvalue, *expected.confidence_interval()]
        )


@pytest.mark.parametrize("method", ["welch", "wald"])
@pytest.mark.parametrize("options", [{}, {"prevalence": "pooled", "tau": "cohort"}])
def test_two_groups_are_the_two_sample_test(method, options):
    many, two = (
        fit(dataset(), method=method, **options),
        fit_test(dataset(), method=method, **options),
    )
    assert [many.statistic_, many.p_value_] == close([two.statistic_**2, two.p_value_])


def test_pairs_share_the_shortest_horizon():
    data = dataset("gbsg2").rename(columns={"G": "Z", "Z": "G"})
    test = fit(data)
    assert test.tau_ == test.summary["tau"].iloc[0] == 2205
    pair = fit_test(data.query("G != 'III'"), tau=2205, likelihood_ratio=True)
    assert test.pairwise_.loc[("I", "II"), "p_value"] == close(pair.p_value_)
    assert test.pairwise_["adjusted_p_value"].min() == close(3 * test.pairwise_["p_value"].min())


def test_adjustments_by_hand():
    p_values = np.array([0.04, 0.01, 0.03, 0.9])
    assert adjust(p_values, "holm").tolist() == close([0.09, 0.04, 0.09, 0.9])
    assert adjust(p_values, "bh").tolist() == close([0.16 / 3, 0.04, 0.16 / 3, 0.9])


@pytest.mark.parametrize("options", [{"tau": "adaptive"}, {"method": "permutation"}])
def test_options_for_two_groups_only(options):
    with pytest.raises(ValueError, match="ThetaTwoSampleTest"):
        fit(dataset(), **options)
