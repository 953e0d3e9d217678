"""Check the user's lower and upper bounds on u, and evaluate them at the dofs."""

import math
from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import (
    extract_arguments,
    extract_coefficients,
    extract_constants,
    extract_type,
)

from ..common.arrays import Floats, Ints
from ..common.errors import NonFiniteDataError, real_number
from ..common.parallel import largest, on_any_rank, shared_errors
from ..compat import share_vector
from ..language.algebra.indices import flat_components
from ..language.algebra.scalars import Scalar, is_uniform
from ..language.time_operators import time_terms
from ..language.types import Data, Expr
from ..linalg.matrices import ghosted
from ..spaces.dofs import cell_dofs, owned, same_space
from ..spaces.fields import Fields, field_components

type Bound = float | Expr | None
type GivenBounds = tuple[Bound, Bound] | None

_ROUNDING = 1e-10
"""The rounding tolerance for the checks lower ≤ upper and lower ≤ Dirichlet value ≤ upper, relative
to the largest magnitude of a finite bound on the same field of u."""


class Limits(NamedTuple):
    """The lower and upper bound on the value of each owned dof."""

    lower: Floats
    upper: Floats

    def clip(self, values: Floats) -> Floats:
        """Return `values` projected onto the interval [lower, upper] at each dof."""
        return np.clip(values, self.lower, self.upper)

    def relative_to(self, base: Floats) -> "Limits":
        """Return the bounds on an increment from `base`: lower - base and upper - base."""
        return Limits(self.lower - base, self.upper - base)


class _BoundEvaluator:
    """Evaluates the lower bound (`sign` = 1) or the upper bound (`sign` = -1) at the dofs.

    Attributes:
        data: The `Constant`s and `Function`s in the bound.
        expressions: The bound's scalar components; empty if it is a `Function` in the space of u.
    """

    def __init__(
        self, name: str, bound: Bound, sign: float, u: fem.Function, fields: Fields
    ) -> None:
        self._name, self._sign, self._fields = name, sign, fields
        self._work = fem.Function(fields.V)
        # Avoid `x.petsc_vec`: freeing it is collective, and ranks collect garbage at different
        # times.
        self._ghosted = ghosted(fields.V, self._work.x.array)
        with shared_errors(fields.comm):
            expr = self._checked(bound, u)
        self.data: list[Data] = [*extract_coefficients(expr), *extract_constants(expr)]
        self.expressions: list[Expr] = []
        self._given: Floats | None = None
        self._setters: list[Callable[[], None]] = []
        is_function = isinstance(expr, fem.Function) and not len(expr.function_space.component())
        if is_function and same_space(expr.function_space, fields.V):
            self._given = owned(expr)
            return
        flat = flat_components(expr)
        for space, components in zip(fields.spaces, field_components(fields.V), strict=True):
            # A tensor on a quadrature element is one field, with its components' dofs interleaved.
            stride = space.value_size if space.element.interpolation_ident else 1
            for k, component in enumerate(components):
                scalar = flat[component if expr.ufl_shape else 0]
                dofs = cell_dofs(space)[:, k % stride :: stride]
                self._setters.append(self._setter(space, dofs, scalar))
                self.expressions.append(scalar)

    def _checked(self, bound: Bound, u: fem.Function) -> Expr:
        if bound is None:
            return ufl.as_ufl(-self._sign * math.inf)
        if callable(bound) and not isinstance(bound, ufl.core.expr.Expr):
            raise TypeError(f"{self._name} is a callable: interpolate it into a Function first.")
        if not isinstance(bound, ufl.core.expr.Expr):
            return ufl.as_ufl(real_number(self._name, bound))
        if bound.ufl_free_indices or bound.ufl_shape not in ((), u.ufl_shape):
            raise ValueError(
                f"{self._name} must be a scalar or have the shape {u.ufl_shape} of u, got "
                f"{bound.ufl_shape}. Give an infinite bound to a component that has none."
            )
        if set(ufl.domain.extract_domains(bound)) - {u.function_space.mesh.ufl_domain()}:
            raise ValueError(f"{self._name} is on another mesh. Interpolate it onto this one.")
        holds_u = any(share_vector(function, u) for function in extract_coefficients(bound))
        if holds_u or extract_arguments(bound) or time_terms(bound):
            raise ValueError(
                f"{self._name} may hold x, t and data only. For a bound that follows u, set a "
                "Function in on_step."
            )
        return bound

    def _setter(self, space: fem.FunctionSpace, dofs: Ints, expr: Expr) -> Callable[[], None]:
        values, msh = self._work.x.array, space.mesh
        if is_uniform(expr):
            scalar = Scalar(expr)
            return lambda: values.put(dofs, np.maximum(values[dofs], self._sign * scalar()))
        if not space.element.interpolation_ident:
            return lambda: values.put(dofs, 0.0)
        # FFCx cannot write an infinite literal, so pass infinities as `Constant`s.
        infinities = (
            number for number in extract_type(expr, classes.FloatValue) if math.isinf(number)
        )
        expr = ufl.replace(
            expr, {number: fem.Constant(msh, float(number)) for number in infinities}
        )
        formula = fem.Expression(expr, space.element.interpolation_points, comm=msh.comm)
        cells = np.arange(len(dofs), dtype=np.int32)
        # If the bound is discontinuous at a dof that several cells share, use the most restrictive
        # of its values there.
        return lambda: np.maximum.at(
            values, dofs.ravel(), self._sign * formula.eval(msh, cells).ravel()
        )

    def values(self) -> Floats:
        """Evaluate the bound at the owned dofs. Collective."""
        if self._given is not None:
            return self._given.copy()
        for item in self.data if self._fields.comm.size > 1 else ():
            if isinstance(item, fem.Function):
                item.x.scatter_forward()
        self._work.x.array[:] = -np.inf
        with np.errstate(invalid="ignore"):
            for setter in self._setters:
                setter()
        self._ghosted.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
        return self._sign * owned(self._work)


class Bounds:
    """A lower and an upper bound on the dofs of u.

    Attributes:
        data: The `Constant`s and `Function`s in both bounds.
        expressions: The scalar UFL expressions of both bounds.
    """

    def __init__(self, bounds: GivenBounds, u: fem.Function, fields: Fields) -> None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError(
                f"bounds must be a pair (lower, upper), either may be None: {bounds!r}."
            )
        self._fields, self._comm = fields, fields.comm
        self._sides = lower, upper = (
            _BoundEvaluator("The lower bound", bounds[0], 1.0, u, fields),
            _BoundEvaluator("The upper bound", bounds[1], -1.0, u, fields),
        )
        self.data, self.expressions = lower.data + upper.data, lower.expressions + upper.expressions
        is_nodal = np.array([space.element.interpolation_ident for space in fields.spaces])
        self._is_not_nodal = ~is_nodal[fields.labels]
        if not self.data:
            self._check(Limits(lower.values(), upper.values()), np.zeros(0, np.intp), np.zeros(0))

    def limits(self, dofs: Ints, boundary_values: Floats) -> Limits:
        """Evaluate and check the current bounds, and make them infinite at the Dirichlet `dofs`."""
        lower, upper = limits = Limits(*(side.values() for side in self._sides))
        self._check(limits, dofs, boundary_values)
        lower[dofs], upper[dofs] = -np.inf, np.inf
        if on_any_rank(self._comm, not ((lower < np.inf) & (upper > -np.inf)).all()):
            raise NonFiniteDataError(
                "A bound gives NaN, or a lower bound is +inf, or an upper bound is -inf."
            )
        return Limits(np.minimum(lower, upper), upper)

    def _check(self, limits: Limits, dofs: Ints, boundary_values: Floats) -> None:
        (lower, upper), finite = limits, np.isfinite(limits)
        if on_any_rank(self._comm, (finite & self._is_not_nodal).any()):
            raise ValueError(
                "Bounds need elements whose dofs are point values, such as Lagrange. Give other "
                "fields infinite bounds."
            )
        sizes = self._fields.maxima(*np.where(finite, limits, 0.0)).max(axis=0)
        rounding = _ROUNDING * sizes[self._fields.labels]
        if on_any_rank(self._comm, (crossed := lower > upper + rounding).any()):
            excess = largest(self._comm, lower[crossed] - upper[crossed])
            raise ValueError(
                f"The bounds cross: the lower one is up to {excess:g} above the upper."
            )
        excesses = np.fmax(lower[dofs] - boundary_values, boundary_values - upper[dofs])
        if excess := largest(self._comm, excesses[excesses > rounding[dofs]]):
            raise ValueError(
                f"A Dirichlet value lies {excess:g} outside the bounds. Change one of the two."
            )
