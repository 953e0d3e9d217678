"""Decorators that compile with Numba, with a disk cache that every source edit invalidates."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from ..compat import NUMBA_NO_REFERENCE_COUNTING

_COMMON = {"fastmath": {"contract"}, "error_model": "numpy"}
"""Numba options for all compiled functions. Fused multiply-add is the only fast-math flag, because
`numerics.power` rounds to an integer by adding and subtracting a large constant, which reordered
sums would cancel."""
_INTERNAL = _COMMON | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
"""Numba options for functions that Python never calls, which need no wrappers."""
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
"""Matches a relative import, capturing its dots, its module and the imported names."""


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that is called from Python, and cache the machine code on disk.

    The cached code includes the helpers and constants that the function uses, but Numba notices
    edits only in the function's own file. So the cache entry is named with a hash of that file and
    of everything that the file imports from this package.
    """
    source = Path(function.__code__.co_filename)
    if source.is_file():
        function.__qualname__ += f"_{_digest(source)}"
        # Numba raises RuntimeError if no cache folder is writable. The function is then compiled
        # without a cache.
        with contextlib.suppress(RuntimeError):
            return numba.njit(cache=True, no_cfunc_wrapper=True, **_COMMON)(function)
    return numba.njit(no_cfunc_wrapper=True, **_COMMON)(function)


@functools.cache
def _digest(source: Path) -> str:
    """Return a hash of a source file and, recursively, of the package modules that it imports."""
    text = source.read_text(encoding="utf-8")
    parts = [text]
    for dots, module, names in _RELATIVE_IMPORT.findall(text):
        base = source.parents[len(dots) - 1].joinpath(*module.split("."))
        files = [base.with_suffix(".py"), *(base / f"{n}.py" for n in re.findall(r"\w+", names))]
        parts += [_digest(file) for file in files if file.is_file()]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:12]


allocating_helper = numba.njit(**_INTERNAL)
"""Decorator for functions that only compiled code calls, and that may allocate arrays."""

helper = numba.njit(**NUMBA_NO_REFERENCE_COUNTING, **_INTERNAL)
"""Decorator for functions that only compiled code calls and that allocate no array, so that Numba's
costly reference counting can be turned off."""

INLINED = _INTERNAL | NUMBA_NO_REFERENCE_COUNTING | {"forceinline": True}
"""Numba options that force inlining and turn off reference counting."""
inlined = numba.njit(**INLINED)
"""Decorator for short, non-allocating functions that are inlined into compiled hot loops."""


@inlined
def smaller(a: float, b: float) -> float:
    """Return min(a, b) in one instruction. The built-in `min` needs several, to handle NaN."""
    return a if a < b else b


@inlined
def larger(a: float, b: float) -> float:
    """Return max(a, b) in one instruction, without special handling of NaN."""
    return a if a > b else b
