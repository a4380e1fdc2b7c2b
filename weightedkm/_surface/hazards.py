"""Fit the piecewise-constant hazard by penalised likelihood, with the smoothing chosen by REML.

For the bin at x and the time step k, with d, E, rho and u as in `time_steps`:

    log h_xk = a_k + B(x) beta C(u_k)'                    a free baseline, and tensor P-splines
    l        = sum of d log(1 - exp(-rho h)) - E h        the log-likelihood
    P        = lambda_1 P_index + lambda_2 P_time + ridge     a diagonal penalty

The fit maximises l - beta' P beta / 2. Where a step is one time, rho is 1 and l is the binomial
likelihood with the complementary log-log link. For many untied times rho nears 0, and l is
Poisson's. The information I_aa of the baseline is diagonal, so it is profiled out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from weightedkm._surface.basis import N_SEGMENTS, p_splines
from weightedkm._surface.time_steps import ExposureTable
from weightedkm._types import Floats
from weightedkm.exceptions import InsufficientDataError

_TIME_SPLINES, _TIME_ROUGHNESS = p_splines(np.linspace(0, 1, N_SEGMENTS + 1))
# The ridge, as a prior standard deviation of the log hazard ratio for one standard deviation of
# the index. It keeps the unpenalised linear terms finite when the few events lie at one end.
_PRIOR_SD = 5.0
# The smoothing is frozen after the second number of iterations, so that the two cannot alternate.
_MOST_ITERATIONS = 200
_ITERATIONS_WITH_REML = 25
# Far past any real hazard, and far short of overflow.
_LARGEST_LOG_HAZARD = 50.0
# For the search over log lambda.
_LEAST_LOG_LAMBDA = -6.0
_LONGEST_MOVE = 3.0
_MOST_MOVES = 40


@dataclass(frozen=True, eq=False)
class HazardFit:
    """The estimates, and the inverse of the penalised information in blocks."""

    # C(u_k), a row for each step.
    time_basis: Floats
    # a, and beta flattened row by row.
    baseline: Floats
    coefficients: Floats
    # The diagonal of I_aa, and M = I_aa^-1 I_ab: how far a falls for a unit rise in beta.
    baseline_information: Floats
    baseline_slopes: Floats
    # V = (I_bb - I_ba M + P)^-1, the covariance of beta, and the diagonal of P.
    covariance: Floats
    penalty: Floats

    @property
    def effective_parameters(self) -> float:
        """The effective degrees of freedom of beta: the trace of 1 - V P."""
        return float((1 - self.covariance.diagonal() * self.penalty).sum())

    def at(self, index_basis: Floats) -> Floats:
        """Return h, with a row for each row of B and a column for each step."""
        return _hazard(index_basis, self.time_basis, self.baseline, self.coefficients)


def fit_hazard(
    table: ExposureTable, index_basis: Floats, roughness: Floats, smoothing: Floats | None = None
) -> HazardFit:
    """Alternate a step of Newton's method with REML, unless the lambdas are given as `smoothing`.

    `index_basis` holds B at each bin, and `roughness` the penalty of each of its columns.
    """
    time_basis = _TIME_SPLINES(table.position)
    likelihood = _Likelihood(table, index_basis, time_basis)
    penalty = _Penalty(table, index_basis, roughness)
    log_lambda = np.zeros(2) if smoothing is None else np.log(smoothing)
    a, beta = np.log(table.plain_hazard), np.zeros(penalty.roughness.shape[1])
    value, hazard = likelihood.at(a, beta)
    for iteration in range(_MOST_ITERATIONS):
        score_a, information_a, slopes, score, information = likelihood.derivatives(hazard)
        # The first approximation, taken at beta = 0, is too rough a guide to the smoothing.
        if smoothing is None and 0 < iteration < _ITERATIONS_WITH_REML:
            log_lambda = _reml(information, score + information @ beta, penalty, log_lambda)
        diagonal = penalty(log_lambda)
        covariance = _invert(information, diagonal)[0]
        gradient = score - diagonal * beta
        move, move_a_alone = covariance @ gradient, score_a / information_a
        move_a = move_a_alone - slopes @ move
        if gradient @ move + score_a @ move_a_alone < 1e-9 and iteration > 0:
            return HazardFit(
                time_basis, a + move_a, beta + move, information_a, slopes, covariance, diagonal
            )
        # Halve the step until it gains. Rounding hides a gain that is tiny beside l itself.
        floor = value - diagonal @ beta**2 / 2 - 1e-11 * abs(value)
        for length in 0.5 ** np.arange(40):
            trial = a + length * move_a, beta + length * move
            value, hazard = likelihood.at(*trial)
            if value - diagonal @ trial[1] ** 2 / 2 >= floor:
                break
        a, beta = trial
    raise InsufficientDataError(
        "The surface did not converge. Look for outlying values of the index, or bin it and "
        "use its bins as cohorts."
    )


def event_score(z: Floats) -> Floats:
    """Return an event's score for log h: z / (exp(z) - 1), at z = rho h."""
    score: Floats = z / np.expm1(np.minimum(z, 700))
    return score


def _hazard(index_basis: Floats, time_basis: Floats, a: Floats, beta: Floats) -> Floats:
    logs = index_basis @ beta.reshape(index_basis.shape[1], -1) @ time_basis.T + a
    hazard: Floats = np.exp(logs.clip(-_LARGEST_LOG_HAZARD, _LARGEST_LOG_HAZARD))
    return hazard


class _Likelihood:
    """An array model, which never forms the design matrix (Currie, Durban and Eilers, 2006)."""

    def __init__(self, table: ExposureTable, index_basis: Floats, time_basis: Floats) -> None:
        self.exposure, self.index_basis, self.time_basis = table.exposure, index_basis, time_basis
        self.row_tensors = [
            (x[:, :, None] * x[:, None, :]).reshape(len(x), -1) for x in (index_basis, time_basis)
        ]
        self.cells = table.events.nonzero()
        self.events, self.rho = table.events[self.cells], table.rho[self.cells[1]]

    def at(self, a: Floats, beta: Floats) -> tuple[float, Floats]:
        """Return l and h."""
        hazard = _hazard(self.index_basis, self.time_basis, a, beta)
        chances = -np.expm1(-self.rho * hazard[self.cells])
        return float(self.events @ np.log(chances) - np.vdot(self.exposure, hazard)), hazard

    def derivatives(self, hazard: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """Return the score and information of a, M, and the profile score and information."""
        # The first derivative of l in each log h, and minus the second.
        scores, weights = -self.exposure * hazard, self.exposure * hazard
        z = self.rho * hazard[self.cells]
        per_event = event_score(z)
        scores[self.cells] += self.events * per_event
        weights[self.cells] += self.events * per_event * np.maximum(per_event + z - 1, 0)

        score_a, information_a = scores.sum(axis=0), weights.sum(axis=0) + 1e-12
        m, n = self.index_basis.shape[1], self.time_basis.shape[1]
        cross = (weights.T @ self.index_basis)[:, :, None] * self.time_basis[:, None, :]
        cross = cross.reshape(-1, m * n)
        slopes = cross / information_a[:, None]
        information = (self.row_tensors[0].T @ weights @ self.row_tensors[1]).reshape(m, m, n, n)
        information = information.swapaxes(1, 2).reshape(m * n, -1) - cross.T @ slopes
        score = (self.index_basis.T @ scores @ self.time_basis).ravel() - score_a @ slopes
        return score_a, information_a, slopes, score, information


class _Penalty:
    """Gives the diagonal of P for some log lambda."""

    def __init__(self, table: ExposureTable, index_basis: Floats, roughness: Floats) -> None:
        n, exposure, line = len(_TIME_ROUGHNESS), table.exposure.sum(axis=1), index_basis[:, 0]
        self.roughness = np.array([roughness.repeat(n), np.tile(_TIME_ROUGHNESS, len(roughness))])
        variance = np.average((line - np.average(line, weights=exposure)) ** 2, weights=exposure)
        self.ridge = max(float(variance), 1e-6) / n / _PRIOR_SD**2
        self.most_log_lambda = float(np.log(table.events.sum() + 1)) + 8

    def __call__(self, log_lambda: Floats) -> Floats:
        diagonal: Floats = self.ridge + np.exp(log_lambda) @ self.roughness
        return diagonal


def _reml(information: Floats, b: Floats, penalty: _Penalty, log_lambda: Floats) -> Floats:
    """Choose log lambda by REML (Wood, 2011), for the quadratic b' beta - beta' I beta / 2.

    Newton's method minimises log|I + P| - log|P| - b' (I + P)^-1 b, which is -2 log of the
    marginal likelihood up to a constant.
    """

    def criterion(log_lambda: Floats) -> tuple[float, Floats, Floats]:
        diagonal = penalty(log_lambda)
        inverse, log_determinant = _invert(information, diagonal)
        return log_determinant - np.log(diagonal).sum() - b @ inverse @ b, diagonal, inverse

    least, most = _LEAST_LOG_LAMBDA, penalty.most_log_lambda
    loss, diagonal, inverse = criterion(log_lambda)
    for _ in range(_MOST_MOVES):
        # The derivative of P in each log lambda.
        d_penalty, beta = np.exp(log_lambda)[:, None] * penalty.roughness, inverse @ b
        d_beta, shares = d_penalty * beta, d_penalty / diagonal
        gradient = d_penalty @ (inverse.diagonal() + beta**2) - shares.sum(axis=1)
        hessian = np.diag(gradient) + shares @ shares.T
        hessian -= d_penalty @ inverse**2 @ d_penalty.T + 2 * d_beta @ inverse @ d_beta.T
        free = np.where(gradient > 0, log_lambda > least, log_lambda < most)
        # Absolute eigenvalues make the move go downhill where the criterion is not convex.
        values, vectors = np.linalg.eigh(hessian * np.outer(free, free))
        move = -vectors @ (vectors.T @ (gradient * free) / np.maximum(np.abs(values), 1e-7))
        move *= _LONGEST_MOVE / max(np.abs(move).max(), _LONGEST_MOVE)
        while -gradient @ move > 1e-8:
            trial = (log_lambda + move).clip(least, most)
            if (outcome := criterion(trial))[0] < loss:
                break
            move /= 4
        else:
            break
        log_lambda, (loss, diagonal, inverse) = trial, outcome
    return log_lambda


def _invert(information: Floats, diagonal: Floats) -> tuple[Floats, float]:
    """Return (I + P)^-1 and log|I + P|."""
    factor, failed = lapack.dpotrf(information + np.diag(diagonal), lower=True)
    if failed:
        raise np.linalg.LinAlgError("The penalised information is not positive definite.")
    root = lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root, 2 * float(np.log(factor.diagonal()).sum())
