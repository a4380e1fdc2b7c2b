"""The report of a table from `screen`, `compare_subgroups` or `compare_tests`: a row for a row."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from weightedkm._input.numbers import TimeUnit
from weightedkm._naming import (
    and_list,
    capitalised,
    column_names,
    counted_noun,
    percent,
    rounded,
    significant,
    titled,
)
from weightedkm._report import methods
from weightedkm._report.balance_report import balance_analysis
from weightedkm._report.findings import Finding, Number, difference, suited
from weightedkm._report.notes import distinct
from weightedkm._report.row_remarks import (
    ALL_FOLLOW_UP,
    BOUND,
    FOOTNOTES,
    LIKELIHOOD_RATIO,
    OF_FACTORS,
    OWN_CURVE,
    THIN_TAILS,
)
from weightedkm._report.sentences import MOST_LISTED, stated
from weightedkm._report.table_layout import INTERACTION, P_VALUE, Analysis, cell
from weightedkm._report.wording import Wording, p_clause, p_text, untested_levels
from weightedkm._samples.outcomes import outcome_in

_DIFFERENCE = "Difference"
_BOUND = " (a bound, since its follow-up ends early)"
_OR = " or, where a note says so, by "
_Record = Mapping[Any, Any]


def table_analysis(frame: pd.DataFrame) -> Analysis:
    """Tell the tables apart by their columns, and refuse one that no longer says what it is."""
    kinds = {
        "interaction_p_value": (_subgroups, ["factor", "level"]),
        "adjusted_p_value": (_screen, ["group"]),
        "source": (_tests, ["test"]),
        "weighted": (balance_analysis, ["covariate"]),
    }
    make, index = next((x for column, x in kinds.items() if column in frame), (None, []))
    try:
        if make is None or frame.empty:
            lacking = "has no rows" if make else "is from none of them"
        elif (labelled := with_labels(frame, index)) is None:
            lacking = "has lost the labels in its index, as reset_index(drop=True) loses them"
        else:
            return make(labelled)
    except KeyError as error:
        lacking = f"has lost {error} from its columns or its attrs, as one read from a file has"
    raise ValueError(
        "report takes balance_ and the tables of compare_subgroups, screen and compare_tests as "
        f"they were returned, or some of their rows. This one {lacking}. For other tables, such as "
        "pairwise_, pass the fitted test itself."
    )


def with_labels(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame | None:
    """Put a table's labels back in its index. None if that holds only the numbers of its rows."""
    if moved := [x for x in names if x in frame.columns and x not in frame.index.names]:
        kept = [x for x in names if x in frame.index.names]
        return (frame.reset_index(kept) if kept else frame).set_index(names if kept else moved)
    is_numbered = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    return None if is_numbered else frame


def at_stake(row: _Record) -> float:
    """Return how far extrapolation could move a row's difference. Older tables only bound that."""
    return float(row.get("area_at_stake", row.get("extrapolated", 0) * row["tau"]))


def _differences(frame: pd.DataFrame, column: str, pairs: list[tuple[str, str]]) -> Finding:
    """Read the differences, and turn them the report's way."""
    outcome, numbers = outcome_in(frame.attrs), []
    for pair, row in zip(pairs, frame.to_dict("records"), strict=True):
        values = [row[column], row.get("standard_error", math.nan), row["lower"], row["upper"]]
        values += [row["p_value"], row.get("adjusted_p_value", math.nan)]
        x = difference(outcome, row["tau"], pair, values)
        numbers.append(x._replace(share=row.get("extrapolated", 0), at_stake=at_stake(row)))
    words = Wording(2, TimeUnit(frame.attrs["time_unit"]), frame.attrs["alpha"])
    horizons = distinct(words.moment(x) for x in frame["tau"].dropna())
    until = " or ".join(horizons) or "the limits of follow-up"
    name, side = f"{outcome.area_name} up to {until}", outcome.side(frame.attrs["alternative"])
    return Finding(name, suited(words, numbers), numbers, alternative=side)


def _heading(found: Finding, direction: str) -> str:
    name = f"{capitalised(found.numbers[0].name)}, {direction}"
    return f"{found.words.heading(name)} ({found.words.level})"


def _remarks(row: _Record) -> list[str]:
    """Return a row's remarks. A table from before there were any has only its note."""
    return distinct(
        row["remarks"].split("; ") if "remarks" in row else [row["note"].removesuffix(".")]
    )


def _is_rank_test(row: _Record) -> bool:
    return ALL_FOLLOW_UP in _remarks(row) if "remarks" in row else math.isnan(row["tau"])


def _footnotes(frame: pd.DataFrame, row: _Record) -> list[str]:
    """Return the footnotes that a row is marked with. Extrapolation has an asterisk instead."""
    elsewhere = {*frame.attrs.get("extrapolation", ()), THIN_TAILS, OWN_CURVE, *OF_FACTORS}
    return [FOOTNOTES.get(x, f"{capitalised(x)}.") for x in _remarks(row) if x not in elsewhere]


def _describe(
    table: Analysis,
    frame: pd.DataFrame,
    found: Finding,
    first: str,
    compared: str,
    *,
    several: bool = False,
) -> None:
    """Write the methods and the general footnotes. `compared` says what was compared with what."""
    attrs, outcome = frame.attrs, outcome_in(frame.attrs)
    test = methods.name_of_test(
        attrs["method"], attrs["n_resamples"], attrs.get("seed"), several=several
    )
    if attrs["likelihood_ratio"] or attrs.get("unweighted_likelihood_ratio"):
        # A screen, which alone has an adjustment, switches as a whole.
        tested = [x for x in frame.to_dict("records") if not _is_rank_test(x) and x["p_value"] >= 0]
        in_all = "adjustment" in attrs or all(LIKELIHOOD_RATIO in _remarks(x) for x in tested)
        test = (test + _OR) * (not in_all)
        test += methods.name_of_likelihood_ratio(attrs["method"])
    inference = [
        attrs.get("horizon", ""),
        f"Differences were tested by {test}{', which also gave their intervals' * (not several)}.",
        methods.sides(attrs["alternative"], first, outcome),
    ]
    table.notes += [f"Estimates are {attrs['basis']}." * bool(attrs["basis"])]
    table.notes += [attrs["competing_events"], *inference, *attrs.get("cautions", ())]
    table.methods += [
        attrs["estimator"],
        attrs["competing_events"],
        methods.design(attrs["design"]),
        *attrs.get("data", ()),
        f"{compared} by the {found.name}{methods.cited(outcome)}.",
        methods.reference(str(found.numbers[0].reference))
        * ("group_titles" in attrs and not several),
        *inference,
        *methods.intervals(found.words) * (not several),
    ]


def _finish(table: Analysis, frame: pd.DataFrame, found: Finding, *sentences: str) -> Analysis:
    """End with what was extrapolated in the rows that are shown."""
    rows, attrs = [_remarks(x) for x in frame.to_dict("records")], frame.attrs
    remarks, known = {x for row in rows for x in row}, attrs.get("extrapolation", {})
    ways = [how for key, how in known.items() if key in remarks] or ["past the limit of follow-up"]
    table.methods += sentences
    if late := [x for x in found.numbers if x.share > 0 or x.at_stake > 0]:
        table.methods.append(methods.extrapolated(ways, max(x.share for x in late)))
    cuts = [attrs["thin_tails"]] if THIN_TAILS in remarks else []
    table.methods += cuts
    table.methods.append(methods.SOFTWARE)
    marked = sum(map(found.is_marked, found.numbers))
    table.notes += [methods.asterisk(ways), *cuts] * bool(marked or OWN_CURVE in remarks)
    if marked:
        table.results.append(
            f"In {marked:,} of {counted_noun(len(rows), 'row')} the difference is partly "
            f"extrapolated, {' or '.join(ways)}, for up to "
            f"{percent(max(x.share for x in late))} of a group."
        )
    return table


def _screen(frame: pd.DataFrame) -> Analysis:
    attrs, names, outcome = frame.attrs, tuple(frame.attrs["group_names"]), outcome_in(frame.attrs)
    levels = [titled(x, names, "group") for x in frame.index]
    other = titled(attrs["reference"], names, "group") if "reference" in attrs else "the rest"
    found = _differences(frame, "difference", [(x, other) for x in levels])
    words, tau = found.words, frame["tau"].iloc[0]
    curve = "cumulative incidence" if outcome.is_incidence else outcome.name
    # By the column of the frame: the heading, and the quantity.
    shown = {
        "size": ("Subjects", "subjects"),
        "events": ("Events, in all follow-up", "events"),
        outcome.column: (f"{capitalised(curve)} at {words.moment(tau)}, %", outcome.value),
        outcome.area: (words.heading(capitalised(outcome.area.replace("_", " "))), outcome.area),
    }
    keys = dict(zip(shown, ("Subjects", "Events", "At the horizon", "Mean"), strict=True))
    columns = {keys[name]: heading for name, (heading, _) in shown.items()}
    columns[_DIFFERENCE] = _heading(found, f"level minus {other}")
    by = column_names(names) or "level"
    table = Analysis(f"{capitalised(found.name)}, by {by}", "Level", columns, attrs["time_unit"])
    _describe(
        table,
        frame,
        found,
        "the level",
        f"Each level was compared with {other}, in a test of its own,",
    )
    adjusted = (
        f"P-values were adjusted by {methods.ADJUSTMENTS[attrs['adjustment']]}, over all the "
        "levels that were tested; intervals were not."
    )
    table.notes.append(adjusted)
    shares = Finding("", suited(words, [Number("risk", tau, None, None, math.nan)]), [])
    bounds = set()
    for k, (x, values) in enumerate(zip(found.numbers, frame.to_dict("records"), strict=True)):
        row = table.row(str(x.group), rank=k)
        is_late = OWN_CURVE in _remarks(values) if "remarks" in values else found.is_marked(x)
        for name, (_, quantity) in shown.items():
            is_count = name in ("size", "events")
            y = Number(quantity, math.nan if is_count else tau, x.group, None, values[name])
            text = (
                f"{y.estimate:,}"
                if is_count
                else cell(shares if name == outcome.column else found, y)
            )
            table.put(row, keys[name], y, text + "*" * (is_late and y.is_known and not is_count))
        if "reference" in attrs and frame.index[k] == attrs["reference"]:
            row.cells[_DIFFERENCE] = "reference"
        else:
            table.put(row, _DIFFERENCE, x, cell(found, x))
            row.notes = _footnotes(frame, values)
            bounds |= {x.group} if BOUND in _remarks(values) else set()
    tested = [x for x in found.numbers if not math.isnan(x.p_value)]
    clear = [x for x in tested if x.adjusted_p_value < words.alpha]
    listed = sorted(clear, key=lambda x: x.p_value)[:MOST_LISTED]
    table.results.append(
        f"Of {counted_noun(len(tested), 'tested level')} in the table, {len(clear) or 'none'} "
        f"differed from {other} in the {found.name}, at an adjusted p under "
        f"{significant(words.alpha)}."
    )
    if listed:
        which = f"{len(listed)} clearest " * (len(listed) < len(clear))
        said = and_list(
            [f"{stated(found, x)} for {x.direction}" + _BOUND * (x.group in bounds) for x in listed]
        )
        table.results.append(f"The {which}difference{'s were' if listed[1:] else ' was'} {said}.")
    table.results += filter(None, [untested_levels(frame, names)])
    held = (
        "A level whose follow-up ended before the horizon was taken to have no later events, and "
        "was tested only if it did worse than its comparator even so. Its difference is a bound."
    )
    return _finish(table, frame, found, adjusted, held * bool(bounds))


def _subgroups(frame: pd.DataFrame) -> Analysis:
    first, second = frame.attrs["group_titles"]
    found = _differences(frame, "estimate", [(first, second)] * len(frame))
    sides = {"first": ("Events in the group", first), "second": ("Events in the reference", second)}
    columns = {key: f"Events, {group}" for key, group in sides.values()}
    columns |= {_DIFFERENCE: _heading(found, f"{first} minus {second}"), P_VALUE: P_VALUE}
    title = f"{capitalised(found.name)}, by subgroup"
    table = Analysis(
        title, "Subgroup", columns | {INTERACTION: INTERACTION}, frame.attrs["time_unit"]
    )
    table.generic = {key: (f"Events, {key.rpartition(' ')[2]}", x) for key, x in sides.values()}
    table.generic[_DIFFERENCE] = _heading(found, "group minus reference"), f"{first} minus {second}"
    _describe(
        table, frame, found, first, "Each subgroup was fitted alone, and its groups were compared"
    )
    test = methods.name_of_test(frame.attrs["method"], several=True)
    remarks = {x for row in frame.to_dict("records") for x in _remarks(row)}
    may_switch = "remarks" not in frame and frame.attrs["method"] == "welch"
    if may_switch or "interaction by likelihood ratio" in remarks:
        test += _OR + methods.name_of_likelihood_ratio(frame.attrs["method"])
    general = (
        f"Interaction, which is a change in the difference between levels, was tested by {test}. "
        "Nothing was adjusted for the number of subgroups."
    )
    table.notes += [
        general,
        "Events are given out of the subjects, and are those of all follow-up.",
    ]
    # The ranks keep a factor that is called "Overall" apart from the overall row.
    ranks = {x: k for k, x in enumerate(dict.fromkeys(x for x, _ in frame.index))}
    within: dict[str, list[str]] = {}
    for (factor, level), x, values in zip(
        frame.index, found.numbers, frame.to_dict("records"), strict=True
    ):
        overall, rank = factor == "overall", ranks[factor]
        part = "overall" if overall else f"{factor} = {level}"
        row = table.row("Overall", rank=rank) if overall else table.row(factor, str(level), rank)
        row.notes = _footnotes(frame, values)
        for side, (key, group) in sides.items():
            events, size = values[f"events_{side}"], values[f"size_{side}"]
            for quantity, count in (("subjects", size), ("events", events)):
                number = Number(quantity, math.nan, group, None, count, part=part)
                table.put(row, key, number, f"{events:,} of {size:,}")
        table.put(row, _DIFFERENCE, x._replace(part=part), cell(found, x))
        if overall:
            table.results.append(
                f"Overall, the difference in {found.name} ({x.direction}) was {stated(found, x)}."
            )
            continue
        table.row(factor, rank=rank).notes += [
            OF_FACTORS[y] for y in _remarks(values) if y in OF_FACTORS
        ]
        if x.is_known:
            clause = f"{stated(found, x._replace(p_value=math.nan))} for {level}"
            within.setdefault(factor, []).append(clause)
    for factor, levels in within.items():
        p_value = frame.loc[factor, "interaction_p_value"].iloc[0]
        table.row(factor, rank=ranks[factor]).cells[INTERACTION] = p_text(p_value)
        number = Number("interaction", found.numbers[0].time, first, second, math.nan)
        table.numbers.append(number._replace(p_value=p_value, part=factor))
        tested = "" if math.isnan(p_value) else f" (interaction {p_clause(p_value)})"
        table.results.append(f"By {factor}{tested}, {first} minus {second} was {and_list(levels)}.")
    return _finish(table, frame, found, general)


def _tests(frame: pd.DataFrame) -> Analysis:
    titles = frame.attrs["group_titles"]
    found = _differences(frame, "difference", [(titles[0], titles[1])] * len(frame))
    columns = {_DIFFERENCE: _heading(found, found.numbers[0].direction), "Statistic": "Statistic"}
    groups = and_list(titles) if len(titles) <= MOST_LISTED else f"{len(titles):,} groups"
    table = Analysis(f"Tests of {groups}", "Test", columns, frame.attrs["time_unit"])
    compared = "The Theta test and its unweighted form compared the groups"
    _describe(table, frame, found, titles[0], compared, several=len(titles) > 2)
    table.notes.insert(
        0, f"{compared} by the {found.name}. The notes without a number are about the first."
    )
    said, ranked = [], []
    for name, x, values in zip(frame.index, found.numbers, frame.to_dict("records"), strict=True):
        row, test = table.row(name), Number("statistic", x.time, None, None, values["statistic"])
        row.notes = _footnotes(frame, values)
        ranked += [name] * (_is_rank_test(values) and test.is_known)
        if x.is_known:
            # A difference over its standard error has the sign of the difference.
            test = test._replace(estimate=math.copysign(test.estimate, x.estimate))
            table.put(row, _DIFFERENCE, x._replace(part=name), cell(found, x))
            said.append(f"{name}, a difference ({x.direction}) of {stated(found, x)}")
        elif test.is_known:
            said.append(f"{name}, {p_clause(x.p_value)}")
        text = rounded(test.estimate, 2) if test.is_known else "not computed"
        table.put(row, "Statistic", test._replace(p_value=x.p_value, part=name), text)
    table.results.append(f"The tests gave: {'; '.join(said) or 'no result'}.")
    return _finish(
        table,
        frame,
        found,
        "The rank tests are two-sided and use all the follow-up. They were: "
        f"{', '.join(ranked)}." * bool(ranked),
        "The log-rank test is Mantel's (1966)." * ("Log-rank" in ranked),
        "Gray's test (Gray, 1988) compares the cumulative incidences." * ("Gray" in ranked),
        "Some were computed by lifelines (Davidson-Pilon, 2019)."
        * ("lifelines" in {*frame["source"]}),
    )
