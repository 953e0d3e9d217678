"""Equations without time."""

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
from .reading import read_equation
from .system import System

_FAR_TOO_LARGE, _MOST_RESTARTS = 100.0, 3
"""A start this many times the solution calls for another round, so many times."""
_DOUBTFUL = 1e-4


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
    constant gets zero mean, or keeps that of `u` under Newton's method.

    Args:
        F: A UFL form, with or without nonlocal terms.
        u: The unknown, as it stands in `F`.
        bcs: Dirichlet conditions.
        bounds: (lower, upper), each None, a number, a `Function` or an expression of x. At a dof
            that lies on a bound, F then only has to push towards it.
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
    """Return the parts of a residual, which must hold no time operator."""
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
    solution = _from(system, start)
    # Newton's tolerance and its rounding are relative to the start, too.
    for _ in range(0 if system.is_linear else _MOST_RESTARTS):
        before, after = system.fields.maxima(start, solution)
        if not (before > _FAR_TOO_LARGE * after).any():
            break
        # A solution that is zero cannot be approached for ever.
        with contextlib.suppress(ConvergenceError):
            start = solution
            solution = _from(system, start)
    linear = system.linear
    error = linear.rounding_error(_DOUBTFUL) if linear.is_built else 0.0
    if error > _DOUBTFUL and not linear.is_singular:
        warnings.warn(
            f"Rounding may leave a relative error of {min(error, 1):.0e}. Some terms are so much "
            "larger than the others that those are lost: lower the contrast, or coarsen the mesh.",
            AccuracyWarning,
            stacklevel=3,
        )
    return solution


def _from(system: System, start: Floats) -> Floats:
    boundary_values = system.constraints.boundary_values()
    limits = system.limits_for(boundary_values)
    solution = start + system.solve(StartingFrom(start), start, boundary_values, limits=limits)
    solution[system.constraints.dirichlet_dofs] = boundary_values
    return reached.clip(solution) if (reached := system.with_active_set(limits)) else solution
