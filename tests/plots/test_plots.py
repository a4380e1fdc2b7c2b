"""What the plots draw."""

import io

import lifelines
import matplotlib
import numpy as np
import pandas as pd
import pytest
from lifelines.plotting import add_at_risk_counts
from matplotlib import pyplot as plt

from tests.figures import counts, legend, words
from tests.net.registries import net_test, patients
from tests.support import close, dataset, fit_curve, fit_test, random_frame, rdataset, small_samples
from weightedkm import (
    SurvivalSurfaceFitter,
    ThetaKSampleTest,
    WeightedKaplanMeierFitter,
    plot_ranking,
    screen,
)
from weightedkm._plots.steps import visible_steps
from weightedkm.exceptions import SmallSampleWarning

LUNG = dataset()
EVERYTHING = dict.fromkeys(
    ["show_band", "show_cohorts", "show_unweighted", "show_censors", "at_risk_counts"], True
)


def area(collection):
    x, y = collection.get_paths()[0].vertices.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def test_the_curve_is_dotted_past_the_limit():
    wkm = fit_curve(LUNG.query("G == 2"))
    known, unknown = wkm.plot().lines[:2]
    assert (known.get_xdata()[-1], unknown.get_xdata()[0]) == close((821, 821))
    assert (known.get_linestyle(), unknown.get_linestyle()) == ("-", ":")
    assert known.get_ydata()[:-1].tolist() == wkm.survival_function_.loc[:821].iloc[:, 0].tolist()


def test_the_shaded_areas_add_up_to_the_difference():
    test = fit_test(dataset("rossi"), tau=40)
    ax = test.plot(color=["red", "blue"])
    first, second = ax.collections
    assert area(first) - area(second) == close(test.difference_)
    assert [tuple(x.get_facecolor()[0, :3]) for x in (first, second)] == [(1, 0, 0), (0, 0, 1)]


def test_the_plain_curve_is_lifelines():
    ax = fit_curve(LUNG).plot(show_unweighted=True)
    line = next(x for x in ax.lines if x.get_linestyle() == "--")
    plain = lifelines.KaplanMeierFitter().fit(LUNG["T"], LUNG["E"])
    assert line.get_ydata() == close(plain.predict(line.get_xdata()).to_numpy())


def test_numbers_at_risk_stand_under_their_ticks():
    ax = fit_test(LUNG).plot(at_risk_counts=True)
    ticks = range(0, 1001, 200)
    expected = [(t, (part["T"] >= t).sum()) for _, part in LUNG.groupby("G") for t in ticks]
    assert counts(ax) == expected


def test_the_table_follows_the_axis():
    for last in (4, 40):
        ax = WeightedKaplanMeierFitter().fit(range(1, last + 1)).plot(at_risk_counts=True)
    assert {(0, 4), (20, 0), (0, 40), (20, 21), (40, 1)} <= set(counts(ax))
    ax.set(xticks=[1, 3, 30], xlim=(0, 10))
    assert counts(ax) == [(1, 4), (3, 2), (1, 40), (3, 38)]
    ax.set_xticks(np.arange(0, 10, 0.1))
    assert 20 < len(counts(ax)) < 100


def test_rows_of_events_and_censorings_include_the_tick():
    wkm = WeightedKaplanMeierFitter().fit([1, 2, 2, 3, 4], [1, 1, 0, 0, 1])
    ax = wkm.plot(at_risk_counts=["At risk", "events", "censored"], xticks=[0, 2, 4])
    assert [n for _, n in counts(ax)] == [5, 4, 1, 0, 2, 3, 0, 1, 2]
    with pytest.raises(ValueError, match="a list from"):
        wkm.plot(at_risk_counts=["competing"])


def test_the_legend_has_the_groups_and_the_rest_is_labelled_in_place():
    # R's means are 243.4 and 296.9, in reference_values.py.
    test = fit_test(LUNG, {"time_unit": "days"}, tau=365, method="wald")
    ax = test.plot(show_effect=True, percent=True)
    assert legend(ax) == ["G = 1", "G = 2"]
    said = words(ax).replace("\N{MINUS SIGN}", "-")
    assert r"$\tau$ = 365 days" in said
    assert "Area: 53.5 days" in words(test.plot(plt.subplots()[1]))
    # The unsigned size would seem to contradict the signed difference.
    assert "Area" not in said
    assert "G = 1 minus G = 2 (shaded): -53.5 days (95% CI -82.9 to -24.0; p < 0.001)" in said
    assert "Survival (%)" in said
    assert "100" in [x.get_text() for x in ax.get_yticklabels()]


def test_labels_on_the_curves_replace_the_legend():
    ax = fit_test(LUNG).plot(legend="curves")
    assert ax.get_legend() is None
    assert {"G = 1", "G = 2"} <= {x.get_text() for x in ax.texts}


def test_median_lines_end_at_lifelines_medians():
    ax = fit_test(LUNG, {"cohorts": None}).plot_survival_function(show_median=True)
    fitter = lifelines.KaplanMeierFitter()
    medians = [fitter.fit(x["T"], x["E"]).median_survival_time_ for _, x in LUNG.groupby("G")]
    assert [x.get_xdata()[0] for x in ax.lines if list(x.get_ydata()) == [0, 0.5]] == medians
    assert "Medians: {:.0f} (G = 1) {:.0f} (G = 2)".format(*medians) in words(ax)


def test_a_figure_says_which_of_its_numbers_are_extrapolated():
    test = fit_test(LUNG, tau=900, extrapolate="borrow")
    for effect in (False, True):
        assert "partly extrapolated" in words(test.plot(plt.subplots()[1], show_effect=effect))


def test_ordered_groups_keep_their_order_when_one_is_the_reference():
    levels = ["low", "mid", "high"]
    data = LUNG.assign(G=pd.Categorical.from_codes(LUNG["Z"].astype(int), levels, ordered=True))
    test = ThetaKSampleTest(tau=365, reference="low").fit("T", "E", groups="G", data=data)
    ax = test.plot(at_risk_counts=True, color=["green", "blue", "red"], xticks=[0])
    assert test.groups_ == ("mid", "high", "low")
    assert legend(ax) == levels
    assert [n for _, n in counts(ax)] == [(data["G"] == x).sum() for x in levels]
    assert [x.get_color() for x in ax.get_legend().get_lines()] == ["red", "green", "blue"]


@small_samples
def test_net_survival_is_named_and_may_pass_one():
    # Hardly anyone dies, so these patients outlive the population.
    data = patients(0).assign(E=lambda x: x.index < 20)
    test = net_test(data, tau=1000)
    ax = test.plot()
    assert ax.get_ylabel() == "Net survival"
    assert ax.get_ylim()[1] > max(max(x.get_ydata()) for x in ax.lines) > 1.1
    ax = test.plot_cumulative_density(plt.subplots()[1])
    assert ax.get_ylabel() == "1 minus net survival"
    assert ax.get_ylim()[0] <= min(min(x.get_ydata()) for x in ax.lines) < -0.1


def test_the_area_is_hatched_where_the_intervals_are_shaded():
    ax = fit_test(dataset("rossi")).plot(ci_show=True)
    assert [x.get_hatch() is not None for x in ax.collections] == [False, False, True, True]


def test_a_legend_names_a_fitter_in_words():
    wkm = fit_curve(LUNG)
    assert list(wkm.survival_function_) == ["WKM_estimate"]
    assert legend(wkm.plot()) == ["Weighted Kaplan-Meier"]
    assert legend(fit_curve(LUNG, label="Lung").plot()) == ["Weighted Kaplan-Meier", "Lung"]


def test_the_side_above_zero_is_that_of_the_higher_curve():
    # Women, who are coded 2, live longer.
    ax = fit_test(LUNG, reference=1).plot_difference()
    assert np.median(ax.lines[0].get_ydata()) > 0
    assert r"\uparrow\,$Higher in G = 2" in words(ax)


def test_the_options_of_lifelines():
    wkm = fit_curve(LUNG)
    page = {"figsize": (4, 3), "title": "A", "xlabel": "B", "ylim": (0.2, 1), "logx": True}
    marks = {"show_censors": True, "censor_styles": {"marker": "x", "ms": 3}}
    ax = wkm.plot(legend=False, loc=slice(100, 300), ci_force_lines=True, **page, **marks)
    assert (ax.get_legend(), ax.get_title(), ax.get_xlabel()) == (None, "A", "B")
    assert (*ax.figure.get_size_inches(), *ax.get_ylim(), ax.get_xscale()) == (4, 3, 0.2, 1, "log")
    _, lower, _, censored = ax.lines
    assert not ax.collections
    assert lower.get_ydata()[0] == wkm.confidence_interval_.loc[:100].iloc[-1, 0]
    assert (censored.get_marker(), censored.get_markersize()) == ("x", 3)
    assert all(min(x.get_xdata()) >= 100 and max(x.get_xdata()) <= 300 for x in ax.lines)
    first = wkm.plot(plt.subplots()[1], iloc=slice(0, 5)).lines[0]
    assert first.get_xdata().tolist() == wkm.timeline[:5].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loc": "upper right"}, "To place the legend"),
        ({"loc": slice(2000, 3000)}, "holds none of a curve"),
        ({"legend": "left"}, "Choose True, False"),
        ({"show_effect": True}, "needs groups to compare"),
        ({"color": ["red", "blue"]}, "lists 2 values. Give 1"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        fit_curve(LUNG).plot(**options)


def test_a_tuple_has_a_label_for_each_curve_and_mathematics_is_on_request():
    labels = (r"$\geq 65$", "$< 65$")
    ax = fit_test(LUNG).plot(label=labels, mathtext=True, color=(1, 0, 0))
    assert legend(ax) == list(labels)
    assert {x.get_color() for x in ax.lines[:4]} == {(1, 0, 0)}


def test_curves_and_cohorts_differ_without_colour():
    with plt.style.context("grayscale"):
        ax = fit_test(LUNG).plot(show_cohorts=True)
    # A line has no public way to read its dashes.
    patterns = {str(x._unscaled_dash_pattern) for x in ax.get_legend().get_lines()}
    assert len(patterns) == len(legend(ax)) == 5


def test_the_forest_plot_has_the_numbers_of_a_trial_report():
    test = fit_test(dataset("gbsg2"), {"time_unit": "days"}, tau=1825)
    said = words(test.plot_difference_by_cohort()).replace("\N{MINUS SIGN}", "-")
    for _, cell in dataset("gbsg2").groupby(["G", "Z"]):
        assert f"{cell['E'].sum()}/{len(cell)}" in said
    for row in test.difference_by_cohort().itertuples():
        assert f"{row.estimate:.1f} ({row.lower:.1f} to {row.upper:.1f})" in said
    assert r"$\tau$ = 1825 days" in said
    assert f"Test of interaction: p = {test.interaction_test().p_value:.2f}" in said


def test_the_forest_plot_says_why_a_cohort_has_no_estimate():
    data = random_frame(0, 600).query("G == 0 or Z > 0")
    late = (data["Z"] == 1) & (data["T"] > 5)
    data = data.assign(T=data["T"].mask(late, 5), E=data["E"] & ~late)
    test = fit_test(data, tau=10, extrapolate="borrow")
    with pytest.warns(SmallSampleWarning):
        said = words(test.plot_difference_by_cohort())
    assert said.count("In one group only") == said.count("Not followed to") == 1
    assert "Overall, as observed*" in said
    assert "* Partly extrapolated" in said
    assert "interaction" not in said


@small_samples
def test_a_wide_interval_ends_in_an_arrow():
    cgd = rdataset("survival", "cgd").query("enum == 1")
    cgd = cgd.rename(columns={"tstop": "T", "status": "E", "treat": "G", "center": "Z"})
    test = fit_test(cgd, tau=300, extrapolate="borrow", likelihood_ratio=False)
    table, ax = test.difference_by_cohort(), test.plot_difference_by_cohort()
    assert (table["lower"].min(), table["upper"].max()) == (-300, 300)
    assert np.ptp(ax.get_xlim()) < 600
    (arrow,) = [x for x in ax.lines if x.get_marker() == ">"]
    assert arrow.get_ydata() == [table["upper"].argmax()]


@small_samples
def test_a_cohort_that_borrows_is_starred():
    veteran = rdataset("survival", "veteran")
    veteran = veteran.rename(columns={"time": "T", "status": "E", "trt": "G", "celltype": "Z"})
    test = fit_test(veteran, tau=365, extrapolate="borrow")
    starred = [x.get_text()[-1] == "*" for x in test.plot_difference_by_cohort().get_yticklabels()]
    assert sum(starred) == 2
    assert starred == [*(test.difference_by_cohort()["extrapolated"] > 0), True]


def test_the_surface_takes_a_norm():
    mesh = fit_curve(LUNG).plot_survival_surface(norm="log").collections[0]
    mesh.figure.canvas.draw()
    assert isinstance(mesh.norm, matplotlib.colors.LogNorm)


def test_no_norm_keeps_a_smooth_surfaces_colours_from_0_to_1():
    surface = SurvivalSurfaceFitter().fit("T", "E", cohorts="age", data=dataset("gbsg2"))
    assert surface.plot_survival_surface(norm=None).collections[0].get_clim() == (0, 1)


def test_lifelines_accepts_our_fitters():
    def table(*fitters):
        figure, ax = plt.subplots()
        ax.set_xlim(0, 1000)
        add_at_risk_counts(*fitters, ax=ax)
        return [label.get_text() for label in figure.axes[1].get_xticklabels()]

    plain = [
        lifelines.KaplanMeierFitter(label=f"G = {g}").fit(x["T"], x["E"])
        for g, x in LUNG.groupby("G")
    ]
    try:
        expected = table(*plain)
    except TypeError:
        pytest.skip("this lifelines cannot draw its own table with this NumPy")
    assert table(*fit_test(LUNG).fitters_) == expected


def test_every_plot_uses_its_axes_keeps_labels_as_text_and_leaves_the_style():
    labels = {1: r"$\oops_$ <1", 2: "_50%"}
    data = LUNG.assign(G=LUNG["G"].map(labels), Z=LUNG["Z"].map(labels | {0: "$0"}))
    test = fit_test(data, alternative="less")
    plots = [
        lambda ax: test.plot(ax, show_effect=True, **EVERYTHING),
        lambda ax: test.plot_survival_function(ax, lw=2, ls="-"),
        lambda ax: test.plot_difference(ax, show_band=True, c="red"),
        lambda ax: test.plot_difference_by_horizon(ax, ms=2),
        test.plot_difference_by_cohort,
        test.fitters_[0].plot_survival_surface,
        lambda ax: plot_ranking(screen("T", "E", groups="G", data=data), ax=ax),
    ]
    with plt.style.context("dark_background"):
        before = dict(matplotlib.rcParams)
        for plot in plots:
            # Without a layout to work out, this is much quicker.
            figure = plt.figure()
            ax, other = figure.add_axes((0.3, 0.3, 0.4, 0.6)), figure.add_axes((0.9, 0, 0.1, 0.1))
            assert plot(ax) is ax
            ax.figure.canvas.draw()  # Raises if a label is read as mathematics.
            assert ax.has_data() and not other.has_data()
        assert dict(matplotlib.rcParams) == before
    assert " _50%" in legend(test.plot(plt.subplots()[1]))


@pytest.mark.parametrize("plot", ["plot", "plot_difference", "plot_difference_by_horizon"])
def test_a_given_label_stays_text(plot):
    assert r" _\$1 to \$2" in legend(getattr(fit_test(LUNG), plot)(label="_$1 to $2"))


def test_the_surface_is_blank_where_nobody_was_followed():
    wkm = WeightedKaplanMeierFitter().fit([2, 6, 1, 3], [1, 0, 1, 0], cohorts=[1, 1, 2, 2])
    surface = wkm.plot_survival_surface().collections[0].get_array()
    assert surface.mask.mean(axis=1).tolist() == [0, 0.5]
    assert surface.mean(axis=1).tolist() == close([2 / 3, 2 / 3])


def test_a_million_steps_make_a_small_faithful_file():
    test = fit_test(random_frame(0, 1_000_000))
    ax = test.plot_survival_function(show_censors=True, show_cohorts=True)
    file = io.BytesIO()
    ax.figure.savefig(file, format="pdf")
    assert file.tell() < 400_000
    times, values = ax.lines[0].get_data()
    exact = test.fitters_[0].survival_function_.loc[: times[-1]].iloc[:, 0]
    assert np.abs(values[times.searchsorted(exact.index, side="right") - 1] - exact).max() < 0.003


def test_thinning_keeps_spikes():
    values = np.zeros(100_000)
    values[[12_345, 54_321]] = 1, -1
    assert {0, 12_345, 54_321, 99_999} <= set(visible_steps(np.arange(1e5), values))
