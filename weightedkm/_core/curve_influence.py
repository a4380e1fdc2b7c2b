"""One group's weighted curve theta(t), and its influence function at every time at once.

`rmst.py` gives the influence values at one time by a pass over the counts. For a whole curve that
would need a pass for each time. Here they are written in a form that `cell_sums.py` can add up.

**The effect of a cell.** Let m_z(t) = q_z S_z(t) be its mass, c_z(t) the part of the group's
competing incidence that arose in it, and M_z(t) the derivative of theta(t) in log q_z. Without
borrowing, M_z = m_z + c_z.

With borrowing (see `borrowing.py`), hand-over s multiplies all that follows it, theta(t) - C_s, by
a factor; C_s is the competing incidence up to then. A unit of mass in a receiving cell raises that
factor's log by sigma_s. So, with sums over the hand-overs before t,

    M_z(t) = scale(t) m_z(t) + c_z(t) + sum_s m_z(t_s) sigma_s (theta(t) - C_s)

Write m_z(t_s) as m_z(t) plus the cell's later drops, and let A(t) = sum_s sigma_s and
B(t) = sum_s sigma_s C_s. With sums over the cell's steps up to t, that becomes

    M_z(t) = m_z(t) H(t) + theta(t) sum_j drop_j A(t_j) + c_z(t) - sum_j drop_j B(t_j)
    H(t)   = scale(t) + theta(t) A(t) - B(t)

Once a cell has handed over, at s, its first term gives way to what its last mass did up to then,
m_z (theta(t) A(t_s) - B(t_s)), and at s itself, m_z (theta(t) - C_s) / (all the mass just before).

**The influence of a subject.** One who is at risk at t_j changes the log of the mass that outlives
t_j by h_j, less 1 / (r_j - d_j) if they have an event then. That mass has the effect
M_z(t) - P_j(t), where P_j is what the cell had already done by t_j:

    P_j(t) = theta(t) [sum_(k <= j) drop_k A(t_k) + m_z(t_j) A(t_j)]
             + c_z(t_j) - sum_(k <= j) drop_k B(t_k) - m_z(t_j) B(t_j)

They also change c_z(t_j) itself, by a constant. Added up over the steps, their influence is

    a_mass M_z(t) + a_curve theta(t) + a_constant

and the vector ``a`` changes only at their cell's steps, for as long as they are at risk. Without
borrowing or competing events it is just a_mass m_z(t), which gives Greenwood's formula.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from weightedkm._core.borrowing import Handovers
from weightedkm._core.cell_sums import Function, Polynomial, Timeline
from weightedkm._core.counts import COMPETING, EXITS, accumulate, spans_of
from weightedkm._core.kaplan_meier import CellCurves, divide_or_zero
from weightedkm._core.prevalence import Prevalence
from weightedkm._types import Floats, Integers

# The components of ``a``, each with a value for every step. A vector leaves out those that are 0.
MASS, CURVE, CONSTANT = range(3)
Vector = dict[int, Floats]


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
class CurveInfluence:
    """A group's steps: for each cell a start, and then its rows with an event and its last row."""

    cells: CellCurves
    prevalence: Prevalence
    group: int
    handovers: Handovers | None

    @cached_property
    def _layout(self) -> tuple[Integers, Integers]:
        table = self.cells.table
        own, rows = table.cells_of(self.group), table.rows_of(self.group)
        kept = (table.failures[rows] > 0) | self.cells.can_rise
        kept[table.last_rows[own] - rows.start] = True
        chosen, first = rows.start + kept.nonzero()[0], table.offsets[own]
        places = chosen.searchsorted(first)
        offsets = np.append(places, len(chosen)) + np.arange(len(first) + 1)
        return np.insert(chosen, places, first), offsets

    @property
    def rows(self) -> Integers:
        """The table's row for each step. A start repeats its cell's first row."""
        return self._layout[0]

    @property
    def offsets(self) -> Integers:
        """Where each cell's steps start."""
        return self._layout[1]

    @cached_property
    def _spans(self) -> list[slice]:
        return spans_of(self.offsets)

    def take(self, column: Floats, start: float = 0.0) -> Floats:
        """Return a column of the table at each step."""
        values = column.take(self.rows)
        values[self.offsets[:-1]] = start
        return values

    def of_cells(self, values: Floats) -> Floats:
        """Repeat one value for each of the table's cells at this group's steps."""
        return values[self.cells.table.cells_of(self.group)].repeat(np.diff(self.offsets))

    def running(self, values: Floats) -> Floats:
        """Overwrite `values` with their running sum within each cell."""
        return accumulate(np.add, values, self._spans)

    @cached_property
    def time(self) -> Floats:
        """The time of each step, with -1 for a start."""
        return self.take(self.cells.table.time, -1.0)

    def steps_at(self, times: Floats) -> Integers:
        """Return the step in force, by time and cell."""
        return np.column_stack(
            [x.start - 1 + self.time[x].searchsorted(times, side="right") for x in self._spans]
        )

    @cached_property
    def _weights(self) -> Floats:
        return self.of_cells(self.prevalence.weights)

    @cached_property
    def _mass(self) -> Floats:
        """The cell's weight times its survival."""
        return self.take(self.cells.survival, 1.0) * self._weights

    @cached_property
    def _drops(self) -> Floats:
        drops = np.empty_like(self._mass)
        np.subtract(self._mass[:-1], self._mass[1:], out=drops[1:])
        drops[self.offsets[:-1]] = 0.0
        return drops

    @cached_property
    def _period(self) -> Integers:
        """How many hand-overs come before each step."""
        assert self.handovers is not None
        return self.handovers.times.searchsorted(self.time)

    def _scaled(self, values: Floats) -> Floats:
        return values if self.handovers is None else values * self.handovers.scale[self._period]

    @cached_property
    def _share_per_subject(self) -> Floats:
        """The share of the group that a unit of weight at risk stands for."""
        return self._scaled(self.take(self.cells.mass_per_subject) * self._weights)

    def jumps(self, kind: str = "events") -> Floats:
        """Return the share of the group that has one kind of event at each step."""
        table = self.cells.table
        if kind == "events" and table.competing is None:
            return self._scaled(self._drops)
        return self._share_per_subject * self.take(table.sums[kind])

    def curve(self, timeline: Timeline) -> Floats:
        """Return theta(t) = sum_z q_z S_z(t), or with competing risks 1 - sum_z q_z F_z(t)."""
        falls, group = self.jumps(), self.handovers
        if group is None:
            end = self._mass[self.offsets[1:] - 1].sum()
        else:
            end = group.scale[-1] * group.mass_at_end[-1]
        if self.cells.table.competing is not None:
            end += self.jumps("competing").sum()
        curve = timeline.before_end(falls, end)
        # Until the first event the curve is exact, whatever rounding did to the weights' sum.
        curve[: timeline.positions.min(where=falls != 0, initial=timeline.size)] = 1.0
        return curve if self.cells.can_rise else np.minimum(curve, 1.0, out=curve)

    @cached_property
    def _handover_sums(self) -> tuple[Floats, Floats, Floats]:
        """A and B for each period, and C for each hand-over."""
        assert self.handovers is not None
        sigma = self.handovers.sensitivity
        C = np.zeros(len(sigma))
        if self.cells.table.competing is not None:
            C += np.bincount(self._period, self.jumps("competing"), len(C) + 1)[:-1].cumsum()
        return np.append(0.0, sigma.cumsum()), np.append(0.0, (sigma * C).cumsum()), C

    @property
    def theta(self) -> Function:
        """The name of the group's curve."""
        return Function(self.group, "theta")

    def functions(self, times: Floats, theta: Floats) -> dict[Function, Floats]:
        """Return theta(t) and, with borrowing, H(t), given the first at `times`."""
        if (handovers := self.handovers) is None:
            return {self.theta: theta}
        A, B, _ = self._handover_sums
        lengths = np.diff(times.searchsorted(handovers.times), prepend=0, append=len(times))
        H = theta * A.repeat(lengths) + (handovers.scale - B).repeat(lengths)
        return {self.theta: theta, Function(self.group, "H"): H}

    @cached_property
    def _effects(self) -> tuple[Polynomial, Vector]:
        """M_z and P_j."""
        handovers, m, competes = self.handovers, self._mass, self.cells.table.competing is not None
        P = {CONSTANT: self.running(self.jumps("competing"))} if competes else {}
        if handovers is None:
            return Polynomial({(): m + P[CONSTANT] if competes else m}), P
        A, B, C = self._handover_sums
        # The last step of each cell that hands over, and its share of the mass just before that.
        first_cell = self.cells.table.cells_of(self.group).start
        ends = self.offsets[handovers.donors - first_cell + 1] - 1
        share = m[ends] / handovers.mass_at_end[handovers.when]

        on_H, A = m.copy(), A[self._period]
        on_theta = self.running(self._drops * A)
        P[CURVE] = on_theta + m * A
        on_H[ends], on_theta[ends] = 0.0, P[CURVE][ends] + share
        M = Polynomial({(Function(self.group, "H"),): on_H, (self.theta,): on_theta})
        if competes:
            B = B[self._period]
            constant = P[CONSTANT] - self.running(self._drops * B)
            P[CONSTANT] = constant - m * B
            constant[ends] = P[CONSTANT][ends] - share * C[handovers.when]
            M += Polynomial({(): constant})
        return M, P

    @property
    def features(self) -> tuple[Polynomial, Polynomial, Polynomial]:
        """What the components of ``a`` multiply: M_z(t), theta(t) and 1."""
        return self._effects[0], Polynomial({(self.theta,): 1}), Polynomial({(): 1})

    def dot(self, vector: Vector) -> Polynomial:
        """Return the influence that a vector stands for."""
        return sum((self.features[k] * x for k, x in vector.items()), Polynomial({}))

    def _along(self, amount: Floats) -> Vector:
        """Return amount (M_z - P_j): the effect of a change in the log mass that outlives t_j."""
        _, P = self._effects
        return {MASS: amount} | {k: -x * amount for k, x in P.items()}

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
        return [outlives, fails, fails | {CONSTANT: fails[CONSTANT] + self._share_per_subject}]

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
            if CURVE in once:
                second[CURVE, CURVE] = -once[CURVE] * self._effects[1][CURVE]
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
