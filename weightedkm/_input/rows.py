"""Check a data set's columns, and return its rows as plain arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weightedkm import _limits
from weightedkm._cautions import Caution
from weightedkm._input.cohort_dates import period_of, unused_entry_cautions
from weightedkm._input.columns import Column, listing, require_aligned
from weightedkm._input.events import Events, read_events
from weightedkm._input.labels import (
    Labels,
    continuous_cautions,
    cross,
    cross_clusters,
    label_cautions,
    read_clusters,
    read_labels,
)
from weightedkm._input.numbers import TimeUnit, read_numbers
from weightedkm._input.request import FoundColumns, Request
from weightedkm._input.times import read_follow_up
from weightedkm._naming import and_list
from weightedkm._types import Array, Flags, Floats, Label
from weightedkm.exceptions import CodingWarning

# Columns, each with its missing rows, or None if it has none.
_Gaps = list[tuple[Column, Flags | None]]
_CROSSED = ("groups", "cohorts", "clusters")
# A complete-case analysis is usually taken to risk bias beyond this share of the rows.
_MOST_OMITTED = 0.1
_MISSING = "a missing or blank value"


@dataclass(frozen=True)
class Provenance:
    """What a summary needs to say about where the numbers came from."""

    unit: TimeUnit
    n_omitted: int
    time_resolution: float | None
    group_names: tuple[Label, ...]
    cohort_names: tuple[Label, ...]
    # The names of the columns of X, after scikit-learn's ``fit(X, y)``.
    feature_names: tuple[Label, ...] | None
    cautions: tuple[Caution, ...]
    # In a competing-risks analysis: the name of the event, and then of each competing cause.
    causes: tuple[Any, ...] = ()
    # What a summary lists about the reading of the columns, as pairs of heading and text.
    facts: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True, eq=False)
class Rows:
    """Checked rows, none missing and none of weight 0."""

    time: Array
    # As in `Events.status`.
    event: Array
    groups: Labels
    cohorts: Labels
    # The keyword arguments of ``tabulate``: entry times, weights and cluster codes.
    extras: dict[str, Any]
    provenance: Provenance
    # Picks these rows out of the user's.
    kept: Flags | slice
    # Every column that was read, with all the user's rows.
    columns: list[Column]

    def take(self, chosen: Flags) -> "Rows":
        """Return some of these rows, typed as all were. What was said of all is left behind."""
        kept = np.zeros(len(self.columns[0].values), dtype=bool)
        kept[self.kept] = chosen
        return Rows(
            self.time[chosen],
            self.event[chosen],
            self.groups.take(chosen),
            self.cohorts.take(chosen),
            {name: x[chosen] for name, x in self.extras.items()},
            replace(self.provenance, n_omitted=0, cautions=(), facts=()),
            kept,
            self.columns,
        )


def read_rows(found: FoundColumns, request: Request, other_gaps: _Gaps | None = None) -> Rows:
    """Apply every input rule. `other_gaps` lists any columns that were read elsewhere."""
    columns, other_gaps = found.columns, other_gaps or []
    _require_single_columns(columns)
    every_column = [*found.every_column, *(column for column, _ in other_gaps)]
    require_aligned(every_column)
    omit = request.nan_policy == "omit"
    entries = columns["entry"][0] if "entry" in columns else None
    try:
        times = read_follow_up(columns["durations"][0], entries, request)
    except ValueError as error:
        # A doubt about which column is which may be the cause.
        error.args = (" ".join([str(error), *(x.message for x in found.cautions)]),)
        raise
    gaps, cautions = list(times.missing), [*found.cautions, *times.cautions]
    events = _read_events(columns, request, gaps, cautions)
    weights, weighted = _read_weights(found, request, gaps)
    groups, cohorts = (
        [(x, read_labels(x, omit=omit, n_crossed=len(several))) for x in several]
        for several in (columns.get("groups", []), columns.get("cohorts", []))
    )
    clusters = [(x, read_clusters(x, cautions)) for x in columns.get("clusters", [])]
    gaps += [(column, labels.missing) for column, labels in groups + cohorts + clusters]
    kept, n_omitted = _kept_rows(gaps + other_gaps, weighted, request, cautions)

    time = times.time[kept]
    cautions += unused_entry_cautions(request, time, kept)
    optional = {**weights, "entry": times.entry}
    arrays = {name: x[kept] for name, x in optional.items() if x is not None}
    subjects = arrays.get("subjects", arrays.get("weight"))
    n_subjects = len(time) if subjects is None else subjects.sum()
    if clusters:
        arrays["cluster"] = cross_clusters([labels.take(kept) for _, labels in clusters])
        if len(clusters) > 1 and np.bincount(arrays["cluster"], subjects).max() <= 1:
            cautions.append(_no_clusters_caution(columns["clusters"]))
    markers = {x for _, labels in groups + cohorts for x in labels.markers} | {*events.markers}
    groups, cohorts = ([(x, labels.take(kept)) for x, labels in part] for part in (groups, cohorts))
    group_labels, cohort_labels = _crossed(groups, len(time)), _crossed(cohorts, len(time))
    for column, labels in groups + cohorts:
        cautions += label_cautions(column, labels)
    # Of several such columns, the first speaks for the others.
    cautions += [x for part in cohorts for x in continuous_cautions(*part, n_subjects)][:1]

    facts = []
    if found.features is not None and groups:
        facts.append(("groups", f"column {groups[0][0].name!r} of X"))
    if censored := events.censored_text(kept, subjects):
        facts.append(("counted as censored", censored))
    if period := period_of(request):
        facts.append(("period", period))
    if n_omitted and markers:
        facts.append(("read as missing", listing(sorted(markers))))
    if "weights" in columns and request.weight_type == "frequency":
        repeats = columns["weights"][0].repeats
        n_rows = len(time) if repeats is None else repeats[kept].sum()
        stand = f"{n_rows:,.0f} rows stand for {n_subjects:,.0f} subjects"
        facts.append(("weights", f"frequencies, not survey weights: {stand}"))
    provenance = Provenance(
        times.unit,
        n_omitted,
        times.resolution,
        tuple([column.name for column, _ in groups]),
        tuple([column.name for column, _ in cohorts]),
        None if found.features is None else tuple(column.name for column in found.features),
        tuple(cautions),
        events.causes,
        tuple(facts),
    )
    status = events.status[kept]
    return Rows(time, status, group_labels, cohort_labels, arrays, provenance, kept, every_column)


def _crossed(parts: list[tuple[Column, Labels]], n_rows: int) -> Labels:
    if not parts:
        return Labels(np.zeros(n_rows, np.uint8), ("all",))
    return cross([labels for _, labels in parts])


def _require_single_columns(columns: dict[str, list[Column]]) -> None:
    for argument, several in columns.items():
        if len(several) != 1 and argument not in _CROSSED:
            raise ValueError(
                f"{argument} has {len(several)} columns. Give a single column. For fit(X, y), "
                "y must be a survival target: a frame of duration and event, or a structured array."
            )


def _no_clusters_caution(columns: list[Column]) -> Caution:
    names = [x.name for x in columns if x.name is not None]
    message = (
        f"The {len(columns)} columns of clusters{(f' ({listing(names)})' if names else '')} are "
        "crossed: rows share a cluster only if they agree in every column. No two rows do, so "
        "all are treated as independent."
    )
    return Caution(
        CodingWarning,
        message,
        "Pass one column alone as clusters. After matching with replacement, that is the "
        "subject's identifier, not the pair's.",
    )


def _read_events(
    columns: dict[str, list[Column]], request: Request, gaps: _Gaps, cautions: list[Caution]
) -> Events:
    if "event_observed" in columns:
        column, omit = columns["event_observed"][0], request.nan_policy == "omit"
        events = read_events(column, request.event_value, request.competing_value, omit=omit)
        gaps.append((column, events.missing))
        cautions += events.cautions
        missing = events.missing
        if missing is not None and not missing.all() and events.status[~missing].all():
            remedy = (
                "Every other row has an event, so the blanks probably mean censored. If so, fill "
                "them in, as with .fillna('N') or .fillna(0). Dropping them leaves only those who "
                "had an event."
            )
            if not omit:
                raise column.error(missing, _MISSING, remedy)
            cautions.append(column.caution(missing, _MISSING, remedy))
        return events
    for name in ("event_value", "competing_value"):
        if getattr(request, name) is not None:
            raise ValueError(f"{name} is given but event_observed is not. Pass the event column.")
    return Events(np.ones(len(columns["durations"][0].values), dtype=bool))


def _read_weights(
    found: FoundColumns, request: Request, gaps: _Gaps
) -> tuple[dict[str, Floats], Flags | None]:
    """Return the weight arguments of ``tabulate``, and which rows have a weight above 0."""
    repeats = found.columns["durations"][0].repeats
    sampling = request.weight_type == "sampling"
    if "weights" not in found.columns:
        if sampling:
            raise ValueError("weight_type='sampling' needs weights. Pass weights=, or drop it.")
        return ({} if repeats is None else {"weight": repeats}), None
    column = found.columns["weights"][0]
    numbers = read_numbers(column)
    gaps.append((column, numbers.missing))
    weight = numbers.values.astype(float)
    if numbers.in_days:
        raise column.error(weight >= 0, "a timedelta", "Give plain numbers.")
    n_rows = np.ones(len(weight)) if repeats is None else repeats
    if not sampling:
        column.refuse(
            weight % 1 > 0,
            "a frequency weight that is not a whole number",
            "For sampling or propensity weights, pass weight_type='sampling'.",
        )
        with np.errstate(over="ignore"):
            sums = found.weight_sums[0] if found.weight_sums else weight * n_rows
            total = min(float(np.nansum(sums)), 1e300)
        remedy = "Is it an ID column? If they are survey weights, pass weight_type='sampling'."
        _limits.require_within(total, _limits.MOST_SUBJECTS, f"{column.title}: the sum", remedy)
        return {"weight": sums}, weight > 0
    # An engine reports each valid weight as 1, and gives the true ones in its sums.
    largest = (
        np.fmax.reduce(found.weight_sums[0] / n_rows) if found.weight_sums else numbers.highest
    )
    if largest > _limits.MOST_MAGNITUDE or 0 < largest < 1 / _limits.MOST_MAGNITUDE:
        raise ValueError(
            f"{column.title}: the largest is {largest:.3g}, outside the limits of "
            f"{1 / _limits.MOST_MAGNITUDE:.0e} and {_limits.MOST_MAGNITUDE:.0e}. Look for a code "
            "for a missing value or a propensity of 0, or divide the weights by their mean."
        )
    sums, squares = found.weight_sums or (weight * n_rows, weight**2 * n_rows)
    return {"weight": sums, "weight_squares": squares, "subjects": n_rows}, weight > 0


def _kept_rows(
    gaps: _Gaps, weighted: Flags | None, request: Request, cautions: list[Caution]
) -> tuple[Flags | slice, int]:
    """Return an index of the rows to keep, and how many were omitted as missing."""
    kept, n_omitted = weighted, 0
    if incomplete := [(column, rows) for column, rows in gaps if rows is not None]:
        column, rows = incomplete[0]
        omitted = np.any([rows for _, rows in incomplete], axis=0)
        n_omitted, n_rows = column.count(omitted), column.count(np.ones_like(omitted))
        share = f"{n_omitted:,} of the {n_rows:,} rows ({100 * n_omitted / n_rows:.3g}%)"
        counts = and_list([f"{x.count(rows):,} in {x.title}" for x, rows in incomplete])
        if request.nan_policy != "omit":
            way = "pass nan_policy='omit', which would " * request.has_nan_policy
            remedy = f"Fill them in, or {way}drop {share}."
            if n_omitted == n_rows:
                remedy = "No row is complete. Fill them in, or leave out a column that is empty."
            in_all = f"In all, the missing values are {counts}. " if len(incomplete) > 1 else ""
            raise column.error(rows, _MISSING, in_all + remedy)
        if n_omitted > _MOST_OMITTED * n_rows:
            message = (
                f"nan_policy='omit' dropped {share}. The missing values are {counts}. The result "
                "may be biased if the subjects who were dropped differ from the rest."
            )
            cautions.append(Caution(CodingWarning, message))
        kept = ~omitted if kept is None else kept & ~omitted
    if kept is None or kept.all():
        return slice(None), n_omitted
    if not kept.any():
        raise ValueError(
            "No rows are left: every one has a missing value or a weight of 0. "
            "Check the columns that were passed."
        )
    return kept, n_omitted
