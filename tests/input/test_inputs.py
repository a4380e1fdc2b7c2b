"""The input rules, one test or more for each."""

import datetime as dt
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lifelines.exceptions import StatisticalWarning
from sklearn.exceptions import NotFittedError

from tests.support import close, dataset, fit_curve, fit_test, numbers, small_samples
from weightedkm import ThetaTwoSampleTest, WeightedKaplanMeierFitter, exceptions
from weightedkm.exceptions import CohortWarning

LUNG = dataset()[[*"TEGZ", "age"]]
EXPECTED = numbers(fit_test(LUNG))
fit = WeightedKaplanMeierFitter().fit

CONTAINERS = {
    "list": lambda x: x.tolist(),
    "tuple": tuple,
    "array": lambda x: x.to_numpy(),
    "column matrix": lambda x: x.to_numpy()[:, None],
    "float32": lambda x: x.to_numpy("float32"),
    "uint64": lambda x: x.to_numpy("uint64"),
    "big-endian": lambda x: x.to_numpy(">f8"),
    "object": lambda x: x.astype(object),
    "decimal": lambda x: [decimal.Decimal(value) for value in x],
    "masked": lambda x: np.ma.masked_array(x.to_numpy()),
    "index": pd.Index,
    "frame": lambda x: x.to_frame(),
    "nullable": lambda x: x.astype("Int64"),
    "nullable float": lambda x: x.astype("Float64"),
    "arrow-backed": lambda x: x.astype("int64[pyarrow]"),
    "categorical": lambda x: x.astype("category"),
    "sparse": lambda x: x.astype(pd.SparseDtype(float, 0)),
    "polars": lambda x: pl.Series(x.to_numpy()),
    "polars categorical": lambda x: pl.Series(x.astype(str).tolist(), dtype=pl.Categorical),
    "pyarrow": lambda x: pa.array(x.to_numpy()),
    "pyarrow chunks": lambda x: pa.chunked_array([x.to_numpy()[:9], x.to_numpy()[9:]]),
    "pyarrow dictionary": lambda x: pa.array(x.to_numpy()[::-1]).dictionary_encode()[::-1],
    "spaced text": lambda x: [f"{' ' * (k % 3)}{value} " for k, value in enumerate(x)],
    "text array": lambda x: x.to_numpy().astype(str),
    "bytes": lambda x: x.to_numpy().astype(bytes),
    "string dtype": lambda x: x.astype("string"),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_answer(name):
    time, event, group, cohort = (CONTAINERS[name](LUNG[column]) for column in "TEGZ")
    test = ThetaTwoSampleTest().fit(time, event, groups=group, cohorts=cohort)
    assert numbers(test) == close(EXPECTED)


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda x: x.to_dict("list")]
)
def test_every_frame_gives_the_same_answer(convert):
    assert numbers(fit_test(convert(LUNG))) == close(EXPECTED)
    with pytest.raises(ValueError, match="cohorts: data has no column 'z'. Choose from 'T', 'E'"):
        fit_test(convert(LUNG), {"cohorts": ["Z", "z"]})


def test_declared_orders_decide_the_sign():
    text = LUNG["G"].map({1: "a", 2: "b"}).tolist()
    ordered = pa.array(pd.Categorical(text, ["b", "a"], ordered=True))
    for groups in (
        pl.Series(text, dtype=pl.Enum(["b", "a"])),
        ordered,
        pd.Series(pd.arrays.ArrowExtensionArray(ordered)),
    ):
        assert fit_test(LUNG, {"groups": groups}).groups_ == ("b", "a")
    assert fit_test(LUNG.assign(G=LUNG["G"].map({1: "10", 2: "9"}))).groups_ == ("9", "10")


@small_samples
def test_several_cohort_columns_are_crossed():
    data = LUNG.assign(old=LUNG["age"] > 62)
    expected = numbers(fit_test(data.assign(Z=2 * data["Z"] + data["old"])))
    pairs = list(zip(data["Z"], data["old"], strict=True))
    for cohorts in (
        ["Z", "old"],
        data[["Z", "old"]],
        [data["Z"], data["old"]],
        pairs,
        pd.Series(pairs),
    ):
        test = fit_test(data, {"cohorts": cohorts})
        assert numbers(test) == close(expected)
        assert test.fitters_[0].prevalence_.index[:2].tolist() == [(0, False), (0, True)]


DAYS = pd.to_timedelta(LUNG["T"], unit="D")


@pytest.mark.parametrize(
    "durations",
    [
        *(DAYS.dt.as_unit(unit) for unit in ("s", "ms", "us", "ns")),
        DAYS.to_numpy().astype("m8[D]"),
        DAYS.to_numpy().astype("m8[h]"),
        DAYS.astype("duration[ms][pyarrow]"),
        DAYS.astype(object),
        pl.Series(DAYS),
        pa.array(DAYS),
        [dt.timedelta(days=x) for x in LUNG["T"]],
    ],
)
def test_timedeltas_are_days(durations, capsys):
    expected = fit_test(LUNG, tau=365)
    for tau in (365, dt.timedelta(365), pd.Timedelta("365D"), np.timedelta64(365 * 24, "h")):
        test = ThetaTwoSampleTest(tau).fit(
            durations, LUNG["E"], groups=LUNG["G"], cohorts=LUNG["Z"]
        )
        assert numbers(test) == close(numbers(expected))
        assert test.predict(tau).equals(expected.predict(365))
    assert test.predict(pd.to_timedelta([1, 90], "D")).equals(expected.predict([1, 90]))
    test.print_summary()
    assert "up to 365 days" in capsys.readouterr().out


DATES = pd.date_range("2020-01-01", periods=2)


@pytest.mark.parametrize(
    "dates",
    [DATES, DATES.to_numpy(), DATES.tz_localize("UTC"), list(DATES.date), pl.Series(DATES.date)],
)
def test_dates_are_not_durations(dates):
    with pytest.raises(ValueError, match="2 rows have a date .* Subtract the start date"):
        fit(dates)


@pytest.mark.parametrize(
    "words", [(False, True), (0.0, 1.0), ("no", "YES "), ("FALSE", " True"), ("0", "1.0")]
)
def test_event_spellings(words):
    events = LUNG["E"].map(dict(enumerate(words)))
    for column in (events, events.convert_dtypes(), events.astype("category")):
        assert numbers(fit_test(LUNG.assign(E=column))) == close(EXPECTED)


@pytest.mark.parametrize(
    ("codes", "listed"),
    [
        ((1, 2), "1, 2"),
        (("Alive", "Dead"), "'Alive', 'Dead'"),
        ((0, -1), "-1, 0"),
        ((0, 0.5), "0.0, 0.5"),
    ],
)
def test_other_codings_need_event_value(codes, listed):
    data = LUNG.assign(E=LUNG["E"].map(dict(enumerate(codes))))
    with pytest.raises(ValueError, match=f"The values are {listed}.*event_value="):
        fit_test(data)
    assert numbers(fit_test(data, {"event_value": codes[1]})) == close(EXPECTED)
    with pytest.raises(ValueError, match=f"'Died' matches no row.*{listed}"):
        fit_test(data, {"event_value": "Died"})


def test_event_value_among_several_codes():
    def count(events, value):
        return fit([1, 2, 3], events, event_value=value).event_table["observed"].sum()

    assert (count([0, 1, 2], [1, 2]), count([0, 1, 1], 0)) == (2, 1)
    with pytest.warns(exceptions.CodingWarning, match="competing"):
        assert count([0, 1, 2], 2) == 1
    assert count(["Dead", "dead ", "Alive"], "Dead") == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"durations": [1, -2, -3]},
            "durations: 2 rows have a negative value; the first, row 1, holds -2",
        ),
        (
            {"durations": pd.Series([1, np.inf], ["a", "b"], name="t")},
            r"\(column 't'\): 1 row has an infinite value; the first, row 1 \(index 'b'\)",
        ),
        ({"durations": [np.nan, -1]}, "negative"),
        ({"durations": ["1", "inf"]}, "infinite"),
        ({"durations": ["1", "1,5"]}, "with a comma; the first, row 1, holds '1,5'"),
        ({"durations": np.array([1 + 2j])}, "not a number"),
        ({"durations": [True, False]}, "durations come first"),
        ({"durations": [1, dt.timedelta(1)]}, "plain number among timedeltas"),
        ({"durations": np.array([1], "m8[M]")}, "no fixed length"),
        ({"durations": []}, "no rows"),
        ({"durations": None}, "durations is None"),
        ({"durations": {1, 2}}, "must be a list"),
        ({"durations": "T"}, "data="),
        ({"durations": "T", "data": [1]}, "data is a list"),
        ({"durations": np.ones((2, 2))}, "2 columns"),
        (
            {"durations": [1, 2], "event_observed": [1]},
            "event_observed has 1 rows but durations has 2",
        ),
        ({"durations": [1, 2], "event_value": 1}, "event_observed is not"),
        ({"durations": [1, 2], "weights": [1, -1]}, "weights: 1 row has a negative"),
        ({"durations": [1, 2], "weights": [0, 0]}, "No rows are left"),
        ({"durations": [1, 2], "nan_policy": "propagate"}, "nan_policy"),
        ({"durations": [1, 2], "time_resolution": 0}, "time_resolution"),
        ({"durations": DAYS, "entry": LUNG["T"] * 0}, "same form"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**arguments)


@pytest.mark.parametrize("times", [-1, np.nan, [1, None], dt.timedelta(1), "soon"])
def test_bad_query_times(times):
    with pytest.raises(ValueError, match="times"):
        fit([1, 2]).predict(times)


def test_awkward_but_valid_data():
    cohorts = pd.Categorical(list("aaabcc"), list("zabc"))
    wkm = fit([0, 2, 2, 3, 4, 5], [1, 1, 0, 1, 0, 0], cohorts=cohorts)
    assert wkm.prevalence_.index.tolist() == list("abc")
    assert wkm.predict([0, 2]).tolist() == close([5 / 6, 4 / 6])


def test_rounding_error_is_a_tie():
    # Tied, the censored subject is still at risk for the event.
    wkm = fit([0.1 + 0.2, 0.3, 1], [1, 0, 1])
    assert wkm.timeline.tolist() == [0, 0.3, 1]
    assert wkm.predict(0.3) == close(2 / 3)
    wkm = fit([0.1 + 0.2, 0.7 + 0.1], [1, 0])
    assert (wkm.predict(0.3), wkm.restricted_mean(0.8).estimate) == (0.5, close(0.55))


@pytest.mark.parametrize("column", "TEGZ")
@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, "", "  ", "nan"], ids=repr)
def test_missing_values(column, gap, capsys):
    values = LUNG[column].tolist()
    values[3] = values[7] = gap
    data = LUNG.to_dict("list") | {column: values}
    with pytest.raises(ValueError, match="2 rows have a missing.*row 3.*nan_policy='omit'"):
        fit_test(data)
    test = fit_test(data, {"nan_policy": "omit"})
    assert numbers(test) == close(numbers(fit_test(LUNG.drop([3, 7]))))
    test.print_summary()
    assert "2 with missing values" in capsys.readouterr().out


@pytest.mark.parametrize(
    "column",
    [
        pd.array([1, None, 1], "Int64"),
        pd.Categorical([1, None, 1]),
        pl.Series([1, None, 1]),
        pl.Series([1.0, np.nan, 1.0]),
        pa.array([1, None, 1]),
        pd.arrays.ArrowExtensionArray(pa.array([1.0, np.nan, 1.0])),
        np.ma.masked_array([1, 1, 1], [0, 1, 0]),
    ],
)
@pytest.mark.parametrize("argument", ["durations", "event_observed", "cohorts", "weights", "entry"])
def test_every_containers_own_missing_value(column, argument):
    with pytest.raises(ValueError, match=f"{argument}: 1 row has a missing"):
        fit(**{"durations": [2, 3, 4], argument: column})


def test_indexes_must_agree():
    with pytest.raises(ValueError, match="event_observed .*226 rows have an index label other"):
        fit(LUNG["T"], LUNG["E"][::-1])
    with pytest.raises(ValueError, match="to_numpy"):
        fit("T", "E", cohorts=LUNG["Z"].sort_values(), data=LUNG)


@pytest.mark.parametrize(
    "labels", [["Male", "male "], [1, "1"], ["\u00e9", "e\u0301"], pd.Categorical(["a b", "A  B"])]
)
def test_lookalike_labels_are_named(labels):
    with pytest.warns(CohortWarning, match="differ only in") as seen:
        fit([1, 2], cohorts=labels)
    assert all(repr(label) in str(seen[0].message) for label in labels)


@pytest.mark.parametrize(
    "values",
    [LUNG["age"], np.arange(226) % 21, np.linspace(0, 1, 226), pd.date_range("2020", periods=226)],
)
def test_a_continuous_cohort_points_to_binning(values):
    with pytest.warns(CohortWarning, match="KBinsDiscretizer") as seen:
        fit_curve(LUNG, {"cohorts": values})
    assert seen[0].filename.endswith("support.py")


def test_every_warning_is_one_of_lifelines():
    names = [name for name in exceptions.__all__ if name.endswith("Warning")]
    assert [issubclass(getattr(exceptions, name), StatisticalWarning) for name in names] == [
        True
    ] * len(names)


def test_input_is_neither_changed_nor_kept():
    for scale in (1, 0.1):
        columns = {name: LUNG[name].to_numpy().copy() for name in "EGZ"} | {
            "T": LUNG["T"].to_numpy() * scale
        }
        for values in columns.values():
            values.flags.writeable = False
        test = fit_test(columns)
        for values in columns.values():
            values.flags.writeable = True
            values[:] = 0
        assert test.predict(300 * scale).to_numpy() == close(fit_test(LUNG).predict(300).to_numpy())


def test_a_failed_fit_changes_nothing():
    test = ThetaTwoSampleTest(tau=821)
    with pytest.raises(ValueError, match="limit"):
        test.fit("T", "E", groups="G", data=LUNG.query("T < 500").assign(E=0))
    with pytest.raises(NotFittedError):
        _ = test.groups_
    test.fit("T", "E", groups="G", cohorts="Z", data=LUNG)
    with pytest.raises(ValueError, match="limit"):
        test.fit("T", "E", groups="G", data=LUNG.query("T < 500").assign(E=0))
    assert numbers(test) == close(EXPECTED)


def test_time_resolution_rounds_to_the_nearest():
    assert fit([0.4, 2.4, 2.5, 7.6], time_resolution=5).event_table["removed"].to_dict() == {
        0: 2,
        5: 1,
        10: 1,
    }


@pytest.mark.parametrize("argument", ["durations", "event_observed", "weights", "entry"])
def test_a_frame_without_columns_is_refused(argument):
    given = {"durations": [1, 2, 3], argument: pd.DataFrame(index=range(3))}
    with pytest.raises(ValueError, match="has 0 columns. Give a single column"):
        WeightedKaplanMeierFitter().fit(**given)
