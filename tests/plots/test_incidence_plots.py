"""Plots of cumulative incidence, and of curves past the limit of follow-up."""

import lifelines
import pytest
from matplotlib import pyplot as plt

from tests.figures import counts, faults, legend, words
from tests.support import close, dataset, fit_curve, fit_test, small_samples
from weightedkm import WeightedAalenJohansenFitter, WeightedKaplanMeierFitter, plot_ranking, screen

pytestmark = small_samples

# By hand: cause 1 takes 1/6 at time 1, 2/9 at 4 and 2/9 at 6; cause 2 takes 1/6 at 2 and 2/9 at 5.
DAYS, STATUS = [1, 2, 3, 4, 5, 6], [1, 2, 0, 1, 2, 1]


def competing_test(event=1):
    data = dataset("gbsg2")
    data["E"] = data["E"] * (1 + (data["age"] > 55))
    return fit_test(data, {"event_value": event, "competing_value": 3 - event, "time_unit": "days"})


def test_one_cause_rises_and_is_not_offered_as_survival():
    ajf = WeightedAalenJohansenFitter().fit(DAYS, STATUS, event_value=1)
    ax = ajf.plot()
    assert ax.lines[0].get_ydata() == close([0, 1 / 6, 1 / 6, 1 / 6, 7 / 18, 7 / 18, 11 / 18])
    assert "Cumulative incidence of cause 1" in words(ax)
    assert not hasattr(ajf, "plot_survival_function")


def test_the_causes_stack():
    ax = WeightedAalenJohansenFitter().fit(DAYS, STATUS, event_value=1).plot_stacked()
    assert [x.get_paths()[0].vertices[:, 1].max() for x in ax.collections] == close([11 / 18, 1])
    assert "cause 1 cause 2" in words(ax)


def test_the_cumulative_density_is_lifelines():
    lung = dataset()
    ours = fit_curve(lung, {"cohorts": None}).plot_cumulative_density().lines[0]
    theirs = lifelines.KaplanMeierFitter().fit(lung["T"], lung["E"]).cumulative_density_
    assert ours.get_ydata() == close(theirs.iloc[:, 0].tolist())


@pytest.mark.parametrize(
    "plot", ["plot_difference", "plot_difference_by_horizon", "plot_difference_by_cohort"]
)
def test_a_difference_in_incidence_is_the_first_group_minus_the_second(plot):
    said = words(getattr(competing_test(), plot)())
    assert "G = no minus G = yes" in said
    assert "(days)" in said
    assert r"\uparrow\,$Higher in G = no" in said or "Above 0, the mean is higher in G = no" in said
    assert "urvival" not in said


def test_a_ranking_of_incidences_speaks_of_time_lost():
    data = dataset("gbsg2")
    data["E"] = data["E"] * (1 + (data["age"] > 55))
    codes = {"event_value": 1, "competing_value": 2, "time_unit": "days"}
    table = screen("T", "E", groups="Z", data=data, tau=1000, reference="I", **codes)
    said = words(plot_ranking(table))
    assert "Difference in restricted mean time lost" in said
    assert "Each level minus the reference (I), up to 1000 days" in said
    (point, _) = (x for x in plt.gca().lines if x.get_marker() == "o" and len(x.get_xdata()))
    assert point.get_xdata()[0] == close(
        table.loc["III", "time_lost"] - table.loc["I", "time_lost"]
    )


def test_the_median_of_an_incidence_is_where_it_reaches_one_half():
    ax = WeightedAalenJohansenFitter().fit(DAYS, STATUS, event_value=1).plot(show_median=True)
    assert "Time to 50% incidence of cause 1: 6" in words(ax)
    assert [x.get_xdata()[0] for x in ax.lines if list(x.get_ydata()) == [0, 0.5]] == [6]
    assert words(competing_test().plot(plt.subplots()[1], show_median=True)).count("reached") == 2


def test_a_stack_has_counts_and_its_legend_is_off_the_fill():
    ajf = WeightedAalenJohansenFitter().fit(DAYS, STATUS, event_value=1)
    ax = ajf.plot_stacked(at_risk_counts=["at_risk", "events", "competing"], xticks=[0, 2, 5])
    assert [n for _, n in counts(ax)] == [6, 5, 2, 0, 1, 2, 0, 1, 2]
    # Here the fill leaves no room at all.
    ax.set(xlim=(4, 6), ylim=(0, 0.5))
    assert faults(ax.figure) == []
    assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)


def test_two_causes_on_one_axes_are_named_in_the_legend():
    for cause in (1, 2):
        ax = WeightedAalenJohansenFitter().fit(DAYS, STATUS, event_value=cause).plot()
    assert (ax.get_ylabel(), legend(ax)) == ("Cumulative incidence", ["cause 1", "cause 2"])
    ax = competing_test().plot(plt.subplots()[1], ylabel="Risk")
    competing_test(event=2).plot(ax)
    assert ax.get_ylabel() == "Risk"
    assert legend(ax) == [f"G = {x}: cause {k}" for k in (1, 2) for x in ("no", "yes")]


def test_all_that_is_drawn_with_an_incidence_rises():
    shown = dict.fromkeys(["show_band", "show_cohorts", "show_unweighted", "show_censors"], True)
    ax = competing_test().plot(ci_show=True, **shown)
    curves = [x.get_ydata() for x in ax.lines if len(x.get_ydata()) > 2]
    assert len(curves) > 12
    assert all(y[0] < 0.2 and y[0] <= y[-1] for y in curves if len(y) > 100)
    assert all(x.get_paths()[0].vertices[:, 1].max() < 0.75 for x in ax.collections)
    assert "Unweighted Aalen-Johansen" in words(ax)


@pytest.mark.parametrize(("extrapolate", "key"), [("borrow", "Borrowed"), ("flat", "Held flat")])
def test_the_stretch_past_the_limit_is_named_and_bounded(extrapolate, key):
    # A quarter of the population is lost at time 2, and another quarter dies at each of 1, 3 and 5.
    wkm = WeightedKaplanMeierFitter(extrapolate=extrapolate)
    wkm.fit([1, 2, 3, 5], [1, 0, 1, 1], cohorts=list("aabb"))
    ax = wkm.plot(show_bounds=True)
    assert key in words(ax)
    assert {x.get_color() for x in ax.get_legend().get_lines()} == {ax.lines[0].get_color()}
    bounds = [list(x.get_ydata()) for x in ax.lines if x.get_linewidth() == 0.6]
    assert [sorted(set(x)) for x in bounds if x] == [[0, 0.25, 0.5, 0.75], [0.25, 0.5, 0.75]]
