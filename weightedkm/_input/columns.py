"""One column of user input, whatever container it came in, and errors that point into it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from weightedkm import _limits
from weightedkm._cautions import Caution
from weightedkm._input.encoding import Encoded, encode, encode_arrow, encode_polars
from weightedkm._input.text import decode
from weightedkm._ties import as_written
from weightedkm._types import Array, Flags, Label
from weightedkm.exceptions import CodingWarning

# What pandas reads from a SAS transport file in place of 0.
SAS_ZERO = 2.0**-260
NESTED = "holds lists or other containers. Give a single value in each row."
# Reading stops after this many distinct values that cannot be read.
_MOST_FAULTS = 20_000


class Fault(NamedTuple):
    """Why a value cannot be read."""

    problem: str
    remedy: str


@dataclass(frozen=True, eq=False)
class Column:
    """The values of one argument: a NumPy array, a pandas extension array, or `Encoded` text."""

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

    @property
    def categories(self) -> list[Any] | None:
        """The levels that a categorical column declares, in any library. None for other columns."""
        if isinstance(self.values, pd.Categorical):
            return list(self.values.categories.tolist())
        return self.values.categories if isinstance(self.values, Encoded) else None

    def count(self, rows: Flags) -> int:
        """Count the user's rows among those marked."""
        return int(rows.sum() if self.repeats is None else self.repeats[rows].sum())

    def error(self, rows: Flags, problem: str, remedy: str) -> ValueError:
        """Return an error about the rows that have a problem."""
        return ValueError(f"{self.describe(rows, problem)} {remedy}")

    def refuse(self, rows: Flags | None, problem: str, remedy: str) -> None:
        """Raise that error if any row is marked."""
        if rows is not None and rows.any():
            raise self.error(rows, problem, remedy)

    def caution(self, rows: Flags, problem: str, remedy: str) -> Caution:
        """Return a warning about the rows that may have a problem."""
        return Caution(CodingWarning, self.describe(rows, problem), remedy)

    def describe(self, rows: Flags, problem: str, *, all_seen: bool = True) -> str:
        """Say how many rows have a problem, and what the first of them holds."""
        count, first, title = self.count(rows), int(rows.argmax()), self.title
        value = plain(self.values[first])
        if self.repeats is not None or not all_seen:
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
        counted = counted if all_seen else f"at least {counted}"
        return f"{title}: {counted} {problem}; {place} holds {value!r}."

    def encoded(self) -> tuple[Array, Any]:
        """Return each row's code, -1 if it is missing, and the distinct values as they are held."""
        try:
            return encode(self.values)
        except (TypeError, NotImplementedError) as error:
            raise TypeError(f"{self.title} {NESTED}") from error

    def distinct(self, most: int | None = None, remedy: str = "") -> tuple[Array, list[Any]]:
        """Return the codes, and the distinct values as Python's own. Refuse more than `most`."""
        codes, uniques = self.encoded()
        if most is not None:
            what = f"{self.title}: the number of distinct values"
            _limits.require_within(len(uniques), most, what, remedy)
        return codes, plain_list(uniques)

    def parsed(self, parse: Callable[[Any], Any]) -> tuple[Array, list[Any], list[Any]]:
        """Return the codes, the distinct values, and what each is read as. Raise any `Fault`."""
        codes, distinct = self.distinct()
        results, faults = [], {}
        for code, value in enumerate(distinct):
            results.append(result := parse(value))
            if isinstance(result, Fault):
                faults[code] = result
                if len(faults) == _MOST_FAULTS:
                    break
        if faults:
            # By value, because containers list their distinct values in different orders.
            fault = faults[min(faults, key=lambda code: str(distinct[code]))]
            rows = np.isin(codes, [code for code, other in faults.items() if other == fault])
            found = self.describe(rows, fault.problem, all_seen=len(results) == len(distinct))
            raise ValueError(f"{found} {fault.remedy}")
        return codes, distinct, results


def rows_with(codes: Array, marked: Sequence[bool]) -> Flags:
    """Mark the rows whose distinct value is marked. A missing row is not."""
    rows: Flags = np.array([*marked, False])[codes]
    return rows


def plain(value: Any) -> Any:
    """Return the Python value that a NumPy scalar, bytes or SAS's zero stands for."""
    if isinstance(value, np.generic):
        if isinstance(value, np.datetime64):
            return pd.Timestamp(value)
        if isinstance(value, np.timedelta64):
            return pd.Timedelta(value) if has_fixed_unit(value.dtype) else value
        value = (as_written(np.array(value)) if isinstance(value, np.floating) else value).item()
    if isinstance(value, bytes):
        return decode(value)
    return 0.0 if isinstance(value, float) and value == SAS_ZERO else value


def plain_list(values: Any) -> list[Any]:
    """Apply `plain` to a list, an array or an index."""
    if not isinstance(values, list):
        if values.dtype.kind == "f":
            values = as_written(np.asarray(values))
        elif isinstance(values, np.ndarray) and values.dtype.kind in "mM":
            values = pd.Index(values)
        values = values.tolist()
    return list(values if set(map(type, values)) <= {str, int} else map(plain, values))


def has_fixed_unit(dtype: Any) -> bool:
    """Tell whether a NumPy timedelta type converts to days, as months and years do not."""
    return np.datetime_data(dtype)[0] not in ("Y", "M", "generic")


def listing(values: Sequence[Any], most: int = 10, write: Callable[[Any], str] = repr) -> str:
    """Write the first few of some values for a message."""
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(write, values[:most])) + more


def is_name(value: Any) -> bool:
    """Tell a column's name from a column."""
    return isinstance(value, str | int | np.integer)


def as_columns(argument: str, given: Any) -> list[Column]:
    """Read a column, or the columns of a frame, a matrix or a list of columns."""
    if isinstance(given, pd.Series | pd.Index):
        native = isinstance(given.dtype, np.dtype)
        values = _from_numpy(given.values) if native else _from_extension(given.array)
        return [Column(argument, values, given.name, getattr(given, "index", None))]
    if isinstance(given, np.ndarray):
        return _from_array(argument, given)
    if isinstance(given, pd.DataFrame):
        _require_narrow(argument, given.shape[1])
        return [as_columns(argument, series)[0] for _, series in given.items()]
    if isinstance(given, pd.api.extensions.ExtensionArray):
        return [Column(argument, _from_extension(given))]
    if sparse.issparse(given):
        return _from_sparse(argument, given)
    if is_name(given) or isinstance(given, bytes):
        raise TypeError(
            f"{argument} is {given!r}, which is not a column of values. "
            "To name a column, pass the frame as data= too."
        )
    return _from_other(argument, given)


def as_column(argument: str, given: Any) -> Column:
    """Read exactly one column."""
    return only_column(argument, as_columns(argument, given), "Give a single column.")


def only_column(argument: str, columns: Sequence[Column], remedy: str) -> Column:
    """Return an argument's one column, and refuse any other number."""
    if len(columns) != 1:
        raise ValueError(f"{argument} has {len(columns)} columns. {remedy}")
    return columns[0]


def column_position(given: Any, names: Sequence[Label]) -> int | None:
    """Find a column by its name or, failing that, by its position. None if it is not there."""
    if given in names:
        return names.index(given)
    if isinstance(given, int | np.integer) and -len(names) <= given < len(names):
        return int(given) % len(names)
    return None


def _require_narrow(argument: str, n_columns: int) -> None:
    remedy = "Check that it is not transposed, and that no ID column was one-hot encoded."
    what = f"{argument}: the number of columns"
    _limits.require_within(n_columns, _limits.MOST_COLUMNS, what, remedy)


def _from_extension(values: Any) -> Any:
    dtype = values.dtype
    if isinstance(values, pd.arrays.ArrowExtensionArray):
        chunks = values.__arrow_array__()
        if dtype.type is str or hasattr(chunks.type, "ordered"):
            return encode_arrow(chunks)
    elif isinstance(dtype, pd.StringDtype):
        return np.asarray(values, dtype=object)
    if dtype.kind == "f":
        precision = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", float))
        return _from_numpy(values.to_numpy(dtype=precision, na_value=np.nan))
    return values


def _from_numpy(array: Array) -> Array:
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder())
    if array.dtype.char == "d":
        zeros = array == SAS_ZERO
        return np.where(zeros, 0.0, array) if np.count_nonzero(zeros) else array
    return array.astype(object) if array.dtype.kind in "SUT" else array


def _from_array(argument: str, array: Array) -> list[Column]:
    if isinstance(array, np.matrix):
        array = np.asarray(array)
    if array.ndim == 2 and array.shape[1]:
        _require_narrow(argument, array.shape[1])
        return [_from_array(argument, array[:, k])[0] for k in range(array.shape[1])]
    if array.ndim != 1 or array.dtype.names:
        raise ValueError(
            f"{argument} is an array of shape {array.shape} and type {array.dtype}. "
            "Give a single value in each row."
        )
    if isinstance(array, np.ma.MaskedArray):
        array = pd.Series(array.astype(object) if array.dtype.kind in "SU" else array).to_numpy()
    return [Column(argument, _from_numpy(array))]


def _from_sparse(argument: str, matrix: Any) -> list[Column]:
    _limits.require_within(
        math.prod(matrix.shape),
        _limits.MOST_SPARSE_CELLS,
        f"{argument}: the number of cells in the sparse matrix, which is made dense,",
        "If it holds one-hot codes, pass the columns that they came from, and no ID column.",
    )
    if matrix.ndim == 2:
        _require_narrow(argument, matrix.shape[1])
        matrix = matrix.tocsc()
        if matrix.dtype.kind in "iuf" and matrix.has_canonical_format and (matrix.data == 1).all():
            matrix = matrix.astype(np.int8)
    return _from_array(argument, matrix.toarray())


def _from_other(argument: str, given: Any) -> list[Column]:
    if type(given).__module__.startswith("pyarrow") and hasattr(given, "offset"):
        given = nw.dependencies.get_pyarrow().chunked_array([given])
    wrapped = nw.from_native(given, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.DataFrame):
        _require_narrow(argument, len(wrapped.columns))
        return [_from_narwhals(argument, series) for series in wrapped.iter_columns()]
    if isinstance(wrapped, nw.Series):
        return [_from_narwhals(argument, wrapped)]
    if isinstance(given, Mapping | Set) or isinstance(wrapped, nw.LazyFrame):
        given = None
    if not isinstance(given, Iterable):
        if hasattr(given, "__array__"):
            return _from_array(argument, np.asarray(given))
        raise TypeError(
            f"{argument} must be a list, an array or a Series with a value for each row, "
            "or a column name together with data=."
        )
    items = given if isinstance(given, list | tuple) else _generated(argument, given)
    if items and hasattr(items[0], "__array__") and np.ndim(items[0]) == 1:
        _require_narrow(argument, len(items))
        return [as_column(argument, item) for item in items]
    if items and isinstance(items[0], list | tuple):
        return _from_array(argument, np.array(items, dtype=object))
    # Through pandas, because NumPy would turn the NaN in ["a", nan] into the text "nan".
    return [Column(argument, as_column(argument, pd.Series(items)).values)]


def _generated(argument: str, given: Iterable[Any]) -> list[Any]:
    most = _limits.MOST_GENERATED
    endless = isinstance(given, range) and bool(given[most:])
    if endless or len(items := list(islice(given, most + 1))) > most:
        raise ValueError(
            f"{argument} yields more than {most:,} values, the limit for a range or an iterator. "
            "Check where it ends, or pass an array."
        )
    return items


def _from_narwhals(argument: str, series: Any) -> Column:
    values: Any
    dtype, library, name = series.dtype, series.implementation, series.name or None
    if dtype in (nw.Int128, nw.UInt128):  # NumPy has no such type.
        fits = series.is_between(-(2**63), 2**63 - 1).all()
        return _from_narwhals(argument, series.cast(nw.Int64 if fits else nw.String))
    if library.is_polars() and dtype in (nw.String, nw.Categorical, nw.Enum):
        values = encode_polars(series.to_native().alias(""))  # Polars may read a name as a pattern.
    elif library.is_pyarrow() and dtype in (nw.String, nw.Categorical):
        values = encode_arrow(series.to_native())
    elif dtype.is_integer() and series.null_count():
        values = pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    elif dtype == nw.Datetime and dtype.time_zone:
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        values = pd.DatetimeIndex(utc, tz="UTC").tz_convert(dtype.time_zone).array
    elif dtype.is_nested():
        values = np.fromiter(series.to_list(), dtype=object)
    else:
        values = _from_numpy(series.to_numpy())
    return Column(argument, values, name)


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
        stream = "" if first.repeats is None else " A stream can be read only once."
        raise ValueError(
            f"{first.title} has no rows. Check the filter that selected the data.{stream}"
        )
