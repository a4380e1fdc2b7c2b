"""The augmented inverse-probability-weighted (AIPW) curves, and their influence functions.

For one group, let t_j be its event times. The nuisance models give each subject the hazard L1_j of
the event, the hazard L_j of any event, and a chance G(t_j-) of being uncensored. A member of the
group has the weight w_j = h / (p G(t_j-)), for their group and for censoring (IPCW); `targets.py`
defines h and s. With Y_j for being at risk, and dN1_j and dN_j for the event and for any event,

    S_j = S_(j-1) (1 - L_j)                          F_j = F_(j-1) + S_(j-1) L1_j
    R_j = R_(j-1) (1 - L_j) + w_j (dN_j - Y_j L_j)
    Q_j = Q_(j-1) - R_(j-1) L1_j + w_j (dN1_j - Y_j L1_j)

    phi = s F + Q for the group's members, and s F for everyone else

The cumulative incidence is sum(phi) / sum(s), and a subject's influence on it is
(phi - s estimate) / sum(s). Without competing events F = 1 - S and Q = R, which is the estimator of
Westling, Luedtke, Gilbert and Carone (doi:10.1080/01621459.2023.2205060). See docs/adjusted.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.blas import dsyrk

from weightedkm._adjusted.nuisance import BLOCK_ROWS, NuisanceModels
from weightedkm._adjusted.subjects import CENSORED, EVENT
from weightedkm._adjusted.targets import Target
from weightedkm._ties import just_after, just_before
from weightedkm._types import Array, Floats, Integers

# Subjects are taken in blocks of about 8 MB. That changes no result.
_BLOCK_VALUES = 1 << 20
# Keeps a weight finite, until it is truncated, where a model gives no chance of being followed.
_TINY = 1e-150


@dataclass(frozen=True, eq=False)
class AIPWEstimate:
    """Every group's chance of being free of the event, at time 0 and at each of its knots."""

    grids: tuple[TimeGrid, ...]
    # The groups' values, laid end to end. They need not be monotone, nor within 0 and 1.
    values: Floats
    # Of `values`. Between groups it is 0 while that part is `deferred`.
    covariance: Floats
    # For each of `values`, the most that one subject's weighted residual Q moves it.
    largest_residuals: Floats
    # Each subject's influence on each group's restricted mean less the last group's.
    influence: Floats
    # Each subject's largest weight before truncation: up to the horizon, and at any time.
    weights_to_tau: Floats
    weights_to_end: Floats
    # With many groups, most of the work is in the covariances between their curves, which the test
    # does not need. These are then the areas' covariance at the horizon, and what finds the rest.
    area_covariance: Floats | None = None
    deferred: Callable[[], AIPWEstimate] | None = None

    @cached_property
    def whole_covariance(self) -> Floats:
        """The covariance of `values`, between groups too."""
        if self.deferred is None:
            return self.covariance
        # What is known already keeps its last digit, so that a stored fit equals this one.
        return np.where(self.covariance == 0, self.deferred().covariance, self.covariance)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each group lies in `values`."""
        return _spans(self.grids)


def _spans(grids: tuple[TimeGrid, ...]) -> list[slice]:
    ends = np.cumsum([grid.size for grid in grids]).tolist()
    return [slice(end - grid.size, end) for grid, end in zip(grids, ends, strict=True)]


def area_weights(grids: tuple[TimeGrid, ...], tau: float) -> Floats:
    """Return the matrix that takes the values of all the curves to each one's area."""
    rows: Floats = block_diag(*(grid.area_weights(tau) for grid in grids))
    return rows


def hazards(curves: list[Floats]) -> tuple[Floats, Floats]:
    """Return L1 and L from cause-specific curves. Arrays have a row for each time."""
    by_cause = []
    for curve in curves:
        ratio = curve.copy()
        # Once a curve has reached 0, its hazard stays 1.
        ratio[1:] /= np.maximum(curve[:-1], np.finfo(float).tiny)
        by_cause.append(np.subtract(1, ratio, out=ratio))
    if len(by_cause) == 1:
        return by_cause[0], by_cause[0]
    # Models that were fitted apart can add up to more than 1.
    total = by_cause[0] + by_cause[1]
    return by_cause[0] / np.maximum(total, 1), np.minimum(total, 1)


def incidence_and_survival(curves: list[Floats]) -> tuple[Floats, Floats]:
    """Return F and S from cause-specific curves."""
    if len(curves) == 1:
        return 1 - curves[0], curves[0]
    of_event, of_any = hazards(curves)
    survival: Floats = np.cumprod(1 - of_any, axis=0, dtype=float)
    of_event[1:] *= survival[:-1]
    return of_event.cumsum(axis=0), survival


def weighted_residuals(
    curves: list[Floats], weights: Floats, position: Floats, status: Array
) -> Floats:
    """Return Q, given where on the time grid each subject leaves, and how.

    One who is censored between two knots was at risk for the matching share of that stretch.
    """
    of_event, of_any = hazards(curves)
    position = np.where(status == CENSORED, position, np.ceil(position))
    at_risk = (position - np.arange(len(weights))[:, None]).clip(0, 1)

    def martingale_increments(hazard: Floats, counted: Array) -> Floats:
        increments: Floats = -at_risk * hazard
        increments[position[counted].astype(np.intp) - 1, counted] += 1
        increments *= weights
        return increments

    R, surviving = martingale_increments(of_any, status != CENSORED), 1 - of_any
    for j in range(1, len(R)):
        R[j] += R[j - 1] * surviving[j]
    if len(curves) == 1:
        return R
    increments = martingale_increments(of_event, status == EVENT)
    increments[1:] -= R[:-1] * of_event[1:]
    return increments.cumsum(axis=0)


def _grids(
    models: NuisanceModels, group: int, tau: float, most_knots: int
) -> tuple[TimeGrid, TimeGrid]:
    """Return the grid of a group's curve, and the finer one that has its competing events too."""
    subjects, marks = models.subjects, [tau]
    if models.final_hazards[group] is not None:
        marks.append(just_before(just_before(float(subjects.last_times[group]))))
    members = subjects.group == group
    times = [subjects.time[members & (subjects.status == x)] for x in subjects.causes(group)]
    knots = [choose_knots(x, most_knots, marks) for x in times]
    every_cause = TimeGrid.of(np.concatenate(times), np.unique(np.concatenate(knots)))
    return TimeGrid.of(times[0], knots[0]), every_cause


def estimate_aipw(
    models: NuisanceModels,
    target: Target,
    tau: float,
    most_knots: int,
    max_weight: float,
    *,
    defer: bool,
) -> AIPWEstimate:
    """Average phi over the subjects, a block at a time, and add up its products by cluster.

    With `defer`, the products between groups wait for a second pass, for which `models` is kept.
    """
    subjects, n = models.subjects, len(models.subjects)
    grids, steps = zip(*(_grids(models, k, tau, most_knots) for k in subjects.groups), strict=True)
    to_areas, spans = area_weights(grids, tau), _spans(grids)
    group_weights, s = target.weights(models.propensities, subjects.group)
    largest_weights, largest_residuals = np.tile(group_weights, (2, 1)), np.zeros(spans[-1].stop)
    time_lost = np.empty((len(grids), n))
    sums = [_ClusterSums(span) for span in (spans if defer else [slice(0, spans[-1].stop)])]
    size = min(_BLOCK_VALUES // spans[-1].stop + 1, BLOCK_ROWS)
    for fold, rows, covariates in models.blocks(size):
        phi = np.zeros((spans[-1].stop, len(rows)))
        for group, (grid, fine, span) in enumerate(zip(grids, steps, spans, strict=True)):
            at_knots = slice(span.start + 1, span.stop)
            kept = slice(None) if fine.size == grid.size else fine.knots.searchsorted(grid.knots)
            curves = models.survival(fold, group, covariates, fine.knots)
            np.multiply(incidence_and_survival(curves)[0][kept], s[rows], out=phi[at_knots])
            own = np.flatnonzero(subjects.group[rows] == group)
            if grid.size == 1 or own.size == 0:
                continue
            members, position = rows[own], fine.position(subjects.time[rows[own]])
            uncensored = models.uncensored(fold, group, covariates.take(own), fine.middles)
            weights = group_weights[members] / np.maximum(uncensored, _TINY, out=uncensored)
            last = np.ceil([np.minimum(position, fine.position(np.array([tau]))), position])
            at_last = weights[last.astype(np.intp) - 1, np.arange(len(own))]
            largest_weights[:, members] = np.where(last > 0, at_last, group_weights[members])
            residuals = weighted_residuals(
                [curve.take(own, axis=1) for curve in curves],
                np.minimum(weights, max_weight, out=weights),
                position,
                subjects.status[members],
            )[kept]
            phi[at_knots, own] += residuals
            largest = np.maximum(residuals.max(axis=1), -residuals.min(axis=1)) / n
            largest_residuals[at_knots] = np.maximum(largest_residuals[at_knots], largest)
        time_lost[:, rows] = to_areas @ phi
        for part in sums:
            part.add(phi, s[rows], subjects.units[rows])
    means, covariances = zip(*(part.mean_and_covariance() for part in sums), strict=True)
    incidence = np.concatenate(means)
    influence = (np.outer(to_areas @ incidence, s) - time_lost) / n
    by_unit = np.array([np.bincount(subjects.units, row) for row in influence])
    whole = partial(estimate_aipw, models, target, tau, most_knots, max_weight, defer=False)
    return AIPWEstimate(
        grids=grids,
        values=1 - incidence,
        covariance=block_diag(*covariances),
        largest_residuals=largest_residuals,
        influence=(influence[:-1] - influence[-1]).T,
        weights_to_tau=largest_weights[0],
        weights_to_end=largest_weights[1],
        area_covariance=by_unit @ by_unit.T if defer else None,
        deferred=whole if defer else None,
    )


class _ClusterSums:
    """Running sums of the clusters' totals of (phi[span], s), and of their products."""

    def __init__(self, span: slice) -> None:
        self._span, size = span, span.stop - span.start
        self._total = np.zeros(size + 1)
        self._products = np.zeros((size + 1, size + 1), order="F")
        # The last cluster so far, which may go on in the next block.
        self._open, self._open_unit = np.zeros(size + 1), -1

    def add(self, phi: Floats, s: Floats, units: Integers) -> None:
        totals = np.vstack([phi[self._span], s])
        starts = np.flatnonzero(np.diff(units, prepend=-1))
        if len(starts) < len(units):
            totals = np.add.reduceat(totals, starts, axis=1)
        self._total += totals.sum(axis=1)
        if units[0] == self._open_unit:
            totals[:, 0] += self._open
            self._open[:] = 0
        # The last cluster waits, and the one that waited takes its column.
        totals[:, -1], self._open = self._open, totals[:, -1].copy()
        self._open_unit = units[-1]
        self._products = dsyrk(1.0, totals.T, 1.0, self._products, trans=1, overwrite_c=True)

    def mean_and_covariance(self) -> tuple[Floats, Floats]:
        """Return m = sum(phi) / sum(s), and the sum of (phi - s m) (phi - s m)' over sum(s)^2."""
        products = self._products
        products += np.triu(products, 1).T
        products += np.outer(self._open, self._open)
        mean = self._total[:-1] / self._total[-1]
        cross = np.outer(products[:-1, -1] - products[-1, -1] * mean / 2, mean)
        return mean, (products[:-1, :-1] - cross - cross.T) / self._total[-1] ** 2


# The times at which a group's curve is computed.

# With 200 knots an area is within 0.01 standard errors of the exact one (docs/adjusted.md). The
# others bound the cost: 72 MB for the covariance, and a few seconds for a pass over the subjects.
_FEWEST_KNOTS, _MOST_KNOTS, _MOST_KNOTS_IN_ALL = 200, 1500, 3000
_SUBJECTS_BY_KNOTS = 5_000_000


def default_knots(n_subjects: int, n_groups: int) -> int:
    """Return how many knots a group may have, so that the cost grows no faster than the rows."""
    most = min(_MOST_KNOTS, _MOST_KNOTS_IN_ALL // n_groups)
    return min(max(_SUBJECTS_BY_KNOTS // n_subjects, _FEWEST_KNOTS), most)


def choose_knots(event_times: Floats, most: int, marks: Sequence[float]) -> Floats:
    """Choose about `most` of the event times at most. The last up to each of `marks` is one."""
    times, counts = np.unique(event_times, return_counts=True)
    if len(times) <= most:
        return times
    ranks = counts.cumsum()
    # Close together at both ends, where events or subjects at risk are few.
    levels = (1 - np.cos(np.linspace(0, np.pi, most))) / 2
    marked = (times.searchsorted(just_after(np.array(marks)), side="right") - 1).clip(0)
    knots: Floats = times[np.union1d(ranks.searchsorted(levels * ranks[-1]), marked)]
    return knots


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """A group's distinct event times, of which all or some are knots.

    The curve is computed at the knots. Between two, it moves in step with the group's events. A
    *position* counts the knots passed, with the share of the events since the last as a fraction.
    """

    times: Floats
    # The position before any event, and then at each of `times`.
    positions: Floats

    @classmethod
    def of(cls, event_times: Floats, knots: Floats) -> TimeGrid:
        """Place the events among knots that include the last of them."""
        times, counts = np.unique(event_times, return_counts=True)
        ranks = np.append(0, counts.cumsum())
        edges = np.append(0, ranks[times.searchsorted(knots) + 1])
        return cls(times, np.interp(ranks, edges, np.arange(len(edges))))

    @property
    def size(self) -> int:
        """The number of values that describe a curve: one at the start, and one at each knot."""
        return round(float(self.positions[-1])) + 1

    @property
    def exact(self) -> bool:
        """Whether every event time is a knot."""
        return self.size == len(self.positions)

    @cached_property
    def knots(self) -> Floats:
        """The times at which the curve is computed."""
        return self._first_reaching(np.arange(1.0, self.size))

    @cached_property
    def middles(self) -> Floats:
        """The median event time of the stretch that ends at each knot."""
        return self._first_reaching(np.arange(1.0, self.size) - 0.5)

    def _first_reaching(self, positions: Floats) -> Floats:
        return self.times[self.positions[1:].searchsorted(positions - 1e-11)]

    def position(self, times: Floats) -> Floats:
        """Return the position at each of some times."""
        return self.positions[self.times.searchsorted(just_after(times), side="right")]

    def between(self, positions: Floats) -> tuple[Integers, Floats]:
        """Return the two values that each position lies between, and their weights, as two rows."""
        low = positions.astype(np.intp)
        share = positions - low
        return np.array([low, np.minimum(low + 1, self.size - 1)]), np.array([1 - share, share])

    def area_weights(self, tau: float) -> Floats:
        """Return the weights that turn a curve's values into its area up to `tau`."""
        widths = np.diff(np.minimum(np.concatenate([[0], self.times, [np.inf]]), tau))
        index, weights = self.between(self.positions)
        return np.bincount(index.ravel(), (weights * widths).ravel(), self.size).astype(float)
