"""The weight of each cohort, and the influence that a subject has through estimated weights.

See "The weighted curve" and "Shared weights" in docs/method.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias, cast

import numpy as np

from weightedkm._core.counts import CountTable
from weightedkm._naming import quoted
from weightedkm._types import Floats, Integers, Label
from weightedkm.exceptions import InsufficientDataError

PrevalenceRule: TypeAlias = Literal["observed", "pooled"] | Mapping[Label, float]

_MOST_NAMED = 20


@dataclass(frozen=True, eq=False)
class Prevalence:
    """The weight of each cell within its group."""

    kind: Literal["observed", "pooled", "fixed", "stratified"]
    weights: Floats
    # If "stratified": each cell's stratum, such as one group's age band. A stratum's weight is
    # fixed, and its cells share that as they are observed.
    strata: Integers | None = None


def resolve_prevalence(table: CountTable, rule: PrevalenceRule) -> Prevalence:
    """Return q_iz = n_iz / n_i, the pooled w_z = n_z / N, or the given weights normalised."""
    sizes = table.cell_weights
    if rule == "observed":
        return Prevalence("observed", sizes / table.sum_by_group(sizes)[table.group])
    if isinstance(rule, str):
        shares = np.bincount(table.cohort, weights=sizes).astype(float)
    elif (column := _weighted_column(table.cohort_labels, rule)) is not None:
        return _stratified(table, rule, column)
    else:
        shares = _given_shares(table.cohort_labels, rule)
    require_shared_cohorts(
        table,
        "Shared weights need",
        "Merge such cohorts with others, or give them weight 0 in a prevalence mapping. "
        "prevalence='observed' needs neither, but drops the adjustment for the cohorts.",
        shares,
    )
    weights = (shares / shares.sum())[table.cohort]
    return Prevalence("pooled" if rule == "pooled" else "fixed", weights)


def given_weights(table: CountTable, found: Prevalence) -> tuple[int | None, dict[Label, float]]:
    """Recover a mapping's normalised weights, and the one column that they are for, if any."""
    cells, column = table.cells_of(0), None
    labels: list[Any] = [table.cohort_labels[k] for k in table.cohort[cells]]
    if found.strata is not None:
        strata = found.strata[cells].tolist()
        # It is the column whose levels and the strata determine each other.
        column, labels = next(
            (k, list(x))
            for k, x in enumerate(zip(*labels, strict=True))
            if len(set(zip(x, strata, strict=True))) == len(set(x)) == len(set(strata))
        )
    weights = dict.fromkeys(labels, 0.0)
    for label, weight in zip(labels, found.weights[cells].tolist(), strict=True):
        weights[label] += weight
    return column, weights


def _weighted_column(labels: Sequence[Any], rule: Mapping[Label, float]) -> int | None:
    """Find which of several crossed columns a mapping is for. None if it is for whole cohorts."""
    if not isinstance(labels[0], tuple) or any(label in rule for label in labels):
        return None
    n_found = [sum(label[k] in rule for label in labels) for k in range(len(labels[0]))]
    if n_found.count(len(labels)) > 1:
        raise ValueError(
            "The keys of prevalence fit more than one of the cohorts' columns. Give those columns "
            "different labels, or give a weight to every combination, with tuples as the keys."
        )
    return int(np.argmax(n_found)) if any(n_found) else None


def _stratified(table: CountTable, rule: Mapping[Label, float], column: int) -> Prevalence:
    """Return q_iz = w_a n_iz / n_ia, for a cohort z in the stratum a of given weight w_a."""
    if table.has_sampling_weights or table.records is not None:
        raise ValueError(
            "prevalence weights one of the cohorts' columns, and takes the others as observed. The "
            "variance of that does not cover clusters, sampling weights, or delayed entry with "
            "competing events. Use that column alone as cohorts, or give a weight to every "
            "combination, with tuples as the keys."
        )
    parts = [cast(tuple[Label, ...], label)[column] for label in table.cohort_labels]
    codes = {label: code for code, label in enumerate(dict.fromkeys(parts))}
    shares, stratum = _given_shares(list(codes), rule), np.array([codes[x] for x in parts])
    strata = table.group * len(codes) + stratum[table.cohort]
    sizes = np.bincount(strata, table.cell_weights, len(table.group_labels) * len(codes))
    if (empty := (sizes.reshape(-1, len(codes)) == 0) & (shares > 0)).any():
        group, code = np.argwhere(empty)[0]
        raise InsufficientDataError(
            f"prevalence gives weight to {quoted(list(codes)[code])}, in which group "
            f"{quoted(table.group_labels[group])} has nobody. Merge it with another level, or "
            "give it weight 0."
        )
    weights = (shares / shares.sum())[stratum[table.cohort]] * table.cell_weights / sizes[strata]
    return Prevalence("stratified", weights, strata)


def _given_shares(labels: Sequence[Label], rule: Mapping[Label, float]) -> Floats:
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
    if not lacking.any():
        return
    n_groups, cohorts = len(table.group_labels), lacking.nonzero()[0]
    n_empty = int((n_groups - np.bincount(table.cohort)[cohorts]).sum())
    n_cells = n_groups * (len(lacking) if shares is None else np.count_nonzero(shares))
    named = [
        f"group {quoted(table.group_labels[group])} has nobody in "
        f"cohort {quoted(table.cohort_labels[cohort], table.cohort_names)}"
        for cohort in cohorts[:_MOST_NAMED]
        for group in np.setdiff1d(table.group, table.group[table.cohort == cohort])[:_MOST_NAMED]
    ][:_MOST_NAMED]
    more = f"; and {n_empty - len(named):,} more" * (n_empty > len(named))
    raise InsufficientDataError(
        f"{who_needs} every cohort in every group, but {n_empty:,} of {n_cells:,} cells "
        f"{'is' if n_empty == 1 else 'are'} empty: {'; '.join(named)}{more}. {remedy}"
    )


def group_means(table: CountTable, prevalence: Prevalence, values: Floats) -> Floats:
    """Return m_i = sum_z q_iz mu_iz, with the cells' `values` as mu."""
    return table.sum_by_group(prevalence.weights * values)


def share_influence(table: CountTable, values: Floats) -> Floats:
    """Return (mu_iz - m_i) / n_i: a subject's influence on m_i through the observed shares."""
    totals = table.sum_by_group(table.cell_weights)
    means = table.sum_by_group(table.cell_weights * values) / totals
    return (values - means[..., table.group]) / totals[table.group]


def shares_of_contrast(
    table: CountTable, prevalence: Prevalence, values: Floats, coefficients: Floats
) -> Floats:
    """Return how a subject of each cell moves ``coefficients @ group means`` through the weights.

    Leading axes of `values` are kept.
    """
    signs = coefficients[table.group]
    if prevalence.kind == "observed":
        return signs * share_influence(table, values)
    if prevalence.kind == "fixed":
        return np.zeros_like(values)
    if prevalence.strata is not None:
        # w_a (mu_z - mu_a) / n_a, with mu_a the mean within the stratum.
        sizes, strata = table.cell_weights, prevalence.strata
        totals = np.apply_along_axis(partial(np.bincount, strata), -1, values * sizes)
        means = totals[..., strata] / np.bincount(strata, sizes)[strata]
        within: Floats = signs * prevalence.weights / sizes * (values - means)
        return within
    by_cohort = coefficients @ pooled_influence(table, prevalence, values)
    on_shares: Floats = by_cohort[..., table.cohort]
    return on_shares


def pooled_influence(table: CountTable, prevalence: Prevalence, values: Floats) -> Floats:
    """Return (mu_iz - m_i) / N: the influence on m_i of any subject of cohort z, through w_z."""
    by_group = values.reshape(*values.shape[:-1], len(table.group_labels), -1)
    centred: Floats = by_group - group_means(table, prevalence, values)[..., None]
    return centred / float(table.cell_weights.sum())
