"""What the summary of one curve says."""

import math
from functools import partial

from weightedkm._naming import percent, rounded
from weightedkm._report import findings
from weightedkm._report.notes import curve_cautions, extrapolation_at, summary_notes
from weightedkm._report.rendering import Document, Table, shortened, shown_rows
from weightedkm._report.sentences import curve_sentence
from weightedkm._report.wording import Wording, cuts_note, data_facts
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.curve_tables import CurveTables, survival_table
from weightedkm._results.surface_fit import SurfaceFit


def curve_summary(tables: CurveTables, decimals: int) -> Document:
    """Summarise a weighted curve, cohort by cohort."""
    return one_curve_summary(tables.fit, decimals, _cohorts_table(tables, decimals))


def net_summary(tables: CurveTables, decimals: int) -> Document:
    """Summarise net survival at one, five and ten years, or earlier if follow-up is short."""
    fit = tables.fit
    words = Wording(decimals, fit.sample.unit, fit.alpha)
    frame, others = (
        survival_table(fit, findings.usual_times(fit)),
        [*fit.companions, "extrapolated"],
    )
    table = [["time", "net survival", words.level, *others]] + [
        [
            findings.moment(fit.sample, words, time),
            percent(row["survival"]),
            f"{percent(row['lower'])} to {percent(row['upper'])}",
            *map(percent, row[others]),
        ]
        for time, row in frame.iterrows()
    ]
    # Registries report no median, the last column: a net curve can cross one half many times.
    return one_curve_summary(
        fit, decimals, [x[:-1] for x in _cohorts_table(tables, decimals)], table
    )


def _cohorts_table(tables: CurveTables, decimals: int) -> Table:
    fit = tables.fit
    words = Wording(decimals, fit.sample.unit, fit.alpha)
    frame, titles = tables.summary, fit.cohorts.titles
    writers = {"prevalence": partial(rounded, decimals=decimals + 1)}
    shown = frame.iloc[shown_rows(len(frame))]
    columns = [
        words.times(*shown[name])
        if name in ("follow_up", "median")
        else [writers.get(name, "{:,}".format)(x) for x in shown[name]]
        for name in frame.columns
    ]
    if "median" in frame and fit.is_extrapolated_at(frame["median"].iloc[-1]):
        columns[-1][-1] += " (extrapolated)"
    cells = dict(zip(shown_rows(len(frame)), zip(*columns, strict=True), strict=True))
    return shortened(
        ["cohort", *(name.replace("_", "-") for name in frame.columns)],
        len(frame),
        lambda k: [titles[k] if k < len(titles) else str(frame.index[k]), *cells[k]],
    )


def one_curve_summary(fit: CurveFit, decimals: int, *tables: Table) -> Document:
    """Summarise any model's curve."""
    words = Wording(decimals, fit.sample.unit, fit.alpha)
    facts = [("label", str(fit.label)), *data_facts(fit, words, fit.group)]
    facts.append(("limit of follow-up", words.span(fit.limit.time)))
    sentence, times = curve_sentence(fit, words)
    until = math.inf
    if fit.sample.outcome.is_net:
        # Its summary shows nothing of the curve's later, unstable part.
        *_, until = times = findings.usual_times(fit).tolist()
    notes = [x.message for x in curve_cautions(fit, min(max(times), until))]
    last, known = min(float(fit.curve.times[-1]), until), fit.observed_until.known_until
    if (late := [x for x in times if known < x < math.inf]) or last > known:
        notes.append(extrapolation_at(fit, words, late[0] if late else last))
    details = summary_notes([cuts_note(fit, [fit.group], until)])
    return Document(
        fit.description.title, facts, [*tables], summary_notes(notes), sentence, details=details
    )


def surface_summary(surface: SurfaceFit, decimals: int) -> Document:
    """Summarise a surface's curve, with the medians along the index."""
    fit = surface.fit
    words = Wording(decimals, fit.sample.unit, fit.alpha)
    rows = [[surface.sample.axis.heading, "size", "events", "follow-up", "median"]]
    for title, size, events, limit, median in surface.summary.itertuples():
        late = " (extrapolated)" * (
            limit < median < math.inf and fit.observed_until.reason is not None
        )
        times = [words.time(limit), words.time(median) + late]
        rows.append([title, f"{size:,}", f"{events:,}", *times])
    return one_curve_summary(fit, decimals, rows)
