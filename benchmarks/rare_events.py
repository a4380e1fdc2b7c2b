"""A population in which the event is rare, for the study of few events."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize

HORIZON = 3.0
# Each cohort's hazard, as a multiple of the mean one.
_RELATIVE = np.array([0.5, 1.0, 1.5])


@dataclass(frozen=True)
class RareEvents:
    """Three equal cohorts with exponential lifetimes, each censored evenly from time 1 to 7."""

    hazard: float

    @classmethod
    @cache
    def expecting(cls, events, size):
        """Return the population in which `size` subjects expect so many events by the horizon."""
        time = (np.arange(3000) + 0.5) * HORIZON / 3000
        followed = np.minimum((7 - time) / 6, 1)

        def excess(hazard):
            own = hazard * _RELATIVE
            density = (own * np.exp(-own * time[:, None])).mean(axis=1)
            return size * HORIZON * (density * followed).mean() - events

        return cls(optimize.brentq(excess, 1e-6, 0.5))

    def risk(self):
        return np.mean(-np.expm1(-self.hazard * _RELATIVE * HORIZON))

    def time_lost(self):
        own = self.hazard * _RELATIVE
        return np.mean(HORIZON + np.expm1(-own * HORIZON) / own)

    def __call__(self, rng, size):
        cohort, censoring = rng.integers(3, size=size), rng.uniform(1, 7, size)
        lifetime = rng.exponential(1 / (self.hazard * _RELATIVE[cohort]))
        return {"T": np.minimum(lifetime, censoring), "E": lifetime <= censoring, "Z": cohort}
