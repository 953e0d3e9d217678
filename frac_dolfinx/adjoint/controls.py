"""The controls (the parameters by which the objective J is differentiated) and their gradients."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

import ufl
from dolfinx import fem, la

from ..common.arrays import Floats
from ..common.errors import ConvergenceError
from ..common.parallel import largest, on_any_rank, reduce_sum
from ..common.scalars import refuse_if_complex
from ..compat import share_vector
from ..language.derived import formulas_in
from ..language.operands import component_of
from ..language.types import Data, Expr
from ..spaces.dofs import assign, check_function, owned, values_of

type Gradient = fem.Function | Floats

_PERTURBATION = 1e-4
"""The relative perturbation of the controls and of u that reveals whether an input that is not
differentiated, such as a Dirichlet value, depends on them. It is far above rounding error, yet too
small to take a value out of its valid range."""


def shares_values(item: object, other: object) -> bool:
    """Return whether two objects are identical, or share a vector as u and u.sub(i) do."""
    if isinstance(item, fem.Function) and isinstance(other, fem.Function):
        return share_vector(item, other)
    return item is other


def checked_controls(controls: Iterable[Data], u: fem.Function) -> list[Data]:
    """Return the controls as a list, after checking their types and their mesh."""
    refuse_if_complex("Gradients work", "Use finite differences, or the real build.")
    if isinstance(controls, ufl.core.expr.Expr) or not isinstance(controls, Iterable):
        raise TypeError("controls must be a list, such as [order, diffusivity], even for one.")
    items = list(controls)
    for item in items:
        if isinstance(item, fem.Function):
            check_function("A control", item)
        elif formulas_in([item]):
            raise TypeError("A TimeFunction cannot be a control. Multiply it by a Constant.")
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
    """Accumulates the gradient of the objective J with respect to each control.

    Each MPI rank holds only partial sums, until the method `gradients` adds them up.

    Attributes:
        function_sums: The partial gradient for each `Function`, on its owned and ghost dofs.
        constant_offsets: The index in `constant_sums` of each `Constant`'s first component.
        constant_sums: The partial gradients for the components of all `Constant`s.

    Args:
        items: The `Constant`s and `Function`s that are the controls.
        starts: The `Function`s for u and its initial velocity. Either may be a control, and then
            stands for the initial value.
    """

    def __init__(self, items: list[Data], starts: Iterable[fem.Function] = ()) -> None:
        self.items, self._starts = items, list(starts)
        self.function_sums: dict[fem.Function, la.Vector] = {}
        self.constant_offsets: dict[fem.Constant, int] = {}
        count = 0
        for item in items:
            if isinstance(item, fem.Function) and self.find(item) is None:
                self.function_sums[item] = fem.create_vector(item.function_space)
            elif isinstance(item, fem.Constant) and item not in self.constant_offsets:
                self.constant_offsets[item], count = count, count + item.value.size
        self.constant_sums = np.zeros(count)

    def find(self, item: object) -> Data | None:
        """Return the control that shares its values with `item`, or None."""
        known = (*self.function_sums, *self.constant_offsets)
        return next((control for control in known if shares_values(control, item)), None)

    def substituted_into[E](self, form: E, copies: Mapping[Data, Data] | None = None) -> E:
        """Return `form` in terms of the controls themselves, so that UFL can differentiate by them.

        A subfunction such as `control.sub(i)` is replaced by that component of the control, and a
        copy of a control by the original. `copies` maps each original to its copy.
        """
        originals = {copy: item for item, copy in (copies or {}).items()}
        mapping: dict[Expr, Expr] = {}
        for terminal in (*form.coefficients(), *form.constants()):  # type: ignore[attr-defined]
            item = originals.get(terminal, terminal)
            if (control := self.find(item)) is not None and terminal is not control:
                mapping[terminal] = item if item is control else component_of(control, item)
        return ufl.replace(form, mapping)

    def require_among(self, data: Iterable[Data]) -> None:
        """Raise `ValueError` unless each control is an initial value or an item of `data`."""
        used = [*data, *self._starts]
        sources = [source for formula in formulas_in(used) for source in formula.sources]
        for number, control in enumerate(self.items):
            if any(control is source for source in sources):
                raise ValueError(
                    f"Control {number} appears inside mittag_leffler, which has no gradient."
                )
            if not any(shares_values(control, item) for item in used):
                raise ValueError(
                    f"Control {number} appears in neither F nor J. A number copied from a control, "
                    "as by float(), has no gradient. For the initial "
                    "value, the control is u itself."
                )

    def add(self, item: fem.Function, values: Floats) -> None:
        """Add `values` to the gradient at the owned dofs of `item`, if `item` is a control."""
        if (control := self.find(item)) is not None:
            self.function_sums[control].array[: len(values)] += values

    def clear(self) -> None:
        """Reset the accumulated gradients of all controls to zero."""
        for total in (
            self.constant_sums,
            *(vector.array for vector in self.function_sums.values()),
        ):
            total.fill(0.0)

    def gradients(self, u: fem.Function) -> list[Gradient]:
        """Sum over the ranks, and return the gradient with respect to each control. Collective."""
        comm = u.function_space.mesh.comm
        for vector in self.function_sums.values():
            vector.scatter_reverse(la.InsertMode.add)
        totals, gradients = reduce_sum(comm, self.constant_sums), []
        for number, item in enumerate(self.items):
            if isinstance(item, fem.Function):
                values = self.function_sums[self.find(item)].array[: len(owned(item))]
                assign(gradient := fem.Function(item.function_space), values)
            else:
                values = totals[self.constant_offsets[item] :][: item.value.size]
                gradient = values.reshape(item.value.shape).copy()[()]
            if on_any_rank(comm, not np.isfinite(values).all()):
                raise ConvergenceError(f"The gradient by control {number} is NaN or infinite.")
            gradients.append(gradient)
        return gradients

    @contextlib.contextmanager
    def perturbed(self, u: fem.Function, *others: fem.Function) -> Iterator[None]:
        """Temporarily perturb the values of the controls, of u and of `others`. Collective."""
        comm = u.function_space.mesh.comm
        saved = [(item, values_of(item).copy()) for item in (*self.items, u, *others)]
        try:
            for seed, (item, old) in enumerate(saved):
                fraction = _PERTURBATION * np.random.default_rng(seed).uniform(0.5, 1, old.shape)
                at_zero = fraction * (largest(comm, old) or 1.0)
                values_of(item)[...] = np.where(old == 0, at_zero, old * (1 - fraction))
            yield
        finally:
            for item, old in saved:
                values_of(item)[...] = old
