"""The exposed size: how many fully followed subjects a group is worth where events happen.

A head count overstates a group that is followed for less long, enters late, or has few subjects in
the cohort where the events are. For group i, cohort z and time t,

    u_iz(t)     = q_iz S_iz(t-) / r_iz(t)     the share of the curve that one at risk stands for
    omega_iz(t) = q_iz f_z(t) (tau - t)^2     or q_iz f_z(t), for the curve at one time
    n*_i        = sum(omega) / sum(omega u)

where f_z is the fall of cohort z's curve, pooled over the groups that are compared. When borrowing,
q_iz is multiplied by the factor by which the cell's mass has grown. None of this needs an event in
the group itself. See "The exposed size" in docs/method.md.

The *sums* that these functions return are sum(omega), sum(omega u) and sum(omega u^2), along the
first axis. The third shows how uneven u is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from weightedkm._core.counts import EXITS, accumulate, following, preceding, ranges, spans_of
from weightedkm._core.kaplan_meier import CellCurves, divide_or_zero
from weightedkm._core.rmst import Estimand
from weightedkm._core.sorting import opens_run, sort_keys
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._ties import just_after, just_before
from weightedkm._types import BLOCK, Array, Floats, Integers

# Where every group compared has this many events, its own variance is known well, and n* is n.
MANY_EVENTS = 100
# How many times each of the three sums holds q, and any borrowing factor.
POWERS = np.array([[1], [2], [3]])
# Pools count as many if they outnumber their mean length by this factor. It changes no result.
_MANY_POOLS = 20
_TINY = 1e-300


def exposed_size(sums: Floats, n: Floats) -> Floats:
    """Return n* = sum(omega) / sum(omega u), or n if there is nothing to sum."""
    sizes: Floats = np.divide(sums[0], sums[1], out=n.copy(), where=sums[1] > 0)
    return sizes


def event_importance(times: Floats, end: float | Floats, *, area: bool) -> Floats:
    """Return how an event's part in a variance depends on its time: as (tau - t)^2 for an area."""
    if area:
        return np.maximum(end - times, 0) ** 2
    return (times <= just_after(end)).astype(float)


def share_of_one(cells: CellCurves) -> Floats:
    """Return S(t-) / r at each row, which is u without q. It is 0 if nobody is at risk.

    With sampling weights, 1 / r is the sum of the squared weights at risk over their squared sum.
    """
    table = cells.table
    if not table.has_sampling_weights:
        return cells.mass_per_subject
    leaving = sum(map(table.squares, EXITS), -table.squares("entered"))
    squares = table.accumulate(np.add, leaving, backward=True)
    return cells.mass_per_subject * divide_or_zero(squares, cells.at_risk)


def rows_covering(cells: CellCurves, cell: Integers, times: Floats) -> Integers:
    """Return the row whose risk set each given cell has at a time, or its last if it has ended."""
    return np.minimum(cells.table.rows_at(cell, just_before(times)) + 1, cells.last_rows[cell])


class Intervals(NamedTuple):
    """Some cells' rows. Each stands for the time since the row before, in which u is constant."""

    rows: Integers | slice
    # Where each cell's first and last rows lie among them.
    first: Integers
    last: Integers

    def increments(self, running: Floats) -> Floats:
        """Return what each interval adds to a sum that runs from its cell's start."""
        before = preceding(running, self.first)
        return np.subtract(running, before, out=before)

    def sums(self, cells: CellCurves, omega: Floats) -> Floats:
        """Return each cell's sums without q, leaving out the times when nobody is at risk.

        If cells borrow, `omega` has a row for each sum, with that power of the borrowing factor.
        """
        u = share_of_one(cells)[self.rows]
        terms = np.array([np.sign(u), u, u * u])
        terms *= omega
        return np.add.reduceat(terms, self.first, axis=1)


class PooledEvents(NamedTuple):
    """When events happen in some pools, a pool being one cohort of the groups in one comparison."""

    # The `sort_keys` of each pool's distinct times, and f(t) (tau - t)^2 or f(t) at each.
    keys: Array
    omega: Floats
    # Pool k lies at ``offsets[k]:offsets[k + 1]`` among them.
    offsets: Integers

    def within(self, intervals: Intervals, position: Integers, factors: Floats | None) -> Floats:
        """Add up omega within each interval, which ends at a `position` among the keys.

        `factors` are those of borrowing, at each of the keys.
        """
        if factors is None:
            return intervals.increments(_running(np.add, self.omega.copy(), self.offsets)[position])
        running = _running(np.add, (self.omega * factors**POWERS).T, self.offsets)
        return intervals.increments(running[position].T)


def pool_offsets(keys: Array) -> Integers:
    """Return where each pool starts among sorted keys, and where the last one ends."""
    changes = np.ones(len(keys) + 1, dtype=bool)
    np.not_equal(keys.real[1:], keys.real[:-1], out=changes[1:-1])
    return changes.nonzero()[0]


def _running(ufunc: np.ufunc, values: Floats, offsets: Integers, step: int = 1) -> Floats:
    """Overwrite values with their running sum or product in each pool, backward if `step` is -1."""
    if len(offsets) ** 2 < _MANY_POOLS * len(values):
        return accumulate(ufunc, values, spans_of(offsets), backward=step < 0)
    # The pairs of many groups make many short pools, so the loop is over the places in them.
    at, left = offsets[:-1] if step > 0 else offsets[1:] - 1, np.diff(offsets) - 1
    while (goes_on := left > 0).any():
        at, left = at[goes_on] + step, left[goes_on] - 1
        values[at] = ufunc(values[at - step], values[at])
    return values


def pool_events(
    cells: CellCurves, estimand: Estimand, intervals: Intervals, pool: Integers
) -> tuple[PooledEvents, Integers]:
    """Estimate the curve of each pool of cells. Also return where each interval ends in it."""
    table, (rows, first, last) = cells.table, intervals
    keys = sort_keys(pool.repeat(last - first + 1), table.time[rows])
    # Each group's rows are in order already, so a stable sort has only to merge them.
    order = keys.argsort(kind="stable")
    distinct, position = opens_run(keys := keys[order]), np.empty(len(keys), dtype=np.intp)
    position[order] = distinct.cumsum() - 1
    offsets = pool_offsets(keys := keys[distinct])

    def pooled(by_row: Floats) -> Floats:
        return np.bincount(position, by_row).astype(float, copy=False)

    at_risk = cells.at_risk[rows]
    leaving = at_risk - following(at_risk, last)
    d = pooled(table.failures[rows])
    # Fractional weights do not cancel exactly, so r is kept from falling below d.
    r = np.maximum(_running(np.add, pooled(leaving), offsets, -1), d + _TINY)
    hazard = d / r
    # f(t) = S(t-) d / r, with d for the event of interest alone.
    falls = hazard if table.competing is None else pooled(table.events[rows]) / r
    survival = _running(np.multiply, 1 - hazard, offsets)
    falls *= preceding(survival, offsets[:-1], 1.0)
    end = estimand.time
    if isinstance(end, np.ndarray):
        end = table.to_rows(end)[rows][order[distinct]]
    falls *= event_importance(keys.imag, end, area=estimand.is_area)
    return PooledEvents(keys, falls, offsets), position


def all_rows(cells: CellCurves) -> Intervals:
    """Return every cell's intervals."""
    return Intervals(slice(None), cells.table.offsets[:-1], cells.table.last_rows)


def cell_sums(cells: CellCurves, estimand: Estimand) -> Floats:
    """Return each cell's sums without q or borrowing, if all the groups are compared."""
    intervals = all_rows(cells)
    events, position = pool_events(cells, estimand, intervals, cells.table.cohort)
    return intervals.sums(cells, events.within(intervals, position, None))


def group_sums(curves: WeightedCurves, estimand: Estimand, compared: Integers) -> Floats:
    """Return the sums of the groups `compared`, which has a column for each comparison."""
    cells, table = curves.cells, curves.table
    borrows = curves.borrows and cells.known_until.min() < np.max(estimand.time)
    if compared.shape == (len(table.group_labels), 1) and not borrows:
        by_cell = cell_sums(cells, estimand) * curves.prevalence.weights**POWERS
        return table.sum_by_group(by_cell)[:, compared]
    # Each comparison gets its own copy of its groups' rows, as far as the first past the horizon.
    every_cell = np.arange(len(table.group))
    n_rows = table.rows_at(every_cell, just_after(estimand.time) + 0 * cells.last_times) + 2
    n_rows = np.minimum(n_rows, table.offsets[1:]) - table.offsets[:-1]
    n_cells, found = np.bincount(table.group), []
    # Many pairs are taken a block at a time, which changes no result.
    blocks = table.sum_by_group(n_rows.astype(float))[compared].sum(axis=0).cumsum() // BLOCK
    for some in np.split(compared, opens_run(blocks).nonzero()[0][1:], axis=1):
        cell, starts = ranges(table.group_starts[some.ravel()], n_cells[some.ravel()])
        rows, first = ranges(table.offsets[cell], n_rows[cell])
        intervals = Intervals(rows, first, first + n_rows[cell] - 1)
        comparison = np.indices(some.shape)[1].ravel().repeat(n_cells[some.ravel()])
        pool = comparison * len(table.cohort_labels) + table.cohort[cell]
        events, position = pool_events(cells, estimand, intervals, pool)
        if borrows:
            omega = _with_borrowing(curves, some, events, position, intervals, first[starts])
        else:
            omega = events.within(intervals, position, None)
        by_cell = intervals.sums(cells, omega) * curves.prevalence.weights[cell] ** POWERS
        found.append(np.add.reduceat(by_cell, starts, axis=1).reshape(3, *some.shape))
    return np.concatenate(found, axis=2)


def _with_borrowing(
    curves: WeightedCurves,
    compared: Integers,
    events: PooledEvents,
    position: Integers,
    intervals: Intervals,
    starts: Integers,
) -> Floats:
    """Add up omega with each group's own factors. `starts` has each group's first interval."""
    table, parts = curves.table, []
    comparison, cohort = np.divmod(events.keys.real.astype(np.intp), len(table.cohort_labels))
    edges = np.append(starts[:: compared.shape[1]], len(position))
    for groups, own in zip(compared, spans_of(edges), strict=True):
        factors = curves.borrowing_factor(
            table.cell_of(groups[comparison], cohort), events.keys.imag
        )
        cells = slice(*intervals.first.searchsorted([own.start, own.stop]))
        some = Intervals(own, intervals.first[cells] - own.start, intervals.last[cells] - own.start)
        parts.append(events.within(some, position[own], factors))
    return np.hstack(parts)


def even_sums(curves: WeightedCurves, estimand: Estimand) -> Floats:
    """Return the sums of each group on its own, for which events are taken to be spread evenly.

    Here omega is the integral over time of the cell's mass, times (tau - t)^2 for an area.
    """
    cells, table, degree = curves.cells, curves.table, 3 if estimand.is_area else 1

    def integral(times: Floats, end: float | Floats) -> Floats:
        total: Floats = end**degree - np.maximum(end - times, 0) ** degree
        return total / degree

    running = np.tile(integral(table.time, table.horizon_of_rows(estimand.time)), (3, 1))
    for group in range(len(table.group_labels)) if curves.borrows else ():
        if (borrowing := curves.borrowing(group)) is not None:
            for power, own in enumerate(running[:, borrowing.rows], start=1):
                borrowing.integrate_scale(own, power)
    intervals = all_rows(cells)
    by_cell = intervals.sums(cells, intervals.increments(running) * cells.survival_before)
    return table.sum_by_group(by_cell * curves.prevalence.weights**POWERS)


def effective_at_risk(curves: WeightedCurves, group: int, times: Floats) -> Floats:
    """Return a group's n* if events came at one time only, so that omega is q.

    Where the curve is 1, that is Kish's effective number at risk. A cell that has ended counts as
    it last was, unless it has handed over its survivors. Late entrants say nothing of the time
    before, so with delayed entry it is at most the n* of evenly spread events.
    """
    cells, table, shares = curves.cells, curves.table, share_of_one(curves.cells)
    own = np.arange(len(table.group))[table.cells_of(group)]
    handed_over = np.full(len(table.group), np.inf)
    if (borrowing := curves.borrowing(group)) is not None:
        handed_over[borrowing.donors] = cells.last_times[borrowing.donors]
    found = []
    for some in np.array_split(times, min(len(times) * len(own) // BLOCK + 1, len(times))):
        cell, time = np.tile(own, len(some)), some.repeat(len(own))
        rows = rows_covering(cells, cell, time)
        q = curves.prevalence.weights[cell] * (time <= just_after(handed_over[cell]))
        q *= curves.borrowing_factor(cell, np.minimum(table.time[rows], time))
        u = q * shares[rows]
        omega, omega_u = (x.reshape(len(some), -1).sum(axis=1) for x in (q * (u > 0), q * u))
        found.append(divide_or_zero(omega, omega_u))
    sizes = np.concatenate(found)
    for k, end in enumerate(times.tolist()) if table.entered is not None else ():
        sums = even_sums(curves, Estimand(end, is_area=False))[:, [group]]
        sizes[k] = min(sizes[k], exposed_size(sums, sizes[[k]])[0])
    return sizes
