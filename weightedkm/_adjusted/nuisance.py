"""The nuisance models, of outcome, censoring and propensity, each fitted outside its own fold."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import joblib
import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from sklearn import config_context, get_config
from tqdm import tqdm

from weightedkm._adjusted import default_models, learners
from weightedkm._adjusted.default_models import SurvivalModel
from weightedkm._adjusted.learners import WarningLog, attributed
from weightedkm._adjusted.subjects import CENSORED, EVENT, Covariates, Subjects, is_label
from weightedkm._naming import counted_noun, quoted
from weightedkm._types import Array, Flags, Floats, Integers
from weightedkm.exceptions import InsufficientDataError

# So many who all have an event at a group's last time show that nobody outlasts it.
_FEWEST_TO_END_A_CURVE = 10
# The most subjects that the models predict for at a time. It changes no result.
BLOCK_ROWS = 2048
_NOT_CHANCES = "it predicted chances that are missing or outside 0 to 1"


@dataclass(frozen=True, eq=False)
class Fitting:
    """Which nuisance models to fit, and how."""

    # By role: "outcome", "censoring" and "propensity". None stands for the default.
    models: dict[str, Any]
    n_folds: int = 1
    seed: int = 0
    n_jobs: int = 1
    progress: bool = False
    given_seed: int | None = None

    @property
    def all_built_in(self) -> bool:
        """Whether no model of another library is needed."""
        return all(map(learners.is_built_in, self.models.values()))

    @property
    def regresses_outcome(self) -> bool:
        """Whether the outcome model uses covariates, as a Kaplan-Meier curve does not."""
        return not isinstance(self.models["outcome"], KaplanMeierFitter)


@dataclass(frozen=True, eq=False)
class Fold:
    """Some subjects, in order of cluster, and the models that predict for them."""

    rows: Integers
    # By group and status. That of CENSORED gives the chance of not being censored before a time.
    models: dict[tuple[int, int], SurvivalModel]


@dataclass(frozen=True, eq=False)
class NuisanceModels:
    """All the fitted models."""

    fitting: Fitting
    subjects: Subjects
    folds: tuple[Fold, ...]
    # A row for each subject, and a column for each group.
    propensities: Floats
    # For each group, from `_final_hazards`.
    final_hazards: tuple[Floats | None, ...]
    # It grows as the models predict.
    warnings: WarningLog

    def blocks(
        self, size: int, among: Flags | None = None
    ) -> Iterator[tuple[Fold, Integers, Covariates]]:
        """Go through the subjects, or only those flagged in `among`, at most `size` at a time."""
        for fold in self.folds:
            chosen = fold.rows if among is None else fold.rows[among[fold.rows]]
            for start in range(0, len(chosen), size):
                rows = chosen[start : start + size]
                yield fold, rows, self.subjects.covariates.take(rows)

    def uncensored(self, fold: Fold, group: int, x: Covariates, times: Floats) -> Floats:
        """Return G(t-), with a row for each time and a column for each subject."""
        return self._predict("censoring", fold.models[group, CENSORED], x, times)

    def survival(self, fold: Fold, group: int, x: Covariates, times: Floats) -> list[Floats]:
        """Return likewise the cause-specific curve of the event, and that of any competing ones."""
        curves = [
            self._predict("outcome", model, x, times)
            for (owner, status), model in fold.models.items()
            if owner == group and status != CENSORED
        ]
        if (hazards := self.final_hazards[group]) is not None:
            last = times.searchsorted(self.subjects.last_times[group])
            for curve, hazard in zip(curves, hazards, strict=True):
                curve[last:] = (curve[last - 1] if last else 1) * (1 - hazard)
        return curves

    def _predict(self, role: str, fitted: SurvivalModel, x: Covariates, times: Floats) -> Floats:
        if len(times) == 0:
            return np.ones((0, len(x)))
        if learners.is_built_in(model := self.fitting.models[role]):
            return fitted.predict(x, times)
        with attributed(role, learners.name_of(model), "", self.warnings):
            values = np.require(fitted.predict(x, times), float, ["C", "W"])
            if not (values.min() >= 0 and values.max() <= 1 + 1e-9):
                raise ValueError(_NOT_CHANCES)
        # A curve that rose would not be the product of its hazards, which the method relies on.
        for before, now in pairwise(values):
            np.minimum(before, now, out=now)
        return values


def fit_nuisance_models(subjects: Subjects, fitting: Fitting) -> NuisanceModels:
    """Fit the propensity model, and in each group a survival model for each way of leaving."""
    as_given, subjects = (
        subjects.covariates,
        replace(subjects, covariates=_coded_by_contents(subjects)),
    )
    splits = split_into_folds(subjects, fitting.n_folds, fitting.seed)
    covariates = subjects.covariates
    # The plain logistic model has next to no penalty, so any level serves as its baseline.
    plain = fitting.models["propensity"] is None and fitting.n_folds == 1
    predictors = as_given if plain else covariates
    keys = [(k, status) for k in subjects.groups for status in (*subjects.causes(k), CENSORED)]
    censoring = _censoring_data(subjects)

    def tasks() -> Iterator[tuple[Any, ...]]:
        for training, held_out in splits:
            known, new = predictors.take(training), predictors.take(held_out)
            yield _fit_propensities, known, subjects.group[training], new
        for training, _ in splits:
            for group, status in keys:
                role, time, flags = "outcome", subjects.time, subjects.status == status
                if status == CENSORED:
                    role, (time, flags) = "censoring", censoring
                rows = training[subjects.group[training] == group]
                where = f" for group {quoted(subjects.labels[group])}"
                yield _fit_survival, role, where, covariates.take(rows), time[rows], flags[rows]

    log: WarningLog = {}
    results = _run(tasks(), len(splits) * (1 + len(keys)), fitting, log)
    propensities = np.empty((len(subjects), len(subjects.labels)))
    for _, rows in splits:
        propensities[rows] = next(results)
    fitted = iter(list(results))
    folds = tuple(Fold(rows, {key: next(fitted) for key in keys}) for _, rows in splits)
    final_hazards = tuple(_final_hazards(subjects, group) for group in subjects.groups)
    return NuisanceModels(fitting, subjects, folds, propensities, final_hazards, log)


def _coded_by_contents(subjects: Subjects) -> Covariates:
    """Code the labels anew, so that their names do not decide which level is the baseline.

    A penalty draws the other levels towards that one, and a forest picks columns by position.
    A label with missing values keeps its first level, which is what an imputer's 0 stands for.
    """
    given = subjects.covariates.given
    reordered = {
        name: x.cat.reorder_categories(x.cat.categories[_level_order(x.cat.codes, subjects)])
        for name, x in given.items()
        if is_label(x) and not x.hasnans
    }
    if not reordered:
        return subjects.covariates
    return replace(Covariates.of(pd.DataFrame(dict(given.items()) | reordered)), frame=given)


def _level_order(codes: Array, subjects: Subjects) -> Integers:
    """Order levels from the commonest, and those of one size by their subjects' outcomes."""
    ranks = 3.0 * np.unique(subjects.time, return_inverse=True)[1] + subjects.status
    # A missing value has the code -1.
    size, *sums = (np.bincount(np.add(codes, 1, dtype=np.intp), ranks**k)[1:] for k in range(3))
    return np.lexsort([*sums, -size])


def _run(
    tasks: Iterator[tuple[Any, ...]], n_tasks: int, fitting: Fitting, log: WarningLog
) -> Iterator[Any]:
    """Yield each task's result, and add its warnings to `log`."""
    # Read here, since the settings belong to a thread, and joblib takes later tasks in another.
    config = get_config()
    calls = (joblib.delayed(_call)(config, fitting, *task) for task in tasks)
    # Never threads: they would share the filters that catch the models' warnings.
    running = joblib.Parallel(fitting.n_jobs, backend="loky", return_as="generator")(calls)
    hidden = not fitting.progress
    for result, found in tqdm(running, "Fitting models", n_tasks, False, delay=1, disable=hidden):
        log |= {key: caution for key, caution in found.items() if key not in log}
        yield result


def _call(
    config: dict[str, Any], fitting: Fitting, function: Any, *arguments: Any
) -> tuple[Any, WarningLog]:
    """Run one fit, with the caller's settings of scikit-learn, which a new process lacks."""
    log: WarningLog = {}
    with config_context(**config):
        return function(fitting, log, *arguments), log


def _fit_propensities(
    fitting: Fitting, log: WarningLog, known: Covariates, group: Integers, new: Covariates
) -> Floats:
    if (model := fitting.models["propensity"]) is None:
        return default_models.logistic(known, group, shrink=fitting.n_folds > 1)(new)
    with attributed("propensity", learners.name_of(model), "", log):
        chances = learners.fit_classifier(model, known, group, fitting.seed)(new)
        if not ((chances >= 0) & (chances <= 1 + 1e-9)).all():
            raise ValueError(_NOT_CHANCES)
    return chances


def _fit_survival(
    fitting: Fitting,
    log: WarningLog,
    role: str,
    where: str,
    covariates: Covariates,
    time: Floats,
    event: Flags,
) -> SurvivalModel:
    if (model := fitting.models[role]) is None:
        return default_models.cox(covariates, time, event, shrink=fitting.n_folds > 1)
    if learners.is_built_in(model):
        return default_models.kaplan_meier(time, event)
    with attributed(role, learners.name_of(model), where, log):
        return learners.fit_survival_model(model, covariates, time, event, fitting.seed)


def _censoring_data(subjects: Subjects) -> tuple[Floats, Flags]:
    """Return the times and flags of the censoring model.

    A subject censored at an event's time was at risk of it, so censorings move halfway to the next
    time. Those at a group's last time affect no weight, and as the end of the study they would only
    dilute what the covariates say about dropping out.
    """
    times, place = np.unique(subjects.time, return_inverse=True)
    later = (times + np.append(times[1:], times[-1])) / 2
    censored = subjects.status == CENSORED
    early = subjects.time < subjects.last_times[subjects.group]
    return np.where(censored, later[place], subjects.time), censored & early


def _final_hazards(subjects: Subjects, group: int) -> Floats | None:
    """Return each cause's hazard at a group's last time, if they clearly add up to 1.

    No model of a continuous time reaches a hazard of 1, so these replace the outcome model's.
    """
    last = (subjects.group == group) & (subjects.time == subjects.last_times[group])
    counts = np.bincount(subjects.status[last], minlength=subjects.causes(group).stop)
    if counts[CENSORED] or counts.sum() < min(_FEWEST_TO_END_A_CURVE, subjects.sizes[group]):
        return None
    hazards: Floats = counts[1:] / counts.sum()
    return hazards


def split_into_folds(
    subjects: Subjects, n_folds: int, seed: int
) -> list[tuple[Integers, Integers]]:
    """Return each fold's training and held-out rows. Those of a held-out cluster are adjacent.

    Whole clusters are dealt out at random, evenly by group and by event. With one fold, everyone is
    in both sets.
    """
    units = subjects.units
    if n_folds == 1:
        return [(np.arange(len(units)), np.argsort(units, kind="stable"))]
    _require_enough(subjects, n_folds)
    order = _shuffled(subjects, np.random.default_rng(seed))
    # From here on the units are numbered in their shuffled order.
    units, group = pd.factorize(units[order])[0], pd.factorize(subjects.group[order])[0]
    starts = np.flatnonzero(np.diff(units, prepend=-1))
    lowest, highest = np.minimum.reduceat(group, starts), np.maximum.reduceat(group, starts)
    has_event = np.logical_or.reduceat(subjects.status[order] == EVENT, starts)
    # Sorted by their groups and events, the units go to each fold in turn.
    fold = (np.lexsort((has_event, highest, lowest)).argsort() % n_folds)[units]
    return [(order[fold != k], order[fold == k]) for k in range(n_folds)]


def _require_enough(subjects: Subjects, n_folds: int) -> None:
    for group, label in enumerate(subjects.labels):
        if (count := len(np.unique(subjects.units[subjects.group == group]))) < n_folds:
            kind = "subject" if subjects.cluster is None else "cluster"
            raise InsufficientDataError(
                f"Group {quoted(label)} has {counted_noun(count, kind)}, too few to share among "
                f"{n_folds} folds. Lower n_folds, or add data."
            )


def _shuffled(subjects: Subjects, rng: np.random.Generator) -> Integers:
    """Order the rows by random keys that go with their contents, keeping clusters together."""
    ranks, units = _ranks(subjects), subjects.units
    row_keys = rng.integers(2**64, size=len(ranks), dtype=np.uint64)[ranks]
    unit_keys = np.zeros(units.max() + 1, dtype=np.uint64)
    np.add.at(unit_keys, units, row_keys)
    # Units with one key have the same contents, so their order among themselves cannot matter.
    places = rng.permutation(len(unit_keys))[unit_keys.argsort().argsort()]
    return np.lexsort((row_keys, places[units]))


def _ranks(subjects: Subjects) -> Integers:
    """Rank the rows by time, status, covariates and group. Only equal rows are tied."""

    def by_contents(codes: Array) -> Integers:
        return np.append(_level_order(codes, subjects).argsort(), -1)[codes]

    given = (
        by_contents(x.cat.codes) if is_label(x) else x for _, x in subjects.covariates.given.items()
    )
    ranks = np.zeros(len(subjects), dtype=np.intp)
    for column in (subjects.time, subjects.status, *given, by_contents(subjects.group)):
        codes = np.unique(column, return_inverse=True)[1]
        ranks = np.unique(ranks * len(ranks) + codes, return_inverse=True)[1]
        if ranks.max() == len(ranks) - 1:
            break
    return ranks
