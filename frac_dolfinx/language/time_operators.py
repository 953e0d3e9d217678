"""The Caputo derivative and the Riemann-Liouville integral, as UFL expressions."""

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.domain import extract_unique_domain

from ..common.errors import number_in, real_number
from .algebra.linearity import LINEAR, Dependence
from .vocabulary import Expr, Order

NOT_LINEAR = (
    "{term} is not supported: the operand must be the unknown, a component of it, or a linear map "
    "of it that does not change in time. Fractional operators have no product or chain rule. Move "
    "the factor outside, or add the operand as an unknown of a mixed space."
)


class TimeTerm(ufl.Coefficient):
    """Stands in a form for a time operator applied to an operand.

    UFL takes it for a function that it knows nothing about, so it can never expand it, and no new
    node type has to be registered.

    Attributes:
        operand: What the operator acts on.
        order: Negative for an integral, and a `Constant` for a variable order.
    """

    def __new__(cls, *_: object) -> "TimeTerm":
        """Skip UFL's choice between primal and dual coefficients."""
        return object.__new__(cls)

    def __init__(self, operand: Expr, order: Order) -> None:
        domain = extract_unique_domain(operand)
        # Any degree above 0 does: it only keeps UFL from setting derivatives to zero.
        element = basix.ufl.element(
            "Lagrange", domain.ufl_cell().cellname, 1, shape=operand.ufl_shape or None
        )
        super().__init__(ufl.FunctionSpace(domain, element))
        self.operand, self.order = operand, order

    def _ufl_signature_data_(self, renumbering: object) -> object:
        # Whoever compiles a form asks for this, also if a derivative has silently lost the term.
        raise TypeError(
            f"{self} has a value and a derivative only inside the residual of a TimeStepper, which "
            "finds the Jacobian itself. In a form of your own, write a difference in its place."
        )

    def __str__(self) -> str:
        if isinstance(self.order, float) and self.order < 0:
            return f"Jt({self.operand}, {-self.order})"
        return f"Dt({self.operand}, {self.order})"


def Dt(expr: Expr, order: Order = 1) -> Expr:
    """Return the Caputo derivative of `expr` in time.

    D^a u(t) = ∫ (t - τ)^(m - 1 - a) u^(m)(τ) dτ / Γ(m - a), from the start to t, with m = ⌈a⌉.
    Orders 1 and 2 are the ordinary derivatives.

    Args:
        expr: The unknown, a component of it, or a fixed linear map of it such as `sym(grad(u))`.
        order: A number in (0, 2], or a `fem.Constant` in (0, 1] that is read at every step.
    """
    if isinstance(order, ufl.Constant):
        if order.ufl_shape:
            raise ValueError(f"The order of Dt must be a scalar, got shape {order.ufl_shape}.")
        variable_order(order)
        return _apply(expr, order)
    if isinstance(order, ufl.core.expr.Expr):
        raise TypeError(
            f"The order of Dt must be a number or a fem.Constant, got the expression {order}. "
            "For an order that depends on time, set a Constant in on_time."
        )
    hint = "For a fractional integral use Jt, and for u itself no operator."
    if real_number("The order of Dt", order) > 2:
        hint = (
            "Write it as a system: add the unknown w = u_tt, with the equation w - Dt(u, 2) = 0, "
            f"and put Dt(w, {order - 2:g}) in its place."
        )
    return _apply(expr, number_in("The order of Dt", order, 0, 2, "(]", hint))


def Jt(expr: Expr, order: float) -> Expr:
    """Return the Riemann-Liouville integral of `expr` in time.

    J^b u(t) = ∫ (t - τ)^(b - 1) u(τ) dτ / Γ(b), from the start to t.

    Args:
        expr: The unknown, a component of it, or a fixed linear map of it such as `grad(u)`.
        order: A number in (0, 2].
    """
    hint = "For a derivative use Dt."
    if real_number("The order of Jt", order) > 2:
        hint = (
            "Write it as a system: add the unknown w, with the equation w - Jt(u, 2) = 0, and put "
            f"Jt(w, {order - 2:g}) in its place."
        )
    return _apply(expr, -number_in("The order of Jt", order, 0, 2, "(]", hint))


def variable_order(constant: fem.Constant) -> float:
    """Return the present value of an order that is a `Constant`."""
    hint = "Give an order above 1 as a plain number."
    return number_in("A variable order of Dt", constant.value, 0, 1, "(]", hint)


def _apply(expr: Expr, order: Order) -> Expr:
    if not isinstance(expr, ufl.core.expr.Expr):
        raise TypeError(
            f"Dt and Jt take a UFL expression of the unknown, got {type(expr).__name__}. "
            "With a nonlocal operator, put them inside: A(Jt(u, b), v)."
        )
    if extract_arguments(expr):
        raise ValueError(
            f"Dt and Jt cannot take the trial or test function in {expr}: write the equation "
            "with the fem.Function u in place of a trial function."
        )
    functions = extract_coefficients(expr)
    if not functions:
        raise ValueError(f"Dt and Jt act on the unknown Function, and there is none in {expr}.")
    if any(isinstance(function, TimeTerm) for function in functions):
        raise ValueError(
            f"Dt and Jt cannot be nested around {expr}: add the inner one as an unknown of a mixed "
            "space, with an equation that defines it."
        )

    indices = tuple(ufl.Index(count) for count in expr.ufl_free_indices)
    if indices and expr.ufl_shape:
        return ufl.as_tensor([_apply(part, order) for part in expr])
    term = TimeTerm(ufl.as_tensor(expr, indices) if indices else expr, order)
    # Which function is the unknown is not known yet, but most mistakes are linear in none.
    expanded = expand_derivatives(term.operand)
    if all(Dependence(group)(expanded) - {LINEAR} for group in [functions, *zip(functions)]):
        raise ValueError(NOT_LINEAR.format(term=term))
    return term[indices] if indices else term
