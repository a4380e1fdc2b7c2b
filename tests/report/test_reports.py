"""The tables, paragraphs and files of `report`."""

import csv
import pickle
import pickletools
import re
import sys
from functools import cache
from pathlib import Path

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.exceptions import NotFittedError

from tests.net.registries import fit_net
from tests.report.reading import colon, flat, number
from tests.support import close, dataset, fit_curve, fit_test, random_frame, rdataset, small_samples
from weightedkm import (
    AdjustedKSampleTest,
    AdjustedThetaTest,
    Report,
    SurvivalSurfaceFitter,
    ThetaKSampleTest,
    ThetaTwoSampleTest,
    WeightedAalenJohansenFitter,
    WeightedKaplanMeierFitter,
    __version__,
    compare_subgroups,
    compare_tests,
    report,
    screen,
)

pytestmark = small_samples
LUNG = dataset()
NASTY = ["=1+1", "<b>|*", "50%_&\x07"]
FORMATS = [".docx", ".xlsx", ".csv", ".html", ".tex", ".md"]


def sentence(estimator, capsys):
    estimator.print_summary()
    return capsys.readouterr().out.splitlines()[-1]


@cache
def labelled():
    data = LUNG.assign(G=LUNG["Z"].map(dict(enumerate(NASTY))))
    return report(ThetaKSampleTest(365).fit("T", "E", groups="G", data=data), 200)


def test_a_trial_has_the_numbers_of_r():
    # From R's survfit, as in tests/results/test_reporting.py.
    test = ThetaKSampleTest(1825, "wald", reference="Obs")
    table = report(test.fit("time", "status", groups="rx", data=colon(), time_unit="days"), 1825)
    row = number(table, "survival_difference", group="Lev+5FU", reference="Obs")
    assert [row["estimate"], row["standard_error"]] == close([0.1083461571, 0.0394969411], 2e-8)
    assert "Subjects 310 304 315 Events, in all follow-up 161 123 168" in flat(table)
    assert "Survival difference, Lev+5FU minus Obs, points 10.8 (3.1 to 18.6) 0.006" in flat(table)
    assert "10.8 percentage points (95% CI 3.1 to 18.6; two-sided p = 0.006" in table.results
    assert "Wald" in table.methods and "Welch" not in table.methods
    assert "Holm" in table.methods and __version__ in table.methods
    medians = report(fit_test(LUNG.assign(Z=0)))
    assert "Median survival (95% CI) 283 (212 to 310) 426 (345 to 524)" in flat(medians)


@settings(max_examples=3, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from(["two-sided", "less", "greater"]))
def test_with_competing_risks_every_route_gives_the_group_minus_the_reference(seed, alternative):
    # Without censoring, the time lost is a plain mean, and its test is Welch's.
    data = random_frame(seed, censored=False).assign(E=lambda x: 1 + (x["Z"] == 0), all=1)
    lost = ((8 - data["T"]).clip(lower=0) * (data["E"] == 1)).groupby(data["G"])
    # An alternative of less survival is one of more time lost.
    opposite = {"less": "greater", "greater": "less"}.get(alternative, alternative)
    expected = stats.ttest_ind(*(x for _, x in lost), equal_var=False, alternative=opposite)
    options = {"tau": 8, "reference": 1, "likelihood_ratio": False, "alternative": alternative}
    columns = {"groups": "G", "data": data, "event_value": 1, "competing_value": 2}
    test = ThetaTwoSampleTest(**options).fit("T", "E", **columns)
    routes = [
        test,
        screen("T", "E", **columns, **options).loc[[0]],
        compare_tests("T", "E", **columns, **options).head(1),
        compare_subgroups(test, "T", "E", by="all", **columns).head(1),
    ]
    if alternative == "two-sided":
        del options["alternative"]
        routes.append(ThetaKSampleTest(**options).fit("T", "E", **columns))
    for result in routes:
        table = report(result)
        row = number(table, "time_lost_difference", group="G = 0", reference="G = 1")
        assert row[["estimate", "lower", "upper", "p_value"]].tolist() == close(
            [-lost.mean().diff()[1], *expected.confidence_interval(), expected.pvalue]
        )
        assert re.search(r"time lost, (G = 0|level)\b", flat(table))
    assert ("lower confidence bound" in report(test).results) == (alternative == "less")


def test_an_exported_row_names_its_direction(tmp_path):
    codes = {"event_value": "ltx", "competing_value": ["death", "withdraw"]}
    data = rdataset("survival", "transplant")
    test = ThetaKSampleTest(365, reference="O").fit(
        "futime", "event", groups="abo", data=data, **codes
    )
    report(test).save(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv", index_col=0).rename(index=str.strip)
    assert table.filter(like="Restricted", axis=0)[["A", "O"]].iloc[0].str[:3].tolist() == [
        "215",
        "132",
    ]
    assert table.loc["Difference in time lost, A minus O", "A"].startswith("83 (")


@pytest.mark.usefixtures("head_counts")
def test_the_likelihood_ratio_is_shown_and_cited():
    data = rdataset("survival", "flchain")
    columns = {"groups": "mgus", "data": data, "tau": 1826, "reference": 0}
    test = ThetaTwoSampleTest(1826, reference=0).fit("futime", "death", groups="mgus", data=data)
    # The limits are those that the tests of the likelihood ratio hold it to.
    for result in (test, screen("futime", "death", **columns).loc[[1]]):
        table = report(result)
        row = number(table, "restricted_mean_difference")
        assert [row["lower"], row["upper"]] == close([7.7067, 105.0642], 1e-5)
        for text in (table.methods, " ".join(table.footnotes)):
            assert "Korn and Graubard, 1998; Wedderburn, 1974" in text
    alone = report(test.fitters_[0], 1826)
    assert number(alone, "restricted_mean")["lower":"upper"].tolist() == close(
        [1714.063, 1808.002], 1e-6
    )
    assert "Korn" in alone.methods
    assert "Korn" not in report(fit_test(LUNG), 365).methods


def estimators():
    lung, pair = {"data": LUNG}, {"groups": "G", "data": LUNG}
    status = LUNG["E"] * (1 + (LUNG["age"] > 70))
    patients = LUNG.assign(year=2000.0, sex="F")
    covariates = {"covariates": ["age"], "data": LUNG}
    return {
        "Kaplan and Meier": lambda: fit_curve(LUNG),
        "Aalen and Johansen": lambda: WeightedAalenJohansenFitter().fit(
            LUNG["T"], status, event_value=1, competing_value=2
        ),
        "Pohar Perme": lambda: fit_net(patients),
        "P-splines": lambda: SurvivalSurfaceFitter().fit("T", "E", cohorts="age", **lung),
        "each group's own values of age": lambda: ThetaTwoSampleTest(365, smooth=True).fit(
            "T", "E", cohorts="age", **pair
        ),
        "doubly robust": lambda: AdjustedThetaTest(365).fit("T", "E", groups="G", **covariates),
        "equality of all the means": lambda: AdjustedKSampleTest(365).fit(
            "T", "E", groups="Z", **covariates
        ),
        "choice of horizon": lambda: fit_test(LUNG, tau="adaptive"),
        "each cohort's limit": lambda: fit_test(LUNG, tau="cohort", prevalence="pooled"),
        "calonesurv": lambda: fit_test(LUNG, method="calonesurv"),
        "variance of Heuser": lambda: fit_test(LUNG, method="theorem"),
        "42 clusters": lambda: fit_test(LUNG, {"clusters": "age"}),
    }


@pytest.mark.parametrize("words", estimators())
def test_every_estimator_reports_its_own_method_and_numbers(words):
    estimator = estimators()[words]()
    table, expected = report(estimator, [200]), estimator.survival_table(200)
    assert words in table.methods
    assert "nan" not in re.findall(r"\w+", f"{table} {table.results} {table.methods}")
    shown = table.estimates.query("quantity in ['survival', 'risk']")
    assert shown[["lower", "upper"]].to_numpy() == close(expected[["lower", "upper"]].to_numpy())
    for fitter in getattr(estimator, "fitters_", ())[:1]:
        assert number(report(fitter, 200), "survival")["upper"] == expected["upper"].iloc[0]
    bibliography = (Path(__file__).parents[2] / "docs/bibliography.md").read_text("utf-8")
    for author, year in re.findall(r"(\w+)(?: et al\.)?(?:, | \()(\d{4})[;)]", table.methods):
        assert re.search(rf"{author} .*\({year}\)", bibliography)


def test_borrowing_is_marked_and_a_time_that_nobody_reaches_has_no_estimate():
    # Cohort a ends at 2 with half alive, who then fare as cohort b: 1/4 + 1/2 halves at 3.
    wkm = WeightedKaplanMeierFitter().fit([1, 2, 3, 5], [1, 0, 1, 0], cohorts=list("aabb"))
    table = report(wkm, [1, 4, 6])
    assert re.search(r"time 1, % \(95% CI\) 75.0 \([^)]*\) Survival", flat(table))
    assert re.search(r"time 4, % \(95% CI\) 37.5 \([^)]*\)\*", flat(table))
    assert "time 6, % (95% CI) not estimable" in flat(table)
    assert "borrowed for 25.0% of the population" in " ".join(table.footnotes)
    assert "extrapolated by borrowing" in table.methods
    assert number(table, "restricted_mean", time=4)["estimate"] == close(1 + 2 * 0.75 + 0.375)
    late = report(fit_test(LUNG, tau=365), 900)
    assert "survival_difference" not in {*late.estimates["quantity"]}
    assert any("not compared at time 900" in x for x in late.footnotes)


def test_cautions_and_omitted_rows_become_footnotes():
    data = LUNG.head(60).assign(T=lambda x: x["T"].mask(x.index < 3))
    notes = " ".join(report(fit_test(data, {"nan_policy": "omit", "cohorts": None})).footnotes)
    assert "leaving out 3 rows with missing values" in notes
    assert "under 50" in notes


def test_analyses_stand_side_by_side_or_else_one_under_another():
    plain, pooled = fit_test(LUNG, tau=365), fit_test(LUNG, tau=365, prevalence="pooled")
    table = report({"Plain": plain, "Pooled": pooled})
    assert "Plain Pooled G = 1 G = 2 p G = 1 G = 2 p Subjects 136 90 136 90" in flat(table)
    assert "Pooled: Estimates are adjusted to the pooled distribution of Z." in table.footnotes
    assert table.methods.count("Welch's t-test") == 1
    row = number(table, "restricted_mean_difference", analysis="Pooled")
    assert row["estimate"] == pooled.difference_
    assert "G = 1 G = 2 p a Subjects 136 90" in flat(report(dict.fromkeys("abc", plain)))
    fitters = dict(zip(("Men", "Women"), plain.fitters_, strict=True))
    assert "Men Women Subjects 136 90" in flat(report(fitters, 365))


def test_many_groups_go_in_rows():
    test = ThetaKSampleTest(5).fit("T", "E", groups="G", data=random_frame(0, 1200, groups=12))
    table = report(test, 3)
    assert "Subjects G = 0 100 G = 1 100" in flat(table)
    assert (table.estimates["quantity"] == "survival_difference").sum() == 66
    assert "ranged from" in table.results


def test_digits_suit_the_unit():
    for scale, text in ((1, "-53 (-83 to -24)"), (1000, "-0.053 (-0.083 to -0.024)")):
        data = LUNG.assign(T=LUNG["T"] / scale)
        assert text in flat(report(fit_test(data, tau=365 / scale, method="wald")))


def test_labels_stay_text_in_every_format(tmp_path):
    for suffix in FORMATS:
        labelled().save(tmp_path / f"t{suffix}")
    labels = {"=1+1", "<b>|*", "50%_& "}
    assert labels < {x.text for x in docx.Document(tmp_path / "t.docx").tables[0].rows[0].cells}
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    assert labels < {x.value for x in book["Table"][2]}
    assert all(x.data_type != "f" for sheet in book for row in sheet.rows for x in row)
    numbers = pd.read_excel(tmp_path / "t.xlsx", "Estimates").loc[:, "estimate":"p_value"]
    expected = labelled().estimates[numbers.columns].to_numpy()
    np.testing.assert_allclose(numbers.astype(float), expected, rtol=1e-14)
    text = {x: (tmp_path / f"t{x}").read_text("utf-8-sig") for x in FORMATS[2:]}
    assert "'=1+1" in next(csv.reader(text[".csv"].splitlines()))
    assert "&lt;b&gt;" in text[".html"] and "<b>" not in text[".html"]
    assert r"50\%\_\&" in text[".tex"]
    assert r"\<b\>\|\*" in text[".md"]
    assert all("Holm" in x for x in text.values())


def test_a_failed_save_leaves_the_file_whole(tmp_path, monkeypatch):
    (path := tmp_path / "t.docx").write_bytes(b"earlier")

    def fill_the_disk(self, content):
        self.write_text("half")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space.*t.docx"):
        patch.setattr(Path, "write_bytes", fill_the_disk)
        labelled().save(path)
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="extra 'office'.*pip install python-docx"):
        labelled().save(path)
    with pytest.raises(ValueError, match=r"one of \.docx"):
        labelled().save(tmp_path / "t.pdf")
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [b"earlier"]


def test_a_pickle_holds_plain_values_under_a_public_name():
    data = LUNG.assign(G=pd.cut(LUNG["age"], [0, 60, 100]))
    table = report({"test": fit_test(data, {"cohorts": None}), 2020: fit_curve(data)}, 365)
    stored = pickle.dumps(table, protocol=2)
    names = [x for code, x, _ in pickletools.genops(stored) if code.name == "GLOBAL"]
    assert names == ["weightedkm.storage read_result"]
    opened = pickle.loads(stored)
    assert isinstance(opened, Report) and str(opened) == str(table)
    assert opened.estimates.equals(table.estimates)
    # Stored reports are opened by these names.
    assert " ".join(vars(opened)) == "title footnotes methods results _cells _spanners _estimates"
    with pytest.raises(ValueError, match="is damaged"):
        pickle.loads(stored.replace(b"95% CI", b"96% CI", 1))


def test_what_cannot_be_reported_is_refused():
    table = screen("T", "E", groups="Z", data=LUNG, tau=365)
    with pytest.raises(ValueError, match="times is for a fitter or a test"):
        report(table, 365)
    with pytest.raises(ValueError, match="has no rows"):
        report(table.head(0))
    table.attrs = {}
    with pytest.raises(ValueError, match="as one read from a file"):
        report(table)
    with pytest.raises(ValueError, match="at least one"):
        report({})
    with pytest.raises(TypeError, match="It got list"):
        report([fit_test(LUNG)])
    with pytest.raises(NotFittedError):
        report(ThetaTwoSampleTest())


def test_the_sentence_for_three_arms_has_each_against_the_control(capsys):
    test = ThetaKSampleTest(1825, reference="Obs").fit("time", "status", groups="rx", data=colon())
    said = sentence(test, capsys)
    assert re.search(r"for Lev, \S+ for Lev\+5FU and \S+ for Obs", said)
    for (arm, _), row in test.pairwise_.iterrows():
        start = f"{row['difference']:.2f} (95% CI {row['lower']:.2f} to {row['upper']:.2f};"
        assert re.search(re.escape(start) + rf"[^)]*\) for {re.escape(arm)} minus Obs", said)


def test_a_fitters_sentence_keeps_to_the_times_that_draw_no_caution(capsys):
    # Five of 100 have the event by time 5. At 60, one of the last three at risk has it.
    times, status = [1, 2, 3, 4, 5, *[50] * 92, 60, 70, 70], [*[1] * 5, 2, *[0] * 91, 1, 0, 0]
    ajf = WeightedAalenJohansenFitter().fit(times, status, event_value=1, competing_value=2)
    assert "at time 50 was 5.0%" in sentence(ajf, capsys)
    wkm = WeightedKaplanMeierFitter().fit(times, [x == 1 for x in status])
    assert "not reached by time 50." in sentence(wkm, capsys)


def test_follow_up_that_ends_just_short_of_five_years_is_not_called_five_years(capsys):
    data = pd.DataFrame({"T": [400, *[1826] * 59], "E": [1, *[0] * 59], "age": 60, "year": 2000.0})
    net = fit_net(data.assign(sex="F", T=data["T"] / 365.25), {"time_unit": "years"})
    net.print_summary()
    text = capsys.readouterr().out
    assert re.search(r"^4\.9993 years", text, re.M) and "5 years" not in text
    assert "Net survival at 4.9993 years" in flat(report(net))
