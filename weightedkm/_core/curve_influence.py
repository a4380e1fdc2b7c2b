"""The influence of each subject on a group's weighted curve, at every time at once.

`curve_effects.py` gives a cell's effect M_z(t) on the curve, and the part P_j(t) of it that was
done by t_j. A subject who is at risk at t_j changes the log of the mass that outlives t_j by h_j,
less 1 / (r_j - d_j) if they have an event then. That mass has the effect M_z(t) - P_j(t). They also
change the competing incidence at t_j itself, by a constant. Added up over the steps, their
influence is

    a_mass M_z(t) + a_curve theta(t) + a_constant + a_stratum M_a(t)

and the vector ``a`` changes only at their cell's steps, for as long as they are at risk. Without
borrowing or competing events it is just a_mass m_z(t), which gives Greenwood's formula.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from weightedkm._core.counts import COMPETING, EXITS
from weightedkm._core.curve_effects import CONSTANT, MASS, CurveEffects, Vector
from weightedkm._core.kaplan_meier import divide_or_zero
from weightedkm._types import Floats


class Moments(NamedTuple):
    """Sums over a cell's subjects, at each step, with w as a sampling weight."""

    # Of w^2 a a', by pair of components; each pair is listed once.
    second: dict[tuple[int, int], Floats]
    # Of w^2 a. Without sampling weights or competing events that is 0, and is left out.
    first: Vector


class ThroughShares(NamedTuple):
    """What a unit of a subject's weight adds to ``a`` through the prevalences, by cell."""

    on_mass: Floats
    on_curve: float
    # The sum of the squared weights of the subjects who bear on that cell's prevalence.
    squares: Floats


@dataclass(frozen=True, eq=False)
class CurveInfluence(CurveEffects):
    """The vectors ``a`` of a group's subjects, and their sums within each cell."""

    def _along(self, amount: Floats) -> Vector:
        """Return amount (M_z - P_j): the effect of a change in the log mass that outlives t_j."""
        _, P = self.effects
        return {MASS: amount} | {k: -(x * amount) for k, x in P.items()}

    @cached_property
    def increments(self) -> list[Vector]:
        """What each step adds to ``a`` for one who outlives it, has the event, or has another."""
        cells, h = self.cells, self.take(self.cells.greenwood)
        outlives, fails = self._along(h), self._along(h - self.take(cells.inverse_survivors))
        if cells.table.competing is None:
            return [outlives, fails]
        # The step's competing incidence is its mass times d_2 / r, to which everyone adds 1 in r.
        diluted = divide_or_zero(self.jumps("competing"), self.take(cells.at_risk))
        outlives[CONSTANT] = outlives[CONSTANT] - diluted
        fails[CONSTANT] = fails[CONSTANT] - diluted
        gain = self.scaled(self.mass_per_subject)
        return [outlives, fails, fails | {CONSTANT: fails[CONSTANT] + gain}]

    @cached_property
    def staying(self) -> Vector:
        """``a`` for a subject who has been at risk from the start."""
        return {k: self.running(x.copy()) for k, x in self.increments[0].items()}

    @cached_property
    def moments(self) -> Moments:
        """The sums of w^2 a a' and w^2 a over a cell's subjects, built up step by step.

        Everyone at risk at a step has the same ``a`` before it, and adds one of the `increments`,
        x. So the first sum grows by sum(w^2 x x') + a sum(w^2 x)' + sum(w^2 x) a'. With equal
        weights and one cause sum(x) is 0, and sum(x x') is Greenwood's h_j (M_z - P_j)^2.
        """
        table = self.cells.table
        if table.competing is None and not table.has_sampling_weights:
            once = self._along(self.take(self.cells.greenwood))
            second = {(MASS, k): x for k, x in once.items()}
            for j, k in combinations_with_replacement(sorted(P := self.effects[1]), 2):
                second[j, k] = -(once[j] * P[k])
            return Moments({pair: self.running(x) for pair, x in second.items()}, {})
        exits = [table.squares(kind) for kind in EXITS]
        at_risk = table.accumulate(np.add, exits[0] + exits[1] + exits[COMPETING], backward=True)
        squares = [self.take(x) for x in (at_risk - exits[1] - exits[COMPETING], *exits[1:])]
        kinds = list(zip(squares, self.increments, strict=False))
        zero = np.zeros(len(self.rows))
        first = {k: sum((w * x[k] for w, x in kinds), zero) for k in self.staying}
        before = {k: x - self.increments[0][k] for k, x in self.staying.items()}
        second = {
            (j, k): self.running(
                sum(
                    (w * x[j] * x[k] for w, x in kinds), before[j] * first[k] + before[k] * first[j]
                )
            )
            for j, k in combinations_with_replacement(sorted(first), 2)
        }
        return Moments(second, {k: self.running(x) for k, x in first.items()})

    @cached_property
    def shares(self) -> ThroughShares:
        """A subject raises log q_z by 1 / n_z, and lowers every cell's by 1 / n.

        The cells' M_z add up to theta, so their influence is M_z / n_z - theta / n. In strata of
        fixed weight the second term is the stratum's, which `curve_variance.py` takes off apart.
        """
        table, kind = self.cells.table, self.prevalence.kind
        sizes, squares = table.cell_weights, table.cell_squares
        if kind in ("fixed", "stratified"):
            return ThroughShares((kind == "stratified") / sizes, 0.0, squares)
        if kind == "pooled":
            sizes, squares = (
                np.bincount(table.cohort, x).astype(float)[table.cohort] for x in (sizes, squares)
            )
        total = float(sizes[table.cells_of(self.group)].sum())
        return ThroughShares(1 / sizes, -1 / total, squares)
