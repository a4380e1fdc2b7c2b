"""Ridge regression by Newton's method, and the logistic model of the propensities.

Coefficients maximise l(b) - ridge |b|^2 / 2, for a concave log-likelihood l.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import linalg, special

from weightedkm._types import BLOCK, Floats, Integers

# From coefficients to the log-likelihood, the score and the observed information.
Likelihood: TypeAlias = Callable[[Floats], tuple[float, Floats, Floats]]

_MOST_STEPS = 100
# Once a step would gain less likelihood than this, it is the last. If it is still long, the
# likelihood only levels off, and has no maximum.
_LEAST_GAIN, _LONG_STEP = 1e-8, 0.1
# Priors on a standardised coefficient with standard deviations from 1 down to 0.18: from next to no
# shrinkage, to as much as still leaves a real confounder in the model.
_RIDGES = np.geomspace(1, 30, 16)


def maximise(likelihood: Likelihood, ridge: Floats) -> Floats:
    """Return the coefficients, given a penalty for each. A step that loses is halved."""
    coefficients, step, best = np.zeros(len(ridge)), np.zeros(len(ridge)), -np.inf
    for _ in range(_MOST_STEPS):
        trial = coefficients + step
        value, score, information = likelihood(trial)
        value -= float(ridge @ trial**2) / 2
        if not value >= best - 1e-12 * abs(best):
            step /= 2
            continue
        coefficients, best, score = trial, value, score - ridge * trial
        step = linalg.cho_solve((np.linalg.cholesky(information + np.diag(ridge)), True), score)
        if score @ step < _LEAST_GAIN:
            if ridge.any() or np.linalg.norm(step) < _LONG_STEP:
                fitted: Floats = coefficients + step
                return fitted
            break
    raise np.linalg.LinAlgError("its likelihood has no maximum")


def empirical_bayes_ridge(score: Floats, information: Floats) -> float:
    """Choose the ridge from the score U and the information I at coefficients of 0.

    A ridge r is a normal prior of variance 1 / r. With a quadratic log-likelihood, twice the log
    of the marginal likelihood is U' (I + r)^-1 U - log det(1 + I / r), which this maximises.
    """
    values, vectors = np.linalg.eigh(information)
    values, ridges = values.clip(0), _RIDGES[:, None]
    terms = (score @ vectors) ** 2 / (values + ridges) - np.log1p(values / ridges)
    return float(_RIDGES[terms.sum(axis=1).argmax()])


def fit_logistic(X: Floats, group: Integers, ridge: float | None) -> Callable[[Floats], Floats]:
    """Fit a multinomial logistic model to centred columns, and return what predicts its chances.

    The intercepts have no penalty. A `ridge` of None is chosen from the data.
    """
    counts = np.bincount(group)
    # No group is the baseline, so their order cannot matter. Two groups get the usual log odds.
    contrasts = linalg.helmert(len(counts)) / np.sqrt(2)
    design, rows = np.column_stack([np.ones(len(X)), X]), np.arange(len(X))
    shape, step = (len(contrasts), design.shape[1]), max(BLOCK // 32, 1)

    def log_chances(coefficients: Floats, design: Floats) -> Floats:
        log_odds = contrasts.T @ coefficients.reshape(shape) @ design.T
        logs: Floats = special.log_softmax(log_odds + np.log(counts)[:, None], axis=0)
        return logs

    def likelihood(coefficients: Floats) -> tuple[float, Floats, Floats]:
        logs = log_chances(coefficients, design)
        chances = np.exp(logs)
        # With c_g the contrasts of group g and e = sum_g p_g c_g, a subject's information is
        # (sum_g p_g c_g c_g' - e e') times x x', as a Kronecker product.
        expected = contrasts @ chances
        by_group = np.array([(design.T * p) @ design for p in chances])
        information = np.einsum("ag,bg,gij->aibj", contrasts, contrasts, by_group, optimize=True)
        information = information.reshape(len(coefficients), -1)
        for block in (slice(start, start + step) for start in range(0, len(X), step)):
            products = (expected[:, None, block] * design.T[:, block]).reshape(len(information), -1)
            information -= products @ products.T
        score = ((contrasts[:, group] - expected) @ design).ravel()
        return float(logs[group, rows].sum()), score, information

    slopes = np.tile(np.arange(shape[1]) > 0, shape[0])
    if ridge is None:
        _, score, information = likelihood(np.zeros(len(slopes)))
        ridge = empirical_bayes_ridge(score[slopes], information[np.ix_(slopes, slopes)])
    fitted = maximise(likelihood, np.where(slopes, ridge, 0.0))
    return lambda new: np.exp(log_chances(fitted, np.column_stack([np.ones(len(new)), new]))).T
