"""How the loops are compiled, and cached on disk without ever going stale."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from ..compat import NUMBA_NO_REFERENCE_COUNTING

# Only fused multiply-add is allowed: reordering sums would undo the rounding tricks in `power`.
_COMMON = {"fastmath": {"contract"}, "error_model": "numpy"}
_INTERNAL = _COMMON | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. Its cache holds its helpers and constants too.

    Numba notices a change only in the function's own file. So the cache is named for the contents
    of that file and of all that it imports from this package.
    """
    source = Path(function.__code__.co_filename)
    if source.is_file():
        function.__qualname__ += f"_{_digest(source)}"
        # Numba raises if it can write to no cache folder. Each process then compiles for itself.
        with contextlib.suppress(RuntimeError):
            return numba.njit(cache=True, no_cfunc_wrapper=True, **_COMMON)(function)
    return numba.njit(no_cfunc_wrapper=True, **_COMMON)(function)


@functools.cache
def _digest(source: Path) -> str:
    """Return a hash of a module and, as imports run one way, of all that it depends on."""
    text = source.read_text(encoding="utf-8")
    parts = [text]
    for dots, module, names in _RELATIVE_IMPORT.findall(text):
        base = source.parents[len(dots) - 1].joinpath(*module.split("."))
        files = [base.with_suffix(".py"), *(base / f"{n}.py" for n in re.findall(r"\w+", names))]
        parts += [_digest(file) for file in files if file.is_file()]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:12]


allocating_helper = numba.njit(**_INTERNAL)
"""For functions that only compiled code calls."""

helper = numba.njit(**NUMBA_NO_REFERENCE_COUNTING, **_INTERNAL)
"""The same, if they create no array. Counting references would cost as much as their work."""

INLINED = _INTERNAL | NUMBA_NO_REFERENCE_COUNTING | {"forceinline": True}
inlined = numba.njit(**INLINED)
"""The same, for a few lines inside a hot loop."""


@inlined
def smaller(a: float, b: float) -> float:
    """Return the minimum in one instruction, where the built-in takes several to mind NaN."""
    return a if a < b else b


@inlined
def larger(a: float, b: float) -> float:
    """Return the maximum in one instruction."""
    return a if a > b else b
