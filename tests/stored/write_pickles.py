"""Pickle fits and results with whichever release is imported, beside the numbers that they give.

Run it from a checkout of that release: ``PYTHONPATH=. python path/to/write_pickles.py``. The files
of a release are written once, and never again: it leaves alone those that exist. Use the lowest
versions of the dependencies (``nox -s lowest`` makes them), whose own objects open in the later.
"""

import datetime as dt
import json
import lzma
import pickle
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import weightedkm as wk


def subjects(size=240):
    """Draw staggered cohorts, in which the last subject of the shortest dies late."""
    rng = np.random.RandomState(0)
    cohort, age = rng.randint(3, size=size), rng.normal(60, 8, size).round()
    life, stay = rng.exponential(30 - age / 6), 10 * (cohort + rng.uniform(0.7, 1, size))
    data = pd.DataFrame({"T": np.ceil(np.minimum(life, stay)), "E": life <= stay, "age": age})
    data.loc[np.argmin(cohort), ["T", "E"]] = 14.0, True
    return data.assign(
        G=np.array(["b", "a"])[np.arange(size) % 2],
        K=np.arange(size) % 3,
        Z=cohort,
        status=data["E"] * rng.choice([1, 2, 3], size),
        w=rng.uniform(0.5, 2, size),
        entry=(data["T"] * rng.uniform(size=size) * (np.arange(size) % 4 == 0)).round(1) / 2,
        C=rng.randint(size // 2, size=size),
        spans=pd.to_timedelta(data["T"], unit="D"),
        day=pd.Timestamp("2000-01-01") + pd.to_timedelta(30 * age, unit="D"),
    )


def fits():
    data = subjects()

    def fit(estimator, durations="T", events="E", **given):
        return estimator.fit(durations, events, data=data, **given)

    def two(arguments=None, **options):
        return fit(
            wk.ThetaTwoSampleTest(**options), groups="G", **{"cohorts": "Z"} | (arguments or {})
        )

    sampling, km = {"weights": "w", "weight_type": "sampling"}, wk.WeightedKaplanMeierFitter
    yield "curve", fit(km(), cohorts="Z")
    yield "standardised", fit(km(0.1, "x", {0: 1, 1: 2, 2: 3}), "spans", cohorts="Z", entry=None)
    yield "entry", fit(km(), cohorts=["Z", "G"], entry="entry", timeline=[0, 5, 9])
    yield "pipeline", make_pipeline(FunctionTransformer(), km()).fit(data[["Z"]], data[["T", "E"]])
    yield "test", two()
    yield "one group", two(prevalence="pooled").fitters_[1]
    yield "pooled", two(sampling, prevalence="pooled", alternative="less")
    yield "mapping", two(prevalence={0: 1, 1: 2, 2: 0}, tau="cohort")
    yield "flat", two(tau=25, extrapolate=True, method="wald")
    yield "permutation", two(tau="adaptive", method="permutation", n_resamples=99)
    yield "theorem", two(method="theorem")
    yield "calonesurv", two(method="calonesurv")
    yield "three groups", fit(wk.ThetaKSampleTest(prevalence="pooled"), groups="K", cohorts="Z")
    yield "unfitted", wk.ThetaTwoSampleTest(5)
    if not hasattr(wk, "AdjustedThetaTest"):
        return
    causes = {"events": "status", "event_value": 1, "competing_value": [2, 3]}
    yield "borrowing", two({"clusters": "C"}, tau=25, extrapolate="borrow", reference="a")
    yield "bootstrap", two(method="bootstrap", n_resamples=99)
    yield "incidence", fit(wk.WeightedAalenJohansenFitter(), cohorts="Z", entry="entry", **causes)
    yield "competing", two(causes)
    yield "surface", (surface := fit(wk.SurvivalSurfaceFitter(), cohorts="age"))
    yield "surface by date", fit(wk.SurvivalSurfaceFitter(), cohorts="day", **sampling)
    yield "at one age", surface.at_index(55)
    yield "smooth", two({"cohorts": "age"}, smooth=True, prevalence="pooled", tau=9)
    adjusted = {"groups": "G", "covariates": ["age"]}
    test = wk.AdjustedThetaTest(9, max_times=20, progress=False)
    yield "adjusted", fit(test, **adjusted)
    yield "adjusted curve", test.fitters_[0]
    test = wk.AdjustedThetaTest("adaptive", n_folds=2, max_times=20, reference="a", progress=False)
    yield "cross-fitted", fit(test, **adjusted, clusters="C")
    if not hasattr(wk, "NetSurvivalFitter"):
        return
    table = wk.LifeTable(pd.DataFrame({"age": range(100), "rate": 0.02}), hazard="rate")
    yield "life table", table
    net = {"expected": table.match(age="age"), "time_unit": "weeks"}
    yield "net", fit(wk.NetSurvivalFitter(prevalence={"a": 1, "b": 3}), cohorts=["G", "Z"], **net)
    yield "net test", two(net, tau=9.5)
    test = wk.AdjustedKSampleTest(9, max_times=20, progress=False)
    yield "adjusted groups", fit(test, groups="K", covariates=["age"], **causes)
    for target in ("a", "overlap"):
        test = wk.AdjustedThetaTest(9, max_times=20, progress=False, target=target)
        yield f"target {target}", fit(test, **adjusted)
    if not hasattr(wk, "report"):
        return
    yield "likelihood ratio", two(tau="adaptive", likelihood_ratio=True)
    test = wk.ThetaKSampleTest(9, likelihood_ratio=True)
    yield "likelihood ratio of groups", fit(test, groups="K", cohorts="Z", **causes)
    if not hasattr(wk, "CohortTransformer"):
        return
    crossed = {"cohorts": ["K", "Z"]}
    yield "within strata", fit(km(borrow_across="Z"), **crossed)
    yield "test within strata", two(crossed, tau=25, extrapolate="borrow")
    step = wk.CohortTransformer(LinearRegression(), n_bands=3)
    yield "learnt cohorts", make_pipeline(step, km()).fit(data[["Z"]], data[["T", "E"]])


def labelled_subjects():
    """Add columns whose values are pandas' own objects, and an index of them."""
    data = subjects()
    start = pd.Timestamp("2001-01-01") + pd.to_timedelta(180 * data["Z"], unit="D")
    data = data.assign(
        naive=start,
        zoned=start.dt.tz_localize("Europe/Oslo"),
        utc=start.dt.tz_localize("UTC"),
        offset=start.dt.tz_localize(dt.timezone(dt.timedelta(hours=-3))),
        period=start.dt.to_period("Q"),
        wait=start - start.min(),
        band=pd.cut(data["age"], [0, 60, 100]),
        season=pd.cut(start, pd.to_datetime(["2000-12-01", "2001-03-01", "2002-03-01"])),
        zoned_day=data["day"].dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
        text=data["K"].map({0: "x", 1: "y", 2: "z"}).astype("string"),
        count=data["K"].astype("Int64"),
    )
    hours = pd.date_range("2020-03-25", periods=len(data), freq="h", tz="Europe/Oslo", name="seen")
    return data.set_axis(hours)


def fits_with_pandas_objects():
    data, km = labelled_subjects(), wk.WeightedKaplanMeierFitter
    for name in ("naive", "zoned", "utc", "offset", "period", "wait", "band", "season"):
        yield f"{name} cohorts", km().fit("T", "E", cohorts=name, data=data)
    yield "crossed", km().fit("T", "E", cohorts=["zoned", "band"], data=data)
    for name in ("zoned", "period", "band"):
        shares = data[name].value_counts() ** 2
        yield f"{name} prevalence", km(prevalence=shares).fit("T", "E", cohorts=name, data=data)
        test = wk.ThetaKSampleTest(9).fit("T", "E", groups=name, data=data)
        yield f"{name} groups", test
    yield "unfitted", km(prevalence=data["zoned"].value_counts())
    yield (
        "timedelta",
        wk.ThetaTwoSampleTest(pd.Timedelta(days=9)).fit(
            "spans", "E", groups="G", cohorts="period", data=data
        ),
    )
    if not hasattr(wk, "AdjustedThetaTest"):
        return
    yield "zoned surface", wk.SurvivalSurfaceFitter().fit("T", "E", cohorts="zoned_day", data=data)
    indexes = {
        "dates": data.index,
        "text": pd.Index([f"p{k}" for k in range(len(data))], name="patient"),
        "levels": pd.MultiIndex.from_frame(data[["period", "C"]]),
    }
    covariates = ["age", "band", "text", "count", "zoned_day"]
    for name, index in indexes.items():
        test = wk.AdjustedThetaTest(9, max_times=20, progress=False)
        test.fit("T", "E", groups="G", covariates=covariates, data=data.set_axis(index))
        yield f"adjusted by {name}", test


def results():
    """Yield each public result that is no estimator, with the questions to ask of it."""
    data, simulation = labelled_subjects(), wk.simulation
    curve = wk.WeightedKaplanMeierFitter().fit(data[["Z"]], data[["T", "E"]])
    fields = ["estimate", "standard_error", "confidence_interval", "tau"]
    yield "restricted mean", curve.restricted_mean(9), fields
    steps = ["times", "values", "initial", "integrate(0, 9)", "__call__([0, 5, 20])"]
    yield "step function", wk.StepFunction([1, 6], [0.5, 0.25], 1), steps
    curves = [f"item({k}).{x}" for k in (0, 1) for x in steps]
    yield "curves", curve.predict_survival_function(pd.DataFrame({"Z": [0, 2]})), curves
    pair = [simulation.Cohort(k, stats.expon(scale=4 * k), censoring=9) for k in (1, 2)]
    yield "cohort", pair[0], ["prevalence", "censoring", "survival.mean()"]
    truth = ["survival_function([1, 5])", "restricted_mean(5)"]
    yield "population", simulation.Population({"a": pair[0], "b": pair[1]}), truth
    arms, quick = simulation.admixture(0.6), {"n_draws": 20, "random_state": 0, "progress": False}
    fields = ["estimate", "standard_error", "size", "n_draws", "n_untestable"]
    yield "power", simulation.power(arms, 30, **quick), fields
    fields = ["size", "standard_error", "power.estimate"]
    yield "sample size", simulation.sample_size(arms, **quick), fields
    yield "theta_test", wk.theta_test(data["T"][:99], data["T"][99:]), ["p_value"]
    yield "screen", wk.screen("T", "E", groups="K", data=data, tau=9), ["copy()"]
    yield "compare_tests", wk.compare_tests("T", "E", groups="G", data=data), ["copy()"]
    yield "error", wk.exceptions.InsufficientDataError("few"), ["args.__len__()"]
    if not hasattr(wk, "AdjustedThetaTest"):
        return
    surface = wk.SurvivalSurfaceFitter().fit(data[["age"]], data[["T", "E"]])
    rows = pd.DataFrame({"age": [55, 65]})
    yield "surface curves", surface.predict_survival_function(rows), curves
    if not hasattr(wk, "NetSurvivalFitter"):
        return
    test = wk.ThetaTwoSampleTest(9)
    yield (
        "subgroups",
        wk.compare_subgroups(test, "T", "E", groups="G", by="K", data=data),
        ["copy()"],
    )
    cells = pd.MultiIndex.from_product(
        [range(100), [2000, 2010], ["a", "b"]], names=["age", "year", "sex"]
    ).to_frame(index=False)
    cells["rate"] = 3e-5 * np.exp(0.097 * cells["age"]) * np.where(cells["sex"] == "a", 1, 1.5)
    table = wk.LifeTable(cells, year="year", by="sex", hazard="rate")
    net = "net_survival(stored)"
    yield "life table", table, ["net_survival(stored.match(age=60, date=2005, sex='b'))"]
    yield "match of names", table.match(age="age", date="day", sex="G"), [net]
    yield "match of values", table.match(age=60, date=pd.Timestamp("2005-01-01"), sex="a"), [net]
    columns = {"age": data["age"].to_numpy(), "date": data["zoned_day"], "sex": data["G"]}
    yield "match of columns", table.match(**columns), [net]
    if hasattr(wk, "report"):
        table = wk.report(test.fit("T", "E", groups="G", data=data), times=[5])
        yield "report", table, ["estimates", "methods.__len__()", "footnotes.__len__()"]
    if not hasattr(wk, "CohortTransformer"):
        return
    rows = ["at_risk", "quartiles", "rates", "hazard_ratio", "log_rank"]
    yield "report with rows", wk.report(test, times=[5], include=rows), ["estimates"]
    yield "hazard ratios", test.hazard_ratios(), ["copy()"]
    yield "survival by cohort", curve.survival_by_cohort([5, 9]), ["copy()"]
    planned, reported = wk.ThetaTwoSampleTest(2), ["wk.report(stored).estimates"]
    arms = [simulation.progressive_censoring([stats.expon(scale=4)] * 2, follow_up=2)] * 2
    yield "plan of power", simulation.power(arms, 60, planned, margin=0.3, **quick), reported
    yield "plan of size", simulation.sample_size(arms, 0.8, planned, margin=0.3, **quick), reported


def net_survival(expected):
    given = {"expected": expected, "time_unit": "months", "data": labelled_subjects()}
    return wk.NetSurvivalFitter().fit("T", "E", **given).predict([5, 9])


ATTRIBUTES = """
difference_ standard_error_ p_value_ confidence_interval_ ratio_ ratio_confidence_interval_
time_lost_ratio_confidence_interval_ tau_ limit_ statistic_ theta_ pairwise_ restricted_means_
survival_function_ cumulative_density_ median_survival_time_ prevalence_ incidence_by_cause_
event_table balance_ diagnostics_ overlap_ unadjusted_.p_value_ effective_parameters_
"""
QUESTIONS = [
    *ATTRIBUTES.split(),
    "predict([5, 9, 20])",
    "predict(pd.DataFrame({'Z': [0, 2]}))",
    "standard_error_at_times([5, 9, 20])",
    "restricted_mean().estimate",
    "restricted_mean(20, extrapolate='borrow').standard_error",
    "survival_table([5, 20])",
    "difference_at(5)",
    "hazard_ratios()",
    "survival_by_cohort([5, 9])",
]
LABELS = [
    "groups_",
    "prevalence_.index",
    "prevalence.index",
    "diagnostics_.index",
    "balance_.index",
]


def answer(stored, question):
    """Return the numbers of one attribute or call, by column if it is a table; or its labels."""
    value = eval(question if "stored" in question else f"stored.{question}")
    if question in LABELS:
        return {"": [str(x) for x in value[:: max(1, len(value) // 6)]]}
    if isinstance(value, pd.DataFrame):
        numeric = value.select_dtypes("number").iloc[:: max(1, len(value) // 6)]
        return {str(name): column.tolist() for name, column in numeric.items()}
    return {"": np.asarray(value, dtype=float).ravel().tolist()}


def with_their_questions(estimators):
    """Give each estimator those of the questions that it answers."""
    for name, estimator in estimators:
        questions = []
        for question in QUESTIONS + LABELS:
            # 0.1.0 took any text for extrapolate as True.
            if "borrow" in question and not hasattr(wk, "AdjustedThetaTest"):
                continue
            with suppress(Exception):
                answer(estimator, question)
                questions.append(question)
        yield name, estimator, questions


def main():
    warnings.simplefilter("ignore")
    sets = {
        "": with_their_questions(fits()),
        "-pandas": with_their_questions(fits_with_pandas_objects()),
        "-results": results(),
    }
    for suffix, cases in sets.items():
        if (path := Path(__file__).with_name(f"{wk.__version__}{suffix}.xz")).exists():
            continue
        pickles, answers = {}, {}
        for name, stored, questions in cases:
            answers[name] = {question: answer(stored, question) for question in questions}
            # After use, so that the pickle also holds whatever the release caches.
            pickles[name] = pickle.dumps(stored)
        path.write_bytes(lzma.compress(pickle.dumps((pickles, json.dumps(answers)))))


if __name__ == "__main__":
    main()
