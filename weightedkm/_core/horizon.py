"""How far the cells' curves are known, the rule for the default horizon, and its checks.

See "The limit of follow-up" and "The default horizon" in docs/method.md.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.counts import CountTable
from weightedkm._core.interface import Horizon, Limit
from weightedkm._core.kaplan_meier import CellCurves
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._naming import bound_text, quoted, significant, time_text
from weightedkm._ties import just_after
from weightedkm._types import Extrapolate, Flags, Floats
from weightedkm.exceptions import FollowUpWarning, InsufficientDataError

# The area that may hang on unobserved lifetimes, in standard errors. Were all of it bias, a 95%
# interval would still cover 92%.
MOST_AT_STAKE = 0.5
# A default horizon that ignores more of the events than this is seldom what the user had in mind.
_MOST_EVENTS_LEFT_OUT = 0.25
# The warning then suggests a horizon with this share of the events before it.
_EVENTS_BY_LATER_HORIZON = 0.95


def follow_up_limit(cells: CellCurves, chosen: Flags, known: Floats | None = None) -> Limit:
    """Find the limit of follow-up among some cells."""
    known = np.where(chosen, cells.known_until if known is None else known, np.inf)
    cell = int(known.argmin())
    if known[cell] < np.inf:
        return Limit(float(known[cell]), cells.describe_limit(cell))
    return Limit(float(cells.last_times[chosen].max()), None)


def is_past_limit(cells: CellCurves, chosen: Flags, time: float) -> bool:
    """Tell whether some cell's curve is not known at a time."""
    return bool(time > just_after(cells.known_until[chosen].min()))


def limit_without_cohorts(cells: CellCurves, chosen: Flags) -> Limit:
    """Find where the first group runs out of subjects, unless the last of them had events."""
    table, last = cells.table, np.where(chosen, cells.last_times, -1.0)
    ends = np.maximum.reduceat(last, table.group_starts)
    has_survivors = (table.censored[table.last_rows] > 0) | (cells.last_rows < table.last_rows)
    open_ended = chosen & (last == ends[table.group]) & has_survivors
    if not open_ended.any():
        return Limit(float(ends.max()), None)
    cell = int(np.where(open_ended, last, np.inf).argmin())
    who = "nobody"
    if len(table.group_labels) > 1:
        who += f" in group {quoted(table.group_labels[table.group[cell]])}"
    reason = f"{who} is followed past {time_text(last[cell])}"
    if cells.n_cut is not None and cells.n_cut[table.cells_of(table.group[cell])].any():
        reason += " once the thin tails are cut"
    return Limit(float(last[cell]), reason)


def borrowing_limit(cells: CellCurves, chosen: Flags) -> Limit:
    """Find how far borrowing reaches. It continues a cohort that has ended, but fills no gap."""
    gaps = np.where(cells.known_until < cells.last_times, cells.known_until, np.inf)
    ends = (limit_without_cohorts(cells, chosen), follow_up_limit(cells, chosen, gaps))
    return min(ends, key=lambda x: (x.known_until, x.time))


def cohort_limits(cells: CellCurves) -> Floats:
    """Give each cell the limit of follow-up of its cohort."""
    table = cells.table
    known, last = np.full(len(table.cohort_labels), np.inf), np.zeros(len(table.cohort_labels))
    np.minimum.at(known, table.cohort, cells.known_until)
    np.maximum.at(last, table.cohort, cells.last_times)
    limits: Floats = np.minimum(known, last)
    return limits[table.cohort]


def latest_supported_horizon(
    last: list[Floats], masses: list[Floats], cap: float, errors: Callable[[Floats], Floats]
) -> float:
    """Return the latest horizon up to `cap` with at most half a standard error of area at stake.

    The area at stake at tau is sum_z mass_z max(tau - last_z, 0), where a cell's mass is its weight
    times its `unknown_mass`. Each of one or more estimates has its own cells, and the earliest of
    their horizons is taken. `errors` gives their standard errors, each at its own horizon.
    """
    # Most data pass at the cap, and need no list of candidates.
    at_cap = np.array([mass @ np.maximum(cap - x, 0) for x, mass in zip(last, masses, strict=True)])
    if not at_cap.any() or (at_cap <= MOST_AT_STAKE * errors(np.full(len(last), cap))).all():
        return cap
    candidates, stakes = [], []
    for times, mass in zip(last, masses, strict=True):
        order = np.argsort(times)[: np.count_nonzero(times < cap)]
        candidates.append(np.append(times[order], cap))
        stakes.append(np.append(0.0, (mass[order].cumsum() * np.diff(candidates[-1])).cumsum()))
    position = [len(x) - 1 for x in candidates]
    while True:
        taus = np.array([x[k] for x, k in zip(candidates, position, strict=True)])
        if not any(x[k] > 0 for x, k in zip(stakes, position, strict=True)):
            return float(taus.min())
        # The error grows with the horizon, so what fails with this error fails with its own.
        allowed = MOST_AT_STAKE * errors(taus)
        earlier = [
            min(k, int(x.searchsorted(most, side="right")) - 1)
            for x, k, most in zip(stakes, position, allowed, strict=True)
        ]
        if earlier == position:
            return float(taus.min())
        position = earlier


def entry_cautions(cells: CellCurves, chosen: Flags, tau: float | Floats) -> tuple[Caution, ...]:
    """Report the empty risk sets that delayed entry leaves up to `tau`."""
    table = cells.table
    if table.entered is None:
        return ()
    messages = []
    first = table.offsets[:-1]
    opens_at = np.where((cells.at_risk[first] == 0) & chosen, table.time[first], 0.0)
    if opens_at.any():
        cell = int(opens_at.argmax())
        if (opens_at >= tau).any():
            cell = int(np.argmax(opens_at * (opens_at >= tau)))
            raise InsufficientDataError(
                f"Nobody in {table.describe_cell(cell)} enters before "
                f"{time_text(opens_at[cell])}, so its risk set is empty over the whole horizon. "
                "Merge that cohort with another, or start the clock later."
            )
        messages.append(
            (
                f"The risk set of {table.describe_cell(cell)} is empty until "
                f"{time_text(opens_at[cell])}. Each cohort's curve is conditional on surviving to "
                "its own first entry.",
                "For one common condition, start the clock at a time when every cohort has "
                "subjects at risk.",
            )
        )
    gaps = chosen & (cells.known_until < cells.last_times)
    gaps &= cells.known_until <= just_after(np.asarray(tau, dtype=float))
    if gaps.any():
        cell = int(np.where(gaps, cells.known_until, np.inf).argmin())
        messages.append(
            (
                f"Under delayed entry, {cells.describe_limit(cell)}. Its curve is not known past "
                "that time.",
                "Merge that cohort with another, or start the clock later.",
            )
        )
    return tuple(Caution(FollowUpWarning, *message) for message in messages)


def left_out_cautions(
    table: CountTable, chosen: Flags | bool, tau: float, why: str, remedy: str | Callable[[], str]
) -> tuple[Caution, ...]:
    """Warn if a default horizon leaves out many of the `chosen` cells' events.

    A `remedy` that takes work to find is given as a function.
    """
    total = (table.cell_events * chosen).sum()
    left_out = total - (table.events_up_to(tau) * chosen).sum()
    if left_out <= _MOST_EVENTS_LEFT_OUT * total:
        return ()
    message = f"The default tau leaves out {left_out / total:.0%} of the events, because {why}."
    return (Caution(FollowUpWarning, message, f"{remedy() if callable(remedy) else remedy}."),)


def event_quantiles(times: Floats, counts: Floats, levels: Floats) -> Floats:
    """Return `numpy.quantile` of times that are each repeated a whole number of times."""
    if counts.sum() <= 2 * len(counts):
        # Sorting values is several times faster than sorting indices.
        times = times.repeat(counts.astype(np.intp))
        times.sort()
        ends = np.arange(1.0, len(times) + 1)
    else:
        order = np.argsort(times)
        times, ends = times[order], np.cumsum(counts[order])
    position = levels * (ends[-1] - 1)
    below, above = (
        times[ends.searchsorted(rank, side="right")]
        for rank in (np.floor(position), np.ceil(position))
    )
    quantiles: Floats = below + (position - np.floor(position)) * (above - below)
    return quantiles


_BORROW = "pass extrapolate='borrow' to let its survivors fare as the group's other survivors do"


def default_horizon(
    curves: WeightedCurves, groups: Sequence[int], extrapolate: Extrapolate, remedy: str = ""
) -> Horizon:
    """Choose the horizon of some groups by the area at stake, and say why it ends there.

    If it leaves out many events, the warning advises `remedy`, or by default a later tau.
    """
    cells, chosen = curves.cells, curves.counted_in(groups)
    cap, name = follow_up_limit(cells, chosen), "the limit of follow-up"
    if extrapolate == "borrow":
        cap, name = borrowing_limit(cells, chosen), "the end of follow-up"
    tau, cause = cap.time, cap.reason
    early = chosen & (cells.last_times < cap.time)
    if early.any() and not curves.default_tau_is_limit:
        masses = curves.prevalence.weights * cells.unknown_mass() * early
        tau = _by_area_at_stake(curves, masses, groups, cap.time)
    if tau < cap.time:
        ended = early & (cells.last_times <= tau)
        cell = int(np.where(ended, masses * (cap.time - cells.last_times), -1).argmax())
        cause = cells.describe_limit(cell)
        reason = f"later, too much area would hang on unobserved lifetimes ({cause})"
    else:
        reason = f"{name} ({cause or 'every curve reaches 0'})"
    if cause is None:
        return Horizon(tau, reason)
    why = "too much area would hang on unobserved lifetimes: " * (tau < cap.time) + cause
    advice = remedy or partial(_way_further, cells, chosen, tau, extrapolate, tau < cap.time)
    return Horizon(tau, reason, cautions=left_out_cautions(cells.table, chosen, tau, why, advice))


def _by_area_at_stake(
    curves: WeightedCurves, masses: Floats, groups: Sequence[int], cap: float
) -> float:
    """Judge two groups by the error of their difference, and one or several each by its own."""
    table, last, chosen = curves.table, curves.cells.last_times, curves.counted_in(groups)
    if len(groups) == 2:
        coefficients = np.zeros(len(table.group_labels))
        coefficients[list(groups)] = 1, -1
        return latest_supported_horizon(
            [last[chosen]],
            [masses[chosen]],
            cap,
            lambda taus: np.sqrt([curves.areas(float(taus[0])).variance(coefficients)[0]]),
        )

    def errors(taus: Floats) -> Floats:
        by_group = np.zeros(len(table.group_labels))
        by_group[list(groups)] = taus
        tau = float(taus[0]) if len(groups) == 1 else by_group[table.group]
        return curves.areas(tau).standard_errors[list(groups)]

    spans = [table.cells_of(group) for group in groups]
    last_by_group = [last[span][chosen[span]] for span in spans]
    mass_by_group = [masses[span][chosen[span]] for span in spans]
    return latest_supported_horizon(last_by_group, mass_by_group, cap, errors)


def require_reachable(
    cells: CellCurves, chosen: Flags, tau: float, extrapolate: Extrapolate, name: str
) -> None:
    """Refuse a given time, which messages call `name`, that `extrapolate` cannot reach."""
    if not is_past_limit(cells, chosen, tau) or extrapolate == "flat":
        return
    end = limit_without_cohorts(cells, chosen)
    if not extrapolate:
        limit = follow_up_limit(cells, chosen)
        remedy = f"or {_BORROW}. extrapolate=True holds its curve flat, which overstates survival."
        if tau > end.known_until:
            remedy = (
                "or pass extrapolate=True to assume no later events. extrapolate='borrow' goes no "
                f"further than {bound_text(end.time)}, where there is nobody left to borrow from."
            )
        raise InsufficientDataError(
            f"{name}={tau:.10g} is past the limit of follow-up: {limit.reason}. "
            f"Choose a {name} of at most {bound_text(limit.time)}, {remedy}"
        )
    if tau > end.known_until:
        raise InsufficientDataError(
            f"{name}={tau:.10g} is past the end of follow-up: {end.reason}, so there is nobody to "
            f"borrow from. Choose a {name} of at most {bound_text(end.time)}, or pass "
            "extrapolate='flat' to assume no later events."
        )


def past_the_cuts(cells: CellCurves, chosen: Flags, tau: float, name: str) -> tuple[Caution, ...]:
    """Warn of a given time to which only the subjects of thin tails were followed."""
    if cells.n_cut is None or tau <= (end := limit_without_cohorts(cells, chosen)).known_until:
        return ()
    message = (
        f"{name}={significant(tau, 10)} is too late for borrowing: {end.reason}. The curve is "
        "held flat from there, which overstates survival."
    )
    return (
        Caution(
            FollowUpWarning,
            message,
            f"Choose a {name} of at most {bound_text(end.time)}, or keep the thin tails with "
            "min_at_risk=1.",
        ),
    )


def _later_horizon(cells: CellCurves, chosen: Flags) -> float:
    """Return a time that borrowing can reach, by which most of the events have happened."""
    table = cells.table
    counts = table.head_counts("events") * table.to_rows(chosen)
    late = event_quantiles(table.time, counts, np.array([_EVENTS_BY_LATER_HORIZON]))[0]
    return float(bound_text(min(late, borrowing_limit(cells, chosen).time), digits=2))


def _way_further(
    cells: CellCurves, chosen: Flags, tau: float, extrapolate: Extrapolate, by_stake: bool
) -> str:
    """Say how to get past the default horizon `tau`."""
    table = cells.table
    if len(table.cohort_labels) > 1 and (later := _later_horizon(cells, chosen)) > tau:
        remedy = (
            f"Merge that cohort with another, or pass tau={significant(later, 15)}, "
            "extrapolate='borrow' to let its survivors fare as the group's other survivors do"
        )
    elif extrapolate == "borrow":
        remedy = "Give a later tau if you accept what borrowing assumes"
        if not by_stake:
            remedy = "No later tau can be reached by borrowing"
    elif len(table.cohort_labels) == 1:
        remedy = "To go further, give tau"
        if not by_stake:
            remedy += (
                " and pass extrapolate=True: extrapolate='borrow' has no other cohort to "
                "borrow from"
            )
    else:
        remedy = f"Merge that cohort with another, or give tau and {_BORROW}"
    if len(table.group_labels) > 1 and len(table.cohort_labels) > 1:
        remedy += "; in one test, tau='cohort', prevalence='pooled' keeps each cohort's follow-up"
    return remedy
