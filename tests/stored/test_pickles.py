"""Stored estimators open in later releases, with the numbers that they had.

Each file of pickles was written by `write_pickles.py` under its own release: 0.1.0 at commit
40ccae2, 0.2.0 at 6638e6c and 0.3.0 at 6909523. 0.3.0.xz and the files of later releases are from
the commits that added them.
"""

import copy
import json
import lzma
import pickle
import pickletools
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import PathFinder
from pathlib import Path

import joblib
import numpy as np
import pytest

import weightedkm
from tests.stored.write_pickles import LABELS, answer, subjects
from tests.support import dataset, fit_curve, fit_test, small_samples
from weightedkm import ThetaTwoSampleTest, WeightedKaplanMeierFitter, storage
from weightedkm.exceptions import FollowUpWarning

RELEASES = {
    path.stem: pickle.loads(lzma.decompress(path.read_bytes()))
    for path in sorted(Path(__file__).parent.glob("*.xz"))
}
CASES = [(release, name) for release, (pickles, _) in RELEASES.items() for name in pickles]
# These results are objects of pandas, lifelines or Python.
NOT_OURS = ("screen", "compare_tests", "subgroups", "theta_test", "error")
NOT_OURS += ("hazard ratios", "survival by cohort")
pytestmark = small_samples


def names_in(written):
    """Return the text in a pickle that looks like the name of a module of ours, pandas or pytz."""
    texts = (x for _, x, _ in pickletools.genops(written) if isinstance(x, str))
    return {x for x in texts if x.startswith(("weightedkm.", "pandas", "pytz"))}


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_pickle_opens_in_silence_and_keeps_its_numbers(release, name):
    pickles, answers = RELEASES[release]
    with warnings.catch_warnings(record=True, action="always") as raised:
        opened = pickle.loads(pickles[name])
    # scikit-learn warns of its own objects if its version differs.
    assert not [x for x in raised if x.category.__module__ != "sklearn.exceptions"]
    written = pickle.dumps(opened)
    if name not in NOT_OURS:
        assert names_in(written) == {"weightedkm.storage"}
    expected = json.loads(answers)[name]
    if (release, name) == ("0.2.0", "at one age"):
        # Its counts were the whole sample's, a fault that was corrected.
        del expected["event_table"]
        for column in ("at_risk", "events", "censored"):
            del expected["survival_table([5, 20])"][column]
    assert expected or name in ("unfitted", "life table")
    for estimator in (opened, pickle.loads(written)):
        for question, columns in expected.items():
            found = answer(estimator, question)
            for column, values in columns.items():
                same = values
                if question not in LABELS:
                    same = pytest.approx(values, rel=1e-8, abs=1e-12, nan_ok=True)
                assert found[column] == same, (question, column)
    if hasattr(opened, "print_summary") and name != "unfitted":
        opened.print_summary()


def test_old_parameters_describe_the_old_fit_and_new_ones_take_their_defaults():
    first, second = (RELEASES[x][0] for x in ("0.1.0", "0.2.0"))
    assert pickle.loads(first["curve"]).get_params() == (
        WeightedKaplanMeierFitter(
            extrapolate="flat", min_at_risk=1, borrow_across="all"
        ).get_params()
    )
    assert pickle.loads(second["curve"]).min_at_risk == 1
    for pickles in (first, second):
        assert pickle.loads(pickles["unfitted"]).get_params() == ThetaTwoSampleTest(5).get_params()


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_an_old_test_says_that_it_used_no_likelihood_ratio(release):
    opened = pickle.loads(RELEASES[release][0]["test"])
    assert pickle.loads(pickle.dumps(opened)).likelihood_ratio is False


def test_a_stored_curve_keeps_its_correction_for_delayed_entry():
    # From 0.4.0 itself, at commit 3a418da.
    mean = pickle.loads(RELEASES["0.4.0"][0]["entry"]).restricted_mean(1.5)
    assert mean.likelihood_ratio
    assert mean.confidence_interval == pytest.approx(
        (1.4428777130184076, 1.4847994026929205), rel=1e-9
    )


@pytest.mark.parametrize("release", ["0.3.0", "0.4.0"])
def test_a_stored_fit_with_crossed_cohorts_still_borrows_across_all(release):
    opened = pickle.loads(RELEASES[release][0]["entry"])
    for fitter in (opened, pickle.loads(pickle.dumps(opened))):
        assert fitter.borrow_across == "all"
        assert ("borrowing across", "all columns") in fitter._fitted.fit.description.facts


def test_damage_to_the_second_format_is_named():
    written = RELEASES["0.4.0"][0]["test"]
    with pytest.raises(ValueError, match="is damaged: its values"):
        pickle.loads(written.replace(b"two-sided", b"two-sidee"))


def test_a_stored_life_table_gives_the_stored_test():
    table, test = (pickle.loads(RELEASES["0.3.0"][0][x]) for x in ("life table", "net test"))
    given = {"expected": table.match(age="age"), "time_unit": "weeks", "data": subjects()}
    again = ThetaTwoSampleTest(9.5).fit("T", "E", groups="G", cohorts="Z", **given)
    assert again.difference_ == pytest.approx(test.difference_, rel=1e-8)


WITHOUT_PYTZ = """
import contextlib, importlib.machinery, importlib.util, io, pickle, sys
import joblib, pandas

# As under pandas 3, where it is not installed. pandas 2 keeps the one that it has imported.
find = importlib.machinery.PathFinder.find_spec
importlib.machinery.PathFinder.find_spec = lambda x, *args: None if x == "pytz" else find(x, *args)
sys.modules.pop("pytz", None)

def imports(name):
    for code in (f"import {name}", f"importlib.import_module({name!r})"):
        with contextlib.suppress(ImportError):
            exec(code)
            return True
    return "." not in name and importlib.util.find_spec(name) is not None

match, *written = pickle.load(sys.stdin.buffer)
import weightedkm
gone = ["pytz", "weightedkm._core.forms", "weightedkm._inputs", "weightedkm._inputs.rows"]
assert not any(map(imports, gone))

pickle.loads(match)
print(*(pickle.loads(x).groups_[0] for x in written))
print(*(joblib.load(io.BytesIO(x)).groups_[0] for x in written))
assert not any(map(imports, gone)) and not hasattr(weightedkm, "_inputs")
assert not hasattr(weightedkm._core.counts, "Anything")

# A notebook keeps the last error, and with it the object that was half read.
errors = []
for x in written:
    for damaged in (x[:-200], x.replace(b"\\x8c\\x02_p", b"\\x8c\\x02_q")):
        try:
            joblib.load(io.BytesIO(damaged))
        except Exception as error:
            errors.append(error)
        assert not any(map(imports, gone))
assert len(errors) == 2 * len(written)
"""


def test_old_pickles_open_in_a_new_process_without_pytz_and_leave_no_false_names():
    pickles = [RELEASES["0.3.0-results"][0]["match of columns"]]
    pickles += [RELEASES[f"0.{k}.0-pandas"][0]["zoned groups"] for k in (1, 2, 3)]
    command = [sys.executable, "-W", "error::UserWarning", "-c", WITHOUT_PYTZ]
    run = subprocess.run(command, input=pickle.dumps(pickles), capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    assert run.stdout.decode().split() == ["2001-01-01", "00:00:00+01:00"] * 6


def test_old_pickles_open_in_several_threads_at_once():
    pickles, answers = RELEASES["0.2.0"]
    with ThreadPoolExecutor(4) as threads:
        found = [x.p_value_ for x in threads.map(pickle.loads, [pickles["test"]] * 16)]
    assert found == pytest.approx(json.loads(answers)["test"]["p_value_"][""] * 16, rel=1e-8)


@pytest.mark.parametrize("release", ["0.1.0-results", "0.3.0-results"])
def test_an_old_predicted_curve_still_warns(release):
    with pytest.warns(FollowUpWarning, match="past the limit of follow-up: .*last observed"):
        pickle.loads(RELEASES[release][0]["curves"])[1](99)


def test_old_results_open_when_their_modules_have_moved(monkeypatch):
    monkeypatch.delattr("weightedkm._results.curve_fit.RestrictedMean")
    monkeypatch.delitem(sys.modules, "weightedkm._step_function")
    find = PathFinder.find_spec
    monkeypatch.setattr(
        PathFinder, "find_spec", lambda x, *args: None if "_step" in x else find(x, *args)
    )
    monkeypatch.setattr(weightedkm, "_step_function", None)
    pickles = RELEASES["0.1.0-results"][0]
    assert type(pickle.loads(pickles["restricted mean"])) is weightedkm.RestrictedMean
    assert type(pickle.loads(pickles["step function"])) is weightedkm.StepFunction


def test_damage_to_the_first_format_is_named():
    written = RELEASES["0.3.0"][0]["curve"]
    times = pickle.loads(written).event_table.index[1:4].to_numpy().tobytes()
    with pytest.raises(ValueError, match="is damaged: its arrays"):
        pickle.loads(written.replace(times, times[::-1]))


class Mine(ThetaTwoSampleTest):
    pass


def test_joblib_copies_and_subclasses(tmp_path):
    test = Mine(method="permutation", n_resamples=99).fit("T", "E", groups="G", data=dataset())
    test.remark = "mine"
    joblib.dump(test, tmp_path / "test")
    for again in (
        joblib.load(tmp_path / "test", mmap_mode="r"),
        copy.copy(test),
        copy.deepcopy(test),
    ):
        assert (type(again), again.remark) == (Mine, "mine")
        assert again.summary.equals(test.summary)
        assert again.survival_table(300).equals(test.survival_table(300))


def test_a_newer_format_or_estimator_asks_for_an_upgrade():
    stored = fit_curve(dataset()).__getstate__() | {
        "format": storage.FORMAT + 1,
        "written_by": "9.9",
    }
    with pytest.raises(ValueError, match="stored by weightedkm 9.9 in format 4.*Upgrade"):
        WeightedKaplanMeierFitter().__setstate__(stored)
    written = pickle.dumps(fit_curve(dataset())).replace(b"KaplanMeierFitter", b"KaplanMeierFuture")
    with pytest.raises(ValueError, match="later release: upgrade"):
        pickle.loads(written)


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: x.pop("format"),
        lambda x: x.pop("fit"),
        lambda x: x.update(format="one"),
        lambda x: x["fit"].pop("tau"),
        lambda x: x["fit"]["options"].update({storage.TAG: "unknown"}),
        lambda x: x["fit"]["sample"]["table"].update(time=np.arange(3.0)),
        lambda x: x["fit"]["sample"]["table"]["sums"]["events"].fill(1),
    ],
)
def test_damage_is_named(damage):
    damage(stored := fit_test(dataset()).__getstate__())
    with pytest.raises(ValueError, match="is damaged: .*fit again"):
        ThetaTwoSampleTest().__setstate__(stored)
