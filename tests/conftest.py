from collections import Counter

import pytest
from hypothesis import settings
from problems import COMM

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")

QUICK_CASES = 2


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark all but the first cases of each test as slow, so that `make test` stays quick."""
    seen = Counter()
    for item in items:
        if not item.get_closest_marker("slow"):
            seen[item.function] += 1
            if seen[item.function] > QUICK_CASES:
                item.add_marker(pytest.mark.slow)


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return COMM.bcast(tmp_path)
