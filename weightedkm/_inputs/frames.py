"""Look up arguments by name in the frame passed as ``data=``."""

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw
import pandas as pd

from weightedkm._inputs.columns import Column, as_columns, is_name, listing


def as_frame(data: Any) -> Any:
    """Return a pandas frame or a mapping as it is, and any other frame through narwhals."""
    if data is None or isinstance(data, pd.DataFrame | Mapping):
        return data
    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            f"data is a {type(data).__name__}. Pass a pandas, Polars or PyArrow table, a dict of "
            "columns, or a lazy frame of Polars, DuckDB, Dask or PySpark."
        )
    return frame


def names_in(given: Any, frame: Any) -> list[Any] | None:
    """Return the column names that an argument gives, or None if it holds values."""
    if is_name(given):
        return [given]
    if not (isinstance(given, list | tuple) and given and is_name(given[0])):
        return None
    # A list is values only if it has one for each row, and does not name columns throughout.
    if isinstance(frame, nw.LazyFrame) or len(given) != _height(frame):
        return list(given) if isinstance(given[0], str) or given[0] in _names(frame) else None
    known = set(_names(frame))
    return list(given) if all(isinstance(x, str) and x in known for x in given) else None


def _names(frame: Any) -> list[Any]:
    return list(frame if isinstance(frame, Mapping) else frame.columns)


def _height(frame: Any) -> int:
    return len(next(iter(frame.values()), ()) if isinstance(frame, Mapping) else frame)


def require_name(argument: str, name: Any, known: Sequence[Any]) -> None:
    """Refuse a name that the frame lacks."""
    if name not in known:
        raise ValueError(
            f"{argument}: data has no column {name!r}. Choose from {listing(list(known), 30)}."
        )


def find_columns(argument: str, given: Any, frame: Any) -> list[Column]:
    """Read an argument that holds values, or names columns of `frame`."""
    names = None if frame is None else names_in(given, frame)
    if names is None:
        return as_columns(argument, given)
    columns = []
    for name in names:
        require_name(argument, name, frame if isinstance(frame, pd.DataFrame) else _names(frame))
        found = as_columns(argument, frame[name])
        if len(found) != 1:
            raise ValueError(f"{argument}: data has {len(found)} columns {name!r}. Keep one.")
        column = found[0]
        columns.append(
            column if column.name == name else Column(argument, column.values, name, column.index)
        )
    return columns
