"""Simultaneous bands of equal precision, for a weighted curve or a difference of two."""

import numpy as np

from weightedkm._core.estimates import Curve
from weightedkm._core.horizon import event_quantiles
from weightedkm._core.interface import Model
from weightedkm._inference.distributions import MaxNormal, critical_value
from weightedkm._types import Flags, Floats, Integers, Interval
from weightedkm.exceptions import InsufficientDataError

# The first and last events are too few for the normal distribution, and would widen the whole band.
_DEFAULT_RANGE = np.array([0.1, 0.9])
# The integral's cost grows as the cube of this, and a correction covers the times between.
_MOST_TIMES = 64
# -zeta(1/2) / sqrt(2 pi): the mean excess of a Brownian maximum over its maximum on a grid,
# in standard deviations of one step.
_OVERSHOOT = 0.5826


def _counted_rows(model: Model, coefficients: Floats) -> Flags:
    return model.table.to_rows(model.counted & (coefficients[model.table.group] != 0))


def default_range(model: Model, coefficients: Floats, limit: float) -> Interval:
    """Return the first and ninth deciles of the event times up to the limit of follow-up."""
    table = model.table
    counts = (
        table.head_counts("events") * (table.time <= limit) * _counted_rows(model, coefficients)
    )
    if not counts.any():
        raise InsufficientDataError(
            "There are no events up to the limit of follow-up, so there is no band. "
            "Check the event coding, merge the cohorts whose follow-up ends early, or give start "
            "and end with extrapolate='borrow'."
        )
    start, end = event_quantiles(table.time, counts, _DEFAULT_RANGE)
    return float(start), float(end)


def band_critical_value(
    model: Model,
    coefficients: Floats,
    curve: Curve,
    rows: Integers,
    alpha: float,
) -> float:
    """Return how many standard errors cover the curve at all of `rows` at once."""
    table = model.table
    counted = _counted_rows(model, coefficients)
    moves = np.isin(curve.times[rows], table.time[counted & (table.events > 0)])
    moves[0] = True
    times = curve.times[rows[moves & (curve.standard_error[rows] > 0)]]
    if times.size == 0:
        raise InsufficientDataError(
            "The curve has zero variance from start to end, so there is no band. "
            "Choose a range that has events in it."
        )
    grid = times[np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).round().astype(int)]
    distribution = MaxNormal(model.curve_covariance(coefficients, grid))
    critical = critical_value(distribution.pointwise(alpha))
    if len(grid) > 1:
        # Allow for the times between the grid's. Tied events mean a curve that moves only at its
        # steps; untied ones, a true curve that also moves between them.
        events = table.head_counts("events")[
            counted & (table.time >= grid[0]) & (table.time <= grid[-1])
        ]
        tied = max(0.0, 1 - len(times) / float(events.sum()))
        step = np.sqrt(2 * (1 - np.diag(distribution.correlation, 1)).clip(0)).mean()
        critical += _OVERSHOOT * float(step) * (1 - tied * (len(grid) / len(times)) ** 0.5)
    return critical
