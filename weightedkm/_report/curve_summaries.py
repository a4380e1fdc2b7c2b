"""What the summary of one curve says."""

import math

from weightedkm._report import findings
from weightedkm._report.notes import curve_notes, summary_notes
from weightedkm._report.rendering import Report, Table, shortened, shown_rows
from weightedkm._report.sentences import curve_sentence
from weightedkm._report.wording import Wording, data_facts, percent
from weightedkm._results.curve_fit import CurveFit
from weightedkm._results.curve_tables import CurveTables, survival_table
from weightedkm._results.sample import NetSample
from weightedkm._results.surface_fit import SurfaceFit


def curve_report(tables: CurveTables, decimals: int) -> Report:
    """Summarise a weighted curve, cohort by cohort."""
    fit = tables.fit
    words = Wording(decimals, fit.sample.unit, fit.alpha)
    title = f"Weighted {'Aalen-Johansen' if fit.sample.competing else 'Kaplan-Meier'} curve"
    return one_curve_report(fit, words, title, [_cohorts_table(tables, words)])


def net_report(tables: CurveTables, decimals: int) -> Report:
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
            f"{row['survival']:.1%}",
            f"{row['lower']:.1%} to {row['upper']:.1%}",
            *map(percent, row[others]),
        ]
        for time, row in frame.iterrows()
    ]
    # Registries report no median, the last column: a net curve can cross one half many times.
    shown = [[row[:-1] for row in _cohorts_table(tables, words)], table]
    return one_curve_report(fit, words, "Net survival (Pohar Perme)", shown)


def _cohorts_table(tables: CurveTables, words: Wording) -> Table:
    fit = tables.fit
    frame, titles = tables.summary, fit.cohorts.titles
    writers = {"prevalence": f"{{:.{words.decimals + 1}f}}".format}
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


def one_curve_report(fit: CurveFit, words: Wording, title: str, tables: list[Table]) -> Report:
    """Summarise any model's curve."""
    facts = [("label", str(fit.label)), *data_facts(fit.sample, fit.model, words, fit.group)]
    facts.append(("limit of follow-up", words.span(fit.limit.time)))
    sentence, times = curve_sentence(fit, words)
    until = math.inf
    if isinstance(fit.sample, NetSample):
        # Its summary shows nothing of the curve's later, unstable part.
        *_, until = times = findings.usual_times(fit).tolist()
    *notes, cuts = curve_notes(fit, words, times, until)
    details = summary_notes([cuts])
    return Report(title, facts, tables, summary_notes(notes), sentence, details=details)


def surface_report(surface: SurfaceFit, decimals: int) -> Report:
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
    return one_curve_report(fit, words, "Survival surface", [rows])
