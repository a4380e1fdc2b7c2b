"""The likelihood ratio, for groups that have few events.

A group that happens to have few events gets both a high estimate and a small standard error, so a
difference over its standard error is skewed. Here each estimate is treated as a binomial proportion
with an effective size (Korn and Graubard, 1998), and the groups are compared by the ratio of those
likelihoods (Wedderburn's quasi-likelihood, 1974). See "Few events" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import optimize

from weightedkm._core.estimates import satterthwaite
from weightedkm._inference.distributions import many_critical_values, many_p_values
from weightedkm._types import Alternative, Floats

# A group's own design effect counts for as much as the groups' mean when it has this many events.
_PRIOR_EVENTS = 5
# Adding this much of an event, and of a survivor, removes most of the root's remaining skewness.
_ADDED_EVENTS = 0.25
# Beyond 1e13 subjects more is added, or 1 - x would have too few digits to find a limit from.
_LEAST_SHARE = _ADDED_EVENTS / 1e13
# Each step halves the bracket or the step, and a hundred halvings exhaust a float.
_MOST_STEPS = 1000
_ARRAYS = ("lost", "ceiling", "design_effect", "dof", "size", "events")
_FIRST_MINUS_SECOND = np.array([[1.0], [-1.0]])
# A critical value of the root, for all the comparisons or for each.
Critical: TypeAlias = float | Floats


@dataclass(frozen=True, eq=False)
class Proportions:
    """Estimates as binomial proportions, with a row for each group and a column a comparison.

    An estimate, which is an area or a curve at one time, equals ``ceiling * (1 - lost)``.
    """

    # p: the share that is lost.
    lost: Floats
    # What the estimate would be without events: tau or 1, and more than that for net survival.
    ceiling: Floats
    # The design effect rho = n V / (p (1 - p)), and the degrees of freedom nu of V.
    design_effect: Floats
    dof: Floats
    # The exposed size n, and the events d scaled to it. Where rho cannot be estimated, d is 0.
    size: Floats
    events: Floats
    # rho_bar, if it is not to be the mean within each comparison.
    prior: float | Floats | None = None

    @classmethod
    def side_by_side(cls, several: Sequence[Proportions]) -> Proportions:
        """Join the comparisons of several."""
        if len(several) == 1:
            return several[0]
        return cls(
            **{name: np.hstack([vars(x)[name] for x in several]) for name in _ARRAYS}, prior=None
        )

    def select(self, comparisons: Sequence[int]) -> Proportions:
        """Return some of the comparisons."""
        return replace(self, **{name: vars(self)[name][:, comparisons] for name in _ARRAYS})

    def _mean_design_effect(self, axis: int | None) -> Floats:
        """Return rho_bar: the mean of rho, weighted by d, or 1 if every d is 0."""
        events = self.events.sum(axis)
        none = events == 0
        mean: Floats = ((self.events * self.design_effect).sum(axis) + none) / (events + none)
        return mean

    @cached_property
    def binomial(self) -> tuple[Floats, Floats]:
        """N = n (d + 5) / (d rho + 5 rho_bar), and x = (N p + 1/4) / (N + 1/2)."""
        rho_bar = self._mean_design_effect(0) if self.prior is None else self.prior
        n, d, rho = self.size, self.events, self.design_effect
        N = n * (d + _PRIOR_EVENTS) / (d * rho + _PRIOR_EVENTS * rho_bar)
        added = np.maximum(_LEAST_SHARE * N, _ADDED_EVENTS)
        return N, (N * self.lost + added) / (N + 2 * added)

    # Tests.

    def fitted(self, differences: Floats | None = None) -> Floats:
        """Return the pi of least deviance for which the estimates are equal, but for `differences`.

        With one ceiling and no differences, pi = sum(N x) / sum(N).
        """
        (N, x), T = self.binomial, self.ceiling
        pooled: Floats = (N * x).sum(axis=0) / N.sum(axis=0)
        if differences is None and (T[0] == T).all():
            return pooled
        # Each group's estimate is T_i (1 - pi_i) = T_1 (1 - pi_1) + its difference.
        slope, start = T[0] / T, (T - T[0] - (0.0 if differences is None else differences)) / T
        low, high = (-start / slope).max(axis=0), ((1 - start) / slope).min(axis=0)

        def derivatives(first: Floats) -> tuple[Floats, Floats]:
            pi = start + slope * first
            score, information = (pi - x) / (pi * (1 - pi)), x / pi**2 + (1 - x) / (1 - pi) ** 2
            return (N * slope * score).sum(axis=0), (N * slope**2 * information).sum(axis=0)

        guess, precision = low + pooled * (high - low), 1e-10 * (x * (1 - x)).min(axis=0)
        fitted: Floats = start + slope * _zero_of(derivatives, guess, low, high, precision)
        return fitted

    def least_deviance(self, differences: Floats | None = None) -> Floats:
        """Return G, the sum of the groups' deviances at `fitted`."""
        return _deviance(*self.binomial, self.fitted(differences))

    @cached_property
    def root(self) -> Floats:
        """The root of G for two groups, with the sign of the first minus the second."""
        observed, shrunk = (self._difference(x) for x in (self.lost, self.binomial[1]))
        root: Floats = np.sign(shrunk) * np.sqrt(self.least_deviance())
        # In a small group without events, the added quarter can outweigh a large group's rate.
        # That is no evidence, so a root that points against the estimate is kept within 1.
        return np.where(root * observed > 0, root, root.clip(-1, 1))

    @cached_property
    def root_dof(self) -> Floats:
        """The root's degrees of freedom: (sum 1/N)^2 / sum(1 / (N^2 nu))."""
        inverse = 1 / self.binomial[0]
        return satterthwaite(inverse / inverse.sum(axis=0), self.dof)

    def interaction(self) -> tuple[float, Floats, Floats]:
        """Return G for one difference in all the comparisons, with their weights and dof."""
        cells = replace(self, prior=float(self._mean_design_effect(None)))
        (N, x), second = cells.binomial, np.array([[0.0], [-1.0]])
        own = cells._difference(x)
        ends = max(own.min(), -self.ceiling[1].min()), min(own.max(), self.ceiling[0].min())
        found = optimize.minimize_scalar(
            lambda common: cells.least_deviance(second * common).sum(),
            bounds=ends,
            method="bounded",
            options={"xatol": 1e-9 * (ends[1] - ends[0])},
        )
        return float(found.fun), 1 / (1 / N).sum(axis=0), cells.root_dof

    def skewness(self) -> Floats:
        """Return gamma for each group against the others together. With one ceiling, it is this.

        gamma = (1 - 2 pi) (1/N_1^2 - 1/N_2^2) / sqrt(pi (1 - pi) (1/N_1 + 1/N_2)^3)
        """
        pi = self.fitted()
        spread = self.ceiling * pi * (1 - pi)
        # A group's amount lost has the variance 1 / w and the third cumulant c / w^3. For the mean
        # of the others, weighted by w, each of w and c is the sum of theirs.
        w = self.binomial[0] / (self.ceiling * spread)
        c = w * (1 - 2 * pi) / spread
        w_rest, c_rest = w.sum(axis=0) - w, c.sum(axis=0) - c
        # A share outside 0 to 1 has no skewness.
        with np.errstate(invalid="ignore"):
            gamma: Floats = (c / w**3 - c_rest / w_rest**3) / (1 / w + 1 / w_rest) ** 1.5
        return gamma

    # Intervals: the values that the test does not reject. Each is widened, if need be, to hold the
    # estimate itself, which x does not quite equal.

    def _difference(self, pi: Floats) -> Floats:
        first, second = self.ceiling
        difference: Floats = (first - second) + (second * pi[1] - first * pi[0])
        return difference

    def _furthest(self, direction: Floats, critical: Critical) -> Floats:
        """Return the pi that make sum(direction pi) largest, given G = critical^2.

        With Lagrange's multiplier lambda and a = lambda |direction| / N, a proportion y that is to
        fall moves to the m for which y - m = a m (1 - m). For one that is to rise, y is 1 - x.
        """
        (N, x), rises = self.binomial, direction * critical > 0
        y, t = np.where(rises, 1 - x, x), np.maximum(np.abs(critical), 1e-6)
        # Were the estimates normal, lambda would be t over their standard error.
        normal = t / np.sqrt((direction**2 * x * (1 - x) / N).sum(axis=0)) * abs(direction) / N

        def moved(log_factor: Floats) -> tuple[Floats, Floats, Floats]:
            a = normal * np.exp(log_factor)
            discriminant = np.sqrt((1 - a) ** 2 + 4 * a * (1 - y))
            return 2 * y / (1 + a + discriminant), a, discriminant

        def excess(log_factor: Floats) -> tuple[Floats, Floats]:
            m, a, discriminant = moved(log_factor)
            G, slope = _deviance(N, y, m), (2 * N * a**2 * m * (1 - m) / discriminant).sum(axis=0)
            return np.log(G / t**2), slope / G

        zero = np.zeros(x.shape[1])
        # Beyond these factors of lambda, a proportion has not moved or is within 1e-100 of its end.
        m = moved(_zero_of(excess, zero, zero - 30, zero + 250, zero + 1e-9))[0]
        return np.where(rises, 1 - m, m)

    def interval(self, below: Critical, above: Critical) -> tuple[Floats, Floats]:
        """Return the limits of one group's estimate, or of the first's minus the second's.

        `below` and `above` are the root's critical values. An infinite one leaves that end open.
        """
        signs = _FIRST_MINUS_SECOND[: len(self.lost)]
        estimate = (signs * self.ceiling * (1 - self.lost)).sum(axis=0)

        def limit(side: int, critical: Critical) -> Floats:
            if np.isinf(critical).all():
                return np.full(len(estimate), side * np.inf)
            pi = self._furthest(-side * signs * self.ceiling, critical)
            value: Floats = (signs * self.ceiling * (1 - pi)).sum(axis=0)
            return value

        return np.minimum(limit(-1, below), estimate), np.maximum(limit(1, above), estimate)

    def test(self, alpha: float, alternative: Alternative = "two-sided") -> Floats:
        """Return the lower limit, upper limit and p-value of each difference, as three rows."""
        limits = self.interval(*many_critical_values(alpha, self.root_dof, alternative))
        return np.array([*limits, many_p_values(self.root, self.root_dof, alternative)])

    def ratio_interval(
        self, below: Critical, above: Critical, *, lost_from: float | Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the limits of the first estimate over the second, or of `lost_from` less each.

        A ratio r is rejected where q_1 - r q_2 = 0 is, so its limit is the r at which the furthest
        q_1 - r q_2 is 0. Dinkelbach's (1967) iteration finds it: r becomes that point's q_1 / q_2.
        """
        T = self.ceiling
        start, slope = (T, -T) if lost_from is None else (lost_from - T, T)

        def largest(top: int, critical: Critical) -> Floats:
            """Return the upper limit of group `top` over the other."""
            if np.isinf(critical).all():
                return np.full(T.shape[1], np.inf)
            q, observed = start + slope * self.binomial[1], start + slope * self.lost
            # A denominator can reach 0 if it has no events, or is a loss of net survival.
            bounded, ratio = observed[1 - top] > 0, np.zeros(T.shape[1])
            for _ in range(100):
                bounded &= q[1 - top] > 0
                previous, ratio = ratio, np.divide(q[top], q[1 - top], out=T[0] * 0, where=bounded)
                if np.allclose(ratio, previous, rtol=1e-11, atol=0):
                    break
                weights = np.where(np.arange(2)[:, None] == top, 1.0, -ratio)
                q = start + slope * self._furthest(weights * slope, critical)
            estimate = observed[top] / np.where(bounded, observed[1 - top], 1)
            return np.where(bounded, np.maximum(ratio, estimate), np.inf)

        with np.errstate(divide="ignore"):
            return 1 / largest(1, below), largest(0, above)


def _deviance(N: Floats, x: Floats, pi: Floats) -> Floats:
    """Add up 2 N [x log(x / pi) + (1 - x) log((1 - x) / (1 - pi))] over the groups."""
    terms = x * np.log1p((x - pi) / pi) + (1 - x) * np.log1p((pi - x) / (1 - pi))
    total: Floats = np.maximum((2 * N * terms).sum(axis=0), 0)
    return total


def _zero_of(
    function: Callable[[Floats], tuple[Floats, Floats]],
    guess: Floats,
    low: Floats,
    high: Floats,
    precision: Floats,
) -> Floats:
    """Find the zeros of many increasing functions, given with their slopes, by Newton's method.

    Newton's steps can circle a steep stretch for ever. So one that would leave the bracket, or is
    over half the step before, gives way to halving the bracket. SciPy has this only from 1.15.
    """
    step, solved = high - low, np.zeros(len(guess), dtype=bool)
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            value, slope = function(guess)
            newton = guess - value / slope
        low, high = np.where(value < 0, guess, low), np.where(value > 0, guess, high)
        stride = abs(newton - guess)
        trusted = ((newton > low) & (newton < high) & (2 * stride <= step)) | (stride <= precision)
        moved = np.where(solved, guess, np.where(trusted, newton, (low + high) / 2))
        guess, step = moved, abs(moved - guess)
        if (solved := step <= precision).all():
            return guess
    raise ArithmeticError("The likelihood ratio did not converge. Use likelihood_ratio=False.")
