"""P-values and critical values: Student's t, the largest of several normals, many tests."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from weightedkm._core.estimates import GroupEstimates
from weightedkm._types import Alternative, Array, Floats, Interval

# How many standard errors an interval reaches below and above the estimate.
CriticalValues: TypeAlias = Interval


def extremeness(statistic: Any, alternative: Alternative) -> Any:
    """Orient a statistic so that larger values favour the alternative."""
    if alternative == "two-sided":
        return abs(statistic)
    return statistic if alternative == "greater" else -statistic


def p_value(statistic: float, dof: float, alternative: Alternative) -> float:
    """Return the p-value of a studentized statistic."""
    return float(many_p_values(np.asarray(statistic), np.asarray(dof), alternative))


def critical_value(
    alpha: float, dof: float = math.inf, alternative: Alternative = "two-sided"
) -> float:
    """Return the extremeness at which the p-value is `alpha`."""
    tail = alpha / 2 if alternative == "two-sided" else alpha
    return -float(special.ndtri(tail) if math.isinf(dof) else special.stdtrit(dof, tail))


def one_sided(critical: Any, alternative: Alternative) -> CriticalValues:
    """Return the reach that goes with the alternative: a one-sided interval is open at one end."""
    return (
        math.inf if alternative == "less" else critical,
        math.inf if alternative == "greater" else critical,
    )


def critical_values(
    alpha: float, dof: float = math.inf, alternative: Alternative = "two-sided"
) -> CriticalValues:
    """Return the reach of the interval at level `alpha`."""
    return one_sided(critical_value(alpha, dof, alternative), alternative)


def many_p_values(
    statistics: Floats, dof: Floats, alternative: Alternative = "two-sided"
) -> Floats:
    """Return the p-value of each of many studentized statistics."""
    x = -extremeness(statistics, alternative)
    tails: Floats = special.ndtr(x) if np.isinf(dof).all() else special.stdtr(dof, x)
    return 2 * tails if alternative == "two-sided" else tails


def many_critical_values(
    alpha: float, dof: Floats, alternative: Alternative = "two-sided"
) -> tuple[Floats, Floats]:
    """Return `critical_values` for each of many degrees of freedom."""
    tail = np.full(len(dof), alpha / 2 if alternative == "two-sided" else alpha)
    critical = -(special.ndtri(tail) if np.isinf(dof).all() else special.stdtrit(dof, tail))
    below, above = np.broadcast_arrays(*one_sided(critical, alternative))
    return below, above


# A standard error this small beside the areas themselves is rounding error.
ZERO_ERROR = 1e-12


@dataclass(frozen=True)
class Estimate:
    """An estimate, its standard error and the degrees of freedom of their ratio."""

    value: float
    standard_error: float
    dof: float = math.inf

    @property
    def statistic(self) -> float:
        """The estimate in standard errors."""
        return self.value / self.standard_error

    def is_degenerate(self, scale: float) -> bool:
        """Tell whether the standard error is 0, given the size of the areas."""
        return not self.standard_error > ZERO_ERROR * scale

    def p_value(self, alternative: Alternative = "two-sided") -> float:
        """Test that the true value is 0."""
        return p_value(self.statistic, self.dof, alternative)

    def interval(self, alpha: float, alternative: Alternative = "two-sided") -> Interval:
        """Return the confidence interval."""
        return self.interval_from(critical_values(alpha, self.dof, alternative))

    def interval_from(self, critical_values: CriticalValues) -> Interval:
        """Return the interval that reaches so many standard errors below and above."""
        below, above = (x if math.isinf(x) else x * self.standard_error for x in critical_values)
        return self.value - below, self.value + above


def contrast(means: GroupEstimates, coefficients: Floats, *, welch: bool) -> Estimate:
    """Estimate a combination of the groups' values, with or without Welch's corrections."""
    variance, dof = means.variance(coefficients, welch=welch)
    return Estimate(float(coefficients @ means.values), math.sqrt(variance), dof)


# Points enough for p-values within 1% of the exact ones, and arrays of at most 2 MB.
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


Adjustment: TypeAlias = Literal["bh", "holm"]


def adjust(p_values: Floats, adjustment: Adjustment) -> Floats:
    """Apply Benjamini and Hochberg's adjustment or Holm's."""
    if adjustment == "bh":
        return np.array(stats.false_discovery_control(p_values), dtype=float, ndmin=1)
    order = np.argsort(p_values)
    adjusted = np.empty_like(p_values)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)
