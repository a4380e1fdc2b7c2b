"""Screening."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import close, fit_curve, fit_test, random_frame, small_samples
from weightedkm import screen
from weightedkm._fit import long_screens, screening
from weightedkm.exceptions import SmallSampleWarning

DATA = random_frame(0, 1500, groups=5, whole=True).assign(
    w=np.random.default_rng(0).uniform(0.1, 2, 1500), entry=lambda x: x["T"] // 3 * (x.index % 2)
)


def run(data=DATA, **arguments):
    return screen("T", "E", **{"groups": "G", "cohorts": "Z", "data": data, "tau": 10} | arguments)


@pytest.mark.parametrize("reference", [None, 2])
@pytest.mark.parametrize(
    ("fit", "options"),
    [
        ({}, {}),
        ({}, {"prevalence": "pooled", "alternative": "less"}),
        ({}, {"prevalence": {0: 1, 1: 2, 2: 0}, "method": "wald"}),
        ({}, {"method": "permutation", "n_resamples": 99, "random_state": 3}),
        ({"weights": "w", "weight_type": "sampling"}, {}),
        ({"entry": "entry"}, {}),
    ],
    ids=str,
)
def test_rows_equal_the_single_tests(reference, fit, options):
    table = run(reference=reference, **fit, **options)
    assert sorted(table.index) == [0, 1, 2, 3, 4]
    for level, row in table.dropna().iterrows():
        rows = DATA if reference is None else DATA[DATA["G"].isin([level, reference])]
        test = fit_test(rows.assign(G=rows["G"] != level), fit, tau=10, **options)
        own = test.fitters_[0]
        expected = [
            own.predict(10),
            own.restricted_mean(10).estimate,
            test.difference_,
            test.standard_error_,
            *test.confidence_interval_,
            test.p_value_,
        ]
        assert row["survival":"p_value"].tolist() == close(expected)
        assert row["size"] == 300


def test_ranking_and_adjustment():
    table = run()
    assert table["difference"].is_monotonic_increasing
    assert run(alternative="greater")["difference"].is_monotonic_decreasing
    assert table["adjusted_p_value"].tolist() == close(
        stats.false_discovery_control(table["p_value"])
    )
    holm = run(adjustment="holm", reference=0)
    assert holm["adjusted_p_value"].min() == close(4 * holm["p_value"].min())
    assert (holm.index[-1], holm["note"].iloc[-1]) == (0, "the reference")
    assert holm.loc[0, "survival"] == close(fit_curve(DATA.query("G == 0")).predict(10))


def test_a_level_that_cannot_be_tested_keeps_its_row():
    extra = pd.DataFrame({"T": [3, 4, 5], "E": [1, 0, 1], "G": [7, 7, 8], "Z": [0, 0, 9]})
    with pytest.warns(SmallSampleWarning, match="Of 7 levels, 2 could not be tested"):
        table = run(pd.concat([DATA, extra]), reference=0)
    assert "last observed at 4" in table.loc[7, "note"]
    assert "one subject" in table.loc[8, "note"]
    assert table.loc[[7, 8], "restricted_mean"].fillna(-1).tolist() == [-1, 5]
    pd.testing.assert_frame_equal(table[:4], run(reference=0)[:4])


@small_samples
def test_a_cohort_that_only_one_level_has():
    data = DATA.assign(Z=DATA["Z"].mask((DATA["G"] == 1) & (DATA["Z"] == 1), -1))
    assert run(data).loc[1, "p_value"] == close(
        fit_test(data.assign(G=data["G"] != 1), tau=10).p_value_
    )


@small_samples
def test_the_default_horizon_is_the_common_limit():
    assert set(run(tau=None)["tau"]) == {min(fit_curve(x).limit_ for _, x in DATA.groupby("G"))}


@pytest.mark.parametrize(
    "arguments", [{"tau": "adaptive"}, {"reference": 9}, {"adjustment": "fdr"}]
)
def test_refusals(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        run(**arguments)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tau": 20, "extrapolate": "flat"},
        {"tau": 20, "extrapolate": "borrow"},
        {"tau": 6, "extrapolate": "borrow", "prevalence": "pooled"},
        {"tau": 6.5, "competing_value": 2, "method": "wald"},
        {"weights": "repeats", "prevalence": {0: 1, 1: 2, 2: 0}},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_a_long_screen_equals_the_plain_one(options, monkeypatch):
    """Cohort 2 ends at 12, and level 0's cohort 1 at 5, so some cells cannot be merged."""
    data = random_frame(1, 6000, groups=5, whole=True).assign(repeats=lambda x: 1 + x.index % 3)
    end = np.select([data["Z"] == 2, (data["Z"] == 1) & (data["G"] == 0)], [12, 5], np.inf)
    status = data["E"] * (data["T"] <= end)
    if "competing_value" in options:
        status = status * (1 + data.index % 2)
    data = data.assign(T=np.minimum(data["T"], end), E=status)
    plain, passes = run(data, **options), []
    area = long_screens._area
    monkeypatch.setattr(screening, "_LONG_SCREEN", 0)
    monkeypatch.setattr(long_screens, "_area", lambda *x: passes.append(1) or area(*x))
    pd.testing.assert_frame_equal(run(data, **options), plain, rtol=1e-10, atol=0)
    assert plain["p_value"].notna().sum() >= 4
    assert bool(passes) != (options == {"tau": 20, "extrapolate": "borrow"})
