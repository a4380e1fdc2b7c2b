"""Group, cohort and cluster labels, as codes into an ordered list."""

import datetime as dt
import decimal
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weightedkm import _limits
from weightedkm._cautions import Caution
from weightedkm._input.columns import Column, listing, plain, plain_list
from weightedkm._input.encoding import code_type, example_rows, factorize, whole_codes
from weightedkm._input.text import (
    FLAG_LETTERS,
    Gap,
    any_gap,
    as_number,
    fold,
    gap,
    tidy,
    whole_as_int,
)
from weightedkm._types import Array, Flags, Label
from weightedkm.exceptions import CodingWarning, CohortWarning

# Whole numbers within this range serve as their own codes.
_WIDEST_RANGE = 4096
_TOO_MANY = "Is it an ID column or a measurement? Pass a column of categories, or bin it first."
# In text with an identifier on each line: the leading zeros and the ".0" of a number.
_LEADING_ZEROS = re.compile(r"\n0+(?=\d+\n)")
_POINT_ZERO = re.compile(r"\.0*(?=\n)")
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)")


@dataclass(frozen=True, eq=False)
class Labels:
    """Codes into `levels`, some of which may be unused. A missing row has an arbitrary code."""

    codes: Array
    levels: Sequence[Label]
    missing: Flags | None = None
    # The text, other than blanks, that was read as missing.
    markers: tuple[str, ...] = ()

    def take(self, rows: Flags | slice) -> "Labels":
        """Return some rows, none of which is missing."""
        return Labels(self.codes[rows], self.levels)

    def used(self) -> list[Label]:
        """Return the levels that some row has."""
        codes = self.codes if self.missing is None else self.codes[~self.missing]
        present = np.bincount(codes.astype(np.intp, copy=False)).nonzero()[0]
        return [self.levels[code] for code in present.tolist()]


def read_labels(column: Column, *, omit: bool = False, n_crossed: int = 1) -> Labels:
    """Code one column, in categorical order, else in sorted order.

    With `omit`, text such as "#N/A" is missing. Otherwise it is a label, for `label_cautions`.
    `n_crossed` is the number of columns that this is one of.
    """
    most = min(_limits.MOST_LABELS, _limits.MOST_CROSSED // n_crossed)
    values = column.values
    if whole := whole_codes(values, _WIDEST_RANGE):
        return Labels(*whole)
    categorical = isinstance(values, pd.Categorical)
    # Dropping the unused categories takes a pass over the rows, so it waits until it is needed.
    if categorical and len(values.categories) <= most:
        codes, distinct = values.codes, plain_list(values.categories)
    else:
        codes, distinct = column.distinct(most, _TOO_MANY)
    gaps = label_gaps(distinct)
    least = Gap.MARKER if omit else Gap.BLANK
    spelled = _one_spelling(
        [None if kind >= least else x for x, kind in zip(distinct, gaps, strict=True)]
    )
    levels = list(dict.fromkeys(label for label in spelled if label is not None))
    if not categorical:
        levels = _in_order(levels)
    position = {label: code for code, label in enumerate(levels)}
    renumber = [position.get(label, -1) for label in spelled]
    if renumber != list(range(len(spelled))):
        codes = np.array([*renumber, -1], dtype=code_type(len(spelled))).take(codes)
    if codes.min() >= 0:
        return Labels(codes, levels)
    markers = [x for x, kind in zip(distinct, gaps, strict=True) if least <= kind < Gap.BLANK]
    return Labels(codes, levels, codes < 0, tuple(markers))


def label_gaps(labels: Sequence[Any]) -> list[Gap]:
    """Say how surely each label marks a missing one. Among numbers, "NA" leaves no doubt."""
    gaps = [gap(label) for label in labels]
    if Gap.DOUBTFUL in gaps:
        others = [x for x, kind in zip(labels, gaps, strict=True) if kind < Gap.DOUBTFUL]
        flags = {fold(str(x)) for x in others[:5]} <= {"true", "false"}
        if others and (flags or all(as_number(x) is not None for x in others)):
            # "None" is a dose or a count as often as it is Python's missing value.
            return [
                Gap.MARKER if kind == Gap.DOUBTFUL and x != "None" else kind
                for x, kind in zip(labels, gaps, strict=True)
            ]
    return gaps


def _one_spelling(distinct: list[Any]) -> list[Any]:
    """Give a number one spelling, whichever container it came in."""
    labels = [None if isinstance(x, float) and math.isnan(x) else whole_as_int(x) for x in distinct]
    if _all_numeric_text([label for label in labels if label is not None]):
        # They stay text, because the codes "01" and "1" need not mean the same.
        return [label and label.strip() for label in labels]
    return labels


def _all_numeric_text(labels: list[Any]) -> bool:
    return all(isinstance(label, str) and as_number(label) is not None for label in labels)


def _in_order(labels: list[Any]) -> list[Any]:
    if _all_numeric_text(labels):
        numbers = np.nan_to_num(np.array([as_number(x) for x in labels], dtype=float), nan=np.inf)
        return [label for _, label in sorted(zip(numbers.tolist(), labels, strict=True))]
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=repr)


def cross(parts: Sequence[Labels]) -> Labels:
    """Combine several columns with no missing rows into one whose labels are tuples."""
    if len(parts) == 1:
        return parts[0]
    codes, n_levels = np.zeros(len(parts[0].codes), dtype=np.intp), 1
    for position, part in enumerate(parts, start=1):
        codes = codes * len(part.levels) + part.codes
        n_levels *= len(part.levels)
        if n_levels > 2**32 or position == len(parts):
            codes, combinations = pd.factorize(codes, sort=True)
            n_levels = len(combinations)
            _limits.require_within(
                n_levels,
                _limits.MOST_CROSSED // len(parts),
                f"The number of combinations of {len(parts):,} crossed columns",
                "Each becomes a cohort or a group. Pass a few columns of categories, and no "
                "measurement or ID.",
            )
    rows = example_rows(codes, n_levels)
    columns = ([part.levels[code] for code in part.codes[rows].tolist()] for part in parts)
    return Labels(codes, list(zip(*columns, strict=True)))


def match_labels(given: Sequence[Any], labels: Sequence[Label]) -> list[Label]:
    """Spell the labels that a user names as the data do, if they are the same date or number.

    Which of a date, a timestamp or text a column holds depends on the program that read the file.
    """
    named = [tuple(map(plain, x)) if isinstance(x, tuple) else plain(x) for x in given]
    known = set(labels)
    if not known or known.issuperset(named):
        return named
    spellings: dict[Any, list[Label]] = {}
    for label in known.difference(named):
        spellings.setdefault(_meaning(label), []).append(label)
    found = [[] if x in known else spellings.get(_meaning(x), []) for x in named]
    return [same[0] if len(same) == 1 else x for x, same in zip(named, found, strict=True)]


def _meaning(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_meaning, label))
    if isinstance(label, dt.datetime):
        return label.date().isoformat() if label.time() == dt.time() else label
    if isinstance(label, dt.date):
        return label.isoformat()
    return decimal.Decimal(str(label)) if _DECIMAL.fullmatch(str(label)) else label


def label_cautions(column: Column, labels: Labels) -> list[Caution]:
    """Warn of labels that may mark a missing value, or be spellings of one label."""
    if isinstance(labels.levels, range) or not any(isinstance(x, str) for x in labels.levels):
        return []
    # Finding the levels in use takes a pass over the rows, so it is done only when needed.
    if not _level_cautions(column, labels.levels):
        return []
    return _level_cautions(column, labels.used())


def _level_cautions(column: Column, levels: Sequence[Label]) -> list[Caution]:
    keys = [fold(str(label)).replace(" ", "").removesuffix(".") for label in levels]
    keys = [_meaning(FLAG_LETTERS[0].get(key, key)) for key in keys]
    markers = _marker_cautions(column, levels, label_gaps(levels))
    return markers + _spelling_cautions(column, levels, keys)


def _spelling_cautions(column: Column, labels: Sequence[Any], keys: list[Any]) -> list[Caution]:
    """Warn of labels that share a key, and so may be spellings of one label."""
    if len(set(keys)) == len(keys):
        return []
    spellings: dict[Any, list[Label]] = {}
    for label, key in zip(labels, keys, strict=True):
        spellings.setdefault(key, []).append(label)
    alike = [tuple(same) for same in spellings.values() if len(same) > 1]
    how, clean = "in how they are written", "make them equal, as with .replace()"
    text = all(isinstance(label, str) for label in labels)
    if text and all(len({str(x).strip().lower() for x in same}) == 1 for same in alike):
        how, clean = "in case or spaces", "clean the column with .str.strip().str.lower()"
    message = (
        f"{column.title} has values that differ only {how}: {listing(alike)}. They are kept apart."
    )
    return [Caution(CohortWarning, message, f"If they mean the same, {clean}.")]


def _marker_cautions(column: Column, labels: Sequence[Any], gaps: list[Gap]) -> list[Caution]:
    """Warn of labels that were kept although they may stand for a missing value."""
    least = Gap.MARKER if column.categories is not None else Gap.DOUBTFUL
    kept = {x: kind for x, kind in zip(labels, gaps, strict=True) if kind >= least}
    if not kept:
        return []
    remedy = "If so, pass nan_policy='omit' to drop those rows."
    if Gap.DOUBTFUL in kept.values():
        remedy = (
            "If so, make it a missing value when the file is read, and pass nan_policy='omit'. If "
            "it is real, make the column categorical."
        )
    message = (
        f"{column.title} has {listing(list(kept))}, which is kept as a label but may mark a "
        "missing value."
    )
    return [Caution(CodingWarning, message, remedy)]


def _too_few_subjects(n_cohorts: int, n_subjects: float) -> bool:
    # Deciles are surely meant as cohorts. Up to 20 values may be, unless they are too small for a
    # curve each. More are taken for a measurement unless each is a fair sample.
    return n_cohorts > 10 and n_subjects / n_cohorts < (10 if n_cohorts <= 20 else 50)


def _is_amount(label: Label) -> bool:
    number = as_number(label) is not None and not gap(label)
    return number or isinstance(label, dt.date | dt.timedelta)


def continuous_cautions(column: Column, labels: Labels, n_subjects: float) -> list[Caution]:
    """Warn of a cohort column that looks like a measurement or an identifier."""
    if len(labels.levels) < 5 or column.categories is not None:
        return []
    if isinstance(labels.levels, range) and not _too_few_subjects(len(labels.levels), n_subjects):
        return []
    if len(labels.levels) <= 50 and not any(map(_is_amount, labels.levels)):
        return []
    used = labels.used()
    if all(_is_amount(x) or gap(x) for x in used) and any(map(_is_amount, used)):
        fractional = any((as_number(label) or 0) % 1 for label in used)
        suspect = _too_few_subjects(len(used), n_subjects)
        suspect |= fractional and len(used) > min(50, n_subjects / 2)
        looks = "continuous"
        remedy = (
            "Bin it first, with pandas.qcut or scikit-learn's KBinsDiscretizer, or make it "
            "categorical if the values are cohorts."
        )
        if column.argument == "X":
            remedy += (
                " A clusterer in a pipeline passes on distances, not clusters: wrap it, or any "
                "other model, in CohortTransformer."
            )
    else:
        suspect = len(used) > max(50, 0.9 * n_subjects)
        looks, remedy = "like an ID", "Pass a column of categories."
    message = (
        f"{column.title} looks {looks}: it has {len(used):,} distinct values in {n_subjects:,.0f} "
        "subjects, and each becomes a cohort."
    )
    return [Caution(CohortWarning, message, remedy)] if suspect else []


def read_clusters(column: Column, cautions: list[Caution]) -> Labels:
    """Code one column of identifiers. The levels only count the codes."""
    values = column.values
    if whole := whole_codes(values, 4 * len(values)):
        return Labels(whole[0].astype(np.intp, copy=False), range(len(whole[1])))
    numeric = isinstance(values, np.ndarray) and values.dtype.kind in "iuf"
    # Files are often sorted by identifier, and then each run is a cluster.
    if numeric and len(values) > 1 and (values[1:] >= values[:-1]).all():
        runs = np.append(0, np.cumsum(values[1:] != values[:-1], dtype=np.intp))
        return Labels(runs, range(runs[-1] + 1))
    codes, distinct = column.encoded()
    if isinstance(distinct, list) or distinct.dtype.kind in "OU":
        distinct = distinct if isinstance(distinct, list) else distinct.tolist()
        if (texts := _as_text(distinct)) != distinct:
            renumber, merged = factorize(np.array(texts, dtype=object))
            codes, distinct = np.append(renumber, -1).take(codes), merged.tolist()
        present = distinct
        if any_gap(distinct):
            gaps = label_gaps(distinct)
            missing = np.array([*gaps, Gap.BLANK]) >= Gap.MARKER
            codes = np.where(missing[codes], -1, codes)
            kept = [Gap.NO if kind >= Gap.MARKER else kind for kind in gaps]
            cautions += _marker_cautions(column, distinct, kept)
            present = [x for x, kind in zip(distinct, gaps, strict=True) if kind < Gap.MARKER]
        cautions += _identifier_cautions(column, present)
    absent = codes < 0 if codes.min() < 0 else None
    return Labels(codes.astype(np.intp, copy=False), range(len(distinct)), absent)


def _as_text(identifiers: list[Any]) -> list[str]:
    """Spell identifiers so that 7, 7.0, "7" and "7 " are one."""
    try:
        if "".join(identifiers).isascii():
            return list(map(str.strip, identifiers))
    except TypeError:
        identifiers = plain_list(identifiers)
    return [
        str(int(x)) if isinstance(x, float) and x.is_integer() else tidy(str(x))
        for x in identifiers
    ]


def _identifier_cautions(column: Column, identifiers: list[str]) -> list[Caution]:
    """Warn of "F001" beside "f001", or "7" beside "7.0", without a Python step for each."""
    text = "\n".join(["", *identifiers, ""])
    plain_text = _POINT_ZERO.sub("", text).replace(" ", "")
    # Padding with zeros to one width gives no number two spellings.
    if "\n0" in text and (plain_text != text or len(set(map(len, identifiers))) > 1):
        plain_text = _LEADING_ZEROS.sub("\n", plain_text)
    keys = plain_text.lower()
    if plain_text == text and text in (keys, text.upper()):
        return []
    lines = keys.split("\n")[1:-1]
    return _spelling_cautions(column, identifiers, lines) if len(lines) == len(identifiers) else []


def cross_clusters(parts: Sequence[Labels]) -> Array:
    """Combine the codes of columns with no missing rows, such as a centre and a number in it."""
    codes, size = parts[0].codes, len(parts[0].levels)
    for part in parts[1:]:
        codes, size = codes * len(part.levels) + part.codes, size * len(part.levels)
        if size > 4 * len(codes):
            codes, combinations = pd.factorize(codes)
            size = len(combinations)
    return codes
