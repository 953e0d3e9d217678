#!/bin/sh
# Make .venv: over the DOLFINx that `python3` already has, real or complex, or else from the wheels.
# Set PYTHON to choose the interpreter.
set -eu
cd "$(dirname "$0")/.."

fail() {
    echo "$@" >&2
    exit 1
}

# Print the first of the interpreters after $1 that runs the code $1.
first_python() {
    code=$1
    shift
    for candidate in "$@"; do
        if "$candidate" -c "$code" >/dev/null 2>&1; then
            echo "$candidate"
            return
        fi
    done
}

recent="import sys; assert sys.version_info >= (3, 12)"
has_dolfinx="$recent
from mpi4py import MPI
import dolfinx, petsc4py
assert dolfinx.__version__.startswith('0.11.')"
has_double_dolfinx="$has_dolfinx
import numpy
assert dolfinx.default_real_type is numpy.float64"

command -v "${CC:-cc}" >/dev/null || fail "DOLFINx compiles forms, so install a C compiler (gcc)."

if [ -n "${PYTHON:-}" ]; then
    set -- "$PYTHON"
else
    set -- python3 python python3.12 python3.13 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python
fi

if [ -x .venv/bin/python ] && .venv/bin/python -c "$has_double_dolfinx" 2>/dev/null; then
    extras=test,lint
elif python=$(first_python "$has_double_dolfinx" "$@") && [ -n "$python" ]; then
    echo "Using the DOLFINx of $python"
    extras=test,lint
    "$python" -m venv --clear .venv
    # --system-site-packages would miss a DOLFINx that is itself in a virtual environment.
    packages=$(.venv/bin/python -c "import site; print(site.getsitepackages()[0])")
    "$python" -c "import os, sys
for path in filter(os.path.isdir, sys.path):
    print(f'import site; site.addsitedir({path!r})')" >"$packages/own_dolfinx.pth"
    # mpi4py's wheel looks for MPI under the running environment's prefix, which is now .venv.
    "$python" -c "import glob, sys
for library in sorted(glob.glob(f'{sys.prefix}/lib/libmpi.so*'))[-1:]:
    print(f'import os; os.environ.setdefault(\"MPI4PY_LIBMPI\", {library!r})')" \
        >>"$packages/own_dolfinx.pth"
    folder=$("$python" -c "import os, sys; print(os.path.dirname(sys.executable))")
    mpirun=$(PATH="$folder:$PATH" command -v mpirun) || fail "mpirun is not on the PATH."
    printf '#!/bin/sh\nexec "%s" "$@"\n' "$mpirun" >.venv/bin/mpirun
    chmod +x .venv/bin/mpirun
else
    python=$(first_python "$has_dolfinx" "$@")
    [ -z "$python" ] || echo "The DOLFINx of $python is not built for double precision."
    [ "$(uname -sm)" = "Linux x86_64" ] || fail \
        "The DOLFINx wheel is for Linux x86-64. Install DOLFINx 0.11 first: see docs/installing.md."
    python=$(first_python "$recent" "$@")
    [ -n "$python" ] || fail "Python 3.12 or later is needed. Get it from your package manager," \
        "with 'pyenv install 3.12' or with conda, and if need be run 'make PYTHON=/path/to/python'."
    echo "Installing the DOLFINx wheel for $python"
    extras=wheels,test,lint
    "$python" -m venv --clear .venv || fail "On Debian and Ubuntu, install python3-venv."
fi

.venv/bin/python -m pip install --quiet --no-compile --editable ".[$extras]"
.venv/bin/python -c "$has_double_dolfinx" || fail "No DOLFINx 0.11 in double precision loads in .venv." \
    "Does PYTHONPATH lead to another build? See docs/installing.md."
