"""The shape of the package, and the manual's code."""

import ast
import re
import subprocess
import sys

import pytest
from problems import ROOT

import frac_dolfinx as frac

# Each part may import only those before it.
LAYERS = [
    {"arrays", "errors", "statistics", "zolotarev"},
    {"parallel"},
    {"kernels", "language", "spaces"},
    {"linalg", "temporal"},
    {"spatial"},
    {"solvers", "checkpoint"},
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("part", sorted(set().union(*LAYERS[1:])))
def test_imports_run_one_way(part):
    rank = next(number for number, layer in enumerate(LAYERS) if part in layer)
    allowed, folder = set().union(*LAYERS[:rank]), ROOT / "frac_dolfinx"
    for path in [*folder.glob(f"{part}.py"), *folder.glob(f"{part}/*.py")]:
        depth = len(path.relative_to(folder).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                assert node.module.split(".")[0] in allowed, path


def test_every_public_name_is_documented():
    interface = (ROOT / "docs" / "interface.md").read_text()
    for name in frac.__all__:
        assert getattr(frac, name).__doc__
        assert name in interface


def test_the_import_explains_a_missing_dolfinx():
    script = "import sys; sys.modules['dolfinx'] = None; import frac_dolfinx"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install" in result.stderr.splitlines()[-1]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [*filter(snippets, PAGES)], ids=lambda page: page.name)
def test_the_snippets_of_a_page_run_and_print_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, promised = {}, []
    for snippet in snippets(page):
        exec(snippet, namespace)
        promised += re.findall(r"^print\(.*# (.*)$", snippet, re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
