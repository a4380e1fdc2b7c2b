"""Cluster-robust variances: influence values are added up within clusters, and then squared.

See "Clusters" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from weightedkm._core.counts import COMPETING, CountTable, SubjectRecords
from weightedkm._core.estimates import GroupEstimates, SharedVariance, welch_correction
from weightedkm._types import Flags, Floats, Integers

# What each kind of record adds to its cell's size.
COUNTS_AS = np.array([1.0, 1.0, 1.0, 0.0, -1.0])


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """Adds up the influence values of a table's subject records by cluster."""

    table: CountTable
    records: SubjectRecords

    @cached_property
    def n_clusters(self) -> int:
        """How many cluster codes there are. Some may be unused."""
        return int(self.records.cluster.max()) + 1

    @cached_property
    def n_kinds(self) -> int:
        """How many kinds of record the records can hold."""
        return max(int(self.records.kind.max()) + 1, COMPETING)

    @cached_property
    def slots(self) -> Integers:
        """Each record's place in a flat array by kind and row."""
        slots: Integers = np.multiply(self.records.kind, len(self.table.time), dtype=np.intp)
        slots += self.records.row
        return slots

    @cached_property
    def amounts(self) -> Floats | None:
        """What each record adds to its cell's weight. None if that is 1 for all."""
        scale = self.records.scale
        if self.table.entered is None:
            return scale
        signs: Floats = COUNTS_AS[self.records.kind]
        return signs if scale is None else signs * scale

    @cached_property
    def cluster_weights(self) -> Floats:
        """The weight of each cluster."""
        return self.by_cluster(self.amounts)

    @cached_property
    def size(self) -> float:
        """The effective number of clusters."""
        return float(self.table.cell_weights.sum() ** 2 / (self.cluster_weights**2).sum())

    @cached_property
    def by_group(self) -> Partition:
        """How the clusters lie in the groups."""
        return Partition(self, self.table.group)

    @cached_property
    def by_cell(self) -> Partition:
        """How the clusters lie in the cells."""
        return Partition(self, np.arange(len(self.table.group)))

    def of_cells(self, values: Integers) -> Any:
        """Give each record its cell's code, in the smallest type."""
        small = values.astype(np.min_scalar_type(values.max()))
        return self.table.to_rows(small).take(self.records.row)

    def by_cluster(self, values: Floats | None) -> Floats:
        """Add up one value a record within each cluster."""
        return np.bincount(self.records.cluster, values, self.n_clusters).astype(float, copy=False)

    @cached_property
    def _cohort_weights(self) -> tuple[Any, Any]:
        amounts = np.ones(len(self.slots)) if self.amounts is None else self.amounts
        shape = (self.n_clusters, len(self.table.cohort_labels))
        places = (self.records.cluster, self.of_cells(self.table.cohort))
        weights = sparse.csr_array((amounts, places), shape=shape)
        return weights, weights.T @ weights

    def with_cohorts(self, influence: Floats) -> tuple[Floats, Any]:
        """Multiply, over clusters, their weights by cohort with their influence and themselves."""
        weights, squares = self._cohort_weights
        cross = weights.T @ self.by_group.sums(influence).T
        return _dense(cross).T, squares


@dataclass(frozen=True, eq=False)
class Partition:
    """The cells sorted into parts. A cluster is nested in one part, or spans several."""

    clusters: ClusterSums
    part_of_cell: Integers

    @cached_property
    def n_parts(self) -> int:
        """How many parts there are."""
        return int(self.part_of_cell.max()) + 1

    @cached_property
    def _part(self) -> Any:
        return self.clusters.of_cells(self.part_of_cell)

    @cached_property
    def _home(self) -> Any:
        """Each cluster's part, or `n_parts` for one that spans several."""
        cluster = self.clusters.records.cluster
        home = np.zeros(self.clusters.n_clusters, dtype=np.min_scalar_type(self.n_parts))
        home[cluster] = self._part
        away: Flags = home.take(cluster) != self._part
        home[cluster.compress(away)] = self.n_parts
        return home.astype(np.intp)

    @cached_property
    def _sizes(self) -> Floats:
        """Kish's effective number of clusters nested in each part, and then of the others."""
        clusters, weights = self.clusters, self.clusters.cluster_weights
        squares = self._by_home(weights * weights)
        totals = self._by_home(weights)
        if not clusters.records.clustered:
            # A row from an engine stands for several subjects, and its scale is not their weight.
            totals = np.bincount(
                self.part_of_cell, clusters.table.cell_weights, len(totals)
            ).astype(float)
        return np.divide(totals**2, squares, out=np.zeros(len(totals)), where=squares > 0)

    @property
    def sizes(self) -> Floats:
        """The effective number of clusters nested in each part."""
        return self._sizes[:-1]

    @property
    def has_spanning(self) -> bool:
        """Whether some cluster spans several parts."""
        return bool(self._sizes[-1])

    @cached_property
    def clusters_present(self) -> Floats:
        """The effective number of clusters that have a subject in each part."""
        if not self.has_spanning:
            return self.sizes
        weights = self.sums(self.clusters.amounts)
        if sparse.issparse(weights):
            squares = np.ravel((weights * weights).sum(axis=1))
        else:
            squares = np.einsum("ij,ij->i", weights, weights)
        sizes: Floats = (
            np.bincount(self.part_of_cell, self.clusters.table.cell_weights) ** 2 / squares
        )
        return sizes

    @cached_property
    def _places(self) -> Integers:
        places: Integers = np.multiply(self._part, self.clusters.n_clusters, dtype=np.intp)
        places += self.clusters.records.cluster
        return places

    def _by_home(self, values: Floats) -> Floats:
        return np.bincount(self._home, values, self.n_parts + 1).astype(float, copy=False)

    def sums(self, values: Floats | None) -> Any:
        """Add up one value a record by part and cluster, as an array that is sparse if large."""
        shape = (self.n_parts, self.clusters.n_clusters)
        if shape[0] * shape[1] <= 8 * len(self._part):
            return np.bincount(self._places, values, shape[0] * shape[1]).reshape(shape)
        values = np.ones(len(self._part)) if values is None else values
        return sparse.csr_array((values, (self._part, self.clusters.records.cluster)), shape=shape)

    def estimates(self, values: Floats, influence: Floats) -> GroupEstimates:
        """Attach cluster-robust variances to one estimate for each part."""
        variances, shared = self.split(influence)
        return GroupEstimates(values, variances, *welch_correction(self.sizes), shared)

    def split(self, influence: Floats) -> tuple[Floats, tuple[SharedVariance, ...]]:
        """Return each part's variance from its nested clusters, and what the others add."""
        if not self.has_spanning:
            return self._by_home(self.clusters.by_cluster(influence) ** 2)[:-1], ()
        sums, nested = self.sums(influence), np.zeros(self.n_parts)
        if self.sizes.any():
            nested = self._by_home(np.ravel(sums.sum(axis=0)) ** 2)[:-1]
        return nested, (
            SharedVariance.among(_dense(sums @ sums.T) - np.diag(nested), self._sizes[-1]),
        )


def _dense(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
