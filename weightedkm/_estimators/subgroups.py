"""A trial's subgroup analysis: its table and its forest plot."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import narwhals as nw
import pandas as pd
from sklearn.base import clone

from weightedkm._estimators.adjusted import AdjustedKSampleTest, AdjustedThetaTest
from weightedkm._estimators.comparison_base import KSampleEstimator, TwoSampleEstimator
from weightedkm._estimators.theta import ThetaTwoSampleTest
from weightedkm._fit.adjusted_test import read_covariate_rows
from weightedkm._fit.subgroup_analysis import COLUMNS, Study, read_factors
from weightedkm._input.columns import listing
from weightedkm._input.gather import gather
from weightedkm._input.index import bin_rows, read_indexed_rows
from weightedkm._input.matching import Expected
from weightedkm._input.request import Request, as_frame
from weightedkm._input.rows import Rows, read_rows
from weightedkm._results.comparison_fits import TwoSampleFit
from weightedkm._samples.net_reading import count_net_rows, read_net_rows
from weightedkm._samples.reading import count_binned_rows
from weightedkm._samples.sample import count_rows
from weightedkm._types import ColumnLike, FrameLike
from weightedkm.exceptions import InsufficientDataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def compare_subgroups(
    test: TwoSampleEstimator,
    durations: ColumnLike,
    event_observed: ColumnLike = None,
    *,
    groups: ColumnLike,
    by: ColumnLike,
    data: FrameLike = None,
    **fit_arguments: Any,
) -> pd.DataFrame:
    """Compare two groups within each level of some baseline factors, one factor at a time.

    The test is fitted to all the subjects, and then to each subgroup alone with the same horizon
    and the same direction. What a column holds, such as numbers or labels, is decided on all the
    rows. Fix `tau` in advance: by default it is chosen for all the subjects, and many subgroups are
    not followed so long.

    Parameters
    ----------
    test : ThetaTwoSampleTest or AdjustedThetaTest
        Fitted or not. Only its parameters are used, and it is left unchanged. It needs one horizon
        that was not chosen for its result, so `tau` cannot be "adaptive" or "cohort".
    durations, event_observed, groups, data
        As in the test's ``fit``, except that `data` must be in memory.
    by : str, list of str, frame or array-like
        The factors, such as sex and stage. Cut a measurement into bands first. A factor may also
        be among the cohorts or covariates. If its levels are made of whole cohorts, each level
        uses its own cohorts' part of a `prevalence` mapping.
    **fit_arguments
        Passed to ``fit``, such as `cohorts`, `covariates`, `clusters` or `competing_value`.

    Returns
    -------
    DataFrame
        Indexed by ``factor`` and ``level``, as text. The row ``("overall", "all")`` comes first.
        Subjects whose factor is missing are counted in its level ``"(missing)"``. The columns are:

        - ``estimate``, ``standard_error``, ``lower``, ``upper`` and ``p_value``: the test's
          `difference_` and its inference, not adjusted for the number of subgroups. A finite end
          of an interval goes no further than is possible, which is tau to either side.
        - ``interaction_p_value``: the same in all the rows of a factor.
        - ``size_first``, ``events_first``, ``size_second`` and ``events_second``: each group's
          subjects, and its events in all follow-up.
        - ``first``, ``second`` and ``tau``: the two groups and the horizon.
        - ``extrapolated``: the larger of the groups' shares whose follow-up ended before tau.
        - ``note``: the row's cautions, or why it has no estimate or no test of interaction. Those
          about the columns are in the overall row.
        - ``area_at_stake``: the most that extrapolation could move the estimate.
        - ``remarks``: the kinds of thing that the note says, from which `report` makes footnotes.

    See Also
    --------
    plot_subgroups : The forest plot of this table.

    Notes
    -----
    The test of interaction asks whether the difference in restricted means is the same in all the
    levels that have an estimate. It is two-sided: Cochran's Q for ``method="wald"``, and otherwise
    Welch's F. It takes the levels to be independent, so it is left blank if a cluster spans
    several. It has little power in a trial that was sized for the overall difference.

    Examples
    --------
    >>> from lifelines.datasets import load_gbsg2
    >>> from weightedkm import ThetaTwoSampleTest
    >>> test = ThetaTwoSampleTest(tau=1825, reference="no")
    >>> data = load_gbsg2()
    >>> table = compare_subgroups(test, "time", "cens", groups="horTh", by="menostat", data=data)
    >>> table[["estimate", "lower", "upper", "interaction_p_value"]].round(2)
                    estimate  lower   upper  interaction_p_value
    factor   level
    overall  all      149.30  53.36  245.25                  NaN
    menostat Post     158.12  37.96  278.27                 0.92
             Pre      146.59 -34.83  328.02                 0.92
    """
    _require_one_horizon(test, groups)
    if isinstance(frame := as_frame(data), nw.LazyFrame):
        raise TypeError(
            "data is a lazy frame, but each subgroup is fitted to its own rows. Select the "
            "columns and collect them first."
        )
    factors = read_factors(by, frame, omit=fit_arguments.get("nan_policy") == "omit")
    given = {"durations": durations, "event_observed": event_observed, "groups": groups}
    arguments = {**given, "data": data, **fit_arguments}
    try:
        overall = clone(test).fit(**arguments)._fitted
    except InsufficientDataError:
        # The test's own advice for more groups is a test that has no subgroup analysis.
        if len(labels := _read_all_rows(test, **arguments)[0].groups.used()) > 2:
            raise InsufficientDataError(
                f"A subgroup analysis compares two groups, but groups has {len(labels):,}: "
                f"{listing(labels)}. Select the rows of two, and repeat it for each pair."
            ) from None
        raise
    rows, fit_part = _read_all_rows(test, **arguments)
    study = Study(overall, rows, lambda part, new: fit_part(clone(test).set_params(**new), part))
    return study.tabulate(factors)


def _read_all_rows(
    test: Any, expected: Expected | None = None, covariates: ColumnLike = None, **arguments: Any
) -> tuple[Rows, Callable[[Any, Rows], TwoSampleFit]]:
    """Read arguments that ``fit`` has accepted. Also return what fits a test to some of the rows.

    No column is read again for a subgroup, whose own values might make it seem of another kind.
    """
    request = Request(**arguments)
    if isinstance(test, AdjustedThetaTest):
        fitting = clone(test)._fitting()
        rows, given = read_covariate_rows(request, covariates, test.group_col, fitting)
        return rows, lambda test, part: test._test_rows(part, given, fitting)
    if expected is not None:
        rows, hazards = read_net_rows(request, expected, grouped=True, group_col=test.group_col)
        return rows, lambda test, part: test._test(count_net_rows(part, hazards))
    found = gather(request, grouped=True, group_col=test.group_col)
    if test.smooth:
        rows, index, scale = read_indexed_rows(found, request)
        return rows, lambda test, part: test._test(count_binned_rows(*bin_rows(part, index, scale)))
    return read_rows(found, request), lambda test, part: test._test(count_rows(part))


def _for_each_arm(test: Any, groups: Any) -> str:
    """Write the call that compares each of several groups with a reference."""
    kind = AdjustedThetaTest if isinstance(test, AdjustedKSampleTest) else ThetaTwoSampleTest
    pair = " ".join(repr(kind(**test.get_params(deep=False))).split())
    reference = "reference" if test.reference is None else repr(test.reference)
    pair += ".set_params(reference=reference)" * (test.reference is None)
    column = f"data[{groups!r}]" if isinstance(groups, str) else "groups"
    rows = f"data[{column}.isin([arm, {reference}])]"
    return (
        "Compare each other group with a reference, and pass the tables to report as a dict: "
        f"{{arm: compare_subgroups({pair}, ..., data={rows}) for arm in arms}}."
    )


def _require_one_horizon(test: Any, groups: Any) -> None:
    if isinstance(test, KSampleEstimator):
        raise TypeError(
            f"A subgroup analysis compares two groups, and {type(test).__name__} is for several. "
            + _for_each_arm(test, groups)
        )
    if not isinstance(test, TwoSampleEstimator):
        raise TypeError(
            f"test is {test!r}. Give a test of two groups, such as ThetaTwoSampleTest(tau=5) or "
            "AdjustedThetaTest(tau=5)."
        )
    parameters = clone(test).get_params(deep=False)
    if parameters["method"] == "calonesurv":
        raise ValueError(
            "method='calonesurv' has its own horizon in each subgroup, so the rows could not be "
            "compared. Use method='welch'."
        )
    reasons = {
        "adaptive": "the subgroups' intervals cannot allow for a horizon that was chosen to make "
        "the difference large",
        "cohort": "differences up to unequal horizons cannot be compared between subgroups",
    }
    if isinstance(tau := parameters["tau"], str) and tau in reasons:
        raise ValueError(f"tau is {tau!r}, but {reasons[tau]}. Give the test one time as tau.")


def plot_subgroups(table: pd.DataFrame, *, ax: Axes | None = None, **kwargs: Any) -> Axes:
    """Draw the forest plot of a subgroup analysis.

    Each factor has a heading with its p-value for interaction. Larger subgroups have larger
    squares. A star marks a row that is partly extrapolated, and an arrow an interval that is
    one-sided or too wide for the axis.

    Parameters
    ----------
    table : DataFrame
        The result of `compare_subgroups`, which you may filter, reorder or rename. One that was
        read back from a CSV file serves too, but no longer has the unit of time or the confidence
        level, so the plot does not state them.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default the current Axes. A new figure is made tall enough for the rows.
    **kwargs
        Options for the Axes, as in `WeightedKaplanMeierFitter.plot_survival_function`, and
        properties of the squares.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from lifelines.datasets import load_gbsg2
    >>> from weightedkm import ThetaTwoSampleTest
    >>> test = ThetaTwoSampleTest(tau=1825, reference="no")
    >>> data = load_gbsg2()
    >>> table = compare_subgroups(test, "time", "cens", groups="horTh", by="menostat", data=data)
    >>> ax = plot_subgroups(table.rename({"menostat": "Menopause"}))
    """
    from weightedkm._plots.forest import draw_subgroups

    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table is a {type(table).__name__}. Pass the result of compare_subgroups.")
    rows = table if "factor" in table.columns else table.reset_index()
    needed = ["factor", "level", *(x for x in COLUMNS if x not in ("p_value", "note"))]
    if absent := [name for name in needed if name not in rows.columns]:
        raise ValueError(
            f"table lacks {listing(absent)}. Pass the result of compare_subgroups, with all its "
            "columns."
        )
    if len(rows[["first", "second", "tau"]].drop_duplicates()) != 1:
        problem = "has no rows" if rows.empty else "mixes several pairs of groups or horizons"
        raise ValueError(f"table {problem}. Pass the rows of one call of compare_subgroups.")
    return draw_subgroups(ax, rows, kwargs)
