"""Fit the user's models, from any of the supported libraries, and make them predict alike."""

import copy
import inspect
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from lifelines import GeneralizedGammaRegressionFitter, KaplanMeierFitter
from lifelines.exceptions import ApproximationWarning, ConvergenceError
from lifelines.fitters import (
    ParametericAFTRegressionFitter,
    ParametricRegressionFitter,
    RegressionFitter,
)
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from weightedkm._adjusted.cox import cox_survival
from weightedkm._adjusted.default_models import (
    PropensityModel,
    SurvivalModel,
    null_model,
    standardiser,
)
from weightedkm._adjusted.subjects import Covariates, is_label
from weightedkm._cautions import Caution
from weightedkm._input.text import as_number
from weightedkm._ties import just_after
from weightedkm._types import Array, Flags, Floats, Integers
from weightedkm.exceptions import (
    CohortWarning,
    FollowUpWarning,
    InsufficientDataError,
    ModelWarning,
)

# scikit-survival predicts at every training time, so its cost would grow as the rows squared.
_MOST_TRAINING_TIMES, ROUNDED_TIMES = 2000, 500

# Gives covariates the form in which a model was fitted on them.
_Inputs = Callable[[Covariates], pd.DataFrame]


def is_built_in(model: Any) -> bool:
    """Whether a model is the default or the Kaplan-Meier curve, which are fitted on arrays."""
    return model is None or isinstance(model, KaplanMeierFitter)


def check_survival_model(argument: str, model: Any) -> None:
    """Refuse what cannot predict survival curves."""
    if is_built_in(model) or isinstance(model, RegressionFitter):
        return
    require_instance(argument, model)
    if not (
        hasattr(model, "get_params") and hasattr(final_model(model), "predict_survival_function")
    ):
        raise TypeError(
            f"{argument} is a {name_of(model)}, which does not predict a survival curve from "
            "covariates. Give a scikit-survival or weightedkm estimator that has "
            "predict_survival_function, a pipeline that ends in one, or a regression fitter of "
            "lifelines. For a model without covariates, give lifelines' KaplanMeierFitter()."
        )


def check_classifier(argument: str, model: Any) -> None:
    """Refuse what cannot predict probabilities."""
    require_instance(argument, model)
    if model is not None and not hasattr(model, "predict_proba"):
        raise TypeError(
            f"{argument} is a {name_of(model)}, which has no predict_proba. Give a "
            "scikit-learn classifier that has, or wrap this one in CalibratedClassifierCV."
        )


def require_instance(argument: str, model: Any) -> None:
    """Refuse a class that was given in place of a model."""
    if isinstance(model, type):
        raise TypeError(f"{argument} is a class. Give an instance: {model.__name__}().")


def name_of(model: Any) -> str:
    """Name a model for a message or the summary."""
    return type(final_model(model)).__name__


def settings_of(model: Any) -> str:
    """Write a model as the call that makes it, or nothing if all its arguments are the defaults."""
    if model is None or not hasattr(model, "get_params"):
        # lifelines' models keep their arguments, but do not print them.
        known = {} if model is None else inspect.signature(type(model)).parameters
        given = {k: getattr(model, k, x.default) for k, x in known.items()}
        changed = [f"{k}={x!r}" for k, x in given.items() if repr(x) != repr(known[k].default)]
        text = f"{type(model).__name__}({', '.join(changed)})"
    else:
        text = " ".join(repr(model).split())
    # A function's address would differ from run to run.
    return "" if text == f"{type(model).__name__}()" else re.sub(r" at 0x\w+", "", text)


def takes_missing(model: Any) -> bool:
    """Whether a model has one of scikit-learn's imputers in it, or reads no covariates."""
    return isinstance(model, KaplanMeierFitter) or any(
        comes_from(part, "sklearn.impute.") for part in _parts(model)
    )


def comes_from(model: Any, package: str) -> bool:
    """Whether a model's class, or one that it inherits from, is of a package."""
    return any(kind.__module__.startswith(package) for kind in type(model).__mro__)


def _is_ours(model: Any) -> bool:
    return comes_from(model, "weightedkm.")


def _is_pipeline(model: Any) -> bool:
    return hasattr(model, "steps") and hasattr(model, "named_steps")


def _parts(model: Any) -> list[Any]:
    return [model, *model.get_params().values()] if hasattr(model, "get_params") else [model]


def _wrapped(model: Any) -> Any:
    """Return what a pipeline, a search or a scorer of scikit-survival predicts with, else None."""
    if _is_pipeline(model):
        return model.steps[-1][1]
    if comes_from(model, "sksurv.metrics"):
        return getattr(model, "estimator_", model.estimator)
    if all(hasattr(model, name) for name in ("estimator", "refit", "cv")):
        return getattr(model, "best_estimator_", model.estimator)
    return None


def final_model(model: Any) -> Any:
    """Return the model inside any pipelines and searches."""
    return model if (inner := _wrapped(model)) is None else final_model(inner)


def innermost(fitted: Any, X: Any) -> tuple[Any, Any]:
    """Return that model of a fitted one, and X as the steps before it transform it."""
    while (inner := _wrapped(fitted)) is not None:
        for _, step in fitted.steps[:-1] if _is_pipeline(fitted) else ():
            X = step.transform(X) if hasattr(step, "transform") else X
        fitted = inner
    return fitted, X


def fit_survival_model(
    model: Any, covariates: Covariates, time: Floats, event: Flags, seed: int
) -> SurvivalModel:
    """Fit a copy of a survival model."""
    if not event.any() or not (len(covariates.informative) or _is_ours(model)):
        return null_model(covariates, time, event)
    if isinstance(model, RegressionFitter):
        return _fit_lifelines(copy.deepcopy(model), covariates, time, event)
    rounded = not _takes_times(final_model(model)) and len(np.unique(time)) > _MOST_TRAINING_TIMES
    outcome = survival_target(_round(time) if rounded else time, event)
    fitted, inputs = _fit_estimator(model, covariates, outcome, seed)
    return SurvivalModel(partial(_estimator_curves, fitted, inputs), rounded_times=rounded)


def survival_target(time: Floats, event: Flags) -> Array:
    """Return the structured array that scikit-survival takes as y."""
    outcome = np.empty(len(time), [("event", bool), ("time", float)])
    outcome["event"], outcome["time"] = event, time
    return outcome


def fit_classifier(
    model: Any, covariates: Covariates, group: Integers, seed: int
) -> PropensityModel:
    """Fit a copy of a classifier."""
    if len(covariates.informative) == 0:
        return lambda new: np.tile(np.bincount(group) / len(group), (len(new), 1))
    fitted, inputs = _fit_estimator(model, covariates, group, seed)
    return lambda new: np.array(fitted.predict_proba(inputs(new)), dtype=float)


def _fit_estimator(model: Any, covariates: Covariates, y: Array, seed: int) -> tuple[Any, _Inputs]:
    """Fit a scikit-learn estimator. One that can do its own coding gets the labels."""
    settings, columns = model.get_params(), covariates.informative
    unseeded = [k for k, x in settings.items() if x is None and k.split("__")[-1] == "random_state"]

    def fit(inputs: _Inputs) -> tuple[Any, _Inputs]:
        fresh = clone(model).set_params(**dict.fromkeys(unseeded, seed))
        fresh.fit(inputs(covariates), y)
        return fresh, inputs

    def indicators(x: Covariates) -> pd.DataFrame:
        return pd.DataFrame(x.design[:, columns], columns=[x.names[k] for k in columns])

    def labels(x: Covariates) -> pd.DataFrame:
        return x.given.copy()

    def succeeds(inputs: _Inputs) -> tuple[Any, _Inputs] | None:
        with suppress(ValueError, TypeError, KeyError, IndexError):
            return fit(inputs)
        return None

    if _is_ours(model):
        return fit(labels)
    if not any(map(_is_pipeline, _parts(model))):
        return fit(indicators)
    # Levels such as 1 or "01" would pass through a scaler as numbers, where words are refused.
    codes = [name for name, x in covariates.given.items() if _has_numeric_levels(x)]
    if codes and not succeeds(partial(_in_words, codes)):
        if fitted := succeeds(indicators):
            return fitted
        fitted = fit(labels)
        warnings.warn(
            f"it takes {codes[0]!r} neither as words nor as indicators, so it may be reading that "
            "covariate's levels as numbers. If so, encode it with OneHotEncoder",
            stacklevel=1,
        )
        return fitted
    try:
        return fit(labels)
    except (ValueError, TypeError):
        if fitted := succeeds(indicators):
            return fitted
        raise


def _has_numeric_levels(values: pd.Series) -> bool:
    # With two levels a code is as good as an indicator.
    if not is_label(values) or len(levels := values.cat.categories) <= 2:
        return False
    return all(as_number(level) is not None for level in levels.tolist())


def _in_words(names: list[Any], covariates: Covariates) -> pd.DataFrame:
    frame = covariates.given.copy()
    for name in names:
        frame[name] = frame[name].cat.rename_categories(lambda level: f"level {level!r}")
    return frame


def _takes_times(estimator: Any) -> bool:
    return "times" in inspect.signature(estimator.predict_survival_function).parameters


def _estimator_curves(
    fitted: Any, inputs: _Inputs, covariates: Covariates, times: Floats
) -> Floats:
    fitted, X = innermost(fitted, inputs(covariates))
    if _takes_times(fitted):
        return np.array(fitted.predict_survival_function(X, times=times), dtype=float).T
    # The steps are read directly: calling them is slow, and fails outside the training times.
    functions = fitted.predict_survival_function(X)
    curves, knots, rows = np.ones((len(functions), len(times))), None, np.empty(0, np.intp)
    for curve, function in zip(curves, functions, strict=True):
        if function.x is not knots:
            knots = function.x
            rows = np.searchsorted(knots, just_after(times), side="right") - 1
            rows = rows[rows >= 0]
        curve[len(times) - len(rows) :] = function.a * function.y[rows] + function.b
    return curves.T


def _round(time: Floats) -> Floats:
    """Move each time to the nearest of some quantiles."""
    levels = np.linspace(0, 1, ROUNDED_TIMES)
    marks: Floats = np.unique(np.quantile(time, levels, method="nearest"))
    return marks[((marks[:-1] + marks[1:]) / 2).searchsorted(time)]


def _fit_lifelines(
    fitter: Any, covariates: Covariates, time: Floats, event: Flags
) -> SurvivalModel:
    strata = np.atleast_1d(getattr(fitter, "strata", None) or []).tolist()
    if unknown := [name for name in strata if name not in covariates.given]:
        raise ValueError(f"its stratum {unknown[0]!r} is not among the covariates")
    known = pd.MultiIndex.from_frame(covariates.given[strata]).unique() if strata else None
    is_gamma = isinstance(fitter, GeneralizedGammaRegressionFitter)

    def unstratified(x: Covariates) -> Covariates:
        return Covariates.of(x.given.drop(columns=strata)) if strata else x

    training = unstratified(covariates)
    columns, standardise = training.informative, standardiser(training)
    # Plain names, since lifelines builds formulas from them.
    names = [f"x_{k}" for k in range(len(columns))]

    def frame(x: Covariates) -> pd.DataFrame:
        values = standardise(x) if is_gamma else unstratified(x).design[:, columns]
        if known is None:
            return pd.DataFrame(values, columns=names)
        found = pd.MultiIndex.from_frame(x.given[strata])
        if (codes := known.get_indexer(found)).min() < 0:
            stratum = ", ".join(map(str, found[codes.argmin()]))
            raise ValueError(f"it was fitted to nobody in the stratum {stratum}")
        return pd.DataFrame(values, columns=names).assign(stratum=codes)

    options = {}
    if strata:
        fitter.strata = ["stratum"]
    if is_gamma:
        # As in an accelerated failure time model, the covariates move the location only.
        options["regressors"] = {"sigma_": "1", "mu_": " + ".join(names), "lambda_": "1"}
    elif isinstance(fitter, ParametricRegressionFitter):
        # lifelines adds an intercept unasked to its accelerated failure time models only.
        fitter.fit_intercept |= not isinstance(fitter, ParametericAFTRegressionFitter)
    data = frame(covariates)
    fitter.fit(data.assign(time=time, event=event), "time", "event", **options)
    if getattr(fitter, "baseline_estimation_method", None) == "breslow":
        slopes = fitter.params_[names].to_numpy()
        return _stratified_cox(slopes, frame, data, time, event)

    def predict(x: Covariates, times: Floats) -> Floats:
        # Parametric models take the log of the time, and start from 1.
        if times[-1] == 0:
            return np.ones((len(times), len(x)))
        curves = fitter.predict_survival_function(frame(x), times=times[times > 0])
        # A stratified model returns its subjects stratum by stratum. Aalen's additive model keeps
        # to its own times, and can rise above 1.
        values = np.vstack([np.ones(len(x)), curves[x.given.index]]).clip(max=1)
        return np.asarray(values[curves.index.searchsorted(just_after(times), side="right")])

    return SurvivalModel(predict)


def _stratified_cox(
    slopes: Floats, frame: _Inputs, data: pd.DataFrame, time: Floats, event: Flags
) -> SurvivalModel:
    """Give each stratum Efron's baseline. lifelines' ignores ties, and is interpolated."""

    def split(rows: pd.DataFrame) -> tuple[Floats, Array]:
        stratum = rows["stratum"].to_numpy() if "stratum" in rows else np.zeros(len(rows), int)
        return rows.to_numpy(float)[:, : len(slopes)] @ slopes, stratum

    log_risk, stratum = split(data)
    members = [stratum == code for code in range(stratum.max() + 1)]
    baselines = [cox_survival(log_risk[rows], time[rows], event[rows]) for rows in members]

    def predict(x: Covariates, times: Floats) -> Floats:
        (log_risk, stratum), curves = split(frame(x)), np.empty((len(times), len(x)))
        for code in np.unique(stratum):
            curves[:, stratum == code] = baselines[code](log_risk[stratum == code], times)
        return curves

    return SurvivalModel(predict)


# The first warning from each line of each model. Folds and groups repeat it with other numbers.
WarningLog: TypeAlias = dict[tuple[str, type[Warning], str, int], Caution]

# Python has one list of warning filters for all threads, so fits that change it take turns.
FILTER_LOCK = threading.RLock()

# lifelines gives its failures to converge the same category as its mere hints.
_LIFELINES_FAILURES = re.compile("Newton-Raphson failed|The log-likelihood is getting suspiciously")
# Follow-up is judged afterwards, for all the models together. lifelines approximates only medians.
# A notice of deprecation, which scikit-learn gives as a FutureWarning, has no bearing on a result.
_IGNORED = (
    FollowUpWarning,
    ApproximationWarning,
    DeprecationWarning,
    PendingDeprecationWarning,
    FutureWarning,
)
_REMEDY = "Scale the covariates, use fewer of them, or give the model a penalty or more iterations."
_NO_COVARIATES = "For a model without covariates, give lifelines' KaplanMeierFitter()."


@contextmanager
def attributed(role: str, name: str, where: str, log: WarningLog) -> Iterator[None]:
    """Say which model an error or a warning came from. Failing to converge is an error."""
    title, thread = f"The {role} model ({name})", threading.get_ident()

    def record(*details: Any, **more: Any) -> None:
        message, category, file, line = details[:4]
        if threading.get_ident() != thread:
            show(*details, **more)
        elif issubclass(category, ConvergenceWarning) or _LIFELINES_FAILURES.match(str(message)):
            raise message
        elif not issubclass(category, _IGNORED):
            text = f"{title} warned: {_gist(message)}."
            advice = _NO_COVARIATES * issubclass(category, CohortWarning)
            log.setdefault((role, category, file, line), Caution(ModelWarning, text, advice))

    with FILTER_LOCK, warnings.catch_warnings():
        warnings.simplefilter("always")
        show, warnings.showwarning = warnings.showwarning, record
        try:
            yield
        except MemoryError:
            raise
        except (Warning, ConvergenceError, np.linalg.LinAlgError) as error:
            raise InsufficientDataError(
                f"{title} did not converge{where}: {_gist(error)}. {_REMEDY}"
            ) from error
        except Exception as error:
            raise ValueError(
                f"{title} failed{where}: {_gist(error)}. Change {role}_model, or the covariates."
            ) from error


def _gist(message: object) -> str:
    """Return the first paragraph of another library's message."""
    text = " ".join(str(message).strip().split("\n\n")[0].split())
    return text.split(" Please see the following")[0].rstrip(".:") or type(message).__name__
