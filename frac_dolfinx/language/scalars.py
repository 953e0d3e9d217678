"""Expressions of `Constant`s and numbers, which need no mesh to be evaluated."""

import math
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

_UNIFORM_TERMINALS = (classes.Constant, classes.ConstantValue, classes.MultiIndex, classes.Label)


def is_uniform(expr: Any) -> bool:
    """Return whether `expr` is a scalar that is the same everywhere in space."""
    return not (expr.ufl_shape or expr.ufl_free_indices) and all(
        isinstance(terminal, _UNIFORM_TERMINALS) for terminal in traverse_unique_terminals(expr)
    )


class Scalar:
    """A uniform expression. Calling it gives its present value, or NaN where it has none."""

    def __init__(self, expr: Any) -> None:
        self.expr = expand_derivatives(ufl.as_ufl(expr))
        self._constants = [(constant, constant.value) for constant in extract_constants(self.expr)]
        self._inputs: list[Any] | None = None
        self._value = math.nan

    def __call__(self) -> float:
        """Return the value."""
        if not self._constants and self._inputs is not None:
            return self._value
        inputs = [value.tolist() for _, value in self._constants]
        if inputs != self._inputs:
            mapping = {c: value for (c, _), value in zip(self._constants, inputs, strict=True)}
            try:
                self._value = float(self.expr.evaluate((), mapping, (), StackDict()))
            except (ArithmeticError, TypeError, ValueError):
                self._value = math.nan
            self._inputs = inputs
        return self._value
