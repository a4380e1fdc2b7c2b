"""Lazy frames on the real engines, reading Parquet files.

An engine that is not installed is skipped, unless WEIGHTEDKM_ALL_ENGINES is set, as it is in CI.
"""

import shutil
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.analyses import draw_analysis, for_seeds
from tests.support import (
    REQUIRED,
    close,
    dataset,
    fit_curve,
    fit_test,
    need,
    numbers,
    random_frame,
    small_samples,
)
from weightedkm import ThetaTwoSampleTest, _limits, compare_tests, screen
from weightedkm._input import engines
from weightedkm._input.gather import gather
from weightedkm._input.index import bin_in_engine, bin_rows, lazy_frame, read_indexed_rows
from weightedkm._input.request import Request
from weightedkm._input.rows import read_rows


def polars():
    yield need("polars").scan_parquet


def duckdb():
    with need("duckdb").connect() as connection:
        yield connection.read_parquet


def dask():
    distributed = need("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, distributed.Client(cluster):
        yield lambda path: need("dask.dataframe").read_parquet(path, split_row_groups=True)


def spark():
    builder = need("pyspark.sql").SparkSession.builder
    if not (REQUIRED or shutil.which("java")):
        pytest.skip("Spark needs a Java runtime")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        settings = {
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": "2",
            "spark.driver.host": "127.0.0.1",
        }
        with builder.master("local[2]").config(map=settings).getOrCreate() as session:
            yield session.read.parquet


@pytest.fixture(scope="module", params=[polars, duckdb, dask, spark])
def lazy(request, tmp_path_factory):
    """Return a function that writes a frame to Parquet and opens it in one engine."""
    for read in request.param():

        def store(frame, read=read):
            path = tmp_path_factory.mktemp("engine") / "data.parquet"
            frame.to_parquet(path, index=False, row_group_size=len(frame) // 3 + 1)
            return read(str(path))

        yield store


LUNG = dataset()[[*"TEGZ", "age"]].assign(
    count=lambda x: x["age"] % 9 // 2,
    share=lambda x: x["age"] % 9 / 7,
    entry=lambda x: x["T"] // 9 * (x["age"] % 2),
    fate=lambda x: x["E"].map({0: "Alive", 1: "Dead"}),
    sex=lambda x: x["G"].map({1: "man", 2: "woman"}),
    text=lambda x: x["count"].astype(str),
)


@small_samples
@pytest.mark.parametrize(
    ("fit", "options"),
    [
        ({}, {}),
        ({"groups": "sex", "cohorts": ["Z", "G"]}, {"method": "theorem"}),
        ({"weights": "count"}, {"method": "permutation", "random_state": 0}),
        ({"weights": "text"}, {}),
        ({"weights": "share", "weight_type": "sampling"}, {"prevalence": "pooled"}),
        ({"entry": "entry"}, {"tau": "adaptive"}),
    ],
    ids=str,
)
def test_the_answer_is_that_in_memory(lazy, fit, options):
    assert numbers(fit_test(lazy(LUNG), fit, **options)) == close(
        numbers(fit_test(LUNG, fit, **options))
    )


@pytest.mark.parametrize("kind", ["incidence", "smooth test", "k groups", "screen"])
@for_seeds(0.025)
def test_random_analyses_give_the_answer_in_memory(lazy, kind, seed):
    analysis = draw_analysis(kind, np.random.default_rng([seed, len(kind)]))
    found = analysis.but(lazy(analysis.data)).outcome()
    analysis.assert_same(found, analysis.outcome(), "an engine")


def test_the_other_entry_points(lazy):
    frame = lazy(LUNG)
    assert fit_curve(frame).summary.equals(fit_curve(LUNG).summary)
    arguments = {"groups": "sex", "cohorts": "Z", "event_value": "Dead"}
    for function in (screen, compare_tests):
        found, expected = (function("T", "fate", data=x, **arguments) for x in (frame, LUNG))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def test_awkward_column_names(lazy):
    names = {"T": "days alive", "E": "repeats", "G": "key_0", "Z": "ph.ecog", "count": "n.rows"}
    test = ThetaTwoSampleTest().fit(
        "days alive",
        "repeats",
        groups="key_0",
        cohorts="ph.ecog",
        weights="n.rows",
        data=lazy(LUNG.assign(count=2).rename(columns=names)),
    )
    assert numbers(test) == close(numbers(fit_test(pd.concat([LUNG] * 2))))


def test_rounding_in_the_engine(lazy):
    data = random_frame(0, 3000)
    data.loc[:99, "T"] = np.arange(100) * 0.05
    found = fit_curve(lazy(data), {"time_resolution": 0.1})
    assert found.event_table.equals(fit_curve(data, {"time_resolution": 0.1}).event_table)
    assert np.diff(found.timeline).min() == close(0.1)


def test_missing_rows_are_counted(lazy):
    data = pd.concat([LUNG] * 2, ignore_index=True)
    for row, column in enumerate(["T", "E", "sex", "Z", "share"]):
        data[column] = data[column].mask(data.index % 226 == row)
    fit = {"groups": "sex", "weights": "share", "weight_type": "sampling", "time_resolution": 2}
    with pytest.raises(ValueError, match=r"durations \(column 'T'\): 2 rows have a missing"):
        fit_test(lazy(data), fit)
    found, expected = (fit_test(x, fit | {"nan_policy": "omit"}) for x in (lazy(data), data))
    assert numbers(found) == close(numbers(expected))
    assert "10 with missing values" in found._repr_html_()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("T", -0.1, "3 rows have a negative value"),
        ("T", np.inf, "3 rows have an infinite value"),
        ("E", 2, "The values are 0, 1, 2"),
        ("count", 0.5, "3 rows have a frequency weight that is not a whole"),
        ("count", -1, "3 rows have a negative value"),
        ("count", np.inf, "3 rows have an infinite value"),
    ],
)
def test_the_checks_are_those_in_memory(lazy, column, value, message):
    data = LUNG.assign(**{column: np.where(LUNG.index < 3, value, LUNG[column])})
    with pytest.raises(ValueError, match=message):
        fit_test(lazy(data), {"weights": "count", "time_resolution": 1})


def test_bad_requests(lazy):
    frame = lazy(LUNG)
    with pytest.raises(ValueError, match="no column 'stage'"):
        fit_test(frame, {"cohorts": "stage"})
    with pytest.raises(TypeError, match="must name a column"):
        fit_test(frame, {"cohorts": LUNG["Z"]})
    with pytest.raises(ValueError, match="no rows"):
        fit_test(lazy(LUNG[["T", "E", "G", "Z"]][:0]))


@pytest.mark.parametrize("first_rows", [100, 10**6])
def test_too_large_a_count_table_is_refused(lazy, monkeypatch, first_rows):
    monkeypatch.setattr(_limits, "MOST_ENGINE_ROWS", 1000)
    monkeypatch.setattr(engines, "_FIRST_ROWS", first_rows)
    frame = lazy(random_frame(0, 3000))
    with pytest.raises(ValueError, match="more than 1,000 rows.*time_resolution"):
        fit_test(frame)
    assert fit_test(frame, {"time_resolution": 1}).groups_ == (0, 1)


def test_categorical_groups_keep_a_definite_order(lazy):
    # Engines differ in whether they keep Parquet's categories, so both orders must agree here.
    data = LUNG[::-1].assign(sex=lambda x: x["sex"].astype("category"))
    assert fit_test(lazy(data), {"groups": "sex"}).groups_ == ("man", "woman")


def test_dask_categories_of_unknown_order_are_sorted():
    frame = need("dask.dataframe").from_pandas(
        LUNG.sort_values("G", ascending=False, ignore_index=True), 9
    )
    unknown = frame.assign(sex=frame["sex"].astype("category"))
    assert fit_test(unknown, {"groups": "sex"}).groups_ == ("man", "woman")
    known = frame.assign(sex=frame["sex"].astype(pd.CategoricalDtype(["woman", "man"])))
    assert fit_test(known, {"groups": "sex"}).groups_ == ("woman", "man")


def test_declared_orders_and_timedeltas_in_polars_and_duckdb():
    pl, database = need("polars"), need("duckdb")
    data = LUNG.assign(
        T=pd.to_timedelta(LUNG["T"], "D"), sex=pd.Categorical(LUNG["sex"], ["woman", "man"])
    )
    as_enum = pl.from_pandas(data).with_columns(
        pl.col("sex").cast(pl.String).cast(pl.Enum(["woman", "man"]))
    )
    relation = database.from_df(data.assign(T=LUNG["T"]))
    with pytest.raises(ValueError, match="no fixed length"):
        fit_test(relation.select("to_months(T::INTEGER) AS T, E, Z, G"))
    for frame in (as_enum.lazy(), relation.select("to_days(T::INTEGER) AS T, E, Z, sex")):
        assert numbers(fit_test(frame, {"groups": "sex"})) == close(
            numbers(fit_test(data, {"groups": "sex"}))
        )


def test_codings_and_clusters(lazy):
    data = LUNG.assign(
        years=(LUNG["T"] // 10 * 0.05).astype("float32"),
        fate=(LUNG["E"] * LUNG["G"]).astype(str),
        patient="p" + (LUNG.index // 2).astype(str),
        quarter=pd.Categorical.from_codes(LUNG["Z"].astype(int), ["Q1", "Q2", "Q3"], ordered=True),
        arm=LUNG["sex"].astype("category"),
    ).rename(columns={"count": "*"})
    data.loc[:2, "years"] = 9999

    def read(source):
        columns = {"groups": "arm", "cohorts": "quarter", "clusters": "patient", "weights": "*"}
        request = Request(
            "years", "fate", data=source, event_value=1, time_resolution=0.1, **columns
        )
        rows = read_rows(gather(request, grouped=True), request)
        weight, cohort = rows.extras["weight"], np.array(rows.cohorts.levels)[rows.cohorts.codes]
        by_time = pd.Series(weight).groupby([rows.time, rows.event, cohort]).sum().to_dict()
        by_cluster = sorted(filter(None, np.bincount(rows.extras["cluster"], weight)))
        warned = [caution.message[:50] for caution in rows.provenance.cautions]
        return by_time, by_cluster, rows.groups.levels, rows.provenance.facts, warned

    assert read(lazy(data)) == read(data)


def test_containers_in_a_column_are_refused(lazy):
    frame = lazy(LUNG.assign(Z=[[1, 2]] * len(LUNG)))
    with pytest.raises(TypeError, match="lists or other containers"):
        fit_test(frame)


def test_an_unused_duplicate_column(lazy):
    frame = lazy(LUNG)
    if not hasattr(frame, "toDF") and not hasattr(frame, "project"):
        pytest.skip("this engine has no duplicate names")
    assert numbers(fit_test(frame.select(*"TEGZ", "age", "age"))) == close(numbers(fit_test(LUNG)))


def test_wide_integers_in_polars_and_duckdb():
    pl, database = need("polars"), need("duckdb")
    data = LUNG[[*"TEGZ"]]
    wide = pl.from_pandas(data).cast(pl.Int128)
    for frame in (wide, wide.lazy(), database.from_df(data).select("COLUMNS(*)::HUGEINT")):
        assert numbers(fit_test(frame)) == close(numbers(fit_test(LUNG)))


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_a_stream_is_read_once(engine, monkeypatch):
    monkeypatch.setattr(engines, "_FIRST_ROWS", 50)
    scan = getattr(
        need(engine), "from_arrow" if engine == "duckdb" else "scan_arrow_c_stream", None
    )
    if scan is None:
        pytest.skip("This Polars reads no streams")
    table = pa.Table.from_pandas(LUNG[[*"TEGZ"]])
    assert numbers(fit_test(scan(table.to_reader(20)))) == close(numbers(fit_test(LUNG)))
    monkeypatch.setattr(_limits, "MOST_ENGINE_ROWS", 100)
    with pytest.raises(ValueError, match="more than 100 rows"):
        fit_test(scan(table.to_reader(20)))


def test_dask_computes_each_partition_once_and_stops_early(monkeypatch):
    computed = []

    def partition(seed):
        computed.append(seed)
        return random_frame(seed, 100)

    frame = need("dask.dataframe").from_map(partition, range(40), meta=random_frame(0)[:0])
    with need("dask").config.set(scheduler="synchronous"):
        found = fit_test(frame)
        assert sorted(computed) == list(range(40))
        assert numbers(found) == close(numbers(fit_test(pd.concat(map(partition, range(40))))))
        computed.clear()
        monkeypatch.setattr(_limits, "MOST_ENGINE_ROWS", 300)
        with pytest.raises(ValueError, match="more than 300 rows"):
            fit_test(frame)
    assert len(computed) < 20


@pytest.mark.parametrize("ordered", [False, True])
def test_dask_keeps_the_order_that_a_file_declares(ordered, tmp_path):
    data = LUNG.assign(G=pd.Categorical(LUNG["sex"], ["woman", "man"], ordered))
    data.to_parquet(path := tmp_path / "data.parquet", row_group_size=100)
    frame = need("dask.dataframe").read_parquet(path, split_row_groups=True)
    assert fit_test(frame).groups_ == ("woman", "man")


def test_dask_reads_arrow_dictionaries():
    coded = pd.arrays.ArrowExtensionArray(pa.array(LUNG["sex"][::-1]).dictionary_encode()[::-1])
    frame = need("dask.dataframe").from_pandas(LUNG.assign(G=coded), 3)
    assert numbers(fit_test(frame)) == close(numbers(fit_test(LUNG)))


@small_samples
def test_an_engine_bins_a_surface_as_memory_does(lazy):
    data = LUNG.assign(
        size=np.log(LUNG["age"] + LUNG["share"]).mask(LUNG.index == 3),
        moment=np.datetime64("2016-01-01", "us") + np.arange(len(LUNG)) * np.timedelta64(1777, "m"),
    ).rename(columns={"size": "log.size"})
    frame, given = lazy(data), {"weights": "share", "weight_type": "sampling", "nan_policy": "omit"}
    for name in ("log.size", "moment"):
        request = Request("T", "E", cohorts=name, data=data, **given)
        _, expected = bin_rows(*read_indexed_rows(gather(request, grouped=False), request))
        request = replace(request, data=frame)
        _, found = bin_in_engine(request, lazy_frame(request), grouped=False)
        for field in ("lows", "means", "highs", "weights"):
            assert getattr(found, field) == close(getattr(expected, field))
        arguments = given | {"cohorts": name}
        tests = (fit_test(x, arguments, smooth=True, tau=300) for x in (frame, data))
        assert numbers(next(tests)) == close(numbers(next(tests)), rel=1e-6)
    with pytest.raises(TypeError, match="Convert it to a number or a date"):
        fit_test(frame, {"cohorts": "sex"}, smooth=True)
