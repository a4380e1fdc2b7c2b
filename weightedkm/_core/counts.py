"""The count table, which is all that the statistics need to know of the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from weightedkm._core.sorting import LONG_CELL
from weightedkm._naming import counted_noun, quoted
from weightedkm._ties import just_after, just_before
from weightedkm._types import Array, Floats, Integers, Label

# The ways to leave or join a risk set. A subject who comes back after an earlier row has
# "returned", and counts in "entered" too.
KINDS = ("censored", "events", "competing", "entered", "returned")
CENSORED, EVENT, COMPETING, ENTERED, RETURNED = range(len(KINDS))
EXITS = KINDS[:ENTERED]
# With sampling weights, each column has these two beside it.
SQUARES, HEADS = ":squares", ":heads"


@dataclass(frozen=True, eq=False)
class SubjectRecords:
    """A record of every exit and late entry, with the cluster or subject that it belongs to.

    Counts by time cannot say which influence values belong together. That matters only where
    subjects are clustered, or delayed entry meets sampling weights or competing events.
    """

    # One value a record: its row of the count table, its place in `KINDS`, and its cluster.
    row: Integers
    kind: Array
    cluster: Integers
    # What multiplies the influence of one unit of weight. None stands for 1.
    scale: Floats | None
    # Whether the user gave the clusters. If not, each subject is one.
    clustered: bool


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
    # One value a row.
    time: Floats
    # The summed weights of each of `KINDS` that occurs, and of each of several competing causes.
    sums: Mapping[str, Floats]
    records: SubjectRecords | None = None
    # The columns that define the cohorts, for messages.
    cohort_names: tuple[Label, ...] = ()

    @property
    def events(self) -> Floats:
        """Who has the event of interest at each row."""
        return self.sums["events"]

    @property
    def censored(self) -> Floats:
        """Who is censored at each row."""
        return self.sums["censored"]

    @property
    def competing(self) -> Floats | None:
        """Who has a competing event at each row."""
        return self.sums.get("competing")

    @property
    def entered(self) -> Floats | None:
        """Who comes under observation just after each row's time, which is above 0."""
        return self.sums.get("entered")

    @cached_property
    def failures(self) -> Floats:
        """Who has an event of any cause at each row."""
        return self.events if self.competing is None else self.events + self.competing

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the weights are sampling weights rather than repeats."""
        return "events" + SQUARES in self.sums

    @property
    def clustered(self) -> bool:
        """Whether the user gave clusters."""
        return self.records is not None and self.records.clustered

    def head_counts(self, kind: str) -> Floats:
        """Count the subjects of one kind at each row, whatever their sampling weights."""
        return self._column(kind, HEADS)

    def exits_at(self, rows: Integers) -> Floats:
        """Count the subjects who leave at some rows, in any way."""
        counts: Floats = np.sum(
            [self.head_counts(x)[rows] for x in EXITS if x in self.sums], axis=0
        )
        return counts

    def squares(self, kind: str) -> Floats:
        """Add up the squared weights of the subjects of one kind at each row."""
        return self._column(kind, SQUARES)

    def _column(self, kind: str, measure: str) -> Floats:
        if kind not in self.sums:
            return np.zeros(len(self.time))
        return self.sums.get(kind + measure, self.sums[kind])

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each cell."""
        return spans_of(self.offsets)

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
        return self._cell_total("")

    @cached_property
    def cell_squares(self) -> Floats:
        """The sum of the squared weights in each cell."""
        return self._cell_total(SQUARES) if self.has_sampling_weights else self.cell_weights

    @cached_property
    def cell_sizes(self) -> Floats:
        """The number of subjects in each cell."""
        return self._cell_total(HEADS) if self.has_sampling_weights else self.cell_weights

    @cached_property
    def cell_events(self) -> Floats:
        """The number of subjects in each cell who have the event."""
        return self.sum_by_cell(self.head_counts("events"))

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

    @cached_property
    def effective_cell_sizes(self) -> Floats:
        """Kish's effective size of each cell."""
        return self.cell_weights**2 / self.cell_squares

    def _cell_total(self, measure: str) -> Floats:
        total = self.sum_by_cell(self.sums["events" + measure])
        for kind, sign in (("censored", 1), ("competing", 1), ("returned", -1)):
            if kind in self.sums:
                total += sign * self.sum_by_cell(self.sums[kind + measure])
        return total

    def cells_of(self, group: int) -> slice:
        """Return the cells of one group."""
        first, stop = self.group.searchsorted([group, group + 1]).tolist()
        return slice(first, stop)

    def cell_of(self, group: Integers | int, cohort: Integers) -> Integers:
        """Return the cells of some groups' cohorts. One that a group lacks gets some other cell."""
        n_cohorts = len(self.cohort_labels)
        return (self.group * n_cohorts + self.cohort)[:-1].searchsorted(group * n_cohorts + cohort)

    def rows_of(self, group: int) -> slice:
        """Return the rows of one group."""
        cells = self.cells_of(group)
        return slice(int(self.offsets[cells.start]), int(self.offsets[cells.stop]))

    def sum_by_cell(self, rows: Floats) -> Floats:
        """Add up one value a row within each cell."""
        return np.add.reduceat(rows, self.offsets[:-1])

    def sum_by_group(self, cells: Floats) -> Floats:
        """Add up one value a cell, along the last axis, within each group."""
        return np.add.reduceat(cells, self.group_starts, axis=-1)

    def sum_before(self, rows: Floats, end: float | Floats) -> Floats:
        """Add up one value a row within each cell, over the times before `end`."""
        if len(self.time) < LONG_CELL * len(self.group):
            return self.sum_by_cell(rows * (self.time < self.horizon_of_rows(end)))
        ends = np.broadcast_to(end, len(self.group))
        cells = zip(self.spans, ends, strict=True)
        return np.array([rows[x][: self.time[x].searchsorted(own)].sum() for x, own in cells])

    def events_up_to(self, time: float | Floats) -> Floats:
        """Count each cell's events up to and at one time, or one for each cell."""
        return self.sum_before(self.head_counts("events"), np.nextafter(just_after(time), np.inf))

    def followed_to(self, time: float) -> tuple[Floats, Floats]:
        """Count each cell's subjects who are at risk at a time, and those censored before it."""
        earlier = self.time < just_before(time)
        net_exits = sum(map(self.head_counts, EXITS), -self.head_counts("entered"))
        censored = self.head_counts("censored")
        return self.sum_by_cell(net_exits * ~earlier), self.sum_by_cell(censored * earlier)

    def rows_at(self, cells: Integers, times: Floats) -> Integers:
        """Return each given cell's last row up to a time; the row before its first, if none."""
        rows, last = self.offsets[cells] - 1, self.last_rows[cells]
        # A binary search in all the cells at once.
        for power in reversed(range(int((last - rows).max(initial=0)).bit_length())):
            ahead = np.minimum(rows + (1 << power), last)
            rows = np.where(self.time[ahead] <= times, ahead, rows)
        return rows

    def to_rows(self, cells: Array) -> Array:
        """Repeat one value a cell for each of its rows."""
        return cells.repeat(np.diff(self.offsets))

    def horizon_of_rows(self, tau: float | Floats) -> float | Floats:
        """Make one horizon, or one for each cell, comparable with `time`."""
        return self.to_rows(tau) if isinstance(tau, np.ndarray) else tau

    def accumulate(self, ufunc: np.ufunc, rows: Floats, *, backward: bool = False) -> Floats:
        """Overwrite `rows` with its running sum or product within each cell."""
        return accumulate(ufunc, rows, self.spans, backward=backward)

    def describe_cell(self, cell: int) -> str:
        """Name a cell and its size for a message."""
        return f"{self.cell_name(cell)} ({counted_noun(self.cell_sizes[cell], 'subject')})"

    def cell_name(self, cell: int) -> str:
        """Name a cell for a message."""
        names = []
        if len(self.cohort_labels) > 1:
            names.append(
                f"cohort {quoted(self.cohort_labels[self.cohort[cell]], self.cohort_names)}"
            )
        if len(self.group_labels) > 1:
            names.append(f"group {quoted(self.group_labels[self.group[cell]])}")
        return " of ".join(names) or "the sample"

    def select_group(self, group: int) -> CountTable:
        """Return one group's counts, which share memory and cohort codes with this table."""
        cells, rows = self.cells_of(group), self.rows_of(group)
        return replace(
            self,
            group_labels=(self.group_labels[group],),
            group=np.zeros(cells.stop - cells.start, dtype=np.intp),
            cohort=self.cohort[cells],
            offsets=self.offsets[cells.start : cells.stop + 1] - rows.start,
            time=self.time[rows],
            sums={name: values[rows] for name, values in self.sums.items()},
            records=None,
        )


def spans_of(offsets: Integers) -> list[slice]:
    """Return the slices between offsets."""
    return [slice(start, stop) for start, stop in pairwise(offsets.tolist())]


def accumulate(
    ufunc: np.ufunc, rows: Floats, spans: list[slice], *, backward: bool = False
) -> Floats:
    """Overwrite `rows` with its running sum or product within each span."""
    # A loop, because differencing one long running sum would cost small cells their digits.
    for span in spans:
        part = rows[span][::-1] if backward else rows[span]
        ufunc.accumulate(part, out=part)
    return rows


def preceding(values: Floats, first: Integers, initial: float = 0.0) -> Floats:
    """Shift values one place on along the last axis. Each span's `first` place gets `initial`."""
    shifted = np.empty(values.shape)
    shifted[..., 1:] = values[..., :-1]
    shifted[..., first] = initial
    return shifted


def following(values: Floats, last: Integers) -> Floats:
    """Shift values one place back. Each span's `last` place gets 0."""
    shifted = np.empty_like(values)
    shifted[:-1] = values[1:]
    shifted[last] = 0.0
    return shifted


def falls_within(values: Floats, first: Integers) -> Floats:
    """Return how far each value lies below the one before it. A span's `first` place gets 0."""
    falls = np.empty_like(values)
    np.subtract(values[:-1], values[1:], out=falls[1:])
    falls[first] = 0.0
    return falls


def sum_later(values: Floats, offsets: Integers) -> Floats:
    """Add up, for each place, the values that come after it in its span."""
    return accumulate(np.add, following(values, offsets[1:] - 1), spans_of(offsets), backward=True)


def ranges(starts: Integers, lengths: Integers) -> tuple[Integers, Integers]:
    """Lay some ranges of integers end to end. Also return where each begins."""
    begins = lengths.cumsum() - lengths
    return np.arange(lengths.sum()) + (starts - begins).repeat(lengths), begins
