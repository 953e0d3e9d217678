"""Write a linear form as a sum of functions of the time, each times a form that is constant."""

import functools
from collections.abc import Callable

import ufl
from ufl import classes

from ...compat import with_operands
from ..types import Expr
from .indices import flat_components
from .measures import compilable
from .scalars import is_uniform

type _Pieces = dict[Expr, Expr]
"""Maps factors that are constant in space to the integrands that they multiply."""

_ONE = ufl.as_ufl(1)
"""The factor of the part of an integrand that does not depend on the time."""
_MAX_FACTORS = 12
"""A form with more factors than this is not split, because each costs a compilation."""


class _NotSeparable(Exception):
    """An expression mixes x and t, as sin(x - t) does."""


def split_in_time(
    form: ufl.Form, is_moving: Callable[[Expr], bool]
) -> list[tuple[Expr, ufl.Form]] | None:
    """Return pairs (function of t, constant form) whose products add up to `form`, or None.

    Unlike `Separator`, this multiplies out every sum, and takes the components of vectors apart.
    `is_moving` tells whether an expression depends on the time.
    """

    @functools.cache
    def split(expr: Expr) -> _Pieces:
        if not is_moving(expr):
            return {_ONE: expr}
        return {expr: _ONE} if is_uniform(expr) else _merged(_products(expr, split, is_moving))

    integrals: dict[Expr, list[ufl.Integral]] = {}
    try:
        for integral in form.integrals():
            for factor, integrand in split(flat_components(integral.integrand())[0]).items():
                integrals.setdefault(factor, []).append(integral.reconstruct(integrand))
    except _NotSeparable:
        return None
    return [(factor, part) for factor, parts in integrals.items() for part in compilable(parts)]


def _products(
    expr: Expr, split: Callable[[Expr], _Pieces], is_moving: Callable[[Expr], bool]
) -> list[tuple[Expr, Expr]]:
    """Return pairs (factor, integrand) that add up to `expr`, from the pieces of its operands."""
    first, *others = expr.ufl_operands
    if isinstance(expr, classes.Sum):
        return [*split(first).items(), *split(others[0]).items()]
    if isinstance(expr, classes.Product):
        left, right = split(first).items(), split(others[0]).items()
        return [(a * b, x * y) for a, x in left for b, y in right]
    if isinstance(expr, classes.Division) and len(divisor := split(others[0])) == 1:
        return [(a / b, x / y) for a, x in split(first).items() for b, y in divisor.items()]
    if isinstance(expr, classes.Restricted | classes.Conj):
        return [(a, with_operands(expr, x)) for a, x in split(first).items()]
    if isinstance(expr, classes.Conditional) and is_uniform(ufl.conditional(first, 1, 0)):
        when_true = [(ufl.conditional(first, a, 0), x) for a, x in split(others[0]).items()]
        return when_true + [(ufl.conditional(first, 0, a), x) for a, x in split(others[1]).items()]
    if isinstance(expr, classes.Conditional) and not is_moving(first):
        when_true = [(a, ufl.conditional(first, x, 0)) for a, x in split(others[0]).items()]
        return when_true + [(a, ufl.conditional(first, 0, x)) for a, x in split(others[1]).items()]
    raise _NotSeparable


def _merged(products: list[tuple[Expr, Expr]]) -> _Pieces:
    pieces: _Pieces = {}
    for factor, integrand in products:
        if not isinstance(integrand, classes.Zero):
            pieces[factor] = pieces[factor] + integrand if factor in pieces else integrand
    if len(pieces) > _MAX_FACTORS:
        raise _NotSeparable
    return pieces
