import shutil
import subprocess
import sys

import pytest
from problems import ROOT


@pytest.mark.slow
def test_an_edit_to_an_inlined_function_in_another_file_reaches_the_compiled_code(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    shutil.copy(ROOT / "frac_dolfinx" / "numerics" / "jit.py", package)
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
