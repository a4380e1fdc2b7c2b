"""A program written against any release keeps working, and keeps its numbers."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn

import weightedkm
from tests.support import close, dataset, fit_curve, fit_test, numbers, small_samples
from tests.write_released import (
    few_events_and_reports,
    results,
    spelled,
    strata_and_hazard_ratios,
    tables,
)

RELEASED, SECOND, THIRD, FOURTH, FIFTH = RELEASES = tuple(
    json.loads(Path(__file__).with_name(f"released-{x}.json").read_text("utf-8"))
    for x in ("0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0")
)
EARLIER = {"likelihood_ratio": False}
pytestmark = small_samples


@pytest.mark.parametrize(
    ("name", "released"),
    sorted({x for release in RELEASES for x in release["signatures"].items()}),
)
def test_arguments_keep_their_order_and_defaults(name, released):
    positional, _, keywords = (part.split() for part in f" {released} ".partition(" * "))
    given = inspect.signature(attrgetter(name)(weightedkm)).parameters.values()
    given = [x for x in given if x.name != "self"]
    now, earlier = [spelled(x) for x in given], positional + keywords
    assert [x for x in now if x in earlier] == earlier
    positional = [x for x in positional if x != "**kwargs"]
    assert [spelled(x) for x in given if x.kind == x.POSITIONAL_OR_KEYWORD][
        : len(positional)
    ] == positional
    assert all("=" in x or x.startswith("**") for x in now if x not in earlier)


@pytest.mark.parametrize(
    ("name", "attributes"),
    [
        *RELEASED["attributes"].items(),
        *((x, y.split()) for z in RELEASES[1:] for x, y in z["attributes"].items()),
    ],
)
def test_attributes_remain(name, attributes):
    assert set(attributes) <= set(dir(attrgetter(name)(weightedkm)))


@pytest.mark.parametrize("name", RELEASED["results"])
def test_tests_and_curves_keep_their_numbers(name):
    released, data = RELEASED["results"][name], dataset(name)
    for options, expected in released["tests"]:
        # Of these tests only the adaptive ones take the likelihood ratio, for their first horizons.
        rule = False if options.get("tau") == "adaptive" else "auto"
        test = fit_test(data, likelihood_ratio=rule, **options)
        ends = [test.confidence_interval_[1], test.ratio_confidence_interval_[1]]
        assert [np.max(test.tau_), *numbers(test), *ends] == close(expected), options
    wkm, time = fit_curve(data), released["time"]
    mean = wkm.restricted_mean()
    assert [
        *(wkm.limit_, wkm.predict(time), wkm.standard_error_at_times(time).item()),
        *(wkm.percentile(0.8), *wkm.percentile_confidence_interval(0.8)),
        *(mean.tau, mean.estimate, mean.standard_error, *wkm.confidence_band().iloc[-1]),
    ] == close(released["curve"])


@pytest.mark.parametrize("name", RELEASED["results"])
def test_tables_keep_their_columns_and_numbers(name):
    released, data = RELEASED["results"][name], dataset(name)
    test, tau = fit_test(data), released["time"]
    by_cohort = {"groups": "Z", "cohorts": "G", "data": data}
    tables = {
        "summary": test.summary,
        "restricted_means": test.restricted_means_,
        "decompose": test.decompose(),
        "by_cohort": fit_test(data, **EARLIER).difference_by_cohort(),
        "by_horizon": fit_test(data, **EARLIER).difference_by_horizon(),
        "compare_tests": weightedkm.compare_tests("T", "E", groups="G", cohorts="Z", data=data),
        "pairwise": weightedkm.ThetaKSampleTest(tau, **EARLIER)
        .fit("T", "E", **by_cohort)
        .pairwise_,
        "screen": weightedkm.screen("T", "E", **by_cohort, tau=tau, **EARLIER),
    }
    for what, table in tables.items():
        expected = pd.DataFrame(**released["tables"][what])
        found = table.iloc[:, : expected.shape[1]].reset_index(drop=True)
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9, atol=1e-14)


def test_what_the_second_release_added_keeps_its_numbers():
    for name, found in results().items():
        # lifelines' Cox model, which 0.2.0 used, stops at a looser tolerance than ours.
        assert found == close(SECOND["results"][name], 1e-5 if name == "adjusted" else 1e-8), name
        for release in (THIRD, FOURTH, FIFTH):
            assert found == close(release["results"][name], 1e-8), name


def assert_kept(found, recorded):
    for name, released in recorded.items():
        assert list(found[name])[: len(released)] == list(released), name
        for column, values in released.items():
            same = pytest.approx(values, rel=1e-7, abs=1e-12, nan_ok=True)
            assert found[name][column] == same, (name, column)


@pytest.mark.parametrize(
    ("run", "recorded"),
    [(tables, THIRD["tables"]), (few_events_and_reports, FOURTH["few events and reports"])],
    ids=["0.3.0", "0.4.0"],
)
@pytest.mark.usefixtures("head_counts")
def test_what_a_later_release_added_keeps_its_columns_and_numbers(run, recorded):
    assert_kept(run(), recorded)


@pytest.mark.parametrize("run", [tables, few_events_and_reports, strata_and_hazard_ratios])
def test_the_fifth_release_keeps_its_numbers_with_the_exposed_size(run):
    assert_kept(run(), FIFTH[run.__name__.replace("_", " ")])


def test_the_exposed_size_changes_only_p_values_statistics_and_limits():
    found, corrected = (
        few_events_and_reports(),
        ("lower", "upper", "p_value", "statistic", "freedom"),
    )
    for name, released in FOURTH["few events and reports"].items():
        for column, values in released.items():
            if not any(x in column for x in corrected):
                assert found[name][column] == pytest.approx(values, nan_ok=True), (name, column)


@pytest.mark.parametrize(
    "name", ["WeightedKaplanMeierFitter", "ThetaTwoSampleTest", "ThetaKSampleTest"]
)
def test_the_metadata_requests_of_the_first_release(name):
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = getattr(weightedkm, name)().set_predict_request(times=True)
        routing = estimator.set_fit_request(
            durations=False, event_observed=False
        ).get_metadata_routing()
    assert routing.predict.requests == {"times": True}
