"""What ``method="welch"`` does for an adjusted test: a larger variance, and Student's t."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weightedkm._adjusted.nuisance import Fitting
from weightedkm._adjusted.positivity import PropensityWeights
from weightedkm._core.estimates import GroupEstimates, SharedVariance, welch_correction
from weightedkm._types import Flags, Floats


@dataclass(frozen=True, eq=False)
class SmallSampleCorrection:
    """Factors for the variances, with their degrees of freedom."""

    # For the variance that the groups share, through having one population.
    factor: float
    dof: float
    # For each group's own variance. None, in fits of version 0.2.0, counts all of it as shared.
    group_factors: Floats | None
    group_dof: Floats | None

    @classmethod
    def of(cls, weights: PropensityWeights, fitting: Fitting) -> SmallSampleCorrection:
        """Allow for the number of units, and for having fitted the models.

        A variance from terms in w^2 has sum(w^2)^2 / sum(w^4) degrees of freedom (Satterthwaite).
        """
        subjects = weights.subjects
        (factor,), (dof,) = welch_correction(np.array([subjects.units.max() + 1.0]))
        group_factors, group_dof = np.full((2, len(subjects.labels)), factor)
        for group in subjects.groups:
            own = subjects.group == group
            squares = np.bincount(subjects.units[own], weights.weights[own]) ** 2
            # With m equal weights it comes to m - 1.
            group_dof[group] = squares.sum() ** 2 / (squares @ squares)
            group_dof[group] *= 1 - 1 / np.count_nonzero(squares)
            # Cross-fitting is left to deal with the user's models, which may be far from linear.
            if fitting.regresses_outcome and (fitting.n_folds == 1 or fitting.all_built_in):
                group_factors[group] *= _cost_of_fitting(weights, own, fitting.n_folds)
        # A cluster that spans groups counts only once.
        group_dof *= min(dof / max(group_dof.sum(), 1), 1)
        return cls(float(factor), float(dof), group_factors, group_dof.clip(1))

    def estimates(self, values: Floats, covariance: Floats) -> GroupEstimates:
        """Describe one value for each group. Its own variance is that beyond its covariances."""
        if self.group_factors is None or self.group_dof is None:
            return GroupEstimates.joint(values, SharedVariance(covariance, self.factor, self.dof))
        variances = covariance.diagonal()
        own = (variances - (covariance.sum(axis=1) - variances) / (len(values) - 1)).clip(0)
        shared = SharedVariance(covariance - np.diag(own), self.factor, self.dof)
        return GroupEstimates(values, own, self.group_factors, self.group_dof, (shared,))


def _cost_of_fitting(weights: PropensityWeights, own: Flags, n_folds: int) -> float:
    """Return how much too small a group's variance would be if the outcome model were linear.

    The estimate would be a weighted sum of the outcomes, with the weights v = w + X (X'X)^-1 d,
    where d is what the weighted group's total of X lacks of the target's. So its variance goes as
    sum(v^2). That of the influence function goes as sum(w^2 (1 - H)), since fitting shrinks each
    residual by its leverage H. To first order, the ratio is

        sum(v^2) / sum(w^2) + sum(w^2 H) / sum(w^2)

    in which the first term is not allowed below 1. Held-out residuals are not shrunk, so with folds
    there is no second term. The ratio tends to 1 in large samples.
    """
    covariates, w = weights.subjects.covariates, weights.weights[own]
    s = weights.target.weights(weights.propensities, weights.subjects.group)[1]
    X = covariates.design[:, covariates.informative]
    X -= np.nanmean(X, axis=0)
    np.nan_to_num(X, copy=False)
    X /= X.std(axis=0)
    X -= X[own].mean(axis=0)
    design, total = np.column_stack([np.ones(len(w)), X[own]]), np.append(s.sum(), s @ X)
    U, singular, Vt = np.linalg.svd(design, full_matrices=False)
    kept = singular > 1e-8 * singular[0]
    v = w + U[:, kept] @ (Vt[kept] @ (total - w @ design) / singular[kept])
    leverage = np.square(U[:, kept]).sum(axis=1) * (n_folds == 1)
    return float(max(v @ v / (w @ w), 1) + w**2 @ leverage / (w @ w))
