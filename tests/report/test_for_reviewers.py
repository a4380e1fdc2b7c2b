"""Cases in which a report once said something that was untrue, unclear or unprintable."""

import csv
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from sklearn.linear_model import LogisticRegression

from tests.figures import texts
from tests.net.registries import fit_net, patients
from tests.report.reading import colon, flat, number
from tests.support import (
    aids,
    close,
    dataset,
    fit_curve,
    fit_test,
    random_frame,
    rdataset,
    small_samples,
)
from weightedkm import (
    AdjustedKSampleTest,
    AdjustedThetaTest,
    ThetaKSampleTest,
    ThetaTwoSampleTest,
    WeightedAalenJohansenFitter,
    WeightedKaplanMeierFitter,
    cohorts_from_dates,
    compare_subgroups,
    compare_tests,
    icss,
    plot_ranking,
    report,
    screen,
)
from weightedkm.exceptions import CodingWarning

pytestmark = small_samples
LUNG = dataset()


def test_follow_up_on_the_scale_of_age_is_the_time_under_observation(capsys):
    ages, events = np.append(np.full(80, 65.0), np.full(20, 62.5)), np.arange(100) >= 80
    wkm = WeightedKaplanMeierFitter().fit(ages, events, entry=np.full(100, 60), time_unit="years")
    table = report(wkm, 64)
    assert number(table, "mean_time_observed")["estimate"] == close(0.8 * 5 + 0.2 * 2.5)
    wkm.print_summary()
    summary = capsys.readouterr().out
    assert "mean time under observation  4.5 years" in summary
    assert "edian follow-up" not in f"{table} {table.methods} {summary}"


def test_tables_of_tests_say_how_their_rows_were_extrapolated():
    columns = {"groups": "state", "cohorts": "Z", "data": aids(), "tau": 730, "reference": "NSW"}
    borrowed, held = (screen("T", "E", **columns, extrapolate=x) for x in ("borrow", "flat"))
    assert re.search(r"\d% of \w+ and \S+% of NSW", borrowed["note"].iloc[0])
    table = report(borrowed)
    assert "by borrowing" in table.methods and "by borrowing" in table.results
    assert f"{borrowed['extrapolated'].max():.1%}" in table.methods
    assert "Thin tails were cut" in table.methods
    assert re.search(r"NSW [\d, ]+ [\d.]+\* [\d.]+\* reference", flat(table))
    assert "assuming no events" in report(held).methods and "Thin" not in report(held).methods
    test = ThetaTwoSampleTest(730, extrapolate="borrow")
    data = aids().assign(old=lambda x: x["age"] > 40, NSW=lambda x: x["state"] == "NSW")
    arguments = {"groups": "old", "cohorts": "Z", "data": data}
    for result in (
        compare_subgroups(test, "T", "E", by="NSW", **arguments),
        test.fit("T", "E", **arguments),
    ):
        assert re.search("by borrowing.*Thin tails were cut", report(result).methods)


def test_a_level_is_not_marked_for_what_only_its_comparator_borrows():
    data = random_frame(0, 900, groups=3)
    late = (data["G"] > 0) & (data["Z"] == 0) & (data["T"] > 2)
    data = data.assign(T=data["T"].mask(late, 2), E=data["E"] & ~late)
    table = report(
        screen("T", "E", groups="G", cohorts="Z", data=data, tau=8, extrapolate="borrow")
    )
    marks = {x[0][:5]: [y.endswith("*") for y in x[3:6]] for x in table._cells[1:]}
    assert marks == {"G = 0": [False, False, True], "G = 1": [True] * 3, "G = 2": [True] * 3}


def test_a_sliver_of_extrapolation_is_in_the_methods_but_has_no_mark():
    # One subject in 4,000 is a cohort of their own, and is lost at once.
    data = random_frame(0, 8000, cohorts=1)
    data.loc[0, ["T", "E", "Z"]] = 0.5, False, 1
    table = report(fit_test(data, tau=3, extrapolate="borrow"), 3)
    assert "*" not in str(table) and "extrapolated" not in table.results
    assert "concerned was under 0.1%" in table.methods


def test_without_cohorts_no_footnote_speaks_of_them():
    table = report(WeightedKaplanMeierFitter(extrapolate="flat").fit([1, 2, 3], [1, 0, 0]), 5)
    assert "no events after the end of follow-up" in flat(table)
    assert "cohort" not in f"{table} {table.methods} {table.results}"


def test_the_methods_of_adjusted_subgroups_are_true_of_every_row():
    data = rdataset("survival", "rotterdam")
    test, columns = AdjustedThetaTest(1826), {"groups": "hormon", "covariates": ["age", "nodes"]}
    table = compare_subgroups(test, "dtime", "death", by="meno", data=data, **columns)
    parts = [data, *(x for _, x in data.groupby("meno"))]
    weights = [
        test.fit("dtime", "death", data=x, **columns).diagnostics_["weight"].max() for x in parts
    ]
    assert max(weights) > weights[0]
    assert (
        f"weight up to the horizon was at most {max(weights):.1f} in any row"
        in report(table).methods
    )


def test_net_survival_names_its_standard_and_its_period():
    data = patients(0, 900).assign(age=lambda x: 2 * x["age"] - 95, late=lambda x: x["year"] > 2007)
    start = pd.Timestamp("2000") + pd.to_timedelta(
        ((data["year"] - 2000) * 365.25).round(), unit="D"
    )
    died = (start + pd.to_timedelta(data["T"], unit="D")).where(data["E"])
    dated = cohorts_from_dates(start, died, study_end="2011-12-31", period=(2007, 2010))
    groups, weights = icss(data["age"], 2)
    dated[["T", "E"]], names = dated[["duration", "event"]], ["age", "year", "sex", "late"]
    dated[names], dated["age_group"] = data[names], groups
    given = {"cohorts": ["age_group", "late"], "entry": "entry"}
    marked = dated.dropna(subset="entry")
    # A join drops the frame's mark, and the life table's calendar then tells.
    for frame in (marked, marked.to_dict("list")):
        text = report(fit_net(frame, given, prevalence=weights), 365).methods
        assert "International Cancer Survival Standard 2" in text and "0.28 for 15-44" in text
        assert "observed distribution of late." in text and "2007 to 2010" in text
        assert ("period analysis" in text) == (frame is marked)
    own = dict.fromkeys(weights, 0.2)
    assert "International" not in report(fit_net(marked, given, prevalence=own), 365).methods


def test_the_methods_are_complete_and_cite_rightly():
    text = report(fit_test(LUNG, tau=365), 200).methods
    assert "Greenwood" in text and "log(-log)" in text and "Uno" in text
    names = [f"x{k}" for k in range(12)]
    data = LUNG.join(
        pd.DataFrame(np.random.default_rng(0).normal(size=(len(LUNG), 12)), columns=names)
    )
    test = AdjustedKSampleTest(
        365, propensity_model=LogisticRegression(C=0.5), target="overlap", random_state=3
    )
    text = report(test.fit("T", "E", groups="Z", covariates=names, data=data)).methods
    assert "x10 and x11" in text and "LogisticRegression(C=0.5)" in text and "seed 3" in text
    assert "Li and Li, 2019" in text and "Li et al" not in text


def test_a_group_that_cannot_be_estimated_takes_only_its_own_contrasts():
    short = (colon()["rx"] == "Lev") & (colon()["time"] > 1500)
    data = colon().assign(
        time=lambda x: x["time"].mask(short, 1500), status=lambda x: x["status"] * ~short
    )
    test = ThetaKSampleTest(1000, "wald", reference="Obs").fit(
        "time", "status", groups="rx", data=data
    )
    # From R's survfit, as in the whole trial.
    row = number(report(test, 1825), "survival_difference")
    assert (row["group"], row["estimate"]) == ("Lev+5FU", close(0.1083461571, 2e-8))
    assert row["adjusted_p_value"] == row["p_value"]


def test_the_call_that_a_refusal_gives_makes_one_aligned_table(tmp_path):
    data, columns = colon(), '"time", "status", groups="rx", by=["sex", "differ"]'
    with pytest.raises(TypeError) as refusal:
        compare_subgroups(
            ThetaKSampleTest(1825, reference="Obs"), "time", groups="rx", by="sex", data=data
        )
    call = re.search(r"\{.*\}", str(refusal.value))[0].replace("...", columns)
    table = report(eval(call, globals() | {"data": data, "arms": ["Lev", "Lev+5FU"]}))
    table.save(tmp_path / "table.csv")
    header, *rows = csv.reader((tmp_path / "table.csv").read_text("utf-8-sig").splitlines())
    assert len(header) == 6 and "group minus reference" in header[3]
    assert [x[1:3] for x in rows if x[0] == "  Overall"] == [
        ["161 of 310", "168 of 315"],
        ["123 of 304", "168 of 315"],
    ]
    assert ["Lev", "Lev", "", "Lev minus Obs", "", ""] in rows
    marks = [x.split()[0] for x in table.footnotes if x.startswith("[")]
    assert marks == [f"[{k + 1}]" for k in range(len(marks))] != []


def test_a_screen_has_one_footnote_for_each_kind_and_no_advice():
    table = screen(
        "T",
        "E",
        groups="G",
        data=random_frame(0, 1200, groups=60, cohorts=1, censored=False),
        tau=60,
    )
    assert table["note"].nunique() > 30 and "Use method" in " ".join(table["note"])
    notes = report(table).footnotes
    assert len(notes) < 10 and "method=" not in " ".join(notes)


def test_a_table_that_an_earlier_release_stored_keeps_its_notes():
    table = screen("T", "E", groups="Z", data=LUNG.head(90), tau=365).loc[:, :"extrapolated"]
    added = [
        "seed",
        "curve_name",
        "area_source",
        "horizon",
        "data",
        "cautions",
        "extrapolation",
        "thin_tails",
    ]
    table.attrs = {k: x for k, x in table.attrs.items() if k not in added}
    assert "under 50" in flat(report(table))


def test_the_log_rank_row_says_that_it_uses_all_follow_up():
    tests = compare_tests("T", "E", groups="G", data=LUNG, tau=365)
    assert "All follow-up" in tests.loc["Log-rank", "note"]
    assert re.search(r"Log-rank \[1\].*\[1\] This test .* all follow-up", flat(report(tests)))


def test_notes_of_tests_that_stand_side_by_side_do_not_part_their_rows():
    tests = {x: compare_tests("T", "E", groups="G", data=LUNG.head(x), tau=365) for x in (60, 226)}
    assert len(report(tests)._cells) == 1 + len(tests[60])


def test_labels_never_share_keys_with_headings():
    data = LUNG.assign(Z=LUNG["Z"].map({0: "Adjusted p", 1: "Estimate", 2: "p"}), Overall=LUNG["G"])
    test = ThetaKSampleTest(365).fit("T", "E", groups="Z", data=data)
    header, sizes, *_, means = report(test)._cells[:5]
    assert header[1:] == ["Adjusted p", "Estimate", "p", "p", "Adjusted p"]
    assert sizes[1:] == ["63", "113", "50", "", ""] and means[4] == "< 0.001"
    table = compare_subgroups(
        ThetaTwoSampleTest(365), "T", "E", groups=data["age"] > 60, by="Overall", data=data
    )
    assert [x[0] for x in report(table)._cells].count("Overall") == 2


def test_a_reset_index_gives_the_right_names_or_is_refused():
    table = screen("T", "E", groups=(LUNG["Z"] + 4).rename("hospital"), data=LUNG, tau=365)
    subgroups = compare_subgroups(ThetaTwoSampleTest(365), "T", "E", groups="G", by="Z", data=LUNG)
    for x in (table, subgroups, compare_tests("T", "E", groups="G", data=LUNG)):
        assert str(report(x.reset_index())) == str(report(x.reset_index(0))) == str(report(x))
        with pytest.raises(ValueError, match="lost the labels"):
            report(x.reset_index(drop=True))
    names = [x.get_text() for x in plot_ranking(table.reset_index()).get_yticklabels()]
    assert names == ["6", "5", "4"]
    with pytest.warns(CodingWarning, match="row numbers"):
        plot_ranking(table.reset_index(drop=True))


def test_no_events_before_the_horizon_give_a_plain_zero():
    ajf = WeightedAalenJohansenFitter(tau=3.3).fit(
        np.linspace(1, 9, 30),
        [2, 0, 0] * 8 + [1] * 6,
        event_value=1,
        competing_value=2,
        cohorts=[0, 1] * 15,
    )
    assert re.search(r"time 3.30 \(95% CI\) 0.00 \(0.00 to 0\.\d\d\)", flat(report(ajf)))


@pytest.mark.parametrize("deaths", [np.arange(1, 46), np.full(45, 7)])
def test_a_half_is_rounded_alike_by_every_route(deaths):
    data = pd.DataFrame({"T": [*deaths, *[60] * 35], "E": np.arange(80) < 45, "Z": 0})
    table = report(fit_curve(data), 50)
    assert "43.8 (" in str(table) and "43.8%" in table.results
    both = pd.concat([data.assign(G=0), data.assign(G=1, T=data["T"] + 1)])
    assert str(report(screen("T", "E", groups="G", data=both, tau=50))).count("43.8") == 2


def test_greek_letters_print_in_latex(tmp_path):
    names = {
        1: "IFN-\N{GREEK SMALL LETTER ALPHA}",
        2: "\N{GREEK CAPITAL LETTER OMEGA}-\N{GREEK SMALL LETTER OMEGA}",
    }
    report(fit_test(LUNG.replace({"G": names}), tau=365)).save(tmp_path / "t.tex")
    text = (tmp_path / "t.tex").read_text("ascii")
    assert r"IFN-$\alpha$" in text and r"$\Omega$-$\omega$" in text


def test_what_a_user_writes_stays_text_in_markdown(tmp_path):
    table = report(fit_curve(LUNG))
    table.title, table.footnotes = " Table 1 ", ["# of deaths", "1. First", "- Less", "    code"]
    table.save(tmp_path / "t.md")
    title, _, *notes = (tmp_path / "t.md").read_text("utf-8").strip().split("\n\n")
    assert [title, *notes] == ["**Table 1**", r"\# of deaths", r"1\. First", r"\- Less", "code"]
    table.footnotes = "One footnote."
    assert str(table).endswith("\n\nOne footnote.")


def test_too_many_times_are_refused():
    for result in (fit_curve(LUNG), fit_test(LUNG)):
        with pytest.raises(ValueError, match="the limit is 10,000. Give fewer times"):
            report(result, np.linspace(1, 500, 100_000))


@pytest.mark.parametrize("n_groups", [12, 25, 40])
def test_every_group_is_labelled(n_groups):
    data = random_frame(0, 40 * n_groups, groups=n_groups).assign(
        G=lambda x: "Region " + x["G"].astype(str)
    )
    ax = (
        ThetaKSampleTest(4)
        .fit("T", "E", groups="G", data=data)
        .plot_survival_by_group(4, plt.gca())
    )
    ax.figure.draw_without_rendering()
    assert {*data["G"]} <= {x.get_text() for x in texts(ax)}


def test_a_screen_without_any_test_still_says_how_its_curves_were_estimated():
    data = LUNG.assign(T=LUNG["T"].clip(upper=np.where(LUNG["G"] == 2, 100, 2000)))
    data["E"] *= data["T"] == LUNG["T"]
    table = screen("T", "E", groups="G", cohorts="Z", data=data, tau=365, reference=2)
    assert table["p_value"].isna().all() and table["survival"].notna().any()
    assert "in each of 3 cohorts" in report(table).methods


def test_an_open_interval_does_not_make_a_test_one_sided():
    # Nine resamples cannot bound a 95% interval.
    test = fit_test(LUNG, tau=365, method="permutation", n_resamples=9, random_state=0)
    assert np.isinf(test.confidence_interval_).all()
    assert "-infinity to infinity; two-sided" in report(test).results
