"""Groups are named alike in a figure, and their counts stay on the page."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

from tests.figures import faults, legend
from weightedkm import ThetaKSampleTest, WeightedKaplanMeierFitter


def registry(levels):
    rng = np.random.default_rng(0)
    time = np.ceil(rng.exponential(9, 8000)).clip(max=8)
    return pd.DataFrame({"T": time, "E": time < 8, "cancer": rng.choice(levels, len(time))})


def test_if_one_level_needs_the_column_name_all_get_it_but_tables_keep_theirs():
    data = registry(["no", "yes", "metastatic"])
    alike = ["cancer = metastatic", "cancer = no", "cancer = yes"]
    test = ThetaKSampleTest(5).fit("T", "E", groups="cancer", data=data)
    assert legend(test.plot()) == alike
    assert [x.survival_function_.columns[0] for x in test.fitters_] == ["metastatic", *alike[1:]]
    fitter = WeightedKaplanMeierFitter().fit("T", "E", cohorts="cancer", data=data)
    assert legend(fitter.plot(plt.subplots()[1], show_cohorts=True))[1:] == alike


@pytest.mark.parametrize("stem", ["Arm ", "Stage "])
def test_the_last_column_at_risk_is_whole(stem):
    data = registry([stem + x for x in "ABCD"])
    test = ThetaKSampleTest(5).fit("T", "E", groups="cancer", data=data)
    ax = test.plot(plt.subplots(figsize=(3.5, 3.5), dpi=150)[1], at_risk_counts=True, xlim=(0, 5))
    assert faults(ax.figure) == faults(ax.figure) == []
