"""What an estimator supplies, in return for all the inference, tables, summaries and plots.

A curve is always the chance of being free of the event. With competing risks that is one minus
the cumulative incidence, and an area is the horizon less the time lost. The words for a model are
in `_results/description.py`.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from weightedkm._cautions import Caution
from weightedkm._core.counts import CountTable
from weightedkm._core.estimates import Curve, GroupEstimates, log_log_interval
from weightedkm._core.exposed_size import group_sums
from weightedkm._core.rmst import Estimand
from weightedkm._core.tabulate import pool
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._step_function import StepFunction
from weightedkm._ties import just_after
from weightedkm._types import Extrapolate, Flags, Floats, Integers
from weightedkm.exceptions import CodingWarning


@dataclass(frozen=True)
class Limit:
    """How far some curves are known."""

    time: float
    # Such as "cohort 2 (9 subjects) is last observed at 5". None if every curve reaches 0.
    reason: str | None
    name: str = "the limit of follow-up"

    @property
    def known_until(self) -> float:
        """The latest time, rounding allowed for, at which every curve is known."""
        return np.inf if self.reason is None else just_after(self.time)


@dataclass(frozen=True, eq=False)
class Bounds:
    """What the data alone allow, at each of some times or for each group's area."""

    # The share of the population that was still free of any event when its follow-up ended.
    share: Floats
    # The value if all of them had the event at once, and if none ever did.
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Horizon:
    """Where the areas end: at one time, or at one for each cell."""

    tau: float | Floats
    # Why it ends there, for the summary.
    reason: str = "as given"
    extrapolated: bool = False
    cautions: tuple[Caution, ...] = ()


class Model(ABC):
    """The fitted curves of one or more groups. Only the abstract methods must be written.

    `coefficients` has a value for each group: a 1 picks out one curve, and (1, -1) a difference.
    """

    # The counts behind the fit, which give the numbers at risk and of events.
    table: CountTable
    # The largest value that a curve can take. The smallest is 0.
    highest: ClassVar[float] = 1.0
    # Whether permutation and the bootstrap are available.
    resamples: ClassVar[bool] = False

    @abstractmethod
    def curve(self, coefficients: Floats) -> Curve:
        """Return one group's curve, or the difference of two."""

    @abstractmethod
    def curve_covariance(self, coefficients: Floats, times: Floats) -> Floats:
        """Return the covariance of that curve across a few increasing times."""

    @abstractmethod
    def values_at(self, time: float) -> GroupEstimates:
        """Return every group's curve at one time."""

    @abstractmethod
    def areas(self, tau: float | Floats) -> GroupEstimates:
        """Return every group's area up to a horizon that `horizon` gave or allowed."""

    @abstractmethod
    def areas_over(
        self, coefficients: Floats, horizons: Floats
    ) -> tuple[list[GroupEstimates], Floats]:
        """Return the areas at increasing horizons, and the covariance of one contrast of them."""

    @abstractmethod
    def limit(self, groups: Sequence[int]) -> Limit:
        """Return the limit of follow-up of these groups."""

    @abstractmethod
    def horizon(
        self, groups: Sequence[int], tau: float | None, extrapolate: Extrapolate, name: str = "tau"
    ) -> Horizon:
        """Choose the default horizon, or check a given one, which messages call `name`."""

    def coefficients_of(self, group: int) -> Floats:
        """Return the coefficients that pick out one group."""
        return np.eye(1, len(self.table.group_labels), group).ravel()

    def counts_at_risk(self, group: int) -> CountTable:
        """Return the counts to show beside a group's curve, without regard to cohort."""
        return pool(self.table.select_group(group), cohorts=True)

    def time_lost(self, tau: float | Floats) -> GroupEstimates:
        """Return the horizon less every group's area."""
        areas = self.areas(tau)
        lost = tau - areas.values
        negligible = (abs(lost) if self.highest > 1 else lost) <= 1e-12 * tau
        return replace(areas, values=np.where(negligible, 0.0, lost))

    def interval(self, estimate: Floats, margin: Floats) -> tuple[Floats, Floats]:
        """Turn a margin around one group's curve into an interval, on the model's own scale."""
        return log_log_interval(estimate, margin)

    def lower_limit(self, group: int, curve: Curve, lower: Floats, alpha: float) -> Floats:
        """Correct the `lower` end of that interval along a group's curve, where it is too high."""
        return lower

    @property
    def effective_sizes(self) -> Floats:
        """Kish's effective number of subjects behind each group's estimates."""
        table, counted = self.table, self.counted
        if counted.all():
            return table.effective_sizes
        totals = table.sum_by_group(table.cell_weights * counted)
        return totals**2 / table.sum_by_group(table.cell_squares * counted)

    def events_behind(self, time: float | Floats, *, area: bool) -> Floats:
        """Count the events behind each group's `area` up to a time, or its curve at that time."""
        return self.table.sum_by_group(self.table.events_up_to(time) * self.counted)

    def followed_curves(self, *, area: bool) -> WeightedCurves:
        """Return Kaplan-Meier curves that show who was at risk: by default, one for each group."""
        return WeightedCurves.plain(pool(replace(self.table, records=None), cohorts=True))

    def exposure_sums(self, estimand: Estimand, compared: Integers) -> Floats:
        """Return what the exposed sizes are made of, with a column for each comparison."""
        return group_sums(self.followed_curves(area=estimand.is_area), estimand, compared)

    @property
    def without_deaths(self) -> "Model | None":
        """The curves that there would be if nobody had an event. None if those stay at 1."""
        return None

    @property
    def is_adjusted(self) -> bool:
        """Whether the groups' curves all stand for one population."""
        return False

    @property
    def counted(self) -> Flags:
        """Which cells of `table` play a part."""
        return np.ones(len(self.table.group), dtype=bool)

    @property
    def cluster_counts(self) -> Floats | None:
        """The effective number of clusters in each group, if the user gave clusters."""
        return None

    def prevalence_cautions(self, groups: Sequence[int]) -> tuple[Caution, ...]:
        """Warn of what bears on these groups' curves at every time."""
        return ()

    def value_cautions(self, groups: Sequence[int], time: float) -> tuple[Caution, ...]:
        """Warn where the curves up to `time` rest on a few subjects."""
        return ()

    def sound_until(self, groups: Sequence[int], times: Sequence[float]) -> float:
        """Return the latest of increasing times that draws no such warning, or else the first."""

        def rests_on_few(time: float) -> bool:
            # A doubt about the input holds at every time.
            return any(x.category is not CodingWarning for x in self.value_cautions(groups, time))

        if not rests_on_few(times[-1]):
            return times[-1]
        return times[max(bisect_left(times, True, key=rests_on_few) - 1, 0)]

    def area_cautions(
        self, groups: Sequence[int], tau: float | Floats, errors: Floats
    ) -> tuple[Caution, ...]:
        """Warn likewise of the areas, given a standard error for each group."""
        return ()

    def small_sample_cause(self) -> str | None:
        """Say why the sample is too small, if the groups' sizes and events do not show it."""
        return None

    def companion_curves(self, group: int) -> dict[str, StepFunction]:
        """Return, by name, other curves that tables and plots may show beside a group's."""
        return {}

    # Cohorts. By default the model has no curve for each.

    def cohort_curves(self, who_needs: str, *, as_drawn: bool = False) -> WeightedCurves:
        """Return the cohorts' own curves or, `as_drawn`, those that `curve` averages."""
        raise ValueError(
            f"{who_needs} needs a curve for each cohort, which this estimator does not have. "
            "Use WeightedKaplanMeierFitter or ThetaTwoSampleTest on binned cohorts."
        )

    # Extrapolation. By default there is none: past the limit a curve is held flat.

    @property
    def holds_flat(self) -> bool:
        """Whether that is how the curves go on from `observed_until` to `end_of_follow_up`."""
        return True

    def with_extrapolate(self, extrapolate: Extrapolate) -> "Model":
        """Return the model whose areas go past the limit as `extrapolate` asks."""
        return self

    def for_horizon(self, tau: float | Floats) -> "Model":
        """Return the model whose curves, up to `tau`, are those that its areas integrate."""
        return self

    def cuts(self, groups: Sequence[int], until: float) -> list[tuple[float, int, float]]:
        """List the thin tails that were cut before a time: when, the cell, and how many it had."""
        return []

    def observed_until(self, groups: Sequence[int]) -> Limit:
        """Return where these groups' curves start to be extrapolated."""
        return self.limit(groups)

    def end_of_follow_up(self, groups: Sequence[int]) -> Limit:
        """Return how far extrapolation carries them. Any later stretch is held flat."""
        return self.limit(groups)

    def curve_bounds(self, group: int, times: Floats) -> Bounds:
        """Return how much of a curve is extrapolated, and its bounds with no assumption."""
        curve = self.curve(self.coefficients_of(group))
        values = curve.estimate[curve.rows_at(times)]
        share = values * (times > self.limit([group]).known_until)
        return Bounds(share, values - share, values)

    def area_bounds(self, tau: float) -> Bounds:
        """Return the same for every group's area."""
        groups, upper = range(len(self.table.group_labels)), self.areas(tau).values
        share = np.concatenate([self.curve_bounds(x, np.array([tau])).share for x in groups])
        ends = np.array([self.limit([x]).time for x in groups])
        return Bounds(share, upper - share * (tau - ends), upper)
