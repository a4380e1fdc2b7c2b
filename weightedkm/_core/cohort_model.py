"""The prevalence-weighted average of the cohorts' own curves, as a `Model`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.counts import CountTable
from weightedkm._core.estimates import Curve, GroupEstimates
from weightedkm._core.horizon import (
    borrowing_limit,
    default_horizon,
    entry_cautions,
    follow_up_limit,
    is_past_limit,
    past_the_cuts,
    require_reachable,
)
from weightedkm._core.interface import Bounds, Horizon, Limit, Model
from weightedkm._core.kaplan_meier import CellCurves, cell_curves
from weightedkm._core.prevalence import Prevalence, PrevalenceRule, group_means, resolve_prevalence
from weightedkm._core.rmst import Estimand
from weightedkm._core.strata import strata_across
from weightedkm._core.thin_tails import (
    SEEN_ALIVE,
    censor_cut_rows,
    cut_short,
    cuts,
    fall_to_zero_cautions,
    large_step_cautions,
)
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._ties import just_after, just_before
from weightedkm._types import Extrapolate, Flags, Floats, Integers

# A variance from fewer subjects than this is off by over 70%, as a rule (sqrt(2 / 4)).
_FEWEST_IN_SHARED_CELL = 5


@dataclass(frozen=True, eq=False)
class CohortModel(Model):
    """Curves borrow unless `extrapolate` is "flat". Areas borrow only if it is "borrow"."""

    table: CountTable
    # The cells' curves as the data give them.
    observed: WeightedCurves
    extrapolate: Extrapolate
    min_at_risk: int
    # No thin tail is cut before this time, of which there may be one for each cell.
    uncut_until: float | Floats = 0.0
    # In condition 4 for thin tails. It is infinite in a fit that was stored before there was one.
    seen_alive: float = SEEN_ALIVE
    # The position of the cohorts' column that is borrowed across, or None for all of them.
    borrow_across: int | None = None
    resamples: ClassVar[bool] = True

    @classmethod
    def of(
        cls,
        table: CountTable,
        rule: PrevalenceRule,
        extrapolate: Extrapolate,
        min_at_risk: int,
        borrow_across: int | None = None,
    ) -> Self:
        """Fit the cells' curves."""
        curves = WeightedCurves(cell_curves(table), resolve_prevalence(table, rule), borrows=False)
        return cls(table, curves, extrapolate, min_at_risk, borrow_across=borrow_across)

    def stored(self) -> dict[str, Any]:
        """Return, as plain data, what `from_stored` needs beside the counts."""
        prevalence = self.observed.prevalence
        return {
            "prevalence": prevalence.kind,
            "weights": prevalence.weights,
            "strata": prevalence.strata,
            "extrapolate": self.extrapolate,
            "min_at_risk": self.min_at_risk,
            "uncut_until": self.uncut_until,
            "seen_alive": self.seen_alive,
            "borrow_across": self.borrow_across,
            "default_tau_is_limit": self.observed.default_tau_is_limit,
        }

    @staticmethod
    def from_stored(table: CountTable, stored: dict[str, Any]) -> CohortModel:
        """Rebuild a model from `stored`."""
        prevalence = Prevalence(stored["prevalence"], stored["weights"], stored["strata"])
        curves = WeightedCurves(
            cell_curves(table), prevalence, False, stored["default_tau_is_limit"]
        )
        rules = stored["extrapolate"], stored["min_at_risk"], stored["uncut_until"]
        later_rules = stored.get("seen_alive", np.inf), stored.get("borrow_across")
        return CohortModel(table, curves, *rules, *later_rules)

    @cached_property
    def strata(self) -> Integers | None:
        """The stratum that each cohort borrows within, or None if they all share one."""
        return strata_across(self.table.cohort_labels, self.borrow_across)

    @cached_property
    def _borrowing(self) -> WeightedCurves:
        """The cells' curves with their thin tails cut."""
        curves = self.observed
        cut, times = cuts(
            self._kaplan_meier, curves.counted, self.min_at_risk, self.seen_alive, self.uncut_until
        )
        cells = cut_short(curves.cells, cut, times)
        return WeightedCurves(cells, curves.prevalence, borrows=True, strata=self.strata)

    @cached_property
    def drawn(self) -> WeightedCurves:
        """What the groups' curves are made of."""
        if self.extrapolate == "flat":
            return self.observed
        curves = self._borrowing
        if curves.cells.n_cut is None:
            return curves
        return replace(curves, cells=censor_cut_rows(curves.cells))

    @property
    def _kaplan_meier(self) -> CellCurves:
        """The cells' curves of observed survival, from which thin tails are found."""
        return self.observed.cells

    @property
    def _integrated(self) -> WeightedCurves:
        """What their areas are made of."""
        if self.extrapolate != "borrow":
            return self.observed
        # A cut that was put off to `uncut_until` can lie between rows, and needs a row of its own.
        return self.drawn if np.any(self.uncut_until) else self._borrowing

    def cohort_curves(self, who_needs: str, *, as_drawn: bool = False) -> WeightedCurves:
        """Return the cohorts' own curves or, `as_drawn`, those that `curve` averages."""
        return self.drawn if as_drawn else self.observed

    def with_extrapolate(self, extrapolate: Extrapolate) -> Self:
        """Return the model whose areas go past the limit as `extrapolate` asks."""
        return self if extrapolate == self.extrapolate else replace(self, extrapolate=extrapolate)

    def for_horizon(self, tau: float | Floats) -> Self:
        """Return the model whose curves, up to `tau`, are those that its areas integrate."""
        return self if self.extrapolate else replace(self, uncut_until=tau)

    def curve(self, coefficients: Floats) -> Curve:
        """Return one group's curve, or the difference of two, at every observed time."""
        table, cut = self.observed.table, self._cut_cells(np.flatnonzero(coefficients).tolist())
        ends = self.drawn.cells.last_times[cut]
        starts = table.rows_at(cut, ends) + 1
        tails = [table.time[a:b] for a, b in zip(starts, table.offsets[cut + 1], strict=True)]
        contrast = self.drawn.contrast(coefficients, tails)
        return Curve(contrast.times, contrast.estimate(), contrast.variance)

    def curve_covariance(self, coefficients: Floats, times: Floats) -> Floats:
        """Return the covariance of that curve across a few increasing times."""
        return self.drawn.curve_covariance(coefficients, times)

    def values_at(self, time: float) -> GroupEstimates:
        """Return every group's curve at one time."""
        return self.drawn.by_group(self.drawn.by_cell(Estimand(time, is_area=False)))

    def areas(self, tau: float | Floats) -> GroupEstimates:
        """Return every group's area, up to one horizon or to one for each cell."""
        return self._integrated.areas(tau)

    def areas_over(
        self, coefficients: Floats, horizons: Floats
    ) -> tuple[list[GroupEstimates], Floats]:
        """Return the areas at increasing horizons, and the covariance of one contrast of them."""
        return self._integrated.areas_over(coefficients, horizons)

    def time_lost(self, tau: float | Floats) -> GroupEstimates:
        """Return the horizon less every group's area, a cohort's own horizon being weighted too."""
        if not isinstance(tau, np.ndarray):
            return super().time_lost(tau)
        by_cell = self._integrated.by_cell(Estimand(tau))
        gained = self._integrated.by_group(replace(by_cell, values=by_cell.values - tau))
        lost = np.where(abs(gained.values) > 1e-12 * tau.max(), -gained.values, 0)
        return replace(gained, values=lost)

    def events_behind(self, time: float | Floats, *, area: bool) -> Floats:
        """Count the events behind each group's estimate, which those of a cut tail are not."""
        cells = (self._integrated if area else self.drawn).cells
        until = time if cells.n_cut is None else np.minimum(time, cells.last_times)
        return super().events_behind(until, area=area)

    def followed_curves(self, *, area: bool) -> WeightedCurves:
        """Return the cells' curves that an area integrates, or that the group's curve averages."""
        return self.observed if area and self.extrapolate != "borrow" else self.drawn

    def limit(self, groups: Sequence[int]) -> Limit:
        """Return the limit of follow-up."""
        return follow_up_limit(self.observed.cells, self.observed.counted_in(groups))

    def observed_until(self, groups: Sequence[int]) -> Limit:
        """Return the limit of follow-up or, if it comes earlier, the first cut."""
        first = follow_up_limit(self.drawn.cells, self.drawn.counted_in(groups))
        limit = self.limit(groups)
        is_earlier = first.known_until < limit.known_until
        return replace(first, name="the start of borrowing") if is_earlier else limit

    def end_of_follow_up(self, groups: Sequence[int]) -> Limit:
        """Return where there is nobody left to borrow from. Holding flat has no such end."""
        cells, chosen = self.drawn.cells, self.drawn.counted_in(groups)
        if not self.drawn.borrows:
            return Limit(float(cells.last_times[chosen].max()), None)
        return borrowing_limit(cells, chosen)

    def horizon(
        self, groups: Sequence[int], tau: float | None, extrapolate: Extrapolate, name: str = "tau"
    ) -> Horizon:
        """Choose the default horizon by the area at stake, or check a given one."""
        model = self.with_extrapolate(extrapolate)
        curves, chosen = model._integrated, self.observed.counted_in(groups)
        if tau is None:
            horizon = default_horizon(curves, groups, extrapolate)
        else:
            require_reachable(self.observed.cells, chosen, tau, extrapolate, name)
            horizon = Horizon(tau, cautions=past_the_cuts(curves.cells, chosen, tau, name))
        end = float(horizon.tau)
        extrapolated = is_past_limit(curves.cells, chosen, end)
        cautions = horizon.cautions + entry_cautions(curves.cells, chosen, end)
        return Horizon(end, horizon.reason, extrapolated, cautions)

    @property
    def holds_flat(self) -> bool:
        """Whether the curves are held flat past the limit, and do not borrow."""
        return self.extrapolate == "flat"

    @cached_property
    def _held_flat(self) -> WeightedCurves:
        return replace(self.drawn, borrows=False)

    @cached_property
    def _left(self) -> Floats:
        """The share of its group that each cell still has when it ends, or is cut."""
        curves = self.drawn
        return curves.prevalence.weights * curves.cells.survival[curves.table.last_rows]

    def curve_bounds(self, group: int, times: Floats) -> Bounds:
        """Return the share whose follow-up ended before each time, and the curve's bounds."""
        cells, last_times = self.table.cells_of(group), self.drawn.cells.last_times
        order = np.argsort(last_times[cells])
        ended = last_times[cells][order].searchsorted(just_before(times))
        share = np.append(0.0, self._left[cells][order].cumsum())[ended]
        flat = self._held_flat.contrast(self.coefficients_of(group))
        upper = flat.estimate()[flat.times.searchsorted(just_after(times), side="right") - 1]
        return Bounds(share, np.maximum(upper - share, 0), upper)

    def area_bounds(self, tau: float) -> Bounds:
        """Return the share whose follow-up ended before `tau`, and the areas' bounds."""
        table, curves, last = self.table, self._held_flat, self.drawn.cells.last_times
        left = self._left * (last < just_before(tau))
        upper = group_means(table, curves.prevalence, curves.by_cell(Estimand(tau)).values)
        lower = upper - table.sum_by_group(left * (tau - last))
        return Bounds(table.sum_by_group(left), lower, upper)

    @property
    def counted(self) -> Flags:
        """The cells of non-zero weight."""
        return self.observed.counted

    @property
    def cluster_counts(self) -> Floats | None:
        """The effective number of clusters in each group, if the user gave clusters."""
        clusters = self.observed.clusters
        return clusters.by_group.clusters_present if clusters and self.table.clustered else None

    @property
    def is_adjusted(self) -> bool:
        """Whether the groups share the weights of several cohorts."""
        return self.observed.prevalence.kind != "observed" and len(self.table.cohort_labels) > 1

    def _cut_cells(self, groups: Sequence[int]) -> Integers:
        n_cut = self.drawn.cells.n_cut
        return np.flatnonzero([] if n_cut is None else n_cut * self.drawn.counted_in(groups))

    def cuts(self, groups: Sequence[int], until: float) -> list[tuple[float, int, float]]:
        """List the thin tails that were cut before a time: when, the cell, and how many it had."""
        cells: Any = self.drawn.cells
        found = ((cells.last_times[k], k, cells.n_cut[k]) for k in self._cut_cells(groups).tolist())
        return sorted(x for x in found if x[0] < just_before(until))

    def value_cautions(self, groups: Sequence[int], time: float) -> tuple[Caution, ...]:
        """Warn if one event before `time` moved a curve far."""
        return large_step_cautions(self.drawn, groups, time)

    def area_cautions(
        self, groups: Sequence[int], tau: float | Floats, errors: Floats
    ) -> tuple[Caution, ...]:
        """Warn where an area hangs on one event in a heavily censored cell."""
        curves = self._integrated
        return fall_to_zero_cautions(curves, groups, tau, errors) or large_step_cautions(
            curves, groups, tau, area=True
        )

    def small_sample_cause(self) -> str | None:
        """Find a cell that has a shared weight but too few subjects to show its own spread."""
        prevalence, sizes = self.observed.prevalence, self.table.cell_sizes
        if prevalence.kind == "observed":
            return None
        if prevalence.strata is not None:
            sizes = np.bincount(prevalence.strata, sizes).astype(float)[prevalence.strata]
        sizes = np.where(self.counted, sizes, np.inf)
        if sizes.min() >= _FEWEST_IN_SHARED_CELL:
            return None
        return f"The shared weights lean on {self.table.describe_cell(int(sizes.argmin()))}"
