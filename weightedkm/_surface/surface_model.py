"""The groups' surfaces, each averaged over a population, as a `Model`.

Every estimate is linear in a curve's S_k (see `time_steps`), whose covariance is in `averages`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from weightedkm._cautions import Caution
from weightedkm._core.counts import CountTable
from weightedkm._core.estimates import Curve, GroupEstimates, SharedVariance
from weightedkm._core.interface import Bounds, Horizon, Limit, Model
from weightedkm._core.tabulate import assemble, regroup
from weightedkm._surface.averages import (
    MarginalCurve,
    Population,
    Surface,
    population_covariance,
    weighted_records,
)
from weightedkm._surface.basis import DEGREE, Axis, index_basis, p_splines
from weightedkm._surface.follow_up import FollowUp, end_of_follow_up, horizon, limit
from weightedkm._surface.hazards import HazardFit, fit_hazard
from weightedkm._surface.time_steps import exposure_table, group_name
from weightedkm._ties import merge_near_ties
from weightedkm._types import Extrapolate, Floats
from weightedkm.exceptions import SmallSampleWarning

# The usual ten events a parameter, for a surface of about five effective parameters.
_FEWEST_EVENTS = 50
# The key under which each field of `HazardFit` is stored. Saved fits depend on the keys.
_STORED_AS = {
    "time_basis": "time_basis_by_step",
    "baseline": "baseline_log_hazard",
    "coefficients": "spline_coefficients",
    "baseline_information": "baseline_information",
    "baseline_slopes": "baseline_fall_per_coefficient",
    "covariance": "coefficient_covariance",
    "penalty": "penalty_diagonal",
}


@dataclass(frozen=True, eq=False)
class SurfaceModel(Model):
    """A surface for each group. The cohorts of `table` are the bins of the index."""

    table: CountTable
    surfaces: tuple[Surface, ...]
    # Each surface is averaged over its own group's subjects, unless they are `pooled` or a `fixed`
    # population is given.
    pooled: bool = False
    fixed: Population | None = None

    @classmethod
    def of(
        cls, table: CountTable, axis: Axis, *, pooled: bool = False, smoothing: Floats | None = None
    ) -> SurfaceModel:
        """Fit each group's surface."""
        surfaces, (splines, roughness) = [], p_splines(axis.knots)
        basis = index_basis(splines, axis.scaled(axis.means))
        for group in range(len(table.group_labels)):
            counts, records = table.select_group(group), weighted_records(table, group)
            exposures = exposure_table(counts)
            hazard = fit_hazard(exposures, basis, roughness[1:], smoothing)
            surfaces.append(Surface(axis, splines, counts, records, exposures, hazard))
        return cls(table, tuple(surfaces), pooled and len(surfaces) > 1)

    def stored(self) -> dict[str, Any]:
        """Return, as plain data, what `from_stored` cannot recompute cheaply and exactly."""
        surfaces = [
            {
                "step_of_event_time": x.steps.step,
                # The basis holds eigenvectors, whose signs can differ between machines.
                "index_knots": x.splines.t,
                "index_basis_in_b_splines": x.splines.c,
                **{key: getattr(x.hazard, field) for field, key in _STORED_AS.items()},
            }
            for x in self.surfaces
        ]
        stored = {"surfaces": surfaces, "prevalence": "pooled" if self.pooled else "observed"}
        if self.fixed is None:
            return stored
        population = {"index_values": self.fixed.values, "shares": self.fixed.shares}
        return {**stored, "fixed_population": population}

    @classmethod
    def from_stored(cls, table: CountTable, axis: Axis, stored: dict[str, Any]) -> SurfaceModel:
        """Rebuild a model from `stored`, without fitting it again."""
        surfaces, fixed = [], None
        for group, saved in enumerate(stored["surfaces"]):
            counts, records = table.select_group(group), weighted_records(table, group)
            splines = BSpline(saved["index_knots"], saved["index_basis_in_b_splines"], DEGREE)
            exposures = exposure_table(counts, saved["step_of_event_time"])
            hazard = HazardFit(**{field: saved[key] for field, key in _STORED_AS.items()})
            surfaces.append(Surface(axis, splines, counts, records, exposures, hazard))
        if population := stored.get("fixed_population"):
            fixed = Population(population["index_values"], population["shares"])
        return cls(table, tuple(surfaces), stored["prevalence"] == "pooled", fixed)

    def over(self, population: Population) -> SurfaceModel:
        """Return the same surfaces, averaged over a population of fixed shares."""
        return SurfaceModel(self.table, self.surfaces, fixed=population)

    @cached_property
    def _curves(self) -> tuple[MarginalCurve, ...]:
        def population(surface: Surface) -> Population:
            return Population.of(self.table if self.pooled else surface.counts, surface.axis)

        return tuple(MarginalCurve(x, self.fixed or population(x)) for x in self.surfaces)

    # Estimates and their covariance.

    @cached_property
    def _independent(self) -> list[Floats]:
        """The covariance of each group's S_k that it shares with no other group."""
        return [
            x.covariances[0] + (0 if self.pooled else population_covariance((x,)))
            for x in self._curves
        ]

    @cached_property
    def _shared(self) -> Floats:
        """The covariance that pooled shares add, across all the groups' S_k end to end."""
        if self.pooled:
            return population_covariance(self._curves)
        return np.zeros(2 * [sum(map(len, self._independent))])

    def _estimate(
        self, coefficients: Floats, times: Floats, *, areas: bool
    ) -> tuple[list[GroupEstimates], Floats]:
        """Return S(t) or the RMST at each time, and the covariance of one contrast across times."""
        weights = [x.steps.weights(times, areas=areas) for x in self.surfaces]
        values = np.array([w @ x.survival for w, x in zip(weights, self._curves, strict=True)])
        # By group, time and time; and by group, time, group and time.
        independent = np.array(
            [
                w @ v @ w.T + x.surface.steps.within_covariance(x.survival, times, areas=areas)
                for w, v, x in zip(weights, self._independent, self._curves, strict=True)
            ]
        )
        stacked = block_diag(*weights)
        shared = (stacked @ self._shared @ stacked.T).reshape(2 * values.shape)

        sizes, estimates = self.table.effective_sizes, []
        for k in range(len(times)):
            found = GroupEstimates.of_groups(values[:, k], independent[:, k, k].clip(0), sizes)
            if self.pooled:
                part = SharedVariance.among(shared[:, k, :, k], sizes.sum())
                found = replace(found, shared=(part,))
            estimates.append(found)
        covariance = np.tensordot(coefficients**2, independent, 1)
        return estimates, covariance + np.einsum("a,aibj,b->ij", coefficients, shared, coefficients)

    def values_at(self, time: float) -> GroupEstimates:
        """Return every group's curve at one time."""
        return self._estimate(self.coefficients_of(0), np.array([float(time)]), areas=False)[0][0]

    def areas(self, tau: float | Floats) -> GroupEstimates:
        """Return every group's area up to one horizon."""
        return self.areas_over(self.coefficients_of(0), np.array([float(tau)]))[0][0]

    def areas_over(
        self, coefficients: Floats, horizons: Floats
    ) -> tuple[list[GroupEstimates], Floats]:
        """Return the areas at increasing horizons, and the covariance of one contrast of them."""
        return self._estimate(coefficients, horizons, areas=True)

    def curve_covariance(self, coefficients: Floats, times: Floats) -> Floats:
        """Return the covariance of a curve across a few increasing times."""
        return self._estimate(coefficients, times, areas=False)[1]

    def curve(self, coefficients: Floats) -> Curve:
        """Return one group's curve, or the difference of two."""
        groups = np.flatnonzero(coefficients).tolist()
        times = np.unique(np.concatenate([[0.0], *(self.surfaces[k].counts.time for k in groups)]))
        if len(groups) > 1:
            times = np.unique(merge_near_ties(times))
        estimate = np.zeros(len(times))
        for k in groups:
            curve = self.surfaces[k].steps.interpolate(self._curves[k].survival, times)
            estimate += coefficients[k] * curve
        return Curve(times, estimate, partial(self._variances, coefficients, times))

    def _variances(self, coefficients: Floats, times: Floats) -> Floats:
        """Return the diagonal of `curve_covariance`, from the two S_k that each S(t) depends on."""
        covariance = block_diag(*self._independent) + self._shared
        starts = np.cumsum([0, *map(len, self._independent)])
        variances, terms = np.zeros(len(times)), []
        for group in np.flatnonzero(coefficients).tolist():
            steps, sign = self.surfaces[group].steps, coefficients[group]
            k, p = steps.locate(times)
            terms += [(starts[group] + k, sign * (1 - p)), (starts[group] + k + 1, sign * p)]
            variances += sign**2 * steps.within_variance(self._curves[group].survival, times)
        for row, weight in terms:
            variances += weight * sum(x * covariance[row, column] for column, x in terms)
        return variances

    # Follow-up and extrapolation.

    @cached_property
    def follow_up(self) -> tuple[FollowUp, ...]:
        """How long each group was observed at each of its population's values."""
        return tuple(map(FollowUp, self._curves))

    def counts_at_risk(self, group: int) -> CountTable:
        """Return a group's counts as one cell: for a fixed population, its neighbours' alone."""
        counts = self.surfaces[group].counts
        near = self.follow_up[group].neighbours | (self.fixed is None)
        if not near.any():
            nobody = {kind: np.zeros(1) for kind in ("events", "censored", "entered")}
            return assemble(np.zeros(1), np.zeros(1), nobody, ("all",), ("all",))
        by_cell = replace(counts, group=np.arange(len(near)))
        return regroup(by_cell, np.where(near, 0, -1), counts.group_labels, cohorts=True)

    def limit(self, groups: Sequence[int]) -> Limit:
        """Return how long every value of the index is followed."""
        return limit([self.follow_up[k] for k in groups])

    def end_of_follow_up(self, groups: Sequence[int]) -> Limit:
        """Return how long anybody is followed."""
        return end_of_follow_up([self.follow_up[k] for k in groups])

    def horizon(
        self, groups: Sequence[int], tau: float | None, extrapolate: Extrapolate, name: str = "tau"
    ) -> Horizon:
        """Choose the default horizon, or check a given one."""
        self.with_extrapolate(extrapolate)
        coefficients = np.zeros(len(self.surfaces))
        coefficients[list(groups)] = (1, -1)[: len(groups)]

        def error(time: float) -> float:
            return float(np.sqrt(self.areas(time).variance(coefficients)[0]))

        return horizon([self.follow_up[k] for k in groups], tau, bool(extrapolate), error, name)

    @property
    def holds_flat(self) -> bool:
        """A surface continues its trend instead."""
        return False

    def with_extrapolate(self, extrapolate: Extrapolate) -> SurfaceModel:
        """Return this model, which has one way past the limit."""
        if extrapolate == "flat":
            raise ValueError(
                "A surface cannot be held flat: where nobody was followed it continues the trend. "
                "Drop extrapolate, or pass 'borrow' to accept that without a warning."
            )
        return self

    def curve_bounds(self, group: int, times: Floats) -> Bounds:
        """Return the share whose follow-up ended before each time, and the curve's bounds."""
        return self.follow_up[group].curve_bounds(times)

    def area_bounds(self, tau: float) -> Bounds:
        """Return the share whose follow-up ended before `tau`, and the areas' bounds."""
        return Bounds(*np.array([x.area_bounds(tau) for x in self.follow_up]).T)

    @property
    def is_adjusted(self) -> bool:
        """Whether the groups are averaged over the same subjects."""
        return self.pooled

    def small_sample_cause(self) -> str | None:
        """Find a group with too few events for a surface."""
        counts = min((x.counts for x in self.surfaces), key=lambda x: x.cell_events.sum())
        if (events := counts.cell_events.sum()) >= _FEWEST_EVENTS:
            return None
        group = group_name(counts)
        return f"The surface of {group} rests on {events:.0f} events, under {_FEWEST_EVENTS}"

    def cautions(self, group: int = 0) -> tuple[Caution, ...]:
        """Return the warnings about one group's whole curve."""
        cautions = self.follow_up[group].entry_cautions()
        if cause := self.small_sample_cause():
            message = f"{cause}, so its intervals can be too narrow."
            cautions.append(Caution(SmallSampleWarning, message, "Treat them as approximate."))
        return tuple(cautions)
