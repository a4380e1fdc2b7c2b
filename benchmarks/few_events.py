"""Few events, in what the random designs lack: real data, adaptive horizons and long screens."""

from contextlib import suppress

import numpy as np
import pandas as pd

from benchmarks.coverage import NOMINAL, holds
from benchmarks.designs import CAUSES, NULLS, join, public_sample, take
from benchmarks.harness import arguments, display, excerpt, markdown, publish, rate_cell, repeat
from benchmarks.random_designs import side
from benchmarks.rare_events import HORIZON, RareEvents
from weightedkm import (
    AdjustedThetaTest,
    ThetaKSampleTest,
    ThetaTwoSampleTest,
    screen,
)
from weightedkm._core.estimates import GroupEstimates
from weightedkm._inference.differences import compare_values
from weightedkm._inference.distributions import adjust, contrast, many_p_values
from weightedkm._inference.few_events import as_proportions, needs_exposed_size, switches
from weightedkm._inference.options import Options
from weightedkm.exceptions import (
    FollowUpWarning,
    InsufficientDataError,
    OverlapWarning,
    SmallSampleWarning,
)

PAGE = "validation-tables.md"
TAIL, BOTH = (0, 3.5), (0, 6.5)
DOUBTS = (SmallSampleWarning, FollowUpWarning, OverlapWarning)


def simulated(events, sizes, **options):
    """Return a design in which the first group expects so many events."""

    def draw(rng):
        arm = RareEvents.expecting(events, sizes[0])
        return join([arm(rng, size) for size in sizes]), {"cohorts": "Z"}, options

    return draw


def coin_flips(name, sizes, tau, fit=None, **options):
    """Return a design that deals a real data set out at random."""

    def draw(rng):
        sample = public_sample(name)
        rows = rng.choice(len(sample["T"]), sum(sizes), replace=sum(sizes) > len(sample["T"]))
        data = join([take(sample, part) for part in np.split(rows, np.cumsum(sizes)[:-1])])
        return data, fit or {}, {"tau": tau, "extrapolate": "flat"} | options

    return draw


def calibration_null(name, sizes, **options):
    return lambda rng: (join(NULLS[name].draw(rng, sizes)), {"cohorts": "Z"}, options)


UNEQUAL = (100, 1000)
DESIGNS = {
    "flchain, 50 and 2,000, five years": coin_flips("flchain", (50, 2000), 5),
    "rotterdam, 100 and 1,000, two years": coin_flips("rotterdam", (100, 1000), 2),
    "nwtco, 40 and 1,600, three years": coin_flips("nwtco", (40, 1600), 3),
    "nwtco, 20 and 60, three years": coin_flips("nwtco", (20, 60), 3),
    "Adjusted, rotterdam": coin_flips("rotterdam", UNEQUAL, 2.5, adjusted=True),
    "Death before recurrence, rotterdam": coin_flips("rotterdam causes", UNEQUAL, 8, CAUSES),
    "Adaptive horizon": simulated(5, UNEQUAL, tau="adaptive"),
    "Adaptive horizon, rotterdam, 25 and 75": coin_flips("rotterdam", (25, 75), "adaptive"),
    "Adaptive horizon, nwtco, 100 and 100": coin_flips("nwtco", (100, 100), "adaptive"),
    "Adaptive horizon, swapped, 25 and 75": calibration_null(
        "Swapped, unequal", (25, 75), tau="adaptive"
    ),
    "Few left at risk: rotterdam, 60 and 600, twelve years": coin_flips("rotterdam", (60, 600), 12),
    "Nearly all die: veteran, 30 and 300, a year": coin_flips("veteran", (30, 300), 1),
    "Nearly all die: veteran, 60 and 600, a year": coin_flips("veteran", (60, 600), 1),
    "70% censored, 20 and 20": calibration_null("70% censored", (20, 20)),
    "70% censored, 50 and 50": calibration_null("70% censored", (50, 50)),
    "Swapped, unequal, pooled, 10 and 30": calibration_null(
        "Swapped, unequal", (10, 30), prevalence="pooled"
    ),
    "Equal means of unlike shape, 10 and 30": calibration_null("Equal means", (10, 30)),
    "Equal means of unlike shape, 25 and 75": calibration_null("Equal means", (25, 75)),
    "Equal means of unlike shape, 50 and 150": calibration_null("Equal means", (50, 150)),
}


def fitted(data, fit, *, adjusted=False, **options):
    if not adjusted:
        return ThetaTwoSampleTest(**options).fit("T", "E", groups="G", data=data, **fit)
    test = AdjustedThetaTest(progress=False, max_times=40, **options)
    return test.fit("T", "E", groups="G", covariates=["X", "Z"], data=data)


def tails(rng, name):
    """Return the side that is rejected by the default and by Welch, and whether that warns.

    The area comes first, and then survival at tau. One fit serves for all, without its DataFrames.
    """
    data, arguments, options = DESIGNS[name](rng)
    try:
        fit = fitted(data, arguments, **options)._fitted
    except InsufficientDataError:
        return [np.nan] * 6
    area, welch = fit.difference.value, fit.difference.p_value()
    if options.get("tau") == "adaptive":
        released = fitted(data, arguments, likelihood_ratio=False, **options)
        welch = side(released.difference_, released.p_value_)
    else:
        welch = side(area, welch)
    warned = any(issubclass(x.category, DOUBTS) for x in fit.cautions)
    found = [side(area, fit.comparison.p_value), welch, warned]
    # Neither a horizon that the data chose nor the end of uncensored data is a fixed time.
    if options.get("tau") in (None, "adaptive"):
        return [*found, np.nan, np.nan, np.nan]
    ((gap, *_, p_value),), switched, cautions = compare_values(
        fit.model, fit.tau, np.array([[0], [1]]), "survival", fit.options
    )
    at_tau = (
        contrast(fit.model.values_at(fit.tau), np.array([1, -1]), welch=True) if switched else None
    )
    welch = at_tau.p_value() if at_tau and at_tau.standard_error else p_value
    warned |= bool(cautions + fit.model.value_cautions(fit.groups, fit.tau))
    return [*found, side(gap, p_value), side(gap, welch), warned]


def both_tails(sides, usual=None):
    if np.isnan(sides).all():
        return ""
    cells = [rate_cell(np.where(np.isnan(sides), np.nan, sides == x), usual) for x in (1, -1)]
    return f"{cells[0].removesuffix(' †')}, {cells[1]}"


def tails_table(n_draws, jobs):
    rows = []
    for name in DESIGNS:
        count = max(n_draws // (2 if "Adjusted" in name else 1), 1)
        found = np.array(repeat(tails, name, count, jobs, name), dtype=float).T
        rows.append([name, f"{count:,}"])
        for default, welch, warned in (found[:3], found[3:]):
            share = "" if np.isnan(warned).all() else f"{100 * np.nanmean(warned):.0f}"
            rows[-1] += [both_tails(default, TAIL), both_tails(welch), share]
    header = [f"{x}{y}" for x in ("Area", "At tau") for y in ("", ", Welch", ", warned")]
    return markdown(["Design", "Draws", *header], rows)


# By name: the data, the number of levels and the number of subjects.
SCREENS = {
    "flchain, 40 levels of 24 events": ("flchain", 40, 7874),
    "flchain, 80 levels of 12 events": ("flchain", 80, 7874),
    "flchain, 180 levels of 5 events": ("flchain", 180, 7874),
    "flchain resampled, 1,000 levels of 6 events": ("flchain", 1000, 50_000),
    "Simulated, 40 levels of 5 events": (None, 40, 4000),
    "Simulated, 200 levels of 5 events": (None, 200, 20_000),
    "Simulated, 1,000 levels of 5 events": (None, 1000, 100_000),
}


def all_levels_at_once(time, event, level, tau):
    """Return the p-values of `screen` without cohorts, by the default and by Welch.

    It takes each level's curve and the rest's as matrices, which is tens of times as fast.
    """
    n_levels, counted = level.max() + 1, (event > 0) & (time <= tau)
    times = np.unique(time[counted])
    slots, shape = level * (len(times) + 1) + times.searchsorted(time, "right"), (n_levels, -1)
    leaving, d = (
        np.bincount(slots, x, n_levels * (len(times) + 1)).reshape(shape) for x in (None, counted)
    )
    r = leaving[:, ::-1].cumsum(axis=1)[:, ::-1]
    r, d = (np.vstack([x, x.sum(axis=0) - x]) for x in (r, d))
    n, r, d = r[:, 0] * 1.0, r[:, 1:], d[:, 1:]
    survival = np.cumprod(1 - d / r.clip(1), axis=1)
    steps = survival * np.diff(times, append=tau)
    A = steps[:, ::-1].cumsum(axis=1)[:, ::-1]
    variances = (A**2 * d / (r * (r - d)).clip(1)).sum(axis=1)
    means, pairs = (
        GroupEstimates.of_groups(times[0] + A[:, 0], variances, n),
        np.arange(len(n)).reshape(2, -1),
    )
    variances, dof = means.pair_variances(*pairs, welch=True)
    welch = many_p_values(np.subtract(*means.values[pairs]) / np.sqrt(variances), dof)
    # A level and the rest pool to the same curve, whichever the level.
    pooled = np.cumprod(1 - (d[0] + d[n_levels]) / (r[0] + r[n_levels]))
    omega = -np.diff(pooled, prepend=1) * (tau - times) ** 2
    u = np.pad(survival[:, :-1], ((0, 0), (1, 0)), constant_values=1) * (r > 0) / r.clip(1)
    events, exposed = d.sum(axis=1), (r > 0) @ omega / (u @ omega)
    exposed = np.where(needs_exposed_size(events[pairs], Options()), exposed[pairs], n[pairs])
    found = as_proportions(means, 0 * n + tau, n, events, pairs, exposed, welch=True)
    switched = switches(found, Options(), n_levels)[0]
    return many_p_values(found.root, found.root_dof) if switched else welch, welch


def null_screen(rng, name):
    """Return whether the screen and the global test find anything, by the default and by Welch."""
    source, n_levels, size = SCREENS[name]
    if source is None:
        data, tau = RareEvents.expecting(5, size / n_levels)(rng, size), HORIZON
        data["T"] = np.ceil(data["T"] * 52) / 52
    else:
        data, tau = public_sample(source), 5
        if size > len(data["T"]):
            data = take(data, rng.integers(len(data["T"]), size=size))
    given = {"groups": rng.integers(n_levels, size=size), "data": data}
    options = {"tau": tau, "extrapolate": "flat"}
    p_values = all_levels_at_once(data["T"], data["E"], given["groups"], tau)
    if rng.bit_generator.seed_seq.entropy[-1] % 500 == 0:
        for rule, found in zip(("auto", False), p_values, strict=True):
            table = screen("T", "E", **given, **options, likelihood_ratio=rule).sort_index()
            np.testing.assert_allclose(table["p_value"], found, rtol=1e-6)
    found = [adjust(x, "bh").min() <= 0.05 for x in p_values] + [np.nan] * 2
    for k, rule in enumerate(("auto", False) if n_levels < 200 else (), start=2):
        with suppress(InsufficientDataError):
            # A reference spares most of the pairs, and leaves the global test as it is.
            test = ThetaKSampleTest(**options, likelihood_ratio=rule, reference=0)
            test.fit("T", "E", **given)
            found[k] = test.p_value_ <= 0.05
    return found


def interaction(rng, hazard_ratio):
    """Test over 20 centres of 150, in which a fifth are exposed."""
    arms = [RareEvents(0.05 * hazard_ratio), RareEvents(0.05)]
    data = pd.DataFrame(join([arm(rng, size) for arm, size in zip(arms, (600, 2400), strict=True)]))
    data["centre"] = np.arange(len(data)) % 20
    found = []
    for rule in ("auto", False):
        test = ThetaTwoSampleTest(HORIZON, extrapolate="flat", likelihood_ratio=rule)
        test.fit("T", "E", groups="G", cohorts="centre", data=data)
        found.append(test.interaction_test().p_value <= 0.05)
    return found


def power(rng, events, hazard_ratio, size):
    """Return who rejects, and whether the default's intervals hold the truth."""
    first = RareEvents.expecting(events, 100)
    arms = [first, RareEvents(first.hazard / hazard_ratio)]
    data = join([arm(rng, n) for arm, n in zip(arms, (100, size), strict=True)])
    test, welch = (
        fitted(data, {"cohorts": "Z"}, likelihood_ratio=x, tau=HORIZON) for x in ("auto", False)
    )
    (lost, other), risks = [x.time_lost() for x in arms], [x.risk() for x in arms]
    at_end = test.difference_at(HORIZON, "risk_ratio")[["lower", "upper"]].iloc[0]
    return [
        *(x.p_value_ <= 0.05 for x in (test, welch)),
        *(holds(x.confidence_interval_, other - lost) for x in (test, welch)),
        holds(test.time_lost_ratio_confidence_interval_, lost / other),
        holds(at_end, risks[0] / risks[1]),
    ]


def main():
    options = arguments(__doc__)
    jobs, many = options.jobs, 2 if options.quick else 2000

    def run(function, name, n_draws, *extra):
        n_draws = 1 if options.quick else n_draws
        return repeat(function, f"{function.__name__} {name}", n_draws, jobs, *extra)

    def cells(outcomes, usual):
        columns = np.array(outcomes, dtype=float).T
        return [
            "" if np.isnan(x).all() else rate_cell(x, y)
            for x, y in zip(columns, usual, strict=True)
        ]

    names = list(SCREENS)[: 1 if options.quick else None]
    rows = [
        [
            x,
            *cells(
                run(null_screen, x, 1000 if "1,000" in x else 2000, x), [BOTH, None, BOTH, None]
            ),
        ]
        for x in names
    ]
    header = ["Design", "Screen", "Screen, Welch", "Global test", "Global test, Welch"]
    publish(options, PAGE, "null screens", markdown(header, rows))

    whole = tails_table(many, jobs)
    defaults = excerpt(whole, without=["Draws", "Area, Welch", "At tau, Welch"])
    publish(options, PAGE, "tails", whole, shortened=defaults)

    rows, covers = [], (NOMINAL[0], 100)
    for case in [
        (5, 0.25, 1000),
        (5, 0.5, 1000),
        (5, 0.25, 100),
        (10, 2, 1000),
        (15, 3, 1000),
        (15, 3, 100),
    ]:
        found = run(power, case, 2000, *case)
        rows.append([*case, *cells(found, [None, None, covers, None, covers, covers])])
    header = ["Events", "Hazard ratio", "Other group", "Power", "Power, Welch", "Difference"]
    header += ["Difference, Welch", "Ratio of time lost", "Risk ratio"]
    display("power", markdown(header, rows))

    rows = [[x, *cells(run(interaction, x, 1000, x), [BOTH, None])] for x in (1, 2)]
    header = ["Hazard ratio", "`interaction_test`", "The same, Welch"]
    display("interaction", markdown(header, rows))


if __name__ == "__main__":
    main()
