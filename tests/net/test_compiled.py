"""Compiled code gets only bounded input, and needs no cache."""

import errno
import importlib.util
import sys

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from weightedkm import LifeTable, NetSurvivalFitter


def stored_table(rate):
    """Return a table as 0.3.0 stored it, which did not bound each rate."""
    table = LifeTable({"age": range(100), "r": [0.01] * 100}, hazard="r")
    state = table.__getstate__()
    state["rates"][0, 99] = rate
    table.__setstate__(state)
    return table


@pytest.mark.parametrize(
    ("rate", "message"),
    [(999, "the limit is 50"), (np.nan, "no chance of living"), (49, "no chance of living")],
)
def test_no_rate_reaches_the_loop_or_the_result_unchecked(rate, message):
    expected = stored_table(rate).match(age=99)
    with pytest.raises(ValueError, match=message):
        NetSurvivalFitter().fit([1, 20], [1, 0], expected=expected, time_unit="years")


def test_curves_too_large_for_the_memory_are_refused_with_a_remedy(monkeypatch):
    monkeypatch.setattr("weightedkm._net.pohar_perme.BYTES_A_CELL_DAY", 10**15)
    expected = stored_table(0.01).match(age=60)
    with pytest.raises(
        MemoryError, match="GB, which is not available. Use fewer groups or cohorts"
    ):
        NetSurvivalFitter().fit([1, 2], expected=expected, time_unit="years")


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Return what imports a compiled function afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    path = tmp_path / "doubling.py"
    path.write_text("from weightedkm._compiler import compiled\n@compiled\ndef f(x): return 2 * x")

    def load():
        spec = importlib.util.spec_from_file_location("doubling", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        return module.f

    return load


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_emptied_cache_file_is_replaced(load, tmp_path, suffix):
    assert load()(2) == 4
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(b"")
    assert load()(3) == 6
    again = load()
    assert again(4) == 8
    assert again.stats.cache_hits


def test_a_full_disk_costs_only_the_cache(load, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert load()(2) == 4
