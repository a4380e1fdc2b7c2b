"""The stored format holds nothing of pandas', loses nothing, and notices any change."""

import datetime as dt
import inspect
import pickle
import struct
from functools import cache
from zoneinfo import ZoneInfo

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weightedkm as wk
from tests.stored.write_pickles import labelled_subjects
from tests.support import small_samples
from weightedkm import storage

pytestmark = small_samples

DATA = labelled_subjects().head(60)
# Its second and third hours read alike on the clock.
AUTUMN = pd.date_range("2020-10-25 01:30", periods=4, freq="h", tz="Europe/Oslo", unit="s")


def stored(value):
    written = pickle.dumps(storage.write({"value": value}, None))
    assert b"pandas" not in written and b"pytz" not in written
    return storage.read(pickle.loads(written))[0]["value"]


@pytest.mark.parametrize(
    "label",
    [
        *DATA.iloc[0],
        *AUTUMN,
        AUTUMN[2].to_pydatetime(),
        pd.Timestamp("2020-01-01 00:00:00.000000001"),
        pd.Timestamp("9999-12-31"),
        pd.Timestamp("2020-06-01", tz=ZoneInfo("Asia/Tokyo")),
        pd.Period("2020-03", "Y-MAR"),
        pd.Period("2020-03-03", "W"),
        pd.Interval(AUTUMN[1], AUTUMN[2], "left"),
        (pd.Interval(0.5, np.inf), dt.date(2020, 1, 1)),
    ],
    ids=str,
)
def test_a_label_comes_back_alone_as_a_key_and_in_a_set(label):
    assert str(stored(label)) == str(label)
    assert stored({label: [1]}) == {label: [1]}
    assert stored({label}) == {label}


def test_every_kind_of_column_and_index_comes_back():
    frame = DATA.assign(
        objects=[pd.NaT, pd.NA, (1, 2)] * 20,
        words=pd.Series(["a", None] * 30, DATA.index),
        arrow=DATA["K"].astype("int64[pyarrow]"),
        intervals=pd.arrays.IntervalArray.from_breaks(range(61)),
    ).where(DATA["K"] > 0)
    for name, column in frame.items():
        index = pd.Index(column)
        pd.testing.assert_index_equal(stored(index), index, exact=True, obj=name)
    for index in (frame.index, pd.RangeIndex(3, 63), pd.MultiIndex.from_frame(DATA[["band", "G"]])):
        indexed = frame.set_axis(index)
        pd.testing.assert_frame_equal(stored(indexed), indexed, check_freq=False)
        pd.testing.assert_series_equal(stored(indexed["text"]), indexed["text"], check_freq=False)


def test_each_record_has_every_field_of_its_class():
    for tag, (kind, _) in storage._RECORDS.items():
        assert {x for _, x in storage.entries(tag)} == set(inspect.signature(kind).parameters), tag


@cache
def objects():
    """Return an object of each kind that is stored, with one of the numbers in it."""
    test = wk.AdjustedThetaTest(9.25, max_times=20, progress=False, alpha=0.0375)
    test.fit("T", "E", groups="G", covariates=["w", "band"], data=DATA)
    table = wk.LifeTable({"age": [60, 61], "mx": [0.0123, 0.0134]}, hazard="mx")
    return {
        "p-value": (test, test.p_value_),
        "covariate": (test, DATA["w"].iloc[7]),
        "parameter": (wk.ThetaTwoSampleTest(alpha=0.0375), 0.0375),
        "life table": (table, 0.0123),
        "match": (table.match(age=60.25), 60.25),
        "restricted mean": (wk.RestrictedMean(1.0, 0.3, (0.4, 1.6), 2.0), 1.6),
        "power": (wk.simulation.Power(0.8, 0.01, (9, 9), 100, 0), 0.8),
    }


@pytest.mark.parametrize(
    "name",
    ["p-value", "covariate", "parameter", "life table", "match", "restricted mean", "power"],
)
@given(bit=st.integers(0, 63))
def test_a_flipped_bit_in_a_number_is_noticed(name, bit):
    value, number = objects()[name]
    written = bytearray(pickle.dumps(value))
    # Python writes a float with its high byte first, and NumPy with its low.
    start = max(written.find(struct.pack(order, number)) for order in (">d", "<d"))
    assert start > 0
    written[start + bit // 8] ^= 1 << bit % 8
    with pytest.raises(ValueError, match="is damaged"):
        pickle.loads(written)


def test_a_changed_label_or_name_is_noticed():
    written = pickle.dumps(objects()["p-value"][0])
    for old, new in (
        (b"two-sided", b"two-sidee"),
        (b"max_times", b"max_timer"),
        (b"band", b"bend"),
    ):
        with pytest.raises(ValueError, match="is damaged"):
            pickle.loads(written.replace(old, new))


@pytest.mark.parametrize("kind", [wk.WeightedKaplanMeierFitter, wk.SurvivalSurfaceFitter])
def test_predict_reads_arrays_that_joblib_has_made_read_only(kind, tmp_path):
    X = DATA[["age"]].set_axis(range(60)) // 10
    fitter = kind().fit(X, DATA[["T", "E"]].set_axis(range(60)))
    for rows in (X, X.to_numpy(), X.astype(int), X["age"], X["age"].to_numpy()):
        joblib.dump((fitter, rows), path := tmp_path / str(len(list(tmp_path.iterdir()))))
        mapped, mapped_rows = joblib.load(path, mmap_mode="r")
        assert np.array_equal(mapped.predict(mapped_rows), fitter.predict(rows))
