"""Sums over cells, at every time, of terms such as c_z(t) theta(t)^2.

Each coefficient c_z(t) is a step function of one cell, and the functions that it multiplies belong
to a whole group. So the coefficients can be added up over the cells first, jump by jump, and no
matrix of cohorts by times is needed. `curve_influence.py` writes a curve's variance in this form.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from weightedkm._types import BLOCK, Floats, Integers


class Function(NamedTuple):
    """Names a function of time that all the cells of one group share."""

    group: int
    symbol: Literal["theta", "H"]


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Maps a product of the groups' functions, sorted, to its coefficient at each step."""

    terms: dict[tuple[Function, ...], Any]
    # Makes an array times a polynomial defer to the polynomial.
    __array_ufunc__ = None

    def __add__(self, other: Polynomial) -> Polynomial:
        terms = dict(self.terms)
        for key, value in other.terms.items():
            terms[key] = terms[key] + value if key in terms else value
        return Polynomial(terms)

    def __mul__(self, other: Polynomial | Floats | float) -> Polynomial:
        if not isinstance(other, Polynomial):
            return Polynomial({key: _times(value, other) for key, value in self.terms.items()})
        product = Polynomial({})
        for key, value in self.terms.items():
            product += Polynomial(
                {tuple(sorted(key + k)): _times(value, x) for k, x in other.terms.items()}
            )
        return product

    __rmul__ = __mul__

    @staticmethod
    def in_blocks(build: Callable[[slice], Polynomial], size: int) -> Polynomial:
        """Build a polynomial a few steps at a time, so that its many products stay in the cache."""
        terms: dict[tuple[Function, ...], Floats] = {}
        for steps in (slice(start, start + BLOCK // 4) for start in range(0, size, BLOCK // 4)):
            for key, values in build(steps).terms.items():
                if key not in terms:
                    terms[key] = np.empty(size)
                terms[key][steps] = values
        return Polynomial(terms)

    def take(self, steps: Integers | slice) -> Polynomial:
        """Return the polynomial at some of its steps."""
        return Polynomial({key: x[steps] if np.ndim(x) else x for key, x in self.terms.items()})

    def evaluate(self, functions: Mapping[Function, Floats]) -> Any:
        """Multiply coefficients and functions that are already aligned, and add them up."""
        total: Any = 0.0
        for key, value in self.terms.items():
            for function in key:
                value = value * functions[function]
            total = total + value
        return total


def _times(first: Any, second: Any) -> Any:
    if isinstance(first, int) and first == 1:
        return second
    return first if isinstance(second, int) and second == 1 else first * second


@dataclass(frozen=True, eq=False)
class Timeline:
    """Places the steps of several cells on common times. Each cell's first step is its start."""

    size: int
    positions: Integers
    offsets: Integers

    def add(self, values: Floats) -> Floats:
        """Add up the cells' step functions."""
        falls = np.empty_like(values)
        np.subtract(values[:-1], values[1:], out=falls[1:])
        falls[self.offsets[:-1]] = 0.0
        return self.before_end(falls, values[self.offsets[1:] - 1].sum())

    def before_end(self, falls: Floats, end: float) -> Floats:
        """Return the function that falls by these amounts and ends at `end`."""
        # Summing back from the end lets a curve that ends at 0 end there exactly.
        total = np.bincount(self.positions, falls, self.size + 1)[1:].astype(float, copy=False)
        total[-1] = end
        np.cumsum(total[::-1], out=total[::-1])
        return total

    def evaluate(self, polynomial: Polynomial, functions: Mapping[Function, Floats]) -> Floats:
        """Add up the cells' polynomials, given the functions at the common times."""
        total = np.zeros(self.size)
        for key, values in polynomial.terms.items():
            term = self.add(values)
            for function in key:
                term *= functions[function]
            total += term
        return total
