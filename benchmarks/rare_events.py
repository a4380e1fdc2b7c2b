"""Populations in which the event is rare, for the study of few events."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special

from benchmarks.designs import other_deaths, take

HORIZON = 3.0
# The hazard of a competing event, and the correlation of lifetimes within a cluster of five.
_COMPETING, _CORRELATION = 0.1, 0.3


@dataclass(frozen=True)
class RareEvents:
    """Three equal cohorts with exponential lifetimes, each censored evenly from time 1 to 7."""

    hazard: float
    kind: str = "plain"
    # Each cohort's hazard, as a multiple of `hazard`.
    relative: tuple = (0.5, 1.0, 1.5)

    @classmethod
    @cache
    def expecting(cls, events, size, kind="plain"):
        """Return the population in which `size` subjects expect so many events by the horizon."""
        time = (np.arange(3000) + 0.5) * HORIZON / 3000
        followed = np.minimum((7 - time) / 6, 1)
        if kind == "delayed entry":
            followed = followed * (1 + np.minimum(time, 1)) / 2

        def excess(hazard):
            own, total = cls(hazard, kind)._hazards()
            density = (own * np.exp(-total * time[:, None])).mean(axis=1)
            return size * HORIZON * (density * followed).mean() - events

        return cls(optimize.brentq(excess, 1e-6, 0.5), kind)

    def _hazards(self):
        own = self.hazard * np.array(self.relative)
        return own, own + _COMPETING * (self.kind == "competing risks")

    def risk(self):
        own, total = self._hazards()
        return np.mean(own / total * -np.expm1(-total * HORIZON))

    def time_lost(self):
        own, total = self._hazards()
        return np.mean(own / total * (HORIZON + np.expm1(-total * HORIZON) / total))

    def __call__(self, rng, size, first_cluster=0):
        # With delayed entry, those who die before it are replaced.
        drawn = 2 * size if self.kind == "delayed entry" else size
        cohort, cluster, normal = (
            rng.integers(3, size=drawn),
            np.arange(drawn) // 5,
            rng.normal(size=drawn),
        )
        if self.kind == "clusters":
            shared = rng.normal(size=drawn)[cluster]
            normal = np.sqrt(_CORRELATION) * shared + np.sqrt(1 - _CORRELATION) * normal
        own, total = (x[cohort] for x in self._hazards())
        lifetime, censoring = -special.log_ndtr(normal) / total, rng.uniform(1, 7, drawn)
        status = (lifetime <= censoring) * np.where(rng.random(drawn) * total <= own, 1, 2)
        sample = {
            "T": np.minimum(lifetime, censoring),
            "E": status,
            "Z": cohort,
            "C": first_cluster + cluster,
            "X": rng.normal(size=drawn),
            "w": rng.lognormal(0, 0.5, drawn),
            "entry": rng.random(drawn) * (rng.random(drawn) < 0.5),
        }
        late = sample["entry"] * (self.kind == "delayed entry") >= sample["T"]
        return take(sample, np.flatnonzero(~late)[:size])


# The disease's own hazard a year, at any age.
EXCESS = 0.012


def matched_patients(rng, size, mean_age):
    """Draw patients who also die as the United States' population does. Times are in years."""
    age = (mean_age + 8 * rng.normal(size=size)).clip(20, 95)
    year, sex = rng.uniform(1995, 2005, size), rng.integers(2, size=size)
    lifetime = np.minimum(rng.exponential(1 / EXCESS, size), other_deaths(rng, age, year, sex, 7))
    censoring = rng.uniform(1, 7, size)
    outcome = {"T": np.minimum(lifetime, censoring), "E": lifetime <= censoring}
    return outcome | {"age": age, "year": year, "sex": sex}
