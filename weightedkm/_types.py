"""The type aliases and the constants that every layer shares."""

from collections.abc import Hashable, Iterable
from datetime import timedelta
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]
Label: TypeAlias = Hashable
Interval: TypeAlias = tuple[float, float]

# Rows handled at a time, so that intermediate arrays stay in the processor's cache.
BLOCK = 1 << 16
DAYS_A_YEAR = 365.25

Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
Method: TypeAlias = Literal["welch", "wald", "theorem", "permutation", "bootstrap", "calonesurv"]
Measure: TypeAlias = Literal["survival", "risk_difference", "risk_ratio"]
LikelihoodRatio: TypeAlias = Literal["auto"] | bool
NanPolicy: TypeAlias = Literal["raise", "omit"]
WeightType: TypeAlias = Literal["frequency", "sampling"]
# Whether a horizon may pass the limit of follow-up, and how the curves then go on.
Extrapolate: TypeAlias = Literal[False, "flat", "borrow"]


class WeightsByLabel(Protocol):
    """A mapping or a Series."""

    def items(self) -> Iterable[tuple[Any, Any]]:
        """Return the pairs of label and weight."""


# What the public functions take. A column is its values, or its name in ``data=``.
ColumnLike: TypeAlias = Hashable | ArrayLike | Iterable[Any]
FrameLike: TypeAlias = object
StatusCodes: TypeAlias = Hashable | Iterable[Hashable]
Time: TypeAlias = float | timedelta | np.timedelta64
Times: TypeAlias = Time | ArrayLike | Iterable[Time]
ExtrapolateOption: TypeAlias = Extrapolate | Literal[True]
HorizonRule: TypeAlias = Time | Literal["adaptive", "cohort"] | None
PrevalenceOption: TypeAlias = Literal["observed", "pooled"] | WeightsByLabel
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
# What a summary lists, as pairs of heading and text.
Facts: TypeAlias = tuple[tuple[str, str], ...]
