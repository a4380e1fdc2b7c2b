"""When two pieces of text are the same value, and which text stands for no value."""

import enum
import functools
import string
import unicodedata
from collections.abc import Iterable
from typing import Any

FLAG_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
# Letters are flags only in these pairs: alone, "F" may be a failure and "T" a transplant.
FLAG_LETTERS = ({"y": "yes", "n": "no"}, {"t": "true", "f": "false"})
# The minus sign, and the full-width point that comes with full-width digits.
_SIGNS = str.maketrans("\u2212\uff0e", "-.")


class Gap(enum.IntEnum):
    """How surely a piece of text marks a missing value."""

    NO = 0
    # An ordinary label, such as "Unknown", but no number, date or flag.
    WORD = 1
    # Missing to some programs and a real label to some people, such as "NA".
    DOUBTFUL = 2
    # What a program writes for a missing value, such as "#N/A".
    MARKER = 3
    BLANK = 4


# Case tells these from the labels "Nan", "Na" and "none". The blanks come from ``astype(str)``.
_EXACT = {
    **dict.fromkeys(["nan", "<NA>"], Gap.BLANK),
    **dict.fromkeys(["NaN", "NaT"], Gap.MARKER),
    **dict.fromkeys(["NA", "None", "null", "NULL"], Gap.DOUBTFUL),
}
_PHRASES = ("not available", "not reported", "not applicable", "not evaluated", "not recorded")
_FOLDED = {
    "": Gap.BLANK,
    **dict.fromkeys(["na", "nan", "nat", "none", "null", "-", "\u2013", "\u2014"], Gap.WORD),
    **dict.fromkeys(["unknown", "unk", "not known", "missing"], Gap.WORD),
    **dict.fromkeys([*_PHRASES, "n.a.", "?", "--"], Gap.DOUBTFUL),
    **dict.fromkeys(
        [
            # SAS and Stata.
            *(f".{letter}" for letter in ["", "_", *string.ascii_lowercase]),
            # Spreadsheets, databases and C libraries.
            *("n/a", "#n/a", "#n/a n/a", "#na", "#null!", "#value!", "#div/0!", "#ref!", "#num!"),
            *("(blank)", "(null)", "\\n", "<na>", "-nan", "1.#ind", "-1.#ind", "1.#qnan"),
            "-1.#qnan",
            # Cancer registries and portals.
            *(f"[{phrase}]" for phrase in [*_PHRASES, "unknown", "discrepancy"]),
            *("'--", "blank(s)"),
        ],
        Gap.MARKER,
    ),
}


def decode(raw: bytes) -> str:
    """Read bytes as UTF-8 or, failing that, as the Western code page of SAS and Stata files."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        try:
            return raw.decode("cp1252")
        except UnicodeDecodeError:
            return raw.decode("latin-1")


def tidy(text: str) -> str:
    """Remove the differences that do not show: in spacing, invisible marks and accents' form."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
        text = "".join([x for x in text if unicodedata.category(x) != "Cf"])
    return " ".join(text.replace("\0", "").split())


@functools.lru_cache(maxsize=1024)
def fold(text: str) -> str:
    """Return one key for every spelling of a word, in any case or width."""
    return tidy(unicodedata.normalize("NFKC", text)).casefold()


def gap(value: Any) -> Gap:
    """Say how surely a value marks a missing one."""
    return _gap_of_text(value) if isinstance(value, str) else Gap.NO


@functools.lru_cache(maxsize=1024)
def _gap_of_text(text: str) -> Gap:
    text = tidy(text)
    return _EXACT.get(text) or _FOLDED.get(text.lower(), Gap.NO)


def any_gap(stripped: Iterable[str]) -> bool:
    """Tell, without a Python step for each, whether some of many texts may mark a missing value."""
    return not _FOLDED.keys().isdisjoint(map(str.lower, stripped))


def whole_as_int(value: Any) -> Any:
    """Return 7 for 7.0, and any other value as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def as_number(value: Any) -> float | None:
    """Read a number, or text that spells one; None for anything else."""
    if isinstance(value, str):
        if "_" in value:  # Python would read "1_0" as 10.
            return None
        value = value if value.isascii() else tidy(value).translate(_SIGNS)
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None
