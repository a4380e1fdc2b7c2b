"""The adjusted test's diagnostics: the propensities of each group, and the covariates' balance."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from weightedkm._plots.axes import (
    current_axes,
    group_titles,
    label_axes,
    legend_above,
    literal,
    palette,
    text_color,
)
from weightedkm._results.adjusted_fit import AdjustedComparison
from weightedkm._types import Floats

# The usual mark of a negligible standardised difference.
_BALANCED = 0.1
# One side is hatched, so that they differ in black and white too.
_ABOVE: dict[str, Any] = {"fill": True, "alpha": 0.8}
_BELOW: dict[str, Any] = {"hatch": "////"}
_COMPACT = {"borderaxespad": 0.1, "columnspacing": 1, "handletextpad": 0.4}
_ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"


def _inches(ax: Any) -> tuple[float, float]:
    box = ax.get_position()
    width, height = ax.figure.bbox.size / ax.figure.dpi
    return box.width * width, box.height * height


def draw_overlap(ax: Any, fit: AdjustedComparison, bins: int) -> Axes:
    """Draw the propensities as mirrored histograms."""
    ax, two = current_axes(ax), len(fit.groups) == 2
    letters = max(int(12 * _inches(ax)[0]), 20)
    (_overlap_of_two if two else _overlap_of_several)(ax, fit, bins, letters)
    return legend_above(ax, ncols=1 if two else 2, **_COMPACT)


def _edges(chances: Floats, bins: int) -> Floats:
    low, high = float(chances.min()), float(chances.max())
    pad = 0.025 if high - low < 0.01 * high else 0
    return np.linspace(max(low - pad, 0), min(high + pad, 1), bins + 1)


def _percents(chances: Floats, edges: Floats) -> Floats:
    percents: Floats = 100 * np.histogram(chances, edges)[0] / len(chances)
    return percents


def _unsigned(value: float, position: int) -> str:
    return f"{abs(value):g}"


def _overlap_of_two(ax: Any, fit: AdjustedComparison, bins: int, letters: int) -> None:
    """Draw one group's propensities above the axis, and the other's below."""
    model, titles = fit.model, group_titles(fit.sample)
    chances = model.reported_propensities
    edges = _edges(chances, bins)
    for group, side, style in ((model.exposed, 1, _ABOVE), (1 - model.exposed, -1, _BELOW)):
        own = chances[model.subjects.group == group]
        sizes = f"{len(own):,}, effectively {model.weights.effective_sizes[group]:,.0f}"
        label = literal(f"{titles[group]} ({sizes})", letters)
        ax.stairs(side * _percents(own, edges), edges, color=palette(group), label=label, **style)
    ax.axhline(0, color=text_color(), linewidth=0.8)
    ax.yaxis.set_major_formatter(FuncFormatter(_unsigned))
    label_axes(ax, literal(f"Propensity for {titles[model.exposed]}", letters), "Percent of group")


def _overlap_of_several(ax: Any, fit: AdjustedComparison, bins: int, letters: int) -> None:
    """Draw a row for each group: its members' chances of being in it, over everyone else's."""
    propensities, order = fit.model.weights.propensities, fit.sample.declared_order
    edges = _edges(propensities, bins)
    for row, group in enumerate(order):
        chances, members = propensities[:, group], fit.model.subjects.group == group
        above, below = (_percents(chances[rows], edges) for rows in (members, ~members))
        scale, first = 0.45 / max(above.max(), below.max()), row == 0
        for heights, label, color, style in (
            (above, "Its members", palette(0), _ABOVE),
            (-below, "Everyone else", palette(1), _BELOW),
        ):
            bars = scale * heights - row
            ax.stairs(bars, edges, baseline=-row, color=color, label=label * first, **style)
        ax.axhline(-row, color=text_color(), linewidth=0.8)
    titles = group_titles(fit.sample)
    ax.set_yticks(-np.arange(len(order)), [literal(titles[k], letters // 3) for k in order])
    ax.set_ylim(0.5 - len(order), 0.5)
    label_axes(ax, "Propensity for the group", "")


def draw_balance(ax: Any, balance: pd.DataFrame, top: int) -> Axes:
    """Draw the largest standardised differences, before and after weighting."""
    if balance.empty:
        raise ValueError("Every covariate is constant, so there is no balance to plot.")
    ax, sizes = current_axes(ax), balance.abs()
    shown = sizes.loc[sizes.max(axis=1).nlargest(top).index]
    rows = np.arange(len(shown))
    ax.hlines(
        rows, shown["unadjusted"], shown["weighted"], color=text_color(), alpha=0.3, linewidth=1
    )
    hollow = {"marker": "o", "markerfacecolor": ax.get_facecolor(), "color": text_color()}
    width, height = _inches(ax)
    points = 72 * max(height - 0.5, 0.5) / len(shown)
    dots = {"linestyle": "none", "markersize": min(6, 0.7 * points), "clip_on": False, "zorder": 3}
    ax.plot(shown["unadjusted"], rows, label="Unadjusted", **hollow, **dots)
    ax.plot(shown["weighted"], rows, label="Weighted", marker="D", color=palette(0), **dots)
    ax.axvline(_BALANCED, color=text_color(), linestyle=":", linewidth=0.8)
    size = min(ax.get_yticklabels()[0].get_fontsize(), 0.85 * points)
    # The names get about half of the width, on as many lines as a row has room for.
    letters, lines = max(int(72 * width / size), 12), max(int(points / (1.25 * size)), 1)
    names = _abbreviated(shown.index.tolist(), letters * min(lines, 3) - 4 * min(lines - 1, 2))
    ax.set_yticks(rows, [literal(name, letters) for name in names])
    ax.tick_params(axis="y", labelsize=size)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.set_xlim(0, 1.08 * max(shown.to_numpy().max(), _BALANCED))
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    which = f"\n(largest {len(shown)} of {len(balance):,})" * (len(shown) < len(balance))
    label_axes(ax, literal("Absolute standardised difference", int(8 * width)) + which, "")
    return legend_above(ax, ncols=2, **_COMPACT)


def _abbreviated(names: list[str], most: int) -> list[str]:
    """Shorten long names, keeping the start of each and the word at which it parts from the rest.

    Names that would still read alike stay whole.
    """

    def cut(text: str, length: int) -> str:
        return text if len(text) <= length else text[: length - 1].rstrip() + _ELLIPSIS

    def in_common(first: str, second: str) -> int:
        return next((k for k, x in enumerate(first) if second[k : k + 1] != x), len(first))

    short = []
    for name in names:
        shared = max((in_common(name, x) for x in names if x != name), default=0)
        # The level of a categorical is what matters, even if no other level is shown.
        start = max(name.rfind(" ", 0, shared), name.find(" = ") + 2 * (" = " in name)) + 1
        if len(name) <= most or start <= most // 3:
            short.append(cut(name, most))
        else:
            head = cut(name, max(most // 3, most - len(name[start:])))
            short.append(head + cut(name[start:], most - len(head)))
    return [x if short.count(x) == 1 else name for x, name in zip(short, names, strict=True)]
