"""A pytest plugin that marks tests by their measured time, which `make durations` records.

A case that took `SLOW` seconds or more is marked `slow`. If all cases of a test are slow, the
fastest one is also marked `sample` and runs in CI, unless it took `TOO_SLOW_FOR_CI` seconds.
"""

import json
from collections import Counter, defaultdict
from pathlib import Path

import pytest

SLOW, TOO_SLOW_FOR_CI = 0.5, 8
RECORD = Path(__file__).with_name("durations.json")
_measured = Counter()


def pytest_addoption(parser):
    parser.addoption("--record-durations", action="store_true", help=f"rewrite {RECORD.name}")
    parser.addoption("--one-case", action="store_true", help="run only the fastest case of a test")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    seconds, cases = json.loads(RECORD.read_text()), defaultdict(list)
    for item in items:
        cases[item.function].append(item)
        if item.nodeid in seconds:
            item.add_marker(pytest.mark.slow)
    fastest = [min(group, key=lambda item: seconds.get(item.nodeid, 0)) for group in cases.values()]
    for item in fastest:
        if SLOW <= seconds.get(item.nodeid, 0) < TOO_SLOW_FOR_CI:
            item.add_marker(pytest.mark.sample)
    if config.getoption("--one-case"):
        items[:] = fastest


def pytest_runtest_logreport(report):
    _measured[report.nodeid] += report.duration


def pytest_terminal_summary(config):
    if config.getoption("--record-durations") and not hasattr(config, "workerinput"):
        slow = {name: round(time, 1) for name, time in sorted(_measured.items()) if time >= SLOW}
        RECORD.write_text(json.dumps(slow, indent=0) + "\n")
