"""The net survival of each cell (Pohar Perme, Stare and Esteve, 2012), as a `Model`.

Each subject has the weight w_i(t), one over their expected survival in the general population. On
day t, W is the sum of w_i(t) over those at risk, W' the sum of their w_i(t - 1), and D the sum of
w_i(t) over those who die. Then

    S(t) = S(t - 1) (W - D) / W'        h_t = (sum of w_i(t)^2 over those who die) / (W (W - D))

and h_t takes the place of Greenwood's term. Everything else is as for Kaplan-Meier curves. See
"Net survival" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import betaincinv

from weightedkm._cautions import Caution
from weightedkm._core.cohort_model import CohortModel
from weightedkm._core.counts import CountTable
from weightedkm._core.estimates import Curve
from weightedkm._core.interface import Horizon
from weightedkm._core.kaplan_meier import CellCurves, cell_curves, divide_or_zero
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._limits import BYTES_A_CELL_DAY, require_memory
from weightedkm._naming import quoted, time_text
from weightedkm._step_function import StepFunction
from weightedkm._ties import just_after
from weightedkm._types import Extrapolate, Floats, Integers, Label
from weightedkm.exceptions import (
    CodingWarning,
    CohortWarning,
    InsufficientDataError,
    SmallSampleWarning,
)

# The sums that are kept for each cell and day: W, W', D, and the sums of w^2 over those who die, of
# w^2 over those at risk, and of their population hazard a day.
AT_RISK, DAY_BEFORE, DEATHS, DEATH_SQUARES, SQUARES, HAZARD = range(6)
# A cell's weights are warned of once they leave fewer in effect than this, and under this share.
# docs/net-survival.md has the coverage of the intervals that these thresholds leave unwarned.
_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE = 20, 0.5
# With fewer degrees of freedom than this, a normal 95% interval covers under 93%. In samples from
# colrec, 30 warns far more often and leaves the unwarned intervals no better.
_FEWEST_DOF = 15
# With fewer deaths than this, the lower limit from the log scale is too often above the truth.
FEW_DEATHS = 20
# Subjects who are healthier than the population pass 1 by a few points: flchain's reach 1.04.
_HIGHEST_LIKELY = 1.05
FEWER_CELL_DAYS = (
    "Use fewer groups or cohorts, or censor the durations at the last time of interest."
)
_PERIOD_ANALYSIS = (
    "If the patients were diagnosed too recently for that follow-up, use a period analysis: "
    "cohorts_from_dates(period=...), and fit with entry=."
)


@dataclass(frozen=True, eq=False)
class DailySums:
    """What the estimator needs of the subjects. Sums of different subjects add up."""

    # The time of each day from day 0, in the unit of the durations.
    times: Floats
    # By group label and cohort label: an array by measure, from `AT_RISK` to `HAZARD`, and day.
    by_cell: dict[tuple[Label, Label], Floats]

    @cached_property
    def _by_cohort(self) -> dict[Label, Floats]:
        totals: dict[Label, Floats] = {}
        for (_, cohort), sums in self.by_cell.items():
            totals[cohort] = totals[cohort] + sums if cohort in totals else sums
        return totals

    def against_the_rest(self, group: Label, rest: Label) -> DailySums:
        """Keep one group, and pool the others under the label `rest`."""
        by_cell = {}
        for cohort, total in self._by_cohort.items():
            by_cell[group, cohort] = self.by_cell.get((group, cohort), 0 * total)
            by_cell[rest, cohort] = np.maximum(total - by_cell[group, cohort], 0)
        return DailySums(self.times, by_cell)


@dataclass(frozen=True, eq=False)
class NetModel(CohortModel):
    """The weighted average of the cohorts' net survival. Its curves can rise, and pass 1."""

    # Kaplan-Meier curves of `table`, and each cell's daily sums at the rows of its net curve.
    kaplan_meier: CellCurves = field(kw_only=True)
    sums: list[Floats] = field(kw_only=True)
    highest: ClassVar[float] = np.inf
    resamples: ClassVar[bool] = False

    @classmethod
    def of_sums(cls, model: CohortModel, daily: DailySums) -> NetModel:
        """Put net curves in place of a model's Kaplan-Meier curves."""
        counts, plain = model.table, model.observed.cells
        day = daily.times.searchsorted(counts.time)
        # A row for each day from a cell's first entry to its last exit.
        first = day[counts.offsets[:-1]] * (plain.at_risk[counts.offsets[:-1]] == 0)
        spans = [slice(a, b + 1) for a, b in zip(first, day[counts.last_rows], strict=True)]
        offsets = np.cumsum([0, *(x.stop - x.start for x in spans)])
        what = f"The daily net survival curves of {len(spans):,} cells"
        require_memory(BYTES_A_CELL_DAY * int(offsets[-1]), what, FEWER_CELL_DAYS)
        rows = day + counts.to_rows(offsets[:-1] - first)
        table = replace(
            counts,
            offsets=offsets,
            time=np.concatenate([daily.times[x] for x in spans]),
            sums={
                k: np.bincount(rows, x, offsets[-1]).astype(float) for k, x in counts.sums.items()
            },
        )
        cells = zip(counts.group, counts.cohort, spans, strict=True)
        sums = [
            daily.by_cell[counts.group_labels[g], counts.cohort_labels[z]][:, x]
            for g, z, x in cells
        ]
        curves = WeightedCurves(_net_curves(table, sums, plain), model.observed.prevalence, False)
        return cls(
            counts,
            curves,
            model.extrapolate,
            model.min_at_risk,
            model.uncut_until,
            model.seen_alive,
            model.borrow_across,
            kaplan_meier=plain,
            sums=sums,
        )

    @property
    def _kaplan_meier(self) -> CellCurves:
        return self.kaplan_meier

    @cached_property
    def _all_causes(self) -> CohortModel:
        """The model of observed survival, with the same weights and rules."""
        plain = replace(self.observed, cells=self.kaplan_meier)
        rules = self.extrapolate, self.min_at_risk, self.uncut_until, self.seen_alive
        return CohortModel(self.table, plain, *rules, self.borrow_across)

    def followed_curves(self, *, area: bool) -> WeightedCurves:
        """Return the curves of observed survival, since the share lost is measured by deaths."""
        return self._all_causes.followed_curves(area=area)

    def interval(self, estimate: Floats, margin: Floats) -> tuple[Floats, Floats]:
        """Return S exp(+-margin / S): the interval on the log scale, which has no upper bound."""
        factor = np.exp(np.minimum(divide_or_zero(margin, estimate), 700))
        return estimate / factor, estimate * factor

    def lower_limit(self, group: int, curve: Curve, lower: Floats, alpha: float) -> Floats:
        """Lower the limit to the exact binomial one, for as long as deaths are few."""
        counts, cells = self.counts_at_risk(group), self.table.cells_of(group)
        counted_deaths = self.table.events * self.table.to_rows(self.observed.counted_in([group]))
        times = self.table.time[rows := np.flatnonzero(counted_deaths)]
        deaths = np.bincount(curve.times.searchsorted(times), counted_deaths[rows], len(lower))
        few = np.flatnonzero((deaths.cumsum() < FEW_DEATHS) & (curve.times > 0))
        ceiling = self.without_deaths.curve(self.coefficients_of(group))
        # Kish's design effect of the cohorts' weights, which is 1 if they are the observed shares.
        shares, sizes = self.observed.prevalence.weights[cells], self.table.cell_sizes[cells]
        design_effect = (shares**2 / sizes).sum() * sizes.sum()
        at_risk = cell_curves(counts).at_risk[counts.time.searchsorted(curve.times[few])]
        exact = exact_lower_limit(
            curve.estimate[few],
            curve.standard_error[few],
            ceiling.estimate[ceiling.rows_at(curve.times[few])],
            at_risk / design_effect,
            alpha,
        )
        lower[few] = np.fmin(lower[few], exact)
        return lower

    @cached_property
    def without_deaths(self) -> NetModel:
        """The model whose curves leave out the deaths: each cell's is the product of W / W'."""
        cells = self.observed.cells
        heads = cell_curves(cells.table).at_risk
        survival = _product(cells.table, _by_row(self.sums, AT_RISK), self.sums, heads)
        return replace(
            self, observed=replace(self.observed, cells=replace(cells, survival=survival))
        )

    def companion_curves(self, group: int) -> dict[str, StepFunction]:
        """Return observed survival, and expected survival by Ederer's second method (1959).

        The second has, on each day, the mean population hazard of those at risk. Both are averaged
        over the cohorts as net survival is.
        """
        curves, table = self.drawn, self.observed.table
        hazard = divide_or_zero(_by_row(self.sums, HAZARD), cell_curves(table).at_risk)
        expected = replace(self.observed.cells, survival=np.exp(-table.accumulate(np.add, hazard)))
        coefficients = self.coefficients_of(group)
        first = self._all_causes.curve(coefficients)
        second = replace(curves, cells=expected).contrast(coefficients)
        return {
            "observed": StepFunction(first.times, first.estimate, 1.0),
            "expected": StepFunction(second.times, second.estimate(), 1.0),
        }

    def horizon(
        self, groups: Sequence[int], tau: float | None, extrapolate: Extrapolate, name: str = "tau"
    ) -> Horizon:
        """Also warn if the default horizon, being the latest possible, rests on a few subjects."""
        try:
            found = super().horizon(groups, tau, extrapolate, name)
        except InsufficientDataError as error:
            if self.table.entered is not None:
                raise
            raise InsufficientDataError(f"{error} {_PERIOD_ANALYSIS}") from None
        unstable = self.value_cautions(groups, float(found.tau)) if tau is None else ()
        return replace(found, cautions=found.cautions + self.prevalence_cautions(groups) + unstable)

    def prevalence_cautions(self, groups: Sequence[int]) -> tuple[Caution, ...]:
        """Warn where the cohorts' weights do not suit the data."""
        table, prevalence = self.table, self.observed.prevalence
        if prevalence.kind == "observed":
            message = (
                "With entry=, the observed prevalences are the cohorts' shares among those who "
                "lived to enter, so a cohort that dies early counts for too little."
            )
            of_survivors = table.entered is not None and len(table.cohort_labels) > 1
            return (
                Caution(
                    CohortWarning,
                    message,
                    "Pass a standard such as icss's as prevalence=, or the cohorts' shares at "
                    "diagnosis, or drop cohorts=.",
                ),
            ) * of_survivors
        # Cells that share one given weight count as one.
        strata = np.arange(len(table.group)) if prevalence.strata is None else prevalence.strata
        weights, sizes = (
            np.bincount(strata, x)[strata] for x in (prevalence.weights, table.cell_sizes)
        )
        # If subjects vary alike, a cell's share s of the variance goes as q^2 / n, and it leaves at
        # most n / s^2 degrees of freedom (Satterthwaite, 1946).
        totals = table.sum_by_group(prevalence.weights * weights / sizes)[table.group]
        shares = weights**2 / sizes / totals * self.observed.counted_in(groups)
        cell = int((shares**2 / sizes).argmax())
        if sizes[cell] >= _FEWEST_DOF * shares[cell] ** 2 or not self.is_adjusted:
            return ()
        message = (
            f"The weights give {weights[cell]:.0%} to {table.describe_cell(cell)}. So few cannot "
            "show their own variance, and intervals are often too narrow."
        )
        return (
            Caution(
                SmallSampleWarning,
                message,
                "Merge that cohort with its neighbour, and add their weights.",
            ),
        )

    def value_cautions(self, groups: Sequence[int], time: float) -> tuple[Caution, ...]:
        """Warn where a few very old subjects outweigh a cohort, or one death moves a curve far."""
        steps = super().value_cautions(groups, time)
        # Earlier than the last tenth of the follow-up, the cause is more likely a great age.
        if steps and self.table.entered is None and time > 0.9 * self.limit(groups).time:
            steps = tuple(x._replace(advice=f"{x.advice} {_PERIOD_ANALYSIS}") for x in steps)
        unstable = self._weight_cautions(groups, time) or steps
        return unstable + self._excess_cautions(groups, time)

    def area_cautions(
        self, groups: Sequence[int], tau: float | Floats, errors: Floats
    ) -> tuple[Caution, ...]:
        """Warn likewise of an area."""
        heavy = self._weight_cautions(groups, latest := float(np.max(tau)))
        unstable = heavy or super().area_cautions(groups, tau, errors)
        return unstable + self._excess_cautions(groups, latest)

    def _excess_cautions(self, groups: Sequence[int], time: float) -> tuple[Caution, ...]:
        """Warn where a curve is surely well above 1, by its 95% interval."""
        table = self.observed.table
        high = (self.observed.cells.survival > _HIGHEST_LIKELY) & (table.time <= just_after(time))
        # A curve is high only if one of its cells is, and most data need no more than this look.
        suspects = table.group[np.logical_or.reduceat(high, table.offsets[:-1])]
        for group in np.intersect1d(suspects, groups).tolist():
            curve = self.curve(self.coefficients_of(group))
            lower = self.interval(curve.estimate, 1.96 * curve.standard_error)[0]
            lower = self.lower_limit(group, curve, lower, 0.05)
            above = curve.times[(lower > _HIGHEST_LIKELY) & (curve.times <= just_after(time))]
            # Once a few very old subjects carry the curve, its interval says little.
            if len(above) and not self._weight_cautions([group], above[0]):
                who = f" of group {quoted(table.group_labels[group])}" * (
                    len(table.group_labels) > 1
                )
                message = (
                    f"From {time_text(above[0])}, even the lower limit of net survival{who} is "
                    f"above {_HIGHEST_LIKELY:.0%}: far fewer die than the life table expects."
                )
                return (
                    Caution(
                        CodingWarning,
                        message,
                        "Check that its rates are for one year and not for a whole age group, that "
                        "its ages are years and not codes, that time_unit is right, and that every "
                        "death counts as an event. Otherwise the subjects are healthier than the "
                        "table's population.",
                    ),
                )
        return ()

    @cached_property
    def _outweighed(self) -> tuple[Integers, Floats, Floats]:
        """The rows where Kish's number at risk, W^2 / sum(w^2), is too low; it; and the heads."""
        heads = cell_curves(self.observed.table).at_risk
        effective = divide_or_zero(_by_row(self.sums, AT_RISK) ** 2, _by_row(self.sums, SQUARES))
        few = effective < np.minimum(_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE * heads)
        return np.flatnonzero(few), effective[few], heads[few]

    def _weight_cautions(self, groups: Sequence[int], time: float) -> tuple[Caution, ...]:
        """Name the first cell in which a few very old subjects outweigh the others."""
        table, (rows, effective, heads) = self.observed.table, self._outweighed
        until = np.minimum(self.drawn.cells.last_times, time) * self.observed.counted_in(groups)
        cells, times = table.offsets.searchsorted(rows, side="right") - 1, table.time[rows]
        if not (reached := times <= until[cells]).any():
            return ()
        k = np.where(reached, times, np.inf).argmin()
        message = (
            f"From {time_text(times[k])}, a few very old subjects outweigh the others in "
            f"{table.describe_cell(cells[k])}: its {heads[k]:,.0f} at risk count in effect as "
            f"{effective[k]:.0f}. Net survival is then unstable, and its intervals can be too "
            "narrow."
        )
        return (
            Caution(
                SmallSampleWarning,
                message,
                "Report an earlier time or tau, or set an upper limit on age at diagnosis.",
            ),
        )


def exact_lower_limit(
    estimate: Floats, error: Floats, ceiling: Floats, at_risk: Floats, alpha: float
) -> Floats:
    """Return Clopper and Pearson's lower limit, at an effective size (Korn and Graubard, 1998).

    `ceiling` is what the estimate would be without deaths, so p = estimate / ceiling is a share
    that survives. Its size is n = p (1 - p) / var(p) or, before any death, the number `at_risk`.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        p = np.minimum(estimate / ceiling, 1.0)
        n = np.where((error > 0) & (p < 1 - 1e-12), p * (1 - p) * (ceiling / error) ** 2, at_risk)
    limit: Floats = ceiling * betaincinv(n * p, n * (1 - p) + 1, alpha / 2)
    return limit


def _by_row(sums: list[Floats], measure: int) -> Floats:
    return np.concatenate([cell[measure] for cell in sums])


def _product(table: CountTable, left: Floats, sums: list[Floats], heads: Floats) -> Floats:
    """Return the running product of `left` / W'. Nothing changes on a day with nobody at risk."""
    day_before = _by_row(sums, DAY_BEFORE)
    factors = np.divide(
        left, day_before, out=np.ones(len(left)), where=(heads > 0) & (day_before > 0)
    )
    return table.accumulate(np.multiply, factors)


def _net_curves(table: CountTable, sums: list[Floats], plain: CellCurves) -> CellCurves:
    """Apply the formulas at the top of this file."""
    at_risk, deaths, heads = (
        _by_row(sums, AT_RISK),
        _by_row(sums, DEATHS),
        cell_curves(table).at_risk,
    )
    # Head counts decide whether anybody is left, since the sums do not cancel exactly.
    survivors = np.where(heads > table.events, at_risk - deaths, 0.0)
    survival = _product(table, survivors, sums, heads)
    terms = divide_or_zero(_by_row(sums, DEATH_SQUARES), at_risk * survivors)
    # The equivalent risk set r = W' / (D / d) counts in subjects like the d who die that day, so
    # that one death takes S / r off the curve, as it does off Kaplan and Meier's.
    equivalent = _by_row(sums, DAY_BEFORE) * table.events
    equivalent = np.divide(equivalent, deaths, out=heads, where=deaths > 0)
    return CellCurves(
        table, equivalent, survival, plain.known_until, table.last_rows, variance_terms=terms
    )
