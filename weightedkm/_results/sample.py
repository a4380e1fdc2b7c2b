"""A checked data set: its count table, the names of its groups and cohorts, and its risk sets."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from weightedkm._core.counts import EXITS, CountTable
from weightedkm._core.kaplan_meier import cell_curves, divide_or_zero, first_time_at_or_below
from weightedkm._core.tabulate import pool
from weightedkm._input.columns import listing
from weightedkm._input.labels import match_labels
from weightedkm._input.numbers import TimeUnit
from weightedkm._input.rows import Provenance
from weightedkm._naming import counted_noun, titled
from weightedkm._net.pohar_perme import DailySums
from weightedkm._ties import just_after, just_before
from weightedkm._types import Floats, Integers
from weightedkm.exceptions import InsufficientDataError


@dataclass(frozen=True, eq=False)
class Sample:
    """A count table and where it came from."""

    table: CountTable
    provenance: Provenance
    # Where the reference group stood among the groups, before it was put last.
    reference_position: int | None = field(default=None, kw_only=True)
    # If no events compete: what the curves show, and what they are called.
    survival_name: ClassVar[str] = "survival"
    curve_name: ClassVar[str] = "Kaplan-Meier"
    _default_names: ClassVar[tuple[str, str]] = ("WKM_estimate", "Weighted Kaplan-Meier")

    def __post_init__(self) -> None:
        if self.table.cohort_names != (names := self.provenance.cohort_names):
            object.__setattr__(self, "table", replace(self.table, cohort_names=names))

    @property
    def unit(self) -> TimeUnit:
        """The unit of the times."""
        return self.provenance.unit

    @property
    def declared_order(self) -> list[int]:
        """The groups' positions, in the order that they would have without a reference."""
        order = list(range(len(self.table.group_labels)))
        if self.reference_position is not None:
            order.insert(self.reference_position, order.pop())
        return order

    @property
    def competing(self) -> bool:
        """Whether results speak of incidence and time lost, as the user named competing events."""
        return bool(self.provenance.causes)

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the subjects were weighted, and not merely counted several times."""
        return self.table.has_sampling_weights

    @property
    def cause_title(self) -> str:
        """The name of the event of interest, among competing ones."""
        return titled(self.provenance.causes[0], (), "cause")

    @property
    def default_names(self) -> tuple[str, str]:
        """What an unlabelled curve is called: in tables, after lifelines, and in a legend."""
        if self.competing:
            return f"CIF_{self.provenance.causes[0]}", self.cause_title
        return self._default_names

    @property
    def area_name(self) -> str:
        """What the areas are called."""
        if self.competing:
            return f"restricted mean time lost to {self.cause_title}"
        return f"restricted mean {self.survival_name} time"

    def with_table(self, table: CountTable, *, against_the_rest: bool = False) -> "Sample":
        """Return the sample of some of the groups, the second of which may pool all the others."""
        return Sample(table, self.provenance)

    @property
    def difference_name(self) -> str:
        """Which way round two groups' difference is: above 0, the first has fewer events."""
        return " minus ".join(map(self.group_title, (1, 0) if self.competing else (0, 1)))

    def position_of(self, reference: Any) -> int:
        """Find the group that the user named as the reference."""
        labels = list(self.table.group_labels)
        named = match_labels([reference], labels) if isinstance(reference, Hashable) else []
        if not set(named) & set(labels):
            raise ValueError(
                f"reference={reference!r} is not a level of groups. Choose from {listing(labels)}."
            )
        return labels.index(named[0])

    def group_counts(self) -> pd.DataFrame:
        """Tabulate each group's subjects and events."""
        table = self.table
        counts = {"size": table.group_sizes, "events": table.sum_by_group(table.cell_events)}
        if self.competing:
            counts["competing"] = table.sum_by_group(
                table.sum_by_cell(table.head_counts("competing"))
            )
        return pd.DataFrame(counts, label_index(table.group_labels, "group")).astype("int64")

    @cached_property
    def n_clusters(self) -> int | None:
        """How many clusters there are, if the user gave any."""
        records = self.table.records
        if records is None or not records.clustered:
            return None
        return int(np.count_nonzero(np.bincount(records.cluster)))

    def design_clause(self) -> str:
        """Say, for the report's sentence, what the analysis allowed for. It may be empty."""
        table = self.table
        features = ["sampling weights"] * table.has_sampling_weights
        features += ["delayed entry"] * (table.entered is not None)
        clauses = [f"with {' and '.join(features)}"] * bool(features)
        clauses += [f"allowing for {self.n_clusters:,} clusters"] if self.n_clusters else []
        if n_omitted := self.provenance.n_omitted:
            clauses.append(f"leaving out {counted_noun(n_omitted, 'row')} with missing values")
        return ", ".join(clauses)

    def facts(self) -> list[tuple[str, str]]:
        """List what else a reader should know of the input."""
        table, source = self.table, self.provenance
        facts = [("time unit", source.unit.name)] if source.unit.name else []
        if self.competing:
            others = ", ".join(map(str, source.causes[1:])) or "none"
            facts.append(("event", f"{source.causes[0]}; competing: {others}"))
        if source.time_resolution is not None:
            facts.append(("times rounded to", f"{source.time_resolution:g}"))
        if source.n_omitted:
            facts.append(("rows omitted", f"{source.n_omitted:,} with missing values"))
        if table.entered is not None:
            late = table.head_counts("entered").sum() - table.head_counts("returned").sum()
            facts.append(("delayed entry", f"{late:,.0f} subjects"))
        if table.has_sampling_weights:
            facts.append(("weights", "sampling; sizes and events are head counts"))
        if self.n_clusters:
            facts.append(("clusters", f"{self.n_clusters:,}"))
        return [*facts, *source.facts]

    def require_groups(self, *, exactly_two: bool) -> None:
        """Refuse too few groups for a test, or too many."""
        labels = self.table.group_labels
        if len(labels) == 2 or (len(labels) > 2 and not exactly_two):
            return
        remedy = "Check the filter that selected the data."
        if len(labels) > 2:
            remedy = "Select two, or use ThetaKSampleTest."
        raise InsufficientDataError(
            f"The test needs {'exactly' if exactly_two else 'at least'} two groups, but groups "
            f"has {len(labels):,}: {listing(labels)}. {remedy}"
        )

    def annotate(self, frame: pd.DataFrame, of: str = "", order: str = "") -> pd.DataFrame:
        """Record in a table's ``attrs`` what a printed summary would say of the input.

        With competing risks a difference runs against the order of the groups, so a table of
        differences, `of` time lost or incidence, is headed by its direction.
        """
        frame.attrs |= {"rows_omitted": self.provenance.n_omitted, "time_unit": self.unit.name}
        if of and self.competing and (order or len(self.table.group_labels) == 2):
            frame.columns.name = f"difference: {of} in {order or self.difference_name}"
        return frame

    def group_title(self, group: int) -> str:
        """Name a group for a legend or a sentence. A bare code gets its column's name."""
        return titled(self.table.group_labels[group], self.provenance.group_names, "group")


@dataclass(frozen=True, eq=False)
class NetSample(Sample):
    """A sample whose subjects were matched to a life table."""

    daily: DailySums
    survival_name: ClassVar[str] = "net survival"
    curve_name: ClassVar[str] = "net survival"
    _default_names: ClassVar[tuple[str, str]] = ("Net survival", "Net survival")

    def with_table(self, table: CountTable, *, against_the_rest: bool = False) -> "NetSample":
        """Return the sample of some of the groups, the second of which may pool all the others."""
        daily = self.daily.against_the_rest(*table.group_labels) if against_the_rest else self.daily
        return NetSample(table, self.provenance, daily)


def label_index(labels: Any, name: str) -> pd.Index:
    """Make an index that keeps crossed labels as tuples."""
    return pd.Index(list(labels), name=name, tupleize_cols=False)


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
