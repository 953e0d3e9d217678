"""The programs in the manuals of the releases, and the restart files that those releases saved.

The first release is commit dc901c4, and the second is commit 86d2470.
"""

import json
import re
from pathlib import Path

import pytest
from released.first import runs as first
from released.second import runs as second

PROGRAMS = sorted(Path(__file__).parent.glob("*/*.py.txt"))


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: f"{path.parent.name}/{path.name}")
@pytest.mark.sample
def test_a_program_runs_unchanged_and_prints_what_it_did(program, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(program.read_text(), {})
    promised = re.findall(r"^print\(.*# (.*)$", program.read_text(), re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.parametrize("build", first.RUNS)
@pytest.mark.sample
def test_a_controlled_run_goes_on_from_a_file_of_the_first_release(build):
    (u, loaded), (expected, unbroken) = build(), build()
    loaded.load(first.FOLDER / f"{build.__name__}.restart")
    assert loaded.statistics.steps > 50
    for stepper in (loaded, unbroken):
        stepper.run([2.0], rtol=1e-6)
    assert u.x.array == pytest.approx(expected.x.array, abs=2e-5 * abs(u.x.array).max())


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.mpi] * (name in second.PORTABLE))
        for name in second.RUNS
    ],
)
@pytest.mark.lowest
@pytest.mark.sample
def test_a_file_of_the_second_release_goes_on_as_it_did_there(name):
    u, stepper, _ = second.RUNS[name]()
    stepper.load(second.FOLDER / f"{name}.restart")
    expected = json.loads((second.FOLDER / "continued.json").read_text())[name]
    assert second.continued(u, stepper) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("build", [second.kernels, second.operators, second.wave])
@pytest.mark.sample
def test_a_controlled_run_goes_on_from_a_file_of_the_second_release(build):
    (u, loaded, rtol), (expected, unbroken, _) = build(), build()
    loaded.load(second.FOLDER / f"{build.__name__}.restart")
    loaded.run([2.0], rtol=rtol)
    unbroken.run([2.0], rtol=rtol / 100)
    assert u.x.array == pytest.approx(expected.x.array, abs=rtol * abs(u.x.array).max())
