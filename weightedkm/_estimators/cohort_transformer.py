"""The step of a pipeline that learns the cohorts."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from weightedkm._cautions import Caution, warn_all
from weightedkm._estimators.base import Stored
from weightedkm._fit import learnt_cohorts as learnt
from weightedkm._input.scalars import read_count
from weightedkm._types import Array, FrameLike
from weightedkm.exceptions import CohortWarning

if TYPE_CHECKING:

    class TransformerMixin:
        """scikit-learn ships no type information."""

        def fit_transform(self, X: FrameLike, y: FrameLike = None) -> Any: ...
        def set_output(self, *, transform: str | None = None) -> Self: ...

else:
    from sklearn.base import TransformerMixin

# Five bands remove about nine tenths of the bias from a covariate (Cochran, 1968).
_N_BANDS = 5


class CohortTransformer(TransformerMixin, Stored):
    """Make one column of cohorts from a clusterer, a tree or a risk model.

    The cohorts are a clusterer's clusters, a decision tree's leaves, or bands of any other model's
    prediction. In a pipeline they go to the next step, such as `WeightedKaplanMeierFitter`.

    Do not let a flexible model learn the cohorts from the outcomes of the rows that you then
    analyse. It sorts the subjects by their own fates, which biases a curve or a test and makes its
    interval too narrow. `fit` checks for that with a second fit to half of the rows, and warns. Fit
    the transformer to other subjects then, and wrap it in ``sklearn.frozen.FrozenEstimator``. A
    clusterer never sees the outcome, and a Cox model with a few covariates does little harm. Never
    give the model the column of groups.

    Parameters
    ----------
    estimator : estimator
        A model of scikit-learn or scikit-survival, a pipeline that ends in one, or a regression
        fitter of lifelines. It is copied and fitted. If ``y`` is a survival target, a classifier
        of scikit-learn learns the event flag, and a regressor the martingale residual.
    n_bands : int, optional
        Cut the prediction into this many bands of about equal size, even a tree's. By default a
        model that has neither clusters nor leaves gets five.

    Attributes
    ----------
    estimator_ : estimator
        The fitted copy.
    labels_ : ndarray of str
        The cohorts' names in order, such as "cluster 1", "leaf 2: age > 50.5" or "band 5
        (highest)". Bands run from the lowest prediction to the highest. A Cox model predicts
        the risk, lifelines' other models the median, and a classifier the chance of its second
        class. A leaf's name does not say which way missing values go.
    edges_ : ndarray
        The predictions at which the bands meet. It is empty for clusters and leaves.

    Examples
    --------
    >>> from lifelines import CoxPHFitter
    >>> from lifelines.datasets import load_rossi
    >>> from sklearn.pipeline import make_pipeline
    >>> from weightedkm import WeightedKaplanMeierFitter
    >>> rossi = load_rossi()
    >>> bands = CohortTransformer(CoxPHFitter(), n_bands=3)
    >>> model = make_pipeline(bands, WeightedKaplanMeierFitter())
    >>> model = model.fit(rossi[["age", "prio"]], rossi[["week", "arrest"]])
    >>> model[-1].prevalence_.index.tolist()
    ['band 1 (lowest)', 'band 2', 'band 3 (highest)']
    """

    def __init__(self, estimator: Any, *, n_bands: int | None = None) -> None:
        self.estimator = estimator
        self.n_bands = n_bands

    def fit(self, X: FrameLike, y: FrameLike = None) -> Self:
        """Fit the model, and name its cohorts.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The covariates.
        y : structured array or frame, optional
            Durations and events, as the next step takes them. A clusterer ignores them.

        Returns
        -------
        self

        Examples
        --------
        >>> from sklearn.tree import DecisionTreeRegressor
        >>> X, y = pd.DataFrame({"age": [40, 50, 70, 80]}), [(9, 0), (9, 0), (1, 1), (2, 1)]
        >>> CohortTransformer(DecisionTreeRegressor(max_depth=1)).fit(X, y).labels_.tolist()
        ['leaf 1: age ≤ 60', 'leaf 2: age > 60']
        """
        n_bands = _N_BANDS if self.n_bands is None else read_count("n_bands", self.n_bands)
        model = learnt.fit_model(self.estimator, X, y)
        kind = learnt.kind_of(model)
        if kind == "cluster" and self.n_bands is not None:
            raise ValueError(
                "n_bands cuts a prediction into bands, but clusters have no order. Drop n_bands, "
                "and set the number of clusters in the clusterer."
            )
        kind = kind if self.n_bands is None else "band"
        values, edges = learnt.predictions(model, X, kind), np.empty(0)
        if kind == "band":
            edges = learnt.band_edges(values, n_bands)
            labels = dict(enumerate(learnt.band_labels(len(edges) + 1)))
            if self.n_bands is not None and len(labels) < n_bands:
                message = (
                    f"n_bands is {n_bands}, but ties among the predictions leave only "
                    f"{len(labels)}. Ask for that many, or give the model more covariates."
                )
                Caution(CohortWarning, message).warn()
        elif kind == "leaf":
            labels = learnt.leaf_labels(model)
        else:
            # A new row can fall in a cluster that got none of these.
            labels = {k: f"cluster {k + 1}" for k in range(learnt.n_clusters(model, values))}
        if kind != "cluster":
            warn_all(learnt.overfitting_cautions(self.estimator, model, X, y))
        validate_data(self, X, skip_check_array=True)
        self.estimator_, self.edges_, self._kind, self._keys = model, edges, kind, list(labels)
        self.labels_ = np.array(list(labels.values()), dtype=object)
        return self

    def transform(self, X: FrameLike) -> Any:
        """Give each row its cohort.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The columns that were given to `fit`.

        Returns
        -------
        DataFrame or ndarray of shape (n_rows, 1)
            If the columns had names in `fit`, the categorical column ``cohort``, which holds
            `labels_`. Otherwise an array of the numbers in those labels, which count from 1.

        Examples
        --------
        >>> from sklearn.linear_model import LinearRegression
        >>> bands = CohortTransformer(LinearRegression(), n_bands=2)
        >>> bands.fit([[1], [2], [3], [4]], [1, 2, 3, 4]).transform([[0], [9]]).tolist()
        [[1], [2]]
        """
        check_is_fitted(self)
        values = learnt.predictions(self.estimator_, X, self._kind)
        validate_data(self, X, skip_check_array=True, reset=False)
        keys = self.edges_.searchsorted(values) if self._kind == "band" else values
        codes = pd.Index(self._keys).get_indexer(keys)
        if not hasattr(self, "feature_names_in_"):
            return codes[:, None] + 1
        cohorts = pd.Categorical.from_codes(codes, self.labels_, ordered=self._kind == "band")
        return pd.DataFrame({"cohort": cohorts}, X.index if isinstance(X, pd.DataFrame) else None)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the name of the one column, whatever the `input_features` are called.

        Examples
        --------
        >>> from sklearn.cluster import KMeans
        >>> CohortTransformer(KMeans(2)).fit([[1], [2], [8]]).get_feature_names_out().tolist()
        ['cohort']
        """
        # For its check that these are the columns that were fitted.
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array(["cohort"], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        # Only scikit-learn's own kind of estimator has tags.
        with suppress(AttributeError, TypeError):
            inner = self.estimator.__sklearn_tags__()
            tags.input_tags = inner.input_tags
            tags.target_tags.required = inner.target_tags.required
        return tags
