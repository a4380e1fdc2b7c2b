"""The law of the largest coordinate of a correlated normal vector.

SciPy's multivariate normal integral bounds the absolute error, which leaves small p-values
without a correct digit. Here each sample is drawn given that one coordinate is past the
threshold, and weighted by one over the number of coordinates that are. That bounds the relative
error at every threshold. The points are a fixed Sobol sequence, so the results need no seed.
"""

from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from weightedkm._types import Array, Floats

_MOST_POINTS_PER_COORDINATE = 2048
_MOST_ELEMENTS = 1 << 19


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
        # Axes: coordinate, coordinate that is conditioned on, sample. Single precision is
        # ample for values that are only compared with a threshold.
        draws = (root.astype(np.float32) @ normal).reshape(size, size, -1)
        self._slope = self.correlation[:, :, None].astype(np.float32)
        self._residual = draws - self._slope * draws[np.arange(size), np.arange(size)]

    def _multiplicity(self, pointwise: float) -> float:
        """Return the number of independent tests that the coordinates amount to."""
        tail = min(max(pointwise / self._sides, 1e-290), 1 - 1e-12)
        draws = self._slope * -special.ndtri(self._uniform * tail).astype(np.float32)
        draws += self._residual
        if self._sides == 2:
            np.abs(draws, out=draws)
        beyond = (draws >= -float(special.ndtri(tail))).sum(axis=0, dtype=np.int16)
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


def _points(size: int) -> tuple[Floats, Array]:
    """Return uniform and normal points, in a balanced block for each coordinate."""
    fitting = 1 << max(5, (_MOST_ELEMENTS // size**2).bit_length() - 1)
    each = min(_MOST_POINTS_PER_COORDINATE, fitting)
    uniform, normal = _sobol(1 << (size - 1).bit_length())
    return uniform[: size * each].reshape(size, each), normal[:size, : size * each]


@cache
def _sobol(dimensions: int) -> tuple[Floats, Array]:
    points = qmc.Sobol(dimensions + 1, seed=0).random_base2(15).T.clip(1e-12, 1 - 1e-12)
    return points[0].copy(), special.ndtri(points[1:]).astype(np.float32, order="C")
