"""The count table, which is all that the statistics need to know of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from weightedkm._types import Array, Floats, Integers, Label

_SUMS = (
    "events",
    "censored",
    "entered",
    "event_squares",
    "censored_squares",
    "event_subjects",
    "censored_subjects",
)


@dataclass(frozen=True, eq=False)
class CountTable:
    """Events and censorings at each distinct time of each cell, a cell being a group's cohort.

    Rows are sorted by group, cohort and time. Cell ``k`` holds rows ``offsets[k]:offsets[k + 1]``
    and is never empty.
    """

    group_labels: Sequence[Label]
    cohort_labels: Sequence[Label]
    # One value a cell.
    group: Integers
    cohort: Integers
    offsets: Integers
    # One value a row: sums of weights.
    time: Floats
    events: Floats
    censored: Floats
    # With delayed entry: who comes under observation just after this time, which is above 0.
    entered: Floats | None = None
    # With sampling weights: sums of squared weights, and head counts.
    event_squares: Floats | None = None
    censored_squares: Floats | None = None
    event_subjects: Floats | None = None
    censored_subjects: Floats | None = None

    @property
    def sums(self) -> dict[str, Floats]:
        """The columns that add up when rows are merged."""
        return {name: x for name in _SUMS if (x := getattr(self, name)) is not None}

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the weights are sampling weights rather than repeats."""
        return self.event_squares is not None

    @property
    def event_heads(self) -> Floats:
        """How many subjects have the event at each row, whatever their sampling weights."""
        return self.events if self.event_subjects is None else self.event_subjects

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each cell."""
        return [slice(start, stop) for start, stop in pairwise(self.offsets.tolist())]

    @cached_property
    def last_rows(self) -> Integers:
        """The last row of each cell."""
        return self.offsets[1:] - 1

    @cached_property
    def group_starts(self) -> Integers:
        """The first cell of each group."""
        return self.group.searchsorted(np.arange(len(self.group_labels)))

    @cached_property
    def cell_weights(self) -> Floats:
        """The sum of the weights in each cell."""
        return self.sum_by_cell(self.events) + self.sum_by_cell(self.censored)

    @cached_property
    def cell_squares(self) -> Floats:
        """The sum of the squared weights in each cell."""
        return self._cell_total(self.event_squares, self.censored_squares)

    @cached_property
    def cell_sizes(self) -> Floats:
        """The number of subjects in each cell."""
        return self._cell_total(self.event_subjects, self.censored_subjects)

    @cached_property
    def cell_events(self) -> Floats:
        """The number of subjects in each cell who have the event."""
        return self.sum_by_cell(self.event_heads)

    @cached_property
    def group_sizes(self) -> Floats:
        """The number of subjects in each group."""
        return self.sum_by_group(self.cell_sizes)

    @cached_property
    def effective_sizes(self) -> Floats:
        """Kish's effective size of each group: its size, unless it has sampling weights."""
        if not self.has_sampling_weights:
            return self.group_sizes
        return self.sum_by_group(self.cell_weights) ** 2 / self.sum_by_group(self.cell_squares)

    def _cell_total(self, events: Floats | None, censored: Floats | None) -> Floats:
        if events is None or censored is None:
            return self.cell_weights
        return self.sum_by_cell(events + censored)

    def sum_by_cell(self, rows: Floats) -> Floats:
        """Add up one value a row within each cell."""
        return np.add.reduceat(rows, self.offsets[:-1])

    def sum_by_group(self, cells: Floats) -> Floats:
        """Add up one value a cell, along the last axis, within each group."""
        return np.add.reduceat(cells, self.group_starts, axis=-1)

    def to_rows(self, cells: Array) -> Array:
        """Repeat one value a cell for each of its rows."""
        return cells.repeat(np.diff(self.offsets))

    def horizon_of_rows(self, tau: float | Floats) -> float | Floats:
        """Make one horizon, or one for each cell, comparable with `time`."""
        return self.to_rows(tau) if isinstance(tau, np.ndarray) else tau

    def accumulate(self, ufunc: np.ufunc, rows: Floats, *, backward: bool = False) -> Floats:
        """Overwrite `rows` with its running sum or product within each cell."""
        # A loop, because differencing one long running sum would cost small cells their digits.
        for span in self.spans:
            part = rows[span][::-1] if backward else rows[span]
            ufunc.accumulate(part, out=part)
        return rows

    def describe_cell(self, cell: int) -> str:
        """Name a cell and its size for a message."""
        names = []
        if len(self.cohort_labels) > 1:
            names.append(f"cohort {self.cohort_labels[self.cohort[cell]]!r}")
        if len(self.group_labels) > 1:
            names.append(f"group {self.group_labels[self.group[cell]]!r}")
        size = int(self.cell_sizes[cell])
        return f"{' of '.join(names) or 'the sample'} ({size:,} subject{'s' * (size != 1)})"

    def select_group(self, group: int) -> CountTable:
        """Return one group's table, which shares memory and cohort codes with this one."""
        first, stop = self.group.searchsorted([group, group + 1])
        offsets = self.offsets[first : stop + 1]
        rows = slice(offsets[0], offsets[-1])
        sums: dict[str, Any] = {name: values[rows] for name, values in self.sums.items()}
        return replace(
            self,
            group_labels=(self.group_labels[group],),
            group=np.zeros(stop - first, dtype=np.intp),
            cohort=self.cohort[first:stop],
            offsets=offsets - offsets[0],
            time=self.time[rows],
            **sums,
        )
