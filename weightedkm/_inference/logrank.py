"""The weighted and stratified log-rank test, for what lifelines does not compute."""

from collections.abc import Callable

import numpy as np

from weightedkm._core.cells import cell_curves, divide_or_zero
from weightedkm._core.counts import CountTable
from weightedkm._core.regroup import pool
from weightedkm._types import Floats


def logrank_statistic(
    table: CountTable, weighting: Callable[[Floats, Floats], Floats] | None = None
) -> float:
    """Return the chi-squared statistic for two groups, stratified by cohort; NaN if it has none.

    `weighting` takes a stratum's numbers at risk and of events, and gives each time a weight.
    """
    cells, pooled = cell_curves(table), cell_curves(pool(table, groups=True))
    score = variance = 0.0
    for cell in np.flatnonzero(table.group == 0):
        span, rows = table.spans[cell], pooled.table.spans[table.cohort[cell]]
        times, at_risk = pooled.table.time[rows], pooled.at_risk[rows]
        events, own_events = pooled.table.events[rows], np.zeros(len(times))
        own_events[times.searchsorted(table.time[span])] = table.events[span]
        share = np.append(cells.at_risk[span], 0.0)[table.time[span].searchsorted(times)] / at_risk
        weights = np.ones(len(times)) if weighting is None else weighting(at_risk, events)
        spread = events * share * (1 - share) * divide_or_zero(at_risk - events, at_risk - 1)
        score += float(weights @ (own_events - events * share))
        variance += float(weights**2 @ spread)
    return score**2 / variance if variance > 0 else np.nan
