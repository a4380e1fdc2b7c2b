"""The rule for times that differ by rounding error only."""

from typing import TypeVar

import numpy as np

from weightedkm._types import BLOCK, Floats

# Wide enough for one day written as a difference of decimal years.
_TOLERANCE = 1e-10

_Time = TypeVar("_Time", float, Floats, float | Floats)


def just_after(time: _Time) -> _Time:
    """Return the latest time that counts as tied with `time`."""
    return time * (1 + _TOLERANCE)


def just_before(time: _Time) -> _Time:
    """Return the earliest time that counts as tied with `time`."""
    return time * (1 - _TOLERANCE)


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
    merged = time.copy()
    snap(merged, *near_ties(time))
    return merged


def snap(time: Floats, low: Floats, high: Floats, *, is_sorted: bool = False) -> None:
    """Move, in place, each time that lies in a run to the run's smallest value."""
    if len(low) == 0:
        return
    if is_sorted and len(low) < len(time):
        # Looking up the few runs among the times beats looking up every time among the runs.
        starts = time.searchsorted(low, side="right")
        counts = time.searchsorted(high, side="right") - starts
        rows = np.arange(counts.sum()) + (starts + counts - counts.cumsum()).repeat(counts)
        time[rows] = low.repeat(counts)
    else:
        run = low.searchsorted(time, side="right") - 1
        rows = ((time <= high[run]) & (run >= 0)).nonzero()[0]
        time[rows] = low[run[rows]]
