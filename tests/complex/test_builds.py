"""The complex build against the real one, and against itself on several ranks."""

import json
import os
import subprocess

import pytest
from problems import ROOT, child_environment, mpirun

pytestmark = pytest.mark.ranks
SCRIPT = ROOT / "tests" / "complex" / "fields.py"


def on_real_build(*arguments):
    if not (python := os.environ.get("REAL_PYTHON")):
        pytest.skip("REAL_PYTHON does not name an interpreter with a real build.")
    environment = child_environment()
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [python, SCRIPT, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def result(output):
    return json.loads(output.splitlines()[-1])


@pytest.mark.sample
def test_real_problems_give_the_results_of_the_real_build():
    expected = result(on_real_build("results").stdout)
    assert len(expected) > 10
    for name, values in result(mpirun(1, SCRIPT, "results")).items():
        assert values == pytest.approx(expected[name], rel=1e-8, abs=1e-12), name


@pytest.mark.sample
def test_a_complex_run_continues_on_any_number_of_ranks_but_not_on_a_real_build(tmp_path):
    expected = result(mpirun(2, SCRIPT, "save", tmp_path / "run", 2))
    assert abs(expected[1]) > 0.01
    for ranks in (1, 3):
        assert result(mpirun(ranks, SCRIPT, "load", tmp_path / "run", 2)) == pytest.approx(
            expected, rel=1e-9
        )
    assert "holds complex values" in on_real_build("load", tmp_path / "run", 0).stderr


def test_a_file_of_the_real_build_loads(tmp_path):
    expected = result(on_real_build("save", tmp_path / "run", 0).stdout)
    assert result(mpirun(2, SCRIPT, "load", tmp_path / "run", 0)) == pytest.approx(
        expected, rel=1e-9
    )


@pytest.mark.parametrize("ranks", [pytest.param(2, marks=pytest.mark.sample), 3])
def test_the_complex_problems_pass_on_several_ranks(ranks, tmp_path):
    options = [
        "-q",
        "-p",
        "no:cacheprovider",
        "--basetemp",
        tmp_path / "rank",
        "-m",
        "mpi and not serial",
    ]
    assert mpirun(ranks, "-m", "pytest", *options, cwd=ROOT / "tests").count(" passed") == ranks
