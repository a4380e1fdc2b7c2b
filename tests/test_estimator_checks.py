"""scikit-learn's estimator checks.

They pass class labels as ``y``, which no survival estimator can fit. The subclasses here turn
those into a survival target, so that the checks reach the real code.
"""

import numpy as np
import pytest
import sklearn
from scipy import sparse
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.support import small_samples
from weightedkm import ThetaKSampleTest, ThetaTwoSampleTest, WeightedKaplanMeierFitter


def target(y):
    if y is None:
        return None
    time = 1 + np.abs(np.asarray(y, dtype=float)) + np.arange(len(np.asarray(y)))
    return np.column_stack([time, np.ones_like(time)])


class Fitter(WeightedKaplanMeierFitter):
    def fit(self, X, y):
        return super().fit(X, target(y))

    def score(self, X, y):
        return super().score(X, target(y))


class AlternateGroups:
    """Overwrites the first column with two groups."""

    def fit(self, X, y):
        X = X.toarray() if sparse.issparse(X) else np.array(X)
        if X.ndim == 2 and X.size:
            X[:, 0] = np.arange(len(X)) % 2
        return super().fit(X, target(y))


class TwoSample(AlternateGroups, ThetaTwoSampleTest):
    pass


class KSample(AlternateGroups, ThetaKSampleTest):
    pass


ALL = {
    "check_complex_data": "X holds labels, so any value will do",
    "check_estimators_nan_inf": "infinity is a valid label; missing labels have their own error",
    "check_estimators_empty_data_messages": "the error is raised, in words for survival data",
    "check_requires_y_none": "fit(durations) alone is valid, as in lifelines",
}
if sklearn.__version__.startswith("1.6"):
    ALL["check_positive_only_tag_during_fit"] = "the check itself fails for categorical input"
FITTER = {
    "check_fit1d": "a one-dimensional X is one column of labels",
    "check_fit2d_predict1d": "a one-dimensional argument of predict holds times",
}
TESTS = {
    "check_fit2d_1sample": "one row is refused, as one group",
    **dict.fromkeys(
        [
            "check_dict_unchanged",
            "check_dtype_object",
            "check_estimator_sparse_array",
            "check_estimator_sparse_matrix",
            "check_estimators_dtypes",
            "check_estimators_pickle",
            "check_f_contiguous_array_estimator",
            "check_fit2d_predict1d",
            "check_fit_idempotent",
            "check_methods_sample_order_invariance",
            "check_methods_subset_invariance",
            "check_n_features_in_after_fitting",
        ],
        "a test predicts curves at times, and has no prediction for a row of X",
    ),
}


@small_samples
@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
@parametrize_with_checks(
    [Fitter(), TwoSample(), KSample()],
    expected_failed_checks=lambda x: ALL | (FITTER if isinstance(x, Fitter) else TESTS),
)
def test_check(estimator, check):
    assert check(estimator) is None
