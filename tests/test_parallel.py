"""Results, restarts, errors and interrupts on several ranks. CI runs the cases marked `sample`."""

import json

import pytest
from problems import ROOT, mpirun
from pytest import param

pytestmark = pytest.mark.ranks
SAMPLE, CONDA = pytest.mark.sample, pytest.mark.conda


@pytest.fixture(scope="module", params=[param("sample", marks=SAMPLE), "rest"])
def results(request, tmp_path_factory):
    arguments = ROOT / "tests" / "scenarios.py", tmp_path_factory.mktemp("ranks"), request.param
    # Two ranks go first, since the others continue from their files.
    outputs = {ranks: mpirun(ranks, *arguments) for ranks in (2, 1, 3)}
    return {ranks: json.loads(output.splitlines()[-1]) for ranks, output in outputs.items()}


@pytest.mark.parametrize("ranks", [2, 3])
def test_all_numbers_of_ranks_agree(results, ranks):
    assert len(results[1]) > 25
    for name, values in results[1].items():
        assert results[ranks][name] == pytest.approx(values, rel=1e-8), name


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_run_saved_on_two_ranks_continues_like_the_unbroken_one(results, ranks):
    names = [name.removesuffix(", continued") for name in results[2] if "continued" in name]
    assert len(names) > 4
    for name in names:
        unbroken = results[2][f"{name}, unbroken"]
        assert results[ranks][f"{name}, continued"] == pytest.approx(unbroken, rel=1e-9), name


@pytest.mark.parametrize(
    "meshes",
    [
        param(["long strip", "few cells"], marks=SAMPLE),
        ["long bar", "graded disc", "graded corner", "graded line"],
    ],
    ids=["sample", "rest"],
)
def test_operators_agree_on_many_ranks_of_which_none_holds_the_mesh(meshes):
    script = ROOT / "tests" / "spatial" / "spread.py"
    alone, spread = (json.loads(mpirun(n, script, *meshes).splitlines()[-1]) for n in (1, 5))
    for name, (energies, _) in alone.items():
        assert spread[name][0] == pytest.approx(energies, rel=1e-9), name
    shares = [share for name, (_, share) in spread.items() if name.startswith("long")]
    assert len(shares) == 4 and max(shares) < 0.5


# With three ranks, one owns no cell of the smallest meshes. On two cores, long runs are too slow.
ON_THREE = ["test_mistakes.py", "checkpoint/test_restart.py"]
ON_TWO = [f"--ignore={name}" for name in ON_THREE]
# These depend on the MPI library, on its partitioner, or on its BLAS.
ON_CONDA = ["common", "spaces", "stepping/test_interrupts.py", "checkpoint/test_restart.py"]


@pytest.mark.parametrize(
    ("ranks", "marks", "selection"),
    [
        param(2, "not slow", ["--one-case", *ON_TWO], marks=SAMPLE, id="sample on 2"),
        param(3, "not slow", ["--one-case", *ON_THREE], marks=SAMPLE, id="sample on 3"),
        param(2, "mpi", ON_TWO, id="all on 2"),
        param(3, "mpi", ON_THREE, id="all on 3"),
        param(2, "mpi", ["--one-case", *ON_CONDA], marks=CONDA, id="libraries on 2"),
    ],
)
def test_the_cases_that_communicate_pass_on_several_ranks(ranks, marks, selection, tmp_path):
    options = ["-q", "-p", "no:cacheprovider", "--basetemp", tmp_path / "rank"]
    options += ["-m", f"mpi and not serial and {marks}"]
    output = mpirun(ranks, "-m", "pytest", *options, *selection, cwd=ROOT / "tests")
    assert output.count(" passed") == ranks
