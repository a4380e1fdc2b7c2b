"""What became of each subject: the event, a competing event, or censoring. No coding is guessed."""

import functools
import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from weightedkm import _limits
from weightedkm._cautions import Caution
from weightedkm._input.columns import Column, listing, plain, rows_with
from weightedkm._input.encoding import count_codes
from weightedkm._input.text import FLAG_LETTERS, FLAG_WORDS, Gap, as_number, fold, gap, whole_as_int
from weightedkm._types import Array, Flags, Label
from weightedkm.exceptions import CodingWarning

# As `competing_value`, lifelines' convention: 0 is censoring, and every other code competes.
OTHER_CODES = object()
# "cens" and "censor" are absent: in many published data sets they are 1 for an event.
_CENSORING_NAME = re.compile(
    r"cnsr|(?<!un)(?<!not)(?<!non)censored|^iscens|censoring|censor(flag|fl$|ind)"
    r"|^(is|still)?(alive|living|survived|eventfree)$"
)
_IF_COMPETING = (
    "is a competing event, one that rules out the event of interest, name it with "
    "competing_value=, in a test or in WeightedAalenJohansenFitter: counting it as censored "
    "overstates the risk. For net survival, list every cause of death in event_value."
)

# Status values by their `_key`, each in one of the user's spellings.
_Values = dict[Any, Any]


@dataclass(frozen=True, eq=False)
class Events:
    """The outcome of each row."""

    # 0 for censoring, 1 for the event, and from 2 each competing cause. Bool without such causes.
    status: Array
    missing: Flags | None = None
    # In a competing-risks analysis: the user's name for status 1, 2 and so on.
    causes: tuple[Any, ...] = ()
    cautions: tuple[Caution, ...] = ()
    # The text, other than blanks, that was read as missing.
    markers: tuple[str, ...] = ()
    # When the user named the event: each row's code, and the value of each code that is censored.
    codes: Array | None = None
    censored: dict[int, Any] = field(default_factory=dict)

    def censored_text(self, kept: Any, subjects: Array | None) -> str | None:
        """Say which values counted as censored, and for how many subjects."""
        if self.codes is None or not self.censored:
            return None
        counts = count_codes(self.codes[kept], max(self.censored) + 1, subjects).tolist()
        totals = Counter[Any]()
        for code, value in self.censored.items():
            totals[value] += counts[code]
        commonest = (+totals).most_common()
        parts = [f"{whole_as_int(value)!r} ({total:,.0f})" for value, total in commonest[:10]]
        if others := commonest[10:]:
            parts.append(f"{len(others):,} other values ({sum(n for _, n in others):,.0f})")
        return ", ".join(parts) or None


def read_events(
    column: Column, event_value: Any, competing_value: Any = None, *, omit: bool = False
) -> Events:
    """Read a status column. `omit` says that rows with a missing value will be dropped."""
    cautions = []
    if event_value is None and _marks_censoring(column.name):
        cautions.append(
            Caution(
                CodingWarning,
                f"{column.title} is read as 1 or true for an event, but its name says that it "
                "marks censoring, as CDISC's CNSR does.",
                "If so, pass event_value=0, or the value that marks an event. If not, pass "
                "event_value=1.",
            )
        )
    values, plain_flags = column.values, event_value is None and competing_value is None
    if plain_flags and isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        flags = values.astype(bool, copy=False)
        if flags is values or (flags == values).all():
            return Events(flags, cautions=tuple(cautions))

    swapped = "Check the order: durations come first, then events."
    codes, distinct = column.distinct(_limits.MOST_STATUSES, swapped)
    events, causes = _named_values(event_value, competing_value)
    named = {*events, *causes}
    keys = [_key(value) for value in distinct]
    markers = _markers(distinct, keys, named, flags=event_value is None)
    # A cause of death is "NA" for the living, so a marker is missing only if the user says so.
    if omit or event_value is None or competing_value is not None:
        keys = [None if x in markers else key for x, key in zip(distinct, keys, strict=True)]
    elif markers:
        cautions.append(
            Caution(
                CodingWarning,
                f"{column.title} has {listing(sorted(markers))}, which is counted as censored but "
                "may mark an unknown status.",
                "If so, pass nan_policy='omit' to drop those rows. If it means that nothing "
                "happened, replace it with the value that says so.",
            )
        )
    if event_value is None:
        keys = _with_letters_as_flags(keys, named)
    found: _Values = {}
    for value, key in sorted(zip(distinct, keys, strict=True), key=lambda pair: str(pair[0])):
        if key is not None:
            found.setdefault(key, value)
    if event_value is None:
        _require_flags(column, codes, keys, {0, None, *named}, found)

    competing = {key: x for key, x in causes.items() if key in found}
    if competing_value is OTHER_CODES:
        numbers = {key: x for key, x in found.items() if isinstance(key, float)}
        competing = {key: x for key, x in numbers.items() if key != 0 and key not in events}
    status_of = dict.fromkeys(events, 1) | {key: k for k, key in enumerate(competing, start=2)}
    censored = {key: x for key, x in found.items() if key not in status_of}

    # A cause may be absent from a subgroup. But if two values are left over, one may be that cause.
    may_be_absent = competing_value is not None and len(censored) <= 1
    if event_value is not None:
        cautions += _check_present(column, "event_value", events, found, may_be_absent)
    cautions += _check_present(column, "competing_value", causes, found, may_be_absent)
    if competing_value is OTHER_CODES:
        cautions += _check_numeric_codes(column, competing, censored)
    elif causes or competing_value is None:
        unmarked = {key: x for key, x in censored.items() if x not in markers}
        cautions += _check_censored(column, unmarked, events, competing=bool(causes))

    kind = np.min_scalar_type(len(status_of)) if competing else np.dtype(bool)
    status = np.array([status_of.get(key, 0) for key in keys] + [0], dtype=kind).take(codes)
    missing = None
    if None in keys or codes.min() < 0:
        missing = rows_with(codes, [key is None for key in keys]) | (codes < 0)
    names = list(events.values())
    event_name = names[0] if len(names) == 1 else " or ".join(map(str, names))
    return Events(
        status,
        missing,
        () if competing_value is None else (event_name, *competing.values()),
        tuple(cautions),
        tuple(x for x, key in zip(distinct, keys, strict=True) if key is None and x in markers),
        None if plain_flags else codes,
        {code: censored[key] for code, key in enumerate(keys) if key in censored},
    )


def _named_values(event_value: Any, competing_value: Any) -> tuple[_Values, _Values]:
    """Return the values that the user named as the event, and as competing events."""
    listed = competing_value is not None and competing_value is not OTHER_CODES
    events = {_key(x): x for x in _as_list(1 if event_value is None else event_value)}
    causes = {_key(x): x for x in _as_list(competing_value if listed else [])}
    if not events:
        raise ValueError("event_value is empty. Give the value that marks an event.")
    if both := [x for key, x in causes.items() if key in events]:
        raise ValueError(
            f"{both[0]!r} marks both the event and a competing event. Take it out of "
            "event_value or of competing_value."
        )
    return events, causes


@functools.lru_cache(maxsize=256)
def _marks_censoring(name: Label) -> bool:
    letters = re.sub(r"[\W_]", "", fold(name)) if isinstance(name, str) else ""
    return _CENSORING_NAME.search(letters) is not None


def _markers(distinct: list[Any], keys: list[Any], named: set[Any], *, flags: bool) -> set[str]:
    """Return the text that marks a missing status, unless the user named it as an outcome."""
    pairs = zip(distinct, keys, strict=True)
    found = {x: key for x, key in pairs if key is not None and key not in named and gap(x)}
    # Among other words, these two say that nothing happened.
    if not flags and any(isinstance(key, str) for key in set(keys) - set(found.values())):
        return {x for x, key in found.items() if key not in ("none", "-")}
    return set(found)


def _with_letters_as_flags(keys: list[Any], named: set[Any]) -> list[Any]:
    words = {key for key in keys if isinstance(key, str) and key not in named}
    if any(words <= letters.keys() for letters in FLAG_LETTERS):
        return [_as_flag(key) if key in words else key for key in keys]
    return keys


def _as_flag(key: Any) -> Any:
    return next((FLAG_WORDS[pair[key]] for pair in FLAG_LETTERS if key in pair), key)


def _require_flags(
    column: Column, codes: Array, keys: list[Any], allowed: set[Any], found: _Values
) -> None:
    if not any(unknown := [key not in allowed for key in keys]):
        return
    remedy = f"The values are {_listed(found)}. Say which one marks an event with event_value=."
    if _marks_censoring(column.name):
        remedy += " In a censoring flag, such as CDISC's CNSR, that is event_value=0."
    elif len(found) > 2:
        remedy += f" If one of the others {_IF_COMPETING}"
    problem = "a value that is not 0/1, true/false or yes/no"
    raise column.error(rows_with(codes, unknown), problem, remedy)


def _check_present(
    column: Column, argument: str, named: _Values, found: _Values, may_be_absent: bool
) -> list[Caution]:
    """Warn of, or refuse, a named status that no row has and no category declares."""
    absent = [key for key in named if key not in found]
    declared = set(map(_key, column.categories or ())) if absent else set()
    if not (absent := [named[key] for key in absent if key is None or key not in declared]):
        return []
    problem = f"{argument}={absent[0]!r} matches no row of {column.title}"
    problem += f", whose values are {_listed(found)}."
    declare = "make the column a categorical that has this level"
    if not may_be_absent:
        raise ValueError(f"{problem} Pass one of those. If nobody had that event, {declare}.")
    return [
        Caution(
            CodingWarning,
            f"{problem} Nobody is counted as having that event.",
            f"To confirm that, {declare}.",
        )
    ]


def _check_numeric_codes(column: Column, competing: _Values, censored: _Values) -> list[Caution]:
    """Check that lifelines' convention can apply: 0 is censored, and other numbers compete."""
    if set(censored) - {0}:
        raise ValueError(
            f"Besides the event, {column.title} has the values {_listed(competing | censored)}. "
            "Say which are competing events with competing_value=, or pass [] if none is. The "
            "others count as censored."
        )
    if censored or not competing:
        return []
    return [
        Caution(
            CodingWarning,
            f"{column.title} has no 0, so nobody is counted as censored, and every value besides "
            f"the event as competing: {_listed(competing)}.",
            "If one of them means censored, list only the others in competing_value=, or pass [] "
            "if there are none.",
        )
    ]


def _check_censored(
    column: Column, censored: _Values, events: _Values, *, competing: bool
) -> list[Caution]:
    """Warn if some of the values that count as censored may mean something else."""
    if alike := [x for key, x in censored.items() if any(_alike(key, event) for event in events)]:
        return [
            Caution(
                CodingWarning,
                f"{column.title} has {listing(alike)}, which is counted as censored, beside the "
                f"event {_listed(events)}.",
                "If they mean the same, list both in event_value.",
            )
        ]
    # In a censoring flag, each value above 0 is a reason for censoring.
    reasons = set(map(_as_flag, events)) == {0} and _marks_censoring(column.name)
    if len(set(map(_as_flag, censored))) > 1 and not reasons:
        remedy = "is a competing event, add it to competing_value." if competing else _IF_COMPETING
        return [
            Caution(
                CodingWarning,
                f"{column.title} has several values that are all counted as censored: "
                f"{listing([whole_as_int(x) for x in censored.values()])}.",
                f"If one of them {remedy} If they all mean censored, recode them as one value.",
            )
        ]
    if "None" in censored.values() and not competing:
        return [
            Caution(
                CodingWarning,
                f"{column.title} has 'None', which is counted as censored, though some programs "
                "write it for a missing value.",
                "Replace it with a word that says which it is.",
            )
        ]
    return []


def _alike(key: Any, event: Any) -> bool:
    """Tell "Y" beside "Yes", or "Dead." beside "Dead". Two letters may be other words."""
    letter_and_word = _as_flag(key) == _as_flag(event) and float in (type(key), type(event))
    return letter_and_word or key == f"{event}."


def _listed(values: _Values) -> str:
    return listing(list(values.values()))


def _as_list(given: Any) -> list[Any]:
    """Read one status value, or several in any container."""
    if isinstance(given, range):
        what, most = "The number of status values named", _limits.MOST_STATUSES
        _limits.require_within(len(given), most, what, "List only values that occur.")
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        given = [given]
    elif isinstance(given, np.ndarray):
        given = given.ravel()
    return [plain(value.as_py() if hasattr(value, "as_py") else value) for value in given]


def _key(value: Any) -> Any:
    """Return one key for all the spellings of a value, or None if it is blank."""
    if isinstance(value, str):
        if gap(value) == Gap.BLANK:
            return None
        if (value := fold(value)) in FLAG_WORDS:
            return FLAG_WORDS[value]
    number = as_number(value)
    if number is None:
        return value
    return None if math.isnan(number) else number
