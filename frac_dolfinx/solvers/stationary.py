"""Solve stationary problems, whose residual has no time operator."""

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

import ufl
from dolfinx import fem

from ..assembly.bounds import GivenBounds
from ..assembly.substitution import StartingFrom
from ..common.arrays import Floats
from ..common.calls import public_call
from ..common.errors import AccuracyWarning, ConvergenceError, NonFiniteDataError
from ..common.parallel import on_any_rank
from ..language.equation import Equation
from ..linalg.options import SolverOptions
from ..spaces.dofs import assign, check_function, owned
from ..spaces.fields import Fields
from .read_equation import read_equation
from .system import System

_RESTART_RATIO = 100.0
"""Newton's method is restarted from its result if the initial guess was this many times larger."""
_MAX_RESTARTS = 3
"""The largest number of times that Newton's method is restarted from its own result."""
_ROUNDING_WARNING = 1e-4
"""`solve` warns if rounding may leave a relative error above this."""


def solve(
    F: ufl.Form,
    u: fem.Function,
    *,
    bcs: Iterable[fem.DirichletBC] = (),
    bounds: GivenBounds = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> fem.Function:
    r"""Solve a stationary problem, and store the solution in `u`.

    The problem is to find :math:`u` with :math:`F(u; v) = 0` for all test functions :math:`v`. If
    `F` is nonlinear, Newton's method starts from the values in `u`.

    If `F` fixes a field only up to a constant, a linear solve gives that field zero mean. Newton's
    method keeps the mean that the field had on entry.

    Args:
        F: The residual: a UFL form in `u` and a test function, plus any terms `A(w, v)` of space
            operators. It must not contain a time operator.
        u: The unknown: the `fem.Function` that `F` is written in.
        bcs: Dirichlet conditions, by default none.
        bounds: A pair (lower, upper) of bounds on the dof values of `u`, by default none. Each
            bound is None, a number, a `fem.Function` or an expression of x. At a dof that lies on
            a bound, the residual need not vanish, but must push `u` against the bound.
        petsc_options: A dictionary of options for PETSc's KSP, and for its SNES if `F` is
            nonlinear. By default the package chooses the solver.

    Returns:
        The function `u` that was passed in.

    Raises:
        ConvergenceError: The solve diverged or gave NaN. `u` is then unchanged.

    Example:
        Solve :math:`(-\Delta)^{1/2} u + u^3 = 1` under the obstacle :math:`u \le 0.3`.

        >>> F = frac.FractionalLaplacian(V, 0.5)(u, v) + (u**3 - 1) * v * ufl.dx
        >>> u = frac.solve(F, u, bcs=bcs, bounds=(None, 0.3))
        >>> print(u.x.array.max())
        0.3
    """
    check_function("u", u)
    comm = u.function_space.mesh.comm
    with public_call(comm, has_state=False):
        options = SolverOptions(petsc_options, None)
        system = System(without_time(F, u), u, Fields(u.function_space), bcs, options, bounds)
        assign(u, solution_of(system, u))
    return u


def without_time(F: ufl.Form, u: fem.Function) -> Equation:
    """Split a residual into terms, and raise `ValueError` if it contains a time operator."""
    equation = read_equation(F, u)
    if equation.has_time:
        raise ValueError(
            "F holds a time operator, and this call is for equations without time: use "
            "TimeStepper(F, u, t).run(times)."
        )
    return equation


def solution_of(system: System, u: fem.Function) -> Floats:
    """Return the owned values of the solution. Newton's method starts from `u`."""
    start = np.zeros_like(owned(u)) if system.is_linear else owned(u).copy()
    if on_any_rank(u.function_space.mesh.comm, not np.isfinite(start).all()):
        raise NonFiniteDataError("u, where Newton's method starts, holds NaN or infinity.")
    solution = _solve_from(system, start)
    # Newton's tolerance and rounding errors also scale with the initial guess, so solve again if
    # the solution is much smaller than that guess.
    for _ in range(0 if system.is_linear else _MAX_RESTARTS):
        before, after = system.fields.maxima(start, solution)
        if not (before > _RESTART_RATIO * after).any():
            break
        # If the solution is zero, a restart may fail to converge; then keep the last result.
        with contextlib.suppress(ConvergenceError):
            start = solution
            solution = _solve_from(system, start)
    linear = system.linear
    error = linear.rounding_error(_ROUNDING_WARNING) if linear.is_built else 0.0
    if error > _ROUNDING_WARNING and not linear.is_singular:
        warnings.warn(
            f"Rounding may leave a relative error of {min(error, 1):.0e}. Some terms are so much "
            "larger than the others that the small terms are lost: lower the contrast, or coarsen "
            "the mesh.",
            AccuracyWarning,
            stacklevel=3,
        )
    return solution


def _solve_from(system: System, start: Floats) -> Floats:
    boundary_values = system.constraints.boundary_values()
    limits = system.limits_for(boundary_values)
    solution = start + system.solve(StartingFrom(start), start, boundary_values, limits=limits)
    solution[system.constraints.dirichlet_dofs] = boundary_values
    return (
        final_limits.clip(solution)
        if (final_limits := system.with_active_set(limits))
        else solution
    )
