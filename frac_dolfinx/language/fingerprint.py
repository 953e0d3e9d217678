"""A digest of how a residual is written, by which a restart recognises its equation.

UFL's own signature will not do: it depends on the order in which objects were created.
Restart files store this digest, so it may change only with a new file format.
"""

import hashlib
from collections.abc import Sequence

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_constants

from .equation import as_residual
from .time_operators import TimeTerm
from .vocabulary import Expr


def fingerprint(F: ufl.Form, u: fem.Function) -> str:
    """Return a digest that ignores the order of the terms, and data that may change."""
    digests: dict[Expr, str] = {}

    def digest(expr: Expr) -> str:
        if expr not in digests:
            digests[expr] = _hash(describe(expr))
        return digests[expr]

    def describe(expr: Expr) -> Sequence[object]:
        if isinstance(expr, TimeTerm):
            order = f"{expr.order:.12g}" if isinstance(expr.order, float) else "variable"
            # Constants inside a time operator may never change, so their values count.
            values = (value for c in extract_constants(expr.operand) for value in c.value.flat)
            return [order, digest(expr.operand), *sorted(f"{value:.10g}" for value in values)]
        if isinstance(expr, classes.RealValue):
            return [f"{float(expr):.10g}"]
        if isinstance(expr, classes.MultiIndex):
            return [int(i) if isinstance(i, classes.FixedIndex) else "free" for i in expr]
        if expr._ufl_is_terminal_:
            return ["unknown" if expr is u else expr._ufl_class_.__name__]
        if isinstance(expr, classes.Sum):
            return sorted(digest(term) for term in _summands(expr))
        operands = [digest(operand) for operand in expr.ufl_operands]
        if isinstance(expr, classes.Inner | classes.Product):
            operands.sort()
        # UFL wraps an inner product in a conjugate whenever it swaps the operands.
        if isinstance(expr, classes.Conj):
            return describe(expr.ufl_operands[0])
        return [expr._ufl_class_.__name__, *operands]

    residual = as_residual(F)
    terms = [
        _hash([integral.integral_type(), str(integral.subdomain_id()), digest(term)])
        for integral in residual.form.integrals()
        for term in _summands(integral.integrand())
    ]
    terms += [
        _hash([*term.operator.identity(), *map(digest, (term.factor, term.operand, term.test))])
        for term in residual.terms
    ]
    return _hash(sorted(terms))


def _summands(expr: Expr) -> list[Expr]:
    if isinstance(expr, classes.Sum):
        return [term for operand in expr.ufl_operands for term in _summands(operand)]
    return [expr]


def _hash(items: Sequence[object]) -> str:
    return hashlib.sha256(repr(items).encode()).hexdigest()
