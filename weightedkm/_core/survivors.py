"""How a cohort's own curve goes on once it has ended, in predictions and in tables by cohort.

Its survivors follow the two steps of borrowing. They fare as the survivors of their stratum do for
as long as it is followed, and then as those of the group. Among survivors at time t whose mass is
X(t), the share that is still free of any event at a later time s is X(s) / X(t).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from weightedkm._core.counts import sum_later
from weightedkm._core.curve_effects import CurveEffects
from weightedkm._core.kaplan_meier import divide_or_zero
from weightedkm._core.sorting import locate, sort_keys
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._ties import just_after
from weightedkm._types import Array, Floats, Integers


@dataclass(frozen=True, eq=False)
class Wholes:
    """Each of a group's strata, or the group itself, at the times at which its mass changes."""

    # For each cell, its whole. For each whole, when its follow-up ends and where its steps start.
    of_cell: Integers
    ends: Floats
    offsets: Integers
    # For each step: its `sort_keys`, the mass that has the event there, and the mass that has any
    # other later on.
    keys: Array
    events: Floats
    later_competing: Floats
    # The mass that is free of any event.
    mass: Floats

    @classmethod
    def of(cls, steps: CurveEffects, level: int, of_cell: Integers) -> Self:
        """Merge the steps of each whole's cells. `level` is 0 for the group, and 1 for strata."""
        places, whole, time = locate(
            of_cell.repeat(np.diff(steps.offsets)), steps.time, merged=True
        )
        offsets = np.append(0, np.bincount(whole).cumsum())
        left = np.bincount(of_cell, steps.mass[steps.offsets[1:] - 1]).astype(float)
        ends = np.full(len(left), np.inf)
        if steps.levels:
            handovers, cells = steps.levels[level], steps.cells.table.cells_of(steps.group)
            last_cell = handovers.closing_cell[handovers.offsets[1:] - 1]
            left, ends = handovers.left, steps.cells.last_times[cells][last_cell]
        events, competing = np.zeros((2, len(time)))
        events += np.bincount(places, steps.jumps("events", level))
        if steps.cells.table.competing is not None:
            competing += np.bincount(places, steps.jumps("competing", level))
        mass = sum_later(events + competing, offsets) + left[whole]
        keys = sort_keys(whole, time)
        return cls(of_cell, ends, offsets, keys, events, sum_later(competing, offsets), mass)

    def steps_at(self, cells: Integers, times: Floats) -> Integers:
        """Return the step in force in each cell's whole."""
        keys = sort_keys(self.of_cell[cells], just_after(times))
        return self.keys.searchsorted(keys, side="right") - 1


@dataclass(frozen=True, eq=False)
class Survivors:
    """What the survivors of one group's cells borrow. Cells are counted from the group's first."""

    # The strata, if there are any, and then the group.
    levels: tuple[Wholes, ...]

    @classmethod
    def of(cls, curves: WeightedCurves, group: int) -> Self:
        """Follow a group's survivors, and those of its strata."""
        steps, strata = curves.influence(group), curves.strata_of(group)
        within = () if strata is None else (Wholes.of(steps, 1, strata),)
        return cls((*within, Wholes.of(steps, 0, np.zeros(len(steps.offsets) - 1, dtype=np.intp))))

    def _joining(self, cells: Integers, times: Floats) -> Iterator[tuple[Wholes, Floats, Floats]]:
        """Yield each level, with the times at which some cells' survivors join it, and its 1 / X.

        That is 0 if it has no mass then, and they pass on to the next.
        """
        for level in self.levels:
            mass = level.mass[level.steps_at(cells, times)]
            yield level, times, divide_or_zero(np.ones(len(mass)), mass)
            ends = level.ends[level.of_cell[cells]]
            times = np.where(mass > 0, np.maximum(times, ends), times)

    def areas_after(self, times: Floats, tau: float) -> Floats:
        """Return the mean area up to `tau` of those who outlive a time, given one for each cell."""
        cells, share = np.arange(len(times)), np.ones(len(times))
        areas = np.maximum(tau - times, 0)
        for level, starts, inverse in self._joining(cells, times):
            lost = sum_later(level.events * np.maximum(tau - level.keys.imag, 0), level.offsets)
            areas -= share * inverse * lost[level.steps_at(cells, starts)]
            left = level.mass[level.offsets[level.of_cell + 1] - 1]
            share *= np.where(inverse > 0, inverse * left, 1.0)
        return areas

    def curve_after(self, cell: int, time: float, times: Floats) -> Floats:
        """Return the share of a cell's survivors at `time` who are spared the event to `times`."""
        cells, free, competing = np.array([cell]), np.ones(len(times)), np.zeros(len(times))
        for level, start, inverse in self._joining(cells, np.array([time])):
            if inverse > 0:
                first = level.steps_at(cells, start)
                steps = level.steps_at(cells.repeat(len(times)), np.maximum(times, start))
                competing += (
                    free * inverse * (level.later_competing[first] - level.later_competing[steps])
                )
                free *= level.mass[steps] / level.mass[first]
        return free + competing
