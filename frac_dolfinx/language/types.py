"""Type aliases for UFL objects, and the interface and Fourier symbol of a nonlocal operator."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from petsc4py import PETSc

import ufl
from dolfinx import fem

from ..common.arrays import Floats, Mask

type Expr = ufl.core.expr.Expr
type Element = ufl.AbstractFiniteElement
type Data = fem.Function | fem.Constant
type Shape = Callable[[Floats], tuple[Floats, Floats]]
"""A function that maps wavenumbers ξ to two arrays, which multiply the even and the odd part of a
Fourier symbol that is not a pure power of |ξ|."""
type Order = float | Expr
"""The order of a time operator: negative for an integral, and a UFL expression if it varies."""


class Power(NamedTuple):
    r"""One term of an operator's Fourier symbol, from which the solvers build a preconditioner.

    The term is

    .. math:: (\mathrm{even} + i \, \mathrm{odd} \, \mathrm{sign}(\xi)) \, |\xi|^\mathrm{order}.

    Attributes:
        order: The power of the wavenumber, such as 2 for the Laplacian and 0 for the identity.
        even: The coefficient of the part that is even in the wavenumber.
        odd: The coefficient of the part that is odd in the wavenumber, by default 0.
        axis: The coordinate axis along which the wavenumber is taken. With the default, None, the
            wavenumber is the length of the wave vector.
        shape: None for a pure power. Otherwise a function that maps an array of wavenumbers to two
            arrays of positive factors, which multiply `even` and `odd`.
    """

    order: float
    even: float
    odd: float = 0.0
    axis: int | None = None
    shape: Shape | None = None

    @property
    def is_local(self) -> bool:
        """Whether the term is an ordinary first or second derivative."""
        is_whole = (self.order == 1 and not self.even) or (self.order == 2 and not self.odd)
        return is_whole and not self.shape


class LocalBase(NamedTuple):
    """The local operator L that replaces -Δ in a fractional power L^s.

    Attributes:
        matrix: The assembled matrix of L.
        wavenumbers: Estimates of √λ for the smallest and the largest nonzero eigenvalue λ of L.
        is_shifted: Whether L has a zero-order term, so that L applied to a constant is not zero.
    """

    matrix: PETSc.Mat
    wavenumbers: tuple[float, float]
    is_shifted: bool


class VariableSymbol(NamedTuple):
    """The symbol Σ weights[k](x) · powers[k] of an operator whose order varies in space.

    Attributes:
        powers: The symbols of some constant orders.
        weights: For each of them, a row with its weight at the owned dofs.
        is_transposed: Whether the weights multiply the columns of the matrix, and not its rows.
    """

    powers: tuple[Power, ...]
    weights: Floats
    is_transposed: bool = False


class Traits(NamedTuple):
    """What a solver needs to know about a nonlocal operator.

    Attributes:
        fixed: A mask of the owned dofs that need a Dirichlet condition.
        symbol: Terms whose sum approximates the Fourier symbol; empty if the symbol is unknown.
        symmetric: Whether the matrix is symmetric on the dofs outside `fixed`; None if unknown.
        missing_condition: The error message for a dof of `fixed` that has no Dirichlet condition.
        base: The assembled local operator L, if this operator is a spectral fractional power L^s.
            If None, `symbol` refers to powers of the plain Laplacian.
        is_natural: Whether the operator has natural boundaries, and so conserves mass.
        varying: If the order varies in space, the symbol at each dof. `symbol` is then that of a
            typical order.
    """

    fixed: Mask
    symbol: tuple[Power, ...] = ()
    symmetric: bool | None = None
    missing_condition: str = ""
    base: LocalBase | None = None
    is_natural: bool = False
    varying: VariableSymbol | None = None


class Operator(Protocol):
    """The interface of a nonlocal operator, as used by residuals and solvers.

    `NonlocalOperator` implements it.
    """

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space that the operator acts on."""

    @property
    def matrix(self) -> PETSc.Mat:
        """The operator's matrix, whose rows belong to the test functions."""

    @property
    def fast_matrix(self) -> PETSc.Mat:
        """The matrix for products, which may be a shell even if `matrix` is not."""

    @property
    def has_entries(self) -> bool:
        """Whether `matrix` is dense or sparse, as opposed to a shell."""

    @property
    def traits(self) -> Traits:
        """The operator's Fourier symbol, symmetry and required Dirichlet dofs."""

    @property
    def variable_parameters(self) -> Mapping[str, Any]:
        """The `Parameter` of each order or tempering that is a UFL expression, by name."""

    def follow_parameters(self) -> None:
        """Bring the matrix and the traits up to date with the variable parameters. Collective."""

    def identity(self) -> list[object]:
        """Return the operator's name and parameters, which restart files store."""

    def check_mesh(self) -> None:
        """Raise an error if the mesh has moved since the operator was built."""

    def check_data(self, unknown: Floats | None = None) -> None:
        """Raise an error if a coefficient of the operator has changed since assembly.

        Also raise if a coefficient shares memory with `unknown`, the array of the solver's unknown.
        """

    def check_conditions(self, fixed: Mask) -> None:
        """Warn if the solver's Dirichlet dofs, marked in `fixed`, conflict with the operator.

        An example is a Dirichlet dof where the operator was built with a Neumann condition.
        """

    def check_operand(self, values: Floats) -> None:
        """Raise an error if the operator cannot act on these values of the owned dofs."""
