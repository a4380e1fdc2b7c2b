"""Settings for the tests and the docstring examples."""

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
# Before a release, with ``--hypothesis-profile release``: ten times the draws, and new ones.
settings.register_profile(
    "release", settings.get_profile("seeded"), derandomize=False, max_examples=400, print_blob=True
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    from matplotlib import pyplot as plt

    yield
    plt.close("all")


@pytest.fixture
def head_counts(monkeypatch):
    """Take head counts for the exposed sizes, as 0.4.0 did and as large studies still do."""
    monkeypatch.setattr("weightedkm._inference.few_events.MANY_EVENTS", 0)
