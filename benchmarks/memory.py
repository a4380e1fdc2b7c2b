"""Memory: many cohorts in memory, a Parquet file through an engine, and a large plot."""

import io
import multiprocessing
import re
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import duckdb
import lifelines
import numpy as np
import polars as pl
import pyarrow as pa
from lifelines.exceptions import StatisticalWarning
from matplotlib.figure import Figure
from pyarrow import parquet

from benchmarks.harness import arguments, excerpt, generator, markdown, publish
from benchmarks.registry import registry
from weightedkm import ThetaTwoSampleTest, WeightedKaplanMeierFitter

COLUMNS = {"groups": "condition", "cohorts": "cohort"}


def allocated(function):
    """Return the most megabytes that the call holds at once."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def many_cohorts(n_rows):
    data = registry(generator("cohorts"), n_rows, 2, n_cohorts=n_rows // 500, whole_days=False)
    days, died, first = data["days"], data["died"], data["condition"] == 0

    def ours():
        wkm = WeightedKaplanMeierFitter().fit("days", "died", cohorts="cohort", data=data)
        return (
            wkm.survival_function_,
            wkm.confidence_interval_,
            ThetaTwoSampleTest().fit("days", "died", **COLUMNS, data=data),
        )

    def theirs():
        plain = lifelines.KaplanMeierFitter().fit(days, died)
        return plain, lifelines.statistics.logrank_test(
            days[first], days[~first], died[first], died[~first]
        )

    mine, peer = allocated(ours), allocated(theirs)
    work = f"Curve, interval and test: {n_rows:,} continuous times, {n_rows // 500:,} cohorts"
    return [
        work,
        f"{mine:.0f} MB allocated",
        f"lifelines, no cohorts: {peer:.0f} MB",
        f"{mine / peer:.2f}",
    ]


def large_plot(n_rows):
    data, results = registry(generator("plot"), n_rows, 1, whole_days=False), []
    ours = WeightedKaplanMeierFitter().fit("days", "died", cohorts="cohort", data=data)
    for fitter in (ours, lifelines.KaplanMeierFitter().fit(data["days"], data["died"])):
        figure, file, start = Figure(), io.BytesIO(), time.perf_counter()
        fitter.plot_survival_function(ax=figure.subplots())
        figure.savefig(file, format="pdf")
        results.append((file.tell() / 1e3, time.perf_counter() - start))
    mine, peer = (f"{size:,.0f} kB in {seconds:.1f} s" for size, seconds in results)
    return [
        f"Plot of {n_rows:,} steps, saved as PDF",
        mine,
        f"lifelines: {peer}",
        f"{results[0][0] / results[1][0]:.3f}",
    ]


def write_registry(path, n_rows):
    rng, writer = generator("parquet"), None
    for _ in range(20):
        part = registry(rng, n_rows // 20, 2, whole_days=False)
        table = pa.Table.from_pandas(
            part.assign(exact=part["days"], days=np.ceil(part["days"]).astype("int32"))
        )
        writer = writer or parquet.ParquetWriter(path, table.schema)
        writer.write_table(table)
    writer.close()


def through_engine(engine, path, column, resolution):
    """Return the outcome, the peak resident megabytes of this fresh process, and the seconds."""
    warnings.simplefilter("ignore", StatisticalWarning)
    duckdb.execute("SET enable_progress_bar = false")
    frame = {"DuckDB": duckdb.read_parquet, "Polars": pl.scan_parquet}[engine](path)
    start, outcome = time.perf_counter(), "answered"
    if column is None:  # The floor: the engine's own GROUP BY.
        keys = ["days", "died", "condition", "cohort"]
        if engine == "DuckDB":
            frame.aggregate(", ".join([*keys, "count(*)"])).fetchnumpy()
        else:
            frame.group_by(keys).len().collect(engine="streaming")
    else:
        try:
            ThetaTwoSampleTest().fit(
                column, "died", **COLUMNS, data=frame, time_resolution=resolution
            )
        except ValueError as error:
            if "time_resolution" not in str(error):
                raise
            outcome = "refused"
    # Unlike getrusage, Linux's high-water mark is not inherited from the parent.
    peak = int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1.024e-3
    return outcome, peak, time.perf_counter() - start


def engines(n_rows, cases):
    """Read one file in each engine, and then ten copies of it in DuckDB."""
    rows, context = [], multiprocessing.get_context("spawn")
    runs = [("DuckDB", 1, cases), ("Polars", 1, cases), ("DuckDB", 10, dict([*cases.items()][:1]))]
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh,
    ):
        write_registry(path := f"{folder}/registry.parquet", n_rows)
        for engine, copies, chosen in runs:
            run = partial(fresh.submit, through_engine, engine, [path] * copies)
            _, floor, floor_time = run(None, None).result()
            for name, case in chosen.items():
                outcome, peak, seconds = run(*case).result()
                rows.append(
                    [
                        f"{copies * n_rows:,} Parquet rows, {engine}, {name}",
                        f"{peak:,.0f} MB peak, {outcome} in {seconds:.1f} s",
                        f"bare GROUP BY: {floor:,.0f} MB, {floor_time:.1f} s",
                        f"{peak / floor:.2f}",
                    ]
                )
    return rows


def main():
    options = arguments(__doc__)
    warnings.simplefilter("ignore", StatisticalWarning)
    n_rows, cases = 5000 if options.quick else 1_000_000, {"whole days": ("days", None)}
    if not options.quick:
        cases |= {"continuous, `time_resolution=1`": ("exact", 1), "continuous": ("exact", None)}
    rows = [many_cohorts(n_rows), large_plot(n_rows), *engines(100 * n_rows, cases)]
    whole = markdown(["Work", "weightedkm", "Peer", "Ratio of sizes"], rows)
    sizes = excerpt(whole, without=["Ratio of sizes"])
    publish(options, "benchmarks.md", "memory", whole, shortened=sizes)


if __name__ == "__main__":
    main()
