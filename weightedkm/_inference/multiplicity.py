"""P-values adjusted for multiple tests."""

from typing import Literal, TypeAlias

import numpy as np
from scipy import stats

from weightedkm._types import Floats

Adjustment: TypeAlias = Literal["bh", "holm"]


def adjust(p_values: Floats, adjustment: Adjustment) -> Floats:
    """Apply Benjamini and Hochberg's adjustment or Holm's."""
    if adjustment == "bh":
        return np.array(stats.false_discovery_control(p_values), dtype=float, ndmin=1)
    order = np.argsort(p_values)
    adjusted = np.empty_like(p_values)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)
