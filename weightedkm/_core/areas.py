"""Areas under the cell curves, and the variances of their weighted sums."""

from dataclasses import dataclass

import numpy as np

from weightedkm._core.cells import CellCurves
from weightedkm._core.counts import CountTable
from weightedkm._core.prevalence import Linearized, Prevalence, contrast, covariance
from weightedkm._types import Floats


@dataclass(frozen=True, eq=False)
class CellAreas:
    """Each cell's restricted mean."""

    table: CountTable
    area: Floats
    variance: Floats
    # The sum of squared weight times influence, which is 0 without sampling weights.
    cross: Floats

    def variance_by_cell(self, estimate: Linearized) -> Floats:
        """Split the variance of an estimate into what each cell's subjects add to it."""
        a, b = estimate.on_value, estimate.on_shares
        return a * (a * self.variance + 2 * b * self.cross) + b * b * self.table.cell_squares

    def variance_by_group(self, estimate: Linearized) -> Floats:
        """Split the variance of an estimate into what each group's subjects add to it."""
        return self.table.sum_by_group(np.maximum(self.variance_by_cell(estimate), 0))


def tail_areas(cells: CellCurves, tau: float | Floats) -> tuple[Floats, Floats]:
    """Return the area up to `tau` from each row's time, and from 0 for each cell.

    `tau` is one horizon, or one for each cell. Curves are held flat past their last row.
    """
    table = cells.table
    pieces = np.empty_like(table.time)
    pieces[:-1] = table.time[1:]
    pieces[table.last_rows] = np.inf
    np.minimum(pieces, table.horizon_of_rows(tau), out=pieces)
    pieces -= table.time
    np.maximum(pieces, 0, out=pieces)
    pieces *= cells.survival
    tails = table.accumulate(np.add, pieces, backward=True)
    first = table.offsets[:-1]
    return tails, np.minimum(table.time[first], tau) + tails[first]


def cell_areas(cells: CellCurves, tau: float | Floats) -> CellAreas:
    """Integrate every cell's curve up to `tau`."""
    tails, area = tail_areas(cells, tau)
    terms, weights, cross = _variance_terms(cells, tails)
    terms *= terms
    terms *= weights
    variance = np.add.reduceat(terms, cells.table.offsets[:-1], axis=1).sum(axis=0)
    return CellAreas(cells.table, area, variance, cross)


def _variance_terms(cells: CellCurves, tails: Floats) -> tuple[Floats, Floats, Floats]:
    """Return terms whose weighted squares add up to the variance, their weights, and `cross`."""
    table = cells.table
    if table.event_squares is None or table.censored_squares is None:
        return tails[None], cells.greenwood[None], np.zeros(len(table.group))
    # The derivative of the area in the weight of one subject who leaves at each row.
    if_censored = table.accumulate(np.add, tails * cells.greenwood)
    influence = np.stack([if_censored - tails * cells.inverse_survivors, if_censored])
    squares = np.stack([table.event_squares, table.censored_squares])
    return influence, squares, table.sum_by_cell((influence * squares).sum(axis=0))


def horizon_covariance(
    cells: CellCurves, prevalence: Prevalence, horizons: Floats, coefficients: Floats
) -> Floats:
    """Return the covariance of one contrast of restricted means across horizons."""
    table = cells.table
    scores, crosses, areas = [], [], []
    for tau in horizons:
        tails, area = tail_areas(cells, float(tau))
        terms, weights, cross = _variance_terms(cells, tails)
        scores.append(terms)
        crosses.append(cross)
        areas.append(area)
    estimate = contrast(table, prevalence, np.array(areas), coefficients)
    factor = np.array(scores).reshape(len(horizons), -1)
    factor *= (np.sqrt(weights) * table.to_rows(estimate.on_value)).ravel()
    cross = np.array(crosses) * estimate.on_value
    return covariance(table, factor @ factor.T, cross, estimate.on_shares)
