"""The derivatives of an equation's terms with respect to the controls."""

from collections.abc import Callable

import numpy as np

import ufl

from ..assembly.blocks import LocalBlock, LocalLoad, NonlocalBlock, NonlocalLoad, form_data
from ..assembly.quadrature_spaces import Domains
from ..common.arrays import Floats
from ..language.equation import Equation
from ..language.types import Data
from ..linalg.matrices import product
from ..solvers.system import System
from ..spaces.dofs import owned
from .controls import Controls
from .operator_parameters import ParameterDerivatives
from .outer_sums import OuterSum
from .pullback import FactorDerivatives, Pullback


class TermDerivatives:
    """Adds λ · ∂F/∂controls to the gradient, for the adjoint solution λ of each solve in turn.

    A control in a scalar factor costs an inner product per solve, and a control in the nonlinear
    terms of F costs an assembly. For a matrix or a load vector whose data do not change between
    solves, assembly is deferred until `finish`.

    Attributes:
        operand_pullbacks: For each operand that is evaluated at quadrature points or nodes, its
            derivative with respect to the controls.
        by_parameters: For each nonlocal operator, the derivatives by its order and its tempering.
    """

    def __init__(self, equation: Equation, system: System, controls: Controls) -> None:
        self._system, self._controls, V = system, controls, system.fields.V
        functions = system.remainder.quadrature_functions if system.remainder else None
        domains = functions.domains if functions else Domains(V.mesh)
        operands, copies = (functions.operands, functions.copies) if functions else ([], {})
        self.operand_pullbacks = {
            operand: Pullback(operand.form, controls, domains, copies) for operand in operands
        }
        remainder = (
            ufl.replace(equation.remainder, functions.by_symbol)
            if functions
            else equation.remainder
        )
        self._remainder_pullback = Pullback(remainder, controls, domains)

        derivatives = [
            (FactorDerivatives(factor.expr, controls), b, k)
            for factor, b, k in system.terms.products
        ]
        self._factor_derivatives = [entry for entry in derivatives if entry[0]]
        self._matrix_sums = {
            b: (OuterSum(V, block.form, controls, domains), self._other_data(block.form))
            for b, block in enumerate(system.terms.blocks)
            if isinstance(block, LocalBlock) and self._has_control(block.form)
        }
        rows = list(enumerate(system.terms.loads))
        self._load_factor_derivatives = {
            row: by_controls
            for row, (factor, _) in rows
            if (by_controls := FactorDerivatives(factor.expr, controls))
        }
        self._load_pullbacks: dict[int, tuple[Callable[[Floats], None], list[Data]]] = {}
        for row, (_, load) in rows:
            if isinstance(load, LocalLoad) and self._has_control(load.form):
                pullback = Pullback(load.form, controls, domains)
                self._load_pullbacks[row] = pullback.add, self._other_data(load.form)
            elif isinstance(load, NonlocalLoad) and controls.find(load.function) is not None:
                self._load_pullbacks[row] = self._nonlocal_load_pullback(load), []
        self._deferred: dict[int, Floats] = {}
        self.by_parameters = {
            operator: ParameterDerivatives(operator, controls, domains)
            for operator in system.operators
        }

    def _has_control(self, form: ufl.Form) -> bool:
        return len(self._other_data(form)) < len(form_data(form))

    def _other_data(self, form: ufl.Form) -> list[Data]:
        return [item for item in form_data(form) if self._controls.find(item) is None]

    def _nonlocal_load_pullback(self, load: NonlocalLoad) -> Callable[[Floats], None]:
        def add(weights: Floats) -> None:
            inside = product(load.operator.fast_matrix, load.rows.restrict(weights), True)
            self._controls.add(load.function, load.columns.extend(inside))

        return add

    def begin(self, solves: int, can_change: Callable[[list[Data]], bool]) -> None:
        """Prepare for a backward pass with `solves` adjoint solves. Collective.

        `can_change(data)` tells whether any of the given `Constant`s and `Function`s may differ
        between those solves.
        """
        for outer, data in self._matrix_sums.values():
            outer.begin(1 if can_change(data) else solves)
        steady = (row for row, (_, data) in self._load_pullbacks.items() if not can_change(data))
        self._deferred = {row: np.zeros(len(self._system.fields.labels)) for row in steady}

    def add(self, multipliers: Floats, transposed_products: Floats, values: Floats) -> None:
        """Add one solve's contribution λ · ∂F/∂controls to the gradient. Collective.

        Args:
            multipliers: The adjoint solution λ.
            transposed_products: Bᵀλ for each block B of the system, one row each.
            values: The value of each time operator of u, one row each.
        """
        system = self._system
        for derivatives, b, k in self._factor_derivatives:
            derivatives.add(transposed_products[b].dot(values[k]))
        for b, (outer, _) in self._matrix_sums.items():
            outer.add(multipliers, system.linearised.table[b].dot(values))
        if self._load_factor_derivatives:
            system.terms.load()
        for row, derivatives in self._load_factor_derivatives.items():
            derivatives.add(multipliers.dot(system.terms.load_rows[row]))
        for row, (add, _) in self._load_pullbacks.items():
            weights = system.terms.loads[row][0]() * multipliers
            if row in self._deferred:
                self._deferred[row] += weights
            else:
                add(weights)
        if self._remainder_pullback:
            self._remainder_pullback.add(multipliers)
        if any(self.by_parameters.values()):
            self._add_parameters(multipliers, values)

    def _add_parameters(self, multipliers: Floats, values: Floats) -> None:
        """Add the derivatives of the linear terms and the loads by the operators' parameters."""
        terms, table = self._system.terms, self._system.linearised.table
        for block, factors in zip(terms.blocks, table, strict=False):
            if isinstance(block, NonlocalBlock):
                self.by_parameters[block.operator].add(
                    block.rows.restrict(multipliers), block.columns.restrict(factors.dot(values))
                )
        for factor, load in terms.loads:
            if isinstance(load, NonlocalLoad):
                self.by_parameters[load.operator].add(
                    load.rows.restrict(factor() * multipliers),
                    load.columns.restrict(owned(load.function)),
                )

    def finish(self) -> None:
        """Assemble the deferred contributions of matrices and loads to the gradient. Collective."""
        for outer, _ in self._matrix_sums.values():
            outer.finish()
        for row, weights in self._deferred.items():
            self._load_pullbacks[row][0](weights)
