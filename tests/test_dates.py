"""From dates to durations, events and cohorts."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from weightedkm import cohorts_from_dates

# Died; alive; lost; died after the end; died after loss; died on the last day, with no loss.
CLAIMS = pd.DataFrame(
    {
        "entry": [
            "2019-01-01",
            "2019-12-31",
            "2020-02-01",
            "2020-04-01",
            "2020-06-30",
            "2020-12-31",
        ],
        "death": ["2019-01-31", None, "", "2021-03-01", "2020-09-01", "2020-12-31"],
        "lost": [None, None, "2020-03-01", None, "2020-07-01", None],
    },
    index=list("abcdef"),
)
AS_DATES = CLAIMS.apply(pd.to_datetime)
END = "2020-12-31"


def run(data=CLAIMS, **arguments):
    return cohorts_from_dates(
        "entry", "death", loss_date="lost", data=data, **{"study_end": END} | arguments
    )


@pytest.mark.parametrize(
    "data",
    [
        CLAIMS,
        AS_DATES,
        AS_DATES.apply(lambda x: x.dt.date),
        AS_DATES.apply(lambda x: x.dt.tz_localize("America/New_York")),
        AS_DATES.apply(lambda x: x.dt.strftime("%d %b %Y")),
        AS_DATES.apply(lambda x: x.dt.strftime("%B %d, %Y")),
        AS_DATES.astype("timestamp[ms][pyarrow]"),
        pl.from_pandas(AS_DATES).cast(pl.Date),
        pl.from_pandas(AS_DATES.apply(lambda x: x.dt.tz_localize("Asia/Tokyo"))),
        pa.Table.from_pandas(AS_DATES),
    ],
)
def test_by_hand(data):
    found = run(data)
    assert found["duration"].tolist() == [30, 366, 29, 274, 1, 0]
    assert found["event"].tolist() == [True, False, False, False, False, True]
    assert found["cohort"].tolist() == [2019] * 2 + [2020] * 4


def test_periods_and_edges():
    assert run().index.tolist() == list("abcdef")
    assert run(by="quarter")["cohort"].tolist()[1:4] == ["2019Q4", "2020Q1", "2020Q2"]
    assert run(by="month")["cohort"].tolist()[:2] == ["2019-01", "2019-12"]
    cohort = run(by=["2019-01-01", dt.date(2020, 4, 1), np.datetime64("2021-01-01")])["cohort"]
    assert cohort.tolist()[2:4] == ["[2019-01-01, 2020-04-01)", "[2020-04-01, 2021-01-01)"]


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])
def test_ambiguous_dates_need_a_format(pattern):
    data = AS_DATES.apply(lambda x: x.dt.strftime(pattern))
    with pytest.raises(ValueError, match="entry_date .* ambiguous.*date_format"):
        run(data)
    assert run(data, date_format=pattern).equals(run())


def test_nobody_has_died():
    for none in ([None], [np.nan], [pd.NaT], pl.Series([None])):
        assert cohorts_from_dates(["13/12/2020"], none, study_end=END).iloc[0].tolist() == [
            18,
            False,
            2020,
        ]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        (
            "death",
            "2018-01-01",
            r"event_date .* 1 row has a date before the entry date; .* row 1 \(index 'b'\)",
        ),
        ("lost", "2018-01-01", "loss_date .* before the entry"),
        ("entry", "2021-01-01", "after study_end"),
        ("entry", None, "no date"),
        ("entry", "2019-13-01", "cannot be read"),
        ("entry", "31/02/2019", "cannot be read"),
        ("entry", "March 2019", "cannot be read"),
        ("death", "today", "cannot be read"),
        ("death", 43831, "cannot be read"),
        ("death", "2020-06-01T00:00+02:00", "time zone"),
    ],
)
def test_impossible_rows_are_named(column, value, message):
    data = CLAIMS.astype(object)
    data.loc["b", column] = value
    with pytest.raises(ValueError, match=message):
        run(data)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "week"}, "'quarter'"),
        ({"by": ["2020-01-01", "2021-01-01"]}, "2 rows have an entry outside"),
        ({"by": ["2021-01-01", "2019-01-01"]}, "increasing"),
        ({"study_end": "01/02/2021"}, "study_end.*ambiguous"),
        ({"study_end": None}, "study_end"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(**arguments)
