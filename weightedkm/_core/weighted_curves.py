"""The cells' curves with their weights: every estimate that follows from the two."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from weightedkm._core.borrowing import Borrowing, find_borrowing
from weightedkm._core.clusters import ClusterSums
from weightedkm._core.counts import CountTable
from weightedkm._core.curve_influence import CurveInfluence
from weightedkm._core.curve_variance import Contrast
from weightedkm._core.estimates import GroupEstimates
from weightedkm._core.kaplan_meier import CellCurves, cell_curves
from weightedkm._core.prevalence import Prevalence, resolve_prevalence
from weightedkm._core.rmst import (
    CellEstimates,
    Estimand,
    cell_estimates,
    contrast_covariance,
    group_estimates,
)
from weightedkm._core.tabulate import merge_after
from weightedkm._limits import MOST_HORIZON_ROWS
from weightedkm._ties import just_after
from weightedkm._types import BLOCK, Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class WeightedCurves:
    """After its last time a cell borrows from its group's other cells, or is held flat."""

    cells: CellCurves
    prevalence: Prevalence
    borrows: bool
    # For a fit that release 0.1.0 stored, which had no rule of the area at stake.
    default_tau_is_limit: bool = False
    # If cells borrow within strata first: a code for the stratum of each of the table's cohorts.
    strata: Integers | None = None
    # The default horizon's search, the test and the summary all ask for the same areas.
    _areas: dict[float, GroupEstimates] = field(default_factory=dict, init=False, repr=False)
    _borrowing: dict[int, Borrowing | None] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def plain(cls, table: CountTable) -> Self:
        """Give the cells their Kaplan-Meier curves and observed prevalences, and hold them flat."""
        return cls(cell_curves(table), resolve_prevalence(table, "observed"), borrows=False)

    @property
    def table(self) -> CountTable:
        """The counts behind the cells' curves."""
        return self.cells.table

    @cached_property
    def clusters(self) -> ClusterSums | None:
        """What adds up the influence values, if the table has subject records."""
        records = self.table.records
        return None if records is None else ClusterSums(self.table, records)

    @cached_property
    def counted(self) -> Flags:
        """The cells of non-zero weight."""
        return self.prevalence.weights > 0

    def counted_in(self, groups: Sequence[int]) -> Flags:
        """Mark some groups' cells of non-zero weight."""
        if len(groups) == len(self.table.group_labels):
            return self.counted
        return self.counted & np.isin(self.table.group, groups)

    def strata_of(self, group: int) -> Integers | None:
        """Number the strata of a group's cells, from 0 and without gaps."""
        if self.strata is None:
            return None
        codes = self.strata[self.table.cohort[self.table.cells_of(group)]]
        return np.unique(codes, return_inverse=True)[1]

    def borrowing(self, group: int) -> Borrowing | None:
        """Return a group's hand-overs, or None if it has none."""
        if self.borrows and group not in self._borrowing:
            weights, strata = self.prevalence.weights, self.strata_of(group)
            self._borrowing[group] = find_borrowing(self.cells, weights, group, strata)
        return self._borrowing.get(group)

    def borrowing_factor(self, cells: Integers, times: Floats) -> Floats:
        """Return the factor by which borrowing has raised some cells' mass, each by its time."""
        factors, groups = np.ones(len(cells)), self.table.group[cells]
        later = times > self.cells.known_until.min()
        for group in set(groups[later].tolist()) if self.borrows else ():
            if found := self.borrowing(group):
                inside = later & (groups == group)
                factors[inside] = found.scale_at(cells[inside] - found.cells.start, times[inside])
        return factors

    def by_cell(self, estimand: Estimand) -> CellEstimates:
        """Estimate for every cell, borrowing in the groups that need it."""
        needed = []
        if self.borrows:
            ended = self.counted & (just_after(self.cells.known_until) < estimand.time)
            groups = sorted(set(self.table.group[ended].tolist()))
            needed = [found for x in groups if (found := self.borrowing(x)) is not None]
        return cell_estimates(self.cells, estimand, needed)

    def by_group(self, by_cell: CellEstimates) -> GroupEstimates:
        """Average the cells' estimates."""
        return group_estimates(by_cell, self.prevalence, self.clusters)

    def areas(self, tau: float | Floats) -> GroupEstimates:
        """Return every group's area, up to one horizon or to one for each cell."""
        if isinstance(tau, np.ndarray):
            return self.by_group(self.by_cell(Estimand(tau)))
        if tau not in self._areas:
            if len(self._areas) > 16:
                self._areas.clear()
            self._areas[tau] = self.by_group(self.by_cell(Estimand(tau)))
        return self._areas[tau]

    def areas_over(
        self, coefficients: Floats, horizons: Floats
    ) -> tuple[list[GroupEstimates], Floats]:
        """Return the areas at increasing horizons, and the covariance of one contrast of them."""
        curves = self
        if len(self.table.time) > BLOCK and not self.cells.can_rise and self.cells.n_cut is None:
            table = merge_after(self.table, float(horizons[-1]))
            if table is not self.table:
                curves = replace(self, cells=cell_curves(table))
        if len(horizons) * len(curves.table.time) > MOST_HORIZON_ROWS:
            raise ValueError(
                f"{len(horizons)} horizons on {len(curves.table.time):,} distinct times need "
                f"too much memory: the limit for their product is {MOST_HORIZON_ROWS:,}. Give "
                "fewer horizons, or round the times with time_resolution=."
            )
        areas = []

        def one_by_one() -> Iterator[CellEstimates]:
            for tau in horizons.tolist():
                yield (by_cell := curves.by_cell(Estimand(tau)))
                areas.append(curves.by_group(by_cell))

        return areas, contrast_covariance(
            one_by_one(), len(horizons), coefficients, curves.prevalence, curves.clusters
        )

    def influence(self, group: int) -> CurveInfluence:
        """Return one group's steps, with the influence function of its curve."""
        return CurveInfluence(self.cells, self.prevalence, group, self.borrowing(group))

    def contrast(self, coefficients: Floats, other_times: Sequence[Floats] = ()) -> Contrast:
        """Return one group's curve, or the difference of two."""
        groups = tuple(self.influence(group) for group in np.flatnonzero(coefficients).tolist())
        return Contrast(groups, coefficients, self.clusters, np.concatenate([[], *other_times]))

    def curve_covariance(self, coefficients: Floats, times: Floats) -> Floats:
        """Return the covariance of that curve across a few increasing times."""
        if self.clusters is None:
            return self.contrast(coefficients).covariance(times)
        several = (self.by_cell(Estimand(time, is_area=False)) for time in times.tolist())
        return contrast_covariance(
            several, len(times), coefficients, self.prevalence, self.clusters
        )

    def cumulative_incidence(self, group: int, kind: str, times: Floats) -> Floats:
        """Return the weighted incidence of one of the table's kinds of event, at sorted times."""
        if kind not in self.table.sums:
            return np.zeros(len(times))
        steps = self.influence(group)
        jumps = np.bincount(times.searchsorted(steps.time), steps.jumps(kind), len(times) + 1)
        return jumps[:-1].astype(float).cumsum()
