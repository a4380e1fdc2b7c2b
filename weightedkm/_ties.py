"""The rule for times that differ by rounding error only."""

from typing import Any, TypeVar

import numpy as np

from weightedkm._types import BLOCK, Array, Floats

# Wide enough for one day written as a difference of decimal years.
_TOLERANCE = 1e-10
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])

_Time = TypeVar("_Time", float, Floats, float | Floats)


def just_after(time: _Time) -> _Time:
    """Return the latest time that counts as tied with `time`."""
    return time * (1 + _TOLERANCE)


def just_before(time: _Time) -> _Time:
    """Return the earliest time that counts as tied with `time`."""
    return time * (1 - _TOLERANCE)


def as_written(values: Array) -> Floats:
    """Widen floats to double precision, as the decimals that they were stored from.

    A plain cast would turn the single-precision 0.3 into 0.30000001, which lies after 0.3.
    """
    wide = values.astype(float)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return wide
    digits, narrow, flat = np.finfo(values.dtype).precision, values.ravel(), wide.ravel()
    for start in range(0, len(flat), BLOCK):
        rows = slice(start, start + BLOCK)
        exact = flat[rows].copy()
        with np.errstate(all="ignore"):
            magnitude = np.floor(np.log10(np.abs(exact))).astype(np.intp)
            # The type always keeps `digits` digits, and often one more. The shorter form wins.
            for kept in (digits + 1, digits):
                scale = _POWERS_OF_TEN.take(kept - 1 - magnitude, mode="clip")
                decimal = np.rint(exact * scale) / scale
                np.copyto(flat[rows], decimal, where=decimal.astype(values.dtype) == narrow[rows])
    return flat.reshape(values.shape)


def round_times(times: Any, step: float, floor: Any = np.floor, *, single: bool = False) -> Any:
    """Round to the nearest multiple of `step`, halves upward, alike in NumPy and every engine.

    A time that is tied with a half is a half. `single` says that it was held in single precision.
    """
    steps = times * (1 / step)
    slack = (steps * (2.0**-24 if single else _TOLERANCE)).clip(0.0, 0.001)
    return floor(steps + slack + 0.5) * step


def near_ties(time: Floats) -> tuple[Floats, Floats]:
    """Return the smallest and largest value of each run of times that are tied but not equal."""
    ordered, found = np.sort(time), []
    for start in range(0, len(ordered), BLOCK):
        block = ordered[start : start + BLOCK + 1]
        earlier, later = block[:-1], block[1:]
        found.append(start + ((later <= just_after(earlier)) & (later != earlier)).nonzero()[0])
    near = np.concatenate(found)
    low, high = ordered[near], ordered[near + 1]
    if len(near) < 2:
        return low, high
    joined = (low[1:] == high[:-1]).nonzero()[0]
    return np.delete(low, joined + 1), np.delete(high, joined)


def merge_near_ties(time: Floats) -> Floats:
    """Give each run of tied times its smallest value, keeping the order of the rows."""
    low, high = near_ties(time)
    if len(low) == 0:
        return time.copy()
    run = low.searchsorted(time, side="right") - 1
    return np.where((run >= 0) & (time <= high[run]), low[run], time)


def snap(ordered: Floats, low: Floats, high: Floats) -> None:
    """Do the same in place to sorted times, given the runs of `near_ties`."""
    if len(low) > len(ordered):
        # Only the runs that these times can lie in are worth looking up.
        kept = np.unique(low.searchsorted(ordered, side="right")) - 1
        low, high = low[kept], high[kept]
    if len(low):
        starts = ordered.searchsorted(low, side="right")
        counts = ordered.searchsorted(high, side="right") - starts
        rows = np.arange(counts.sum()) + (starts + counts - counts.cumsum()).repeat(counts)
        ordered[rows] = low.repeat(counts)
