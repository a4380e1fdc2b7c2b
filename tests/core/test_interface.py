"""`Model`'s abstract methods are enough to get tests, tables, summaries and plots."""

import re
from dataclasses import fields, replace

import numpy as np
import pytest
from scipy import stats

from tests.support import close, dataset, fit_test
from weightedkm import ThetaTwoSampleTest, report
from weightedkm._core.cohort_model import CohortModel
from weightedkm._core.estimates import Curve, GroupEstimates
from weightedkm._core.interface import Horizon, Limit, Model
from weightedkm._inference.two_sample import compare_two
from weightedkm._results.comparison_fits import TwoSampleFit


class Proportions(Model):
    """Twice the share of each group that is still event-free, for data without censoring."""

    highest = 2.0

    def __init__(self, table):
        self.table = table
        rows = map(table.rows_of, range(2))
        self.times = [table.time[x].repeat(table.events[x].astype(int)) for x in rows]

    def _estimates(self, outcome):
        values = [2.0 * outcome(x) for x in self.times]
        means, variances = np.array([[x.mean(), x.var() / len(x)] for x in values]).T
        return GroupEstimates.of_groups(means, variances, self.table.group_sizes)

    def _covariance(self, coefficients, outcome, points):
        parts = [
            np.atleast_2d(np.cov(2.0 * outcome(x, points[:, None]), bias=True)) / len(x)
            for x in self.times
        ]
        return np.tensordot(coefficients**2, parts, 1)

    def curve(self, coefficients):
        times = np.union1d(0, self.table.time)
        estimate = np.array([coefficients @ self.values_at(t).values for t in times])
        return Curve(times, estimate, lambda: np.diag(self.curve_covariance(coefficients, times)))

    def curve_covariance(self, coefficients, times):
        return self._covariance(coefficients, np.greater, times)

    def values_at(self, time):
        return self._estimates(lambda x: x > time)

    def areas(self, tau):
        return self._estimates(lambda x: np.minimum(x, tau))

    def areas_over(self, coefficients, horizons):
        return [self.areas(x) for x in horizons], self._covariance(
            coefficients, np.minimum, horizons
        )

    def limit(self, groups):
        return Limit(400.0, "the model ends at 400")

    def horizon(self, groups, tau, extrapolate, name="tau"):
        return Horizon(400.0 if tau is None else tau, extrapolated=(tau or 0) > 400)

    def interval(self, estimate, margin):
        return estimate - margin, estimate + margin


def test_a_small_model_gets_everything(capsys):
    data = dataset().assign(E=1)
    plain = fit_test(data, tau=500)._fitted
    model, test = Proportions(plain.sample.table), ThetaTwoSampleTest()
    result = compare_two(model, plain.options)
    test._state = TwoSampleFit(plain.sample, plain.options, model, 500.0, result)

    arms = [x["T"].clip(upper=500) for _, x in data.groupby("G")]
    assert test.p_value_ == close(stats.ttest_ind(*arms, equal_var=False).pvalue)
    row = test.survival_table(100).iloc[0]
    assert 1 < row["lower"] < row["survival"] == close(2 * (arms[0] > 100).mean())
    assert row["upper"] - row["survival"] == close(1.959963985 * row["standard_error"])
    assert (test.restricted_means_["extrapolated"] > 0).all()
    assert len(test.difference_by_horizon([200, 400])) == 2
    assert len(test.confidence_band()) > 10
    assert test.plot().get_ylim()[1] >= 2
    test.print_summary()
    assert "held flat at tau" in capsys.readouterr().out
    assert "by the model Proportions" in report(test).methods
    assert not re.search("Kaplan and|Greenwood|-log", report(test).methods)
    with pytest.raises(ValueError, match="needs a curve for each cohort"):
        test.difference_by_cohort()


def test_a_subclass_does_not_get_the_words_of_its_parent():
    class Other(CohortModel):
        pass

    test = fit_test(dataset(), tau=500)
    model = Other(*(getattr(test._fitted.model, x.name) for x in fields(CohortModel)))
    test._state = replace(test._fitted, model=model)
    assert "by the model Other" in report(test).methods
    assert "Heuser" not in report(test).methods
