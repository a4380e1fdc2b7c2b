"""One analysis as the cells of a table, and several analyses as one table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from weightedkm._report.findings import NOT_ESTIMABLE, QUANTILES, Finding, Number
from weightedkm._report.notes import distinct
from weightedkm._report.rendering import INDENT, Document
from weightedkm._report.wording import p_text

# More columns than this, besides the labels, do not fit a page.
MOST_COLUMNS = 7
ESTIMATE = "Estimate"
P_VALUE, ADJUSTED_P_VALUE, INTERACTION = "p", "Adjusted p", "p for interaction"


@dataclass
class Row:
    """A row's cells, by the keys of their columns, and the footnotes that it is marked with."""

    cells: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass
class Analysis:
    """What a report says of one fit, or of one table of tests."""

    title: str
    # What the first column lists.
    stub: str
    # The other columns' headings, by keys that hold no label of the user's. Empty columns are
    # left out.
    columns: dict[str, str]
    time_unit: str | None
    # By a rank that orders the rows of unlike analyses and a heading, and then by label. The
    # heading's own row has the label "".
    blocks: dict[tuple[float, str], dict[str, Row]] = field(default_factory=dict)
    numbers: list[Number] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    results: list[str] = field(default_factory=list)
    # Analyses that stand one under another can differ in a column's heading. This has a heading
    # that they may share, and what then goes beside the analysis's name. By default it is the key.
    generic: dict[str, tuple[str, str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.columns |= {x: x for x in (P_VALUE, ADJUSTED_P_VALUE) if x not in self.columns}

    def row(self, heading: str, label: str = "", rank: float = 0) -> Row:
        """Return a row, which is added if it is new."""
        return self.blocks.setdefault((rank, heading), {"": Row()}).setdefault(label, Row())

    def put(self, row: Row, column: str, x: Number, text: str) -> None:
        """Enter a number in a row, with its p-values."""
        cells = {P_VALUE: p_text(x.p_value), ADJUSTED_P_VALUE: p_text(x.adjusted_p_value)}
        row.cells |= {name: cell for name, cell in (cells | {column: text}).items() if cell}
        self.numbers.append(x)

    @property
    def used_columns(self) -> dict[str, str]:
        """The columns that have a cell."""
        used = {key for rows in self.blocks.values() for x in rows.values() for key in x.cells}
        return {key: heading for key, heading in self.columns.items() if key in used}


def cell(finding: Finding, x: Number) -> str:
    """Write "estimate (interval)"."""
    if not x.is_known:
        return NOT_ESTIMABLE
    texts = zip(x.values, finding.texts(x), strict=True)
    value, *ends = ("NR" if x.quantity in QUANTILES and not y < math.inf else t for y, t in texts)
    return value + f" ({' to '.join(ends)})" * bool(x.lower < math.inf) + "*" * finding.is_marked(x)


def combined(analyses: Mapping[str, Analysis]) -> Document:
    """Set analyses side by side or, if that would not fit a page, one under another."""
    used = {name: x.used_columns for name, x in analyses.items()}
    columns = [(name, key) for name, own in used.items() for key in own]
    # The rows' footnotes, which are numbered as they are met.
    numbered: dict[str, int] = {}
    table, spanners = [], []
    if len(columns) <= MOST_COLUMNS or len(analyses) == 1:
        table, header = (
            _rows(analyses, columns, numbered),
            [used[name][key] for name, key in columns],
        )
        if len(columns) == len(analyses) > 1:
            header = list(analyses)
        elif any(analyses):
            spanners = ["", *(name for name, _ in columns)]
    else:
        keys = sorted(distinct(key for _, key in columns), key=_is_p_value)
        shared = [_shared_heading(analyses, used, key) for key in keys]
        header = [heading for heading, _ in shared]
        for name, analysis in analyses.items():
            table.append([name, *(own.get(name, "") for _, own in shared)])
            rows = _rows({name: analysis}, [(name, key) for key in keys], numbered)
            table += [[INDENT + x[0], *x[1:]] for x in rows]
    title = "; ".join(distinct(x.title for x in analyses.values()))
    stub = ", ".join(distinct(x.stub for x in analyses.values()))
    notes = _footnotes({name: x.notes for name, x in analyses.items()})
    notes += [f"[{number}] {text}" for text, number in numbered.items()]
    return Document(title, [], [[[stub, *header], *table]], notes, spanners=spanners)


def _shared_heading(
    analyses: Mapping[str, Analysis], used: Mapping[str, dict[str, str]], key: str
) -> tuple[str, dict[str, str]]:
    """Return a heading that is true of every analysis, and what each must then add to it."""
    own = {name: columns[key] for name, columns in used.items() if key in columns}
    generic = {name: analyses[name].generic.get(key, (key, x)) for name, x in own.items()}
    if len(headings := {*own.values()}) == 1:
        return headings.pop(), {}
    if len(headings := {x for x, _ in generic.values()}) == 1:
        return headings.pop(), {name: x for name, (_, x) in generic.items()}
    return key, own


def _is_p_value(key: str) -> bool:
    return key in (P_VALUE, ADJUSTED_P_VALUE, INTERACTION)


def _rows(
    analyses: Mapping[str, Analysis], columns: list[tuple[str, str]], numbered: dict[str, int]
) -> list[list[str]]:
    """Merge the rows of some analyses, by their headings and labels."""
    merged: dict[tuple[float, str], dict[str, dict[str, Row]]] = {}
    for name, analysis in analyses.items():
        for key, rows in analysis.blocks.items():
            for label, row in rows.items():
                merged.setdefault(key, {}).setdefault(label, {})[name] = row
    table = []
    for key in sorted(merged, key=lambda key: key[0]):
        for label, parts in merged[key].items():
            cells = {(name, k): x for name, row in parts.items() for k, x in row.cells.items()}
            stub = INDENT + label if label else key[1]
            shared = len({tuple(x.notes) for x in parts.values()}) == 1
            for name, row in parts.items():
                marks = sorted({numbered.setdefault(x, len(numbered) + 1) for x in row.notes})
                mark = f" [{', '.join(map(str, marks))}]" * bool(marks)
                if shared:
                    stub += mark
                    break
                # A note on one analysis alone goes in its first cell.
                first = next((x for x in columns if x[0] == name and x in cells), None)
                cells |= {} if first is None else {first: cells[first] + mark}
            table.append([stub, *(cells.get(column, "") for column in columns)])
    return table


def _owners(texts: Mapping[str, list[str]]) -> dict[str, str]:
    """Say each thing once, with the analyses that it is true of, unless that is all of them."""
    owners: dict[str, list[str]] = {}
    for name, own in texts.items():
        for text in distinct(own):
            owners.setdefault(text, []).append(name)
    return {text: ", ".join(x) * (len(x) < len(texts)) for text, x in owners.items()}


def _footnotes(texts: Mapping[str, list[str]]) -> list[str]:
    # Keep each analysis's order: what they share comes at its latest place in any of them.
    place = {text: k / len(own) for own in texts.values() for k, text in enumerate(own)}
    owners = _owners(texts)
    return [f"{owners[x]}: " * bool(owners[x]) + x for x in sorted(owners, key=place.__getitem__)]


def paragraph(texts: Mapping[str, list[str]]) -> str:
    """Join the analyses' sentences: first those of some of them, and then those that they share."""
    runs: dict[str, list[str]] = {}
    for text, owner in _owners(texts).items():
        runs.setdefault(owner, []).append(text)
    shared = " ".join(runs.pop("", []))
    parts = [f"{owner}: {' '.join(run)}" for owner, run in runs.items()]
    return " ".join([*parts, "All analyses: " * bool(parts) + shared])
