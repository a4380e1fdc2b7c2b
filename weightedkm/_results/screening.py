"""Test every level of a column at one horizon, and rank them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._cautions import Caution, warn_all
from weightedkm._core.areas import tail_areas
from weightedkm._core.cells import cell_curves
from weightedkm._core.counts import CountTable
from weightedkm._core.curves import survival_at
from weightedkm._core.horizon import resolve_horizon
from weightedkm._core.prevalence import Prevalence, group_means, resolve_prevalence
from weightedkm._core.regroup import pool, stack, subtract
from weightedkm._core.tabulate import drop_unused
from weightedkm._inference.multiplicity import Adjustment, adjust
from weightedkm._inference.options import Options
from weightedkm._inputs.columns import listing
from weightedkm._results.sample import Sample, label_index
from weightedkm._results.two_sample_fit import fit_two_samples
from weightedkm.exceptions import InsufficientDataError, SmallSampleWarning

_HELD_FLAT = "A curve is held flat past its follow-up."
_NUMBERS = [
    "survival",
    "restricted_mean",
    "difference",
    "standard_error",
    "lower",
    "upper",
    "p_value",
]


def screen_levels(
    sample: Sample, options: Options, reference: Any, adjustment: Adjustment
) -> pd.DataFrame:
    """Return the ranked table, and warn once if any row carries a note."""
    sample.require_groups(exactly_two=False)
    table = sample.table
    if isinstance(options.tau, str) or options.method == "calonesurv":
        raise ValueError(
            "A ranking needs one horizon for every level, which tau='adaptive', tau='cohort' and "
            "method='calonesurv' do not give. Pass tau as a time."
        )
    if reference is not None and reference not in table.group_labels:
        raise ValueError(
            f"reference={reference!r} is not a level of groups. "
            f"Choose from {listing(table.group_labels)}."
        )
    tau = _common_horizon(table, options) if options.tau is None else options.tau
    options = replace(options, tau=tau)

    numbers = np.full((len(table.group_labels), len(_NUMBERS)), np.nan)
    notes = ["the reference"] * len(numbers)
    for group, pair in _pairs(table, reference):
        try:
            numbers[group], notes[group] = _test(Sample(pair, sample.provenance), options, tau)
        except InsufficientDataError as error:
            notes[group] = f"Not tested. {error}"
    frame = pd.DataFrame(numbers, label_index(table.group_labels, "group"), _NUMBERS)
    tested = frame["p_value"].notna().to_numpy()
    for group in np.flatnonzero(~tested).tolist():
        frame.iloc[group, :2] = _describe_alone(table, group, options, tau)

    events = table.sum_by_group(table.cell_events)
    frame.insert(0, "tau", tau)
    frame.insert(0, "events", events.astype("int64"))
    frame.insert(0, "size", table.group_sizes.astype("int64"))
    adjusted = np.full(len(frame), np.nan)
    if tested.any():
        adjusted[tested] = adjust(numbers[tested, -1], adjustment)
    frame = frame.assign(adjusted_p_value=adjusted, note=notes)
    _warn_of_notes(frame)
    return frame.sort_values(
        "difference", ascending=options.alternative != "greater", kind="stable"
    )


def _common_horizon(table: CountTable, options: Options) -> float:
    weights = np.ones(len(table.group))
    if not isinstance(rule := options.prevalence, str):
        weights = np.array([rule.get(label, 1.0) for label in table.cohort_labels])[table.cohort]
    horizon = resolve_horizon(cell_curves(table), Prevalence("fixed", weights), None, False)
    warn_all(horizon.cautions)
    return float(horizon.tau)


def _pairs(table: CountTable, reference: Any) -> Iterator[tuple[int, CountTable]]:
    """Yield each level with the two-group table that tests it."""
    if reference is None:
        baseline, skipped = pool(table, groups=True), None
    else:
        skipped = table.group_labels.index(reference)
        baseline = table.select_group(skipped)
    for group in range(len(table.group_labels)):
        if group != skipped:
            level = table.select_group(group)
            other = subtract(baseline, level, "the rest") if reference is None else baseline
            yield group, stack(level, other)


def _test(pair: Sample, options: Options, tau: float) -> tuple[list[float], str]:
    fit = fit_two_samples(pair, options)
    comparison, difference = fit.comparison, fit.difference
    notes = [caution.message for caution in comparison.cautions]
    if comparison.extrapolated:
        notes.append(_HELD_FLAT)
    survival, mean = survival_at(fit.cells, fit.prevalence, tau)[0], comparison.chosen.means[0]
    numbers = [survival, mean, difference.value, difference.standard_error, *fit.interval]
    return [*numbers, comparison.p_value], " ".join(notes)


def _describe_alone(table: CountTable, group: int, options: Options, tau: float) -> list[float]:
    """Return the survival and restricted mean of an untested level, where it has its own."""
    own = table.select_group(group)
    cohort, labels = drop_unused(own.cohort, own.cohort_labels)
    cells = cell_curves(replace(own, cohort=cohort, cohort_labels=labels))
    # Pooled weights belong to a pair of groups, so a level alone has none.
    if options.prevalence != "pooled":
        with suppress(InsufficientDataError):
            prevalence = resolve_prevalence(cells.table, options.prevalence)
            resolve_horizon(cells, prevalence, tau, options.extrapolate)
            mean = group_means(cells.table, prevalence, tail_areas(cells, tau)[1])[0]
            return [survival_at(cells, prevalence, tau)[0], mean]
    return [np.nan, np.nan]


def _warn_of_notes(frame: pd.DataFrame) -> None:
    notes = frame["note"]
    untested = notes.str.startswith("Not tested")
    # Holding curves flat was asked for, so it is noted but not warned of.
    noted = ~notes.isin(["", "the reference", _HELD_FLAT])
    if noted.any():
        first = int((untested if untested.any() else noted).to_numpy().argmax())
        message = (
            f"Of {len(frame):,} levels, {untested.sum():,} could not be tested and "
            f"{(noted & ~untested).sum():,} more carry a caution; see the note column. "
            f"For {frame.index.tolist()[first]!r}: {notes.iloc[first]}"
        )
        Caution(SmallSampleWarning, message).warn()
