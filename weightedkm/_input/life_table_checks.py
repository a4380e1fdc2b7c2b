"""Check that a life table's hazards could be those of a human population."""

from collections.abc import Callable

import numpy as np

from weightedkm import _limits
from weightedkm._cautions import Caution
from weightedkm._input.columns import Column
from weightedkm._input.life_table_axes import Axis
from weightedkm._types import Flags, Floats, Integers
from weightedkm.exceptions import CodingWarning

# No population has a hazard this high before the age of 90, where about 0.2 a year is usual.
_MOST_BEFORE_90 = 1.5
# Populations lie within a factor of ten of `_usual_hazard`. A rate in percent is 100 times too
# high, and one by the day 365 times too low, so these bounds on the ratio lie between.
_LEAST_RATIO, _MOST_RATIO = 0.03, 20
# Wars and famines have raised the hazards of the young far more than that, but not above this.
_MOST_IN_A_CRISIS = 0.3
# After early childhood, a hazard above 2% never falls to a fifth from one age to the next.
_SUBSTANTIAL, _STEEP_FALL = 0.02, 5
_TOO_LOW = (
    "far below any population's. Pass a hazard a year as hazard=: multiply one by the month by 12, "
    "and one by the day, as in R's rate tables, by 365.25."
)
_OUT_OF_ORDER = (
    "and under a fifth of that at the next age. Check that each rate is in the row of its own age: "
    "sorting ages as text puts 10 before 2."
)


def check_plausible(
    column: Column, kind: str, rates: Floats, ages: Axis, describe: Callable[[int, int, int], str]
) -> None:
    """Compare the level of the hazards, and their rise with age, with those of populations.

    What is impossible is refused, and what is doubtful gets a warning. Both name a row.
    `rates` is by stratum, age group and period, and `describe` names one such cell. `kind` says
    what the column was taken to hold.
    """

    def found(flags: Flags) -> str:
        cell = np.unravel_index(flags.argmax(), rates.shape)
        where = describe(*map(int, cell))
        return f"{column.title} gives a hazard of {rates[cell]:.3g} a year at {where}"

    starts = ages.starts
    age = (starts + ages.widths / 2)[starts < 90]
    young, too_high = rates[:, : len(age)], rates > _MOST_BEFORE_90
    too_high[:, len(age) :] = False
    doubts = [(too_high, f"far above any population's. Correct it, or check that it is {kind}.")]
    if len(age):
        # Each stratum and year is judged by its median ratio to the law, from 40 if possible.
        ratios = young / _usual_hazard(age)[:, None]
        ratio = np.median(ratios[:, age >= 40] if age[-1] >= 40 else ratios, 1, keepdims=True)
        shown = (np.arange(len(starts)) == abs(age - 60).argmin())[:, None]
        first, last = young[:, [np.argmax(age >= min(20, age[-1]))]], young[:, -1:]
        high = ratio > _MOST_RATIO
        if (falls := (first > 0.5) & (last < first)).any():
            other = "death= or hazard=" if column.argument == "survival" else "survival="
            raise ValueError(
                f"{found(falls & shown)}, and it falls with age, so the column is not {kind}. "
                f"Pass it as {other} if that is what it holds, or choose another column."
            )
        if (scaled := high & too_high.any(axis=1, keepdims=True)).any():
            scale = min((100, 1000, 100_000), key=lambda x: abs(np.log(ratio[scaled][0] / x)))
            raise ValueError(
                f"{found(scaled & shown)}, far above any population's. Where it is a rate per "
                f"{scale:,}, divide it by {scale:,}. If it counts deaths, divide it by the "
                "person-years."
            )
        if (daily := (ratio > 0) & (ratio < _LEAST_RATIO)).any():
            raise ValueError(f"{found(daily & shown)}, {_TOO_LOW}")
        # One rate for everybody, even 0, is a deliberate simplification.
        if np.ptp(rates) > 0:
            too_high |= high & shown
            spikes = (ratios > _MOST_RATIO) & (young > _MOST_IN_A_CRISIS)
            too_high[:, : len(age)] |= spikes & (age >= 5)[:, None]
            margins = young / _least_hazard(age)[:, None]
            margin = np.median(margins[:, age > age[-1] - 10], 1, keepdims=True)
            none = "and at most other ages. If 0 stands for unknown, fill in or drop that part."
            doubts.append(((ratio == 0) & (rates == 0), none))
            doubts.append(((ratio > 0) & (margin < 1) & shown, _TOO_LOW))
    if (impossible := rates > _limits.MOST_RATE).any():
        raise ValueError(
            f"{found(impossible)}; the limit is {_limits.MOST_RATE}. If it is a code for "
            "unknown, put in the rate of the age before."
        )
    doubts.append((_falls_steeply(rates, starts), _OUT_OF_ORDER))
    for flags, doubt in doubts:
        if flags.any():
            Caution(CodingWarning, f"{found(flags)}, {doubt}").warn()


def _usual_hazard(age: Floats) -> Floats:
    """Return a rough Gompertz-Makeham law: 1% a year at 60, doubling every eight years."""
    return 0.0005 + 0.01 * 2 ** ((age - 60) / 8)


def _falls_steeply(rates: Floats, starts: Integers) -> Flags:
    """Flag the ages after which a stratum's hazard falls steeply, in its median over the years."""
    typical = np.median(rates, axis=2, keepdims=True)
    now, then, age = typical[:, :-1], typical[:, 1:], starts[:-1, None]
    # Few deaths make the rates of the oldest erratic, or 0, but never small.
    falls = (now > _SUBSTANTIAL) & (then > 0) & (then < now / _STEEP_FALL)
    falls &= (age >= 5) & ((age < 80) | (then < _SUBSTANTIAL))
    return np.pad(falls, [(0, 0), (0, 1), (0, 0)]) & (rates >= typical)


def _least_hazard(age: Floats) -> Floats:
    """Return about half the lowest hazard of any population: 2.5% at 85, doubling every five years.

    Populations differ least in old age, so this tells a rate by the month from a low yearly one.
    """
    return 0.025 * 2 ** ((age - 85) / 5)
