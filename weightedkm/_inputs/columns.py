"""One column of user input, whatever container it came in, and errors that point into it."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from weightedkm._types import Array, Flags, Integers, Label


@dataclass(frozen=True, eq=False)
class Column:
    """The values of one argument: a NumPy array or a pandas extension array."""

    argument: str
    values: Any
    name: Label = None
    index: Any = None
    # For rows that an engine has grouped: how many of the user's rows each stands for.
    repeats: Array | None = None
    # For two samples laid end to end: where the second starts.
    split: int | None = None

    @property
    def title(self) -> str:
        """The argument, and the name of its column, for messages."""
        return self.argument if self.name is None else f"{self.argument} (column {self.name!r})"

    def error(self, rows: Flags, problem: str, remedy: str) -> ValueError:
        """Describe the rows that have a problem: how many, the first, and what to do."""
        count = int(rows.sum() if self.repeats is None else self.repeats[rows].sum())
        first, title = int(rows.argmax()), self.title
        value = plain(self.values[first])
        if self.repeats is not None:
            place = "one of them"
        elif self.split is not None:
            side, row = ("A", first) if first < self.split else ("B", first - self.split)
            title = " and ".join(f"{self.argument}_{side}" for side in "AB")
            place = f"the first, row {row} of {self.argument}_{side},"
        elif self.index is not None and str(label := plain(self.index[first])) != str(first):
            place = f"the first, row {first} (index {label!r}),"
        else:
            place = f"the first, row {first},"
        counted = "1 row has" if count == 1 else f"{count:,} rows have"
        return ValueError(f"{title}: {counted} {problem}; {place} holds {value!r}. {remedy}")

    def distinct(self) -> tuple[Integers, list[Any]]:
        """Return each row's code, -1 if it is missing, and the distinct values."""
        try:
            codes, uniques = pd.factorize(self.values)
        except TypeError as error:
            raise TypeError(
                f"{self.title} holds lists or other containers. Give one plain value a row."
            ) from error
        if isinstance(uniques, np.ndarray) and uniques.dtype.kind in "mM":
            uniques = pd.Index(uniques)
        return codes, [plain(value) for value in uniques.tolist()]


def plain(value: Any) -> Any:
    """Return a NumPy scalar as the Python value that it stands for."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value) if has_fixed_unit(value.dtype) else value
    return value.item() if isinstance(value, np.generic) else value


def has_fixed_unit(dtype: Any) -> bool:
    """Tell whether a NumPy timedelta type converts to days, as months and years do not."""
    return np.datetime_data(dtype)[0] not in ("Y", "M", "generic")


def listing(values: Sequence[Any], most: int = 10) -> str:
    """Write the first few of some values for a message."""
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(repr(value) for value in values[:most]) + more


def is_name(value: Any) -> bool:
    """Tell a column's name from a column."""
    return isinstance(value, str | int | np.integer)


def as_columns(argument: str, given: Any) -> list[Column]:
    """Read a column, or the columns of a frame, a matrix or a list of columns."""
    if isinstance(given, pd.Series | pd.Index):
        values = given.values if isinstance(given.dtype, np.dtype) else _from_extension(given.array)
        return [Column(argument, values, given.name, getattr(given, "index", None))]
    if isinstance(given, np.ndarray):
        return _from_array(argument, given)
    if isinstance(given, pd.DataFrame):
        return [as_columns(argument, series)[0] for _, series in given.items()]
    if isinstance(given, pd.api.extensions.ExtensionArray):
        return [Column(argument, _from_extension(given))]
    if sparse.issparse(given):
        return _from_array(argument, given.toarray())
    if is_name(given):
        raise TypeError(
            f"{argument} is {given!r}, which is not a column of values. "
            "To name a column, pass the frame as data= too."
        )
    return _from_other(argument, given)


def as_column(argument: str, given: Any) -> Column:
    """Read exactly one column."""
    columns = as_columns(argument, given)
    if len(columns) != 1:
        raise ValueError(f"{argument} has {len(columns)} columns. Give one value a row.")
    return columns[0]


def _from_extension(values: Any) -> Any:
    if isinstance(values.dtype, pd.ArrowDtype) and str(values.dtype).startswith("dictionary"):
        return _from_other("", values.__arrow_array__())[0].values
    return values


def _from_array(argument: str, array: Array) -> list[Column]:
    if array.ndim == 2 and array.shape[1]:
        return [_from_array(argument, array[:, k])[0] for k in range(array.shape[1])]
    if array.ndim != 1 or array.dtype.names:
        raise ValueError(
            f"{argument} is an array of shape {array.shape} and type {array.dtype}. "
            "Give one plain value a row."
        )
    if isinstance(array, np.ma.MaskedArray):
        return [Column(argument, pd.Series(array).to_numpy())]
    if array.dtype.kind in "SUT":
        array = array.astype(str if array.dtype.kind == "S" else object).astype(object)
    elif not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder())
    return [Column(argument, array)]


def _from_other(argument: str, given: Any) -> list[Column]:
    if type(given).__module__.startswith("pyarrow") and hasattr(given, "offset"):
        given = nw.dependencies.get_pyarrow().chunked_array([given])
    wrapped = nw.from_native(given, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.DataFrame):
        return [_from_narwhals(argument, wrapped[name]) for name in wrapped.columns]
    if isinstance(wrapped, nw.Series):
        return [_from_narwhals(argument, wrapped)]
    if isinstance(given, Mapping | Set) or isinstance(wrapped, nw.LazyFrame):
        given = None
    if not isinstance(given, Iterable):
        if hasattr(given, "__array__"):
            return _from_array(argument, np.asarray(given))
        raise TypeError(
            f"{argument} must be a list, an array or a Series with one value a row, "
            "or a column name together with data=."
        )
    items = list(given)
    if items and hasattr(items[0], "__array__") and np.ndim(items[0]) == 1:
        return [as_column(argument, item) for item in items]
    if items and isinstance(items[0], list | tuple):
        return _from_array(argument, np.array(items, dtype=object))
    # Through pandas, because NumPy would turn the NaN in ["a", nan] into the text "nan".
    return [Column(argument, as_column(argument, pd.Series(items)).values)]


def _from_narwhals(argument: str, series: Any) -> Column:
    values: Any
    if series.dtype == nw.Categorical and series.implementation.is_pyarrow():
        coded = series.to_native().combine_chunks()
        values = as_column(argument, coded.dictionary_decode()).values
        # An unordered dictionary stands in order of appearance, which must not decide a sign.
        if coded.type.ordered:
            values = pd.Categorical(values, coded.dictionary.drop_null().to_pylist())
    elif series.dtype == nw.Enum:
        values = pd.Categorical(series.cast(nw.String).to_numpy(), series.dtype.categories)
    elif series.dtype.is_integer() and series.null_count():
        values = pd.array(series.to_list(), dtype="Int64")
    elif series.dtype == nw.Datetime and series.dtype.time_zone:
        moments = pd.DatetimeIndex(
            series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        )
        values = moments.tz_localize("UTC").tz_convert(series.dtype.time_zone).array
    else:
        values = _from_array(argument, series.to_numpy())[0].values
    return Column(argument, values, series.name or None)


def require_aligned(columns: Sequence[Column]) -> None:
    """Refuse columns that cannot safely be paired row by row."""
    first, indexed = columns[0], None
    for column in columns:
        if len(column.values) != len(first.values):
            raise ValueError(
                f"{column.title} has {len(column.values):,} rows but {first.title} has "
                f"{len(first.values):,}. Give every argument one value for each subject."
            )
        if column.index is None:
            continue
        if indexed is None:
            indexed = column
        elif column.index is not indexed.index and not column.index.equals(indexed.index):
            differs = np.array([a != b for a, b in zip(column.index, indexed.index, strict=True)])
            raise column.error(
                differs,
                f"an index label other than that of {indexed.title}",
                "Take both from one frame, or reindex one like the other. To pair them by "
                "position, pass .to_numpy().",
            )
    if len(first.values) == 0:
        raise ValueError(f"{first.title} has no rows. Check the filter that selected the data.")
