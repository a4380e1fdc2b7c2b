"""lifelines' functions on our curves. nox runs these at its lowest version and at its newest."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter, NelsonAalenFitter, utils
from lifelines.plotting import add_at_risk_counts, rmst_plot
from lifelines.statistics import survival_difference_at_fixed_point_in_time_test as fixed_time_test
from matplotlib import pyplot as plt

import weightedkm
from tests.support import close, dataset, fit_curve, mgus, random_frame, small_samples
from weightedkm import (
    AdjustedThetaTest,
    LifeTable,
    NetSurvivalFitter,
    SurvivalSurfaceFitter,
    WeightedAalenJohansenFitter,
    WeightedKaplanMeierFitter,
)
from weightedkm.exceptions import ModelWarning

pytestmark = pytest.mark.filterwarnings("ignore::lifelines.exceptions.ApproximationWarning")
DATA = dataset("gbsg2")
ARMS = [rows for _, rows in DATA.groupby("G")]


def theirs(data, **options):
    with np.errstate():  # lifelines changes NumPy's settings.
        return KaplanMeierFitter().fit(data["T"], data["E"], label="curve", **options)


def ours(data, **options):
    return WeightedKaplanMeierFitter().fit(data["T"], data["E"], label="curve", **options)


def test_one_cohort_gives_lifelines_own_fitter():
    found, expected = ours(DATA).to_lifelines(), theirs(DATA)
    assert type(found) is KaplanMeierFitter and repr(found) == repr(expected)
    for name in [x for x, value in vars(expected).items() if isinstance(value, pd.DataFrame)]:
        pd.testing.assert_frame_equal(
            getattr(found, name), getattr(expected, name), check_names=False, check_dtype=False
        )
    again = KaplanMeierFitter().fit(found.durations, found.event_observed, weights=found.weights)
    assert again.event_table.equals(expected.event_table)
    assert pickle.loads(pickle.dumps(found)).median_survival_time_ == 1807


def test_the_mean_is_that_of_the_steps():
    # By hand: the curve is 1, 0.75, 0.5 and 0.25 from 0, 1, 2 and 3.
    wkm = WeightedKaplanMeierFitter().fit([1, 3, 2, 6], cohorts=list("aabb"), timeline=[0, 5])
    assert utils.restricted_mean_survival_time(wkm.to_lifelines(), t=4.5) == close(2.625)
    assert utils.restricted_mean_survival_time(wkm.to_lifelines()) == close(3)


@small_samples
@given(st.integers(0, 999), st.booleans(), st.booleans())
def test_lifelines_reads_our_means_and_quantiles(seed, censored, whole):
    wkm = fit_curve(random_frame(seed, 40, censored=censored, whole=whole))
    kmf, tau = wkm.to_lifelines(), 0.9 * wkm.limit_
    mean = wkm.restricted_mean(tau, extrapolate="borrow").estimate
    assert utils.restricted_mean_survival_time(kmf, t=tau) == close(mean)
    assert utils.median_survival_times(kmf) == wkm.median_survival_time_
    for level in (0.9, 0.75, 0.7, 0.5, 0.3, 0.1):
        assert utils.qth_survival_time(level, kmf) == wkm.percentile(level)


@pytest.mark.parametrize("time", [365, 1000.5, 1814])
def test_the_test_at_a_fixed_time_has_our_variance(time):
    # Klein and others (2007), equation 4, from our own estimates and errors.
    fits = [fit_curve(x, prevalence={"I": 5, "II": 1, "III": 3}) for x in ARMS]
    S = np.array([x.predict(time) for x in fits])
    errors = np.array([x.standard_error_at_times(time).item() for x in fits])
    expected = np.diff(np.log(-np.log(S))).item() ** 2 / np.sum((errors / S / np.log(S)) ** 2)
    found = fixed_time_test(time, *(x.to_lifelines() for x in fits))
    assert found.test_statistic == close(expected)


def test_the_test_at_a_time_of_both_curves_is_lifelines_own():
    arms = [rows for _, rows in dataset("rossi").groupby("G")]
    found = fixed_time_test(52, *(ours(x).to_lifelines() for x in arms))
    assert found.p_value == close(fixed_time_test(52, *map(theirs, arms)).p_value)


def test_lifelines_plots():
    fits = [fit_curve(x, {"label": x["G"].iloc[0]}) for x in ARMS]
    first, second = (x.to_lifelines() for x in fits)
    ax = rmst_plot(first, second, t=1500)
    difference = np.subtract(*(x.restricted_mean(1500).estimate for x in fits))
    assert ax.texts[0].get_text() == f"RMST(no) -\n   RMST(yes)={difference:.3f}"
    for plot in (first.plot_survival_function, first.plot_cumulative_density):
        assert len(plot(ax=plt.figure().gca(), show_censors=True).collections) == 1


def test_lifelines_table_of_numbers_at_risk():
    try:
        add_at_risk_counts(theirs(ARMS[0]), ax=plt.figure().gca())
    except TypeError:
        pytest.skip("lifelines 0.30.0 cannot draw it under a recent NumPy, even for its own curve.")
    curves = [fit_curve(x, {"label": x["G"].iloc[0]}).to_lifelines() for x in ARMS]
    ax = curves[0].plot_survival_function(ax=plt.figure().gca())
    add_at_risk_counts(*curves, ax=ax, rows_to_show=["At risk"], xticks=[0, 1000])
    counts = ax.figure.axes[-1].get_xticklabels()[1].get_text().split()
    assert counts == [str((x["T"] > 1000).sum()) for x in ARMS]


@pytest.mark.parametrize("timeline", [None, np.arange(0, 2100, 100)])
def test_the_conveniences_are_lifelines_own_for_one_cohort(timeline):
    first, second = (ours(x, timeline=timeline) for x in ARMS)
    # lifelines would lose the steps between the times of a timeline.
    exact = [theirs(x, timeline=np.union1d(x["T"], first.timeline)) for x in ARMS]
    pd.testing.assert_frame_equal(
        first.conditional_time_to_event_, exact[0].conditional_time_to_event_.loc[first.timeline]
    )
    for name in ("subtract", "divide"):
        expected = getattr(exact[0], name)(exact[1])
        for other in (second, theirs(ARMS[1])):
            found = getattr(first, name)(other)
            assert found.index.tolist() == np.union1d(first.timeline, other.timeline).tolist()
            pd.testing.assert_frame_equal(found, expected.reindex(found.index, method="ffill"))


@pytest.mark.parametrize("size", [6, 7, 30])
def test_the_median_that_remains_where_the_curve_is_halved_exactly(size):
    # By hand: with a death at each of 1 to n, half of the n - t survivors have died by this time.
    found = WeightedKaplanMeierFitter().fit(range(1, size + 1)).conditional_time_to_event_
    assert found.iloc[:, 0].tolist() == np.ceil((size - np.arange(size + 1)) / 2).tolist()


def test_the_log_log_plot():
    wkm = fit_curve(DATA)
    x, y = wkm.plot_loglogs(loc=slice(100, 2000)).lines[0].get_data()
    assert y == close(np.log(-np.log(wkm.predict(np.exp(x)).to_numpy())))


def test_only_a_curve_of_survival_is_subtracted():
    with pytest.raises(TypeError, match="Give a fitted curve of survival"):
        ours(DATA).subtract(NelsonAalenFitter().fit(DATA["T"], DATA["E"]))


def test_interpolation():
    times = [0.5, 100.25, 1500, 2000.5]
    expected = theirs(DATA).predict(times, interpolate=True)
    assert ours(DATA).predict(times, interpolate=True).tolist() == close(expected.tolist())
    ajf = WeightedAalenJohansenFitter().fit("T", "E", event_value=1, data=mgus())
    assert ajf.predict(10.5, interpolate=True) == close(ajf.predict([10, 11]).mean())
    with pytest.raises(ValueError, match="interpolate is for times"):
        fit_curve(DATA).predict(DATA[["Z"]], interpolate=True)


def test_a_surface_and_an_adjusted_curve_keep_their_areas():
    surface = SurvivalSurfaceFitter().fit("T", "E", cohorts="age", data=DATA)
    test = AdjustedThetaTest(1500, n_folds=1)
    test.fit("T", "E", groups="G", covariates=["age", "pnodes"], data=DATA)
    for curve in (surface, surface.at_index(50), test.fitters_[0]):
        found = utils.restricted_mean_survival_time(curve.to_lifelines(), t=1500)
        assert found == close(curve.restricted_mean(1500).estimate)


def test_a_curve_that_rises():
    table = LifeTable(pd.DataFrame({"age": range(100), "rate": 0.05}), hazard="rate")
    net = NetSurvivalFitter().fit([1, 2, 6, 7], expected=table.match(age=60), time_unit="years")
    with pytest.warns(ModelWarning, match="This curve rises"):
        kmf = net.to_lifelines()
    assert kmf.predict(4) == pytest.approx(0.5 / np.exp(-0.05 * 4), rel=1e-4)
    with pytest.raises(AttributeError, match="never rises"):
        _ = net.conditional_time_to_event_


def test_lifelines_private_names_are_in_one_file():
    with np.errstate():
        names = [x for x in vars(theirs(DATA)) if x.startswith("_")]
    pattern = re.compile(rf"((?<!self)\.|\")({'|'.join(names)})\b")
    files = Path(weightedkm.__file__).parent.rglob("*.py")
    assert [x.name for x in files if pattern.search(x.read_text("utf-8"))] == [
        "lifelines_methods.py"
    ]
