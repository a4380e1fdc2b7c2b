"""The law of the largest coordinate of a correlated normal vector.

SciPy's multivariate normal integral bounds the absolute error, which leaves small p-values
without a correct digit. Here each sample is drawn given that one coordinate is past the
threshold, and weighted by one over the number of coordinates that are. That bounds the relative
error at every threshold. The points are a fixed Sobol sequence, so the results need no seed.
"""

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from weightedkm._types import Floats

_MOST_POINTS_PER_COORDINATE = 2048
_MOST_ELEMENTS = 1 << 21


class MaxNormal:
    """Converts between pointwise and simultaneous tail probabilities."""

    def __init__(self, covariance: Floats, *, two_sided: bool = True) -> None:
        scale = np.sqrt(np.diag(covariance))
        self.correlation: Floats = covariance / np.outer(scale, scale)
        self._sides = 2 if two_sided else 1
        size = len(scale)
        self._uniform, normal = _points(size)
        # The symmetric root varies smoothly with the matrix and exists when it is singular.
        values, vectors = np.linalg.eigh(self.correlation)
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        # Axes: coordinate, coordinate that is conditioned on, sample.
        draws = (root @ normal).reshape(size, size, -1)
        self._slope = self.correlation[:, :, None]
        self._residual = draws - self._slope * draws[np.arange(size), np.arange(size)]

    def _multiplicity(self, pointwise: float) -> float:
        """Return the number of independent tests that the coordinates amount to."""
        tail = min(max(pointwise / self._sides, 1e-290), 1 - 1e-12)
        draws = self._slope * -special.ndtri(self._uniform * tail)
        draws += self._residual
        if self._sides == 2:
            np.abs(draws, out=draws)
        beyond = (draws >= -special.ndtri(tail)).sum(axis=0, dtype=np.int16)
        return len(draws) * float(np.mean(1 / np.maximum(beyond, 1)))

    def simultaneous(self, pointwise: float) -> float:
        """Return the chance that any coordinate is as extreme as this pointwise p-value."""
        return min(1.0, pointwise * self._multiplicity(pointwise))

    def pointwise(self, simultaneous: float) -> float:
        """Invert `simultaneous`."""
        # The multiplicity changes slowly with the level, so this iteration converges fast.
        level: float = simultaneous / len(self.correlation) ** 0.6
        for _ in range(30):
            level, previous = simultaneous / self._multiplicity(level), level
            if abs(level / previous - 1) < 2e-3:
                break
        return level


@lru_cache(maxsize=4)
def _points(size: int) -> tuple[Floats, Floats]:
    fitting = 1 << max(4, (_MOST_ELEMENTS // size**2).bit_length() - 1)
    each = min(_MOST_POINTS_PER_COORDINATE, fitting)
    engine = qmc.Sobol(size + 1, seed=0)
    points = engine.random_base2((size * each - 1).bit_length())[: size * each].T
    points = points.clip(1e-12, 1 - 1e-12)
    return points[0].reshape(size, each), np.ascontiguousarray(special.ndtri(points[1:]))
