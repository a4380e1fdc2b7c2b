"""scikit-learn's ``fit(X, y)``, recognised by ``y`` being a survival target."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._inputs.columns import Column, as_columns, listing


def is_target(y: Any) -> bool:
    """Tell a structured array or a table of several columns from a column of event flags."""
    if isinstance(y, pd.Series):
        return False
    if isinstance(y, np.ndarray) and y.dtype.names:
        return True
    if isinstance(y, list):
        return bool(y) and isinstance(y[0], list | tuple) and len(y[0]) > 1
    shape: tuple[int, ...] = getattr(y, "shape", ())
    return len(shape) == 2 and shape[1] > 1


def target_columns(y: Any) -> tuple[Column, Column]:
    """Return the durations and the events of a survival target."""
    if isinstance(y, np.ndarray) and y.dtype.names:
        columns = [Column("y", y[name], name) for name in y.dtype.names]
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
    if group_col is None:
        position = 0
    elif group_col in names:
        position = names.index(group_col)
    elif isinstance(group_col, int | np.integer) and -len(names) <= group_col < len(names):
        position = int(group_col) % len(names)
    else:
        raise ValueError(
            f"group_col={group_col!r} is not a column of X, whose columns are {listing(names)}. "
            "Give a name or a position. In a Pipeline, set_output(transform='pandas') keeps names."
        )
    return features[position], features[:position] + features[position + 1 :]
