"""The table of numbers at risk under a plot. It follows the ticks of the x axis."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import IdentityTransform

from weightedkm._plots.placement import WrappedText, panel_size
from weightedkm._results.risk_set import RiskSet
from weightedkm._types import Floats

_HEADINGS = {
    "at_risk": "Number at risk",
    "events": "Cumulative events",
    "competing": "Cumulative competing events",
    "censored": "Cumulative censored",
}
# The share of a panel's width that labels may take beside the numbers.
_WIDEST_SIDE_LABEL = 0.2


def read_kinds(given: Any, *, competing: bool) -> list[str]:
    """Read ``at_risk_counts``. lifelines' "At risk", "Events" and "Censored" serve too."""
    if not isinstance(given, str | list | tuple):
        return ["at_risk"] if given else []
    allowed = [kind for kind in _HEADINGS if competing or kind != "competing"]
    names = [given] if isinstance(given, str) else given
    kinds = [str(name).lower().replace(" ", "_") for name in names]
    if not set(kinds) <= set(allowed):
        raise ValueError(f"at_risk_counts is {given!r}. Give True, or a list from {allowed}.")
    return kinds


@dataclass(eq=False)
class CurveCounts:
    """The counts that go with one curve, which is named and coloured as its `line`."""

    risk_set: RiskSet
    line: Any
    kinds: list[str]
    _cache: dict[bytes, pd.DataFrame] = field(default_factory=dict)

    def at(self, ticks: Floats) -> pd.DataFrame:
        """Count those at risk at each tick, and those who left up to and including it."""
        if (key := ticks.tobytes()) not in self._cache:
            table = self.risk_set.period_table(ticks)
            self._cache = {key: table.cumsum().assign(at_risk=table["at_risk"])}
        return self._cache[key]


@dataclass(eq=False)
class AtRiskTable:
    """Rows of counts for the curves of an Axes."""

    # Read once, since the figure may be drawn after its style's context has ended.
    text_style: dict[str, Any]
    rows: list[CurveCounts] = field(default_factory=list)

    def names_all(self, lines: Sequence[Any]) -> bool:
        """Tell whether a legend of these lines would only repeat the rows' labels."""
        return len(self.rows) > 1 and set(lines) <= {row.line for row in self.rows}

    def _text(self, ax: Any, text: str, x: float, y: float, **style: Any) -> Text:
        style = self.text_style | style
        return Text(x, y, text, **style, transform=IdentityTransform(), figure=ax.figure)

    def _columns(self, ax: Any, renderer: Any) -> tuple[list[int], Floats, Floats, float]:
        """Return which ticks have room for numbers, all ticks, their pixels, and that room."""
        low, high = sorted(ax.get_xlim())
        ticks, slack = np.unique(ax.get_xticks()).astype(float), 1e-9 * (high - low)
        ticks = ticks[(ticks >= max(low - slack, 0)) & (ticks <= high + slack)]
        largest = max(np.max(row.at(ticks)[row.kinds].to_numpy(), initial=0) for row in self.rows)
        width = self._text(ax, f"{largest:,}", 0, 0).get_window_extent(renderer).width
        pixels = ax.get_xaxis_transform().transform(np.column_stack([ticks, 0 * ticks]))[:, 0]
        kept: list[int] = []
        for k, x in enumerate(pixels):
            if not kept or abs(x - pixels[kept[-1]]) > width + 3 * ax.figure.dpi / 72:
                kept.append(k)
        return kept, ticks, pixels, width

    def arrange(self, ax: Any, top: float, renderer: Any) -> list[Any]:
        """Return the artists, placed from a height in pixels downwards."""
        kept, ticks, pixels, width = self._columns(ax, renderer)
        point = ax.figure.dpi / 72
        size = self.text_style["fontproperties"].get_size_in_points() * point
        step, edge = 1.25 * size, min(ax.bbox.x0, pixels.min(initial=np.inf) - width / 2)

        def numbers(row: CurveCounts, kind: str, top: float) -> list[Text]:
            counts = row.at(ticks)[kind].to_numpy()
            style = {"color": row.line.get_color(), "ha": "center"}
            return [self._text(ax, f"{counts[k]:,}", pixels[k], top - size, **style) for k in kept]

        # The last tick keeps its room even without numbers. Else the margin would shrink, the
        # wider Axes would bring them back, and they would be cut off.
        right = pixels.max(initial=ax.bbox.x0) + width / 2
        room = Line2D([right], [top], linestyle="none", transform=IdentityTransform())
        room.set(figure=ax.figure, marker="")
        artists: list[Any] = [room]
        if len(self.rows) == 1:
            for kind in self.rows[0].kinds:
                name = kind.replace("_", " ").capitalize()
                artists.append(self._text(ax, name, edge - 0.8 * size, top - size, ha="right"))
                artists += numbers(self.rows[0], kind, top)
                top -= step
            return artists
        # Short labels stand beside their numbers, and long ones on a line above them.
        names = [self._text(ax, row.line.get_label(), 0, 0) for row in self.rows]
        widest, tallest = np.max([x.get_window_extent(renderer).size for x in names], axis=0)
        beside = widest < _WIDEST_SIDE_LABEL * panel_size(ax)[0] * point and tallest < 1.8 * size
        left = edge - beside * (widest + 2.8 * size)
        for kind, heading in _HEADINGS.items():
            if rows := [row for row in self.rows if kind in row.kinds]:
                artists.append(self._text(ax, heading, left, top - size, fontweight="bold"))
                top -= step
            for row in rows:
                start, x = edge - beside * 2.2 * size, left if beside else edge + 2 * size
                label = self._text(ax, row.line.get_label(), x, top - size)
                label.set_color(row.line.get_color())
                artists += [label, _swatch(row.line, start, start + 1.6 * size, top - 0.65 * size)]
                if not beside:
                    WrappedText(label).wrap(ax.bbox.x1 - x, renderer, reflow=True)
                    label.set(y=top - 0.2 * size, va="top")
                    top -= label.get_window_extent(renderer).height + 0.2 * size
                artists += numbers(row, kind, top)
                top -= step
            top -= 0.3 * size * bool(rows)
        return artists


def _swatch(line: Any, start: float, end: float, height: float) -> Line2D:
    """Copy a short piece of a line, so that its row is known without colour."""
    swatch = Line2D([start, end], [height, height])
    swatch.update_from(line)
    swatch.set(transform=IdentityTransform(), clip_on=False, figure=line.figure, marker="")
    return swatch
