import json

import pytest
from problems import ROOT, mpirun

pytestmark = [pytest.mark.ranks, pytest.mark.slow]

# On two cores, three ranks are too slow for long runs.
FILES = {
    2: (
        "stepping/test_interrupts.py",
        "solvers/test_checks.py",
        "solvers/test_balance.py",
        "solvers/test_bounds.py",
        "solvers/test_leaks.py",
        "solvers/test_lost_digits.py",
        "solvers/test_eigenpairs.py",
        "spaces/test_grading.py",
        "stepping/test_switches.py",
        "language/test_variables.py",
        "stepping/test_fast_starts.py",
        "stepping/gradients/test_calls.py",
    ),
    3: ("test_mistakes.py", "stepping/test_restart.py"),
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    # Two ranks go first, since the others continue from their files.
    outputs = {ranks: mpirun(ranks, ROOT / "tests" / "scenarios.py", folder) for ranks in (2, 1, 3)}
    return {ranks: json.loads(output.splitlines()[-1]) for ranks, output in outputs.items()}


@pytest.mark.parametrize("ranks", [2, 3])
def test_all_numbers_of_ranks_agree(results, ranks):
    assert len(results[1]) > 30
    for name, values in results[1].items():
        assert results[ranks][name] == pytest.approx(values, rel=1e-8), name


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_run_saved_on_two_ranks_continues_like_the_unbroken_one(results, ranks):
    names = [name.removesuffix(", continued") for name in results[2] if "continued" in name]
    assert len(names) > 8
    for name in names:
        assert results[ranks][f"{name}, continued"] == pytest.approx(results[2][name], rel=1e-9), (
            name
        )


def test_operators_agree_on_many_ranks_of_which_none_holds_the_mesh():
    alone, spread = (
        json.loads(mpirun(ranks, ROOT / "tests" / "spatial" / "spread.py").splitlines()[-1])
        for ranks in (1, 5)
    )
    for name, (energies, _) in alone.items():
        assert spread[name][0] == pytest.approx(energies, rel=1e-9), name
    shares = [share for name, (_, share) in spread.items() if name.startswith("long")]
    assert len(shares) == 8 and max(shares) < 0.5


@pytest.mark.parametrize(("ranks", "names"), FILES.items())
def test_every_error_and_interrupt_reaches_all_ranks(ranks, names, tmp_path):
    options = ["-q", "-p", "no:cacheprovider", "-m", "not serial", "--basetemp", tmp_path / "rank"]
    output = mpirun(ranks, "-m", "pytest", *options, *names, cwd=ROOT / "tests")
    assert output.count(" passed") == ranks
