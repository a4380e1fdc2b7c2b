"""The bins of the index, and cubic P-splines (Eilers and Marx, 1996)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from weightedkm._types import Floats, Integers

# Cubic splines in five pieces can follow a J or a U, and the penalty decides how far they do.
DEGREE = 3
N_SEGMENTS = 5


@dataclass(frozen=True, eq=False)
class Axis:
    """The bins of the index, which are the cohorts of the count table, in increasing order."""

    # By bin: the least, mean and greatest value, and the sum of the weights.
    lows: Floats
    means: Floats
    highs: Floats
    weights: Floats
    # For messages: the index's column if it has a name, and how to write a value of it.
    column: str | None
    write: Callable[[float], str]

    @property
    def name(self) -> str:
        """What a sentence calls the index."""
        return "the index" if self.column is None else self.column

    @property
    def heading(self) -> str:
        """What a table or a legend calls it."""
        return "index" if self.column is None else self.column

    @property
    def edges(self) -> Floats:
        """Where one bin ends and the next starts, with the two ends of the range."""
        between = (self.highs[:-1] + self.lows[1:]) / 2
        return np.concatenate([self.lows[:1], between, self.highs[-1:]])

    @property
    def knots(self) -> Floats:
        """Knots on [0, 1], in a compromise between equal spacing and the subjects' quantiles."""
        scaled = np.concatenate([[0], self.scaled(self.means), [1]])
        ranks = np.concatenate([[0], midranks(self.weights), [1]])
        even = np.linspace(0, 1, N_SEGMENTS + 1)
        # The last term keeps the knots apart where many subjects share one value.
        knots: Floats = 0.999 * np.interp(even, (scaled + ranks) / 2, scaled) + 0.001 * even
        return knots

    def scaled(self, values: Floats) -> Floats:
        """Map the range of the index to [0, 1]."""
        scaled: Floats = (values - self.lows[0]) / (self.highs[-1] - self.lows[0] or 1.0)
        return scaled

    def span(self, first: int, last: int) -> str:
        """Write the range of the values from one bin to another."""
        ends = (self.write(float(x)) for x in (self.lows[first], self.highs[last]))
        return " to ".join(dict.fromkeys(ends))

    def bins_of(self, values: Floats) -> Integers:
        """Return the nearest bin to each value."""
        return self.edges[1:-1].searchsorted(values)

    def distance_outside(self, values: Floats) -> Floats:
        """Return how far values lie outside the range, as a share of it."""
        return np.abs(self.scaled(values) - self.scaled(values.clip(self.lows[0], self.highs[-1])))


def midranks(weights: Floats) -> Floats:
    """Return the share of the total weight that lies below the middle of each weight."""
    ranks: Floats = (weights.cumsum() - weights / 2) / weights.sum()
    return ranks


def p_splines(inner_knots: Floats) -> tuple[BSpline, Floats]:
    """Return a basis on [0, 1] in which the penalty is diagonal, and that diagonal.

    The penalty on B-spline coefficients c is |D c|^2, with D their second differences. The basis
    holds the eigenvectors of D'D: a constant, a straight line, and then ever rougher functions.
    """
    beyond = np.arange(1, DEGREE + 1)
    before, after = -inner_knots[1] * beyond[::-1], 1 + (1 - inner_knots[-2]) * beyond
    knots = np.concatenate([before, inner_knots, after])
    # The Greville abscissae: a straight line's coefficients are its values at these points.
    centres = np.convolve(knots[1:-1], np.full(DEGREE, 1 / DEGREE), "valid")
    gaps = np.diff(centres)[:, None]
    slopes = np.diff(np.eye(len(centres)), axis=0) / gaps
    # On even knots each row is (1, -2, 1). On uneven ones a straight line still costs nothing.
    differences = np.diff(slopes, axis=0) * 2 / (1 / gaps[1:] + 1 / gaps[:-1])
    roughness, rotation = np.linalg.eigh(differences.T @ differences)
    roughness[:2] = 0
    rotation[:, :2] = np.linalg.qr(np.vander(centres, 2, increasing=True))[0]
    return BSpline(knots, rotation, DEGREE), roughness


def index_basis(splines: BSpline, points: Floats) -> Floats:
    """Return B(x), a row for each point, continued linearly outside [0, 1].

    The constant function is left out, since the baseline hazard supplies it.
    """
    inside = points.clip(0, 1)
    values: Floats = splines(inside) + splines(inside, nu=1) * (points - inside)[:, None]
    return values[:, 1:]
