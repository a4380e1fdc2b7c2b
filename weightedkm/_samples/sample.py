"""A checked data set: its count table, and the names of its groups and cohorts."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from weightedkm._cautions import warn_all
from weightedkm._core.counts import CountTable
from weightedkm._core.sorting import cell_codes
from weightedkm._core.split_rows import link_rows
from weightedkm._core.tabulate import tabulate
from weightedkm._input.columns import listing
from weightedkm._input.index import Bins
from weightedkm._input.labels import match_labels
from weightedkm._input.numbers import TimeUnit
from weightedkm._input.rows import Provenance, Rows
from weightedkm._naming import counted_noun, significant, titled
from weightedkm._net.pohar_perme import DailySums
from weightedkm._samples.outcomes import NET_SURVIVAL, SURVIVAL, Outcome, incidence_of
from weightedkm._surface.basis import Axis
from weightedkm.exceptions import InsufficientDataError


@dataclass(frozen=True, eq=False)
class Sample:
    """A count table and where it came from."""

    table: CountTable
    provenance: Provenance
    # Where the reference group stood among the groups, before it was put last.
    reference_position: int | None = field(default=None, kw_only=True)
    # What the curves show if no events compete.
    _outcome: ClassVar[Outcome] = SURVIVAL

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

    @cached_property
    def outcome(self) -> Outcome:
        """What the curves show a reader."""
        return incidence_of(*self.provenance.causes) if self.competing else self._outcome

    def with_table(self, table: CountTable, *, against_the_rest: bool = False) -> "Sample":
        """Return the sample of some of the groups, the second of which may pool all the others."""
        return Sample(table, self.provenance)

    @property
    def direction(self) -> str:
        """Which way round a reader is shown the difference of two groups."""
        return f"{self.group_title(0)} minus {self.group_title(1)}"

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
            facts.append(("times rounded to", significant(source.time_resolution)))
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

    def require_groups(self, *, exactly_two: bool, for_more: str = "ThetaKSampleTest") -> None:
        """Refuse too few groups for a test, or too many. `for_more` names the test to advise."""
        labels = self.table.group_labels
        if len(labels) == 2 or (len(labels) > 2 and not exactly_two):
            return
        remedy = "Check the filter that selected the data."
        if len(labels) > 2:
            remedy = f"Select two, or use {for_more}."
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
            order = order or f"{self.group_title(1)} minus {self.group_title(0)}"
            frame.columns.name = f"difference: {of} in {order}"
        return frame

    def group_title(self, group: int) -> str:
        """Name a group for a legend or a sentence. A bare code gets its column's name."""
        return titled(self.table.group_labels[group], self.provenance.group_names, "group")


@dataclass(frozen=True, eq=False)
class NetSample(Sample):
    """A sample whose subjects were matched to a life table."""

    daily: DailySums
    _outcome: ClassVar[Outcome] = NET_SURVIVAL

    def with_table(self, table: CountTable, *, against_the_rest: bool = False) -> "NetSample":
        """Return the sample of some of the groups, the second of which may pool all the others."""
        daily = self.daily.against_the_rest(*table.group_labels) if against_the_rest else self.daily
        return NetSample(table, self.provenance, daily)


@dataclass(frozen=True, eq=False)
class IndexedSample(Sample):
    """The labels of its cohorts are their positions in `bins`."""

    bins: Bins
    _outcome: ClassVar[Outcome] = replace(SURVIVAL, labels=("Surface_estimate", "Survival surface"))

    @cached_property
    def axis(self) -> Axis:
        """The bins that have subjects."""
        bins, used = self.bins, list(map(int, map(str, self.table.cohort_labels)))
        name = bins.name if isinstance(bins.name, str) else None
        lows, means, highs = bins.lows[used], bins.means[used], bins.highs[used]
        return Axis(lows, means, highs, bins.weights[used], name, bins.scale.write)


def count_rows(rows: Rows) -> Sample:
    """Reduce checked rows to a sample, and raise their warnings."""
    groups, cohorts, extras, source = rows.groups, rows.cohorts, rows.extras, rows.provenance
    links = None
    if "entry" in extras:
        cell = cell_codes(groups.codes, cohorts.codes, len(groups.levels), len(cohorts.levels))
        links, cautions = link_rows(
            rows.time,
            extras["entry"],
            rows.event,
            cell,
            extras.get("cluster"),
            extras.get("weight"),
        )
        source = replace(source, cautions=source.cautions + cautions)
    warn_all(source.cautions)
    labels = (groups.codes, cohorts.codes, groups.levels, cohorts.levels)
    return Sample(tabulate(rows.time, rows.event, *labels, **extras, links=links), source)


def label_index(labels: Any, name: str) -> pd.Index:
    """Make an index that keeps crossed labels as tuples."""
    return pd.Index(list(labels), name=name, tupleize_cols=False)
