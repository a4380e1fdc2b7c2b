"""The age groups and calendar periods of a life table, from the labels that publishers write."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from weightedkm._cautions import Caution
from weightedkm._input.columns import Column, Fault, listing
from weightedkm._input.text import as_number, fold, gap
from weightedkm._types import Flags, Integers
from weightedkm.exceptions import CodingWarning

# Ages and calendar years outside these are in another unit, or are codes.
OLDEST_AGE = 130
YEAR_LIMITS = (1500, 2300)

_UNITS = re.compile(r"years?( old| of age)?|yrs?|aged?|^y_?|\s")
_RANGE = re.compile(r"(\d+)(?:[-\u2013\u2014/]|to)(\d+)")
_HALF_OPEN = re.compile(r"\[(\d+)(?:\.0)?,(\d+)(?:\.0)?\)")
_UNDER = re.compile(r"(?:<|under|lessthan|lt)(\d+)")
_AND_OVER = re.compile(
    r"(\d+)(?:\+|plus|(?:and|or|&)(?:over|older|above|more))"
    r"|(?:>=|\u2265|ge)(\d+)|\[(\d+)(?:\.0)?,inf\)"
)
_TERRITORY = re.compile(r"(\d{4})([-+])")

_BLANK = "a missing or blank value", "Fill them in, or drop those rows."
_NO_AGE = Fault(
    "a value that is no age or age group",
    "Write whole years, as in 7, '1-4', '<1' or '85+', and drop rows of totals. A spreadsheet may "
    "have turned '1-4' into a date.",
)
_MIDPOINT = Fault("a fraction of a year", "Give the age at which each group starts.")
_TOO_OLD = Fault(
    f"an age above {OLDEST_AGE}",
    "Give ages in years: divide days by 365.25 or months by 12, and round. Or is it the column "
    "of calendar years?",
)
_NO_YEAR = Fault(
    "a value that is no calendar year",
    "Write whole years, as in 1990 or '1990-1994'. Of a date, take the year.",
)


class _Label(NamedTuple):
    """What one label says: its first year and, if it is a range, its last."""

    first: int
    last: int | None = None
    # An age group such as "85+".
    open_ended: bool = False
    # "-" or "+" in a year of the Human Mortality Database: before or after a border changed.
    territory: str = ""


@dataclass(frozen=True, eq=False)
class Axis:
    """Adjoining intervals of whole years: the k-th is from ``edges[k]`` up to ``edges[k + 1]``."""

    edges: Integers
    # Each row's interval, or -1 for a row to leave out.
    codes: Integers
    # The rows of age groups such as "85+".
    open_rows: Flags | bool = False

    @property
    def open_ended(self) -> bool:
        """Whether the last interval has no end."""
        return bool((self.open_rows & (self.codes == len(self.starts) - 1)).any())

    @property
    def starts(self) -> Integers:
        """The first year of each interval."""
        return self.edges[:-1]

    @property
    def widths(self) -> Integers:
        """The number of years in each interval."""
        return np.diff(self.edges)


def read_age_groups(column: Column) -> Axis:
    """Read ages such as 7, "1-4", "<1" and "85+", or the lower bounds of age groups."""
    codes, labels = _read_labels(column, _parse_age)
    starts = np.unique([label.first for label in labels])
    if any(label.last for label in labels):
        edges = _edges_of_ranges(column, labels, "Keep one set of age groups.")
    else:
        steps = np.diff(starts)
        # Abridged tables split the first five years, and go on in even steps.
        later = steps[starts[:-1] >= 5]
        step = int(later.min()) if len(later) else int(steps.max(initial=1))
        if (wide := steps > step).any():
            raise _gap_error(column, starts[wide.argmax()] + step, "'15-44'")
        edges = np.append(starts, starts[-1] + step)
        # Groups of five or ten years start at multiples of five, and the first of them at 0.
        if step % 5 == 0 and (starts[-2] % 5 or starts[0] == step / 2):
            message = (
                f"{column.title} holds {listing(starts.tolist(), 3)}, which are read as the ages "
                "at which groups start, but look like their midpoints. Write each group out, as "
                "in '5-9'."
            )
            Caution(CodingWarning, message).warn()
    if any(label.open_ended and label.first == starts[-1] for label in labels):
        edges[-1] = starts[-1] + 1
    groups = starts.searchsorted([label.first for label in labels])
    return Axis(edges, groups[codes], np.array([label.open_ended for label in labels])[codes])


def read_periods(column: Column) -> Axis:
    """Read calendar years such as 1990, "1990-1994" and "1920+", or the first years of periods."""
    codes, labels = _read_labels(column, _parse_year)
    starts = np.unique([label.first for label in labels])
    if any(label.last for label in labels):
        remedy = "Keep one set of periods. Of rolling periods, give each one's middle year."
        edges = _edges_of_ranges(column, labels, remedy)
    else:
        steps = np.diff(starts)
        if (skips := (steps[1:] > 1) & (steps[:-1] == 1)).any():
            raise _gap_error(column, starts[skips.argmax() + 1] + 1, "'1990-1994'")
        if len(set(steps)) > 1:
            widest = steps.argmax()
            message = (
                f"{column.title} goes in uneven steps, the longest from {starts[widest]} to "
                f"{starts[widest + 1]}. Each year's rates are used until the next. Add any rows "
                "that were lost, or write the periods out, as in '1990-1994'."
            )
            Caution(CodingWarning, message).warn()
        edges = np.append(starts, starts[-1] + (steps[-1] if len(steps) else 1))
    # "1920-" describes the territory as it was until that year began.
    changed = {label.first for label in labels if label.territory == "+"}
    former: Flags = np.array([x.territory == "-" and x.first in changed for x in labels])
    periods = starts.searchsorted([label.first for label in labels])
    return Axis(edges, np.where(former, -1, periods)[codes])


def _read_labels(
    column: Column, parse: Callable[[object], _Label | Fault]
) -> tuple[Integers, list[_Label]]:
    """Return each row's code, and what each code's label says."""
    if isinstance(column.values, pd.Categorical):
        column = replace(column, values=column.values.remove_unused_categories())
    codes, _, labels = column.parsed(parse)
    column.refuse(codes < 0, *_BLANK)
    return codes, labels


def _edges_of_ranges(column: Column, labels: list[_Label], overlap_remedy: str) -> Integers:
    """Check that ranges adjoin, whether they are written 5-9, 10-14 or 5-10, 10-15."""
    starts = sorted({label.first for label in labels})
    ranges = {(x.first, x.last) for x in labels if x.last is not None}
    following = dict(pairwise(starts))
    inner = [(first, last) for first, last in ranges if first < last and first in following]
    shared_bounds = bool(inner) and all(following[first] == last for first, last in inner)
    end = starts[-1] + 1
    for label in sorted(labels, key=lambda x: x.first):
        last = label.first if label.last is None else label.last
        stop = last if shared_bounds and last > label.first else last + 1
        if label.first not in following:
            end = max(end, stop)
        elif stop > following[label.first]:
            raise ValueError(
                f"{column.title}: {label.first}-{last} overlaps the interval that starts at "
                f"{following[label.first]}. {overlap_remedy}"
            )
        elif stop < following[label.first] and not label.open_ended:
            raise _gap_error(column, stop, f"'{label.first}-{following[label.first] - 1}'")
    return np.array([*starts, end])


def _gap_error(column: Column, absent: int, example: str) -> ValueError:
    return ValueError(
        f"{column.title} has a gap: no row covers {absent}. Add the missing rows. If a row stands "
        f"for several years, write each range out, as in {example}."
    )


def _parse_age(value: object) -> _Label | Fault:
    if gap(value):
        return Fault(*_BLANK)
    text = _UNITS.sub("", fold(str(value)))
    if match := _RANGE.fullmatch(text):
        label = _Label(int(match[1]), int(match[2]))
    elif match := _HALF_OPEN.fullmatch(text):
        label = _Label(int(match[1]), int(match[2]) - 1)
    elif match := _UNDER.fullmatch(text):
        label = _Label(0, int(match[1]) - 1)
    elif match := _AND_OVER.fullmatch(text):
        label = _Label(int(match[1] or match[2] or match[3]), open_ended=True)
    elif (number := as_number(text)) is None or not number >= 0:
        return _NO_AGE
    elif number > OLDEST_AGE:
        return _TOO_OLD
    else:
        return _MIDPOINT if number % 1 else _Label(int(number))
    if label.last is not None and label.last < label.first:
        return _NO_AGE
    return _TOO_OLD if (label.last or label.first) > OLDEST_AGE else label


def _parse_year(value: object) -> _Label | Fault:
    if gap(value):
        return Fault(*_BLANK)
    text = fold(str(value)).replace(" ", "")
    if match := _RANGE.fullmatch(text):
        # The last year may be cut short, as in 2018-20 and 1998-02. But 2018-12 is a month.
        first, last = int(match[1]), int(match[1][: -len(match[2])] + match[2])
        label = _Label(first, last + 100 * (0 < last + 100 - first <= 10))
    elif match := _TERRITORY.fullmatch(text):
        label = _Label(int(match[1]), territory=match[2])
    elif (number := as_number(text)) is not None and number % 1 == 0:
        label = _Label(int(number))
    else:
        return _NO_YEAR
    in_order = YEAR_LIMITS[0] <= label.first <= (label.last or label.first) <= YEAR_LIMITS[1]
    return label if in_order else _NO_YEAR
