"""The nonlinear part of a residual as a function of the increment δ, and its derivatives."""

import numpy as np

import ufl
from dolfinx import fem

from ...common.arrays import Floats
from ...language.algebra.measures import compilable
from ...language.algebra.slopes import finite_derivative
from ...language.equation import Equation
from ...spaces.dofs import assign, owned_size
from ..assembly.blocks import JacobianBlock, assemble_owned, form_data
from ..assembly.watched import Watcher
from ..substitution import Substitution


class NonlinearTerms:
    """Evaluates the nonlinear terms where each operator is weight δ + known.

    Attributes:
        jacobians: The derivative by each operator that the terms depend on.
        table: The factor of each of those and each operator, as the linear terms have it.
    """

    def __init__(self, V: fem.FunctionSpace, equation: Equation, watcher: Watcher) -> None:
        present = equation.nonlinear.coefficients()
        operators = [k for k, symbol in enumerate(equation.symbols) if symbol in present]
        symbols = [equation.symbols[k] for k in operators]
        watcher.watch(item for item in form_data(equation.nonlinear) if item not in symbols)
        self._functions = [fem.Function(V) for _ in operators]
        form = ufl.replace(equation.nonlinear, dict(zip(symbols, self._functions, strict=True)))
        self._forms = [fem.form(part) for part in compilable(form.integrals())]
        self._vector = fem.create_vector(V)

        self._selection = np.eye(len(equation.symbols))[operators]
        slopes = [
            (index, part)
            for index, function in enumerate(self._functions)
            for part in compilable(finite_derivative(form, function, self._functions).integrals())
        ]
        self.jacobians = [JacobianBlock(part) for _, part in slopes]
        self.table = self._selection[[index for index, _ in slopes]]
        self._known = np.zeros((len(symbols), owned_size(V)))
        self._weights = np.zeros(len(symbols))

    def start(self, substitution: Substitution, offset: Floats) -> None:
        """Take over a step's substitution. From here on, δ counts from `offset`."""
        self._weights = self._selection.dot(substitution.weights)
        substitution.known(self._selection, self._known)
        self._known += self._weights[:, None] * offset

    def move_to(self, delta: Floats) -> None:
        """Set the point at which the residual and the Jacobians are evaluated."""
        for function, weight, known in zip(
            self._functions, self._weights, self._known, strict=True
        ):
            assign(function, weight * delta + known)

    def residual(self) -> Floats:
        """Return the owned values of the residual."""
        return assemble_owned(self._forms, self._vector)
