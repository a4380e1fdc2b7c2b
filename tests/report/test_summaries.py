"""Printed summaries."""

import re

import pytest

from tests.support import dataset, fit_curve, fit_test
from weightedkm import ThetaKSampleTest, ThetaTwoSampleTest, WeightedKaplanMeierFitter
from weightedkm.exceptions import FollowUpWarning, SmallSampleWarning

NASTY = ["<b>$1_a", "50% & $2"]


def printed(estimator, capsys, **arguments):
    estimator.print_summary(**arguments)
    return capsys.readouterr().out


def test_the_last_line_is_a_sentence_for_a_report(capsys):
    # The means are R's, in reference_values.py.
    text = printed(fit_test(dataset(), tau=365, method="wald"), capsys, decimals=1)
    assert "G = 1 minus G = 2" in text
    assert text.splitlines()[-1] == (
        "The restricted mean survival time up to time 365 (unadjusted; weighted by each group's "
        "own distribution of Z) was 243.4 for G = 1 and 296.9 for G = 2, a difference of -53.5 "
        "(95% CI -82.9 to -24.0; two-sided p < 0.001)."
    )
    assert "-82.9 to -24.0 < 0.001" in " ".join(text.split())


@pytest.mark.parametrize(
    ("fit", "options", "words"),
    [
        ({"time_unit": "days"}, {"tau": 365}, "restricted mean survival time up to 365 days"),
        ({"cohorts": None}, {}, "(unadjusted)"),
        ({}, {"prevalence": "pooled"}, "(adjusted to the pooled distribution of Z)"),
        ({"cohorts": None, "weights": "age", "weight_type": "sampling"}, {}, "(with sampling"),
        ({"clusters": "age"}, {}, "allowing for 42 clusters"),
        ({}, {"tau": 900, "extrapolate": "borrow"}, "extrapolated past time 821 by borrowing"),
        ({}, {"alternative": "less"}, "(95% upper confidence bound -"),
        ({}, {"alternative": "greater"}, "; one-sided p > 0.99)"),
    ],
)
def test_the_sentence_says_what_its_numbers_rest_on(fit, options, words, capsys):
    assert words in printed(fit_test(dataset(), fit, **options), capsys).splitlines()[-1]


def test_a_difference_in_time_lost_is_the_first_group_minus_the_second(capsys):
    # Up to time 4, a loses (3 + 2) / 4 and b loses 1 / 4.
    days, status = [1, 2, 3, 5, 3, 2, 5, 6], [1, 1, 2, 0, 1, 2, 0, 0]
    codes = {"groups": list("aaaabbbb"), "event_value": 1, "competing_value": 2}
    with pytest.warns(SmallSampleWarning):
        tests = [x(4).fit(days, status, **codes) for x in (ThetaTwoSampleTest, ThetaKSampleTest)]
    two, several = (" ".join(printed(test, capsys).split()) for test in tests)
    assert "time lost in a minus b; difference_ and theta_ have the opposite sign" in two
    assert "was 1.25 for a and 0.25 for b, a difference (a minus b) of 1.00" in two
    assert "a minus b 1.00" in several


def test_times_in_a_sentence_have_even_decimals(capsys):
    wkm = WeightedKaplanMeierFitter().fit([x / 2 for x in range(1, 103)])
    assert re.search(r"was 25\.50 \(95% CI \d+\.\d\d to \d+\.\d\d\)", printed(wkm, capsys))


def test_a_long_table_is_shortened(capsys):
    times = [1, 2, 3, 4] * 50
    with pytest.warns(SmallSampleWarning):
        test = ThetaKSampleTest().fit(times, groups=[k // 4 for k in range(200)])
    assert "(12 more) group 49 4 4 2.50" in " ".join(printed(test, capsys).split())


def test_a_page_needs_no_style_sheet_or_encoding(capsys):
    labels = {1: "\N{GREATER-THAN OR EQUAL TO}65", 2: "under 65"}
    test = fit_test(dataset().assign(G=lambda x: x["G"].map(labels)))
    page = printed(test, capsys, style="html")
    assert page.isascii()
    assert all("padding" in cell for cell in re.findall(r"<t[dh]\b[^>]*>", page))
    assert r"$\geq$65" in printed(test, capsys, style="latex")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "calonesurv"}, "published results only"),
        ({"tau": 900, "extrapolate": True}, "held flat"),
        ({"tau": "adaptive"}, "allow for choosing the horizon"),
        ({"tau": "cohort", "prevalence": "pooled"}, "each cohort's limit"),
        ({"alternative": "less"}, "survival is shorter in G = 1"),
    ],
)
def test_what_the_reader_must_know(options, words, capsys):
    assert words in " ".join(printed(fit_test(dataset(), **options), capsys).split())


def test_small_units_do_not_round_to_zero(capsys):
    assert "difference of -0.00013 " in printed(
        fit_test(dataset().assign(T=lambda x: x["T"] / 1e6)), capsys
    )


def test_a_median_past_the_limit_is_flagged(capsys):
    wkm = WeightedKaplanMeierFitter().fit(
        [1, 5, 6, 7], [0, 1, 1, 1], cohorts=["population", *"bbb"]
    )
    assert "past the limit of follow-up" in " ".join(printed(wkm, capsys).split())
    with pytest.warns(FollowUpWarning):
        assert wkm.summary.index.tolist() == ["b", "population", "(population)"]


def test_labels_stay_text(capsys):
    data = dataset().assign(G=lambda x: x["G"].map(dict(enumerate(NASTY, 1))))
    several = ThetaKSampleTest().fit("T", "E", groups="G", data=data)
    for estimator in (fit_test(data), several, fit_curve(data, {"cohorts": "G"})):
        page = estimator._repr_mimebundle_()["text/html"]
        assert "&lt;b&gt;<span>$</span>1_a" in page
        assert "<b>" not in page
        assert printed(estimator, capsys, style="html").strip() == page
        latex = printed(estimator, capsys, style="latex")
        assert r"\textless{}b\textgreater{}\$1\_a" in latex
        assert r"50\% \& \$2" in latex


def test_an_unfitted_estimator_displays_its_parameters():
    assert ThetaTwoSampleTest(tau=3)._repr_mimebundle_() == {
        "text/plain": "ThetaTwoSampleTest(tau=3)"
    }
