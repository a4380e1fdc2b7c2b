"""The table of numbers at risk under a plot."""

from typing import Any

import numpy as np
from matplotlib.font_manager import FontProperties

from weightedkm._plots.axes import ink, literal, make_room, setting
from weightedkm._results.curve_tables import CurveTables

_GID = "weightedkm-at-risk"
_LONGEST_SIDE_LABEL = 16


def draw_at_risk(ax: Any, tables: CurveTables, label: Any, color: Any) -> None:
    """Add a row under the Axes, below any earlier ones, with a number at each tick."""
    size = FontProperties(size=setting("xtick.labelsize")).get_size_in_points()
    step = 1.35 * size

    def write(text: str, x: float, shift: float, drop: float, **style: Any) -> None:
        style = {"xycoords": "axes fraction", "color": color, "va": "top", **style}
        ax.annotate(
            text,
            (x, 0),
            (shift, -drop),
            textcoords="offset points",
            fontsize=size,
            gid=_GID,
            **style,
        )

    drops = [-text.xyann[1] for text in ax.texts if text.get_gid() == _GID]
    drop = max(drops, default=ax.xaxis.label.get_size() + ax.xaxis.labelpad + 2 * size + 4)
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if max(low, 0) <= tick <= high])
    counts = [f"{count:,}" for count in tables.at_risk_table(ticks)["at_risk"]]
    # The first number is centred on the left edge, and labels must clear it.
    overhang = 0.32 * size * max(map(len, counts), default=0)
    if not drops:
        write("Number at risk", 0, -overhang, drop, color=ink(), ha="left")
    drop += step
    if len(str(label)) <= _LONGEST_SIDE_LABEL:
        write(literal(label), 0, -overhang - size, drop, ha="right")
    else:
        for line in literal(label, width=70).split("\n"):
            write(line, 0, -overhang, drop, ha="left")
            drop += step
    for tick, count in zip(ticks, counts, strict=True):
        write(
            count,
            tick,
            0,
            drop,
            ha="center",
            xycoords=("data", "axes fraction"),
            annotation_clip=True,
        )
    make_room(ax)
