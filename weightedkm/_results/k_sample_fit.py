"""A finished test of several groups, and its tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from weightedkm._core.cells import cell_curves
from weightedkm._core.prevalence import resolve_prevalence
from weightedkm._inference.k_sample import GlobalComparison, compare_many
from weightedkm._inference.multiplicity import adjust
from weightedkm._inference.options import Options
from weightedkm._results.group_fits import GroupFits, estimate_row
from weightedkm._results.sample import Sample, label_index


@dataclass(frozen=True, eq=False)
class KSampleFit(GroupFits):
    """The result of comparing two or more groups."""

    comparison: GlobalComparison

    def pairwise(self) -> pd.DataFrame:
        """Tabulate every pair's difference."""
        pairs, labels = self.comparison.pairs, label_index(self.sample.table.group_labels, "group")
        sides = [labels.take(list(side)) for side in zip(*pairs, strict=True)]
        frame = pd.DataFrame(
            [estimate_row(estimate, self.options.alpha) for estimate in pairs.values()],
            pd.MultiIndex.from_arrays(sides, names=["first", "second"]),
            ["difference", "standard_error", "lower", "upper"],
        )
        p_values = np.array([estimate.p_value() for estimate in pairs.values()])
        return frame.assign(p_value=p_values, adjusted_p_value=adjust(p_values, "holm"))


def fit_k_samples(sample: Sample, options: Options) -> KSampleFit:
    """Run the test. Its cautions are left for the caller to raise."""
    sample.require_groups(exactly_two=False)
    cells = cell_curves(sample.table)
    prevalence = resolve_prevalence(sample.table, options.prevalence)
    comparison = compare_many(cells, prevalence, options)
    return KSampleFit(sample, options, cells, prevalence, comparison.horizon.tau, comparison)
