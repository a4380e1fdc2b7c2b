"""The options of a test, and the combinations of them that have a right answer."""

from dataclasses import dataclass
from typing import Literal

from weightedkm._core.counts import CountTable
from weightedkm._core.horizon import cohort_limits, entry_cautions
from weightedkm._core.interface import Horizon, Model
from weightedkm._core.prevalence import PrevalenceRule
from weightedkm._core.thin_tails import MIN_AT_RISK
from weightedkm._limits import MOST_GROUPS, MOST_RESAMPLED, MOST_RESAMPLES, MOST_RESAMPLING
from weightedkm._types import Alternative, Extrapolate, Floats, LikelihoodRatio, Method

RESAMPLING = ("permutation", "bootstrap")


@dataclass(frozen=True, eq=False)
class Options:
    """Checked options, with times as numbers."""

    tau: float | Literal["adaptive", "cohort"] | None = None
    method: Method = "welch"
    prevalence: PrevalenceRule = "observed"
    alternative: Alternative = "two-sided"
    alpha: float = 0.05
    extrapolate: Extrapolate = False
    tau_grid: Floats | None = None
    n_resamples: int = 9999
    seed: int = 0
    n_jobs: int = 1
    min_at_risk: int = MIN_AT_RISK
    likelihood_ratio: LikelihoodRatio = "auto"
    # False in a fit that was stored before there was an exposed size, and so took head counts.
    exposed_size: bool = True
    # The position of the cohorts' column that is borrowed across, or None for all of them.
    borrow_across: int | None = None
    # `random_state`, if it was a number that a reader could pass again.
    given_seed: int | None = None

    @property
    def welch(self) -> bool:
        """Whether variances get Welch's correction. They do in the tables of a resampling test."""
        return self.method != "wald"

    @property
    def may_switch(self) -> bool:
        """Whether the likelihood ratio is to be used where events are few."""
        return self.method == "welch" if self.likelihood_ratio == "auto" else self.likelihood_ratio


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
            "only. Use method='welch', 'wald', 'permutation' or 'bootstrap'."
        )
    if method in ("welch", "wald"):
        return
    if options.likelihood_ratio is True:
        raise ValueError(
            f"likelihood_ratio=True and method={method!r} are two ways to get a p-value. Drop one: "
            "the likelihood ratio goes with method='welch'."
        )
    feature = beyond_counts(table)
    if method not in RESAMPLING and table.competing is not None:
        feature = "competing events"
    if method == "theorem" and options.extrapolate == "borrow":
        feature = "borrowing"
    if feature:
        reason = "its variance was derived without"
        if method in RESAMPLING:
            reason = "subjects are resampled as counts at each time, which cannot carry"
        raise ValueError(
            f"method={method!r} is not available here: {reason} {feature}. "
            "Use method='welch' or 'wald'."
        )
    if method in RESAMPLING:
        _refuse_long_resampling(options, int(table.group_sizes.sum()))


def beyond_counts(table: CountTable) -> str | None:
    """Name what keeps the subjects from being resampled, if anything does."""
    if table.clustered:
        return "clusters"
    if table.entered is not None:
        return "delayed entry"
    return "sampling weights" if table.has_sampling_weights else None


def _refuse_long_resampling(options: Options, n_subjects: int) -> None:
    if n_subjects > MOST_RESAMPLED:
        raise ValueError(
            f"method={options.method!r} handles up to {MOST_RESAMPLED:,} subjects, and "
            f"these data have {n_subjects:,}. Use method='welch', which is meant for large samples."
        )
    horizons = 10 if options.tau == "adaptive" else 1
    horizons = horizons if options.tau_grid is None else len(options.tau_grid)
    most = min(MOST_RESAMPLES, MOST_RESAMPLING // (n_subjects * horizons))
    if options.n_resamples > most:
        raise ValueError(
            f"n_resamples is {options.n_resamples:,}, and the limit for {n_subjects:,} subjects is "
            f"{most:,}. The default of 9,999 gives a p-value near 0.05 to within 0.005."
        )


def refuse_for_many_groups(options: Options, table: CountTable) -> None:
    """Raise for what the global test of several groups does not cover."""
    if options.method not in ("welch", "wald"):
        raise ValueError(
            f"method is {options.method!r}, but the global test has only 'welch' and 'wald'. "
            "The other methods compare two groups: use ThetaTwoSampleTest for a pair."
        )
    if options.tau == "adaptive":
        raise ValueError(
            "tau='adaptive' picks the horizon that best parts two curves, and several groups need "
            "one common horizon. Give a number, or use ThetaTwoSampleTest for a pair."
        )
    if options.alternative != "two-sided":
        raise ValueError(
            "A test of several groups has no direction. Drop alternative, or select two groups."
        )
    if (n_groups := len(table.group_labels)) > MOST_GROUPS:
        raise ValueError(
            f"groups has {n_groups:,} levels, and the limit for comparing every pair is "
            f"{MOST_GROUPS:,}. Is it an ID column or a measurement? To test many levels one at a "
            "time, use screen."
        )


def settle_horizon(model: Model, options: Options) -> Horizon:
    """Return a test's horizon or, if it is adaptive, the longest of them."""
    tau, groups = options.tau, range(len(model.table.group_labels))
    if tau == "cohort":
        cells = model.cohort_curves("tau='cohort'").cells
        limits = cohort_limits(cells)
        cautions = entry_cautions(cells, model.counted, limits)
        return Horizon(limits, "each cohort's own limit", cautions=cautions)
    if tau == "adaptive":
        tau = None if options.tau_grid is None else float(options.tau_grid[-1])
    return model.horizon(groups, tau, options.extrapolate)
