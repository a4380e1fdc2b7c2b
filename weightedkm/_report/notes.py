"""What a reader must be told beside the numbers: cautions, and what is extrapolated."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from weightedkm._naming import and_list, percent
from weightedkm._report.findings import Finding
from weightedkm._report.rendering import notes_of
from weightedkm._report.wording import Wording, cuts_note
from weightedkm._results.comparison_fits import ComparisonFit
from weightedkm._results.curve_fit import CurveFit

_CALONESURV = (
    "method='calonesurv' repeats the conventions of the authors' R package, errors included: its "
    "areas start at each group's first event, and its false-positive rate can be far above alpha. "
    "Use it to check published results only."
)


def distinct(texts: Iterable[str]) -> list[str]:
    """Drop the texts that are empty or repeated."""
    return [text for text in dict.fromkeys(texts) if text]


def summary_notes(notes: list[str]) -> list[str]:
    """Mark notes as such, among a summary's paragraphs."""
    return [f"Note: {text}" for text in distinct(notes)]


def footnote(curves: Sequence[CurveFit]) -> str:
    """Explain the asterisks in a table."""
    ways = distinct(x.extrapolation.how for x in curves if x.observed_until.reason is not None)
    return f"* The estimate or its interval is partly extrapolated, {and_list(ways)}."


def comparison_notes(
    fit: ComparisonFit, words: Wording, medians: Finding | None, latest: float = 0.0
) -> tuple[list[str], str]:
    """Return the notes on a test's means and medians, and on its curves up to `latest`.

    Also return the list of the thin tails that were cut, which may be empty.
    """
    model, notes = fit.model, notes_of(fit.sample.provenance.cautions, fit.cautions)
    if fit.options.method == "calonesurv":
        return [*notes, _CALONESURV], ""
    if (found := fit.area_bounds) is not None:
        limit = model.observed_until(fit.groups)
        notes.append(
            f"tau is past {limit.name}: {limit.reason}. {fit.description.extrapolation.assumption}"
        )
        if len(fit.groups) == 2:
            bounds = (found.lower[0] - found.upper[1], found.upper[0] - found.lower[1])
            low, high = map(words.number, bounds)
            notes[-1] += (
                f" With no assumption, the estimated difference ({fit.sample.difference_name}) "
                f"lies between {low} and {high}."
            )
    until = max(latest, float(np.max(fit.tau)))
    if medians is not None:
        read = max([until, *(x.estimate for x in medians.numbers if x.estimate < math.inf)])
        notes += medians.notes + notes_of(model.value_cautions(fit.groups, read))
        until = math.inf if any(x.extrapolated for x in medians.numbers) else until
    return notes, cuts_note(model, fit.groups, until)


def curve_notes(fit: CurveFit, words: Wording, times: list[float], until: float) -> list[str]:
    """Return the notes on a curve that is read at some `times`, and shown up to `until`."""
    last, known = min(float(fit.curve.times[-1]), until), fit.observed_until.known_until
    steps = fit.model.value_cautions([fit.group], min(max(times), last))
    notes = notes_of(fit.sample.provenance.cautions, fit.cautions, steps)
    if (late := [x for x in times if known < x < math.inf]) or last > known:
        notes.append(extrapolation_at(fit, words, late[0] if late else last))
    return notes


def extrapolation_at(fit: CurveFit, words: Wording, time: float) -> str:
    """Say what a curve assumes past its limit, and how much rests on that at one time."""
    found = fit.model.curve_bounds(fit.group, np.array([time]))
    outcome = fit.sample.outcome
    what = "incidence" if outcome.is_incidence else outcome.name
    lower, upper = sorted(outcome.shown(x[0]) for x in (found.lower, found.upper))
    return (
        f"The curve goes on past {fit.observed_until.name}, where {fit.observed_until.reason}. "
        f"{fit.extrapolation.assumption} At {words.moment(time)} it is "
        f"{fit.extrapolation.key.lower()} for {percent(found.share[0])} of the population, and "
        f"with no assumption the estimate of {what} lies between {lower:.1%} and {upper:.1%}."
    )
