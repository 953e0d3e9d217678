"""Every use of a private or version-dependent name of UFL, DOLFINx, PETSc, Numba or Python.

When a new version of a dependency breaks the package, the repair belongs in this file.
"""

import _signal
import ctypes
import functools
from collections.abc import Callable
from types import FrameType
from typing import Any

from petsc4py import PETSc

from numba.core import cgutils
from numpy.typing import NDArray

import ufl
from dolfinx import cpp, fem, mesh

# UFL


def is_terminal(expr: ufl.core.expr.Expr) -> bool:
    """Return whether a UFL expression has no operands."""
    return bool(expr._ufl_is_terminal_)


def ufl_class_name(expr: ufl.core.expr.Expr) -> str:
    """Return the name of an expression's UFL class: "Coefficient" for a `fem.Function`."""
    return str(expr._ufl_class_.__name__)


def with_operands(expr: ufl.core.expr.Expr, *operands: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the same UFL operation, applied to other operands."""
    return expr._ufl_expr_reconstruct_(*operands)


def form_cache(form: ufl.Form) -> dict[str, Any]:
    """Return the dictionary in which UFL lets libraries keep data for as long as a form lives."""
    return form._cache


class UncompilableCoefficient(ufl.Coefficient):
    """A UFL coefficient that raises `compilation_error` if a form with it is compiled."""

    def compilation_error(self) -> Exception:
        """Return the exception to raise when a form that contains this coefficient is compiled."""
        raise NotImplementedError

    def _ufl_signature_data_(self, renumbering: object) -> object:
        # Raise here because every form compiler calls this method for the signature of the form,
        # even if differentiation will remove the term that contains this coefficient.
        raise self.compilation_error()


# DOLFINx


def share_vector(first: fem.Function, second: fem.Function) -> bool:
    """Return whether two functions store their values in one vector, as u and u.sub(i) do."""
    return first._cpp_object.x is second._cpp_object.x


def cpp_space(holder: fem.FunctionSpace | fem.DirichletBC) -> Any:
    """Return the C++ function space of a space or of a Dirichlet condition.

    `bc.function_space` is the C++ space in DOLFINx 0.11, and a Python wrapper in later versions.
    """
    if isinstance(holder, fem.DirichletBC):
        return holder._cpp_object.function_space
    return holder._cpp_object


ConstantStorage: Any = getattr(cpp.fem, f"Constant_{PETSc.ScalarType.__name__}")
"""The C++ class that holds the value of a `fem.Constant` of PETSc's scalar type."""


@functools.cache
def _with_hook(base: type) -> type:
    def cpp_object(self: Any) -> Any:
        vars(self)["before_use"]()
        return vars(self)["_cpp_object"]

    return type(base.__name__, (base,), {"_cpp_object": property(cpp_object)})


def call_before_each_use[T](compiled: T, hook: Callable[[], None]) -> T:
    """Make DOLFINx call `hook` before it evaluates a compiled form or expression."""
    vars(compiled)["before_use"] = hook
    compiled.__class__ = _with_hook(type(compiled))  # type: ignore[arg-type]
    return compiled


class ConstantWithStorage(fem.Constant):
    """A `fem.Constant` that calls its method `storage` whenever DOLFINx needs the C++ constant."""

    def storage(self) -> Any:
        """Return the `ConstantStorage` that holds the value."""
        raise NotImplementedError

    @property
    def _cpp_object(self) -> Any:
        return self.storage()


def geometry_dofmap(msh: mesh.Mesh) -> NDArray[Any]:
    """Return the geometry nodes of each cell. DOLFINx 0.11 keeps one such array per cell type."""
    return msh.geometry.dofmaps[0]


def with_geometry(msh: mesh.Mesh, geometry: mesh.Geometry) -> mesh.Mesh:
    """Return a mesh with the topology of `msh` and another geometry."""
    joined = cpp.mesh.Mesh_float64(msh.comm, msh.topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(joined, ufl.Mesh(msh.ufl_domain().ufl_coordinate_element()))


# PETSc


def without_inodes(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a copy of a serial AIJ matrix, with PETSc's inode optimisation turned off.

    The LU factorisation of PETSc 3.25 can crash on a matrix that uses inodes.
    """
    copy = PETSc.Mat().create(matrix.comm)
    copy.setSizes(matrix.sizes)
    copy.setType("aij")
    copy.setOption(PETSc.Mat.Option.USE_INODES, False)
    copy.setPreallocationCSR(matrix.getValuesCSR())
    return copy


# Numba

numba_codegen = cgutils
"""Numba's internal helpers for writing LLVM code."""
NUMBA_NO_REFERENCE_COUNTING = {"_nrt": False}
"""The option of `numba.njit` that turns off reference counting. It suits only functions that
allocate no array."""

# Python

type SignalHandler = Callable[[int, FrameType | None], Any]

# Call the private `_signal` directly: the public `signal` module converts signal numbers and
# handlers to enums, which takes longer than computing a small time step.
VALID_SIGNALS = sorted(_signal.valid_signals())
get_signal_handler = _signal.getsignal
_sigaction = ctypes.CDLL(None).sigaction
_saved_action = ctypes.create_string_buffer(512)
"""A buffer in which `set_signal_handler` saves a signal's C handler. It is large enough for the
`struct sigaction` of any platform."""


def set_signal_handler(number: int, handler: SignalHandler) -> None:
    """Replace Python's handler of a signal, and keep the C handler that runs before it.

    `signal.signal` alone would remove a C handler such as that of `faulthandler.register`.
    """
    _sigaction(number, None, _saved_action)
    _signal.signal(number, handler)
    _sigaction(number, _saved_action, None)
