"""The shape of the package."""

import ast
import functools
import graphlib
import re
import subprocess
import sys

from problems import ROOT

PACKAGE = ROOT / "frac_dolfinx"
FOLDERS = sorted({path.parent for path in PACKAGE.rglob("*.py")})


@functools.cache
def imported_files(path):
    files = []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            modules = [base / name.name for name in node.names] if base.is_dir() else [base]
            files += [module.with_suffix(".py") for module in modules]
    return files


def test_imports_run_one_way():
    """In any folder, no two of its files and subfolders depend on each other, even indirectly."""
    for folder in FOLDERS:
        graph = {}
        for path in folder.rglob("*.py"):
            inside = (other for other in imported_files(path) if other.is_relative_to(folder))
            own, *others = (each.relative_to(folder).parts[0] for each in (path, *inside))
            graph.setdefault(own, set()).update(set(others) - {own})
        assert list(graphlib.TopologicalSorter(graph).static_order())


def test_the_architecture_page_shows_every_folder_in_the_order_of_the_imports():
    page, shown = (ROOT / "docs" / "background/architecture.md").read_text(), []
    for indent, name in re.findall(r"^(  +)(\w+)/ ", page, re.MULTILINE):
        parents = shown[-1].relative_to(PACKAGE).parts[: len(indent) // 2 - 1] if shown else ()
        shown.append(PACKAGE.joinpath(*parents, name))
    assert sorted(shown) == FOLDERS[1:]
    for number, folder in enumerate(shown):
        later = [other for other in shown[number:] if other.parent == folder.parent][1:]
        for path in folder.rglob("*.py"):
            assert not any(f.is_relative_to(d) for f in imported_files(path) for d in later), path
    methods = (ROOT / "docs" / "background/methods.md").read_text()
    for name in re.findall(r"`(\w+/[\w/]+\.py)`", page + methods):
        assert (PACKAGE / name).is_file()


def test_the_import_explains_a_missing_dolfinx():
    script = "import sys; sys.modules['dolfinx'] = None; import frac_dolfinx"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install" in result.stderr.splitlines()[-1]


def test_only_compat_uses_private_names_of_dependencies():
    public_namedtuple_methods = {"_replace", "_asdict"}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "compat.py"}:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        defined |= {node.id for node in nodes if isinstance(node, ast.Name)}
        defined |= {node.attr for node in attributes if getattr(node.value, "id", "") == "self"}
        private = {node.attr for node in attributes if re.match("_[a-z]", node.attr)}
        assert private <= defined | public_namedtuple_methods, path
