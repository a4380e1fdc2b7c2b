"""The content of a summary or a report, and its renderings as text."""

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby, zip_longest

# Starts the label of a row that belongs to the one above it.
INDENT = "\N{EM SPACE}"
# The Greek alphabet as TeX's mathematics has it. A letter that looks Latin has no command there.
_GREEK = (
    "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P Sigma Sigma T Upsilon Phi X Psi Omega",
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon phi chi psi omega",
)
_LATEX = str.maketrans(
    {character: "\\" + character for character in "$%&#_{}"}
    | {
        chr(ord(alpha) + k): name if len(name) == 1 else f"$\\{name}$"
        for alpha, names in zip("\u0391\u03b1", _GREEK, strict=True)
        for k, name in enumerate(names.split())
    }
    | {
        "\\": r"\textbackslash{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "|": r"\textbar{}",
        # After a row break, LaTeX would read these as its arguments.
        "[": "{[}",
        "*": "{*}",
        # Common in labels, and unknown to pdflatex.
        "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
        "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
        "\N{MINUS SIGN}": "$-$",
        "\N{MICRO SIGN}": r"$\mu$",
        INDENT: r"\hspace*{1em}",
    }
)
_WIDTH, _LONGEST_HEADING = 88, 36
_MOST_ROWS = 40
_DIV = '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto">'
_TABLE = '<table style="border-collapse: collapse; margin: 1em 0">'
_CELL = "padding: 0.15em 0.7em;"
# Widths are in digits. This many fit a line of LaTeX's article class, in each size of type.
_LATEX_LINE = {"normalsize": 69, "footnotesize": 81, "scriptsize": 86}
# A tabular cannot break across pages. This many rows fit one, at up to three lines each.
_PAGE_ROWS, _RULE = 20, r"\hline"
# The gap between columns, and a column of labels that reads well and one that is just readable.
_GAP, _GOOD_LABEL, _LEAST_LABEL = 2, 26, 14
# The hyphen of a negative number.
_NEGATIVE = re.compile(r"(?<![^\s(])-(?=\d|inf)")

# In Markdown, what would make a paragraph a heading, a list or a rule.
_OPENS_BLOCK = re.compile(r"^(\d+(?=[.)])|(?=[#+-]))")

# A header row and then the rows, each starting with its label.
Table = list[list[str]]


def shown_rows(n_rows: int) -> list[int]:
    """Choose all of a table's rows or, if it is long, the first of them and the last."""
    return list(range(n_rows)) if n_rows <= _MOST_ROWS else [*range(_MOST_ROWS - 3), n_rows - 1]


def shortened(header: list[str], n_rows: int, row: Callable[[int], list[str]]) -> Table:
    """Write the rows that are shown, and count the others."""
    rows = [row(k) for k in shown_rows(n_rows)]
    if left_out := n_rows - len(rows):
        rows.insert(-1, [f"({left_out:,} more)"] + [""] * (len(header) - 1))
    return [header, *rows]


def escape_latex(text: str) -> str:
    """Keep LaTeX from reading text as markup."""
    return text.translate(_LATEX)


@dataclass(frozen=True)
class Document:
    """Plain text throughout: each rendering escapes it as it needs."""

    title: str
    facts: list[tuple[str, str]]
    tables: list[Table]
    notes: list[str]
    # States a summary's result. It is never wrapped, so that it can be pasted.
    sentence: str = ""
    # If analyses stand side by side in one table: the name of each column's analysis.
    spanners: Sequence[str] = ()
    # Notes that follow a summary's sentence, since they can be long enough to bury it.
    details: Sequence[str] = ()

    @property
    def spans(self) -> list[tuple[str, int]]:
        """Each heading that spans columns, with the number of them."""
        return [(name, len(list(run))) for name, run in groupby(self.spanners)]

    @property
    def span_row(self) -> list[str]:
        """Those headings as a row of cells, each in the first of its columns."""
        return [x for name, size in self.spans for x in [name, *[""] * (size - 1)]]

    @property
    def _paragraphs(self) -> list[str]:
        return [*self.notes, *[self.sentence] * bool(self.sentence), *self.details]

    def to_text(self) -> str:
        """Render for a terminal."""
        width = max((len(name) for name, _ in self.facts), default=0)
        facts = [f"  {name:<{width}}  {value}" for name, value in self.facts]
        blocks = ["\n".join([self.title, *facts])]
        for table in self.tables:
            header = [textwrap.wrap(x, _LONGEST_HEADING, break_long_words=False) for x in table[0]]
            rows = [self.span_row, *zip_longest(*header, fillvalue=""), *table[1:]]
            rows = [[x.replace(INDENT, "  ") for x in row] for row in rows if row]
            first, *rest = (max(map(len, column)) for column in zip(*rows, strict=True))
            lines = [
                "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], rest)]) for row in rows
            ]
            blocks.append("\n".join(line.rstrip() for line in lines))
        fill = textwrap.TextWrapper(_WIDTH, break_on_hyphens=False).fill
        notes, details = list(map(fill, self.notes)), map(fill, self.details)
        # A summary's notes are paragraphs, and a table's are a list.
        blocks += [*notes, self.sentence, *details] if self.sentence else ["\n".join(notes)]
        return "\n\n".join(blocks)

    def to_html(self) -> str:
        """Render for a notebook or a page. Some strip style sheets, so each cell has its own."""

        def tag(name: str, text: str, style: str = "", span: int = 1) -> str:
            # Alone in a span, a dollar sign cannot pair up with another for MathJax.
            safe = html.escape(text).replace("$", "<span>$</span>")
            attributes = f' style="{style}"' * bool(style) + f' colspan="{span}"' * (span > 1)
            return f"<{name}{attributes}>{safe}</{name}>"

        def line(row: list[str], name: str, style: str) -> str:
            cells = [
                tag(name, x, f"{style} text-align: right; white-space: nowrap") for x in row[1:]
            ]
            weight = "; font-weight: normal" * row[0].startswith(INDENT)
            return tag("th", row[0], f"{style} text-align: left{weight}") + "".join(cells)

        left = f"{_CELL} text-align: left; vertical-align: top"
        grids = [[tag("th", name, left) + tag("td", value, left) for name, value in self.facts]]
        above = "".join(tag("th", x, f"{_CELL} text-align: center", n) for x, n in self.spans)
        for header, *rows in self.tables:
            top = line(header, "th", f"{_CELL} border-bottom: 1px solid;")
            grids.append([*[above] * bool(above), top, *(line(x, "td", _CELL) for x in rows)])
        parts = [f"<p>{tag('strong', self.title)}</p>"]
        parts += [_TABLE + "".join(f"<tr>{x}</tr>" for x in g) + "</table>" for g in grids if g]
        style = "max-width: 50em" + "; margin: 0.2em 0; font-size: 85%" * (not self.sentence)
        parts += [tag("p", text, style) for text in self._paragraphs]
        page = "\n".join([_DIV, *parts, "</div>"])
        # A fragment cannot declare its encoding.
        return page.encode("ascii", "xmlcharrefreplace").decode()

    def to_latex(self) -> str:
        """Render for a manuscript. It needs no package."""
        blocks = [rf"\textbf{{{_typeset(self.title)}}}"]
        if self.facts:
            blocks.append(_tabular(r"lp{0.64\linewidth}", [*map(_latex_row, self.facts)]))
        blocks += [x for table in self.tables for x in self._latex_pages(table)]
        notes = [_typeset(text) for text in self._paragraphs]
        small = "{\\footnotesize " + "\\par\n\\noindent ".join(notes) + "\\par}"
        blocks += notes if self.sentence else [small]
        return "\n\n".join(rf"\medskip\noindent {block}" for block in blocks)

    def _latex_pages(self, table: Table) -> list[str]:
        """Keep a table within the margins, by small type and by wrapping, and within pages."""
        size, columns, wrap = "normalsize", "l" + "r" * (len(table[0]) - 1), ""
        widths = full_widths(table)
        if sum(widths) > _LATEX_LINE[size]:
            widths = column_widths(table, _LATEX_LINE["scriptsize"])
            size = "scriptsize"
            if widths[0] - (_LATEX_LINE[size] - _LATEX_LINE["footnotesize"]) >= _GOOD_LABEL:
                size, widths = "footnotesize", column_widths(table, _LATEX_LINE["footnotesize"])
            # Each share includes the gap, of twice 3pt.
            columns = "".join(rf"p{{\dimexpr{x / sum(widths):.4f}\linewidth-6pt}}" for x in widths)
            wrap = r"\raggedleft "
        header, *rows = (_latex_row(row, wrap, 2 * widths[0]) for row in table)
        above = " & ".join(rf"\multicolumn{{{n}}}{{c}}{{{_typeset(x)}}}" for x, n in self.spans)
        top = [_RULE, *[above + r" \\"] * bool(above), header, _RULE]
        n_rows = math.ceil(len(rows) / math.ceil(len(rows) / _PAGE_ROWS))
        return [
            f"{{\\{size}"
            + r"\setlength{\tabcolsep}{3pt}" * bool(wrap)
            + f"%\n{_tabular(columns, [*top, *rows[k : k + n_rows], _RULE])}}}"
            for k in range(0, len(rows), n_rows)
        ]

    def _flat(self) -> Table:
        """Return the one table with a single row of headings, for a format that has no spans."""
        ((header, *rows),) = self.tables
        names = zip(self.spanners or [""] * len(header), header, strict=True)
        return [[": ".join(filter(None, pair)) for pair in names], *rows]

    def to_markdown(self) -> str:
        """Render one table as a pipe table, with its title and notes."""

        def escaped(text: str) -> str:
            return re.sub(r"([\\`*_\[\]<>|&$~^])", r"\\\1", text).replace(INDENT, "&emsp;")

        header, *rows = (f"| {' | '.join(map(escaped, row))} |" for row in self._flat())
        rule = "| :-- |" + " --: |" * (len(self.tables[0][0]) - 1)
        title, *notes = (escaped(x.strip()) for x in (self.title, *self.notes))
        blocks = [f"**{title}**" * bool(title), "\n".join([header, rule, *rows])]
        return "\n\n".join([*blocks, *(_OPENS_BLOCK.sub(r"\1\\", x) for x in notes)]).strip()

    def to_csv(self) -> str:
        """Render one table with its headings first, and its title and notes as the last rows."""

        def inert(label: str) -> str:
            # A spreadsheet would run these as formulas.
            return "'" * label.startswith(("=", "+", "-", "@")) + label.replace(INDENT, "  ")

        (header, *rows), file = self._flat(), io.StringIO()
        rows += [[text, *[""] * (len(header) - 1)] for text in (self.title, *self.notes)]
        csv.writer(file).writerows([map(inert, header), *([inert(x[0]), *x[1:]] for x in rows)])
        return file.getvalue()


def full_widths(table: Table) -> list[float]:
    """Estimate each column's width in print, with its gap, if nothing is wrapped."""

    def width(text: str) -> float:
        narrow = sum(map(text.count, " .,()ilt"))
        wide = sum(x.isupper() or x in "<>+-%mw" + INDENT for x in text)
        return len(text) - 0.35 * narrow + 0.5 * wide

    return [max(map(width, column)) + _GAP for column in zip(*table, strict=True)]


def column_widths(table: Table, room: float) -> list[float]:
    """Share out a line of `room` digits. The sum is more if the table needs it.

    Headings and labels are wrapped first, and then each interval goes under its estimate.
    """
    header, *rows = table
    words = [max(heading.split() or [""], key=len) for heading in header]
    first, *rest = full_widths([words, *rows])
    if min(first, _GOOD_LABEL) + sum(rest) > room:
        halves = [[max(re.split(r" (?=\()", x), key=len) for x in row] for row in rows]
        rest = full_widths([words, *halves])[1:]
    return [max(room - sum(rest), min(first, _LEAST_LABEL)), *rest]


def typeset_number(text: str) -> str:
    """Give a cell true minus signs, and let it break only before its interval."""
    text = _NEGATIVE.sub("\N{MINUS SIGN}", text)
    return (
        re.sub(r" (?!\()", "\N{NO-BREAK SPACE}", text)
        if text.endswith((")", "*")) or text.startswith("<")
        else text
    )


def _latex_row(row: Sequence[str], wrap: str = "", longest: float = math.inf) -> str:
    """Write a row. `wrap` aligns cells of fixed width, which break in no interval or p-value.

    A label of more than the `longest` that its column holds gets a line of its own.
    """
    label, *cells = map(_typeset, row)
    if wrap and len(row[0]) > longest:
        line = rf"\multicolumn{{{len(row)}}}{{@{{}}p{{\linewidth}}@{{}}}}{{{label}}} \\"
        return f"{line}\n{_latex_row(['', *row[1:]], wrap)}"
    if wrap:
        label = r"\raggedright\hangindent=1.5em " + label
        cells = [
            wrap + re.sub(r"(?<=\}) (?=0)| (?=to \S+\))|(?<=to) (?=\S+\))", "~", x) for x in cells
        ]
    return " & ".join([label, *cells]) + r" \tabularnewline"


def _tabular(columns: str, lines: list[str]) -> str:
    return "\n".join([rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}", *lines, r"\end{tabular}"])


def _typeset(text: str) -> str:
    """Escape text for LaTeX, with true minus signs and opening quotes."""
    return re.sub(r"(?<![^\s(=])'", "`", _NEGATIVE.sub("$-$", escape_latex(text)))
