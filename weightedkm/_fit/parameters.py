"""From the user's parameters to checked test options."""

import inspect
from collections.abc import Hashable, Mapping
from typing import Any, get_args

import joblib
import numpy as np

from weightedkm._core.strata import most_unobserved_column
from weightedkm._core.thin_tails import MIN_AT_RISK
from weightedkm._inference.options import RESAMPLING, Options, refuse_conflicts
from weightedkm._input import scalars
from weightedkm._input.columns import column_position, listing
from weightedkm._input.numbers import TimeUnit
from weightedkm._limits import MOST_HORIZONS
from weightedkm._samples.sample import Sample
from weightedkm._types import (
    Alternative,
    Extrapolate,
    Floats,
    HorizonRule,
    Label,
    LikelihoodRatio,
    Method,
    PrevalenceOption,
    Seed,
    Times,
)

_METHODS, _ALTERNATIVES = get_args(Method), get_args(Alternative)
# The values of `borrow_across` that name no column.
_RULES = ("auto", "all")


def read_options(
    sample: Sample,
    *,
    tau: HorizonRule = None,
    method: Method = "welch",
    prevalence: PrevalenceOption = "observed",
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    extrapolate: bool | str = False,
    min_at_risk: int = MIN_AT_RISK,
    tau_grid: Times | None = None,
    n_resamples: int = 9999,
    random_state: Seed = None,
    n_jobs: int | None = None,
    likelihood_ratio: LikelihoodRatio = "auto",
    borrow_across: Label = "auto",
) -> Options:
    """Check an estimator's parameters, each alone and against the data."""
    scalars.check_choice("method", method, _METHODS)
    scalars.check_choice("alternative", alternative, _ALTERNATIVES)
    if isinstance(tau, str) and tau not in ("adaptive", "cohort"):
        raise ValueError(f"tau is {tau!r}. Give None, a time, 'adaptive' or 'cohort'.")
    resamples = method in RESAMPLING
    options = Options(
        tau=tau
        if tau is None or isinstance(tau, str)
        else scalars.read_time("tau", tau, sample.unit),
        method=method,
        prevalence=scalars.read_prevalence(prevalence, sample.table.cohort_labels),
        alternative=alternative,
        alpha=scalars.read_probability("alpha", alpha),
        extrapolate=read_extrapolate(extrapolate),
        tau_grid=None if tau_grid is None else read_grid("tau_grid", tau_grid, sample.unit),
        n_resamples=scalars.read_count("n_resamples", n_resamples),
        seed=scalars.read_seed(random_state) if resamples else 0,
        n_jobs=read_jobs(n_jobs) if resamples else 1,
        min_at_risk=scalars.read_count("min_at_risk", min_at_risk),
        likelihood_ratio=read_likelihood_ratio(likelihood_ratio),
        borrow_across=read_borrow_across(borrow_across, sample),
        given_seed=scalars.given_seed(random_state) if resamples else None,
    )
    refuse_conflicts(options, sample.table)
    return options


_OPTIONS = frozenset(inspect.signature(read_options).parameters) - {"sample"}


def options_among(sample: Sample, parameters: Mapping[str, Any]) -> Options:
    """Read those of a test's parameters, or of a function's ``locals()``, that are options."""
    return read_options(sample, **{x: parameters[x] for x in parameters.keys() & _OPTIONS})


def read_extrapolate(value: Any) -> Extrapolate:
    """Read `extrapolate`, in which True means "flat"."""
    if isinstance(value, bool | np.bool_):
        return "flat" if value else False
    if isinstance(value, str) and value in ("borrow", "flat"):
        return "borrow" if value == "borrow" else "flat"
    raise ValueError(f"extrapolate is {value!r}. Give False, 'borrow' or 'flat' (also True).")


def read_borrow_across(value: Any, sample: Sample) -> int | None:
    """Return the position of a column among those of the cohorts, or None for all of them.

    As for `group_col`, a name comes before a position, and after ``fit(X, y)`` that is one in X.
    """
    names = sample.provenance.cohort_names
    if isinstance(value, str) and value in _RULES:
        chooses = value == "auto" and len(names) > 1
        return most_unobserved_column(sample.table, len(names)) if chooses else None
    columns, position = sample.provenance.feature_names or names, None
    if isinstance(value, Hashable) and not isinstance(value, bool | np.bool_ | None):
        position = column_position(value, columns)
    if position is None or columns[position] not in names:
        known = [k if name is None else name for k, name in enumerate(names)]
        have = f"whose columns are {listing(known)}" if known else "as none were given"
        raise ValueError(
            f"borrow_across={value!r} is not one column of the cohorts, {have}. Give the name or "
            "position of the one that marks the time of entry, or 'auto' or 'all'."
        )
    if len(names) == 1:
        return None
    return position if len(columns) == len(names) else names.index(columns[position])


def borrow_across_of(sample: Sample, options: Options) -> Label:
    """Return the value of `borrow_across` that repeats a fit's choice."""
    if (position := options.borrow_across) is None:
        return "all"
    name, features = sample.provenance.cohort_names[position], sample.provenance.feature_names
    if name is None or name in _RULES:
        return position if features is None else features.index(name)
    return name


def read_likelihood_ratio(value: Any) -> LikelihoodRatio:
    """Read `likelihood_ratio`."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "auto":
        return "auto"
    raise ValueError(f"likelihood_ratio is {value!r}. Give 'auto', True or False.")


def read_jobs(n_jobs: Any) -> int:
    """Read `n_jobs` as scikit-learn does."""
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs is {n_jobs!r}. Give None, a count, or -1 for every processor.")
    return int(joblib.effective_n_jobs(n_jobs))


def read_grid(name: str, times: Any, unit: TimeUnit) -> Floats:
    """Read some horizons, and sort them."""
    grid = np.unique(scalars.read_times(name, times, unit))
    if not 0 < len(grid) <= MOST_HORIZONS:
        raise ValueError(
            f"{name} has {len(grid):,} distinct times. Give from 1 to {MOST_HORIZONS}."
        )
    return grid
