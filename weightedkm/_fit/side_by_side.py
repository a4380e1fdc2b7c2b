"""One table of the area tests and the rank tests."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import StatisticalWarning
from lifelines.statistics import multivariate_logrank_test
from scipy import special

from weightedkm._cautions import Caution, warn_all
from weightedkm._core.counts import CountTable
from weightedkm._core.tabulate import pool
from weightedkm._fit.models import fit_k_samples, fit_two_samples
from weightedkm._inference.options import Options
from weightedkm._inference.rank_statistics import (
    gray_statistic,
    logrank_statistic,
    obstacle_to_gray,
    obstacle_to_rank_tests,
)
from weightedkm._naming import capitalised
from weightedkm._report.row_remarks import (
    ALL_FOLLOW_UP,
    BY_LIKELIHOOD_RATIO,
    LIKELIHOOD_RATIO,
    NOT_ESTIMATED,
    Combined,
    joined,
)
from weightedkm._report.wording import extrapolation_note
from weightedkm._results.comparison_fits import KSampleFit, TwoSampleFit
from weightedkm._samples.sample import Sample
from weightedkm._types import Floats
from weightedkm.exceptions import InsufficientDataError, SmallSampleWarning

_COLUMNS = [
    "statistic",
    "p_value",
    "difference",
    "tau",
    "source",
    "lower",
    "upper",
    "note",
    "extrapolated",
    "area_at_stake",
    "remarks",
]


def side_by_side(sample: Sample, options: Options, exponents: tuple[float, float]) -> pd.DataFrame:
    """Return the table, and warn once if a row is blank."""
    sample.require_groups(exactly_two=False)
    together = Combined(sample, options)
    theta, theta_row = _area_test(sample, options, together)
    if theta is not None:
        warn_all(theta.cautions)
    plain = Sample(pool(sample.table, cohorts=True), sample.provenance)
    unweighted, unweighted_row = _area_test(plain, _unweighted(options, theta), together)
    # The methods are those of the Theta test, even if only its unweighted form could be run.
    together.first = theta
    rows = {"Theta": theta_row, "Unweighted restricted mean": unweighted_row}
    for name, row in rank_tests(sample, *exponents).items():
        sides = " Two-sided." * (options.alternative != "two-sided")
        rows[name] = row | {"note": (row["note"] + sides).strip()}
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="test"), _COLUMNS)
    if (blank := table["p_value"].isna()).any():
        message = (
            f"{table['note'][blank].iloc[0]} These tests have no p-value, each with its reason in "
            f"the note column: {', '.join(table.index[blank])}."
        )
        # A row with a source was tried, and found too few data. The others do not apply.
        was_tried = (table["source"][blank] != "").any()
        Caution(SmallSampleWarning if was_tried else StatisticalWarning, message).warn()
    table.attrs = together.attrs() | {
        "group_titles": [sample.group_title(k) for k in range(len(sample.table.group_labels))],
        "likelihood_ratio": theta is not None and theta.uses_likelihood_ratio,
        "unweighted_likelihood_ratio": unweighted is not None and unweighted.uses_likelihood_ratio,
    }
    if theta is None and unweighted is not None:
        table.attrs["estimator"] = f"For the unweighted form: {unweighted.description.method}"
    return sample.annotate(table, "time lost")


def _area_test(
    sample: Sample, options: Options, together: Combined
) -> tuple[TwoSampleFit | KSampleFit | None, dict[str, Any]]:
    """Run the test of two groups or of more, and return it with its row."""
    two = len(sample.table.group_labels) == 2
    try:
        fit = fit_two_samples(sample, options) if two else fit_k_samples(sample, options)
    except InsufficientDataError as error:
        return None, {
            "source": "weightedkm",
            "note": f"Not computed. {error}",
            "remarks": NOT_ESTIMATED,
        }
    notes = [BY_LIKELIHOOD_RATIO * fit.uses_likelihood_ratio, extrapolation_note(fit)]
    remarks = together.add(fit, fit.cautions) + [LIKELIHOOD_RATIO] * fit.uses_likelihood_ratio
    if isinstance(fit, TwoSampleFit):
        lower, upper = fit.interval
        row = {"statistic": fit.comparison.statistic[0], "p_value": fit.comparison.p_value}
        row |= {"difference": fit.difference.value, "lower": lower, "upper": upper}
    else:
        test = fit.comparison.test
        row = {"statistic": test.statistic, "p_value": test.p_value}
        notes.insert(0, f"{capitalised(test.distribution)}.")
        remarks.insert(0, f"the statistic is {test.distribution}")
    tau = np.nan if options.tau == "cohort" else fit.tau
    stake = {"extrapolated": fit.extrapolated_share, "area_at_stake": fit.area_at_stake}
    texts = {"note": " ".join(filter(None, notes)), "remarks": joined(remarks)}
    return fit, {**row, "tau": tau, "source": "weightedkm", **stake, **texts}


def _unweighted(options: Options, theta: TwoSampleFit | KSampleFit | None) -> Options:
    """Return the options of the same test without cohorts."""
    options = replace(options, prevalence="observed")
    if options.method == "calonesurv":
        options = replace(options, method="wald")
    if options.tau == "cohort":
        # Cohort horizons mean nothing without cohorts, so that case falls back on the default.
        return replace(options, tau=None)
    if options.tau == "adaptive" or theta is None:
        return options
    return replace(options, tau=float(theta.tau), extrapolate="flat")


# lifelines takes one row a subject, since its Fleming-Harrington test ignores weights.
_MOST_SUBJECTS_FOR_LIFELINES = 2_000_000
# It also builds several tables of times by groups.
_MOST_CELLS_FOR_LIFELINES = 8_000_000


def rank_tests(sample: Sample, p: float, q: float) -> dict[str, dict[str, Any]]:
    """Return the statistic, p-value, source and note of each test, by name."""
    table, by_gray = sample.table, ["Gray", "Stratified Gray"] * sample.competing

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
    if obstacle := obstacle_to_rank_tests(table):
        return dict.fromkeys([*weightings, "Stratified log-rank", *by_gray], _blank(obstacle))
    plain, n_groups = pool(table, cohorts=True), len(table.group_labels)
    subjects = _subjects(plain)
    rows = {}
    for name, (arguments, weighting) in weightings.items():
        (statistic, dof), source = logrank_statistic(plain, weighting), "weightedkm"
        if subjects is not None and dof == n_groups - 1:
            # On large samples lifelines fails its own check for rounding error.
            with suppress(AssertionError):
                statistic = multivariate_logrank_test(*subjects, **arguments).test_statistic
                source = "lifelines"
        rows[name] = _row(table, statistic, dof, source)
    rows["Stratified log-rank"] = _row(table, *logrank_statistic(table), "weightedkm")
    for name, counts in zip(by_gray, (plain, table), strict=False):
        if reason := obstacle_to_gray(table):
            rows[name] = _blank(reason)
        else:
            rows[name] = _row(table, *gray_statistic(counts), "weightedkm", of_hazards=False)
    return rows


def _blank(reason: Caution) -> dict[str, Any]:
    texts = {
        "note": f"Not computed: {reason.message}",
        "remarks": f"not computed: {reason.finding[:-1]}",
    }
    return {"statistic": np.nan, "p_value": np.nan, "source": "", **texts}


def _subjects(plain: CountTable) -> tuple[Any, Any, Any] | None:
    """Return lifelines' arguments, if it can take these data."""
    # Ranks leave the tests as they are, and avoid a time of 0, on which lifelines fails.
    ranks = np.unique(plain.time, return_inverse=True)[1] + 1
    if (
        plain.entered is not None
        or plain.cell_sizes.sum() > _MOST_SUBJECTS_FOR_LIFELINES
        or ranks.max() * len(plain.group) > _MOST_CELLS_FOR_LIFELINES
    ):
        return None
    counts = np.append(plain.events, plain.censored + plain.head_counts("competing")).astype(
        np.intp
    )
    times, groups = (np.tile(x, 2).repeat(counts) for x in (ranks, plain.to_rows(plain.group)))
    return times, groups, np.repeat([1, 0], len(ranks)).repeat(counts)


def _row(
    table: CountTable, statistic: float, dof: int, source: str, *, of_hazards: bool = True
) -> dict[str, Any]:
    # Each remark, for a report, with the note that tells the analyst the same.
    notes = {}
    if dof == 0:
        notes[NOT_ESTIMATED] = (
            "Not computed: zero variance on the data, as no event has two groups at risk."
        )
    elif len(table.group_labels) > 2:
        notes[f"the statistic is chi-squared({dof})"] = f"Chi-squared({dof})."
    if not of_hazards:
        notes["it compares the cumulative incidences"] = "It compares the cumulative incidences."
    elif table.competing is not None:
        notes["it compares the cause-specific hazards"] = (
            "Cause-specific: it compares hazards, and censors competing events."
        )
    texts = {
        "note": " ".join([*notes.values(), "All follow-up."]),
        "remarks": joined([ALL_FOLLOW_UP, *notes]),
    }
    return {
        "statistic": statistic,
        "p_value": special.chdtrc(dof, statistic),
        "source": source,
        **texts,
    }
