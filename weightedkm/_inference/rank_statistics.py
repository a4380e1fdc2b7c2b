"""Rank tests that lifelines does not compute: the stratified log-rank test, and Gray's."""

from collections.abc import Callable, Iterator

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.counts import CountTable
from weightedkm._core.kaplan_meier import cell_curves, divide_or_zero
from weightedkm._types import BLOCK, Floats, Integers

# Event times by groups squared. This many take about a minute.
_MOST_WORK, _MOST_WORK_FOR_GRAY = 2 * 10**11, 2 * 10**8
_TOO_LARGE = Caution(UserWarning, "too many groups and distinct times.", "Pass time_resolution=.")


def logrank_statistic(
    table: CountTable, weighting: Callable[[Floats, Floats], Floats] | None = None
) -> tuple[float, int]:
    """Return the chi-squared statistic, stratified by cohort, and its degrees of freedom.

    It is U' V^- U, with U_i = sum_j w_j (d_ij - d_j r_ij / r_j) and V its hypergeometric covariance
    (Mantel, 1966), both summed over the strata.

    The statistic is NaN if it has none. `weighting` takes a stratum's numbers at risk and of
    events, and gives each time a weight. Competing events count as censoring.
    """
    n_groups, own_risk = len(table.group_labels), cell_curves(table).at_risk
    score, covariance = np.zeros(n_groups), np.zeros((n_groups, n_groups))
    for cells, spans, times in _strata(table, table.events):
        groups = table.group[cells]
        risks = [(table.time[x], np.append(own_risk[x], 0.0)) for x in spans]
        at_risk = sum((r[t.searchsorted(times)] for t, r in risks), np.zeros(len(times)))
        places = [times.searchsorted(table.time[x]).clip(max=len(times) - 1) for x in spans]
        events = np.zeros(len(times))
        for span, place in zip(spans, places, strict=True):
            events += np.bincount(place, table.events[span], len(times))
        weights = np.ones(len(times)) if weighting is None else weighting(at_risk, events)
        score[groups] += [
            weights[at] @ table.events[x] for x, at in zip(spans, places, strict=True)
        ]
        spread = weights**2 * events * divide_or_zero(at_risk - events, at_risk - 1)
        step = max(1, 64 * BLOCK // len(cells))
        for rows in (slice(start, start + step) for start in range(0, len(times), step)):
            shares = np.array([r[t.searchsorted(times[rows])] for t, r in risks]) / at_risk[rows]
            score[groups] -= shares @ (weights * events)[rows]
            together = (shares * spread[rows]) @ shares.T
            np.fill_diagonal(together, 0.0)
            covariance[np.ix_(groups, groups)] += np.diag(together.sum(axis=1)) - together
    return _chi_squared(score, covariance)


def gray_statistic(table: CountTable) -> tuple[float, int]:
    """Return Gray's (1988) statistic for equal cumulative incidence, stratified by cohort.

    Group k has r_k at risk, survival S_k from every cause, and incidence F_k. With
    h_k = r_k / S_k(t-), its risk set for the subdistribution hazard is R_k = h_k (1 - F_k(t-)), and

        U_k = sum_t (d1_k - d1 R_k / sum(R))

    Under the null hypothesis the common incidence F_0 rises by d1 / sum(h). The covariance is that
    of Gray's section 2, with the usual hypergeometric factors for tied events.
    """
    n_groups, curves = len(table.group_labels), cell_curves(table)
    score, covariance = np.zeros(n_groups), np.zeros((n_groups, n_groups))
    competing = table.head_counts("competing")
    for cells, spans, times in _strata(table, table.failures):
        # By group and time: the first row at or after that time, while the group has one.
        rows = np.array([x.start + table.time[x].searchsorted(times) for x in spans])
        followed = rows < table.offsets[cells + 1, None]
        rows = np.where(followed, rows, 0)
        happens = followed & (table.time[rows] == times)
        d1, d2 = table.events[rows] * happens, competing[rows] * happens
        r, before = curves.at_risk[rows] * followed, curves.survival_before[rows]
        after = np.where(happens, curves.survival[rows], before)
        free_of_cause = curves.free_of_cause[rows] + (table.events * curves.mass_per_subject)[rows]

        h = r / before
        risk_sets, total, events = h * free_of_cause, h.sum(axis=0), d1.sum(axis=0)
        groups = table.group[cells]
        score[groups] += (d1 - events * risk_sets / risk_sets.sum(axis=0)).sum(axis=1)
        rise = events / total
        free = 1 - rise.cumsum()
        hazard = np.divide(rise, free + rise, out=np.zeros(len(times)), where=free + rise != 0)
        for k in range(len(cells)):
            # What an event in group k adds to each score at once, and through F_k later on.
            at_once = h * ((np.arange(len(cells)) == k)[:, None] - h[k] / total)
            later = (at_once * hazard).sum(axis=1, keepdims=True) - (at_once * hazard).cumsum(
                axis=1
            )
            ratio = divide_or_zero(free, after[k])
            ties = 1 - divide_or_zero((events - 1).clip(0), total * before[k] - 1)
            of_cause = ties * divide_or_zero(rise, h[k])
            of_others = (1 - divide_or_zero(d2[k] - 1, r[k] - 1)) * divide_or_zero(d2[k], h[k] ** 2)
            for terms, weights in (
                (at_once + (1 - ratio) * later, of_cause),
                (ratio * later, of_others),
            ):
                covariance[np.ix_(groups, groups)] += (terms * weights) @ terms.T
    return _chi_squared(score, covariance)


def _strata(table: CountTable, events: Floats) -> Iterator[tuple[Integers, list[slice], Floats]]:
    """Yield each cohort's cells, their rows, and the distinct times at which they have `events`.

    A cohort with one group, or with no such time, adds nothing to a test and is left out.
    """
    order = np.argsort(table.cohort, kind="stable")
    for cells in np.split(order, np.flatnonzero(np.diff(table.cohort[order])) + 1):
        spans = [table.spans[cell] for cell in cells]
        times = np.unique(np.concatenate([table.time[x][events[x] > 0] for x in spans]))
        if len(cells) > 1 and len(times) > 0:
            yield cells, spans, times


def _chi_squared(score: Floats, covariance: Floats) -> tuple[float, int]:
    """Return U' V^- U and the rank of V."""
    values, vectors = np.linalg.eigh(covariance)
    if not (kept := values > 1e-12 * values[-1]).any():
        return np.nan, 0
    return float(np.sum((score @ vectors[:, kept]) ** 2 / values[kept])), int(kept.sum())


def obstacle_to_rank_tests(table: CountTable) -> Caution | None:
    """Say why the log-rank test and its weighted forms cannot be computed."""
    if table.clustered or table.has_sampling_weights:
        feature = "clusters" if table.clustered else "sampling weights"
        return Caution(UserWarning, f"its variance does not allow for {feature}.")
    n_groups, n_times = len(table.group_labels), len(np.unique(table.time[table.events > 0]))
    return _TOO_LARGE if n_times * n_groups * max(n_groups, 200) > _MOST_WORK else None


def obstacle_to_gray(table: CountTable) -> Caution | None:
    """Say why Gray's test cannot be computed, where the log-rank test can."""
    if table.entered is not None:
        return Caution(UserWarning, "its variance does not allow for delayed entry.")
    work = len(table.group_labels) ** 2 * len(table.time)
    return _TOO_LARGE if work > _MOST_WORK_FOR_GRAY else None
