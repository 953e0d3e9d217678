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
    """Solve F(u; v) = 0 for all test functions v, and fill and return `u`.

    If `F` is nonlinear, Newton's method starts from `u`. A field that `F` fixes only up to a
    constant gets zero mean, or under Newton's method keeps the mean of the initial `u`.

    Args:
        F: A UFL form, with or without nonlocal terms.
        u: The unknown: the `Function` that `F` is written in.
        bcs: Dirichlet conditions.
        bounds: (lower, upper), each None, a number, a `Function` or an expression of x. At a dof
            on a bound, F need not vanish, but must push u against the bound.
        petsc_options: Options for the KSP, or for the SNES if `F` is nonlinear.

    Raises:
        ConvergenceError: The solve diverged or gave NaN. `u` is then unchanged.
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
