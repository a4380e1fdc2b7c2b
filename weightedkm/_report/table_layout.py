"""One analysis as the cells of a table, and several analyses as one table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from weightedkm._report.findings import NOT_ESTIMABLE, Finding, Number
from weightedkm._report.notes import distinct
from weightedkm._report.rendering import INDENT, Document
from weightedkm._report.wording import p_text

# More columns than this, besides the labels, do not fit a page.
MOST_COLUMNS = 7
P_VALUE, ADJUSTED_P_VALUE = "p", "Adjusted p"
# The rows under one heading: by label, and then by column. The heading's own row has the label "".
Rows = dict[str, dict[str, str]]


@dataclass
class Analysis:
    """What a report says of one fit, or of one table of tests."""

    title: str
    # What the first column lists, and the headings of the others. Empty ones are left out.
    stub: str
    columns: list[str]
    time_unit: str | None
    # By a rank that orders the rows of unlike analyses, and then by heading.
    blocks: dict[tuple[float, str], Rows] = field(default_factory=dict)
    numbers: list[Number] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    results: list[str] = field(default_factory=list)

    def row(self, heading: str, label: str = "", rank: float = 0) -> dict[str, str]:
        """Return the cells of a row, which is added if it is new."""
        return self.blocks.setdefault((rank, heading), {"": {}}).setdefault(label, {})

    def put(self, row: dict[str, str], column: str, x: Number, text: str) -> None:
        """Enter a number in a row, with its p-values."""
        cells = {P_VALUE: p_text(x.p_value), ADJUSTED_P_VALUE: p_text(x.adjusted_p_value)}
        row |= {name: cell for name, cell in (cells | {column: text}).items() if cell}
        self.numbers.append(x)


def cell(finding: Finding, x: Number) -> str:
    """Write "estimate (interval)"."""
    if not x.is_known:
        return NOT_ESTIMABLE
    texts = zip((x.estimate, x.lower, x.upper), finding.texts(x), strict=True)
    value, *ends = ("NR" if x.quantity == "median" and not y < math.inf else t for y, t in texts)
    return value + f" ({' to '.join(ends)})" * bool(x.lower < math.inf) + "*" * x.extrapolated


def combined(analyses: Mapping[str, Analysis]) -> Document:
    """Set analyses side by side or, if that would not fit a page, one under another."""
    columns = [
        (name, column)
        for name, x in analyses.items()
        for column in x.columns
        if any(column in row for rows in x.blocks.values() for row in rows.values())
    ]
    table, spanners = [], []
    if len(columns) <= MOST_COLUMNS or len(analyses) == 1:
        table, header = _rows(analyses, columns), [column for _, column in columns]
        if len(columns) == len(analyses) > 1:
            header = list(analyses)
        elif any(analyses):
            spanners = ["", *(name for name, _ in columns)]
    else:
        header = sorted(distinct(x for _, x in columns), key=(P_VALUE, ADJUSTED_P_VALUE).count)
        for name, analysis in analyses.items():
            rows = _rows({name: analysis}, [(name, column) for column in header])
            table += [[name, *[""] * len(header)], *([INDENT + x[0], *x[1:]] for x in rows)]
    title = "; ".join(distinct(x.title for x in analyses.values()))
    stub = ", ".join(distinct(x.stub for x in analyses.values()))
    notes = attributed({name: x.notes for name, x in analyses.items()})
    return Document(title, [], [[[stub, *header], *table]], notes, spanners=spanners)


def _rows(analyses: Mapping[str, Analysis], columns: list[tuple[str, str]]) -> list[list[str]]:
    """Merge the rows of some analyses, by their headings and labels."""
    merged: dict[tuple[float, str], dict[str, dict[tuple[str, str], str]]] = {}
    for name, analysis in analyses.items():
        for key, rows in analysis.blocks.items():
            for label, row in rows.items():
                cells = merged.setdefault(key, {}).setdefault(label, {})
                cells |= {(name, column): text for column, text in row.items()}
    return [
        [INDENT + label if label else key[1], *(cells.get(column, "") for column in columns)]
        for key in sorted(merged, key=lambda key: key[0])
        for label, cells in merged[key].items()
    ]


def attributed(texts: Mapping[str, list[str]]) -> list[str]:
    """Say each thing once, and name the analyses that it is true of, unless that is all of them."""
    owners: dict[str, list[str]] = {}
    for name, own in texts.items():
        for text in distinct(own):
            owners.setdefault(text, []).append(name)
    # Keep each analysis's order: what they share comes at its latest place in any of them.
    place = {text: k / len(own) for own in texts.values() for k, text in enumerate(own)}
    return [
        text if len(owners[text]) == len(texts) else f"{', '.join(owners[text])}: {text}"
        for text in sorted(owners, key=place.__getitem__)
    ]
