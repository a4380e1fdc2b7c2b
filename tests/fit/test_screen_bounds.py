"""Levels of a screen that are not followed to the horizon."""

import numpy as np
import pandas as pd
import pytest
from SurvSet.data import SurvLoader

from tests.support import close, fit_test, small_samples
from weightedkm import ThetaTwoSampleTest, plot_ranking, report, screen
from weightedkm._fit import screening

pytestmark = small_samples
NUMBERS = ["difference", "standard_error", "lower", "upper", "p_value"]


def text_of(ax):
    ax.figure.canvas.draw()
    texts = ax.figure.findobj(lambda x: hasattr(x, "get_text"))
    return " ".join(" ".join(x.get_text() for x in texts).split())


def test_the_dialysis_centre_in_which_nobody_is_followed_for_a_year():
    data = SurvLoader().load_dataset("Dialysis")["df"]
    table = screen("time", "event", groups="fac_center", data=data, tau=12, extrapolate="borrow")
    assert table.index[1] == 1159 and table.index[table["bound"]].tolist() == [1159]
    flat = ThetaTwoSampleTest(12, extrapolate="flat", likelihood_ratio=True)
    flat.fit("time", "event", groups=data["fac_center"] != 1159, data=data)
    expected = [flat.difference_, flat.standard_error_, *flat.confidence_interval_, flat.p_value_]
    assert table.loc[1159, NUMBERS].tolist() == close(expected)
    assert table.loc[1159, "note"].startswith("A bound: nobody in group 1159 is followed past 10")
    assert "1159 minus the rest (a bound" in report(table).results
    text = text_of(plot_ranking(table))
    assert "1159†" in text and "shows 20 of 67 levels" in text and "† A bound" in text


def levels():
    """Return four levels of 100, whose deaths come at 1. The deadly and the healthy end at 4."""
    deaths = {"deadly": 50, "healthy": 0, "usual": 10, "control": 12}
    parts = [
        pd.DataFrame({"G": name, "E": np.arange(100) < d, "Z": np.arange(100) % 2}).assign(
            T=lambda x, name=name: np.where(x["E"], 1, 4 if name in ("deadly", "healthy") else 10)
        )
        for name, d in deaths.items()
    ]
    return pd.concat(parts, ignore_index=True)


def run(data, **options):
    return screen("T", "E", groups="G", cohorts="Z", data=data, tau=8, **options)


@pytest.mark.parametrize("extrapolate", [False, "borrow"])
@pytest.mark.parametrize("reference", [None, "control"])
def test_only_a_level_that_is_worse_when_held_flat_is_tested(extrapolate, reference, monkeypatch):
    table = run(levels(), extrapolate=extrapolate, reference=reference)
    assert table.index[table["bound"]].tolist() == ["deadly"] == table.index[:1].tolist()
    # By hand: half live to 1, and the others are taken to live to 8.
    assert table.loc["deadly", ["survival", "restricted_mean"]].tolist() == close([0.5, 4.5])
    assert table.loc["healthy", "note"].startswith("Not tested")
    untested = "1 level could not be tested: healthy."
    assert untested in report(table).results and untested in text_of(plot_ranking(table))
    monkeypatch.setattr(screening, "_LONG_SCREEN", 0)
    again = run(levels(), extrapolate=extrapolate, reference=reference)
    pd.testing.assert_frame_equal(again, table, rtol=1e-10)


def test_the_comparator_is_never_held_flat():
    assert run(levels(), extrapolate="borrow", reference="healthy")["p_value"].isna().all()
    # Where it borrows, it does so beside a bound too.
    data = levels()
    data.loc[(data["G"] == "control") & (data["Z"] == 0) & ~data["E"], "T"] = 3
    data.loc[data.index[-19::2], ["T", "E"]] = 5, True
    control = fit_test(data.query("G in ('usual', 'control')"), tau=8, extrapolate="borrow")
    table = run(data, extrapolate="borrow", reference="control")
    expected = 4.5 - control.restricted_means_.loc["control", "estimate"]
    assert table.loc["deadly", "difference"] == close(expected)


def test_one_sided_screens():
    assert not run(levels(), alternative="greater")["bound"].any()
    # The healthy level would have been tested had it done worse, so it counts: four, and not three.
    less = run(levels(), alternative="less", adjustment="holm").loc["deadly"]
    assert less["adjusted_p_value"] / less["p_value"] == close(4)
