"""Find the columns of a request, in lifelines' form of ``fit`` or in scikit-learn's."""

from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from weightedkm._cautions import Caution
from weightedkm._input.columns import (
    Column,
    as_column,
    as_columns,
    column_position,
    listing,
    require_aligned,
)
from weightedkm._input.encoding import Encoded
from weightedkm._input.engines import group_in_engine
from weightedkm._input.numbers import is_single, to_numbers
from weightedkm._input.request import (
    COLUMN_ARGUMENTS,
    FoundColumns,
    Request,
    as_frame,
    find_columns,
)
from weightedkm._ties import as_written
from weightedkm._types import Flags
from weightedkm.exceptions import CodingWarning


def gather(request: Request, *, grouped: bool, group_col: Any = None) -> FoundColumns:
    """Find the columns of lifelines' or scikit-learn's form of ``fit``."""
    if request.durations is None:
        raise TypeError("durations is None. Give each subject's time to event or censoring.")
    if is_target(request.event_observed):
        return _from_features(request, grouped, group_col)
    if grouped and request.groups is None:
        raise TypeError("groups is missing. Say which group each subject is in, with groups=.")
    frame = as_frame(request.data)
    if isinstance(frame, nw.LazyFrame):
        return group_in_engine(request, frame)
    columns = _given_columns(request, frame, COLUMN_ARGUMENTS)
    return FoundColumns(columns, cautions=_no_target_cautions(request))


def _no_target_cautions(request: Request) -> tuple[Caution, ...]:
    """Warn of a call that may be ``fit(X, y)`` with no durations in y."""
    named = any(given is not None for given in (request.groups, request.cohorts, request.data))
    if named or _width(request.durations) is None:
        return ()
    message = (
        "The first argument is a table, like X in fit(X, y), but it was read as the durations, "
        "because the second does not hold them."
    )
    return (
        Caution(
            CodingWarning,
            message,
            "In a pipeline, y needs the durations too: pass df[['duration', 'event']]. If the "
            "table does hold the durations, pass its column alone.",
        ),
    )


def _given_columns(
    request: Request, frame: Any, arguments: tuple[str, ...]
) -> dict[str, list[Column]]:
    return {
        argument: find_columns(argument, given, frame)
        for argument in arguments
        if (given := getattr(request, argument)) is not None
    }


def _from_features(request: Request, grouped: bool, group_col: Any) -> FoundColumns:
    if any(given is not None for given in (request.groups, request.cohorts, request.data)):
        raise ValueError(
            "The second argument has several columns, so this is fit(X, y), where X holds the "
            "groups and cohorts. Drop groups=, cohorts= and data=, or pass one column of events."
        )
    features = feature_columns(request.durations)
    durations, events = target_columns(request.event_observed)
    columns = {"durations": [durations], "event_observed": [events], "cohorts": features}
    if grouped:
        group, columns["cohorts"] = split_features(features, group_col)
        columns["groups"] = [group]
        cautions = _dummy_cautions(features, group) or _unnamed_cautions(features, group_col)
    else:
        cautions = _flat_cautions(request.durations, features)
    columns |= _given_columns(request, None, ("weights", "entry", "clusters"))
    return FoundColumns(columns, features=features, cautions=cautions)


def gather_two_samples(arguments: dict[str, tuple[Any, Any]], event_value: Any) -> FoundColumns:
    """Lay the samples of ``theta_test`` end to end, as groups A and B.

    A cohort label or a cluster identifier that both samples have is one cohort or cluster.
    """
    sides: list[dict[str, list[Column]]] = []
    for k, letter in enumerate("AB"):
        given = {name: pair[k] for name, pair in arguments.items() if pair[k] is not None}
        sides.append({name: as_columns(f"{name}_{letter}", x) for name, x in given.items()})
        if "durations" not in given:
            raise TypeError(f"durations_{letter} is None. Give each subject's time.")
        require_aligned([column for columns in sides[-1].values() for column in columns])
    sizes = [len(side["durations"][0].values) for side in sides]

    columns = {"groups": [Column("groups", pd.Categorical(["A", "B"]).repeat(sizes))]}
    cautions: list[Caution] = []
    for name in arguments:
        if not any(name in side for side in sides):
            continue
        for side, size in zip(sides, sizes, strict=True):
            if name not in side:
                side[name] = _default(name, size, side["durations"][0], event_value)
        first, second = (side[name] for side in sides)
        if len(first) != len(second):
            raise ValueError(
                f"{name}_A has {len(first)} columns and {name}_B has {len(second)}. "
                "Give both samples the same ones."
            )
        second = _paired(name, first, second, cautions)
        columns[name] = [_join(name, a, b) for a, b in zip(first, second, strict=True)]
    return FoundColumns(columns, cautions=tuple(cautions))


def _default(name: str, size: int, durations: Column, event_value: Any) -> list[Column]:
    """Fill in what only the other sample was given. As in lifelines, events and weights are 1."""
    if name == "entry":
        return [Column(name, np.zeros(size, "m8[ns]" if to_numbers(durations)[1] else int))]
    if name == "weights" or (name == "event_observed" and event_value is None):
        return [Column(name, np.ones(size, dtype=int))]
    return []


def _paired(
    argument: str, first: list[Column], second: list[Column], cautions: list[Caution]
) -> list[Column]:
    """Put the second sample's columns in the order of the first's, if they have the same names."""
    names, others = ([column.name for column in side] for side in (first, second))
    if set(names) == set(others) and len(set(names)) == len(names):
        return [second[others.index(name)] for name in names]
    if any(a != b and a is not None and a in others for a, b in zip(names, others, strict=True)):
        message = (
            f"{argument}_A has the columns {listing(names)} and {argument}_B has "
            f"{listing(others)}. They are paired by position."
        )
        cautions.append(Caution(CodingWarning, message, "Give them the same names."))
    return second


def _join(argument: str, first: Column, second: Column) -> Column:
    sides = [np.asarray(x) if isinstance(x, Encoded) else x for x in (first.values, second.values)]
    if sides[0].dtype != sides[1].dtype:
        parts = [pd.Series(as_written(x) if is_single(x) else x) for x in sides]
        # Otherwise pandas may turn flags or timedeltas into numbers, and round long identifiers.
        if {x.dtype.kind for x in parts} not in ({"i"}, {"f"}, {"m"}):
            parts = [part.astype(object) for part in parts]
    else:
        parts = [pd.Series(x) for x in sides]
    joined = as_columns(argument, pd.concat(parts))[0]
    # The name of a status column can say that it marks censoring.
    name = (first.name or second.name) if argument == "event_observed" else None
    if argument == "cohorts" and first.name == second.name:
        name = first.name
    return replace(joined, name=name, index=None, split=len(first.values))


def is_target(y: Any) -> bool:
    """Tell a structured array or a table of several columns from a column of event flags."""
    if isinstance(y, np.ndarray) and y.dtype.names:
        return True
    return (_width(y) or 0) > 1


def _width(table: Any) -> int | None:
    """Return the number of columns, or None for what has one dimension."""
    if isinstance(table, list):
        return len(table[0]) if table and isinstance(table[0], list | tuple) else None
    shape: tuple[int, ...] = getattr(table, "shape", ())
    return shape[1] if len(shape) == 2 else None


def target_columns(y: Any) -> tuple[Column, Column]:
    """Return the durations and the events of a survival target."""
    if isinstance(y, np.ndarray) and y.dtype.names:
        columns = [replace(as_column("y", y[name]), name=name) for name in y.dtype.names]
    else:
        columns = as_columns("y", y)
    if len(columns) != 2:
        raise ValueError(
            f"y has {len(columns)} columns. A survival target has two: a frame of duration and "
            "event, or a structured array as scikit-survival makes."
        )
    # scikit-survival puts its boolean event field first.
    first, second = columns
    return (second, first) if first.values.dtype.kind == "b" else (first, second)


def feature_columns(X: Any) -> list[Column]:
    """Return the columns of X, named by position if they have no names."""
    columns = as_columns("X", X)
    return [x if x.name is not None else replace(x, name=k) for k, x in enumerate(columns)]


def split_features(features: list[Column], group_col: Any) -> tuple[Column, list[Column]]:
    """Return the column that holds the group, and those that define the cohort."""
    names = [column.name for column in features]
    position = 0 if group_col is None else column_position(group_col, names)
    if position is None:
        raise ValueError(
            f"group_col={group_col!r} is not a column of X, whose columns are {listing(names)}. "
            "Give a name or a position. In a Pipeline, set_output(transform='pandas') keeps names."
        )
    return features[position], features[:position] + features[position + 1 :]


def _flat_cautions(X: Any, features: list[Column]) -> tuple[Caution, ...]:
    """Warn of an X that ``predict`` would take for times."""
    if len(features) > 1 or _width(X) is not None or np.ndim(X) > 1:
        return ()
    message = (
        "X has one dimension. fit reads it as the cohorts, but predict reads such a sequence as "
        "times."
    )
    return (
        Caution(
            CodingWarning,
            message,
            "Give both a table of one column, as with df[['stage']] or X.reshape(-1, 1).",
        ),
    )


def _unnamed_cautions(features: list[Column], group_col: Any) -> tuple[Caution, ...]:
    """Warn where nothing shows that the first column of X is the group."""
    if group_col is not None or len(features) == 1 or isinstance(features[0].name, str):
        return ()
    message = "The columns of X have no names, and the first was taken as the group."
    return (
        Caution(
            CodingWarning,
            message,
            "An earlier step can move it: ColumnTransformer puts its remainder last. Give its "
            "position as group_col, such as 0 or -1, or keep the names with "
            "set_output(transform='pandas').",
        ),
    )


def _dummy_cautions(features: list[Column], group: Column) -> tuple[Caution, ...]:
    """Warn of a group column that is one of several dummies for one variable."""
    position = features.index(group)
    if (in_group := _dummy(group)) is None:
        return ()
    for side in (features[position + 1 :], features[:position][::-1]):
        covered = in_group
        for column in side:
            other = _dummy(column)
            if other is None or len(other) != len(in_group) or (other & covered).any():
                break
            covered = covered | other
            stems = {str(x.name).rpartition("_")[0] for x in (group, column)}
            unnamed = not isinstance(group.name, str)
            # Chance alone would give two unrelated columns this many rows in common.
            expected = in_group.sum() * other.mean()
            if covered.all() or (expected >= 5 if unnamed else len(stems) == 1 and any(stems)):
                message = (
                    f"The group is column {group.name!r} of X, which looks like one dummy of a "
                    "one-hot encoding, so the other dummies become cohorts."
                )
                return (
                    Caution(
                        CodingWarning,
                        message,
                        "Pass the group unencoded, as with ColumnTransformer's 'passthrough', and "
                        "name it with group_col.",
                    ),
                )
    return ()


def _dummy(column: Column) -> Flags | None:
    values = column.values
    if values.dtype.kind not in "biuf" or not isinstance(values, np.ndarray):
        return None
    flags: Flags = values == 1
    return flags if flags.any() and not flags.all() and (flags == values).all() else None
