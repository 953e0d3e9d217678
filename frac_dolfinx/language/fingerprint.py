"""A digest of how a residual is written, by which a restart recognises its equation."""

from collections.abc import Collection

import ufl
from dolfinx import fem

from .digests import Digests, long_hash, summands
from .nonlocal_terms import as_residual
from .time_operators import TimeTerm


def fingerprint(F: ufl.Form, u: fem.Function, frozen: Collection[TimeTerm]) -> str:
    """Return a digest that ignores the order of the terms, and data but for those in `frozen`."""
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
