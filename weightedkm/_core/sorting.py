"""Sort records by cell and time, and find the distinct rows among them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import joblib
import numpy as np

from weightedkm._ties import near_ties, snap
from weightedkm._types import BLOCK, Array, Flags, Floats, Integers

# Sorting is bound by memory, so more threads than this gain little.
_MOST_THREADS = 4
# From this many rows a cell, a Python step for each cell costs less than it saves.
LONG_CELL = 1000
# Whole times of up to so many bits are never near ties, and fit in a key beside their cell.
_WHOLE_BITS = 31
# The cell and time of each distinct row, and its sums.
Counted = tuple[Array, Floats, dict[str, Floats]]


def count_flags(
    time: Array, event: Flags, group: Array, cohort: Array, n_groups: int, n_cohorts: int
) -> Counted:
    """Count unweighted events and censorings, without keeping track of which row went where."""
    n_cells = n_groups * n_cohorts
    if time.dtype.kind in "iu" and (bits := int(time.max()).bit_length()) <= _WHOLE_BITS:
        keys = _integer_keys(time, event, group, cohort, n_cohorts, bits, n_cells << bits + 1)
        return _count_keys(keys, bits, n_cells << bits + 1)
    cell = cell_codes(group, cohort, n_groups, n_cohorts)
    return _count_continuous(cell, time.astype(float, copy=False), event, n_cells)


def cell_codes(group: Array, cohort: Array, n_groups: int, n_cohorts: int) -> Array:
    """Give the cells numbers that sort by group and then cohort, in the smallest type."""
    kind = np.min_scalar_type(n_groups * n_cohorts)
    cell = group.astype(kind if kind.itemsize < 4 else np.intp)
    cell *= n_cohorts
    np.add(cell, cohort, out=cell, casting="unsafe")
    return cell


def locate(cell: Array, time: Array, *, merged: bool = False) -> tuple[Integers, Array, Floats]:
    """Return each record's distinct row, and the cell and time of those rows.

    `merged` says that near ties are equal already, as they are in a count table.
    """
    n_cells = int(cell.max()) + 1
    if time.dtype.kind in "iu" and n_cells * (width := int(time.max()) + 1) <= 2 * len(time):
        keys = np.multiply(cell, width, dtype=np.intp)
        np.add(keys, time, out=keys, casting="unsafe")
        used = np.zeros(n_cells * width, dtype=bool)
        used[keys] = True
        cell, time = np.divmod(used.nonzero()[0], width)
        return (used.cumsum() - 1).take(keys), cell, time.astype(float)
    time = time.astype(float, copy=False)
    runs = (np.empty(0), np.empty(0)) if merged else near_ties(time)
    order, cell, time = _sorted(cell.astype(np.min_scalar_type(n_cells), copy=False), time, runs)
    opens = opens_run(cell, time)
    rows = np.empty(len(time), dtype=np.intp)
    rows[order] = opens.cumsum() - 1
    return rows, cell[opens], time[opens]


def _sorted(
    cell: Array, time: Floats, runs: tuple[Floats, Floats]
) -> tuple[Integers, Array, Floats]:
    """Return the order of the records, and their cells and merged times in that order."""
    if int(cell.max()) * LONG_CELL > len(time):
        order = np.argsort(time)
        snap(time := time[order], *runs)
        by_cell = np.argsort(cell[order], kind="stable")
        return order[by_cell], cell[order[by_cell]], time[by_cell]
    # A cell at a time, because it then fits in the processor's cache.
    order, sizes = np.argsort(cell, kind="stable"), np.bincount(cell)
    time = time.take(order)
    for start, stop in pairwise([0, *sizes[sizes > 0].cumsum().tolist()]):
        within = time[start:stop].argsort()
        time[start:stop] = time[start:stop].take(within)
        order[start:stop] = order[start:stop].take(within)
        snap(time[start:stop], *runs)
    return order, np.arange(len(sizes), dtype=cell.dtype).repeat(sizes), time


def _merge(cell: Array, time: Floats, sums: dict[str, Array]) -> Counted:
    opens = opens_run(cell, time)
    n_repeats = len(time) - np.count_nonzero(opens)
    if n_repeats == 0:
        return cell, time, sums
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


def opens_run(first: Array, second: Array | None = None) -> Flags:
    """Mark the records that differ from the one before."""
    opens = np.empty(len(first), dtype=bool)
    opens[0] = True
    np.not_equal(first[1:], first[:-1], out=opens[1:])
    if second is not None:
        opens[1:] |= second[1:] != second[:-1]
    return opens


def sort_keys(pool: Integers, time: Floats) -> Array:
    """Return numbers that sort by pool and then by time, as NumPy's complex numbers do."""
    keys = pool.astype(complex)
    keys.imag = time
    return keys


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


def _count_keys(keys: Array, bits: int, n_keys: int) -> Counted:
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
        bounds = np.concatenate([opens_run(rows).nonzero()[0], [len(keys)]])
        running = np.zeros(len(keys) + 1, dtype=keys.dtype)
        (keys & 1).cumsum(out=running[1:])
        running = running[bounds]
        events = np.subtract(running[1:], running[:-1], dtype=float)
        censored = np.subtract(bounds[1:], bounds[:-1], dtype=float)
        censored -= events
        rows = rows[bounds[:-1]]
    time = (rows & (1 << bits) - 1).astype(float)
    return rows >> bits, time, {"events": events, "censored": censored}


def _count_continuous(cell: Array, time: Floats, event: Flags, n_cells: int) -> Counted:
    # Near ties in different cells count too, and only a sort of all the times finds them all.
    runs = near_ties(time)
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
    bounds = [0, *ends[-1, sizes > 0].tolist()]
    for_each_cell(np.ndarray.sort, np.split(keys, bounds[1:-1]))
    cell = np.arange(n_cells, dtype=cell.dtype).repeat(sizes)

    # A few cells at a time, so that they stay in the processor's cache. Rows only move forward.
    merged, (events, censored), size = keys.view(float), np.empty((2, len(time))), 0
    for start, stop in pairwise(_coarsen(bounds)):
        happened = (keys[start:stop] & one).astype(bool)
        part = (keys[start:stop] >> one).view(float)
        for one_cell in np.split(part, opens_run(cell[start:stop]).nonzero()[0][1:]):
            snap(one_cell, *runs)
        found = _merge(cell[start:stop], part, {"events": happened, "censored": ~happened})
        rows = slice(size, size := size + len(found[0]))
        cell[rows], merged[rows], events[rows], censored[rows] = *found[:2], *found[2].values()
    kept = [
        x[:size] if 2 * size > len(time) else x[:size].copy() for x in (merged, events, censored)
    ]
    return cell[:size], kept[0], {"events": kept[1], "censored": kept[2]}


def for_each_cell(work: Callable[[Array], None], parts: list[Array]) -> None:
    """Do some work on each cell's part of the rows, on a few threads if the parts are long."""

    def work_on(some: list[Array]) -> None:
        for part in some:
            work(part)

    n_threads = min(len(parts), sum(map(len, parts)) // (2 * BLOCK), _MOST_THREADS)
    if n_threads < 2 or (n_threads := min(n_threads, joblib.cpu_count())) < 2:
        return work_on(parts)
    # Dealt out back and forth in order of length, the threads' shares are about equal.
    parts, lap = sorted(parts, key=len, reverse=True), 2 * n_threads
    shares = [parts[k::lap] + parts[lap - 1 - k :: lap] for k in range(n_threads)]
    with ThreadPoolExecutor(n_threads) as threads:
        list(threads.map(work_on, shares))


def _coarsen(bounds: list[int]) -> list[int]:
    """Drop bounds so that the stretches between them are about a block long."""
    kept = np.unique(np.array(bounds) // (BLOCK // 2), return_index=True)[1]
    return sorted({*(bounds[k] for k in kept), bounds[-1]})
