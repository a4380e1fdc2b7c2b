"""Borrowing in registries: false positives, coverage and bias, with and without thin tails."""

from lifelines import KaplanMeierFitter

from benchmarks.calibration import COLUMNS, NEAR_FIVE, PAGE, rates
from benchmarks.coverage import NOMINAL, at_time, holds
from benchmarks.designs import REGISTRIES, SLOW_LOSS, late_deaths
from benchmarks.harness import arguments, excerpt, markdown, publish, rate_cell, unless_refused
from weightedkm import ThetaTwoSampleTest, WeightedKaplanMeierFitter

RULES = {"": 30, ", uncut": 1}
LIFETIMES = {"Mean lifetime 20": 20, "Mean lifetime 4": 4}


def coin_flips(rng, name, size):
    data = late_deaths(rng, 2 * size, LIFETIMES[name]) | {"G": rng.random(2 * size) < 0.5}
    found = {}
    for suffix, min_at_risk in RULES.items():
        test = ThetaTwoSampleTest(
            5, "welch", "pooled", extrapolate="borrow", min_at_risk=min_at_risk
        )
        test.fit("T", "E", **COLUMNS, data=data)
        at_one, at_five = test.difference_at([1, 5])["p_value"]
        p_values = {"area": test.p_value_, "one year": at_one, "five years": at_five}
        found |= {what + suffix: float(p <= 0.05) for what, p in p_values.items()}
    return found


def five_years(rng, name, size):
    arm = (REGISTRIES | {"Slow loss": SLOW_LOSS})[name]
    data, truth = arm(rng, size), arm.survival(5.0) @ arm.shares
    found = {"plain": KaplanMeierFitter().fit(data["T"], data["E"]).predict(5) - truth}
    for suffix, min_at_risk in RULES.items():
        wkm = WeightedKaplanMeierFitter(min_at_risk=min_at_risk).fit(
            "T", "E", cohorts="Z", data=data
        )
        found["bias" + suffix] = wkm.predict(5) - truth
        found["survival" + suffix] = float(holds(at_time(wkm.confidence_interval_, 5), truth))
        found["area" + suffix] = unless_refused(
            lambda wkm=wkm: holds(
                wkm.restricted_mean(5, extrapolate="borrow").confidence_interval,
                arm.areas(5.0) @ arm.shares,
            )
        )
    return found


def main():
    options = arguments(__doc__)
    many, fewer = (2, 2) if options.quick else (10_000, 2_000)
    rows = []
    for name in LIFETIMES:
        for size in (300, 3000):
            found = rates(coin_flips, name, size, many if size == 300 else 2 * fewer, options.jobs)
            rows.append([name, size, *(rate_cell(x, NEAR_FIVE) for x in found.values())])
    publish(options, PAGE, "late deaths", markdown(["Design", "Size", *found], rows))

    rows, covered = [], ["survival", "survival, uncut", "area", "area, uncut"]
    for name, size in [*((x, n) for x in REGISTRIES for n in (300, 3000)), ("Slow loss", 300)]:
        found = rates(five_years, name, size, many if name == "No trend" else fewer, options.jobs)
        biases = [f"{100 * found[x].mean():+.1f}" for x in ("bias", "bias, uncut", "plain")]
        rows.append([name, size, *(rate_cell(found[x], NOMINAL) for x in covered), *biases])
    header = ["Design", "Size", *covered, "bias", "bias, uncut", "bias, plain curve"]
    whole = markdown(header, rows)
    defaults = excerpt(whole, without=[x for x in header if x.endswith("uncut")])
    publish(options, PAGE, "borrowed coverage", whole, shortened=defaults)


if __name__ == "__main__":
    main()
