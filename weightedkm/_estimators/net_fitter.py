"""The fitter of net survival."""

from __future__ import annotations

from typing import ClassVar, Self

from weightedkm._estimators.base import explains_keywords
from weightedkm._estimators.kaplan_meier_fitter import WeightedKaplanMeierFitter
from weightedkm._input.matching import Expected
from weightedkm._input.request import Request
from weightedkm._report.curve_summaries import net_summary
from weightedkm._report.rendering import Document
from weightedkm._samples.net_reading import NOT_FOR_NET_SURVIVAL, read_net_sample
from weightedkm._types import ColumnLike, FrameLike, Label, NanPolicy, StatusCodes, Times


class NetSurvivalFitter(WeightedKaplanMeierFitter):
    """Estimate net survival: what survival would be if the disease were the only cause of death.

    Each cohort gets Pohar Perme's estimator, which needs no cause of death, only a life table of
    the general population. With age groups as the cohorts and a standard as their `prevalence`,
    the result is the age-standardised net survival that cancer registries publish.

    The curve can rise, and can pass 1, when the patients die less often than the population. Its
    intervals come from the log scale. A percentile is the first time at which it reaches the level.

    Parameters
    ----------
    alpha, label, prevalence, extrapolate, tau, risk_scores, min_at_risk, borrow_across
        As in `WeightedKaplanMeierFitter`. `icss` gives the standard weights for `prevalence`.

    Attributes
    ----------
    survival_function_, confidence_interval_, cohort_survival_functions_, summary : DataFrame
        As in `WeightedKaplanMeierFitter`, and so are its other attributes. The curves have a row
        for each day. `survival_table` adds the ``observed`` and the ``expected`` survival, and
        ``plot`` draws them with ``show_observed=True`` and ``show_expected=True``.

    References
    ----------
    Pohar Perme, Stare and Esteve, "On estimation in relative survival", Biometrics, 2012.

    Examples
    --------
    Nobody is censored, so net survival is the share alive over their expected survival.

    >>> import pandas as pd
    >>> from weightedkm import LifeTable
    >>> table = LifeTable(pd.DataFrame({"age": range(100), "rate": 0.05}), hazard="rate")
    >>> net = NetSurvivalFitter().fit([1, 2, 6, 7], expected=table.match(age=60), time_unit="years")
    >>> round(net.predict(4), 3)  # 0.5 / exp(-0.05 * 4)
    0.611
    """

    _refused_keywords: ClassVar = NOT_FOR_NET_SURVIVAL

    @explains_keywords
    def fit(  # type: ignore[override]
        self,
        durations: ColumnLike,
        event_observed: ColumnLike = None,
        *,
        expected: Expected,
        cohorts: ColumnLike = None,
        data: FrameLike = None,
        weights: ColumnLike = None,
        entry: ColumnLike = None,
        event_value: StatusCodes = None,
        nan_policy: NanPolicy = "raise",
        timeline: Times | None = None,
        label: Label = None,
        time_unit: str | None = None,
        sample_weight: ColumnLike = None,
    ) -> Self:
        """Estimate the curve. Times are counted in whole days, rounded up.

        Parameters
        ----------
        event_observed : array-like of shape (n_rows,) or str, optional
            Whether the subject died, of any cause. Of a status with several causes of death, give
            them all, as in ``event_value=[1, 2]``.
        expected : result of `LifeTable.match`
            The population's mortality, with each subject's age, date and sex at time 0.
        time_unit : str
            The unit of `durations`, such as "days", "months" or "years". It is needed unless they
            are timedeltas.
        weights, sample_weight : array-like of shape (n_rows,) or str, optional
            Whole numbers that repeat rows.
        durations, cohorts, data, entry, event_value, nan_policy, timeline, label
            As in `WeightedKaplanMeierFitter.fit`, except that `data` must be in memory.

        Returns
        -------
        self

        Examples
        --------
        >>> import pandas as pd
        >>> from weightedkm import LifeTable
        >>> table = LifeTable(pd.DataFrame({"age": range(100), "rate": 0.01}), hazard="rate")
        >>> cases = pd.DataFrame({"days": [90, 400, 800], "dead": [1, 0, 0], "age": [71, 58, 64]})
        >>> net = NetSurvivalFitter().fit(
        ...     "days", "dead", expected=table.match(age="age"), data=cases, time_unit="days"
        ... )
        >>> net.survival_table(365)[["survival", "observed", "expected"]].round(3)
                  survival  observed  expected
        timeline
        365.0        0.673     0.667      0.99
        """
        sample = read_net_sample(Request.among(locals()), expected, grouped=False)
        return self._fit_sample(sample, label, timeline, event_value)

    def _document(self, decimals: int) -> Document:
        return net_summary(self._fitted, decimals)
