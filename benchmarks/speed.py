"""Speed beside other libraries, in one run and with input checks included."""

import platform
import subprocess
import sys
import time
import tracemalloc
import warnings
from functools import partial
from importlib.metadata import version

import greenwood
import numpy as np
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from lifelines.datasets import load_lung
from lifelines.exceptions import StatisticalWarning
from lifelines.statistics import logrank_test
from sksurv.compare import compare_survival
from sksurv.nonparametric import cumulative_incidence_competing_risks
from sksurv.util import Surv
from statsmodels.duration.survfunc import SurvfuncRight, survdiff
from survival.validation import rmst_comparison

from benchmarks.designs import CAUSES
from benchmarks.harness import arguments, display, generator, markdown, publish
from benchmarks.registry import registry
from weightedkm import (
    ThetaKSampleTest,
    ThetaTwoSampleTest,
    WeightedAalenJohansenFitter,
    WeightedKaplanMeierFitter,
    screen,
)

COLUMNS = {"groups": "condition", "cohorts": "cohort"}
TAU = 730


def seconds(function, budget):
    """Return the median time of as many calls as fit the budget, the first being a warm-up."""
    times, end = [], time.perf_counter() + budget
    while not times or time.perf_counter() < end:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:] or times))


def show(duration):
    return f"{duration:.1f} s" if duration >= 1 else f"{duration * 1e3:.3g} ms"


def ours(data, fit=None, **options):
    given = {"event_observed": "died", **COLUMNS, **(fit or {})}
    return lambda: ThetaTwoSampleTest(**options).fit("days", data=data, **given)


def rust(data):
    """Time the Rust peer at its best: its arrays are converted before the clock starts."""
    days = data["days"].to_numpy(float)
    died, group = (data[name].to_numpy("int32") for name in ("died", "condition"))
    tau = ours(data)().tau_
    return lambda: rmst_comparison(days, died, group, tau)


def lifelines_logrank(days, died, first, second):
    return logrank_test(days[first], days[second], died[first], died[second])


def peers(data):
    days, died, group = (data[name].to_numpy() for name in ("days", "died", "condition"))
    tau, first = ours(data)().tau_, group == group.min()
    target = Surv.from_arrays(died, days)
    return {
        "survival (Rust)": rust(data),
        "lifelines": lambda: lifelines_logrank(days, died, first, ~first),
        "scikit-survival": lambda: compare_survival(target, group),
        "statsmodels": lambda: survdiff(days, died, group),
        "greenwood": lambda: greenwood.rmst_test(greenwood.Surv(days, event=died), tau, group),
    }


def single_tests(sets, budget):
    timings = {
        name: {"weightedkm": seconds(ours(data), budget)}
        | {peer: seconds(call, budget) for peer, call in peers(data).items()}
        for name, data in sets.items()
    }
    rows = [
        [library]
        + [f"{show(x[library])} ({x[library] / x['weightedkm']:.1f})" for x in timings.values()]
        for library in next(iter(timings.values()))
    ]
    return list(timings.values()), markdown(["Library", *sets], rows)


def screening(data, budget, reference):
    """Time the screen, and a loop of log-rank tests from a sample of its conditions."""
    days, died, condition = (data[name].to_numpy() for name in ("days", "died", "condition"))
    n_tests = condition.max() + (reference is None)
    baseline, levels = condition == reference, iter(np.resize(np.arange(1, condition.max()), 10**5))

    def one_logrank():
        level = condition == next(levels)
        lifelines_logrank(days, died, level, ~level if reference is None else baseline)

    mine = seconds(
        lambda: screen("days", "died", **COLUMNS, data=data, tau=TAU, reference=reference), budget
    )
    return mine, n_tests * seconds(one_logrank, budget)


def option_costs(sets, budget):
    """Time each option as a multiple of the plain test on the same data."""
    five_years = {"extrapolate": "borrow", "tau": 1825}
    options = {
        "Borrowing, default `tau`": ({}, {"extrapolate": "borrow"}),
        "Borrowing to five years": ({}, five_years),
        "The same with `min_at_risk=1`": ({}, five_years | {"min_at_risk": 1}),
        '`tau="adaptive"`': ({}, {"tau": "adaptive"}),
        "Competing risks": ({"event_observed": "status", **CAUSES}, {}),
        "Clusters of two": ({"clusters": "pair"}, {}),
    }
    rows = [["The plain test"], *([name] for name in options)]
    for data in map(with_causes, sets.values()):
        rows[0].append(show(plain := seconds(ours(data), budget)))
        for row, (fit, parameters) in zip(rows[1:], options.values(), strict=True):
            row.append(f"{seconds(ours(data, fit, **parameters), budget) / plain:.1f}")
    return markdown(["Option", *sets], rows)


def import_times(n_runs):
    """Time importing each library in fresh processes, taking turns."""
    code = "import time; start = time.perf_counter(); import {}; print(time.perf_counter() - start)"
    times = [
        [
            float(subprocess.check_output([sys.executable, "-c", code.format(x)]))
            for x in ("weightedkm", "lifelines")
        ]
        for _ in range(n_runs)
    ]
    return np.median(times, axis=0)


def with_causes(data):
    cause = generator("causes").integers(1, 3, len(data))
    return data.assign(status=data["died"] * cause, pair=np.arange(len(data)) // 2)


def incidence_curves(n_rows, budget):
    """Time the cumulative incidence with its interval. The peers' cost grows fast with the rows."""
    rows = []
    for size in (n_rows // 500, n_rows):
        data = with_causes(registry(generator("incidence"), size, 2, whole_days=False))
        days, status = data["days"].to_numpy(), data["status"].to_numpy()
        fitter, calls = WeightedAalenJohansenFitter(), {}
        calls["ours"] = lambda data=data, fitter=fitter: (
            fitter.fit("days", "status", cohorts="cohort", data=data, **CAUSES).confidence_interval_
        )
        interval = size < n_rows
        calls["lifelines"] = partial(
            AalenJohansenFitter(calculate_variance=interval).fit, days, status, 1
        )
        calls["sksurv"] = partial(
            cumulative_incidence_competing_risks,
            status,
            days,
            conf_type="log-log" if interval else None,
        )
        with warnings.catch_warnings(action="ignore"):
            mine, *theirs = (seconds(call, budget) for call in calls.values())
        work = f"{size:,} rows" + ", the peers without intervals" * (not interval)
        rows.append([work, show(mine), *(f"{show(x)} ({x / mine:.1f})" for x in theirs)])
    return markdown(["Data", "weightedkm", "lifelines", "scikit-survival"], rows)


def larger_jobs(n_rows, budget):
    """Time the work that has no peer."""
    rows = []
    n_levels, took = n_rows // 1000, []
    for kind in ("whole days", "continuous times"):
        data = registry(generator("levels"), n_rows, n_levels, whole_days=kind == "whole days")
        call = partial(screen, "days", "died", **COLUMNS, data=data, tau=TAU)
        call()
        took.append(seconds(call, budget))
        work = f"`screen` against the rest, {n_levels:,} levels, {kind}"
        rows.append([work, f"{show(took[-1])} ({took[-1] / took[0]:.1f})"])
    data = registry(generator("groups"), n_rows, n_rows // 500)
    took = seconds(
        lambda: ThetaKSampleTest(TAU).fit("days", "died", **COLUMNS, data=data).pairwise_, budget
    )
    rows.append([f"`ThetaKSampleTest` and every pair, {n_rows // 500:,} groups", show(took)])
    return markdown(["Work", "Time"], rows)


def in_turns(calls, n_turns):
    """Return each call's median time, after one turn that is not counted."""
    return np.median([[seconds(x, 0) for x in calls] for _ in range(n_turns + 1)][1:], axis=0)


def whole_curve(n_rows, n_turns):
    """Time each stage of one curve on continuous times, beside the peers' plain curves."""
    data = registry(generator("continuous"), n_rows, 2, whole_days=False)
    fit = partial(WeightedKaplanMeierFitter().fit, "days", "died", cohorts="cohort", data=data)
    arrays = [data[x].to_numpy() for x in ("days", "died")]
    calls = {
        "statsmodels: the plain curve with standard errors": partial(SurvfuncRight, *arrays),
        "`fit`: the checks, the sort and the ten cohorts' curves": fit,
        "`fit` and `survival_function_`": lambda: fit().survival_function_,
        "`fit` and `confidence_interval_`": lambda: fit().confidence_interval_,
        "lifelines: the plain curve with its interval": partial(KaplanMeierFitter().fit, *arrays),
    }
    times = in_turns(calls.values(), n_turns)
    rows = [[name, show(x), f"{x / times[0]:.2f}"] for name, x in zip(calls, times, strict=True)]
    return markdown(["Work", "Time", "Multiple of statsmodels' time"], rows)


def peak_memory(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def strata_costs(sizes, n_turns):
    """Compare borrowing within strata with borrowing across all the same cohorts."""
    crossed = {"cohorts": ["stage", "cohort"]}

    def test(data, across):
        return ours(data, crossed, tau=1825, extrapolate="borrow", borrow_across=across)()

    def curve(data, across):
        wkm = WeightedKaplanMeierFitter(borrow_across=across)
        return wkm.fit("days", "died", **crossed, data=data).confidence_interval_

    rows = []
    for n_strata, n_cohorts in ((4, 10), (50, 40)):
        for name, work in (("Test", test), ("Curve with interval", curve)):
            rows.append([name, f"{n_strata} of {n_cohorts}"])
            for size in sizes:
                rng = generator("strata")
                data = registry(rng, size, 2, n_cohorts=n_cohorts, whole_days=False)
                data["stage"] = rng.integers(n_strata, size=size)
                calls = [partial(work, data, across) for across in ("auto", "all")]
                times, peaks = in_turns(calls, n_turns), [peak_memory(x) for x in calls]
                rows[-1].append(
                    f"{show(times[0])} ({times[0] / times[1]:.1f}), "
                    f"{peaks[0] / 1e6:,.0f} MB ({peaks[0] / peaks[1]:.1f})"
                )
    return markdown(["Work", "Strata of cohorts", *(f"{x:,} rows" for x in sizes)], rows)


def main():
    options = arguments(__doc__, only_curves="time only the whole curve, and borrowing in strata")
    warnings.simplefilter("ignore", StatisticalWarning)
    n, budget = (10_000, 0.01) if options.quick else (1_000_000, 3.0)
    sizes, n_turns = ((n // 2,), 1) if options.quick else ((n // 10, n, 10 * n), 5)
    publish(options, "benchmarks.md", "curve", whole_curve(n, 3 * n_turns))
    display("strata", strata_costs(sizes, n_turns))
    if options.only_curves:
        return
    lung = load_lung().query("`ph.ecog` <= 2")
    names = {"time": "days", "status": "died", "sex": "condition", "ph.ecog": "cohort"}
    lung = lung.rename(columns=names)
    whole = registry(generator("whole days"), n, 2)
    continuous = registry(generator("continuous"), n, 2, whole_days=False)
    sets = {
        "Lung, 226 rows": lung,
        f"{n:,} rows, whole days": whole,
        f"{n:,} rows, continuous": continuous,
    }
    (on_lung, *_), table = single_tests(sets, budget)
    publish(options, "benchmarks.md", "peers", table)

    rows = []

    def compare(work, mine, peer, theirs):
        rows.append([work, show(mine), f"{peer}: {show(theirs)}", f"{theirs / mine:.2f}"])

    peer = "survival (Rust)"
    ours(lung, method="permutation")()
    for jobs in (1, 2):
        mine = seconds(ours(lung, method="permutation", random_state=0, n_jobs=jobs), budget)
        work = f"9,999 permutations, lung, `n_jobs={jobs}`"
        compare(work, mine, f"9,999 calls of {peer}", 9999 * on_lung[peer])
    n_conditions = n // 1000
    large = registry(generator("screen"), 10 * n, n_conditions)
    for against, reference in (("the rest", None), ("a reference", 0)):
        mine, theirs = screening(large, 2 * budget, reference)
        work = f"`screen`, {10 * n:,} rows, {n_conditions:,} conditions, against {against}"
        compare(work, mine, "loop of `logrank_test`", theirs)
    mine, theirs = import_times(1 if options.quick else 11)
    compare("`import weightedkm`", mine, "`import lifelines`", theirs)
    publish(
        options,
        "benchmarks.md",
        "main",
        markdown(["Work", "weightedkm", "Peer", "Times as fast"], rows),
    )

    many = registry(generator("cohorts"), n, 2, n_cohorts=n // 500, whole_days=False)
    sets = {
        "3,000 rows": registry(generator("small"), 3000, 2),
        "Whole days": whole,
        "Continuous": continuous,
        f"Continuous, {n // 500:,} cohorts": many,
    }
    publish(options, "benchmarks.md", "options", option_costs(sets, budget / 2))
    display("incidence", incidence_curves(n, budget / 2))
    display("larger", larger_jobs(n, budget / 2))

    rows = []
    for kind in ("whole days", "continuous"):
        sizes = (n // 10, n, 10 * n)
        times = [
            seconds(
                ours(registry(generator(kind), size, 2, whole_days=kind == "whole days")), budget
            )
            for size in sizes
        ]
        growth = [f"{show(times[k])} ({times[k] / times[k - 1]:.1f})" for k in (1, 2)]
        rows.append([kind, show(times[0]), *growth])
    display("scaling", markdown(["Times", *(f"{x:,} rows" for x in sizes)], rows))
    libraries = "numpy pandas numba lifelines survival scikit-survival statsmodels greenwood"
    versions = ", ".join(f"{name} {version(name)}" for name in libraries.split())
    publish(
        options, "benchmarks.md", "versions", f"Python {platform.python_version()}, {versions}."
    )


if __name__ == "__main__":
    main()
