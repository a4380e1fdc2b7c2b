"""Lazy frames: the engine groups the rows, and only the distinct ones come back."""

import functools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from weightedkm import _limits
from weightedkm._input.columns import NESTED, SAS_ZERO, Column, as_column
from weightedkm._input.numbers import read_unit, to_numbers
from weightedkm._input.placeholders import CODES
from weightedkm._input.request import (
    COLUMN_ARGUMENTS,
    FoundColumns,
    Request,
    names_in,
    renamed,
    require_name,
)
from weightedkm._input.scalars import read_time
from weightedkm._ties import round_times

# Rows that are grouped first, to estimate the size of the whole table.
_FIRST_ROWS = 200_000
# Partial tables that one task of Dask combines.
_FAN_IN = 4
# In a query plan: a source that may be a stream, or Python code that should run once for a row.
_READ_ONCE = re.compile(r"PYTHON|python_udf|ARROW.SCAN|/dev/")


def group_in_engine(request: Request, frame: Any) -> FoundColumns:
    """Run the GROUP BY, and return its rows as columns."""
    if frame.implementation.is_spark_like() and frame.to_native().isStreaming:
        raise TypeError("data is a Spark stream, which has no end. Write it to a table first.")
    sources, frame, alias_of = find_sources(request, frame)
    schema = frame.collect_schema()
    keys, sums = {}, {}
    for k, (argument, name) in enumerate(sources):
        source, dtype = nw.col(alias_of[name]), schema[alias_of[name]]
        if dtype.is_nested():
            raise TypeError(f"{argument} (column {name!r}) {NESTED}")
        keys[f"key_{k}"] = _key(request, argument, source, dtype)
        if argument == "weights" and dtype.is_numeric():
            weight = source.cast(nw.Float64)
            sums = {"weight": weight, "square": weight * weight}
    table = _group_rows(frame.select(**keys, **sums), list(keys))

    repeats = table["repeats"].cast(nw.Float64).to_numpy()
    columns: dict[str, list[Column]] = {}
    for key, (argument, name) in zip(keys, sources, strict=True):
        column = as_column(argument, table[key].to_native())
        values, dtype = column.values, schema[alias_of[name]]
        # DuckDB returns an ENUM without its order.
        if dtype == nw.Enum and frame.implementation.is_duckdb():
            values = pd.Categorical(np.asarray(values), dtype.categories)
        columns.setdefault(argument, []).append(
            replace(column, values=values, name=name, index=None, repeats=repeats)
        )
    if not sums:
        return FoundColumns(columns)
    weights, squares = (
        to_numbers(as_column(name, table[name].to_native()))[0] for name in ("weight", "square")
    )
    return FoundColumns(columns, (weights, squares))


def find_sources(request: Request, frame: Any) -> tuple[list[tuple[str, str]], Any, dict[str, str]]:
    """Return each argument with the name of each of its columns.

    Also return the frame with those columns renamed, and the new name of each.
    """
    known = frame.collect_schema().names()
    sources = []
    for argument in COLUMN_ARGUMENTS:
        if (given := getattr(request, argument)) is None:
            continue
        names = names_in(given, frame)
        if names is None or (argument == "weights" and not isinstance(given, str)):
            raise TypeError(
                f"{argument} must name a column when data is a lazy frame, whose rows have no "
                "order to pair values with. Add the values to the frame."
            )
        for name in names:
            require_name(argument, name, known)
            sources.append((argument, name))
    return sources, *_with_plain_names(frame, known, [name for _, name in sources])


def _with_plain_names(frame: Any, known: list[str], used: list[str]) -> tuple[Any, dict[str, str]]:
    """Rename the columns in use, since an engine may read "ph.ecog" or "*" as an expression."""
    positions = {name: known.index(name) for name in used}
    alias_of = {name: f"column_{k}" for name, k in positions.items()}
    native, library = frame.to_native(), frame.implementation
    if library.is_polars():
        nth = nw.dependencies.get_polars().nth
        native = native.select(nth(k).alias(alias_of[name]) for name, k in positions.items())
    elif library.is_spark_like() or library.is_duckdb():
        native = renamed(native, [f"column_{k}" for k in range(len(known))])
    else:
        return frame, {name: name for name in used}
    return nw.from_native(native), alias_of


def _key(request: Request, argument: str, column: Any, dtype: Any) -> Any:
    """Return what to group by. Faulty values are left as they are, for the checks to find."""
    if not dtype.is_numeric():
        return column
    value = column.cast(nw.Float64)
    if argument == "weights":
        valid = value.is_finite() & (value > 0) & (value != SAS_ZERO)
        if request.weight_type == "frequency":
            valid &= (value >= 2.0**53) | (floored(value) == value)
        return nw.when(valid).then(nw.lit(1.0, nw.Float64)).otherwise(value)
    if argument in ("durations", "entry") and request.time_resolution is not None:
        unit = read_unit(request.time_unit)
        step = read_time("time_resolution", request.time_resolution, unit)
        rounded = round_times(value, step, floored, single=dtype == nw.Float32)
        valid = value.is_between(0, 2.0**53 * step) & ~value.is_in(list(CODES))
        return nw.when(valid).then(rounded).otherwise(value)
    return column


def floored(value: Any) -> Any:
    """Round an expression down, keeping it a float in every engine."""
    return value.floor().cast(nw.Float64)


def _group_rows(rows: Any, keys: list[str]) -> Any:
    """Return each combination of `keys`, with its ``repeats`` and the other columns' sums."""
    library = rows.implementation
    if library.is_dask():
        return _by_partition(rows.to_native().assign(repeats=1), keys)
    if library.is_spark_like() or not _READ_ONCE.search(_plan(rows)):
        if (whole := _group_first_rows(rows, keys)) is not None:
            return whole
    elif library.is_polars() and hasattr(rows.to_native(), "collect_batches"):
        return _by_batch(rows.to_native(), keys)
    return _within_limit(collect(_grouped(rows, keys).head(_limits.MOST_ENGINE_ROWS + 1)))


def _plan(rows: Any) -> str:
    native = rows.to_native()
    if rows.implementation.is_polars():
        return str(native.explain(optimized=False))
    return str(native.explain()) if rows.implementation.is_duckdb() else ""


def _grouped(rows: Any, keys: list[str]) -> Any:
    sums = {name: nw.col(name).sum() for name in rows.collect_schema().names() if name not in keys}
    return rows.group_by(*keys).agg(**{"repeats": nw.len().cast(nw.Int64)} | sums)


def collect(frame: Any) -> Any:
    """Compute a lazy frame, in a stream where the engine can."""
    return (
        frame.collect(engine="streaming") if frame.implementation.is_polars() else frame.collect()
    )


def _group_first_rows(rows: Any, keys: list[str]) -> Any:
    """Return the table if there are few rows. Otherwise refuse early one that will be too large."""
    table = collect(_grouped(rows.head(_FIRST_ROWS), keys))
    repeats = table["repeats"].to_numpy()
    if repeats.sum() < _FIRST_ROWS:
        return _within_limit(table)
    once, twice = (int(np.count_nonzero(repeats == k)) for k in (1, 2))
    # Chao's estimate of how many combinations there are, and Good's of the rate of new ones.
    expected, rate = len(table) + once * (once - 1) / (2 * twice + 2), once / _FIRST_ROWS
    if expected > _limits.MOST_ENGINE_ROWS and rate > 0.1:
        enough = rows.head(int(1.25 * _limits.MOST_ENGINE_ROWS / rate))
        _require_few(collect(_grouped(enough, keys).select(nw.len())).item())
    return None


def _by_batch(native: Any, keys: list[str]) -> Any:
    tables, merge_at = [_grouped(nw.from_native(native.clear().collect()), keys)], _FIRST_ROWS
    for batch in native.collect_batches(maintain_order=False):
        tables.append(_grouped(nw.from_native(batch), keys))
        if (held := sum(map(len, tables))) > merge_at:
            tables = [_within_limit(_grouped(nw.concat(tables), keys))]
            # Merge again when the table has doubled or, if merging was futile, at the limit.
            most, size = _limits.MOST_ENGINE_ROWS * 5 // 4, len(tables[0])
            merge_at = most if size > 0.9 * held else min(most, 2 * size + _FIRST_ROWS)
    return _within_limit(_grouped(nw.concat(tables), keys))


def _by_partition(native: Any, keys: list[str]) -> Any:
    """Merge Dask's partitions in a tree, any task of which can end the computation."""
    from dask.delayed import delayed

    merge = delayed(functools.partial(_merge_partitions, keys=keys, most=_limits.MOST_ENGINE_ROWS))
    parts = [merge([part]) for part in native.to_delayed()]
    while len(parts) > _FAN_IN:
        parts = [merge(parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
    return nw.from_native(merge(parts, last=True).compute())


def _merge_partitions(parts: Sequence[Any], keys: list[str], most: int, last: bool = False) -> Any:
    table = pd.concat([x for x in parts if len(x)] or parts[:1], ignore_index=True)
    times = table[keys[0]]
    if len(table) > most and times.dtype.kind == "f":
        # The times alone usually settle it, at a fraction of the cost.
        _require_few(len(np.unique(times.to_numpy(float, na_value=np.nan))), most)
    elif not last and len(table) <= most and times[:_FIRST_ROWS].nunique() > _FIRST_ROWS // 2:
        return table  # Grouping would hardly shrink it.
    try:
        grouped = table.groupby(keys, dropna=False, observed=True, sort=False, as_index=False).sum()
    except TypeError as error:  # Dask's schema does not show what a column of objects holds.
        raise TypeError(f"A column {NESTED}") from error
    _require_few(len(grouped), most)
    return grouped


def _within_limit(table: Any) -> Any:
    _require_few(len(table))
    return table


def _require_few(n_rows: int, most: int | None = None) -> None:
    if n_rows > (most := most or _limits.MOST_ENGINE_ROWS):
        raise ValueError(
            f"Grouping the data would give more than {most:,} rows, one for each distinct time, "
            "group, cohort, cluster and outcome. Pass time_resolution=, or a coarser one, to "
            "round a numeric column of times in the engine, and check that no ID column is given "
            "as groups or cohorts."
        )
