"""Make new count tables from old ones: pooled, stacked, or with one group taken out."""

from typing import Any

import numpy as np

from weightedkm._core.counts import CountTable
from weightedkm._core.tabulate import assemble, drop_unused, sort_and_merge
from weightedkm._types import Label


def pool(table: CountTable, *, groups: bool = False, cohorts: bool = False) -> CountTable:
    """Merge the groups, the cohorts or both."""
    group_labels = ("all",) if groups else table.group_labels
    cohort_labels = ("all",) if cohorts else table.cohort_labels
    cell = table.group * (not groups) * len(cohort_labels) + table.cohort * (not cohorts)
    counted = sort_and_merge(table.to_rows(cell), table.time, table.sums)
    return assemble(*counted, group_labels, cohort_labels)


def stack(first: CountTable, second: CountTable) -> CountTable:
    """Join two one-group tables that share their cohort codes."""
    others = second.sums
    sums: dict[str, Any] = {
        name: np.concatenate([values, others[name]]) for name, values in first.sums.items()
    }
    cohort, labels = drop_unused(np.concatenate([first.cohort, second.cohort]), first.cohort_labels)
    return CountTable(
        (*first.group_labels, *second.group_labels),
        labels,
        np.concatenate([first.group, second.group + 1]),
        cohort,
        np.concatenate([first.offsets, second.offsets[1:] + first.offsets[-1]]),
        np.concatenate([first.time, second.time]),
        **sums,
    )


def subtract(whole: CountTable, part: CountTable, label: Label) -> CountTable:
    """Take one group out of the table that pools all groups."""
    rows = np.concatenate(
        [
            whole.offsets[cohort] + whole.time[whole.spans[cohort]].searchsorted(part.time[span])
            for cohort, span in zip(part.cohort, part.spans, strict=True)
        ]
    )
    sums: dict[str, Any] = {name: values.copy() for name, values in whole.sums.items()}
    for name, values in part.sums.items():
        sums[name][rows] -= values
    occupied = np.any([values > 0 for values in sums.values()], axis=0)
    if whole.has_sampling_weights:
        # Fractional weights can leave rounding residue where nobody is left.
        for heads, weights, squares in (
            ("event_subjects", "events", "event_squares"),
            ("censored_subjects", "censored", "censored_squares"),
        ):
            sums[weights] *= sums[heads] > 0
            sums[squares] *= sums[heads] > 0
        occupied = sums["event_subjects"] + sums["censored_subjects"] > 0
    kept = occupied.nonzero()[0]
    offsets = kept.searchsorted(whole.offsets)
    cells = np.diff(offsets).nonzero()[0]
    return CountTable(
        (label,),
        whole.cohort_labels,
        whole.group[cells],
        whole.cohort[cells],
        np.append(offsets[cells], len(kept)),
        whole.time[kept],
        **{name: values[kept] for name, values in sums.items()},
    )
