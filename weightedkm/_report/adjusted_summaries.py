"""What the summaries of the adjusted tests say."""

from dataclasses import replace

from weightedkm._report.comparison_summaries import k_sample_report, two_sample_report
from weightedkm._report.curve_summaries import one_curve_report
from weightedkm._report.rendering import Report
from weightedkm._report.wording import Wording, effect_wording, p_text
from weightedkm._results.adjusted_fit import AdjustedFit, AdjustedKSampleFit
from weightedkm._results.curve_fit import CurveFit


def _title(fit: AdjustedFit | AdjustedKSampleFit) -> str:
    what = "mean time lost" if fit.sample.competing else "means"
    return f"Adjusted Theta test: doubly robust restricted {what}"


def adjusted_report(fit: AdjustedFit, decimals: int) -> Report:
    """Summarise the test, with the unadjusted difference under the adjusted."""
    report = two_sample_report(fit, decimals, _title(fit))
    words = effect_wording(fit, decimals)
    plain, (*tables, effects) = fit.unadjusted, report.tables
    value, ends = words.number(plain.difference.value), words.interval(plain.interval)
    error, p_value = words.number(plain.difference.standard_error), plain.comparison.p_value
    effects = [*effects, ["unadjusted difference", value, error, ends, p_text(p_value)]]
    return replace(report, tables=[*tables, effects])


def adjusted_k_sample_report(fit: AdjustedKSampleFit, decimals: int) -> Report:
    """Summarise the test of several groups, ending with the unadjusted test."""
    title = f"{_title(fit)}, in {len(fit.groups)} groups"
    return replace(k_sample_report(fit, decimals), title=title)


def adjusted_curve_report(fit: CurveFit, decimals: int) -> Report:
    """Summarise one group's curve in an adjusted test."""
    words = Wording(decimals, fit.sample.unit, fit.alpha)
    kind = "cumulative incidence" if fit.sample.competing else "survival"
    return one_curve_report(fit, words, f"Adjusted {kind} curve", [])
