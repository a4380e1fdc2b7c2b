"""The Kaplan-Meier or Aalen-Johansen curve of every cell.

At each time t_j of a cell, r_j subjects are at risk and d_j have an event of any cause. See
"The weighted curve" and "Competing risks" in docs/method.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weightedkm._core.counts import CountTable, preceding, ranges
from weightedkm._naming import time_text
from weightedkm._step_function import StepFunction
from weightedkm._types import Floats, Integers


@dataclass(frozen=True, eq=False)
class CellCurves:
    """Product-limit curves, with one value for each row of the count table."""

    table: CountTable
    at_risk: Floats
    # Free of events of any cause.
    survival: Floats
    # One value a cell: where its risk set first empties, or infinity if its curve ends at 0.
    known_until: Floats
    # One value a cell: the row at which its curve ends. That is its last, unless it was cut.
    last_rows: Integers
    # If thin tails were cut: how many subjects that censored early, in each cell.
    n_cut: Floats | None = None
    # For net survival: what takes the place of Greenwood's terms.
    variance_terms: Floats | None = None

    @property
    def can_rise(self) -> bool:
        """Whether the curves move between events too, as net survival does."""
        return self.variance_terms is not None

    def step_function(self, cell: int) -> StepFunction:
        """Return one cell's chance of being free of the event of interest."""
        span = self.table.spans[cell]
        return StepFunction(self.table.time[span], self.free_of_cause[span], initial=1.0)

    @cached_property
    def free_of_cause(self) -> Floats:
        """1 - F(t), with F(t) = sum of S(t_j-) d1_j / r_j (Aalen and Johansen, 1978)."""
        if self.table.competing is None:
            return self.survival
        return self.survival + self.table.accumulate(
            np.add, self.mass_per_subject * self.table.competing
        )

    @cached_property
    def survival_before(self) -> Floats:
        """S(t_j-)."""
        return preceding(self.survival, self.table.offsets[:-1], 1.0)

    def survival_before_rows(self, rows: Integers, cell: Integers) -> Floats:
        """Return S(t_j-) at a few rows, each of the given cell, without making the whole column."""
        return np.where(rows > self.table.offsets[cell], self.survival[rows - 1], 1.0)

    @cached_property
    def mass_per_subject(self) -> Floats:
        """S(t_j-) / r_j: what one event at t_j takes off the curve."""
        return divide_or_zero(self.survival_before, self.at_risk)

    @cached_property
    def greenwood(self) -> Floats:
        """h_j = d_j / (r_j (r_j - d_j)), and 0 where r_j = d_j (Greenwood, 1926)."""
        if self.variance_terms is not None:
            return self.variance_terms
        terms = self.at_risk - self.table.failures
        terms *= self.at_risk
        return np.divide(self.table.failures, terms, out=terms, where=terms > 0)

    @cached_property
    def inverse_survivors(self) -> Floats:
        """1 / (r_j - d_j), and 0 where r_j = d_j."""
        survivors = self.at_risk - self.table.failures
        return np.divide(1, survivors, out=survivors, where=survivors > 0)

    @cached_property
    def last_times(self) -> Floats:
        """When each cell is last observed."""
        return self.table.time[self.last_rows]

    @cached_property
    def rows_cut(self) -> Integers:
        """The table's rows that lie after the end of their cell's curve."""
        if self.n_cut is None:
            return np.empty(0, dtype=np.intp)
        return ranges(self.last_rows + 1, self.table.last_rows - self.last_rows)[0]

    def unknown_mass(self, scale: float | Floats = 1.0) -> Floats:
        """Return the share of each cell whose fate after its last time was not observed.

        That is the curve's last value or, if it falls to 0, what the censored subjects passed on
        to the last events. `scale` is the factor by which borrowing has raised the cell's mass.
        """
        table, last = self.table, self.last_rows
        before = self.survival_before_rows(last, np.arange(len(last)))
        inherited = scale * before - table.failures[last] / table.cell_weights
        # Without censoring nothing is passed on, whatever rounding or delayed entry leaves here.
        inherited *= (inherited > 0) & ((table.sum_by_cell(table.censored) > 0) | (scale > 1))
        return np.where(self.survival[last] > 0, scale * self.survival[last], inherited)

    def describe_limit(self, cell: int) -> str:
        """Say why a cell's curve is not known for longer."""
        time = self.known_until[cell]
        if self.n_cut is not None and self.n_cut[cell]:
            return f"{self.table.describe_cell(cell)} has a thin tail, cut at {time_text(time)}"
        if time < self.last_times[cell]:
            return (
                f"{self.table.describe_cell(cell)} has an empty risk set at {time_text(time)}, "
                "before its later subjects enter"
            )
        last = time_text(self.last_times[cell])
        return f"{self.table.describe_cell(cell)} is last observed at {last}"


def divide_or_zero(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, with 0 where the denominator is 0."""
    return np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=denominator > 0)


def cell_curves(table: CountTable) -> CellCurves:
    """Estimate S(t) = product over t_j <= t of (1 - d_j / r_j) (Kaplan and Meier, 1958).

    A subject censored at a time is at risk for its events. One who enters at that time is not.
    """
    failures = table.failures
    leaving = failures + table.censored
    if table.entered is None:
        at_risk, gaps = table.accumulate(np.add, leaving, backward=True), None
        hazard = failures / at_risk
    else:
        at_risk, gaps = _with_entry(table, leaving - table.entered)
        hazard = divide_or_zero(failures, at_risk)
    survival = table.accumulate(np.multiply, np.subtract(1, hazard, out=hazard))
    last = table.last_rows
    known_until = np.where(survival[last] > 0, table.time[last], np.inf)
    if gaps is not None:
        known_until = np.minimum(known_until, gaps)
    return CellCurves(table, at_risk, survival, known_until, last)


def _with_entry(table: CountTable, net_leaving: Floats) -> tuple[Floats, Floats]:
    """Return the weight at risk, and the time at which each cell's risk set empties too soon."""
    failing = table.head_counts("events") + table.head_counts("competing")
    net = table.head_counts("censored") - table.head_counts("entered")
    surviving = table.accumulate(np.add, failing + net, backward=True) - failing
    # Head counts decide who is left, since fractional weights do not cancel exactly.
    at_risk = table.accumulate(np.add, net_leaving, backward=True)
    at_risk = np.where(surviving > 0, at_risk, table.failures)
    # A curve that drops to 0 while subjects have yet to enter is no better known than a gap.
    empty = ((surviving == 0) & (failing > 0)) | (surviving == net)
    empty[table.last_rows] = False
    return at_risk, np.minimum.reduceat(np.where(empty, table.time, np.inf), table.offsets[:-1])


def first_time_at_or_below(times: Floats, values: Floats, level: float) -> float:
    """Return a quantile of a step curve, or infinity if the curve stays above the level."""
    # Rounding can leave a curve just above a level that it has reached.
    reached = values <= level + 1e-9
    return float(times[reached.argmax()]) if reached.any() else np.inf
