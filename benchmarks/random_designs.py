"""Each tail, warnings, coverage and power of the real defaults, in designs drawn at random."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.designs import other_deaths, us_life_table
from benchmarks.harness import arguments, display, generator, markdown, publish, repeat, save_figure
from benchmarks.random_nulls import crossed_design, design
from weightedkm import AdjustedThetaTest, ThetaKSampleTest, ThetaTwoSampleTest, screen
from weightedkm._cautions import collected
from weightedkm._inference.few_events import mean_intervals
from weightedkm._inference.two_sample import compare_two
from weightedkm.exceptions import InsufficientDataError

PAGE = "validation-tables.md"
# For net survival, a design's horizon is this many years.
YEARS = 5
# A design is sound if no tail is over the first percent. One over the second is drawn afresh.
SOUND, DOUBTFUL = 4, 5
# So is one whose interval covers under this percent.
LEAST_COVERAGE = 93
# Where each outcome of a draw stands. A side is 1 or -1 if the test rejects, and otherwise 0.
AREA, AREA_WARNED, TIME, TIME_WARNED, COVERED, EARLIER = range(6)
# The headings of `Study.summary`, `Study.coverage` and `Study.doubtful`.
TAILS = ["Test", "Designs", "Median", "90th percentile", "Highest", "Over 4", "Over 5"]
TAILS += ["Sound designs warned"]
COVERAGE = ["Estimator", "Designs", "Median", "10th percentile", "Lowest", "Under 93", "Afresh"]
AFRESH = ["Design", "Of", "Sizes", "Events", "Options", "First", "Afresh", "Warned"]


def side(estimate, p_value):
    return np.nan if np.isnan(p_value) else np.sign(estimate) * (p_value <= 0.05)


def unless_refused(fit, data):
    """Return a test's result, or None if it was refused."""
    # With competing risks, a cause that nobody has is taken for a mistake.
    if not (data["E"] == 1).any():
        return None
    try:
        return fit(data)._fitted
    except InsufficientDataError:
        return None


def two_groups(rng, null):
    test = ThetaTwoSampleTest(**null.options)
    return unless_refused(lambda x: test.fit("T", "E", data=x, **null.columns), null.draw(rng))


def as_released(fit):
    """Return the side that 0.4.0 rejects, which took head counts for the exposed sizes."""
    options = replace(fit.options, exposed_size=False)
    return side(fit.difference.value, compare_two(fit.model, options, fit.horizon).p_value)


def outcomes(fit, null, unit=1):
    """Return what the test of a null finds. The fixed time is warned of if the fit is, too."""
    found = np.full(EARLIER + 1, np.nan)
    if fit is None:
        return found
    found[[AREA, AREA_WARNED]] = (
        side(fit.difference.value, fit.comparison.p_value),
        bool(fit.cautions),
    )
    found[EARLIER] = as_released(fit)
    lower, upper, _ = mean_intervals(fit.model, fit.tau, 0.05, "auto", exposed=True)
    found[COVERED] = lower[0] <= unit * null.true_mean(fit.tau / unit) <= upper[0]
    if null.equal_curves:
        try:
            with collected() as cautions:
                table = fit.difference_at(np.array([unit * null.time]), "survival")
        except InsufficientDataError:
            return found
        estimate, *_, p_value = table.to_numpy()[0]
        found[[TIME, TIME_WARNED]] = side(estimate, p_value), bool(cautions or fit.cautions)
    return found


def cohorts(rng, null):
    return outcomes(two_groups(rng, null), null)


def net(rng, null, ages):
    """The design's hazards are the disease's. Each group also dies as people of its own age do."""
    data = null.draw(rng)
    size = len(data["T"])
    data["age"] = (ages[data["G"]] + 8 * rng.normal(size=size)).clip(20, 90)
    data["year"], data["sex"] = rng.uniform(1995, 2005, size), rng.integers(2, size=size)
    other = other_deaths(rng, data["age"], data["year"], data["sex"], YEARS + 1)
    data["E"] |= other < YEARS * data["T"]
    data["T"] = np.minimum(YEARS * data["T"], other)
    test = ThetaTwoSampleTest(**null.options | {"tau": YEARS})
    columns = null.columns | {"expected": us_life_table()[1], "time_unit": "years"}
    return outcomes(
        unless_refused(lambda x: test.fit("T", "E", data=x, **columns), data), null, YEARS
    )


def adjusted(rng, null):
    """The cohort is a covariate, and the default models are used."""
    data = null.draw(rng)
    data |= {"Z": pd.Categorical(data["Z"]), "X": rng.normal(size=len(data["T"]))}
    test, columns = AdjustedThetaTest(1, progress=False), {"groups": "G", "covariates": ["Z", "X"]}
    fit = unless_refused(lambda x: test.fit("T", "E", data=pd.DataFrame(x), **columns), data)
    return outcomes(fit, null)


def several_groups(rng, null):
    """Return whether the global test rejects, whether any pair does by Holm, and a warning."""
    test = ThetaKSampleTest(**null.options)
    fit = unless_refused(lambda x: test.fit("T", "E", data=x, **null.columns), null.draw(rng))
    if fit is None:
        return [np.nan] * 3
    least = fit.comparison.pairs.test(0.05)[2].min() * len(fit.comparison.pairs.values)
    return [fit.comparison.test.p_value <= 0.05, least <= 0.05, bool(fit.cautions)]


def null_screen(rng, null):
    """Return whether a screen finds any level, and whether it finds one that has no caution."""
    options, data = null.options | {"tau": 1.0}, null.draw(rng)
    table = screen("T", "E", **null.columns, **options, data=data)
    found = table.index[table["adjusted_p_value"] <= 0.05]

    def has_caution(level):
        # A level's note repeats the cautions of its own test. That test refuses a bound.
        test, pair = ThetaTwoSampleTest(**options), data | {"G": data["G"] != level}
        fit = unless_refused(lambda x: test.fit("T", "E", data=x, **null.columns), pair)
        return fit is None or bool(fit.cautions)

    return [len(found) > 0, not all(map(has_caution, found))]


def power(rng, alternative):
    fit = two_groups(rng, alternative)
    if fit is None:
        return [np.nan] * 2
    return [side(fit.difference.value, fit.comparison.p_value), as_released(fit)]


def percent(values):
    known = ~np.isnan(values)
    return 100 * values[known].mean() if known.any() else np.nan


def tails(sides):
    """Return the percent of answered draws in which the first group is found higher, and lower."""
    return np.array([percent(np.where(np.isnan(sides), np.nan, sides == x)) for x in (1, -1)])


def spread(values):
    """Write the median, the 90th percentile and the highest of some percents."""
    return [f"{x:.1f}" for x in np.quantile(values, [0.5, 0.9, 1])]


class Study:
    """Runs one kind of analysis on its designs, and draws the doubtful ones afresh."""

    def __init__(self, options, function, designs, n_draws):
        self.options, self.function, self.designs = options, function, designs
        self.n_draws = n_draws
        self.draws = {name: self.run(name, n_draws) for name in designs}

    def run(self, name, n_draws, stream=""):
        n_draws = 2 if self.options.quick else n_draws
        found = repeat(
            self.function, name + stream, n_draws, self.options.jobs, *self.designs[name]
        )
        return np.array(found, dtype=float).T

    def afresh(self, name):
        return self.run(name, 2 * self.n_draws, " afresh")

    def worse(self, outcome):
        return pd.Series({name: tails(x[outcome]).max() for name, x in self.draws.items()}).dropna()

    def rates(self, outcome):
        return pd.Series({name: percent(x[outcome]) for name, x in self.draws.items()}).dropna()

    def summary(self, title, outcome, warned=None):
        worse = self.worse(outcome)
        row = [title, len(worse), *spread(worse), *((worse > x).sum() for x in (SOUND, DOUBTFUL))]
        if warned is None:
            return [*row, ""]
        highest = pd.concat([self.worse(AREA), self.worse(TIME)], axis=1).max(axis=1)
        return [*row, f"{self.rates(warned)[highest <= SOUND].mean():.0f}"]

    def doubtful(self):
        """Yield a row for each tail that was too large, from fresh draws."""
        for what, outcome, warned in (("area", AREA, AREA_WARNED), ("time", TIME, TIME_WARNED)):
            worse = self.worse(outcome)
            for name, first in worse[worse > DOUBTFUL].items():
                null, fresh = self.designs[name][0], self.afresh(name)
                sizes = " and ".join(f"{x.size:,}" for x in null.groups)
                yield [
                    name,
                    what,
                    sizes,
                    f"{null.groups[0].expected(null.time)[0]:.0f}",
                    ", ".join(null.features),
                    f"{first:.1f}",
                    ", ".join(f"{x:.1f}" for x in tails(fresh[outcome])),
                    f"{percent(fresh[warned]):.0f}",
                ]

    def coverage(self, title):
        covered = self.rates(COVERED)
        ends = (f"{x:.1f}" for x in covered.quantile([0.5, 0.1, 0]))
        low = covered.index[covered < LEAST_COVERAGE]
        fresh = sorted(percent(self.afresh(name)[COVERED]) for name in low)
        return [title, len(covered), *ends, len(low), ", ".join(f"{x:.1f}" for x in fresh)]


def by_feature(study):
    area, time, covered, rows = study.worse(AREA), study.worse(TIME), study.rates(COVERED), []
    features = {name: list(x.features) or ["none"] for name, (x,) in study.designs.items()}
    for feature in sorted({x for own in features.values() for x in own}):
        names = [name for name, own in features.items() if feature in own]
        rows.append([feature, len(names)])
        for worse in (x.reindex(names).dropna() for x in (area, time)):
            rows[-1] += [f"{worse.median():.1f}", (worse > SOUND).sum()] if len(worse) else ["", ""]
        rows[-1].append(f"{covered.reindex(names).median():.1f}")
    header = ["Option", "Designs", "Area, median", "Over 4", "Time, median", "Over 4", "Coverage"]
    return markdown(header, rows)


def power_table(options, study, n_designs):
    """Give the first group a hazard ratio that a test would find about half of the time."""
    designs, earlier = {}, study.worse(EARLIER)
    for name, (null,) in list(study.designs.items())[:n_designs]:
        first, second = null.groups
        log_ratio = 2.2 * np.sqrt(sum(1 / x.expected(1.0)[0] for x in null.groups))
        for sign, direction in ((1, "lower"), (-1, "higher")):
            groups = (first.scaled(np.exp(-sign * log_ratio)), second)
            designs[f"{name}, {direction}"] = (replace(null, groups=groups),)
    found, rows = Study(options, power, designs, 200).draws, []
    for held, title in ((True, "0.4.0 kept its level"), (False, "0.4.0 had a tail over 4%")):
        for tail, direction in enumerate(["lower", "higher"]):
            names = [f"{x}, {direction}" for x in earlier.index[(earlier <= SOUND) == held]]
            powers = [[tails(x)[tail] for x in found[name]] for name in names if name in found]
            if powers:
                means = (f"{x:.1f}" for x in np.mean(powers, axis=0))
                rows.append([title, len(powers), direction, *means])
    return markdown(["Designs", "Number", "Small group's hazard", "Power", "Power, 0.4.0"], rows)


def tail_figure(study):
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True, sharex=True)
    events = pd.Series({name: x.groups[0].expected(1.0)[0] for name, (x,) in study.designs.items()})
    for ax, title, outcome in zip(panels, ("Area", "Fixed time"), (AREA, TIME), strict=True):
        worse = study.worse(outcome)
        warned = study.rates(outcome + 1)[worse.index] > 50
        for chosen, label, look in (
            (~warned, "Seldom or never warned of", {"color": "C0"}),
            (warned, "Most samples are warned of", {"color": "C1", "marker": "^"}),
        ):
            ax.scatter(events[worse.index][chosen], worse[chosen], s=12, label=label, **look)
        ax.axhline(2.5, color="0.4", linewidth=0.8)
        ax.set(title=title, xscale="log", xlabel="Events expected in the smaller group")
        ax.xaxis.set_major_formatter("{x:g}")
    panels[0].set(ylabel="False positives in the worse tail (%)", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def main():
    options = arguments(__doc__, only_strata="run only the designs that borrow within strata")

    def named(kind, count, quick=3):
        return [f"{kind} {k}" for k in range(1, (quick if options.quick else count) + 1)]

    crossed = {x: (crossed_design(x),) for x in named("Strata", 40, quick=1)}
    study = Study(options, cohorts, crossed, 1500)
    rows = [
        study.summary("Area", AREA, AREA_WARNED),
        study.summary("Fixed time", TIME, TIME_WARNED),
    ]
    publish(options, PAGE, "random strata", markdown(TAILS, rows))
    display("random strata, coverage", markdown(COVERAGE, [study.coverage("Within strata")]))
    display("random strata, doubtful", markdown(AFRESH, list(study.doubtful())))
    if options.only_strata:
        return

    plain = Study(options, cohorts, {x: (design(x),) for x in named("Null", 200)}, 1600)
    ages = {x: generator(x).uniform(45, 72, 2) for x in named("Net", 20)}
    others = {
        "Net survival": Study(
            options, net, {x: (design(x, plain=True), ages[x]) for x in ages}, 1000
        ),
        "Adjusted": Study(
            options, adjusted, {x: (design(x, plain=True),) for x in named("Adjusted", 16)}, 800
        ),
    }
    # The warnings' thresholds were chosen on the first designs. These played no part in that.
    later = {x: (design(x),) for x in named("Held out", 40)}
    others = {"Held-out designs": Study(options, cohorts, later, 1500)} | others
    rows = [
        plain.summary("Area", AREA, AREA_WARNED),
        plain.summary("Fixed time", TIME, TIME_WARNED),
        plain.summary("Area, as in 0.4.0", EARLIER),
    ]
    for title, study in others.items():
        rows.append(study.summary(f"{title}, area", AREA, AREA_WARNED))
        rows.append(study.summary(f"{title}, fixed time", TIME, TIME_WARNED))
    publish(options, PAGE, "random tails", markdown(TAILS, rows))
    display("random options", by_feature(plain))
    save_figure(options, tail_figure(plain), "false-positives")

    rows = [
        x.coverage(title) for title, x in ({"Kaplan-Meier, Aalen-Johansen": plain} | others).items()
    ]
    publish(options, PAGE, "random coverage", markdown(COVERAGE, rows))

    rows = [row for study in (plain, *others.values()) for row in study.doubtful()]
    publish(options, PAGE, "random doubtful", markdown(AFRESH, rows))
    display("random power", power_table(options, plain, 80))

    designs = {x: (design(x, 3 + k % 3),) for k, x in enumerate(named("Groups", 24))}
    several = Study(options, several_groups, designs, 1000)
    designs = {x: (design(x, 20, screened=True),) for x in named("Screen", 12)}
    screens = Study(options, null_screen, designs, 400)
    rows = [
        [title, len(rates), *spread(rates)]
        for title, rates in {
            "Global test of three to five groups": several.rates(0),
            "The same, where most samples have no warning": several.rates(0)[several.rates(2) < 50],
            "Any of their pairs, by Holm": several.rates(1),
            "Any discovery in a screen of 20 levels": screens.rates(0),
            "The same, among the levels that have no caution": screens.rates(1),
        }.items()
        if len(rates)
    ]
    header = ["Percent rejected", "Designs", "Median", "90th percentile", "Highest"]
    publish(options, PAGE, "random groups", markdown(header, rows))


if __name__ == "__main__":
    main()
