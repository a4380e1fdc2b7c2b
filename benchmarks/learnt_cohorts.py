"""What cohorts that were learnt from the outcome do to a test on the same rows.

A trial has 400 subjects with 10 normal covariates, of which three raise an exponential hazard.
"""

import warnings

import numpy as np
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor
from sksurv.linear_model import CoxPHSurvivalAnalysis

from benchmarks.harness import arguments, markdown, publish, rate_cell, repeat
from weightedkm import CohortTransformer, ThetaTwoSampleTest
from weightedkm.exceptions import InsufficientDataError, ModelWarning

SIZE, TAU, SLOPE = 400, 1.0, 0.5
FOREST = RandomForestRegressor(20, max_features=3, random_state=0)
# Each model, and whether it is fitted to another trial of the same size.
MODELS = {
    "4 clusters": (KMeans(4, n_init=1, random_state=0), False),
    "5 bands of a Cox model": (CoxPHSurvivalAnalysis(), False),
    "A tree of 6 leaves": (
        DecisionTreeRegressor(max_leaf_nodes=6, min_samples_leaf=30, random_state=0),
        False,
    ),
    "5 bands of a forest with leaves of 30": (clone(FOREST).set_params(min_samples_leaf=30), False),
    "5 bands of a fully grown forest": (FOREST, False),
    "That forest, fitted to other subjects": (FOREST, True),
}
# The hazard ratio of the treated, and their hazard of dropout. That of the controls is 0.2.
DESIGNS = {"null": (1.0, 0.2), "null with dropout": (1.0, 1.0), "effect": (0.6, 0.2)}


def trial(rng, ratio, dropout):
    X, treated = rng.normal(size=(SIZE, 10)), rng.random(SIZE) < 0.5
    hazard = np.exp(SLOPE * X[:, :3].sum(axis=1)) * np.where(treated, ratio, 1)
    lifetime = rng.exponential(1 / hazard)
    censoring = np.minimum(rng.exponential(1 / np.where(treated, dropout, 0.2)), 2 * TAU)
    return X, np.column_stack([np.minimum(lifetime, censoring), lifetime <= censoring]), treated


def true_mean(ratio):
    def weighted_area(z):
        hazard = ratio * np.exp(SLOPE * np.sqrt(3) * z)
        return stats.norm.pdf(z) * -np.expm1(-hazard * TAU) / hazard

    return integrate.quad(weighted_area, -10, 10)[0]


def intervals(rng, *design):
    (X, y, treated), other = trial(rng, *design), trial(rng, *design)[:2]
    found = []
    for model, elsewhere in MODELS.values():
        with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as raised:
            cohorts = CohortTransformer(model).fit(*other if elsewhere else (X, y)).transform(X)
        warned = any(x.category is ModelWarning for x in raised)
        test = ThetaTwoSampleTest(TAU, prevalence="pooled", extrapolate="borrow", reference=False)
        try:
            test.fit(*y.T, groups=treated, cohorts=cohorts)
            found.append([test.difference_, *test.confidence_interval_, warned])
        except InsufficientDataError:
            found.append([np.nan] * 3 + [warned])
    return found


def main():
    options = arguments(__doc__)
    n_draws, columns = 2 if options.quick else 1000, []
    for name, design in DESIGNS.items():
        draws = repeat(intervals, name, n_draws, options.jobs, *design)
        estimate, lower, upper, warned = np.array(draws).T
        truth = true_mean(design[0]) - true_mean(1)
        # Missing where the test was refused.
        above, below = (lower > truth) + 0 * estimate, (upper < truth) + 0 * estimate
        if truth == 0:
            tails = zip(map(rate_cell, above), map(rate_cell, below), strict=True)
            columns.append([" and ".join(x) for x in tails])
        else:
            columns.append([f"{np.nanmean(x) / truth:.0%}" for x in estimate])
            columns.append(list(map(rate_cell, 1 - above - below)))
            columns.append(list(map(rate_cell, warned)))
    header = [
        "Cohorts",
        "False positives by tail, %",
        "The same, with unequal dropout",
        "Share of a true effect that is found",
        "Its coverage, %",
        "Fits that are warned of, %",
    ]
    table = markdown(header, zip(MODELS, *columns, strict=True))
    publish(options, "pipelines.md", "learnt", table)


if __name__ == "__main__":
    main()
