"""How the kernels are compiled.

Numba's disk cache notices a change only in the file of the cached function. After editing a
helper in another file, delete the __pycache__ folder here.
"""

import numba

# Only fused multiply-add is allowed: reordering sums would undo the rounding tricks in `power`.
_COMMON = {"fastmath": {"contract"}, "error_model": "numpy"}
_INTERNAL = _COMMON | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

compiled = numba.njit(cache=True, no_cfunc_wrapper=True, **_COMMON)
"""For functions that Python calls. Their cache holds the helpers too."""

allocating_helper = numba.njit(**_INTERNAL)
"""For functions that only compiled code calls."""

helper = numba.njit(_nrt=False, **_INTERNAL)
"""The same, if they create no array. Counting references would cost as much as their work."""

inlined = numba.njit(_nrt=False, forceinline=True, **_INTERNAL)
"""The same, for a few lines inside a hot loop."""


@inlined
def smaller(a: float, b: float) -> float:
    """Return the minimum in one instruction, where the built-in takes several to mind NaN."""
    return a if a < b else b


@inlined
def larger(a: float, b: float) -> float:
    """Return the maximum in one instruction."""
    return a if a > b else b
