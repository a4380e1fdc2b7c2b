"""Survival by cohort, group or index: as colour, at chosen times, and as a check of a surface."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from weightedkm._cautions import Caution
from weightedkm._inference.adequacy import FEW_AT_RISK
from weightedkm._naming import bound_text, time_text
from weightedkm._plots.axes import (
    LETTER_WIDTH,
    SMALLEST_LEGIBLE,
    Panel,
    add_key,
    cohort_titles,
    current_axes,
    curve_name,
    framed,
    group_titles,
    label_axes,
    label_chances,
    label_width,
    legend_above,
    line_style,
    literal,
    make_room,
    palette,
    setting,
    small_type,
    text_color,
    time_label,
)
from weightedkm._plots.placement import panel_size
from weightedkm._plots.steps import between
from weightedkm._results.comparison_fits import ComparisonFit
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.description import HELD_FLAT
from weightedkm._results.surface_fit import Cohort, SurfaceFit
from weightedkm._results.survival_by_cohort import (
    SurvivalAt,
    along_index,
    by_cohort,
    distinct_times,
)
from weightedkm._samples.sample import Sample
from weightedkm._types import Array, Floats, Integers, Label
from weightedkm.exceptions import InsufficientDataError

_COLUMNS = 600
_SMOOTH_COLUMNS, _ROWS = 400, 200
_MOST_TICKS = 24
_MOST_PANELS = 12
_MARKERS = "osD^v"
_FEW = f"under {FEW_AT_RISK} at risk"
# A wide, pale line stays apart from the surface's thin one in black and white too.
_KAPLAN_MEIER: dict[str, Any] = {"linewidth": 2.5, "alpha": 0.45}
_BAND: dict[str, Any] = {"linewidth": 0, "alpha": 0.2}


def draw_surface(ax: Axes | None, fit: CurveFit, colorbar: bool, given: dict[str, Any]) -> Axes:
    """Colour each cohort's row by its survival, up to its last observed time."""
    cohorts = fit.cohorts
    cells, ends = range(len(cohorts.labels)), cohorts.followed_until
    edges = np.linspace(0, ends.max() or 1.0, _COLUMNS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    values = np.array([cohorts.curve(cell)(middles) for cell in cells])
    surface = np.ma.masked_array(values, middles > ends[:, None])
    with framed(ax, {"legend": False, **given}) as panel:
        # A norm brings its own range, and a logarithmic one cannot start at 0.
        ax, whole = panel.ax, {"vmin": 0, "vmax": 1} if panel.rest.get("norm") is None else {}
        style = {**whole, "rasterized": True, **panel.rest}
        mesh = ax.pcolormesh(edges, np.arange(len(cells) + 1) - 0.5, surface, **style)
        (width, height), size = panel_size(ax), small_type(ax, "ytick.labelsize")
        titles = np.array(cohort_titles(fit.sample), dtype=object)[cohorts.codes]
        names = [
            literal(label if isinstance(label, int) else title, max(10, int(0.4 * width / size)))
            for label, title in zip(cohorts.labels, titles, strict=True)
        ]
        depth = 1.4 * size * (1 + max(name.count("\n") for name in names))
        most = int(np.clip((height - 60) // depth, 1, _MOST_TICKS))
        rows = range(0, len(cells), -(-len(cells) // most))
        ax.set_yticks(rows, [names[row] for row in rows], fontsize=size)
        ax.set_ylim(len(cells) - 0.5, -0.5)
        ax.grid(False)
        label_axes(ax, time_label(fit.sample.unit), "Cohort")
        if colorbar:
            label = curve_name(fit.sample).capitalize()
            extend = "max" if fit.model.highest > 1 and surface.max() > 1 else None
            ax.figure.colorbar(mesh, ax=ax, label=label, extend=extend)
    return ax


def _characters(inches: float, size: float) -> int:
    """Return about how many characters of a font size fit in a length."""
    return max(10, int(inches * 72 / (LETTER_WIDTH * size)))


def draw_smooth_surface(ax: Any, fit: SurfaceFit, colorbar: bool, style: dict[str, Any]) -> Axes:
    """Colour survival by time and index, and hatch where nobody was under observation."""
    ax, axis = current_axes(ax), fit.sample.axis
    end, edges = fit.surface.last_time, axis.edges
    _require_range(fit, edges)
    times, values = (
        np.linspace(0, end, _SMOOTH_COLUMNS + 1),
        np.linspace(edges[0], edges[-1], _ROWS + 1),
    )
    heights = fit.survival(*((x[1:] + x[:-1]) / 2 for x in (values, times)))
    limits = {"vmin": 0, "vmax": 1} if style.get("norm") is None else {}
    mesh = ax.pcolormesh(
        times, _shown(fit, values), heights, **{**limits, "rasterized": True, **style}
    )
    # Dark lines on a pale veil show on every colour map, whatever the style's background.
    veil: dict[str, Any] = {"facecolor": (1, 1, 1, 0.3), "edgecolor": "0.1", "linewidth": 0.7}
    rows, known = _shown(fit, edges.repeat(2)[1:-1]), fit.follow_up(axis.means)
    for start, stop in ((known.last, 0 * known.last + end), (0 * known.first, known.first)):
        if (start < stop).any():
            ax.fill_betweenx(rows, start.repeat(2), stop.repeat(2), hatch="///", **veil)
    ax.set(xlim=(0, end), ylim=(rows[-1], rows[0]))
    ax.grid(False)
    if fit.sample.bins.scale.kind == "dates":
        _date_ticks(ax.yaxis, 8)
    width = _characters(ax.bbox.height / ax.figure.dpi * 0.9, ax.yaxis.label.get_size())
    label_axes(ax, time_label(fit.sample.unit), literal(_index_name(fit), width))
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label="Survival probability")
    key = Patch(**{**veil, "facecolor": "0.85"}, hatch="////", label="Nobody followed")
    return legend_above(ax, handles=[key], borderaxespad=0)


def draw_along_index(
    ax: Axes | None,
    fit: SurfaceFit,
    times: Floats,
    ci_show: bool,
    percent: bool,
    given: dict[str, Any],
) -> Axes:
    """Draw survival to each time against the index, dotted where it only continues the trend."""
    axis, bins = fit.sample.axis, fit.surface.counts.cohort
    values = np.linspace(axis.lows[bins[0]], axis.highs[bins[-1]], _ROWS + 1)
    _require_range(fit, values)
    estimates = [along_index(fit, values, time) for time in distinct_times(times)]
    x = _shown(fit, values)
    with framed(ax, given) as panel:
        ax = panel.ax
        for found in estimates:
            look = _series_style(panel, fit.sample, found, len(estimates))
            # Each dotted stretch reaches to the solid line on both sides.
            continued = np.convolve(found.doubtful, np.ones(3), "same") > 0
            (line,) = ax.plot(x, np.where(found.doubtful, np.nan, found.estimate), **look)
            if continued.any():
                dots: dict[str, Any] = {"linestyle": ":"} | _unlabelled(line)
                ax.plot(x, np.where(continued, found.estimate, np.nan), **look | dots)
                add_key(ax, "Continued trend", linestyle=":")
            for where, alpha in ((~found.doubtful, 0.25), (continued, 0.1)) if ci_show else ():
                band: dict[str, Any] = {"color": line.get_color(), "alpha": alpha, "linewidth": 0}
                ax.fill_between(x, found.lower, found.upper, where=where, **band)
        _label_by_cohort(ax, fit.sample, x, _index_name(fit), percent)
    return ax


@dataclass(frozen=True, eq=False)
class _Levels:
    """The cohorts or groups along an x axis."""

    name: str
    labels: Sequence[Label]
    # What is written under crossed labels.
    titles: Sequence[str]
    # Those that have estimates. The groups of a test share places, even if one lacks a cohort.
    codes: Integers
    # Cohorts are mostly periods in order, so some names can go if not all can be read.
    may_thin: bool = False


def _columns_name(names: Sequence[Label], default: str) -> str:
    return ", ".join(name for name in names if isinstance(name, str)) or default


def draw_by_cohort(
    ax: Axes | None,
    fit: CurveFit,
    times: Floats,
    ci_show: bool,
    percent: bool,
    given: dict[str, Any],
) -> Axes:
    """Draw each cohort's own estimate of survival to each time."""
    sample, estimates = fit.sample, [by_cohort(fit, time) for time in distinct_times(times)]
    name = _columns_name(sample.provenance.cohort_names, "Cohort")
    levels = _Levels(
        name, sample.table.cohort_labels, cohort_titles(sample), fit.cohorts.codes, True
    )
    with framed(ax, given) as panel:
        _draw_points(panel, sample, levels, estimates, _FEW.capitalize(), ci_show, percent)
    return panel.ax


def draw_by_group(
    ax: Axes | None,
    fit: ComparisonFit,
    times: Floats,
    ci_show: bool,
    percent: bool,
    given: dict[str, Any],
) -> Axes:
    """Draw each group's weighted estimate of survival to each time."""
    sample, order, times = fit.sample, fit.sample.declared_order, np.array(distinct_times(times))
    curves = [fit.curves[group] for group in order]
    # Each has a row for each time and a column for each group.
    values = np.stack([_curve_at(curve, times) for curve in curves], axis=-1)
    estimate, errors, lower, upper, at_risk, censored = values
    shown = ~np.isnan(estimate)
    if not shown[-1].any():
        raise InsufficientDataError(
            f"times holds {time_text(times[-1])}, but no group was followed that long. Give "
            f"earlier times. Every group is known up to {bound_text(fit.limit)}."
        )
    extrapolated = shown & (times[:, None] > [x.observed_until.known_until for x in curves])
    few = shown & (at_risk < FEW_AT_RISK) & (censored > 0)
    reasons = ["partly extrapolated"] * bool(extrapolated.any()) + [_FEW] * bool(few.any())
    key = ", or ".join(reasons).capitalize()
    doubtful = extrapolated | few
    estimates = list(map(SurvivalAt, times.tolist(), estimate, lower, upper, doubtful, errors))

    name, titles = _columns_name(sample.provenance.group_names, "Group"), group_titles(sample)
    labels = [sample.table.group_labels[group] for group in order]
    levels = _Levels(name, labels, [titles[group] for group in order], np.arange(len(order)))
    with framed(ax, given) as panel:
        _draw_points(panel, sample, levels, estimates, key, ci_show, percent)
    return panel.ax


def _curve_at(fit: CurveFit, times: Floats) -> Floats:
    """Return a curve, its error and its interval, then the numbers at risk and censored before.

    The first four are missing where the curve is only held flat.
    """
    at_risk, censored = fit.risk_set.at_risk_table(times)[["at_risk", "censored"]].to_numpy().T
    end = fit.observed_until if fit.extrapolation.key == HELD_FLAT else fit.end_of_follow_up
    # A curve that one last event takes to 0 says nothing of those who were censored before.
    complete = (censored == 0) & (times > fit.curve.times[-1])
    shown = (times <= end.known_until) & ((at_risk > 0) | complete)
    fit.warn_of(times[shown], "Some of the times are", shown=True)
    return np.vstack([np.where(shown, fit.at(times), np.nan), at_risk, censored])


def _draw_points(
    panel: Panel,
    sample: Sample,
    levels: _Levels,
    estimates: Sequence[SurvivalAt],
    doubt: str,
    ci_show: bool,
    percent: bool,
) -> None:
    """Draw estimates with their intervals as bars. `doubt` says what a hollow point means."""
    ax: Any = panel.ax
    positions = _positions(levels.labels)
    x = levels.codes if positions is None else positions[levels.codes]
    order, size = x.argsort(), float(np.clip(0.5 * panel_size(ax)[0] / len(x), 1.5, 4.5))
    for k, found in enumerate(estimates):
        look = {"marker": _MARKERS[k % len(_MARKERS)], "markersize": size, "linewidth": 0.8}
        look |= {"linestyle": "none"} if positions is None else {}
        look |= _series_style(panel, sample, found, len(estimates))
        # Labels have no true position, so their bars can stand side by side.
        shift = 0.4 * (k - (len(estimates) - 1) / 2) / len(estimates)
        at = x + shift if positions is None else x
        heights, few = sample.outcome.shown(found.estimate), found.doubtful
        (line,) = ax.plot(at[order], np.where(few, np.nan, heights)[order], **look)
        if few.any():
            hollow = {"linestyle": "none", "markerfacecolor": ax.get_facecolor()}
            ax.plot(at[few], heights[few], **look | hollow | _unlabelled(line))
            add_key(ax, literal(doubt, label_width(ax)), marker="o", markersize=size, **hollow)
        if ci_show:
            bars = {"color": line.get_color(), "linewidth": size / 3, "alpha": 0.6}
            ax.vlines(
                at, sample.outcome.shown(found.lower), sample.outcome.shown(found.upper), **bars
            )
    # A level without a point keeps its place.
    ax.update_datalim([(end, 0) for end in ax.convert_xunits(x[order[[0, -1]]])])
    _label_by_cohort(ax, sample, x, levels.name, percent)
    if positions is None:
        _name_levels(ax, levels)


def _series_style(panel: Panel, sample: Sample, found: SurvivalAt, n_times: int) -> dict[str, Any]:
    """Return the user's line properties, with a label that names the time."""
    look, time, unit = line_style(panel.rest), time_text(found.time), sample.unit.name
    when = (
        f"{time} {unit.removesuffix('s') if found.time == 1 else unit}" if unit else f"time {time}"
    )
    if "label" not in look:
        return look | {"label": panel.label(f"At {when}")}
    return look | {"label": panel.label(f"{look['label']}" + f", at {when}" * (n_times > 1))}


def _unlabelled(line: Any) -> dict[str, Any]:
    return {"color": line.get_color(), "label": "_doubtful"}


def _label_by_cohort(ax: Any, sample: Sample, x: Array, name: str, percent: bool) -> None:
    most = int(np.clip(panel_size(ax)[0] // 45, 3, 10))
    if x.dtype.kind == "M":
        _date_ticks(ax.xaxis, most)
    else:
        # Years get whole ticks.
        whole = bool(np.ptp(x) > 1 or not (x % 1).any())
        ax.xaxis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole))
        ax.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    ax.update_datalim([(0, 0), (0, 0 if sample.outcome.is_incidence else 1)], updatex=False)
    ax.autoscale_view()
    label_chances(ax, sample, curve_name(sample, percent=percent), percent)
    label_axes(ax, literal(name, _characters(panel_size(ax)[0] / 90, setting("font.size"))), "")


def _positions(labels: Sequence[Label]) -> Array | None:
    """Return the levels' places on an axis of numbers or dates, or None if they have none."""
    if all(isinstance(x, int | float) and not isinstance(x, bool) for x in labels):
        numbers = np.array(labels, dtype=float)
        return numbers if np.isfinite(numbers).all() else None
    starts = [x.start_time if isinstance(x, pd.Period) else x for x in labels]
    if all(isinstance(x, dt.date | np.datetime64) for x in starts):
        return np.array([pd.Timestamp(x).tz_localize(None) for x in starts], dtype="M8[us]")
    return None


def _name_levels(ax: Any, levels: _Levels) -> None:
    """Write the levels' names under the axis: level if they fit, and else slanted or upright."""
    width, size = 0.75 * panel_size(ax)[0], small_type(ax, "xtick.labelsize")
    names = [
        literal(title if isinstance(label, tuple) else label, 24)
        for label, title in zip(levels.labels, levels.titles, strict=True)
    ]
    longest = max(len(line) for name in names for line in name.split("\n"))
    look: dict[str, Any] = {"fontsize": size}
    step = 1
    if len(names) * (longest + 1) > _characters(width / 72, size):
        # The points that a name may take across its lines, if it stands upright.
        room = width / len(names) / (1 + max(name.count("\n") for name in names))
        if levels.may_thin and room < SMALLEST_LEGIBLE:
            room *= (step := math.ceil(1.8 * size / room))
        look = {"fontsize": min(size, room), "rotation": 90}
        if room >= 1.8 * size:
            look |= {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    if look["fontsize"] < min(size, SMALLEST_LEGIBLE):
        message = f"To fit {len(names):,} names, the type is only {look['fontsize']:.1f} points."
        Caution(UserWarning, message, "Make the figure wider.").warn()
    ax.set_xticks(range(0, len(names), step), names[::step], **look)
    ax.set_xlim(-0.5, len(names) - 0.5)


def _require_range(fit: SurfaceFit, values: Floats) -> None:
    if values[0] == values[-1]:
        name = fit.sample.axis.name
        raise ValueError(f"There is one value of {name}, so there is no surface to draw. Use plot.")


def _shown(fit: SurfaceFit, values: Floats) -> Array:
    scale = fit.sample.bins.scale
    return np.asarray(scale.show(values)) if scale.kind == "dates" else values


def _index_name(fit: SurfaceFit) -> str:
    unit = " (days)" * (fit.sample.bins.scale.kind == "timedeltas")
    return (fit.sample.axis.column or "Index") + unit


def _date_ticks(axis: Any, most: int) -> None:
    calendar: Any = dates  # Its classes have no type information.
    axis.set_major_locator(locator := calendar.AutoDateLocator(minticks=2, maxticks=max(most, 6)))
    axis.set_major_formatter(calendar.ConciseDateFormatter(locator))


def draw_check(axes: Any, fit: SurfaceFit, n_cohorts: int) -> Any:
    """Give each stretch of the index a panel, with its Kaplan-Meier curve and the surface's."""
    if n_cohorts > _MOST_PANELS:
        raise ValueError(f"n_cohorts is {n_cohorts}. Give at most {_MOST_PANELS}.")
    cohorts = fit.cohorts(n_cohorts)
    x_label, y_label = time_label(fit.sample.unit), "Survival probability"
    if own_figure := axes is None:
        figure = plt.gcf() if plt.get_fignums() and not plt.gcf().axes else plt.figure()
        figure.set_layout_engine("constrained")
        n_columns = math.ceil(math.sqrt(len(cohorts)))
        n_rows = math.ceil(len(cohorts) / n_columns)
        axes = figure.subplots(n_rows, n_columns, sharex=True, sharey=True)
    panels = np.ravel(axes)
    if len(panels) < len(cohorts):
        raise ValueError(f"There are {len(cohorts)} cohorts to draw. Give that many axes.")
    for ax, cohort in zip(panels, cohorts, strict=False):
        _draw_cohort(ax, cohort, fit)
    drawn = panels[: len(cohorts)]
    keys: list[Any] = [
        (Patch(color=palette(0), **_BAND), Line2D([], [], color=palette(0), **_KAPLAN_MEIER)),
        Line2D([], [], color=text_color(), linewidth=1),
        Line2D([], [], color=text_color(), linewidth=1, linestyle=":"),
    ]
    labels = [literal(f"Kaplan-Meier, {100 * (1 - fit.fit.alpha):g}% CI"), "Surface", "Continued"]
    look: dict[str, Any] = {"fontsize": "small", "handlelength": 1.5, "columnspacing": 1.0}
    if not own_figure:
        for ax in drawn:
            label_axes(ax, x_label, y_label * (ax is drawn[0]))
        drawn[0].legend(keys, labels, **look)
        make_room(drawn[0])
        return drawn
    for spare in range(len(cohorts), len(panels)):
        panels[spare - n_columns].tick_params(labelbottom=True)
        panels[spare].remove()
    figure.supxlabel(x_label, fontsize=setting("axes.labelsize"))
    figure.supylabel(y_label, fontsize=setting("axes.labelsize"))
    inches = figure.get_figwidth()
    width = _characters(inches, setting("font.size"))
    figure.legend(
        keys,
        labels,
        loc="outside upper center",
        ncols=3 if width >= 46 else 2,
        frameon=False,
        title=literal(f"By {fit.sample.axis.name}", width),
        **look,
    )
    return drawn


def _draw_cohort(ax: Any, cohort: Cohort, fit: SurfaceFit) -> None:
    plain, smooth, steps = cohort.kaplan_meier, cohort.smooth, {"drawstyle": "steps-post"}
    start, seen, end = cohort.start, float(plain.curve.times[-1]), fit.surface.last_time
    shape = between(start, seen, plain.curve.times, plain.curve.estimate, *plain.pointwise)
    ax.fill_between(shape[0], *shape[2:], step="post", **_BAND | {"facecolor": palette(0)})
    ax.plot(*shape[:2], color=palette(0), **_KAPLAN_MEIER, **steps)
    # Under delayed entry the cohort's own curve is conditional on reaching its first entry.
    times, heights = smooth.curve.times, smooth.curve.estimate
    heights = heights / (heights[smooth.curve.rows_at(np.array([start]))] if start else 1)
    known = min(max(smooth.observed_until.known_until, start), end)
    ax.plot(*between(start, known, times, heights), color=text_color(), linewidth=1, **steps)
    if known < end:
        ax.plot(*between(known, end, times, heights), ":", color=text_color(), linewidth=1, **steps)
    ax.set_xlim(0, end)
    inches = ax.bbox.width / ax.figure.dpi
    ax.xaxis.set_major_locator(MaxNLocator(max(2, int(inches * 1.8)), steps=[1, 2, 5, 10]))
    width = _characters(inches, 0.833 * setting("font.size"))
    title = cohort.title if len(cohort.title) <= width else cohort.title.replace(" to ", " to\n")
    ax.set_title(title, fontsize="small")
