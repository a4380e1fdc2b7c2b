"""A weighted curve or a difference of two, with its variance at every time.

For independent subjects, and without borrowing, the variance of theta_i(t) is

    sum_z q_z^2 S_z(t)^2 sum_(t_j <= t) h_j  +  sum_z q_z (S_z(t) - theta_i(t))^2 / n_i

as in "The weighted curve" of docs/method.md. In general it is the sum of the squared influence
values. `curve_influence.py` writes a subject's as (a + b)' f, where f = (M_z, theta, 1, M_a), a
comes through their cell's curve, and b through the prevalences. With the sampling weights w, a cell
then adds

    f' [sum(w^2 a a') + b b' sum(w^2)] f  +  2 (f' sum(w^2 a)) (f' b)        `_independent_variance`

Pooled weights give a subject an influence b' f on the other group's curve too, and the covariance
of the two curves is the sum of the products (`_pooled_covariance`). Clusters add up their subjects'
influence before it is squared (`clustered_variance`).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weightedkm._core.cell_sums import Function, Polynomial, StratifiedTimeline, Timeline
from weightedkm._core.clusters import COUNTS_AS, ClusterSums
from weightedkm._core.counts import ENTERED
from weightedkm._core.curve_effects import CONSTANT, CURVE, MASS, STRATUM, Vector
from weightedkm._core.curve_influence import CurveInfluence
from weightedkm._core.prevalence import shares_of_contrast
from weightedkm._core.rmst import add_prevalence_terms
from weightedkm._core.sorting import opens_run
from weightedkm._limits import MOST_CLUSTERED_WORK
from weightedkm._ties import just_after
from weightedkm._types import Floats, Integers
from weightedkm.exceptions import InsufficientDataError


@dataclass(frozen=True, eq=False)
class Contrast:
    """One group's weighted curve, or a combination of two, at every time of those groups."""

    influences: tuple[CurveInfluence, ...]
    coefficients: Floats
    clusters: ClusterSums | None
    # Further times at which to show the curve.
    other_times: Floats

    @cached_property
    def _merged(self) -> tuple[Floats, list[Timeline]]:
        table = self.influences[0].cells.table
        spans = [table.rows_of(influence.group) for influence in self.influences]
        times = np.concatenate([[0.0], *(table.time[rows] for rows in spans), self.other_times])
        # A stable sort merges the cells' runs, which are sorted already.
        order = times.argsort(kind="stable")
        opens = opens_run(times := times.take(order))
        ranks, positions = opens.astype(np.intp), np.empty_like(order)
        ranks[0] = 0
        positions[order] = ranks.cumsum(out=ranks)
        times, timelines, first = times.compress(opens), [], 1
        for influence, rows in zip(self.influences, spans, strict=True):
            steps = np.add(influence.rows, first - rows.start)
            steps[influence.offsets[:-1]] = 0
            timelines.append(Timeline(len(times), positions.take(steps), influence.offsets))
            first += rows.stop - rows.start
        return times, timelines

    @property
    def times(self) -> Floats:
        """The distinct times, from 0."""
        return self._merged[0]

    @property
    def timelines(self) -> list[Timeline]:
        """Each group's steps among `times`."""
        return self._merged[1]

    @cached_property
    def _curves(self) -> list[Floats]:
        return [
            influence.curve(x) for influence, x in zip(self.influences, self.timelines, strict=True)
        ]

    def _signed(self) -> list[tuple[CurveInfluence, float, Timeline]]:
        signs = [float(self.coefficients[influence.group]) for influence in self.influences]
        timelines = map(CurveInfluence.with_strata, self.influences, self.timelines)
        return list(zip(self.influences, signs, timelines, strict=True))

    def _functions(self) -> dict[Function, Floats]:
        functions: dict[Function, Floats] = {}
        for influence, x, curve in zip(self.influences, self.timelines, self._curves, strict=True):
            functions |= influence.functions(x, curve)
        return functions

    def estimate(self) -> Floats:
        """Return the curve."""
        total: Floats = self.coefficients[self.influences[0].group] * self._curves[0]
        for influence, curve in zip(self.influences[1:], self._curves[1:], strict=True):
            total += self.coefficients[influence.group] * curve
        return total

    def variance(self) -> Floats:
        """Return its variance."""
        functions, signed = self._functions(), self._signed()
        if self.clusters is not None:
            variance = clustered_variance(self.clusters, signed, functions)
        else:
            variance = np.zeros(len(self.times))
            for influence, sign, timeline in signed:
                own = timeline.evaluate(_independent_variance(influence), functions)
                if influence.prevalence.strata is not None:
                    own -= _between_strata(influence, timeline, functions)
                variance += np.multiply(sign**2, own, out=own)
            if len(signed) == 2 and self.influences[0].prevalence.kind == "pooled":
                polynomial, timeline = _pooled_covariance(self.influences, [x for *_, x in signed])
                variance += (
                    2 * signed[0][1] * signed[1][1] * timeline.evaluate(polynomial, functions)
                )
        # Rounding must not give a variance to curves that have yet to move, or have reached 0.
        variance[np.all([(x == 1) | (x == 0) for x in self._curves], axis=0)] = 0.0
        if self.influences[0].cells.can_rise:
            variance[variance < 1e-15] = 0.0
        return variance

    def covariance(self, times: Floats) -> Floats:
        """Return its covariance across a few increasing times, for independent subjects.

        After the earlier time s, only those still at risk change their ``a``. They all have the
        same, a_staying(s), so with t as the later time

            sum w^2 a(s) a(t)' = sum w^2 a(s) a(s)' + a_staying(s) [sum w^2 a(t) - sum w^2 a(s)]'
        """
        table = self.influences[0].cells.table
        rows = self.times.searchsorted(just_after(times), side="right") - 1
        of_groups = self._functions()
        within = np.zeros((len(times), len(times)))
        values, cross = np.zeros((2, len(times), len(table.group)))
        for influence, sign, timeline in self._signed():
            steps, places = influence.steps_at(self.times[rows]), table.cells_of(influence.group)
            functions = timeline.functions_at(np.arange(steps.shape[1]), rows[:, None], of_groups)
            features = {
                k: x.take(steps).evaluate(functions) + 0 * steps
                for k, x in influence.features.items()
            }
            second, first = influence.moments
            # Rows are s and columns t, which is right above the diagonal. Symmetry gives the rest.
            for (j, k), moment in second.items():
                for a, b in {(j, k), (k, j)}:
                    within += sign**2 * (features[a] * moment[steps]) @ features[b].T
            if first:
                staying = influence.dot(influence.staying).take(steps).evaluate(functions)
                cross[:, places] = sign * influence.dot(first).take(steps).evaluate(functions)
                within += sign * staying @ cross[:, places].T
                for k, moment in first.items():
                    within -= sign**2 * (staying * moment[steps]) @ features[k].T
            weights = influence.prevalence.weights[places]
            values[:, places] = features[MASS] / np.where(weights > 0, weights, 1)
        on_shares = shares_of_contrast(
            table, self.influences[0].prevalence, values, self.coefficients
        )
        within = np.triu(within) + np.triu(within, 1).T
        return add_prevalence_terms(within, cross, on_shares, table.cell_squares)


def _share_vector(influence: CurveInfluence) -> Vector:
    """Return b: what a subject adds to ``a`` through the prevalences."""
    on_mass, on_curve, _ = influence.shares
    return {MASS: influence.of_cells(on_mass), CURVE: np.full(len(influence.rows), on_curve)}


def _independent_variance(influence: CurveInfluence) -> Polynomial:
    """Return what each cell adds to the variance of its group's curve."""
    (second, first), (on_mass, on_curve, squares) = influence.moments, influence.shares
    # The sums of w^2 b b', which have one value a cell.
    shares = {}
    if influence.prevalence.kind != "fixed":
        products = {(MASS, MASS): on_mass**2, (MASS, CURVE): on_mass * on_curve}
        shares = {k: squares * x for k, x in (products | {(CURVE, CURVE): on_curve**2}).items()}

    def quadratic(steps: slice) -> Polynomial:
        features = {k: x.take(steps) for k, x in influence.features.items()}
        sums = {pair: influence.of_cells(x, steps) for pair, x in shares.items()}
        for pair, x in second.items():
            sums[pair] = sums[pair] + x[steps] if pair in sums else x[steps]
        polynomial = Polynomial({})
        for j in sorted({j for j, _ in sums}):
            row = [features[k] * (x if k == j else 2 * x) for (i, k), x in sums.items() if i == j]
            polynomial += features[j] * sum(row, Polynomial({}))
        return polynomial

    polynomial = Polynomial.in_blocks(quadratic, len(influence.rows))
    if first and influence.prevalence.kind != "fixed":
        polynomial += influence.dot(first) * influence.dot(_share_vector(influence)) * 2.0
    return polynomial


def _between_strata(
    influence: CurveInfluence, timeline: Timeline, functions: dict[Function, Floats]
) -> Floats:
    """Return sum_a M_a^2 / n_a, by which fixed weights for the strata a lessen the variance."""
    strata, table = influence.prevalence.strata, influence.cells.table
    assert strata is not None
    own, sizes = strata[table.cells_of(influence.group)], np.bincount(strata, table.cell_weights)
    if isinstance(timeline, StratifiedTimeline):
        n_pairs = len(set(zip(own.tolist(), timeline.stratum.tolist(), strict=True)))
        if n_pairs == len(np.unique(own)) == timeline.stratum.max() + 1:
            # The cells borrow within the same strata, so every M_a is at hand.
            M, by_cell = influence.features[STRATUM], table.cell_weights / sizes[strata] ** 2
            return timeline.evaluate(M * M * influence.of_cells(by_cell), functions)
    total = np.zeros(timeline.size)
    for stratum in np.unique(own):
        inside = influence.of_cells(1.0 * (strata == stratum))
        total += (
            timeline.evaluate(influence.features[MASS] * inside, functions) ** 2 / sizes[stratum]
        )
    return total


def _pooled_covariance(
    influences: tuple[CurveInfluence, ...], timelines: list[Timeline]
) -> tuple[Polynomial, Timeline]:
    """Return what each cohort adds to the covariance of two curves through their pooled weights.

    With b_i short for b' f in group i, and likewise a_i, that is
    b_1 b_2 sum(w^2) + b_2 sum(w^2 a_1) + b_1 sum(w^2 a_2). It changes at the steps of both cells.
    """
    table = influences[0].cells.table
    cohort = np.concatenate(
        [influence.of_cells(table.cohort.astype(float)) for influence in influences]
    )
    order = np.lexsort([np.concatenate([influence.time for influence in influences]), cohort])
    # Each cohort opens with both of its cells' starts, and the second of those stands for both.
    kept = ~opens_run(cohort[order])
    size = len(influences[0].rows)
    latest = [np.maximum.accumulate(x)[kept] for x in (order * (order < size), order - size)]
    shares = [x.dot(_share_vector(x)).take(at) for x, at in zip(influences, latest, strict=True)]
    polynomial = (
        shares[0] * shares[1] * influences[0].of_cells(influences[0].shares.squares)[latest[0]]
    )
    for influence, at, other in zip(influences, latest, shares[::-1], strict=True):
        polynomial += influence.dot(influence.moments.first).take(at) * other
    positions = np.concatenate([x.positions for x in timelines])[order[kept]]
    offsets = np.append(opens_run(cohort[order[kept]]).nonzero()[0], len(positions))
    both = Timeline(timelines[0].size, positions, offsets)
    stratified = [x for x in timelines if isinstance(x, StratifiedTimeline)]
    if not stratified:
        return polynomial, both
    # The groups have the same cohorts, and so the same strata.
    nested = StratifiedTimeline.of(both, stratified[0].stratum)
    definitions = {k: x for own in stratified for k, x in own.definitions_at(nested.keys).items()}
    return polynomial, nested.defining(definitions)


# Whoever is at risk follows a_staying' f, which is therefore one more function beside those of f.
_STAYING = STRATUM + 1


@dataclass(frozen=True, eq=False)
class _Changes:
    """The changes in the clusters' coefficients on f and on a_staying' f, in one group."""

    cluster: Integers
    step: Integers
    cell: Integers
    amounts: Vector


def clustered_variance(
    clusters: ClusterSums,
    signed: list[tuple[CurveInfluence, float, Timeline]],
    functions: dict[Function, Floats],
) -> Floats:
    """Return the cluster-robust variance of a combination of curves at each of their times.

    A cluster's influence is a sum of a few functions of time for each cell, with coefficients that
    change only when one of its subjects enters or leaves. The sum of the squares is built from
    those changes, one function at a time, so no clusters-by-times matrix is formed.
    """
    n_cells = sum(len(influence.offsets) - 1 for influence, _, _ in signed)
    n_rows = sum(int(clusters.table.rows_of(x.group).stop - x.rows[0]) for x, _, _ in signed)
    if (
        n_cells * max(n_rows, len(clusters.slots) // len(clusters.table.group_labels))
        > MOST_CLUSTERED_WORK
    ):
        raise InsufficientDataError(
            f"The intervals of a whole curve take time in proportion to cohorts times rows here, "
            f"and {n_cells:,} cells are too many. Use fewer cohorts, or ask for restricted means "
            "or difference_at, which have no such limit."
        )
    changes = [_changes(clusters, influence, sign) for influence, sign, _ in signed]
    cluster = np.concatenate([x.cluster for x in changes])
    when = np.concatenate(
        [t.positions[x.step] for x, (_, _, t) in zip(changes, signed, strict=True)]
    )
    order = np.argsort(cluster * signed[0][2].size + when)
    starts = opens_run(cluster[order]).nonzero()[0]
    lengths = np.diff(starts, append=len(order))
    bounds = np.cumsum([0, *(len(x.step) for x in changes)])
    features = [x.features | {_STAYING: x.dot(x.staying)} for x, _, _ in signed]

    def against_all(amounts: Floats, source: int) -> Floats:
        """Sum over clusters one function's coefficient times the cluster's whole influence."""
        column = np.zeros(len(order))
        column[bounds[source] : bounds[source + 1]] = amounts
        ordered = column[order]
        running = ordered.cumsum()
        running -= (running[starts] - ordered[starts]).repeat(lengths)
        # Halfway through each change, as in d(x^2) = 2 (x + dx / 2) dx.
        column[order] = 2 * running - ordered
        total = np.zeros(signed[0][2].size)
        for k, ((influence, _, timeline), changed) in enumerate(zip(signed, changes, strict=True)):
            held, polynomial = column[bounds[k] : bounds[k + 1]], Polynomial({})
            for component, change in changed.amounts.items():
                if change.any():
                    sums = np.bincount(changed.step, held * change, len(influence.rows)).astype(
                        float
                    )
                    polynomial += features[k][component] * influence.running(sums)
            total += timeline.evaluate(polynomial, functions)
        return total

    variance = np.zeros(signed[0][2].size)
    for k, ((influence, _, timeline), changed) in enumerate(zip(signed, changes, strict=True)):
        variance += functions[influence.theta] * against_all(changed.amounts[CURVE], k)
        variance += against_all(changed.amounts[CONSTANT], k)
        for cell, (start, stop) in enumerate(
            zip(influence.offsets, influence.offsets[1:], strict=False)
        ):
            held = np.diff(timeline.positions[start:stop], append=timeline.size)
            steps, inside = np.arange(start, stop).repeat(held), changed.cell == cell
            own = timeline.functions_at(np.array(cell), np.arange(timeline.size), functions)
            for component in (MASS, _STAYING):
                values = features[k][component].take(steps).evaluate(own)
                variance += values * against_all(changed.amounts[component] * inside, k)
        if isinstance(timeline, StratifiedTimeline):
            for stratum, cell in enumerate(np.unique(timeline.stratum, return_index=True)[1]):
                own = timeline.functions_at(cell, np.arange(timeline.size), functions)
                inside = timeline.stratum[changed.cell] == stratum
                values = features[k][STRATUM].evaluate(own)
                variance += values * against_all(changed.amounts[STRATUM] * inside, k)
    return variance


def _changes(clusters: ClusterSums, influence: CurveInfluence, sign: float) -> _Changes:
    """List what each record changes at the start, and then at its own step."""
    table, records = clusters.table, clusters.records
    places = table.cells_of(influence.group)
    cell = clusters.of_cells(np.arange(len(table.group))).astype(np.intp)
    inside = (cell >= places.start) & (cell < places.stop)
    scale = sign * (np.ones(len(cell)) if records.scale is None else records.scale)
    leaves = np.where(records.kind < ENTERED, scale, -scale)

    pooled = influence.prevalence.kind == "pooled"
    bears = np.ones(len(cell), dtype=bool) if pooled else inside
    first_cell = table.cohort[cell] if pooled else cell[inside] - places.start
    on_mass, on_curve, _ = influence.shares
    size = (COUNTS_AS[records.kind] * scale)[bears]
    at_start = {k: np.zeros(len(size)) for k in (*influence.features, _STAYING)}
    at_start[MASS], at_start[CURVE] = size * on_mass[places][first_cell], size * on_curve
    at_start[_STAYING] = (leaves * inside)[bears]

    # A move at a row without events may as well happen at the step before it.
    step = influence.rows.searchsorted(records.row[inside], side="right") - 1
    kind, leaves = records.kind[inside], leaves[inside]
    later = {k: np.zeros(len(step)) for k in at_start}
    later[_STAYING] = -leaves
    for component, staying in influence.staying.items():
        by_kind = np.array([x[component] for x in influence.increments])
        by_kind += staying - by_kind[0]
        later[component] = leaves * by_kind[np.where(kind < ENTERED, kind, 0), step]
    return _Changes(
        np.append(records.cluster[bears], records.cluster[inside]),
        np.append(influence.offsets[first_cell], step),
        np.append(first_cell, cell[inside] - places.start),
        {k: np.append(x, later[k]) for k, x in at_start.items()},
    )
