"""Positivity of the groups: whether everyone in the target population could have been in each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from weightedkm._adjusted.subjects import Subjects, design_matrix, is_label
from weightedkm._adjusted.targets import Target
from weightedkm._cautions import Caution
from weightedkm._naming import quoted, significant, time_text
from weightedkm._types import Flags, Floats
from weightedkm.exceptions import InsufficientDataError, OverlapWarning

# A subject has few counterparts in a group if their chance of it is under this part of the usual,
# for a weight 20 times the usual. Up to 2% of such subjects move a curve by at most 2 points.
_RARE, _MOST_RARE = 0.05, 0.02
# Some subjects always lie beyond a group's range. They count if they are a tenth of the population,
# and far too many for chance, which has a try at both ends of every covariate in every group.
_MOST_OUT_OF_RANGE, _BY_CHANCE = 0.1, 1e-6
# A sum is far from normal if five of its terms give over half of its variance.
_FEW, _MOST_CARRIED = 5, 0.5
# Five subjects carry much of any small sample, so they must also stand out from the average.
_TIMES_THE_AVERAGE = 20
# Five also carry much of any sample with few events, for which the likelihood ratio allows. So
# somebody's influence must be this multiple of tau / n, the most that an unweighted subject has.
_TIMES_THE_UNWEIGHTED = 2
# The laxer of the two usual marks of balance, since the outcome model adjusts too; and more than
# randomisation would leave.
_MOST_IMBALANCE, _IMBALANCE_IN_ERRORS = 0.25, 3


@dataclass(frozen=True, eq=False)
class PropensityWeights:
    """The propensities, and the groups once they are weighted to the target population."""

    subjects: Subjects
    # A row for each subject, and a column for each group.
    propensities: Floats
    target: Target
    max_weight: float

    @cached_property
    def weights(self) -> Floats:
        """Each subject's weight for their group, before any for censoring."""
        weights = self.target.weights(self.propensities, self.subjects.group)[0]
        return np.minimum(weights, self.max_weight)

    @cached_property
    def effective_sizes(self) -> Floats:
        """Kish's effective number of subjects in each group, sum(w)^2 / sum(w^2)."""
        group = self.subjects.group
        return np.bincount(group, self.weights) ** 2 / np.bincount(group, self.weights**2)

    @cached_property
    def effective_units(self) -> Floats:
        """The same for clusters."""
        group, units = self.subjects.group, self.subjects.units
        totals = (np.bincount(units, self.weights * (group == k)) for k in self.subjects.groups)
        return np.array([x.sum() ** 2 / (x @ x) for x in totals])

    @cached_property
    def covariate_means(self) -> tuple[pd.Index, Floats, Floats, Flags]:
        """The covariates that vary, with their means by group, weighting and covariate.

        Also the root of the groups' mean variance before weighting, and which are only 0 or 1.
        """
        values, names = design_matrix(self.subjects.covariates.given, every_level=True)
        means, variances = [], []
        with np.errstate(invalid="ignore", divide="ignore"):
            for group in self.subjects.groups:
                own = self.subjects.group == group
                part, weights = values[own], np.array([np.ones(own.sum()), self.weights[own]])
                known = ~np.isnan(part)
                part[~known] = 0
                means.append(weights @ part / (weights @ known))
                variances.append(((part - means[-1][0]) ** 2 * known).sum(0) / known.sum(0))
        varies = np.fmax.reduce(values) > np.fmin.reduce(values)
        varies &= ~np.isnan(np.sum(variances, axis=0))
        is_share = ((values == 0) | (values == 1) | np.isnan(values)).all(axis=0)
        index, spread = pd.Index(names, name="covariate"), np.sqrt(np.mean(variances, axis=0))
        return index[varies], np.array(means)[..., varies], spread[varies], is_share[varies]

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Each covariate's standardised difference, before and after weighting.

        It is the first group's mean less the second's or, with more groups, the highest less the
        lowest. The unit is the root of the groups' mean variance before weighting.
        """
        names, means, spread, _ = self.covariate_means
        with np.errstate(invalid="ignore", divide="ignore"):
            gaps = (means[0] - means[1] if len(means) == 2 else np.ptp(means, axis=0)) / spread
        return pd.DataFrame(gaps.T, names, ["unadjusted", "weighted"])

    @property
    def remedy(self) -> str:
        """What to do about extreme weights, to follow "Transform skewed covariates, "."""
        # The smallest group's mean weight, times the root of its size.
        cap = float(f"{len(self.subjects) / np.sqrt(self.subjects.sizes.min()):.1g}")
        text = f"max_weight, say to {cap:.0f}" if cap < self.max_weight else "a lower max_weight"
        return "pass target='overlap', " * (not self.target.is_overlap) + f"or set {text}"

    def require_overlap(self) -> None:
        """Refuse a group that the propensity model tells from the others without fail."""
        subjects = self.subjects
        for group, chances in enumerate(self.propensities.T):
            if chances[subjects.group != group].max() < chances[subjects.group == group].min():
                which = f"group {quoted(subjects.labels[group])} from the others"
                which = which if len(subjects.labels) > 2 else "the groups"
                raise InsufficientDataError(
                    f"The propensity model separates {which} completely, so there are no "
                    "counterparts to compare. Leave out the covariates that decide the group; if "
                    "the model is flexible and has only learnt the rows by heart, raise n_folds."
                )

    def cautions(self, influence: Floats, tau: float) -> tuple[Caution, ...]:
        """Warn of subjects without counterparts, a few who carry the result, or imbalance."""
        # The overlap population leaves out those who have no counterparts.
        groups = [] if self.target.is_overlap else self.subjects.groups
        messages = [
            *map(self._few_counterparts, groups),
            *map(self._out_of_range, groups),
            self._carried(influence, tau),
            self._unbalanced(),
        ]
        return tuple(Caution(OverlapWarning, *message) for message in messages if message)

    def _other_targets(self, group: int) -> str:
        return (
            f"ask about the subjects like that group's, with "
            f"target={quoted(self.subjects.labels[group])}, or about those who could have been "
            f"in {'either' if len(self.subjects.labels) == 2 else 'any'} group, with "
            "target='overlap'"
        )

    def _few_counterparts(self, group: int) -> tuple[str, str] | None:
        subjects, target = self.subjects, self.target.group
        population = self.target.members(subjects.group)
        least, chances = _RARE * subjects.sizes[group] / population.sum(), self.propensities.T
        rare = (chances[group] < least * (1 if target is None else chances[target]))[population]
        if rare.mean() <= _MOST_RARE:
            return None
        who, what = "subjects", "a chance"
        if target is not None:
            who, what = f"subjects of group {quoted(subjects.labels[target])}", "odds"
        return (
            f"{rare.sum():,} {who} ({rare.mean():.0%}) had {what} under {significant(least, 2)} "
            f"of being in group {quoted(subjects.labels[group])}, so that group's curve for them "
            "rests on the outcome model.",
            "See plot_overlap(). Drop covariates that predict the group but not the outcome; or "
            f"{self._other_targets(group)}.",
        )

    def _out_of_range(self, group: int) -> tuple[str, str] | None:
        """Find subjects beyond a group's range, for whom a smooth model can still give a chance."""
        own, population = self.subjects.group == group, self.target.members(self.subjects.group)
        count, what = 0, ""
        for name, column in self.subjects.covariates.given.items():
            if not is_label(column):
                inside, values = column.to_numpy()[own], column.to_numpy()[population]
                count, what = max(
                    (count, what),
                    (int((values < np.fmin.reduce(inside)).sum()), f"{name!r} as low"),
                    (int((values > np.fmax.reduce(inside)).sum()), f"{name!r} as high"),
                )
        share, others = count / population.sum(), 1 - own.sum() / (own | population).sum()
        if share <= _MOST_OUT_OF_RANGE or others**count > _BY_CHANCE:
            return None
        return (
            f"Nobody in group {quoted(self.subjects.labels[group])} has {what} as {count:,} "
            f"subjects ({share:.0%}) do, so that group's curve for them is an extrapolation.",
            f"Keep to the range that the groups share; or {self._other_targets(group)}.",
        )

    def _carried(self, influence: Floats, tau: float) -> tuple[str, str] | None:
        """Look at each column of `influence`, which is on one difference."""
        unweighted = tau / self.subjects.sizes[self.subjects.group]
        for column in influence.T:
            squares = np.bincount(self.subjects.units, column) ** 2
            most = max(_MOST_CARRIED, _TIMES_THE_AVERAGE * _FEW / len(squares))
            shares = np.sort(squares)[::-1][:_FEW].cumsum() / (squares.sum() or 1)
            bars = np.maximum(_MOST_CARRIED, most * np.arange(1, len(shares) + 1) / _FEW)
            is_heavy = (abs(column) > _TIMES_THE_UNWEIGHTED * unweighted).any()
            if is_heavy and (over := shares > bars).any():
                break
        else:
            return None
        count = int(over.argmax()) + 1
        kind = "subject" if self.subjects.cluster is None else "cluster"
        who = f"One {kind} carries" if count == 1 else f"{count} {kind}s carry"
        which = "the" if len(self.subjects.labels) == 2 else "a"
        return (
            f"{who} {shares[count - 1]:.0%} of {which} difference's variance at "
            f"tau={time_text(tau)}, so its p-value and interval are unreliable.",
            "diagnostics_ shows who. Transform skewed covariates, choose an earlier tau, "
            f"{self.remedy}.",
        )

    def _unbalanced(self) -> tuple[str, str] | None:
        gaps = self.balance["weighted"].abs()
        error = np.sqrt(np.sort(1 / self.effective_units)[-2:].sum())
        if gaps.empty or gaps.max() <= max(_MOST_IMBALANCE, _IMBALANCE_IN_ERRORS * error):
            return None
        return (
            f"After weighting, the groups still differ by {gaps.max():.2f} standard deviations in "
            f"{gaps.idxmax()!r}, so the result rests on the outcome model.",
            "See plot_balance(), and try another propensity_model"
            + (" or target='overlap'." if not self.target.is_overlap else "."),
        )
