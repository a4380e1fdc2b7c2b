"""False-positive rates at the 5% level, for every method and option under true nulls."""

import warnings
from functools import cache

import numpy as np

from benchmarks.designs import NULLS, join, truncate
from benchmarks.harness import arguments, markdown, publish, rate_cell, repeat, unless_refused
from weightedkm import ThetaKSampleTest, ThetaTwoSampleTest
from weightedkm.exceptions import FollowUpWarning

SIZES = (20, 50, 300)
COLUMNS = {"groups": "G", "cohorts": "Z"}


def one_draw(rng, name, size):
    """Return whether each analysis rejects: NaN if it was refused, and no entry if not a null."""
    null = NULLS[name]
    sizes = [round(size * ratio) for ratio in null.sizes]
    two, three = join(null.draw(rng, sizes[:2])), join(null.draw(rng, sizes))
    mapping = dict(enumerate(null.shares))

    def rejects(data=two, fit=None, **options):
        # With 199 permutations, p <= 0.05 has a chance of exactly 5% under exchangeability.
        test = ThetaTwoSampleTest(n_resamples=199, random_state=rng, **options)
        return unless_refused(
            lambda: test.fit("T", "E", **COLUMNS, data=data, **fit or {}).p_value_ <= 0.05
        )

    @cache
    def several(method):
        return ThetaKSampleTest(method=method).fit("T", "E", **COLUMNS, data=three)

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", FollowUpWarning)
        out = {"welch": rejects()}
    out |= {x: rejects(method=x) for x in ("wald", "permutation", "theorem", "calonesurv")}
    warned = any("falls from" in str(warning.message) for warning in seen)
    out["welch, if no thin-tail warning"] = np.nan if warned else out["welch"]
    for side in ("less", "greater"):
        out[f"welch, {side}"] = rejects(alternative=side)
    out["permutation, less"] = rejects(method="permutation", alternative="less")
    if null.tau is not None:
        for method in ("welch", "permutation"):
            out[f"{method}, fixed tau"] = rejects(method=method, tau=null.tau, extrapolate=True)
        for method in ("welch", "wald", "permutation"):
            out[f"{method}, adaptive"] = rejects(method=method, tau="adaptive")
    for method in ("welch", "wald", "permutation"):
        out[f"{method}, pooled"] = rejects(method=method, prevalence="pooled")
        out[f"{method}, mapping"] = rejects(method=method, prevalence=mapping)
        if null.exchangeable:
            out[f"{method}, cohort tau"] = rejects(method=method, prevalence="pooled", tau="cohort")
    for method in ("welch", "wald"):
        out[f"{method}, three groups"] = unless_refused(
            lambda m=method: several(m).p_value_ <= 0.05
        )
    out["welch, Holm pairs"] = unless_refused(
        lambda: several("welch").pairwise_["adjusted_p_value"].min() <= 0.05
    )

    weights = {"weights": rng.lognormal(0, 0.5, len(two["T"])), "weight_type": "sampling"}
    pools = null.draw(rng, [3 * x for x in sizes[:2]])
    latest = (null.tau or 1) / 2
    late = join([truncate(rng, pool, x, latest) for pool, x in zip(pools, sizes, strict=False)])
    # Unequal censoring would give the entrants of the two groups different cohort mixes.
    prevalence = "observed" if null.exchangeable else mapping
    for method in ("welch", "wald"):
        out[f"{method}, sampling weights"] = rejects(fit=weights, method=method)
        out[f"{method}, delayed entry"] = rejects(
            late, {"entry": "entry"}, method=method, prevalence=prevalence
        )
    return out


def target(analysis, null, size):
    """Return the range, in percent, that the rate should lie in; None where none is set."""
    if analysis.startswith("permutation") and null.exchangeable:
        return 4, 6
    if size == 300 and analysis not in ("theorem", "calonesurv"):
        return 4, 6
    if size == 50 and analysis == "welch" and null.exchangeable:
        return 3.5, 6.5
    return None


def main():
    options = arguments(__doc__)
    n_draws = 3 if options.quick else 10_000
    for size in SIZES:
        columns = {}
        for name, null in NULLS.items():
            draws = repeat(one_draw, f"{name} {size}", n_draws, options.jobs, name, size)
            columns[name] = {
                analysis: rate_cell(
                    np.array([x[analysis] for x in draws]), target(analysis, null, size)
                )
                for analysis in draws[0]
            }
        rows = [[x, *(column.get(x, "") for column in columns.values())] for x in columns["Lung"]]
        publish(options, "validation.md", f"null {size}", markdown(["Analysis", *NULLS], rows))


if __name__ == "__main__":
    main()
