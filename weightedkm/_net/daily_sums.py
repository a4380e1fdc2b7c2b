"""The sums of the subjects' weights w(t) on each day, with no matrix of subjects by days.

w(t) = exp(integral from 0 to t of the population's hazard) is one over a subject's expected
survival. That hazard changes only at a birthday or a new year. On a piece of follow-up between
two of those, with the hazard h and the middle m, let x = -h m. Then to the third order in t - m,

    w(t) = w(m) exp(h (t - m))
         = w(m) [1 + (x + h t) + (x + h t)^2 / 2 + (x + h t)^3 / 6]
         = w(m) [(1 + x + x^2/2 + x^3/6) + (1 + x + x^2/2) h t + (1 + x) (h t)^2 / 2 + (h t)^3 / 6].

A sum of cubics in t is a cubic. So each piece adds its four coefficients on its first day, in place
of those of the piece before, and a running sum over the days gives the coefficients of the total.
That serves the days strictly between entry and exit. The weights on those two days are summed as
they are.
"""

import numpy as np

from weightedkm._compiler import compiled
from weightedkm._types import DAYS_A_YEAR, Array, Floats

# A piece is split if it would hold more hazard than this. Then |h (t - m)| is at most 0.1, and the
# cubic is good to 0.1^4 / 24 = 4e-6.
_MOST_HAZARD = 0.2

# The columns of `changes`: by how much each sum over those between entry and exit changes that day.
# w^2 is taken at the middle of its piece, since only a warning depends on it.
CONSTANT, LINEAR, QUADRATIC, CUBIC, SQUARES, HAZARD, SUBJECTS = _CHANGES = range(7)
# The columns of `ends`: sums over those who enter, die, or leave in any way that day.
ENTRY_W, DEATH_W, DEATH_SQUARES, EXIT_W, EXIT_SQUARES, EXIT_HAZARD = _ENDS = range(6)


def sum_by_day(subjects: Array, columns: tuple[Array | None, ...], n_days: int) -> Floats:
    """Return some subjects' `DailySums`, by measure and day. `columns` are `_add_subjects`'s."""
    changes, ends = np.zeros((n_days, len(_CHANGES))), np.zeros((n_days, len(_ENDS)))
    _add_subjects(subjects, changes, ends, *columns)  # type: ignore[arg-type]
    between, ends, t = changes.cumsum(axis=0).T, ends.T, np.arange(n_days)
    # With nobody left, a running sum holds only rounding errors.
    between *= between[SUBJECTS] > 0
    staying = between[CONSTANT] + t * (
        between[LINEAR] + t * (between[QUADRATIC] + t * between[CUBIC])
    )
    at_risk, day_before = staying + ends[EXIT_W], np.roll(staying + ends[ENTRY_W], 1)
    squares, hazard = between[SQUARES] + ends[EXIT_SQUARES], between[HAZARD] + ends[EXIT_HAZARD]
    # On day 0 everyone without delayed entry is at risk, with weight 1.
    day_before[0] = at_risk[0] = squares[0] = ends[ENTRY_W, 0] + ends[EXIT_W, 0]
    hazard[0] = 0.0
    return np.array([at_risk, day_before, ends[DEATH_W], ends[DEATH_SQUARES], squares, hazard])


@compiled
def _small_exp(x: float) -> float:
    """Return exp(x) to 2e-9 for x up to 0.1, several times as fast as the library's."""
    return 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))


@compiled
def _add_subjects(
    subjects: Array,
    changes: Floats,
    ends: Floats,
    entry: Array,
    exit_day: Array,
    died: Array,
    repeats: Floats | None,
    age: Floats,
    year: Floats,
    stratum: Array,
    rates: Floats,
) -> None:
    """Add some subjects into `changes` and `ends`. Times and `rates` are in days.

    `age` and `year` are those at time 0, counted from the first of the life table. A subject has
    two pieces a year, and one more for each `_MOST_HAZARD` of their cumulative hazard. Ctrl-C does
    not stop compiled code, so the caller must bound both the years and the rates.
    """
    n_ages, n_years = rates.shape[1:]
    for i in subjects:
        # Unsigned, so that the indices need no check for counting from the end.
        key, count = np.uint64(stratum[i]), 1.0 if repeats is None else repeats[i]
        first, last = entry[i], exit_day[i]
        attained, calendar = int(np.floor(age[i])), int(np.floor(year[i]))
        birthday = (attained + 1 - age[i]) * DAYS_A_YEAR
        new_year = (calendar + 1 - year[i]) * DAYS_A_YEAR
        time, end, w, w_at_entry, h = 0.0, float(last), 1.0, 1.0, 0.0
        # What the subject's latest piece has added to the columns from CONSTANT to HAZARD.
        added = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        while time < end:
            row, column = min(max(attained, 0), n_ages - 1), min(max(calendar, 0), n_years - 1)
            h, stop = rates[key, np.uint64(row), np.uint64(column)], min(birthday, new_year, end)
            if h * (stop - time) > _MOST_HAZARD:
                stop = time + _MOST_HAZARD / h
            if first and time < first <= stop:
                w_at_entry = w * np.exp(h * (first - time))
            # w(m) / w(time), which is also w(stop) / w(m).
            growth = _small_exp(0.5 * h * (stop - time))
            day = max(int(time), first) + 1
            if day < last and day <= stop:
                middle, x = count * w * growth, -0.5 * h * (time + stop)
                constant = middle * (1 + x * (1 + x * (0.5 + x * (1 / 6))))
                linear = middle * h * (1 + x * (1 + 0.5 * x))
                quadratic = middle * h * h * (1 + x) * 0.5
                cubic = middle * h * h * h * (1 / 6)
                squares, hazard, at = middle * w * growth, count * h, np.uint64(day)
                changes[at, CONSTANT] += constant - added[CONSTANT]
                changes[at, LINEAR] += linear - added[LINEAR]
                changes[at, QUADRATIC] += quadratic - added[QUADRATIC]
                changes[at, CUBIC] += cubic - added[CUBIC]
                changes[at, SQUARES] += squares - added[SQUARES]
                changes[at, HAZARD] += hazard - added[HAZARD]
                added = (constant, linear, quadratic, cubic, squares, hazard)
            time, w = stop, w * growth * growth
            is_birthday, is_new_year = stop >= birthday, stop >= new_year
            attained, birthday = attained + is_birthday, birthday + is_birthday * DAYS_A_YEAR
            calendar, new_year = calendar + is_new_year, new_year + is_new_year * DAYS_A_YEAR
        for term, value in enumerate(added):
            changes[last, term] -= value
        if last > first + 1:
            changes[first + 1, SUBJECTS] += count
            changes[last, SUBJECTS] -= count
        ends[first, ENTRY_W] += count * w_at_entry * (last > first)
        ends[last, DEATH_W] += count * w * died[i]
        ends[last, DEATH_SQUARES] += count * w * w * died[i]
        ends[last, EXIT_W] += count * w
        ends[last, EXIT_SQUARES] += count * w * w
        ends[last, EXIT_HAZARD] += count * h
