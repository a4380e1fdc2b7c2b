"""The warnings and the error that weightedkm raises."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:  # lifelines ships no type information.
    StatisticalWarning = RuntimeWarning
else:
    from lifelines.exceptions import StatisticalWarning

__all__ = [
    "CodingWarning",
    "CohortWarning",
    "FollowUpWarning",
    "InsufficientDataError",
    "ModelWarning",
    "OverlapWarning",
    "SmallSampleWarning",
]


class FollowUpWarning(StatisticalWarning):
    """A result depends on a period in which some cohort had nobody, or almost nobody, at risk.

    It is also raised when one event moves a weighted curve far, and when the default horizon leaves
    out many of the events.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", FollowUpWarning)
    """


class SmallSampleWarning(StatisticalWarning):
    """A group, or a cohort within it, is too small for a large-sample p-value or interval.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SmallSampleWarning)
    """


class CohortWarning(StatisticalWarning):
    """Labels look mistaken: near-duplicates, a continuous column, or an unseen cohort.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", CohortWarning)
    """


class CodingWarning(StatisticalWarning):
    """A column may not mean what it was read as, such as a status with an unexplained value.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", CodingWarning)
    """


class OverlapWarning(StatisticalWarning):
    """An adjusted result rests on a few subjects, or on groups that are too unlike to compare.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", OverlapWarning)
    """


class ModelWarning(StatisticalWarning):
    """A model behind a result gave a warning of its own, has too few events, or overfits.

    It is also raised when lifelines is given a curve that its functions do not expect.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ModelWarning)
    """


class InsufficientDataError(ValueError):
    """The input is well formed, but it cannot answer the question that was asked.

    Examples
    --------
    >>> from weightedkm import WeightedKaplanMeierFitter
    >>> try:
    ...     WeightedKaplanMeierFitter().fit([1, 2], [1, 0]).restricted_mean(5)
    ... except InsufficientDataError:
    ...     print("follow-up ends before 5")
    follow-up ends before 5
    """
