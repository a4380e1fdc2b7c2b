"""The options of a test, and the combinations of them that have a right answer."""

from dataclasses import dataclass
from typing import Literal

from weightedkm._core.counts import CountTable
from weightedkm._core.prevalence import PrevalenceRule
from weightedkm._types import Alternative, Floats, Method


@dataclass(frozen=True, eq=False)
class Options:
    """Checked options, with times as numbers."""

    tau: float | Literal["adaptive", "cohort"] | None = None
    method: Method = "welch"
    prevalence: PrevalenceRule = "observed"
    alternative: Alternative = "two-sided"
    alpha: float = 0.05
    extrapolate: bool = False
    tau_grid: Floats | None = None
    n_resamples: int = 9999
    seed: int = 0
    n_jobs: int = 1


def refuse_conflicts(options: Options, table: CountTable) -> None:
    """Raise for a combination of options and data that the method does not cover."""
    method, shared = options.method, options.prevalence != "observed"
    if method == "calonesurv" and (options.tau is not None or shared or options.extrapolate):
        raise ValueError(
            "method='calonesurv' repeats the R package, which has its own horizon and uses the "
            "observed prevalences. Drop tau, prevalence and extrapolate, or use method='welch'."
        )
    if options.tau == "cohort" and not shared:
        raise ValueError(
            "tau='cohort' needs shared weights: otherwise a different cohort mix alone would look "
            "like an effect. Pass prevalence='pooled' or a mapping."
        )
    if options.tau_grid is not None and options.tau != "adaptive":
        raise ValueError("tau_grid lists the horizons for tau='adaptive'. Set that, or drop it.")
    if method == "theorem" and (shared or options.tau == "adaptive"):
        raise ValueError(
            "method='theorem' gives the variance for the observed prevalences at one horizon "
            "only. Use method='welch', 'wald' or 'permutation'."
        )
    if method in ("welch", "wald"):
        return
    if table.entered is not None or table.has_sampling_weights:
        feature = "delayed entry" if table.entered is not None else "sampling weights"
        reason = (
            "subjects are exchanged as counts at each time, which cannot carry"
            if method == "permutation"
            else "its variance was derived without"
        )
        raise ValueError(
            f"method={method!r} is not available here: {reason} {feature}. "
            "Use method='welch' or 'wald'."
        )
