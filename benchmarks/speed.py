"""Speed beside other libraries, in one run and with input checks included."""

import platform
import time
import warnings
from importlib.metadata import version

import greenwood
import numpy as np
from lifelines.datasets import load_lung
from lifelines.exceptions import StatisticalWarning
from lifelines.statistics import logrank_test
from sksurv.compare import compare_survival
from sksurv.util import Surv
from statsmodels.duration.survfunc import survdiff
from survival.validation import rmst_comparison

from benchmarks.harness import arguments, generator, markdown, publish
from benchmarks.registry import registry
from weightedkm import ThetaTwoSampleTest, screen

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


def ours(data, **options):
    return lambda: ThetaTwoSampleTest(**options).fit("days", "died", **COLUMNS, data=data)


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


def main():
    options = arguments(__doc__)
    warnings.simplefilter("ignore", StatisticalWarning)
    n, budget = (10_000, 0.01) if options.quick else (1_000_000, 5.0)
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
    (on_lung, on_whole, on_continuous), table = single_tests(sets, budget)
    publish(options, "benchmarks.md", "peers", table)

    rows = []

    def compare(work, mine, peer, theirs, target=None):
        verdict = (
            ""
            if target is None
            else f"{target}, {'met' if theirs / mine >= target else '**missed**'}"
        )
        rows.append([work, show(mine), f"{peer}: {show(theirs)}", f"{theirs / mine:.1f}", verdict])

    for work, timing, peer, target in (
        (f"Test, {n:,} rows, 10 cohorts, whole days", on_whole, "survival (Rust)", 5),
        ("The same, continuous times", on_continuous, "survival (Rust)", 3),
        ("Test, lung data", on_lung, "lifelines", 20),
    ):
        compare(work, timing["weightedkm"], peer, timing[peer], target)
    text = whole.assign(condition=whole["condition"].map({0: "treated", 1: "control"}))
    peer = "survival (Rust)"
    compare("Whole days, groups as text", seconds(ours(text), budget), peer, on_whole[peer])
    ours(lung, method="permutation")()
    for jobs in (1, 2):
        mine = seconds(ours(lung, method="permutation", random_state=0, n_jobs=jobs), budget)
        work = f"9,999 permutations, lung, `n_jobs={jobs}`"
        compare(work, mine, f"9,999 calls of {peer}", 9999 * on_lung[peer], 10)
    n_conditions = n // 1000
    large = registry(generator("screen"), 10 * n, n_conditions)
    for against, reference in (("the rest", None), ("a reference", 0)):
        mine, theirs = screening(large, 2 * budget, reference)
        work = f"`screen`, {10 * n:,} rows, {n_conditions:,} conditions, against {against}"
        compare(work, mine, "loop of `logrank_test`", theirs, 20)
    publish(
        options,
        "benchmarks.md",
        "targets",
        markdown(["Work", "weightedkm", "Peer", "Ratio", "Target"], rows),
    )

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
    publish(
        options,
        "benchmarks.md",
        "scaling",
        markdown(["Times", *(f"{x:,} rows" for x in sizes)], rows),
    )
    libraries = "numpy pandas numba lifelines survival scikit-survival statsmodels greenwood"
    versions = ", ".join(f"{name} {version(name)}" for name in libraries.split())
    publish(
        options, "benchmarks.md", "versions", f"Python {platform.python_version()}, {versions}."
    )


if __name__ == "__main__":
    main()
