"""One group's weighted curve theta(t), and the effect of each cell on it, at every time at once.

`rmst.py` finds such effects at one time by a pass over the counts. For a whole curve that would
need a pass for each time. Here they are written in a form that `cell_sums.py` can add up.

Let m_z(t) = q_z S_z(t) be a cell's mass, and c_z(t) the part of the group's competing incidence
that arose in it. Its *effect* M_z(t) is the derivative of theta(t) in log q_z. Without borrowing,
M_z = m_z + c_z.

**With borrowing**, each drop in a part's mass has a value on the time scale g* of `borrowing.py`.
Let H(t) be the value of a unit of mass that outlives t. With sums over the part's steps up to t,

    M(t) = sum_j drop_j g*(t_j) + c(t) + m(t) H(t)

Once the part has handed over, the value of the mass that it handed over takes the place of H. What
the part had already done by t_j is

    P_j(t) = sum_(k <= j) drop_k g*(t_k) + c(t_j) + m(t_j) g*(t_j)

These hold for a whole too. So L_s, all that it adds after a hand-over, is its M(t) less its P_s(t).

- For the group, g is 0 up to t, and H is 1. So its M is theta(t), and its P_s is its competing
  incidence C_s.
- For the group's parts, g* is then the sum of sigma_s (theta(t) - C_s) over the earlier hand-overs.
- If those parts are strata, then g** for the cells also involves the stratum's effect M_a(t).

At each level, then, the time scale depends on t only through 1, theta(t) and M_a(t). It is kept as
a `Vector` of their coefficients. Like g*, H is the level's scale times the H of the level above,
plus the intercept of the period that t lies in.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from weightedkm._core.borrowing import Borrowing, Handovers
from weightedkm._core.cell_sums import Function, Polynomial, StratifiedTimeline, Timeline
from weightedkm._core.counts import accumulate, falls_within, spans_of
from weightedkm._core.kaplan_meier import CellCurves
from weightedkm._core.prevalence import Prevalence
from weightedkm._types import Floats, Integers

# A vector holds coefficients on M_z(t), theta(t), 1 and M_a(t). It leaves out those that are 0.
MASS, CURVE, CONSTANT, STRATUM = range(4)
Vector = dict[int, Floats]


class TimeScale(NamedTuple):
    """The time scale of one level's parts."""

    # By step: g*, and what the step adds to the sum of drop_j g*(t_j) + c.
    at_steps: Vector
    done: Vector
    # By period: the intercept of g*. By part: the value of the mass that it hands over.
    intercepts: Vector
    handed_over: Vector


@dataclass(frozen=True, eq=False)
class CurveEffects:
    """A group's steps: for each cell a start, and then its rows with an event and its last row."""

    cells: CellCurves
    prevalence: Prevalence
    group: int
    borrowing: Borrowing | None

    @cached_property
    def _layout(self) -> tuple[Integers, Integers]:
        table = self.cells.table
        own, rows = table.cells_of(self.group), table.rows_of(self.group)
        kept = table.failures[rows] > (-1 if self.cells.can_rise else 0)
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

    def of_cells(self, values: Floats, steps: slice = slice(None)) -> Floats:
        """Repeat one value for each of the table's cells at this group's steps, or some of them."""
        offsets = self.offsets.clip(steps.start or 0, steps.stop)
        return values[self.cells.table.cells_of(self.group)].repeat(offsets[1:] - offsets[:-1])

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
    def mass(self) -> Floats:
        """The cell's weight times its survival."""
        mass = self.take(self.cells.survival, 1.0)
        mass *= self.of_cells(self.prevalence.weights)
        return mass

    @cached_property
    def _drops(self) -> Floats:
        return falls_within(self.mass, self.offsets[:-1])

    @property
    def levels(self) -> tuple[Handovers, ...]:
        """The levels of borrowing: none, the group's, or the group's and then the strata's."""
        return () if self.borrowing is None else self.borrowing.levels

    @cached_property
    def _runs(self) -> tuple[Integers, Integers, Integers]:
        """The runs of rows that have a step, with their first steps and their numbers of steps."""
        assert self.borrowing is not None
        starts = self.rows.searchsorted(self.borrowing.rows.start + self.borrowing.runs.starts)
        lengths = np.diff(starts, append=len(self.rows))
        kept = lengths.nonzero()[0]
        return kept, starts[kept], lengths[kept]

    def _at_steps(self, level: Handovers, by_period: Floats) -> Floats:
        runs, _, lengths = self._runs
        return by_period[level.period[runs]].repeat(lengths)

    def _by_period(self, level: Handovers, by_step: Floats) -> Floats:
        runs, starts, _ = self._runs
        sums = np.bincount(level.period[runs], np.add.reduceat(by_step, starts), len(level.scale))
        return sums.astype(float, copy=False)

    def scaled(self, masses: Floats, level: int = 0) -> Floats:
        """Turn the cells' own masses into the group's or, at `level` 1, into their strata's."""
        for x in self.levels[level:]:
            scale = self._at_steps(x, x.scale)
            masses = np.multiply(scale, masses, out=scale)
        return masses

    @cached_property
    def mass_per_subject(self) -> Floats:
        """The cell's mass for each unit of weight at risk."""
        return self.take(self.cells.mass_per_subject) * self.of_cells(self.prevalence.weights)

    def jumps(self, kind: str = "events", level: int = 0) -> Floats:
        """Return the share of the group that has one kind of event at each step.

        At `level` 1 that leaves out what the step's stratum has received from other strata.
        """
        table = self.cells.table
        if kind == "events" and table.competing is None:
            return self.scaled(self._drops, level)
        return self.scaled(self.mass_per_subject * self.take(table.sums[kind]), level)

    def curve(self, timeline: Timeline) -> Floats:
        """Return theta(t) = sum_z q_z S_z(t), or with competing risks 1 - sum_z q_z F_z(t)."""
        falls = self.jumps()
        end = self.levels[0].left[0] if self.levels else self.mass[self.offsets[1:] - 1].sum()
        if self.cells.table.competing is not None:
            end += self.jumps("competing").sum()
        curve = timeline.before_end(falls, end)
        # Until the first event the curve is exact, whatever rounding did to the weights' sum.
        curve[: timeline.positions.min(where=falls != 0, initial=timeline.size)] = 1.0
        return curve if self.cells.can_rise else np.minimum(curve, 1.0, out=curve)

    @property
    def theta(self) -> Function:
        """The name of the group's curve."""
        return Function(self.group, "theta")

    @cached_property
    def _shared(self) -> dict[int, Polynomial]:
        """What a vector's components multiply, apart from the cell's own effect."""
        shared = {CURVE: Polynomial({(self.theta,): 1}), CONSTANT: Polynomial({(): 1})}
        if len(self.levels) == 2:
            shared[STRATUM] = Polynomial({(Function(self.group, "M_a"),): 1})
        return shared

    def _combine(self, vector: Vector) -> Polynomial:
        return sum((self._shared[k] * x for k, x in vector.items()), Polynomial({}))

    def _closing_steps(self, level: Handovers) -> Integers:
        """Return, for each period, the last step of a cell that ends with it."""
        return self.offsets[level.closing_cell + 1] - 1

    @cached_property
    def _time_scales(self) -> list[TimeScale]:
        """The group's own time scale, and then that of each level's parts."""
        competing = (
            {} if self.cells.table.competing is None else {CONSTANT: self.jumps("competing")}
        )
        found = [TimeScale({}, competing, {}, {})]
        for depth, (level, whole) in enumerate(zip(self.levels, (CURVE, STRATUM), strict=False)):
            above, zeros = found[-1], np.zeros(len(level.scale))
            edges = {k: x[self._closing_steps(level)] for k, x in above.at_steps.items()}
            # L_s = M - P_s, where the whole's P_s adds up its areas in the periods so far.
            later = {whole: zeros + 1}
            for k, x in above.done.items():
                kept = level.scale * level.areas(zeros, edges.get(k, zeros))
                later[k] = -level.running(self._by_period(level, x) + kept)
            g, intercepts, handed_over = {}, {}, {}
            for k, x in later.items():
                intercepts[k], handed_over[k] = level.rescale(level.scale, edges.get(k, zeros), x)
                g[k] = self._at_steps(level, intercepts[k])
                if k in edges:
                    g[k] += self._at_steps(level, level.scale) * above.at_steps[k]
            drops = self.scaled(self._drops, depth + 1)
            done = {k: drops * x for k, x in g.items()}
            for k, x in competing.items():
                done[k] += x
            found.append(TimeScale(g, done, intercepts, handed_over))
        return found

    @cached_property
    def effects(self) -> tuple[Polynomial, Vector]:
        """The cells' M_z and P_j."""
        scale, m = self._time_scales[-1], self.mass
        done = {k: self.running(x.copy()) for k, x in scale.done.items()}
        if not self.levels:
            return Polynomial({(): m}) + self._combine(done), done
        P = {k: m * x for k, x in scale.at_steps.items()}
        donors = self.levels[-1].gives.nonzero()[0]
        ends, on_H = self.offsets[donors + 1] - 1, m.copy()
        on_H[ends] = 0.0
        for k, x in done.items():
            P[k] += x
            x[ends] += m[ends] * scale.handed_over[k][donors]
        H = Function(self.group, "H" if len(self.levels) == 1 else "H_a")
        return Polynomial({(H,): on_H}) + self._combine(done), P

    @cached_property
    def features(self) -> dict[int, Polynomial]:
        """What the components of a vector multiply."""
        return {MASS: self.effects[0]} | self._shared

    def dot(self, vector: Vector) -> Polynomial:
        """Return the function of time that a vector stands for."""
        return sum((self.features[k] * x for k, x in vector.items()), Polynomial({}))

    def _period_lengths(self, level: Handovers, places: Integers, ends: Integers | int) -> Integers:
        """Count the distinct times in each of a level's periods.

        `places` are those of the steps among these times, and `ends` where each whole's times end.
        """
        # At the time of a hand-over, the next period has begun.
        stops = places[self._closing_steps(level)]
        stops[level.offsets[1:] - 1] = ends
        return np.diff(stops, prepend=0)

    def functions(self, timeline: Timeline, theta: Floats) -> dict[Function, Floats]:
        """Return the group's theta(t) and, with borrowing, its H(t), given the first."""
        functions = {self.theta: theta}
        if self.levels:
            level, intercepts = self.levels[0], self._time_scales[1].intercepts
            H = self._combine(intercepts) + Polynomial({(): level.scale})
            lengths = self._period_lengths(level, timeline.positions, len(theta))
            functions[Function(self.group, "H")] = H.repeat(lengths).evaluate(functions)
        return functions

    def with_strata(self, timeline: Timeline) -> Timeline:
        """Add each stratum's M_a and H_a to the group's timeline, if it borrows within strata."""
        if len(self.levels) < 2:
            return timeline
        (across, within), scale = self.levels, self._time_scales[1]
        nested = StratifiedTimeline.of(timeline, within.whole)
        offsets = nested.of_strata.offsets
        # The value of a unit of the stratum's mass: the group's H, until it has been handed over.
        ends = nested.places[self._closing_steps(within)[within.offsets[1:] - 1]]
        stratum = np.arange(len(ends)).repeat(np.diff(offsets))
        ended = np.arange(len(stratum)) >= np.where(across.gives, ends, offsets[1:])[stratum]
        value = Polynomial({(Function(self.group, "H"),): 1.0 - ended})
        value += self._combine({k: x[stratum] * ended for k, x in scale.handed_over.items()})
        mass = nested.within_before_end(self.scaled(self._drops, 1), within.left)
        M = value * mass + self._combine({k: nested.running(x) for k, x in scale.done.items()})
        effect = {Function(self.group, "M_a"): M}
        lengths = self._period_lengths(within, nested.places, offsets[1:])
        intercepts = self._combine(self._time_scales[2].intercepts).repeat(lengths)
        H = value * within.scale.repeat(lengths) + intercepts.substitute(effect)
        return nested.defining(effect | {Function(self.group, "H_a"): H})
