"""A report as a Word document or an Excel workbook. It needs the extra `office`."""

import io
import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from weightedkm._report.rendering import (
    INDENT,
    Document,
    column_widths,
    full_widths,
    typeset_number,
)

# In points: the type of the table and of its notes, a digit's width, and the page's margins.
_SIZE, _NOTE_SIZE, _DIGIT, _MARGIN = 9, 8, 4.7, 60
# In a spreadsheet: the height of a line in points, and the least width of a column in digits.
_SHEET_LINE, _LEAST_WIDTH = 15, 10


def _headings(content: Document) -> tuple[list[list[str]], list[tuple[int, int]]]:
    """Return the rows of headings, and the first and last column of each that spans several."""
    ends = accumulate(size for _, size in content.spans)
    spans = [(end - size, end - 1) for end, (_, size) in zip(ends, content.spans, strict=True)]
    return [row for row in (content.span_row, content.tables[0][0]) if row], spans


def _bold_rows(headings: list[list[str]], rows: list[list[str]]) -> list[bool]:
    """Mark the headings, the rows without cells, and the names of stacked analyses."""
    are_stacked = any(x[0].startswith(2 * INDENT) for x in rows)
    opening = [not any(x[1:]) or (are_stacked and not x[0].startswith(INDENT)) for x in rows]
    return [True] * len(headings) + opening


def to_word(content: Document) -> bytes:
    """Write the table with a journal's three rules, on a page that is turned if it must be."""
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Pt

    def element(name: str, **attributes: str) -> Any:
        return OxmlElement(f"w:{name}", {qn(f"w:{key}"): x for key, x in attributes.items()})

    def write(paragraph: Any, text: str, size: float, *, bold: bool = False) -> Any:
        run = paragraph.add_run(text)
        run.bold, run.font.size = bold, Pt(size)
        paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(2)
        return paragraph.paragraph_format

    document: Any = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    style, page = document.styles["Normal"], document.sections[0]
    style.font.name, style.paragraph_format.line_spacing = "Times New Roman", 1
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Pt(_MARGIN)
    room = (page.page_width.pt - 2 * _MARGIN) / _DIGIT
    if sum(column_widths(content.tables[0], room)) > room + 1:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    line = page.page_width.pt - 2 * _MARGIN
    widths = column_widths(content.tables[0], line / _DIGIT)
    # Room that the labels do not need is shared out, so that no number breaks in a wider font.
    widths[0] = min(widths[0], full_widths(content.tables[0])[0])

    write(document.add_paragraph(), content.title, _SIZE + 2, bold=True).keep_with_next = True
    (headings, spans), rows = _headings(content), content.tables[0][1:]
    bold = _bold_rows(headings, rows)
    grid = document.add_table(0, len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Pt(line * width / sum(widths))
    for k, texts in enumerate(headings + rows):
        row, is_heading = grid.add_row(), k < len(headings)
        # No row breaks across pages, and the headings repeat on each.
        row._tr.get_or_add_trPr().extend(map(element, ["cantSplit", "tblHeader"][: 1 + is_heading]))
        rules = ["top"] * (k == 0) + ["bottom"] * (k + 1 - len(headings) in (0, len(rows)))
        for first, last in spans if k == 0 else ():
            row.cells[first].merge(row.cells[last])
        for column, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            if k == 0 and any(first < column <= last for first, last in spans):
                continue
            shown = text if is_heading else typeset_number(text) if column else text.lstrip(INDENT)
            layout = write(cell.paragraphs[0], shown, _SIZE, bold=bold[k])
            layout.alignment = WD_ALIGN_PARAGRAPH.CENTER if column else WD_ALIGN_PARAGRAPH.LEFT
            layout.left_indent = Pt(_SIZE * text.count(INDENT))
            cell._tc.get_or_add_tcPr().append(borders := element("tcBorders"))
            borders.extend(element(side, val="single", sz="6") for side in rules)
    for note in content.notes:
        write(document.add_paragraph(), note, _NOTE_SIZE)
    document.save(file := io.BytesIO())
    return file.getvalue()


def to_excel(content: Document, estimates: Sequence[Sequence[Any]]) -> bytes:
    """Write the table on one sheet, and on another the `estimates`, under their headings."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    def write(sheet: Any, row: int, column: int, value: Any, *, bold: bool) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            # A spreadsheet has no such numbers.
            value = None if math.isnan(value) else str(value)
        cell = sheet.cell(row + 1, column + 1, None if value == "" else value)
        cell.font = Font(name="Calibri", size=11, bold=bold)
        if isinstance(cell.value, str):
            # Else "=1+1" would be a formula, now or once the cell is edited.
            cell.data_type, cell.quotePrefix = "s", True
        return cell

    def write_across(row: int, text: str, *, bold: bool = False) -> None:
        write(sheet, row, 0, text, bold=bold).alignment = Alignment(wrap_text=True, vertical="top")
        sheet.merge_cells(None, row + 1, 1, row + 1, len(widths))
        # A merged cell does not grow with its text.
        sheet.row_dimensions[row + 1].height = _SHEET_LINE * math.ceil(len(text) / sum(widths))

    book, rule = Workbook(), Side("thin")
    sheet, numbers = book.active, book.create_sheet("Estimates")
    (headings, spans), rows = _headings(content), content.tables[0][1:]
    sheet.title, widths = "Table", full_widths(headings + rows)
    are_bold = _bold_rows(headings, rows)
    write_across(0, content.title, bold=True)
    for k, texts in enumerate(headings + rows, start=1):
        bold, ruled = are_bold[k - 1], k - len(headings) in (0, len(rows))
        for column, text in enumerate(texts):
            cell = write(sheet, k, column, text.lstrip(INDENT), bold=bold)
            side = "center" if column else "left"
            cell.alignment = Alignment(side, indent=text.count(INDENT))
            cell.border = Border(top=rule if k == 1 else None, bottom=rule if ruled else None)
    for first, last in spans:
        sheet.merge_cells(None, 2, first + 1, 2, last + 1)
    for k, note in enumerate(content.notes, start=1 + len(headings) + len(rows)):
        write_across(k, note)
    for k, values in enumerate(estimates):
        for column, value in enumerate(values):
            write(numbers, k, column, value, bold=k == 0)
    numbers.freeze_panes = "A2"
    needed = full_widths([[x if isinstance(x, str) else "" for x in row] for row in estimates])
    for page, sizes in ((sheet, widths), (numbers, needed)):
        for column, width in enumerate(sizes, start=1):
            page.column_dimensions[get_column_letter(column)].width = max(1.1 * width, _LEAST_WIDTH)
        page.sheet_properties.pageSetUpPr.fitToPage = True
        page.page_setup.orientation, page.page_setup.fitToHeight = "landscape", 0
    book.save(file := io.BytesIO())
    return file.getvalue()
