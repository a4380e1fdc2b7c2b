"""A test's hazard ratios, from lifelines' Cox model on rows that are rebuilt from the counts."""

import warnings
from itertools import compress

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter
from lifelines.exceptions import ConvergenceWarning, StatisticalWarning

from weightedkm._adjusted.adjusted_model import AdjustedModel
from weightedkm._adjusted.learners import FILTER_LOCK
from weightedkm._cautions import Caution
from weightedkm._core.counts import CountTable
from weightedkm._core.sorting import sort_keys
from weightedkm._core.tabulate import merge_cells, regroup
from weightedkm._inference.cox_scores import EventTimes, Scores
from weightedkm._inference.distributions import critical_value, many_p_values
from weightedkm._input.columns import listing
from weightedkm._limits import MOST_FOR_COX, require_within
from weightedkm._naming import counted_noun, quoted
from weightedkm._results.comparison_fits import ComparisonFit
from weightedkm._samples.sample import IndexedSample, NetSample, label_index
from weightedkm._types import Floats
from weightedkm.exceptions import InsufficientDataError, SmallSampleWarning

_COLUMNS = ["estimate", "lower", "upper", "p_value", "proportional_hazards_p_value"]
# By default lifelines stops with the fifth digit still in doubt. Its relative rule stops it at once
# if weights make the log likelihood positive, so that rule is turned off.
_CONVERGENCE = {"precision": 1e-16, "r_precision": -np.inf}
# How far one more of Newton's steps may still move a log hazard ratio.
_MOST_UNCONVERGED = 1e-6
# In the validation tables, Wald's tails are 4.0% and 0.1% with about five events in a group.
_FEWEST_EVENTS = 10


def hazard_ratios(fit: ComparisonFit) -> pd.DataFrame:
    """Tabulate each group's hazard against the last group's."""
    sample, table = fit.sample, counts_by_stratum(fit)
    labels, reference = table.group_labels, sample.group_title(len(table.group_labels) - 1)
    times = _event_times(table)
    if not (finite := times.comparable_with_last()).all():
        lacking = listing(list(compress(labels, ~finite)))
        message = (
            f"There is no finite hazard ratio of {lacking} to {reference}. Each of two groups "
            f"needs an event while the other is at risk{' in its cohort' * fit.model.is_adjusted}."
        )
        caution = Caution(SmallSampleWarning, message, "Compare the areas instead.")
        if finite.sum() == 1:
            raise InsufficientDataError(caution.message)
        caution.warn()
        kept = list(compress(labels, finite))
        times = EventTimes.of(regroup(table, np.where(finite, finite.cumsum() - 1, -1), kept))

    if (events := times.heads.sum(axis=0)).min() < _FEWEST_EVENTS:
        message = (
            f"Group {quoted(times.table.group_labels[events.argmin()])} has "
            f"{counted_noun(events.min(), 'event')}, under {_FEWEST_EVENTS}, so the hazard "
            "ratio's interval and p-value are only approximate."
        )
        Caution(SmallSampleWarning, message, "Rely on the test of the area.").warn()

    log_ratios, covariance = _fit_cox(times)
    scores, robust = Scores(times, log_ratios), table.clustered or table.has_sampling_weights
    step = covariance @ scores.score(constant := np.ones(len(times.time)))
    if not abs(step).max() < _MOST_UNCONVERGED:
        raise InsufficientDataError(
            "lifelines' Cox model did not converge, as can happen where a few subjects have most "
            "of the weight. Trim the weights, or merge small groups."
        )
    if robust:
        influence = scores.residuals(constant) @ covariance
        covariance = influence.T @ influence
    errors = np.sqrt(covariance.diagonal())
    numbers = np.full((len(labels) - 1, len(_COLUMNS)), np.nan)
    numbers[finite[:-1]] = np.column_stack(
        [
            *np.exp(log_ratios + np.outer([0, -1, 1], critical_value(fit.options.alpha) * errors)),
            many_p_values(log_ratios / errors, np.full(len(errors), np.inf)),
            scores.proportional_hazards_p_values(robust=robust),
        ]
    )
    frame = pd.DataFrame(numbers, label_index(labels[:-1], "group"), _COLUMNS)
    kind = f"cause-specific hazard of {sample.outcome.cause}" if sample.competing else "hazard"
    frame.columns.name = f"{kind} over that in {reference}" + ", stratified" * fit.model.is_adjusted
    frame.attrs = {
        "reference": labels[-1],
        "stratified": fit.model.is_adjusted,
        "cause_specific": sample.competing,
        "robust": robust,
    }
    return sample.annotate(frame)


def counts_by_stratum(fit: ComparisonFit) -> CountTable:
    """Return the counts with a cohort for each stratum that the test adjusts for."""
    sample, model, table = fit.sample, fit.model, fit.sample.table
    if isinstance(sample, NetSample):
        raise ValueError(
            "A Cox model would compare deaths from every cause, and net survival concerns only the "
            "excess over the population's. That needs a model of the excess hazard. For the ratio "
            "of all deaths, fit the test without expected=."
        )
    if isinstance(model, AdjustedModel) or (
        isinstance(sample, IndexedSample) and model.is_adjusted
    ):
        raise ValueError(
            "This test adjusts for covariates, and a Cox model of the groups alone would not, so "
            "its hazard ratio would be confounded. Fit lifelines' CoxPHFitter with the covariates, "
            "or bin them as the cohorts of a Theta test with prevalence='pooled'."
        )
    strata = table.cohort * model.is_adjusted
    if model.is_adjusted and (levels := model.cohort_curves("").prevalence.strata) is not None:
        # The standard is for one of the cohorts' columns. Each group in turn has all its levels.
        used = np.unique(levels[model.counted])
        strata = used.searchsorted(levels) % (len(used) // len(table.group_labels))
    n_strata = int(strata.max()) + 1
    cells = np.where(model.counted, table.group * n_strata + strata, -1)
    return merge_cells(table, cells, table.group_labels, range(n_strata))


def _event_times(table: CountTable) -> EventTimes:
    """Tabulate the risk sets, unless lifelines would need over about a minute for them."""
    n_groups, n_events, failed = len(table.group_labels), table.cell_events.sum(), table.events > 0
    n_times = len(np.unique(sort_keys(table.to_rows(table.cohort)[failed], table.time[failed])))
    delayed = (table.entered is not None) * n_times * (n_events + n_times * n_groups)
    coarser = "Round the times with time_resolution=."
    for what, size, remedy in (
        ("groups", n_groups, "Test fewer groups at a time."),
        ("strata", len(table.cohort_labels), "Use fewer cohorts."),
        ("pairs of an event and a group", n_events * n_groups, "Test a random sample of the rows."),
        ("pairs of an event time and a group", n_times * n_groups, coarser),
        ("pairs of an event time and a row, with delayed entry,", delayed, coarser),
    ):
        require_within(size, MOST_FOR_COX[what], f"For hazard ratios, the number of {what}", remedy)
    return EventTimes.of(table)


def _fit_cox(times: EventTimes) -> tuple[Floats, Floats]:
    """Return the log hazard ratios, and the inverse of the information."""
    rows, n_groups = _rows(times), times.heads.shape[1]
    # Its rules for stopping take the weights to be about 1.
    rows["weight"] /= (mean_weight := times.events.sum() / times.heads.sum())
    for k in range(n_groups - 1):
        rows[f"group {k}"] = rows["group"] == k
    options = {"weights_col": "weight", "batch_mode": True, "fit_options": _CONVERGENCE}
    options |= {"entry_col": "entry"} if "entry" in rows else {}
    # Its advice on weights and on small groups concerns rows that the user never saw.
    with FILTER_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", StatisticalWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        cox = CoxPHFitter(strata="stratum").fit(
            rows.drop(columns="group"), "time", "event", **options
        )
    return cox.params_.to_numpy(), cox.variance_matrix_.to_numpy() / mean_weight


def _rows(times: EventTimes) -> pd.DataFrame:
    """Return the fewest rows that have these risk sets. Times become their ranks in the stratum.

    Each event needs a row of its own, since Efron's method counts the rows that are tied. The
    censored of one group and time share a weighted row.
    """
    rank = np.arange(1, len(times.time) + 1) - times.stratum.searchsorted(times.stratum)
    survivors, delayed = times.at_risk - times.events, times.table.entered is not None
    if not delayed:
        # Those who are at risk at the stratum's next event time have a later row.
        survivors[:-1] -= times.at_risk[1:] * (rank[1:, None] > 1)
    censored = np.nonzero(survivors > 1e-12 * times.at_risk)
    cells = times.heads.nonzero()
    failed = tuple(x.repeat(times.heads[cells].round().astype(np.intp)) for x in cells)
    at, group = map(np.append, failed, censored)
    rows = {
        "stratum": times.stratum[at],
        "time": rank[at],
        "group": group,
        "event": np.arange(len(at)) < len(failed[0]),
        "weight": np.append(times.events[failed] / times.heads[failed], survivors[censored]),
    }
    # With delayed entry, each row is at risk at one event time only.
    return pd.DataFrame(rows | ({"entry": rank[at] - 1} if delayed else {}))
