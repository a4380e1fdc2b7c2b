"""The permutation test, and its compiled loop against the plain implementation."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import close, dataset, fit_test, random_frame, small_samples
from weightedkm._inference import permutation, permutation_kernel
from weightedkm.exceptions import InsufficientDataError

pytestmark = small_samples


def labels_for(seed, subjects):
    labels = np.empty(len(subjects.time), dtype=np.uint8)
    permutation_kernel.draw_labels(seed, subjects.blocks, subjects.chosen, subjects.mark, labels)
    return labels


@pytest.mark.parametrize(
    "data", [random_frame(0, 61, whole=True), random_frame(4, 30)], ids=["ties", "tiny cells"]
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tau": 9},
        {"tau": "adaptive"},
        {"tau": "adaptive", "tau_grid": [4, 9], "prevalence": "pooled"},
        {"prevalence": "pooled"},
        {"prevalence": "pooled", "tau": "cohort"},
        {"prevalence": {0: 2, 1: 0, 2: 1}, "tau": "adaptive"},
    ],
    ids=str,
)
def test_each_permuted_statistic_equals_a_refit(data, options):
    options = options | {"extrapolate": True}
    state = fit_test(data, method="permutation", n_resamples=40, random_state=0, **options)._fitted
    table = state.sample.table
    compiled = permutation.permuted_statistics(table, state.prevalence, state.options)
    subjects = permutation.list_subjects(table, state.prevalence)
    cohorts = np.unique(table.cohort[state.prevalence.weights > 0]).repeat(
        np.diff(subjects.offsets)
    )
    compared = 0
    for seed, found in zip(permutation.permutation_seeds(state.options), compiled, strict=True):
        permuted = pd.DataFrame(
            {"T": subjects.time, "E": subjects.event, "G": labels_for(seed, subjects), "Z": cohorts}
        )
        try:
            refit = fit_test(permuted, method="wald", **options)
        except InsufficientDataError:
            assert not np.isfinite(found).any()
            continue
        expected = [x.estimate.statistic for x in refit._fitted.comparison.candidates]
        found = found[np.isfinite(found)]
        assert [found.min(), found.max(), found[-1]] == close(
            [min(expected), max(expected), expected[-1]]
        )
        if "prevalence" in options:
            kept = data[data["Z"].isin(cohorts)]
            assert Counter(zip(permuted["G"], permuted["Z"], strict=True)) == Counter(
                zip(kept["G"], kept["Z"], strict=True)
            )
        compared += 1
    assert compared >= 35


def test_every_subset_is_equally_likely():
    labels, seen = np.empty(9, dtype=np.uint8), Counter()
    for seed in np.random.PCG64(0).random_raw(30_000):
        permutation_kernel.draw_labels(seed, np.array([0, 5, 9]), np.array([2, 2]), 1, labels)
        seen[labels.tobytes()] += 1
    assert len(seen) == 10 * 6
    assert stats.chisquare(list(seen.values())).pvalue > 0.001


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_the_p_value_estimates_the_full_enumeration(alternative):
    time = np.array([1.0, 2, 2, 6, 3, 5, 8, 9, 14, 20])

    def statistic(first):
        a, b = time[list(first)], np.delete(time, first)
        return (a.mean() - b.mean()) / np.sqrt(a.var() / len(a) + b.var() / len(b))

    every = np.array([statistic(first) for first in itertools.combinations(range(10), 4)])
    oriented = {"two-sided": np.abs(every), "less": -every, "greater": every}[alternative]
    exact = np.mean(oriented >= oriented[0] - 1e-12)
    data = pd.DataFrame({"T": time, "E": 1, "G": [0] * 4 + [1] * 6, "Z": 0})
    test = fit_test(
        data, method="permutation", alternative=alternative, n_resamples=99_999, random_state=0
    )
    assert abs(test.p_value_ - exact) < 4 * np.sqrt(exact * (1 - exact) / 99_999)


def test_the_seed_decides_the_answer_and_the_threads_do_not():
    def answer(**options):
        test = fit_test(dataset("rossi"), method="permutation", **options)
        return test.p_value_, test.confidence_interval_

    assert (
        answer(random_state=1)
        == answer(random_state=1, n_jobs=3)
        == answer(random_state=1, n_jobs=-1)
    )
    assert answer(random_state=1) != answer(random_state=2)
    for make in (np.random.default_rng, np.random.RandomState):
        assert answer(random_state=make(1)) == answer(random_state=make(1))


def test_too_few_resamples_give_an_honest_interval():
    test = fit_test(dataset(), method="permutation", n_resamples=9, random_state=0)
    assert (test.p_value_, test.confidence_interval_) == (0.1, (-np.inf, np.inf))


def test_a_sample_too_large_to_permute_is_refused():
    with pytest.raises(ValueError, match="Use method='welch'"):
        fit_test(dataset(), {"weights": [10**6] * 226}, method="permutation")
