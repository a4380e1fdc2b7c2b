"""A finished adjusted test, beside the unadjusted one, and its diagnostics as tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from weightedkm._adjusted.adjusted_model import AdjustedModel
from weightedkm._cautions import Caution
from weightedkm._inference.k_sample import KSampleResult
from weightedkm._inference.two_sample import TwoSampleResult
from weightedkm._results.comparison_fits import ComparisonFit, KSampleFit, TwoSampleFit
from weightedkm._samples.sample import label_index
from weightedkm._ties import just_after


@dataclass(frozen=True, eq=False)
class AdjustedComparison(ComparisonFit):
    """The result of comparing any number of groups at the same covariates."""

    model: AdjustedModel
    unadjusted: ComparisonFit
    # The labels of the rows that were used.
    index: pd.Index

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The warnings of the models, of positivity and of the test."""
        return self.model.cautions + self.comparison.cautions

    def overlap(self) -> pd.DataFrame:
        """Tabulate each group's propensities and weights."""
        by_group = self.diagnostics().groupby(self.model.subjects.group)
        frame = pd.DataFrame(
            {
                "size": by_group.size(),
                "effective_size": self.model.weights.effective_sizes,
                "lowest_propensity": by_group["propensity"].min(),
                "highest_propensity": by_group["propensity"].max(),
                "largest_weight": by_group["weight"].max(),
                "truncated": by_group["truncated"].sum(),
            }
        )
        return frame.set_axis(label_index(self.sample.table.group_labels, "group"))

    def diagnostics(self) -> pd.DataFrame:
        """Tabulate each subject's part in the result."""
        model, group = self.model, self.model.subjects.group
        weights, most = model.estimate.weights_to_tau, model.weights.max_weight
        contrast = 0 if len(self.groups) == 2 else group
        columns = {
            "propensity": model.reported_propensities,
            "weight": np.minimum(weights, most),
            "truncated": weights > just_after(most),
            "influence": model.contrast_influence[np.arange(len(group)), contrast],
        }
        return pd.DataFrame(columns, self.index)


@dataclass(frozen=True, eq=False)
class AdjustedFit(AdjustedComparison, TwoSampleFit):
    """The result for two groups."""

    comparison: TwoSampleResult
    unadjusted: TwoSampleFit

    def summary(self) -> pd.DataFrame:
        """Return the result as one row, ending with the unadjusted one."""
        names = ["difference", "standard_error", "lower", "upper", "p_value"]
        return super().summary().join(self.unadjusted.summary()[names].add_prefix("unadjusted_"))


@dataclass(frozen=True, eq=False)
class AdjustedKSampleFit(AdjustedComparison, KSampleFit):
    """The result of the global test."""

    comparison: KSampleResult
    unadjusted: KSampleFit
