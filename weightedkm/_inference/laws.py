"""P-values and intervals from Student's t law, which is the normal at infinite freedom."""

import math
from typing import Any

import numpy as np
from scipy import special

from weightedkm._core.counts import CountTable
from weightedkm._types import Alternative, Floats, Interval
from weightedkm.exceptions import InsufficientDataError


def extremeness(statistic: Any, alternative: Alternative) -> Any:
    """Orient a statistic so that larger values favour the alternative."""
    if alternative == "two-sided":
        return abs(statistic)
    return statistic if alternative == "greater" else -statistic


def p_value(statistic: float, freedom: float, alternative: Alternative) -> float:
    """Return the p-value of a studentized statistic."""
    x = -extremeness(statistic, alternative)
    tail = float(special.ndtr(x) if math.isinf(freedom) else special.stdtr(freedom, x))
    return 2 * tail if alternative == "two-sided" else tail


def critical_value(
    alpha: float, freedom: float = math.inf, alternative: Alternative = "two-sided"
) -> float:
    """Return the extremeness at which the p-value is `alpha`."""
    tail = alpha / 2 if alternative == "two-sided" else alpha
    return -float(special.ndtri(tail) if math.isinf(freedom) else special.stdtrit(freedom, tail))


def interval(estimate: float, margin: float, alternative: Alternative = "two-sided") -> Interval:
    """Return the interval that goes with the alternative: a one-sided one is open at one end."""
    return (
        -math.inf if alternative == "less" else estimate - margin,
        math.inf if alternative == "greater" else estimate + margin,
    )


def log_log_interval(survival: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """Carry a margin on the survival scale to the log(-log) scale and back."""
    inside = (survival > 0) & (survival < 1)
    safe = np.where(inside, survival, 0.5)
    with np.errstate(over="ignore"):
        power = np.exp(margin / (-safe * np.log(safe)))
    return np.where(inside, safe**power, survival), np.where(inside, safe ** (1 / power), survival)


def welch_factors(table: CountTable) -> Floats:
    """Return n / (n - 1) for each group."""
    sizes = table.effective_sizes
    if sizes.min() <= 1:
        raise InsufficientDataError(
            f"Group {table.group_labels[int(sizes.argmin())]!r} has one subject, so its variance "
            "cannot be estimated. A test needs at least two subjects in each group."
        )
    return sizes / (sizes - 1)


def satterthwaite(variances: Floats, sizes: Floats) -> float:
    """Return the Welch-Satterthwaite degrees of freedom of a sum of variances."""
    shares = variances / variances.sum()
    return 1 / float(shares @ (shares / (sizes - 1)))
