"""Warnings held as values, and raised at the caller's line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

# A warning should point at the user's line, also when these run our code for them.
_CALLERS_TO_SKIP = {"weightedkm", "sklearn", "joblib", "functools", "contextlib"}
_COLLECTED: ContextVar[list["Caution"] | None] = ContextVar("collected", default=None)


class Caution(NamedTuple):
    """A warning held as a value, so that a summary or a table row can repeat it."""

    category: type[Warning]
    # What was found, which a report repeats; and what to do about it, which is for the analyst.
    finding: str
    advice: str = ""

    @property
    def message(self) -> str:
        """The text of the warning."""
        return f"{self.finding} {self.advice}".strip()

    def warn(self) -> None:
        """Raise the warning at the first frame that is the user's."""
        if (found := _COLLECTED.get()) is not None:
            return found.append(self)
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").split(".")[0] in _CALLERS_TO_SKIP:
            frame, level = frame.f_back, level + 1
        warnings.warn(self.message, self.category, stacklevel=level)


def warn_all(cautions: tuple[Caution, ...], already: tuple[Caution, ...] = ()) -> None:
    """Raise the cautions that the user has not already had."""
    for caution in dict.fromkeys(cautions):
        if caution not in already:
            caution.warn()


@contextmanager
def collected() -> Iterator[list[Caution]]:
    """Collect this thread's cautions, and raise none. Warning filters would affect all threads."""
    found: list[Caution] = []
    token = _COLLECTED.set(found)
    try:
        yield found
    finally:
        _COLLECTED.reset(token)
