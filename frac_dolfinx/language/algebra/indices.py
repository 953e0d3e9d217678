"""Write a tensor's components without any index."""

import numpy as np

from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices  # noqa: TID251
from ufl.algorithms.analysis import has_type
from ufl.algorithms.transformer import strip_variables

from ..vocabulary import Expr


def without_variables(expr: Expr) -> Expr:
    """Return an expression with what each `ufl.variable` stands for in its place."""
    return strip_variables(expand_derivatives(expr)) if has_type(expr, classes.Variable) else expr


def flat_components(expr: Expr) -> list[Expr]:
    """Return the scalar components of an expression, with its derivatives worked out."""
    # UFL would put the first component that it meets of a `ufl.variable` in place of all others.
    expr = expand_derivatives(without_variables(expr))
    return [expand_indices(expr[index]) for index in np.ndindex(expr.ufl_shape)]
