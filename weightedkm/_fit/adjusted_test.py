"""From the adjusted tests' arguments to their results."""

import numbers
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from weightedkm._adjusted import learners
from weightedkm._adjusted.adjusted_model import AdjustedModel
from weightedkm._adjusted.aipw import default_knots
from weightedkm._adjusted.censoring_limit import require_followed
from weightedkm._adjusted.covariate_checks import require_few_levels
from weightedkm._adjusted.estimation import Settings, estimate_adjusted
from weightedkm._adjusted.nuisance import Fitting
from weightedkm._adjusted.subjects import COMPETING, Covariates, Subjects, is_label
from weightedkm._adjusted.targets import Target
from weightedkm._fit.models import fit_k_samples, fit_two_samples
from weightedkm._fit.parameters import read_jobs
from weightedkm._inference.k_sample import compare_many
from weightedkm._inference.options import Options
from weightedkm._inference.two_sample import compare_two
from weightedkm._input import scalars
from weightedkm._input.columns import Column, listing, require_aligned
from weightedkm._input.covariates import read_covariates
from weightedkm._input.gather import gather
from weightedkm._input.labels import match_labels
from weightedkm._input.request import FoundColumns, Request, as_frame, find_columns
from weightedkm._input.rows import Rows, read_rows
from weightedkm._limits import require_within
from weightedkm._results.adjusted_fit import AdjustedFit, AdjustedKSampleFit
from weightedkm._samples.reading import with_reference_last
from weightedkm._samples.sample import Sample, count_rows
from weightedkm._ties import merge_near_ties
from weightedkm._types import HorizonRule, Label, Seed

# The usual choice: each model is fitted to four fifths of the subjects, at five times the cost.
_DEFAULT_FOLDS = 5
# The covariance takes 8 bytes for each pair of the groups' knots.
_FEWEST_TIMES, _MOST_TIMES_IN_ALL, _MOST_GROUPS = 20, 6000, 50
REFUSED = {
    "cohorts": "It adjusts for covariates in their place: list the column in covariates=.",
    "weights": "Its models and its variance take each row as one subject of equal weight. Repeat "
    "the rows for frequency weights; for sampling weights use ThetaTwoSampleTest.",
    "entry": "Delayed entry would need a fourth model, of who enters when. Use ThetaTwoSampleTest "
    "with cohorts, or start the clock when everyone is under observation.",
}
REFUSED |= {"weight_type": REFUSED["weights"], "sample_weight": REFUSED["weights"]}
REFUSED |= {"strata": REFUSED["cohorts"]}


@dataclass(frozen=True, eq=False)
class Study:
    """The counts, the subjects behind them, and the labels of the subjects' rows."""

    sample: Sample
    subjects: Subjects
    index: pd.Index


def read_fitting(
    models: dict[str, Any],
    *,
    n_folds: int | None,
    random_state: Seed,
    n_jobs: int | None,
    progress: bool,
) -> Fitting:
    """Check the nuisance models, which are by role, and how they are to be fitted."""
    for role, model in models.items():
        check = learners.check_classifier if role == "propensity" else learners.check_survival_model
        check(f"{role}_model", model)
    if n_folds is None:
        n_folds = 1 if all(map(learners.is_built_in, models.values())) else _DEFAULT_FOLDS
    return Fitting(
        models=models,
        n_folds=scalars.read_count("n_folds", n_folds),
        seed=scalars.read_seed(random_state) % 2**31,
        n_jobs=read_jobs(n_jobs),
        progress=scalars.read_flag("progress", progress),
        given_seed=scalars.given_seed(random_state),
    )


def read_covariate_rows(
    request: Request, covariates: Any, group_col: Label, fitting: Fitting
) -> tuple[Rows, pd.DataFrame]:
    """Read the data arguments. Also return the covariates, for all the user's rows."""
    found, columns = _gather(request, covariates, group_col)
    require_aligned([*found.every_column, *columns])
    omit = request.nan_policy == "omit"
    given, doubts = read_covariates(columns, omit=omit)
    imputed = not omit and all(map(learners.takes_missing, fitting.models.values()))
    missing = zip(columns, given.isna().to_numpy().T, strict=True)
    gaps = [(column, rows if rows.any() and not imputed else None) for column, rows in missing]
    return read_rows(replace(found, cautions=found.cautions + doubts), request, gaps), given


def study_of(rows: Rows, given: pd.DataFrame, reference: Label) -> Study:
    """Collect the subjects of all the rows that were read, or of some, and raise their warnings."""
    sample = with_reference_last(count_rows(rows), reference)
    sample.require_groups(exactly_two=False)
    labels = sample.table.group_labels
    require_within(len(labels), _MOST_GROUPS, "The number of groups", "Merge or select some.")

    positions = {label: position for position, label in enumerate(labels)}
    group = np.array([positions.get(x, -1) for x in rows.groups.levels])[rows.groups.codes]
    given = given.iloc[rows.kept].reset_index(drop=True)
    for name in [name for name, values in given.items() if is_label(values)]:
        given[name] = given[name].cat.remove_unused_categories()
    require_few_levels(given)
    cluster = rows.extras.get("cluster")
    subjects = Subjects(
        time=merge_near_ties(rows.time.astype(float)),
        # All the competing causes share one model.
        status=np.minimum(rows.event, COMPETING).astype(np.int8),
        group=group,
        labels=labels,
        covariates=Covariates.of(given),
        cluster=None if cluster is None else pd.factorize(cluster)[0],
    )
    indexes = [x.index for x in rows.columns if x.index is not None]
    index = indexes[0] if indexes else pd.RangeIndex(len(rows.columns[0].values))
    return Study(sample, subjects, index[rows.kept])


def _gather(request: Request, covariates: Any, group_col: Any) -> tuple[FoundColumns, list[Column]]:
    frame = as_frame(request.data)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(
            "data is a lazy frame, but the models need every row in memory. Select the columns "
            "and collect them first."
        )
    found = gather(request, grouped=True, group_col=group_col)
    others = dict(found.columns)
    columns = others.pop("cohorts", [])
    if covariates is not None and found.features is not None:
        raise ValueError("In fit(X, y), X holds the group and the covariates. Drop covariates=.")
    if covariates is not None and not (isinstance(covariates, list | tuple) and not covariates):
        columns = find_columns("covariates", covariates, frame)
    if not columns:
        raise TypeError(
            "There are no covariates. List them with covariates= or, in fit(X, y), as columns of "
            "X. To compare the groups without any, use ThetaTwoSampleTest."
        )
    return replace(found, columns=others), columns


def refuse_options(method: str, tau: HorizonRule) -> None:
    """Refuse the two-sample test's options that have no meaning with fitted models."""
    reasons = {
        "permutation": "confounded subjects are not exchangeable between the groups",
        "bootstrap": "every resample would have to fit all the models again",
        **dict.fromkeys(("theorem", "calonesurv"), "its variance is for cohorts' own curves"),
    }
    if isinstance(method, str) and method in reasons:
        raise ValueError(
            f"method={method!r} is not available here: {reasons[method]}. Use 'welch' or 'wald'."
        )
    scalars.check_choice("method", method, ("welch", "wald"))
    if isinstance(tau, str) and tau != "adaptive":
        why = ", but this test has no cohorts" * (tau == "cohort")
        raise ValueError(f"tau is {tau!r}{why}. Give None, a time or 'adaptive'.")


def read_settings(
    subjects: Subjects,
    fitting: Fitting,
    *,
    target: Label,
    max_times: int | None,
    max_weight: float | None,
    reference: Label,
) -> Settings:
    """Check the parameters that depend on the data."""
    most = _MOST_TIMES_IN_ALL // len(subjects.labels)
    if max_times is None:
        max_times = default_knots(len(subjects), len(subjects.labels))
    elif scalars.read_count("max_times", max_times, _FEWEST_TIMES) > most:
        raise ValueError(f"max_times is {max_times:,}. Give at most {most:,}, to bound memory.")
    least = len(subjects.labels)
    if max_weight is not None and not (
        isinstance(max_weight, numbers.Real) and float(max_weight) >= least
    ):
        raise ValueError(
            f"max_weight is {max_weight!r}. Give the most subjects that one may stand for: at "
            f"least {least}, since equal groups have weights of {least}."
        )
    return Settings(
        fitting=fitting,
        target=_read_target(target, list(subjects.labels)),
        most_knots=int(max_times),
        max_weight=None if max_weight is None else float(max_weight),
        exposed=int(reference is None),
    )


def _read_target(target: Label, labels: list[Label]) -> Target:
    if isinstance(target, str) and target in ("pooled", "overlap"):
        return Target(is_overlap=target == "overlap")
    if isinstance(target, Hashable) and (label := match_labels([target], labels)[0]) in labels:
        return Target(labels.index(label))
    raise ValueError(
        f"target is {target!r}. Give 'pooled', 'overlap' or the label of a group, such as the "
        f"treated: {listing(labels)}."
    )


def _estimate(
    study: Study, options: Options, settings: Settings, unadjusted: Callable[[Options], object]
) -> AdjustedModel:
    """Fit the models. What can be refused without them is refused before the wait for them."""
    tau = options.tau if options.tau_grid is None else float(options.tau_grid[-1])
    longest, subjects = None if isinstance(tau, str) else tau, study.subjects
    require_followed(subjects, subjects.groups, longest, options.extrapolate)
    unadjusted(options)
    return estimate_adjusted(study.sample.table, subjects, longest, settings)


def fit_adjusted(study: Study, options: Options, settings: Settings) -> AdjustedFit:
    """Test two groups, with and without the covariates. The caller raises the cautions."""
    sample = study.sample
    sample.require_groups(exactly_two=True, for_more="AdjustedKSampleTest")
    model = _estimate(study, options, settings, partial(fit_two_samples, sample))
    comparison = compare_two(model, options)
    tau = float(comparison.chosen.tau)
    unadjusted = fit_two_samples(sample, replace(options, tau=tau, tau_grid=None))
    return AdjustedFit(sample, options, model, tau, comparison, unadjusted, study.index)


def fit_adjusted_k_samples(
    study: Study, options: Options, settings: Settings, *, against_last: bool
) -> AdjustedKSampleFit:
    """Run the global test likewise."""
    plain = partial(fit_k_samples, study.sample, against_last=against_last)
    model = _estimate(study, options, settings, plain)
    comparison = compare_many(model, options, against_last=against_last)
    tau = float(comparison.horizon.tau)
    unadjusted = plain(replace(options, tau=tau))
    return AdjustedKSampleFit(
        study.sample, options, model, tau, comparison, unadjusted, study.index
    )
