"""The test that several groups share one restricted mean."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from weightedkm._cautions import Caution
from weightedkm._core.estimates import GroupEstimates
from weightedkm._core.interface import Horizon, Model
from weightedkm._core.rmst import Estimand
from weightedkm._inference import adequacy
from weightedkm._inference.distributions import ZERO_ERROR, many_critical_values, many_p_values
from weightedkm._inference.few_events import model_proportions, switches
from weightedkm._inference.likelihood_ratio import Proportions
from weightedkm._inference.options import Options, settle_horizon
from weightedkm._naming import quoted
from weightedkm._types import Floats, Integers
from weightedkm.exceptions import InsufficientDataError


@dataclass(frozen=True)
class GlobalTest:
    """The test that several values are equal."""

    statistic: float
    # The second is infinite for the chi-squared distribution.
    dof: tuple[int, float]
    p_value: float
    likelihood_ratio: bool = False

    @property
    def distribution(self) -> str:
        """The reference distribution, in words."""
        numerator, denominator = self.dof
        if math.isinf(denominator):
            return f"chi-squared({numerator})"
        return f"F({numerator}, {denominator:.1f})"


@dataclass(frozen=True, eq=False)
class Pairs:
    """Differences of pairs of groups, first minus second."""

    first: Integers
    second: Integers
    values: Floats
    standard_errors: Floats
    dof: Floats
    # If they are compared by the likelihood ratio.
    proportions: Proportions | None

    def test(self, alpha: float) -> Floats:
        """Return the lower limit, upper limit and p-value of each difference, as three rows."""
        if self.proportions is not None:
            return self.proportions.test(alpha)
        margin = many_critical_values(alpha, self.dof)[0] * self.standard_errors
        p_values = many_p_values(self.values / self.standard_errors, self.dof)
        return np.array([self.values - margin, self.values + margin, p_values])


@dataclass(frozen=True, eq=False)
class KSampleResult:
    """The global test, and the pairwise differences at the same horizon and weights."""

    horizon: Horizon
    test: GlobalTest
    pairs: Pairs
    cautions: tuple[Caution, ...]


def compare_many(model: Model, options: Options, *, against_last: bool = False) -> KSampleResult:
    """Run the global test, and compare every pair, or every group with the last."""
    table, welch = model.table, options.method == "welch"
    n_groups = len(table.group_labels)
    horizon = settle_horizon(model, options)
    adequacy.require_events(model, horizon)
    adequacy.require_spread(model, welch=welch)
    means = model.areas(horizon.tau)

    first, second = np.triu_indices(n_groups, 1)
    variances, dof = means.pair_variances(first, second, welch=welch)
    errors = np.sqrt(variances)
    together, skewness = model_proportions(model, means, Estimand(horizon.tau), options)
    switched, skew = switches(together, options, n_groups - 1)
    # The likelihood ratio can compare two groups without events, if some other group has a spread.
    varies = errors > ZERO_ERROR * means.values.max()
    if not (varies.any() if switched else varies.all()):
        worst = varies.argmin()
        raise InsufficientDataError(
            f"Groups {quoted(table.group_labels[first[worst]])} and "
            f"{quoted(table.group_labels[second[worst]])} cannot be compared. "
            f"{adequacy.zero_variance_error()}"
        )
    skew += adequacy.uneven_cautions(model, together, skewness, welch=not (switched or skew))
    cautions = horizon.cautions + adequacy.small_sample_cautions(
        model, options, means, skew, together if switched else None
    )
    if options.tau is not None:
        least = np.full(n_groups, np.inf)
        for side in (first, second):
            np.minimum.at(least, side[varies], errors[varies])
        cautions += model.area_cautions(range(n_groups), horizon.tau, least)
    shown = second == n_groups - 1 if against_last else slice(None)
    first, second = first[shown], second[shown]
    values = means.values[first] - means.values[second]
    if switched:
        compared = np.array([first, second])
        in_pairs = model_proportions(model, means, Estimand(horizon.tau), options, compared)[0]
        # Two groups get the two-sample test itself.
        G = together.root**2 if n_groups == 2 else together.least_deviance()
        test = _deviance_test(G.item(), together.binomial[0].ravel(), together.dof.ravel())
    else:
        in_pairs, test = None, equality_test(means, welch=welch)
    pairs = Pairs(first, second, values, errors[shown], dof[shown], in_pairs)
    return KSampleResult(horizon, test, pairs, cautions)


def interaction_test(
    differences: GroupEstimates, proportions: Proportions, options: Options
) -> tuple[GlobalTest, tuple[Caution, ...]]:
    """Test that several differences are equal. Each is also given as a pair of proportions."""
    switched, cautions = switches(proportions, options, len(differences.values) - 1)
    if switched:
        return _deviance_test(*proportions.interaction()), cautions
    return equality_test(differences, welch=options.welch), cautions


def _deviance_test(G: float, weights: Floats, dof: Floats) -> GlobalTest:
    """Put G in place of Wald's statistic in Welch's analysis of variance."""
    spread = float(np.sum((1 - weights / weights.sum()) ** 2 / dof))
    return replace(_welch_anova(G, len(weights) - 1, spread), likelihood_ratio=True)


def equality_test(means: GroupEstimates, *, welch: bool) -> GlobalTest:
    """Run Wald's chi-squared test, or Welch's analysis of variance in Johansen's (1980) form.

    With C the k - 1 contrasts, Q = (C m)' (C V C')^-1 (C m). For independent groups, Welch's A,
    here `spread`, is sum_i (1 - w_i / sum(w))^2 / dof_i, with w = 1 / V. Wald takes A as 0.
    """
    rank, covariance = len(means.values) - 1, means.covariance(welch=welch)
    # Against the most precise value, so that no variance is lost in a larger one.
    base = int(np.diag(covariance).argmin())
    others = np.delete(np.arange(rank + 1), base)
    rows = covariance[others] - covariance[base]
    matrix = rows[:, others] - rows[:, [base]]
    try:
        lower = linalg.cholesky(matrix, lower=True)
        if (np.diag(lower) ** 2 < 1e-10 * np.diag(matrix)).any():
            raise linalg.LinAlgError
    except linalg.LinAlgError as error:
        raise InsufficientDataError(
            f"The differences among the {rank + 1:,} estimates have a singular covariance, as when "
            "there are no more clusters than estimates. Compare fewer at a time."
        ) from error
    contrasts = np.insert(np.eye(rank), base, -1.0, axis=1)
    whitened = linalg.solve_triangular(lower, contrasts, lower=True)
    statistic = float(np.sum((whitened @ (means.values - means.values[base])) ** 2))

    shares = (whitened**2).sum(axis=0) * means.independent * means.factors
    spread = float(np.sum(shares**2 / means.dof))
    for part in means.shared if welch else ():
        share = part.factor * whitened @ part.covariance @ whitened.T
        spread += float(np.trace(share) ** 2 + np.sum(share**2)) / (2 * part.dof)
    return _welch_anova(statistic, rank, spread if welch else 0.0)


def _welch_anova(statistic: float, rank: int, spread: float) -> GlobalTest:
    """Refer Q / (k - 1 + 2 A (k - 2) / (k + 1)) to F(k - 1, (k^2 - 1) / 3A).

    If A is 0, refer Q itself to chi-squared(k - 1).
    """
    if spread == 0:
        return GlobalTest(statistic, (rank, math.inf), float(special.chdtrc(rank, statistic)))
    statistic /= rank + 2 * spread * (rank - 1) / (rank + 2)
    dof = (rank, rank * (rank + 2) / (3 * spread))
    return GlobalTest(statistic, dof, float(special.fdtrc(*dof, statistic)))
