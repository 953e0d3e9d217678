"""The Caputo derivative, the Riemann-Liouville integral and convolutions, as UFL expressions."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.replace import Replacer
from ufl.domain import extract_domains

from ..common.arrays import Floats
from ..common.errors import number_in, real_number
from ..compat import UncompilableCoefficient
from .algebra.scalars import is_uniform
from .types import Expr, Order

CONVOLUTION = -0.5
"""The order assigned to a `Convolution`, which has no true order. It lies between -1 and 0, so that
time-stepping schemes treat a convolution like a fractional integral. That is valid because
∫ k(t - τ) f(τ) dτ = ∫ k(t - τ) d(J¹f)(τ) for any kernel k, where J¹f is the integral of f."""


class MemoryKernel(NamedTuple):
    """The kernel with which a time operator weights the past values of its operand.

    Attributes:
        order: The order: negative for an integral, and a UFL expression if it varies.
        tempering: The rate λ in the kernel's factor e^(-λ (t - τ)).
        function: The kernel k(t - τ) of a `Convolution`, or None for a power of t - τ.
        shift: A number that is added to `order` when the order is an expression.
        by_order: How many times the operator is differentiated with respect to its order.
        integral: For a `Jt` whose order is an expression, that expression. Otherwise None.
    """

    order: Order
    tempering: float = 0.0
    function: Callable[[Floats], Floats] | None = None
    shift: float = 0.0
    by_order: int = 0
    integral: Expr | None = None

    @property
    def varies_in_space(self) -> bool:
        """Whether the order depends on the position x."""
        return not (isinstance(self.order, float) or is_uniform(self.order))

    def after_first_derivative(self) -> "MemoryKernel | None":
        """Return the kernel of the single operator that equals this operator applied to Dt(f).

        For example, Dt(Dt(f), a) = Dt(f, a + 1) for 0 < a ≤ 1. Return None if the two operators
        cannot be merged.
        """
        order = self.order
        if not isinstance(order, float) or self.tempering:
            return None
        is_plain = order == CONVOLUTION if self.function is not None else 0 < order <= 1
        return self._replace(order=order + 1) if is_plain else None


VALUE = MemoryKernel(0.0)
"""The memory kernel of order 0, which is the identity operator."""
RATE = MemoryKernel(1.0)
"""The memory kernel of order 1, which is the first time derivative."""


class TimeTerm(UncompilableCoefficient):
    """A placeholder in a UFL form for a time operator applied to an operand.

    To UFL this is an opaque coefficient, so UFL never expands it and no new node type is needed.

    Attributes:
        operand: The expression that the time operator acts on.
        kernel: The time operator's memory kernel.
        label: Identifies the operand in restart files. Empty in a term that the user wrote.
    """

    def __new__(cls, *_: object) -> "TimeTerm":
        """Bypass `ufl.Coefficient.__new__`, which expects a function space as its argument."""
        return object.__new__(cls)

    def __init__(
        self, operand: Expr, kernel: MemoryKernel, domain: ufl.Mesh, label: str = ""
    ) -> None:
        # The placeholder's element may have any degree above 0. With degree 0, UFL would simplify
        # the gradient of the time operator to zero.
        element = basix.ufl.element(
            "Lagrange", domain.ufl_cell().cellname, 1, shape=operand.ufl_shape or None
        )
        super().__init__(ufl.FunctionSpace(domain, element))
        self.operand, self.kernel, self.label = operand, kernel, label

    def like(self, operand: Expr, suffix: str = "", **changes: object) -> "TimeTerm":
        """Return this time operator on another operand, with `changes` made to its kernel."""
        kernel, domain = self.kernel._replace(**changes), self.ufl_function_space().ufl_domain()  # type: ignore[arg-type]
        return TimeTerm(operand, kernel, domain, self.label + suffix)

    def compilation_error(self) -> Exception:
        """Return the error to raise if a user compiles a form with this time operator."""
        return TypeError(
            f"{self} has a value and a derivative only inside the residual of a TimeStepper, which "
            "finds the Jacobian itself. In a form of your own, write a difference in its place."
        )

    def __str__(self) -> str:
        order, tempering, function, *_ = self.kernel
        if function is not None:
            operand = self.operand if order == CONVOLUTION else f"Dt({self.operand})"
            return f"Convolution({operand}, {getattr(function, '__name__', 'kernel')})"
        name, order = ("Jt", -order) if isinstance(order, float) and order < 0 else ("Dt", order)
        if self.kernel.integral is not None:
            name, order = "Jt", self.kernel.integral
        return f"{name}({self.operand}, {order}{f', tempering={tempering:g}' * bool(tempering)})"


def time_terms(expr: Expr | ufl.Form) -> list[TimeTerm]:
    """Return the outermost time operators of an expression."""
    return [term for term in extract_coefficients(expr) if isinstance(term, TimeTerm)]


def all_time_terms(expr: Expr) -> Iterator[TimeTerm]:
    """Yield the time operators of an expression at every depth, inner ones first."""
    for term in time_terms(expr):
        yield from all_time_terms(term.operand)
        yield term


def Dt(expr: Expr, order: Order = 1, *, tempering: float = 0) -> Expr:
    r"""Return the Caputo derivative of `expr` in time, as a UFL expression.

    The derivative of order :math:`a` of an expression :math:`f` is

    .. math:: D^a f(t) = \frac{1}{\Gamma(m-a)} \int_{t_0}^t (t-\tau)^{m-1-a} f^{(m)}(\tau) \, d\tau,

    where :math:`m = \lceil a \rceil` and :math:`t_0` is the time at which the run starts. Orders 1
    and 2 are the ordinary derivatives. An order that varies is read at every step, and its present
    value applies to the whole past.

    Args:
        expr: Any UFL expression of the unknown, x, t, known data and other time operators.
        order: The order :math:`a`, by default 1. It takes one of three forms:

            - A number in (0, 2].
            - A `fem.Constant`. Its value must stay in (0, 1] or in (1, 2], whichever holds it when
              the `TimeStepper` is built.
            - A `fem.Function`, or an expression of x, t and known data, with values in (0, 1].

        tempering: A number :math:`\lambda \ge 0`, by default 0. The tempered derivative is
            :math:`e^{-\lambda t} D^a (e^{\lambda t} f)`.

    Example:
        Solve :math:`D^{1/2} u + u = 0` from :math:`u(0) = 1`. The exact value at :math:`t = 1` is
        :math:`e \, \mathrm{erfc}(1) = 0.4276`.

        >>> u.x.array[:] = 1
        >>> F = (frac.Dt(u, 0.5) + u) * v * ufl.dx
        >>> frac.TimeStepper(F, u, t).run([1.0], rtol=1e-5)
        >>> print(f"{u.x.array[0]:.4f}")
        0.4276
    """
    if isinstance(order, ufl.classes.RealValue):
        order = float(order)
    if isinstance(order, ufl.core.expr.Expr):
        _check_variable_order(order, "Dt")
        return _apply(expr, MemoryKernel(order, _checked_tempering(tempering)))
    hint = "For a fractional integral use Jt, and for u itself no operator."
    if real_number("The order of Dt", order) > 2:
        hint = (
            "Write it as a system: add the unknown w = u_tt, with the equation w - Dt(u, 2) = 0, "
            f"and put Dt(w, {order - 2:g}) in its place."
        )
    return _apply(
        expr,
        MemoryKernel(
            number_in("The order of Dt", order, 0, 2, "(]", hint), _checked_tempering(tempering)
        ),
    )


def Jt(expr: Expr, order: Order, *, tempering: float = 0) -> Expr:
    r"""Return the Riemann-Liouville integral of `expr` in time, as a UFL expression.

    The integral of order :math:`b` of an expression :math:`f` is

    .. math:: J^b f(t) = \frac{1}{\Gamma(b)} \int_{t_0}^t (t-\tau)^{b-1} f(\tau) \, d\tau,

    where :math:`t_0` is the time at which the run starts.

    Args:
        expr: Any UFL expression of the unknown, x, t, known data and other time operators.
        order: The order :math:`b`. It takes one of three forms:

            - A number in (0, 2].
            - A `fem.Constant`. Its value must stay in (0, 1] or in (1, 2], whichever holds it when
              the `TimeStepper` is built.
            - An expression of `fem.Constant` objects, such as `1 - alpha`, with values in (0, 1].

        tempering: A number :math:`\lambda \ge 0`, by default 0. The tempered integral is
            :math:`e^{-\lambda t} J^b (e^{\lambda t} f)`.

    Example:
        Solve Abel's integral equation :math:`u + J^{1/2} u = 1`. The exact value at :math:`t = 1`
        is :math:`e \, \mathrm{erfc}(1) = 0.4276`.

        >>> u.x.array[:] = 1
        >>> F = (u + frac.Jt(u, 0.5) - 1) * v * ufl.dx
        >>> frac.TimeStepper(F, u, t).run([1.0], rtol=1e-5)
        >>> print(f"{u.x.array[0]:.4f}")
        0.4276
    """
    if isinstance(order, ufl.classes.RealValue):
        order = float(order)
    if isinstance(order, ufl.core.expr.Expr):
        _check_variable_order(order, "Jt")
        if not is_uniform(order):
            raise ValueError(f"The order of Jt cannot vary in space, got {order}.")
        return _apply(expr, MemoryKernel(-order, _checked_tempering(tempering), integral=order))
    hint = "For a derivative use Dt."
    if real_number("The order of Jt", order) > 2:
        hint = f"Nest two of them: Jt(Jt(u, 2), {order - 2:g})."
    order = number_in("The order of Jt", order, 0, 2, "(]", hint)
    return _apply(expr, MemoryKernel(-order, _checked_tempering(tempering)))


def Convolution(expr: Expr, kernel: Callable[[Floats], Floats]) -> Expr:
    r"""Return the convolution in time of `expr` with a kernel of your own, as a UFL expression.

    The convolution of an expression :math:`f` with a kernel :math:`k` is

    .. math:: (k * f)(t) = \int_{t_0}^t k(t-\tau) f(\tau) \, d\tau,

    where :math:`t_0` is the time at which the run starts. `Convolution(Dt(u), kernel)` is thus a
    derivative of Caputo's type with the given kernel.

    Args:
        expr: Any UFL expression of the unknown, x, t, known data and other time operators.
        kernel: A Python function that maps a NumPy array of positive ages :math:`t - \tau` to the
            values of :math:`k`. The kernel may have an integrable singularity at age 0, and must
            not change during a run.

    Example:
        Solve :math:`u' + k * u = 0` from :math:`u(0) = 1`, with :math:`k(t) = e^{-2t}`. The exact
        value at :math:`t = 1` is :math:`2 / e = 0.7358`.

        >>> u.x.array[:] = 1
        >>> memory = frac.Convolution(u, lambda age: np.exp(-2 * age))
        >>> frac.TimeStepper((frac.Dt(u) + memory) * v * ufl.dx, u, t).run([1.0], rtol=1e-5)
        >>> print(f"{u.x.array[0]:.3f}")
        0.736
    """
    if isinstance(kernel, ufl.core.expr.Expr) or not callable(kernel):
        raise TypeError(
            "The kernel of Convolution must be a Python function of an array of ages, such as "
            f"lambda age: np.exp(-age), got {type(kernel).__name__}."
        )
    return _apply(expr, MemoryKernel(CONVOLUTION, function=kernel))


def _checked_tempering(tempering: float) -> float:
    return number_in("tempering", tempering, 0, ends="[)")


def _check_variable_order(order: Expr, name: str) -> None:
    if order.ufl_shape or order.ufl_free_indices:
        raise ValueError(f"The order of {name} must be a scalar, got shape {order.ufl_shape}.")
    if extract_arguments(order) or time_terms(order):
        raise ValueError(f"The order of {name} may depend only on x, t and data, got {order}.")
    if isinstance(order, fem.Constant):
        number_in(f"The order of {name}", order.value, 0, 2, "(]")


def _apply(expr: Expr, kernel: MemoryKernel) -> Expr:
    if not isinstance(expr, ufl.core.expr.Expr):
        raise TypeError(
            f"A time operator takes a UFL expression, got {type(expr).__name__}. Make a number a "
            "fem.Constant. With a nonlocal operator, put it inside: A(Jt(u, b), v)."
        )
    if extract_arguments(expr):
        raise ValueError(
            f"A time operator cannot take the trial or test function in {expr}: write the "
            "equation with the fem.Function u in place of a trial function."
        )
    if isinstance(expr, ufl.classes.Zero):
        return expr
    if (
        isinstance(expr, TimeTerm)
        and expr.kernel == RATE
        and (composed := kernel.after_first_derivative())
    ):
        expr, kernel = expr.operand, composed
    domains = [*extract_domains(expr), *(c.ufl_domain() for c in extract_constants(expr))]
    if not domains:
        raise ValueError(f"A time operator needs a mesh, and {expr} has none: use a fem.Constant.")
    indices = tuple(ufl.Index(count) for count in expr.ufl_free_indices)
    if indices and expr.ufl_shape:
        return ufl.as_tensor([_apply(component, kernel) for component in expr])
    term = TimeTerm(ufl.as_tensor(expr, indices) if indices else expr, kernel, domains[0])
    return term[indices] if indices else term


def _replace_inside(replacer: Replacer, node: Expr, *operands: Expr) -> Expr:
    """Make `ufl.replace` substitute inside a time operator, which it would silently skip."""
    if not isinstance(node, TimeTerm) or node in replacer.mapping:
        return _original_rule(replacer, node, *operands)
    kernel, operand = node.kernel, ufl.replace(node.operand, replacer.mapping)
    if not isinstance(kernel.order, float):
        operator, given = (Dt, kernel.order) if kernel.integral is None else (Jt, kernel.integral)
        if (order := ufl.replace(given, replacer.mapping)) is not given:
            return operator(operand, order, tempering=kernel.tempering)
    return node if operand is node.operand else _apply(operand, kernel)


# UFL has no hook for expressions stored inside a terminal, so patch the default rule of
# `ufl.replace`. Nodes other than `TimeTerm` still get the original rule.
_original_rule, Replacer.ufl_type = Replacer.ufl_type, _replace_inside
