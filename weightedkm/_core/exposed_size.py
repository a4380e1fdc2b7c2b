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

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weightedkm._core.counts import EXITS
from weightedkm._core.kaplan_meier import CellCurves, divide_or_zero
from weightedkm._core.rmst import Estimand
from weightedkm._core.sorting import opens_run
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._ties import just_after, just_before
from weightedkm._types import BLOCK, Array, Flags, Floats, Integers

# Where every group compared has this many events, its own variance is known well, and n* is n.
MANY_EVENTS = 100
_POWERS = (1, 2, 3)


def exposed_size(sums: Floats, n: Floats) -> Floats:
    """Return n* = sum(omega) / sum(omega u), or n if there is nothing to sum."""
    sizes: Floats = np.divide(sums[0], sums[1], out=n.copy(), where=sums[1] > 0)
    return sizes


def unevenness(sums: Floats) -> Floats:
    """Return the squared coefficient of variation of u, weighted by omega. It is 0 without sums."""
    mean, mean_square = sums[1:] / np.maximum(sums[0], 1e-300)
    squared_cv: Floats = np.maximum(mean_square / np.maximum(mean * mean, 1e-300) - 1, 0)
    return squared_cv


def event_importance(times: Floats, end: float | Floats, *, area: bool) -> Floats:
    """Return how an event's part in a variance depends on its time: as (tau - t)^2 for an area."""
    if area:
        return np.maximum(end - times, 0) ** 2
    return (times <= just_after(end)).astype(float)


def share_of_one(cells: CellCurves, rows: Integers, cell: Integers) -> Floats:
    """Return S(t-) / r at some rows, each of the given cell. It is 0 if nobody is at risk.

    With sampling weights, 1 / r is the sum of the squared weights at risk over their squared sum.
    """
    table, at_risk = cells.table, cells.at_risk[rows]
    shares = divide_or_zero(cells.survival_before_rows(rows, cell), at_risk)
    if table.has_sampling_weights:
        leaving = sum(map(table.squares, EXITS), -table.squares("entered"))
        shares *= divide_or_zero(table.accumulate(np.add, leaving, backward=True)[rows], at_risk)
    return shares


@dataclass(frozen=True, eq=False)
class Intervals:
    """Each cell's time up to a horizon, divided at its rows. Within an interval u is constant."""

    curves: WeightedCurves
    estimand: Estimand
    # One value an interval: the row at which it ends, that row's cell, and its time.
    rows: Integers
    cell: Integers
    time: Floats
    # Whether it is its cell's first, which starts at 0.
    is_first: Flags

    @classmethod
    def of(cls, curves: WeightedCurves, estimand: Estimand) -> Intervals:
        """Take each cell's rows up to the first that is past the horizon, or until it is cut."""
        table = curves.table
        is_first = np.zeros(len(table.time), dtype=bool)
        is_first[table.offsets[:-1]] = True
        kept = is_first.copy()
        kept[1:] |= (table.time <= table.horizon_of_rows(just_after(estimand.time)))[:-1]
        if curves.cells.n_cut is not None:
            kept[curves.cells.rows_cut] = False
        rows = kept.nonzero()[0]
        is_first = is_first[rows]
        return cls(curves, estimand, rows, is_first.cumsum() - 1, table.time[rows], is_first)

    def take(self, chosen: Integers | Flags | slice) -> Intervals:
        """Return the intervals of some whole cells."""
        columns = self.rows, self.cell, self.time, self.is_first
        return Intervals(self.curves, self.estimand, *(x[chosen] for x in columns))

    @property
    def horizon(self) -> float | Floats:
        """The horizon, or that of each interval's cell."""
        end = self.estimand.time
        return end[self.cell] if isinstance(end, np.ndarray) else end

    def at_start(self, at_end: Array, at_zero: Array | float) -> Array:
        """Return the value at the start of each interval, given those at the ends."""
        return np.where(self.is_first, at_zero, np.concatenate([at_end[:1], at_end[:-1]]))

    def sums(self, owner: Integers, q: Floats | float, omega: Floats) -> Floats:
        """Return the sums by owner, leaving out the times when nobody is at risk.

        `omega` lacks the factor q. If cells borrow it has three rows, which hold the borrowing
        factor once, twice and three times, since each u needs that factor too.
        """
        u = q * share_of_one(self.curves.cells, self.rows, self.cell)
        terms = np.array([u > 0, u, u * u])
        terms *= q * omega
        return np.add.reduceat(terms, opens_run(owner).nonzero()[0], axis=1)


def sort_keys(pool: Integers, time: Floats) -> Array:
    """Return numbers that sort by pool and then by time, as NumPy's complex numbers do."""
    keys: Array = pool + 1j * time
    return keys


def running_total(values: Floats) -> Floats:
    """Return the sums of the first 0, 1, 2 and more values."""
    total = np.zeros(len(values) + 1)
    values.cumsum(out=total[1:])
    return total


@dataclass(frozen=True, eq=False)
class PooledEvents:
    """When events happen in some pools, a pool being one cohort of the groups in one comparison."""

    # One value for each distinct time of each pool, in that order.
    pool: Integers
    time: Floats
    # f(t) (tau - t)^2, or f(t).
    omega: Floats
    # The position of the pool's first time.
    start: Integers

    @classmethod
    def of(cls, intervals: Intervals, pool: Integers) -> tuple[PooledEvents, Integers]:
        """Estimate each pool's curve. Also return the position at which each interval ends."""
        cells, rows = intervals.curves.cells, intervals.rows
        # Each group's intervals are in order already, so a stable sort has only to merge them.
        keys = sort_keys(pool, intervals.time)
        order = keys.argsort(kind="stable")
        distinct, position = opens_run(keys[order]), np.empty(len(order), dtype=np.intp)
        position[order] = distinct.cumsum() - 1
        order = order[distinct]
        pool, time = pool[order], intervals.time[order]
        sizes = np.bincount(pool)
        stop = sizes.cumsum()[pool]
        start = stop - sizes[pool]

        # Running sums go through all the pools at once, and each pool takes its own part of them.
        leaving = cells.at_risk[rows]
        leaving[:-1] -= leaving[1:] * ~intervals.is_first[1:]
        left = running_total(np.bincount(position, leaving).astype(float, copy=False))
        d = np.bincount(position, cells.table.failures[rows])
        # The bounds keep out a division by 0, and the log of 0 once a pool's last subject has died.
        r = np.maximum(left[stop] - left[:-1], d * (1 + 1e-15) + 1e-300)
        hazard = d / r
        log_survival = running_total(np.log1p(-hazard))
        if cells.table.competing is not None:
            hazard = np.bincount(position, cells.table.events[rows]) / r
        falls = hazard * np.exp(log_survival[:-1] - log_survival[start])
        end = intervals.horizon
        end = end[order] if isinstance(end, np.ndarray) else end
        omega = falls * event_importance(time, end, area=intervals.estimand.is_area)
        return cls(pool, time, omega, start), position

    @cached_property
    def total(self) -> Floats:
        """The `running_total` of omega."""
        return running_total(self.omega)

    def within(self, intervals: Intervals, position: Integers, factors: Floats | None) -> Floats:
        """Add up omega within each interval, as `Intervals.sums` takes it.

        `factors` are those of borrowing, at each of the pools' times.
        """
        stop = position + 1
        start = intervals.at_start(stop, self.start[position])
        if factors is None:
            return self.total[stop] - self.total[start]
        totals = (running_total(self.omega * factors**power) for power in _POWERS)
        return np.array([x[stop] - x[start] for x in totals])


def group_sums(curves: WeightedCurves, estimand: Estimand, compared: Integers) -> Floats:
    """Return the sums of the groups `compared`, which has a column for each comparison."""
    intervals = Intervals.of(curves, estimand)
    group = curves.table.group[intervals.cell]
    if compared.shape == (len(curves.table.group_labels), 1):
        # One comparison of all the groups, which needs no copy of their intervals.
        all_groups = np.arange(len(compared))[:, None]
        return _compare(intervals, group, 0, all_groups)[:, compared[:, 0]]
    counts = np.bincount(group)
    firsts, found = counts.cumsum() - counts, []
    # Many pairs are taken a block at a time, which changes no result.
    blocks = opens_run(counts[compared].sum(axis=0).cumsum() // BLOCK).nonzero()[0]
    for some in np.split(compared, blocks[1:], axis=1):
        lengths = counts[some.ravel()]
        member = np.arange(some.size).repeat(lengths)
        shifts = firsts[some.ravel()] + lengths - lengths.cumsum()
        chosen = np.arange(len(member)) + shifts[member]
        found.append(_compare(intervals.take(chosen), member, member % some.shape[1], some))
    return np.concatenate(found, axis=2)


def _compare(
    intervals: Intervals, member: Integers, comparison: Integers | int, compared: Integers
) -> Floats:
    """Return the sums of each `member`, which is a position in the flattened `compared`."""
    table = intervals.curves.table
    pool = comparison * len(table.cohort_labels) + table.cohort[intervals.cell]
    return member_sums(intervals, member, compared, *PooledEvents.of(intervals, pool))


def member_sums(
    intervals: Intervals,
    member: Integers,
    compared: Integers,
    events: PooledEvents,
    position: Integers,
) -> Floats:
    """Do the same, once the pooled events are known."""
    curves, table = intervals.curves, intervals.curves.table
    if curves.borrows and curves.cells.known_until.min() < just_before(intervals.estimand.time):
        # Each group has its own borrowing factors, so the rows of `compared` go one by one.
        comparison, omega = events.pool // len(table.cohort_labels), np.empty((3, len(member)))
        ends = member.searchsorted(np.arange(len(compared) + 1) * compared.shape[1])
        for groups, own in zip(compared, map(slice, ends, ends[1:]), strict=True):
            factors = curves.borrowing_factor(table.group_starts[groups[comparison]], events.time)
            omega[:, own] = events.within(intervals.take(own), position[own], factors)
    else:
        omega = events.within(intervals, position, None)
    sums = intervals.sums(member, curves.prevalence.weights[intervals.cell], omega)
    return sums.reshape(3, *compared.shape)


def cell_sums(curves: WeightedCurves, estimand: Estimand) -> Floats:
    """Return the sums of each cell on its own, for comparing the groups within a cohort."""
    intervals = Intervals.of(curves, estimand)
    events, position = PooledEvents.of(intervals, curves.table.cohort[intervals.cell])
    return intervals.sums(intervals.cell, 1.0, events.within(intervals, position, None))


def even_sums(curves: WeightedCurves, estimand: Estimand) -> Floats:
    """Return the sums of each group on its own, for which events are taken to be spread evenly.

    Here omega is the integral over time of the cell's mass, times (tau - t)^2 for an area.
    """
    intervals = Intervals.of(curves, estimand)
    group, degree = curves.table.group[intervals.cell], 3 if estimand.is_area else 1

    def integral(times: Floats, end: float | Floats) -> Floats:
        return (end**degree - np.maximum(end - times, 0) ** degree) / degree

    at_end = np.tile(integral(intervals.time, intervals.horizon), (3, 1))
    for k in range(len(curves.table.group_labels)) if curves.borrows else ():
        if (handovers := curves.handovers(k)) is not None:
            own = slice(*group.searchsorted([k, k + 1]))
            edges = integral(np.r_[0.0, handovers.times, np.inf], estimand.time)
            for row, power in zip(at_end, _POWERS, strict=True):
                scaled = running_total(handovers.scale**power * np.diff(edges))
                row[own] = np.interp(row[own], edges, scaled)
    omega = np.array([x - intervals.at_start(x, 0.0) for x in at_end])
    omega *= curves.cells.survival_before_rows(intervals.rows, intervals.cell)
    return intervals.sums(group, curves.prevalence.weights[intervals.cell], omega)


def rows_covering(cells: CellCurves, cell: Integers, times: Floats) -> Integers:
    """Return the row whose risk set each given cell has at a time, or its last if it has ended."""
    return np.minimum(cells.table.rows_at(cell, just_before(times)) + 1, cells.last_rows[cell])


def effective_at_risk(curves: WeightedCurves, group: int, times: Floats) -> Floats:
    """Return a group's n* if events came at one time only, so that omega is q.

    Where the curve is 1, that is Kish's effective number at risk. A cell that has ended counts as
    it last was, unless it has handed over its survivors. Late entrants say nothing of the time
    before, so with delayed entry it is at most the n* of evenly spread events.
    """
    cells, table = curves.cells, curves.table
    own = np.arange(len(table.group))[table.cells_of(group)]
    handed_over = np.full(len(table.group), np.inf)
    if (handovers := curves.handovers(group)) is not None:
        handed_over[handovers.donors] = cells.last_times[handovers.donors]
    found = []
    for some in np.array_split(times, min(len(times) * len(own) // BLOCK + 1, len(times))):
        cell, time = np.tile(own, len(some)), some.repeat(len(own))
        rows = rows_covering(cells, cell, time)
        q = curves.prevalence.weights[cell] * (time <= just_after(handed_over[cell]))
        q *= curves.borrowing_factor(cell, np.minimum(table.time[rows], time))
        u = q * share_of_one(cells, rows, cell)
        omega, omega_u = (x.reshape(len(some), -1).sum(axis=1) for x in (q * (u > 0), q * u))
        found.append(divide_or_zero(omega, omega_u))
    sizes = np.concatenate(found)
    for k, end in enumerate(times.tolist()) if table.entered is not None else ():
        sums = even_sums(curves, Estimand(end, is_area=False))[:, [group]]
        sizes[k] = min(sizes[k], exposed_size(sums, sizes[[k]])[0])
    return sizes
