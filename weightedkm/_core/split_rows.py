"""Recognise a subject whose follow-up is split over several rows."""

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.sorting import opens_run
from weightedkm._core.tabulate import Links
from weightedkm._ties import merge_near_ties
from weightedkm._types import Array, Flags, Floats
from weightedkm.exceptions import CodingWarning

# Real late entries meet a censoring only by chance, which coarse times make common. So most must
# do so, and without clusters to narrow the match nearly all. A handful can meet by chance anyway.
_SUSPECT_SHARE = {True: 0.5, False: 0.9}
_FEWEST_SUSPECTS = 5


def link_rows(
    time: Array,
    entry: Array,
    status: Array,
    cell: Array,
    cluster: Array | None,
    weight: Floats | None,
) -> tuple[Links | None, tuple[Caution, ...]]:
    """Find the rows that continue another, so that a subject counts once in the prevalences.

    A cluster's rows in one cell are one subject if no such rows overlap anywhere. Where clusters
    hold several subjects, rows are joined only if every late entry takes up a censored row.
    """
    if not (late := entry > 0).any():
        return None, ()
    entry, time = np.split(merge_near_ties(np.append(entry, time).astype(float)), 2)
    censored = status == 0
    keys = [cell] if cluster is None else [cell, cluster]
    takes_up = _match(keys, time, censored, entry, late)[1]
    if cluster is None:
        return None, _suspect(takes_up, late, clustered=False)

    order = np.lexsort([entry, cluster])
    follows, overlaps = _follows(order, [cluster], time, entry)
    if not overlaps and (cell[order][1:] != cell[order][:-1])[follows[order][1:]].any():
        raise ValueError(
            "Each cluster's rows follow one another in time, as one subject's do, but some change "
            "group or cohort on the way. Groups and cohorts must be fixed at entry: use each "
            "subject's first value, or start the clock at a landmark time."
        )
    order = np.lexsort([entry, *keys])
    returning, overlaps = _follows(order, keys, time, entry)
    cautions: tuple[Caution, ...] = ()
    if overlaps:
        if not takes_up[late].all():
            return None, _suspect(takes_up, late, clustered=True)
        returning = takes_up
    elif n_later := np.count_nonzero(returning[order][1:] & ~censored[order][:-1]):
        message = (
            f"{n_later:,} rows follow an event of the same subject. A curve of recurrent events "
            "is no survival curve."
        )
        cautions = (
            Caution(CodingWarning, message, "Keep each subject's rows up to the first event."),
        )
    keys = keys if weight is None else [*keys, weight]
    return Links(returning, *_match(keys, time, censored, entry, returning)), cautions


def _follows(order: Array, keys: list[Array], time: Floats, entry: Floats) -> tuple[Flags, bool]:
    """Return which rows are not the first with their keys, and whether any overlaps the last."""
    same = ~np.any([opens_run(key[order]) for key in keys], axis=0)
    follows = np.empty(len(order), dtype=bool)
    follows[order] = same
    starts = entry[order][1:]
    return follows, bool((same[1:] & ((starts < time[order][:-1]) | (starts == 0))).any())


def _match(
    keys: list[Array], time: Floats, exits: Flags, entry: Floats, entries: Flags
) -> tuple[Flags, Flags]:
    """Pair off exits and entries that share their keys and time, and mark those that found one."""
    source = np.append(exits.nonzero()[0], entries.nonzero()[0])
    enters = np.arange(len(source)) >= np.count_nonzero(exits)
    columns = [np.where(enters, entry[source], time[source]), *(key[source] for key in keys)]
    marks = np.zeros((2, len(time)), dtype=bool)
    if len(source):
        order = np.lexsort(columns)
        run = np.any([opens_run(column[order]) for column in columns], axis=0).cumsum() - 1
        source, side = source[order], enters[order].astype(np.intp)
        counts = np.bincount(2 * run + side, minlength=2 * run[-1] + 2)
        rank = np.arange(len(run)) - (counts.cumsum() - counts)[2 * run + side]
        marks[side, source] = rank < counts[2 * run + 1 - side]
    return marks[0], marks[1]


def _suspect(takes_up: Flags, late: Flags, *, clustered: bool) -> tuple[Caution, ...]:
    count = np.count_nonzero(takes_up)
    if count < max(_FEWEST_SUSPECTS, _SUSPECT_SHARE[clustered] * np.count_nonzero(late)):
        return ()
    remedy = (
        "join each subject's rows into one first, since the clusters hold several subjects."
        if clustered
        else "pass the subject's identifier as clusters=, so that each counts once."
    )
    message = (
        f"{count:,} rows enter just as another row is censored, as when a subject's follow-up is "
        "split. Each row counts as a subject in the sizes and prevalences."
    )
    return (Caution(CodingWarning, message, f"If they are split, {remedy}"),)
