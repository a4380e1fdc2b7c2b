"""Estimates with their variances: one number for each group, or a whole curve.

Welch's correction multiplies a variance from n units by n / (n - 1), and gives it n - 1 degrees of
freedom (`dof`). See "The methods" in docs/method.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from weightedkm._ties import just_after
from weightedkm._types import BLOCK, Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class SharedVariance:
    """A part of the covariance that ties the groups together, such as pooled weights."""

    covariance: Floats
    # Welch's correction multiplies it by `factor`, and gives it these degrees of freedom.
    factor: float = 1.0
    dof: float = math.inf

    @classmethod
    def among(cls, covariance: Floats, size: float) -> SharedVariance:
        """Take a sum of squares over `size` independent units, with its small-sample correction."""
        factors, dof = welch_correction(np.array([size]))
        return cls(covariance, float(factors[0]), float(dof[0]))


@dataclass(frozen=True, eq=False)
class GroupEstimates:
    """Each group's area, or its curve at one time."""

    values: Floats
    # The variance that a group shares with no other, and Welch's factor and dof for it.
    independent: Floats
    factors: Floats
    dof: Floats
    shared: tuple[SharedVariance, ...] = ()

    @classmethod
    def of_groups(cls, values: Floats, variances: Floats, sizes: Floats) -> GroupEstimates:
        """Describe groups that were estimated apart, each from `sizes` units."""
        return cls(values, variances, *welch_correction(sizes))

    @classmethod
    def joint(cls, values: Floats, shared: SharedVariance) -> GroupEstimates:
        """Describe groups that were estimated together."""
        ones = np.ones(len(values))
        return cls(values, 0 * ones, ones, ones, (shared,))

    @classmethod
    def of_parts(
        cls,
        values: Floats,
        variances: Floats,
        sizes: Floats,
        owner: Integers,
        shared: tuple[SharedVariance, ...],
    ) -> GroupEstimates:
        """Describe groups whose variances are sums of parts, each corrected for its own size."""
        return cls(values, *_merge(variances, *welch_correction(sizes), owner, len(values)), shared)

    @property
    def standard_errors(self) -> Floats:
        """Each value's standard error, without Welch's correction."""
        return np.sqrt(self.variances(welch=False)[0])

    def covariance(self, *, welch: bool = False) -> Floats:
        """Return the covariance matrix of the values."""
        matrix = np.diag(self.independent * self.factors if welch else self.independent)
        for part in self.shared:
            matrix += part.covariance * (part.factor if welch else 1.0)
        return matrix

    def variance(self, coefficients: Floats, *, welch: bool = False) -> tuple[float, float]:
        """Return the variance of ``coefficients @ values``, and its degrees of freedom."""
        parts, dof = coefficients**2 * self.independent, self.dof
        if welch:
            parts = parts * self.factors
        for part in self.shared:
            shared = coefficients @ part.covariance @ coefficients
            parts = np.append(parts, shared * (part.factor if welch else 1.0))
            dof = np.append(dof, part.dof)
        total = max(float(parts.sum()), 0.0)
        if not welch or total == 0:
            return total, math.inf
        return total, float(satterthwaite(parts / total, dof))

    def variances(self, *, welch: bool) -> tuple[Floats, Floats]:
        """Return `variance` for each value on its own."""
        shared = [np.diag(part.covariance) for part in self.shared]
        return self._add_up([np.arange(len(self.values))], shared, welch)

    def pair_variances(
        self, first: Integers, second: Integers, *, welch: bool
    ) -> tuple[Floats, Floats]:
        """Return `variance` for many differences at once."""
        matrices = [part.covariance for part in self.shared]
        shared = [x[first, first] + x[second, second] - 2 * x[first, second] for x in matrices]
        return self._add_up([first, second], shared, welch)

    def _add_up(
        self, sides: list[Integers], shared: list[Floats], welch: bool
    ) -> tuple[Floats, Floats]:
        independent = self.independent * self.factors if welch else self.independent
        parts, dof = [independent[side] for side in sides], [self.dof[side] for side in sides]
        for part, variances in zip(self.shared, shared, strict=True):
            parts.append(variances * (part.factor if welch else 1.0))
            dof.append(np.full(len(variances), part.dof))
        total = np.maximum(np.sum(parts, axis=0), 0)
        if not welch:
            return total, np.full(len(total), np.inf)
        shares = np.array(parts) / np.where(total > 0, total, 1)
        return total, satterthwaite(shares, np.array(dof))

    def transformed(self, values: Floats, slopes: Floats) -> GroupEstimates:
        """Return functions of the values that have these derivatives, by the delta method."""
        outer = np.outer(slopes, slopes) if self.shared else 1.0
        shared = tuple(replace(x, covariance=x.covariance * outer) for x in self.shared)
        return replace(self, values=values, independent=self.independent * slopes**2, shared=shared)

    def select(self, kept: Integers) -> GroupEstimates:
        """Return some of the values."""
        shared = [replace(x, covariance=x.covariance[np.ix_(kept, kept)]) for x in self.shared]
        values, independent = self.values[kept], self.independent[kept]
        return GroupEstimates(
            values, independent, self.factors[kept], self.dof[kept], tuple(shared)
        )

    def differences(self, first: Integers, second: Integers) -> GroupEstimates:
        """Return the differences within pairs, no value being in two of them."""
        both, owner = np.append(first, second), np.tile(np.arange(len(first)), 2)
        independent = _merge(
            self.independent[both], self.factors[both], self.dof[both], owner, len(first)
        )
        shared = []
        for part in self.shared:
            rows = part.covariance[first] - part.covariance[second]
            shared.append(SharedVariance(rows[:, first] - rows[:, second], part.factor, part.dof))
        return GroupEstimates(self.values[first] - self.values[second], *independent, tuple(shared))


def welch_correction(sizes: Floats) -> tuple[Floats, Floats]:
    """Return Welch's n / (n - 1) and its n - 1 degrees of freedom. For one unit, both are 1."""
    dof = sizes - 1
    if dof.min() >= 1:
        return sizes / dof, dof
    single = dof < 1e-9
    return np.where(single, 1.0, sizes / np.where(single, 1, dof)), np.maximum(dof, 1.0)


def satterthwaite(shares: Floats, dof: Floats) -> Floats:
    """Return 1 / sum(share^2 / dof), the dof of a sum of variances (Satterthwaite, 1946)."""
    inverse: Floats = (shares * shares / dof).sum(axis=0)
    if inverse.ndim == 0 and inverse > 0:
        return 1 / inverse
    return np.divide(1, inverse, out=np.full_like(inverse, np.inf), where=inverse > 0)


def _merge(
    variances: Floats, factors: Floats, dof: Floats, owner: Integers, n_owners: int
) -> tuple[Floats, Floats, Floats]:
    """Add up independent parts by owner, with the factor and dof of each sum."""

    def total(parts: Floats) -> Floats:
        return np.bincount(owner, parts, n_owners).astype(float, copy=False)

    plain, corrected = total(variances), total(variances * factors)
    empty = corrected <= 0
    shares = variances * factors / (corrected + empty)[owner]
    return plain, (corrected + empty) / (plain + empty), 1 / (total(shares**2 / dof) + empty)


@dataclass(frozen=True, eq=False)
class Curve:
    """A step curve on a timeline that starts at 0."""

    times: Floats
    estimate: Floats
    # Gives the variance at each of `times`. It is called on first use, and must pickle.
    variance: Callable[[], Floats]

    @cached_property
    def standard_error(self) -> Floats:
        """The standard error at each of `times`."""
        variance = np.maximum(self.variance(), 0)
        return np.sqrt(variance, out=variance)

    def rows_at(self, times: Floats) -> Integers:
        """Return the step in force at each of some non-negative times."""
        return self.times.searchsorted(just_after(times), side="right") - 1


def log_log_interval(survival: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """Return S^exp(+-margin / (S log S)), the interval on the log(-log) scale."""
    lower, upper = np.empty((2, len(survival)))
    # In blocks that stay in the processor's cache.
    for rows in (slice(start, start + BLOCK) for start in range(0, len(survival), BLOCK)):
        part = survival[rows]
        with np.errstate(all="ignore"):
            log = np.log(part)
            power = np.exp(margin[rows] / (part * log))
            np.exp(log / power, out=lower[rows])
            np.exp(log * power, out=upper[rows])
        # With no margin, the log and back must not leave the estimate outside its interval.
        exact = ~((part > 0) & (part < 1)) | (power == 1)
        lower[rows][exact] = upper[rows][exact] = part[exact]
    return lower, upper


def is_at_an_end(estimate: Floats, error: Floats) -> Flags:
    """Mark the values of a curve that are 0 or 1, and have no standard error.

    An adjusted curve that was only clipped to 0 or 1 has one.
    """
    return (abs(abs(estimate - 0.5) - 0.5) < 1e-14) & (error < 1e-6)


def with_exact_limits(
    estimate: Floats, lower: Floats, upper: Floats, sizes: Floats, alpha: float
) -> tuple[Floats, Floats]:
    """Widen the intervals of values of 0 or 1 to Clopper and Pearson's, for `sizes` subjects.

    If all n survive, the lower limit is (alpha / 2)^(1 / n). If none do, the upper is 1 less that.
    """
    with np.errstate(divide="ignore"):
        limit = (alpha / 2) ** (1 / sizes)
    return (
        np.where(estimate > 0.5, np.minimum(lower, limit), lower),
        np.where(estimate < 0.5, np.maximum(upper, 1 - limit), upper),
    )
