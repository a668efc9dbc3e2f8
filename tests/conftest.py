import gc

import pytest
from cases import make_case
from hypothesis import HealthCheck, settings
from threaded import cut_finely, use_threads

gc.set_threshold(200_000)  # compiling makes very many objects

# Kernels compile inside the first example, so no deadline; the examples are the same on every run.
settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--threads", type=int, help="Run on this many threads, with even small work cut for them.")


@pytest.fixture(autouse=True)
def thread_count(request, monkeypatch):
    if count := request.config.getoption("threads"):
        use_threads(monkeypatch, count)
        cut_finely(monkeypatch)


@pytest.fixture
def folder(tmp_path_factory):
    """A new folder on each call, for tests that hypothesis runs many times."""
    return lambda: tmp_path_factory.mktemp("case")


@pytest.fixture
def case(tmp_path):
    return make_case(tmp_path, 1)
