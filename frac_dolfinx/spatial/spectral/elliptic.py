"""The elliptic operator -div(coefficient grad) + shift, of which `SpectralLaplacian` is a power."""

import numbers

from petsc4py import PETSc

import numpy as np

import basix
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_constants
from ufl.domain import extract_domains

from ...common.arrays import Floats
from ...common.errors import number_in
from ...common.parallel import extremes, largest, on_any_rank, reduce_sum, shared_errors
from ...language.compilation import compile_expression
from ...language.time_operators import time_terms
from ...language.types import Expr
from ...linalg.matrices import assemble, stiffness_matrix
from ...numerics.array_loops import differ
from ...spaces.dofs import owned_cells, values_of

type Coefficient = float | Floats | Expr
"""The types accepted for the coefficient and the shift: a number, an array or a UFL expression."""

_ROUNDING = 1e-12
"""Asymmetry or negativity of a coefficient is tolerated up to this fraction of its largest
value."""


class EllipticOperator:
    """The matrix of -div(coefficient grad) + shift, with statistics of the two coefficients.

    Attributes:
        matrix: The matrix of (coefficient ∇u, ∇v) + (shift u, v).
        mean_coefficient: The mean of the coefficient's eigenvalues over the quadrature points.
        min_coefficient: The smallest positive eigenvalue of the coefficient.
        mean_shift: The mean of the shift.
        parameters: The coefficient and the shift as messages and restart files name them, if they
            differ from the defaults.
    """

    def __init__(self, V: fem.FunctionSpace, coefficient: Coefficient, shift: Coefficient) -> None:
        self._V, self._comm, dim = V, V.mesh.comm, V.mesh.geometry.dim
        with shared_errors(self._comm):
            c = self._expression("coefficient", coefficient, [(), (dim, dim)])
            k = self._expression("shift", shift, [()])
        given = {"coefficient": (coefficient, 1), "shift": (shift, 0)}
        self.parameters = {
            name: float(value) if isinstance(value, numbers.Real) else "given"
            for name, (value, default) in given.items()
            if not (isinstance(value, numbers.Real) and value == default)
        }
        data = [
            item
            for expr in (c, k)
            for item in (*extract_coefficients(expr), *extract_constants(expr))
        ]
        arrays = [values_of(item).reshape(-1) for item in data]
        self.mean_coefficient, self.min_coefficient, self.mean_shift = 1.0, 1.0, 0.0
        self.matrix = self._checked_matrix(c, k) if self.parameters else stiffness_matrix(V)
        self._snapshots = [(values, values.copy()) for values in arrays]

    def _expression(self, name: str, value: Coefficient, shapes: list[tuple[int, ...]]) -> Expr:
        if isinstance(value, np.ndarray | list | tuple):
            value = fem.Constant(self._V.mesh, np.array(value, dtype=float))
        elif not isinstance(value, ufl.core.expr.Expr):
            value = fem.Constant(self._V.mesh, number_in(name, value, 0, ends="[)"))
        if value.ufl_shape not in shapes or value.ufl_free_indices:
            allowed = " or ".join(map(str, shapes))
            raise ValueError(f"{name} must have the shape {allowed}, got {value.ufl_shape}.")
        if extract_arguments(value) or time_terms(value):
            raise ValueError(f"{name} may hold x and data, but no test function or time operator.")
        # DOLFINx cannot evaluate an expression that has no mesh, such as a matrix of numbers, so
        # multiply it by a Constant.
        return value if extract_domains(value) else fem.Constant(self._V.mesh, 1.0) * value

    def _checked_matrix(self, c: Expr, k: Expr) -> PETSc.Mat:
        for function in extract_coefficients(c) + extract_coefficients(k):
            function.x.scatter_forward()
        eigenvalues, shifts = self._eigenvalues("coefficient", c), self._eigenvalues("shift", k)
        self.mean_coefficient, self.mean_shift = self._mean(eigenvalues), self._mean(shifts)
        if not self.mean_coefficient:
            raise ValueError("coefficient is zero everywhere: write shift**s * u * v * dx.")
        self.min_coefficient = extremes(self._comm, eigenvalues[eigenvalues > 0])[0]
        u, v = ufl.TrialFunction(self._V), ufl.TestFunction(self._V)
        # Omit a zero shift term, which would raise the quadrature degree of the form.
        reaction = k * u * v if "shift" in self.parameters else 0
        return assemble((ufl.dot(c * ufl.grad(u), ufl.grad(v)) + reaction) * ufl.dx)

    def _mean(self, values: Floats) -> float:
        total, count = reduce_sum(self._comm, np.array([values.sum(), values.size]))
        return float(total / count)

    def _eigenvalues(self, name: str, expr: Expr) -> Floats:
        """Return a coefficient's eigenvalues at the quadrature points of the owned cells.

        Raises:
            ValueError: The coefficient is not finite, not symmetric, or not positive semidefinite.
        """
        msh, size = self._V.mesh, expr.ufl_shape[0] if expr.ufl_shape else 1
        points = basix.make_quadrature(msh.basix_cell(), 2 * self._V.ufl_element().degree)[0]
        cells = owned_cells(msh)
        compiled = compile_expression(expr, points, comm=self._comm)
        values = compiled.eval(msh, cells).reshape(-1, size, size)
        if on_any_rank(self._comm, not np.isfinite(values).all()):
            raise ValueError(f"{name} gives NaN or infinity.")
        rounding = _ROUNDING * largest(self._comm, values)
        if largest(self._comm, values.imag) > rounding:
            raise ValueError(f"{name} must be real.")
        if largest(self._comm, values - values.swapaxes(1, 2)) > rounding:
            raise ValueError(f"{name} must be a symmetric tensor.")
        eigenvalues = np.linalg.eigvalsh(values.real)
        if (lowest := extremes(self._comm, eigenvalues)[0]) < -rounding:
            raise ValueError(f"{name} must not be negative, but reaches {lowest:g}.")
        return np.maximum(eigenvalues, 0)

    def shares_memory_with(self, array: Floats) -> bool:
        """Return whether the coefficient or the shift shares memory with `array`. Collective."""
        return on_any_rank(
            self._comm, any(np.may_share_memory(values, array) for values, _ in self._snapshots)
        )

    def has_changed(self) -> bool:
        """Return whether the coefficient or the shift has changed since assembly. Collective."""
        return bool(self.parameters) and on_any_rank(
            self._comm, any(differ(values, snapshot) for values, snapshot in self._snapshots)
        )
