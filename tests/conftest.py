import gc

import hypothesis
import matplotlib
import pytest
import torch
from support import always_principal

matplotlib.use("Agg")
torch.set_num_threads(1)  # the problems are small, and the tests run in several processes

# The generated tests take the same few examples in every run. For a search, pass
# --hypothesis-profile=long.
SLOW = {"deadline": None, "suppress_health_check": list(hypothesis.HealthCheck), "database": None}
hypothesis.settings.register_profile(
    "quick", max_examples=40, derandomize=True, phases=["generate"], **SLOW
)
hypothesis.settings.register_profile("long", max_examples=600, phases=["generate"], **SLOW)
hypothesis.settings.load_profile("quick")


def pytest_collection_finish():
    """The modules and the tests live to the end, so no collection of garbage need walk them."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def replayed(monkeypatch):
    """``compile=True`` runs each trace as it is, which takes no compiler. Gives their keys."""
    keys = set()

    def machine_code(trace, arguments):
        keys.add(trace.key)
        return trace.replay

    monkeypatch.setattr("torch_newtonopt._tracing.compiled.machine_code", machine_code)
    return keys


@pytest.fixture
def principal(monkeypatch):
    """Principal columns for all but the smallest fits, beginning with 20 of them."""
    always_principal(monkeypatch)
