"""A finished test of two groups or of several, and its tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._cautions import Caution, warn_all
from weightedkm._core.estimates import Curve, GroupEstimates
from weightedkm._core.interface import Bounds, Horizon, Model
from weightedkm._core.rmst import Estimand
from weightedkm._inference.differences import FIRST_MINUS_SECOND, compare_values, ratio
from weightedkm._inference.distributions import CriticalValues, Estimate, adjust
from weightedkm._inference.few_events import mean_intervals, model_proportions
from weightedkm._inference.k_sample import KSampleResult
from weightedkm._inference.likelihood_ratio import Proportions
from weightedkm._inference.options import Options, refuse_conflicts
from weightedkm._inference.two_sample import TwoSampleResult, compare_two, decile_grid, theta_scale
from weightedkm._limits import MOST_TESTED_TIMES, require_within
from weightedkm._naming import time_text
from weightedkm._results.cohort_tables import ESTIMATE_COLUMNS, CohortTables, require_table_size
from weightedkm._results.curve_fit import CurveFit, band_table, past_limit
from weightedkm._results.curve_tables import survival_table
from weightedkm._results.description import Description, describe
from weightedkm._samples.sample import Sample, label_index
from weightedkm._types import Floats, Integers, Interval, LikelihoodRatio, Measure
from weightedkm.exceptions import SmallSampleWarning


@dataclass(frozen=True, eq=False)
class ComparisonFit:
    """The groups of a finished test."""

    sample: Sample
    options: Options
    model: Model
    # One time, or one for each cell.
    tau: float | Floats
    comparison: TwoSampleResult | KSampleResult

    @property
    def horizon(self) -> Horizon:
        """The horizon with its reason; the longest of them, if the test chose among several."""
        return self.comparison.horizon

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The warnings of the test."""
        return self.comparison.cautions

    @property
    def groups(self) -> range:
        """The positions of all the groups."""
        return range(len(self.sample.table.group_labels))

    @cached_property
    def description(self) -> Description:
        """What was fitted, in words."""
        return describe(self.sample, self.model)

    @cached_property
    def curves(self) -> tuple[CurveFit, ...]:
        """Each group's curve."""
        sample, alpha, asked = self.sample, self.options.alpha, self.options.extrapolate == "borrow"
        return tuple(
            CurveFit(
                sample,
                self.model,
                group,
                alpha,
                sample.group_title(group),
                accepted=asked,
                may_switch=self.options.may_switch,
                exposed_size=self.options.exposed_size,
            )
            for group in self.groups
        )

    @property
    def limit(self) -> float:
        """The limit of follow-up over all groups."""
        return self.model.limit(self.groups).time

    @cached_property
    def area_bounds(self) -> Bounds | None:
        """How much of each group's area is extrapolated, and its bounds. None if nothing is."""
        if not self.horizon.extrapolated:
            return None
        found = self.model.area_bounds(float(self.tau))
        return found if found.share.any() else None

    @property
    def extrapolated_share(self) -> float:
        """The largest share of a group whose follow-up ended before the horizon."""
        return 0.0 if self.area_bounds is None else float(self.area_bounds.share.max())

    @property
    def area_at_stake(self) -> float:
        """How far the extrapolated parts could move a difference of the areas, at most."""
        found = self.area_bounds
        return 0.0 if found is None else float(np.sort(found.upper - found.lower)[-2:].sum())

    @property
    def reported_tau(self) -> Any:
        """The horizon: a float, or a Series by cohort."""
        if not isinstance(self.tau, np.ndarray):
            return float(self.tau)
        table = self.sample.table
        by_cohort = np.empty(len(table.cohort_labels))
        by_cohort[table.cohort] = self.tau
        return pd.Series(by_cohort, label_index(table.cohort_labels, "cohort"), name="tau")

    @cached_property
    def time_lost(self) -> GroupEstimates:
        """The horizon less each group's restricted mean."""
        return self.model.time_lost(self.tau)

    def means(self) -> pd.DataFrame:
        """Tabulate each group's size, events and restricted mean."""
        model, alpha, areas = self.model, self.options.alpha, self.model.areas(self.tau)
        rule: LikelihoodRatio = "auto" if self.options.may_switch else False
        limits = partial(mean_intervals, model, self.tau, alpha, exposed=self.options.exposed_size)
        lower, upper, switched = limits(rule)
        columns = (areas.values, areas.standard_errors, lower, upper)
        frame = self.sample.group_counts().assign(
            **dict(zip(ESTIMATE_COLUMNS, columns, strict=True))
        )
        if self.sample.competing:
            frame["time_lost"] = self.time_lost.values
        if (found := self.area_bounds) is not None:
            frame = frame.assign(
                extrapolated=found.share, lower_bound=found.lower, upper_bound=found.upper
            )
        if self.sample.competing:
            ends = limits(rule, lost=True)
            frame["time_lost_lower"], frame["time_lost_upper"] = ends[:2]
        frame.attrs["likelihood_ratio"] = frame.index[switched].tolist()
        return frame

    def medians(self) -> pd.DataFrame:
        """Tabulate each group's median."""
        rows = [fit.median() for fit in self.curves]
        index = label_index(self.sample.table.group_labels, "group")
        return pd.DataFrame(rows, index, ["median", "lower", "upper", "extrapolated"])

    def _warn_of(self, times: Floats, groups: Sequence[int], *, accepted: bool) -> None:
        """Warn once of extrapolation, and for each group of what else its values rest on."""
        latest = float(times[np.isfinite(times)].max(initial=0.0))
        cautions = past_limit(
            self.sample, self.model, groups, latest, "Some of the times are", accepted
        )
        for group in groups:
            cautions += self.model.value_cautions([group], latest)
        warn_all(cautions, already=self.cautions)

    def survival_at(self, times: Floats) -> pd.DataFrame:
        """Tabulate each group's survival or, with competing risks, its incidence."""
        require_table_size(len(self.curves), len(times), "groups", "Ask for fewer times.")
        self._warn_of(times, self.groups, accepted=self.options.extrapolate == "borrow")
        values = np.column_stack([x.curve.estimate[x.curve.rows_at(times)] for x in self.curves])
        columns = pd.Index(list(self.sample.table.group_labels), tupleize_cols=False)
        return pd.DataFrame(
            self.sample.outcome.shown(values), pd.Index(times, name="timeline"), columns
        )

    def pairs_at(
        self, times: Floats, measure: Measure, first: Integers, second: Integers
    ) -> pd.DataFrame:
        """Compare pairs of groups, with a row for each time and, within that, for each pair."""
        options, model, latest = self.options, self.model, times.max(initial=0.0)
        remedy = "For whole curves use predict or confidence_band."
        require_within(len(times), MOST_TESTED_TIMES, "The number of times", remedy)
        require_table_size(100 * len(first), len(times), "numbers", "Ask for fewer times.")
        groups = np.union1d(first, second).tolist()
        horizon = model.horizon(groups, latest, options.extrapolate, "time")
        warn_all(horizon.cautions, already=self.cautions)
        if horizon.extrapolated:
            # The horizon's own check has said all that there is to say of the extrapolation.
            warn_all(model.value_cautions(groups, latest), already=self.cautions)
        else:
            self._warn_of(times, groups, accepted=False)
        pairs = np.array([first, second])
        found = [compare_values(model, time, pairs, measure, options) for time in times.tolist()]
        # Of many times, the first that draws a warning speaks for the others.
        warn_all(next((cautions for *_, cautions in found if cautions), ()))
        rows = np.reshape([rows for rows, *_ in found], (-1, len(ESTIMATE_COLUMNS) + 1))
        frame = pd.DataFrame(rows, columns=[*ESTIMATE_COLUMNS, "p_value"])
        frame.attrs["likelihood_ratio"] = times[[switched for _, switched, _ in found]].tolist()
        if (blank := frame["p_value"].isna().to_numpy()).any():
            why = "neither curve is between 0 and 1"
            if measure == "risk_ratio":
                why = "a group's risk is 0, or neither has any variance"
            message = (
                f"At time {time_text(times[blank.argmax() // len(first)])} the comparison has "
                f"zero variance, and so no interval or p-value: {why}."
            )
            Caution(SmallSampleWarning, message, "Choose another time.").warn()
        return frame

    def _headed(
        self, frame: pd.DataFrame, measure: Measure, first: str, second: str
    ) -> pd.DataFrame:
        """Say above a table of `pairs_at` which way round it is, where that is in doubt."""
        if measure == "survival":
            return self.sample.annotate(frame, "incidence", f"{second} minus {first}")
        frame.columns.name = (
            f"risk in {first} {'over' if measure == 'risk_ratio' else 'minus'} {second}"
        )
        return self.sample.annotate(frame)

    def survival_table(self, times: Floats) -> pd.DataFrame:
        """Stack the groups' tables at some times."""
        require_table_size(10 * len(self.curves), len(times), "columns", "Ask for fewer times.")
        self._warn_of(times, self.groups, accepted=True)
        frames = [survival_table(fit, times) for fit in self.curves]
        groups = label_index(self.sample.table.group_labels, "group")
        frame = pd.concat(frames)
        index = pd.MultiIndex.from_arrays([groups.repeat(len(frames[0])), frame.index])
        return self.sample.annotate(frame.set_axis(index))


def holm_among_tested(p_values: Floats) -> Floats:
    """Adjust by Holm's method those p-values that are not missing."""
    adjusted, tested = p_values.copy(), ~np.isnan(p_values)
    adjusted[tested] = adjust(p_values[tested], "holm")
    return adjusted


@dataclass(frozen=True, eq=False)
class TwoSampleFit(ComparisonFit):
    """The result of comparing two groups."""

    comparison: TwoSampleResult

    @property
    def difference(self) -> Estimate:
        """The first group's restricted mean minus the second's."""
        return self.comparison.chosen.estimate

    @property
    def uses_likelihood_ratio(self) -> bool:
        """Whether the p-value and the intervals are by the likelihood ratio."""
        return self.comparison.proportions is not None

    @property
    def proportions(self) -> Proportions:
        """The areas as proportions, for a screen or a test of interaction that may need them."""
        result, chosen = self.comparison, self.comparison.chosen
        if found := result.proportions or result.unused_proportions:
            return found if len(result.candidates) == 1 else found.select([result.choice])
        return model_proportions(self.model, chosen.means, Estimand(chosen.tau), self.options)[0]

    @cached_property
    def interval(self) -> Interval:
        """The confidence interval of the difference."""
        return self.comparison.interval(self.comparison.choice)

    @property
    def theta(self) -> Estimate:
        """The difference on the paper's scale."""
        scale = theta_scale(self.sample.table.group_sizes)
        return Estimate(scale * self.difference.value, scale * self.difference.standard_error)

    @property
    def theta_interval(self) -> Interval:
        """The confidence interval on the paper's scale."""
        scale, (lower, upper) = theta_scale(self.sample.table.group_sizes), self.interval
        return scale * lower, scale * upper

    @cached_property
    def ratio(self) -> tuple[float, Interval]:
        """The ratio of the restricted means, and its interval at the test's critical value."""
        critical_values = self.comparison.critical_values[self.comparison.choice]
        return self._ratio(self.comparison.chosen.means, critical_values, None)

    @cached_property
    def time_lost_ratio(self) -> tuple[float, Interval]:
        """The ratio of the times lost, which falls as the difference rises."""
        if self.options.method == "calonesurv":
            return np.nan, (np.nan, np.nan)
        lost, (below, above) = (
            self.time_lost,
            self.comparison.critical_values[self.comparison.choice],
        )
        if self.options.method == "theorem":
            lost = replace(self.comparison.chosen.means, values=lost.values)
        horizon = self.tau
        if isinstance(horizon, np.ndarray):
            horizon = (lost.values + self.comparison.chosen.means.values).mean()
        return self._ratio(lost, (above, below), horizon)

    def _ratio(
        self, values: GroupEstimates, critical_values: CriticalValues, lost_from: float | None
    ) -> tuple[float, Interval]:
        estimate, ends = ratio(values, critical_values, welch=self.options.method == "welch")
        proportions = self.comparison.compared_as(self.comparison.choice)
        if proportions is None or np.isnan(estimate):
            return estimate, ends
        lower, upper = proportions.ratio_interval(*critical_values, lost_from=lost_from)
        return estimate, (lower.item(), upper.item())

    @cached_property
    def cohorts(self) -> CohortTables:
        """The difference, cohort by cohort. A model without cohorts' curves is refused."""
        return CohortTables(self.model, self.options, self.tau)

    def decomposition(self) -> pd.DataFrame:
        """Split the observed difference into its within-cohort and cohort-mix parts."""
        frame = self.cohorts.decomposition()
        if self.uses_likelihood_ratio and self.options.likelihood_ratio == "auto":
            message = (
                "The test needed the likelihood ratio, which the parts of its difference do not "
                "have. Their intervals are symmetric, so treat them as approximate."
            )
            Caution(SmallSampleWarning, message).warn()
        return self.sample.annotate(frame, "time lost")

    @cached_property
    def difference_curve(self) -> Curve:
        """The first group's curve minus the second's."""
        return self.model.curve(FIRST_MINUS_SECOND)

    def survival_at(self, times: Floats) -> pd.DataFrame:
        """Tabulate both curves and their difference."""
        frame = super().survival_at(times)
        gaps = frame.to_numpy() @ (
            -FIRST_MINUS_SECOND if self.sample.competing else FIRST_MINUS_SECOND
        )
        frame.insert(2, "difference", gaps, allow_duplicates=True)
        return self.sample.annotate(frame, "incidence") if self.sample.competing else frame

    def difference_at(self, times: Floats, measure: Measure) -> pd.DataFrame:
        """Compare the two curves at each time."""
        frame = self.pairs_at(times, measure, np.array([0]), np.array([1]))
        first, second = map(self.sample.group_title, (0, 1))
        return self._headed(
            frame.set_axis(pd.Index(times, name="timeline")), measure, first, second
        )

    def summary(self) -> pd.DataFrame:
        """Return the result as one row."""
        first, second = self.sample.table.group_labels
        (lower, upper), (ratio, (ratio_lower, ratio_upper)) = self.interval, self.ratio
        lost, (lost_lower, lost_upper) = self.time_lost_ratio
        row = {
            "first": first,
            "second": second,
            "tau": "cohort" if self.options.tau == "cohort" else self.tau,
            "difference": self.difference.value,
            "standard_error": self.difference.standard_error,
            "lower": lower,
            "upper": upper,
            "ratio": ratio,
            "ratio_lower": ratio_lower,
            "ratio_upper": ratio_upper,
            "theta": self.theta.value,
            "statistic": self.comparison.statistic[0],
            "p_value": self.comparison.p_value,
            "time_lost_ratio": lost,
            "time_lost_ratio_lower": lost_lower,
            "time_lost_ratio_upper": lost_upper,
        }
        frame = pd.DataFrame([row], pd.Index([self.options.method], name="method"))
        frame.attrs["likelihood_ratio"] = self.uses_likelihood_ratio
        return self.sample.annotate(frame, "time lost")

    def band(self, start: Any = None, end: Any = None) -> pd.DataFrame:
        """Return the simultaneous band of the difference curve."""
        return band_table(
            self.sample,
            self.model,
            FIRST_MINUS_SECOND,
            self.difference_curve,
            self.options.alpha,
            (start, end),
            self.options.extrapolate == "borrow",
            strict=True,
        )

    def by_horizon(self, grid: Floats | None = None) -> pd.DataFrame:
        """Tabulate the difference at several horizons, with simultaneous intervals."""
        options, comparison = self.options, self.comparison
        if options.tau == "cohort" or options.method in ("theorem", "calonesurv"):
            raise ValueError(
                "The difference by horizon needs one horizon for all cohorts and a variance that "
                "holds across horizons. Refit without tau='cohort', with method='welch', 'wald', "
                "'permutation' or 'bootstrap'."
            )
        if grid is not None or options.tau != "adaptive":
            if grid is None and options.tau is not None:
                grid = decile_grid(self.model, float(self.tau))
            options = replace(options, tau="adaptive", tau_grid=grid)
            refuse_conflicts(options, self.sample.table)
            comparison = compare_two(self.model, options)
            warn_all(comparison.cautions, already=self.comparison.cautions)
        rows = [
            [x.estimate.value, x.estimate.standard_error, *comparison.interval(k)]
            for k, x in enumerate(comparison.candidates)
        ]
        index = pd.Index([x.tau for x in comparison.candidates], name="tau")
        frame = pd.DataFrame(rows, index, ESTIMATE_COLUMNS)
        frame.attrs["likelihood_ratio"] = comparison.proportions is not None
        return self.sample.annotate(frame, "time lost")


@dataclass(frozen=True, eq=False)
class KSampleFit(ComparisonFit):
    """The result of comparing two or more groups."""

    comparison: KSampleResult

    @property
    def uses_likelihood_ratio(self) -> bool:
        """Whether the p-values and the pairs' intervals are by the likelihood ratio."""
        return self.comparison.test.likelihood_ratio

    def pairwise(self) -> pd.DataFrame:
        """Tabulate every pair's difference."""
        pairs = self.comparison.pairs
        lower, upper, p_values = pairs.test(self.options.alpha)
        columns = {
            "difference": pairs.values,
            "standard_error": pairs.standard_errors,
            "lower": lower,
            "upper": upper,
            "p_value": p_values,
            "adjusted_p_value": adjust(p_values, "holm"),
        }
        frame = pd.DataFrame(columns, self._pair_index(1))
        frame.attrs["likelihood_ratio"] = self.uses_likelihood_ratio
        return self.sample.annotate(frame, "time lost", "second minus first")

    def difference_at(self, times: Floats, measure: Measure) -> pd.DataFrame:
        """Compare the same pairs at each time, with Holm's adjustment over the pairs."""
        pairs = self.comparison.pairs
        frame = self.pairs_at(times, measure, pairs.first, pairs.second)
        p_values = frame["p_value"].to_numpy().reshape(len(times), len(pairs.first))
        frame = frame.assign(
            adjusted_p_value=np.ravel([holm_among_tested(x) for x in p_values]),
            timeline=times.repeat(len(pairs.first)),
        )
        frame = frame.set_axis(self._pair_index(len(times))).set_index("timeline", append=True)
        return self._headed(frame.reorder_levels([2, 0, 1]), measure, "first", "second")

    def _pair_index(self, repeats: int) -> pd.MultiIndex:
        pairs, labels = self.comparison.pairs, label_index(self.sample.table.group_labels, "group")
        sides = [labels.take(np.tile(side, repeats)) for side in (pairs.first, pairs.second)]
        return pd.MultiIndex.from_arrays(sides, names=["first", "second"])
