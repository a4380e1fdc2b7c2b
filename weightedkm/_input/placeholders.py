"""Values that a data file uses to mean "unknown", such as 999, -9 or 1 January 1900."""

import numpy as np

from weightedkm._types import Array, Flags, Floats

# Each code, and how many times the size of every other value it must be to be suspect. The
# two-digit codes need a wider gap, since they are real ages and percentages too.
CODES = {
    **dict.fromkeys([97.0, 98.0, 99.0], 4),
    **{float(10**k - below): 2 for k in range(3, 10) for below in (1, 2, 3)},
    **{float(digit * k): 2 for k in range(3, 10) for digit in "78"},
    **dict.fromkeys([999.9, 999.99, 9999.9, 9999.99, 2.0**15 - 1, 2.0**16 - 1, 2.0**31 - 1], 2),
}
_SIGNED_CODES = {
    **CODES,
    **{-code: factor for code, factor in CODES.items()},
    **dict.fromkeys([-7.0, -8.0, -9.0], 4),
    -1.0: np.inf,
}
# A scale may start at -1, 0, 1. One with more values than this is taken for a count or an amount.
_LONGEST_SCALE = 10

# Dates are in days since 1970. These are day 0 of Excel, SAS, Stata, SPSS, Unix and SQL Server,
# and the usual entries for "unknown".
_EARLY_DATES = np.array(
    [
        *("1582-10-14", "1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01"),
        *("1901-01-01", "1904-01-01", "1960-01-01", "1969-12-31", "1970-01-01"),
    ],
    dtype="M8[D]",
).astype(float)
_FIRST_LATE_DATE = np.datetime64("2099-01-01").astype(float)
_DECADE = 3653


def placeholder_numbers(values: Array) -> Flags:
    """Mark the usual codes that lie far from all other values, or are the only negative ones."""
    # Three decimals undo the error of single precision in 999.9.
    ends = (round(float(end.reduce(values)), 3) for end in (np.fmin, np.fmax))
    if _SIGNED_CODES.keys().isdisjoint(ends):
        return np.zeros(len(values), dtype=bool)
    values = values.round(3)
    others = np.unique(values[~np.isin(values, list(_SIGNED_CODES)) & ~np.isnan(values)])
    largest = np.abs(others).max(initial=0)
    codes = [x for x, factor in _SIGNED_CODES.items() if largest and largest * factor < abs(x)]
    if len(others) > 1 and others[0] >= 0:
        starts_scale = others[0] == 0 and len(others) <= _LONGEST_SCALE
        codes += [x for x in _SIGNED_CODES if x < (-1 if starts_scale else 0)]
    return np.isin(values, codes)


def placeholder_dates(days: Floats, study_end: Floats | float = np.nan) -> Flags:
    """Mark the usual entries for an unknown date that lie over ten years from all other dates."""
    suspect: Flags = np.isin(np.floor(days), _EARLY_DATES) | (days >= _FIRST_LATE_DATE)
    if not suspect.any():
        return suspect
    others = days[~suspect & ~np.isnan(days)]
    if len(others) == 0:  # With no other date to go by, only more than a lifetime is far.
        return suspect & (days < study_end - 11 * _DECADE)
    far: Flags = (days < others.min() - _DECADE) | (days > others.max() + _DECADE)
    return far
