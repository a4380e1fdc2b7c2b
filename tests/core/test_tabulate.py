"""Each of the ways to count rows, against pandas."""

import numpy as np
import pandas as pd
import pytest

from weightedkm import compare_tests
from weightedkm._core.tabulate import tabulate
from weightedkm._ties import merge_near_ties


@pytest.mark.parametrize("size", [1, 50, 150_000])
@pytest.mark.parametrize("n_cohorts", [1, 128, 40_000])
@pytest.mark.parametrize("kind", ["few days", "many days", "huge", "tenths", "continuous", "noisy"])
def test_counts_equal_a_groupby(size, n_cohorts, kind):
    rng = np.random.default_rng(0)
    time = {
        "few days": rng.integers(20, size=size, dtype=np.uint8),
        "many days": rng.integers(10**6, size=size),
        "huge": rng.integers(10**6, size=size) * 2**32,
        "tenths": rng.integers(100, size=size) / 10,
        "continuous": rng.integers(10**7, size=size) / 7,
        "noisy": rng.integers(1, 5000, size=size) / 10,
    }[kind]
    given = time * (1 + rng.integers(3, size=size) * 4e-16) if kind == "noisy" else time
    event, group, cohort = (
        rng.random(size) < 0.5,
        rng.integers(2, size=size),
        rng.integers(n_cohorts, size=size),
    )
    rows = pd.DataFrame({"g": group, "z": cohort, "t": time, "events": event, "censored": ~event})
    expected = rows.groupby(["g", "z", "t"]).sum().reset_index().to_numpy(float)
    for extras in ({}, {"weight": np.ones(size)}):
        table = tabulate(given, event, group, cohort, range(2), range(n_cohorts), **extras)
        labels = [
            np.array(table.group_labels)[table.group],
            np.array(table.cohort_labels)[table.cohort],
        ]
        found = np.column_stack(
            [*map(table.to_rows, labels), table.time, table.events, table.censored]
        )
        np.testing.assert_allclose(found, expected, rtol=1e-14)
        assert len(np.unique(table.time)) == len(np.unique(time))


def test_only_rounding_error_is_merged():
    times = np.array([0.1 + 0.2, 0.3, 0.3000001, 0.0, 1e-300, 2020.3 - 2020])
    merged = merge_near_ties(times)
    assert merged[0] == merged[1] == merged[5]
    assert merged[2:5].tolist() == times[2:5].tolist()


@pytest.mark.parametrize("extras", [{}, {"weight": np.ones(400_000)}], ids=["plain", "weighted"])
@pytest.mark.parametrize("noise", ["everywhere", "within a cell", "at a last time", "in one pair"])
def test_many_continuous_times_are_tied_wherever_they_lie(noise, extras):
    time = np.random.default_rng(0).uniform(0, 0.29, 400_000)
    group = np.arange(len(time)) % 2
    if noise == "everywhere":
        time[1::2] = time[::2] * (1 + 4e-16)
    elif noise == "in one pair":
        time[:2] = 0.1 + 0.2 - 0.1, 0.2
    else:
        time[[0, 2] if noise == "within a cell" else [0, 1]] = 0.3, 0.1 + 0.2
        time[3:5] = (0.4, 0.5) if noise == "within a cell" else (0.4, 0.1)
    table = tabulate(time, group == 0, group, 0 * group, range(2), range(1), **extras)
    distinct = np.unique(table.time)
    assert np.diff(distinct).min() > 1e-15
    assert table.events.sum() == table.censored.sum() == 200_000


@pytest.mark.parametrize("extras", [{}, {"weight": np.ones(3)}], ids=["plain", "weighted"])
def test_large_whole_times_are_tied_as_fractional_ones_are(extras):
    time, cell = np.array([10**12, 10**12 + 1, 2 * 10**12]), np.zeros(3, int)
    table = tabulate(time, cell == 0, cell, cell, range(1), range(1), **extras)
    assert (table.time.tolist(), table.events.tolist()) == ([1e12, 2e12], [2, 1])


def test_tenths_written_in_two_ways_give_one_log_rank_test_at_any_size():
    rng = np.random.default_rng(0)
    k, group = rng.integers(1, 21, 300_000), np.arange(300_000) % 2
    tenths, whole = (
        compare_tests(time, groups=group)["statistic"]
        for time in (np.where(group, k * 0.1, k / 10), k)
    )
    assert tenths["Stratified log-rank"] == pytest.approx(whole["Log-rank"], rel=1e-6)
    assert tenths.tolist() == pytest.approx(whole.tolist(), rel=1e-6)
