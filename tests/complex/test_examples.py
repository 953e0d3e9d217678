"""The demos and the page of the manual that need a complex build."""

import re

import pytest
from problems import ROOT, mpirun


@pytest.mark.ranks
@pytest.mark.sample
def test_the_soliton_keeps_its_shape_and_its_mass(tmp_path):
    output = mpirun(2, ROOT / "demos" / "complex" / "schroedinger_soliton.py", cwd=tmp_path)
    error, change = (float(line.split()[-1]) for line in output.splitlines())
    assert error < 0.03
    assert change < 1e-10
    assert (tmp_path / "output" / "schroedinger_soliton.png").stat().st_size > 1000


@pytest.mark.ranks
def test_the_demo_of_make_demo_runs_unchanged(tmp_path):
    output = mpirun(2, ROOT / "demos" / "time_space_fractional.py", cwd=tmp_path)
    assert float(re.search(r"t = 1: (\S+),", output)[1]) < 3e-3


def test_the_impedance_guide_prints_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "how-to" / "complex.md").read_text()
    exec(code := re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert capsys.readouterr().out.splitlines() == re.findall(
        r"^print\(.*# (.*)$", code, re.MULTILINE
    )
