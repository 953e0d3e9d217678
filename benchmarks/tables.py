"""Run a case in a process of its own, and lay out its figures."""

import functools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
# A process that also holds an earlier release caches code that no other process can load.
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "NUMBA_CACHE_DIR": str(HERE.parent / "build" / "numba"),
}


def last_json_line(command, **environment):
    result = subprocess.run(
        command, env=ENVIRONMENT | environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(result.stdout.splitlines()[-1])


@functools.cache
def shared(case, ranks=1, **arguments):
    """Measure a case that several sections show, once."""
    return measure(case, ranks, **arguments)


def measure(case, ranks=1, environment=None, script="cases.py", **arguments):
    mpirun = shutil.which(
        "mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    launcher = [mpirun, "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, HERE / script, case, json.dumps(arguments)]
    # A rank that waits must not spin on a core that another one needs.
    crowded = {"MPIR_CVAR_POLLS_BEFORE_YIELD": "5"} if ranks > os.cpu_count() else {}
    return last_json_line(command, **crowded, **(environment or {}))


def peer_python():
    """Return an interpreter that has PyNucleus, or None."""
    python = os.environ.get("PYNUCLEUS_PYTHON", sys.executable)
    fails = subprocess.run([python, "-c", "import PyNucleus_nl"], capture_output=True).returncode
    return None if fails else python


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def plot(name, xlabel, ylabel, series):
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label, (x, y) in series.items():
        axes.loglog(x, y, "k:" if label.startswith("slope") else "o-", label=label)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.legend()
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=110)
    return f"\n\n![{ylabel} against {xlabel}](../images/{name}.png)"
