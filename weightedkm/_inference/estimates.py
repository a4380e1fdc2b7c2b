"""A studentized estimate: the step from a variance to a standard error and its law."""

import math
from dataclasses import dataclass

from weightedkm._core.counts import CountTable
from weightedkm._inference import laws
from weightedkm._types import Alternative, Floats, Interval

# A standard error this small beside the areas themselves is rounding error.
ZERO_ERROR = 1e-12


@dataclass(frozen=True)
class Estimate:
    """An estimate, its standard error and the degrees of freedom of their ratio."""

    value: float
    standard_error: float
    freedom: float = math.inf

    @property
    def statistic(self) -> float:
        """The estimate in standard errors."""
        return self.value / self.standard_error

    def is_degenerate(self, scale: float) -> bool:
        """Tell whether the standard error is 0, given the size of the areas."""
        return not self.standard_error > ZERO_ERROR * scale

    def p_value(self, alternative: Alternative = "two-sided") -> float:
        """Test that the true value is 0."""
        return laws.p_value(self.statistic, self.freedom, alternative)

    def interval(self, alpha: float) -> Interval:
        """Return the two-sided confidence interval."""
        critical = laws.critical_value(alpha, self.freedom)
        return laws.interval(self.value, critical * self.standard_error)


def studentize(table: CountTable, value: float, variances: Floats, *, welch: bool) -> Estimate:
    """Combine what each group adds to the variance, with or without Welch's corrections."""
    if welch:
        variances = variances * laws.welch_factors(table)
    total = float(variances.sum())
    if not welch or total == 0:
        return Estimate(value, math.sqrt(total))
    return Estimate(value, math.sqrt(total), laws.satterthwaite(variances, table.effective_sizes))
