"""What the estimators share: a fitted state, its summary and plots, scikit-learn's conventions."""

from __future__ import annotations

import copyreg
import difflib
import functools
import inspect
import io
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, Literal, NoReturn, Self, TypeVar, cast

import numpy as np
from sklearn.exceptions import NotFittedError

from weightedkm import storage
from weightedkm._input.scalars import check_choice, read_count, read_times
from weightedkm._migrations import prepare_for_old_pickles, upgraded
from weightedkm._report.rendering import Document
from weightedkm._results.comparison_fits import ComparisonFit
from weightedkm._results.curve_fit import CurveFit
from weightedkm._samples.sample import Sample
from weightedkm._types import Array, Floats, Times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    class BaseEstimator:
        """scikit-learn ships no type information."""

        def get_params(self, deep: bool = True) -> dict[str, Any]: ...
        def set_params(self, **params: Any) -> Self: ...
        def __sklearn_tags__(self) -> Any: ...

else:
    from sklearn.base import BaseEstimator

prepare_for_old_pickles()

_State = TypeVar("_State")


class Stored(BaseEstimator):
    """A scikit-learn estimator that pickles in the format of `storage.py`."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("weightedkm."):
            storage.ESTIMATORS[cls.__name__] = cls

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        if storage.ESTIMATORS.get(kind.__name__) is kind:
            return storage.new_estimator, (kind.__name__,), self.__getstate__()
        return copyreg.__newobj__, (kind,), self.__getstate__()  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: x for name, x in vars(self).items() if name != "_state"}
        return storage.write(attributes, vars(self).get("_state"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        ours = next(x for x in type(self).__mro__ if storage.ESTIMATORS.get(x.__name__) is x)
        defaults = {name: x.default for name, x in inspect.signature(ours).parameters.items()}
        storage.UNFILLED.discard(self)
        attributes, fit = storage.read(upgraded(state, defaults))
        # A parameter that is newer than the pickle takes its default.
        vars(self).update(defaults | attributes | ({} if fit is None else {"_state": fit}))


class Estimator(Stored, ABC, Generic[_State]):
    """``fit`` sets `_state` in its last step, so a fit that fails changes nothing."""

    _state: _State

    @property
    def _fitted(self) -> _State:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._state

    @property
    @abstractmethod
    def _sample(self) -> Sample:
        """The data that were fitted."""

    @abstractmethod
    def _document(self, decimals: int) -> Document:
        """Return the content of the summary."""

    @abstractmethod
    def _curves(self) -> tuple[Sequence[CurveFit], ComparisonFit | None]:
        """Return the curves to draw, and the test that compares them if there is one."""

    def _plot_curves(
        self, ax: Axes | None, options: dict[str, Any], *, rising: bool = False, area: bool = True
    ) -> Axes:
        # Here and in every plotting method, so that importing weightedkm loads no matplotlib.
        from weightedkm._plots.comparisons import plot_curves

        return plot_curves(ax, *self._curves(), options, rising=rising, area=area)

    def _times(self, times: Times) -> Floats:
        return read_times("times", times, self._sample.unit)

    def __dir__(self) -> list[str]:
        # scikit-learn's version reads every property, so pressing Tab would compute and warn.
        names, is_fitted = object.__dir__(self), self.__sklearn_is_fitted__()
        return [
            x for x in names if is_fitted or not isinstance(getattr(type(self), x, 0), property)
        ]

    @property
    def _get_fitted_attr_html(self) -> NoReturn:
        # Where this exists, scikit-learn's picture of a pipeline reads every property too.
        raise AttributeError("The fitted attributes are computed on request, and are not listed.")

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X, after ``fit(X, y)``."""
        if (names := self._sample.provenance.feature_names) is None:
            raise AttributeError("n_features_in_ exists only after fit(X, y).")
        return len(names)

    @property
    def feature_names_in_(self) -> Array:
        """The names of the columns of X, after ``fit(X, y)`` on a frame."""
        names = self._sample.provenance.feature_names
        if names is None or not all(isinstance(name, str) for name in names):
            raise AttributeError("feature_names_in_ exists only after fit(X, y) on a frame.")
        return np.array(names, dtype=object)

    def print_summary(self, decimals: int = 2, style: str | None = None) -> None:
        """Print the result, with one sentence for a report.

        The sentence comes last, unless a list of the thin tails that were cut follows it.

        Parameters
        ----------
        decimals : int, default 2
            Decimal places. Small numbers get as many as they need.
        style : {"ascii", "html", "latex"}, optional
            By default a formatted table in a notebook, and plain text elsewhere. Outside a
            notebook, "html" prints the markup.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> WeightedKaplanMeierFitter().fit([1, 2, 3, 4]).print_summary()
        Weighted Kaplan-Meier curve
        ...
        Among 4 subjects, median survival was 2 (95% CI 1 to not reached).
        """
        document = self._document(read_count("decimals", decimals, least=0))
        renderings = {
            "ascii": document.to_text,
            "html": document.to_html,
            "latex": document.to_latex,
        }
        check_choice("style", style or "ascii", tuple(renderings))
        if style in (None, "html") and _in_notebook():
            sys.modules["IPython.display"].display(_bundle(document), raw=True)
        else:
            print(renderings[style or "ascii"]())

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Plot the weighted curves: survival or, with competing risks, cumulative incidence.

        It takes the arguments of `WeightedKaplanMeierFitter.plot_survival_function`.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> ax = WeightedKaplanMeierFitter().fit([1, 2, 3, 4]).plot()
        """
        return self._plot_curves(ax, kwargs)

    def plot_cumulative_density(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Plot the cumulative incidence: the chance of having had the event.

        It takes the arguments of `WeightedKaplanMeierFitter.plot_survival_function`.

        Examples
        --------
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> ax = WeightedKaplanMeierFitter().fit([1, 2, 3, 4]).plot_cumulative_density()
        """
        return self._plot_curves(ax, kwargs, rising=True, area=False)

    def _repr_html_(self) -> str | None:
        return self._document(2).to_html() if self.__sklearn_is_fitted__() else None

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        if not self.__sklearn_is_fitted__():
            return {"text/plain": repr(self)}
        return _bundle(self._document(2))


def _bundle(document: Document) -> dict[str, str]:
    return {"text/plain": document.to_text(), "text/html": document.to_html()}


def _in_notebook() -> bool:
    """Tell whether output goes to a notebook's cell, and is not being captured as text."""
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    return hasattr(shell, "kernel") and not isinstance(sys.stdout, io.StringIO)


# A method of every estimator whose curves can be of survival.
def plot_survival_function(
    self: Estimator[Any],
    ax: Axes | None = None,
    *,
    ci_show: bool = True,
    ci_alpha: float = 0.2,
    show_band: bool = False,
    show_cohorts: bool = False,
    show_unweighted: bool = False,
    show_censors: bool = False,
    at_risk_counts: bool | Sequence[str] = False,
    show_bounds: bool = False,
    show_effect: bool = False,
    show_median: bool = False,
    percent: bool = False,
    legend: bool | Literal["curves", "below"] = True,
    mathtext: bool = False,
    **kwargs: Any,
) -> Axes:
    """Plot the weighted curves, dotted past the limit of follow-up.

    With competing risks they are the cumulative incidences.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default the current Axes.
    ci_show : bool, default True
        Shade the pointwise confidence intervals.
    ci_alpha : float, default 0.2
        The opacity of that shading.
    show_band : bool, default False
        Outline the simultaneous confidence band.
    show_cohorts : bool, default False
        Add each cohort's curve.
    show_unweighted : bool, default False
        Add the plain Kaplan-Meier curve.
    show_censors : bool, default False
        Mark the censoring times.
    at_risk_counts : bool or list, default False
        Write the numbers at risk under the ticks. A list chooses among "at_risk" and the
        running totals "events", "censored" and "competing". Like the curves, these totals include
        the tick's own time, whereas `at_risk_table` counts those who left before it.
    show_bounds : bool, default False
        Past the limit of follow-up, add the curves if all or none of those who are no longer
        followed had the event.
    show_effect : bool, default False
        In the plot of a test, write its result with the interval and p-value. In a narrow panel
        it goes under the Axes, as the medians do.
    show_median : bool, default False
        Draw lines to the medians, and list them. With competing risks they are the times at which
        the incidences reach one half.
    percent : bool, default False
        Label the y axis in percent. Limits and ticks are still given from 0 to 1.
    legend : {True, False, "curves", "below"}, default True
        True puts it where it covers no curve: in the Axes or else under them, unless the
        at-risk table names the curves. "curves" writes each label by its curve.
    mathtext : bool, default False
        Read dollar signs in your `label` as mathematics. Labels from the data stay text.
    **kwargs
        As in lifelines: `loc`, `iloc`, `censor_styles`, `ci_only_lines`, `ci_legend` and
        `point_in_time`; for the Axes, `figsize`, `title`, `xlabel`, `ylabel`, `xlim`, `ylim`,
        `xticks`, `yticks`, `logx`, `logy`, `grid`, `fontsize` and `rot`; and line properties.
        `color`, `label`, `linestyle` and `linewidth` may list one item for each of `groups_`.
        Beside net survival, ``show_observed=True`` adds the patients' survival from every cause,
        and ``show_expected=True`` that of the general population.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from weightedkm import WeightedKaplanMeierFitter
    >>> wkm = WeightedKaplanMeierFitter().fit([1, 2, 3, 4], cohorts=["a", "b", "a", "b"])
    >>> ax = wkm.plot_survival_function(show_cohorts=True, at_risk_counts=True)
    """
    named = {
        "ci_show": ci_show,
        "ci_alpha": ci_alpha,
        "show_band": show_band,
        "show_cohorts": show_cohorts,
        "show_unweighted": show_unweighted,
        "show_censors": show_censors,
        "at_risk_counts": at_risk_counts,
        "show_bounds": show_bounds,
        "show_effect": show_effect,
        "show_median": show_median,
        "percent": percent,
        "legend": legend,
        "mathtext": mathtext,
    }
    return self._plot_curves(ax, named | kwargs, area=False)


_Function = TypeVar("_Function", bound=Callable[..., Any])

# What lifelines, scikit-learn and R call our arguments.
_OUR_NAMES = {
    "strata": "cohorts",
    "cluster": "clusters",
    "cluster_col": "clusters",
    "sample_weight": "weights",
    "weights_col": "weights",
    "entry_col": "entry",
    "duration_col": "durations",
    "event_col": "event_observed",
    "event_of_interest": "event_value",
    "df": "data",
    "t_0": "tau",
}


def explains_keywords(function: _Function) -> _Function:
    """Make an unknown keyword's error name the public class, and what to use."""
    names = set(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        if not kwargs.keys() <= names:
            unknown = next(name for name in kwargs if name not in names)
            raise TypeError(
                _explain(function, args[0] if "self" in names else None, unknown, names)
            )
        return function(*args, **kwargs)

    return cast(_Function, checked)


def _explain(function: Any, estimator: Any, unknown: str, names: set[str]) -> str:
    title = function.__name__
    if estimator is not None:
        title = f"{type(estimator).__name__}.{title}"
    known = sorted(names - {"self"})
    close = [x for x in known if x.removesuffix("_A") == _OUR_NAMES.get(unknown)]
    if estimator is not None and unknown in estimator.get_params(deep=False):
        remedy = f"It is a parameter of the class: {type(estimator).__name__}({unknown}=...)."
    elif unknown in (refused := getattr(estimator, "_refused_keywords", {})):
        remedy = refused[unknown]
    elif close := close or difflib.get_close_matches(unknown, known, 1, 0.75):
        remedy = f"Use {close[0]}=."
    else:
        remedy = f"It takes {', '.join(known)}."
    return f"{title} has no argument {unknown!r}. {remedy}"
