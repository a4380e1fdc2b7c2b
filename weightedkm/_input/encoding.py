"""A column as codes into its distinct values, found in the way that suits its container."""

import importlib
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from weightedkm._types import Array

# Up to this many codes, a comparison for each is faster than ``bincount``.
_FEW_CODES = 8
# Rows that are looked at to choose a method. Every method gives the same result.
_SAMPLE = 2048


@dataclass(frozen=True, eq=False)
class Encoded:
    """A PyArrow or Polars column as codes into its distinct values. -1 is a missing one."""

    codes: Array
    distinct: list[Any]
    # The categories of an Arrow dictionary or a Polars Categorical. None for plain text.
    categories: list[Any] | None = None
    dtype = np.dtype(object)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Any:
        return np.fromiter([*self.distinct, None], dtype=object)[self.codes[rows]]

    def __iter__(self) -> Any:
        return iter(self[:])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[:], dtype=dtype)


def encode(values: Any) -> tuple[Array, Any]:
    """Return each row's code, -1 if it is missing, and the distinct values that rows have."""
    if isinstance(values, Encoded):
        return values.codes, values.distinct
    if isinstance(values, pd.Categorical):
        return _without_unused(values.codes, values.categories)
    objects = isinstance(values, np.ndarray) and values.dtype == object and len(values) > _SAMPLE
    if objects and len(set(map(id, _sample(values)))) < _SAMPLE // 2:
        return _encode_shared(values)
    return factorize(values)


def factorize(values: Any) -> tuple[Array, Any]:
    """Do as ``pandas.factorize``, which would merge all text that is not valid Unicode."""
    codes, distinct = pd.factorize(values)
    if isinstance(values, np.ndarray) and values.dtype == object:
        try:
            "".join(distinct.tolist()).encode()
        except TypeError:
            pass
        except UnicodeEncodeError:  # With a None among them, pandas compares them as objects.
            codes, distinct = pd.factorize(np.append(values, np.array([None])))
            codes = codes[:-1]
    return codes, distinct


def whole_codes(values: Any, widest: int) -> tuple[Array, range] | None:
    """Let whole numbers within a narrow range be their own codes. Return those and the range."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        return None
    low, high = values.min().item(), values.max().item()
    if not (high - low < widest and abs(low) < 2**52):
        return None
    if values.dtype.kind == "f":
        whole = values.astype(np.intp)
        if not (whole == values).all():
            return None
        values, low, high = whole, int(low), int(high)
    if low or values.dtype.kind == "u":
        values = values.astype(np.intp, copy=False) - low
    return values, range(low, high + 1)


def count_codes(codes: Array, n_codes: int, weights: Array | None = None) -> Array:
    """Count the rows that have each code from 0, leaving out the missing ones."""
    if weights is None and n_codes <= _FEW_CODES:
        return np.array([np.count_nonzero(codes == code) for code in range(n_codes)], dtype=int)
    return np.bincount(np.add(codes, 1, dtype=np.intp), weights, n_codes + 1)[1:]


def code_type(n_codes: int) -> Any:
    """Return the smallest integer type for some codes and -1."""
    return np.min_scalar_type(-n_codes - 1)


def example_rows(codes: Array, n_codes: int) -> Array:
    """Return, for each code, one row that has it."""
    rows = np.empty(n_codes, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def _without_unused(codes: Array, distinct: Any) -> tuple[Array, Any]:
    used = count_codes(codes, len(distinct)) > 0
    if used.all():
        return codes, distinct
    renumber = np.append(used.cumsum() - 1, -1).astype(codes.dtype)
    return renumber.take(codes), distinct[used]


def _sample(values: Any) -> Any:
    return values[:: max(1, len(values) // _SAMPLE)]


def _encode_shared(values: Array) -> tuple[Array, Any]:
    """Encode rows that refer to a few objects, as after ``read_csv``, by their addresses."""
    objects, addresses = pd.factorize(np.frombuffer(values.tobytes(), dtype=np.intp))
    codes, distinct = factorize(values[example_rows(objects, len(addresses))])
    return codes.astype(code_type(len(distinct))).take(objects), distinct


def encode_arrow(chunks: Any) -> Any:
    """Encode a PyArrow column of text or with a dictionary. An ordered one keeps its order."""
    if not hasattr(chunks.type, "ordered"):
        # As in `encode_polars`. The views of text cannot be looked up.
        if len(chunks) > _SAMPLE and "view" not in str(chunks.type):
            known = _sample(chunks).unique().drop_null()
            if len(known) < _SAMPLE // 2:
                found = importlib.import_module("pyarrow.compute").index_in(chunks, known)
                if found.null_count == chunks.null_count:
                    return Encoded(_arrow_codes(found, len(known)), known.to_pylist())
        coded = chunks.dictionary_encode().combine_chunks()
        texts = coded.dictionary.to_numpy(zero_copy_only=False).tolist()
        return Encoded(_arrow_codes(coded.indices, len(texts)), texts)
    # The parts' dictionaries may together outgrow the type of their codes.
    arrow = nw.dependencies.get_pyarrow()
    wide = arrow.dictionary(arrow.int32(), chunks.type.value_type, chunks.type.ordered)
    coded = (chunks.cast(wide) if chunks.num_chunks > 1 else chunks).combine_chunks()
    # A dictionary may repeat a value, or hold a null or one that no row has.
    merged, distinct = pd.factorize(pd.Index(coded.dictionary.to_pylist(), tupleize_cols=False))
    codes = _arrow_codes(coded.indices, len(merged))
    codes = np.append(merged, -1).astype(code_type(len(distinct))).take(codes)
    if chunks.type.ordered:
        return pd.Categorical.from_codes(codes, distinct)
    codes, used = _without_unused(codes, distinct)
    return Encoded(codes, used.tolist(), distinct.tolist())


def _arrow_codes(indices: Any, n_codes: int) -> Array:
    if indices.null_count:
        indices = indices.cast("int64").fill_null(-1)
    codes: Array = indices.to_numpy().astype(code_type(n_codes))
    return codes


def encode_polars(series: Any) -> Any:
    """Encode a Polars column of text. An Enum keeps its order."""
    polars = nw.dependencies.get_polars()
    if series.dtype == polars.Enum:
        categories = series.dtype.categories.to_list()
        return pd.Categorical.from_codes(_physical(series, len(categories)), categories)
    # Looking rows up among known values is faster than collecting them, and a sample usually
    # holds them all.
    distinct = _sample(series).drop_nulls().unique()
    codes = None
    if len(distinct) < _SAMPLE // 2:
        codes = _look_up(series, distinct, polars)
    elif series.dtype == polars.String:
        # Identifiers are too many for an Enum. Their hashes serve, unless two collide.
        hashed, hashes = pd.factorize(series.hash().to_numpy())
        distinct = series.gather(example_rows(hashed, len(hashes)))
        if distinct.gather(hashed).equals(series):
            return Encoded(*_without_null(hashed, distinct))
    if codes is None or np.count_nonzero(codes < 0) > series.null_count():
        distinct = series.drop_nulls().unique()
        codes = _look_up(series, distinct, polars)
    used = distinct.to_list()
    return Encoded(codes, used, None if series.dtype == polars.String else used)


def _without_null(codes: Array, distinct: Any) -> tuple[Array, list[Any]]:
    if distinct.null_count():
        null = distinct.is_null().arg_max()
        codes = np.where(codes == null, -1, codes - (codes > null))
    return codes, distinct.drop_nulls().to_list()


def _look_up(series: Any, distinct: Any, polars: Any) -> Array:
    if series.dtype == polars.String:
        return _physical(series.cast(polars.Enum(distinct), strict=False), len(distinct))
    # Categoricals share one numbering, of which this column may use any part.
    size = (series.to_physical().max() or 0) + 1
    table = np.full(size + 1, -1, dtype=code_type(len(distinct)))
    table[distinct.to_physical().to_numpy()] = np.arange(len(distinct))
    return table.take(_physical(series, size))


def _physical(series: Any, n_codes: int) -> Array:
    numbers = series.to_physical()
    if numbers.null_count():
        numbers = numbers.cast(int).fill_null(-1)
    codes: Array = numbers.to_numpy().astype(code_type(n_codes))
    return codes
