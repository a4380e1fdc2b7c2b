"""Options and query times."""

import datetime as dt
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._input.columns import as_column, plain
from weightedkm._input.labels import match_labels
from weightedkm._input.numbers import UNKNOWN_UNIT, TimeUnit, is_single, read_numbers
from weightedkm._ties import as_written
from weightedkm._types import Floats, Label


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}. Choose one of {', '.join(map(repr, choices))}.")


def read_probability(name: str, value: Any, *, closed: bool = False) -> float:
    """Read a number between 0 and 1, which may be either only if `closed`."""
    real = isinstance(value, float | numbers.Real)
    if not (real and (0 < value < 1 or (closed and value in (0, 1)))):
        raise ValueError(f"{name} is {value!r}. Give a number between 0 and 1.")
    return float(value)


def read_count(name: str, value: Any, least: int = 1) -> int:
    """Read a whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def read_flag(name: str, value: Any) -> bool:
    """Read True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} is {value!r}. Give True or False.")
    return bool(value)


def read_seed(random_state: Any) -> int:
    """Draw one seed from None, an integer, a Generator or a RandomState."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**63, dtype=np.int64))
    try:
        return int(np.random.default_rng(random_state).integers(2**63))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"random_state is {random_state!r}. Give None, a non-negative integer or a Generator."
        ) from error


def given_seed(random_state: Any) -> int | None:
    """Return `random_state` if it is a number, which a report can state."""
    return int(random_state) if isinstance(random_state, int | np.integer) else None


def read_prevalence(value: Any, labels: Sequence[Label] = ()) -> Any:
    """Read the `prevalence` option: a rule's name, or a copy of a mapping.

    Keys are spelled as the cohorts' `labels` are, where a date or number has two spellings.
    """
    if isinstance(value, str) and value in ("observed", "pooled"):
        return value
    if not isinstance(value, Mapping | pd.Series):
        raise ValueError(
            f"prevalence is {value!r}. Give 'observed', 'pooled' or a mapping of cohort to weight."
        )
    shares: dict[Label, float] = {}
    keys = match_labels([key for key, _ in value.items()], labels)
    for label, (_, share) in zip(keys, value.items(), strict=True):
        if not (isinstance(share, numbers.Real) and 0 <= float(share) < math.inf):
            raise ValueError(
                f"prevalence gives cohort {label!r} the weight {plain(share)!r}. "
                "Give finite numbers of at least 0."
            )
        if label in shares:
            raise ValueError(f"prevalence lists cohort {label!r} twice. Give it one weight.")
        shares[label] = float(share)
    if not any(shares.values()):
        raise ValueError("prevalence has no weight above 0. Give at least one cohort a weight.")
    return shares


def read_times(name: str, times: Any, unit: TimeUnit) -> Floats:
    """Read one time or several, in the unit of the durations."""
    several = isinstance(times, range | Iterator) or np.ndim(times) > 0
    column = as_column(name, times if several else [plain(np.asarray(times)[()])])
    if len(column.values) == 0:
        return np.empty(0)
    read = read_numbers(column)
    column.refuse(read.missing, "a missing value", "Drop it.")
    if read.in_days:
        return unit.matched(unit.from_days(name, read.values).astype(float))
    return unit.matched(as_written(column.values if is_single(column.values) else read.values))


def read_time(name: str, time: Any, unit: TimeUnit = UNKNOWN_UNIT) -> float:
    """Read one positive, finite time, in the unit of the durations."""
    value = plain(time)
    if isinstance(value, dt.timedelta | pd.offsets.BaseOffset):
        return read_time(name, read_times(name, [value], unit)[0], unit)
    if isinstance(value, bool | np.timedelta64) or not (
        isinstance(value, numbers.Real) and 0 < float(value) < math.inf
    ):
        raise ValueError(f"{name} is {value!r}. Give a finite time above 0.")
    return float(value if unit.single is None else unit.matched(np.array([float(value)]))[0])
