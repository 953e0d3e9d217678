"""The derivatives of the nonlocal terms by controls in an operator's order or tempering."""

from ..assembly.quadrature_spaces import Domains
from ..common.arrays import Floats
from ..language.types import Operator
from ..linalg.matrices import product
from ..spatial.parametric import ParametricOperator
from .controls import Controls
from .pullback import FactorDerivatives, Pullback


class ParameterDerivatives:
    """Adds the derivative of y · A x by the controls to the gradient, for an operator A."""

    def __init__(self, operator: Operator, controls: Controls, domains: Domains) -> None:
        self._operator = operator
        self._by_controls: dict[str, FactorDerivatives | Pullback] = {}
        for name, parameter in operator.variable_parameters.items():
            if derivatives := (
                FactorDerivatives(parameter.expr, controls)
                if parameter.form is None
                else Pullback(parameter.form, controls, domains)
            ):
                self._by_controls[name] = derivatives

    def __bool__(self) -> bool:
        return bool(self._by_controls)

    def add(self, y: Floats, x: Floats) -> None:
        """Add the derivative for the owned values y and x in the operator's space. Collective."""
        operator = self._operator
        for name, derivatives in self._by_controls.items():
            assert isinstance(operator, ParametricOperator)
            by_rows = y * product(operator.derivative_by(name), x)
            if isinstance(derivatives, Pullback):
                derivatives.add(operator.variable_parameters[name].scale * by_rows)
            else:
                derivatives.add(float(by_rows.sum()))
