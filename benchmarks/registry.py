"""A simulated registry: claims by condition and entry year, followed to one closing date."""

import numpy as np
import pandas as pd

YEAR = 365


def registry(rng, n_rows, n_conditions, *, n_cohorts=10, hazards=None, whole_days=True):
    """Draw claims. Survival improves by entry year, and `hazards` multiplies each condition's."""
    condition = rng.integers(n_conditions, size=n_rows)
    cohort = rng.integers(n_cohorts, size=n_rows)
    late = cohort / n_cohorts
    lifetime = rng.exponential(4 * YEAR * (1 + late))
    if hazards is not None:
        lifetime /= hazards[condition]
    # Entry is spread over ten years, and the registry closes two years after the last one.
    follow_up = (12 - 10 * (late + rng.random(n_rows) / n_cohorts)) * YEAR
    days = np.minimum(lifetime, follow_up)
    return pd.DataFrame(
        {
            "days": np.ceil(days).astype("int64") if whole_days else days,
            "died": (lifetime <= follow_up).astype("int64"),
            "condition": condition,
            "cohort": cohort,
        }
    )
