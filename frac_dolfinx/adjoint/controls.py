"""What a gradient is taken by, and the sums that make it up."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

import ufl
from dolfinx import fem, la

from ..common.arrays import Floats
from ..common.errors import ConvergenceError
from ..common.parallel import largest, on_any_rank, reduce_sum
from ..compat import share_vector
from ..language.operands import component_of
from ..language.types import Data, Expr
from ..spaces.dofs import assign, check_function, owned, values_of

type Gradient = fem.Function | Floats

_DISTURBANCE = 1e-4
"""Far above rounding, and too small to take a value out of its range."""


def shares_values(item: object, other: object) -> bool:
    """Return whether two things are one, or are functions on one vector, as u and u.sub(i) are."""
    if isinstance(item, fem.Function) and isinstance(other, fem.Function):
        return share_vector(item, other)
    return item is other


def checked_controls(controls: Iterable[Data], u: fem.Function) -> list[Data]:
    """Return the controls as a list, or refuse them."""
    if isinstance(controls, ufl.core.expr.Expr) or not isinstance(controls, Iterable):
        raise TypeError("controls must be a list, such as [order, diffusivity], also for one.")
    items = list(controls)
    for item in items:
        if isinstance(item, fem.Function):
            check_function("A control", item)
        elif not isinstance(item, fem.Constant) or item.dtype != np.float64:
            raise TypeError(
                f"A control must be a real fem.Constant or a fem.Function, got {item!r}. Make a "
                "number a Constant, and write F with it."
            )
        space = item.ufl_function_space() if isinstance(item, fem.Function) else item
        if space.ufl_domain() != u.ufl_function_space().ufl_domain():
            raise ValueError(f"The control {item} is on another mesh than the unknown.")
    return items


class Controls:
    """Adds up the derivatives by some data. Each rank holds a part until `gradients`.

    Attributes:
        functions: The sum for each `Function`, on its owned and ghost dofs.
        constants: Where each `Constant`'s components start in `of_constants`.
        of_constants: Their sums.

    Args:
        items: The controls.
        starts: The `Function`s that hold the start of a run. In forms they mean something else.
    """

    def __init__(self, items: list[Data], starts: Iterable[fem.Function] = ()) -> None:
        self.items, self._starts = items, list(starts)
        self.functions: dict[fem.Function, la.Vector] = {}
        self.constants: dict[fem.Constant, int] = {}
        count = 0
        for item in items:
            if isinstance(item, fem.Function) and self.find(item) is None:
                self.functions[item] = fem.create_vector(item.function_space)
            elif isinstance(item, fem.Constant) and item not in self.constants:
                self.constants[item], count = count, count + item.value.size
        self.of_constants = np.zeros(count)

    def find(self, item: object) -> Data | None:
        """Return the control whose values these data hold, if there is one."""
        known = (*self.functions, *self.constants)
        return next((control for control in known if shares_values(control, item)), None)

    def named_in[E](self, form: E, copies: Mapping[Data, Data] | None = None) -> E:
        """Return a form with the controls themselves in place of their views and copies."""
        originals = {copy: item for item, copy in (copies or {}).items()}
        mapping: dict[Expr, Expr] = {}
        for own in (*form.coefficients(), *form.constants()):  # type: ignore[attr-defined]
            item = originals.get(own, own)
            if (control := self.find(item)) is not None and own is not control:
                mapping[own] = item if item is control else component_of(control, item)
        return ufl.replace(form, mapping)

    def require_among(self, data: Iterable[Data]) -> None:
        """Refuse a control that is neither among these data nor a start."""
        used = [*data, *self._starts]
        for number, control in enumerate(self.items):
            if not any(shares_values(control, item) for item in used):
                raise ValueError(
                    f"Control {number} stands in neither F nor J. A number that was taken from it, "
                    "as for an operator's order or a tempering, has no gradient. For the initial "
                    "value, the control is u itself."
                )

    def add(self, item: fem.Function, values: Floats) -> None:
        """Add to the sums of a function's owned dofs, if it is a control."""
        if (control := self.find(item)) is not None:
            self.functions[control].array[: len(values)] += values

    def clear(self) -> None:
        """Set all sums to zero."""
        for total in (self.of_constants, *(vector.array for vector in self.functions.values())):
            total.fill(0.0)

    def gradients(self, u: fem.Function) -> list[Gradient]:
        """Return the gradient by each control. Collective."""
        comm = u.function_space.mesh.comm
        for vector in self.functions.values():
            vector.scatter_reverse(la.InsertMode.add)
        totals, gradients = reduce_sum(comm, self.of_constants), []
        for number, item in enumerate(self.items):
            if isinstance(item, fem.Function):
                values = self.functions[self.find(item)].array[: len(owned(item))]
                assign(gradient := fem.Function(item.function_space), values)
            else:
                values = totals[self.constants[item] :][: item.value.size]
                gradient = values.reshape(item.value.shape).copy()[()]
            if on_any_rank(comm, not np.isfinite(values).all()):
                raise ConvergenceError(f"The gradient by control {number} is NaN or infinite.")
            gradients.append(gradient)
        return gradients

    @contextlib.contextmanager
    def disturbed(self, u: fem.Function, *others: fem.Function) -> Iterator[None]:
        """Give the controls, u and some others slightly different values. Collective."""
        comm = u.function_space.mesh.comm
        saved = [(item, values_of(item).copy()) for item in (*self.items, u, *others)]
        try:
            for seed, (item, old) in enumerate(saved):
                share = _DISTURBANCE * np.random.default_rng(seed).uniform(0.5, 1, old.shape)
                at_zero = share * (largest(comm, old) or 1.0)
                values_of(item)[...] = np.where(old == 0, at_zero, old * (1 - share))
            yield
        finally:
            for item, old in saved:
                values_of(item)[...] = old
