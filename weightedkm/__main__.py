"""Compare men and women in the NCCTG lung cancer data, with ECOG score as the cohort."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from lifelines.datasets import load_lung
from matplotlib.figure import Figure

from weightedkm import ThetaTwoSampleTest, compare_tests


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the comparison and save its figure."""
    parser = argparse.ArgumentParser(prog="python -m weightedkm", description=__doc__)
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("weightedkm-lung.png"),
        help="where to save the figure (default: %(default)s)",
    )
    output = parser.parse_args(arguments).output

    lung = load_lung()
    lung = lung[lung["ph.ecog"] <= 2].assign(
        time=lambda x: pd.to_timedelta(x["time"], unit="D"),
        sex=lambda x: x["sex"].map({1: "men", 2: "women"}),
    )
    columns: dict[str, Any] = {"groups": "sex", "cohorts": "ph.ecog", "data": lung}
    test = ThetaTwoSampleTest().fit("time", "status", **columns)
    test.print_summary()

    print("\nSide by side with the usual tests\n")
    table = compare_tests("time", "status", **columns)
    print(
        table.drop(columns=["note", "extrapolated", "area_at_stake", "remarks"])
        .rename_axis(None)
        .to_string(float_format="{:.4g}".format, na_rep="")
    )

    paper = ThetaTwoSampleTest(method="calonesurv").fit("time", "status", **columns)
    lower, upper = paper.theta_confidence_interval_
    print(
        f"\nThe paper's result, recomputed with method='calonesurv': Theta = {paper.theta_:.0f} "
        f"(95% CI {lower:.0f} to {upper:.0f}), p = {paper.p_value_:.4f}.\n"
        f"The default gives {test.theta_:.0f}: it integrates from 0 to the limit of follow-up, "
        f"where the paper's R package runs from each group's first event to day {paper.tau_:.0f}."
    )

    figure = Figure(figsize=(7, 5), layout="constrained")
    ax = test.plot(figure.subplots(), show_censors=True, at_risk_counts=True)
    ax.set_title("NCCTG lung cancer: survival weighted by ECOG score")
    try:
        figure.savefig(output, dpi=150)
    except (OSError, ValueError) as error:
        parser.error(f"cannot save the figure ({error}); choose another --output")
    print(f"\nSaved the figure as {output}")


if __name__ == "__main__":
    main()
