"""Permutation and the bootstrap, and their compiled loop against the plain implementation."""

import itertools
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.oracle import crossed_frame, few_followed_on, late_deaths, messy_frame
from tests.support import close, dataset, fit_test, random_frame, small_samples
from weightedkm._core.cohort_model import CohortModel
from weightedkm._core.rmst import Estimand
from weightedkm._inference import resampling, resampling_kernel
from weightedkm._inference.resampled_subjects import list_subjects
from weightedkm.exceptions import InsufficientDataError

pytestmark = small_samples


def labels_for(seed, subjects):
    labels = np.empty(len(subjects.time), dtype=np.uint8)
    resampling_kernel.draw_labels(seed, subjects.blocks, subjects.chosen, subjects.mark, labels)
    return labels


def resampled(data, **options):
    """Return the fit, its subjects, their frame, and the seeds with their statistics."""
    codes = {"event_value": 1, "competing_value": 2} if data["E"].max() == 2 else {}
    if "stage" in data:
        codes |= {"cohorts": ["year", "stage"]}
    state = fit_test(data, codes, n_resamples=30, random_state=0, **options)._fitted
    curves, seeds = state.model.observed, resampling.resampling_seeds(state.options)
    subjects = list_subjects(curves, False, 1, None)
    cohorts = np.unique(curves.table.cohort[curves.counted])[subjects.cohort]
    frame = pd.DataFrame(
        {"T": subjects.time, "E": subjects.kind, "G": subjects.group, "Z": cohorts}
    )
    frame["year"], frame["stage"] = np.divmod(cohorts, 3)
    found = resampling.resampler(curves, state.options, state.comparison.candidates)(seeds)
    return state, subjects, frame, codes, zip(seeds, found, strict=True)


DATA = {
    "ties": random_frame(0, 61, whole=True),
    "tiny cells": random_frame(4, 30),
    "staggered": messy_frame(1, 50, whole=False),
    "thin tails": late_deaths(0, 400).assign(T=lambda x: x["T"] / 2),
    "thin tails with ties": late_deaths(1, 400, whole=True).assign(T=lambda x: x["T"] / 2),
    "a few followed on": few_followed_on(0),
    "competing": messy_frame(2, 70).assign(E=lambda x: x["status"]),
}


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("extrapolate", ["flat", "borrow"])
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
def test_each_permuted_statistic_equals_a_refit(name, extrapolate, options):
    data, options = DATA[name], options | {"extrapolate": extrapolate}
    _, subjects, frame, codes, draws = resampled(data, method="permutation", **options)
    compared, cohorts = 0, frame["Z"]
    for seed, found in draws:
        permuted = frame.assign(G=labels_for(seed, subjects))
        try:
            refit = fit_test(permuted, codes, method="wald", **options)
        except InsufficientDataError as error:
            assert "nobody to borrow" in str(error) or not np.isfinite(found).any()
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
    assert compared >= 26


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("prevalence", ["observed", "pooled", {0: 2, 1: 0, 2: 1}], ids=str)
@pytest.mark.parametrize(
    "options",
    [{"tau": 9, "extrapolate": "borrow"}, {"tau": "adaptive"}, {"tau": "cohort"}],
    ids=str,
)
def test_each_bootstrap_statistic_equals_a_refit(name, prevalence, options):
    if options["tau"] == "cohort" and prevalence == "observed":
        prevalence = {0: 1, 1: 1, 2: 1}
    state, subjects, frame, codes, draws = resampled(
        DATA[name], method="bootstrap", prevalence=prevalence, **options
    )
    copies, weights = np.empty(len(frame), dtype=np.intp), subjects.weights.copy()
    strata = ["G"] if prevalence == "observed" else ["G", "Z"]
    for seed, found in itertools.islice(draws, 8):
        resampling_kernel.draw_copies(seed, subjects, copies, weights)
        drawn = frame.loc[frame.index.repeat(copies)]
        assert drawn.groupby(strata).size().equals(frame.groupby(strata).size())
        shares = dict(zip(frame["Z"].unique(), weights, strict=True))
        sample = fit_test(drawn, codes, tau=99, extrapolate=True, method="wald")._fitted.sample
        rule = "observed" if prevalence == "observed" else shares
        model = CohortModel.of(sample.table, rule, options.get("extrapolate", "flat"), 30)
        for candidate, statistic in zip(state.comparison.candidates, found, strict=True):
            tau = candidate.tau[state.model.counted] if np.ndim(candidate.tau) else candidate.tau
            means = model.areas(tau)
            gap, variance = -np.diff(means.values).item(), means.independent.sum()
            if prevalence == "pooled":
                by_cohort = -np.diff(
                    model.drawn.by_cell(Estimand(tau)).values.reshape(2, -1), axis=0
                )[0]
                variance += weights @ (by_cohort - gap) ** 2 / len(frame)
            if variance > 1e-20:
                assert statistic == close((gap - candidate.estimate.value) / variance**0.5, 1e-8)


CROSSED = {
    "ties": crossed_frame(0, 130),
    "no ties": crossed_frame(1, 130, whole=False),
    "competing": crossed_frame(2, 130).assign(E=lambda x: x["status"]),
    "thin tails": late_deaths(0, 900).assign(
        T=lambda x: x["T"] / 2, year=lambda x: x["Z"], stage=lambda x: x.index // 2 % 3
    ),
}


@pytest.mark.parametrize("name", CROSSED)
@pytest.mark.parametrize("method", ["permutation", "bootstrap"])
@pytest.mark.parametrize("tau", [None, 12])
@pytest.mark.parametrize("prevalence", ["observed", "given"])
def test_each_resample_borrows_within_the_datas_strata(name, method, tau, prevalence):
    shares = {x: (x[0] + 1) * (x != (1, 1)) for x in itertools.product(range(3), repeat=2)}
    options = {
        "extrapolate": "borrow",
        "prevalence": shares if prevalence == "given" else prevalence,
    }
    state, subjects, frame, codes, draws = resampled(
        CROSSED[name], method=method, tau=tau, **options
    )
    assert state.options.borrow_across == 0
    copies, compared = np.empty(len(frame), dtype=np.intp), 0
    for seed, (found,) in itertools.islice(draws, 8):
        drawn, horizon, centre = frame.assign(G=labels_for(seed, subjects)), tau, 0
        if method == "bootstrap":
            resampling_kernel.draw_copies(seed, subjects, copies, subjects.weights.copy())
            drawn = frame.loc[frame.index.repeat(copies)]
            horizon, centre = float(state.tau), state.difference.value
        with suppress(InsufficientDataError):
            refit = fit_test(
                drawn, codes, tau=horizon, method="wald", borrow_across="year", **options
            )
            assert found == close((refit.difference_ - centre) / refit.standard_error_, 1e-8)
            compared += 1
    assert compared


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_the_bootstrap_is_the_equal_tailed_bootstrap_t(alternative):
    rng, n_draws = np.random.default_rng(0), 200_000
    a, b = rng.exponential(1, 15), rng.weibull(4, 40) + 0.7

    def studentized(x, y, centre):
        error = np.sqrt(x.var(axis=-1) / 15 + y.var(axis=-1) / 40)
        return (x.mean(axis=-1) - y.mean(axis=-1) - centre) / error

    gap, observed = a.mean() - b.mean(), studentized(a, b, 0)
    distribution = studentized(rng.choice(a, (n_draws, 15)), rng.choice(b, (n_draws, 40)), gap)
    tails = {
        "less": np.mean(distribution <= observed),
        "greater": np.mean(distribution >= observed),
    }
    data = pd.DataFrame({"T": np.append(a, b), "E": 1, "G": [0] * 15 + [1] * 40, "Z": 0})
    test = fit_test(
        data, method="bootstrap", alternative=alternative, n_resamples=n_draws, random_state=0
    )
    # Four Monte Carlo errors of a difference of two such estimates, doubled for two sides.
    assert test.p_value_ == pytest.approx(
        tails.get(alternative, 2 * min(tails.values())), abs=0.012
    )
    levels = {"two-sided": [0.025, 0.975], "less": [0, 0.95], "greater": [0.05, 1]}[alternative]
    reached = [
        np.mean(distribution > (gap - x) / test.standard_error_) for x in test.confidence_interval_
    ]
    assert reached == pytest.approx(levels, abs=0.003)


@pytest.mark.parametrize("method", ["permutation", "bootstrap"])
def test_the_same_answer_without_the_compiler(method, monkeypatch):
    code = (
        "from tests.support import *; data = random_frame(0, 1000); "
        f"p = fit_test(data, method='{method}', alpha=0.2, n_resamples=19, random_state=0)"
        ".confidence_interval_"
    )
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    run = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", code + "; print(*p)"],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
    )
    compiled = {}
    exec(code, compiled)
    assert [float(x) for x in run.stdout.split()] == close(list(compiled["p"])), run.stderr


def test_every_subset_is_equally_likely():
    labels, seen = np.empty(9, dtype=np.uint8), Counter()
    for seed in np.random.PCG64(0).random_raw(30_000):
        resampling_kernel.draw_labels(seed, np.array([0, 5, 9]), np.array([2, 2]), 1, labels)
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


@pytest.mark.parametrize("method", ["permutation", "bootstrap"])
def test_the_seed_decides_the_answer_and_the_threads_do_not(method):
    def answer(**options):
        test = fit_test(dataset("rossi"), method=method, **options)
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
    with pytest.raises(ValueError, match="the limit for 226 subjects is 100,000,000"):
        fit_test(dataset(), method="bootstrap", n_resamples=10**9)
