"""What a table of tests records of its rows, so that a report can be written from the table alone.

A row's `note` is for the analyst, and has figures and advice. Its `remarks` list the kinds of thing
that the note says, and a report has one footnote for each kind. The table's ``attrs`` combine the
descriptions of the rows. Both hold plain values, since users store the tables.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from weightedkm import exceptions
from weightedkm._cautions import Caution
from weightedkm._core.interface import Model
from weightedkm._inference.options import Options
from weightedkm._report import methods
from weightedkm._report.wording import basis
from weightedkm._results.comparison_fits import ComparisonFit
from weightedkm._results.description import describe
from weightedkm._samples.sample import Sample

BY_LIKELIHOOD_RATIO = "By the likelihood ratio."
NOT_ESTIMATED, BOUND, LIKELIHOOD_RATIO = "not estimated", "bound", "likelihood ratio"
ALL_FOLLOW_UP, THIN_TAILS = "all follow-up", "thin tails cut"
# In a screen: the level's own curve is extrapolated, and not only its comparator's.
OWN_CURVE = "level extrapolated"
_OF_CAUTIONS: dict[type, str] = {
    exceptions.SmallSampleWarning: "small sample",
    exceptions.FollowUpWarning: "few at risk",
    exceptions.OverlapWarning: "poor overlap",
    exceptions.ModelWarning: "model in doubt",
}
# Stored tables hold these keys, so none may change. Any other remark is its own footnote.
FOOTNOTES = {
    NOT_ESTIMATED: "Not estimated, because the data were too few or the follow-up too short.",
    "one group": "Not estimated, because the subgroup has subjects of only one group.",
    "no events": "Not estimated, because nobody in the subgroup had the event.",
    "missing": "The factor is missing. These subjects count in the overall row only.",
    BOUND: "A bound: follow-up ends before the horizon, and the survivors are taken to have no "
    "later events. The true difference may be larger.",
    LIKELIHOOD_RATIO: "The interval and p-value are by the likelihood ratio.",
    ALL_FOLLOW_UP: (
        "This test is two-sided and uses all follow-up, not only that up to the horizon."
    ),
    "small sample": (
        "Much of the estimate rests on few independent observations, so its interval and p-value "
        "are only approximate."
    ),
    "few at risk": "The estimate depends on a period in which few subjects, or none, were at risk.",
    "poor overlap": "The groups overlap poorly in their covariates, so the estimate rests on a few "
    "subjects or on the outcome model.",
    "model in doubt": "A model behind the estimate had few events for its covariates, or did not "
    "fit cleanly.",
    "input in doubt": "A check of this row's data raised a doubt about their coding.",
    "rescaled": "The standard's weights were rescaled to this subgroup's own cohorts.",
}
# Those that concern a factor, and not each of its levels.
OF_FACTORS = {
    "one level": "No test of interaction: it needs two levels that have an estimate.",
    "shared clusters": "No test of interaction: some clusters have members in several levels.",
    "approximate interaction": "The test of interaction rests on few subjects or events.",
    "interaction by likelihood ratio": "The test of interaction is by the likelihood ratio.",
    "partial interaction": "The test of interaction leaves out the levels that have no estimate.",
}


def joined(remarks: Iterable[str]) -> str:
    """Write a row's entry in the column of remarks."""
    return "; ".join(dict.fromkeys(remarks))


@dataclass
class Combined:
    """The descriptions of a table's rows, as they are fitted. The first speaks for the method."""

    sample: Sample
    options: Options
    first: ComparisonFit | None = None
    # Where no row has a test, a model that gave some row its own curve.
    untested: Model | None = None
    particulars: dict[str, float] = field(default_factory=dict)
    # How rows were extrapolated, by the remark that they have for it.
    ways: dict[str, str] = field(default_factory=dict)

    def add(self, fit: ComparisonFit, cautions: Iterable[Caution]) -> list[str]:
        """Take in a row's fit, and return its remarks."""
        self.first, said = self.first or fit, fit.description
        for name, value in said.particulars.items():
            self.particulars[name] = float(np.fmax(value, self.particulars.get(name, value)))
        remarks = [_OF_CAUTIONS.get(x.category, "input in doubt") for x in cautions]
        if fit.area_bounds is not None:
            remarks.append(key := said.extrapolation.key.lower())
            # Of two wordings, the longer covers the other.
            self.ways[key] = max(said.extrapolation.how, self.ways.get(key, ""), key=len)
            remarks += [THIN_TAILS] * bool(fit.model.cuts(fit.groups, float(fit.tau)))
        return remarks

    def attrs(self) -> dict[str, Any]:
        """Return what a reader must be told of the analysis."""
        sample, options, outcome = self.sample, self.options, self.sample.outcome
        found = dict.fromkeys(("weighting", "basis", "estimator"), "")
        if (model := self.untested if self.first is None else self.first.model) is not None:
            said = describe(sample, model)
            estimator = [said.method, *methods.particulars(self.particulars, " in any row")]
            estimator.append(methods.in_resamples(options, said))
            found["weighting"], found["estimator"] = said.weighting, " ".join(estimator).strip()
            found["basis"] = basis(sample, model, said)
        return found | {
            "method": options.method,
            "alternative": options.alternative,
            "alpha": options.alpha,
            "design": sample.design_clause(),
            "area_name": outcome.area_name,
            "competing": outcome.is_incidence,
            "competing_events": methods.competing_events(outcome),
            "group_names": [
                x if isinstance(x, str) else None for x in sample.provenance.group_names
            ],
            "n_resamples": options.n_resamples,
            "seed": options.given_seed,
            "curve_name": outcome.name,
            "area_source": outcome.area_source,
            "horizon": methods.horizon_rule(options.tau, self.first),
            "data": methods.data(sample),
            "cautions": [x.finding for x in sample.provenance.cautions],
            "extrapolation": self.ways,
            "thin_tails": methods.thin_tails(options.min_at_risk),
        }
