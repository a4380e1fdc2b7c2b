"""Cohorts that a model learns: its clusters, a tree's leaves, or bands of its prediction."""

import copy
from contextlib import suppress
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from lifelines import NelsonAalenFitter
from lifelines.fitters import RegressionFitter
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.frozen import FrozenEstimator
from sklearn.utils import _safe_indexing, check_array, get_tags

from weightedkm._adjusted.learners import (
    comes_from,
    final_model,
    innermost,
    name_of,
    require_instance,
    survival_target,
)
from weightedkm._cautions import Caution, collected
from weightedkm._input.gather import is_target
from weightedkm._results.predictions import concordance
from weightedkm._samples.reading import read_outcomes
from weightedkm._types import Array, Flags, Floats
from weightedkm.exceptions import ModelWarning

Kind: TypeAlias = Literal["cluster", "leaf", "band"]
# In concordance. docs/pipelines.md has the error rates of models on each side of it.
_MOST_OPTIMISM = 0.1


def fit_model(model: Any, X: Any, y: Any) -> Any:
    """Fit a copy of a model, with a survival target in the form that its library takes."""
    require_instance("estimator", model)
    if isinstance(model, FrozenEstimator):
        return model.estimator
    if isinstance(model, RegressionFitter):
        time, event = _outcomes(X, y)
        rows = _frame(X).assign(_duration=time, _event=event)
        return copy.deepcopy(model).fit(rows, "_duration", "_event")
    if not hasattr(final := final_model(model), "predict"):
        raise TypeError(
            f"estimator is a {name_of(model)}, which has no predict, and so cannot give a new row "
            "its cohort. Give a clusterer that has, such as KMeans, or a tree or a risk model."
        )
    if comes_from(final, "sksurv."):
        y = survival_target(*_outcomes(X, y))
    elif is_target(y) and (is_regressor(final) or is_classifier(final)):
        time, y = _outcomes(X, y)
        if is_regressor(final):
            # The martingale residual, E - H(T): high for an early event, and low for a long life
            # without one (Therneau, Grambsch and Fleming, 1990).
            y = y - NelsonAalenFitter().fit(time, y).predict(time).to_numpy()
    return clone(model).fit(X, y)


def _outcomes(X: Any, y: Any) -> tuple[Array, Flags]:
    # Only a frame's index needs our check. X itself may be far wider than a table of cohorts.
    labelled = X.iloc[:, :1] if isinstance(X, pd.DataFrame) else None
    try:
        return read_outcomes(labelled, y)[:2]
    except ValueError as error:
        raise ValueError(
            f"{error} CohortTransformer takes no options for reading y, so put y itself right: its "
            "model needs a duration and a 0/1 event for every row."
        ) from None


def _frame(X: Any) -> pd.DataFrame:
    frame = pd.DataFrame(X.to_pandas() if hasattr(X, "to_pandas") else X)
    return frame.reset_index(drop=True).rename(
        columns=lambda x: x if isinstance(x, str) else f"x{x}"
    )


def kind_of(model: Any) -> Kind:
    """Say which cohorts a fitted model gives, unless bands are asked for."""
    if hasattr(final := final_model(model), "tree_"):
        return "leaf"
    kind = get_tags(final).estimator_type if hasattr(final, "__sklearn_tags__") else None
    return "cluster" if kind in ("clusterer", "density_estimator", "DensityEstimator") else "band"


def n_clusters(model: Any, found: Array) -> int:
    """Count a model's clusters, given those `found` in the rows that it was fitted to."""
    final = final_model(model)
    centres = getattr(final, "cluster_centers_", getattr(final, "means_", ()))
    return max(len(centres), int(found.max()) + 1)


def predictions(model: Any, X: Any, kind: Kind) -> Array:
    """Return each row's cluster, its leaf, or the number that is cut into bands."""
    if kind == "leaf":
        tree, X = innermost(model, X)
        if comes_from(tree, "sksurv."):
            # Unlike scikit-learn's trees, these do not convert their input here.
            found = tree.tree_.apply(check_array(X, dtype=np.float32, ensure_all_finite=False))
        else:
            found = tree.apply(X)
    elif isinstance(model, RegressionFitter):
        found = getattr(model, "predict_partial_hazard", model.predict_median)(_frame(X))
    elif kind == "band" and len(getattr(model, "classes_", ())) == 2:
        has_chances = hasattr(model, "predict_proba")
        found = model.predict_proba(X)[:, 1] if has_chances else model.decision_function(X)
    else:
        found = model.predict(X)
    values: Array = np.asarray(found)
    if values.size != len(values) or values.dtype.kind not in "biuf" or np.isnan(values).any():
        raise ValueError(
            f"{name_of(model)} must predict one number for each row, and none missing, to make "
            "cohorts. Check X for missing values, or use another model."
        )
    return values.ravel()


def overfitting_cautions(model: Any, fitted: Any, X: Any, y: Any) -> tuple[Caution, ...]:
    """Warn of a model that ranks the subjects it was fitted to much better than it ranks others.

    Every second row is scored by the fitted model, and by one that is fitted to the other rows.
    """
    if isinstance(model, FrozenEstimator) or not is_target(y):
        return ()
    # Half of the rows may be too few for the model, and there is then no telling.
    with suppress(ValueError, ArithmeticError), collected():
        time, event = (x[1::2] for x in _outcomes(X, y))
        even, odd = (np.arange(first, len(y), 2) for first in (0, 1))
        other = fit_model(model, _safe_indexing(X, even), _safe_indexing(y, even))
        scores = (predictions(x, _safe_indexing(X, odd), "band") for x in (fitted, other))
        seen, unseen = (concordance(time, event, x, np.ones(len(odd))) for x in scores)
        # A model may predict the risk, or the time.
        seen, unseen = (seen, unseen) if seen > 0.5 else (1 - seen, 1 - unseen)
        if seen - unseen > _MOST_OPTIMISM:
            message = (
                f"{name_of(model)} has learnt these subjects' own outcomes: its concordance is "
                f"{seen:.2f} among them, and {unseen:.2f} among subjects that it has not seen. A "
                "curve or a test on the same rows will be biased, with too narrow an interval. Use "
                "a simpler model, or fit this step to other subjects and wrap it in "
                "sklearn.frozen.FrozenEstimator."
            )
            return (Caution(ModelWarning, message),)
    return ()


def band_edges(values: Floats, n_bands: int) -> Floats:
    """Cut between distinct values, as near to equal shares as their ties allow."""
    distinct, counts = np.unique(values.astype(float), return_counts=True)
    # Each value goes to the band that holds the middle of its ties.
    band = (counts.cumsum() - counts / 2) * n_bands // len(values)
    last = np.flatnonzero(np.diff(band))
    edges: Floats = (distinct[last] + distinct[last + 1]) / 2
    # Between neighbouring floats, or below an infinite prediction, the middle is the upper value.
    edges = np.where(edges < distinct[last + 1], edges, distinct[last])
    return edges


def band_labels(n_bands: int) -> list[str]:
    """Name the bands, from the lowest prediction up."""
    ends = {1: " (lowest)", n_bands: " (highest)"} if n_bands > 1 else {}
    return [f"band {k}{ends.get(k, '')}" for k in range(1, n_bands + 1)]


def leaf_labels(model: Any) -> dict[int, str]:
    """Name each leaf of a tree, from left to right, by the range of each column on its path."""
    final = final_model(model)
    tree, labels = final.tree_, dict[int, str]()
    names = getattr(final, "feature_names_in_", [f"x{k}" for k in range(tree.n_features)])
    paths: list[tuple[int, dict[str, tuple[float, float]]]] = [(0, {})]
    while paths:
        node, ranges = paths.pop()
        if tree.children_left[node] < 0:
            rule = " and ".join(_range_text(name, *ends) for name, ends in ranges.items())
            labels[int(node)] = f"leaf {len(labels) + 1}: {rule or 'all'}"
            continue
        name, cut = names[tree.feature[node]], tree.threshold[node]
        low, high = ranges.get(name, (-np.inf, np.inf))
        paths.append((tree.children_right[node], ranges | {name: (cut, high)}))
        paths.append((tree.children_left[node], ranges | {name: (low, cut)}))
    return labels


def _range_text(name: str, low: float, high: float) -> str:
    # A tree parts the missing values from all the others by a cut at infinity.
    if low == np.inf or (low, high) == (-np.inf, np.inf):
        return f"{name} {'missing' if low == np.inf else 'known'}"
    above, up_to = (f"{x:.6g}" if abs(x) < 1e5 else f"{x:.1f}" for x in (low, high))
    if high == np.inf:
        return f"{name} > {above}"
    return f"{above} < " * bool(low > -np.inf) + f"{name} \N{LESS-THAN OR EQUAL TO} {up_to}"
