"""The DataFrames of a fitted curve, in lifelines' shapes where lifelines has them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._core.curves import first_time_at_or_below
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.sample import label_index
from weightedkm._ties import just_after, just_before
from weightedkm._types import Floats


@dataclass(frozen=True, eq=False)
class CurveTables:
    """Builds each table on first use."""

    fit: CurveFit

    def _over_time(self, columns: dict[Any, Floats]) -> pd.DataFrame:
        timeline = self.fit.timeline
        rows = self.fit.curve.rows_at(timeline)
        values = {name: column[rows] for name, column in columns.items()}
        return pd.DataFrame(values, pd.Index(timeline, name="timeline", copy=True))

    def _interval(self, lower: Floats, upper: Floats) -> pd.DataFrame:
        label, level = self.fit.label, 1 - self.fit.alpha
        return self._over_time(
            {f"{label}_lower_{level:g}": lower, f"{label}_upper_{level:g}": upper}
        )

    @cached_property
    def survival_function(self) -> pd.DataFrame:
        """The weighted curve."""
        return self._over_time({self.fit.label: self.fit.curve.estimate})

    @cached_property
    def cumulative_density(self) -> pd.DataFrame:
        """One minus the weighted curve."""
        return self._over_time({self.fit.label: 1 - self.fit.curve.estimate})

    @cached_property
    def confidence_interval(self) -> pd.DataFrame:
        """The pointwise interval of the curve."""
        return self._interval(*self.fit.pointwise)

    @cached_property
    def density_interval(self) -> pd.DataFrame:
        """The pointwise interval of one minus the curve."""
        lower, upper = self.fit.pointwise
        return self._interval(1 - upper, 1 - lower)

    @cached_property
    def cohort_survival_functions(self) -> pd.DataFrame:
        """Every cohort's curve, missing where it is not known."""
        fit, times = self.fit, self.fit.timeline
        values = np.empty((len(times), len(fit.own_cells)), order="F")
        for column, cell in zip(values.T, fit.own_cells, strict=True):
            column[:] = fit.cells.step_function(cell)(just_after(times))
            column[just_before(times) > fit.cells.known_until[cell]] = np.nan
        index = pd.Index(times, name="timeline", copy=True)
        return pd.DataFrame(values, index, label_index(fit.cohort_labels, "cohort"), copy=False)

    @cached_property
    def prevalence(self) -> pd.Series:
        """The weight of each cohort."""
        weights = self.fit.prevalence.weights[self.fit.own_cells]
        return pd.Series(weights, label_index(self.fit.cohort_labels, "cohort"), name="prevalence")

    @cached_property
    def event_table(self) -> pd.DataFrame:
        """Counts at each time. As in lifelines, ``at_risk`` includes those who enter then."""
        table = self.fit.plain_table
        entered = np.zeros(len(table.time)) if table.entered is None else table.entered
        time, observed, censored, entrance = (
            np.append(0.0, x) if table.time[0] > 0 else x.copy()
            for x in (table.time, table.events, table.censored, entered)
        )
        removed = observed + censored
        at_risk = (removed - entrance)[::-1].cumsum()[::-1] + entrance
        entrance[0] = at_risk[0]
        frame = pd.DataFrame(
            {
                "removed": removed,
                "observed": observed,
                "censored": censored,
                "entrance": entrance,
                "at_risk": at_risk,
            },
            pd.Index(time, name="event_at"),
        )
        return frame if table.has_sampling_weights else frame.astype("int64")

    def at_risk_table(self, times: Floats) -> pd.DataFrame:
        """Count the subjects at risk at each time, and those who left before it."""
        table = self.fit.plain_table
        rows = table.time.searchsorted(just_before(times), side="left")

        def before(counts: Floats) -> Floats:
            return np.append(0.0, counts.cumsum())[rows]

        censored = table.censored if table.censored_subjects is None else table.censored_subjects
        left = {"events": before(table.event_heads), "censored": before(censored)}
        at_risk = table.cell_sizes[0] - left["events"] - left["censored"]
        if table.entered is not None:
            at_risk -= table.entered.sum() - before(table.entered)
        index = pd.Index(times, name="timeline")
        return pd.DataFrame({"at_risk": at_risk, **left}, index).astype("int64")

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each cohort and one for the population."""
        fit, table, own = self.fit, self.fit.sample.table, self.fit.own_cells
        sizes, events = table.cell_sizes[own], table.cell_events[own]
        spans = [table.spans[cell] for cell in own]
        medians = [first_time_at_or_below(table.time[s], fit.cells.survival[s], 0.5) for s in spans]
        total = "population"
        while total in fit.cohort_labels:
            total = f"({total})"
        return pd.DataFrame(
            {
                "size": np.append(sizes, sizes.sum()).astype("int64"),
                "events": np.append(events, events.sum()).astype("int64"),
                "prevalence": np.append(fit.prevalence.weights[own], 1.0),
                "follow_up": np.append(table.time[table.last_rows[own]], fit.limit.time),
                "median": [*medians, fit.quantile(0.5)],
            },
            label_index([*fit.cohort_labels, total], "cohort"),
        )
