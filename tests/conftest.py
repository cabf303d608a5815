import gc
import zlib
from collections import defaultdict

import hypothesis
import matplotlib
import pytest
import torch
from support import always_principal

matplotlib.use("Agg")
torch.set_num_threads(1)  # the problems are small, and the tests run in several processes

# The generated tests take the same few examples in every run, and shrink one that fails. For a
# search, pass --hypothesis-profile=long.
GENERATED = {
    "deadline": None,
    "suppress_health_check": list(hypothesis.HealthCheck),
    "database": None,
    "phases": ["explicit", "generate", "shrink"],
}
hypothesis.settings.register_profile("quick", max_examples=4, derandomize=True, **GENERATED)
hypothesis.settings.register_profile("whole", max_examples=40, derandomize=True, **GENERATED)
hypothesis.settings.register_profile("long", max_examples=600, derandomize=False, **GENERATED)


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="run one case of each test, and none marked slow"
    )


def pytest_configure(config):
    default = "quick" if config.getoption("quick") else "whole"
    hypothesis.settings.load_profile(config.getoption("hypothesis_profile", None) or default)


@pytest.hookimpl(trylast=True)  # after -k and -m have made their choice
def pytest_collection_modifyitems(config, items):
    """With ``--quick``, keep one case of each test function, among those not marked slow.

    A hash of the function's name picks the case. So the tests between them cover all methods, and
    a new test does not change the case of any other.
    """
    if not config.getoption("quick"):
        return
    cases = defaultdict(list)
    for item in items:
        if item.get_closest_marker("slow") is None:
            cases[item.nodeid.partition("[")[0]].append(item)
    kept = {own[zlib.crc32(name.encode()) % len(own)] for name, own in cases.items()}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def pytest_collection_finish():
    """The modules and the tests live to the end, so no collection of garbage need walk them."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def validating_distributions():
    """``torch.compile`` turns their checks off for the whole process, and so for later tests."""
    torch.distributions.Distribution.set_default_validate_args(True)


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
