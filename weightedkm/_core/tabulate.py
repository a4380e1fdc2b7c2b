"""Reduce rows of subjects to a count table."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from weightedkm._core.counts import CountTable
from weightedkm._ties import merge_near_ties, near_ties, snap
from weightedkm._types import BLOCK, Array, Flags, Floats, Integers, Label

_Sums = dict[str, Floats]
_Counted = tuple[Array, Floats, _Sums]


def tabulate(
    time: Array,
    event: Flags,
    group: Array,
    cohort: Array,
    group_labels: Sequence[Label],
    cohort_labels: Sequence[Label],
    *,
    weight: Floats | None = None,
    weight_squares: Floats | None = None,
    subjects: Floats | None = None,
    entry: Array | None = None,
) -> CountTable:
    """Count checked rows. `group` and `cohort` index the labels, and unused labels are dropped.

    Sampling weights come with `weight_squares` and `subjects`. An integer `time` is fastest.
    """
    n_cohorts = len(cohort_labels)
    n_cells = len(group_labels) * n_cohorts
    # The fast paths keep a counter for every cell, empty or not.
    if weight is not None or entry is not None or n_cells > max(BLOCK, len(time)):
        cell = group.astype(np.intp) * n_cohorts + cohort
        sums = _split_by_event(event, weight, weight_squares, subjects)
        counted = _count_weighted(cell, time.astype(float), sums, entry)
    elif time.dtype.kind in "iu" and n_cells << (bits := int(time.max()).bit_length()) < 1 << 53:
        keys = _integer_keys(time, event, group, cohort, n_cohorts, bits, n_cells << bits + 1)
        counted = _count_keys(keys, bits, n_cells << bits + 1)
    else:
        cell = group.astype(np.min_scalar_type(n_cells))
        cell *= n_cohorts
        np.add(cell, cohort, out=cell, casting="unsafe")
        counted = _count_continuous(cell, time.astype(float, copy=False), event, n_cells)
    return assemble(*counted, group_labels, cohort_labels)


def assemble(
    cell: Array,
    time: Floats,
    sums: _Sums,
    group_labels: Sequence[Label],
    cohort_labels: Sequence[Label],
) -> CountTable:
    """Build the table from distinct rows sorted by cell and time."""
    starts = _opens_run(cell).nonzero()[0]
    group, cohort = np.divmod(cell[starts].astype(np.intp), len(cohort_labels))
    group, group_labels = drop_unused(group, group_labels)
    cohort, cohort_labels = drop_unused(cohort, cohort_labels)
    offsets = np.concatenate([starts, [len(time)]])
    return CountTable(group_labels, cohort_labels, group, cohort, offsets, time, **sums)


def drop_unused(codes: Integers, labels: Sequence[Label]) -> tuple[Integers, tuple[Label, ...]]:
    """Renumber `codes` so that every label is in use."""
    used = np.bincount(codes).nonzero()[0]
    return used.searchsorted(codes), tuple([labels[code] for code in used.tolist()])


def sort_and_merge(cell: Array, time: Floats, sums: _Sums) -> _Counted:
    """Sort rows by cell and time, and add up those that share both."""
    order = np.argsort(time)
    order = order[np.argsort(cell[order].astype(np.min_scalar_type(cell.max())), kind="stable")]
    return _merge(cell[order], time[order], {name: x[order] for name, x in sums.items()})


def _merge(cell: Array, time: Floats, sums: dict[str, Array]) -> _Counted:
    opens = _opens_run(cell, time)
    n_repeats = len(time) - np.count_nonzero(opens)
    if n_repeats == 0:
        return cell, time, {name: x.astype(float, copy=False) for name, x in sums.items()}
    if n_repeats > len(time) // 8:
        starts = opens.nonzero()[0]
        merged = {name: np.add.reduceat(x, starts, dtype=float) for name, x in sums.items()}
        return cell[starts], time[starts], merged
    # reduceat is slow over runs of one, so a few repeats are added to their rows singly.
    repeats = (~opens).nonzero()[0]
    merged = {name: x[opens].astype(float, copy=False) for name, x in sums.items()}
    for name, x in sums.items():
        np.add.at(merged[name], repeats - np.arange(1, n_repeats + 1), x[repeats].astype(float))
    return cell[opens], time[opens], merged


def _opens_run(first: Array, second: Array | None = None) -> Flags:
    opens = np.empty(len(first), dtype=bool)
    opens[0] = True
    np.not_equal(first[1:], first[:-1], out=opens[1:])
    if second is not None:
        opens[1:] |= second[1:] != second[:-1]
    return opens


def _split_by_event(
    event: Flags, weight: Floats | None, squares: Floats | None, subjects: Floats | None
) -> _Sums:
    columns = {
        ("events", "censored"): np.ones(len(event)) if weight is None else weight,
        ("event_squares", "censored_squares"): squares,
        ("event_subjects", "censored_subjects"): subjects,
    }
    sums = {}
    for (if_event, if_censored), values in columns.items():
        if values is not None:
            sums[if_event], sums[if_censored] = values * event, values * ~event
    return sums


def _count_weighted(cell: Array, time: Floats, sums: _Sums, entry: Array | None) -> _Counted:
    if entry is not None and (late := np.flatnonzero(entry > 0)).size:
        entered = np.append(np.zeros(len(time)), (sums["events"] + sums["censored"])[late])
        sums = {name: np.append(x, np.zeros(len(late))) for name, x in sums.items()}
        sums["entered"] = entered
        cell, time = np.append(cell, cell[late]), np.append(time, entry[late])
    return sort_and_merge(cell, merge_near_ties(time), sums)


def _integer_keys(
    time: Array, event: Flags, group: Array, cohort: Array, n_cohorts: int, bits: int, n_keys: int
) -> Array:
    """Pack cell, time and event flag into one integer that sorts in that order."""
    keys: Array = np.empty(len(time), dtype=np.int32 if n_keys < 1 << 31 else np.int64)
    for start in range(0, len(time), BLOCK):
        rows = slice(start, start + BLOCK)
        key = keys[rows]
        key[:] = group[rows]
        key *= n_cohorts
        key += cohort[rows].astype(key.dtype)
        key <<= bits
        key += time[rows].astype(key.dtype)
        key <<= 1
        key += event[rows]
    return keys


def _count_keys(keys: Array, bits: int, n_keys: int) -> _Counted:
    if n_keys <= len(keys):
        block = max(BLOCK, 4 * n_keys)
        counts = np.zeros(n_keys, dtype=np.intp)
        for start in range(0, len(keys), block):
            counts += np.bincount(keys[start : start + block], minlength=n_keys)
        rows = (counts[::2] | counts[1::2]).nonzero()[0]
        events, censored = counts[1::2][rows].astype(float), counts[::2][rows].astype(float)
    else:
        keys.sort()
        rows = keys >> 1
        bounds = np.concatenate([_opens_run(rows).nonzero()[0], [len(keys)]])
        running = np.zeros(len(keys) + 1, dtype=keys.dtype)
        (keys & 1).cumsum(out=running[1:])
        running = running[bounds]
        events = np.subtract(running[1:], running[:-1], dtype=float)
        censored = np.subtract(bounds[1:], bounds[:-1], dtype=float)
        censored -= events
        rows = rows[bounds[:-1]]
    time = (rows & (1 << bits) - 1).astype(float)
    return rows >> bits, time, {"events": events, "censored": censored}


def _count_continuous(cell: Array, time: Floats, event: Flags, n_cells: int) -> _Counted:
    # Non-negative floats sort as their bits do, and the unused sign bit makes room for the
    # event flag. Sorting values is several times faster than sorting indices.
    one, block = np.uint64(1), max(BLOCK, 16 * n_cells)
    blocks = [slice(start, start + block) for start in range(0, len(time), block)]
    counts = np.array([np.bincount(cell[rows], minlength=n_cells) for rows in blocks])
    # Where each block's share of each cell ends, once the rows are in order of cell.
    ends = counts.T.cumsum().reshape(n_cells, -1).T
    keys = np.empty(len(time), dtype=np.uint64)
    for rows, count, end in zip(blocks, counts, ends, strict=True):
        places = (end - count.cumsum()).repeat(count)
        places += np.arange(len(places))
        packed = time[rows].view(np.uint64) << one | event[rows]
        keys[places] = packed[np.argsort(cell[rows], kind="stable")]

    sizes = counts.sum(axis=0)
    ties, happened, merged = near_ties(time), np.empty(len(time), dtype=bool), keys.view(float)
    for start, stop in pairwise([0, *ends[-1, sizes > 0].tolist()]):
        part = keys[start:stop]
        part.sort()
        np.bitwise_and(part, one, out=happened[start:stop], casting="unsafe")
        part >>= one
        snap(merged[start:stop], *ties, is_sorted=True)
    cell = np.arange(n_cells, dtype=cell.dtype).repeat(sizes)
    return _merge(cell, merged, {"events": happened, "censored": ~happened})
