"""Predictions for the rows of scikit-learn's X, and their concordance."""

from typing import Any

import numpy as np
from lifelines.utils import concordance_index
from numpy.typing import ArrayLike

from weightedkm._cautions import Caution, warn_all
from weightedkm._core.horizon import default_horizon
from weightedkm._core.rmst import Estimand, cell_estimates
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._input.columns import Column, listing, require_aligned
from weightedkm._input.gather import feature_columns
from weightedkm._input.labels import cross, read_labels
from weightedkm._input.scalars import read_times
from weightedkm._naming import quoted
from weightedkm._results.cohort_tables import require_table_size
from weightedkm._results.curve_fit import CurveFit
from weightedkm._step_function import StepFunction
from weightedkm._ties import just_after
from weightedkm._types import Array, Flags, Floats, FrameLike, Integers, Times
from weightedkm.exceptions import (
    CodingWarning,
    CohortWarning,
    FollowUpWarning,
    InsufficientDataError,
)


class FittedCurve(StepFunction):
    """A survival curve that warns when it is evaluated where it is not known."""

    # A curve that was stored before there was an `x` has none.
    _x: Floats | None = None

    def __init__(self, curve: StepFunction, known_until: float, message: str, x: Floats) -> None:
        super().__init__(curve.times, curve.values, curve.initial)
        self._known_until, self._message, self._x = known_until, message, x

    @property
    def x(self) -> Floats:
        """The fitter's ``unique_times_``, which all its curves share, as in scikit-survival."""
        return self.times if self._x is None else np.broadcast_to(self._x, self._x.shape)

    @property
    def y(self) -> Floats:
        """The values at `x`."""
        return self._at(just_after(self.x))

    @property
    def domain(self) -> tuple[float, float]:
        """From 0 to the last of `x`."""
        return 0.0, float(self.x[-1])

    def __call__(self, times: ArrayLike) -> Any:
        values = super().__call__(times)
        warn_if_past(times, self._known_until, self._message)
        return values


def warn_if_past(times: ArrayLike, known_until: float, reason: str) -> None:
    """Warn if a predicted curve is read where it is not known."""
    if (np.asarray(times, dtype=float) > just_after(known_until)).any():
        message = f"Some of the times are past the limit of follow-up: {reason}"
        Caution(FollowUpWarning, message).warn()


def holds_rows(fit: CurveFit, given: Any) -> bool:
    """Tell whether the argument of ``predict`` is a table X, and not times.

    An incidence has always taken a table of one column as times. It still does, unless the column
    can only be that of the cohorts.
    """
    if isinstance(given, range) or np.ndim(given) != 2:
        return False
    if not fit.sample.competing or np.shape(given)[1] > 1:
        return True
    (column,), source = feature_columns(given), fit.sample.provenance
    if len(source.cohort_names) != 1:
        return False
    if isinstance(column.name, str) and isinstance(source.cohort_names[0], str):
        if column.name != source.cohort_names[0]:
            return False
        # A fit that 0.4.0 or an earlier release stored keeps its numbers.
        if fit.exposed_size:
            return True
    if source.feature_names is not None or isinstance(column.distinct()[1][0], str):
        return True
    message = (
        "predict read this table of one column as times. Pass times in one dimension. To predict "
        "for the cohorts of rows, fit again as fit(X, y)."
    )
    Caution(CodingWarning, message).warn()
    return False


def columns_as_fitted(fit: CurveFit, X: Any, estimator: str) -> list[Column]:
    """Return the columns of X, if they are those that defined the cohorts."""
    columns = feature_columns(X)
    require_aligned(columns)
    given, fitted = [column.name for column in columns], fit.sample.provenance.cohort_names
    if len(given) != len(fitted):
        raise ValueError(
            f"X has {len(given)} features, but {estimator} is expecting "
            f"{len(fitted)} features as input. Pass the columns that defined the cohorts, or a "
            "one-dimensional sequence of times."
        )
    if all(isinstance(name, str) for name in [*given, *fitted]) and given != list(fitted):
        raise ValueError(
            f"X has the columns {listing(given)}, but the cohorts came from {listing(fitted)}. "
            "Pass those, in that order."
        )
    return columns


def _cohort_of_rows(fit: CurveFit, X: Any) -> Integers:
    """Return each row's position among the fit's cohorts, with -1 for an unseen one."""
    estimator = f"Weighted{'AalenJohansen' if fit.sample.competing else 'KaplanMeier'}Fitter"
    columns = columns_as_fitted(fit, X, estimator)
    parts = [read_labels(column) for column in columns]
    for column, part in zip(columns, parts, strict=True):
        column.refuse(part.missing, "a missing or blank value", "Fill in or drop them.")
    labels = cross(parts)
    known = {label: position for position, label in enumerate(fit.cohorts.labels)}
    positions: Integers = np.array([known.get(label, -1) for label in labels.levels])[labels.codes]
    if (unseen := positions < 0).any():
        first = int(unseen.argmax())
        message = (
            f"{unseen.sum():,} of the rows of X are in a cohort that was not seen in fit; the "
            f"first, row {first}, is in {quoted(labels.levels[labels.codes[first]])}. They get the "
            "population's curve. Check the labels, or use fewer cohorts."
        )
        Caution(CohortWarning, message).warn()
    return positions


def predict_means(fit: CurveFit, X: FrameLike, tau: float | None) -> tuple[Floats, float]:
    """Return the restricted mean of each row's cohort, and the horizon."""
    positions, cohorts = _cohort_of_rows(fit, X), fit.cohorts
    curves = cohorts.curves if tau is None else cohorts.as_drawn
    if tau is None:
        remedy = (
            "Set the horizon of predict with the fitter's tau: past the limit, "
            "extrapolate='borrow' is its default"
        )
        horizon = default_horizon(curves, [fit.group], False, remedy)
        warn_all(horizon.cautions)
        tau = float(horizon.tau)
    areas = cell_estimates(curves.cells, Estimand(tau)).values[cohorts.cells]
    ends, left = _borrowing(curves, cohorts.cells)
    if (left * (ends < tau)).any():
        areas += left * (cohorts.survivors.areas_after(ends, tau) - (tau - ends).clip(0))
    population = curves.areas(tau).values[fit.group]
    return np.append(areas, population)[positions], tau


def _borrowing(curves: WeightedCurves, members: slice) -> tuple[Floats, Floats]:
    """Return each cohort's last time, and the share of it that then borrows."""
    cells = curves.cells
    left = cells.survival[cells.table.last_rows[members]]
    return cells.last_times[members], left * curves.borrows


def predict_curves(fit: CurveFit, X: FrameLike, times: Times | None) -> Array:
    """Return each row's curve as a step function, or its values at `times`."""
    used, rows = np.unique(_cohort_of_rows(fit, X), return_inverse=True)
    ends, left = _borrowing(fit.cohorts.as_drawn, fit.cohorts.cells)
    remedy = "Is X an ID column? If not, use fewer cohorts, or round times with time_resolution=."
    n_borrowing = int((left[used] > 0).sum())
    require_table_size(n_borrowing, len(fit.curve.times), "borrowing cohorts", remedy)
    curves = np.empty(len(used), dtype=object)
    curves[:] = [_curve(fit, position, ends[position], left[position]) for position in used]
    if times is None:
        return curves[rows]
    points = read_times("times", times, fit.sample.provenance.unit)
    require_table_size(len(rows), len(points), "rows", "Ask for fewer times or rows at once.")
    return np.array([curve(just_after(points)) for curve in curves])[rows]


def _curve(fit: CurveFit, position: int, end: float, left: float) -> StepFunction:
    """Return a cohort's curve, continued by borrowing; or, for -1, the population's."""
    whole, cells = fit.curve, fit.cohorts.as_drawn.cells
    if position < 0:
        curve = StepFunction(whole.times, whole.estimate, 1.0)
        known_until, reason = fit.observed_until.known_until, fit.observed_until.reason
    else:
        curve = cells.step_function(cell := fit.cohorts.cells.start + position)
        known_until, reason = float(cells.known_until[cell]), cells.describe_limit(cell)
        if left > 0:
            times = whole.times[int(whole.rows_at(np.array([end]))[0]) + 1 :]
            later = left * fit.cohorts.survivors.curve_after(position, end, times)
            later += curve.values[-1] - left
            curve = StepFunction(np.append(curve.times, times), np.append(curve.values, later), 1.0)
    message = f"{reason}. {fit.extrapolation.assumption}"
    return FittedCurve(curve, known_until, message, fit.unique_times)


def concordance(time: Array, event: Flags, predicted: Floats, weights: Floats | None) -> float:
    """Return the share of comparable pairs in which the longer-lived has the higher prediction."""
    try:
        if weights is None:
            return float(concordance_index(time, predicted, event))
        return _weighted(time, event, predicted, weights)
    except ZeroDivisionError as error:
        raise InsufficientDataError(
            "No event in y comes before another subject's time, so concordance is undefined. "
            "Score on more rows."
        ) from error


def _weighted(time: Array, event: Flags, predicted: Floats, weights: Floats) -> float:
    """Weight each pair by the product of its weights. lifelines has no such option."""
    # A subject censored at the time of an event outlived it.
    place = 2 * np.unique(time, return_inverse=True)[1] + ~event
    rank = np.unique(predicted, return_inverse=True)[1]

    def pairs(kind: Integers, earlier: Flags, later: Flags | bool) -> float:
        """Add up the pairs of one kind in which an `earlier` event precedes a `later` subject."""
        keys = kind * (place.max() + 1) + place
        order = np.argsort(keys)
        ahead = np.append((weights * later)[order][::-1].cumsum()[::-1], 0.0)
        stops = [keys[order].searchsorted(x, "right") for x in (keys, keys - place + place.max())]
        return float((weights * earlier) @ (ahead[stops[0]] - ahead[stops[1]]))

    # Two unequal ranks first differ in exactly one bit.
    agreeing = 0.5 * pairs(rank, event, True)
    for bit in range(int(rank.max()).bit_length()):
        higher = (rank >> bit & 1).astype(bool)
        agreeing += pairs(rank >> bit + 1, event & ~higher, higher)
    return agreeing / pairs(0 * rank, event, True)
