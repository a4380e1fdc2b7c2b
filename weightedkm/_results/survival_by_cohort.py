"""Survival to one time, for each cohort or along the index, with pointwise intervals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from weightedkm._core.estimates import is_at_an_end, with_exact_limits
from weightedkm._core.exposed_size import rows_covering, share_of_one
from weightedkm._core.kaplan_meier import divide_or_zero
from weightedkm._core.rmst import Estimand, cell_estimates
from weightedkm._inference.adequacy import FEW_AT_RISK
from weightedkm._inference.distributions import critical_value
from weightedkm._limits import MOST_TESTED_TIMES, require_within
from weightedkm._naming import bound_text, time_text
from weightedkm._net.pohar_perme import FEW_DEATHS, NetModel, exact_lower_limit
from weightedkm._results.cohort_tables import require_table_size
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.curve_tables import flipped
from weightedkm._results.surface_fit import SurfaceFit
from weightedkm._samples.sample import label_index
from weightedkm._surface.follow_up import first_entries
from weightedkm._ties import just_after
from weightedkm._types import Flags, Floats
from weightedkm.exceptions import InsufficientDataError

# Each column of a table, and the field of `SurvivalAt` that it shows.
_COLUMNS = {
    "at_risk": "at_risk",
    "survival": "estimate",
    "standard_error": "standard_error",
    "lower": "lower",
    "upper": "upper",
    "extrapolated": "doubtful",
}


@dataclass(frozen=True, eq=False)
class SurvivalAt:
    """Each array has a value for each cohort, or for each value of the index."""

    time: float
    estimate: Floats
    lower: Floats
    upper: Floats
    # For a cohort: censoring has left under `FEW_AT_RISK`. For the surface: it has left nobody.
    doubtful: Flags
    standard_error: Floats
    # Only the tables show it.
    at_risk: Floats | None = None


def by_cohort(fit: CurveFit, time: float) -> SurvivalAt:
    """Read each cohort's own curve. It is missing for a cohort that was not followed that long."""
    cohorts = fit.cohorts
    curves, table, members = cohorts.curves, cohorts.curves.table, cohorts.cells
    # A curve that one last event takes to 0 says nothing of those who were censored before.
    complete = np.isinf(curves.cells.known_until) & (table.sum_by_cell(table.censored) == 0)
    ends = np.where(complete[members], np.inf, cohorts.followed_until)
    _require_followed(time, float(ends.max()))
    starts = first_entries(table)[members]
    followed = (time <= just_after(ends)) & ((starts < time) | (starts == 0))

    by_cell = cell_estimates(curves.cells, estimand := Estimand(time, is_area=False))
    has_interval = followed
    if (clusters := curves.clusters) is None:
        variances = by_cell.variances
    else:
        sums = clusters.by_cell.sums(by_cell.by_record(clusters, np.ones(len(table.group))))
        variances = np.ravel((sums * sums).sum(axis=1))
        # One cluster cannot show a variance.
        has_interval = followed & (clusters.by_cell.clusters_present[members] > 1 + 1e-9)
    estimate = by_cell.values[members].clip(0, fit.model.highest)
    errors = np.sqrt(variances[members])
    lower, upper = np.where(has_interval, _interval(fit, estimate, errors), np.nan)
    if (at_an_end := is_at_an_end(estimate, errors) & (time > 0)).any():
        cells = fit.model.with_extrapolate("flat").followed_curves(area=False).cells
        cell = members.start + np.flatnonzero(at_an_end)
        shares = share_of_one(cells)[rows_covering(cells, cell, np.full(len(cell), time))]
        given = estimate[at_an_end], lower[at_an_end], upper[at_an_end]
        sizes = divide_or_zero(np.ones(len(cell)), shares)
        lower[at_an_end], upper[at_an_end] = with_exact_limits(*given, sizes, fit.alpha)

    at_risk, censored = table.followed_to(time)
    if isinstance(model := fit.model, NetModel):
        ceiling = cell_estimates(model.without_deaths.observed.cells, estimand).values
        exact = exact_lower_limit(estimate, errors, ceiling[members], at_risk[members], fit.alpha)
        deaths = table.events_up_to(time)[members]
        lower = np.where((deaths < FEW_DEATHS) & (time > 0) & (exact < lower), exact, lower)
    few = followed & ((at_risk < FEW_AT_RISK) & (censored > 0))[members]
    errors = np.where(has_interval, errors, np.nan)
    estimate = np.where(followed, estimate, np.nan)
    return SurvivalAt(time, estimate, lower, upper, few, errors, at_risk[members])


def along_index(surface: SurfaceFit, values: Floats, time: float) -> SurvivalAt:
    """Read the surface at some values of the index."""
    if (end := surface.fit.end_of_follow_up).reason is not None:
        _require_followed(time, end.time)
    estimate, errors = surface.surface.at_time(values, time)
    follow_up = surface.follow_up(values)
    followed = (time <= just_after(follow_up.known_until)) & (follow_up.first <= time)
    return SurvivalAt(time, estimate, *_interval(surface.fit, estimate, errors), ~followed, errors)


def cohorts_table(fit: CurveFit, times: Floats) -> pd.DataFrame:
    """Tabulate `by_cohort` at some times."""
    cohorts = label_index(fit.cohorts.labels, "cohort")
    frame = _table(cohorts, times, partial(by_cohort, fit)).drop(columns="extrapolated")
    if fit.sample.competing:
        frame = flipped(frame.rename(columns={"survival": "incidence"}), "incidence")
    return fit.sample.annotate(frame)


def index_table(surface: SurfaceFit, times: Floats) -> pd.DataFrame:
    """Tabulate `along_index` at some times, in each of the group's bins."""
    sample, cells = surface.sample, surface.sample.table.cells_of(surface.fit.group)
    axis, bins = sample.axis, sample.table.cohort[cells]
    # A bin of one value is shown as that value, free of the rounding in its mean.
    values = np.where(axis.lows == axis.highs, axis.lows, axis.means)[bins]
    cohorts = sample.bins.scale.show(values).rename("cohort")

    def read(time: float) -> SurvivalAt:
        found = along_index(surface, values, time)
        return replace(found, at_risk=sample.table.followed_to(time)[0][cells])

    return sample.annotate(_table(cohorts, times, read))


def _table(cohorts: pd.Index, times: Floats, read: Callable[[float], SurvivalAt]) -> pd.DataFrame:
    points = distinct_times(times)
    require_within(len(points), MOST_TESTED_TIMES, "The number of times", "Ask for fewer.")
    require_table_size(10 * len(cohorts), len(points), "columns", "Ask for fewer times.")
    found = [read(time) for time in points]
    columns = {
        name: np.array([getattr(x, field) for x in found]) for name, field in _COLUMNS.items()
    }
    columns["at_risk"] = columns["at_risk"].round().astype("int64")
    index = [cohorts.repeat(len(points)), pd.Index(np.tile(points, len(cohorts)), name="timeline")]
    return pd.DataFrame(
        {name: x.T.ravel() for name, x in columns.items()}, pd.MultiIndex.from_arrays(index)
    )


def distinct_times(times: Floats) -> list[float]:
    """Sort the times of a table or a plot by cohort."""
    if not len(times):
        raise ValueError("times is empty. Give at least one time.")
    return [float(time) for time in np.unique(times)]


def _interval(fit: CurveFit, estimate: Floats, errors: Floats) -> tuple[Floats, Floats]:
    return fit.model.interval(estimate, critical_value(fit.alpha) * errors)


def _require_followed(time: float, end: float) -> None:
    if time > just_after(end):
        raise InsufficientDataError(
            f"times holds {time_text(time)}, but nobody was followed that long. Give times of at "
            f"most {bound_text(end)}."
        )
