"""A user's script, which mypy and pyright must accept but for the lines that say otherwise."""

# pyright: reportUnnecessaryTypeIgnoreComment=true
from typing import assert_type

from matplotlib.axes import Axes

from weightedkm import RestrictedMean, ThetaTwoSampleTest, WeightedKaplanMeierFitter, report


def analyse(durations: list[float], events: list[bool], arms: list[str]) -> str:
    test = ThetaTwoSampleTest(tau=5, extrapolate="borrow").set_params(alpha=0.1)
    assert_type(test.fit(durations, events, groups=arms), ThetaTwoSampleTest)
    assert_type(test.p_value_, float)
    assert_type(test.confidence_interval_, tuple[float, float])
    assert_type(test.plot(at_risk_counts=True), Axes)
    fitter = WeightedKaplanMeierFitter(alpha=test.get_params()["alpha"]).fit(durations, events)
    assert_type(fitter.predict(3), float)
    assert_type(fitter.restricted_mean(test.tau_), RestrictedMean)
    test.fitters_[0].restricted_mean(5)
    return report(test, times=[3]).methods


def mistakes(test: ThetaTwoSampleTest) -> None:
    ThetaTwoSampleTest(extrapolate="borow")  # type: ignore[arg-type]
    ThetaTwoSampleTest(likelihood_ratio="yes")  # type: ignore[arg-type]
    test.fit([1, 2], nan_policy="drop")  # type: ignore[arg-type]
    test.tau_.upper()  # type: ignore[union-attr]
    test.fitters_[0].restricted_means()  # type: ignore[union-attr]
