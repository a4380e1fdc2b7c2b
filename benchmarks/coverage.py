"""How often the 95% intervals and bands hold the truth, when the groups really differ."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import optimize

from benchmarks.calibration import COLUMNS, PAGE, SIZES, rates, table
from benchmarks.designs import (
    ALTERNATIVES,
    CAUSES,
    CLUSTERED,
    COMPETING_ARMS,
    join,
    take,
    truncate,
)
from benchmarks.harness import (
    arguments,
    display,
    excerpt,
    markdown,
    publish,
    rate_cell,
    repeat,
    unless_refused,
)
from weightedkm import ThetaKSampleTest, ThetaTwoSampleTest, WeightedKaplanMeierFitter

TIME = 2.0
NOMINAL = (93.5, 96.5)
STANDARD = np.array([0.3, 0.7])


def holds(interval, truth):
    lower, upper = interval
    return bool(np.all((lower <= truth) & (truth <= upper)))


def ends(frame):
    return np.asarray(frame["lower"]), np.asarray(frame["upper"])


def band_holds(band, truth):
    """Check each step of the band against the true curve, where it starts and where it ends."""
    times = band.index.to_numpy()
    until = np.append(np.nextafter(times[1:], 0), times[-1])
    return holds(ends(band), truth(times)) and holds(ends(band), truth(until))


def biased_sample(rng, arm, size):
    """Halve the chance of sampling a subject who dies early, and weight to undo that."""
    pool = arm(rng, 4 * size)
    weight = np.where(pool["E"] & (pool["T"] <= TIME), 2.0, 1.0)
    return take(pool | {"w": weight}, np.flatnonzero(rng.random(4 * size) < 1 / weight)[:size])


def curve_checks(rng, arm, size):
    def fit(data, prevalence="observed", **arguments):
        return WeightedKaplanMeierFitter(prevalence=prevalence).fit(
            "T", "E", cohorts="Z", data=data, **arguments
        )

    def curve(times):
        return arm.survival(times) @ arm.shares

    def mean_holds(wkm):
        mean = wkm.restricted_mean()
        return holds(mean.confidence_interval, arm.areas(mean.tau) @ arm.shares)

    plain, weighted = (
        fit(arm(rng, size)),
        fit(biased_sample(rng, arm, size), weights="w", weight_type="sampling"),
    )
    late = truncate(rng, arm(rng, 3 * size), size, TIME)
    median = round(optimize.brentq(lambda t: curve(t) - 0.5, 0, 100), 9)
    checks = {
        "Curve at one time": lambda: holds(
            plain.confidence_interval_.loc[:TIME].iloc[-1], curve(TIME)
        ),
        "Restricted mean": lambda: mean_holds(plain),
        "Band of the curve": lambda: band_holds(plain.confidence_band(), curve),
        "Band, sampling weights": lambda: band_holds(weighted.confidence_band(), curve),
        "Band, delayed entry": lambda: band_holds(
            fit(late, dict(enumerate(arm.shares)), entry="entry").confidence_band(), curve
        ),
    }
    # Under the heavy censoring the true median lies past all follow-up.
    if median < 4:
        checks["Median"] = lambda: holds(plain.percentile_confidence_interval(), median)
    return checks


def difference_checks(rng, arms, size):
    samples = [arm(rng, size) for arm in (*arms, arms[0])]
    data, shares = join(samples[:2]), np.array([arm.shares for arm in arms])
    mapping, pooled = dict(enumerate(STANDARD)), shares.mean(axis=0)

    def run(data=data, fit=None, **options):
        test = ThetaTwoSampleTest(n_resamples=199, random_state=rng, **options)
        return test.fit("T", "E", **COLUMNS, data=data, **fit or {})

    default = cache(run)

    def areas(tau):
        return np.array([arm.areas(np.asarray(tau)) for arm in arms])

    def gap(tau, weights=shares):
        return -np.diff((weights * areas(tau)).sum(axis=1)).item()

    def covers(weights=shares, **options):
        def check():
            test = run(**options)
            return holds(test.confidence_interval_, gap(test.tau_, weights))

        return check

    def ratio():
        means = (shares * areas((test := default()).tau_)).sum(axis=1)
        return holds(test.ratio_confidence_interval_, means[0] / means[1])

    def time_lost():
        lost = (test := default()).tau_ - (shares * areas(test.tau_)).sum(axis=1)
        return holds(test.time_lost_ratio_confidence_interval_, lost[0] / lost[1])

    def at_one_time():
        first, second = (arm.survival(TIME) @ arm.shares for arm in arms)
        return holds(ends(default().difference_at(TIME)), first - second)

    def by_horizon():
        found = default().difference_by_horizon()
        return holds(ends(found), [gap(tau) for tau in found.index])

    def band(weights=shares, **options):
        first, second = np.broadcast_to(weights, shares.shape)
        return lambda: band_holds(
            run(**options).confidence_band(),
            lambda t: arms[0].survival(t) @ first - arms[1].survival(t) @ second,
        )

    def part(name):
        test = default()
        within = gap(test.tau_, pooled)
        return holds(
            ends(test.decompose().loc[name]),
            within if name == "within cohorts" else gap(test.tau_) - within,
        )

    def cohort():
        test = default()
        return holds(ends(test.difference_by_cohort().loc[1]), gap(test.tau_, np.array([0, 1])))

    def pair():
        test = ThetaKSampleTest().fit("T", "E", **COLUMNS, data=join(samples))
        return holds(ends(test.pairwise_.iloc[0]), gap(test.tau_))

    weighted = join([biased_sample(rng, arm, size) for arm in arms])
    late = join([truncate(rng, arm(rng, 3 * size), size, TIME) for arm in arms])
    return {
        **{
            f"Difference, {x}": covers(method=x)
            for x in ("welch", "wald", "permutation", "bootstrap")
        },
        "Ratio": ratio,
        "Ratio of time lost": time_lost,
        "Difference at one time": at_one_time,
        "Difference, pooled": covers(pooled, prevalence="pooled"),
        "Difference, mapping": covers(STANDARD, prevalence=mapping),
        "Difference, cohort tau": covers(pooled, prevalence="pooled", tau="cohort"),
        "Difference, sampling weights": covers(
            data=weighted, fit={"weights": "w", "weight_type": "sampling"}
        ),
        "Difference, delayed entry": covers(
            STANDARD, data=late, fit={"entry": "entry"}, prevalence=mapping
        ),
        "Difference, adaptive": covers(tau="adaptive"),
        "Band over horizons": by_horizon,
        "Band of the difference": band(),
        "Band of the difference, pooled": band(pooled, prevalence="pooled"),
        "Within-cohort part": lambda: part("within cohorts"),
        "Cohort-mix part": lambda: part("cohort mix"),
        "One cohort's difference": cohort,
        "A pair among three groups": pair,
    }


def is_band(what):
    return what.startswith("Band") and what != "Band over horizons"


def outcomes(rng, name, size, bands):
    arms = ALTERNATIVES[name]
    checks = curve_checks(rng, arms[0], size) | difference_checks(rng, arms, size)
    return {what: unless_refused(x) for what, x in checks.items() if is_band(what) == bands}


def intervals(rng, name, size):
    return outcomes(rng, name, size, bands=False)


def bands(rng, name, size):
    return outcomes(rng, name, size, bands=True)


def by_design(function, n_draws, jobs):
    """Write a row for each interval or band, and a column for each design and size."""
    columns = {}
    for name in ALTERNATIVES:
        for size in SIZES[function is intervals :]:
            draws = repeat(function, f"coverage {name} {size}", n_draws, jobs, name, size)
            columns[f"{name}, {size}"] = {
                what: rate_cell(np.array([x[what] for x in draws]), NOMINAL) for what in draws[0]
            }
    rows = [[x, *(column.get(x, "") for column in columns.values())] for x in columns["Plain, 50"]]
    return markdown(["Of", *columns], rows)


def at_time(interval, time):
    return interval.to_numpy()[interval.index.searchsorted(time, side="right") - 1]


def extended(rng, name, size):
    """Check a curve, an area and their differences, with competing risks or with clusters."""
    if name == "Competing":
        arms, given = COMPETING_ARMS, CAUSES
        data = join([arm(rng, size) for arm in arms])
        curves = [lambda t, arm=arm: arm.incidence(t) for arm in arms]
        areas = [lambda tau, arm=arm: tau - arm.time_lost(tau) for arm in arms]
    else:
        design, given = replace(CLUSTERED[name], benefit=1.5), {"clusters": "C"}
        data, arms = design(rng, size), [design.arm(group) for group in range(2)]
        curves = [lambda t, arm=arm: arm.survival(t) @ arm.shares for arm in arms]
        areas = [lambda tau, arm=arm: arm.areas(tau) @ arm.shares for arm in arms]
    test = ThetaTwoSampleTest().fit("T", "E", **COLUMNS, **given, data=data)
    fitter, tau = test.fitters_[0], test.tau_
    gap = (curves[0](TIME) - curves[1](TIME)) * (-1 if name == "Competing" else 1)
    checks = {
        "curve at one time": lambda: holds(
            at_time(fitter.confidence_interval_, TIME), curves[0](TIME)
        ),
        "band": lambda: band_holds(fitter.confidence_band(), curves[0]),
        "area": lambda: holds(ends(test.restricted_means_.iloc[:1]), areas[0](tau)),
        "difference in areas": lambda: holds(
            test.confidence_interval_, areas[0](tau) - areas[1](tau)
        ),
        "difference at one time": lambda: holds(ends(test.difference_at(TIME)), gap),
    }
    return {what: unless_refused(check) for what, check in checks.items()}


def main():
    options = arguments(__doc__, skip_bands="leave out the bands, which take most of the time")
    many, fewer = (2, 2) if options.quick else (10_000, 2_000)
    cases = [("Competing", 50), ("Competing", 300), *((name, 50) for name in CLUSTERED)]
    found = {case: rates(extended, *case, fewer, options.jobs) for case in cases}
    publish(options, PAGE, "extended coverage", table(found, NOMINAL))

    display("coverage", by_design(intervals, fewer, options.jobs))
    if not options.skip_bands:
        whole = by_design(bands, many, options.jobs)
        small = excerpt(whole, without=[f"{name}, 300" for name in ALTERNATIVES])
        publish(options, PAGE, "bands", whole, shortened=small)


if __name__ == "__main__":
    main()
