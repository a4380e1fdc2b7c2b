"""The false discovery rate of `screen`, on a registry with planted conditions."""

import numpy as np

from benchmarks.harness import arguments, markdown, publish, repeat
from benchmarks.registry import registry
from weightedkm import screen

N_CONDITIONS, N_PLANTED = 200, 20
HAZARDS = np.append(np.ones(N_CONDITIONS - N_PLANTED), np.linspace(1.2, 2, N_PLANTED))
SCREENS = {
    "Reference, two-sided, Benjamini-Hochberg": {"reference": 0},
    "Reference, two-sided, Holm": {"reference": 0, "adjustment": "holm"},
    'The rest, `alternative="less"`, Benjamini-Hochberg': {"alternative": "less"},
    "The rest, two-sided, Benjamini-Hochberg": {},
}


def one_draw(rng):
    data = registry(rng, 500 * N_CONDITIONS, N_CONDITIONS, n_cohorts=5, hazards=HAZARDS)
    outcomes = []
    for options in SCREENS.values():
        table = screen(
            "days", "died", groups="condition", cohorts="cohort", data=data, tau=730, **options
        )
        planted = HAZARDS[table.index[table["adjusted_p_value"] <= 0.05]] > 1
        false = np.count_nonzero(~planted)
        outcomes.append([false / max(len(planted), 1), false > 0, planted.sum() / N_PLANTED])
    return outcomes


def main():
    options = arguments(__doc__)
    draws = 100 * np.array(repeat(one_draw, "discovery", 2 if options.quick else 500, options.jobs))
    means, errors = draws.mean(axis=0), draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    rows = [
        [name, *(f"{x:.1f} ± {e:.1f}" for x, e in zip(mean, error, strict=True))]
        for name, mean, error in zip(SCREENS, means, errors, strict=True)
    ]
    header = ["Compared with", "Unplanted share of discoveries", "Any unplanted", "Planted found"]
    publish(options, "validation-tables.md", "discovery", markdown(header, rows))


if __name__ == "__main__":
    main()
