"""Test every level of a column at one horizon, and rank them."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._cautions import Caution, warn_all
from weightedkm._core.cohort_model import CohortModel
from weightedkm._core.counts import CountTable
from weightedkm._core.interface import Model
from weightedkm._core.kaplan_meier import cell_curves
from weightedkm._core.prevalence import Prevalence
from weightedkm._core.tabulate import drop_unused, merge_after, pool, regroup, stack, subtract
from weightedkm._core.thin_tails import LATER
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._fit.models import fit_two_samples, model_for
from weightedkm._inference.distributions import Adjustment, adjust
from weightedkm._inference.few_events import switches
from weightedkm._inference.likelihood_ratio import Proportions
from weightedkm._inference.options import Options, beyond_counts
from weightedkm._limits import MOST_LEVELS, MOST_SCREENING, MOST_TINY_LEVELS, require_within
from weightedkm._naming import quoted
from weightedkm._report.row_remarks import (
    BOUND,
    BY_LIKELIHOOD_RATIO,
    NOT_ESTIMATED,
    OWN_CURVE,
    Combined,
    joined,
)
from weightedkm._report.wording import extrapolation_note
from weightedkm._results.comparison_fits import TwoSampleFit
from weightedkm._samples.sample import Sample
from weightedkm.exceptions import InsufficientDataError, SmallSampleWarning

_NUMBERS = [
    "survival",
    "restricted_mean",
    "difference",
    "standard_error",
    "lower",
    "upper",
    "p_value",
    "extrapolated",
    "area_at_stake",
]
_INFERENCE = slice(_NUMBERS.index("lower"), _NUMBERS.index("extrapolated"))
# From so many levels times rows of counts, compiled code saves more time than it takes to load.
_LONG_SCREEN = 30_000_000
# The last digit of a level's survival, as a report shows it.
_SHOWN_SHARE = 0.001


def screen_levels(
    sample: Sample, options: Options, reference: Any, adjustment: Adjustment
) -> pd.DataFrame:
    """Return the ranked table, and warn once if any row carries a caution."""
    sample.require_groups(exactly_two=False)
    if isinstance(options.tau, str) or options.method == "calonesurv":
        raise ValueError(
            "A ranking needs one horizon for every level, which tau='adaptive', tau='cohort' and "
            "method='calonesurv' do not give. Pass tau as a time."
        )
    _require_levels(sample.table)
    combined = Combined(sample, options)
    skipped = None if reference is None else sample.position_of(reference)
    tau = _common_horizon(sample.table, options) if options.tau is None else options.tau
    # Whether a thin tail is cut depends on who is censored somewhat later.
    needed_until = tau * (LATER if options.extrapolate == "borrow" else 1)
    options, table = replace(options, tau=tau), merge_after(sample.table, needed_until)

    numbers = np.full((len(table.group_labels), len(_NUMBERS)), np.nan)
    notes, warned = ["the reference"] * len(numbers), np.zeros(len(numbers), dtype=bool)
    remarks = [NOT_ESTIMATED * (x != skipped) for x in range(len(numbers))]
    proportions, bound = {}, np.zeros(len(numbers), dtype=bool)
    pair_of, n_unfollowed = _pairs(replace(sample, table=table), options, tau, skipped), 0
    for group in (x for x in range(len(numbers)) if x != skipped):
        try:
            fit, refusal = _test(*pair_of(group), options, tau)
        except InsufficientDataError as error:
            notes[group], warned[group] = f"Not tested. {error}", True
            continue
        if refusal and not fit.difference.value < 0:
            notes[group], warned[group] = f"Not tested. {refusal}", True
            n_unfollowed += 1
            continue
        bound[group] = bool(refusal)
        # Going past the limit was asked for, so it is noted but not warned of.
        cautions = tuple(dict.fromkeys(fit.cautions + fit.model.value_cautions([0], tau)))
        numbers[group], notes[group] = _row(fit, tau, cautions, is_bound=bool(refusal))
        is_late = fit.area_bounds is not None and fit.area_bounds.share[0] >= _SHOWN_SHARE
        found = [BOUND] * bool(refusal) + combined.add(fit, cautions) + [OWN_CURVE] * bool(is_late)
        remarks[group] = joined(found)
        warned[group] = bool(refusal or cautions)
        if options.method in ("welch", "wald"):
            proportions[group] = fit.proportions
    switched = False
    if proportions:
        together = Proportions.side_by_side(list(proportions.values()))
        switched, cautions = switches(together, options, len(proportions))
        warn_all(cautions)
    if switched:
        numbers[list(proportions), _INFERENCE] = together.test(options.alpha, options.alternative).T
        for group in proportions:
            notes[group] = f"{notes[group]} {BY_LIKELIHOOD_RATIO}".strip()
    tested = ~np.isnan(p_values := numbers[:, _NUMBERS.index("p_value")])
    for group in np.flatnonzero(~tested).tolist():
        if (alone := _fit_alone(sample, table, group, options, tau)) is not None:
            model, share = alone
            numbers[group, :2] = model.values_at(tau).values[0], model.areas(tau).values[0]
            own = OWN_CURVE * (share >= _SHOWN_SHARE)
            remarks[group], combined.untested = joined(filter(None, [remarks[group], own])), model
    adjusted = np.full(len(numbers), np.nan)
    if tested.any():
        # Bounds are kept for lying below 0. A one-sided screen must count those that did not.
        dropped = np.ones(n_unfollowed * (options.alternative == "less" and bound.any()))
        adjusted[tested] = adjust(np.append(p_values[tested], dropped), adjustment)[: tested.sum()]

    names = [sample.outcome.column, sample.outcome.area, *_NUMBERS[2:]]
    numbers[:, :2] = sample.outcome.shown(numbers[:, :2], [1, tau])
    columns = dict(zip(names, numbers.T, strict=True))
    extrapolated, at_stake = columns.pop("extrapolated"), columns.pop("area_at_stake")
    frame = sample.group_counts().assign(
        tau=tau,
        **columns,
        adjusted_p_value=adjusted,
        note=notes,
        extrapolated=extrapolated,
        bound=bound,
        area_at_stake=at_stake,
        remarks=remarks,
    )
    if warned.any():
        untested = warned & ~tested
        first = int(next(x for x in (untested, bound, warned) if x.any()).argmax())
        message = (
            f"Of {len(frame):,} levels, {untested.sum():,} could not be tested and "
            f"{(warned & tested).sum():,} more carry a caution; see the note column. "
            f"For {quoted(table.group_labels[first])}: {notes[first]}"
        )
        Caution(SmallSampleWarning, message).warn()
    ascending = options.alternative != "greater"
    frame = frame.sort_values("difference", ascending=ascending, kind="stable")
    frame = sample.annotate(frame, "time lost", "the comparator minus the level")
    frame.attrs |= combined.attrs()
    frame.attrs |= {"adjustment": adjustment, "likelihood_ratio": switched}
    if skipped is not None:
        frame.attrs["reference"] = table.group_labels[skipped]
    return frame


def _require_levels(table: CountTable) -> None:
    n_levels, n_subjects = len(table.group_labels), table.group_sizes.sum()
    if n_levels > MOST_LEVELS or (n_levels > MOST_TINY_LEVELS and n_subjects < 2 * n_levels):
        raise ValueError(
            f"groups has {n_levels:,} levels among {n_subjects:,.0f} subjects, as an ID "
            f"column has. The limit is {MOST_LEVELS:,} levels, or {MOST_TINY_LEVELS:,} if they "
            "average under two subjects. Pass the column that holds the conditions."
        )


def _common_horizon(table: CountTable, options: Options) -> float:
    """Apply the rule for the default horizon to each level as it is."""
    sizes = table.cell_weights
    if not isinstance(rule := options.prevalence, str):
        sizes = sizes * np.array([rule.get(x, 1.0) > 0 for x in table.cohort_labels])[table.cohort]
    totals = table.sum_by_group(sizes)
    weights = Prevalence("observed", sizes / np.where(totals > 0, totals, 1)[table.group])
    model = CohortModel(
        table,
        WeightedCurves(cell_curves(table), weights, False),
        options.extrapolate,
        options.min_at_risk,
        borrow_across=options.borrow_across,
    )
    horizon = model.horizon(np.flatnonzero(totals).tolist(), None, options.extrapolate)
    warn_all(horizon.cautions)
    return float(horizon.tau)


def _pairs(
    sample: Sample, options: Options, tau: float, reference: int | None
) -> Callable[[int], tuple[Sample, Model]]:
    """Return what gives the sample and the model of one level and the reference, or the rest."""
    table, labels = sample.table, sample.table.group_labels
    baseline = pool(table, groups=True) if reference is None else table.select_group(reference)
    n_rows = len(baseline.time) if table.records is None else len(table.records.row)
    require_within(
        len(labels) * n_rows,
        MOST_SCREENING,
        f"{len(labels):,} levels times the {n_rows:,} rows of counts that each is tested on",
        "Round the times with time_resolution=, or merge the rare levels.",
    )
    is_plain = type(sample) is Sample and not beyond_counts(table)
    is_long = reference is None and len(labels) * n_rows > _LONG_SCREEN
    if is_long and is_plain and options.method in ("welch", "wald"):
        from weightedkm._fit.long_screens import against_the_rest

        return against_the_rest(sample, baseline, options, tau)

    def pair_of(group: int) -> tuple[Sample, Model]:
        if table.records is not None:
            codes = np.where([reference in (None, x) for x in range(len(labels))], 1, -1)
            codes[group] = 0
            other = "the rest" if reference is None else labels[reference]
            pair = regroup(table, codes, (labels[group], other))
        else:
            level = table.select_group(group)
            rest = subtract(baseline, level, "the rest") if reference is None else baseline
            pair = stack(level, rest)
        both = sample.with_table(pair, against_the_rest=reference is None)
        return both, model_for(both, options)

    return pair_of


def _test(pair: Sample, model: Model, options: Options, tau: float) -> tuple[TwoSampleFit, str]:
    """Test a level. If only its own follow-up is too short, hold it flat, and return the refusal.

    Holding it flat can only flatter it, so its difference is then an upper bound. Otherwise the
    deadliest levels, of which nobody lives to be followed, would drop out of the ranking.
    """
    try:
        return fit_two_samples(pair, options, model), ""
    except InsufficientDataError as error:
        with suppress(InsufficientDataError):
            if options.alternative != "greater":
                model.horizon([1], tau, options.extrapolate)
                held = model.with_extrapolate(options.extrapolate or "flat")
                horizon = held.horizon([0, 1], tau, "flat")
                return fit_two_samples(pair, options, held, horizon), str(error)
        raise


def _row(
    fit: TwoSampleFit, tau: float, cautions: Iterable[Caution], *, is_bound: bool
) -> tuple[list[float], str]:
    """Return a level's numbers and its note."""
    difference, mean = fit.difference, fit.comparison.chosen.means.values[0]
    survival = fit.model.values_at(tau).values[0]
    numbers = [survival, mean, difference.value, difference.standard_error]
    # If one level needs the likelihood ratio then all get it, and their limits are found at once.
    numbers += [np.nan, np.nan] if fit.uses_likelihood_ratio else fit.interval
    notes = [*(caution.message for caution in cautions), extrapolation_note(fit)]
    if is_bound:
        end = fit.model.end_of_follow_up if fit.options.extrapolate else fit.model.limit
        # With one cohort, or without borrowing, holding the level flat is all the extrapolation.
        if not fit.options.extrapolate or len(fit.sample.table.cohort_labels) == 1:
            notes.pop()
        notes.insert(
            0,
            f"A bound: {end([0]).reason}, and its survivors are taken to have no later events. The "
            "level does worse than its comparator even so, and the true gap may be wider.",
        )
    numbers += [fit.comparison.p_value, fit.extrapolated_share, fit.area_at_stake]
    return numbers, " ".join(notes).strip()


def _fit_alone(
    sample: Sample, table: CountTable, group: int, options: Options, tau: float
) -> tuple[Model, float] | None:
    """Return an untested level's own model and its extrapolated share, if it reaches `tau`."""
    level = table.select_group(group)
    cohort, labels = drop_unused(level.cohort, level.cohort_labels)
    level = replace(level, cohort=cohort, cohort_labels=labels)
    # Pooled weights belong to a pair of groups, so with several cohorts a level alone has none.
    if options.prevalence != "pooled" or len(table.cohort_labels) == 1:
        with suppress(InsufficientDataError):
            model = model_for(sample.with_table(level), options).for_horizon(tau)
            is_late = model.horizon([0], tau, options.extrapolate).extrapolated
            return model, float(model.area_bounds(tau).share[0]) if is_late else 0.0
    return None
