"""Whether the data are enough for a test, and enough for its large-sample law."""

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.cells import CellCurves
from weightedkm._core.counts import CountTable
from weightedkm._core.prevalence import Prevalence
from weightedkm._types import Floats
from weightedkm.exceptions import FollowUpWarning, InsufficientDataError, SmallSampleWarning

# docs/validation.md shows the error rates at 20 and 50 subjects, and with a thin tail.
_FEWEST_SUBJECTS = 50
_FEWEST_EVENTS = 10
_FEWEST_IN_SHARED_CELL = 5
_MOST_ERRORS_AT_STAKE = 0.5


def require_events(events: Floats, tau: float | Floats) -> None:
    """Refuse a horizon with no events before it."""
    if not events.any():
        raise InsufficientDataError(
            f"There are no events before tau={np.max(tau):.10g}, so the curves cannot differ. "
            "Check the event coding, choose a later tau, or merge the cohorts whose follow-up "
            "ends early."
        )


def zero_variance_error() -> InsufficientDataError:
    """Return the error for a standard error of 0."""
    return InsufficientDataError(
        "The difference has zero variance: up to tau the subjects whose spread would measure it "
        "all have the same outcome. Choose a later tau, use fewer cohorts, or add data."
    )


def thin_tail_cautions(
    cells: CellCurves, weights: Floats, tau: float | Floats, standard_error: float | Floats
) -> tuple[Caution, ...]:
    """Warn where a result hangs on the last subject of a heavily censored cell having died.

    That one event takes the curve to 0 for all the censored subjects too, and the variance does
    not show the area that they would have added by `tau`.
    """
    table, last = cells.table, cells.table.last_rows
    before = np.where(last > table.offsets[:-1], cells.survival[last - 1], 1.0)
    inherited = (before - table.events[last] / table.cell_weights) * (cells.survival[last] == 0)
    at_stake = weights * inherited * np.maximum(tau - table.time[last], 0) / standard_error
    cell = int(at_stake.argmax())
    if at_stake[cell] <= _MOST_ERRORS_AT_STAKE:
        return ()
    time = table.time[last[cell]]
    message = (
        f"The curve of {table.describe_cell(cell)} falls from {before[cell]:.2g} to 0 at "
        f"{time:.10g}, because the last of its subjects still followed had the event. Had its "
        f"censored subjects lived on to tau, the estimate would move by {at_stake[cell]:.1f} "
        "standard errors, which p-values and intervals do not allow for. Choose a tau before "
        "that time."
    )
    return (Caution(FollowUpWarning, message),)


def small_sample_cautions(
    table: CountTable, prevalence: Prevalence, events: Floats
) -> tuple[Caution, ...]:
    """Warn where the large-sample methods are known to reject too often."""
    sizes = table.effective_sizes
    if sizes.min() < _FEWEST_SUBJECTS:
        group = int(sizes.argmin())
        what = "an effective size of {:.1f}" if table.has_sampling_weights else "{:.0f} subjects"
        cause = (
            f"Group {table.group_labels[group]!r} has {what.format(sizes[group])}, "
            f"under {_FEWEST_SUBJECTS}"
        )
    elif events.min() < _FEWEST_EVENTS:
        group = int(events.argmin())
        cause = (
            f"Group {table.group_labels[group]!r} has {events[group]:.0f} events before tau, "
            f"under {_FEWEST_EVENTS}"
        )
    elif (cell := _thin_cell(table, prevalence)) is not None:
        cause = f"The shared weights lean on {table.describe_cell(cell)}"
    else:
        return ()
    if table.entered is not None or table.has_sampling_weights:
        remedy = "Treat them as approximate: method='permutation' does not cover these data."
    elif len(sizes) > 2:
        remedy = "Compare two groups at a time with ThetaTwoSampleTest(method='permutation')."
    else:
        remedy = "Use method='permutation'."
    message = f"{cause}, so large-sample p-values and intervals can be too small. {remedy}"
    return (Caution(SmallSampleWarning, message),)


def band_cautions(table: CountTable, coefficients: Floats) -> tuple[Caution, ...]:
    """Warn where a band is known to cover less often than it says."""
    size = table.effective_sizes[coefficients != 0].min()
    if size >= _FEWEST_SUBJECTS:
        return ()
    message = (
        f"The band rests on a curve with an effective size of {size:.3g}, under "
        f"{_FEWEST_SUBJECTS}, so it can be too narrow. Treat it as approximate."
    )
    return (Caution(SmallSampleWarning, message),)


def _thin_cell(table: CountTable, prevalence: Prevalence) -> int | None:
    """Find a cell that has a shared weight but too few subjects to show its own spread."""
    if prevalence.kind == "observed":
        return None
    sizes = np.where(prevalence.weights > 0, table.cell_sizes, np.inf)
    return int(sizes.argmin()) if sizes.min() < _FEWEST_IN_SHARED_CELL else None
