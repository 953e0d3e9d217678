"""Check, evaluate and differentiate the objective functional J."""

from collections.abc import Iterable

import numpy as np

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..assembly.blocks import assemble_owned, form_data
from ..assembly.quadrature_spaces import Domains
from ..common.arrays import Floats
from ..common.errors import ConvergenceError
from ..common.parallel import on_any_rank, reduce_sum
from ..language import checks
from ..language.algebra.derivatives import guarded_derivative
from ..language.algebra.measures import compilable, with_explicit_rules
from ..language.nonlocal_terms import Residual
from ..language.operands import component_of
from ..language.time_operators import time_terms
from ..spaces.data_versions import DataVersions
from ..spaces.dofs import check_ds
from .controls import Controls, shares_values
from .pullback import Pullback


def check_functional(J: object, u: fem.Function, velocities: Iterable[fem.Function] = ()) -> None:
    """Raise an error unless J is a local functional on u's mesh, free of time derivatives."""
    if not isinstance(J, ufl.Form) or isinstance(J, Residual) or J.arguments():
        raise TypeError(
            "J must be a UFL form without a test function or a nonlocal term, such as "
            f"(u - data)**2 * ufl.dx, got {type(J).__name__}. Do not compile or assemble it."
        )
    holds_velocity = any(
        shares_values(function, velocity)
        for function in J.coefficients()
        for velocity in velocities
    )
    if time_terms(J) or holds_velocity:
        raise ValueError(
            "J cannot hold a time operator or stepper.velocity. Add it as an unknown w of a "
            "mixed space, with an equation such as w - Dt(u) = 0, and put w in J."
        )
    domain = u.ufl_function_space().ufl_domain()
    spaces = [function.ufl_function_space() for function in J.coefficients()]
    if any(item.ufl_domain() != domain for item in (*J.integrals(), *J.constants(), *spaces)):
        raise ValueError("J holds a measure or data of another mesh than the unknown's.")
    checks.check_real(integral.integrand() for integral in J.integrals())
    if any(
        integral.subdomain_id() == "everywhere"
        for integral in J.integrals_by_type("exterior_facet")
    ):
        check_ds(u.function_space.mesh)


class Objective:
    """Evaluates the functional J and its derivatives at the current `u`.

    Attributes:
        data: The `Constant`s and `Function`s in J, other than u.
    """

    def __init__(self, J: ufl.Form, u: fem.Function, controls: Controls) -> None:
        V, state = u.function_space, fem.Function(u.function_space)
        self._comm, self._u, self._state = V.mesh.comm, u, state
        self.data = [item for item in form_data(J) if not shares_values(item, u)]
        self._data_versions = DataVersions(self._comm)
        self._data_versions.watch(self.data)
        # If u is a control, it stands for the initial value. So replace u in J by a separate
        # `Function` for the solution, or J's derivative by the controls would include ∂J/∂u.
        views = (item for item in J.coefficients() if shares_values(item, u))
        J = ufl.replace(
            J, {view: state if view is u else component_of(state, view) for view in views}
        )
        J = ufl.Form(with_explicit_rules(expand_derivatives(J), lambda integrand: integrand))
        self._values = [fem.form(piece) for piece in compilable(J.integrals())]
        derivative = guarded_derivative(
            J, lambda form: ufl.derivative(form, state, ufl.TestFunction(V))
        )
        self._derivatives = [fem.form(piece) for piece in compilable(derivative.integrals())]
        self._vector = fem.create_vector(V)
        self._by_controls = Pullback(J, controls, Domains(V.mesh))

    def observe(self) -> tuple[float, Floats]:
        """Return J and ∂J/∂u, and add ∂J/∂controls to the gradient. Collective."""
        self._data_versions.update_finite()
        self._state.x.array[:] = self._u.x.array
        self._state.x.scatter_forward()
        local_value = sum(map(fem.assemble_scalar, self._values), 0.0)
        if not np.isfinite(value := reduce_sum(self._comm, np.array([local_value]))[0]):
            raise ConvergenceError("J gives NaN or infinity.")
        self._by_controls.add()
        dJ_du = assemble_owned(self._derivatives, self._vector).copy()
        if on_any_rank(self._comm, not np.isfinite(dJ_du).all()):
            raise ConvergenceError("The derivative of J with respect to u gives NaN or infinity.")
        return float(value), dJ_du
