"""Net survival: agreement with R, coverage, false positives, speed and memory.

The comparisons with R need Rscript with relsurv and popEpi, and are skipped without them.
"""

import shutil
import subprocess
import tempfile
import tracemalloc
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from lifelines.exceptions import StatisticalWarning

from benchmarks.calibration import rates
from benchmarks.designs import other_deaths, us_life_table
from benchmarks.harness import (
    arguments,
    display,
    generator,
    markdown,
    publish,
    rate_cell,
    repeat,
    unless_refused,
)
from benchmarks.speed import seconds, show
from weightedkm import LifeTable, NetSurvivalFitter, ThetaTwoSampleTest, cohorts_from_dates, icss
from weightedkm.exceptions import InsufficientDataError

PAGE, YEAR = "net-survival.md", 365.25
# The disease's own hazard a year, for the five age groups. It halves after the second year.
EXCESS = np.array([0.10, 0.11, 0.12, 0.14, 0.20])
# That of a curable cancer, at every age.
CURABLE = 0.004
STANDARD = np.array([7, 12, 23, 29, 29]) / 100


def patients(rng, size, mean_age=68, longest=15, excess=EXCESS):
    """Draw patients diagnosed from 1995 to 2004, and followed to the end of 2009."""
    age = (mean_age + 13 * rng.normal(size=size)).clip(20, 95)
    year, sex = rng.uniform(1995, 2005, size), rng.integers(2, size=size)
    group = icss(age, 1)[0]
    spent = rng.exponential(size=size) / excess[pd.Categorical(group).codes]
    life = np.minimum(
        np.where(spent < 2, spent, 2 * spent - 2), other_deaths(rng, age, year, sex, longest)
    )
    followed = np.minimum(2010 - year, longest)
    days = np.ceil(np.minimum(life, followed) * YEAR).astype(int)
    return pd.DataFrame(
        {"T": days, "E": life <= followed, "age": age, "year": year, "sex": sex, "Z": group}
    )


def fit(data, estimator=None, **arguments):
    estimator = estimator or NetSurvivalFitter(prevalence=icss(range(20, 90), 1)[1])
    given = {"cohorts": "Z", "expected": us_life_table()[1], "time_unit": "days"}
    return estimator.fit("T", "E", data=data, **given | arguments)


def judged(net, day, truth, raised_in_fit):
    """Say whether an interval covers, whether it comes with a warning, and the first if not."""
    with warnings.catch_warnings(record=True, action="always") as raised:
        net.predict(day)
    lower, upper = net.confidence_interval_.loc[:day].to_numpy()[-1]
    covers, warned = float(lower <= truth <= upper), bool(raised or raised_in_fit)
    return [covers, float(warned), np.nan if warned else covers]


def coverage(rng, size, mean_age, excess, standardised, years):
    data = patients(rng, size, mean_age, max(years) + 1, excess)
    with suppress(InsufficientDataError):
        with warnings.catch_warnings(record=True, action="always") as raised:
            net = fit(data) if standardised else fit(data, NetSurvivalFitter(), cohorts=None)
        days = [int(x * YEAR) for x in years]
        truths = [STANDARD @ np.exp(-excess * min(x / YEAR, 1 + x / YEAR / 2)) for x in days]
        return np.ravel([judged(net, *x, raised) for x in zip(days, truths, strict=True)])
    return np.full(3 * len(years), np.nan)


def resampled(rng, size, registry, standard, expected, truth):
    """Draw a small registry from a large one, whose own estimate is then the truth."""
    data = registry.iloc[rng.integers(len(registry), size=size)]
    with suppress(InsufficientDataError):
        with warnings.catch_warnings(record=True, action="always") as raised:
            net = fit(data, NetSurvivalFitter(prevalence=standard), expected=expected)
        return judged(net, 1826, truth, raised)
    return np.full(3, np.nan)


def coverage_table(studies, years, n_draws, jobs):
    """Run each study, given as its function and that function's arguments."""
    rows = []
    for name, (function, *extra) in studies.items():
        draws = np.array(repeat(function, f"net {name}", n_draws, jobs, *extra))
        cells = [f"{100 * np.nanmean(x):.1f}" if np.isfinite(x).any() else "" for x in draws.T]
        rows.append([name, *cells])
    measures = ("covered", "warned", "covered if not warned")
    header = [f"{x} year{'s' * (x > 1)}: {y}" for x in years for y in measures]
    return markdown(["Patients", *header], rows)


def small_registries(found):
    """Return the studies of samples from colrec, standardised by the second standard."""
    registry = found["colrec"].query("age >= 15").astype({"diag": "M8[us]"})
    registry["Z"], standard = icss(registry["age"], 2)
    registry = registry.assign(
        T=registry["T"].clip(upper=1830), E=registry["E"] * (registry["T"] <= 1830)
    )
    slopop = LifeTable(found["slopop"], age="age", year="year", by="sex", hazard="rate")
    expected = slopop.match(age="age", date="diag", sex="sex")
    merged = registry.assign(Z=registry["Z"].astype(str).replace("15-44", "45-54"))
    fewer = {x: w + standard["15-44"] * (x == "45-54") for x, w in standard.items() if x != "15-44"}
    designs = {f"{size}": (size, registry, standard) for size in (100, 200, 400)}
    designs["100, with 15-44 and 45-54 merged"] = (100, merged, fewer)
    studies = {}
    for name, (size, data, weights) in designs.items():
        truth = fit(data, NetSurvivalFitter(prevalence=weights), expected=expected).predict(1826)
        studies[name] = (resampled, size, data, weights, expected, truth)
    return studies


def false_positives(rng, _, size):
    """Compare groups of different ages, whose net survival is the same at each age."""
    data = pd.concat([patients(rng, size, age).assign(G=age) for age in (64, 70)])
    standard, found = icss(range(20, 90), 1)[1], {}
    for name, options in {
        "default": {"prevalence": standard},
        "Wald": {"prevalence": standard, "method": "wald"},
        "pooled": {"prevalence": "pooled"},
        "to ten years": {"prevalence": standard, "tau": 3652, "extrapolate": "borrow"},
    }.items():
        test = ThetaTwoSampleTest(**{"tau": 1826} | options)
        found[name] = unless_refused(lambda test=test: fit(data, test, groups="G").p_value_ <= 0.05)
    return found


def run_r(folder, *arguments):
    script = Path(__file__).with_name("net.R")
    subprocess.run(["Rscript", script, folder, *arguments], check=True, capture_output=True)
    return {path.stem: pd.read_csv(path) for path in Path(folder).glob("*.csv")}


def against_r(found):
    table = LifeTable(found["popmort"], age="agegroup", year="year", by="sex", hazard="haz")
    sire = found["sire"].query("dg_date < ex_date").copy()
    sire["Z"], standard = icss(sire["dg_age"], 1)
    dates = sire["dg_date"], sire["ex_date"].where(sire["status"] > 0)
    whole, period = (
        sire.join(
            cohorts_from_dates(
                *dates, loss_date=sire["ex_date"], study_end="2013-01-01", time_unit="days", **x
            )
        ).rename(columns={"duration": "T", "event": "E"})
        for x in ({}, {"period": ("2008-01-01", "2012-12-31")})
    )
    given = {"expected": table.match(age="dg_age", date="dg_date", sex="sex")}
    slopop = LifeTable(found["slopop"], age="age", year="year", by="sex", hazard="rate")
    slovenia = {"expected": slopop.match(age="age", date="diag", sex="sex"), "cohorts": None}
    fits = {
        "`sire`": fit(whole, NetSurvivalFitter(), **given, cohorts=None),
        "`sire`, standard 1": fit(whole, NetSurvivalFitter(prevalence=standard), **given),
        "The same, for the period 2008 to 2012": fit(
            period,
            NetSurvivalFitter(prevalence=standard),
            **given,
            entry="entry",
            nan_policy="omit",
        ),
        "`colrec`": fit(found["colrec"], NetSurvivalFitter(), **slovenia),
    }
    rows = []
    for (name, net), (package, *theirs) in zip(
        fits.items(), found["values"].to_numpy(), strict=True
    ):
        ours = net.survival_table(1826)[["survival", "standard_error"]].iloc[0]
        rows.append(
            [name, "{:.6f} ({:.6f})".format(*ours), "{} {:.6f} ({:.6f})".format(package, *theirs)]
        )
    return markdown(["Data", "weightedkm", "R"], rows)


def speed(sizes, budget, folder):
    rows = []
    for size in sizes:
        data = patients(generator("net speed"), size, longest=10)

        def ours(data=data):
            return fit(data).confidence_interval_

        mine = seconds(ours, budget)
        plain = seconds(
            partial(KaplanMeierFitter().fit, data["T"].to_numpy(), data["E"].to_numpy()), budget
        )
        tracemalloc.start()
        ours()
        memory = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        relsurv = ""
        if folder and size == sizes[0]:
            data.to_csv(Path(folder) / "patients.csv", index=False)
            theirs = run_r(folder, "speed")["seconds"].iloc[0, 0]
            relsurv = f"{show(theirs)} ({theirs / mine:,.0f})"
        rows.append(
            [
                f"{size:,}",
                show(mine),
                f"{memory:.0f} MB",
                f"{show(plain)} ({plain / mine:.2f})",
                relsurv,
            ]
        )
    return markdown(
        ["Patients", "weightedkm", "Peak memory", "lifelines' plain curve", "relsurv"], rows
    )


def main():
    options = arguments(__doc__, skip_speed="leave out the timings, which need a quiet machine")
    warnings.simplefilter("ignore", StatisticalWarning)
    n_draws = 2 if options.quick else 1000
    usual = {f"{n:,}": (coverage, n, 68, EXCESS, True, (5, 10)) for n in (300, 1000, 5000)}
    curable = {
        f"{n:,}, aged {age}": (coverage, n, age, np.full(5, CURABLE), False, (1, 5))
        for age, n in ((35, 150), (35, 1000), (60, 150), (60, 1000))
    }
    table = coverage_table(usual, (5, 10), 4 * n_draws, options.jobs)
    publish(options, PAGE, "net coverage", table)
    display("net few deaths", coverage_table(curable, (1, 5), n_draws, options.jobs))
    rows = []
    for size in (300, 1000):
        found = rates(false_positives, "net", size, 4 * n_draws, options.jobs)
        rows.append([f"{size:,}", *map(rate_cell, found.values())])
    display("net false positives", markdown(["Patients a group", *found], rows))

    with tempfile.TemporaryDirectory() as folder:
        has_r = not options.quick and shutil.which("Rscript")
        if has_r:
            found = run_r(folder, "values")
            publish(options, PAGE, "net against R", against_r(found))
            table = coverage_table(small_registries(found), [5], n_draws, options.jobs)
            publish(options, PAGE, "net small registries", table)
        if not options.skip_speed:
            sizes, budget = ((2000,), 0.01) if options.quick else ((10**5, 10**6, 10**7), 3.0)
            publish(options, PAGE, "net speed", speed(sizes, budget, has_r and folder))


if __name__ == "__main__":
    main()
