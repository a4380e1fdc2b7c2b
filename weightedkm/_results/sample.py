"""From checked input to a count table and test options."""

from dataclasses import dataclass
from typing import Any, get_args

import joblib
import numpy as np
import pandas as pd

from weightedkm._cautions import warn_all
from weightedkm._core.counts import CountTable
from weightedkm._core.tabulate import tabulate
from weightedkm._inference.options import Options, refuse_conflicts
from weightedkm._inputs import scalars
from weightedkm._inputs.columns import listing
from weightedkm._inputs.request import Found, Request
from weightedkm._inputs.rows import Provenance, read_rows
from weightedkm._types import Alternative, Label, Method
from weightedkm.exceptions import InsufficientDataError

_METHODS, _ALTERNATIVES = get_args(Method), get_args(Alternative)


@dataclass(frozen=True, eq=False)
class Sample:
    """A count table and where it came from."""

    table: CountTable
    provenance: Provenance

    def require_groups(self, *, exactly_two: bool) -> None:
        """Refuse too few groups for a test, or too many."""
        labels = self.table.group_labels
        if len(labels) == 2 or (len(labels) > 2 and not exactly_two):
            return
        remedy = "Check the filter that selected the data."
        if len(labels) > 2:
            remedy = "Select two, or use ThetaKSampleTest."
        raise InsufficientDataError(
            f"The test needs {'exactly' if exactly_two else 'at least'} two groups, but groups "
            f"has {len(labels):,}: {listing(labels)}. {remedy}"
        )

    def annotate(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Record in a table's ``attrs`` what a printed summary would say of the input."""
        unit = "days" if self.provenance.in_days else None
        frame.attrs = {"rows_omitted": self.provenance.n_omitted, "time_unit": unit}
        return frame

    def group_title(self, group: int) -> str:
        """Name a group for a legend or a sentence. A bare code gets its column's name."""
        return titled(self.table.group_labels[group], self.provenance.group_names, "group")

    def cohort_title(self, cohort: int) -> str:
        """Name a cohort likewise."""
        return titled(self.table.cohort_labels[cohort], self.provenance.cohort_names, "cohort")


def titled(label: Label, names: tuple[Label, ...], kind: str) -> str:
    """Write a label, with its column's name where it would say little alone."""
    parts = label if len(names) > 1 and isinstance(label, tuple) else (label,)
    if (
        len(parts) == 1
        and isinstance(label, int | float)
        and not any(isinstance(x, str) for x in names)
    ):
        return f"{kind} {label}"
    titles = []
    for part, name in zip(parts, names or (None,), strict=True):
        bare = isinstance(part, int | float) or str(part).casefold() in ("yes", "no")
        titles.append(f"{name} = {part}" if bare and isinstance(name, str) else str(part))
    return ", ".join(titles)


def label_index(labels: Any, name: str) -> pd.Index:
    """Make an index that keeps crossed labels as tuples."""
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def read_sample(found: Found, request: Request) -> Sample:
    """Check the columns, raise their warnings, and count the rows."""
    rows = read_rows(found, request)
    warn_all(rows.provenance.cautions)
    table = tabulate(
        rows.time,
        rows.event,
        rows.groups.codes,
        rows.cohorts.codes,
        rows.groups.levels,
        rows.cohorts.levels,
        **rows.extras,
    )
    return Sample(table, rows.provenance)


def read_options(
    sample: Sample,
    *,
    tau: Any,
    method: Method,
    prevalence: Any,
    alpha: Any,
    extrapolate: Any,
    alternative: Alternative = "two-sided",
    tau_grid: Any = None,
    n_resamples: Any = 9999,
    random_state: Any = None,
    n_jobs: Any = None,
) -> Options:
    """Check a test's options, alone and against the data."""
    in_days = sample.provenance.in_days
    scalars.check_choice("method", method, _METHODS)
    scalars.check_choice("alternative", alternative, _ALTERNATIVES)
    if isinstance(tau, str) and tau not in ("adaptive", "cohort"):
        raise ValueError(f"tau is {tau!r}. Give None, a time, 'adaptive' or 'cohort'.")
    if tau is not None and not isinstance(tau, str):
        tau = scalars.read_time("tau", tau, in_days)
    permutes = method == "permutation"
    options = Options(
        tau=tau,
        method=method,
        prevalence=scalars.read_prevalence(prevalence),
        alternative=alternative,
        alpha=scalars.read_probability("alpha", alpha),
        extrapolate=scalars.read_flag("extrapolate", extrapolate),
        tau_grid=None if tau_grid is None else read_grid("tau_grid", tau_grid, in_days),
        n_resamples=scalars.read_count("n_resamples", n_resamples),
        seed=scalars.read_seed(random_state) if permutes else 0,
        n_jobs=read_jobs(n_jobs) if permutes else 1,
    )
    refuse_conflicts(options, sample.table)
    return options


def read_jobs(n_jobs: Any) -> int:
    """Read `n_jobs` as scikit-learn does."""
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs is {n_jobs!r}. Give None, a count, or -1 for every processor.")
    return int(joblib.effective_n_jobs(n_jobs))


def read_grid(name: str, times: Any, in_days: bool) -> Any:
    """Read some horizons, and sort them."""
    grid = np.unique(scalars.read_times(name, times, in_days))
    if not 0 < len(grid) <= 200:
        raise ValueError(f"{name} has {len(grid):,} distinct times. Give from 1 to 200.")
    return grid
