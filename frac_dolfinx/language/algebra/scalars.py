"""Evaluate UFL expressions of `Constant`s and numbers with NumPy, without compiling a form."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import traverse_unique_terminals

from ...common.arrays import Floats
from ...common.scalars import IS_COMPLEX, SCALAR
from ..types import Expr
from .indices import flat_components

_UNIFORM_TERMINALS = (classes.Constant, classes.ConstantValue, classes.MultiIndex, classes.Label)
"""The UFL terminals that do not vary in space."""
_PERTURBATION = 1e-14
"""The relative size of the random error that `rounding_in` puts on each term of a sum."""
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Sum": operator.add, "Product": operator.mul, "Division": operator.truediv,
    "Power": operator.pow, "Abs": abs, "Conj": np.conj, "Real": np.real, "Imag": np.imag,
    "Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log, "Erf": special.erf,
    "Cos": np.cos, "Sin": np.sin, "Tan": np.tan, "Cosh": np.cosh, "Sinh": np.sinh, "Tanh": np.tanh,
    "Acos": np.arccos, "Asin": np.arcsin, "Atan": np.arctan,
    "Atan2": lambda y, x: np.arctan2(y.real, x.real),
    "BesselJ": special.jv, "BesselY": special.yv, "BesselI": special.iv, "BesselK": special.kv,
    "MinValue": np.minimum, "MaxValue": np.maximum,
    "EQ": operator.eq, "NE": operator.ne, "LT": operator.lt, "LE": operator.le,
    "GT": operator.gt, "GE": operator.ge,
    "AndCondition": operator.and_, "OrCondition": operator.or_, "NotCondition": np.logical_not,
    "Conditional": np.where,
}  # fmt: skip
"""The NumPy function for each UFL node type, used because UFL's own evaluation raises on an
overflow where a compiled form continues with infinity."""


def is_uniform(expr: Expr) -> bool:
    """Return whether `expr` is a scalar that is the same everywhere in space."""
    return not (expr.ufl_shape or expr.ufl_free_indices) and all(
        isinstance(terminal, _UNIFORM_TERMINALS) for terminal in traverse_unique_terminals(expr)
    )


def _as_function(
    expr: Expr, given: Mapping[Expr, Any], perturb: Callable[[Any], Any] | None = None
) -> Callable[[], Any]:
    if expr in given:
        return lambda: given[expr]
    if isinstance(expr, classes.ConstantValue):
        number = SCALAR(complex(expr) if IS_COMPLEX else float(expr))
        return lambda: number
    if isinstance(expr, classes.Constant | classes.Indexed):
        constant, index = expr.ufl_operands or (expr, ())
        values, position = constant.value, tuple(map(int, index))
        return lambda: SCALAR(values[position])
    if isinstance(expr, classes.Variable | classes.Restricted | classes.CellAvg | classes.FacetAvg):
        return _as_function(expr.ufl_operands[0], given, perturb)
    function = _FUNCTIONS[type(expr).__name__]
    operands = [_as_function(operand, given, perturb) for operand in expr.ufl_operands]
    if perturb and isinstance(expr, classes.Sum):
        return lambda: function(*[perturb(operand()) for operand in operands])
    return lambda: function(*[operand() for operand in operands])


def evaluate(expr: Expr, given: Mapping[Expr, Floats | float]) -> Floats:
    """Evaluate a scalar expression, with the values in `given` for its varying subexpressions."""
    with np.errstate(all="ignore"):
        return np.asarray(_as_function(expr, given)(), dtype=SCALAR)


def rounding_in(expr: Expr, given: Mapping[Expr, Floats | float]) -> Floats:
    """Estimate the cancellation error in `evaluate(expr, given)`, as in 1 + tanh(-15).

    The estimate is the change in the result when the terms of each sum are randomly perturbed.
    """
    generator = np.random.default_rng(0)

    def perturb(values: Floats) -> Floats:
        return values * (1 + _PERTURBATION * generator.uniform(-1, 1, np.shape(values)))

    with np.errstate(all="ignore"):
        return np.abs(_as_function(expr, given, perturb)() - evaluate(expr, given))


class Scalar:
    """A scalar expression that is constant in space, and is evaluated by calling this object."""

    def __init__(self, expr: Expr) -> None:
        expr = self.expr = flat_components(ufl.as_ufl(expr))[0]
        self._evaluate = _as_function(expr, {})
        self._constants = [constant.value for constant in extract_constants(expr)]
        self.varies = bool(self._constants)
        self._inputs: list[Any] | None = None
        self._value: complex = 0.0

    def __call__(self) -> Any:
        """Return the value for the current `Constant`s, or NaN if it is undefined.

        The value is a `complex` only if it has an imaginary part.
        """
        inputs = [value.tolist() for value in self._constants]
        if inputs != self._inputs:
            with np.errstate(all="ignore"):
                value = complex(self._evaluate())
            self._value, self._inputs = value if abs(value.imag) > 0 else value.real, inputs
        return self._value
