"""Tables by cohort: one group's cohorts, and a difference cohort by cohort."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._cautions import Caution, warn_all
from weightedkm._core.counts import COMPETING
from weightedkm._core.estimates import Curve, GroupEstimates
from weightedkm._core.horizon import follow_up_limit
from weightedkm._core.interface import Model
from weightedkm._core.kaplan_meier import first_time_at_or_below
from weightedkm._core.prevalence import require_shared_cohorts, resolve_prevalence
from weightedkm._core.rmst import CellEstimates, Estimand, cell_estimates
from weightedkm._core.strata import strata_across
from weightedkm._core.survivors import Survivors
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._inference.differences import cohort_differences, decompose
from weightedkm._inference.distributions import Estimate
from weightedkm._inference.few_events import each_switches
from weightedkm._inference.k_sample import GlobalTest, interaction_test
from weightedkm._inference.likelihood_ratio import Proportions
from weightedkm._inference.options import Options
from weightedkm._limits import MOST_GROUPS, MOST_TABLE_VALUES, require_within
from weightedkm._naming import bound_text, quoted, titled_alike
from weightedkm._samples.sample import Sample, label_index
from weightedkm._step_function import StepFunction
from weightedkm._ties import just_after, just_before
from weightedkm._types import Flags, Floats, Integers, Label
from weightedkm.exceptions import FollowUpWarning, InsufficientDataError, SmallSampleWarning


def require_table_size(n_curves: int, n_times: int, what: str, remedy: str) -> None:
    """Refuse a table of curves that would exhaust the memory."""
    if n_curves * n_times > MOST_TABLE_VALUES:
        raise ValueError(
            f"{n_curves:,} {what} at {n_times:,} times make {n_curves * n_times:,} values, and "
            f"the limit is {MOST_TABLE_VALUES:,}. {remedy}"
        )


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Each array has a value for each of the group's cohorts."""

    sample: Sample
    model: Model
    group: int

    @cached_property
    def curves(self) -> WeightedCurves:
        """The cells' own curves. A model without them is refused."""
        return self.model.cohort_curves("A table or plot by cohort")

    @cached_property
    def as_drawn(self) -> WeightedCurves:
        """The same, as the group's curve averages them."""
        return self.model.cohort_curves("A table or plot by cohort", as_drawn=True)

    @cached_property
    def survivors(self) -> Survivors:
        """What their survivors borrow."""
        return Survivors.of(self.as_drawn, self.group)

    @cached_property
    def cells(self) -> slice:
        """Their place among the model's cells."""
        return self.curves.table.cells_of(self.group)

    @property
    def codes(self) -> Integers:
        """Their positions among the `n_in_sample` cohorts of all groups."""
        return self.model.table.cohort[self.cells]

    @property
    def n_in_sample(self) -> int:
        """How many cohorts all the groups have between them."""
        return len(self.model.table.cohort_labels)

    @cached_property
    def labels(self) -> list[Any]:
        """Their labels."""
        return [self.model.table.cohort_labels[code] for code in self.codes]

    @cached_property
    def titles(self) -> list[str]:
        """Their names for a reader."""
        return titled_alike(self.labels, self.sample.provenance.cohort_names, "cohort")

    @property
    def weights(self) -> Floats:
        """Their prevalences."""
        return self.curves.prevalence.weights[self.cells]

    @property
    def followed_until(self) -> Floats:
        """The last time up to which somebody was at risk throughout."""
        cells = self.curves.cells
        return np.minimum(cells.last_times, cells.known_until)[self.cells]

    def curve(self, position: int) -> StepFunction:
        """Return one cohort's chance of being free of the event, held flat at its end."""
        return self.curves.cells.step_function(self.cells.start + position)

    def prevalence(self) -> pd.Series:
        """Tabulate the weights."""
        return pd.Series(self.weights.copy(), label_index(self.labels, "cohort"), name="prevalence")

    def curves_at(self, times: Floats) -> pd.DataFrame:
        """Tabulate every cohort's curve, missing where it is not known."""
        remedy = "Is cohorts an ID column? If not, pass fewer times as timeline= in fit."
        require_table_size(len(self.labels), len(times), "cohorts", remedy)
        values = np.empty((len(times), len(self.labels)), order="F")
        for position, known_until in enumerate(self.curves.cells.known_until[self.cells]):
            values[:, position] = self.curve(position)(just_after(times))
            values[just_before(times) > known_until, position] = np.nan
        index = pd.Index(times, name="timeline", copy=True)
        return pd.DataFrame(values, index, label_index(self.labels, "cohort"), copy=False)

    def incidence_by_cause(self, curve: Curve) -> dict[Any, Floats]:
        """Return each cause's weighted incidence at the times of the group's curve."""
        (event, *others), curves = self.sample.provenance.causes, self.as_drawn
        found = {event: 1 - curve.estimate}
        for status, cause in enumerate(others, start=COMPETING):
            # With one competing cause the table has no column of its own for it.
            alone = status == COMPETING and f"cause {status}" not in curves.table.sums
            kind = "competing" if alone else f"cause {status}"
            found[cause] = curves.cumulative_incidence(self.group, kind, curve.times)
        return found

    def summary(self, limit: float, median: float) -> pd.DataFrame:
        """Return a row for each cohort, and one for the population with these values."""
        table, cells, members = self.model.table, self.curves.cells, self.cells
        sizes, events = table.cell_sizes[members], table.cell_events[members]
        medians = [
            first_time_at_or_below(cells.table.time[span], cells.free_of_cause[span], 0.5)
            for span in cells.table.spans[members]
        ]
        total = "population"
        while total in self.labels:
            total = f"({total})"
        frame = pd.DataFrame(
            {
                "size": np.append(sizes, sizes.sum()).astype("int64"),
                "events": np.append(events, events.sum()).astype("int64"),
                "prevalence": np.append(self.weights, 1.0),
                "follow_up": np.append(cells.last_times[members], limit),
                "median": [*medians, median],
            },
            label_index([*self.labels, total], "cohort"),
        )
        if self.sample.competing:
            competing = table.sum_by_cell(table.head_counts("competing"))[members]
            frame.insert(2, "competing", np.append(competing, competing.sum()).astype("int64"))
            return frame.drop(columns="median")
        return frame


ESTIMATE_COLUMNS = ["estimate", "standard_error", "lower", "upper"]
# A cohort whose follow-up ends before tau keeps its row while at most this share is borrowed.
# Beyond it, the row would say more of the other cohorts than of its own.
_MOST_BORROWED = 0.2
_ID_REMEDY = "Is cohorts an ID column or a measurement? Use fewer."


@dataclass(frozen=True, eq=False)
class CohortTables:
    """The tables that take a difference apart."""

    model: Model
    options: Options
    tau: float | Floats

    def __post_init__(self) -> None:
        if self.options.tau == "adaptive":
            raise ValueError(
                "Intervals for parts of the difference cannot allow for a horizon that was chosen "
                "to make it large. Refit with the default tau, or one fixed in advance."
            )
        if self.options.method == "calonesurv":
            raise ValueError(
                "The areas of method='calonesurv' do not split by cohort. Use method='welch'."
            )

    @cached_property
    def curves(self) -> WeightedCurves:
        """The cells' own curves. A model without them is refused."""
        return self.model.cohort_curves("A difference by cohort")

    def decomposition(self) -> pd.DataFrame:
        """Split the observed difference into its within-cohort and cohort-mix parts."""
        if self.options.tau == "cohort":
            raise ValueError(
                "The observed difference needs one horizon for all cohorts. "
                "Refit without tau='cohort' to split it."
            )
        table, tau = self.curves.table, float(self.tau)
        require_shared_cohorts(table, "The split needs", "Merge such cohorts with others.")
        # A cohort that the test gave no weight counts here, so it must reach the horizon too.
        observed = WeightedCurves(self.curves.cells, resolve_prevalence(table, "observed"), False)
        limit = follow_up_limit(observed.cells, observed.counted)
        if tau > limit.known_until and self.options.extrapolate != "flat":
            raise InsufficientDataError(
                f"The split needs every cohort's curve up to tau={tau:.10g}, but {limit.reason}. "
                "extrapolate='borrow' does not help, since a borrowed stretch belongs to no one "
                f"cohort. Refit with a tau of at most {bound_text(limit.time)}."
            )
        parts = decompose(observed, tau, welch=self.options.welch)
        rows = [estimate_row(part, self.options.alpha) for part in parts]
        index = pd.Index(["within cohorts", "cohort mix", "observed"], name="part")
        return pd.DataFrame(rows, index, ESTIMATE_COLUMNS)

    @cached_property
    def _borrowed(self) -> Floats:
        """The share of each cell whose follow-up ends before tau, if the test borrows."""
        cells = self.curves.cells
        ended = (self.tau > just_after(cells.known_until)) & (self.options.extrapolate == "borrow")
        return np.where(ended, cells.survival[cells.table.last_rows], 0.0)

    @cached_property
    def _differences(self) -> tuple[Integers, GroupEstimates, Proportions, Flags]:
        """The cohorts that can be compared, their differences, and those that have a variance."""
        curves, table = self.curves, self.curves.table
        if table.clustered:
            what = "With clusters, the number of cohorts to compare one by one"
            require_within(len(table.cohort_labels), MOST_GROUPS, what, _ID_REMEDY)
        followed = curves.counted & (self._borrowed <= _MOST_BORROWED)
        if self.options.extrapolate != "flat":
            # Borrowing fills no gap that delayed entry leaves.
            ends = np.minimum(self.tau, curves.cells.last_times)
            followed &= ends <= just_after(curves.cells.known_until)
        cohorts = np.flatnonzero(np.bincount(table.cohort, followed) == 2)
        borrows, spared = bool((followed * self._borrowed).any()), self.model.without_deaths
        areas = self._areas(self.model, borrows)
        ceilings = (
            self.tau + 0 * areas.values if spared is None else self._areas(spared, borrows).values
        )
        found = cohort_differences(self.model, self.tau, areas, ceilings, cohorts, self.options)
        return cohorts, *found

    def _areas(self, model: Model, borrows: bool) -> CellEstimates:
        """Integrate each cell's own curve, and continue it if the test borrows."""
        cells, after_last = model.cohort_curves("").cells, None
        if borrows:
            drawn, ends = model.cohort_curves("", as_drawn=True), cells.last_times
            after_last = np.concatenate(
                [
                    Survivors.of(drawn, k).areas_after(
                        ends[cells.table.cells_of(k)], float(self.tau)
                    )
                    for k in (0, 1)
                ]
            )
        return cell_estimates(cells, Estimand(self.tau), after_last=after_last)

    def by_cohort(self) -> pd.DataFrame:
        """Tabulate the difference within each cohort of non-zero weight."""
        table, (compared, differences, proportions, has_spread) = (
            self.model.table,
            self._differences,
        )
        numbers = np.full((len(table.cohort_labels), len(ESTIMATE_COLUMNS)), np.nan)
        numbers[compared, 0] = differences.values
        variances, dof = differences.variances(welch=self.options.welch)
        for k in np.flatnonzero(has_spread):
            estimate = Estimate(differences.values[k], np.sqrt(variances[k]), dof[k])
            numbers[compared[k]] = estimate_row(estimate, self.options.alpha)
        used, doubts = each_switches(proportions, self.options)
        switched = compared[has_spread][used]
        needed = proportions.select(np.flatnonzero(used).tolist())
        numbers[switched, 2:] = needed.test(self.options.alpha)[:2].T
        counts, most = np.zeros((3, 2, len(numbers))), np.empty((len(numbers), 1))
        counts[:, table.group, table.cohort] = table.cell_sizes, table.cell_events, self._borrowed
        sizes, events = counts[:2].astype("int64")
        # Two restricted means cannot differ by more than the horizon.
        most[table.cohort, 0] = self.model.highest * self.tau
        numbers[:, 2:] = numbers[:, 2:].clip(-most, most)
        frame = pd.DataFrame(
            {"size_first": sizes[0], "size_second": sizes[1]}
            | dict(zip(ESTIMATE_COLUMNS, numbers.T, strict=True))
            | {
                "events_first": events[0],
                "events_second": events[1],
                "extrapolated": counts[2].max(axis=0),
            },
            label_index(table.cohort_labels, "cohort"),
        ).iloc[np.unique(table.cohort[self.model.counted])]
        frame.attrs["likelihood_ratio"] = [table.cohort_labels[z] for z in switched]
        stratified = strata_across(table.cohort_labels, self.options.borrow_across) is not None
        warn_all(_row_cautions(frame, table.cohort_names, stratified=stratified) + doubts)
        return frame

    def interaction(self) -> GlobalTest:
        """Test that the difference is the same in all the cohorts that have an interval."""
        _, means, proportions, has_spread = self._differences
        if has_spread.sum() < 2:
            raise InsufficientDataError(
                "A test of interaction needs two cohorts in which the groups can be compared."
            )
        if has_spread.sum() > MOST_GROUPS:
            raise InsufficientDataError(
                f"A test of interaction takes up to {MOST_GROUPS:,} cohorts, and there are "
                f"{has_spread.sum():,}. {_ID_REMEDY}"
            )
        if self.options.tau == "cohort":
            raise InsufficientDataError(
                "Differences up to unequal horizons are not alike even without an interaction. "
                "Refit without tau='cohort' to test for one."
            )
        test, cautions = interaction_test(
            means.select(np.flatnonzero(has_spread)), proportions, self.options
        )
        warn_all(cautions, already=each_switches(proportions, self.options)[1])
        return test


def _row_cautions(
    frame: pd.DataFrame, names: tuple[Label, ...], *, stratified: bool
) -> tuple[Caution, ...]:
    """Say why a cohort's row is blank, and which rows are partly borrowed."""
    cautions, blank = [], frame["standard_error"].isna().to_numpy()
    if blank.any():
        row = frame.iloc[first := int(blank.argmax())]
        why = "nobody's outcome differs, or a group has one cluster or a gap in its risk set"
        if min(row["size_first"], row["size_second"]) < 2:
            why = "a group has under two subjects there"
        elif row["extrapolated"] > _MOST_BORROWED:
            why = f"follow-up ends before tau for {row['extrapolated']:.0%} of one group there"
        message = (
            f"{blank.sum()} of the cohorts have no interval, the first being "
            f"{quoted(frame.index[first], names)}: {why}. Merge such cohorts with others."
        )
        cautions.append(Caution(SmallSampleWarning, message))
    if (shares := frame["extrapolated"].to_numpy() * ~blank).any():
        message = (
            f"In cohort {quoted(frame.index[shares.argmax()], names)}, follow-up ends before tau "
            f"for {shares.max():.0%} of one group. They are taken to fare as that group's other "
            f"survivors{' of the same kind' * stratified} do, and the interval takes that as "
            "known. The column 'extrapolated' has each cohort's share."
        )
        cautions.append(Caution(FollowUpWarning, message))
    return tuple(cautions)


def estimate_row(estimate: Estimate, alpha: float) -> list[float]:
    """Return the values of `ESTIMATE_COLUMNS`."""
    return [estimate.value, estimate.standard_error, *estimate.interval(alpha)]
