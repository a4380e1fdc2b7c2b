"""What every plot does with its Axes: the options, the style, labels, notes and the legend."""

import re
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import same_color, to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from weightedkm._input.numbers import TimeUnit
from weightedkm._naming import titled_alike
from weightedkm._plots.layout import AutoLayout, Note
from weightedkm._plots.placement import TightMargins, WrappedText, panel_size
from weightedkm._report.rendering import escape_latex
from weightedkm._samples.sample import Sample

# A letter's width as a share of its size, in the widest of the usual fonts.
LETTER_WIDTH = 0.58
# Journals ask for type of at least this size.
SMALLEST_LEGIBLE = 6.0
# In points: about a journal's column and a quarter.
_NARROW = 320
_KEY = "weightedkm-key"
_AXES_PROPERTIES = ("title", "xlabel", "ylabel", "xticks", "yticks", "xlim", "ylim")
_OTHER_OPTIONS = ("figsize", "grid", "logx", "logy", "fontsize", "rot", "legend", "mathtext")


@dataclass(eq=False)
class Panel:
    """An Axes that is being drawn on, with the options of the call."""

    ax: Axes
    # The keyword arguments that are not options for the Axes.
    rest: dict[str, Any]
    legend: bool | str
    mathtext: bool
    # Whether the plot has made the figure, and so may choose its size.
    may_resize: bool
    # The limits that the x axis will be given, either of which may be None.
    xlim: Any

    def label(self, given: Any) -> str:
        """Prepare a label that the user wrote."""
        return str(given) if self.mathtext else literal(given, label_width(self.ax))

    def labelled(self, default: str, style: dict[str, Any]) -> dict[str, Any]:
        """Return line properties with the user's label, or else one that comes from the data."""
        if "label" in style:
            return style | {"label": self.label(style["label"])}
        return style | {"label": literal(default, label_width(self.ax))}


@contextmanager
def framed(ax: Any, given: dict[str, Any]) -> Iterator[Panel]:
    """Prepare an Axes, and after the plot apply the options and add the legend."""
    rest = dict(given)
    options = {name: rest.pop(name, None) for name in (*_AXES_PROPERTIES, *_OTHER_OPTIONS)}
    legend = True if options["legend"] is None else options["legend"]
    if legend not in (True, False, "curves", "below"):
        raise ValueError(
            f"legend is {legend!r}. Choose True, False, 'curves' or 'below'. For a place of your "
            "own, call ax.legend(loc=...) afterwards."
        )
    may_resize = ax is None and not plt.get_fignums() and options["figsize"] is None
    ax = current_axes(ax)
    if options["figsize"] is not None:
        ax.figure.figure.set_size_inches(options["figsize"])
    if options["fontsize"] is not None:
        ax.tick_params(labelsize=options["fontsize"])
    yield Panel(ax, rest, legend, bool(options["mathtext"]), may_resize, options["xlim"])
    ax.set(**{f"{axis}scale": "log" for axis in "xy" if options[f"log{axis}"]})
    ax.set(**{name: options[name] for name in _AXES_PROPERTIES if options[name] is not None})
    if options["grid"] is not None:
        ax.grid(options["grid"])
    if options["rot"] is not None:
        ax.tick_params(axis="x", labelrotation=options["rot"])
    if legend:
        _show_legend(ax, legend)
    _lay_out(ax)


def current_axes(ax: Axes | None) -> Axes:
    """Return `ax`, or pyplot's current Axes as lifelines does."""
    return plt.gca() if ax is None else ax


def is_narrow(ax: Any) -> bool:
    """Tell whether a panel has little room for text beside its data."""
    return panel_size(ax)[0] < _NARROW


def make_room(ax: Any) -> None:
    """Keep text outside the Axes on the page, unless the user manages the layout."""
    figure = ax.figure.figure
    if figure.get_layout_engine() is None:
        figure.set_layout_engine(TightMargins())


def _lay_out(ax: Any) -> None:
    """Place the notes now. A crowded plot gets its margins too, so one ``tight_layout`` will do."""
    make_room(ax)
    figure = ax.figure.figure
    if len(figure.axes) == 1 and (AutoLayout.of(ax).table or is_narrow(ax)):
        with warnings.catch_warnings():
            # The figure is unfinished. If it stays too crowded, drawing it will say so.
            warnings.simplefilter("ignore", UserWarning)
            figure.get_layout_engine().execute(figure)
    ax.get_tightbbox()


# The user's style.


def setting(name: str) -> Any:
    """Read one of matplotlib's settings."""
    settings: Any = matplotlib.rcParams
    return settings[name]


def text_color() -> Any:
    """Return the style's colour for text, which shows on its background."""
    return setting("text.color")


def palette(position: int) -> Any:
    """Return a colour of the style's cycle."""
    colors = setting("axes.prop_cycle").by_key().get("color", [text_color()])
    return colors[position % len(colors)]


def is_grey(color: Any) -> bool:
    """Tell whether a colour has no hue to be known by."""
    return bool(np.ptp(to_rgb(color)) < 0.05)


def line_style(line_properties: dict[str, Any]) -> dict[str, Any]:
    """Spell out aliases such as ``lw``, so that they override the defaults."""
    return normalize_kwargs(line_properties, Line2D)


def small_type(ax: Any, like: str = "legend.fontsize") -> float:
    """Return a size of type for notes: a setting's points, or else less the narrower the panel."""
    if not isinstance(given := setting(like), str):
        return float(given)
    size = FontProperties(size=given).get_size_in_points()
    share = np.interp(panel_size(ax)[0], [170, 250, 320, 450], [0.7, 0.8, 0.8, 0.9])
    return float(max(round(2 * share * size) / 2, min(size, 7)))


# Text.


def label_width(ax: Any) -> int:
    """Return how many letters of a legend's label fit across a panel."""
    size = small_type(ax)
    return int(np.clip((panel_size(ax)[0] - 6 * size) / (LETTER_WIDTH * size), 12, 60))


def escaped(text: Any) -> str:
    """Keep matplotlib from reading text as mathematics."""
    return escape_latex(str(text)) if setting("text.usetex") else str(text).replace("$", r"\$")


def literal(label: Any, width: int = 32) -> str:
    """Wrap a label, and keep matplotlib from reading it as mathematics or hiding it."""
    text = escaped("\n".join(textwrap.fill(line, width) for line in str(label).split("\n")))
    return " " + text if text.startswith("_") else text


def typeset(numbers: str) -> str:
    """Write numbers with the minus sign that the ticks have, and keep a p-value on one line."""
    numbers = re.sub(r"\bp ([=<>]) ", "p\N{NO-BREAK SPACE}\\1\N{NO-BREAK SPACE}", numbers)
    minus = "\N{MINUS SIGN}" if setting("axes.unicode_minus") else "-"
    return escaped(re.sub(r"(?<![^\s(])-(?=\d|inf)", minus, numbers))


def group_titles(sample: Sample) -> list[str]:
    """Name the groups as a figure shows them: side by side, and so all in one form."""
    return titled_alike(sample.table.group_labels, sample.provenance.group_names, "group")


def cohort_titles(sample: Sample) -> list[str]:
    """Name the cohorts likewise."""
    return titled_alike(sample.table.cohort_labels, sample.provenance.cohort_names, "cohort")


# Axis labels.


def curve_name(sample: Sample, *, rising: bool = False, percent: bool = False) -> str:
    """Say what a curve shows. Every axis of curves, or of their difference, is named here."""
    outcome = sample.outcome
    return outcome.name if percent and not rising else outcome.axis_names[rising]


def time_label(unit: TimeUnit, name: str = "Time") -> str:
    """Label an axis that is in the unit of the durations."""
    return f"{name} ({escaped(unit.name)})" if unit.name else name


def label_axes(ax: Any, x: str, y: str) -> None:
    """Label the axes that the user has not labelled. The labels are wrapped to fit."""
    automatic = AutoLayout.of(ax).axis_labels
    for name, axis, text in (("x", ax.xaxis, x), ("y", ax.yaxis, y)):
        replaceable = name in automatic and automatic[name].is_unchanged
        if text and (replaceable or not axis.get_label_text()):
            automatic[name] = WrappedText(axis.set_label_text(text))


def label_chances(ax: Any, sample: Sample, name: str, percent: bool, unit: str = "%") -> None:
    """Label an Axes of chances against time."""
    if percent:
        ax.yaxis.set_major_formatter(FuncFormatter(_in_percent))
        ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        name += "\N{NO-BREAK SPACE}(%)" if unit == "%" else f" ({unit})"
    label_axes(ax, time_label(sample.unit), escaped(name[0].upper() + name[1:]))


def _in_percent(chance: float, _: Any) -> str:
    return typeset(f"{round(100 * chance, 8) + 0:g}")


# Notes and the legend.


def add_note(ax: Any, text: str, targets: Any = None, color: Any = None, **placing: Any) -> Any:
    """Write near any of some points, and return the artist. `placing` is as in `Note`."""
    layout = AutoLayout.of(ax)
    points = None if targets is None else np.array(targets, dtype=float).reshape(-1, 2)
    for note in layout.notes if "key" in placing else ():
        if note.key == placing["key"] and note.targets is not None and points is not None:
            note.targets = np.vstack([note.targets, points])
            return note.artist
    style = {"fontsize": small_type(ax), "ha": "left", "va": "bottom", "zorder": 5}
    color = text_color() if color is None else color
    artist = ax.text(0, 0, text, transform=ax.transAxes, color=color, **style)
    layout.notes.append(Note(artist, points, **{"transform": ax.transData, **placing}))
    return artist


def add_caption(ax: Any, text: str) -> None:
    """Write under the Axes."""
    add_note(ax, text, always_below=True)


def add_key(ax: Any, label: str, **style: Any) -> None:
    """Explain a line style in the legend, once. A key for lines of several colours is neutral."""
    color = style.setdefault("color", text_color())
    key = next((x for x in ax.lines if x.get_gid() == _KEY and x.get_label() == label), None)
    if key is None:
        ax.add_line(Line2D([], [], **style, label=label, gid=_KEY))
    elif not same_color(key.get_color(), color):
        key.set_color(text_color())


def legend_above(ax: Axes, **style: Any) -> Axes:
    """Finish a plot whose data leave no corner free, with the legend over the Axes."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize="small", **style)
    make_room(ax)
    return ax


def _show_legend(ax: Any, place: bool | str) -> None:
    """Draw the legend, with the keys to line styles last, where it covers no data."""
    layout, size = AutoLayout.of(ax), small_type(ax)
    labelled = [x.line for x in layout.curves] if place == "curves" else []
    handles = [x for x in ax.get_legend_handles_labels()[0] if x not in labelled]
    if not (handles := sorted(handles, key=lambda x: x.get_gid() == _KEY)):
        return
    dashed = any(isinstance(x, Line2D) and x.is_dashed() for x in handles)
    style = {"fontsize": size, "handlelength": 2.8 if dashed else 1.5, "frameon": False}
    style |= {"borderpad": 0.1, "handletextpad": 0.5, "labelspacing": 0.3, "columnspacing": 1.2}

    def build(n_columns: int) -> Note:
        legend = ax.legend(handles=handles, loc=(0, 0), ncols=n_columns, **style)
        note = Note(legend, always_below=place == "below", handles=handles)
        layout.notes = [*(x for x in layout.notes if not x.is_legend), note]
        return note

    note = build(1)
    width = note.artist.get_window_extent().width * 72 / ax.figure.dpi + 1.2 * size
    n_columns = min(int((panel_size(ax)[0] - size) // width), len(handles))
    if n_columns > 1 and (note.below or len(handles) > 2):
        # A long legend would squeeze the Axes to nothing before it got its columns.
        if len(handles) <= 10 and not note.below:
            _lay_out(ax)
        if note.below or len(handles) > 10:
            build(n_columns).below = True
