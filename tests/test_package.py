"""The package as a whole."""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import weightedkm
from weightedkm import exceptions, simulation
from weightedkm.__main__ import main

QUIET_IMPORT = """
import sys, warnings
import lifelines.datasets, matplotlib, narwhals, numpy, pandas, scipy.stats, sklearn.base

def state():
    settings = dict(dict.items(matplotlib.rcParams))  # Without resolving the backend.
    return settings, warnings.filters[:], numpy.geterr(), numpy.random.get_state()[1].tolist()

before = state()
import weightedkm
assert state() == before
assert not isinstance(before[0]["backend"], str)
lung = lifelines.datasets.load_lung()
weightedkm.ThetaTwoSampleTest("adaptive").fit("time", "status", groups="sex", data=lung).summary
assert state() == before
print(sorted({"numba", "dask", "duckdb", "pyspark"} & set(sys.modules)))
"""


def test_import_and_an_ordinary_fit_set_nothing_and_load_no_compiler(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    run = subprocess.run([sys.executable, "-c", QUIET_IMPORT], capture_output=True, text=True)
    assert run.stdout.strip() == "[]", run.stderr


def test_the_demonstration(tmp_path, capsys):
    main(["--output", str(tmp_path / "lung.png")])
    assert "Theta = -961 (95% CI -1527 to -396), p = 0.0009" in capsys.readouterr().out
    assert (tmp_path / "lung.png").read_bytes().startswith(b"\x89PNG")


def test_everything_public_has_an_example():
    public = [
        getattr(module, name)
        for module in (weightedkm, simulation, exceptions)
        for name in module.__all__
    ]
    methods = [
        method
        for kind in filter(inspect.isclass, public)
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_") and method.__module__.startswith("weightedkm")
    ]
    documented = [x for x in public + methods if not inspect.ismodule(x)]
    assert [x.__qualname__ for x in documented if ">>>" not in x.__doc__] == []


def test_import_loads_no_plotting_and_no_models():
    code = "import sys, weightedkm; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.split()
    assert "weightedkm.storage" in loaded
    assert not {"matplotlib", "sklearn.linear_model", "sklearn.metrics", "numba"} & set(loaded)


@pytest.mark.parametrize("checker", ["mypy", "pyright"])
def test_a_users_script_passes_the_type_checkers(checker):
    pytest.importorskip(checker)
    where = ["--pythonpath", sys.executable] * (checker == "pyright")
    command = [sys.executable, "-m", checker, *where, "tests/typed_script.py"]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parent.parent)
    assert run.returncode == 0, run.stdout + run.stderr


def test_help_opens_with_a_signature_that_can_be_read():
    for function in (weightedkm.ThetaTwoSampleTest.fit, weightedkm.WeightedKaplanMeierFitter.fit):
        signature = inspect.signature(function)
        assert len(str(signature)) < 50 * len(signature.parameters)
        assert all(f"{x} : " in function.__doc__ for x in list(signature.parameters)[1:])
