"""Covariates: any mix of measurements and labels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._cautions import Caution
from weightedkm._input.columns import Column, listing
from weightedkm._input.labels import label_cautions, read_labels
from weightedkm._input.measurements import kind_of, read_measurements
from weightedkm._input.numbers import number_fault
from weightedkm._input.placeholders import placeholder_dates, placeholder_numbers
from weightedkm._input.text import as_number
from weightedkm._naming import and_list
from weightedkm._types import Floats
from weightedkm.exceptions import CodingWarning

# Text with more distinct numbers or dates than this is a measurement, whatever else it holds:
# grades and stages have fewer.
_MOST_CODES = 20
_DECLARE = "make the column categorical, as with .astype('category')"


def read_covariates(
    columns: Sequence[Column], *, omit: bool
) -> tuple[pd.DataFrame, tuple[Caution, ...]]:
    """Return measurements as floats and labels as categoricals, with NaN for what is missing."""
    titles = [k if x.name is None else x.name for k, x in enumerate(columns)]
    names = [f"x{title}" if isinstance(title, int) else str(title) for title in titles]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"covariates has {listing(repeated)} more than once. Give each once.")
    cautions: list[Caution] = []
    read = {name: _read(x, omit, cautions) for name, x in zip(names, columns, strict=True)}
    return pd.DataFrame(read), tuple(cautions)


def _read(column: Column, omit: bool, cautions: list[Caution]) -> Any:
    if column.values.dtype.kind in "iufmM":
        return _measurements(column, cautions)
    labels = read_labels(column, omit=omit)
    levels = list(labels.levels)
    codes = labels.codes if labels.missing is None else np.where(labels.missing, -1, labels.codes)
    if column.categories is None:
        measured = [level for level in levels if kind_of(level)]
        text = [level for level in measured if isinstance(level, str)]
        if None not in (numbers := [as_number(level) for level in levels]):
            cautions += _digit_cautions(column, text)
            values = np.array([*numbers, np.nan])[codes]
            return _measurements(replace(column, values=values), cautions)
        if len(measured) > max(_MOST_CODES, len(levels) / 2) or (measured == levels and not text):
            return _measurements(column, cautions)
        if len(text) > max(5, len(levels) / 2):
            cautions += _unread_cautions(column, text)
    cautions += label_cautions(column, labels)
    return pd.Categorical.from_codes(codes, pd.Index(levels, tupleize_cols=False))


def _measurements(column: Column, cautions: list[Caution]) -> Floats:
    values, kind, _ = read_measurements(column)
    suspect = (placeholder_dates if kind == "dates" else placeholder_numbers)(values)
    if suspect.any():
        problem = "a usual code for an unknown value, outside the range of the other rows"
        remedy = "It is taken as a measurement. If it is a code, make it a missing value."
        if kind == "numbers" and len(found := np.unique(values[suspect].round(3))) > 1:
            remedy += f" The codes are {and_list([f'{code:.12g}' for code in found])}."
        cautions.append(column.caution(suspect, problem, remedy))
    return values


def _digit_cautions(column: Column, text: list[str]) -> list[Caution]:
    """Warn of a few whole numbers held as text. Two give the same model as labels or as numbers."""
    if not (2 < len(text) <= _MOST_CODES and all(map(str.isdigit, text))):
        return []
    message = (
        f"{column.title} is text that holds only the numbers {listing(text)}. It is taken as a "
        "measurement."
    )
    return [
        Caution(
            CodingWarning,
            message,
            f"If they are codes for categories, {_DECLARE}. If it is a measurement, convert it "
            "with pandas.to_numeric.",
        )
    ]


def _unread_cautions(column: Column, text: list[str]) -> list[Caution]:
    """Warn of text that is kept as labels, though it looks like dates or badly written numbers."""
    for value in text:
        if fault := number_fault(value):
            problem, remedy = fault
        elif kind_of(value) == "dates":
            problem, remedy = "a date written as text", "Convert it with pandas.to_datetime."
        else:
            continue
        message = (
            f"{column.title} holds {value!r}, {problem}, so each of its values is taken as a "
            "category."
        )
        return [Caution(CodingWarning, message, f"If that is meant, {_DECLARE}. If not: {remedy}")]
    return []
