"""A continuous index, of numbers or dates, cut into narrow bins in memory or by an engine."""

import math
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from weightedkm._cautions import Caution
from weightedkm._input.columns import Column, as_column, listing, require_aligned, rows_with
from weightedkm._input.engines import collect, find_sources, floored
from weightedkm._input.gather import gather, is_target
from weightedkm._input.labels import Labels
from weightedkm._input.measurements import Kind, kind_of, read_measurements
from weightedkm._input.numbers import to_numbers
from weightedkm._input.placeholders import placeholder_dates, placeholder_numbers
from weightedkm._input.request import FoundColumns, Request, as_frame
from weightedkm._input.rows import Rows, read_rows
from weightedkm._input.text import gap
from weightedkm._naming import and_list
from weightedkm._types import Floats, Label
from weightedkm.exceptions import CodingWarning

# About ten bins for each piece of the spline in the index, which is near straight within one.
_MOST_BINS = 60
# Before they are binned, values are rounded to a grid of at most 2**_GRID_BITS points.
_GRID_BITS = 16
# An extreme value is suspect if it lies this many times the others' range beyond them, which
# even a skewed measurement seldom does.
_WIDEST_GAP = 2.0
# The number of 1 January 1970, when 1 January of the year 1 is day 1.
_EPOCH_ORDINAL = 719_163
# Rounding to the grid can pass the last date that Python and matplotlib have.
_LAST_DAY = np.datetime64("9999-12-31", "ms")


@dataclass(frozen=True)
class Scale:
    """What an index holds. Dates count as days since 1970 on their own clock."""

    kind: Kind
    # The spread of the index, which decides how many digits a value needs.
    width: float = 1.0
    zone: Any = None

    def write(self, value: float) -> str:
        """Write a value for a label or a message."""
        if self.kind == "dates":
            step, pattern = ("s", "%Y-%m-%d %H:%M:%S") if 0 < self.width < 10 else ("D", "%Y-%m-%d")
            return str(self.show(np.array([value]))[0].round(step).strftime(pattern))
        decimals = max(0, 2 - math.floor(math.log10(self.width or abs(value) or 1)))
        text = f"{round(value, decimals) + 0.0:.{decimals}f}"
        text = text.rstrip("0").rstrip(".") if decimals else text
        return f"{text} days" if self.kind == "timedeltas" else text

    def show(self, values: Floats) -> pd.Index:
        """Return values as the kind that the user gave."""
        if self.kind == "numbers":
            return pd.Index(values)
        spans = (values * 86_400_000).round().astype("m8[ms]")
        if self.kind == "timedeltas":
            return pd.TimedeltaIndex(spans)
        return pd.DatetimeIndex(np.minimum(np.datetime64(0, "ms") + spans, _LAST_DAY))

    def read(self, column: Column) -> Floats:
        """Read new values of the index, none of which may be missing."""
        values, found = read_index(column, self.zone)
        column.refuse(np.isnan(values), "a missing or blank value", "Fill them in or drop them.")
        if found.kind != self.kind:
            raise ValueError(
                f"{column.title} holds {found.kind}, but the surface was fitted to {self.kind}. "
                "Give the same kind of value as in fit."
            )
        return values


def read_index(column: Column, zone: Any = None) -> tuple[Floats, Scale]:
    """Return the values, with NaN for what is missing. Dates that have a zone move to `zone`."""
    if column.values.dtype.kind not in "iufmM":
        codes, distinct = column.distinct()
        if any(labels := [not (kind_of(value) or gap(value)) for value in distinct]):
            raise column.error(
                rows_with(codes, labels),
                "a value that is neither a number nor a date",
                "A surface needs a continuous index, so correct those rows. If the cohorts are "
                "categories, use WeightedKaplanMeierFitter, or a test without smooth=True.",
            )
    values, kind, zone = read_measurements(column, zone)
    return values, Scale(kind, zone=zone)


@dataclass(frozen=True, eq=False)
class Bins:
    """The least, mean and greatest value in each bin, and the sum of its weights."""

    name: Label
    scale: Scale
    lows: Floats
    means: Floats
    highs: Floats
    weights: Floats
    cautions: tuple[Caution, ...]


@dataclass(frozen=True, eq=False)
class Histogram:
    """The sum of the weights at each point of the grid that has any."""

    points: Floats
    weights: Floats
    # For each point, one of the values that were rounded to it.
    examples: Floats
    step: float
    # The weight at the points that stand for more than one value.
    merged: float

    def cut(self, name: Label, scale: Scale) -> Bins:
        """Cut into bins that are halfway between equal in width and equal in weight."""
        points, weights = self.points, self.weights
        width, starts = float(points[-1] - points[0]), np.arange(len(points))
        low, high = points[(weights.cumsum() / weights.sum()).searchsorted([0.1, 0.9])]
        scale = replace(scale, width=float(high - low) or width)
        self._require_spread(scale, high - low)
        if len(points) > _MOST_BINS:
            ranks = (weights.cumsum() - weights / 2) / weights.sum()
            # The small shift keeps rounding from deciding the bin of a point on an edge.
            places = ((points - points[0]) / width + ranks) / 2 * (_MOST_BINS - 1e-7 * math.pi)
            starts = np.unique(places.astype(np.intp), return_index=True)[1]
        totals = np.add.reduceat(weights, starts)
        lows, highs = points[starts], points[np.append(starts[1:], 0) - 1]
        means = points[0] + np.add.reduceat((points - points[0]) * weights, starts) / totals
        cautions = self._placeholder_cautions(name, scale)
        return Bins(name, scale, lows, means.clip(lows, highs), highs, totals, cautions)

    def _placeholder_cautions(self, name: Label, scale: Scale) -> tuple[Caution, ...]:
        """Warn of the usual codes for "unknown", and of any extreme value far from the others."""
        values = self.examples
        suspect = (placeholder_dates if scale.kind == "dates" else placeholder_numbers)(values)
        if len(values) >= 10:
            gaps = np.array([values[1] - values[0], values[-1] - values[-2]])
            suspect[[0, -1]] |= gaps > _WIDEST_GAP * (values[-2] - values[1])
        if not suspect.any():
            return ()
        found, others = values[suspect], values[~suspect]
        where = "just below" if 0 < others[0] - found[0] < np.ptp(others) / 10 else "far from"
        message = (
            f"{Column('cohorts', None, name).title} holds "
            f"{and_list([*map(scale.write, found[:9])])}, {where} its other values, which run "
            f"from {scale.write(others[0])} to {scale.write(others[-1])}."
        )
        advice = (
            "If that is a code for unknown, make it a missing value: taken as it is, it distorts "
            "the surface."
        )
        return (Caution(CodingWarning, message, advice),)

    def _require_spread(self, scale: Scale, central_range: float) -> None:
        """Refuse an index whose far values would squeeze the others into a few points."""
        if (
            self.merged > self.weights.sum() / 2
            and central_range < 16 * self.step
            and len(self.points) > 1
        ):
            ends = " to ".join(scale.write(x) for x in self.examples[[0, -1]])
            raise ValueError(
                f"cohorts runs from {ends}, but most subjects lie in under a thousandth of that "
                "range. Make any stand-in for an unknown value missing, or use the logarithm or "
                "the ranks."
            )


def read_indexed_rows(found: FoundColumns, request: Request) -> tuple[Rows, Floats, Scale]:
    """Check data in memory. Also return the index, their one cohort column, for all their rows."""
    _require_one_index([x.name for x in found.columns.get("cohorts", [])])
    (column,) = found.columns["cohorts"]
    require_aligned(found.every_column)
    values, scale = read_index(column)
    missing = np.isnan(values)
    others = replace(found, columns={**found.columns, "cohorts": []})
    rows = read_rows(others, request, [(column, missing if missing.any() else None)])
    source = replace(rows.provenance, cohort_names=(column.name,))
    return replace(rows, provenance=source), values, scale


def bin_rows(rows: Rows, index: Floats, scale: Scale) -> tuple[Rows, Bins]:
    """Make the bins of the index the cohorts, of all the rows that were read or of some."""
    values, (name,) = index[rows.kept], rows.provenance.cohort_names
    step = _grid_step(values.min(), values.max())
    places = np.floor(values / step + 0.5)
    cells = (places - places.min()).astype(np.intp)
    totals = np.bincount(cells, rows.extras.get("weight"))
    example = np.empty(len(totals))
    example[cells] = values
    merged = np.zeros(len(totals), dtype=bool)
    merged[cells[values != example[cells]]] = True
    filled = (totals > 0).nonzero()[0]
    points = (places.min() + filled) * step
    weights = totals[filled].astype(float)
    bins = Histogram(points, weights, example[filled], step, totals[merged].sum()).cut(name, scale)

    # Looking up the grid's points is quicker than looking up the rows.
    codes = np.zeros(len(totals), dtype=np.uint8)
    codes[filled] = bins.lows[1:].searchsorted(points, side="right")
    return replace(rows, cohorts=Labels(codes[cells], range(len(bins.lows)))), bins


def _require_one_index(names: list[Label]) -> None:
    """Refuse no cohort column, or several."""
    if not names:
        raise TypeError(
            "A surface needs cohorts=: one column of numbers or dates, such as age or the date of "
            "entry."
        )
    if len(names) > 1:
        raise ValueError(
            f"A surface has one continuous index, but there are {len(names)} cohort columns: "
            f"{listing(names)}. Keep one, or combine them into a score. To compare two groups "
            "over several covariates, use AdjustedThetaTest."
        )


def _grid_step(low: float, high: float) -> float:
    """Choose a power of two, which leaves whole numbers as they are and rounds alike anywhere."""
    width = max(high - low, max(abs(low), abs(high)) * 2.0**-30) or 1.0
    return math.ldexp(1.0, math.frexp(width)[1] - _GRID_BITS)


def lazy_frame(request: Request) -> Any:
    """Return the lazy frame that holds the columns, or None if they are in memory."""
    frame = None if is_target(request.event_observed) else as_frame(request.data)
    return frame if isinstance(frame, nw.LazyFrame) else None


def bin_in_engine(request: Request, frame: Any, *, grouped: bool) -> tuple[Rows, Bins]:
    """Run the GROUP BY with the numbers of the bins in place of the index."""
    sources, frame, alias_of = find_sources(request, frame)
    names = [name for argument, name in sources if argument == "cohorts"]
    _require_one_index(list(names))
    schema = frame.collect_schema()
    value, scale = _as_float(nw.col(alias_of[names[0]]), names[0], schema[alias_of[names[0]]])
    # Fresh names, which no column of the user's can clash with.
    alias = {name: f"source_{k}" for k, name in enumerate(alias_of)}
    frame = frame.select(**{alias[x]: nw.col(alias_of[x]) for x in alias}, value=value)

    weighted = request.weights is not None and schema[alias_of[request.weights]].is_numeric()
    histogram, n_rows = _histogram(frame, alias[request.weights] if weighted else None, names[0])
    bins, value = histogram.cut(names[0], scale), nw.col("value")
    code = (~_present(value, nw.Float64())).fill_null(True).cast(nw.Int32) * -len(bins.lows)
    for least in bins.lows[1:] - histogram.step / 2:
        code += (value >= float(least)).fill_null(False).cast(nw.Int32)
    given: dict[str, Any] = {"data": frame.with_columns(value=code).to_native()}
    for argument in {argument for argument, _ in sources}:
        named = [alias[name] for owner, name in sources if owner == argument]
        given[argument] = named if len(named) > 1 else named[0]
    given["cohorts"] = "value"
    found = gather(replace(request, **given), grouped=grouped)

    name_of = {plain: name for name, plain in alias.items()}
    columns = {
        argument: [replace(x, name=name_of.get(str(x.name))) for x in several]
        for argument, several in found.columns.items()
    }
    (index,) = columns["cohorts"]
    _require_same_rows(n_rows, 0 if index.repeats is None else index.repeats.sum())
    codes = np.maximum(to_numbers(index)[0].astype(np.intp), -1)
    values = pd.Categorical.from_codes(codes, range(len(bins.lows)))
    columns["cohorts"] = [replace(index, values=values, name=names[0])]
    return read_rows(replace(found, columns=columns), request), bins


def _histogram(frame: Any, weights: str | None, name: str) -> tuple[Histogram, float]:
    """Return the histogram of the complete rows, and how many of those the first pass saw."""
    value, weight = nw.col("value"), nw.col("weight")
    complete = [_present(nw.col(x), dtype) for x, dtype in frame.collect_schema().items()]
    row_weight = nw.lit(1.0, nw.Float64) if weights is None else nw.col(weights).cast(nw.Float64)
    rows = frame.filter(*complete).select("value", weight=row_weight)
    rows = rows.filter(weight.is_finite() & (weight > 0))
    extremes = {"low": value.min(), "high": value.max()}
    low, high, n_rows = (x[0] for x in _floats(rows.select(**extremes, size=nw.len())))
    if n_rows == 0:  # read_rows will say why.
        return Histogram(np.zeros(1), np.ones(1), np.zeros(1), 1.0, 0.0), 0
    if math.isinf(low) or math.isinf(high):
        raise ValueError(f"cohorts (column {name!r}) has an infinite value. Correct or drop it.")
    step = _grid_step(low, high)
    rows = rows.with_columns(point=floored(value / step + 0.5)).group_by("point")
    table = _floats(rows.agg(weight.sum(), **extremes, size=nw.len()))
    points, totals, least, most, sizes = table[:, table[0].argsort()]
    _require_same_rows(n_rows, sizes.sum())
    return Histogram(points * step, totals, least, step, totals[least < most].sum()), n_rows


def _require_same_rows(first: float, later: float) -> None:
    if later < first:
        raise ValueError(
            "data gave fewer rows when it was read again, as a stream does. A surface reads it "
            "three times, so write it to a file or a table first."
        )


def _floats(frame: Any) -> Floats:
    """Run a query, and return a row for each of its columns."""
    table = collect(frame.select(nw.all().cast(nw.Float64)))
    return np.array([to_numbers(as_column(x, table[x].to_native()))[0] for x in table.columns])


def _present(column: Any, dtype: Any) -> Any:
    return ~column.is_null() & ~column.is_nan() if dtype.is_float() else ~column.is_null()


def _as_float(column: Any, name: str, dtype: Any) -> tuple[Any, Scale]:
    """Return the index as `read_index` would, by arithmetic that every engine has."""
    if dtype.is_numeric():
        return column.cast(nw.Float64), Scale("numbers")
    if dtype not in (nw.Date, nw.Datetime):
        raise TypeError(
            f"The engine bins the index, but column {name!r} has type {dtype}. Convert it to a "
            "number or a date there first."
        )
    past = column.dt.year().cast(nw.Float64) - 1
    leaps = floored(past / 4) - floored(past / 100) + floored(past / 400)
    days = 365 * past + leaps + column.dt.ordinal_day().cast(nw.Float64) - _EPOCH_ORDINAL
    if dtype == nw.Date:
        return days, Scale("dates")
    hours, minutes, seconds = (
        x.cast(nw.Float64) for x in (column.dt.hour(), column.dt.minute(), column.dt.second())
    )
    clock = (hours * 3600 + minutes * 60 + seconds) / 86_400
    return days + clock, Scale("dates", zone=dtype.time_zone)
