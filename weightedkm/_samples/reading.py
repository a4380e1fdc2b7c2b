"""From the data arguments to a sample."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.counts import CountTable, SubjectRecords
from weightedkm._core.tabulate import regroup
from weightedkm._input.columns import as_column, require_aligned
from weightedkm._input.gather import feature_columns, gather, is_target, target_columns
from weightedkm._input.index import Bins, bin_in_engine, bin_rows, lazy_frame, read_indexed_rows
from weightedkm._input.matching import Expected
from weightedkm._input.numbers import read_numbers
from weightedkm._input.request import FoundColumns, Request
from weightedkm._input.rows import Rows, read_rows
from weightedkm._samples.net_reading import read_net_sample
from weightedkm._samples.sample import IndexedSample, Sample, count_rows
from weightedkm._types import Array, Flags, Floats, Label
from weightedkm.exceptions import CodingWarning


def read_sample(request: Request, *, grouped: bool, group_col: Label = None) -> Sample:
    """Read the data arguments of a public function, and raise their warnings."""
    return count_rows(read_rows(gather(request, grouped=grouped, group_col=group_col), request))


def read_groups(request: Request, expected: Expected | None, group_col: Label = None) -> Sample:
    """Read the groups of a test, for net survival if they are matched to a life table."""
    if expected is None:
        return read_sample(request, grouped=True, group_col=group_col)
    return read_net_sample(request, expected, grouped=True, group_col=group_col)


def with_reference_last(sample: Sample, reference: Any) -> Sample:
    """Reorder the groups so that the others are compared with `reference`, if there is one."""
    labels = sample.table.group_labels
    if reference is None or (position := sample.position_of(reference)) == len(labels) - 1:
        return sample
    order = np.append(np.delete(np.arange(len(labels)), position), position)
    table = regroup(sample.table, order.argsort(), [labels[k] for k in order])
    return replace(sample, table=table, reference_position=position)


NOT_FOR_SURFACES = {
    "competing_value": "A surface models one kind of event, and an incidence needs the hazard of "
    "every cause. With competing_value, bin the index and use its bins as cohorts, in "
    "WeightedAalenJohansenFitter or in a test without smooth=True.",
}


def read_indexed_sample(
    request: Request,
    *,
    grouped: bool,
    group_col: Any = None,
    found: FoundColumns | None = None,
) -> IndexedSample:
    """Read the data arguments, unless their columns are already `found`, and bin the index."""
    if request.competing_value is not None:
        raise ValueError(NOT_FOR_SURFACES["competing_value"])
    if found is None and (frame := lazy_frame(request)) is not None:
        return count_binned_rows(*bin_in_engine(request, frame, grouped=grouped))
    found = found or gather(request, grouped=grouped, group_col=group_col)
    return count_binned_rows(*bin_rows(*read_indexed_rows(found, request)))


def count_binned_rows(rows: Rows, bins: Bins) -> IndexedSample:
    """Reduce rows whose cohorts are the bins of an index to a sample, and raise their warnings."""
    cautions = rows.provenance.cautions + bins.cautions
    sample = count_rows(replace(rows, provenance=replace(rows.provenance, cautions=cautions)))
    table = sample.table
    if table.clustered:
        table = _as_subjects(table)
        # The index was binned by rows, but the knots should follow the subjects.
        weights = np.zeros(len(bins.weights))
        np.add.at(weights, np.array(table.cohort_labels)[table.cohort], table.cell_weights)
        bins = replace(bins, weights=weights)
    return IndexedSample(table, sample.provenance, bins)


def _as_subjects(table: CountTable) -> CountTable:
    """Drop clusters that have served to join each subject's rows, and refuse any others."""
    records = cast(SubjectRecords, table.records)
    n_subjects, n_clusters = table.cell_sizes.sum(), len(np.unique(records.cluster))
    if n_subjects > n_clusters:
        raise ValueError(
            f"clusters puts {n_subjects:,.0f} subjects into {n_clusters:,} clusters, but a surface "
            "takes its subjects to be independent, and uses clusters only to join the rows of one "
            "subject's split follow-up. For clusters of several subjects, bin the index and use "
            "its bins as cohorts, in WeightedKaplanMeierFitter or in a test without smooth=True."
        )
    needed = table.has_sampling_weights and table.entered is not None
    return replace(table, records=replace(records, clustered=False) if needed else None)


def read_outcomes(
    X: Any, y: Any, weights: Any = None, event_value: Any = None
) -> tuple[Array, Flags, Floats | None]:
    """Return the duration, event flag and weight of every row of `y`, checked against any X."""
    if not is_target(y):
        raise ValueError(
            "y is not a survival target. Pass a frame of duration and event, or a structured "
            "array as scikit-survival makes."
        )
    durations, events = target_columns(y)
    if X is not None:
        require_aligned([durations, *feature_columns(X)])
    found = FoundColumns({"durations": [durations], "event_observed": [events]})
    request = Request(event_value=event_value, has_nan_policy=False)
    try:
        rows = read_rows(found, request)
    except ValueError as error:
        # The events may have been recoded as flags since the fit.
        rows = read_rows(found, replace(request, event_value=None))
        if events.values.dtype.kind != "b":
            if rows.event.all():
                raise
            Caution(CodingWarning, f"{error} It was read as 0/1 for this score.").warn()
    if weights is None:
        return rows.time, rows.event, None
    column = as_column("sample_weight", weights)
    require_aligned([*rows.columns, column])
    read = read_numbers(column)
    column.refuse(read.missing, "a missing value", "Fill them in or drop those rows.")
    return rows.time, rows.event, read.values.astype(float)
