"""The International Cancer Survival Standards: age groups and their weights."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from weightedkm._cautions import Caution
from weightedkm._input.columns import as_column, listing
from weightedkm._input.matching import read_ages
from weightedkm._types import ColumnLike
from weightedkm.exceptions import CohortWarning

_GROUPS = ("15-44", "45-54", "55-64", "65-74", "75+")
_LOWER_BOUNDS = (15, 45, 55, 65, 75)
# Corazziari, Quinn and Capocaccia (2004).
_WEIGHTS = {
    1: (0.07, 0.12, 0.23, 0.29, 0.29),
    2: (0.28, 0.17, 0.21, 0.20, 0.14),
    3: (0.60, 0.10, 0.10, 0.10, 0.10),
}


def icss(
    ages: ColumnLike, standard: Literal[1, 2, 3] = 1
) -> tuple[pd.Series | pd.Categorical, dict[str, float]]:
    """Group ages at diagnosis, and weight the groups by an International Cancer Survival Standard.

    Pass the groups to ``fit`` as `cohorts`, and the weights to the estimator as `prevalence`.

    Parameters
    ----------
    ages : array-like of shape (n_rows,)
        Age at diagnosis in years, or as a timedelta.
    standard : {1, 2, 3}, default 1
        1 for cancers whose incidence rises with age, which is most of them; 2 for those whose
        incidence changes little with age; 3 for those mainly of young adults.

    Returns
    -------
    groups : Series or Categorical
        Ordered categories "15-44", "45-54", "55-64", "65-74" and "75+". A pandas Series gives a
        Series with its index. The standards are for adults, so an age under 15 gets a warning and,
        like a missing age, no group. Drop the children first.
    weights : dict
        The weight of each of the five groups. They sum to 1.

    References
    ----------
    Corazziari, I., Quinn, M. and Capocaccia, R. (2004). Standard cancer patient population for
    age standardising survival ratios. European Journal of Cancer 40, 2307-2316.

    Examples
    --------
    >>> groups, weights = icss([31, 54.9, 55, 70, 88], 1)
    >>> list(groups)
    ['15-44', '45-54', '55-64', '65-74', '75+']
    >>> weights
    {'15-44': 0.07, '45-54': 0.12, '55-64': 0.23, '65-74': 0.29, '75+': 0.29}
    """
    if isinstance(standard, bool) or standard not in tuple(_WEIGHTS):
        raise ValueError(f"standard is {standard!r}. Choose 1, 2 or 3.")
    if isinstance(ages, str):
        raise TypeError(f"ages is {ages!r}. Pass the column itself, as in df[{ages!r}].")
    column = as_column("ages", ages)
    years = read_ages(column)
    codes = np.where(np.isnan(years), -1, np.digitize(years, _LOWER_BOUNDS) - 1)
    if not (codes >= 0).any():
        raise ValueError(
            f"{column.title} has no age of 15 or more, and the standards are for adults. Give "
            "ages in years, not the codes of age groups."
        )
    if (children := years < _LOWER_BOUNDS[0]).any():
        message = (
            f"{column.describe(children, 'an age under 15, which the standards do not cover')} "
            "They get no group. Drop those rows before calling icss or, to count them with the "
            "youngest adults, pass numpy.maximum(ages, 15)."
        )
        Caution(CohortWarning, message).warn()
    sizes = np.bincount(codes[codes >= 0], minlength=len(_GROUPS))
    if not sizes.all():
        Caution(CohortWarning, _empty_groups_message(sizes.tolist())).warn()
    groups = pd.Categorical.from_codes(codes, _GROUPS, ordered=True)
    weights = dict(zip(_GROUPS, _WEIGHTS[standard], strict=True))
    if column.index is None:
        return groups, weights
    return pd.Series(groups, column.index, name="age_group"), weights


def standard_number(weights: dict[Any, float]) -> int | None:
    """Tell which of the standards has these age groups and weights, if one does."""
    given = [weights.get(x, np.nan) for x in _GROUPS]
    return next((k for k, x in _WEIGHTS.items() if np.allclose(given, x)), None)


def _empty_groups_message(sizes: list[int]) -> str:
    empty = [k for k, size in enumerate(sizes) if not size]
    occupied = [k for k, size in enumerate(sizes) if size]
    nearest = [min(occupied, key=lambda j: abs(j - k)) for k in empty]
    merges = "; ".join(
        f"weights[{_GROUPS[j]!r}] += weights.pop({_GROUPS[k]!r})"
        for k, j in zip(empty, nearest, strict=True)
    )
    return (
        f"Nobody is aged {listing([_GROUPS[k] for k in empty])}, so survival cannot be "
        "standardised with these weights. Merge each empty group with its neighbour, and report "
        f"that you did: {merges}"
    )
