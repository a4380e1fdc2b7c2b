"""Covariates and a surface's index: categories, codes for unknown, and numbers held as text."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

from tests.support import need, rdataset
from weightedkm._input.columns import as_column, as_columns
from weightedkm._input.covariates import read_covariates
from weightedkm._input.gather import gather
from weightedkm._input.index import bin_in_engine, bin_rows, lazy_frame, read_indexed_rows
from weightedkm._input.placeholders import placeholder_numbers
from weightedkm._input.request import Request

AGES = np.arange(34.0, 82)
DATES = [dt.date(2010, 1, 13) + dt.timedelta(days=67 * k) for k in range(60)]
DAYS = [(date - dt.date(1970, 1, 1)).days for date in DATES]


def covariate(values):
    frame, cautions = read_covariates([as_column("covariates", values)], omit=False)
    return frame.iloc[:, 0], " ".join(caution.message for caution in cautions)


def index(values, lazy=False):
    data = {"time": np.arange(len(values)) + 1, "x": values}
    request = Request("time", cohorts="x", data=pl.LazyFrame(data) if lazy else data)
    if lazy:
        bins = bin_in_engine(request, lazy_frame(request), grouped=False)[1]
    else:
        bins = bin_rows(*read_indexed_rows(gather(request, grouped=False), request))[1]
    return bins, " ".join(caution.message for caution in bins.cautions)


def duckdb_enum(text):
    frame = need("duckdb").from_arrow(pa.table({"x": text}))
    return pa.table(frame.project("x::ENUM('1', '2', '3', '4') AS x"))["x"]


CATEGORICAL = {
    "pandas": lambda text: pd.Categorical(map(int, text)),
    "pandas arrow": lambda text: pd.arrays.ArrowExtensionArray(pa.array(text).dictionary_encode()),
    "arrow numbers": lambda text: pa.array(map(int, text)).dictionary_encode(),
    "arrow text": lambda text: pa.array(text).dictionary_encode(),
    "polars categorical": lambda text: pl.Series(text, dtype=pl.Categorical),
    "polars enum": lambda text: pl.Series(text, dtype=pl.Enum(list("1234"))),
    "duckdb": duckdb_enum,
}


@pytest.mark.parametrize("container", CATEGORICAL)
def test_a_declared_category_is_a_label(container):
    values, warned = covariate(CATEGORICAL[container](list("31423")))
    assert (values.cat.codes.tolist(), warned) == ([2, 0, 3, 1, 2], "")


def test_digit_text_is_named_and_both_remedies_work():
    text = pd.Series(["01", "02", "03", "04"])
    values, warned = covariate(text)
    assert values.tolist() == [1, 2, 3, 4]
    assert "taken as a measurement" in warned
    assert covariate(text.astype("category"))[0].dtype == "category"
    for quiet in (text.astype("category"), pd.to_numeric(text), text[:2], AGES.astype(str)):
        assert covariate(quiet)[1] == ""


@pytest.mark.parametrize("ordered", [False, True])
def test_parquet_parts_with_their_own_categories(ordered, tmp_path):
    levels = [[f"{part}{k}" for k in range(100)] for part in "ab"]
    for k, part in enumerate(levels):
        pd.DataFrame({"x": pd.Categorical(part, ordered=ordered)}).to_parquet(tmp_path / f"{k}.pq")
    (column,) = as_columns("covariates", parquet.read_table(tmp_path))
    assert list(column.values) == levels[0] + levels[1]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("codes", [[999], [998, 999], [-9], [-99], [-1], [999.9], [-9, 9999]])
def test_codes_for_unknown_are_named(codes, dtype):
    values = np.append(AGES, codes).astype(dtype)
    assert f"{len(codes)} row" in covariate(values)[1]
    for lazy in (False, True):
        assert f"holds {' and '.join(map(str, codes))}, far from" in index(values, lazy)[1]


def test_minus_one_beside_counts():
    counts = np.arange(-1, 40)
    assert "holds -1." in covariate(counts)[1]
    assert "holds -1, just below its other values, which run from 0 to 39" in index(counts)[1]


@pytest.mark.parametrize(
    "values",
    [[-1, 1], [-1, 0, 1], range(-1, 5), range(-9, 10), range(30, 100), [-1, -0.3, 0.2, 4], [999]],
)
def test_ordinary_values_are_no_codes(values):
    assert covariate(values)[1] == ""


@pytest.mark.parametrize("name", ["pbc", "colon", "rotterdam", "flchain", "mgus2", "veteran"])
def test_published_data_have_no_codes(name):
    numbers = rdataset("survival", name).select_dtypes("number")
    assert read_covariates(as_columns("covariates", numbers), omit=False)[1] == ()


@given(st.lists(st.integers(100, 490), min_size=2, unique=True), st.sampled_from([999, -9, -99]))
def test_only_the_code_is_marked(values, code):
    marked = placeholder_numbers(np.array([*values, np.nan, code]))
    assert marked.nonzero()[0].tolist() == [len(values) + 1]


@pytest.mark.parametrize("unknown", [dt.date(1900, 1, 1), dt.date(9999, 12, 31)])
def test_an_unknown_date_is_read_as_given_and_named(unknown):
    dates, day = [*DATES, unknown], (unknown - dt.date(1970, 1, 1)).days
    for container in (list, pl.Series, pa.array, lambda x: list(map(str, x))):
        values, warned = covariate(container(dates))
        assert values.tolist() == [*DAYS, day]
        assert "1 row has a usual code" in warned
    for lazy in (False, True):
        bins, warned = index(dates, lazy)
        assert f"holds {unknown}, far from" in warned
        assert abs(bins.means - day).min() <= 32  # Half a step of the grid.
        assert bins.scale.show(bins.highs).year.max() <= 9999


@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%d %b %Y", "%d%b%Y", "%B %d, %Y"])
def test_dates_as_text_are_read(pattern):
    text = [date.strftime(pattern) for date in DATES]
    assert covariate(text)[0].tolist() == DAYS
    assert index(text)[0].means.tolist() == DAYS


@pytest.mark.parametrize("read", [covariate, index])
@pytest.mark.parametrize("pattern", ["%d-%b-%y", "%d/%m/%Y", "%d.%m.%y"])
def test_ambiguous_dates_come_with_a_format_that_works(read, pattern):
    text = [date.strftime(pattern) for date in DATES]
    with pytest.raises(ValueError, match=f"ambiguous.*to_datetime.*'{pattern}'") as error:
        read(text)
    assert "date_format" not in str(error.value)
    assert covariate(pd.to_datetime(text, format=pattern))[0].tolist() == DAYS


@pytest.mark.parametrize("read", [covariate, index])
def test_numbers_that_cannot_be_read_name_the_cause(read):
    file = "x\n" + "\n".join(f"{age:.0f},5" for age in AGES)
    with pytest.raises(ValueError, match="48 rows have a number written with a comma.*decimal=','"):
        read(pd.read_csv(io.StringIO(file), sep=";")["x"])
    assert covariate(pd.read_csv(io.StringIO(file), sep=";", decimal=","))[0][0] == 34.5
    with pytest.raises(ValueError, match="48 rows have a number with a thousands separator"):
        read([f"{age:.0f}\u00a0500" for age in AGES])
    with pytest.raises(ValueError, match="1 row has a limit.*'<5'"):
        read(["<5", *AGES.astype(str)])


def test_a_few_such_values_stay_labels():
    for text, cause in (([f"{k},5" for k in range(8)], "comma"), (map(str, DATES[:8]), "a date")):
        values, warned = covariate(text := pd.Series(text))
        assert (values.dtype, cause in warned) == ("category", True)
        assert covariate(text.astype("category"))[1] == ""
    assert covariate(["<5", "5-10", ">10"])[1] == ""


def test_a_marker_among_many_numbers_is_missing():
    assert covariate(["NA", *AGES.astype(str)])[0].isna().tolist() == [True] + [False] * 48
