"""The likelihood ratio for few events.

The figures on flchain, pbc and the risks of 0 in 100 and 20 in 1,000 come from a separate prototype
of the formulas in docs/method.md. The rest is checked against `Naive`, which transcribes those
formulas and leaves every search to SciPy. Both take head counts for the sizes, which is right
without censoring. `test_exposed_size.py` has the rest.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from tests.support import close, dataset, fit_test, rdataset, small_samples
from weightedkm import (
    AdjustedThetaTest,
    LifeTable,
    ThetaKSampleTest,
    ThetaTwoSampleTest,
    WeightedKaplanMeierFitter,
    compare_subgroups,
    compare_tests,
    screen,
    theta_test,
)
from weightedkm._inference.likelihood_ratio import Proportions
from weightedkm._inference.two_sample import compare_two
from weightedkm.exceptions import SmallSampleWarning

MGUS = {"durations": "futime", "event_observed": "death", "groups": "mgus"}


def risks(*groups):
    """Return uncensored groups, each given as its events and size. Events come at 1, up to 2."""
    parts = [
        pd.DataFrame({"E": np.arange(size) < events, "G": k})
        for k, (events, size) in enumerate(groups)
    ]
    return pd.concat(parts, ignore_index=True).eval("T = 2 - E").assign(Z=0)


class Naive:
    """Groups whose estimates are ``top * (1 - p)``, with the Welch variances `V` of p."""

    def __init__(self, p, V, n, d, top=1.0, rho_bar=None):
        p, V, n, d = (np.array(x, dtype=float) for x in (p, V, n, d))
        d = d * ((p > 1e-12) & (p < 1) & (V > 0))
        rho = np.array([n[k] * V[k] / (p[k] * (1 - p[k])) if d[k] else 0 for k in range(len(n))])
        self.rho_bar = rho_bar or (d @ rho / d.sum() if d.any() else 1)
        self.N = n * (d + 5) / (d * rho + 5 * self.rho_bar)
        self.x, self.nu, self.top = (self.N * p + 0.25) / (self.N + 0.5), n - 1, top + 0 * n
        self.dof = (1 / self.N).sum() ** 2 / (1 / self.N**2 / self.nu).sum()

    @classmethod
    def of_counts(cls, *groups, rho_bar=None):
        d, n = np.transpose(groups)
        return cls(d / n, d / n * (1 - d / n) / (n - 1), n, d, rho_bar=rho_bar)

    def deviance(self, pi):
        return 2 * self.N @ (special.rel_entr(self.x, pi) + special.rel_entr(1 - self.x, 1 - pi))

    def least(self, shares, low, high):
        """Return the least deviance of the `shares` lost at u, for u between two bounds."""

        def deviance(logit):
            return self.deviance(np.array(shares(low + (high - low) * special.expit(logit))))

        return optimize.minimize_scalar(
            deviance, bounds=(-60, 30), method="bounded", options={"xatol": 1e-10}
        ).fun

    def of_difference(self, gap):
        low, high = max(0, -gap), min(self.top[1], self.top[0] - gap)
        return self.least(lambda u: 1 - [u + gap, u] / self.top, low, high)

    def of_risk_ratio(self, ratio):
        return self.least(lambda u: [ratio * u, u], 0, min(1, 1 / ratio))

    def p_value(self, deviance):
        return 2 * stats.t.sf(np.sqrt(deviance), self.dof)


def welch_anova(G, weights, dof):
    k = len(weights)
    A = ((1 - weights / weights.sum()) ** 2 / dof).sum()
    return stats.f.sf(G / (k - 1 + 2 * A * (k - 2) / (k + 1)), k - 1, (k**2 - 1) / (3 * A))


def test_no_events_in_100_against_20_in_1000():
    data = risks((0, 100), (20, 1000))
    test = fit_test(data, tau=2)
    table = test.difference_at(1, "risk_difference")
    expected = [-0.02, -0.029259, 0.008427, 0.124932]
    found = table[["estimate", "lower", "upper", "p_value"]].iloc[0].tolist()
    assert found == pytest.approx(expected, abs=5e-7)
    assert table.attrs["likelihood_ratio"] == [1]
    ratio = test.difference_at(1, "risk_ratio").iloc[0]
    assert [ratio.estimate, ratio.lower, ratio.p_value] == close([0, 0, found[-1]])
    naive = Naive.of_counts((0, 100), (20, 1000))
    assert naive.p_value(naive.of_risk_ratio(ratio.upper)) == close(0.05, 1e-6)
    reverse = fit_test(data, tau=2, reference=0).difference_at(1, "risk_ratio").iloc[0]
    assert reverse[["estimate", "lower", "upper"]].tolist() == close(
        [np.inf, 1 / ratio.upper, np.inf]
    )


@small_samples
@pytest.mark.usefixtures("head_counts")
def test_flchain_with_head_counts():
    data = rdataset("survival", "flchain")
    test = ThetaTwoSampleTest(1826, reference=0).fit(**MGUS, data=data)
    assert test.p_value_ == pytest.approx(0.0314568, abs=5e-8)
    assert test.confidence_interval_ == pytest.approx((7.7067, 105.0642), abs=5e-5)
    ends = test.restricted_means_.loc[1, ["lower", "upper"]].tolist()
    assert ends == pytest.approx([1714.063, 1808.002], abs=5e-4)


@small_samples
def test_flchain_by_every_route():
    data = rdataset("survival", "flchain")
    test = ThetaTwoSampleTest(1826, reference=0).fit(**MGUS, data=data)
    assert test.likelihood_ratio_ and test.summary.index.tolist() == ["welch"]
    assert "likelihood ratio" in test._repr_html_()
    numbers = [*test.confidence_interval_, test.p_value_]
    again = pickle.loads(pickle.dumps(test))
    assert again.summary.equals(test.summary) and again.likelihood_ratio_

    options = {"tau": 1826, "reference": 0, "data": data}
    several = ThetaKSampleTest(1826, reference=0).fit(**MGUS, data=data)
    assert [several.p_value_, several.statistic_] == close([test.p_value_, test.statistic_**2])
    subgroups = compare_subgroups(test, **MGUS, by="sex", data=data)
    rows = [screen(**MGUS, **options).loc[1], compare_tests(**MGUS, **options).loc["Theta"]]
    for row in [*rows, subgroups.iloc[0]]:
        assert "likelihood ratio" in row["note"]
    for row in [*rows, subgroups.iloc[0], several.pairwise_.iloc[0]]:
        assert row[["lower", "upper", "p_value"]].tolist() == close(numbers)
    a, b = (data[data["mgus"] == x] for x in (1, 0))
    result = theta_test(a.futime, b.futime, a.death, b.death, tau=1826)
    assert result.likelihood_ratio
    assert 2 * stats.t.sf(result.test_statistic, result.degrees_of_freedom) == close(test.p_value_)

    alone = WeightedKaplanMeierFitter().fit(a.futime, a.death).restricted_mean(1826)
    assert alone.likelihood_ratio and test.restricted_means_.attrs["likelihood_ratio"] == [1]
    assert test.restricted_means_.loc[1, ["lower", "upper"]].tolist() == close(
        list(alone.confidence_interval)
    )


@pytest.mark.parametrize("options", [{"likelihood_ratio": False}, {"method": "wald"}])
def test_doing_without_warns_and_gives_the_released_numbers(options):
    data = rdataset("survival", "flchain")
    with pytest.warns(SmallSampleWarning, match="is skewed.*likelihood_ratio='auto'"):
        test = ThetaTwoSampleTest(1826, reference=0, **options).fit(**MGUS, data=data)
    with pytest.warns(SmallSampleWarning, match="is skewed"):
        test.difference_at(1826)
    with pytest.warns(SmallSampleWarning, match="is skewed"):
        screen(**MGUS, data=data, tau=1826, **options)
    assert not test.likelihood_ratio_
    if "likelihood_ratio" in options:
        assert test.p_value_ == pytest.approx(0.00266, abs=5e-6)
        assert test.confidence_interval_ == pytest.approx((25.52, 118.40), abs=5e-3)
    normal = pytest.approx([1731.77, 1821.75], abs=5e-3)
    assert test.restricted_means_.loc[1, ["lower", "upper"]].tolist() == normal
    fitter = WeightedKaplanMeierFitter().fit("futime", "death", data=data.query("mgus == 1"))
    with pytest.warns(SmallSampleWarning, match="too narrow"):
        assert fitter.restricted_mean(1826, likelihood_ratio=False).confidence_interval == normal


@small_samples
@pytest.mark.usefixtures("head_counts")
def test_pbc_by_stage():
    data = rdataset("survival", "pbc").dropna(subset="stage").eval("dead = status == 2")
    for rule, expected in (("auto", 3.25058e-8), (False, 8.93e-7)):
        test = ThetaKSampleTest(1000, likelihood_ratio=rule)
        test.fit("time", "dead", groups="stage", data=data)
        assert test.p_value_ == pytest.approx(
            expected, rel=2e-6 if test.likelihood_ratio_ else 1e-3
        )


@pytest.mark.parametrize("name", ["lung", "gbsg2", "rossi"])
def test_ordinary_data_do_not_switch(name):
    test, released, forced = (
        fit_test(dataset(name), likelihood_ratio=x) for x in ("auto", False, True)
    )
    assert not test.likelihood_ratio_ and test.summary.equals(released.summary)
    assert forced.likelihood_ratio_ and forced.standard_error_ == test.standard_error_
    assert forced.statistic_ == pytest.approx(test.statistic_, rel=0.05)


COUNTS = st.integers(5, 3000).flatmap(lambda n: st.tuples(st.integers(1, n - 1), st.just(n)))


@small_samples
@given(COUNTS, COUNTS, st.sampled_from([0.2, 0.05, 0.001]))
def test_each_limit_is_where_the_test_starts_to_reject(first, second, alpha):
    test = fit_test(risks(first, second), tau=2, alpha=alpha, likelihood_ratio=True)
    naive = Naive.of_counts(first, second)
    difference, ratio = (test.difference_at(1, x).iloc[0] for x in ("survival", "risk_ratio"))
    if abs(naive.of_difference(0)) > 1:
        assert difference.p_value == close(naive.p_value(naive.of_difference(0)), 1e-6)
    for end in ("lower", "upper"):
        assert naive.p_value(naive.of_difference(difference[end])) == close(alpha, 1e-4)
        assert naive.p_value(naive.of_risk_ratio(ratio[end])) == close(alpha, 1e-4)
    rejects = test.p_value_ < alpha
    for (lower, upper), null in (
        (test.confidence_interval_, 0),
        (test.ratio_confidence_interval_, 1),
        (test.time_lost_ratio_confidence_interval_, 1),
    ):
        assert rejects == (not lower <= null <= upper)


def test_every_limit_is_on_the_boundary_however_lopsided_the_groups():
    # Without its safeguard, Newton's method can circle for ever where a group has no events.
    rng, shape = np.random.default_rng(0), (2, 20_000)
    size, critical = 10 ** rng.uniform(0.3, 9, shape), rng.uniform(0.5, 13, shape[1])
    lost = rng.choice([0, 1e-6, 0.01, 0.5, 0.99, 1], shape)
    ceiling, ones = rng.choice([1, 1.3], shape), np.ones(shape)
    groups = Proportions(lost, ceiling, ones, size - 1, size, ones)
    pi = groups._furthest(np.array([[1.0], [-1.0]]) * ceiling, critical)
    N, x = groups.binomial
    inside = np.minimum(pi, 1 - pi).min(axis=0) > 1e-9
    G = (2 * N * (special.kl_div(x, pi) + special.kl_div(1 - x, 1 - pi))).sum(axis=0)
    assert inside.mean() > 0.5 and G[inside] == close(critical[inside] ** 2, 1e-4)
    assert np.isfinite(groups.least_deviance()).all()


def test_one_sided_tests_are_the_two_sided_tests_halves():
    data = risks((1, 100), (60, 1000))
    both = fit_test(data, tau=2, alpha=0.1)
    greater, less = (fit_test(data, tau=2, alternative=x) for x in ("greater", "less"))
    assert [greater.p_value_, less.p_value_] == close([both.p_value_ / 2, 1 - both.p_value_ / 2])
    assert greater.confidence_interval_ == close((both.confidence_interval_[0], np.inf))
    assert less.ratio_confidence_interval_ == close((0, both.ratio_confidence_interval_[1]))
    lost = both.time_lost_ratio_confidence_interval_
    assert greater.time_lost_ratio_confidence_interval_ == close((0, lost[1]))
    for measure, open_end in (("risk_difference", -np.inf), ("risk_ratio", 0)):
        row, two = (x.difference_at(1, measure).iloc[0] for x in (greater, both))
        assert [row.lower, row.upper, row.p_value] == close([open_end, two.upper, two.p_value / 2])


def test_the_added_quarter_is_no_evidence_against_a_group_without_events():
    counts = pd.DataFrame({"T": [2, 1, 2], "E": [0, 1, 0], "G": [0, 1, 1], "n": [100, 10, 1e10]})
    test = ThetaTwoSampleTest(2).fit("T", "E", groups="G", weights="n", data=counts)
    assert test.p_value_ > 0.3
    assert test.confidence_interval_[0] < 0 < test.difference_ <= test.confidence_interval_[1]


def test_the_rule_and_its_bonferroni_correction():
    # gamma is 0.062, which is 0.47 at z = 1.96, and over 0.6 from two comparisons on.
    groups = [(30, 300), (60, 600)]
    N, pi = Naive.of_counts(*groups).N, 0.1
    gamma = (1 - 2 * pi) * (N[0] ** -2 - N[1] ** -2) / np.sqrt(pi * (1 - pi) * (1 / N).sum() ** 3)
    assert gamma * 1.96**3 < 0.6 < gamma * stats.norm.isf(0.025 / 2) ** 3
    assert fit_test(risks(*groups), tau=2).difference_at(1).attrs["likelihood_ratio"] == []
    data = risks(groups[0], *groups)
    data = data.assign(T=np.where(data["E"], 1e-9, 2))
    for levels, switches in (([1, 2], False), ([0, 1, 2], True)):
        table = screen("T", "E", groups="G", data=data[data["G"].isin(levels)], tau=2, reference=2)
        assert table.attrs["likelihood_ratio"] == switches


@small_samples
@given(COUNTS, COUNTS)
def test_two_groups_switch_where_the_rule_says(first, second):
    naive = Naive.of_counts(first, second)
    N, pi = naive.N, naive.N @ naive.x / naive.N.sum()
    gamma = (1 - 2 * pi) * (N[0] ** -2 - N[1] ** -2) / np.sqrt(pi * (1 - pi) * (1 / N).sum() ** 3)
    data = risks(first, second).assign(T=lambda x: np.where(x["E"], 0, 2))
    for test in (ThetaTwoSampleTest(2), ThetaKSampleTest(2)):
        test.fit("T", "E", groups="G", data=data)
        assert test.likelihood_ratio_ == (abs(gamma) * stats.norm.isf(0.025) ** 3 > 0.6)


def test_several_groups_of_which_two_have_no_events():
    groups = [(0, 60), (0, 200), (9, 300), (40, 900)]
    data = risks(*groups).assign(T=lambda x: np.where(x["E"], 0, 2))
    test, naive = ThetaKSampleTest(2).fit("T", "E", groups="G", data=data), Naive.of_counts(*groups)
    G = naive.least(lambda u: [u] * 4, 0, 1)
    assert test.p_value_ == close(welch_anova(G, naive.N, naive.nu), 1e-8)
    assert test.pairwise_.notna().all().all()
    pair = Naive.of_counts(*groups[1::2])
    assert test.pairwise_.loc[(1, 3), "p_value"] == close(pair.p_value(pair.of_difference(0)), 1e-8)
    with pytest.warns(SmallSampleWarning, match="zero variance"):
        at_one = test.difference_at(1)["p_value"].to_numpy()
    assert np.isnan(at_one[0]) and at_one[1:] == close(test.pairwise_["p_value"].to_numpy()[1:])


def test_cohorts_subgroups_and_their_interaction():
    strata = [[(1, 60), (20, 400)], [(9, 70), (12, 500)], [(0, 55), (30, 300)]]
    data = pd.concat([risks(*x).assign(Z=z) for z, x in enumerate(strata)], ignore_index=True)
    data["T"] = np.where(data["E"], 0, 1)
    test = fit_test(data, tau=1)
    cohorts = test.difference_by_cohort()
    subgroups = compare_subgroups(test, "T", "E", groups="G", by="Z", data=data).loc["Z"]
    assert cohorts.attrs["likelihood_ratio"] == [0, 1, 2]
    assert cohorts[["lower", "upper"]].to_numpy() == close(subgroups[["lower", "upper"]].to_numpy())
    own = Naive.of_counts(*strata[1])
    assert own.p_value(own.of_difference(cohorts.loc[1, "lower"])) == close(0.05, 1e-6)

    rho_bar = Naive.of_counts(*np.concatenate(strata)).rho_bar
    cells = [Naive.of_counts(*x, rho_bar=rho_bar) for x in strata]
    G = optimize.minimize_scalar(
        lambda gap: sum(x.of_difference(gap) for x in cells), bounds=(-0.2, 0.2), method="bounded"
    ).fun
    weights, dof = np.array([[1 / (1 / x.N).sum(), x.dof] for x in cells]).T
    found = test.interaction_test()
    assert found.likelihood_ratio and found.p_value == close(welch_anova(G, weights, dof), 1e-5)
    assert subgroups["interaction_p_value"].tolist() == close([found.p_value] * 3, 1e-8)
    with pytest.warns(SmallSampleWarning, match="parts of its difference"):
        test.decompose()


def test_the_adaptive_test_takes_each_horizons_root():
    data = rdataset("survival", "flchain")
    fixed = [
        ThetaTwoSampleTest(x, likelihood_ratio=True).fit(**MGUS, data=data) for x in (900, 1826)
    ]
    test = ThetaTwoSampleTest("adaptive", tau_grid=[900, 1826]).fit(**MGUS, data=data)
    best = min(fixed, key=lambda x: x.p_value_)
    assert test.likelihood_ratio_ and (test.tau_, test.statistic_) == close(
        (best.tau_, best.statistic_)
    )
    assert best.p_value_ < test.p_value_ < 2 * best.p_value_
    assert (test.p_value_ < 0.05) == (
        not test.confidence_interval_[0] < 0 < test.confidence_interval_[1]
    )


@small_samples
def test_net_survival_is_measured_down_from_its_value_without_deaths():
    groups, rates = [(2, 80), (150, 900)], np.array([0.01, 0.12])
    table = LifeTable(pd.DataFrame({"age": range(100), "rate": rates.repeat(50)}), hazard="rate")
    data = risks(*groups).eval("age = 20 + 50 * G\nT = T * 365")
    net = {"expected": table.match(age="age"), "time_unit": "days"}
    row = fit_test(data, net, tau=730).difference_at(365).iloc[0]
    # Everyone in a group has the same weight, so net survival is survival over expected survival.
    d, n = np.transpose(groups)
    naive = Naive(d / n, d / n * (1 - d / n) / (n - 1), n, d, top=np.exp(rates * 365 / 365.25))
    assert row.p_value == close(naive.p_value(naive.of_difference(0)), 1e-4)
    for end in (row.lower, row.upper):
        assert naive.p_value(naive.of_difference(end)) == close(0.05, 1e-4)


def test_pairs_keep_the_variance_and_dof_of_their_differences():
    rng = np.random.default_rng(0)
    first = rng.uniform(4, 6, 60)
    times = np.append(first, 1.3 * first - 1.5 + rng.normal(0, 0.05, 60))
    given = {"groups": np.repeat([0, 1], 60), "clusters": np.tile(np.arange(60), 2)}
    test = ThetaTwoSampleTest(10, likelihood_ratio=True).fit(times, **given)
    paired = stats.ttest_rel(first, times[60:])
    assert test.confidence_interval_ == pytest.approx(paired.confidence_interval(), abs=0.003)


@small_samples
def test_an_adjusted_mean_past_tau_keeps_welchs_test():
    data = risks((2, 150), (30, 600)).assign(x=np.arange(750) % 7)
    test = AdjustedThetaTest(2).fit("T", "E", groups="G", covariates=["x"], data=data)
    assert test.likelihood_ratio_
    # Weighted residuals can carry such an estimate past its bound. Here it is put there.
    fit = test._fitted
    fit.model.estimate.values[fit.model.estimate.spans[0]] += 0.05
    moved = compare_two(fit.model, fit.options)
    assert moved.proportions is None and moved.p_value == close(moved.chosen.estimate.p_value())
    assert any("outside 0 to tau" in x.message for x in moved.cautions)


def test_what_is_still_warned_of():
    assert fit_test(risks((3, 25), (60, 500)), tau=2).likelihood_ratio_
    with pytest.warns(SmallSampleWarning, match="15 subjects, under 20"):
        fit_test(risks((2, 15), (60, 500)), tau=2)
    with pytest.warns(SmallSampleWarning, match="25 subjects, under 50"):
        fit_test(risks((24, 25), (480, 500)).eval("T = 10 - 9 * E"), tau=10)
    data = risks((10, 100), (30, 300)).astype({"T": float})
    data.loc[10:94, "T"] = 1.5
    test = fit_test(data, tau=2)
    test.difference_at(1.5)
    with pytest.warns(SmallSampleWarning, match="At time 2, censoring has left only 5 at risk"):
        test.difference_at([1, 2])


@small_samples
def test_two_groups_switch_where_the_skewness_says():
    expected, found = [], []
    for other in range(100, 210, 10):
        # A tenth have the event, and lose half of their time.
        n = np.array([100, other])
        naive = Naive([0.05] * 2, 0.09 / 4 / (n - 1), n, n / 10)
        (a, b), pi = 1 / naive.N, naive.N @ naive.x / naive.N.sum()
        gamma = (1 - 2 * pi) * (a**2 - b**2) / np.sqrt(pi * (1 - pi) * (a + b) ** 3)
        expected.append(abs(gamma) * stats.norm.ppf(0.975) ** 3 > 0.6)
        found.append(fit_test(risks((10, 100), (other // 10, other)), tau=2).likelihood_ratio_)
    assert found == expected and any(found) and not all(found)


def test_bad_settings():
    with pytest.raises(ValueError, match="likelihood_ratio is 'yes'. Give 'auto', True or False"):
        fit_test(dataset(), likelihood_ratio="yes")
    with pytest.raises(ValueError, match="goes with method='welch'"):
        fit_test(dataset(), likelihood_ratio=True, method="permutation")


@small_samples
def test_a_root_against_the_estimate_is_capped_alike_on_both_sides():
    # 0 of 20 is fewer than 1 of 100,000, but the added quarter of an event points the other way.
    groups = [(0, 20), (1, 100_000)]
    first, second = (fit_test(risks(*x), tau=2).statistic_ for x in (groups, groups[::-1]))
    assert (first, second) == (-1, 1)


@pytest.mark.parametrize("ceilings", [(2.0, 1.0), (1.0, 2.0)])
@pytest.mark.parametrize("lost", [(0.55, 0.02), (0.02, 0.55)])
def test_equality_under_unequal_ceilings(ceilings, lost):
    """Net survival's case: SciPy finds the common estimate of least deviance."""
    p, T, n = np.array(lost), np.array(ceilings), np.full(2, 200.0)
    naive = Naive(p, p * (1 - p) / n, n, n * p)
    ours = Proportions(*(x[:, None] for x in (p, T, np.ones(2), n - 1, n, n * p)))
    assert ours.least_deviance().item() == close(naive.least(lambda u: 1 - u / T, 0, 1), 1e-7)


@small_samples
@pytest.mark.parametrize("weight", [1e9, 1e13, 1e15, 4e15])
@pytest.mark.parametrize("row", range(6))
def test_a_huge_frequency_leaves_the_p_value_and_the_interval_in_agreement(weight, row):
    data = pd.DataFrame({"T": [1, 2, 3, 1.5, 2.5, 3], "E": [1, 1, 0] * 2, "G": [0, 0, 0, 1, 1, 1]})
    data["n"] = np.where(data.index == row, weight, 20)
    test = ThetaTwoSampleTest(3).fit("T", "E", groups="G", weights="n", data=data)
    at_a_time = test.difference_at(2.75)[["lower", "upper", "p_value"]].iloc[0]
    for lower, upper, p_value in [(*test.confidence_interval_, test.p_value_), at_a_time]:
        assert (p_value < 0.05) == (not lower <= 0 <= upper)
        # The other group's 60 subjects set the precision.
        assert upper - lower < 0.6
