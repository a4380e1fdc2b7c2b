"""Where a surface rests on observation, and where it only continues the trend.

A value of the index is followed while any of its neighbours is: the subjects of its bin, widened
on both sides until there are enough. Past that, its survivors count as extrapolated.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.stats import hypergeom

from weightedkm._cautions import Caution
from weightedkm._core.counts import CountTable
from weightedkm._core.horizon import MOST_AT_STAKE, latest_supported_horizon, left_out_cautions
from weightedkm._core.interface import Bounds, Horizon, Limit
from weightedkm._core.tabulate import stack
from weightedkm._naming import bound_text, percent, time_text
from weightedkm._surface.averages import MarginalCurve
from weightedkm._surface.time_steps import group_name
from weightedkm._ties import just_before
from weightedkm._types import Flags, Floats, Integers
from weightedkm.exceptions import FollowUpWarning, InsufficientDataError

# Follow-up at a value of the index is that of so many nearest subjects, so that no one decides it.
_FEWEST_NEIGHBOURS = 20
# The share of a population that may have the event, unseen, before its neighbours enter.
_MOST_BEFORE_ENTRY = 0.02
# A group lacks overlap if over the first share of the population lies outside its range, and
# random allocation would leave so many outside less often than this. The last share is refused.
_MOST_OUTSIDE = 0.05
_LEAST_CHANCE = 0.001
_REFUSED_OUTSIDE = 0.5


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each array has an item for each of the values in the curve's population."""

    curve: MarginalCurve

    @cached_property
    def _bins(self) -> Integers:
        return self.curve.surface.axis.bins_of(self.curve.population.values)

    @cached_property
    def outside(self) -> Flags:
        """The values at which the group has nobody, unless that is only by chance."""
        surface, population = self.curve.surface, self.curve.population
        first, last = surface.counts.cohort[[0, -1]]
        outside: Flags = (self._bins < first) | (self._bins > last)
        if population.counts is None:
            return outside | (surface.axis.distance_outside(population.values) > 1e-4)
        if not _MOST_OUTSIDE < (share := population.shares @ outside) < _REFUSED_OUTSIDE:
            return outside & (share > _MOST_OUTSIDE)
        sizes, n = population.counts.cell_sizes, round(surface.counts.cell_sizes.sum())
        n_outside = round(sizes[outside[population.counts.cohort]].sum())
        return outside & (_chance_outside(n, round(sizes.sum()) - n, n_outside) < _LEAST_CHANCE)

    @cached_property
    def _near(self) -> Flags:
        """By bin and cell of the group's counts: whether the cell's subjects are neighbours."""
        counts = self.curve.surface.counts
        distance = np.abs(np.arange(len(counts.cohort_labels))[:, None] - counts.cohort)
        sizes = counts.cell_sizes[distance.argsort(axis=1)].cumsum(axis=1)
        enough = (sizes >= min(_FEWEST_NEIGHBOURS, counts.cell_sizes.sum())).argmax(axis=1)
        near: Flags = distance <= np.take_along_axis(np.sort(distance), enough[:, None], axis=1)
        return near

    @property
    def neighbours(self) -> Flags:
        """By cell: whether its subjects are neighbours of any of the values."""
        return np.asarray(self._near[self._bins[~self.outside]].any(axis=0))

    @cached_property
    def first(self) -> Floats:
        """When the first neighbour comes under observation."""
        by_bin = np.where(self._near, first_entries(self.curve.surface.counts), np.inf).min(axis=1)
        return np.where(self.outside, 0.0, by_bin[self._bins])

    @cached_property
    def last(self) -> Floats:
        """When the last one leaves."""
        counts = self.curve.surface.counts
        by_bin = np.where(self._near, counts.time[counts.last_rows], 0.0).max(axis=1)
        return np.where(self.outside, 0.0, by_bin[self._bins])

    @cached_property
    def known_until(self) -> Floats:
        """The same, but infinite if no neighbour was censored or the value has no share."""
        counts = self.curve.surface.counts
        by_bin = self._near @ (counts.sum_by_cell(counts.censored) > 0)
        censored = by_bin[self._bins] | self.outside
        return np.where(censored & (self.curve.population.shares > 0), self.last, np.inf)

    @cached_property
    def unknown_mass(self) -> Floats:
        """The share of the population that is free of the event when its follow-up ends."""
        masses = self.curve.population.shares * self._each_at(self.last)
        return masses * np.isfinite(self.known_until)

    def _each_at(self, times: Floats, *, areas: bool = False) -> Floats:
        """Evaluate each value's curve, or its RMST, at a time of its own."""
        weights = self.curve.surface.steps.weights(times, areas=areas)
        estimates: Floats = (weights * self.curve.by_value).sum(axis=1)
        return estimates

    def reason(self, position: int) -> str:
        """Say why the curve at one of the values is not known for longer."""
        axis, group = self.curve.surface.axis, group_name(self.curve.surface.counts)
        near = f"{axis.name} near {axis.write(float(self.curve.population.values[position]))}"
        if self.outside[position]:
            return f"nobody in {group} has {near}"
        return f"nobody in {group} with {near} is followed past {time_text(self.last[position])}"

    def curve_bounds(self, times: Floats) -> Bounds:
        """Bound the curve, by dropping or holding flat each value's where its follow-up ends."""
        order = self.known_until.argsort()
        n_ended = self.known_until[order].searchsorted(just_before(times))
        share = np.append(0.0, self.unknown_mass[order].cumsum())[n_ended]
        masses = (self.curve.population.shares[:, None] * self.curve.by_value)[order]
        followed = np.vstack([masses[::-1].cumsum(axis=0)[::-1], 0 * masses[:1]])
        k, p = self.curve.surface.steps.locate(times)
        lower = followed[n_ended, k] * (1 - p) + followed[n_ended, k + 1] * p
        return Bounds(share, lower, lower + share)

    def area_bounds(self, tau: float) -> tuple[float, float, float]:
        """Return the share that is extrapolated before `tau`, and the like bounds of the RMST."""
        until = np.minimum(self.known_until, tau)
        masses = self.unknown_mass * (until < just_before(tau))
        lower = float(self.curve.population.shares @ self._each_at(until, areas=True))
        return float(masses.sum()), lower, lower + float(masses @ (tau - until))

    def overlap_cautions(self) -> list[Caution]:
        """Warn, or refuse, where the pooled subjects lie beyond the group's range of the index."""
        surface, population = self.curve.surface, self.curve.population
        if population.counts is None or not (share := population.shares @ self.outside):
            return []
        axis, (first, last) = surface.axis, surface.counts.cohort[[0, -1]]
        message = (
            f"The groups overlap too little: {share:.0%} of all subjects lie outside the range of "
            f"{axis.name} in {group_name(surface.counts)}, about {axis.span(first, last)}. That "
            "group's survival there is only a continuation of the trend."
        )
        advice = "Keep the subjects in the range that the groups share."
        if share >= _REFUSED_OUTSIDE:
            raise InsufficientDataError(f"{message} {advice}")
        return [Caution(FollowUpWarning, message, advice)]

    def entry_cautions(self, tau: float = np.inf) -> list[Caution]:
        """Report what delayed entry leaves unobserved before `tau`."""
        surface, group = self.curve.surface, group_name(self.curve.surface.counts)
        if surface.counts.entered is None:
            return []
        messages, remedy = [], "Consider measuring time from a later landmark."
        if (opens := float(first_entries(surface.counts).min())) > 0:
            if opens >= tau:
                raise InsufficientDataError(
                    f"Nobody in {group} enters before {time_text(opens)}, so its risk set is empty "
                    "over the whole horizon. Choose a later tau."
                )
            messages.append(
                f"The risk set of {group} is empty until {time_text(opens)}, so its curves are "
                "conditional on surviving to that time."
            )
        if surface.table.first_gap < tau:
            messages.append(
                f"The risk set of {group} is empty at {time_text(surface.table.first_gap)}, before "
                "later subjects enter. The surface assumes that nobody has the event in between."
            )
        early = (1 - self._each_at(np.minimum(self.first, tau))) * (self.first > 0)
        if (unseen := self.curve.population.shares @ early) > _MOST_BEFORE_ENTRY:
            messages.append(
                f"By the surface, {unseen:.0%} of {group} would have the event before anyone with "
                f"a similar value of {surface.axis.name} came under observation. That part is a "
                "continuation of the trend, and the bounds do not allow for it."
            )
        return [Caution(FollowUpWarning, x, remedy) for x in messages]


def _chance_outside(n: int, m: int, k: int) -> float:
    """Return the chance that k or more of m subjects lie beyond the extremes of n like ones.

    The n cut the m into n + 1 exchangeable runs, so the two outer runs are distributed as the
    first two. Those hold k or more if at most one of the n is among the lowest k + 1 of all.
    """
    return float(hypergeom.cdf(1, n + m, n, k + 1))


def first_entries(counts: CountTable) -> Floats:
    """Return when the first subject of each cell comes under observation."""
    late = counts.sum_by_cell(counts.head_counts("entered") - counts.head_counts("returned"))
    return counts.time[counts.offsets[:-1]] * (late >= counts.cell_sizes)


def limit(groups: Sequence[FollowUp]) -> Limit:
    """Find the first time past which some value of the index has nobody under observation."""
    group = min(groups, key=lambda x: x.known_until.min())
    if (time := float(group.known_until.min())) == np.inf:
        return end_of_follow_up(groups)
    return Limit(time, group.reason(int(group.known_until.argmin())))


def end_of_follow_up(groups: Sequence[FollowUp]) -> Limit:
    """Find where the first group runs out of subjects, unless none of them was censored."""
    surfaces = [x.curve.surface for x in groups]
    if not (censored := [x for x in surfaces if x.counts.censored.any()]):
        return Limit(max(x.last_time for x in surfaces), None)
    first = min(censored, key=lambda x: x.last_time)
    time = first.last_time
    return Limit(time, f"nobody in {group_name(first.counts)} is followed past {time_text(time)}")


def horizon(
    groups: Sequence[FollowUp],
    tau: float | None,
    accepted: bool,
    error: Callable[[float], float],
    name: str,
) -> Horizon:
    """Check `tau`, or choose the latest at which little area is extrapolated.

    That is judged against the standard `error` at the horizon, as in `_core/horizon.py`. A given
    `tau` that extrapolates more is warned of, unless the user has `accepted` the trend.
    """
    end, first, reason = end_of_follow_up(groups), limit(groups), "as given"
    cautions = [x for group in groups for x in group.overlap_cautions()]
    last = np.concatenate([x.known_until for x in groups])
    masses = np.concatenate([x.unknown_mass for x in groups])
    if tau is None:
        tau = latest_supported_horizon(
            [last], [masses], end.time, lambda taus: np.array([error(float(taus[0]))])
        )
        remedy = "if you accept that the surface continues its trend where nobody was followed"
        if tau == 0:
            cause = f"The curve is extrapolated from the start: {first.reason}."
            cause = cautions[0].message if cautions else cause
            raise InsufficientDataError(f"{cause} There is no default tau. Give one {remedy}.")
        reason = f"the end of follow-up ({end.reason or 'every curve reaches 0'})"
        if tau < end.time:
            reason = f"later, too much area would hang on unobserved lifetimes ({first.reason})"
            counts = reduce(stack, (x.curve.surface.counts for x in groups))
            remedy = f"Give a later tau {remedy}"
            cautions += left_out_cautions(counts, True, tau, str(first.reason), remedy)
    elif tau > end.known_until:
        raise InsufficientDataError(
            f"{name}={tau:.10g} is past the end of follow-up, where the surface ends too: "
            f"{end.reason}. Choose a {name} of at most {bound_text(end.time)}."
        )
    elif not accepted and masses @ (tau - last).clip(0) > MOST_AT_STAKE * error(tau):
        shares = " and ".join(percent(x.area_bounds(tau)[0]) for x in groups)
        message = (
            f"At {time_text(tau)} the result rests on the surface's continued trend for {shares} "
            f"of the subjects: {first.reason}. The data cannot confirm that trend."
        )
        cautions.append(
            Caution(FollowUpWarning, message, "Pass extrapolate='borrow' to accept it.")
        )
    cautions += [x for group in groups for x in group.entry_cautions(tau)]
    return Horizon(tau, reason, tau > first.known_until, tuple(cautions))
