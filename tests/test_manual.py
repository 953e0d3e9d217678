"""The manual's code runs and prints what it says, and its pictures and links exist."""

import doctest
import re

from mpi4py import MPI

import numpy as np
import pytest
from problems import ROOT

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx import extend

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = {name: getattr(frac, name) for name in frac.__all__ if name != "meshes"}
PUBLIC |= {f"meshes.{name}": getattr(frac.meshes, name) for name in frac.meshes.__all__}


def page_name(page):
    return str(page.relative_to(ROOT)).removeprefix("docs/")


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


# tests/complex/test_examples.py runs the page that needs a complex build.
@pytest.mark.parametrize(
    "page", [p for p in PAGES if snippets(p) and p.stem != "complex"], ids=page_name
)
def test_the_snippets_of_a_page_run_and_print_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, promised = {}, []
    for snippet in snippets(page):
        exec(snippet, namespace)
        promised += re.findall(r"^print\(.*# (.*)$", snippet, re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == promised


def example_globals():
    """Return the names that the reference promises to every example."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 32)
    V = fem.functionspace(msh, ("Lagrange", 1))
    modules = {"np": np, "ufl": ufl, "fem": fem, "mesh": mesh, "MPI": MPI, "frac": frac}
    unknowns = {"u": fem.Function(V), "v": ufl.TestFunction(V), "t": fem.Constant(msh, 0.0)}
    return modules | unknowns | {"msh": msh, "V": V, "bcs": [frac.zero_boundary(V)]}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_in_a_docstring_print_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    documented = [PUBLIC[name]]
    if isinstance(PUBLIC[name], type):
        # Inherited members belong to the class's entry in the reference too.
        documented += [getattr(PUBLIC[name], m) for m in dir(PUBLIC[name]) if m[0] != "_"]
        documented += [PUBLIC[name].__call__]
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for item in documented:
        if ">>>" in (item.__doc__ or ""):
            runner.run(parser.get_doctest(item.__doc__, example_globals(), name, None, None))
    assert runner.tries and not runner.failures


def test_the_manual_imports_only_public_names():
    for snippet in (snippet for page in PAGES for snippet in snippets(page)):
        assert set(re.findall(r"frac_dolfinx\.(\w+)", snippet)) <= {"extend", "meshes"}
        assert not re.search(r"\._[a-z]", snippet)


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    entries = set(re.findall(r"\.\. auto\w+:: frac_dolfinx\.([\w.]+)", text))
    assert entries >= {*PUBLIC, *(f"extend.{name}" for name in extend.__all__)}


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|\$\$.*?\$\$|\$.*?\$|`.*?`", "", page.read_text(), flags=re.DOTALL)
    for target in re.findall(r"\]\(([^)#]+)", prose):
        assert (page.parent / target).exists(), target


def test_every_picture_is_shown_and_has_a_source():
    text = "".join(page.read_text() for page in PAGES)
    shown = set(re.findall(r"images/(\w+)\.png", text))
    assert shown == {path.stem for path in (ROOT / "docs" / "images").iterdir()}
    scripts = [*(ROOT / "demos").rglob("*.py"), *(ROOT / "benchmarks").glob("*.py")]
    code = [*(path.read_text() for path in scripts), *(s for p in PAGES for s in snippets(p))]
    for name in shown:
        assert any(re.search(rf'["/]{name}(\.png)?"', source) for source in code), name
