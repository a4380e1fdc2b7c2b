"""Durations and entry times: their unit, their precision and their rounding."""

from dataclasses import dataclass, replace

import numpy as np

from weightedkm import _limits
from weightedkm._cautions import Caution
from weightedkm._input.columns import Column
from weightedkm._input.numbers import (
    Numbers,
    TimeUnit,
    is_single,
    period_unit,
    read_numbers,
    read_unit,
)
from weightedkm._input.placeholders import CODES, placeholder_numbers
from weightedkm._input.request import Request
from weightedkm._input.scalars import read_time
from weightedkm._naming import time_text
from weightedkm._ties import as_written, just_after, round_times
from weightedkm._types import Array, Flags


@dataclass(frozen=True, eq=False)
class FollowUpTimes:
    """The times of each row, in one unit."""

    time: Array
    entry: Array | None
    unit: TimeUnit
    resolution: float | None
    missing: list[tuple[Column, Flags | None]]
    cautions: list[Caution]


def read_follow_up(durations: Column, entries: Column | None, request: Request) -> FollowUpTimes:
    """Read the durations and any entry times."""
    ends = read_numbers(durations)
    default = period_unit(durations) if ends.in_days else None
    unit, step = read_unit(request.time_unit, default), None
    if request.time_resolution is not None:
        step = read_time("time_resolution", request.time_resolution, unit)
    cautions: list[Caution] = []
    time, single = _in_unit(durations, ends, unit, step, cautions)
    if single is not None:
        unit = replace(unit, single=np.unique(single))
    if entries is None:
        return FollowUpTimes(time, None, unit, step, [(durations, ends.missing)], cautions)

    starts = read_numbers(entries)
    if starts.in_days != ends.in_days:
        raise ValueError(
            "One of durations and entry holds timedeltas and the other plain numbers, whose unit "
            "is unknown. Give both in the same form."
        )
    entry = unit.matched(_in_unit(entries, starts, unit, step, cautions)[0])
    entries.refuse(
        (entry > 0) & (just_after(entry) >= time),
        "an entry that is not before the duration, which leaves no time at risk",
        "Measure both from the same origin, and drop or correct those rows"
        + ("." if step is None else ", or use a finer time_resolution."),
    )
    missing = [(durations, ends.missing), (entries, starts.missing)]
    return FollowUpTimes(time, entry, unit, step, missing, cautions)


def _in_unit(
    column: Column, numbers: Numbers, unit: TimeUnit, step: float | None, cautions: list[Caution]
) -> tuple[Array, Array | None]:
    """Return the times, and their stored form if that had single precision."""
    what, remedy = f"{column.title}: the largest value", "Is it a code for a missing value?"
    _limits.require_within(numbers.highest, _limits.MOST_MAGNITUDE, what, remedy)
    times = unit.from_days(column.argument, numbers.values) if numbers.in_days else numbers.values
    single = None if numbers.in_days else _in_single_precision(column, times)
    if (
        round(numbers.highest, 3) in CODES
        and (suspect := placeholder_numbers(numbers.values)).any()
    ):
        largest = time_text(np.fmax.reduce(numbers.values[~suspect]))
        problem = f"a usual code for an unknown time, far above the next largest value, {largest}"
        remedy = "It is taken as a time. If it is a code, make it a missing value."
        cautions.append(column.caution(suspect, problem, remedy))
    if step is not None:
        return round_times(times, step, single=is_single(column.values)), None
    return (times, None) if single is None else (as_written(single), single)


def _in_single_precision(column: Column, times: Array) -> Array | None:
    """Return fractional times in single precision, if that is how they are or were once held."""
    if times.dtype.kind != "f":
        return None
    if is_single(column.values):
        return np.asarray(column.values)
    with np.errstate(over="ignore"):
        for part in (times[-4:], times):
            single = part.astype(np.float32)
            if not ((single == part) | np.isnan(part)).all():
                return None
    # Halves and quarters are exact in any precision. Only rounding fills the last bits.
    return single if ((single.view(np.uint32) & 15 > 0) & (times % 1 > 0)).any() else None
