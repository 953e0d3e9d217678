"""The derivatives of forms and of uniform factors by the controls."""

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
    """Adds the derivative of a functional, or of weights · a linear form, to the controls' sums.

    All `Constant`s share one assembly: each component is tested by one of a function that is
    constant in each cell.

    Attributes:
        weights: What stands for the test function, if there is any derivative.

    Args:
        form: Its integrals have their rules already, so that the derivatives keep them.
        controls: The controls.
        domains: Compiles forms.
        copies: What stands for some data in the form.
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
        self._parts: list[tuple[fem.Form, Floats]] = []
        self._in_cells = np.zeros((0, len(controls.of_constants)))
        form = controls.named_in(form, copies)
        functions = [own for own in controls.functions if own in form.coefficients()]
        constants = [own for own in controls.constants if own in form.constants()]
        if (functions or constants) and form.arguments():
            (test,) = form.arguments()
            self.weights = fem.Function(test.ufl_function_space())
            form = ufl.replace(form, {test: self.weights})

        def add_parts(differentiate: Callable[[ufl.Form], ufl.Form], total: Floats) -> None:
            parts = compilable(guarded_derivative(form, differentiate).integrals())
            self._parts += [(domains.compile(part), total) for part in parts]

        for function in functions:
            test = ufl.TestFunction(function.function_space)
            by_dofs = functools.partial(ufl.derivative, coefficient=function, argument=test)
            add_parts(by_dofs, controls.functions[function].array)
        if constants:
            self._columns = np.concatenate(
                [controls.constants[own] + np.arange(own.value.size) for own in constants]
            )
            cells = fem.functionspace(domains.mesh, ("DG", 0, self._columns.shape))
            total = fem.create_vector(cells).array
            self._in_cells = total.reshape(-1, len(self._columns))
            add_parts(functools.partial(_by_constants, constants, ufl.TestFunction(cells)), total)

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, weights: Floats | None = None) -> None:
        """Add the present derivative. With new owned weights it is collective."""
        if weights is not None and self._parts:
            assign(self.weights, weights)
        for form, total in self._parts:
            fem.assemble_vector(total, form)
        if len(self._columns):
            self._controls.of_constants[self._columns] += self._in_cells.sum(axis=0)
            self._in_cells.fill(0.0)


def _by_constants(constants: list[fem.Constant], test: Expr, form: ufl.Form) -> ufl.Form:
    integrals = []
    for integral in form.integrals():
        own = test("+") if integral.integral_type() == "interior_facet" else test
        own = ufl.as_vector([own]) if not own.ufl_shape else own
        derivatives = [s for c in constants for s in _by_component(integral.integrand(), c)]
        integrals.append(integral.reconstruct(sum(s * own[k] for k, s in enumerate(derivatives))))
    return ufl.Form(integrals)


class FactorDerivatives:
    """The derivatives of an expression that is uniform in space."""

    def __init__(self, expr: Expr, controls: Controls) -> None:
        self._totals = controls.of_constants
        held = extract_constants(expr := ufl.as_ufl(expr))
        derivatives = (
            (first + k, Scalar(without_poles(derivative)))
            for constant, first in controls.constants.items()
            if constant in held
            for k, derivative in enumerate(_by_component(with_clipped_arguments(expr), constant))
        )
        self._derivatives = [
            (k, own) for k, own in derivatives if not isinstance(own.expr, classes.Zero)
        ]

    def __bool__(self) -> bool:
        return bool(self._derivatives)

    def add(self, weight: float) -> None:
        """Add their present values times this rank's part of a weight."""
        for index, derivative in self._derivatives:
            self._totals[index] += weight * derivative()
