"""`Constant`s whose values are computed from other `Constant`s, such as a function of the time."""

import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

import ufl
from dolfinx import fem

from ..common.arrays import Floats
from ..common.errors import finite_numbers
from ..common.scalars import IS_COMPLEX, SCALAR
from ..compat import ConstantStorage, ConstantWithStorage

_DEPENDENTS: weakref.WeakKeyDictionary[fem.Constant, weakref.WeakSet["Formula"]] = (
    weakref.WeakKeyDictionary()
)
"""For each ordinary `Constant`, the formulas that depend on it."""


class Formula(ConstantStorage):
    """The value of a `DerivedConstant`, with the function that computes it.

    Compiled forms and Dirichlet conditions hold this object, even after the `DerivedConstant`
    itself has been freed.

    Attributes:
        sources: The ordinary `Constant`s on which the value depends, directly or not.
        breakpoints: The times at which the value jumps or has a kink.
    """

    def __init__(
        self, compute: Callable[[], Any], inputs: Sequence[fem.Constant], breakpoints: Floats
    ) -> None:
        self._compute = compute
        super().__init__(self._new_value())
        inner = formulas_in(inputs)
        self.sources: list[fem.Constant] = [x for x in inputs if not isinstance(x, DerivedConstant)]
        self.sources += [source for formula in inner for source in formula.sources]
        self.breakpoints: Floats = np.concatenate([breakpoints, *(f.breakpoints for f in inner)])
        for source in self.sources:
            dependents_of(source).add(self)

    def _new_value(self) -> Floats:
        value = np.asarray(result := self._compute())
        if not np.can_cast(value.dtype, SCALAR, "same_kind"):
            kind = "number" if IS_COMPLEX else "real number"
            raise TypeError(
                f"A TimeFunction must return a {kind} or an array of them, got {result!r}."
            )
        return np.array(value, dtype=SCALAR, order="C")

    def refresh(self) -> None:
        """Compute the value for the present values of the inputs."""
        new, stored = self._new_value(), self.value
        if new.shape != stored.shape:
            raise ValueError(
                f"A TimeFunction must keep its shape, {stored.shape}, but returned {new.shape}."
            )
        stored[...] = new


class DerivedConstant(ConstantWithStorage):
    """A `Constant` that a `Formula` computes whenever its value is read or a form is built."""

    def __init__(
        self, compute: Callable[[], Any], inputs: Sequence[fem.Constant], breakpoints: Any = ()
    ) -> None:
        self.formula = Formula(compute, inputs, finite_numbers("breakpoints", breakpoints))
        ufl.Constant.__init__(self, inputs[0].ufl_domain(), self.formula.value.shape)

    def storage(self) -> Formula:
        """Return the C++ constant, with its value brought up to date."""
        self.formula.refresh()
        return self.formula

    @property
    def value(self) -> Floats:
        """The present value, which cannot be set."""
        return np.asarray(self.storage().value)

    @value.setter
    def value(self, _: object) -> None:
        raise ValueError(f"A {type(self).__name__} computes its own value. Use a fem.Constant.")


class TimeFunction(DerivedConstant):
    r"""A `fem.Constant` whose value is a Python function of the time, such as measured data.

    The value is :math:`f(t)` for the function :math:`f`. A `TimeFunction` can stand in a residual
    or a functional, in an order, in a bound, and as a Dirichlet value.

    The value is updated whenever a stepper moves `t`, and whenever you read it or build a form with
    it. If you set `t` yourself and then assemble a form that is already compiled, read `value`
    first.

    Args:
        function: Maps the time, a float, to a number or to an array of a fixed shape. It is also
            called for trial steps and for earlier times, so it must depend on the time alone.
        t: The `fem.Constant` for the time.
        breakpoints: The times at which `function` jumps or has a kink, by default none. Under
            `rtol`, a step ends at each of them, and uses the value from just before it.

    Example:
        Integrate a table that is interpolated linearly. The area under it is 3.

        >>> times, data = [0.0, 1.0, 3.0], [0.0, 2.0, 0.0]
        >>> f = frac.TimeFunction(lambda s: np.interp(s, times, data), t, breakpoints=times)
        >>> frac.TimeStepper((frac.Dt(u) - f) * v * ufl.dx, u, t).run([3.0], rtol=1e-5)
        >>> print(f"{u.x.array[0]:.3f}")
        3.000
    """

    def __init__(
        self, function: Callable[[float], Any], t: fem.Constant, *, breakpoints: Any = ()
    ) -> None:
        if isinstance(function, ufl.core.expr.Expr) or not callable(function):
            raise TypeError(
                f"TimeFunction needs a Python function of the time, got {type(function).__name__}. "
                "A UFL expression of t can stand in a form as it is."
            )
        if not isinstance(t, fem.Constant) or t.ufl_shape:
            raise TypeError(f"t must be a scalar such as fem.Constant(mesh, 0.0), got {t!r}.")
        super().__init__(lambda: function(float(t.value.real)), [t], breakpoints)


def formulas_in(data: Iterable[object]) -> list[Formula]:
    """Return the formulas of the `DerivedConstant`s among some data or Dirichlet values."""
    stored = (item.formula if isinstance(item, DerivedConstant) else item for item in data)
    return [item for item in stored if isinstance(item, Formula)]


def dependents_of(constant: fem.Constant) -> weakref.WeakSet[Formula]:
    """Return the set of the formulas that depend on a `Constant`. Later ones will join it."""
    return _DEPENDENTS.setdefault(constant, weakref.WeakSet())
