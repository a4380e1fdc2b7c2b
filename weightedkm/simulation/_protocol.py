"""A planned power or sample size, as the paragraph and the table of a study's protocol."""

import math
import numbers
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from scipy import stats

from weightedkm._naming import and_list, percent, rounded, significant, titled
from weightedkm._report import methods
from weightedkm._report.findings import Number
from weightedkm._report.table_layout import Analysis
from weightedkm._results.comparison_fits import ComparisonFit, KSampleFit
from weightedkm._results.description import describe
from weightedkm._types import Label
from weightedkm.simulation._populations import Population

_NAMES = {"expon": "exponential", "weibull_min": "Weibull", "lognorm": "log-normal"}


def _distribution(given: Any) -> str:
    """Name a distribution with its parameters, as far as they can be read."""
    if isinstance(given, numbers.Real):
        return f"fixed at {significant(float(given))}"
    if not isinstance(getattr(given, "dist", None), stats.rv_continuous | stats.rv_discrete):
        # SciPy's random variables print as their calls, and other objects as addresses.
        return str(given) if hasattr(given, "ccdf") else f"drawn by {type(given).__name__}"
    name, shapes = given.dist.name, (given.dist.shapes or "").replace(",", " ").split()
    if name == "uniform":
        return "uniform from {} to {}".format(*map(significant, given.support()))
    values = dict(zip([*shapes, "loc", "scale"], given.args, strict=False)) | given.kwds
    words = {
        "loc": "location",
        "scale": "mean" if name == "expon" and not values.get("loc") else "scale",
    }
    words |= dict.fromkeys(shapes if len(shapes) == 1 else (), "shape")
    parts = [f"{words.get(k, k)} {significant(x, 4)}" for k, x in values.items() if k != "loc" or x]
    return _NAMES.get(name, name) + f" with {and_list(parts)}" * bool(parts)


def _of_cohorts(population: Population) -> list[str]:
    """Say how a group's cohorts arise, and what their times to event, censoring and dropout are."""
    cohorts = {titled(label, (), "cohort"): x for label, x in population.cohorts.items()}
    total = sum(x.prevalence for x in cohorts.values())
    shares = [f"{percent(x.prevalence / total)} to {name}" for name, x in cohorts.items()]
    said = [f"subjects are assigned at random, {and_list(shares)}" * (len(cohorts) > 1)]
    for what, field in (
        ("the event", "survival"),
        ("censoring", "censoring"),
        ("dropout", "dropout"),
    ):
        given = {name: getattr(x, field) for name, x in cohorts.items()}
        texts = {name: _distribution(x) for name, x in given.items() if x is not None}
        each = [f"{x} for {name}" for name, x in texts.items()]
        is_shared = len(texts) == len(cohorts) and len({*texts.values()}) == 1
        said.append(
            f"the time to {what} is {and_list([*texts.values()][:1] if is_shared else each)}"
            * bool(texts)
        )
    return said if any(said[2:]) else [*said[:2], "nobody is censored", ""]


def assumptions(groups: Mapping[Label, Population], tau: Any) -> dict[str, Any]:
    """Return, as plain values, what a plan assumes of its groups."""
    titles = [titled(x, (), "group") for x in groups]
    # By clause, the groups that it is true of.
    said: dict[str, list[str]] = {}
    for clauses in zip(*map(_of_cohorts, groups.values()), strict=True):
        for title, clause in zip(titles, clauses, strict=True):
            said.setdefault(clause, []).append(title)
    means = []
    # The true mean needs a survival function. Its integral may warn of one that has steps.
    with suppress(AttributeError, TypeError, ValueError), warnings.catch_warnings(action="ignore"):
        means = [x.restricted_mean(tau) for x in groups.values() if isinstance(tau, float)]
    return {
        "groups": titles,
        "assumptions": [
            f"In {'every group' if len(who) == len(titles) else and_list(who)}, {text}."
            for text, who in said.items()
            if text
        ],
        "means": means,
    }


def planned_test(fit: ComparisonFit, margin: float | None) -> dict[str, Any]:
    """Return the same for the analysis, from the test of one simulated study."""
    # The columns of a simulated study have names that the plan does not.
    unnamed = replace(fit.sample.provenance, group_names=(), cohort_names=())
    options, sample = fit.options, replace(fit.sample, provenance=unnamed)
    said = describe(sample, fit.model)
    until = {None: "", "adaptive": "", "cohort": " up to each cohort's limit of follow-up"}
    test = methods.name_of_test(
        options.method, options.n_resamples, several=isinstance(fit, KSampleFit)
    )
    if options.likelihood_ratio is True:
        test = methods.name_of_likelihood_ratio(options.method)
    elif options.may_switch:
        test += f" or, where events were few, by {methods.LIKELIHOOD_RATIO}"
    first, second, alpha = sample.group_title(0), sample.group_title(1), options.alpha
    success = f"its two-sided p-value was at most {significant(alpha)}"
    if margin is not None:
        side, bound = ("below", margin) if options.alternative == "less" else ("above", -margin)
        one_sided = alpha / 2 if options.alternative == "two-sided" else alpha
        success = (
            f"it showed non-inferiority with a margin of {significant(margin)}, at a one-sided "
            f"level of {significant(one_sided)}: the interval for {first} minus {second} had to "
            f"lie {side} {significant(bound)}"
        )
    elif options.alternative != "two-sided":
        claim = methods.alternative_claim(options.alternative, first, sample.outcome)
        success = (
            f"its one-sided p-value, for the alternative that {claim}, was at most "
            f"{significant(alpha)}"
        )
    horizon = (
        f" up to time {significant(options.tau)}"
        if isinstance(options.tau, float)
        else until[options.tau]
    )
    may_cut = options.extrapolate == "borrow" and said.min_at_risk > 1
    return {
        "tau": options.tau,
        "analysis": [
            f"Each study was analysed as planned. {said.method}",
            "Groups were compared by the "
            f"{sample.outcome.area_name}{horizon}{methods.cited(sample.outcome)}, and tested by "
            f"{test}.",
            methods.horizon_rule(options.tau),
            methods.extrapolated([said.extrapolation.how]) * bool(options.extrapolate),
            methods.thin_tails(said.min_at_risk) * may_cut,
            f"A study succeeded if {success}.",
        ],
    }


def plan_analysis(
    power: Any, size_error: float = math.nan, search: Mapping[str, Any] | None = None
) -> Analysis:
    """Report a `Power`. If a search found its size, that has an error, a target and a seed."""
    plan, sizes = {**power._plan, **(search or {})}, power.size
    titles = plan.get("groups", [f"group {k}" for k in range(1, len(sizes) + 1)])
    columns = {f"Group {k}": x for k, x in enumerate(titles, start=1)}
    is_search = not math.isnan(size_error)
    table = Analysis(
        f"Planned {'sample size' if is_search else 'power'}", "", columns | {"All": "All"}, None
    )

    def put(heading: str, key: str, x: Number, text: str) -> None:
        table.put(table.row(heading), key, x._replace(group=columns.get(key)), text)

    for key, size in zip(table.columns, [*sizes, sum(sizes)], strict=False):
        put("Subjects", key, Number("subjects", math.nan, None, None, size), f"{size:,}")
    means = [significant(x, 4) for x in plan.get("means", ())]
    for key, mean, text in zip(columns, plan.get("means", ()), means, strict=False):
        heading = f"Assumed restricted mean up to time {significant(plan['tau'])}"
        put(heading, key, Number("restricted_mean", plan["tau"], None, None, mean), text)
    if (events := plan.get("events")) is not None:
        put(
            "Expected events, in all follow-up",
            "All",
            Number("events", math.nan, None, None, events),
            f"{events:,.0f}",
        )
    estimate, error = (rounded(100 * x, 1) for x in (power.estimate, power.standard_error))
    x = Number("power", math.nan, None, None, power.estimate, power.standard_error)
    put("Power, % (Monte Carlo standard error)", "All", x, f"{estimate} ({error})")

    each = and_list([f"{n:,} subjects in {name}" for n, name in zip(sizes, titles, strict=True)])
    each = f"{sizes[0]:,} subjects in each group" if len({*sizes}) == 1 else each
    table.results = [
        f"With {each}, or {sum(sizes):,} in all, the power is {estimate}% (Monte Carlo standard "
        f"error {error} percentage points).",
        *[f"About {events:,.0f} events are expected." for x in [events] if x is not None],
    ]
    wanted = f", for a power of {significant(100 * plan['target'])}%" if "target" in plan else ""
    found = (
        f"The size was found by simulation{wanted}, with a Monte Carlo standard error of "
        f"{size_error:,.0f} subjects in {titles[0]}. The power at that size"
    )
    seed = f", with the random seed {plan['seed']}" if plan.get("seed") is not None else ""
    table.notes = [
        f"{found if is_search else 'The power'} was estimated from {power.n_draws:,} "
        f"{'further ' * is_search}simulated studies{seed}.",
        f"Of those, {power.n_untestable:,} had too few data to be tested, and count as failures."
        * bool(power.n_untestable),
    ]
    assumed = and_list([f"{x} in {name}" for x, name in zip(means, titles, strict=False)])
    table.methods = [
        *table.notes,
        *plan.get("assumptions", ["The plan was stored without its assumptions and its test."]),
        f"The true restricted means up to time {significant(plan['tau'])} are then {assumed}."
        if means
        else "",
        *plan.get("analysis", ()),
        *table.results,
        methods.SOFTWARE,
    ]
    table.notes += plan.get("analysis", [])[-1:]
    return table
