"""The gradient of a functional of the solution of a stationary problem."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

import ufl
from dolfinx import fem

from ..common.calls import public_call
from ..common.parallel import on_any_rank
from ..compat import form_cache
from ..language.types import Data
from ..linalg.options import SolverOptions
from ..solvers.stationary import solution_of, without_time
from ..solvers.system import System
from ..spaces.dofs import assign, check_function, checked_conditions
from ..spaces.fields import Fields
from .controls import Controls, Gradient, checked_controls, shares_values
from .fixed_inputs import FixedInputs
from .objective import Objective, check_functional
from .single_solve import AdjointSolver, AtSolution
from .terms import TermDerivatives

_CACHE_KEY = "frac_dolfinx"
"""The key under which the compiled problem is cached on the form J."""


class _StationaryGradient:
    """The compiled forms and solvers that `gradient` reuses when its arguments are the same."""

    def __init__(
        self,
        J: ufl.Form,
        controls: list[Data],
        F: ufl.Form,
        u: fem.Function,
        bcs: tuple[fem.DirichletBC, ...],
        options: SolverOptions,
    ) -> None:
        self._u, self._controls = u, Controls(controls)
        equation = without_time(F, u)
        self._data = equation.data
        self._system = System(equation, u, Fields(u.function_space), bcs, options)
        self._objective = Objective(J, u, self._controls)
        self._terms = TermDerivatives(equation, self._system, self._controls)
        self._adjoint = AdjointSolver(equation, self._system, options)

    def __call__(self) -> tuple[float, list[Gradient]]:
        u, controls = self._u, self._controls
        FixedInputs(self._system).require_independence(controls, u)
        controls.require_among(self._data + self._objective.data)
        controls.clear()
        assign(u, solution := solution_of(self._system, u))
        value, dJ_du = self._objective.observe()
        solved = AtSolution(np.ones(1), solution[None], {})
        self._terms.begin(1, lambda _: True)
        self._adjoint.backpropagate(solved, lambda _, bars: bars[0] + dJ_du, self._terms)
        return value, controls.gradients(u)


def gradient(
    J: ufl.Form,
    controls: Iterable[Data],
    F: ufl.Form,
    u: fem.Function,
    *,
    bcs: Iterable[fem.DirichletBC] = (),
    petsc_options: Mapping[str, Any] | None = None,
) -> tuple[float, list[Gradient]]:
    r"""Solve a stationary problem, and return a functional of the solution with its gradient.

    If :math:`u(m)` solves :math:`F(u, m; v) = 0` for the controls :math:`m`, the results are

    .. math:: J(u(m), m) \quad \text{and} \quad \frac{d}{dm} J(u(m), m).

    The gradient comes from one adjoint solve, and is exact for the discrete problem. Further calls
    with the same objects reuse the matrices, which stay in memory as long as the form `J` does.

    Args:
        J: The functional: a UFL form of `u` and known data, without a test function.
        controls: The `fem.Constant` and `fem.Function` objects in `F` or `J` by which to
            differentiate.
        F: The residual, as for `solve`.
        u: The unknown, which receives the solution. Newton's method starts from its values, and a
            failed solve leaves them unchanged.
        bcs: Dirichlet conditions, by default none. Their values must not depend on a control.
        petsc_options: Solver options, as for `solve`. The KSP options also apply to the adjoint.

    Returns:
        The value of `J`, and a list with one gradient for each control. The gradient by a
        `fem.Constant` is an array of the constant's shape. The gradient by a `fem.Function` is a
        function that holds the derivative by each dof value.

    Example:
        The solution of :math:`-k u'' = 12` has the integral :math:`J = 1 / k`.

        >>> k = fem.Constant(msh, 2.0)
        >>> F = (k * u.dx(0) * v.dx(0) - 12 * v) * ufl.dx
        >>> value, (by_k,) = frac.gradient(u * ufl.dx, [k], F, u, bcs=bcs)
        >>> print(f"{value:.2f} {by_k:.2f}")
        0.50 -0.25
    """
    check_function("u", u)
    msh = u.function_space.mesh
    with public_call(msh.comm):
        check_functional(J, u)
        items, conditions = checked_controls(controls, u), checked_conditions(u.function_space, bcs)
        if any(shares_values(item, u) for item in items):
            raise ValueError("Without time there is no initial value, so u cannot be a control.")
        options, objects = SolverOptions(petsc_options, None), (F, u, *items, *conditions)
        key = [*map(id, objects)], dict(petsc_options or {}), hash(msh.geometry.x.tobytes())
        # The cache key holds the ids of F, u, the controls and the boundary conditions. The cache
        # entry keeps these objects alive, so that Python cannot reuse their ids.
        old_key, _, problem = form_cache(J).pop(_CACHE_KEY, (None, (), None))
        if on_any_rank(msh.comm, key != old_key):
            problem = _StationaryGradient(J, items, F, u, conditions, options)
        form_cache(J)[_CACHE_KEY], before = (key, objects, problem), u.x.array.copy()
        try:
            return problem()
        except BaseException:
            u.x.array[:] = before
            raise
