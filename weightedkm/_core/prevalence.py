"""Cohort weights, and the weighted sums and variances that follow from them.

Every estimate here is a smooth function of the cells' values (areas, or survival at a time) and
of the cohort shares. A subject's influence on it is therefore ``on_value * u + on_shares``, where
``u`` is the subject's influence on the value of their own cell and both factors are constant
within the cell. Summing the squares gives the variance for each choice of weights.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from weightedkm._core.counts import CountTable
from weightedkm._types import Floats, Label
from weightedkm.exceptions import InsufficientDataError

PrevalenceRule: TypeAlias = Literal["observed", "pooled"] | Mapping[Label, float]


@dataclass(frozen=True, eq=False)
class Prevalence:
    """The weight of each cell within its group."""

    kind: Literal["observed", "pooled", "fixed"]
    weights: Floats


@dataclass(frozen=True, eq=False)
class Linearized:
    """An estimate and its influence factors, with cells along the last axis."""

    estimate: Floats
    on_value: Floats
    on_shares: Floats


def resolve_prevalence(table: CountTable, rule: PrevalenceRule) -> Prevalence:
    """Turn the `prevalence` option into weights."""
    sizes = table.cell_weights
    if rule == "observed":
        return Prevalence("observed", sizes / table.sum_by_group(sizes)[table.group])
    if isinstance(rule, str):
        shares = np.bincount(table.cohort, weights=sizes).astype(float)
    else:
        shares = _given_shares(table, rule)
    require_shared_cohorts(
        table,
        "Shared weights need",
        "Merge it with another cohort, give it weight 0 in a prevalence mapping, "
        "or use prevalence='observed'.",
        shares,
    )
    weights = (shares / shares.sum())[table.cohort]
    return Prevalence("pooled" if rule == "pooled" else "fixed", weights)


def _given_shares(table: CountTable, rule: Mapping[Label, float]) -> Floats:
    labels = table.cohort_labels
    if unweighted := [label for label in labels if label not in rule]:
        raise ValueError(
            f"prevalence has no weight for {len(unweighted)} of the data's cohorts, the first "
            f"being {unweighted[0]!r}; its keys begin {list(rule)[:10]}. Give every cohort a "
            "weight, with 0 to leave one out."
        )
    present = set(labels)
    if absent := [label for label, share in rule.items() if share > 0 and label not in present]:
        raise InsufficientDataError(
            f"prevalence gives weight to cohort {absent[0]!r}, which has no subjects. "
            "Remove it from the mapping or merge it with another cohort."
        )
    return np.array([rule[label] for label in labels], dtype=float)


def require_shared_cohorts(
    table: CountTable, who_needs: str, remedy: str, shares: Floats | None = None
) -> None:
    """Refuse a table in which some group lacks a cohort that has a share."""
    lacking = np.bincount(table.cohort) < len(table.group_labels)
    if shares is not None:
        lacking &= shares > 0
    if lacking.any():
        cohort = int(lacking.argmax())
        group = np.setdiff1d(table.group, table.group[table.cohort == cohort])[0]
        raise InsufficientDataError(
            f"{who_needs} every cohort in every group, but group {table.group_labels[group]!r} "
            f"has nobody in cohort {table.cohort_labels[cohort]!r}. {remedy}"
        )


def group_means(table: CountTable, prevalence: Prevalence, values: Floats) -> Floats:
    """Average the cells' values within each group."""
    return table.sum_by_group(prevalence.weights * values)


def share_influence(table: CountTable, values: Floats) -> Floats:
    """Return the influence, through the observed shares, on each group's average of `values`."""
    totals = table.sum_by_group(table.cell_weights)
    means = table.sum_by_group(table.cell_weights * values) / totals
    return (values - means[..., table.group]) / totals[table.group]


def contrast(
    table: CountTable, prevalence: Prevalence, values: Floats, coefficients: Floats
) -> Linearized:
    """Linearize ``sum(coefficients * group means)``. Leading axes of `values` are kept."""
    signs = coefficients[table.group]
    on_value = signs * prevalence.weights
    estimate = values @ on_value
    if prevalence.kind == "observed":
        on_shares = signs * share_influence(table, values)
    elif prevalence.kind == "pooled":
        by_cohort = (signs * values).reshape(*values.shape[:-1], len(coefficients), -1).sum(axis=-2)
        on_shares = (by_cohort[..., table.cohort] - estimate[..., None]) / table.cell_weights.sum()
    else:
        on_shares = np.zeros_like(values)
    return Linearized(estimate, on_value, on_shares)


def covariance(table: CountTable, within: Floats, cross: Floats, on_shares: Floats) -> Floats:
    """Complete the covariance matrix of several estimates.

    `within` is what the cells' own curves contribute. `cross` holds, for each estimate and cell,
    ``on_value`` times the sum of squared weight times ``u``. It is 0 without sampling weights.
    """
    mixed = cross @ on_shares.T
    return within + mixed + mixed.T + (on_shares * table.cell_squares) @ on_shares.T
