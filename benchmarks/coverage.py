"""How often the 95% intervals and bands hold the truth, when the groups really differ."""

from functools import cache

import numpy as np
from scipy import optimize

from benchmarks.calibration import COLUMNS, SIZES
from benchmarks.designs import ALTERNATIVES, join, take, truncate
from benchmarks.harness import arguments, markdown, publish, rate_cell, repeat, unless_refused
from weightedkm import ThetaKSampleTest, ThetaTwoSampleTest, WeightedKaplanMeierFitter

TIME = 2.0
STANDARD = np.array([0.3, 0.7])


def holds(interval, truth):
    lower, upper = interval
    return bool(np.all((lower <= truth) & (truth <= upper)))


def ends(table):
    return table["lower"], table["upper"]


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

    def by_horizon():
        table = default().difference_by_horizon()
        return holds(ends(table), [gap(tau) for tau in table.index])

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
        **{f"Difference, {x}": covers(method=x) for x in ("welch", "wald", "permutation")},
        "Ratio": ratio,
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


def one_draw(rng, name, size):
    arms = ALTERNATIVES[name]
    checks = curve_checks(rng, arms[0], size) | difference_checks(rng, arms, size)
    return {what: unless_refused(check) for what, check in checks.items()}


def main():
    options = arguments(__doc__)
    n_draws, columns = 3 if options.quick else 10_000, {}
    for name in ALTERNATIVES:
        for size in SIZES:
            draws = repeat(one_draw, f"coverage {name} {size}", n_draws, options.jobs, name, size)
            target = (93.5, 96.5) if size == 300 else None
            columns[f"{name}, {size}"] = {
                what: rate_cell(np.array([x[what] for x in draws]), target) for what in draws[0]
            }
    rows = [[x, *(column.get(x, "") for column in columns.values())] for x in columns["Plain, 20"]]
    publish(options, "validation.md", "coverage", markdown(["Interval", *columns], rows))


if __name__ == "__main__":
    main()
