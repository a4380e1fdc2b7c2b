"""The forest plot of a subgroup analysis."""

import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

from tests.figures import faults, share_of_page, texts, words
from tests.support import close, small_samples
from tests.trials import pbc_trial
from weightedkm import ThetaTwoSampleTest, compare_subgroups, plot_subgroups

pytestmark = small_samples


@cache
def table(competing=False):
    by = ["sex", "band", "stage", "edema", "ascites", "hepato", "spiders", "late"]
    codes = {"event_value": 2, "competing_value": 1} if competing else {"event_value": [1, 2]}
    columns = {"groups": "trt", "by": by, "data": pbc_trial(), "time_unit": "years"}
    return compare_subgroups(ThetaTwoSampleTest(tau=8), "years", "status", **columns, **codes)


def names(ax):
    return [x.get_text().strip() for x in ax.get_yticklabels()]


def test_twenty_rows_read_well_at_seven_inches():
    assert len(table()) == 21
    figure = plot_subgroups(table(), ax=plt.subplots(figsize=(7, 7))[1]).figure
    (ax,) = pickle.loads(pickle.dumps(figure)).axes
    assert faults(ax.figure) == []
    assert min(x.get_fontsize() for x in texts(ax)) >= 7
    assert share_of_page(ax) > 0.25
    assert names(ax)[:5] == ["Overall", "sex", "f", "m", "band"]
    said = words(ax).replace("\N{MINUS SIGN}", "-")
    for row in table().itertuples():
        assert f"{row.events_first}/{row.size_first}" in said
    for row in table().dropna(subset="estimate").itertuples():
        assert f"{row.estimate:.2f} ({row.lower:.2f} to {row.upper:.2f})" in said
    assert f"Interaction p = {table().loc['sex', 'interaction_p_value'].iloc[0]:.2f}" in said
    assert said.count("Not estimated") == table()["estimate"].isna().sum() > 0
    assert r"trt = 1 minus trt = 2, up to $\tau$ = 8 years" in said


def test_a_filtered_reordered_and_renamed_table_fits_a_column():
    part = table().iloc[[3, 2, 4, 1, 0]].rename({"overall": "All", "sex": "Sex", "m": "$Men"})
    ax = plot_subgroups(part, figsize=(3.5, 4.5))
    assert faults(ax.figure) == []
    first_lines = [x.split("\n")[0] for x in names(ax)]
    assert first_lines == ["band", "under 45", "45 to 55", "Sex", r"\$Men", "f", "All"]
    squares = {x.get_ydata()[0]: x.get_xdata()[0] for x in ax.lines if x.get_marker() in "sD"}
    assert [squares[ax.get_yticks()[k]] for k in (1, 4, 2, 5, 6)] == close(
        part["estimate"].tolist()
    )


def test_what_xlim_cuts_off_ends_in_an_arrow():
    part = table().iloc[:3].assign(estimate=[0, 3, -0.5], lower=[-2, 2, -0.7], upper=[0.5, 4, 0])
    ax = plot_subgroups(part, xlim=(-1, 1))
    drawn = [x for x in ax.lines if np.isfinite(x.get_xdata()[0])]
    marks = [(x.get_ydata()[0], x.get_marker()) for x in drawn if x.get_marker() in "<>sD"]
    assert marks == [(0, "<"), (0, "D"), (2, ">"), (2, ">"), (2, ">"), (3, "s")]
    assert all(abs(x.get_xdata()[0]) < 1 for x in drawn)
    assert "Events are counted over all follow-up." in words(ax)


def test_a_long_label_makes_only_its_own_row_tall():
    ax = plot_subgroups(table().iloc[:6].rename({"f": "a label that needs several lines " * 2}))
    steps = np.diff(ax.get_yticks())
    assert (steps[1:3] > 1.3).all() and np.delete(steps, [1, 2]) == close([1] * 5)


def test_type_too_small_to_print_is_warned_of():
    with pytest.warns(UserWarning, match="Make the figure taller"):
        plot_subgroups(table().iloc[:8], figsize=(3.5, 3))
    ax = plot_subgroups(table().iloc[:8], ax=plt.subplots(figsize=(3.5, 5))[1])
    assert faults(ax.figure) == [] and min(x.get_fontsize() for x in texts(ax)) >= 7


@pytest.mark.parametrize("index_col", [None, [0, 1]])
def test_a_table_from_a_file_claims_nothing_that_it_has_lost(index_col):
    whole = table(competing=True).iloc[:3]
    said = words(plot_subgroups(whole))
    assert "time lost to cause 2 (years)" in said
    assert "trt = 1 minus trt = 2" in said
    read = pd.read_csv(io.StringIO(whole.to_csv()), index_col=index_col)
    said = words(plot_subgroups(read, ax=plt.subplots()[1]))
    assert "restricted mean time without the event" in said
    assert "group 1 minus group 2" in said
    assert "95%" not in said


def test_another_table_is_refused():
    with pytest.raises(ValueError, match="lacks 'lower'"):
        plot_subgroups(table().drop(columns="lower"))
    with pytest.raises(ValueError, match="has no rows"):
        plot_subgroups(table().iloc[:0])
    with pytest.raises(ValueError, match="mixes several"):
        plot_subgroups(pd.concat([table(), table().assign(tau=5)]))
