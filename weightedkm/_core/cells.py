"""The Kaplan-Meier curve of every cell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weightedkm._core.counts import CountTable
from weightedkm._step_function import StepFunction
from weightedkm._types import Floats


@dataclass(frozen=True, eq=False)
class CellCurves:
    """Product-limit curves, with one value for each row of the count table."""

    table: CountTable
    at_risk: Floats
    survival: Floats
    # One value a cell: where its risk set first empties, or infinity if its curve ends at 0.
    known_until: Floats

    def step_function(self, cell: int) -> StepFunction:
        """Return one cell's curve."""
        span = self.table.spans[cell]
        return StepFunction(self.table.time[span], self.survival[span], initial=1.0)

    @cached_property
    def greenwood(self) -> Floats:
        """Greenwood's d / (r (r - d)), and 0 where everyone at risk has the event."""
        terms = self.at_risk - self.table.events
        terms *= self.at_risk
        return np.divide(self.table.events, terms, out=terms, where=terms > 0)

    @cached_property
    def inverse_survivors(self) -> Floats:
        """One over the weight that outlives each row's events, and 0 where none does."""
        return divide_or_zero(np.ones_like(self.at_risk), self.at_risk - self.table.events)


def divide_or_zero(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, with 0 where the denominator is 0."""
    return np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=denominator > 0)


def cell_curves(table: CountTable) -> CellCurves:
    """Estimate every cell's curve.

    A subject censored at a time is at risk for its events. One who enters at that time is not.
    """
    leaving = table.events + table.censored
    if table.entered is not None:
        leaving -= table.entered
    at_risk = table.accumulate(np.add, leaving, backward=True)
    # Only entry rows can have nobody at risk, and they have no events.
    hazard = table.events / (at_risk if table.entered is None else np.maximum(at_risk, 1))
    survival = table.accumulate(np.multiply, np.subtract(1, hazard, out=hazard))

    last = table.last_rows
    known_until = np.where(survival[last] > 0, table.time[last], np.inf)
    if table.entered is not None:
        # A curve that drops to 0 while subjects have yet to enter is no better known than a gap.
        survivors = at_risk - table.events
        wiped_out = (survivors == 0) & (table.events > 0)
        empty = wiped_out | (survivors - table.censored + table.entered == 0)
        empty[last] = False
        gaps = np.minimum.reduceat(np.where(empty, table.time, np.inf), table.offsets[:-1])
        known_until = np.minimum(known_until, gaps)
    return CellCurves(table, at_risk, survival, known_until)
