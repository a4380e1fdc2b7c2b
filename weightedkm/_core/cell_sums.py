"""Sums over cells, at every time, of terms such as c_z(t) theta(t)^2.

Each coefficient c_z(t) is a step function of one cell, and the functions that it multiplies belong
to a whole group. So the coefficients can be added up over the cells first, jump by jump, and no
matrix of cohorts by times is needed. `curve_variance.py` writes a curve's variance in this form.

When borrowing within strata, some of the functions belong to a stratum. Each of those is again a
sum of such terms, with coefficients that are step functions of the stratum. The same sum is then
made twice: over the cells of each stratum at its own times, and over the strata at all the times.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add, iadd, imul, mul
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from weightedkm._core.counts import accumulate, falls_within, spans_of
from weightedkm._core.sorting import locate
from weightedkm._types import BLOCK, Floats, Integers


class Function(NamedTuple):
    """Names a function of time that the cells of a group share, or with "_a" those of a stratum."""

    group: int
    symbol: Literal["theta", "H", "M_a", "H_a"]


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

    def repeat(self, lengths: Integers) -> Polynomial:
        """Repeat each of its steps so many times."""
        return Polynomial({key: x.repeat(lengths) for key, x in self.terms.items()})

    def substitute(self, definitions: Mapping[Function, Polynomial]) -> Polynomial:
        """Put polynomials in the place of some of the functions."""
        # Terms that begin with the same function are multiplied by it together (Horner's rule).
        result = Polynomial({})
        by_first: dict[Function, dict[tuple[Function, ...], Any]] = {}
        for key, value in self.terms.items():
            if (first := next((x for x in key if x in definitions), None)) is None:
                result.terms[key] = value
            else:
                place = key.index(first)
                by_first.setdefault(first, {})[key[:place] + key[place + 1 :]] = value
        for first, terms in by_first.items():
            result += definitions[first] * Polynomial(terms).substitute(definitions)
        return result

    def evaluate(self, functions: Mapping[Function, Floats]) -> Any:
        """Multiply coefficients and functions that are already aligned, and add them up."""
        terms = (reduce(mul, (functions[x] for x in key), c) for key, c in self.terms.items())
        return reduce(add, terms) if self.terms else 0.0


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
        end = values[self.offsets[1:] - 1].sum()
        return self.before_end(falls_within(values, self.offsets[:-1]), end)

    def before_end(self, falls: Floats, end: float) -> Floats:
        """Return the function that falls by these amounts and ends at `end`."""
        # Summing back from the end lets a curve that ends at 0 end there exactly.
        total = np.bincount(self.positions, falls, self.size + 1)[1:].astype(float, copy=False)
        total[-1] = end
        np.cumsum(total[::-1], out=total[::-1])
        return total

    def evaluate(self, polynomial: Polynomial, functions: Mapping[Function, Floats]) -> Floats:
        """Add up the cells' polynomials, given the functions at the common times."""
        terms = (
            reduce(imul, (functions[x] for x in key), self.add(values))
            for key, values in polynomial.terms.items()
        )
        # In place, since fresh memory costs more than the arithmetic.
        total: Floats = reduce(iadd, terms) if polynomial.terms else np.zeros(self.size)
        return total

    def functions_at(
        self, cells: Integers, positions: Integers, functions: Mapping[Function, Floats]
    ) -> dict[Function, Floats]:
        """Return the functions that some cells have at some positions, broadcasting the two."""
        return {name: x[positions] for name, x in functions.items()}


@dataclass(frozen=True, eq=False)
class StratifiedTimeline(Timeline):
    """A timeline whose cells lie in strata. A stratum has a step wherever one of its cells has."""

    # For each cell, its stratum. For each of the cells' steps, its place among the strata's steps.
    stratum: Integers
    places: Integers
    # The strata's steps on the common times, and the strata's functions at those steps.
    of_strata: Timeline
    definitions: Mapping[Function, Polynomial]

    @classmethod
    def of(cls, timeline: Timeline, stratum: Integers) -> Self:
        """Merge the steps of each stratum's cells. The strata are numbered without gaps."""
        size, positions, offsets = timeline.size, timeline.positions, timeline.offsets
        places, owner, merged = locate(stratum.repeat(np.diff(offsets)), positions, merged=True)
        starts = owner.searchsorted(np.arange(stratum.max() + 1, dtype=owner.dtype))
        of_strata = Timeline(size, merged.astype(np.intp), np.append(starts, len(owner)))
        return cls(size, positions, offsets, stratum, places, of_strata, {})

    def defining(self, definitions: Mapping[Function, Polynomial]) -> Self:
        """Return the timeline with these functions of the strata."""
        return replace(self, definitions=definitions)

    @cached_property
    def _spans(self) -> list[slice]:
        return spans_of(self.of_strata.offsets)

    def running(self, amounts: Floats) -> Floats:
        """Add up an amount for each of the cells' steps within each stratum, from its start."""
        return accumulate(
            np.add, np.bincount(self.places, amounts).astype(float, copy=False), self._spans
        )

    def within_before_end(self, falls: Floats, ends: Floats) -> Floats:
        """Return for each stratum the function that falls by these amounts, and ends at `ends`."""
        total = np.bincount(self.places, falls, self.of_strata.offsets[-1] + 1)[1:]
        total[self.of_strata.offsets[1:] - 1] = ends
        return accumulate(np.add, total.astype(float, copy=False), self._spans, backward=True)

    def evaluate(self, polynomial: Polynomial, functions: Mapping[Function, Floats]) -> Floats:
        """Add up the cells' polynomials, given the groups' functions at the common times."""
        within = Polynomial({})
        for key, x in polynomial.terms.items():
            ends = np.bincount(self.stratum, x[self.offsets[1:] - 1]).astype(float)
            within.terms[key] = self.within_before_end(falls_within(x, self.offsets[:-1]), ends)

        def in_the_groups_functions(steps: slice) -> Polynomial:
            definitions = {name: x.take(steps) for name, x in self.definitions.items()}
            return within.take(steps).substitute(definitions)

        across = Polynomial.in_blocks(in_the_groups_functions, len(self.of_strata.positions))
        return self.of_strata.evaluate(across, functions)

    @cached_property
    def keys(self) -> Integers:
        """Numbers that sort the strata's steps: the stratum times `size`, plus the position."""
        lengths = np.diff(self.of_strata.offsets)
        return (np.arange(len(lengths)) * self.size).repeat(lengths) + self.of_strata.positions

    def definitions_at(self, keys: Integers) -> dict[Function, Polynomial]:
        """Return the strata's functions as they stand at some such keys."""
        steps = self.keys.searchsorted(keys, side="right") - 1
        return {name: x.take(steps) for name, x in self.definitions.items()}

    def functions_at(
        self, cells: Integers, positions: Integers, functions: Mapping[Function, Floats]
    ) -> dict[Function, Floats]:
        """Return the functions that some cells have at some positions, broadcasting the two."""
        found = super().functions_at(cells, positions, functions)
        definitions = self.definitions_at(self.stratum[cells] * self.size + positions)
        return found | {name: x.evaluate(found) for name, x in definitions.items()}
