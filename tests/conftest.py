import gc
import sys

import pytest
from hypothesis import settings
from problems import COMM

from frac_dolfinx.common.scalars import IS_COMPLEX
from frac_dolfinx.projection.run import ProjectedRun

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")


def pytest_ignore_collect(collection_path):
    """Run the tests in the folder `complex` on a complex build, and all others on a real one."""
    if collection_path.name.startswith("test_"):
        return (collection_path.parent.name == "complex") != IS_COMPLEX or None


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    """Give each rank a temporary folder of its own: ranks that tidy a shared one collide."""
    if COMM.size > 1 and config.option.basetemp:
        config.option.basetemp = f"{config.option.basetemp}-{COMM.rank}"


def pytest_runtest_logreport(report):
    """End all ranks when a test fails on one, or the others would wait for it for ever."""
    if COMM.size > 1 and report.failed:
        print(f"{report.nodeid} on rank {COMM.rank}:\n{report.longrepr}", file=sys.stderr)
        COMM.Abort(1)


@pytest.fixture(autouse=True)
def collect_garbage_on_one_rank():
    """Ranks never collect in step, so nothing may communicate when it is freed."""
    if COMM.size > 1 and COMM.rank == 0:
        gc.collect()


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return COMM.bcast(tmp_path)


@pytest.fixture
def ordinary_steps(monkeypatch):
    """Keep linear runs from being projected."""
    monkeypatch.setattr(ProjectedRun, "solve", lambda *_: None)


@pytest.fixture(params=["stepped", "projected"])
def both_routes(request):
    """Run a test twice: with ordinary steps, and with its linear runs projected."""
    if request.param == "stepped":
        request.getfixturevalue("ordinary_steps")
