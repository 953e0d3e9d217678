"""An earlier release under another name, so that two versions can be timed in one process."""

import importlib
import io
import subprocess
import sys
import tarfile
from pathlib import Path

LATEST = "86d2470"
ROOT = Path(__file__).resolve().parent.parent


def release(commit):
    """Return the package as it was at a commit, from this clone's history."""
    folder = ROOT / "build" / commit
    if not (folder / "frac_released").exists():
        command = ["git", "archive", "--prefix=frac_released/", f"{commit}:frac_dolfinx"]
        archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    sys.path.insert(0, str(folder))
    return importlib.import_module("frac_released")
