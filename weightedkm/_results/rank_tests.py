"""The rank tests that Theta is compared with."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from lifelines.statistics import multivariate_logrank_test
from scipy import special

from weightedkm._core.counts import CountTable
from weightedkm._core.regroup import pool
from weightedkm._inference.logrank import logrank_statistic
from weightedkm._types import Floats

# lifelines takes one row a subject, since its Fleming-Harrington test ignores weights.
_MOST_SUBJECTS_FOR_LIFELINES = 2_000_000


def rank_tests(table: CountTable, p: float, q: float) -> dict[str, dict[str, Any]]:
    """Return the statistic, p-value and source of each test, by name."""

    def fleming_harrington(at_risk: Floats, events: Floats) -> Any:
        before = np.append(1.0, np.cumprod(1 - events / at_risk)[:-1])
        return before**p * (1 - before) ** q

    weightings: dict[str, tuple[dict[str, Any], Callable[[Floats, Floats], Any] | None]] = {
        "Log-rank": ({}, None),
        "Wilcoxon": ({"weightings": "wilcoxon"}, lambda at_risk, _: at_risk),
        "Tarone-Ware": ({"weightings": "tarone-ware"}, lambda at_risk, _: np.sqrt(at_risk)),
        "Peto": ({"weightings": "peto"}, lambda r, d: np.cumprod(1 - d / (r + 1))),
        f"Fleming-Harrington ({p:g}, {q:g})": (
            {"weightings": "fleming-harrington", "p": p, "q": q},
            fleming_harrington,
        ),
    }
    plain = pool(table, cohorts=True)
    subjects = _subjects(plain) if plain.cell_sizes.sum() <= _MOST_SUBJECTS_FOR_LIFELINES else None
    rows = {}
    for name, (arguments, weighting) in weightings.items():
        statistic, source = logrank_statistic(plain, weighting), "weightedkm"
        if subjects is not None and not np.isnan(statistic):
            # On large samples lifelines fails its own check for rounding error.
            with suppress(AssertionError):
                statistic = multivariate_logrank_test(*subjects, **arguments).test_statistic
                source = "lifelines"
        rows[name] = _row(statistic, source)
    rows["Stratified log-rank"] = _row(logrank_statistic(table), "weightedkm")
    return rows


def _subjects(plain: CountTable) -> tuple[Any, Any, Any]:
    counts = np.append(plain.events, plain.censored).astype(np.intp)
    # Ranks leave the tests as they are, and avoid a time of 0, on which lifelines fails.
    ranks = np.unique(plain.time, return_inverse=True)[1] + 1
    times, groups = (np.tile(x, 2).repeat(counts) for x in (ranks, plain.to_rows(plain.group)))
    return times, groups, np.repeat([1, 0], len(ranks)).repeat(counts)


def _row(statistic: float, source: str) -> dict[str, Any]:
    return {"statistic": statistic, "p_value": special.chdtrc(1, statistic), "source": source}
