"""The risk sets of a Cox model of groups, its robust variance and its test of proportional hazards.

lifelines estimates the hazard ratios. Its own versions of these two depend on the order of tied
rows and ignore delayed entry, so they are computed here, as R's ``coxph`` and ``cox.zph`` do. See
"Hazard ratios" in docs/method.md.

At an event time, group k has the weight R_k at risk, of which D_k has the event. With
r_k = exp(b_k), the m-th of the d tied events, counting from 0, falls in group k with the chance

    p_k = r_k (R_k - (m / d) D_k) / (the sum of that over the groups)          (Efron, 1977)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from weightedkm._core.counts import CENSORED, COMPETING, EVENT, KINDS, CountTable
from weightedkm._core.kaplan_meier import cell_curves, divide_or_zero
from weightedkm._core.sorting import locate, sort_keys
from weightedkm._core.tabulate import pool
from weightedkm._types import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class EventTimes:
    """The event times of each stratum in turn. The tables have a column for each group."""

    # The counts, whose cohorts are the strata.
    table: CountTable
    stratum: Integers
    time: Floats
    # Sums of weights, and then the number of subjects who have the event.
    at_risk: Floats
    events: Floats
    heads: Floats

    @classmethod
    def of(cls, table: CountTable) -> Self:
        """Tabulate the risk sets. A competing event censors."""
        failed, n_groups = table.events > 0, len(table.group_labels)
        place, stratum, time = locate(
            table.to_rows(table.cohort)[failed], table.time[failed], merged=True
        )
        events, heads, at_risk = np.zeros((3, len(time), n_groups))
        where = place, table.to_rows(table.group)[failed]
        np.add.at(events, where, table.events[failed])
        np.add.at(heads, where, table.head_counts("events")[failed])
        by_row = cell_curves(table).at_risk
        for cell, span in enumerate(table.spans):
            own = slice(*stratum.searchsorted(table.cohort[cell] + np.arange(2)))
            rows = table.time[span].searchsorted(time[own])
            at_risk[own, table.group[cell]] = np.append(by_row[span], 0.0)[rows]
        return cls(table, stratum.astype(np.intp), time, at_risk, events, heads)

    def comparable_with_last(self) -> Flags:
        """Mark the groups whose hazard ratio to the last has a finite estimate.

        That needs a chain of groups from it to the last, and one back, in which each has an event
        while the next is at risk.
        """
        meets = (self.heads.T @ self.at_risk) > 0
        parts = connected_components(meets, connection="strong")[1]
        comparable: Flags = parts == parts[-1]
        return comparable


@dataclass(frozen=True, eq=False)
class Scores:
    """The partial likelihood's derivatives at the log hazard ratios b. The last group's is 0."""

    times: EventTimes
    log_ratios: Floats

    @cached_property
    def _efron(self) -> tuple[Integers, Floats, Floats, Floats]:
        """For each event: its event time, m / d, the rise in each group's hazard, and p."""
        times, risk = self.times, np.exp(np.append(self.log_ratios, 0))
        d = times.heads.sum(axis=1).round().astype(np.intp)
        at = np.arange(len(d)).repeat(d)
        fraction = (np.arange(len(at)) - (d.cumsum() - d)[at]) / d[at]
        remaining = times.at_risk[at] - fraction[:, None] * times.events[at]
        total = (remaining @ risk)[:, None]
        mean_weight = (times.events.sum(axis=1) / d)[at, None]
        return at, fraction, mean_weight * risk / total, remaining * risk / total

    def information(self, g: Floats) -> Floats:
        """Return the sum over the events of g(t) (diag(p) - p p'), by their weights."""
        at, _, _, p = self._efron
        weighted = p * (g * self.times.events.sum(axis=1) / self.times.heads.sum(axis=1))[at, None]
        found: Floats = np.diag(weighted.sum(axis=0)) - weighted.T @ p
        return found[:-1, :-1]

    def _by_time(self, values: Floats) -> Floats:
        """Add up one row of values an event within each event time."""
        sums: Floats = np.add.reduceat(values, np.flatnonzero(self._efron[1] == 0))
        return sums

    @cached_property
    def _expected_share(self) -> Floats:
        """The mean of p over the events at each time."""
        d: Floats = self.times.heads.sum(axis=1, keepdims=True)
        return self._by_time(self._efron[3]) / d

    def score(self, g: Floats) -> Floats:
        """Return the sum over the event times of g(t) (observed - expected)."""
        events = self.times.events
        found: Floats = g @ (events - events.sum(axis=1, keepdims=True) * self._expected_share)
        return found[:-1]

    def residuals(self, g: Floats) -> Floats:
        """Return that score's part from each independent unit, to be squared and added up.

        A subject of a group with the indicators x adds g(t) (x - p) by their event, and takes away
        g(t) (x - p) times each rise in their hazard (Lin and Wei, 1989). The second part is a
        running sum, which is read at their exit less at their entry.
        """
        times, table = self.times, self.times.table
        at, fraction, hazard, p = self._efron
        keys, n_groups = sort_keys(times.stratum, times.time), p.shape[1]
        running, by_event = np.zeros((2, len(table.time), n_groups))
        for k, x in enumerate(np.eye(n_groups)):
            rows, steps = table.rows_of(k), (g[at] * hazard[:, k])[:, None] * (x - p)
            stratum = table.to_rows(table.cohort)[rows]
            last = keys.searchsorted(sort_keys(stratum, table.time[rows]), side="right")
            sums = np.vstack([0 * x, self._by_time(steps).cumsum(axis=0)])
            running[rows] = sums[last] - sums[times.stratum.searchsorted(stratum)]
            # A tied event leaves the risk set by degrees, and is spared part of its last step.
            spared = self._by_time(fraction[:, None] * steps)
            by_event[rows] = (g[:, None] * (x - self._expected_share) + spared)[last - 1]
        # In the order of `KINDS`.
        effects = np.array([-running, by_event - running, -running, running, running])[..., :-1]
        if (records := table.records) is None:
            exits = (CENSORED, EVENT, COMPETING)
            return np.vstack(
                [np.sqrt(table.squares(KINDS[k]))[:, None] * effects[k] for k in exits]
            )
        scale = 1.0 if records.scale is None else records.scale
        parts = effects[records.kind, records.row].T * scale
        return np.column_stack([np.bincount(records.cluster, x) for x in parts])

    def proportional_hazards_p_values(self, *, robust: bool) -> Floats:
        """Test each b_k against b_k + c g(t), by the score for c (Grambsch and Therneau, 1994).

        g is one minus everyone's Kaplan-Meier curve, just before t.
        """
        everyone = pool(self.times.table, groups=True, cohorts=True)
        hazard = divide_or_zero(everyone.events, cell_curves(everyone).at_risk)
        g = 1 - np.append(1, np.cumprod(1 - hazard))[everyone.time.searchsorted(self.times.time)]
        one, crossed, own = np.ones(len(g)), self.information(g), self.information(g * g).diagonal()
        # The regression of the score for c on that for b, since b was estimated.
        slopes = np.linalg.solve(self.information(one), crossed)
        variance = own - (crossed * slopes).sum(axis=0)
        # With one informative event time there is no trend to test.
        testable = variance > 1e-9 * own
        if robust:
            variance = ((self.residuals(g) - self.residuals(one) @ slopes) ** 2).sum(axis=0)
        statistics = self.score(g) ** 2 / np.where(testable, variance, np.nan)
        return np.asarray(special.chdtrc(1, statistics))
