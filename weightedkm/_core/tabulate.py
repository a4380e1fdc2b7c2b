"""Build count tables: from rows of subjects, or by regrouping another table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from weightedkm._core.counts import (
    COMPETING,
    ENTERED,
    HEADS,
    KINDS,
    RETURNED,
    SQUARES,
    CountTable,
    SubjectRecords,
)
from weightedkm._core.sorting import cell_codes, count_flags, locate, opens_run
from weightedkm._ties import just_after
from weightedkm._types import BLOCK, Array, Flags, Floats, Integers, Label


@dataclass(frozen=True, eq=False)
class Links:
    """How rows continue one another, where a subject has several."""

    # The row is not its subject's first.
    returning: Flags
    # The row's exit, or its entry, is only a cut: the same weight goes on at once.
    continued: Flags
    resumed: Flags


def tabulate(
    time: Array,
    event: Array,
    group: Array,
    cohort: Array,
    group_labels: Sequence[Label],
    cohort_labels: Sequence[Label],
    *,
    weight: Floats | None = None,
    weight_squares: Floats | None = None,
    subjects: Floats | None = None,
    entry: Array | None = None,
    cluster: Array | None = None,
    links: Links | None = None,
) -> CountTable:
    """Count checked rows. `group` and `cohort` index the labels, and unused labels are dropped.

    `event` is a flag, or a status in which 2 and above are competing causes. Sampling weights come
    with `weight_squares` and `subjects`. An integer `time` is fastest.
    """
    shape, labels = (len(group_labels), len(cohort_labels)), (group_labels, cohort_labels)
    plain = event.dtype.kind == "b" and weight is None and entry is None and cluster is None
    # The fast paths keep a counter for every cell, empty or not.
    if plain and shape[0] * shape[1] <= max(BLOCK, len(time)):
        return assemble(*count_flags(time, event, group, cohort, *shape), *labels)

    status = event.view(np.uint8) if event.dtype.kind == "b" else event
    n_causes = int(status.max())
    kind = np.minimum(status, COMPETING) if n_causes > COMPETING else status
    source, kind, time = _moves(kind, time, entry, links)
    row, cell, time = locate(cell_codes(group, cohort, *shape)[source], time)
    measures = {"": None if weight is None else weight[source]}
    if weight_squares is not None and subjects is not None:
        measures |= {SQUARES: weight_squares[source], HEADS: subjects[source]}
    sums = _sums(row, len(time), kind, measures)
    if n_causes > COMPETING:
        for cause in range(COMPETING, n_causes + 1):
            chosen = (status[source] == cause) & (kind == COMPETING)
            weights = chosen if weight is None else chosen * weight[source]
            sums[f"cause {cause}"] = np.bincount(row, weights, len(time)).astype(float)

    records = None
    if cluster is not None:
        codes = cluster[source].astype(np.intp, copy=False)
        records = SubjectRecords(row, kind, codes, measures[""], clustered=True)
    elif "entered" in sums and (SQUARES in measures or "competing" in sums):
        squares = measures.get(SQUARES, measures[""])
        scale = None if squares is None else np.sqrt(squares)
        records = SubjectRecords(row, kind, np.arange(len(status))[source], scale, clustered=False)
    return assemble(cell, time, sums, *labels, records)


def _moves(
    kind: Array, time: Array, entry: Array | None, links: Links | None
) -> tuple[Integers | slice, Array, Array]:
    """List the exits and then the late entries: the row, kind and time of each."""
    if entry is None:
        return slice(None), kind, time
    exits, late = np.arange(len(time)), entry > 0
    joins = np.full(len(time), ENTERED, dtype=kind.dtype)
    if links is not None:
        exits, late = exits[~links.continued], late & ~links.resumed
        joins[links.returning] = RETURNED
    source = np.append(exits, late.nonzero()[0])
    return source, np.append(kind[exits], joins[late]), np.append(time[exits], entry[late])


def _sums(
    row: Integers, n_rows: int, kind: Array, measures: dict[str, Floats | None]
) -> dict[str, Floats]:
    n_kinds = max(int(kind.max()) + 1, COMPETING)
    slot = np.multiply(kind, n_rows, dtype=np.intp)
    slot += row
    sums = {}
    for measure, weights in measures.items():
        columns = np.bincount(slot, weights, n_kinds * n_rows).astype(float, copy=False)
        columns = columns.reshape(n_kinds, n_rows)
        if n_kinds > RETURNED:
            columns[ENTERED] += columns[RETURNED]
        for position, column in enumerate(columns):
            if position < COMPETING or column.any():
                sums[KINDS[position] + measure] = column
    return sums


def assemble(
    cell: Array,
    time: Floats,
    sums: dict[str, Floats],
    group_labels: Sequence[Label],
    cohort_labels: Sequence[Label],
    records: SubjectRecords | None = None,
) -> CountTable:
    """Build the table from distinct rows sorted by cell and time."""
    starts = opens_run(cell).nonzero()[0]
    group, cohort = np.divmod(cell[starts].astype(np.intp), len(cohort_labels))
    group, group_labels = drop_unused(group, group_labels)
    cohort, cohort_labels = drop_unused(cohort, cohort_labels)
    offsets = np.concatenate([starts, [len(time)]])
    return CountTable(group_labels, cohort_labels, group, cohort, offsets, time, sums, records)


def drop_unused(codes: Integers, labels: Sequence[Label]) -> tuple[Integers, tuple[Label, ...]]:
    """Renumber `codes` so that every label is in use."""
    used = np.bincount(codes).nonzero()[0]
    renumbered = codes if len(used) == used[-1] + 1 else used.searchsorted(codes)
    return renumbered, tuple([labels[code] for code in used.tolist()])


def regroup(
    table: CountTable, groups: Integers, labels: Sequence[Label], *, cohorts: bool = False
) -> CountTable:
    """Give each group a new code, or -1 to leave it out. With `cohorts`, merge those too."""
    cohort_labels = ("all",) if cohorts else table.cohort_labels
    cells = groups[table.group] * len(cohort_labels) + table.cohort * (not cohorts)
    return merge_cells(table, cells, labels, cohort_labels)


def merge_cells(
    table: CountTable, cells: Integers, labels: Sequence[Label], cohort_labels: Sequence[Label]
) -> CountTable:
    """Give each cell a new code among these groups and cohorts, or one below 0 to leave it out."""
    cell = table.to_rows(cells)
    kept = slice(None) if cells.min() >= 0 else cell >= 0
    row, cell, time = locate(cell[kept], table.time[kept], merged=True)
    sums = {
        name: np.bincount(row, x[kept], len(time)).astype(float) for name, x in table.sums.items()
    }
    if (records := table.records) is not None:
        new_row = np.full(len(table.time), -1)
        new_row[kept] = row
        moves = new_row[records.row] >= 0
        records = replace(
            records,
            row=new_row[records.row[moves]],
            kind=records.kind[moves],
            cluster=records.cluster[moves],
            scale=None if records.scale is None else records.scale[moves],
        )
    return assemble(cell, time, sums, labels, cohort_labels, records)


def pool(table: CountTable, *, groups: bool = False, cohorts: bool = False) -> CountTable:
    """Merge the groups, the cohorts or both."""
    codes = np.arange(len(table.group_labels)) * (not groups)
    return regroup(table, codes, ("all",) if groups else table.group_labels, cohorts=cohorts)


def merge_after(table: CountTable, tau: float) -> CountTable:
    """Move all that happens after `tau` to the last time, which changes nothing up to it."""
    late = table.time > just_after(just_after(tau))
    if table.entered is not None or table.records is not None or not late.any():
        return table
    return merge_rows(replace(table, time=np.where(late, table.time.max(), table.time)), late)


def merge_rows(table: CountTable, chosen: Flags) -> CountTable:
    """Add up each cell's run of `chosen` rows into the first of them."""
    opens = ~chosen
    opens[1:] |= ~chosen[:-1]
    opens[table.offsets[:-1]] = True
    starts = opens.nonzero()[0]
    sums = {name: np.add.reduceat(x, starts) for name, x in table.sums.items()}
    offsets = starts.searchsorted(table.offsets)
    return replace(table, offsets=offsets, time=table.time[starts], sums=sums)


def stack(first: CountTable, second: CountTable) -> CountTable:
    """Join two one-group tables that share their cohort codes and have no records."""
    cohort, labels = drop_unused(np.concatenate([first.cohort, second.cohort]), first.cohort_labels)
    return CountTable(
        (*first.group_labels, *second.group_labels),
        labels,
        np.concatenate([first.group, second.group + 1]),
        cohort,
        np.concatenate([first.offsets, second.offsets[1:] + first.offsets[-1]]),
        np.concatenate([first.time, second.time]),
        {name: np.concatenate([x, second.sums[name]]) for name, x in first.sums.items()},
    )


def rows_within(whole: CountTable, part: CountTable) -> Integers:
    """Find one group's rows in the table that pools all groups."""
    return np.concatenate(
        [
            whole.offsets[z] - 1 + whole.time[whole.spans[z]].searchsorted(part.time[span], "right")
            for z, span in zip(part.cohort, part.spans, strict=True)
        ]
    )


def subtract(whole: CountTable, part: CountTable, label: Label) -> CountTable:
    """Take one group out of the table that pools all groups."""
    rows = rows_within(whole, part)
    sums = {name: values.copy() for name, values in whole.sums.items()}
    for name, values in part.sums.items():
        np.subtract.at(sums[name], rows, values)
    left = np.zeros(len(rows), dtype=bool)
    for kind in set(KINDS) & set(sums):
        anyone = sums.get(kind + HEADS, sums[kind])[rows] > 0
        left |= anyone
        if whole.has_sampling_weights:
            # Fractional weights can leave rounding residue where nobody is left.
            sums[kind][rows] *= anyone
            sums[kind + SQUARES][rows] *= anyone
    emptied = np.unique(rows[~left])
    kept = np.ones(len(whole.time), dtype=bool)
    kept[emptied] = False
    offsets = whole.offsets - emptied.searchsorted(whole.offsets)
    cells = np.diff(offsets).nonzero()[0]
    return CountTable(
        (label,),
        whole.cohort_labels,
        whole.group[cells],
        whole.cohort[cells],
        np.append(offsets[cells], offsets[-1]),
        whole.time[kept],
        {name: values[kept] for name, values in sums.items()},
    )
