"""What a fitted surface gives beyond its population's curve."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from weightedkm._cautions import Caution, warn_all
from weightedkm._core.cohort_model import CohortModel
from weightedkm._core.tabulate import pool, regroup
from weightedkm._input.columns import as_column
from weightedkm._input.scalars import read_times
from weightedkm._results.cohort_tables import require_table_size
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.predictions import FittedCurve, columns_as_fitted, warn_if_past
from weightedkm._samples.sample import IndexedSample, Sample, label_index
from weightedkm._step_function import StepFunction
from weightedkm._surface.averages import Population, Surface
from weightedkm._surface.basis import midranks
from weightedkm._surface.follow_up import FollowUp, first_entries
from weightedkm._surface.surface_model import SurfaceModel
from weightedkm._types import BLOCK, Array, Floats, FrameLike, Label, Times
from weightedkm.exceptions import CohortWarning

# How far outside the range of the index, as a share of it, a row of X may lie without a warning.
_MOST_OUTSIDE = 0.1
_SUMMARY_COHORTS = 4


@dataclass(frozen=True, eq=False)
class Cohort:
    """The subjects in a stretch of the index, by Kaplan-Meier and by the surface."""

    title: str
    kaplan_meier: CurveFit
    smooth: CurveFit
    # When the first of them comes under observation.
    start: float


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    """The surface behind one group's curve."""

    fit: CurveFit

    @property
    def sample(self) -> IndexedSample:
        """The data."""
        return cast(IndexedSample, self.fit.sample)

    @property
    def model(self) -> SurfaceModel:
        """The model."""
        return cast(SurfaceModel, self.fit.model)

    @property
    def surface(self) -> Surface:
        """The group's surface."""
        return self.model.surfaces[self.fit.group]

    def follow_up(self, values: Floats) -> FollowUp:
        """Say how long the group was observed at some values of the index."""
        population = Population(values, np.full(len(values), 1 / len(values)))
        return self.model.over(population).follow_up[self.fit.group]

    def at(self, given: Any, label: Label) -> CurveFit:
        """Return the curve at one value of the index."""
        if np.ndim(given):
            raise ValueError(
                "value must be one number or date. For several, use predict_survival_function."
            )
        values = self.sample.bins.scale.read(as_column("value", [given]))
        axis, model = self.sample.axis, self.model.over(Population(values, np.ones(1)))
        if label is None:
            label = f"{axis.heading} = {axis.write(float(values[0]))}"
        cautions = self._outside(values, "That value lies") + model.cautions(self.fit.group)
        warn_all(cautions, already=self.fit.cautions)
        return replace(self.fit, model=model, label=label, cautions=cautions)

    def _outside(self, values: Floats, what: str) -> tuple[Caution, ...]:
        axis = self.sample.axis
        if not (axis.distance_outside(values) > _MOST_OUTSIDE).any():
            return ()
        message = (
            f"{what} far outside the range of {axis.name}, {axis.span(0, -1)}. The log hazard is "
            "continued there as a straight line, which no data support."
        )
        return (Caution(CohortWarning, message),)

    def survival(self, values: Floats, times: Floats) -> Floats:
        """Evaluate the surface, with a row for each value and a column for each time."""
        surface, found = self.surface, np.empty((len(values), len(times)))
        for rows in _blocks(len(values)):
            found[rows] = surface.steps.interpolate(surface.survival(values[rows]), times)
        return found

    def _values(self, X: FrameLike) -> Floats:
        (column,) = columns_as_fitted(self.fit, X, "SurvivalSurfaceFitter")
        values = self.sample.bins.scale.read(column)
        warn_all(self._outside(values, "Some rows of X lie"))
        return values

    def means(self, X: FrameLike, tau: float | None) -> tuple[Floats, float]:
        """Return the restricted mean at each row's value, and the horizon."""
        values, rows = np.unique(self._values(X), return_inverse=True)
        if tau is None:
            tau = self.fit.horizon(None, False)
        weights = self.surface.steps.weights(np.array([tau]), areas=True)[0]
        means = [self.surface.survival(values[x]) @ weights for x in _blocks(len(values))]
        return np.concatenate(means)[rows], tau

    def curves(self, X: FrameLike, times: Times | None) -> Array:
        """Return each row's curve as a step function, or its values at `times`."""
        values, rows = np.unique(self._values(X), return_inverse=True)
        follow_up = self.follow_up(values)
        known = follow_up.known_until

        def reason(k: int) -> str:
            return f"{follow_up.reason(k)}. {self.fit.description.extrapolation.assumption}"

        if times is not None:
            points = read_times("times", times, self.sample.unit)
            require_table_size(len(rows), len(points), "rows", "Ask for fewer times or rows.")
            warn_if_past(points, known.min(), reason(int(known.argmin())))
            return self.survival(values, points)[rows]
        points, x = self.surface.steps.times, self.fit.unique_times
        require_table_size(len(values), len(points), "values of the index", "Pass times=.")
        curves = np.empty(len(values), dtype=object)
        for k, curve in enumerate(self.survival(values, points)):
            curves[k] = FittedCurve(StepFunction(points, curve, 1.0), known[k], reason(k), x)
        return curves[rows]

    def cohorts(self, n_cohorts: int) -> list[Cohort]:
        """Cut the index into cohorts of about equal weight; fewer, if it has too few values."""
        fit, axis, counts = self.fit, self.sample.axis, self.surface.counts
        weights = counts.cell_weights
        _, starts, codes = np.unique(
            (midranks(weights) * n_cohorts).astype(np.intp), return_index=True, return_inverse=True
        )
        bins = np.split(counts.cohort, starts[1:])
        titles = [axis.span(x[0], x[-1]) for x in bins]
        # The cohorts become the groups of a table, which then keeps the subjects' records.
        groups = np.where(np.arange(len(fit.coefficients)) == fit.group, 0, -1)
        table = regroup(self.model.table, groups, ["all"])
        table = pool(replace(table, group=codes, group_labels=titles), cohorts=True)
        sample = Sample(table, self.sample.provenance)
        binned = CohortModel.of(table, "observed", False, 1)
        found, entries = [], first_entries(table)
        for k, shares in enumerate(np.split(weights, starts[1:])):
            model = self.model.over(Population(axis.means[bins[k]], shares / shares.sum()))
            plain = CurveFit(sample, binned, k, fit.alpha, titles[k])
            found.append(Cohort(titles[k], plain, replace(fit, model=model), float(entries[k])))
        return found

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each quarter of the index, and one for the population."""
        cohorts = self.cohorts(_SUMMARY_COHORTS)
        counts = cohorts[0].kaplan_meier.sample.group_counts().to_numpy()
        fits = [*(x.smooth for x in cohorts), self.fit]
        whole = self.fit.risk_set.table
        totals = np.array([whole.cell_sizes.sum(), whole.cell_events.sum()], dtype="int64")
        sizes, events = np.vstack([counts, totals]).T
        columns = {
            "size": sizes,
            "events": events,
            "follow_up": [x.limit.time for x in fits],
            "median": [x.quantile(0.5) for x in fits],
        }
        last = "population" if self.model.fixed is None else str(self.fit.label)
        return pd.DataFrame(columns, label_index([*(x.title for x in cohorts), last], "cohort"))


def _blocks(length: int) -> list[slice]:
    return [slice(start, start + BLOCK // 16) for start in range(0, length, BLOCK // 16)]
