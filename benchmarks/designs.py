"""The populations of the calibration studies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from lifelines.datasets import load_lung
from scipy import special


@dataclass(frozen=True)
class Arm:
    """Exponential cohorts, censored by ``censoring(rng, cohort)``."""

    shares: tuple
    means: tuple
    censoring: Callable
    whole_times: bool = False

    def __call__(self, rng, size):
        cohort = rng.choice(len(self.shares), size, p=self.shares)
        lifetime = rng.exponential(np.array(self.means)[cohort])
        censoring = self.censoring(rng, cohort)
        if self.whole_times:
            lifetime, censoring = np.ceil(lifetime), np.ceil(censoring)
        return {"T": np.minimum(lifetime, censoring), "E": lifetime <= censoring, "Z": cohort}

    def survival(self, times):
        """Return the true curves, with cohorts along the last axis."""
        times = np.floor(times) if self.whole_times else np.asarray(times)
        return np.exp(-times[..., None] / self.means)

    def areas(self, tau):
        """Return each cohort's true restricted mean, at one horizon or at its own."""
        means = np.array(self.means)
        if not self.whole_times:
            return means * -np.expm1(-tau / means)
        last = np.exp(-np.floor(tau) / means)
        return (1 - last) / -np.expm1(-1 / means) + (tau % 1) * last


def uniform(low, high):
    return lambda rng, cohort: rng.uniform(low, high, len(cohort))


def exponential(mean):
    return lambda rng, cohort: rng.exponential(mean, len(cohort))


def progressive(rng, cohort):
    """Four yearly entry cohorts, and a study that ends a year after the last."""
    return 4 - cohort + rng.random(len(cohort))


@cache
def lung_males():
    lung = load_lung().query("sex == 1 and `ph.ecog` <= 2")
    return {
        "T": lung["time"].to_numpy(),
        "E": lung["status"].to_numpy(),
        "Z": lung["ph.ecog"].to_numpy(int),
    }


def take(sample, rows):
    return {name: values[rows] for name, values in sample.items()}


def join(samples):
    joined = {name: np.concatenate([x[name] for x in samples]) for name in samples[0]}
    return joined | {"G": np.repeat(np.arange(len(samples)), [len(x["T"]) for x in samples])}


def split_lung_males(rng, sizes):
    """Deal the 136 men out at random, with replacement only if more are needed."""
    rows = rng.choice(136, sum(sizes), replace=sum(sizes) > 136)
    return [take(lung_males(), part) for part in np.split(rows, np.cumsum(sizes)[:-1])]


def uncensored(draw):
    return lambda rng, size: {
        "T": draw(rng, size),
        "E": np.ones(size, bool),
        "Z": np.zeros(size, int),
    }


def from_arms(*arms):
    """Draw the groups from the arms in turn, so that a third group repeats the first."""
    return lambda rng, sizes: [arms[k % len(arms)](rng, size) for k, size in enumerate(sizes)]


def truncate(rng, sample, size, latest):
    """Delay half of the entries, and keep the first `size` subjects who lived to enter."""
    count = len(sample["T"])
    entry = rng.uniform(0, latest, count) * (rng.random(count) < 0.5)
    return take(sample | {"entry": entry}, np.flatnonzero(entry < sample["T"])[:size])


@dataclass(frozen=True)
class Null:
    """A design in which the groups' restricted means are equal."""

    draw: Callable
    shares: tuple
    # A horizon well inside the follow-up; None if the means are equal only over all time.
    tau: float | None
    exchangeable: bool = True
    sizes: tuple = (1, 1, 1)


HALVES, QUARTERS = (0.5, 0.5), (0.25,) * 4
NULLS = {
    "Lung": Null(split_lung_males, (0.3, 0.5, 0.2), 200),
    "Entry": Null(from_arms(Arm(QUARTERS, (2, 3, 4, 5), progressive)), QUARTERS, 1),
    "Ties": Null(from_arms(Arm(HALVES, (1.5, 3), uniform(0, 6), whole_times=True)), HALVES, 3),
    "70% censored": Null(from_arms(Arm(HALVES, (4, 10), uniform(0, 4.55))), HALVES, 2),
    "Swapped": Null(
        from_arms(Arm(HALVES, (2, 10), exponential(20)), Arm(HALVES, (10, 2), exponential(20))),
        HALVES,
        5,
        exchangeable=False,
    ),
    "Swapped, unequal": Null(
        from_arms(Arm(HALVES, (2, 10), exponential(10)), Arm(HALVES, (10, 2), exponential(40))),
        HALVES,
        5,
        exchangeable=False,
        sizes=(0.5, 1.5, 1),
    ),
    "Equal means": Null(
        from_arms(
            uncensored(lambda rng, size: rng.exponential(1, size)),
            uncensored(lambda rng, size: rng.weibull(4, size) / special.gamma(1.25)),
        ),
        (1,),
        None,
        exchangeable=False,
        sizes=(0.5, 1.5, 1),
    ),
}


def _unlike(scale, censoring, whole_times=False):
    first = Arm((0.6, 0.4), (2 * scale, 5 * scale), censoring, whole_times)
    return first, Arm((0.4, 0.6), (3 * scale, 6 * scale), censoring, whole_times)


# Groups that differ in their cohort mix and in every cohort, for the coverage of intervals.
ALTERNATIVES = {
    "Plain": _unlike(1, uniform(2, 10)),
    "Ties": _unlike(0.6, uniform(0, 6), whole_times=True),
    "70% censored": _unlike(1.7, uniform(0, 4.4)),
}
