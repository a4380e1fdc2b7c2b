"""Record a release's public names and some results, for test_released.py.

Run it from a checkout of that release: ``PYTHONPATH=. python path/to/write_released.py``.
"""

import inspect
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter
from lifelines.datasets import load_gbsg2
from sklearn.pipeline import make_pipeline

import weightedkm as wk


def spelled(parameter):
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    stars = "**" * (parameter.kind == parameter.VAR_KEYWORD)
    return stars + parameter.name + default.replace(" ", "")


def signature(function):
    given = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    positional = [spelled(x) for x in given if x.kind == x.POSITIONAL_OR_KEYWORD]
    return " ".join([*positional, "*", *(spelled(x) for x in given[len(positional) :])])


def results():
    """Run what 0.2.0 added, on data without thin tails."""
    data = load_gbsg2()
    data = data.assign(status=data["cens"] * (1 + data.index % 2), pair=data.index // 2)
    groups, causes = {"groups": "horTh", "data": data}, {"event_value": 1, "competing_value": 2}
    graded, two = groups | {"cohorts": "tgrade"}, wk.ThetaTwoSampleTest
    tests = {
        "borrowing": two(2500, extrapolate="borrow", reference="no").fit("time", "cens", **graded),
        "competing": two(1825, prevalence="pooled").fit("time", "status", **graded, **causes),
        "clusters": two().fit("time", "cens", **graded, clusters="pair"),
        "bootstrap": two(method="bootstrap", n_resamples=199, random_state=0).fit(
            "time", "cens", **graded
        ),
        "smooth": two(1825, smooth=True).fit("time", "cens", **groups, cohorts="age"),
        "adjusted": wk.AdjustedThetaTest(1500, method="wald").fit(
            "time", "cens", **groups, covariates=["age", "tgrade"]
        ),
    }
    found = {
        name: [
            x.tau_,
            x.difference_,
            *x.confidence_interval_,
            x.p_value_,
            x.time_lost_ratio_,
            *x.difference_at(1000).iloc[0],
        ]
        for name, x in tests.items()
    }
    fitters = {
        "incidence": wk.WeightedAalenJohansenFitter().fit(
            "time", "status", cohorts="tgrade", data=data, **causes
        ),
        "surface": wk.SurvivalSurfaceFitter().fit("time", "cens", cohorts="age", data=data),
    }
    found |= {name: x.survival_table(1825).iloc[0] for name, x in fitters.items()}
    return {name: np.asarray(x, dtype=float).tolist() for name, x in found.items()}


def as_released(function, *args, **kwargs):
    """Call it without the likelihood ratio, which later releases use where events are few."""
    if "likelihood_ratio" in inspect.signature(function).parameters:
        kwargs["likelihood_ratio"] = False
    return function(*args, **kwargs)


def life_table(**kind):
    """Return a made-up table by five-year age group, year and sex, from the column named."""
    cells = [range(0, 105, 5), range(1984, 2000), ["Pre", "Post"]]
    frame = pd.MultiIndex.from_product(cells, names=["age", "year", "sex"]).to_frame(index=False)
    rate = 3e-5 * np.exp(0.097 * (frame["age"] + 2.5) - 0.01 * (frame["year"] - 1984))
    rate *= np.where(frame["sex"] == "Pre", 1, 1.2)
    frame = frame.assign(mx=rate, px=np.exp(-rate), qx=-np.expm1(-5 * rate))
    return wk.LifeTable(frame, year="year", by="sex", **kind)


def tables():
    """Run what 0.3.0 added. Return each result's numeric columns."""
    data = load_gbsg2()
    data = data.assign(
        status=data["cens"] * (1 + data.index % 2),
        day=pd.Timestamp("1985-01-01") + pd.to_timedelta(2 * data.index, unit="D"),
        rare=data["cens"] * (data.index % 25 == 0),
    )
    groups, causes = {"groups": "horTh", "data": data}, {"event_value": 1, "competing_value": 2}
    two, found = wk.ThetaTwoSampleTest, {}

    matched = {"age": "age", "date": "day", "sex": "menostat"}
    kinds = [
        {"hazard": "mx"},
        {"survival": "px", "per": "year"},
        {"death": "qx", "per": "age_group"},
    ]
    for kind in kinds:
        net = {"expected": life_table(**kind).match(**matched), "time_unit": "days"}
        fitter = wk.NetSurvivalFitter().fit("time", "cens", data=data, **net)
        found[f"net survival by {next(iter(kind))}"] = fitter.survival_table([365, 1825])
    bands, weights = wk.icss(data["age"], 2)
    fitter = wk.NetSurvivalFitter(prevalence=weights)
    fitter.fit("time", "cens", cohorts=bands, data=data, **net)
    found["standardised net survival"] = fitter.survival_table([365, 1095])
    found["icss"] = pd.DataFrame({f"standard {k}": wk.icss(data["age"], k)[1] for k in (1, 2, 3)})
    found["net test"] = two(1825).fit("time", "cens", **groups, **net).summary
    grades = {"groups": "tgrade", "data": data}
    several = as_released(wk.ThetaKSampleTest, 1500).fit("time", "cens", **grades, **net)
    found["net pairs"] = several.pairwise_
    found["net screen"] = as_released(wk.screen, "time", "cens", **grades, tau=1500, **net)
    ends = (data["day"] + pd.to_timedelta(data["time"], unit="D")).where(data["cens"] == 1)
    period = wk.cohorts_from_dates(data["day"], ends, study_end="1994-12-31", period=(1988, 1990))
    found["period"] = period.dropna(subset="entry").iloc[::100]

    adjusted = {"covariates": ["age", "menostat", "pnodes"]}
    quick = {"max_times": 30, "progress": False}
    several = as_released(wk.AdjustedKSampleTest, 1500, **quick).fit(
        "time", "cens", **grades, **adjusted
    )
    for name in ("summary", "pairwise_", "restricted_means_", "overlap_", "balance_"):
        found[f"adjusted groups: {name}"] = getattr(several, name)
    found["adjusted groups: risks"] = several.difference_at(1000, "risk_difference")
    for target in ("yes", "overlap"):
        test = wk.AdjustedThetaTest(1500, target=target, **quick)
        found[f"target {target}"] = test.fit("time", "cens", **groups, **adjusted).summary
    test = wk.AdjustedThetaTest(1500, **quick).fit("time", "status", **groups, **adjusted, **causes)
    found["adjusted competing"] = test.summary

    test = two(1825, reference="no")
    found["subgroups"] = wk.compare_subgroups(test, "time", "cens", **groups, by="menostat")
    test.fit("time", "cens", **groups, cohorts="menostat")
    for measure in ("survival", "risk_difference", "risk_ratio"):
        found[measure] = test.difference_at([1000, 1825], measure)
    found["medians"] = test.medians_
    interaction = test.interaction_test()
    found["interaction"] = pd.DataFrame(
        {"statistic": [interaction.test_statistic], "p_value": [interaction.p_value]}
    )
    found["time lost"] = two(1825).fit("time", "status", **groups, **causes).restricted_means_
    found["Gray"] = wk.compare_tests("time", "status", **groups, **causes, tau=1825)
    found["few events"] = as_released(two, 1825).fit("time", "rare", **groups).summary
    found["screen of few"] = as_released(wk.screen, "time", "rare", **grades, tau=1500)

    # The later half is followed for 1,000 days, but for one subject who then has the event.
    late = data.index >= len(data) // 2
    cut = late & (data["time"] > 1000)
    thin = data.assign(time=data["time"].mask(cut, 1000), cens=data["cens"].mask(cut, 0), late=late)
    thin.loc[cut.idxmax(), ["time", "cens"]] = 1100, 1
    for name, options in {"thin tail": {}, "uncut tail": {"min_at_risk": 1}}.items():
        fitter = wk.WeightedKaplanMeierFitter(**options)
        fitter.fit("time", "cens", cohorts="late", data=thin)
        found[name] = fitter.survival_table([900, 1500, 2000])
    return numeric_columns(found)


def few_events_and_reports():
    """Run what 0.4.0 added, likewise."""
    data = load_gbsg2()
    data = data.assign(
        rare=data["cens"] * (data.index % 7 == 0), status=data["cens"] * (1 + data.index % 2)
    )
    grades, sizes = {"groups": "tgrade", "data": data}, {"groups": data["tsize"] > 50, "data": data}
    test = wk.ThetaTwoSampleTest(1500).fit("time", "rare", **sizes, cohorts="horTh")
    several = wk.ThetaKSampleTest(1500).fit("time", "rare", **grades)
    subgroups = wk.compare_subgroups(test, "time", "rare", **sizes, by="horTh")
    assert test.likelihood_ratio_
    assert several.likelihood_ratio_
    causes = {"event_value": 1, "competing_value": 2}
    competing = wk.ThetaTwoSampleTest(1500).fit("time", "status", **sizes, **causes)
    found = {
        "two groups": test.summary,
        "means": test.restricted_means_,
        "risk ratio": test.difference_at([1000], "risk_ratio"),
        "several groups": several.summary,
        "pairs": several.pairwise_,
        "screen": wk.screen("time", "rare", **grades, tau=1500),
        "subgroups": subgroups,
        "report": wk.report(test, times=[1000]).estimates,
        "report of competing risks": wk.report(competing, times=[1000]).estimates,
        "report of subgroups": wk.report(subgroups).estimates,
    }
    return numeric_columns(found)


def strata_and_hazard_ratios():
    """Run what 0.5.0 added or corrected, likewise."""
    data = load_gbsg2()
    data = data.assign(late=data.index % 3 == 0, rare=data["cens"] * (data.index % 7 == 0))
    data.loc[data["late"] & (data["time"] > 1000), ["time", "cens", "rare"]] = 1000, 0, 0
    found = {}
    for across in ("auto", "menostat", "all"):
        fitter = wk.WeightedKaplanMeierFitter(borrow_across=across)
        fitter.fit("time", "cens", cohorts=["menostat", "late"], data=data)
        found[f"borrowing across {across}"] = fitter.survival_table([900, 1800])
    found["by cohort"] = fitter.survival_by_cohort([365, 900])
    found["conditional times"] = fitter.conditional_time_to_event_.iloc[:300:100]
    found["in lifelines"] = fitter.to_lifelines().confidence_interval_.iloc[::100]

    columns = {"groups": "horTh", "cohorts": "menostat", "data": data}
    test = wk.ThetaTwoSampleTest(1500, prevalence="pooled").fit("time", "cens", **columns)
    found["hazard ratios"] = test.hazard_ratios()
    rows = ["at_risk", "quartiles", "rates", "hazard_ratio", "log_rank"]
    found["report"] = wk.report(test, times=[1000], include=rows).estimates
    test = wk.ThetaTwoSampleTest(1000).fit("time", "rare", **columns | {"groups": "late"})
    assert test.likelihood_ratio_
    found["exposed size"] = test.summary
    found["screen"] = wk.screen("time", "rare", groups="tgrade", data=data, tau=1500)

    step = wk.CohortTransformer(CoxPHFitter(), n_bands=3)
    model = make_pipeline(step, wk.WeightedKaplanMeierFitter(tau=1500))
    X = data[["age", "tsize", "pnodes"]]
    means = model.fit(X, data[["time", "cens"]]).predict(X.iloc[::100])
    found["learnt cohorts"] = pd.DataFrame({"mean": means})
    return numeric_columns(found)


def numeric_columns(found):
    return {
        name: {
            str(key): x.astype(float).tolist() for key, x in table.select_dtypes("number").items()
        }
        for name, table in found.items()
    }


def main():
    warnings.simplefilter("ignore")
    signatures, attributes = {}, {}
    for prefix, module in (
        ("", wk),
        ("simulation.", wk.simulation),
        ("exceptions.", wk.exceptions),
        ("storage.", wk.storage),
    ):
        for name in module.__all__:
            if not callable(found := getattr(module, name)):
                continue
            if module is not wk.exceptions:
                signatures[prefix + name] = signature(found)
            if inspect.isclass(found):
                attributes[prefix + name] = members = [x for x in dir(found) if x[0] != "_"]
                for member in members:
                    method = inspect.getattr_static(found, member)
                    if inspect.isfunction(method) and method.__module__.startswith("weightedkm"):
                        signatures[f"{prefix}{name}.{member}"] = signature(method)
    attributes = {name: " ".join(x) for name, x in attributes.items()}
    record = {"signatures": signatures, "attributes": attributes, "results": results()}
    if hasattr(wk, "NetSurvivalFitter"):
        record["tables"] = tables()
    if hasattr(wk, "report"):
        record["few events and reports"] = few_events_and_reports()
    if hasattr(wk, "CohortTransformer"):
        record["strata and hazard ratios"] = strata_and_hazard_ratios()
    path = Path(__file__).with_name(f"released-{wk.__version__}.json")
    # A line for each list of numbers.
    text = re.sub(r"\[\n[^][]*\]", lambda x: " ".join(x[0].split()), json.dumps(record, indent=1))
    path.write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    main()
