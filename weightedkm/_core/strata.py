"""Which of several cohort columns is borrowed across, and the strata that the others make.

See "Borrowing within strata" in docs/method.md.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from weightedkm._core.counts import CountTable
from weightedkm._core.kaplan_meier import cell_curves
from weightedkm._core.tabulate import regroup
from weightedkm._types import Floats, Integers

# Sums that differ by less than this share of the larger are tied.
_TIED = 1e-9


def _codes(values: Iterable[Hashable]) -> Integers:
    codes: dict[Hashable, int] = {}
    return np.array([codes.setdefault(x, len(codes)) for x in values], dtype=np.intp)


def strata_across(labels: Sequence[Any], column: int | None) -> Integers | None:
    """Give each cohort a code for its values in the other columns.

    Return None if that changes nothing: with one stratum, or with one cohort in each.
    """
    if column is None:
        return None
    strata = _codes(label[:column] + label[column + 1 :] for label in labels)
    return strata if 0 < strata.max() < len(labels) - 1 else None


def most_unobserved_column(table: CountTable, n_columns: int) -> int | None:
    """Return the column that alone leaves the most area unobserved, or None if there is a tie.

    That area is the sum over the column's levels of q S (end - last), where q is a level's share,
    S the last value of its Kaplan-Meier curve, and `last` its last time. The groups are pooled. If
    the curve falls to 0, as it does after a death that is reported late, S is its `unknown_mass`.

    A curve costs a sort, but S is at most 1. So the terms are found in the order of their bounds,
    and only until the rest could not change the answer.
    """
    last_times, labels = table.time[table.last_rows], table.cohort_labels
    levels, bounds = [], []
    for column in range(n_columns):
        level = _codes(label[column] for label in labels)[table.cohort]  # type: ignore[index]
        last = np.zeros(level.max() + 1)
        np.maximum.at(last, level, last_times)
        levels.append(level)
        bounds.append(np.bincount(level, table.cell_weights) * (last.max() - last))
    # From the largest bound down: the first 1, 8, 64 and so on, and then all that are left.
    ordered = np.sort(np.concatenate(bounds))[::-1]
    sums, count = np.zeros(n_columns), 1
    while any(x.any() for x in bounds):
        least = ordered[count - 1] if count < len(ordered) else 0.0
        for column, (level, bound) in enumerate(zip(levels, bounds, strict=True)):
            if (chosen := (bound >= least) & (bound > 0)).any():
                codes = np.where(chosen, chosen.cumsum() - 1, -1)[level]
                sums[column] += bound[chosen] @ _unknown_mass(table, codes)
                bound[chosen] = 0.0
        leader = int(sums.argmax())
        highest = np.delete(sums + [x.sum() for x in bounds], leader).max()
        if highest < (1 - _TIED) * sums[leader]:
            return leader
        count *= 8
    return None


def _unknown_mass(table: CountTable, codes: Integers) -> Floats:
    """Pool the cells that have the same code, leaving out -1, and return each pool's S."""
    cells = replace(table, group=np.arange(len(codes)), records=None)
    return cell_curves(regroup(cells, codes, range(codes.max() + 1), cohorts=True)).unknown_mass()
