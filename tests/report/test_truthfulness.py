"""Whatever is fitted, the words that go with its numbers are true of it."""

import contextlib
import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from sklearn.linear_model import LogisticRegression

import weightedkm as wk
from tests.analyses import (
    FITTERS,
    KINDS,
    SMOOTH,
    choose,
    draw_analysis,
    for_seeds,
    quietly,
    refusals,
)

BIBLIOGRAPHY = (Path(__file__).parents[2] / "docs/bibliography.md").read_text("utf-8")
PAIRS = ["test", "resampled test", "net test", "smooth test", "adjusted test"]
REPORTED = [*KINDS, "subgroups"]


def drawn(kind, seed):
    """Draw an analysis. Subgroups are those of any test of two groups."""
    rng = np.random.default_rng([seed, REPORTED.index(kind)])
    analysis = draw_analysis(choose(rng, *PAIRS) if kind == "subgroups" else kind, rng)
    if kind in ("subgroups", "screen") and analysis.options["tau"] == "adaptive":
        analysis = analysis.but(options={"tau": 450})
    return analysis, rng


def result_of(analysis, kind):
    """Run an analysis, or return None if its data cannot answer the question."""
    with quietly(), refusals():
        if kind != "subgroups":
            return analysis.run()
        data = analysis.data.assign(half=np.arange(len(analysis.data)) % 2)
        test = KINDS[analysis.kind](**analysis.options)
        return wk.compare_subgroups(test, "T", "E", by="half", data=data, **analysis.arguments)
    return None


def report_of(result, unit=1):
    times = None if isinstance(result, pd.DataFrame) else [300 * unit, 800 * unit]
    return wk.report(result, times)


def summary_of(result):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        getattr(result, "print_summary", lambda: None)()
    return printed.getvalue()


def whole(table):
    return " ".join(f"{table} {table.methods} {table.results}".split())


def cells(table):
    """Return the numbers that a table prints, without its labels and the marks of its notes."""
    return [re.findall(r"-?\d[\d.,]*|NR", " ".join(row[1:])) for row in table._cells[1:]]


def alternatives(analysis):
    """List, by option, the values that an analysis of this kind could have."""
    kind, cohorts = analysis.kind, analysis.arguments.get("cohorts")
    found = {"alpha": [0.1]}
    if kind not in FITTERS:
        found |= {"tau": [None, 300, 450], "method": ["welch", "wald"]}
        found |= {"likelihood_ratio": ["auto", True, False], "reference": ["a"]}
    if kind in PAIRS:
        found["alternative"] = ["two-sided", "less", "greater"]
    if analysis.options.get("tau") == "adaptive":
        found["tau_grid"] = [[200, 400], [200, 300, 400]]
    if kind == "resampled test":
        found |= {"method": ["permutation", "bootstrap"], "n_resamples": [59], "random_state": [1]}
        del found["likelihood_ratio"]
    if kind == "screen":
        found["adjustment"] = ["holm"]
    if "adjusted" in kind:
        found |= {"target": ["pooled", "overlap", "a", "b"], "n_folds": [1, 2], "random_state": [1]}
        found |= {"max_weight": [4], "max_times": [20]}
        found["propensity_model"] = [LogisticRegression(C=0.01, max_iter=1000)]
    elif kind not in SMOOTH:
        found |= {"extrapolate": ["borrow", "flat"], "min_at_risk": [1, 5, 30]}
        found["prevalence"] = ["observed", *["pooled"] * (kind not in FITTERS)]
        found["prevalence"] += [{"x": 0.4, "y": 0.3, "z": 0.3}] * (cohorts == "Z")
        if isinstance(cohorts, list):
            found["borrow_across"] = ["Z", "sex", "all"]
    elif kind == "smooth test":
        found["prevalence"] = ["observed", "pooled"]
    return found


@pytest.mark.parametrize("kind", REPORTED)
@for_seeds(0.025)
def test_an_option_that_moves_a_number_changes_the_methods(kind, seed):
    analysis, rng = drawn(kind, seed)
    if (result := result_of(analysis, kind)) is None:
        return
    table = report_of(result)
    changes = {name: choose(rng, *values) for name, values in alternatives(analysis).items()}
    others = [analysis.but(options={name: value}) for name, value in changes.items()]
    for other in others + [analysis.but(time_resolution=20)] * ("net" not in analysis.kind):
        # Some options exclude each other.
        with contextlib.suppress(ValueError):
            result = None
            result = result_of(other, kind)
        if result is not None and cells(changed := report_of(result)) != cells(table):
            assert changed.methods != table.methods, f"{analysis} and {other}"


def features(analysis, kind):
    """Map what a text may say only of some fits to whether this is one of them."""
    options, given, model = analysis.options, analysis.arguments, analysis.kind
    adjusted, smooth, net = "adjusted" in model, model in SMOOTH, "net" in model
    cohorts = not (adjusted or smooth) and given["cohorts"] is not None
    competing, resampled = "competing_value" in given, model == "resampled test"
    return {
        "cohort|Heuser": cohorts,
        "[Bb]orrow|[Tt]hin tail": cohorts and options["extrapolate"] != "flat",
        "pooled": options.get("prevalence") == "pooled",
        "standard's": isinstance(options.get("prevalence"), dict),
        "Kaplan and Meier": not (adjusted or smooth or net or competing),
        "Greenwood": not (adjusted or smooth or competing or {"clusters", "weights"} & {*given}),
        "Aalen": competing and not adjusted,
        "compet|[Ii]ncidence|Andersen": competing,
        "Uno": not (competing or net),
        "[Nn]et survival|life table|Pohar": net,
        "spline|surface": smooth,
        "doubly robust|covariate|propensit|outcome model": adjusted,
        "overlap population|overlap weights": options.get("target") == "overlap",
        "Li et al": options.get("target") == "overlap" and len(analysis.groups) == 2,
        "cross-fitted": options.get("n_folds", 1) > 1,
        "cluster": "clusters" in given,
        "sampling weight": "weights" in given,
        "delayed entry|under observation, in": "entry" in given,
        "[Mm]edian follow-up": "entry" not in given,
        "resamples|permutation|bootstrap": resampled,
        "Wald": options.get("method") == "wald",
        "Welch": model not in FITTERS and options["method"] != "wald",
        "one-sided": options.get("alternative", "two-sided") != "two-sided",
        "Holm": "k groups" in model,
        "Benjamini": kind == "screen",
        "choice of horizon": options.get("tau") == "adaptive",
        "set from the data": options.get("tau") is None,
        "[Ii]nteraction": kind == "subgroups",
        # Advice is for the analyst, and stays in the warnings.
        r"\b(Use|Pass|Choose|Merge|Give|Report an|Keep|Consider|Treat)\b|=['\"]": False,
    }


@pytest.mark.parametrize("kind", REPORTED)
@for_seeds(0.075)
def test_no_text_names_a_feature_that_the_fit_lacks(kind, seed):
    analysis, _ = drawn(kind, seed)
    if (result := result_of(analysis, kind)) is None:
        return
    text = whole(table := report_of(result))
    for pattern, has_it in features(analysis, kind).items():
        assert has_it or not re.search(pattern, text), (pattern, analysis, text)
    marked = any(x.endswith("*") for row in table._cells for x in row)
    assert marked == any(x.startswith("*") for x in table.footnotes), analysis
    assert "extrapolated" in table.methods or not marked, analysis
    estimated = table.estimates.dropna(subset="estimate")["quantity"].str.contains("mean|lost")
    assert "Variances are" in table.methods or not estimated.any(), analysis
    for author, year in re.findall(r"(\w+)(?:'s| et al\.)?(?:, | \()(\d{4})[;)]", text):
        assert re.search(rf"{author} .*\({year}\)", BIBLIOGRAPHY), (author, year)


def first_number(pattern, text):
    return float(re.search(pattern + r"\s*(-?[\d.]+)", text.replace("\N{MINUS SIGN}", "-"))[1])


def overall_estimate(ax):
    (line,) = (x for x in ax.lines if x.get_marker() == "D")
    return line.get_xdata()[0]


def fresh():
    plt.close("all")
    return plt.figure().add_subplot()


@pytest.mark.parametrize("kind", PAIRS)
@pytest.mark.parametrize("competing", [False, True])
@for_seeds(0.025)
def test_a_contrast_has_one_sign_wherever_it_is_shown(kind, competing, seed):
    analysis, rng = drawn(kind, seed)
    analysis = analysis.but(options={"tau": 450})
    if competing and kind not in ("net test", "smooth test"):
        status = (analysis.data["E"] > 0) * rng.choice([1, 2, 3], len(analysis.data))
        analysis = analysis.but(
            analysis.data.assign(E=status), event_value=1, competing_value=[2, 3]
        )
    if (test := result_of(analysis, kind)) is None:
        return
    table, summary = wk.report(test), summary_of(test)
    rows = table.estimates.query("quantity.str.contains('mean$|lost$')").set_index("group")
    # The groups' own values say which way the contrast must run.
    expected = rows.loc["a", "estimate"] - rows.loc["b", "estimate"]
    with quietly():
        note = " ".join(x.get_text() for x in test.plot(fresh(), show_effect=True).texts)
        by_horizon = test.plot_difference_by_horizon(fresh(), horizons=[200, 450]).lines[0]
        exact = [by_horizon.get_ydata()[-1]]
        exact.append(
            overall_estimate(wk.plot_subgroups(result_of(analysis, "subgroups"), ax=fresh()))
        )
        if "prevalence" in analysis.options and kind != "smooth test":
            exact.append(overall_estimate(test.plot_difference_by_cohort(fresh())))
        times, gaps = test.plot_difference(fresh()).lines[0].get_data()
        curves = test.predict(times[len(times) // 2])
    assert exact == pytest.approx([expected] * len(exact)), analysis
    assert gaps[len(times) // 2] == pytest.approx((curves["a"] - curves["b"]).item()), analysis
    printed = [
        first_number(r"Difference in [^,]*, a minus b", whole(table)),
        first_number(r"a difference(?: \(a minus b\))? of", table.results),
        first_number(r"a difference(?: \(a minus b\))? of", summary),
        first_number(r"\ndifference", summary),
        first_number(r"a minus b[^:]*:", " ".join(note.split())),
    ]
    assert printed == pytest.approx([expected] * len(printed), abs=0.51), analysis


@pytest.mark.parametrize("kind", [x for x in REPORTED if x not in FITTERS])
@for_seeds(0.025)
def test_renaming_the_groups_changes_only_their_names(kind, seed):
    analysis, _ = drawn(kind, seed)

    def texts(*names):
        new = dict(zip("abc", names, strict=True))
        options = {
            k: new.get(x, x) for k, x in analysis.options.items() if k in ("reference", "target")
        }
        result = result_of(analysis.but(analysis.data.replace({"G": new}), options), kind)
        return "" if result is None else whole(report_of(result)), summary_of(result).split()

    # Both sets are in alphabetical order. The second has the table's own headings.
    plain, headings = ("Qa", "Qb", "Qc"), ("Adjusted p", "Estimate", "p")
    (table, summary), found = texts(*plain), texts(*headings)
    summary = " ".join(summary)
    for old, new in zip(plain, headings, strict=True):
        table, summary = table.replace(old, new), summary.replace(old, new)
    # Long headings are wrapped by their length, which reorders their words in the text.
    assert sorted(table.split()) == sorted(found[0].split()), analysis
    assert summary.split() == found[1], analysis


@pytest.mark.parametrize("kind", [x for x in REPORTED if "net" not in x])
@for_seeds(0.05)
def test_no_number_has_an_exponent_or_is_minus_zero(kind, seed):
    analysis, rng = drawn(kind, seed)
    unit = 1 if "net" in analysis.kind else choose(rng, 1e-14, 1e-7, 1, 1e9)
    data, tau = analysis.data, analysis.options.get("tau")
    # Without early events in one group, or in any, there are variances of 0.
    early = (data["T"] < choose(rng, 0, 320, 900)) & data["G"].isin(choose(rng, ["a"], ["a", "b"]))
    data = data.assign(T=data["T"] * unit, entry=data["entry"] * unit, E=data["E"] * ~early)
    analysis = replace(analysis, data=data).but(
        options={"tau": tau * unit} if isinstance(tau, int) else {}
    )
    with contextlib.suppress(ValueError):
        result = None
        result = result_of(analysis, kind)
    if result is not None:
        text = f"{whole(report_of(result, unit))} {summary_of(result)}"
        assert not re.findall(r"\de[+-]\d+|(?<![\w.])-0(?:\.0+)?(?![\d.])|\bnan\b", text), (
            analysis,
            text,
        )
