"""The programs in the manual of the first release, commit dc901c4, and the files that it saved."""

import re

import pytest
from released.runs import FOLDER, RUNS


@pytest.mark.parametrize("program", sorted(FOLDER.glob("*.py.txt")), ids=lambda path: path.name)
def test_a_program_runs_unchanged_and_prints_what_it_did(program, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(program.read_text(), {})
    promised = re.findall(r"^print\(.*# (.*)$", program.read_text(), re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.parametrize("build", RUNS)
def test_a_controlled_run_goes_on_from_its_file(build):
    (u, loaded), (expected, unbroken) = build(), build()
    loaded.load(FOLDER / f"{build.__name__}.restart")
    assert loaded.statistics.steps > 50
    for stepper in (loaded, unbroken):
        stepper.run([2.0], rtol=1e-6)
    assert u.x.array == pytest.approx(expected.x.array, abs=2e-5 * abs(u.x.array).max())
