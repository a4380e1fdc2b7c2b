"""Event flags. No coding is guessed."""

import math
from typing import Any

import numpy as np

from weightedkm._inputs.columns import Column, listing, plain
from weightedkm._inputs.numbers import as_number
from weightedkm._types import Flags

_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def read_events(column: Column, event_value: Any) -> tuple[Flags, Flags | None]:
    """Return the flags, and which rows are missing."""
    values = column.values
    if event_value is None and isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        flags = values.astype(bool, copy=False)
        if flags is values or (flags == values).all():
            return flags, None

    codes, distinct = column.distinct()
    keys = [_canonical(value) for value in distinct]
    seen = sorted((v for v, key in zip(distinct, keys, strict=True) if key is not None), key=str)
    wanted: list[Any] = [1.0]
    if event_value is not None:
        several = isinstance(event_value, list | tuple | set | np.ndarray)
        wanted = [plain(value) for value in event_value] if several else [plain(event_value)]
        unmatched = [x for x in wanted if _canonical(x) is None or _canonical(x) not in keys]
        if unmatched or not wanted:
            raise ValueError(
                f"event_value={(unmatched or [wanted])[0]!r} matches no row of {column.title}, "
                f"whose values are {listing(seen)}. Pass the one that marks an event."
            )
    elif any(unknown := [key not in (0, 1, None) for key in keys]):
        raise column.error(
            np.array([*unknown, False])[codes],
            "a value that is not 0/1, true/false or yes/no",
            f"The values are {listing(seen)}. Say which one marks an event with event_value=.",
        )
    marks = {_canonical(value) for value in wanted}
    missing = np.array([key is None for key in keys] + [True])[codes]
    flags = np.array([key in marks for key in keys] + [False])[codes]
    return flags, missing if missing.any() else None


def _canonical(value: Any) -> Any:
    """Return one key for all the spellings of a value, or None if it is blank."""
    if isinstance(value, str):
        value = value.strip().casefold()
        if not value or value in _WORDS:
            return _WORDS.get(value)
    number = as_number(value)
    if number is None:
        return value
    return None if math.isnan(number) else number
