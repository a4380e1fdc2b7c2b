"""Group and cohort labels, as codes into an ordered list."""

import datetime as dt
import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._cautions import Caution
from weightedkm._inputs.columns import Column, listing
from weightedkm._inputs.numbers import as_number
from weightedkm._types import Array, Flags, Label
from weightedkm.exceptions import CohortWarning

# Whole numbers within this range serve as their own codes.
_WIDEST_RANGE = 4096
# The last two are what ``astype(str)`` makes of a missing value.
_BLANKS = ("", "nan", "<NA>")


@dataclass(frozen=True, eq=False)
class Labels:
    """Codes into `levels`, some of which may be unused. A missing row has an arbitrary code."""

    codes: Array
    levels: Sequence[Label]
    missing: Flags | None = None

    def used(self) -> list[Label]:
        """Return the levels that some row has."""
        codes = self.codes if self.missing is None else self.codes[~self.missing]
        present = np.bincount(codes.astype(np.intp, copy=False)).nonzero()[0]
        return [self.levels[code] for code in present.tolist()]


def read_labels(column: Column) -> Labels:
    """Code one column, in categorical order, else in sorted order."""
    values = column.values
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
        low, high = values.min().item(), values.max().item()
        if high - low < _WIDEST_RANGE and abs(low) < 2**31:
            whole = values.astype(np.intp, copy=False)
            if values.dtype.kind != "f" or (whole == values).all():
                return Labels(whole - int(low) if low else whole, range(int(low), int(high) + 1))

    if categorical := isinstance(values, pd.Categorical):
        codes, distinct = values.codes, values.categories.tolist()
    else:
        codes, distinct = column.distinct()
    tidy = _tidy(distinct)
    levels = list(dict.fromkeys(label for label in tidy if label is not None))
    if not categorical:
        levels = _in_order(levels)
    position = {label: code for code, label in enumerate(levels)}
    renumber = [position.get(label, -1) for label in [*tidy, None]]
    codes = np.array(renumber, dtype=np.min_scalar_type(-len(renumber)))[codes]
    return Labels(codes, levels, codes < 0 if codes.min() < 0 else None)


def _tidy(distinct: list[Any]) -> list[Any]:
    """Make blanks None, and give a number one spelling, whichever container it came in."""
    labels: list[Any] = []
    for value in distinct:
        if isinstance(value, float):
            value = None if math.isnan(value) else int(value) if value.is_integer() else value
        labels.append(None if isinstance(value, str) and value.strip() in _BLANKS else value)
    if _all_numeric_text([label for label in labels if label is not None]):
        # They stay text, because the codes "01" and "1" need not mean the same.
        return [label and label.strip() for label in labels]
    return labels


def _all_numeric_text(labels: list[Any]) -> bool:
    return all(isinstance(label, str) and as_number(label) is not None for label in labels)


def _in_order(labels: list[Any]) -> list[Any]:
    if _all_numeric_text(labels):
        return sorted(labels, key=lambda label: (np.nan_to_num(float(label), nan=np.inf), label))
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=repr)


def cross(parts: Sequence[Labels]) -> Labels:
    """Combine several columns with no missing rows into one whose labels are tuples."""
    if len(parts) == 1:
        return parts[0]
    codes = np.zeros(len(parts[0].codes), dtype=np.intp)
    levels: list[tuple[Label, ...]] = [()]
    for part in parts:
        width = len(part.levels)
        codes, pairs = pd.factorize(codes * width + part.codes, sort=True)
        levels = [(*levels[pair // width], part.levels[pair % width]) for pair in pairs.tolist()]
    return Labels(codes, levels)


def lookalike_cautions(column: Column, labels: Labels) -> list[Caution]:
    """Warn of labels that differ only in case or spaces."""
    if isinstance(labels.levels, range) or not _lookalikes(labels.levels):
        return []
    if not (alike := _lookalikes(labels.used())):
        return []
    message = (
        f"{column.title} has labels that differ only in case or spaces: {listing(alike)}. They "
        "are kept apart. If they mean the same, clean them, as with .str.strip().str.lower()."
    )
    return [Caution(CohortWarning, message)]


def _lookalikes(levels: Sequence[Label]) -> list[tuple[Label, ...]]:
    spellings: dict[str, list[Label]] = {}
    for label in levels:
        key = "".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()
        spellings.setdefault(key, []).append(label)
    return [tuple(same) for same in spellings.values() if len(same) > 1]


def _too_many(n_cohorts: int, n_subjects: float) -> bool:
    return n_cohorts > 10 and n_subjects / n_cohorts < (10 if n_cohorts <= 20 else 50)


def continuous_cautions(column: Column, labels: Labels, n_subjects: float) -> list[Caution]:
    """Warn of a cohort column that looks like a measurement."""
    if len(labels.levels) < 5 or isinstance(column.values, pd.Categorical):
        return []
    if isinstance(labels.levels, range) and not _too_many(len(labels.levels), n_subjects):
        return []
    used = labels.used()
    if not all(isinstance(x, dt.date | dt.timedelta) or as_number(x) is not None for x in used):
        return []
    fractional = any((as_number(label) or 0) % 1 for label in used)
    thin = _too_many(len(used), n_subjects)
    if not (thin or (fractional and len(used) > min(50, n_subjects / 2))):
        return []
    message = (
        f"{column.title} looks continuous: it has {len(used):,} distinct values in "
        f"{n_subjects:,.0f} subjects, and each becomes a cohort. Bin it first, with pandas.qcut "
        "or scikit-learn's KBinsDiscretizer, or make it categorical if the values are cohorts."
    )
    return [Caution(CohortWarning, message)]
