"""The plot of each group's survival at chosen times."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

from tests.figures import faults, legend, words
from tests.support import aids, close, dataset, mgus, naive_means, small_samples
from weightedkm import ThetaKSampleTest
from weightedkm.exceptions import InsufficientDataError

pytestmark = small_samples

AIDS = aids().query("Z >= 1986").assign(G=lambda x: x["Z"], Z=lambda x: x["age"] > 40)


def fitted(data, tau, fit=None, **options):
    return ThetaKSampleTest(tau, **options).fit("T", "E", groups="G", data=data, **fit or {})


def test_a_standardised_trend_has_no_point_where_nobody_was_followed():
    test = fitted(AIDS, 90, {"cohorts": "Z"}, prevalence="pooled", reference=1988)
    ax = test.plot_survival_by_group([730, 365], figsize=(3.5, 3), percent=True)
    assert faults(ax.figure) == []
    assert legend(ax) == ["At time 365", "At time 730"]
    for line, time, n_followed in zip(ax.lines, (365, 730), (5, 4), strict=True):
        standardised = naive_means(AIDS, np.ones(len(AIDS)), time, "pooled", area=False)[0]
        assert line.get_xdata().tolist() == list(range(1986, 1992))
        assert line.get_ydata()[:n_followed] == close(standardised[:n_followed])
        assert np.isnan(line.get_ydata()[n_followed:]).all()
    with pytest.raises(InsufficientDataError, match="no group was followed that long"):
        test.plot_survival_by_group([365, 9000])


def test_labels_keep_their_order_and_the_bars_are_those_of_lifelines():
    data = dataset("gbsg2").assign(G=lambda x: pd.Categorical(x["Z"], ["III", "II", "I"]))
    ax = fitted(data, 1000, reference="III").plot_survival_by_group(1500)
    assert [x.get_text() for x in ax.get_xticklabels()] == ["III", "II", "I"]
    bars = ax.collections[0].get_segments()
    for bar, (_, rows) in zip(bars, data.groupby("G", observed=True), strict=True):
        plain = KaplanMeierFitter().fit(rows["T"], rows["E"], timeline=[1500])
        assert bar[:, 1] == close(plain.confidence_interval_.iloc[0].tolist())


@pytest.mark.parametrize("extrapolate", [False, "flat"])
def test_a_borrowed_point_is_hollow_and_a_flat_one_is_left_out(extrapolate):
    data = AIDS.assign(G=AIDS["Z"], Z=AIDS["G"])
    test = fitted(data, 90, {"cohorts": "Z"}, extrapolate=extrapolate)
    if extrapolate:
        with pytest.raises(InsufficientDataError, match="no group was followed that long"):
            test.plot_survival_by_group(365)
    else:
        filled, hollow, _ = (ax := test.plot_survival_by_group(365)).lines
        assert np.isnan(filled.get_ydata()).all() and np.isfinite(hollow.get_ydata()).all()
        assert legend(ax)[1] == "Partly extrapolated"


def test_competing_risks_show_incidences():
    test = fitted(mgus(), 120, {"event_value": 1, "competing_value": 2})
    ax = test.plot_survival_by_group(120)
    assert ax.lines[0].get_ydata() == close(test.survival_table(120)["incidence"].tolist())
    assert "Cumulative incidence of cause 1" in words(ax)
