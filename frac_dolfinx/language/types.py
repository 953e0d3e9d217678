"""The types that a residual is made of."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from petsc4py import PETSc

import ufl
from dolfinx import fem

from ..common.arrays import Floats, Mask

type Expr = ufl.core.expr.Expr
type Element = ufl.AbstractFiniteElement
type Data = fem.Function | fem.Constant
type Shape = Callable[[Floats], tuple[Floats, Floats]]
type Order = float | Expr
"""Signed: negative for an integral. An expression is read at every step."""


class Power(NamedTuple):
    """One term (even + i odd sign ξ) |ξ|^order of a Fourier symbol, along an axis or radial.

    If the term is no pure power, `shape` maps wavenumbers to positive factors on its two parts.
    """

    order: float
    even: float
    odd: float = 0.0
    axis: int | None = None
    shape: Shape | None = None

    @property
    def is_local(self) -> bool:
        """Whether it is an ordinary first or second derivative."""
        is_whole = (self.order == 1 and not self.even) or (self.order == 2 and not self.odd)
        return is_whole and not self.shape


class LocalBase(NamedTuple):
    """The local operator that stands for |ξ|² in a symbol, if that is not the Laplacian.

    Attributes:
        matrix: Its matrix.
        wavenumbers: The roots of its least and its largest nonzero eigenvalue, roughly.
        is_shifted: Whether it does not vanish on constants.
    """

    matrix: PETSc.Mat
    wavenumbers: tuple[float, float]
    is_shifted: bool


class Traits(NamedTuple):
    """What a solver needs to know about an operator.

    Attributes:
        fixed: The owned dofs that need a Dirichlet condition.
        symbol: The Fourier symbol, roughly; empty if it is unknown.
        symmetric: Whether the matrix is symmetric on the other dofs; None if it is unknown.
        missing_condition: What to tell a user who leaves one of `fixed` free.
        base: What the symbol is a power of, if the operator knows.
    """

    fixed: Mask
    symbol: tuple[Power, ...] = ()
    symmetric: bool | None = None
    missing_condition: str = ""
    base: LocalBase | None = None


class Operator(Protocol):
    """What residuals and solvers ask of a nonlocal operator. `NonlocalOperator` provides it."""

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""

    @property
    def matrix(self) -> PETSc.Mat:
        """The matrix, with test functions as rows."""

    @property
    def traits(self) -> Traits:
        """What a solver needs to know."""

    def identity(self) -> list[object]:
        """Return the name and the parameters, as restart files store them."""

    def check_mesh(self) -> None:
        """Refuse a mesh that has moved."""

    def check_data(self, unknown: Floats | None = None) -> None:
        """Refuse data that have changed since the matrix was built, or that are the unknown."""

    def check_conditions(self, fixed: Mask) -> None:
        """Object to a solver that constrains these owned dofs, if need be."""

    def check_operand(self, values: Floats) -> None:
        """Refuse owned values that the operator cannot act on."""
