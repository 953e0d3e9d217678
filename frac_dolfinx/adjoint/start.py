"""Propagate adjoints from the initial data of the time operators' operands to u and the controls.

The initial data of an operand are its value and its time derivative (rate).
"""

import functools
from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..assembly.quadrature_functions import PartialJacobian, QuadratureFunction, QuadratureFunctions
from ..common.arrays import Floats
from ..language.algebra.derivatives import guarded_derivative
from ..language.equation import Equation
from ..language.history_variables import HistoryVariable
from ..linalg.matrices import product
from ..spaces.dofs import assign
from ..stepping.operands import NUDGES, Operands
from .controls import Controls
from .pullback import Pullback
from .terms import TermDerivatives


class _InitialRate(NamedTuple):
    """The compiled derivatives of dg/dt at the initial time, for a time operator's operand g.

    g is evaluated at quadrature points. Its inputs are placeholder coefficients, which stand for u
    and for the results of inner operators.

    Attributes:
        rates: For each input of g, the `Function` that holds the input's initial time derivative.
        derivatives: The Jacobians of dg/dt with respect to the values of the inputs.
        by_controls: The derivative of dg/dt with respect to the controls.
    """

    rates: dict[ufl.Coefficient, fem.Function]
    derivatives: list[PartialJacobian]
    by_controls: Pullback


def _compile_rate(
    operand: QuadratureFunction, functions: QuadratureFunctions, controls: Controls
) -> _InitialRate:
    inputs = {symbol: functions.by_symbol[symbol] for symbol, _ in operand.derivatives}
    rates = {symbol: fem.Function(function.function_space) for symbol, function in inputs.items()}
    form = functions.time_derivative(operand.form)
    for symbol, function in inputs.items():
        along_rate = functools.partial(ufl.derivative, coefficient=function, argument=rates[symbol])
        form += guarded_derivative(operand.form, along_rate)
    form = expand_derivatives(form)
    by_controls = Pullback(form, controls, functions.domains, functions.copies)
    return _InitialRate(rates, functions.derivatives(form), by_controls)


class InitialDataAdjoint:
    """The adjoint of `Operands.starts`, which computes all history variables' initial values."""

    def __init__(
        self, equation: Equation, operands: Operands, controls: Controls, terms: TermDerivatives
    ) -> None:
        self._operands, self._terms = operands, terms
        functions = operands.quadrature_functions
        self._outputs = {op.symbol: op for group in operands.groups for op in group.outputs}
        self._rates = {
            operand: _compile_rate(operand, functions, controls)
            for group, operand in (functions.by_group.items() if functions else ())
            if functions and group.variables[0] in equation.needs_initial_rate
        }

    def backpropagate(
        self, bars: dict[HistoryVariable, Floats], u: Floats, velocity: Floats
    ) -> Floats:
        """Return the derivatives of the objective by the initial u and velocity, as two rows.

        `bars` holds, for each history variable (u or another operand of a time operator), two rows:
        the objective's derivatives by its initial value and by its initial time derivative. The
        chain rule is applied to `bars` in place, at the initial values `u` and `velocity`. All
        `Constant`s and `Function`s must have their values of the initial time.
        """
        operands, functions = self._operands, self._operands.quadrature_functions
        starts = operands.starts(u, velocity)
        symbols = {
            symbol: op.at_start @ starts[op.variable] for symbol, op in self._outputs.items()
        }
        for group in operands.groups[::-1]:
            for variable in group.variables[::-1]:
                for factor, operator in variable.terms:
                    bars[operator.variable] += factor * operator.at_start.T @ bars[variable]
            if functions and (operand := functions.by_group.get(group)):
                points = operand.points
                weights = [
                    points.scale * points.zero_padded(bar) for bar in bars[group.variables[0]]
                ]
                functions.data_versions.update_finite()
                self._add_transposed(operand.derivatives, weights[0], 0, bars)
                self._terms.operand_pullbacks[operand].add(weights[0])
                if rate := self._rates.get(operand):
                    with functions.nudged(symbols, NUDGES[0]):
                        for symbol, function in rate.rates.items():
                            assign(function, functions.zero_padded(symbol, symbols[symbol][1]))
                        functions.data_versions.update_finite()
                        self._add_transposed(operand.derivatives, weights[1], 1, bars)
                        self._add_transposed(rate.derivatives, weights[1], 0, bars)
                        rate.by_controls.add(weights[1])
        return bars[operands.groups[0].variables[0]]

    def _add_transposed(
        self,
        derivatives: list[PartialJacobian],
        weights: Floats,
        row: int,
        bars: dict[HistoryVariable, Floats],
    ) -> None:
        """Add Jacobianᵀ · `weights` to the adjoints `bars`, for each Jacobian in `derivatives`.

        Each Jacobian is taken with respect to one input of an operand. The product is an adjoint of
        that input's initial value if `row` is 0, and of its initial time derivative if `row` is 1.
        """
        functions = self._operands.quadrature_functions
        for symbol, block in derivatives:
            block.refresh()
            bar, operator = product(block.matrix, weights, True), self._outputs[symbol]
            if functions and (operand := functions.by_group.get(operator.variable.group)):
                bar = bar[operand.points.active]
            bars[operator.variable] += np.outer(operator.at_start[row], bar)
