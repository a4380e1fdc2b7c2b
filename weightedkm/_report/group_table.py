"""The table of a fitter or of a test: groups in columns, and a block of rows for each quantity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from weightedkm._naming import capitalised, column_names
from weightedkm._report.findings import SHARES, Finding, Number
from weightedkm._report.table_layout import ESTIMATE, MOST_COLUMNS, Analysis, Row, cell
from weightedkm._results.curve_fit import CurveFit

# The order of the blocks. Those of fixed times are ranked by their time.
COUNTS_RANK, LAST_RANK = -9, math.inf
RANKS = {
    **dict.fromkeys(("restricted_mean", "time_lost"), -4),
    **{"lower_quartile": -3, "median": -2, "upper_quartile": -1},
}


@dataclass
class GroupTable(Analysis):
    """The analysis of some curves, and the findings that it has been given."""

    curves: Sequence[CurveFit] = ()
    # The key of each group's own column. One group needs no name, and many do not fit a page, so
    # those share a column.
    keys: dict[str | None, str] = field(default_factory=dict)
    found: list[Finding] = field(default_factory=list)

    @classmethod
    def of(cls, curves: Sequence[CurveFit]) -> "GroupTable":
        """Begin an empty table."""
        sample, titles = curves[0].sample, [x.title for x in curves]
        by = column_names(sample.provenance.group_names) or "group"
        title = capitalised(sample.outcome.name)
        if len(sample.table.group_labels) > 1:
            title += f", by {by}" if len(curves) > 1 else f", {titles[0]}"
        apart = titles if 1 < len(curves) <= MOST_COLUMNS - 2 else []
        columns = {f"Group {k}": x for k, x in enumerate(apart, start=1)}
        keys: dict[str | None, str] = {x: key for key, x in columns.items()}
        columns = columns or {ESTIMATE: ESTIMATE}
        return cls(title, "", columns, sample.unit.name, curves=curves, keys=keys)

    def enter(self, heading: str, rank: float, x: Number, text: str) -> None:
        """Enter a number in its group's column or, if the groups share one, in its group's row."""
        label = "" if self.keys or len(self.curves) == 1 else str(x.group)
        if x.reference is not None:
            label = f"{capitalised(x.name)}, {x.direction}" + ", points" * (x.quantity in SHARES)
        self.put(self.row(heading, label, rank), self.keys.get(x.group, ESTIMATE), x, text)

    def add_counts(
        self,
        heading: str,
        quantity: str,
        values: Sequence[float],
        texts: Sequence[str] = (),
        time: float = math.nan,
    ) -> None:
        """Add a row that has a number without an interval for each group: by default, a count."""
        texts, rank = texts or [f"{x:,}" for x in values], COUNTS_RANK if math.isnan(time) else time
        for fit, value, text in zip(self.curves, values, texts, strict=True):
            self.enter(heading, rank, Number(quantity, time, fit.title, None, value), text)

    def add(self, finding: Finding, rank: float | None = None) -> Row:
        """Add a block of rows, and return the first."""
        first, words = (finding.numbers + finding.contrasts)[0], finding.words
        heading = capitalised(finding.heading)
        if first.quantity in RANKS:
            heading = words.heading(heading)
        heading += ", %" * (first.quantity in SHARES) + f" ({words.level})"
        rank = RANKS.get(first.quantity, first.time) if rank is None else rank
        for x in finding.numbers + finding.contrasts:
            self.enter(heading, rank, x, cell(finding, x))
        self.found.append(finding)
        return self.row(heading, rank=rank)

    def explain(self, *sentences: str) -> None:
        """Say something both in a footnote and in the methods."""
        self.notes += sentences
        self.methods += sentences
