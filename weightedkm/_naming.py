"""Labels and times, written for a reader."""

import math
import re
from collections.abc import Sequence
from decimal import ROUND_FLOOR, Context

import numpy as np

from weightedkm._types import Label

# As pandas.cut and Polars' cut write their bins.
_BIN = re.compile(r"[\[(][^,]+, [^,]+[\])]")


def titled(label: Label, names: tuple[Label, ...], kind: str) -> str:
    """Write a label, with its column's name where it would say little alone."""
    return titled_alike([label], names, kind)[0]


def titled_alike(labels: Sequence[Label], names: tuple[Label, ...], kind: str) -> list[str]:
    """Write labels that are shown together. If one level needs its column's name, all get it."""
    rows = [x if isinstance(x, tuple) and len(names) != 1 else (x,) for x in labels]
    terse = {
        column
        for parts in rows
        for column, part in enumerate(parts)
        if isinstance(part, int | float) or str(part).casefold() in ("yes", "no")
    }

    def title(parts: tuple[Label, ...], column: int) -> str:
        part, name = parts[column], names[column] if len(names) == len(parts) else None
        if isinstance(name, str) and column in terse:
            return f"{name} = {part}"
        # A group's title names the columns of its tables, which programs look up.
        if isinstance(name, str) and kind != "group" and _BIN.fullmatch(str(part)):
            return f"{name} {part}"
        return f"{kind} {part}" if isinstance(part, int | float) and len(parts) == 1 else str(part)

    # One label alone cannot show that its columns are one-hot codes.
    dummies = _dummies(rows, names) if kind == "cohort" and len(rows) > 1 else set()
    return [
        ", ".join(
            str(names[column]) if column in dummies else title(parts, column)
            for column, part in enumerate(parts)
            if column not in dummies or part
        )
        for parts in rows
    ]


def _dummies(rows: list[tuple[Label, ...]], names: tuple[Label, ...]) -> set[int]:
    """Find the columns of one-hot codes: they share a name up to "_", and one of them is 1."""
    by_stem: dict[str, list[int]] = {}
    for column, name in enumerate(names if len(rows[0]) == len(names) else ()):
        by_stem.setdefault(str(name).rpartition("_")[0], []).append(column)
    return {
        column
        for stem, columns in by_stem.items()
        if stem and len(columns) > 1
        if all([x[k] for k in columns if x[k] != 0] == [1] for x in rows)
        for column in columns
    }


def quoted(label: Label, names: tuple[Label, ...] = ()) -> str:
    """Write a label for a message: a number as it is, and anything else as text in quotes."""
    return repr(label if isinstance(label, str | int | float) else titled(label, names, "cohort"))


def and_list(names: Sequence[str]) -> str:
    """Join names as in "age, sex and stage"."""
    return " and ".join(x for x in (", ".join(names[:-1]), *names[-1:]) if x)


def column_names(names: Sequence[Label]) -> str:
    """List the columns that have names, and leave out those known only by position."""
    return and_list([x for x in names if isinstance(x, str)])


def significant(value: float, digits: int = 6) -> str:
    """Write a number to some significant digits, without an exponent or trailing zeros."""
    return np.format_float_positional(float(f"{value:.{digits}g}") + 0.0, trim="-")


def rounded(value: float, decimals: int) -> str:
    """Write a number to some decimals. A half is rounded away from 0, and 0 has no sign.

    A share such as 35 / 80 can be computed a little under or over 43.75%, so it is nudged first.
    """
    return f"{value + math.copysign(1e-7 * 10.0**-decimals, value):z.{decimals}f}"


def time_text(time: float) -> str:
    """Write a time for a message, to four significant digits or to a whole number."""
    return f"{time:.0f}" if 1e4 <= time < 1e15 else significant(time, 4)


def bound_text(time: float, digits: int = 6) -> str:
    """Write the latest time that is allowed. It is rounded down, so that it can be typed back."""
    down = Context(prec=max(digits, len(f"{time:.0f}")), rounding=ROUND_FLOOR)
    return significant(float(down.create_decimal(f"{time:.12g}")), 15)


def counted_noun(count: float, noun: str) -> str:
    """Write a count, as in "1 subject" or "2,000 subjects"."""
    return f"{count:,.0f} {noun}{'s' * (round(count) != 1)}"


def percent(share: float) -> str:
    """Write a share, never as 0% unless it is."""
    return "under 0.1%" if 0 < share < 0.0005 else f"{rounded(100 * share, 1)}%"


def capitalised(text: str) -> str:
    """Start a sentence or a heading. Unlike `str.capitalize`, it leaves the rest alone."""
    return text[:1].upper() + text[1:]
