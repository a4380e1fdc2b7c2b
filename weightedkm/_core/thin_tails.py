"""Thin tails: where a cell's curve hangs on its last few subjects, each of whom stands for many.

A curve that borrows cuts such a tail off, and any curve warns when one event moves it far. See
"Thin tails" in docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.borrowing import Periods
from weightedkm._core.counts import CENSORED, EXITS
from weightedkm._core.horizon import MOST_AT_STAKE
from weightedkm._core.kaplan_meier import CellCurves, divide_or_zero
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._naming import time_text
from weightedkm._ties import just_after, just_before
from weightedkm._types import Flags, Floats, Integers
from weightedkm.exceptions import FollowUpWarning

# With this many at risk, one death takes about 3% off a cell's curve.
MIN_AT_RISK = 30
# The factor in conditions 2 and 3. Under steady loss it takes until 99% are censored to reach it.
# The conditions are strict, so rounding must not tip an exact tie.
THINNING = 10 * (1 + 1e-9)
# Condition 4. A tail is real follow-up if this many of it are seen alive this many times later.
SEEN_ALIVE, LATER = 3, 1.5
# One event is warned of if it moves a value by over 2 points, which shows in a plot, and by over
# ten subjects' shares, which a small sample alone does not explain.
LARGE_STEP, _MANY_SHARES = 0.02, 10 * (1 + 1e-9)
# So are, together, the events among a cell's last ten at risk that each count for over three.
_LAST_FEW, _SEVERAL_SHARES = 10, 3


def thin_from(
    cells: CellCurves, counted: Flags, min_at_risk: int, seen_alive: float = SEEN_ALIVE
) -> Floats:
    """Return the first time at which each cell is thin, or infinity.

    Let r(t) be at risk just after t, and u(t) = n S(t) / r(t) the number that each stands for. A
    cell is thin at one of its times if

        1. 0 < r(t) < min_at_risk,
        2. u(t) > 10 u(t / 2),
        3. u(t) > 10 U(t), with U = sum(n S) / sum(r) over the group's other cells with r > 0, and
        4. fewer than three of its subjects are censored after 1.5 t.
    """
    table, thin = cells.table, np.full(len(counted), np.inf)
    if table.entered is not None or min_at_risk == 1 or len(table.cohort_labels) == 1:
        return thin
    # u starts at 1 and never falls, so condition 2 can hold only in a cell where it ends above 10.
    last, first = table.last_rows, table.offsets[:-1]
    final_u = table.cell_weights * cells.survival[last - 1] / cells.at_risk[last]
    suspects = (counted & (last > first) & (final_u > THINNING)).nonzero()[0]
    if len(suspects) == 0:
        return thin

    # The rows that can meet condition 1: going back from the one before each suspect's last.
    back = np.arange(1, min(min_at_risk, int((last - first).max()) + 1))
    rows = last[suspects, None] - back
    in_cell = rows >= first[suspects, None]
    following = np.where(in_cell, rows + 1, 0)
    n_left = table.exits_at(following).cumsum(axis=1)
    # Going back likewise, the time at which the censored first number three.
    enough = (table.head_counts("censored")[following] * in_cell).cumsum(axis=1) >= seen_alive
    seen_until = (table.time[following] * enough).max(axis=1, keepdims=True)
    unseen: Flags = seen_until <= just_after(LATER * table.time[rows * in_cell])
    suspect, place = (in_cell & (n_left < min_at_risk) & unseen).nonzero()
    cell, rows = suspects[suspect], rows[suspect, place]

    def u(rows: Integers) -> Floats:
        return table.cell_weights[cell] * cells.survival[rows] / cells.at_risk[rows + 1]

    cell, rows = cell[possible := u(rows) > THINNING], rows[possible]
    halfway = table.rows_at(cell, just_after(table.time[rows] / 2))
    collapsing = u(rows) > THINNING * np.where(halfway < first[cell], 1.0, u(halfway))
    cell, rows = cell[collapsing], rows[collapsing]
    if len(rows) == 0:
        return thin
    outnumbered = u(rows) > THINNING * _u_of_others(cells, counted, cell, rows)
    np.minimum.at(thin, cell[outnumbered], table.time[rows[outnumbered]])
    return thin


def _u_of_others(cells: CellCurves, counted: Flags, cell: Integers, rows: Integers) -> Floats:
    """Return U at some rows, each of the given cell. It is infinite if nobody else is at risk."""
    table, found = cells.table, np.empty(len(rows))
    for group in set(table.group[cell].tolist()):
        asked, members = table.group[cell] == group, table.cells_of(group)
        at, times = rows[asked], np.sort(table.time[rows[asked]])
        periods = Periods.of(table, group, times)
        run_cell, start = (
            members.start + periods.cell,
            table.offsets[members.start] + periods.starts,
        )
        stop = start + periods.lengths
        goes_on, weight = stop <= table.last_rows[run_cell], counted[run_cell]
        # What each run of rows takes off the three sums. A cell leaves them at its last row.
        before = cells.survival_before_rows(start, run_cell)
        falls = (
            table.cell_weights[run_cell] * (before - cells.survival[stop - 1] * goes_on),
            cells.at_risk[start] - cells.at_risk[stop * goes_on] * goes_on,
            ~goes_on,
        )
        after = times.searchsorted(table.time[at]) + 1
        mass, at_risk, n_cells = (
            periods.sum_runs(x * weight)[::-1].cumsum()[::-1][after] for x in falls
        )
        mass -= table.cell_weights[cell[asked]] * cells.survival[at]
        at_risk -= cells.at_risk[at + 1]
        found[asked] = np.divide(mass, at_risk, out=np.full(len(at), np.inf), where=n_cells > 1)
    return found


def cuts(
    cells: CellCurves, counted: Flags, min_at_risk: int, seen_alive: float, earliest: float | Floats
) -> tuple[Integers, Floats]:
    """Return the cells to cut, and when: where each turns thin, but not before `earliest`.

    In each group, the cell that would then last longest is left whole for the others to borrow
    from.
    """
    table, cut_at = (
        cells.table,
        np.maximum(thin_from(cells, counted, min_at_risk, seen_alive), earliest),
    )
    is_cut = just_after(cut_at) < cells.last_times
    if is_cut.any():
        ends = np.where(is_cut, cut_at, cells.last_times) * counted
        # Of cells that would last equally long, one that is not thin is preferred.
        order = np.lexsort([cells.last_times, ~is_cut, ends, table.group])
        is_cut[order[np.append(table.group_starts[1:], len(order)) - 1]] = False
    return is_cut.nonzero()[0], cut_at[is_cut]


def cut_short(cells: CellCurves, cut: Integers, times: Floats) -> CellCurves:
    """End some cells' curves at their last rows up to `times`, leaving the table as it is.

    That serves for areas and for values at one time, and copies no long array.
    """
    if len(cut) == 0:
        return cells
    table, last_rows, known_until = cells.table, cells.last_rows.copy(), cells.known_until.copy()
    last_rows[cut], known_until[cut] = table.rows_at(cut, just_after(times)), times
    n_cut = np.zeros(len(last_rows))
    short = replace(cells, known_until=known_until, last_rows=last_rows, n_cut=n_cut)
    n_rows = table.last_rows[cut] - last_rows[cut]
    n_cut[cut] = np.add.reduceat(table.exits_at(short.rows_cut), n_rows.cumsum() - n_rows)
    return short


def censor_cut_rows(cells: CellCurves) -> CellCurves:
    """Return the same curves on a table in which the subjects that were cut are censored."""
    if cells.n_cut is None:
        return cells
    table, late, cut = cells.table, cells.rows_cut, cells.n_cut.nonzero()[0]
    n_late, times = (table.last_rows - cells.last_rows)[cut], cells.known_until[cut]
    # A cut between two observed times takes over the next row.
    between = cells.last_times[cut] < just_before(times)
    keep = np.ones(len(table.time), dtype=bool)
    keep[late] = False
    keep[cells.last_rows[cut][between] + 1] = True
    dropped = np.zeros(len(table.offsets), dtype=np.intp)
    dropped[cut + 1] = n_late - between
    offsets = table.offsets - dropped.cumsum()
    last = offsets[cut + 1] - 1
    moved = last[between]

    time, survival = table.time[keep], cells.survival[keep]
    time[moved], survival[moved] = times[between], survival[moved - 1]
    sums = {name: column[keep] for name, column in table.sums.items()}
    terms = None if cells.variance_terms is None else cells.variance_terms[keep]
    for column in [*sums.values(), *([] if terms is None else [terms])]:
        column[moved] = 0.0
    for name, column in table.sums.items():
        kind, colon, measure = name.partition(":")
        if kind in EXITS:
            totals = np.add.reduceat(column[late], n_late.cumsum() - n_late)
            sums["censored" + colon + measure][last] += totals
    if (records := table.records) is not None:
        kind_of = np.where(np.isin(records.row, late), CENSORED, records.kind)
        records = replace(records, row=(keep.cumsum() - 1)[records.row], kind=kind_of)
    table = replace(table, offsets=offsets, time=time, sums=sums, records=records)
    return CellCurves(
        table, cells.at_risk[keep], survival, cells.known_until, table.last_rows, cells.n_cut, terms
    )


def large_step_cautions(
    curves: WeightedCurves, groups: Sequence[int], until: float | Floats, *, area: bool = False
) -> tuple[Caution, ...]:
    """Warn if one event moves a group's curve far, or the last few of a cell that then borrows.

    An event at t_j takes q S(t_j-) / r_j off the curve, times any factor from borrowing. From an
    `area` it takes that much of each later time, up to the horizon `until`.
    """
    cells, table, heads = curves.cells, curves.table, curves.table.head_counts("events")
    weight = divide_or_zero(table.events, heads) if table.has_sampling_weights else 1.0
    # No cell has more than all the mass, so only a small risk set can make a large step.
    rows = (cells.at_risk < weight / LARGE_STEP).nonzero()[0]
    cell = table.offsets.searchsorted(rows, side="right") - 1
    ends = until[cell] if isinstance(until, np.ndarray) else np.full(len(rows), until)
    chosen = curves.counted_in(groups)[cell] & (heads[rows] > 0) & (rows <= cells.last_rows[cell])
    chosen &= table.time[rows] <= just_after(ends)
    if not chosen.any():
        return ()
    rows, cell, ends = rows[chosen], cell[chosen], ends[chosen]
    time, n_events, n_subjects = table.time[rows], heads[rows], table.group_sizes[table.group[cell]]
    before = cells.survival_before_rows(rows, cell)
    steps = curves.prevalence.weights[cell] * curves.borrowing_factor(cell, time) * before
    steps *= (fractions := table.events[rows] / n_events / cells.at_risk[rows])
    lasting = 1 - time / ends if area else 1.0

    effects = steps * lasting * (steps * n_subjects > _MANY_SHARES)
    if effects[k := effects.argmax()] > LARGE_STEP:
        step = steps[k]
        what = f"One event in {table.describe_cell(cell[k])}, at {time_text(time[k])}, moves"
    elif curves.borrows:
        last_few = (fractions > 1 / _LAST_FEW) & (steps * n_subjects > _SEVERAL_SHARES)
        last_few &= cells.last_times[cell] <= ends
        moves = steps * n_events * last_few
        totals = np.bincount(cell, moves)[cell]
        effects = np.bincount(cell, moves * lasting)[cell] * last_few
        effects = effects * (totals * n_subjects > _MANY_SHARES)
        if not effects[k := effects.argmax()] > LARGE_STEP:
            return ()
        step, count = totals[k], n_events @ (last_few & (cell == cell[k]))
        what = (
            f"From {time_text(time[k])}, {count:.0f} events among the last few at risk in "
            f"{table.describe_cell(cell[k])} move"
        )
    else:
        return ()
    message = (
        f"{what} the curve by {100 * step:.1f} percentage points, the share of "
        f"{step * n_subjects[k]:,.0f} subjects. Later estimates and p-values depend much on that."
    )
    remedy = ", or merge that cohort with another." if len(table.cohort_labels) > 1 else "."
    return (Caution(FollowUpWarning, message, f"Report an earlier time{remedy}"),)


def fall_to_zero_cautions(
    curves: WeightedCurves, groups: Sequence[int], tau: float | Floats, errors: Floats
) -> tuple[Caution, ...]:
    """Warn of a cell whose fall to 0 puts much area at stake, beside its group's standard error.

    One last event takes the curve to 0 for all the censored subjects too, and the variance does
    not show the area that they would have added.
    """
    cells, table, last = curves.cells, curves.table, curves.cells.last_times
    fallen = curves.counted_in(groups) & (last < tau) & (cells.survival[cells.last_rows] == 0)
    if not fallen.any():
        return ()
    factors = np.ones(len(last))
    factors[fallen] = curves.borrowing_factor(fallen.nonzero()[0], last[fallen])
    masses = curves.prevalence.weights * cells.unknown_mass(factors) * fallen
    at_stake = masses * (tau - last) / errors[table.group]
    if not at_stake[cell := int(at_stake.argmax())] > MOST_AT_STAKE:
        return ()
    message = (
        f"The curve of {table.describe_cell(cell)} falls from "
        f"{cells.survival_before[table.last_rows[cell]]:.2g} to 0 at {time_text(last[cell])}, "
        "because the last of its subjects still followed had an event. Had the censored subjects "
        f"lived on to tau, the estimate could move by {at_stake[cell]:.1f} standard errors, which "
        "p-values and intervals do not allow for."
    )
    return (Caution(FollowUpWarning, message, "Choose a tau before that time."),)
