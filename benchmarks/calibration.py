"""False-positive rates at the 5% level, for every method and option under true nulls."""

from functools import cache

import numpy as np

from benchmarks.designs import CLUSTERED, COMPETING_NULLS, NULLS, join, truncate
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
from weightedkm import ThetaKSampleTest, ThetaTwoSampleTest

SIZES = (20, 50, 300)
COLUMNS = {"groups": "G", "cohorts": "Z"}
PAGE = "validation-tables.md"
# A rate outside this range is printed in bold.
NEAR_FIVE = (3.5, 6.5)
ALL_NULLS = NULLS | COMPETING_NULLS


def tester(rng, data, columns):
    """Return a function that says whether an analysis rejects: NaN if it was refused."""

    def rejects(data=data, fit=None, **options):
        # With 199 resamples, tails of 5% and of 2.5% both hold a whole number of them.
        test = ThetaTwoSampleTest(n_resamples=199, random_state=rng, **options)
        given = COLUMNS | columns | (fit or {})
        return unless_refused(lambda: test.fit("T", "E", data=data, **given).p_value_ <= 0.05)

    return rejects


def main_analyses(rng, name, size):
    null = ALL_NULLS[name]
    rejects = tester(rng, join(null.draw(rng, null.sizes_for(size)[:2])), null.columns)
    out = {"default": rejects(), "pooled": rejects(prevalence="pooled")}
    if len(null.shares) > 1:
        out["borrowing"] = rejects(extrapolate="borrow")
        out["mapping"] = rejects(prevalence=dict(enumerate(null.shares)))
    else:
        # With one cohort these are the default test.
        out["borrowing"] = out["mapping"] = out["default"]
    if size < 300:
        out["permutation"] = rejects(method="permutation")
    if null.tau is None:
        for side in ("two-sided", "less", "greater")[: 3 if size == 300 else 1]:
            out[f"bootstrap, {side}"] = rejects(method="bootstrap", alternative=side)
    return out


def other_analyses(rng, name, size):
    """Return whether each analysis rejects, with no entry where its null does not hold."""
    null = ALL_NULLS[name]
    sizes, mapping = null.sizes_for(size), dict(enumerate(null.shares))
    samples = null.draw(rng, sizes)
    two, three = join(samples[:2]), join(samples)
    rejects = tester(rng, two, null.columns)

    @cache
    def several():
        return ThetaKSampleTest().fit("T", "E", **COLUMNS, **null.columns, data=three)

    methods = ["wald", "bootstrap"] + ["permutation"] * (size == 300)
    out = {x: rejects(method=x) for x in methods + ["theorem", "calonesurv"] * (not null.columns)}
    out |= {f"default, {side}": rejects(alternative=side) for side in ("less", "greater")}
    out["permutation, pooled"] = rejects(method="permutation", prevalence="pooled")
    if size < 300:
        out["permutation, borrowing"] = rejects(method="permutation", extrapolate="borrow")
    if null.tau is not None:
        out["fixed tau"] = rejects(tau=null.tau, extrapolate=True)
        out["adaptive"] = rejects(tau="adaptive")
        if size < 300:
            out["permutation, adaptive"] = rejects(method="permutation", tau="adaptive")
    if null.exchangeable:
        out["cohort tau"] = rejects(prevalence="pooled", tau="cohort")
    out["three groups"] = unless_refused(lambda: several().p_value_ <= 0.05)
    out["Holm pairs"] = unless_refused(lambda: several().pairwise_.adjusted_p_value.min() <= 0.05)

    weights = {"weights": rng.lognormal(0, 0.5, len(two["T"])), "weight_type": "sampling"}
    pools, latest = null.draw(rng, [3 * x for x in sizes[:2]]), (null.tau or 1) / 2
    late = join([truncate(rng, pool, x, latest) for pool, x in zip(pools, sizes, strict=False)])
    # Unequal censoring would give the entrants of the two groups different cohort mixes.
    prevalence = "observed" if null.exchangeable else mapping
    out["sampling weights"] = rejects(fit=weights)
    out["delayed entry"] = rejects(late, {"entry": "entry"}, prevalence=prevalence)
    both = weights | {"entry": "entry"}
    if len(late["T"]) == len(two["T"]):
        out["weights and entry"] = rejects(late, both, prevalence=prevalence)
    return out


def clustered_analyses(rng, name, n_clusters):
    rejects = tester(rng, CLUSTERED[name](rng, n_clusters), {"clusters": "C"})
    return {
        "default": rejects(),
        "pooled": rejects(prevalence="pooled"),
        "clusters ignored": rejects(fit={"clusters": None}),
    }


def rates(function, name, size, n_draws, jobs):
    """Return each analysis's outcomes over the draws."""
    draws = repeat(function, f"{function.__name__} {name} {size}", n_draws, jobs, name, size)
    return {what: np.array([x.get(what, np.nan) for x in draws]) for what in draws[0]}


def table(outcomes, usual=NEAR_FIVE):
    """Write a row for each design and size, and a column for each analysis."""
    analyses = list(dict.fromkeys(what for found in outcomes.values() for what in found))
    rows = [
        [
            *key,
            *(rate_cell(x[what], usual) if what in x else "" for what in analyses),
        ]
        for key, x in outcomes.items()
    ]
    return markdown(["Design", "Size", *analyses], rows)


def rate_range(columns, what):
    """Write the lowest and the highest rate of one analysis, among the designs that have it."""
    outcomes = [x[what] for x in columns if what in x and not np.isnan(x[what]).all()]
    outcomes.sort(key=np.nanmean)
    ends = outcomes if len(outcomes) < 2 else [outcomes[0], outcomes[-1]]
    return " to ".join(rate_cell(x, NEAR_FIVE) for x in ends)


def option_ranges(by_size):
    """Sum up the options over the designs, apart from the two in which the default test misses."""
    columns = {
        f"Ten designs, size {size}": [
            x for name, x in found.items() if name not in ("Blocks", "Equal means")
        ]
        for size, found in by_size.items()
    }
    columns["Equal means"] = [found["Equal means"] for found in by_size.values()]
    analyses = dict.fromkeys(what for x in reversed(by_size.values()) for what in x["Lung"])
    rows = [[what, *(rate_range(x, what) for x in columns.values())] for what in analyses]
    return markdown(["Analysis", *columns], rows)


def main():
    options = arguments(__doc__)
    many, fewer = (2, 2) if options.quick else (4_000, 2_000)
    found = {
        (name, size): rates(main_analyses, name, size, many, options.jobs)
        for name in ALL_NULLS
        for size in SIZES[name in COMPETING_NULLS :]
    }
    whole = table(found)
    bootstraps = [f"bootstrap, {side}" for side in ("two-sided", "less", "greater")]
    small = excerpt(whole, without=bootstraps, keeps=lambda row: row["Size"] != "300")
    publish(options, PAGE, "false positives", whole, shortened=small)

    found = {
        (name, size): rates(
            clustered_analyses, name, size, many if size == 50 else fewer, options.jobs
        )
        for name in CLUSTERED
        for size in (20, 50, 200)
    }
    publish(options, PAGE, "clusters", table(found))

    by_size = {}
    for size in SIZES[1:]:
        n_draws = fewer if size == 50 else fewer // 2
        columns = {x: rates(other_analyses, x, size, n_draws, options.jobs) for x in ALL_NULLS}
        rows = [
            [what, *(rate_cell(x[what], NEAR_FIVE) if what in x else "" for x in columns.values())]
            for what in columns["Lung"]
        ]
        display(f"options {size}", markdown(["Analysis", *columns], rows))
        by_size[size] = columns
    publish(options, PAGE, "options", option_ranges(by_size))


if __name__ == "__main__":
    main()
