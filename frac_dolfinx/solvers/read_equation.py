"""Check the user's residual F against the unknown u, and split F into terms."""

from collections.abc import Mapping

import ufl
from dolfinx import fem

from ..compat import share_vector
from ..language.equation import Equation, split_residual
from ..language.nonlocal_terms import Residual
from ..language.types import Data, Expr
from ..spaces.dofs import check_ds, check_function, same_space


def read_equation(
    F: ufl.Form,
    u: fem.Function,
    t: fem.Constant | None = None,
    at_start: Mapping[Data, Data] | None = None,
) -> Equation:
    """Check the spaces of u and of the test function, and split `F` with `split_residual`."""
    check_function("u", u)

    def is_view_of_u(function: Expr) -> bool:
        shares = isinstance(function, fem.Function) and share_vector(function, u)
        return shares and function is not u

    equation = split_residual(F, u, t, is_view_of_u, at_start or {})
    if not all(same_space(u.function_space, space) for space in equation.test_spaces):
        raise ValueError(
            "The test function's space numbers its dofs unlike the unknown's: use "
            "ufl.TestFunction(u.function_space)."
        )
    integrals = (F.form if isinstance(F, Residual) else F).integrals_by_type("exterior_facet")
    if any(integral.subdomain_id() == "everywhere" for integral in integrals):
        check_ds(u.function_space.mesh)
    return equation
