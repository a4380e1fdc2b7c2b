"""The stored format of estimators and results, which ``pickle`` and ``joblib`` write and read.

A pickle names one function of weightedkm, `new_estimator` or `read_result`, and holds a dict:

    format       `FORMAT`
    written_by   the version of weightedkm
    attributes   the parameters and anything else that was set on an estimator; a result's state
    fit          None, or the data's counts, the model and the test's results, as nested records
    checksum     CRC-32 of all these

Its values are Python's and NumPy's own. Our classes and pandas' become records: dicts whose entry
"__record__" says which of `_RECORDS` or `_VALUES` they are. Any other object of the user's, such as
a model, is left to pickle itself. What a test found is stored, and what follows from the counts is
computed again on loading.

The names of the records and of their entries never change. If a class or a field is renamed, map it
in `_RECORDS`. If the content changes, raise `FORMAT` and convert the old in ``_migrations.py``.
"""

import copyreg
import datetime as dt
import decimal
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from weightedkm import exceptions
from weightedkm._adjusted.adjusted_model import AdjustedModel
from weightedkm._cautions import Caution
from weightedkm._core.cohort_model import CohortModel
from weightedkm._core.counts import CountTable, SubjectRecords
from weightedkm._core.estimates import GroupEstimates, SharedVariance
from weightedkm._core.interface import Horizon, Model
from weightedkm._inference.differences import Difference
from weightedkm._inference.distributions import Estimate
from weightedkm._inference.k_sample import GlobalTest, KSampleResult, Pairs
from weightedkm._inference.likelihood_ratio import Proportions
from weightedkm._inference.options import Options
from weightedkm._inference.two_sample import TwoSampleResult
from weightedkm._input.index import Bins
from weightedkm._input.index import Scale as IndexScale
from weightedkm._input.life_tables import LifeTable
from weightedkm._input.matching import Expected, PopulationRates
from weightedkm._input.numbers import TimeUnit
from weightedkm._input.rows import Provenance
from weightedkm._net.pohar_perme import DailySums, NetModel
from weightedkm._results.adjusted_fit import AdjustedFit, AdjustedKSampleFit
from weightedkm._results.comparison_fits import KSampleFit, TwoSampleFit
from weightedkm._results.curve_fit import CurveFit, RestrictedMean
from weightedkm._results.curve_tables import CurveTables
from weightedkm._results.predictions import FittedCurve
from weightedkm._samples.sample import IndexedSample, NetSample, Sample
from weightedkm._step_function import StepFunction
from weightedkm._surface.surface_model import SurfaceModel
from weightedkm._version import __version__

__all__ = ["FORMAT", "new_estimator", "read_result"]

FORMAT = 3
# The classes that pickles ask for by name. Every estimator of the package enters itself, and
# `stored_result` enters the other public objects.
ESTIMATORS: dict[str, type] = {}
RESULTS: dict[str, type] = {}
# What a pickle has made and not yet filled, by which ``_migrations.py`` knows that one is open.
UNFILLED: weakref.WeakSet[Any] = weakref.WeakSet()
TAG = "__record__"

_TEST = "sample options model tau comparison"
# Each record's class and entries. "stored:field" is for a field that has another name.
_RECORDS: dict[str, tuple[type, str]] = {
    "counts": (
        CountTable,
        "group_labels cohort_labels group cohort offsets time sums records cohort_names",
    ),
    "subject records": (SubjectRecords, "row kind cluster scale clustered"),
    "time unit": (TimeUnit, "name single"),
    "provenance": (
        Provenance,
        "unit n_omitted time_resolution group_names cohort_names feature_names cautions causes "
        "facts",
    ),
    "sample": (Sample, "table provenance reference_position"),
    "sample with an index": (IndexedSample, "table provenance reference_position bins"),
    "index bins": (Bins, "name scale lows means highs weights cautions"),
    "index scale": (IndexScale, "kind width zone"),
    "matched sample": (NetSample, "table provenance reference_position daily"),
    "population rates": (
        PopulationRates,
        "rates first_age first_year last_age last_year keys strata",
    ),
    "daily sums": (DailySums, "times by_cell"),
    "options": (
        Options,
        "tau method prevalence alternative alpha extrapolate tau_grid n_resamples seed n_jobs "
        "min_at_risk likelihood_ratio exposed_size column_across:borrow_across given_seed",
    ),
    "horizon": (Horizon, "tau reason extrapolated cautions"),
    "estimate": (Estimate, "value standard_error dof"),
    "estimates by group": (GroupEstimates, "values independent factors dof shared"),
    "shared variance": (SharedVariance, "covariance factor dof"),
    "difference": (Difference, "tau means estimate"),
    "result for two groups": (
        TwoSampleResult,
        "candidates critical_values choice p_value horizon cautions proportions unused_proportions",
    ),
    "global test": (GlobalTest, "statistic dof p_value likelihood_ratio"),
    "pairs": (Pairs, "first second values standard_errors dof proportions"),
    "proportions": (Proportions, "lost ceiling design_effect dof size events prior"),
    "result for k groups": (KSampleResult, "horizon test pairs cautions"),
    "curve": (
        CurveFit,
        "sample model group alpha label timeline:given_timeline cautions accepted may_switch "
        "exposed_size",
    ),
    "fitter": (CurveTables, "curve:fit event_value"),
    "test of two groups": (TwoSampleFit, _TEST),
    "test of k groups": (KSampleFit, _TEST),
    "adjusted test": (AdjustedFit, f"{_TEST} unadjusted index"),
    "adjusted test of k groups": (AdjustedKSampleFit, f"{_TEST} unadjusted index"),
}
RECORD_NAMES = frozenset(_RECORDS)
_TAGS = {kind: tag for tag, (kind, _) in _RECORDS.items()}
_MODELS: dict[type, str] = {
    CohortModel: "cohorts",
    NetModel: "net",
    SurfaceModel: "surface",
    AdjustedModel: "adjusted",
}
# How to make each of pandas' objects, and some containers, from the entries of its record.
_VALUES: dict[str, Callable[..., Any]] = {
    "warning": lambda category, message, advice="": Caution(
        getattr(exceptions, category, UserWarning), message, advice
    ),
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "set": lambda members: set(members),
    "objects": lambda values, shape: np.fromiter(values, object, len(values)).reshape(shape),
    "missing": lambda name: {"NaT": pd.NaT, "<NA>": pd.NA}[name],
    "zone": lambda name: pd.DatetimeTZDtype(tz=name).tz,
    "timestamp": lambda time, zone: _in_zone(pd.Timestamp(time), zone),
    "datetime": lambda timestamp: timestamp.to_pydatetime(),
    "timedelta": pd.Timedelta,
    "period": pd.Period,
    "interval": pd.Interval,
    "zoned dates": lambda times, zone: _in_zone(pd.DatetimeIndex(times), zone).array,
    "categorical": pd.Categorical.from_codes,
    "typed values": lambda values, dtype: _typed(values, dtype),
    "index": lambda values, name: pd.Index(values, getattr(values, "dtype", None), name=name),
    "multi-index": pd.MultiIndex,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "frame": lambda values, index, columns: _frame(values, index, columns),
}
# Python's types that hold nothing else, and whose `ascii` is the same in every version.
_ATOMS = {type(None), bool, int, float, str, bytes, range}
# Those whose `str` is.
_PRINTED = {dt.date, dt.time, dt.datetime, dt.timedelta, dt.timezone, ZoneInfo, decimal.Decimal}

_Class = TypeVar("_Class", bound=type)


def new_estimator(name: str) -> Any:
    """Return the empty estimator that a pickle then fills. Pickles call this, and you need not.

    Examples
    --------
    >>> type(new_estimator("ThetaTwoSampleTest")).__name__
    'ThetaTwoSampleTest'
    """
    # Format 1 asked for a life table here too.
    return unfilled(LifeTable if name == "life table" else _named(name, ESTIMATORS))


def read_result(name: str, stored: dict[str, Any]) -> Any:
    """Return a stored object that is no estimator. Pickles call this, and you need not.

    Examples
    --------
    >>> import pickle
    >>> b"read_result" in pickle.dumps(StepFunction([1], [0.5], initial=1))
    True
    """
    result: Any = object.__new__(_named(name, RESULTS))
    getattr(result, "__setstate__", vars(result).update)(read(stored)[0])
    return result


def stored_result(kind: _Class) -> _Class:
    """Let a class be pickled by its name alone, so that its module can move.

    The keys of its state, by default its attributes' names, become part of the format.
    """
    RESULTS[kind.__name__] = kind
    copyreg.pickle(kind, lambda x: (read_result, (kind.__name__, write(x.__getstate__(), None))))
    return kind


for _kind in (Expected, FittedCurve, LifeTable, RestrictedMean, StepFunction):
    stored_result(_kind)


def _named(name: str, classes: dict[str, type]) -> type:
    if name not in classes:
        raise ValueError(
            f"This pickle holds a {name}, which weightedkm {__version__} does not have. Unless it "
            "is damaged, it was written by a later release: upgrade weightedkm."
        )
    return classes[name]


def unfilled(kind: type) -> Any:
    """Return an object without attributes, for a pickle to fill."""
    made: Any = object.__new__(kind)
    UNFILLED.add(made)
    return made


def write(attributes: dict[str, Any], fit: object) -> dict[str, Any]:
    """Return the stored form of an object's attributes and its fit, which may be None."""
    stored = {"format": FORMAT, "written_by": __version__}
    stored |= {"attributes": _encode(attributes), "fit": _encode(fit)}
    return stored | {"checksum": _checksum(stored, 0)}


def read(stored: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """Return the attributes and the fit that `write` was given."""
    version = stored.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(
            f"This was stored by weightedkm {stored.get('written_by')} in format {version}, and "
            f"weightedkm {__version__} reads up to format {FORMAT}. Upgrade weightedkm."
        )
    with naming_damage():
        # Format 2 differs only in the records of a fit, which ``_migrations.py`` has completed.
        if version != FORMAT and (version != 2 or stored["fit"] is not None):
            raise ValueError(f"its format is {version!r}")
        require_intact(stored)
        return _decode(stored["attributes"]), _decode(stored["fit"])


def require_intact(stored: dict[str, Any]) -> None:
    """Refuse a stored form that does not match its checksum."""
    if _checksum({k: x for k, x in stored.items() if k != "checksum"}, 0) != stored["checksum"]:
        raise ValueError("its values do not match their checksum")


@contextmanager
def naming_damage() -> Iterator[None]:
    """Turn whatever goes wrong in reading a stored form into one error."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"This pickle is damaged: {fault}. Restore it from a backup, or fit again."
        ) from error


def record(tag: str, /, **entries: Any) -> dict[str, Any]:
    """Return a record with these entries."""
    return {TAG: tag, **entries}


def entries(tag: str) -> list[tuple[str, str]]:
    """Return a record's entries, each with the field that holds it."""
    return [(x.partition(":")[0], x.rpartition(":")[2]) for x in _RECORDS[tag][1].split()]


def _encode(value: Any) -> Any:
    kind = type(value)
    if kind in _ATOMS:
        return value
    if kind in (tuple, list):
        return value if _are_atoms(value) else kind(map(_encode, value))
    if kind in _TAGS:
        fields = {key: getattr(value, name) for key, name in entries(_TAGS[kind])}
        value = record(_TAGS[kind], **fields)
    elif kind in _MODELS:
        value = {"kind": _MODELS[kind], "values": value.stored()}
    elif kind is dict and not _are_atoms(value):
        value = record("mapping", keys=list(value), values=list(value.values()))
    else:
        value = _as_record(value)
    return {key: _encode(x) for key, x in value.items()} if type(value) is dict else value


def _are_atoms(values: Any) -> bool:
    return _ATOMS.issuperset(map(type, values))


def _as_record(value: Any) -> Any:
    """Take apart one of `_VALUES`. Anything else is returned as it is."""
    if value is pd.NaT or value is pd.NA:
        return record("missing", name=str(value))
    match value:
        case Caution():
            category = value.category.__name__
            return record("warning", category=category, message=value.finding, advice=value.advice)
        case set():
            return record("set", members=sorted(value, key=repr))
        case np.ndarray() if value.dtype == object:
            return record("objects", values=value.ravel().tolist(), shape=value.shape)
        # pandas 2 makes its zones with pytz, and pandas 3 does not install it.
        case dt.tzinfo() if _is_pytz(value):
            zone: Any = value
            return (
                record("zone", name=zone.zone) if zone.zone else dt.timezone(zone.utcoffset(None))
            )
        case pd.Timestamp():
            return record("timestamp", time=value.asm8, zone=value.tzinfo)
        case dt.datetime() if _is_pytz(value.tzinfo):
            return record("datetime", timestamp=pd.Timestamp(value))
        case pd.Timedelta():
            return record("timedelta", value=value.asm8)
        case pd.Period():
            return record("period", ordinal=value.ordinal, freq=value.freqstr)
        case pd.Interval():
            return record("interval", left=value.left, right=value.right, closed=value.closed)
        case pd.Categorical():
            levels = {"categories": value.categories, "ordered": value.ordered}
            return record("categorical", codes=np.array(value.codes), **levels)
        case pd.arrays.DatetimeArray() if value.tz is not None:
            return record("zoned dates", times=value.tz_convert(None).to_numpy(), zone=value.tz)
        case pd.api.extensions.ExtensionArray():
            return record("typed values", values=value.tolist(), dtype=str(value.dtype))
        case pd.MultiIndex():
            parts = {name: list(getattr(value, name)) for name in ("levels", "codes", "names")}
            return record("multi-index", **parts)
        case pd.Index():
            return record("index", values=_column(value), name=value.name)
        case pd.Series():
            return record("series", values=_column(value), index=value.index, name=value.name)
        case pd.DataFrame():
            columns = [_column(column) for _, column in value.items()]
            return record("frame", values=columns, index=value.index, columns=value.columns)
    return value


def _is_pytz(zone: Any) -> bool:
    return type(zone).__module__.partition(".")[0] == "pytz"


def _column(column: Any) -> Any:
    if isinstance(column, pd.RangeIndex):
        return range(column.start, column.stop, column.step)
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _in_zone(times: Any, zone: Any) -> Any:
    """Give times that were stored in UTC their zone, if they had one."""
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def _typed(values: list[Any], dtype: str) -> Any:
    """Make an array of the type that pandas named, or of objects if this pandas lacks it."""
    with suppress(TypeError, ImportError, NotImplementedError):
        # To pandas 2, "str" is NumPy's type, which would turn a missing value into text.
        if not isinstance(kind := pd.api.types.pandas_dtype(dtype), np.dtype):
            return pd.array(values, kind)
    return np.fromiter(values, object, len(values))


def _frame(values: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    by_position = {k: pd.Series(x, dtype=x.dtype) for k, x in enumerate(values)}
    return pd.DataFrame(by_position, range(len(index))).set_axis(index).set_axis(columns, axis=1)


def _decode(value: Any) -> Any:
    if type(value) in (tuple, list) and not _are_atoms(value):
        return type(value)(map(_decode, value))
    if type(value) is not dict:
        return value
    fields = {key: _decode(x) for key, x in value.items() if key != TAG}
    if TAG not in value:
        return fields
    if value[TAG] in _VALUES:
        return _VALUES[value[TAG]](**fields)
    if "model" in fields:
        fields["model"] = _model(fields["sample"], **fields["model"])
    return _RECORDS[value[TAG]][0](**{name: fields[key] for key, name in entries(value[TAG])})


def _model(sample: Any, kind: str, values: dict[str, Any]) -> Model:
    if kind == "surface":
        return SurfaceModel.from_stored(sample.table, sample.axis, values)
    if kind == "adjusted":
        return AdjustedModel.from_stored(sample.table, values)
    model = CohortModel.from_stored(sample.table, values)
    return NetModel.of_sums(model, sample.daily) if kind == "net" else model


def _checksum(value: Any, crc: int) -> int:
    """Continue a CRC-32 over a value, in a way that no version of Python or NumPy changes."""
    kind = type(value)
    parts: Iterable[Any] = ()
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufmMSU":
        values = np.ascontiguousarray(value, value.dtype.newbyteorder("<"))
        crc = zlib.crc32(values.reshape(-1).view(np.uint8).data, crc)
        text = f"{values.dtype.str} {values.shape}"
    elif kind in _ATOMS or (kind in (tuple, list) and _are_atoms(value)):
        text = ascii(value)
    elif kind in (tuple, list, dict):
        text, parts = f"{kind.__name__} {len(value)}", value.items() if kind is dict else value
    else:
        # Another library's object can be written differently by its next version.
        text = str(value) if kind in _PRINTED else "an object"
    crc = zlib.crc32(text.encode(), crc)
    for part in parts:
        crc = _checksum(part, crc)
    return crc
