"""From dates to durations, events and cohorts."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter

from weightedkm import WeightedKaplanMeierFitter, cohorts_from_dates
from weightedkm.exceptions import CodingWarning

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


def one(entry, event=None, loss=None, **arguments):
    """Return the duration, event flag and cohort of one subject."""
    arguments = {"study_end": END, "loss_date": [loss]} | arguments
    return cohorts_from_dates([entry], [event], **arguments).iloc[0].tolist()


@pytest.mark.parametrize(
    ("entry", "date_format"),
    [
        *((1152020, "%m%d%Y"), (1152020.0, "%m%d%Y"), ("01152020", "%m%d%Y")),
        *((20200115, "%Y%m%d"), (200115, "%y%m%d"), ("2020-15-01", "%Y-%d-%m")),
        *((b"2020-01-15", None), ("15JAN2020:00:00:00", None), ("\u200b2020-01-15\u00a0", None)),
    ],
)
def test_spellings_of_one_date(entry, date_format):
    assert one(entry, date_format=date_format) == [351, False, 2020]


@pytest.mark.parametrize(
    "event",
    [
        *("NA", ".", b"", "NaT", "#N/A", "9999-12-31", "9999-12-31 23:59:59.9999999"),
        *(dt.date.max, np.datetime64("9999-12-31")),
    ],
)
def test_ways_to_write_no_event(event):
    assert one("2020-01-03", event) == [363, False, 2020]


def test_dates_are_compared_by_day_when_one_has_no_time():
    assert one("2020-01-03", "2020-06-01 14:30", "2020-06-01") == [150, True, 2020]
    assert one("2020-01-03", "2020-06-01 18:00", "2020-06-01 12:00") == [150.5, False, 2020]
    assert one("2020-01-03", "2020-12-31 14:30") == [363, True, 2020]
    assert one("2020-01-03 09:00", "2020-01-03") == [0, True, 2020]
    assert one("2020-12-31 09:00") == [0, False, 2020]
    with pytest.raises(ValueError, match="before the entry"):
        one("2020-01-03 09:00", "2020-01-03 08:00")


def test_offsets_and_summer_time():
    entries = ["2020-01-01T00:00+01:00", "2020-07-01T00:00+02:00"]
    found = cohorts_from_dates(entries, [entries[1], "9999-12-31"], study_end=END)
    assert found.to_numpy().tolist() == [[182, True, 2020], [183, False, 2020]]
    text = ["2020-11-01 01:45-04:00", "2020-11-01 01:15-05:00"]
    zoned = [pd.Timestamp(x).tz_convert("America/New_York") for x in text]
    for pair in (text, zoned, ["2020-11-01 01:45 EDT", "2020-11-01 01:15 EST"]):
        assert one(*pair) == [pytest.approx(1 / 48), True, 2020]
        with pytest.raises(ValueError, match="before the entry"):
            one(*pair[::-1])
    assert one(zoned[0], "9999-12-31T00:00Z")[1:] == [False, 2020]


@pytest.mark.parametrize(
    ("entry", "date_format", "message"),
    [
        (201912, "%Y%m%d", "in the format '%Y%m%d'"),
        (20191201, None, "'%Y%m%d'"),
        (43831, None, "Excel counts days"),
        (21915.5, "%d/%m/%Y", "SAS and Stata"),
        ("0000-00-00", None, "stand-in"),
        ("Unknown", None, "stand-in"),
        ("NA", None, "no date"),
        ("2019-03", None, "without its day"),
        ("0202-01-03", None, "before the year 1000"),
        ("03-Jan-20", None, "%d-%b-%y"),
        ("13/01/2020", "%d/%M/%Y", "%M is the minute"),
        ("13/01/2020 10:30", "%d/%m/%Y %H:%m", "comes twice"),
        ("13/01/2020", "dd/mm/yyyy", "in the format 'dd/mm/yyyy'"),
    ],
)
def test_the_real_cause_is_named(entry, date_format, message):
    with pytest.raises(ValueError, match=message):
        one(entry, date_format=date_format)


def test_doubtful_dates_are_named():
    with pytest.warns(CodingWarning, match="month first.*'13/01/2020'.*'03/25/2020'"):
        cohorts_from_dates(["13/01/2020", "03/25/2020"], [None] * 2, study_end=END)
    with pytest.warns(CodingWarning, match="as late as 2068"):
        one("01/02/99", "01/02/68", date_format="%d/%m/%y")
    with pytest.warns(CodingWarning, match="stand-in.*1900-01-01"):
        cohorts_from_dates(["1900-01-01", "2019-01-01"], [None] * 2, study_end=END)
    assert len(cohorts_from_dates(["1970-01-01", "1971-05-01"], [None] * 2, study_end=END)) == 2


def test_time_unit():
    assert run(time_unit="years")["duration"].tolist() == (run()["duration"] / 365.25).tolist()
    assert one("2020-12-17", time_unit="Week")[0] == 2
    with pytest.raises(ValueError, match="time_unit is 'cycles'"):
        run(time_unit="cycles")


@given(st.lists(st.datetimes(dt.datetime(2015, 1, 1), dt.datetime(2024, 1, 1)), min_size=3))
def test_follow_up_ends_at_the_earliest_date(moments):
    entry = min(*moments, dt.datetime(2020, 1, 1)).date()
    event, loss, end = moments[0].date(), moments[1].date(), dt.date(2020, 12, 31)
    expected = [(min(event, loss, end) - entry).days, event <= min(loss, end), entry.year]
    assert one(entry, event, loss) == expected
    assert one(entry, moments[0].isoformat(), loss)[1:] == expected[1:]


# Died in the period; outlived it; entered and died in it; died after it; died before it; entered
# after it; died on its start date; the day after; on its end date; entered and died on that date.
REGISTRY = pd.DataFrame(
    [
        ("2005-03-01", "2010-05-05"),
        ("2007-06-15", None),
        ("2009-02-10", "2009-08-01"),
        ("2011-12-01", "2012-02-01"),
        ("2003-01-01", "2006-01-01"),
        ("2012-03-01", None),
        ("2007-12-21", "2007-12-31"),
        ("2007-12-21", "2008-01-01"),
        ("2011-12-21", "2011-12-31"),
        ("2011-12-31", "2011-12-31"),
    ],
    columns=["diagnosed", "died"],
)


def in_period(period, data=REGISTRY, **options):
    return cohorts_from_dates(
        "diagnosed", "died", study_end="2012-12-31", period=period, data=data, **options
    )


@pytest.mark.parametrize(
    "period",
    [
        ("2007-12-31", "2011-12-31"),
        (2008, 2011),
        ["2008", "2011"],
        np.array([2008, 2011]),
        (dt.date(2007, 12, 31), pd.Timestamp("2011-12-31")),
    ],
)
def test_a_period_delays_entry_and_censors(period):
    # By hand. For the first six, popEpi 0.4.10's lexpand(breaks=list(per=...)) keeps the same rows
    # and events, and its decimal years give 1035.7 to 1891.3, 199.1 to 1660.1, 172.1 and 30.0 days.
    result, out = in_period(period), np.nan
    np.testing.assert_array_equal(result["entry"], [1035, 199, 0, 0, out, out, out, 10, 0, 0])
    np.testing.assert_array_equal(
        result["duration"], [1891, 1660, 172, 30, out, out, out, 11, 10, 0]
    )
    assert result["event"].tolist() == [1, 0, 1, 0, 0, 0, 0, 1, 1, 1]


def test_a_period_in_other_units_containers_and_clocks():
    days = in_period((2008, 2011))
    years = in_period((2008, 2011), pl.from_pandas(REGISTRY), time_unit="years")
    np.testing.assert_allclose(years[["entry", "duration"]] * 365.25, days[["entry", "duration"]])
    zoned = REGISTRY.apply(lambda x: pd.to_datetime(x).dt.tz_localize("Europe/Helsinki"))
    pd.testing.assert_frame_equal(in_period((2008, 2011), zoned), days)
    afternoon = REGISTRY.assign(died=pd.to_datetime(REGISTRY["died"]) + np.timedelta64(15, "h"))
    assert in_period((2008, 2011), afternoon)["event"].equals(days["event"])


def test_only_subjects_followed_in_the_period_need_a_cohort():
    cohort = in_period((2008, 2011), by=["2005-01-01", "2008-01-01", "2012-01-01"])["cohort"]
    assert cohort.cat.codes.tolist() == [0, 0, 1, 1, -1, -1, 0, 0, 1, 1]


@pytest.mark.parametrize(
    ("period", "message"),
    [
        ("2008-01-01", "start and end"),
        (2008, "start and end"),
        ((2008, 2009, 2010), "start and end"),
        ((2011, 2008), "start first"),
        ((2008, None), "no date"),
        ((2015, 2016), "Nobody is followed"),
        ((1990, 1995), "Nobody is followed"),
    ],
)
def test_a_mistaken_period(period, message):
    with pytest.raises(ValueError, match=message):
        in_period(period)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 12)), max_size=20), st.integers(1, 8))
def test_adjoining_periods_share_out_every_day_and_event(subjects, cut):
    first, one_day = np.datetime64("2020-01-01"), np.timedelta64(1, "D")
    entered, lived = np.array([(0, 30), *subjects]).T * one_day

    def between(*days):
        period = tuple(first + day * one_day for day in days) or None
        dates = first + entered, first + entered + lived
        return cohorts_from_dates(*dates, study_end=first + 15 * one_day, period=period)

    whole, parts = between(), [between(-1, cut), between(cut, 15)]
    at_risk = sum((part["duration"] - part["entry"]).fillna(0) for part in parts)
    assert at_risk.tolist() == whole["duration"].tolist()
    assert sum(part["event"].astype(int) for part in parts).tolist() == whole["event"].tolist()


@pytest.mark.filterwarnings("ignore:nan_policy='omit' dropped")
def test_a_period_is_fitted_as_lifelines_fits_delayed_entry():
    rng = np.random.default_rng(0)
    diagnosed = np.datetime64("2000-01-01") + rng.integers(0, 4700, 2000)
    died = diagnosed + rng.integers(1, 4000, 2000)
    data = pd.DataFrame({"diagnosed": diagnosed, "died": died})
    data = data.join(in_period(("2008-01-01", "2011-12-31"), data))
    ours = WeightedKaplanMeierFitter().fit(
        "duration", "event", entry="entry", data=data, nan_policy="omit"
    )
    start, end = np.datetime64("2008-01-01"), np.datetime64("2011-12-31")
    seen = (died > start) & (diagnosed <= end)
    theirs = KaplanMeierFitter().fit(
        (np.minimum(died, end) - diagnosed).astype(int)[seen],
        (died <= end)[seen],
        entry=(start - diagnosed).astype(int).clip(0)[seen],
    )
    np.testing.assert_allclose(ours.predict([365, 1826]), theirs.predict([365, 1826]), rtol=1e-10)
