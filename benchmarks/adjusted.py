"""The adjusted tests: false positives under confounding, the time grid's error, speed, memory."""

import resource
import shutil
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from time import process_time

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter, KaplanMeierFitter
from scipy import special
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import GradientBoostingClassifier
from sksurv.ensemble import RandomSurvivalForest
from threadpoolctl import threadpool_limits

from benchmarks import harness
from benchmarks.designs import real_data
from weightedkm import AdjustedKSampleTest, AdjustedThetaTest, ThetaTwoSampleTest
from weightedkm.exceptions import InsufficientDataError

TAU, END, SIZE = 5.0, 8.0, 600


def draw_groups(rng, score, n_groups=2):
    """Draw from a multinomial logistic model, in which the last group's log odds are `score`."""
    chances = special.softmax(np.outer(score, np.linspace(0, 1, n_groups)), axis=1)
    return (rng.random((len(score), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)


def null_sample(rng, X, group, log_hazard, competing=False):
    """Draw a study in which the group has no effect, and dropping out depends on everything."""
    life = rng.exponential(5 * np.exp(-log_hazard))
    stay = rng.exponential(10 * np.exp(-X[:, :3] @ [0.3, -0.3, 0.2] - 0.3 * (group > 0)))
    ends = [stay.clip(max=END), life]
    if competing:
        ends.append(rng.exponential(8 * np.exp(-X[:, :3] @ [-0.3, 0.4, 0.2])))
    covariates = pd.DataFrame(X, columns=[f"x{k + 1}" for k in range(X.shape[1])])
    return np.min(ends, axis=0), np.argmin(ends, axis=0), group, covariates


def linear(rng, size=SIZE, n_groups=2, competing=False, n_columns=4, intercept=0.0):
    X = rng.normal(size=(size, n_columns))
    group = draw_groups(rng, intercept + X[:, :4] @ [0.5, 0.4, 0.3, 0.2], n_groups)
    return null_sample(rng, X, group, X[:, :4] @ [0.5, 0.4, 0.3, 0.3], competing)


def nonlinear(rng):
    X = rng.normal(size=(SIZE, 4))
    bend, step = np.abs(X[:, 0]) - 0.8, (X[:, 1] > 0) * (X[:, 2] > 0) - 0.25
    group = draw_groups(rng, bend + step + 0.3 * X[:, 3])
    return null_sample(rng, X, group, 0.8 * (bend + step) + 0.3 * X[:, 3])


def staggered(rng):
    """Draw a study with one closing date, so that a covariate decides the censoring."""
    entry, other = rng.random(SIZE), rng.normal(size=SIZE)
    group = draw_groups(rng, 2 * entry - 1 + 0.5 * other)
    life, stay = rng.exponential(4 * np.exp(0.8 * entry - 0.5 * other)), 1 + 10 * (1 - entry)
    return np.minimum(life, stay), life <= stay, group, pd.DataFrame({"entry": entry, "x": other})


def real(rng, size, n_groups=2, competing=False):
    """Sample real women with their own outcomes, and draw their groups from their covariates."""
    years, status, X = real_data(competing)
    rows = rng.choice(len(X), size, replace=False)
    score = ((X - X.mean()) / X.std()).to_numpy()[rows] @ [0.3, 0.2, 0.5, -0.2, 0.3]
    return years[rows], status[rows], draw_groups(rng, score, n_groups), X.iloc[rows]


def run(test, time, status, group, X):
    """Return a difference, its standard error and the p-value; or NaN if the test refuses."""
    causes = {"event_value": 1, "competing_value": 2} if status.max() == 2 else {}
    columns = {"cohorts" if isinstance(test, ThetaTwoSampleTest) else "covariates": X}
    try:
        test.fit(time, status, groups=group, **columns, **causes)
    except InsufficientDataError:
        return np.nan, np.nan, np.nan
    if isinstance(test, AdjustedKSampleTest):
        return np.nan, np.nan, test.p_value_
    return test.difference_, test.standard_error_, test.p_value_


def rate(p_values):
    """Write the percentage under 0.05, with its Monte Carlo error."""
    rejected = np.where(np.isnan(p_values), np.nan, p_values < 0.05)
    error = 100 * np.nanstd(rejected) / np.sqrt(np.isfinite(p_values).sum())
    return f"{harness.rate_cell(rejected, None)} ± {error:.1f}"


# The settings of the design, and of the test.
SMALL = {
    "Two groups": ({}, {}),
    "The default tau": ({}, {"tau": None}),
    "On the treated": ({}, {"target": 1}),
    "The overlap population": ({}, {"target": "overlap"}),
    "Competing risks": ({"competing": True}, {}),
    "Three groups": ({"n_groups": 3}, {}),
    "Three groups, competing risks, overlap, the default tau": (
        {"n_groups": 3, "competing": True},
        {"target": "overlap", "tau": None},
    ),
    "Five folds": ({}, {"n_folds": 5}),
}


def small(rng, design, size, name):
    shape, options = SMALL[name]
    kind = AdjustedKSampleTest if "n_groups" in shape else AdjustedThetaTest
    test = kind(**{"tau": TAU, **options}, random_state=rng, progress=False)
    return run(test, *design(rng, size, **shape))[2]


def small_samples(options):
    columns = {"normal": (linear, 100), "real": (real, 100)}
    rows, n_draws = [], 1 if options.quick else 1500
    for name in SMALL:
        draws = (
            harness.repeat(small, f"{name} {title}", n_draws, options.jobs, *design, name)
            for title, design in columns.items()
        )
        rows.append([name, *(rate(np.array(x)) for x in draws)])
    table = harness.markdown(["Analysis", "Normal covariates", "Real covariates"], rows)
    harness.publish(options, "adjusted.md", "small", table)


def adjusted(rng, design, options):
    test = AdjustedThetaTest(TAU, **options, random_state=rng, progress=False)
    return run(test, *design(rng))


def cohorts(rng, design, split):
    """Test with median splits as cohorts, or with no adjustment."""
    *columns, X = design(rng)
    test = ThetaTwoSampleTest(TAU, prevalence="pooled", extrapolate=True)
    return run(test, *columns, X.gt(X.median()) if split else None)


FORESTS = {
    "outcome_model": RandomSurvivalForest(30, min_samples_leaf=10),
    "propensity_model": GradientBoostingClassifier(
        n_estimators=60, max_depth=2, min_samples_leaf=20, subsample=0.7
    ),
}
BLIND = {"censoring_model": KaplanMeierFitter(), "propensity_model": DummyClassifier()}
# The number of draws, the analysis and its arguments.
LARGER = {
    "All three models right": (500, adjusted, linear, {}),
    "The outcome model has no covariates": (
        500,
        adjusted,
        linear,
        {"outcome_model": KaplanMeierFitter()},
    ),
    "The other two have none": (500, adjusted, linear, BLIND | {"n_folds": 1}),
    "Median splits as 16 pooled cohorts": (500, cohorts, linear, True),
    "Unadjusted": (500, cohorts, linear, False),
    "One subject in six treated": (500, adjusted, partial(linear, intercept=-1.8), {}),
    "40% enter too late to reach tau": (500, adjusted, staggered, {}),
    "Non-linear, with the default models": (100, adjusted, nonlinear, {}),
    "Non-linear, with a survival forest and boosting": (100, adjusted, nonlinear, FORESTS),
}


def larger_samples(options):
    rows = []
    for name, (n_draws, analysis, *arguments) in LARGER.items():
        n_draws = 1 if options.quick else n_draws
        draws = harness.repeat(analysis, name, n_draws, options.jobs, *arguments)
        differences, errors, p_values = np.transpose(draws)
        bias, spread = np.nanmean(differences), np.nanstd(differences)
        numbers = f"{bias:+.3f}", f"{spread:.3f}", f"{np.sqrt(np.nanmean(errors**2)):.3f}"
        rows.append([name, f"{n_draws:,}", rate(p_values), *numbers])
    header = ["Analysis", "Draws", "False positives, %", "Bias", "Spread", "Its se"]
    harness.publish(options, "adjusted.md", "confounded", harness.markdown(header, rows))


def grid_error(options):
    """Compare the coarsest default grid with the exact result, on a sample that allows both."""
    time, event, group, X = linear(harness.generator("grid"), 1000 if options.quick else 6000)
    exact, coarse = (
        AdjustedThetaTest(TAU, max_times=most, progress=False).fit(
            time, event, groups=group, covariates=X
        )
        for most in (3000, 200)
    )
    times = np.linspace(0.05, END - 0.05, 20 if options.quick else 200)
    rows = []
    for name, view in (
        ("The difference in restricted means", lambda x: x.summary),
        (
            f"The difference in survival, the worst of {len(times)} times",
            lambda x: x.difference_at(times),
        ),
    ):
        a, b = (view(x).rename(columns={"difference": "estimate"}) for x in (exact, coarse))
        moved = ((b["estimate"] - a["estimate"]) / a["standard_error"]).abs().max()
        widened = (b["standard_error"] / a["standard_error"] - 1).abs().max()
        rows.append([name, f"{moved:.3f}", f"{widened:.2%}"])
    header = ["Estimate", "Its change, in standard errors", "The standard error's change"]
    harness.publish(options, "adjusted.md", "grid", harness.markdown(header, rows))


ATE = """
suppressMessages({library(survival); library(riskRegression)})
d <- transform(read.csv(commandArgs(TRUE)[1]), group = factor(group))
model <- function(left) as.formula(paste(left, paste0("x", 1:10, collapse = " + ")))
used <- system.time(ate(
  coxph(model("Surv(time, event) ~ strata(group) +"), d, x = TRUE),
  treatment = glm(model("group ~"), binomial, d),
  censor = coxph(model("Surv(time, event == 0) ~ strata(group) +"), d, x = TRUE),
  data = d, times = 5, estimator = "AIPTW", verbose = FALSE))
cat(used[[1]] + used[[2]])
"""
MOST_FOR_R, MOST_FOR_LIFELINES = 2000, 100_000


def seconds_in_r(frame):
    """Time riskRegression's estimate and standard error at one time, if R has it."""
    if len(frame) > MOST_FOR_R or not shutil.which("Rscript"):
        return np.nan
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame.to_csv(file.name, index=False)
        done = subprocess.run(
            ["Rscript", "-", file.name], input=ATE, capture_output=True, text=True
        )
    return float(done.stdout) if done.returncode == 0 else np.nan


def timed(size, whole_days):
    """Return the test's processor time, the process's peak megabytes, and the others' times."""
    time, event, group, X = linear(harness.generator("speed"), size, n_columns=10)
    time = np.ceil(365 * time) / 365 if whole_days else time
    start = process_time()
    test = AdjustedThetaTest(TAU, progress=False).fit(time, event, groups=group, covariates=X)
    test.survival_table([1, 3, 5])
    ours = process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    if size > MOST_FOR_LIFELINES:
        return ours, peak, np.nan, np.nan
    frame, start = X.assign(time=time, event=event, group=group), process_time()
    CoxPHFitter().fit(frame, "time", "event")
    return ours, peak, process_time() - start, seconds_in_r(frame) if size >= 1000 else np.nan


def speed(options):
    rows, sizes = [], [500] if options.quick else [MOST_FOR_R, 100_000, 1_000_000]
    for whole_days in (False,) if options.quick else (False, True):
        for size in sizes:
            # A fresh process for each peak, and one thread, so that processor time is the wait.
            with threadpool_limits(1), ProcessPoolExecutor(1, get_context("fork")) as pool:
                ours, peak, *others = pool.submit(timed, size, whole_days).result()
            cells = ["" if np.isnan(x) else f"{x:.2f}" for x in (ours, *others)]
            kind = "whole days" if whole_days else "continuous"
            rows.append([kind, f"{size:,}", *cells, f"{peak:,.0f}"])
    header = [
        "Times",
        "Rows",
        "The test, s",
        "One `CoxPHFitter.fit`, s",
        "R's `ate`, s",
        "Peak, MB",
    ]
    harness.publish(options, "adjusted.md", "speed", harness.markdown(header, rows))


def many_groups(options):
    """Time the test of 20 groups against that of two, on as many subjects."""
    rows = []
    for size in [1000] if options.quick else [5000, 20_000]:
        seconds = []
        for n_groups in (2, 4 if options.quick else 20):
            time, event, group, X = linear(harness.generator("speed"), size, n_groups, n_columns=10)
            with threadpool_limits(1):
                start = process_time()
                AdjustedKSampleTest(TAU, progress=False).fit(
                    time, event, groups=group, covariates=X
                )
                seconds.append(process_time() - start)
        rows.append([f"{size:,}", *(f"{x:.2f}" for x in seconds), f"{seconds[1] / seconds[0]:.1f}"])
    header = ["Rows", "2 groups, s", "20 groups, s", "Ratio"]
    harness.publish(options, "adjusted.md", "groups", harness.markdown(header, rows))


if __name__ == "__main__":
    chosen = harness.arguments(__doc__)
    # Speed comes first, while this process is small.
    for study in (speed, many_groups, small_samples, larger_samples, grid_error):
        study(chosen)
