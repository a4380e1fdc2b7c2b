"""The rule for times that differ by rounding error only."""

from typing import TypeVar

import numpy as np

from weightedkm._types import Floats

# Wide enough for one day written as a difference of decimal years.
_TOLERANCE = 1e-10

_Time = TypeVar("_Time", float, Floats)


def just_after(time: _Time) -> _Time:
    """Return the latest time that counts as tied with `time`."""
    return time * (1 + _TOLERANCE)


def just_before(time: _Time) -> _Time:
    """Return the earliest time that counts as tied with `time`."""
    return time * (1 - _TOLERANCE)


def merge_near_ties(time: Floats) -> Floats:
    """Give each run of tied times its smallest value, keeping the order of the rows."""
    ordered = np.sort(time)
    earlier, later = ordered[:-1], ordered[1:]
    near = np.flatnonzero((later <= just_after(earlier)) & (later != earlier))
    if near.size == 0:
        return time
    low, high = earlier[near], later[near]
    opens = np.append(True, low[1:] != high[:-1])
    run_low, run_high = low[opens], high[np.append(opens[1:], True)]
    run = np.searchsorted(run_low, time, side="right") - 1
    inside = np.flatnonzero((time <= run_high[run]) & (run >= 0))
    merged = time.copy()
    merged[inside] = run_low[run[inside]]
    return merged
