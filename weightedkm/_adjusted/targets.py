"""The target population: whose covariates the adjusted curves stand for.

It is the sample tilted by a function h of the propensities p. A subject of group a gets the weight
h / p_a, and counts s times in the population, where s is h with its own first-order correction for
having estimated p:

    target       h                        s
    pooled       1                        1
    group b      p_b                      1 in group b, else 0
    overlap      1 / sum_k (1 / p_k)      (h / p_a)^2

With two groups the overlap's h is p_0 p_1, and h / p_a is the chance of the other group. See Li
and Li (2019), doi:10.1214/19-AOAS1282.
"""

from dataclasses import dataclass

import numpy as np

from weightedkm._types import Flags, Floats, Integers

# Keeps a ratio of chances finite where a model gives one of exactly 0.
_LEAST_CHANCE = 1e-100


@dataclass(frozen=True)
class Target:
    """A target population. The default is the pooled sample."""

    # The position of the group that is the target, if one is.
    group: int | None = None
    is_overlap: bool = False

    def members(self, group: Integers) -> Flags:
        """Say who can belong to the population, given each subject's group."""
        flags: Flags = group == (group if self.group is None else self.group)
        return flags

    def weights(self, propensities: Floats, group: Integers) -> tuple[Floats, Floats]:
        """Return each subject's h / p_a and s, both divided by the mean of s."""
        p = np.maximum(propensities, _LEAST_CHANCE)
        own = p[np.arange(len(p)), group]
        if self.is_overlap:
            weights = 1 / (own[:, None] / p).sum(axis=1)
            counts = weights**2
        else:
            weights = (1 if self.group is None else p[:, self.group]) / own
            counts = self.members(group).astype(float)
        return weights / counts.mean(), counts / counts.mean()

    def weights_in(self, other: int, propensities: Floats, group: Integers) -> Floats:
        """Return the weight that each subject would have in group `other`, on the same scale."""
        p = np.maximum(propensities, _LEAST_CHANCE)
        return self.weights(propensities, group)[0] * p[np.arange(len(p)), group] / p[:, other]
