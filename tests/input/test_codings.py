"""Statuses, labels and identifiers as other programs write them. Values are worked by hand."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import csv
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from tests.support import close, dataset, fit_test, numbers, small_samples
from weightedkm import ThetaTwoSampleTest, WeightedKaplanMeierFitter, theta_test
from weightedkm._input.columns import as_column
from weightedkm._input.events import OTHER_CODES
from weightedkm._input.gather import gather, gather_two_samples
from weightedkm._input.labels import match_labels, read_labels
from weightedkm._input.request import Request
from weightedkm._input.rows import read_rows
from weightedkm.exceptions import CodingWarning, CohortWarning

# One row is over a tenth of these tiny data sets.
pytestmark = pytest.mark.filterwarnings("ignore:nan_policy='omit' dropped")
LUNG = dataset()[[*"TEGZ", "age"]]


def fit(*arguments, **keywords):
    return WeightedKaplanMeierFitter().fit(*arguments, **keywords)


def rows_of(status=None, size=None, **arguments):
    request = Request(np.arange(1, (size or len(status)) + 1), status, **arguments)
    return read_rows(gather(request, grouped=False), request)


def messages(rows):
    return " ".join(caution.message for caution in rows.provenance.cautions)


@pytest.mark.parametrize("name", ["CNSR", "os_cnsr", "Censored", "is_censored", "alive"])
def test_a_censoring_flag_is_questioned(name):
    data = {"AVAL": [1, 2, 3, 4], name: [0, 0, 0, 1]}
    with pytest.warns(CodingWarning, match="event_value=0"):
        fit("AVAL", name, data=data)
    assert fit("AVAL", name, data=data, event_value=0).predict(3) == 0.25
    assert fit("AVAL", name, data=data, event_value=1).predict(3) == 1
    with pytest.warns(CodingWarning, match="event_value=0"):
        theta_test(LUNG["T"], LUNG["T"] + 9, *[LUNG["E"].rename(name)] * 2)


@pytest.mark.parametrize("name", ["cens", "Censor", "uncensored", "not_censored", "status"])
def test_names_of_event_flags_pass(name):
    assert fit([1, 2], pd.Series([1, 0], name=name)).predict(1) == 0.5


def test_reasons_for_censoring_are_no_competing_events():
    flags = pd.Series([0, 1, 2, 0], name="CNSR")
    with pytest.raises(ValueError, match="that is event_value=0"):
        rows_of(flags)
    rows = rows_of(flags, event_value=0)
    assert (rows.event.tolist(), messages(rows)) == ([True, False, False, True], "")


MARKERS = ["NA", ".", ".a", "'--", "Blank(s)", "Not Reported", "[Not Available]", "#N/A", "Unknown"]


@pytest.mark.parametrize("marker", MARKERS)
def test_an_unknown_status_is_missing(marker):
    status = ["1:DECEASED", marker, "0:LIVING"]
    wkm = fit([1, 2, 3], status, event_value="1:DECEASED", nan_policy="omit")
    assert wkm.predict(1) == 0.5
    facts = dict(rows_of(status, event_value="1:DECEASED", nan_policy="omit").provenance.facts)
    assert facts == {"counted as censored": "'0:LIVING' (1)", "read as missing": repr(marker)}
    with pytest.warns(CodingWarning, match="may mark an unknown status") as seen:
        fit([1, 2, 3], status, event_value="1:DECEASED")
    assert [repr(marker) in str(x.message) for x in seen] == [True]
    for arguments in ({"durations": ["1", marker, "3"]}, {"event_observed": ["1", marker, "0"]}):
        with pytest.raises(ValueError, match="1 row has a missing"):
            fit(**{"durations": [1, 2, 3]} | arguments)


def test_a_marker_that_is_named_or_real_is_a_value():
    rows = rows_of(["Dead", "Unknown", "Alive"], event_value="Dead", competing_value="Unknown")
    assert rows.event.tolist() == [1, 2, 0]
    rows = rows_of(["relapse", "none"], event_value="relapse", nan_policy="omit")
    assert (rows.event.tolist(), messages(rows)) == ([True, False], "")
    rows = rows_of(["relapse", "None"], event_value="relapse", nan_policy="omit")
    assert rows.event.tolist() == [True, False]
    assert "'None'" in messages(rows)


@pytest.mark.parametrize("label", ["NA", "None", "null", "Not Reported"])
def test_a_doubtful_label_is_kept_and_named(label):
    with pytest.warns(CodingWarning, match=f"'{label}', which is kept"):
        assert label in fit([1, 2], cohorts=[label, "EU"], nan_policy="omit").prevalence_
    assert label in fit([1, 2], cohorts=pd.Categorical([label, "EU"])).prevalence_


@pytest.mark.parametrize(
    "labels", [["a", "."], ["a", "[Not Available]"], ["2", "NA"], ["a", "NaN"]]
)
def test_a_marker_among_labels_is_dropped_or_named(labels):
    assert fit([1, 2], cohorts=labels, nan_policy="omit").prevalence_.index.tolist() == labels[:1]
    with pytest.warns(CodingWarning, match="nan_policy='omit'"):
        fit([1, 2], cohorts=labels)


def test_ordinary_labels_pass():
    labels = ["Unknown", "none", "-", "Nan", "missing"]
    assert len(fit(range(1, 6), cohorts=labels, nan_policy="omit").prevalence_) == 5


@pytest.mark.parametrize("marker", ["NA", ".", "", "#N/A", "NULL"])
def test_one_file_gives_one_answer(marker, tmp_path):
    data = LUNG.astype(float).mask(np.eye(*LUNG.shape, dtype=bool))
    text = data.to_csv(index=False, na_rep=marker, float_format="%g")
    (path := tmp_path / "lung.csv").write_text(text)
    frames = [pd.read_csv(io.StringIO(text)), pl.read_csv(path), pl.scan_csv(path)]
    frames += [csv.read_csv(path), pytest.importorskip("duckdb").read_csv(str(path))]
    expected = numbers(fit_test(LUNG[4:], {"time_resolution": 7}))
    for frame in frames:
        found = fit_test(frame, {"nan_policy": "omit", "time_resolution": 7})
        assert numbers(found) == close(expected)


def test_invisible_differences_are_one_status():
    same = ["Dead of", "dead\u00a0of", "Dead  of ", "Dead\u200b of", "\ufeffDEAD OF", b"Dead of"]
    assert rows_of([*same, "Alive"], event_value="Dead of").event.tolist() == [True] * 6 + [False]
    accents = ["D\u00e9c\u00e8s", "De\u0301ce\u0300s", b"D\xe9c\xe8s", "D\u00e9c\u00e8s".encode()]
    assert rows_of(accents, event_value=accents[0]).event.all()


@pytest.mark.parametrize("labels", [["1", "1.0", "3a"], ["Y", "Yes", "No"], ["a", "a\u200b", "b"]])
def test_spellings_of_one_label_are_named(labels):
    with pytest.warns(CohortWarning, match="kept apart"):
        fit([1, 2, 3], cohorts=labels)


def test_what_sas_files_hold():
    status = pd.Series([b"Dead", b"DEAD", b"", b"Alive"])
    wkm = fit([1, 2, 3, 4], status, event_value="Dead", nan_policy="omit")
    assert wkm.predict(2) == close(1 / 3)
    zero = 5.397605346934028e-79
    flags = np.array([1, zero, 1])
    for container in (np.array, list, pl.Series, lambda x: pd.array(x, "Float64")):
        wkm = fit(container(flags), container(flags), cohorts=container(flags))
        assert (wkm.timeline.tolist(), wkm.prevalence_.index.tolist()) == ([0, 1], [0, 1])
    assert fit([1, 2, 3], weights=flags).predict(1) == 0.5
    weighted = WeightedKaplanMeierFitter(prevalence={b"a": 1, "b": 3})
    assert weighted.fit([1, 2], cohorts=[b"a", b"b"]).predict(1) == 0.75


@pytest.mark.parametrize("flags", [["Y", "n"], ["T", "F"], ["Y", "No"], [b"Y", b"N"]])
def test_letters_are_flags(flags):
    assert rows_of(flags).event.tolist() == [True, False]


def test_letters_that_may_be_other_words():
    with pytest.raises(ValueError, match="event_value="):
        rows_of(["F", "N"])
    rows = rows_of(["F", "N"], event_value="F")
    assert (rows.event.tolist(), messages(rows)) == ([True, False], "")
    assert "list both" in messages(rows_of(["Yes", "Y"], event_value="Yes"))


@pytest.mark.parametrize("status", [["Y", "", "Y"], [1, np.nan, 1], pl.Series(["Y", None, "Y"])])
def test_blanks_beside_events_probably_mean_censored(status):
    with pytest.raises(ValueError, match="probably mean censored.*fillna") as error:
        fit([1, 2, 3], status)
    assert "omit" not in str(error.value)
    assert "probably mean censored" in messages(rows_of(status, nan_policy="omit"))


@pytest.mark.parametrize("copies", [1, 1000])
@pytest.mark.parametrize("kind", [int, float, np.uint8, str])
def test_a_third_status(copies, kind):
    status = np.tile([0, 1, 2, 2], copies).astype(kind)
    with pytest.raises(ValueError, match="competing_value=.*WeightedAalenJohansenFitter"):
        rows_of(status)
    rows = rows_of(status, event_value=1)
    assert "competing event" in messages(rows)
    counted = dict(rows.provenance.facts)["counted as censored"].replace("'", "")
    assert counted == f"2 ({2 * copies:,}), 0 ({copies:,})"
    for competing, expected in ((2, [0, 1, 2, 2]), (OTHER_CODES, [0, 1, 2, 2]), ([], [0, 1, 0, 0])):
        rows = rows_of(status, event_value=1, competing_value=competing)
        assert (rows.event.tolist(), messages(rows)) == (expected * copies, "")


def test_the_summary_counts_subjects_that_were_kept(capsys):
    status, weights = ["dead", "alive", "Alive", "alive"], [1000, 1000, 500, np.nan]
    fit(
        [1, 2, 3, 4], status, event_value="dead", weights=weights, nan_policy="omit"
    ).print_summary()
    text = capsys.readouterr().out
    assert "'Alive' (1,500)" in text
    assert "3 rows stand for 2,500 subjects" in text


TEXT = {
    "objects": lambda x: np.array(x, dtype=object),
    "pandas": lambda x: pd.array(x, "string[python]"),
    "pandas arrow": lambda x: pd.array(x, "string[pyarrow]"),
    "arrow": lambda x: pa.chunked_array([x[:3], x[3:]], pa.string()),
    "arrow view": lambda x: pa.array(x, pa.string_view()),
    "arrow dictionary": lambda x: pa.array(["unused", *x], pa.string()).dictionary_encode()[1:],
    "polars": lambda x: pl.Series(x, dtype=pl.String),
    "polars categorical": lambda x: pl.Series(["unused", *x], dtype=pl.Categorical)[1:],
}
words = st.sampled_from(["a", "b", "Z", "\u00e9", "a longer label", "", None])


@pytest.mark.parametrize("container", TEXT)
@given(
    common=st.lists(words, min_size=1, max_size=5), rare=words, copies=st.sampled_from([1, 2500])
)
def test_each_container_encodes_its_own_text(container, common, rare, copies):
    # The rare value is where a sample of the rows misses it.
    values = [common[0], rare, *common * copies]
    labels = read_labels(as_column("cohorts", TEXT[container](values)))
    assert list(labels.levels) == sorted(set(filter(None, values)))
    assert [[*labels.levels, None][code] for code in labels.codes.tolist()] == [
        x or None for x in values
    ]


@pytest.mark.parametrize(
    "ids",
    [
        [7, 3, 7, 5],
        np.array([2**63 + 1, 2**63, 2**63 + 1, 0], dtype=np.uint64),
        [1e15, 0.5, 1e15, 2.0],
        [7, "x", "7", 8.0],
        pd.Categorical(list("abac")),
        pl.Series([2**100, 2**100 + 1, 2**100, 0], dtype=pl.Int128),
        pd.DataFrame({"centre": list("aaab"), "number": [1, 2, 1, 1]}),
        *(container(["p1", "p2", "p1 ", "p3"]) for container in TEXT.values()),
    ],
)
def test_cluster_identifiers(ids):
    codes = rows_of(size=4, clusters=ids).extras["cluster"]
    assert pd.factorize(codes)[0].tolist() == [0, 1, 0, 2]
    assert codes.min() >= 0


@pytest.mark.parametrize("container", TEXT)
def test_text_with_many_distinct_values(container):
    ids = [None if k % 1000 == 7 else f"p{k % 3001}" for k in range(6000)]
    rows = rows_of(size=6000, clusters=TEXT[container](ids), nan_policy="omit")
    expected = pd.factorize(pd.Series(ids).dropna())[0]
    assert (pd.factorize(rows.extras["cluster"])[0] == expected).all()


def test_sorted_cluster_identifiers():
    assert rows_of(size=4, clusters=[5, 10**9, 10**9, 10**12]).extras["cluster"].tolist() == [
        0,
        1,
        1,
        2,
    ]


@pytest.mark.parametrize(
    "ids", [[1, np.nan, 2], ["a", " ", "b"], pl.Series(["1", "NA", "2"]), pa.array([1, None, 2])]
)
def test_missing_clusters_follow_nan_policy(ids):
    with pytest.raises(ValueError, match="clusters: 1 row has a missing"):
        rows_of(size=3, clusters=ids)
    assert rows_of(size=3, clusters=ids, nan_policy="omit").time.tolist() == [1, 3]


def test_an_identifier_in_both_samples_is_one_cluster():
    pairs = {"durations": ([1, 2], [3, 4]), "clusters": ([10, 11], pl.Series(["11", "12"]))}
    rows = read_rows(gather_two_samples(pairs, None), Request())
    assert pd.factorize(rows.extras["cluster"])[0].tolist() == [0, 1, 1, 2]
    with pytest.raises(ValueError, match="clusters_B has 0"):
        gather_two_samples(pairs | {"clusters": ([1, 2], None)}, None)


@small_samples
def test_two_samples_pair_their_columns_by_name():
    data = LUNG.assign(old=(LUNG["age"] > 62) * 1, Z=LUNG["Z"].clip(0, 1))
    a, b = (x for _, x in data.groupby("G"))
    samples = {"cohorts_A": a[["Z", "old"]], "prevalence": "pooled"}
    found = theta_test(a["T"], b["T"], a["E"], b["E"], cohorts_B=b[["old", "Z"]], **samples)
    expected = fit_test(data, {"cohorts": ["Z", "old"]}, prevalence="pooled")
    assert found.p_value == close(expected.p_value_)
    with pytest.warns(CodingWarning, match="paired by position"):
        theta_test(a["T"], b["T"], cohorts_B=b[["E", "Z"]], **samples)


@small_samples
@pytest.mark.parametrize("encoder", [OneHotEncoder(), OneHotEncoder(drop="first")])
def test_a_dummy_as_the_group(encoder):
    with pytest.warns(CodingWarning, match="one dummy"):
        make_pipeline(encoder, ThetaTwoSampleTest()).fit(LUNG[["Z", "G"]], LUNG[["T", "E"]])


def test_flags_that_are_no_dummies():
    X = np.column_stack([LUNG["G"] - 1, LUNG["Z"] > 0, LUNG["age"] > 62])
    assert gather(Request(X, LUNG[["T", "E"]]), grouped=True, group_col=0).cautions == ()


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_flat_x():
    y = LUNG[["T", "E"]]
    with pytest.warns(CodingWarning, match="X has one dimension"):
        fit(LUNG["Z"], y)
    matrices = (np.asmatrix(x.to_numpy()) for x in (LUNG[["Z"]], y))
    assert fit(*matrices).predict(300) == fit(LUNG[["Z"]], y).predict(300)


def test_an_id_as_the_cohort():
    with pytest.warns(CohortWarning, match="looks like an ID"):
        fit(LUNG["T"], cohorts=[f"patient {k}" for k in LUNG.index])


def test_a_near_name_is_suggested():
    data = {f"x{k}": [1] for k in range(63)} | {"Time ": [1]}
    with pytest.raises(ValueError, match="Did you mean 'Time '"):
        fit("time", data=data)
    with pytest.raises(ValueError, match="wrong separator"):
        fit("time", data={"time;status": ["1;1"]})


def test_awkward_names_in_memory():
    assert fit("*", data=pl.DataFrame({"*": [1, 2], "x": [3, 4]})).predict(1) == 0.5
    pattern = pl.Series("^a.*$", ["x", "y"], dtype=pl.Categorical)
    assert fit([1, 2], cohorts=pattern).prevalence_.index.tolist() == ["x", "y"]
    table = pa.table([[1, 2], [3, 4], [5, 6]], names=["t", "id", "id"])
    assert fit("t", data=table).predict(1) == 0.5
    with pytest.raises(ValueError, match=r"Did you mean 'id \(. of 2\)'"):
        fit("id", data=table)


def test_named_labels_take_the_spelling_of_the_data():
    moment = pd.Timestamp("2020-01-01")
    spellings = [moment, moment.date(), "2020-01-01"]
    for label in spellings:
        for named in [*spellings, np.datetime64("2020-01-01")]:
            assert match_labels([(named, 1)], [(label, "1")]) == [(label, "1")]
    assert match_labels([1, "x"], ["1", "01"]) == [1, "x"]
