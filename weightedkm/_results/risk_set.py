"""Who is at risk when, and who has left: the counts that are shown beside a curve."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from weightedkm._core.counts import EXITS, CountTable
from weightedkm._core.kaplan_meier import cell_curves, divide_or_zero, first_time_at_or_below
from weightedkm._core.tabulate import pool
from weightedkm._ties import just_after, just_before
from weightedkm._types import Floats, Integers


@dataclass(frozen=True, eq=False)
class RiskSet:
    """Counts over time."""

    table: CountTable

    @classmethod
    def of(cls, table: CountTable, group: int | None) -> Self:
        """Pool one group's cohorts or, with None, everyone."""
        chosen = replace(table, records=None) if group is None else table.select_group(group)
        return cls(pool(chosen, groups=True, cohorts=True))

    def median_follow_up(self) -> float:
        """Return the median of the reverse Kaplan-Meier curve (Schemper and Smith, 1996).

        Censoring is its event, and an event of any cause censors. As with ``Surv(time, 1 -
        status)`` in R, a subject who has an event at t is still at risk of censoring at t.
        """
        table = self.table
        hazard = divide_or_zero(table.censored, cell_curves(table).at_risk)
        return first_time_at_or_below(table.time, (1.0 - hazard).cumprod(dtype=float), 0.5)

    def person_time(self, *, weighted: bool = False) -> float:
        """Add up the time at risk: the times of the exits, less those of the late entries."""
        table = self.table
        counts = (lambda x: table.sums.get(x, 0.0)) if weighted else table.head_counts
        return float(table.time @ (sum(map(counts, EXITS)) - counts("entered")))

    def mean_time_observed(self) -> float:
        """Return what stands for the median follow-up under delayed entry.

        The reverse Kaplan-Meier curve then tells when follow-up ends, and not how long it lasts.
        """
        return float(self.person_time() / self.table.cell_sizes.sum())

    @property
    def censoring_times(self) -> Floats:
        """The distinct times at which somebody is censored."""
        return self.table.time[self.table.censored > 0]

    def _first(self, kind: str, n_rows: Integers) -> Floats:
        return np.append(0.0, self.table.head_counts(kind).cumsum())[n_rows]

    def _exits(self, n_rows: Integers) -> dict[str, Floats]:
        kinds = ("events", "censored", "competing")[: 2 + (self.table.competing is not None)]
        return {kind: self._first(kind, n_rows) for kind in kinds}

    def at_risk_table(self, times: Floats) -> pd.DataFrame:
        """Count the subjects at risk at each time, and those who left before it."""
        table = self.table
        rows = table.time.searchsorted(just_before(times), side="left")
        left = self._exits(rows)
        at_start = (
            sum(table.head_counts(kind).sum() for kind in EXITS)
            - table.head_counts("entered").sum()
        )
        at_risk = at_start + self._first("entered", rows) - sum(left.values())
        index = pd.Index(times, name="timeline")
        return pd.DataFrame({"at_risk": at_risk, **left}, index).astype("int64")

    def period_table(self, times: Floats) -> pd.DataFrame:
        """Count those at risk at increasing times, and those who left since the time before."""
        frame = self.at_risk_table(times)
        rows = self.table.time.searchsorted(just_after(times), side="right")
        for kind, total in self._exits(rows).items():
            frame[kind] = np.diff(total, prepend=0.0).astype("int64")
        return frame

    def event_table(self, cause: Any = None) -> pd.DataFrame:
        """Count as lifelines does: ``at_risk`` includes those who enter at that time."""
        table = self.table
        entered = np.zeros(len(table.time)) if table.entered is None else table.entered
        time, observed, of_cause, censored, entrance = (
            np.append(0.0, x) if table.time[0] > 0 else x.copy()
            for x in (table.time, table.failures, table.events, table.censored, entered)
        )
        removed = observed + censored
        at_risk = (removed - entrance)[::-1].cumsum()[::-1] + entrance
        entrance[0] = at_risk[0]
        columns = {"removed": removed, "observed": observed}
        if cause is not None:
            columns[f"observed_{cause}"] = of_cause
        columns |= {"censored": censored, "entrance": entrance, "at_risk": at_risk}
        frame = pd.DataFrame(columns, pd.Index(time, name="event_at"))
        return frame if table.has_sampling_weights else frame.astype("int64")

    def unweighted_curve(self) -> tuple[Floats, Floats]:
        """Return the times and values of the plain curve, from 0."""
        table = self.table
        return np.append(0.0, table.time), np.append(1.0, cell_curves(table).free_of_cause)
