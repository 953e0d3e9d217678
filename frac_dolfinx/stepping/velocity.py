"""The velocity u_t: its initial value, and the `Function` that holds it after each step."""

from collections.abc import Callable

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats
from ..spaces.dofs import assign, check_function, interpolate, owned

type InitialVelocity = fem.Function | Callable[[Floats], Floats] | None


class Velocity:
    """Holds u_t in a separate `Function`, so that the user's initial velocity stays unchanged."""

    def __init__(self, V: fem.FunctionSpace, initial: InitialVelocity) -> None:
        self.function = fem.Function(V, name="velocity")
        self.values = owned(self.function)
        self._initial: fem.Function | None = None
        if callable(initial) and not hasattr(initial, "ufl_shape"):
            if V.ufl_element().is_mixed:
                raise TypeError(
                    "In a mixed space, velocity must be a Function: interpolate each of its parts."
                )
            interpolate(self.function, initial)
        elif initial is not None:
            check_function("velocity", initial, V)
            self._initial = initial
            assign(self.function, owned(initial))
        self._copied = self._start = self.values.copy()

    def initial(self, has_run: bool = False) -> Floats:
        """Return the initial velocity at the owned dofs.

        Dofs that the user has changed in the `Function` passed as `velocity`, since it was last
        copied, take their new values. If `has_run`, the other dofs get the value that the last run
        started from.
        """
        values = self._start if has_run else self.values
        given = self._copied if self._initial is None else owned(self._initial)
        return np.where(given != self._copied, given, values)

    def at_start(self) -> Floats:
        """Set and return a new run's initial velocity, with any changes the user has made to it."""
        self._start = self.initial()
        if self._initial is not None:
            assign(self.function, self._start)
            self._copied = owned(self._initial).copy()
        return self.values
