"""Repeat a two-group test within each level of some factors, and test for interaction."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._cautions import Caution, collected, warn_all
from weightedkm._core.estimates import GroupEstimates
from weightedkm._core.prevalence import PrevalenceRule
from weightedkm._fit.parameters import borrow_across_of
from weightedkm._inference.differences import FIRST_MINUS_SECOND
from weightedkm._inference.distributions import contrast
from weightedkm._inference.k_sample import interaction_test
from weightedkm._inference.likelihood_ratio import Proportions
from weightedkm._input.columns import Column, listing, require_aligned
from weightedkm._input.labels import Labels, continuous_cautions, label_cautions, read_labels
from weightedkm._input.measurements import kind_of
from weightedkm._input.request import find_columns
from weightedkm._input.rows import Rows
from weightedkm._limits import MOST_TINY_LEVELS, require_within
from weightedkm._naming import quoted
from weightedkm._report.row_remarks import (
    BY_LIKELIHOOD_RATIO,
    FOOTNOTES,
    LIKELIHOOD_RATIO,
    NOT_ESTIMATED,
    OF_FACTORS,
    Combined,
    joined,
)
from weightedkm._report.wording import extrapolation_note
from weightedkm._results.comparison_fits import TwoSampleFit
from weightedkm._samples.sample import Sample, count_rows, label_index
from weightedkm._types import ColumnLike, FrameLike, Integers
from weightedkm.exceptions import CohortWarning, SmallSampleWarning

# The index of the row of all subjects, and the level of those whose factor is missing.
OVERALL = ("overall", "all")
MISSING = "(missing)"
COLUMNS = [
    *("estimate", "standard_error", "lower", "upper", "p_value", "interaction_p_value"),
    *("size_first", "events_first", "size_second", "events_second"),
    *("first", "second", "tau", "extrapolated", "note"),
]
# Numbers or dates with more distinct values than a forest plot has room for are a measurement.
_MOST_NUMERIC_LEVELS = 20

# By name, each factor's column and its levels as text.
Factors = dict[str, tuple[Column, Labels]]


@dataclass(eq=False)
class Subgroup:
    """A row of the table."""

    level: str
    # By column. What is absent is left blank.
    values: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    # None if the subgroup has no estimate.
    fit: TwoSampleFit | None = None
    # Whether the notes hold a warning, and not only what the user asked for.
    has_caution: bool = False
    # Those that do not come from its fit.
    remarks: list[str] = field(default_factory=list)


def read_factors(by: ColumnLike, frame: FrameLike, *, omit: bool) -> Factors:
    """Code each factor, and refuse or warn of one that is a measurement."""
    if by is None or (isinstance(by, list | tuple) and not by):
        raise ValueError("by is empty. Name the factors that define the subgroups.")
    columns, factors = find_columns("by", by, frame), {}
    require_aligned(columns)
    for position, column in enumerate(columns, start=1):
        name = f"factor {position}" if column.name is None else str(column.name)
        if name in factors or name == OVERALL[0]:
            raise ValueError(
                f"by has a factor {name!r}, and so has another row. Rename or drop it."
            )
        labels = read_labels(column, omit=omit)
        levels = labels.used()
        advice = (
            f"{column.title} has {len(levels):,} distinct values, such as {listing(levels[:3])}, "
            "and each is taken for a subgroup. Cut a measurement into bands first, as with "
            "pandas.cut. If the values are the subgroups, make the column categorical."
        )
        many = len(levels) > _MOST_NUMERIC_LEVELS and column.categories is None
        numeric = column.values.dtype.kind in "iufmM"
        if (many and numeric) or continuous_cautions(column, labels, len(labels.codes)):
            raise ValueError(advice)
        what = f"{column.title}: the number of levels"
        require_within(len(levels), MOST_TINY_LEVELS, what, "Merge the rare ones.")
        # As text or objects, numbers and dates may be codes, such as those of the centres.
        if many and all(map(kind_of, levels)):
            Caution(CohortWarning, advice).warn()
        warn_all(tuple(label_cautions(column, labels)))
        # Where two levels would be written alike, as 1 and "1" are, the text keeps its quotes.
        uses = Counter([*map(str, levels), *[MISSING] * (labels.missing is not None)])
        texts = [repr(x) if uses[str(x)] > 1 else str(x) for x in labels.levels]
        factors[name] = column, replace(labels, levels=texts)
    return factors


@dataclass(frozen=True, eq=False)
class Study:
    """The overall test and its rows, from which each subgroup takes its own."""

    overall: TwoSampleFit
    rows: Rows
    # Fits a copy of the test to some of the rows, with some parameters changed.
    fit_part: Callable[[Rows, Mapping[str, Any]], TwoSampleFit]

    def tabulate(self, factors: Factors) -> pd.DataFrame:
        """Return the table of ``compare_subgroups``, and warn once if a row carries a caution."""
        require_aligned([*self.rows.columns, *(column for column, _ in factors.values())])
        # A subgroup's own cautions go in its note.
        with collected():
            subgroups = {
                (name, subgroup.level): subgroup
                for name, (_, labels) in factors.items()
                for subgroup in self._compare_levels(labels)
            }
        _warn_once(subgroups)

        overall, sample = self.overall, self.overall.sample
        rows = {OVERALL: _estimated(OVERALL[1], overall), **subgroups}
        shared = dict(zip(("first", "second"), sample.table.group_labels, strict=True))
        shared["tau"] = float(overall.tau)
        combined, records = Combined(sample, overall.options), []
        for x in rows.values():
            remarks = x.remarks
            if (fit := x.fit) is not None:
                # A report repeats the overall row's doubts about the input in full.
                doubts = fit.sample.provenance.cautions * (fit is not overall)
                remarks = combined.add(fit, doubts + fit.cautions) + remarks
            records.append(
                x.values | shared | {"note": " ".join(x.notes), "remarks": joined(remarks)}
            )
        index = pd.MultiIndex.from_tuples(rows, names=["factor", "level"])
        table = sample.annotate(
            pd.DataFrame(records, index, [*COLUMNS, "area_at_stake", "remarks"])
        )
        table.attrs |= combined.attrs() | {
            "group_titles": [sample.group_title(0), sample.group_title(1)],
            "likelihood_ratio": [
                key for key, x in rows.items() if x.fit and x.fit.uses_likelihood_ratio
            ],
        }
        return table

    def _compare_levels(self, factor: Labels) -> list[Subgroup]:
        """Fit each level of a factor, count those who have none, and test for interaction."""
        codes = factor.codes[self.rows.kept].astype(np.intp)
        if factor.missing is not None:
            codes[factor.missing[self.rows.kept]] = -1
        subgroups = [
            self._compare(
                str(factor.levels[code]),
                self.rows.take(codes == code),
                self._prevalence(codes, code),
            )
            for code in np.unique(codes[codes >= 0]).tolist()
        ]
        p_value, remarks, warnings = self._interaction(subgroups, codes)
        for subgroup in subgroups:
            subgroup.notes += [warnings.get(x, OF_FACTORS[x]) for x in remarks]
            subgroup.remarks += remarks
            subgroup.has_caution |= bool(warnings)
        if (codes < 0).any():
            counts = _counts(count_rows(self.rows.take(codes < 0)), self.overall)
            subgroups.append(Subgroup(MISSING, counts, [FOOTNOTES["missing"]], remarks=["missing"]))
        for subgroup in subgroups:
            subgroup.values["interaction_p_value"] = p_value
        return subgroups

    def _compare(self, level: str, part: Rows, changes: dict[str, Any]) -> Subgroup:
        labels, present = self.overall.sample.table.group_labels, part.groups.used()
        if absent := [label for label in labels if label not in present]:
            remark, reason = (
                "one group",
                f"Nobody in this subgroup is in group {quoted(absent[0])}.",
            )
        elif not (part.event == 1).any():
            remark, reason = "no events", "Nobody in this subgroup had the event."
        else:
            changes |= {"tau": float(self.overall.tau), "reference": labels[1]}
            if len(part.provenance.cohort_names) > 1:
                changes["borrow_across"] = borrow_across_of(
                    self.overall.sample, self.overall.options
                )
            try:
                found = _estimated(level, self.fit_part(part, changes))
                found.remarks += ["rescaled"] * ("prevalence" in changes)
                return found
            # The same arguments served for all the rows, so the cause lies in these ones.
            except ValueError as error:
                remark, reason = NOT_ESTIMATED, str(error)
        counts = _counts(count_rows(part), self.overall)
        return Subgroup(
            level, counts, [f"Not estimated. {reason}"], has_caution=True, remarks=[remark]
        )

    def _prevalence(self, codes: Integers, level: int) -> dict[str, PrevalenceRule]:
        """Where a factor is made of whole cohorts, keep only the given weights of a level's own."""
        weights, cohorts = self.overall.options.prevalence, self.rows.cohorts
        if isinstance(weights, str):
            return {}
        keys: Any = cohorts.levels
        if not any(key in weights for key in keys):
            # The weights are for one of several crossed columns.
            keys = max(zip(*keys, strict=True), key=lambda part: sum(x in weights for x in part))
        key_codes = label_index(keys, "cohort").factorize()[0][cohorts.codes]
        if _spans_levels(key_codes, codes):
            return {}
        present = {keys[code] for code in np.unique(cohorts.codes[codes == level])}
        return {"prevalence": {key: x for key, x in weights.items() if key in present}}

    def _interaction(
        self, subgroups: list[Subgroup], codes: Integers
    ) -> tuple[float, list[str], dict[str, str]]:
        """Test that independent differences are equal.

        Return the p-value, the remarks, and the warning for each of those that needs one.
        """
        found = [x.fit for x in subgroups if x.fit is not None]
        if len(found) < 2:
            return np.nan, ["one level"], {"one level": OF_FACTORS["one level"]}
        if "cluster" in self.rows.extras and _spans_levels(self.rows.extras["cluster"], codes):
            warning = (
                "No test of interaction: some clusters have members in several levels, so the "
                "estimates are not independent. For a test that allows for that, fit "
                "ThetaTwoSampleTest with this factor as cohorts=, and call interaction_test."
            )
            return np.nan, ["shared clusters"], {"shared clusters": warning}
        options = self.overall.options
        estimates = (
            contrast(x.comparison.chosen.means, FIRST_MINUS_SECOND, welch=options.welch)
            for x in found
        )
        values, errors, dof = np.array([astuple(x) for x in estimates]).T
        # The errors have had Welch's correction already.
        differences = GroupEstimates(values, errors**2, np.ones(len(found)), dof)
        proportions = Proportions.side_by_side([x.proportions for x in found])
        test, cautions = interaction_test(differences, proportions, options)
        warning = " ".join(f"In the test of interaction: {x.message}" for x in cautions)
        warnings = {"approximate interaction": warning} if cautions else {}
        remarks = [*warnings, *["interaction by likelihood ratio"] * test.likelihood_ratio]
        return (
            test.p_value,
            remarks + ["partial interaction"] * (len(found) < len(subgroups)),
            warnings,
        )


def _spans_levels(units: Integers, codes: Integers) -> bool:
    """Tell whether any cluster or cohort has members in more than one level of a factor."""
    known = codes >= 0
    return bool(pd.Series(codes[known]).groupby(units[known]).nunique().max() > 1)


def _counts(sample: Sample, fit: TwoSampleFit) -> dict[str, Any]:
    """Count the subjects and events in each of a test's groups, of which `sample` may lack one."""
    groups = label_index(fit.sample.table.group_labels, "group")
    counts = sample.group_counts()[["size", "events"]].reindex(groups, fill_value=0)
    names = ("size_first", "events_first", "size_second", "events_second")
    return dict(zip(names, counts.to_numpy().ravel().tolist(), strict=True))


def _estimated(level: str, fit: TwoSampleFit) -> Subgroup:
    """Make the row of a finished test."""
    # Two restricted means cannot differ by more than the horizon. A one-sided end stays open.
    most, ends = fit.model.highest * float(fit.tau), np.array(fit.interval)
    lower, upper = np.where(np.isinf(ends), ends, ends.clip(-most, most))
    values = _counts(fit.sample, fit) | {
        "estimate": fit.difference.value,
        "standard_error": fit.difference.standard_error,
        "lower": lower,
        "upper": upper,
        "p_value": fit.comparison.p_value,
        "extrapolated": fit.extrapolated_share,
        "area_at_stake": fit.area_at_stake,
    }
    cautions = dict.fromkeys(fit.sample.provenance.cautions + fit.cautions)
    notes = [*(x.message for x in cautions), extrapolation_note(fit)]
    notes.append(BY_LIKELIHOOD_RATIO * fit.uses_likelihood_ratio)
    remarks = [LIKELIHOOD_RATIO] * fit.uses_likelihood_ratio
    return Subgroup(level, values, list(filter(None, notes)), fit, bool(cautions), remarks)


def _warn_once(subgroups: Mapping[tuple[str, str], Subgroup]) -> None:
    """Say how many rows have a caution, and quote one: a row without an estimate, if any."""
    if not (warned := {key: x for key, x in subgroups.items() if x.has_caution}):
        return
    blank = [key for key, x in warned.items() if x.fit is None]
    factor, level = first = (blank or list(warned))[0]
    counts = {"could not be estimated": len(blank), "drew a caution": len(warned) - len(blank)}
    found = " and ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    message = (
        f"Of {len(subgroups):,} subgroups, {found}; see the note column. "
        f"For {factor} = {level}: {' '.join(warned[first].notes)}"
    )
    Caution(SmallSampleWarning, message).warn()
