"""The report of a table from `screen`, `compare_subgroups` or `compare_tests`: a row for a row."""

import math

import pandas as pd

from weightedkm._input.numbers import TimeUnit
from weightedkm._naming import and_list, capitalised, counted_noun, titled
from weightedkm._report import methods
from weightedkm._report.findings import Finding, Number, suited
from weightedkm._report.notes import distinct
from weightedkm._report.sentences import MOST_LISTED, stated
from weightedkm._report.table_layout import ADJUSTED_P_VALUE, P_VALUE, Analysis, cell
from weightedkm._report.wording import (
    BY_LIKELIHOOD_RATIO,
    Wording,
    p_clause,
    p_text,
    untested_levels,
)

_INTERACTION = "p for interaction"
_BOUND = " (a bound, since its follow-up ends early)"
_OR_LIKELIHOOD_RATIO = f" or, where a note says so, by {methods.LIKELIHOOD_RATIO}"


def table_analysis(frame: pd.DataFrame) -> Analysis:
    """Tell the tables apart by their columns, and refuse one that no longer says what it is."""
    kinds = {"interaction_p_value": _subgroups, "adjusted_p_value": _screen, "source": _tests}
    make = next((x for column, x in kinds.items() if column in frame), None)
    try:
        if make is not None and len(frame):
            return make(frame)
        lacking = "has no rows" if make else "is from none of them"
    except KeyError as error:
        lacking = f"has lost {error} from its columns or its attrs, as one read from a file has"
    raise ValueError(
        "report takes the tables of compare_subgroups, screen and compare_tests as they were "
        f"returned, or some of their rows. This one {lacking}. For other tables, such as "
        "pairwise_, pass the fitted test itself."
    )


def _differences(frame: pd.DataFrame, column: str, pairs: list[tuple[str, str]]) -> Finding:
    """Read the differences. With competing risks the tables give the reference minus the group."""
    attrs = frame.attrs
    quantity = "time_lost_difference" if attrs["competing"] else "restricted_mean_difference"
    numbers = []
    for pair, row in zip(pairs, frame.to_dict("records"), strict=True):
        error, ends = row.get("standard_error", math.nan), (row["lower"], row["upper"])
        x = Number(quantity, row["tau"], *pair, row[column], error, *ends, row["p_value"])
        x = x._replace(
            adjusted_p_value=row.get("adjusted_p_value", math.nan),
            extrapolated=row.get("extrapolated", 0) > 0,
        )
        numbers.append(x.negated() if attrs["competing"] else x)
    words = Wording(2, TimeUnit(attrs["time_unit"]), attrs["alpha"])
    horizons = distinct(words.moment(x) for x in frame["tau"].dropna())
    name = f"{attrs['area_name']} up to {' or '.join(horizons) or 'the limits of follow-up'}"
    return Finding(name, suited(words, numbers), numbers)


def _heading(found: Finding, direction: str) -> str:
    name = f"{capitalised(found.numbers[0].name)}, {direction}"
    return f"{found.words.heading(name)} ({found.words.level})"


def _marks(table: Analysis, notes: list[str]) -> list[str]:
    """Number the rows' notes as footnotes, and return each row's mark."""
    marks = {text: f" [{k}]" for k, text in enumerate(distinct(notes), start=1)}
    table.notes += [f"{mark.strip()} {text}" for text, mark in marks.items()]
    return [marks.get(text, "") for text in notes]


def _describe(
    table: Analysis, frame: pd.DataFrame, first: str, compared: str, *, several: bool = False
) -> None:
    """Write the methods and the general footnotes. `compared` says what was compared with what."""
    attrs = frame.attrs
    test = methods.name_of_test(attrs["method"], attrs["n_resamples"], several=several)
    if attrs["likelihood_ratio"] or attrs.get("unweighted_likelihood_ratio"):
        # A screen, which alone has an adjustment, switches as a whole.
        test = methods.LIKELIHOOD_RATIO if "adjustment" in attrs else test + _OR_LIKELIHOOD_RATIO
    inference = [
        f"Differences were tested by {test}.",
        methods.sides(attrs["alternative"], first, competing=attrs["competing"]),
    ]
    table.notes += [f"Estimates are {attrs['basis']}." * bool(attrs["basis"]), *inference]
    table.methods += [
        attrs["estimator"],
        attrs["competing_events"],
        methods.design(attrs["design"]),
        f"{compared} (Uno et al., 2014).",
        *inference,
    ]


def _finish(table: Analysis, *sentences: str) -> Analysis:
    table.methods += [*sentences, methods.SOFTWARE]
    table.notes += ["* Partly extrapolated."] * any(x.extrapolated for x in table.numbers)
    return table


def _screen(frame: pd.DataFrame) -> Analysis:
    attrs, names = frame.attrs, tuple(frame.attrs["group_names"])
    levels = [titled(x, names, "group") for x in frame.index]
    other = titled(attrs["reference"], names, "group") if "reference" in attrs else "the rest"
    found = _differences(frame, "difference", [(x, other) for x in levels])
    words, tau = found.words, frame["tau"].iloc[0]
    share, area = (
        ("incidence", "time_lost") if attrs["competing"] else ("survival", "restricted_mean")
    )
    # By heading: the column of the frame, and the quantity.
    shown = {
        "Subjects": ("size", "subjects"),
        "Events, in all follow-up": ("events", "events"),
        f"{share.capitalize()} at {words.moment(tau)}, %": (
            share,
            share.replace("incidence", "risk"),
        ),
        words.heading(area.replace("_", " ").capitalize()): (area, area),
    }
    heading = _heading(found, f"level minus {other}")
    columns = [*shown, heading, P_VALUE, ADJUSTED_P_VALUE]
    table = Analysis(f"{capitalised(found.name)}, by level", "Level", columns, attrs["time_unit"])
    compared = f"Each level was compared with {other} by the {found.name}"
    _describe(table, frame, "the level", compared)
    adjusted = (
        f"P-values were adjusted by {methods.ADJUSTMENTS[attrs['adjustment']]}, over all the "
        "levels that were tested; intervals were not."
    )
    table.notes.append(adjusted)
    is_reference = ["reference" in attrs and x == attrs["reference"] for x in frame.index]
    notes = frame["note"].mask(is_reference, "").str.removesuffix(BY_LIKELIHOOD_RATIO).str.strip()
    marks = _marks(table, notes.tolist())
    shares = Finding("", suited(words, [Number("risk", tau, None, None, math.nan)]), [])
    for x, values, mark, skipped in zip(
        found.numbers, frame.to_dict("records"), marks, is_reference, strict=True
    ):
        row = table.row(f"{x.group}{mark}")
        for column, (name, quantity) in shown.items():
            is_count = name in ("size", "events")
            y = Number(quantity, math.nan if is_count else tau, x.group, None, values[name])
            y = y._replace(extrapolated=x.extrapolated and not is_count)
            text = f"{y.estimate:,}" if is_count else cell(shares if name == share else found, y)
            table.put(row, column, y, text)
        if skipped:
            row[heading] = "reference"
        else:
            table.put(row, heading, x, cell(found, x))
    tested = [x for x in found.numbers if not math.isnan(x.p_value)]
    clear = [x for x in tested if x.adjusted_p_value < words.alpha]
    listed = sorted(clear, key=lambda x: x.p_value)[:MOST_LISTED]
    table.results.append(
        f"Of {counted_noun(len(tested), 'tested level')} in the table, {len(clear) or 'none'} "
        f"differed from {other} in the {found.name}, at an adjusted p under {words.alpha:g}."
    )
    if listed:
        which = f"{len(listed)} clearest " * (len(listed) < len(clear))
        bounds = {
            x for x, is_bound in zip(levels, frame.get("bound", ()), strict=False) if is_bound
        }
        said = and_list(
            [f"{stated(found, x)} for {x.direction}" + _BOUND * (x.group in bounds) for x in listed]
        )
        table.results.append(f"The {which}difference{'s were' if listed[1:] else ' was'} {said}.")
    table.results += filter(None, [untested_levels(frame, names)])
    return _finish(table, adjusted)


def _subgroups(frame: pd.DataFrame) -> Analysis:
    first, second = frame.attrs["group_titles"]
    found = _differences(frame, "estimate", [(first, second)] * len(frame))
    heading, counts = _heading(found, f"{first} minus {second}"), "{}, events/subjects".format
    columns = [counts(first), counts(second), heading, P_VALUE, _INTERACTION]
    title = f"{capitalised(found.name)}, by subgroup"
    table = Analysis(title, "Subgroup", columns, frame.attrs["time_unit"])
    _describe(
        table, frame, first, f"Within each subgroup, the groups were compared by the {found.name}"
    )
    test = methods.name_of_test(frame.attrs["method"], several=True)
    test += _OR_LIKELIHOOD_RATIO * (frame.attrs["method"] == "welch")
    general = (
        f"Interaction, which is a change in the difference between levels, was tested by {test}. "
        "Nothing was adjusted for the number of subgroups."
    )
    table.notes += [general, "Events are those of all follow-up."]
    rows = zip(frame.index, found.numbers, frame.to_dict("records"), strict=True)
    marks = _marks(table, frame["note"].tolist())
    within: dict[str, list[str]] = {}
    for ((factor, level), x, values), mark in zip(rows, marks, strict=True):
        overall, part = factor == "overall", f"{factor} = {level}"
        part = "overall" if overall else part
        row = table.row(f"Overall{mark}") if overall else table.row(factor, f"{level}{mark}")
        for side, group in (("first", first), ("second", second)):
            events, size = values[f"events_{side}"], values[f"size_{side}"]
            for quantity, count in (("subjects", size), ("events", events)):
                number = Number(quantity, math.nan, group, None, count, part=part)
                table.put(row, counts(group), number, f"{events:,}/{size:,}")
        table.put(row, heading, x._replace(part=part), cell(found, x))
        if overall:
            table.results.append(
                f"Overall, the difference in {found.name} ({x.direction}) was {stated(found, x)}."
            )
        elif x.is_known:
            clause = f"{stated(found, x._replace(p_value=math.nan))} for {level}"
            within.setdefault(factor, []).append(clause)
    for factor, levels in within.items():
        p_value = frame.loc[factor, "interaction_p_value"].iloc[0]
        table.row(factor)[_INTERACTION] = p_text(p_value)
        number = Number("interaction", found.numbers[0].time, first, second, math.nan)
        table.numbers.append(number._replace(p_value=p_value, part=factor))
        tested = "" if math.isnan(p_value) else f" (interaction {p_clause(p_value)})"
        table.results.append(f"By {factor}{tested}, {first} minus {second} was {and_list(levels)}.")
    return _finish(table, general)


def _tests(frame: pd.DataFrame) -> Analysis:
    titles = frame.attrs["group_titles"]
    found = _differences(frame, "difference", [(titles[0], titles[1])] * len(frame))
    heading = _heading(found, found.numbers[0].direction)
    title = (
        f"Tests of {and_list(titles) if len(titles) <= MOST_LISTED else f'{len(titles):,} groups'}"
    )
    table = Analysis(title, "Test", [heading, "Statistic", P_VALUE], frame.attrs["time_unit"])
    compared = f"The Theta test and its unweighted form compared the groups by the {found.name}"
    _describe(table, frame, titles[0], compared, several=len(titles) > 2)
    table.notes.insert(0, f"{compared}. The notes without a number are about the first.")
    rows, said = zip(frame.index, found.numbers, frame["statistic"], strict=True), []
    for (name, x, statistic), mark in zip(rows, _marks(table, frame["note"].tolist()), strict=True):
        row, test = table.row(f"{name}{mark}"), Number("statistic", x.time, None, None, statistic)
        if x.is_known:
            # A difference over its standard error has the sign of the difference.
            test = test._replace(estimate=math.copysign(statistic, x.estimate))
            table.put(row, heading, x._replace(part=name), cell(found, x))
            said.append(f"{name}, a difference ({x.direction}) of {stated(found, x)}")
        elif test.is_known:
            said.append(f"{name}, {p_clause(x.p_value)}")
        text = f"{test.estimate:.2f}" if test.is_known else "not computed"
        table.put(row, "Statistic", test._replace(p_value=x.p_value, part=name), text)
    table.results.append(f"The tests gave: {'; '.join(said) or 'no result'}.")
    return _finish(
        table,
        "The log-rank test (Mantel, 1966) and the other rank tests are two-sided, and use all "
        "the follow-up.",
        "Gray's test (Gray, 1988) compares the cumulative incidences." * ("Gray" in frame.index),
        "Some were computed by lifelines (Davidson-Pilon, 2019)."
        * ("lifelines" in {*frame["source"]}),
    )
