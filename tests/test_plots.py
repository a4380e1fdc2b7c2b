"""What the plots draw."""

import io

import lifelines
import matplotlib
import numpy as np
import pytest
from lifelines.plotting import add_at_risk_counts
from matplotlib import pyplot as plt

from tests.support import close, dataset, fit_curve, fit_test, random_frame
from weightedkm import WeightedKaplanMeierFitter, plot_ranking, screen
from weightedkm._plots.steps import visible_steps

LUNG = dataset()
EVERYTHING = dict.fromkeys(
    ["show_band", "show_cohorts", "show_unweighted", "show_censors", "at_risk_counts"], True
)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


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
    found = [(x.xy[0], int(x.get_text())) for x in ax.texts if x.get_text().isdigit()]
    ticks = range(0, 1001, 200)
    assert found == [(t, (part["T"] >= t).sum()) for _, part in LUNG.groupby("G") for t in ticks]
    ax.figure.canvas.draw()
    assert min(text.get_window_extent().y0 for text in ax.texts) >= 0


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


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_every_plot_uses_its_axes_keeps_labels_as_text_and_leaves_the_style(alternative):
    labels = {1: r"$\oops_$ <1", 2: "_50%"}
    data = LUNG.assign(G=LUNG["G"].map(labels), Z=LUNG["Z"].map(labels | {0: "$0"}))
    test = fit_test(data, alternative=alternative)
    plots = [
        lambda ax: test.plot(ax, **EVERYTHING),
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
            ax, other = plt.subplots(2)[1]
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
