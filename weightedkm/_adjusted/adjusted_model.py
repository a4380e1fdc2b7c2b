"""The doubly robust curves, behind the interface that all inference is built on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from weightedkm import exceptions
from weightedkm._adjusted.aipw import AIPWEstimate, TimeGrid, area_weights
from weightedkm._adjusted.censoring_limit import (
    LEAST_CHANCE,
    LostToFollowUp,
    last_observation,
    require_followed,
)
from weightedkm._adjusted.event_weights import EventWeights
from weightedkm._adjusted.positivity import PropensityWeights
from weightedkm._adjusted.small_samples import SmallSampleCorrection
from weightedkm._adjusted.subjects import Covariates, Subjects
from weightedkm._adjusted.targets import Target
from weightedkm._cautions import Caution
from weightedkm._core.counts import CountTable
from weightedkm._core.estimates import Curve, GroupEstimates, log_log_interval
from weightedkm._core.horizon import left_out_cautions
from weightedkm._core.interface import Bounds, Horizon, Limit, Model
from weightedkm._core.rmst import Estimand
from weightedkm._core.tabulate import tabulate
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._naming import bound_text, quoted, time_text
from weightedkm._ties import just_after
from weightedkm._types import Extrapolate, Facts, Floats, Integers
from weightedkm.exceptions import FollowUpWarning, OverlapWarning

# Twice the two-sample test's, since fitting the models uses up some of the sample.
_FEWEST_EFFECTIVE = 100
# One subject weighs too much if they move a curve by over 2 points, by over ten subjects' shares
# of their group, and by over half a standard error: enough to see in a plot, to be due to the
# weight and not to a small group, and to matter beside the interval.
_MOST_POINTS, _MOST_SHARES, _MOST_ERRORS = 0.02, 10, 0.5
# At a Kaplan-Meier curve's first event, the 95% margin is 1.96 times the distance to 1.
_MOST_MARGIN = 2


@dataclass(frozen=True, eq=False)
class AdjustedModel(Model):
    """Each group's curve, were it to have the target population's covariates.

    It keeps none of the user's fitted models, and stores no fitted model at all.
    """

    table: CountTable
    estimate: AIPWEstimate
    weights: PropensityWeights
    lost: LostToFollowUp
    correction: SmallSampleCorrection
    # The horizon that the diagnostics refer to.
    tau: float
    # Of two groups, the one whose chance a reader is shown as the propensity.
    exposed: int
    # What only the fitting could tell.
    fit_facts: Facts
    fit_cautions: tuple[Caution, ...]
    # None in a fit that was stored before there was an exposed size.
    event_weights: EventWeights | None

    @property
    def subjects(self) -> Subjects:
        """The subjects behind the fit."""
        return self.weights.subjects

    def _terms(self, coefficients: Floats, times: Floats) -> tuple[Integers, Floats]:
        """Write the curve at each time as a weighted sum of a few values: a column a time."""
        places, weights = [], []
        for group in coefficients.nonzero()[0].tolist():
            grid = self.estimate.grids[group]
            index, shares = grid.between(grid.position(times))
            places.append(index + self.estimate.spans[group].start)
            weights.append(shares * coefficients[group])
        return np.vstack(places), np.vstack(weights)

    def _monotone(self, coefficients: Floats, times: Floats) -> Floats:
        """Return the curve after making each group's monotone and keeping it within 0 and 1."""
        parts = [np.minimum.accumulate(self.estimate.values[x]) for x in self.estimate.spans]
        values = np.concatenate(parts).clip(max=1)
        # The sums leave a curve that has reached 0 within rounding error of it.
        values[values < 1e-12] = 0
        index, weights = self._terms(coefficients, times)
        curve: Floats = (values[index] * weights).sum(axis=0)
        return curve

    def _among(self, coefficients: Floats) -> Floats:
        """Return a covariance of the values that is complete for the groups in a contrast."""
        alone = np.count_nonzero(coefficients) == 1
        return self.estimate.covariance if alone else self.estimate.whole_covariance

    def _variance(self, coefficients: Floats, times: Floats) -> Floats:
        index, weights = self._terms(coefficients, times)
        products = self._among(coefficients)[index[:, None], index[None]]
        variance: Floats = np.einsum("it,ijt,jt->t", weights, products, weights)
        return variance

    def _rows(self, coefficients: Floats, times: Floats) -> Floats:
        """Return the same terms as a matrix, with a row for each time."""
        index, weights = self._terms(coefficients, times)
        rows = np.zeros((len(times), len(self.estimate.values)))
        np.add.at(rows, (np.arange(len(times)), index), weights)
        return rows

    def curve(self, coefficients: Floats) -> Curve:
        """Return one group's curve, or the difference of two, at every observed time."""
        times = np.union1d([0.0], self.subjects.time[coefficients[self.subjects.group] != 0])
        variance = partial(self._variance, coefficients, times)
        return Curve(times, self._monotone(coefficients, times), variance)

    def curve_covariance(self, coefficients: Floats, times: Floats) -> Floats:
        """Return the covariance of that curve across a few times."""
        return _covariance(self._rows(coefficients, times), self._among(coefficients))

    def values_at(self, time: float) -> GroupEstimates:
        """Return every curve at one time, once it is monotone."""
        times, groups = np.array([time]), np.eye(len(self.subjects.labels))
        values = np.concatenate([self._monotone(one, times) for one in groups])
        rows = np.vstack([self._rows(one, times) for one in groups])
        return self.correction.estimates(values, _covariance(rows, self.estimate.whole_covariance))

    def areas(self, tau: float | Floats) -> GroupEstimates:
        """Return every area, of the curves as they were before being made monotone."""
        rows = area_weights(self.estimate.grids, float(tau))
        if tau != self.tau or (covariance := self.estimate.area_covariance) is None:
            covariance = _covariance(rows, self.estimate.whole_covariance)
        return self.correction.estimates(rows @ self.estimate.values, covariance)

    def areas_over(
        self, coefficients: Floats, horizons: Floats
    ) -> tuple[list[GroupEstimates], Floats]:
        """Return the areas at some horizons, and the covariance of one contrast of them."""
        rows = np.array([coefficients @ area_weights(self.estimate.grids, x) for x in horizons])
        return [self.areas(tau) for tau in horizons], _covariance(rows, self._among(coefficients))

    def interval(self, estimate: Floats, margin: Floats) -> tuple[Floats, Floats]:
        """Use the log(-log) scale or, near 0 and 1, the plain interval within them.

        An AIPW estimate can be near a bound without being precise, which that scale cannot express.
        """
        lower, upper = log_log_interval(estimate, margin)
        plain = margin > _MOST_MARGIN * np.minimum(estimate, 1 - estimate)
        lower[plain] = (estimate - margin)[plain].clip(0, 1)
        upper[plain] = (estimate + margin)[plain].clip(0, 1)
        return lower, upper

    @property
    def effective_sizes(self) -> Floats:
        """Kish's effective size of each group, once it is weighted."""
        return self.weights.effective_sizes

    def exposure_sums(self, estimand: Estimand, compared: Integers) -> Floats:
        """Take u from the weight that each of the compared groups' events would have in each."""
        if self.event_weights is None:
            return np.zeros((3, *compared.shape))
        return np.stack([self.event_weights.sums(estimand, x) for x in compared.T], axis=-1)

    def followed_curves(self, *, area: bool) -> WeightedCurves:
        """Return each group's Kaplan-Meier curve, with the propensity weights."""
        subjects, w = self.subjects, self.weights.weights
        columns = subjects.time, subjects.status, subjects.group, 0 * subjects.group
        labels, ones = (subjects.labels, ("all",)), np.ones(len(w))
        table = tabulate(*columns, *labels, weight=w, weight_squares=w**2, subjects=ones)
        return WeightedCurves.plain(table)

    # Follow-up.

    def limit(self, groups: Sequence[int]) -> Limit:
        """Return how long nearly everyone could have been followed."""
        group, end = min(groups, key=self.lost.limit), self.end_of_follow_up(groups)
        if (time := self.lost.limit(group)) >= end.time:
            return end
        reason = (
            f"some subjects' chance of being followed in group {self._label(group)} falls under "
            f"{LEAST_CHANCE:.0%} after {time_text(time)}"
        )
        return Limit(time, reason)

    def end_of_follow_up(self, groups: Sequence[int]) -> Limit:
        """Return when the first of these groups is last observed."""
        return last_observation(self.subjects, groups)

    def horizon(
        self, groups: Sequence[int], tau: float | None, extrapolate: Extrapolate, name: str = "tau"
    ) -> Horizon:
        """Choose the limit of follow-up, or check a given horizon."""
        limit = self.limit(groups)
        if tau is None:
            chosen, why = np.isin(self.table.group, groups), str(limit.reason)
            short = left_out_cautions(self.table, chosen, limit.time, why, "Give tau to go further")
            return Horizon(limit.time, f"the limit of follow-up ({why})", False, short)
        if tau <= limit.known_until:
            return Horizon(tau)
        require_followed(self.subjects, groups, tau, extrapolate, name)
        if limit == self.end_of_follow_up(groups) or extrapolate == "borrow":
            return Horizon(tau, extrapolated=True)
        shares = self.lost.at(np.array([tau]))[0][:, 0]
        worst = max(groups, key=lambda group: shares[group])
        message = (
            f"Some subjects could not have been followed to {name}={time_text(tau)}: in group "
            f"{self._label(worst)}, {shares[worst]:.0%} of the population would still be free of "
            f"the event when their chance of being followed fell under {LEAST_CHANCE:.0%}. From "
            "then on their survival rests on the outcome model."
        )
        return Horizon(
            tau,
            extrapolated=True,
            cautions=(
                Caution(
                    FollowUpWarning,
                    message,
                    f"A {name} of at most {bound_text(limit.time)} avoids that.",
                ),
            ),
        )

    @property
    def holds_flat(self) -> bool:
        """Whether everyone could be followed to the end. If not, the outcome model goes on."""
        return all(self.limit([k]) == self.end_of_follow_up([k]) for k in self.subjects.groups)

    def curve_bounds(self, group: int, times: Floats) -> Bounds:
        """Return the share that is lost, and the curve if all or none of them had the event."""
        share, event_free = (x[group] for x in self.lost.at(times))
        lower = self._monotone(self.coefficients_of(group), times) - event_free
        return Bounds(share, lower.clip(0, 1), (lower + share).clip(0, 1))

    def area_bounds(self, tau: float) -> Bounds:
        """Return the same for every area."""
        ends = np.append(self.lost.times[self.lost.times < tau], tau)
        (share, event_free), widths = self.lost.at(ends), np.diff(ends, prepend=0)
        lower = self.areas(tau).values - event_free @ widths
        return Bounds(share[:, -1], lower.clip(0, tau), (lower + share @ widths).clip(0, tau))

    # Diagnostics and warnings.

    def _label(self, group: int) -> str:
        return quoted(self.table.group_labels[group])

    @property
    def is_adjusted(self) -> bool:
        """Whether the groups' curves all stand for one population."""
        return True

    @property
    def reported_propensities(self) -> Floats:
        """Each subject's chance of being `exposed` or, with more groups, of being in their own."""
        propensities, group = self.weights.propensities, self.subjects.group
        shown = self.exposed if propensities.shape[1] == 2 else group
        chances: Floats = propensities[np.arange(len(group)), shown]
        return chances

    @property
    def contrast_influence(self) -> Floats:
        """Each subject's influence on each group's restricted mean less the others' average."""
        influence = np.column_stack([self.estimate.influence, np.zeros(len(self.subjects))])
        others = (influence.sum(axis=1)[:, None] - influence) / (influence.shape[1] - 1)
        contrasts: Floats = influence - others
        return contrasts

    @cached_property
    def cautions(self) -> tuple[Caution, ...]:
        """The warnings about the models and about positivity."""
        return self.fit_cautions + self.weights.cautions(self.contrast_influence, self.tau)

    def value_cautions(self, groups: Sequence[int], time: float) -> tuple[Caution, ...]:
        """Warn if one subject's weight moved a curve far before `time`."""
        estimate, cautions = self.estimate, []
        for group in groups:
            grid, span = estimate.grids[group], estimate.spans[group]
            moves = estimate.largest_residuals[span][1:]
            errors = np.sqrt(estimate.covariance.diagonal()[span][1:].clip(0))
            least = max(_MOST_POINTS, _MOST_SHARES / self.subjects.sizes[group])
            large = (moves > np.maximum(least, _MOST_ERRORS * errors)) & (
                grid.knots <= just_after(time)
            )
            if large.any():
                first = large.argmax()
                message = (
                    f"At time {time_text(grid.knots[first])} one heavily weighted subject moves "
                    f"the curve of group {self._label(group)} by {100 * moves[first]:.1f} points, "
                    "so its values and intervals from then on are unreliable."
                )
                cautions.append(
                    Caution(
                        OverlapWarning,
                        message,
                        "Keep to earlier times, transform skewed covariates, "
                        f"{self.weights.remedy}.",
                    )
                )
        return tuple(cautions)

    def area_cautions(
        self, groups: Sequence[int], tau: float | Floats, errors: Floats
    ) -> tuple[Caution, ...]:
        """Check the weights of a horizon that is later than the one which `cautions` covers."""
        return self.value_cautions(groups, float(tau)) if tau > just_after(self.tau) else ()

    @property
    def cluster_counts(self) -> Floats | None:
        """The effective number of clusters in each weighted group, if the user gave clusters."""
        return None if self.subjects.cluster is None else self.weights.effective_units

    def small_sample_cause(self) -> str | None:
        """Name a group that is small once it is weighted."""
        sizes = self.weights.effective_sizes
        if sizes.min() >= _FEWEST_EFFECTIVE:
            return None
        return (
            f"Once weighted, group {self._label(int(sizes.argmin()))} has an effective size of "
            f"{sizes.min():.1f}, under {_FEWEST_EFFECTIVE}"
        )

    # The stored form. Saved fits depend on its keys, so none may change or go.

    def stored(self) -> dict[str, Any]:
        """Return all but `table` as plain values. Groups are positions in the table's labels."""
        subjects, weights, estimate = self.subjects, self.weights, self.estimate
        events = self.event_weights
        return {
            "durations": subjects.time,
            "statuses": subjects.status,
            "groups": subjects.group,
            "clusters": subjects.cluster,
            "covariates": subjects.covariates.given,
            "propensities": weights.propensities,
            "exposed_group": self.exposed,
            "target_group": weights.target.group,
            "target_is_overlap": weights.target.is_overlap,
            "max_weight": weights.max_weight,
            "tau": self.tau,
            "event_times": [grid.times for grid in estimate.grids],
            "grid_positions": [grid.positions for grid in estimate.grids],
            "curve_values": estimate.values,
            "curve_covariance": estimate.whole_covariance,
            "area_covariance": estimate.area_covariance,
            "largest_residuals": estimate.largest_residuals,
            "influence_on_differences_from_last_group": estimate.influence,
            "largest_weights_to_tau": estimate.weights_to_tau,
            "largest_weights_to_end": estimate.weights_to_end,
            "follow_up_times": self.lost.times,
            "share_lost": self.lost.share,
            "share_lost_and_event_free": self.lost.event_free,
            "welch_shared_factor": self.correction.factor,
            "welch_shared_dof": self.correction.dof,
            "welch_group_factors": self.correction.group_factors,
            "welch_group_dof": self.correction.group_dof,
            "facts": [list(fact) for fact in self.fit_facts],
            "warnings": [[x.category.__name__, *x[1:]] for x in self.fit_cautions],
            "event_weights": events and [events.time, events.group, events.shares],
        }

    @classmethod
    def from_stored(cls, table: CountTable, stored: dict[str, Any]) -> AdjustedModel:
        """Undo `stored`."""
        subjects = Subjects(
            time=stored["durations"],
            status=stored["statuses"],
            group=stored["groups"],
            labels=table.group_labels,
            covariates=Covariates.of(stored["covariates"]),
            cluster=stored["clusters"],
        )
        target = Target(stored["target_group"], stored["target_is_overlap"])
        events = stored.get("event_weights")
        return cls(
            table=table,
            estimate=AIPWEstimate(
                grids=tuple(map(TimeGrid, stored["event_times"], stored["grid_positions"])),
                values=stored["curve_values"],
                covariance=stored["curve_covariance"],
                largest_residuals=stored["largest_residuals"],
                influence=stored["influence_on_differences_from_last_group"],
                weights_to_tau=stored["largest_weights_to_tau"],
                weights_to_end=stored["largest_weights_to_end"],
                area_covariance=stored.get("area_covariance"),
            ),
            weights=PropensityWeights(
                subjects, stored["propensities"], target, stored["max_weight"]
            ),
            lost=LostToFollowUp(
                stored["follow_up_times"], stored["share_lost"], stored["share_lost_and_event_free"]
            ),
            correction=SmallSampleCorrection(
                factor=stored["welch_shared_factor"],
                dof=stored["welch_shared_dof"],
                group_factors=stored["welch_group_factors"],
                group_dof=stored["welch_group_dof"],
            ),
            tau=stored["tau"],
            exposed=stored["exposed_group"],
            fit_facts=tuple((heading, text) for heading, text in stored["facts"]),
            fit_cautions=tuple(
                Caution(getattr(exceptions, name), *texts) for name, *texts in stored["warnings"]
            ),
            event_weights=EventWeights(*events) if events else None,
        )


def _covariance(rows: Floats, of_values: Floats) -> Floats:
    """Return the covariance of some weighted sums of the values, each given by a row."""
    # The values at one time need a few entries, where an area needs most.
    used = np.flatnonzero(rows.any(axis=0))
    if 10 * len(used) > rows.shape[1]:
        return rows @ of_values @ rows.T
    return rows[:, used] @ of_values[np.ix_(used, used)] @ rows[:, used].T
