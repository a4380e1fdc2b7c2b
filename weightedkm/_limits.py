"""The largest sizes that are accepted, and the refusal of a larger one."""

import numpy as np

# Rows that an engine may return: one for each distinct time, group, cohort and outcome.
MOST_ENGINE_ROWS = 10_000_000
# Values taken from a range or an iterator, which can be endless.
MOST_GENERATED = 20_000_000
# Columns of a matrix, and the cells of a sparse one, which is made dense.
MOST_COLUMNS = 10_000
MOST_SPARSE_CELLS = 250_000_000
# Distinct values in a column of groups or cohorts, and in a status column.
MOST_LABELS = 1_000_000
MOST_STATUSES = 100_000
# Combinations of crossed columns, times the number of columns.
MOST_CROSSED = 10_000_000
# Past this sum of frequency weights, a float no longer counts single subjects.
MOST_SUBJECTS = 2**53
# Times and sampling weights, whose squares and products must stay within a float's range.
MOST_MAGNITUDE = 1e50
# Subjects in one simulated study, studies in one run, and subjects over all of them.
MOST_SIMULATED = 50_000_000
MOST_DRAWS = 1_000_000
MOST_SIMULATED_IN_ALL = 100_000_000_000
# Groups, or cohorts, whose covariance matrix is formed.
MOST_GROUPS = 5_000
# Levels in a screen; fewer if they average under two subjects; and levels times rows of counts.
MOST_LEVELS = 200_000
MOST_TINY_LEVELS = 2_000
MOST_SCREENING = 30_000_000_000
# Subjects to resample, resamples, and the product of the two and the horizons, which takes hours.
MOST_RESAMPLED = 10_000_000
MOST_RESAMPLES = 100_000_000
MOST_RESAMPLING = 2_000_000_000_000
# Horizons in a grid, and those times the rows of counts.
MOST_HORIZONS = 200
MOST_HORIZON_ROWS = 300_000_000
# Times at which a difference is tested, each by a pass over the counts.
MOST_TESTED_TIMES = 10_000
# Steps of a curve, for each of which lifelines finds a median by a pass over the curve.
MOST_CONDITIONAL_MEDIANS = 100_000
# For lifelines' Cox model, which takes up to about a minute at one of these. Each stratum has its
# own event times.
MOST_FOR_COX = {
    "groups": 100,
    "strata": 1_000,
    "pairs of an event and a group": 10_000_000,
    "pairs of an event time and a group": 400_000,
    "pairs of an event time and a row, with delayed entry,": 1_000_000_000,
}
# Values in a table of curves by time, which take 1.6 GB.
MOST_TABLE_VALUES = 200_000_000
# Cells times rows, for the intervals of a whole curve with clusters. They take about a minute.
MOST_CLUSTERED_WORK = 300_000_000
# For net survival: cells times days of follow-up; the memory that each takes in a curve with its
# intervals, as measured; and the years of one subject.
MOST_CELL_DAYS, BYTES_A_CELL_DAY = 20_000_000, 200
MOST_YEARS_FOLLOWED = 130
# A life table's rates, which take 800 MB.
MOST_RATES = 100_000_000
# One hazard a year. A table that closes with a chance of dying of 0.999999 has 14, and codes for a
# missing rate start at 99.
MOST_RATE = 50


def require_within(size: float, limit: float, what: str, remedy: str) -> None:
    """Refuse a size above its limit. `what` names the size, and `remedy` the likely mistake."""
    if size > limit:
        raise ValueError(f"{what} is {_spelled(size)}; the limit is {_spelled(limit)}. {remedy}")


def require_memory(n_bytes: int, what: str, remedy: str) -> None:
    """Refuse work for which the system would not grant the memory, before it starts."""
    try:
        np.empty(n_bytes, np.uint8)  # Never written to, so it costs nothing.
    except MemoryError:
        message = f"{what} need about {n_bytes / 1e9:.1f} GB, which is not available. {remedy}"
        raise MemoryError(message) from None


def _spelled(size: float) -> str:
    return f"{int(size):,}" if size < 1e20 or isinstance(size, int) else f"{size:.3g}"
