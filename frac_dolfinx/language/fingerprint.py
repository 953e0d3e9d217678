"""Hashes of a residual's expression tree, by which a restart recognises the equation.

UFL's own signature is unsuitable, because it depends on the order in which objects were created.
Restart files store these hashes, so they may change only with a new file format.
"""

import hashlib
from collections.abc import Callable, Collection, Sequence

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_constants

from ..compat import is_terminal, ufl_class_name
from .nonlocal_terms import as_residual
from .time_operators import TimeTerm
from .types import Expr


class Digests:
    """Maps a UFL expression to a hash that ignores the order of its terms.

    The values of `Function`s and `Constant`s are ignored too, except as `is_frozen` says.

    Args:
        u: The unknown.
        is_frozen: Returns True for a time operator whose `Constant`s must keep their values. Those
            values are then part of the hash.
    """

    def __init__(
        self, u: fem.Function, is_frozen: Callable[[TimeTerm], bool] = lambda _: False
    ) -> None:
        self._u, self._is_frozen = u, is_frozen
        self._digests: dict[Expr, str] = {}

    def __call__(self, expr: Expr) -> str:
        """Return the hash of `expr`."""
        if expr not in self._digests:
            self._digests[expr] = long_hash(self._describe(expr))
        return self._digests[expr]

    def _describe(self, expr: Expr) -> Sequence[object]:
        if isinstance(expr, TimeTerm):
            return self._describe_term(expr)
        if isinstance(expr, classes.RealValue):
            return [f"{float(expr):.10g}"]
        if isinstance(expr, classes.MultiIndex):
            return [int(i) if isinstance(i, classes.FixedIndex) else "free" for i in expr]
        if is_terminal(expr):
            return ["unknown" if expr is self._u else ufl_class_name(expr)]
        if isinstance(expr, classes.Sum):
            return sorted(self(term) for term in summands(expr))
        operands = [self(operand) for operand in expr.ufl_operands]
        if isinstance(expr, classes.Inner | classes.Product):
            operands.sort()
        # Ignore conjugates: UFL adds one around an inner product whenever it swaps the operands.
        if isinstance(expr, classes.Conj):
            return self._describe(expr.ufl_operands[0])
        return [ufl_class_name(expr), *operands]

    def _describe_term(self, term: TimeTerm) -> Sequence[object]:
        order, tempering, function, *_ = term.kernel
        if function is not None:
            kernel = f"kernel {order}"
        elif isinstance(order, float):
            kernel = f"{order:.12g}"
        else:
            kernel = "variable" if isinstance(order, classes.Constant) else self(order)
        kernel += f" tempered by {tempering:.10g}" * bool(tempering)
        constants = extract_constants(term.operand) if self._is_frozen(term) else []
        values = (value for constant in constants for value in constant.value.flat)
        return [
            kernel,
            self(term.operand),
            *sorted(f"{value if value.imag else value.real:.10g}" for value in values),
        ]


def summands(expr: Expr) -> list[Expr]:
    """Return the terms of a sum, however it is bracketed."""
    if isinstance(expr, classes.Sum):
        return [term for operand in expr.ufl_operands for term in summands(operand)]
    return [expr]


def long_hash(items: Sequence[object]) -> str:
    """Return a hash of strings and numbers."""
    return hashlib.sha256(repr(items).encode()).hexdigest()


def short_hash(items: Sequence[object]) -> str:
    """Return a hash of 12 hexadecimal digits, used to name a time operator's stored history."""
    return long_hash(items)[:12]


def fingerprint(F: ufl.Form, u: fem.Function, frozen: Collection[TimeTerm]) -> str:
    """Return a hash of the residual `F` that ignores the order of its terms.

    The values of data are ignored too, except for `Constant`s inside the time operators `frozen`.
    """
    residual, digest = as_residual(F), Digests(u, frozen.__contains__)
    terms = [
        long_hash([integral.integral_type(), str(integral.subdomain_id()), digest(term)])
        for integral in residual.form.integrals()
        for term in summands(integral.integrand())
    ]
    terms += [
        long_hash([*term.operator.identity(), *map(digest, (term.factor, term.operand, term.test))])
        for term in residual.terms
    ]
    return long_hash(sorted(terms))
