"""Estimates with their intervals, one a row: forest plots and rankings."""

import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from weightedkm._cautions import Caution
from weightedkm._fit.subgroup_analysis import OVERALL
from weightedkm._input.numbers import TimeUnit
from weightedkm._naming import titled, titled_alike
from weightedkm._plots.axes import (
    LETTER_WIDTH,
    SMALLEST_LEGIBLE,
    Panel,
    add_caption,
    add_key,
    escaped,
    framed,
    group_titles,
    label_axes,
    line_style,
    literal,
    palette,
    small_type,
    text_color,
    time_label,
    typeset,
)
from weightedkm._plots.layout import AutoLayout
from weightedkm._plots.placement import panel_size
from weightedkm._report.table_reports import at_stake
from weightedkm._report.wording import (
    Wording,
    effect_wording,
    horizon_phrase,
    p_clause,
    untested_levels,
)
from weightedkm._results.comparison_fits import TwoSampleFit
from weightedkm._samples.outcomes import Outcome, outcome_in
from weightedkm._types import Floats
from weightedkm.exceptions import InsufficientDataError

# In points: what the x axis and captions take of a panel's height, and the largest page.
_AROUND_ROWS = 110
_TALLEST = 72 * 40
# In lines.
_ROW_GAP = 0.25
# The width of a forest plot, in units of the type's size. Where that needs smaller type than
# this, the counts stand under the labels and not in columns of their own.
_COLUMNS_WIDTH = 54
_SMALLEST_TYPE = 7.0
# An interval this many times as wide as the median one does not stretch the axis.
_WIDEST = 2.5
_EXTRAPOLATED = "* Partly extrapolated past the limit of follow-up."
_BOUND = "† A bound: follow-up ends early, and the survivors are taken to have no later events."
_OVERALL_NAMES = {"observed": "Overall, as observed", "pooled": "Overall, pooled mix"}


@dataclass(frozen=True)
class Row:
    """A line of a forest plot."""

    name: str
    kind: Literal["heading", "subgroup", "overall"]
    # By the column names of ``difference_by_cohort``. A heading has none.
    values: Mapping[str, Any]
    # What is written in place of a missing estimate.
    remark: str = ""

    @property
    def numbers(self) -> list[float]:
        """The estimate and the ends of its interval."""
        return [self.values.get(name, np.nan) for name in ("estimate", "lower", "upper")]

    @property
    def size(self) -> float:
        """The number of subjects."""
        return float(self.values.get("size_first", 0) + self.values.get("size_second", 0))

    @property
    def is_extrapolated(self) -> bool:
        """Whether it has an estimate, and that reaches past the limit of follow-up."""
        return bool(self.values.get("extrapolated", 0) > 0 and not np.isnan(self.numbers[0]))

    def counts(self, group: str) -> str:
        """Write the events and subjects of the "first" or the "second" group."""
        if not self.values:
            return ""
        return f"{self.values[f'events_{group}']:,.0f}/{self.values[f'size_{group}']:,.0f}"

    def result(self, words: Wording, gap: str) -> str:
        """Write the estimate and its interval, with a space or a line break between them."""
        estimate, lower, upper = self.numbers
        if self.kind == "heading":
            # Beside stacked rows, the caption says what the p-value is of.
            return "Interaction " * bool(self.remark and gap == " ") + self.remark
        if np.isnan(estimate):
            one_group = not self.values["size_first"] * self.values["size_second"]
            return f"In one{gap}group only" if one_group else self.remark.replace("\n", gap)
        ends = "no interval" if np.isnan(lower) else words.interval((lower, upper))
        return typeset(f"{words.number(estimate)}{gap}({ends})")


def plot_cohorts(ax: Axes | None, fit: TwoSampleFit, kwargs: dict[str, Any]) -> Axes:
    """Draw each cohort's difference, and under them the test's."""
    sample, words, rows = fit.sample, effect_wording(fit, 1), []
    table = _directed(fit.cohorts.by_cohort(), sample.outcome)
    names = titled_alike(table.index.tolist(), sample.provenance.cohort_names, "cohort")
    for label, name, values in zip(table.index, names, table.to_dict("records"), strict=True):
        if fit.options.tau == "cohort":
            name += f", to {words.moment(dict(fit.reported_tau.items())[label])}"
        rows.append(Row(name, "subgroup", values, "Not followed\nto " + r"$\tau$"))
    overall = table.filter(regex="^(size|events)_").sum().to_dict()
    numbers = sample.outcome.directed(fit.difference.value, *fit.interval)
    overall |= dict(zip(("estimate", "lower", "upper"), numbers, strict=True))
    overall["extrapolated"] = words.shows(fit.area_at_stake)
    name = _OVERALL_NAMES.get(fit.cohorts.curves.prevalence.kind, "Overall, given mix")
    rows.append(Row(name, "overall", overall))

    until = escaped(horizon_phrase(fit, words))
    if fit.options.tau != "cohort":
        until = r"up to $\tau$ = " + escaped(words.span(float(fit.tau)))
    groups = group_titles(sample)
    caption = [_direction(groups[0], groups[1], until)]
    if fit.options.alternative != "two-sided":
        caption.append("The overall interval is one-sided.")
    with suppress(InsufficientDataError):
        p_value, n_tested = fit.cohorts.interaction().p_value, table["lower"].notna().sum()
        among = f" among {n_tested:,} of {len(table):,} cohorts" * int(n_tested < len(table))
        caption.append(typeset(f"Test of interaction{among}: {p_clause(p_value)}"))
    with framed(ax, kwargs) as panel:
        _draw_forest(panel, rows, groups, words, words.level, sample.outcome.area_name, caption)
    return panel.ax


def draw_subgroups(ax: Axes | None, table: pd.DataFrame, kwargs: dict[str, Any]) -> Axes:
    """Draw a table of subgroups, with each factor's levels under its heading."""
    rows, attrs = [], table.attrs
    # A table that was read from a file has lost its attrs. What is said of it holds regardless.
    words = Wording(1, TimeUnit(attrs.get("time_unit")), attrs.get("alpha", np.nan))
    words = words.suited_to(*table[["estimate", "standard_error"]].dropna().abs().median())
    marks = [words.shows(at_stake(x)) for x in table.to_dict("records")]
    table = _directed(table, outcome_in(attrs)).assign(extrapolated=marks)
    for factor, levels in table.groupby("factor", sort=False, dropna=False, observed=True):
        records = levels.to_dict("records")
        # The overall row is known by either part of its index, so that the other can be renamed.
        if len(records) == 1 and (factor == OVERALL[0] or records[0]["level"] == OVERALL[1]):
            name = "Overall" if factor == OVERALL[0] else str(factor)
            rows.append(Row(name, "overall", records[0]))
            continue
        p_value = records[0]["interaction_p_value"]
        remark = "" if np.isnan(p_value) else typeset(p_clause(p_value))
        rows.append(Row(str(factor), "heading", {}, remark))
        rows += [Row(str(x["level"]), "subgroup", x, "Not\nestimated") for x in records]

    first, second, tau = (table[name].tolist()[0] for name in ("first", "second", "tau"))
    groups = attrs.get("group_titles", [titled(x, (), "group") for x in (first, second)])
    until = r"up to $\tau$ = " + escaped(words.span(tau))
    caption = [_direction(groups[0], groups[1], until)]
    if attrs.get("alternative") != "two-sided" and np.isinf(table[["lower", "upper"]]).any(
        axis=None
    ):
        caption.append("The intervals are one-sided.")
    if (table["estimate"].isna() & table["interaction_p_value"].notna()).any():
        caption.append("The tests of interaction leave out the rows that have no estimate.")
    interval_name = words.level if "alpha" in attrs else "CI"
    area_name = attrs.get("area_name", "restricted mean time without the event")
    with framed(ax, kwargs) as panel:
        _draw_forest(panel, rows, groups, words, interval_name, area_name, caption)
    return panel.ax


def _directed(table: pd.DataFrame, outcome: Outcome) -> pd.DataFrame:
    """Turn a table's differences the way that a reader is shown them."""
    estimate, lower, upper = outcome.directed(table["estimate"], table["lower"], table["upper"])
    return table.assign(estimate=estimate, lower=lower, upper=upper)


def _direction(first: str, second: str, until: str) -> str:
    """Say which way round a difference is, in words that suit a good event and a bad one."""
    first, second = escaped(first), escaped(second)
    return f"{first} minus {second}, {until}. Above 0, the mean is higher in {first}."


def _draw_forest(
    panel: Panel,
    rows: Sequence[Row],
    groups: Sequence[str],
    words: Wording,
    interval_name: str,
    area_name: str,
    caption: list[str],
) -> None:
    """Draw the intervals, with names and counts to their left and numbers to their right."""
    ax, names = panel.ax, [row.name + "*" * row.is_extrapolated for row in rows]
    heads = [literal(group, 16) + "\nevents/n" for group in groups]
    head_lines = max(x.count("\n") for x in heads) + 1
    largest = panel_size(ax)[0] / _COLUMNS_WIDTH
    labels, size = _fit_labels(panel, names, 0.27, largest, head_lines=head_lines)
    wide = True
    if size < _SMALLEST_TYPE:
        counted = np.array([bool(row.values) for row in rows])
        stacked = _fit_labels(panel, names, 0.36, extra_lines=counted, head_lines=2)
        if stacked[1] > size:
            (labels, size), head_lines, wide = stacked, 2, False
    if size < SMALLEST_LEGIBLE:
        message = (
            f"To fit {len(rows)} rows, the type is only {size:.1f} points. Make the figure taller, "
            "or plot some of the rows."
        )
        Caution(UserWarning, message).warn()
    caption = [*caption, "Events are counted over all follow-up."]
    if not wide:
        for k, row in enumerate(rows):
            labels[k] += f"\n{row.counts('first')} vs {row.counts('second')}" * bool(row.values)
        caption.append(escaped(f"Counts are events/n, {groups[0]} vs {groups[1]}."))
        caption += ["Each p-value is for interaction."] * any(
            x.remark for x in rows if not x.values
        )
    if any(row.kind == "heading" for row in rows):
        indents = ["   " * (row.kind == "subgroup") for row in rows]
        labels = [textwrap.indent(x, indent) for x, indent in zip(labels, indents, strict=True)]

    most = max([x.size for x in rows if x.kind == "subgroup"], default=0) or 1
    square = {"color": palette(0), "marker": "s", **line_style(panel.rest)}
    markers = [
        {"color": text_color(), "marker": "D", "markersize": 0.75 * size}
        if row.kind == "overall"
        else {"markersize": size * (0.35 + 0.5 * np.sqrt(row.size / most)), **square}
        for row in rows
    ]
    cells = _name_rows(ax, labels, size)
    _draw_intervals(panel, np.array([row.numbers for row in rows], dtype=float), markers)
    (bottom, top), head_height = ax.get_ylim(), 1.25 * size * head_lines
    head_rows = (bottom + 0.4) * head_height / max(_rows_height(ax) - head_height, head_height)
    ax.set_ylim(bottom, top - head_rows)

    earlier, offset = len(ax.texts), 0.6 * size
    results = [row.result(words, " " if wide else "\n") for row in rows]
    _write_column(ax, typeset(f"Difference\n({interval_name})"), results, size, size)
    for text, row in zip(ax.texts[-len(rows) :], rows, strict=True):
        text.set_fontstyle("italic" if row.kind == "heading" else "normal")
    if wide:
        for head, group in ((heads[1], "second"), (heads[0], "first")):
            counts = [row.counts(group) for row in rows]
            offset += _write_column(ax, head, counts, size, -offset) + 1.2 * size
    cells += ax.texts[earlier:]
    for text, row in zip(ax.get_yticklabels(), rows, strict=True):
        text.set(ha="left", va="center", fontweight="normal" if row.kind == "subgroup" else "bold")
    ax.tick_params(axis="y", length=0, pad=offset + _widest(ax, ax.get_yticklabels()))

    ax.tick_params(which="both", top=False, right=False)
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.grid(False, axis="y")
    ax.locator_params(axis="x", nbins=5 if size > _SMALLEST_TYPE and wide else 3)
    ax.tick_params(axis="x", labelsize=max(size, _SMALLEST_TYPE))
    if not ax.get_xlabel():
        ax.xaxis.label.set_fontsize(small_type(ax, "axes.labelsize"))
    label_axes(ax, time_label(words.time_unit, escaped(f"Difference in {area_name}")), "")
    add_caption(ax, "\n".join(caption + [_EXTRAPOLATED] * any(x.is_extrapolated for x in rows)))


def _write_column(ax: Any, head: str, cells: Sequence[str], size: float, shift: float) -> float:
    """Write a column `shift` points right of the Axes, or left if negative. Return its width."""
    side = int(shift > 0)
    style = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points", "fontsize": size}
    style |= {"ha": "left" if side else "right", "xytext": (shift, 0), "annotation_clip": False}
    texts = [ax.annotate(head, (side, -0.55), va="bottom", fontweight="bold", **style)]
    for place, cell in zip(ax.get_yticks(), cells, strict=True):
        texts.append(ax.annotate(cell, (side, place), va="center", **style))
    return _widest(ax, texts)


def _widest(ax: Any, texts: Sequence[Any]) -> float:
    """Return the greatest width of some texts, in points."""
    return float(max(x.get_window_extent().width for x in texts) * 72 / ax.figure.dpi)


def draw_ranking(
    ax: Axes | None, table: pd.DataFrame, shown: pd.DataFrame, alpha: float, kwargs: dict[str, Any]
) -> Axes:
    """Draw the `shown` rows of a screening table."""
    unit, reference = TimeUnit(table.attrs.get("time_unit")), table.attrs.get("reference")
    other = "its comparator" if reference is None else f"the reference ({reference})"
    # A table that was read from a file has lost its attrs, but its columns tell of competing risks.
    outcome = outcome_in({"competing": "time_lost" in table or "incidence" in table, **table.attrs})
    area_name, words = escaped(outcome.area_name), Wording(1, unit, alpha)
    until = replace(words, decimals=2).moment(shown["tau"].iloc[0])
    caption = escaped(
        f"Each level minus {other}, up to {until}. Above 0, the mean is higher in the level."
    )
    # No digits are shown, so a mark needs a change that could be seen.
    words = words.suited_to(*shown["difference"])
    marks = [
        "†" if row.get("bound") else "*" * words.shows(at_stake(row))
        for row in shown.to_dict("records")
    ]
    names = [
        titled(label, (), "").strip() + mark for label, mark in zip(shown.index, marks, strict=True)
    ]
    is_cut = len(shown) < len(table.dropna(subset="difference"))
    count = f"The plot shows {len(shown):,} of {len(table):,} levels." * is_cut
    captions = [caption, escaped(f"{count} {untested_levels(table, ())}".strip())]
    captions += [_EXTRAPOLATED * ("*" in marks), _BOUND * ("†" in marks)]
    with framed(ax, kwargs) as panel:
        ax, significant = panel.ax, shown["adjusted_p_value"] <= alpha
        label_axes(ax, time_label(unit, f"Difference in {area_name}"), "")
        add_caption(ax, "\n".join(filter(None, captions)))
        labels, size = _fit_labels(panel, names, 0.45)
        _name_rows(ax, labels, size)
        filled = {"color": palette(0), "marker": "o", "markersize": min(6, size)}
        filled |= line_style(panel.rest)
        hollow = {**filled, "markerfacecolor": ax.get_facecolor()}
        numbers = np.transpose(
            outcome.directed(*shown[["difference", "lower", "upper"]].to_numpy().T)
        )
        _draw_intervals(panel, numbers, [filled if x else hollow for x in significant])
        if significant.any():
            add_key(ax, rf"Adjusted $p \leq {alpha:g}$", linestyle="none", **filled)
        if not significant.all():
            add_key(ax, f"Adjusted $p > {alpha:g}$", linestyle="none", **hollow)
    return ax


def _draw_intervals(panel: Panel, numbers: Floats, markers: Sequence[dict[str, Any]]) -> None:
    """Draw an estimate with its lower and upper end in each of the rows that were named.

    Unless the user limits it, the axis holds 0, every estimate and all but the widest intervals.
    An interval that is cut ends in an arrow, and an estimate past the axis is a larger arrow.
    """
    # To the further of the finite ends, so that a one-sided interval has a width too.
    margins = np.nan_to_num(abs(numbers[:, 1:] - numbers[:, :1]), posinf=0).max(axis=1)
    typical = np.median(margins[margins > 0]) if (margins > 0).any() else 0
    # An open end is given as much room as the other.
    mirrored = np.where(np.isinf(numbers), 2 * numbers[:, :1] - numbers[:, [0, 2, 1]], numbers)
    held = np.concatenate([[0], numbers[:, 0], mirrored[margins <= _WIDEST * typical].ravel()])
    held = held[np.isfinite(held)]
    low, high = held.min() - 0.05 * np.ptp(held), held.max() + 0.05 * np.ptp(held)
    ax = panel.ax
    if panel.xlim is not None:
        given = zip(panel.xlim, (low, high), strict=True)
        low, high = sorted(own if limit is None else limit for limit, own in given)
        # Room for the arrows' points.
        low, high = low + 0.015 * (high - low), high - 0.015 * (high - low)
    for row, (estimate, *ends), marker in zip(ax.get_yticks(), numbers, markers, strict=True):
        drawn, color = np.clip(ends, low, high), marker["color"]
        ax.plot(drawn, [row, row], color=color, linestyle="-", marker="none", linewidth=1.2)
        for value, size in ((ends[0], 4), (ends[1], 4), (estimate, 7)):
            if value < low or value > high:
                edge, arrow = (low, "<") if value < low else (high, ">")
                ax.plot(edge, row, marker=arrow, markersize=size, color=color, clip_on=False)
        if not (estimate < low or estimate > high):
            ax.plot(estimate, row, linestyle="none", **marker)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.axvline(0, color=text_color(), linewidth=0.7, alpha=0.6, zorder=1)


def _rows_height(ax: Any) -> float:
    """Return the points that are left for rows, once the x axis and captions have theirs."""
    height = panel_size(ax)[1]
    return max(height - _AROUND_ROWS, 0.4 * height)


def _fit_labels(
    panel: Panel,
    names: Sequence[str],
    share: float,
    largest: float = np.inf,
    *,
    extra_lines: Any = 0,
    head_lines: int = 0,
) -> tuple[list[str], float]:
    """Wrap the rows' names to a share of the panel's width, and find the largest type that fits.

    A new figure is made tall enough.
    """
    ax: Any = panel.ax
    room, size = share * panel_size(ax)[0], min(largest, small_type(ax, "ytick.labelsize"))
    while True:
        labels = [literal(name, max(8, int(room / (LETTER_WIDTH * size)))) for name in names]
        needed = 1.25 * size * (np.sum(_lines(labels) + extra_lines) + head_lines)
        if panel.may_resize:
            height = min(_AROUND_ROWS + 1.1 * needed, _TALLEST) / 72
            ax.figure.set_figheight(max(ax.figure.get_figheight(), height))
        if needed <= _rows_height(ax) or size < 1.1:
            return labels, size
        size *= 0.95


def _lines(labels: Sequence[str]) -> Floats:
    """Return the lines of type that each label takes, with the gap to the next."""
    return np.array([x.count("\n") + 1 + _ROW_GAP for x in labels])


def _name_rows(ax: Any, labels: Sequence[str], size: float) -> list[Any]:
    """Place and label the rows, from the top down. Each is as tall as its own label.

    Return a list for the texts of their other columns, which keep the same size of type.
    """
    lines = _lines(labels)
    heights = lines / lines.min()
    ax.set_yticks(heights.cumsum() - heights / 2 - 0.5, labels, fontsize=size)
    ax.set_ylim(heights.sum() - 0.4, -0.6)
    AutoLayout.of(ax).fit_rows = fitter = _ShrinkType(size, lines.min(), [], size)
    return fitter.cells


@dataclass(eq=False)
class _ShrinkType:
    """Shrinks the rows' type where the layout leaves them less room than was foreseen."""

    largest: float
    # The lines of type in a unit of the y axis.
    n_lines: float
    cells: list[Any]
    size: float

    def __call__(self, ax: Any) -> None:
        row_height = ax.bbox.height * 72 / ax.figure.dpi / abs(np.ptp(ax.get_ylim()))
        size = max(1.0, min(self.largest, row_height / (1.25 * self.n_lines)))
        if size != self.size:
            self.size = size
            for text in (*ax.get_yticklabels(), *self.cells):
                text.set_fontsize(size)
