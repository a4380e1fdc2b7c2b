"""Weighted curves of survival or incidence, and what can be drawn with them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import same_color, to_rgba
from matplotlib.font_manager import FontProperties
from pandas.api.types import is_list_like, is_number

from weightedkm._input.scalars import read_times
from weightedkm._naming import titled
from weightedkm._plots.at_risk import AtRiskTable, CurveCounts, read_kinds
from weightedkm._plots.axes import (
    Panel,
    add_key,
    add_note,
    cohort_titles,
    curve_name,
    escaped,
    framed,
    group_titles,
    is_grey,
    is_narrow,
    label_chances,
    label_width,
    line_style,
    literal,
    palette,
    setting,
    small_type,
    text_color,
)
from weightedkm._plots.layout import AutoLayout
from weightedkm._plots.steps import (
    between,
    draw_band,
    draw_fill,
    draw_line,
    draw_outline,
    mark_stretches,
    points_on,
    stretches,
)
from weightedkm._report.wording import Wording
from weightedkm._results.curve_fit import CurveFit
from weightedkm._samples.sample import Sample
from weightedkm._types import Floats, Interval

# For curves that colour does not tell apart.
_DASHES = ["-", (0, (4, 1.2)), (0, (5, 1, 1, 1)), (0, (2, 1)), (0, (5, 1, 1, 1, 1, 1))]
# None is solid or dotted, which are the weighted curve's.
_COHORT_DASHES = [(10, 2), (4, 4), (7, 2, 1, 2), (6, 2, 1, 2, 1, 2), (3, 1, 3, 5), (14, 2, 4, 2)]
_HATCHES = [None, "///", "...", "\\\\\\", "xxx"]
_COMPANION_DASHES = {"observed": (0, (7, 2)), "expected": (0, (5, 1.5, 1, 1.5))}
_MOST_CENSOR_MARKS = 400
_MOST_VECTOR_POINTS = 20_000
_MOST_COHORT_KEYS = 4


@dataclass(frozen=True)
class CurveOptions:
    """The arguments of ``plot_survival_function``."""

    # Whether to show the chance of having had the event, and not that of being free of it.
    rising: bool
    ci_show: bool = True
    ci_alpha: float = 0.2
    show_band: bool = False
    show_cohorts: bool = False
    show_unweighted: bool = False
    show_censors: bool = False
    at_risk_counts: Any = False
    show_bounds: bool = False
    show_effect: bool = False
    show_median: bool = False
    percent: bool = False
    # Beside net survival.
    show_observed: bool = False
    show_expected: bool = False
    # From lifelines. Our shading never has the border that ci_no_lines takes away.
    loc: slice | None = None
    iloc: slice | None = None
    censor_styles: dict[str, Any] | None = None
    ci_only_lines: bool = False
    ci_force_lines: bool = False
    ci_no_lines: bool = False
    ci_legend: bool = False
    point_in_time: Any = None
    line: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, given: dict[str, Any], *, rising: bool) -> CurveOptions:
        """Pick the options by name. The rest are line properties."""
        line = dict(given)
        options = {x.name: line.pop(x.name) for x in fields(cls)[1:-1] if x.name in line}
        return cls(rising, **options, line=line_style(line))

    @property
    def shades_intervals(self) -> bool:
        """Whether the pointwise intervals are filled."""
        return self.ci_show and not (self.ci_only_lines or self.ci_force_lines)

    def heights(self, event_free: Floats) -> Floats:
        """Turn chances of being free of the event into what is drawn."""
        return 1 - event_free if self.rising else event_free

    def span(self, fit: CurveFit) -> Interval:
        """Return the first and last times of a curve to draw."""
        last = float(fit.curve.times[-1])
        if self.loc is None and self.iloc is None:
            return 0.0, last
        name, given = ("iloc", self.iloc) if self.loc is None else ("loc", self.loc)
        if not isinstance(given, slice) or (self.loc is not None and self.iloc is not None):
            raise ValueError(
                "Give one of loc, a slice of times, and iloc, a slice of rows of the timeline. "
                "To place the legend, call ax.legend(loc=...) afterwards."
            )
        if name == "iloc":
            ends = fit.timeline[given].tolist()
        else:
            ends = [
                default if x is None else float(read_times("loc", [x], fit.sample.unit)[0])
                for x, default in ((given.start, 0.0), (given.stop, last))
            ]
        if not ends or ends[0] > min(ends[-1], last):
            raise ValueError(f"{name}={given} holds none of a curve that runs from 0 to {last:g}.")
        return ends[0], min(ends[-1], last)

    def line_of(self, position: int, n_curves: int) -> dict[str, Any]:
        """Pick one curve's item from each line property that has one for every curve."""
        style = dict(self.line)
        for name in {"color", "label", "linestyle", "linewidth"} & set(style):
            choices = style[name]
            if name in ("label", "linewidth"):
                several = is_list_like(choices) and (n_curves > 1 or len(choices) == 1)
            else:
                # With a number in it, a tuple is one colour or one pattern of dashes.
                several = isinstance(choices, tuple) and not any(map(is_number, choices))
            if several or isinstance(choices, list):
                if len(choices) != n_curves:
                    raise ValueError(f"{name} lists {len(choices)} values. Give {n_curves}.")
                style[name] = list(choices)[position]
        return style


@dataclass(frozen=True, eq=False)
class DrawnCurve:
    """What a later call on the same Axes needs to know of a curve."""

    line: Any
    # What it shows, and the cause if events compete.
    name: str
    cause: str | None
    # Its label beside the curves of another cause.
    label_with_cause: str
    # The text by the curve, for ``legend="curves"``.
    note: Any


def draw_curves(panel: Panel, fits: Sequence[CurveFit], options: CurveOptions) -> list[Any]:
    """Draw each group's curve in the groups' declared order. Return the lines in that of `fits`."""
    ax, sample = panel.ax, fits[0].sample
    kinds = read_kinds(options.at_risk_counts, competing=sample.outcome.is_incidence)
    order = sample.declared_order if len(fits) > 1 else [0]
    lines, titles = {}, group_titles(sample) if len(fits) > 1 else [fits[0].label]
    for k in order:
        lines[k] = _draw_curve(panel, fits[k], titles[k], options, options.line_of(k, len(fits)))
        _draw_intervals(ax, fits[k], options, lines[k].get_color())
        _draw_extras(ax, fits[k], options, lines[k].get_color(), alone=len(fits) == 1)
    label_chances(ax, sample, _name_curves(AutoLayout.of(ax).curves), options.percent)
    if options.show_median:
        _draw_medians(ax, [(fits[k], lines[k]) for k in order])
    # An incidence is often small, so its axis need not reach 1.
    top = 0 if options.rising and ax.dataLim.y1 > 0 else 1
    ax.update_datalim([(0, 0), (0, top)], updatex=False)
    lines[0].sticky_edges.y.extend([0] * options.rising)
    ax.autoscale_view()
    if kinds:
        _add_counts(ax, [CurveCounts(fits[k].risk_set, lines[k], kinds) for k in order])
    return [lines[k] for k in range(len(fits))]


def _draw_curve(
    panel: Panel, fit: CurveFit, title: Any, options: CurveOptions, given: dict[str, Any]
) -> Any:
    ax, sample, span = panel.ax, fit.sample, options.span(fit)
    drawn, is_group = AutoLayout.of(ax).curves, len(sample.table.group_labels) > 1
    # A fitter's label was written by the user, and a group's comes from the data.
    in_tables, in_words = sample.outcome.labels
    if not is_group:
        given = {"label": in_words if fit.title == in_tables else fit.label, **given}
    bold = {"linewidth": 1.4 * setting("lines.linewidth")} if options.show_cohorts else {}
    style = {"zorder": 3, **bold, **panel.labelled(title, given)}
    times, heights = fit.curve.times, options.heights(fit.curve.estimate)
    line = draw_line(ax, span, times, heights, stretches([fit], *span), **style)
    color, label, note = line.get_color(), line.get_label(), None
    if not {"linestyle", "dashes"} & {*style, *setting("axes.prop_cycle").keys}:
        earlier = [x.line.get_color() for x in drawn]
        if alike := sum(same_color(x, color) or (is_grey(x) and is_grey(color)) for x in earlier):
            line.set_linestyle(_DASHES[alike % len(_DASHES)])
    if panel.legend == "curves":
        end = line.get_xdata()[-1]
        note = add_note(ax, label, points_on(times, heights, 0.6 * span[0] + 0.4 * end, end), color)
    cause = sample.outcome.cause
    if cause is not None and "label" not in given:
        label = literal(f"{title}: {cause}", label_width(ax))
    name = curve_name(sample, rising=options.rising, percent=options.percent)
    drawn.append(DrawnCurve(line, name, cause, label, note))
    return line


def _name_curves(curves: Sequence[DrawnCurve]) -> str:
    """Return what all the curves of an Axes show. Of several causes, each curve names its own."""
    if len({x.name for x in curves}) == 1:
        return curves[0].name
    for curve in curves:
        curve.line.set_label(curve.label_with_cause)
        if curve.note is not None:
            curve.note.set_text(curve.label_with_cause)
    return "cumulative incidence" if all(x.cause is not None for x in curves) else curves[0].name


def _draw_intervals(ax: Any, fit: CurveFit, options: CurveOptions, color: Any) -> None:
    times, limit, span = fit.curve.times, fit.observed_until.known_until, options.span(fit)
    solid = {"color": color, "linestyle": "-"}
    if options.ci_show:
        ends = [options.heights(x) for x in fit.pointwise]
        if options.shades_intervals:
            draw_fill(ax, span, times, ends, limit, color=color, alpha=options.ci_alpha)
        else:
            key = escaped(f"{100 * (1 - fit.alpha):g}% CI") * options.ci_legend
            draw_outline(ax, span, times, ends, key, linewidth=1, alpha=0.6, **solid)
    if options.show_band:
        draw_band(ax, span, options.heights(fit.band()), color, fit.alpha)
    if options.show_bounds and limit < span[1]:
        # The bounds also part just after a cohort's last time, where the curve has no step.
        later = np.union1d(times[times > limit], np.linspace(limit, span[1], 1000))
        bounds = fit.model.curve_bounds(fit.group, later)
        ends = [options.heights(bounds.lower), options.heights(bounds.upper)]
        draw_outline(ax, span, later, ends, "Bounds with no assumption", linewidth=0.6, **solid)


def _draw_extras(ax: Any, fit: CurveFit, options: CurveOptions, color: Any, *, alone: bool) -> None:
    curve, span = fit.curve, options.span(fit)
    if options.show_cohorts:
        _draw_cohorts(ax, fit, options, color, alone=alone)
    if options.show_unweighted:
        times, values = fit.risk_set.unweighted_curve()
        key = (
            f"Unweighted {'Aalen-Johansen' if fit.sample.outcome.is_incidence else 'Kaplan-Meier'}"
        )
        style: dict[str, Any] = {"color": color, "linestyle": "--", "linewidth": 1.0}
        draw_outline(ax, span, times, [options.heights(values)], key, **style)
    for name, wanted in (("observed", options.show_observed), ("expected", options.show_expected)):
        if wanted and name not in fit.companions:
            raise ValueError(f"show_{name} is for net survival. Drop it, or fit with expected=.")
        if wanted:
            other, key = fit.companions[name], f"{name.capitalize()} survival"
            style = {"color": color, "linestyle": _COMPANION_DASHES[name], "linewidth": 1.0}
            draw_outline(ax, span, other.times, [options.heights(other.values)], key, **style)
    if options.show_censors:
        times = fit.risk_set.censoring_times
        times = times[(times >= span[0]) & (times <= span[1])]
        if len(times) > _MOST_CENSOR_MARKS:
            edges = np.linspace(times[0], times[-1], _MOST_CENSOR_MARKS)
            times = times[np.unique(times.searchsorted(edges))]
        style = {"linestyle": "none", "marker": "|", "color": color, "label": "_censored"}
        style |= line_style(options.censor_styles or {})
        ax.plot(times, options.heights(curve.estimate[curve.rows_at(times)]), **style)
    if options.point_in_time is not None:
        times = read_times("point_in_time", options.point_in_time, fit.sample.unit)
        heights = options.heights(curve.estimate[fit.rows_at(times)])
        ax.plot(times, heights, linestyle="none", marker="o", color=color, zorder=4)


def _draw_cohorts(
    ax: Any, fit: CurveFit, options: CurveOptions, color: Any, *, alone: bool
) -> None:
    """Give each cohort its dashes or, if there are many, its shade. A group `alone` adds hue."""
    cohorts, (start, stop), shapes = fit.cohorts, options.span(fit), {}
    for position, (code, end) in enumerate(zip(cohorts.codes, cohorts.followed_until, strict=True)):
        if end >= start:
            curve = cohorts.curve(position)
            steps = np.append(0.0, curve.times), options.heights(np.append(1.0, curve.values))
            shapes[int(code)] = between(start, min(end, stop), *steps)

    titles = cohort_titles(fit.sample)

    def key(code: int, **style: Any) -> None:
        add_key(ax, literal(titles[code], label_width(ax)), **style)

    if cohorts.n_in_sample <= len(_COHORT_DASHES):
        hues = [x for x in map(palette, range(10)) if not same_color(x, color)] or [color]
        for code, shape in shapes.items():
            hue = hues[code % len(hues)] if alone and not is_grey(color) else color
            style = {"color": hue, "linewidth": 0.9, "linestyle": (0, _COHORT_DASHES[code])}
            ax.plot(*shape, drawstyle="steps-post", **style)
            key(code, **style)
        return
    paths = [np.column_stack([x.repeat(2)[1:], y.repeat(2)[:-1]]) for x, y in shapes.values()]
    opacity, colors = float(np.clip(12 / cohorts.n_in_sample, 0.1, 1)), [color]
    if alone:
        # Both colour maps run from dark to light, so they keep their order when printed in grey.
        shades = colormaps["gray" if is_grey(color) else "plasma"]
        colors = list(shades(np.linspace(0.15, 0.8, len(paths))))
        for k in np.linspace(0, len(paths) - 1, min(_MOST_COHORT_KEYS, len(paths))).astype(int):
            key(list(shapes)[k], color=colors[k], linewidth=0.9)
    else:
        opacity *= 0.4
        add_key(ax, "Cohorts", linewidth=0.6, alpha=0.4)
    crowded = sum(map(len, paths)) > _MOST_VECTOR_POINTS
    lines = LineCollection(paths, colors=colors, linewidths=0.7, alpha=opacity, rasterized=crowded)
    ax.add_collection(lines)


def _draw_medians(ax: Any, curves: Sequence[tuple[CurveFit, Any]]) -> None:
    """Drop a line from where each curve crosses one half, and list the times by group."""
    medians, sample = [fit.quantile(0.5) for fit, _ in curves], curves[0][0].sample
    words = Wording(1, sample.unit, curves[0][0].alpha)
    style = {"linestyle": (0, (3, 3)), "linewidth": 0.7, "marker": ""}
    if reached := [x for x in medians if x < np.inf]:
        ax.plot([0, max(reached)], [0.5, 0.5], color=text_color(), alpha=0.6, **style)
    entries, shown = [], words.for_times(*medians)
    for (fit, line), median in zip(curves, medians, strict=True):
        text = shown.quantile(median)
        if median < np.inf:
            ax.plot([median, median], [0, 0.5], color=line.get_color(), **style)
            text += words.unit + ", extrapolated" * (
                fit.is_extrapolated_at(median) and shown.shows(fit.quantile_at_stake(0.5)[1])
            )
        entries.append(escaped(text) + f" ({line.get_label()})" * (len(curves) > 1))
    heading = escaped(_median_heading(sample, len(curves)))
    if is_narrow(ax) or len(curves) == 1:
        add_note(ax, f"{heading}: {', '.join(entries)}", always_below=is_narrow(ax))
    else:
        add_note(ax, "\n".join([f"{heading}:", *entries]))


def _median_heading(sample: Sample, n_curves: int) -> str:
    if sample.outcome.is_incidence:
        return f"Time to 50% incidence of {sample.outcome.cause}"
    return "Medians" if n_curves > 1 else "Median"


def _add_counts(ax: Any, rows: Sequence[CurveCounts]) -> None:
    """Add rows to the at-risk table, below any earlier ones."""
    layout = AutoLayout.of(ax)
    if layout.table is None:
        font = FontProperties(size=small_type(ax, "xtick.labelsize"))
        style = {"fontproperties": font, "color": text_color(), "usetex": setting("text.usetex")}
        layout.table = AtRiskTable(style)
    layout.table.rows += rows


def plot_stack(
    ax: Axes | None, fit: CurveFit, percent: bool, at_risk_counts: Any, kwargs: dict[str, Any]
) -> Axes:
    """Stack the causes' incidences, with the event of interest at the bottom."""
    kinds = read_kinds(at_risk_counts, competing=True)
    times, causes = fit.curve.times, fit.cohorts.incidence_by_cause(fit.curve)
    tops = np.cumsum([np.zeros(len(times)), *causes.values()], axis=0)
    points, *edges = between(0.0, times[-1], times, *tops)
    with framed(ax, kwargs) as panel:
        ax = panel.ax
        for k, cause in enumerate(causes):
            color, label = palette(k), literal(titled(cause, (), "cause"), label_width(ax))
            style = {"facecolor": to_rgba(color, 0.45), "edgecolor": color, "linewidth": 0}
            style["hatch"] = _HATCHES[k % len(_HATCHES)] if is_grey(color) else None
            style |= {"label": label, **panel.rest}
            ax.fill_between(points, edges[k], edges[k + 1], step="post", **style)
            (line,) = ax.plot(points, edges[k + 1], "-", drawstyle="steps-post", color=color)
            line.sticky_edges.x.append(0)
            line.sticky_edges.y.append(0)
        mark_stretches(ax, stretches([fit], 0.0, times[-1]))
        label_chances(ax, fit.sample, "stacked cumulative incidence", percent)
        if kinds:
            # The counts are of everyone, so they take no cause's colour.
            (neutral,) = ax.plot([], [], color=text_color(), label="_everyone")
            _add_counts(ax, [CurveCounts(fit.risk_set, neutral, kinds)])
    return ax
