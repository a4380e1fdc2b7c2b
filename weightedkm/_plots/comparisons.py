"""The difference between two curves: as an area, over time, and by horizon."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from weightedkm._cautions import warn_all
from weightedkm._inference.distributions import critical_value
from weightedkm._plots.axes import (
    add_note,
    curve_name,
    escaped,
    framed,
    group_titles,
    is_grey,
    is_narrow,
    label_axes,
    label_chances,
    line_style,
    text_color,
    time_label,
    typeset,
)
from weightedkm._plots.curves import CurveOptions, draw_curves
from weightedkm._plots.steps import (
    band_key,
    between,
    draw_band,
    draw_fill,
    draw_line,
    mark_stretches,
    points_on,
    stretches,
)
from weightedkm._report.wording import Wording, effect_lines, effect_wording, partly
from weightedkm._results.comparison_fits import ComparisonFit, TwoSampleFit
from weightedkm._results.curve_fit import CurveFit
from weightedkm._types import Floats

# The shorter side of zero grows by this share of the range, as room for its label.
_SPARE = 0.15
# How far the axis follows the unstable part of a net survival curve, unless the user sets it.
_MOST_NET_SURVIVAL = 1.5


def plot_curves(
    ax: Axes | None,
    fits: Sequence[CurveFit],
    test: ComparisonFit | None,
    kwargs: dict[str, Any],
    *,
    rising: bool,
    area: bool,
) -> Axes:
    """Draw an estimator's curves and, with `area`, shade what a two-sample `test` compares."""
    if kwargs.get("show_effect") and test is None:
        raise ValueError("show_effect needs groups to compare. Use it in the plot of a test.")
    # With a horizon for each cohort, the statistic is no single area.
    area = area and test is not None and test.options.tau != "cohort"
    shaded = test if area and isinstance(test, TwoSampleFit) else None
    with framed(ax, {"ci_show": shaded is None, **kwargs}) as panel:
        # With competing risks, one minus the incidence is no survival.
        ax, options = (
            panel.ax,
            CurveOptions.of(panel.rest, rising=rising or fits[0].sample.outcome.is_incidence),
        )
        lines = draw_curves(panel, fits, options)
        if shaded is not None:
            _shade_area(ax, shaded, options, lines)
        if options.show_effect and test is not None:
            text = "\n".join(effect_lines(test, shaded=shaded is not None))
            add_note(ax, typeset(text), always_below=is_narrow(ax))
        _clip_unstable_tail(ax, fits, kwargs)
    return ax


def _clip_unstable_tail(ax: Any, fits: Sequence[CurveFit], kwargs: dict[str, Any]) -> None:
    """Keep a wild tail of net survival, which has no bound, from flattening the rest of a plot."""
    model, groups, (low, high) = fits[0].model, [x.group for x in fits], ax.dataLim.intervaly
    if model.highest == 1 or max(-low, high) <= _MOST_NET_SURVIVAL or "ylim" in kwargs:
        return
    end = float(ax.dataLim.x1)
    if (sound_until := model.sound_until(groups, np.linspace(0, end, 21).tolist())) == end:
        return
    stable = max(x.curve.estimate[x.curve.times <= sound_until].max() for x in fits)
    most = max(_MOST_NET_SURVIVAL, 1.05 * stable)
    ax.set_ylim(max(low, -most), min(high, most))
    last = (kwargs.get("xlim") or (None, None))[1] or end
    warn_all(model.value_cautions(groups, float(last)))


def _shade_area(ax: Any, fit: TwoSampleFit, options: CurveOptions, lines: Sequence[Any]) -> None:
    """Shade between the two curves up to tau, in the colour of the higher one."""
    tau, times = float(fit.tau), fit.difference_curve.times
    starts, ends = zip(*map(options.span, fit.curves), strict=True)
    cut_short = any(end < x.curve.times[-1] for end, x in zip(ends, fit.curves, strict=True))
    start, end = max(starts), min(tau, max(ends)) if cut_short else tau
    if start >= end:
        return
    curves = [options.heights(x.curve.estimate[x.curve.rows_at(times)]) for x in fit.curves]
    points, *heights = between(start, end, times, *curves)
    pieces = (heights[0] - heights[1])[:-1] * np.diff(points)
    # Whether enough of the area has each sign to be seen.
    crosses = bool(abs(pieces.sum()) < 0.95 * np.abs(pieces).sum())
    for k, (line, hatch) in enumerate(zip(lines, ("\\\\\\\\", "////"), strict=True)):
        color = line.get_color()
        style = {"color": color, "alpha": 0.3}
        # Hatching tells the area from the intervals and, without colour, one sign from the other.
        if options.shades_intervals or (k == 1 and crosses and is_grey(color)):
            style = {"facecolor": "none", "edgecolor": color, "hatch": hatch}
        # Filling down to the lower curve leaves nothing where this curve is the lower one.
        ax.fill_between(points, np.minimum(*heights), heights[k], step="post", linewidth=0, **style)
    if end == tau:
        top = max(x[-1] for x in heights) + 0.12 * np.max(heights)
        _mark_tau(ax, fit, min(top, fit.model.highest))
    # The test's result gives the area with its sign, so the size is not written twice.
    if (start, end) == (0, tau) and not options.show_effect:
        text = "Signed area" if crosses else "Area"
        add_note(ax, text + _area_size(fit), _widest_part(points, heights, np.sign(pieces.sum())))


def _area_size(fit: TwoSampleFit) -> str:
    # The areas of the paper's R package are not the shaded ones.
    if fit.options.method == "calonesurv":
        return ""
    words = effect_wording(fit, 1)
    lost = " lost" * (fit.sample.outcome.is_incidence and bool(words.unit))
    return escaped(
        f": {words.number(abs(fit.difference.value))}{words.unit}{lost}{partly(fit, words)}"
    )


def _widest_part(points: Floats, heights: Sequence[Floats], sign: float) -> Floats:
    """Return some points midway between two curves, where their gap of one sign is widest."""
    first, second = (points_on(points, x, 0, points[-1], count=40) for x in heights)
    widths = sign * (first[:, 1] - second[:, 1])
    wide = np.sort(np.argsort(-widths, kind="stable")[:12])
    wide = wide[widths[wide] >= 0.6 * widths.max()] if widths.max() > 0 else wide
    return (first[wide] + second[wide]) / 2


def plot_difference(
    ax: Axes | None,
    fit: TwoSampleFit,
    ci_show: bool,
    show_band: bool,
    percent: bool,
    kwargs: dict[str, Any],
) -> Axes:
    """Draw the gap between the curves against time."""
    curve, alpha = fit.difference_curve, fit.options.alpha
    # Up and down are exchanged for a difference of incidences.
    shown = partial(fit.sample.outcome.shown, whole=0)
    heights = shown(curve.estimate)
    span = 0.0, float(curve.times[-1])
    beyond = stretches(fit.curves, *span)
    with framed(ax, kwargs) as panel:
        ax = panel.ax
        style = panel.labelled(fit.sample.direction, line_style(panel.rest))
        color = draw_line(ax, span, curve.times, heights, beyond, **style).get_color()
        if ci_show:
            margin = critical_value(alpha) * curve.standard_error
            ends = heights - margin, heights + margin
            limit = beyond[0].start if beyond else np.inf
            draw_fill(ax, span, curve.times, ends, limit, color=color, alpha=0.25)
        if show_band:
            draw_band(ax, span, shown(fit.band()), color, alpha)
        _name_sides(ax, fit)
        _clip_unstable_tail(ax, fit.curves, kwargs)
        if fit.options.tau != "cohort":
            _mark_tau(ax, fit)
        name = f"difference in {curve_name(fit.sample, percent=percent)}"
        label_chances(ax, fit.sample, name, percent, "percentage\N{NO-BREAK SPACE}points")
    return ax


def plot_by_horizon(
    ax: Axes | None, fit: TwoSampleFit, grid: Floats | None, kwargs: dict[str, Any]
) -> Axes:
    """Draw the difference in areas against the horizon."""
    sample, table = fit.sample, fit.sample.outcome.shown(fit.by_horizon(grid), 0)
    # A one-sided band stops at the furthest of the other values.
    ends = table[["lower", "upper"]].to_numpy()
    finite = np.append(ends[np.isfinite(ends)], [0, *table["estimate"]])
    lower, upper = ends.clip(finite.min(), finite.max()).T
    with framed(ax, kwargs) as panel:
        ax, style = panel.ax, panel.labelled(sample.direction, line_style(panel.rest))
        (line,) = ax.plot(table["estimate"], **{"marker": "o", "markersize": 4, **style})
        style = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(table.index, lower, upper, label=band_key(fit.options.alpha), **style)
        mark_stretches(ax, stretches(fit.curves, 0.0, table.index[-1]))
        _name_sides(ax, fit)
        _mark_tau(ax, fit)
        name = escaped(f"Difference in {sample.outcome.area_name}")
        label_axes(ax, time_label(sample.unit, "Horizon"), time_label(sample.unit, name))
    return ax


def _name_sides(ax: Any, fit: TwoSampleFit) -> None:
    """Say which group is the higher on each side of zero. The event may be good or bad."""
    ax.axhline(0, color=text_color(), linewidth=0.7, alpha=0.6, zorder=1)
    low, high = min(ax.dataLim.y0, 0), max(ax.dataLim.y1, 0)
    spare = _SPARE * (high - low)
    ax.update_datalim([(0, low - spare if high > -low else high + spare)], updatex=False)
    ax.autoscale_view()
    for group, side, arrow in [(0, 1, r"$\uparrow\,$"), (1, -1, r"$\downarrow\,$")]:
        text = arrow + escaped(f"Higher in {group_titles(fit.sample)[group]}")
        add_note(ax, text, (0, 0), side=side, leader=False, transform=ax.get_yaxis_transform())


def _mark_tau(ax: Any, fit: ComparisonFit, top: float | None = None) -> None:
    """Draw a line at the horizon, up to a height or else across the Axes."""
    tau, words = float(fit.tau), Wording(2, fit.sample.unit, fit.options.alpha)
    style = {"color": text_color(), "linestyle": (0, (6, 3)), "linewidth": 0.8, "alpha": 0.7}
    text = r"$\tau$ = " + escaped(words.span(tau))
    if top is None:
        ax.axvline(tau, marker="", **style)
        along = [(tau, height) for height in (0.8, 0.9, 1.0, 0.7, 0.1, 0.0)]
        add_note(ax, text, along, transform=ax.get_xaxis_transform())
    else:
        ax.plot([tau, tau], [0, top], marker="", **style)
        add_note(ax, text, [(tau, share * top) for share in (0.15, 0.5, 1.0, 0.85)], key=tau)
