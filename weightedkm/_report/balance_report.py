"""The report of an adjusted test's balance: each group's means before and after weighting."""

import math

import pandas as pd

from weightedkm._input.numbers import TimeUnit
from weightedkm._naming import rounded
from weightedkm._report import methods
from weightedkm._report.findings import Number
from weightedkm._report.table_layout import Analysis
from weightedkm._report.wording import Wording
from weightedkm._results.adjusted_fit import AdjustedComparison
from weightedkm._results.description import propensity_weights

# By the column of `balance_`.
_STAGES = {"unadjusted": "before weighting", "weighted": "after weighting"}
_SIZES = ("subjects", "effective_size")
# The usual mark of a covariate that is not balanced.
_BALANCED = 0.1


def balance_table(fit: AdjustedComparison) -> pd.DataFrame:
    """Return `balance_`, with what its report needs in the ``attrs``."""
    weights, order = fit.model.weights, fit.sample.declared_order
    frame, (names, means, spreads, are_shares) = weights.balance.copy(), weights.covariate_means
    rows = zip(names, means[order].T.tolist(), spreads.tolist(), are_shares.tolist(), strict=True)
    frame.attrs = {
        "group_titles": [fit.sample.group_title(k) for k in order],
        "direction": fit.sample.direction if len(order) == 2 else "the highest minus the lowest",
        "sizes": [
            fit.sample.table.group_sizes[order].tolist(),
            weights.effective_sizes[order].tolist(),
        ],
        "covariates": {name: [*rest] for name, *rest in rows},
        "weights": propensity_weights(fit.model),
    }
    return frame


def balance_analysis(frame: pd.DataFrame) -> Analysis:
    """Report some rows of `balance_`."""
    attrs, titles = frame.attrs, frame.attrs["group_titles"]
    if renamed := [x for x in frame.index if x not in attrs["covariates"]]:
        raise ValueError(
            f"The test had no covariate {renamed[0]!r}, so its means are not known. To change a "
            "name, rename the column in the data and fit again."
        )
    columns: dict[str, str] = {}
    for stage in _STAGES.values():
        columns |= {f"Group {k}, {stage}": f"{x}, {stage}" for k, x in enumerate(titles, start=1)}
        columns[f"Standardised difference, {stage}"] = f"Standardised difference, {stage}"
    table = Analysis("Balance of the covariates", "Covariate", columns, None)

    def put(heading: str, stage: str, x: Number, values: list[float], texts: list[str]) -> None:
        for k, (group, value, text) in enumerate(zip(titles, values, texts, strict=True), start=1):
            number = x._replace(group=group, estimate=value)
            table.put(table.row(heading), f"Group {k}, {stage}", number, text)

    for j, (column, stage) in enumerate(_STAGES.items()):
        x, sizes = Number(_SIZES[j], math.nan, None, None, 0, part=stage), attrs["sizes"][j]
        put("Subjects, or effective size", stage, x, sizes, [f"{y:,.0f}" for y in sizes])
        for name, gap in frame[column].items():
            means, spread, is_share = attrs["covariates"][name]
            # Two digits of the standard deviation.
            words = Wording(1, TimeUnit(None), math.nan).suited_to(spread * (not is_share))
            heading = f"{name}{', %' * is_share}"
            x = x._replace(quantity="mean", part=f"{name}, {stage}")
            put(heading, stage, x, means[j], [words.number(y * 100**is_share) for y in means[j]])
            x = x._replace(quantity="standardised_difference", estimate=gap)
            table.put(table.row(heading), f"Standardised difference, {stage}", x, rounded(gap, 2))

    said = [
        attrs["weights"],
        "The table gives each group's means or, for a category, its percentages.",
        f"A standardised difference is {attrs['direction']}, over the root of the groups' mean "
        "variance before weighting (Austin and Stuart, 2015).",
        "After weighting, the number of subjects is the effective size (Kish, 1965).",
    ]
    table.notes, table.methods = said, [*said, methods.SOFTWARE]
    for column, stage in _STAGES.items():
        gaps = frame[column].abs()
        table.results.append(
            f"{stage.capitalize()}, {(gaps > _BALANCED).sum() or 'none'} of the {len(gaps):,} "
            f"standardised differences in the table exceeded {_BALANCED} in size, and the largest "
            f"was {rounded(gaps.max(), 2)}, for {gaps.idxmax()}."
        )
    return table
