"""The power of an A/B test on monthly cohorts of customers, by horizon, beside the log-rank test.

Customers sign up evenly over 24 months, and a coin gives each an arm. All are followed to the end.
"""

import numpy as np
from lifelines.statistics import logrank_test

from benchmarks.harness import arguments, markdown, publish, rate_cell, repeat
from weightedkm import ThetaTwoSampleTest

SIZE, DAYS = 4000, 730
# Weibull's shape, the hazard ratio of arm B, and that of the last customer to the first. With a
# shape under 1, new customers churn most.
DESIGNS = {
    "Constant hazard": (1.0, 0.885),
    "Falling hazard": (0.6, 0.895),
    "Constant hazard, no effect": (1.0, 1.0),
    "Churn that halves over the cohorts, no effect": (1.0, 1.0, 0.5),
}
BORROW = {"extrapolate": "borrow", "prevalence": "pooled"}
TESTS = {
    "The defaults": {},
    "`tau=180`, borrowing": {"tau": 180, **BORROW},
    "`tau=365`, borrowing": {"tau": 365, **BORROW},
    "`tau=540`, borrowing": {"tau": 540, **BORROW},
    "`tau=660`, borrowing": {"tau": 660, **BORROW},
    '`tau="cohort"`': {"tau": "cohort", "prevalence": "pooled"},
}


def signed_rejections(rng, shape, ratio, trend=1.0):
    """Return 1 for each test that finds for arm B, and -1 for each that finds for arm A."""
    start, in_b = rng.uniform(0, DAYS, SIZE), rng.random(SIZE) < 0.5
    hazard = np.where(in_b, ratio, 1) * trend ** (start / DAYS)
    stay = 400 * (rng.exponential(size=SIZE) / hazard) ** (1 / shape)
    days, churned = np.ceil(np.minimum(stay, DAYS - start)), stay <= DAYS - start
    columns = {"groups": in_b, "cohorts": (start * 24 // DAYS).astype(int)}
    tests = [ThetaTwoSampleTest(**x).fit(days, churned, **columns) for x in TESTS.values()]
    found = [-np.sign(x.difference_) * (x.p_value_ < 0.05) for x in tests]
    rank = logrank_test(days[in_b], days[~in_b], churned[in_b], churned[~in_b])
    rate_a, rate_b = (churned[x].sum() / days[x].sum() for x in (~in_b, in_b))
    return [*found, np.sign(rate_a - rate_b) * (rank.p_value < 0.05)]


def main():
    options = arguments(__doc__)
    n_draws, header, columns = 2 if options.quick else 2000, ["Test"], []
    for name, design in DESIGNS.items():
        signs = np.array(repeat(signed_rejections, name, n_draws, options.jobs, *design)).T
        cells = [[rate_cell(1.0 * (x == side)) for side in (1, -1)] for x in signs]
        columns.append([" and ".join(x) if design[1] == 1 else x[0] for x in cells])
        header.append(name + ", by tail" * (design[1] == 1))
    rows = zip([*TESTS, "Log-rank"], *columns, strict=True)
    publish(options, "guide/churn.md", "power", markdown(header, rows))


if __name__ == "__main__":
    main()
