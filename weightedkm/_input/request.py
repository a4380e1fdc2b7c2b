"""The arguments that describe a data set, and the lookup of their columns in ``data=``."""

import difflib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import pandas as pd

from weightedkm._cautions import Caution
from weightedkm._input.columns import Column, as_columns, is_name, listing, only_column
from weightedkm._input.numbers import read_numbers
from weightedkm._input.scalars import check_choice
from weightedkm._input.text import fold
from weightedkm._types import Floats, NanPolicy, WeightType

COLUMN_ARGUMENTS = (
    "durations",
    "event_observed",
    "groups",
    "cohorts",
    "weights",
    "entry",
    "clusters",
)


@dataclass(frozen=True, eq=False)
class Request:
    """The data arguments of ``fit``, as the user gave them."""

    durations: Any = None
    event_observed: Any = None
    groups: Any = None
    cohorts: Any = None
    data: Any = None
    weights: Any = None
    weight_type: WeightType = "frequency"
    entry: Any = None
    event_value: Any = None
    nan_policy: NanPolicy = "raise"
    time_resolution: Any = None
    time_unit: Any = None
    competing_value: Any = None
    clusters: Any = None
    # False for a function that has no such argument, and so must not advise it.
    has_nan_policy: bool = True

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Request":
        """Pick the data arguments out of all those of a public function, its ``locals()``."""
        request = cls(**{name: arguments[name] for name in arguments.keys() & cls.__match_args__})
        if (weights := arguments.get("sample_weight")) is None:
            return request
        if request.weights is not None:
            raise ValueError("sample_weight is another name for weights. Give one.")
        # scikit-learn's weights may be fractions, which cannot be repeats.
        if not isinstance(frame := as_frame(request.data), nw.LazyFrame):
            column = find_column("sample_weight", weights, frame, "Give a single column.")
            if (read_numbers(column).values % 1 > 0).any():
                request = replace(request, weight_type="sampling")
        return replace(request, weights=weights)

    def __post_init__(self) -> None:
        check_choice("nan_policy", self.nan_policy, ("raise", "omit"))
        check_choice("weight_type", self.weight_type, ("frequency", "sampling"))


@dataclass(frozen=True, eq=False)
class FoundColumns:
    """The columns of each argument that was given."""

    columns: dict[str, list[Column]]
    # From an engine that has added up the weights: their sums and sums of squares.
    weight_sums: tuple[Floats, Floats] | None = None
    # From scikit-learn's ``fit(X, y)``: the columns of X.
    features: list[Column] | None = None
    # Warnings about the way that the columns were given.
    cautions: tuple[Caution, ...] = ()

    @property
    def every_column(self) -> list[Column]:
        """The columns of all the arguments."""
        return [column for several in self.columns.values() for column in several]


def as_frame(data: Any) -> Any:
    """Return a pandas frame or a mapping as it is, and any other frame through narwhals."""
    if data is None or isinstance(data, pd.DataFrame | Mapping):
        return data
    frame = nw.from_native(_with_unique_names(data), pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            f"data is a {type(data).__name__}. Pass a pandas, Polars or PyArrow table, a dict of "
            "columns, or a lazy frame of Polars, DuckDB, Dask or PySpark."
        )
    return frame


def _with_unique_names(data: Any) -> Any:
    """Number the columns that share a name, as after a join, so that the others can be used."""
    arrow = nw.dependencies.is_pyarrow_table(data)
    if not (arrow or hasattr(type(data), "toDF") or nw.dependencies.is_duckdb_relation(data)):
        return data
    names = list(data.column_names if arrow else data.columns)
    counts, seen = Counter(names), Counter[str]()
    if len(counts) == len(names):
        return data
    for position, name in enumerate(names):
        seen[name] += 1
        if counts[name] > 1:
            names[position] = f"{name} ({seen[name]} of {counts[name]})"
    return renamed(data, names)


def renamed(native: Any, names: list[str]) -> Any:
    """Rename the columns of a PyArrow, Spark or DuckDB table by position."""
    if nw.dependencies.is_pyarrow_table(native):
        return native.rename_columns(names)
    if nw.dependencies.is_duckdb_relation(native):
        quoted = (name.replace('"', '""') for name in names)
        return native.project(", ".join(f'#{k} AS "{x}"' for k, x in enumerate(quoted, start=1)))
    return native.toDF(*names)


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
    if name in known:
        return
    names, wanted = list(known), fold(str(name))
    spelled = {fold(str(x)): x for x in reversed(names)}
    near = difflib.get_close_matches(wanted, spelled, n=1, cutoff=0.75)
    near = near or [key for key in spelled if key.startswith(f"{wanted} (")]
    hint = f" Did you mean {spelled[near[0]]!r}?" if near else ""
    if len(names) == 1 and any(mark in str(names[0]) for mark in ";\t|,"):
        hint = " It has one column: was the file read with the wrong separator?"
    raise ValueError(
        f"{argument}: data has no column {name!r}. Choose from {listing(names, 30)}.{hint}"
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
        columns.append(column if column.name == name else replace(column, name=name))
    return columns


def find_column(argument: str, given: Any, frame: Any, remedy: str) -> Column:
    """Do the same where there must be exactly one."""
    return only_column(argument, find_columns(argument, given, frame), remedy)
