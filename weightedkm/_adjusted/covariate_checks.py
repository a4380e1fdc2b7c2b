"""Covariates that cannot be adjusted for: the outcome itself, and levels that a group lacks."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from weightedkm._adjusted.subjects import CENSORED, COLLINEAR, EVENT, Subjects, is_label
from weightedkm._adjusted.targets import Target
from weightedkm._cautions import Caution
from weightedkm._input.columns import listing
from weightedkm._naming import quoted
from weightedkm._types import Flags, Floats, Integers, Label
from weightedkm.exceptions import CodingWarning, InsufficientDataError, OverlapWarning

# More levels than a study has centres. Each would be a column in every model.
_MOST_LEVELS = 500
# The share of the target population that may have a level which some group lacks. Whatever the
# outcome model guesses for so few, it moves a curve by at most 2 points.
_MOST_UNMATCHED = 0.02
# A covariate follows the durations if its rank correlation with them is this near to the highest
# that its ties allow, and so many standard errors from 0, which chance gives once in 150,000.
_NEARLY_MONOTONE, _LEAST_Z = 0.98, 4.5
# A few values, each with ten subjects or so, do not part the outcomes by chance. Many values can.
_FEW_VALUES, _FEWEST_OF_EACH = 10, 10
_BASELINE_ONLY = "Adjust only for what was known at time 0."


def require_few_levels(given: pd.DataFrame) -> None:
    """Refuse a label that is more likely an identifier, before it is coded."""
    for name, values in given.items():
        if is_label(values) and (count := len(values.cat.categories)) > _MOST_LEVELS:
            raise ValueError(
                f"covariates (column {name!r}) has {count:,} levels, over {_MOST_LEVELS}. Merge "
                "them, or leave it out. An identifier of centres or families belongs in clusters=."
            )


def check_not_outcomes(subjects: Subjects) -> tuple[Caution, ...]:
    """Refuse a copy of the durations or the events, and warn of any other function of them."""
    messages = []
    for name, column in subjects.covariates.given.items():
        known = column.notna().to_numpy()
        values = (column.cat.codes if is_label(column) else column).to_numpy(float)[known]
        time, status = subjects.time[known], subjects.status[known]
        for what, outcome in (("durations", time), ("events", (status == EVENT).astype(float))):
            if abs(_correlation(values, outcome)) > 1 - COLLINEAR:
                raise ValueError(
                    f"covariates (column {name!r}) repeats the {what}. {_BASELINE_ONLY}"
                )
        # A date of entry can decide a time of censoring, but not that of an event.
        ended = status != CENSORED
        if _follows_time(values[ended], time[ended], unordered=is_label(column)):
            messages.append(f"(column {name!r}) is all but a function of the durations")
        elif _decides(values, ended) or _decides(values, status == EVENT):
            messages.append(f"(column {name!r}) tells exactly who had an event")
    ending = "so it seems to be the outcome, and adjusting for it would hide any effect."
    return tuple(
        Caution(CodingWarning, f"covariates {x}, {ending}", _BASELINE_ONLY) for x in messages
    )


def _correlation(first: Floats, second: Floats) -> float:
    if len(first) < 2 or np.ptp(first) == 0 or np.ptp(second) == 0:
        return 0.0
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / np.linalg.norm(first) / np.linalg.norm(second))


def _follows_time(values: Floats, time: Floats, *, unordered: bool) -> bool:
    if len(time) <= _LEAST_Z**2:
        return False
    ranks = rankdata(time)
    if unordered:
        codes = np.unique(values, return_inverse=True)[1]
        if len(ranks) < _FEWEST_OF_EACH * codes.max():
            return False
        values = (np.bincount(codes, ranks) / np.bincount(codes))[codes]
    values = rankdata(values)
    found = _correlation(values, ranks)
    if abs(found) * np.sqrt(len(ranks) - 1) < _LEAST_Z:
        return False
    highest = _correlation(np.sort(np.sign(found) * values), np.sort(ranks))
    return abs(found) > _NEARLY_MONOTONE * highest


def _decides(values: Floats, flags: Flags) -> bool:
    """Whether a covariate with few values has none that occurs both with and without a flag."""
    if min(flags.sum(), (~flags).sum()) < _FEWEST_OF_EACH:
        return False
    if len(pd.unique(values)) > _FEW_VALUES:
        return False
    return not np.isin(np.unique(values[flags]), values[~flags]).any()


def check_levels_shared(subjects: Subjects, target: Target) -> tuple[Caution, ...]:
    """Look for levels of the target population that a group lacks. A few get only a warning."""
    if target.is_overlap:
        return ()
    population, n_groups = target.members(subjects.group), len(subjects.labels)
    unmatched, findings = np.zeros(len(subjects), dtype=bool), []
    for name, values in subjects.covariates.given.items():
        if (coded := _levels(values)) is None:
            continue
        codes, levels = coded
        # Missing values have the code -1, and so the last row, which no group is said to lack.
        counts = np.zeros((len(levels) + 1, n_groups), dtype=bool)
        counts[codes, subjects.group] = counts[-1] = True
        for group in subjects.groups:
            if (rows := population & ~counts[codes, group]).any():
                unmatched |= rows
                lacked = listing([levels[code] for code in np.unique(codes[rows])])
                findings.append((int(rows.sum()), group, f"{name} = {lacked}"))
    if not findings:
        return ()
    size, group, levels_text = max(findings)
    label = quoted(subjects.labels[group])
    where = f"group {quoted(subjects.labels[1 - group])}" if n_groups == 2 else "other groups"
    finding = (
        f"Nobody in group {label} has {levels_text}, as {size:,} in {where} "
        f"{'does' if size == 1 else 'do'}"
    )
    if (total := unmatched.sum()) > size:
        finding += f" ({total:,} subjects in all have a level that some group lacks)"
    remedy = "Merge levels, drop those subjects, or leave the covariate out."
    if total > _MOST_UNMATCHED * population.sum():
        raise InsufficientDataError(
            f"{finding}, so the groups cannot be compared there. {remedy} Or pass "
            "target='overlap', which compares only the subjects who have counterparts."
        )
    message = f"{finding}, so that group's curve for them is an extrapolation."
    return (Caution(OverlapWarning, message, remedy),)


def _levels(values: pd.Series) -> tuple[Integers, list[Label]] | None:
    """Return the codes and levels of a categorical, or of a measurement with two values."""
    if is_label(values):
        return values.cat.codes.to_numpy(np.intp), values.cat.categories.tolist()
    numbers = values.to_numpy()
    low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    if ((numbers > low) & (numbers < high)).any():
        return None
    levels: list[Label] = [int(x) if x % 1 == 0 else float(x) for x in (low, high)]
    return np.where(np.isnan(numbers), -1, numbers > low), levels
