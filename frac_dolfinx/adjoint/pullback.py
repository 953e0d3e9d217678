"""Differentiate forms and spatially constant factors with respect to the controls."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_constants

from ..assembly.quadrature_spaces import Domains
from ..common.arrays import Floats
from ..language.algebra.derivatives import guarded_derivative, with_clipped_arguments, without_poles
from ..language.algebra.measures import compilable
from ..language.algebra.scalars import Scalar
from ..language.types import Data, Expr
from ..spaces.dofs import assign
from .controls import Controls


def _by_component(expr: Expr, constant: fem.Constant) -> list[Expr]:
    """Return the derivative of a scalar by each component of a `Constant`."""
    variable = ufl.variable(constant)
    derivative = ufl.diff(ufl.replace(expr, {constant: variable}), variable)
    return [derivative[index] if index else derivative for index in np.ndindex(constant.ufl_shape)]


class Pullback:
    """Adds the derivative of a form with respect to the controls to the gradient.

    The form is a functional, or a linear form whose test function is replaced by `weights`, such as
    the adjoint solution.

    All `Constant` controls share one assembly: the derivative with respect to each component is
    tested with one component of a DG0 function, and then summed over the cells.

    Attributes:
        weights: The `Function` that replaces the test function, or None if the form is a functional
            or contains no control.

    Args:
        form: The form, with explicit quadrature rules so that its derivatives use the same rules.
        controls: The controls, which accumulate the gradient.
        domains: The mesh and its facet submeshes, for compiling forms.
        copies: For each `Constant` or `Function` that the form uses through a copy, that copy.
    """

    def __init__(
        self,
        form: ufl.Form,
        controls: Controls,
        domains: Domains,
        copies: Mapping[Data, Data] | None = None,
    ) -> None:
        self._controls, self._columns = controls, np.zeros(0, np.intp)
        self.weights: fem.Function = None
        self._forms: list[tuple[fem.Form, Floats]] = []
        self._cell_sums = np.zeros((0, len(controls.constant_sums)))
        form = controls.substituted_into(form, copies)
        functions = [
            control for control in controls.function_sums if control in form.coefficients()
        ]
        constants = [
            control for control in controls.constant_offsets if control in form.constants()
        ]
        if (functions or constants) and form.arguments():
            (test,) = form.arguments()
            self.weights = fem.Function(test.ufl_function_space())
            form = ufl.replace(form, {test: self.weights})

        def add_forms(differentiate: Callable[[ufl.Form], ufl.Form], total: Floats) -> None:
            parts = compilable(guarded_derivative(form, differentiate).integrals())
            self._forms += [(domains.compile(piece), total) for piece in parts]

        for function in functions:
            test = ufl.TestFunction(function.function_space)
            by_dofs = functools.partial(ufl.derivative, coefficient=function, argument=test)
            add_forms(by_dofs, controls.function_sums[function].array)
        if constants:
            self._columns = np.concatenate(
                [
                    controls.constant_offsets[control] + np.arange(control.value.size)
                    for control in constants
                ]
            )
            cells = fem.functionspace(domains.mesh, ("DG", 0, self._columns.shape))
            total = fem.create_vector(cells).array
            self._cell_sums = total.reshape(-1, len(self._columns))
            add_forms(functools.partial(_by_constants, constants, ufl.TestFunction(cells)), total)

    def __bool__(self) -> bool:
        return bool(self._forms)

    def add(self, weights: Floats | None = None) -> None:
        """Assemble the form's derivative with respect to the controls, and add it to the gradient.

        If `weights` is given, it holds new owned values for the `Function` that replaces the test
        function, and the call is collective.
        """
        if weights is not None and self._forms:
            assign(self.weights, weights)
        for form, total in self._forms:
            fem.assemble_vector(total, form)
        if len(self._columns):
            self._controls.constant_sums[self._columns] += self._cell_sums.sum(axis=0)
            self._cell_sums.fill(0.0)


def _by_constants(constants: list[fem.Constant], test: Expr, form: ufl.Form) -> ufl.Form:
    integrals = []
    for integral in form.integrals():
        tests = test("+") if integral.integral_type() == "interior_facet" else test
        tests = ufl.as_vector([tests]) if not tests.ufl_shape else tests
        derivatives = [
            derivative
            for constant in constants
            for derivative in _by_component(integral.integrand(), constant)
        ]
        integrals.append(
            integral.reconstruct(
                sum(derivative * tests[k] for k, derivative in enumerate(derivatives))
            )
        )
    return ufl.Form(integrals)


class FactorDerivatives:
    """The derivatives of a spatially constant expression with respect to the controls."""

    def __init__(self, expr: Expr, controls: Controls) -> None:
        self._totals = controls.constant_sums
        used = extract_constants(expr := ufl.as_ufl(expr))
        derivatives = (
            (first + k, Scalar(without_poles(derivative)))
            for constant, first in controls.constant_offsets.items()
            if constant in used
            for k, derivative in enumerate(_by_component(with_clipped_arguments(expr), constant))
        )
        self._derivatives = [
            (k, derivative)
            for k, derivative in derivatives
            if not isinstance(derivative.expr, classes.Zero)
        ]

    def __bool__(self) -> bool:
        return bool(self._derivatives)

    def add(self, weight: float) -> None:
        """Add `weight` · ∂(expression)/∂(controls) to this rank's partial sum of the gradient.

        The derivatives are evaluated at the current values of the expression's `Constant`s.
        """
        for index, derivative in self._derivatives:
            self._totals[index] += weight * derivative()
