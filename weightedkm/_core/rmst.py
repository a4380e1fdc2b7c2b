"""The restricted mean survival time (RMST) of each cell and each group, with its variance.

For cohort z of group i, with the Kaplan-Meier curve S_iz and Greenwood's terms h_j:

    A_j   = integral of S_iz from t_j to tau                       `cell_estimates`
    mu_iz = integral of S_iz from 0 to tau                         `cell_estimates`
    v_iz  = sum_j A_j^2 h_j                                        `CellEstimates.variances`
    m_i   = sum_z q_iz mu_iz                                       `group_estimates`
    V_i   = sum_z q_iz^2 v_iz + sum_z q_iz (mu_iz - m_i)^2 / n_i   `group_variances`

Survival at one time follows the same formulas, with S_iz(t) in place of each A_j up to t. Competing
events, sampling weights and clusters replace sum_j A_j^2 h_j by the sum of the squared influence
values (the infinitesimal jackknife).

See "The area" in docs/method.md, and Heuser A, Huynh M, Chang JC (2018), Royal Society Open Science
5(11), 180496, doi:10.1098/rsos.180496. The appendix of its preprint (arXiv:1701.02424) derives V_i.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weightedkm._core.borrowing import Borrowing
from weightedkm._core.clusters import COUNTS_AS, ClusterSums
from weightedkm._core.counts import CENSORED, COMPETING, ENTERED, EVENT, EXITS, KINDS
from weightedkm._core.estimates import GroupEstimates, SharedVariance
from weightedkm._core.kaplan_meier import CellCurves, divide_or_zero
from weightedkm._core.prevalence import (
    Prevalence,
    group_means,
    pooled_influence,
    share_influence,
    shares_of_contrast,
)
from weightedkm._core.sorting import LONG_CELL
from weightedkm._ties import just_after
from weightedkm._types import BLOCK, Floats


@dataclass(frozen=True, eq=False)
class Estimand:
    """The mean of g(T): min(T, `time`) for the RMST, and [T > `time`] for survival at that time.

    For an RMST, `time` may hold a horizon for each cell.
    """

    time: float | Floats
    is_area: bool = True

    def g(self, times: Floats, end: float | Floats) -> Floats:
        """Return g at some times, with `end` as `time` lined up with them."""
        return np.minimum(times, end) if self.is_area else (times > just_after(end)).astype(float)

    @property
    def without_event(self) -> float | Floats:
        """The value of g for a subject who never has the event."""
        return self.time if self.is_area else 1.0


@dataclass(frozen=True, eq=False)
class CellEstimates:
    """Each cell's estimate, and what its variance is made of."""

    cells: CellCurves
    # mu, for each cell.
    values: Floats
    # A_j, for each row.
    remaining: Floats
    # With competing risks, for each row: (tau - t_j) S(t_j-) / r_j. One competing event adds that
    # much area, since its subject can never have the event of interest.
    competing_gain: Floats | None

    def influence(self, n_kinds: int) -> Floats:
        """Return the influence function of mu, by kind of exit (see `KINDS`) and row.

        A subject who leaves at t_k has sum_(j <= k) A_j h_j, less A_k / (r_k - d_k) if by an event.
        """
        cells, table, gain = self.cells, self.cells.table, self.competing_gain
        influence = np.empty((n_kinds, len(table.time)))
        censored = np.multiply(self.remaining, cells.greenwood, out=influence[CENSORED])
        if gain is not None:
            censored -= gain * divide_or_zero(table.sums["competing"], cells.at_risk)
        table.accumulate(np.add, censored)
        np.subtract(censored, self.remaining * cells.inverse_survivors, out=influence[EVENT])
        if n_kinds > COMPETING:
            influence[COMPETING] = influence[EVENT] if gain is None else influence[EVENT] + gain
        # A late entrant has no part in what came before.
        influence[ENTERED:] = -censored
        return influence

    def by_record(self, clusters: ClusterSums, q: Floats, b: Floats | None = None) -> Floats:
        """Return each subject record's influence q_z u + b_z, with u its influence on mu_z."""
        table, scale = self.cells.table, clusters.records.scale
        by_kind = self.influence(clusters.n_kinds)
        by_kind *= table.to_rows(q)
        if b is not None:
            by_kind += COUNTS_AS[: clusters.n_kinds, None] * table.to_rows(b)
        influence = by_kind.take(clusters.slots)
        return influence if scale is None else influence * scale

    @cached_property
    def terms(self) -> tuple[Floats, Floats]:
        """The x and w, by kind and row, for which v = sum of w x^2.

        They are A_j and h_j, or else the influence values and the sums of the squared weights.
        """
        table = self.cells.table
        if self.competing_gain is None and not table.has_sampling_weights:
            return self.remaining[None], self.cells.greenwood[None]
        kinds = KINDS[:COMPETING] if self.competing_gain is None else EXITS
        return self.influence(len(kinds)), np.stack([table.squares(kind) for kind in kinds])

    @cached_property
    def variances(self) -> Floats:
        """The variance of each cell's estimate: v = sum_j A_j^2 h_j."""
        table, (x, w) = self.cells.table, self.terms
        if len(table.time) < LONG_CELL * len(table.group):
            return table.sum_by_cell((x * x * w).sum(axis=0))
        # Large cells are summed where they lie, with no array of all the products.
        return np.array([np.vdot(x[:, rows] * w[:, rows], x[:, rows]) for rows in table.spans])

    @cached_property
    def size_covariances(self) -> Floats:
        """The covariance of each cell's estimate with its size: 0 without sampling weights."""
        table = self.cells.table
        if not table.has_sampling_weights:
            return np.zeros(len(table.group))
        return table.sum_by_cell((self.terms[0] * self.terms[1]).sum(axis=0))


def cell_estimates(
    cells: CellCurves,
    estimand: Estimand,
    borrowing: Iterable[Borrowing] = (),
    after_last: Floats | None = None,
) -> CellEstimates:
    """Integrate every cell's curve, exactly, step by step.

    A curve that hands over to no other cell is held flat after its last time, unless `after_last`
    gives the area that each of the cell's survivors adds from there.
    """
    table = cells.table
    first, last = table.offsets[:-1], cells.last_rows
    g = estimand.g(table.time, table.horizon_of_rows(estimand.time))
    if after_last is None:
        after_last = estimand.without_event - g[last]
    gain = None
    if table.competing is not None:
        gain = cells.mass_per_subject * (table.horizon_of_rows(estimand.without_event) - g)
        gain[cells.rows_cut] = 0.0
    for group in borrowing:
        rows, end, gained = group.rows, estimand.without_event, None
        end = float(end[group.cells.start]) if isinstance(end, np.ndarray) else end
        if gain is not None:
            gain[rows] *= group.to_rows(group.scale)
            gained = gain[rows] * table.sums["competing"][rows]
        after_last[group.cells] = group.rescale_time(g[rows], end, gained) - g[last[group.cells]]

    # The area of each step is S(t_j) (g(t_j+1) - g(t_j)). Before the first step the curve is 1.
    before_first, steps = g[first], _differences_in_place(g)
    steps[last], steps[cells.rows_cut] = after_last, 0.0
    steps *= cells.survival
    if gain is not None:
        gained = gain * table.sums["competing"]
        before_first += gained[first]
        gained[first] = 0.0
        steps[:-1] += gained[1:]
    remaining = table.accumulate(np.add, steps, backward=True)
    return CellEstimates(cells, before_first + remaining[first], remaining, gain)


def _differences_in_place(x: Floats) -> Floats:
    """Overwrite x_j with x_j+1 - x_j, in blocks: a second long array costs more than the sums."""
    for start in range(0, len(x), BLOCK):
        block = x[start : start + BLOCK + 1]
        block[:-1] = block[1:] - block[:-1]
    return x


def group_estimates(
    by_cell: CellEstimates, prevalence: Prevalence, clusters: ClusterSums | None
) -> GroupEstimates:
    """Return each group's m_i = sum_z q_iz mu_iz, with its variance."""
    table = by_cell.cells.table
    means = group_means(table, prevalence, by_cell.values)
    if prevalence.kind != "observed":
        return _with_shared_weights(by_cell, means, prevalence, clusters)
    on_shares = share_influence(table, by_cell.values)
    return group_variances(by_cell, means, prevalence.weights, on_shares, clusters)


def group_variances(
    by_cell: CellEstimates, means: Floats, q: Floats, b: Floats, clusters: ClusterSums | None
) -> GroupEstimates:
    """Attach V_i = sum_z (q_z^2 v_z + n_z b_z^2) to estimates that each rest on one group.

    A subject of cell z has the influence q_z u + b_z, where u is their influence on mu_z. For m_i,
    b_z = (mu_z - m_i) / n_i, which makes the second term sum_z q_z (mu_z - m_i)^2 / n_i.
    """
    table = by_cell.cells.table
    if clusters is not None:
        return clusters.by_group.estimates(means, by_cell.by_record(clusters, q, b))
    within_cohorts = q**2 * by_cell.variances
    between_cohorts = table.cell_squares * b**2
    from_sampling_weights = 2 * q * b * by_cell.size_covariances
    parts = np.maximum(within_cohorts + between_cohorts + from_sampling_weights, 0)
    return GroupEstimates.of_groups(means, table.sum_by_group(parts), table.effective_sizes)


def _with_shared_weights(
    by_cell: CellEstimates, means: Floats, prevalence: Prevalence, clusters: ClusterSums | None
) -> GroupEstimates:
    """Attach V_i = sum_z w_z^2 v_iz, with Welch's correction cell by cell.

    Pooled weights are estimated, which adds sum_z w_z (mu_iz - m_i) (mu_kz - m_k) / N to the
    covariance of groups i and k. See "Shared weights" in docs/method.md.
    """
    table, w = by_cell.cells.table, prevalence.weights
    shared: tuple[SharedVariance, ...] = ()
    if (strata := prevalence.strata) is not None:
        # Within a stratum the shares are observed, and add to the variance as in `group_variances`.
        b = shares_of_contrast(table, prevalence, by_cell.values, np.ones(len(means)))
        terms = (w**2 * by_cell.variances + table.cell_weights * b**2, table.cell_weights)
        _, first, strata = np.unique(strata, return_index=True, return_inverse=True)
        variances, sizes = (np.bincount(strata, x).astype(float) for x in terms)
        owner = table.group[first]
    elif clusters is None:
        variances, sizes, owner = w**2 * by_cell.variances, table.effective_cell_sizes, table.group
    else:
        influence = by_cell.by_record(clusters, w)
        parts = clusters.by_group if clusters.by_cell.has_spanning else clusters.by_cell
        (variances, shared), sizes = parts.split(influence), parts.sizes
        owner = table.group if parts is clusters.by_cell else np.arange(len(means))
    if prevalence.kind == "pooled":
        b = pooled_influence(table, prevalence, by_cell.values)
        if clusters is None:
            cross = (w * by_cell.size_covariances).reshape(b.shape)
            squares = np.bincount(table.cohort, table.cell_squares)
            spread, size = b * squares, table.cell_weights.sum() ** 2 / squares.sum()
        else:
            cross, squares = clusters.with_cohorts(influence)
            spread, size = b @ squares, clusters.size
        mixed = cross @ b.T
        shared = (*shared, SharedVariance(spread @ b.T + mixed + mixed.T, 1.0, size - 1))
    return GroupEstimates.of_parts(means, variances, sizes, owner, shared)


def contrast_covariance(
    several: Iterable[CellEstimates],
    count: int,
    coefficients: Floats,
    prevalence: Prevalence,
    clusters: ClusterSums | None,
) -> Floats:
    """Return the covariance of one contrast of the groups across `count` horizons or times.

    It is the variance formula with each square replaced by a product: A_j(a) A_j(b) for A_j^2.
    """
    crosses, shares = [], []
    for position, by_cell in enumerate(several):
        table = by_cell.cells.table
        q = coefficients[table.group] * prevalence.weights
        shares.append(shares_of_contrast(table, prevalence, by_cell.values, coefficients))
        if clusters is None:
            terms, weights = by_cell.terms
            crosses.append(by_cell.size_covariances * q)
        else:
            terms = clusters.by_cluster(by_cell.by_record(clusters, q, shares[-1]))
        if position == 0:
            scale = np.sqrt(weights) * table.to_rows(q) if clusters is None else 1.0
            root = np.empty((count, terms.size))
        np.multiply(terms, scale, out=root[position].reshape(terms.shape))
    if clusters is not None:
        return root @ root.T
    return add_prevalence_terms(
        root @ root.T, np.array(crosses), np.array(shares), table.cell_squares
    )


def add_prevalence_terms(within: Floats, cross: Floats, b: Floats, squares: Floats) -> Floats:
    """Complete a covariance matrix as `group_variances` completes a variance.

    `within` comes from the cells' own curves. `b` and `cross`, which is q times the size
    covariances, have a row for each estimate and a column for each cell.
    """
    mixed = cross @ b.T
    return within + mixed + mixed.T + (b * squares) @ b.T
