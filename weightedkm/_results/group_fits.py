"""What the fitted tests share: several groups' curves from one sample."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._core.areas import cell_areas
from weightedkm._core.cells import CellCurves
from weightedkm._core.prevalence import Prevalence
from weightedkm._inference.estimates import Estimate
from weightedkm._inference.options import Options
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.sample import Sample, label_index
from weightedkm._types import Floats

ESTIMATE_COLUMNS = ["estimate", "standard_error", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class GroupFits:
    """The groups of a finished test."""

    sample: Sample
    options: Options
    cells: CellCurves
    prevalence: Prevalence
    # One time, or one for each cell.
    tau: float | Floats

    @cached_property
    def curves(self) -> tuple[CurveFit, ...]:
        """Each group's curve."""
        sample, alpha = self.sample, self.options.alpha
        return tuple(
            CurveFit(sample, self.cells, self.prevalence, group, alpha, sample.group_title(group))
            for group in range(len(sample.table.group_labels))
        )

    @property
    def reported_tau(self) -> Any:
        """The horizon: a float, or a Series by cohort."""
        if not isinstance(self.tau, np.ndarray):
            return float(self.tau)
        table = self.sample.table
        by_cohort = np.empty(len(table.cohort_labels))
        by_cohort[table.cohort] = self.tau
        return pd.Series(by_cohort, label_index(table.cohort_labels, "cohort"), name="tau")

    def means(self) -> pd.DataFrame:
        """Tabulate each group's size, events and restricted mean."""
        table, areas = self.sample.table, cell_areas(self.cells, self.tau)
        rows = [estimate_row(curve.area(areas), self.options.alpha) for curve in self.curves]
        frame = pd.DataFrame(rows, label_index(table.group_labels, "group"), ESTIMATE_COLUMNS)
        events = table.sum_by_group(table.cell_events)
        frame.insert(0, "events", events.astype("int64"))
        frame.insert(0, "size", table.group_sizes.astype("int64"))
        return frame

    def survival_at(self, times: Floats) -> pd.DataFrame:
        """Tabulate each group's curve."""
        values = np.column_stack([x.curve.estimate[x.rows_at(times)] for x in self.curves])
        columns = pd.Index(list(self.sample.table.group_labels), tupleize_cols=False)
        return pd.DataFrame(values, pd.Index(times, name="timeline"), columns)


def estimate_row(estimate: Estimate, alpha: float) -> list[float]:
    """Return the values of `ESTIMATE_COLUMNS`."""
    return [estimate.value, estimate.standard_error, *estimate.interval(alpha)]
