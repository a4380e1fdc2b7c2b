"""Speed on the columns that users have: text labels and text flags in each container."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from lifelines.exceptions import StatisticalWarning

from benchmarks.harness import arguments, generator, markdown, publish
from benchmarks.registry import registry
from benchmarks.speed import ours, rust, seconds, show


def with_text(data, **labels):
    """Replace codes by text. Rows share their strings, as they do after ``read_csv``."""
    return data.assign(**{k: np.array(x, dtype=object)[data[k]] for k, x in labels.items()})


def containers(data):
    """Yield each container's name, and the data in it."""
    table = pa.Table.from_pandas(data)
    text = [name for name in data if not pd.api.types.is_numeric_dtype(data[name])]
    yield "Polars strings", pl.from_arrow(table)
    yield "Polars categoricals", pl.from_arrow(table).cast(dict.fromkeys(text, pl.Categorical))
    yield "PyArrow strings", table
    yield "pandas, Arrow-backed strings", data.astype(dict.fromkeys(text, "string[pyarrow]"))
    yield "pandas objects", data.astype(dict.fromkeys(text, object))
    yield "pandas categoricals", data.astype(dict.fromkeys(text, "category"))


def main():
    options = arguments(__doc__)
    warnings.simplefilter("ignore", StatisticalWarning)
    n, budget = (10_000, 0.01) if options.quick else (1_000_000, 2.0)
    codes = registry(generator("whole days"), n, 2)
    cohorts = [f"entered {year}" for year in range(2010, 2020)]
    labels = with_text(codes, condition=["treated", "control"], cohort=cohorts)
    flags = with_text(labels, died=["no", "yes"])
    peer = seconds(rust(codes), budget)

    def cell(time):
        return f"{show(time)} ({peer / time:.1f})"

    rows = [["Integer codes", cell(seconds(ours(codes), budget)), ""]]
    for (name, data), (_, more) in zip(containers(labels), containers(flags), strict=True):
        time = seconds(ours(data), budget)
        rows.append([name, cell(time), cell(seconds(ours(more), budget))])
    header = ["Container", "Group and cohort as text", "The event flag too"]
    caption = (
        f"The test runs on {n:,} rows of whole days. The brackets say how many times as fast it "
        f"is as survival (Rust), which takes {show(peer)} on integer codes."
    )
    publish(options, "benchmarks.md", "columns", f"{caption}\n\n{markdown(header, rows)}")


if __name__ == "__main__":
    main()
