"""Draw step curves: thinned to what a page can show, and dotted where they are not known."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from weightedkm._plots.axes import add_key, add_note, escaped, text_color
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.description import HELD_FLAT
from weightedkm._types import Floats, Integers, Interval

# Finer than a printed figure resolves.
_BINS = 1000


@dataclass(frozen=True)
class Stretch:
    """A span of time over which a curve is extrapolated in one way."""

    start: float
    end: float
    key: str


def stretches(fits: Sequence[CurveFit], first: float, last: float) -> list[Stretch]:
    """Split the times past these curves' limit of follow-up by how they are extrapolated."""
    limit = max(first, min(fit.observed_until.known_until for fit in fits))
    end = min(last, max(limit, min(fit.end_of_follow_up.known_until for fit in fits)))
    spans = [
        Stretch(limit, end, fits[0].description.extrapolation.key),
        Stretch(end, last, HELD_FLAT),
    ]
    return [span for span in spans if span.start < span.end]


def visible_steps(times: Floats, *curves: Floats) -> Integers:
    """Pick the steps that decide the picture: in each narrow bin, the extremes and the ends."""
    if len(times) <= 4 * _BINS:
        return np.arange(len(times))
    # Bins of equal count as well as of equal width keep detail where the steps crowd.
    by_width = times.searchsorted(np.linspace(times[0], times[-1], _BINS, endpoint=False))
    edges = np.union1d(by_width, np.linspace(0, len(times), _BINS // 2).astype(int))
    kept = [0, *(edges[1:] - 1)]
    for start, stop in pairwise(edges.tolist()):
        for curve in curves:
            part = curve[start:stop]
            if min(part[0], part[-1]) > part.min() or max(part[0], part[-1]) < part.max():
                kept += [start + part.argmin(), start + part.argmax()]
    return np.union1d(kept, by_width)


def between(start: float, end: float, times: Floats, *curves: Floats) -> list[Floats]:
    """Return the times and values of the visible steps from `start` to `end`, both included."""
    first, stop = times.searchsorted(start, side="right"), times.searchsorted(end)
    last = times.searchsorted(end, side="right") - 1
    steps = [np.concatenate([[start], times[first:stop], [end]])]
    steps += [np.concatenate([[x[first - 1]], x[first:stop], [x[last]]]) for x in curves]
    kept = visible_steps(*steps)
    return [x[kept] for x in steps]


def points_on(times: Floats, values: Floats, start: float, end: float, count: int = 9) -> Floats:
    """Return some points of a curve between two times, for a note to stand by."""
    stops = np.linspace(start, end, count + 2)[1:-1]
    return np.column_stack([stops, values[times.searchsorted(stops, side="right") - 1]])


def draw_line(
    ax: Any, span: Interval, times: Floats, values: Floats, beyond: Sequence[Stretch], **style: Any
) -> Any:
    """Draw a curve, dotted where it is extrapolated, and return the line of its known part."""
    style = {"drawstyle": "steps-post", **style}
    known = beyond[0].start if beyond else span[1]
    (line,) = ax.plot(*between(span[0], known, times, values), **style)
    line.sticky_edges.x.append(0)
    for position, stretch in enumerate(beyond):
        dots, name = ((0, (1, 3.5)), "sparse dots") if position else (":", "dotted")
        unknown = {"color": line.get_color(), "linestyle": dots, "label": "_past_limit"}
        ax.plot(*between(stretch.start, stretch.end, times, values), **style | unknown)
        along = points_on(times, values, stretch.start, stretch.end)
        add_note(
            ax, f"{escaped(stretch.key)} ({name})", along, leader=False, key=(stretch.key, name)
        )
    return line


def draw_fill(
    ax: Any, span: Interval, times: Floats, ends: Sequence[Floats], limit: float, **style: Any
) -> None:
    """Shade between two curves, more faintly past the limit of follow-up."""
    limit, opacity = float(np.clip(limit, *span)), style.pop("alpha")
    for start, end, alpha in [(span[0], limit, opacity), (limit, span[1], opacity / 2.5)]:
        if start < end:
            steps = between(start, end, times, *ends)
            ax.fill_between(*steps, step="post", linewidth=0, alpha=alpha, **style)


def band_key(alpha: float) -> str:
    """Name a simultaneous band."""
    return escaped(f"{100 * (1 - alpha):g}% simultaneous band")


def draw_outline(
    ax: Any, span: Interval, times: Floats, curves: Sequence[Floats], key: str, **style: Any
) -> None:
    """Draw the part within `span` of some lesser curves, and explain their style in the legend."""
    start, end = max(span[0], times[0]), min(span[1], times[-1])
    if start < end:
        for curve in curves:
            ax.plot(*between(start, end, times, curve), drawstyle="steps-post", **style)
        if key:
            add_key(ax, key, **style)


def draw_band(ax: Any, span: Interval, band: Any, color: Any, alpha: float) -> None:
    """Outline a simultaneous band."""
    ends = [band[end].to_numpy() for end in ("lower", "upper")]
    style = {"color": color, "linestyle": "-.", "linewidth": 0.8}
    draw_outline(ax, span, band.index.to_numpy(), ends, band_key(alpha), **style)


def mark_stretches(ax: Any, beyond: Sequence[Stretch]) -> None:
    """Tint and name the times that are extrapolated."""
    for position, stretch in enumerate(beyond):
        style = {"color": text_color(), "alpha": 0.08 * (position + 1), "linewidth": 0}
        ax.axvspan(stretch.start, stretch.end, **style)
        middle = (stretch.start + stretch.end) / 2
        along = [(middle, height) for height in (0.03, 0.97, 0.9)]
        add_note(ax, escaped(stretch.key), along, transform=ax.get_xaxis_transform())
