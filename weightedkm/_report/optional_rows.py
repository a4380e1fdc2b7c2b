"""The rows that a report has on request: `include`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from weightedkm._inference.rank_statistics import logrank_statistic, obstacle_to_rank_tests
from weightedkm._input.numbers import DAYS_IN
from weightedkm._naming import and_list, capitalised
from weightedkm._report import findings
from weightedkm._report.findings import NOT_ESTIMABLE, Finding, Number, noted
from weightedkm._report.group_table import COUNTS_RANK, LAST_RANK, GroupTable
from weightedkm._report.sentences import MOST_LISTED, stated
from weightedkm._report.table_layout import P_VALUE, cell
from weightedkm._report.wording import Wording, p_clause
from weightedkm._results.comparison_fits import ComparisonFit, KSampleFit, holm_among_tested
from weightedkm._results.hazard_ratios import counts_by_stratum, hazard_ratios
from weightedkm._results.risk_set import RiskSet

CHOICES = ("at_risk", "quartiles", "rates", "hazard_ratio", "log_rank")
# The footnote of an analysis that cannot have a row which others have.
_LEFT_OUT = {
    "quartiles": "Net survival has no quartiles.",
    "hazard_ratio": (
        "No hazard ratio is given, since a plain Cox model does not suit this analysis."
    ),
    "log_rank": "No log-rank test is given, since it does not suit this analysis.",
}


@dataclass
class Included:
    """The rows that were asked for. Of several analyses, each gets those that it can have."""

    asked: Sequence[str]
    given: set[str] = field(default_factory=set)
    # Why an analysis could not have a row.
    refused: dict[str, str] = field(default_factory=dict)

    def before(self, table: GroupTable, words: Wording, times: Sequence[float]) -> None:
        """Add the rows that describe each group."""
        self._try("rates", table, lambda: _rates(table, words))
        self._try("quartiles", table, lambda: _quartiles(table, words))
        self._try("at_risk", table, lambda: _at_risk(table, words, times))

    def after(self, table: GroupTable, test: ComparisonFit | None) -> None:
        """Add the rows that compare the groups."""
        self._try("hazard_ratio", table, lambda: _hazard_ratios(table, _required(test)))
        self._try("log_rank", table, lambda: _log_rank(table, _required(test)))

    def require_all(self) -> None:
        """Refuse a row that none of the analyses could have."""
        for name in (x for x in self.asked if x not in self.given):
            reason = self.refused.get(
                name, "It is for a fitter or a test, and not for a table or a plan."
            )
            raise ValueError(f"The report cannot include {name!r}. {reason} Drop it from include.")

    def _try(self, name: str, table: GroupTable, add: Callable[[], None]) -> None:
        if name not in self.asked:
            return
        try:
            add()
            self.given.add(name)
        except ValueError as error:
            if name not in _LEFT_OUT:
                raise
            self.refused.setdefault(name, str(error))
            table.notes.append(_LEFT_OUT[name])


def _required(test: ComparisonFit | None) -> ComparisonFit:
    if test is None:
        raise ValueError("It compares groups, so it needs a test and not a fitter.")
    return test


def _at_risk(table: GroupTable, words: Wording, times: Sequence[float]) -> None:
    counts = [x.risk_set.at_risk_table(np.array(times))["at_risk"].tolist() for x in table.curves]
    for time, values in zip(times, zip(*counts, strict=True), strict=True):
        when = findings.moment(table.curves[0].sample, words, time)
        table.add_counts(f"At risk at {when}", "at_risk", values, time=time)


def _quartiles(table: GroupTable, words: Wording) -> None:
    if table.curves[0].sample.outcome.is_net:
        raise ValueError("Net survival can rise, and so cross a level many times.")
    for quantity in ("lower_quartile", "upper_quartile"):
        table.add(findings.quantiles(table.curves, words, quantity))


def _rates(table: GroupTable, words: Wording) -> None:
    """Add the person-time T and the crude rate d / T, with Garwood's exact Poisson limits."""
    sample, unit = table.curves[0].sample, words.time_unit.name
    risk_sets = [RiskSet.of(sample.table, x.group) for x in table.curves]
    # Epidemiologists count in years, unless the durations are in less than days.
    length, name = 1.0, f"person-{unit}" if unit else "units of person-time"
    if DAYS_IN.get(str(unit), 0) >= 1:
        length, name = DAYS_IN["years"] / DAYS_IN[str(unit)], "person-years"
    totals = [x.person_time() for x in risk_sets]
    fine = replace(words, decimals=0).suited_to(min(totals) / length / 10)
    table.add_counts(
        capitalised(name),
        "person_time",
        totals,
        [f"{x / length:,.{fine.decimals}f}" for x in totals],
    )

    events = np.array([x.table.events.sum() for x in risk_sets])
    limits = [
        np.nan_to_num(special.gammaincinv(events, words.alpha / 2)),
        special.gammaincinv(events + 1, 1 - words.alpha / 2),
    ]
    how = "Their intervals are exact Poisson intervals (Garwood, 1936)."
    if sample.table.clustered or sample.table.has_sampling_weights:
        limits = [np.nan * events] * 2
        feature = "clusters" if sample.table.clustered else "sampling weights"
        how = f"They have no intervals, since a Poisson interval does not allow for {feature}."
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.array([events, *limits]) / [x.person_time(weighted=True) for x in risk_sets]
    highest = length * rates[0][np.isfinite(rates[0])].max(initial=0.0)
    per = 10 ** max(2, -math.floor(math.log10(highest or 1)))
    shown = Finding("", replace(words, decimals=1).suited_to(per * highest / 10), [])
    heading = f"Events per {per:,} {name}" + f" ({words.level})" * bool(np.isfinite(limits).all())
    for fit, (rate, *ends) in zip(table.curves, rates.T.tolist(), strict=True):
        x = Number("rate", math.nan, fit.title, None, rate, math.nan, *ends)
        value, lower, upper = (y * length * per for y in x.values)
        text = cell(shown, x._replace(estimate=value, lower=lower, upper=upper))
        table.enter(heading, COUNTS_RANK, x, text)
    what = "deaths from any cause" if sample.outcome.is_net else "events"
    weighted = ", with the sampling weights" * sample.table.has_sampling_weights
    table.explain(
        f"Rates are crude: the {what} over the time at risk, in all follow-up{weighted}. {how}"
    )


def _stratified(fit: ComparisonFit) -> str:
    return f", stratified by {fit.description.strata}" * fit.model.is_adjusted


def _hazard_ratios(table: GroupTable, fit: ComparisonFit) -> None:
    sample, titles = fit.sample, [x.title for x in fit.curves]
    name = "cause-specific " * sample.outcome.is_incidence + "hazard ratio"
    words = Wording(2, sample.unit, fit.options.alpha)
    found = Finding(name, words, [], heading=f"{name}, in all follow-up")
    rows = np.full((len(titles) - 1, 5), np.nan)
    with noted(found.notes, "The data do not give a finite hazard ratio."):
        rows = hazard_ratios(fit).to_numpy()
    adjusted = holm_among_tested(rows[:, 3]) if isinstance(fit, KSampleFit) else np.nan * rows[:, 3]
    for title, (value, *inference, _), p_value in zip(
        titles, rows.tolist(), adjusted, strict=False
    ):
        x = Number("hazard_ratio", math.nan, title, titles[-1], value, math.nan, *inference)
        found.contrasts.append(x._replace(adjusted_p_value=p_value))
    table.add(found, LAST_RANK)
    robust = sample.table.clustered or sample.table.has_sampling_weights
    table.explain(
        f"{capitalised(name)}s are from Cox's model (Cox, 1972){_stratified(fit)}, with Efron's "
        f"method for ties (Efron, 1977){' and a robust variance (Lin and Wei, 1989)' * robust}. "
        "Their intervals and p-values are Wald's, and two-sided."
    )
    if known := [(x, p) for x, p in zip(found.contrasts, rows[:, 4], strict=True) if x.is_known]:
        checks = [p_clause(p) + f" for {x.group}" * (len(rows) > 1) for x, p in known if p >= 0]
        test = "Proportional hazards were tested by the method of Grambsch and Therneau (1994)"
        table.methods.append(f"{test}." * bool(checks))
        table.notes.append(f"{test}: {and_list(checks)}." * bool(checks))
    if 0 < len(known) <= MOST_LISTED:
        listed = and_list([f"{stated(found, x)} for {x.direction}" for x, _ in known])
        table.results.append(
            f"In all follow-up, the {name}{'s were' if known[1:] else ' was'} {listed}."
        )


def _log_rank(table: GroupTable, fit: ComparisonFit) -> None:
    try:
        counts = counts_by_stratum(fit)
    except ValueError:
        raise ValueError(
            "The log-rank test allows for neither covariates nor a life table, so it would answer "
            "another question than this test does."
        ) from None
    if obstacle := obstacle_to_rank_tests(counts):
        raise ValueError(f"The log-rank test is not computed: {obstacle.message}")
    statistic, dof = logrank_statistic(counts)
    name = "cause-specific " * fit.sample.outcome.is_incidence + "log-rank test"
    x = Number("log_rank", math.nan, None, None, statistic, p_value=special.chdtrc(dof, statistic))
    row = table.row(f"{capitalised(name)}, in all follow-up", rank=LAST_RANK)
    table.put(row, P_VALUE if dof == 0 else "", x, NOT_ESTIMABLE * (dof == 0))
    stratified = _stratified(fit) + "," * fit.model.is_adjusted
    table.explain(f"The {name} (Mantel, 1966){stratified} is two-sided, and uses all follow-up.")
    table.results += [f"The {name} gave {p_clause(x.p_value)}."] * (dof > 0)
