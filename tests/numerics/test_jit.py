import os
import subprocess
import sys

from problems import ROOT


def copy_jit_to(folder):
    source = (ROOT / "frac_dolfinx" / "numerics" / "jit.py").read_text()
    (folder / "jit.py").write_text(source.replace("from ..compat", "from frac_dolfinx.compat"))


def test_an_edit_to_an_inlined_function_in_another_file_reaches_the_compiled_code(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    copy_jit_to(package)
    (package / "middle.py").write_text("from .inner import factor\n")
    (package / "outer.py").write_text(
        "from .jit import compiled\nfrom .middle import (\n    factor,\n)\n"
        "@compiled\ndef scaled(x):\n    return factor() * x\n"
    )
    script = "from package.outer import scaled; print(scaled(1), len(scaled.stats.cache_hits))"

    def run(factor):
        inner = f"from .jit import inlined\n@inlined\ndef factor():\n    return {factor}\n"
        (package / "inner.py").write_text(inner)
        command = [sys.executable, "-B", "-c", script]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout.split()

    assert [run(2), run(2), run(3)] == [["2", "0"], ["2", "1"], ["3", "0"]]


def test_a_function_is_compiled_though_no_cache_folder_can_be_written(tmp_path):
    """A file stands where each of the folders would be, which stops root too."""
    copy_jit_to(tmp_path)
    (tmp_path / "loop.py").write_text(
        "import jit\n@jit.compiled\ndef twice(x):\n    return 2 * x\n"
    )
    (blocked := tmp_path / "__pycache__").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(blocked), "NUMBA_CACHE_DIR": str(blocked)}
    command = [sys.executable, "-c", "import loop; print(loop.twice(3))"]
    assert subprocess.check_output(command, cwd=tmp_path, env=environment).split() == [b"6"]
