"""The projected equation, as a small dense system for the Radau integrator."""

from collections.abc import Callable

import numpy as np

from ..common.arrays import Floats
from ..common.interrupts import handle_deferred_signals
from ..common.scalars import from_real_parts, real_matrix, real_parts
from ..ode.system import DenseSystem
from ..solvers.system import System
from .basis import Basis
from .full import FullEquation

type SafeFraction = Callable[[float, float], float]
"""Maps the start and the size of a step to the fraction of it that skips no pulse in the data."""


class ReducedSystem(DenseSystem):
    """The Galerkin projection of a linear equation. Its unknown holds the coordinates of u.

    A complex coordinate is stored as its real and its imaginary part.
    The coordinates on the lifts are prescribed by algebraic equations. Building the system is
    collective, and no method of it communicates.

    Args:
        system: The fields and their scaling.
        equation: The equation on all dofs.
        basis: The basis, which may grow later without changing this system.
        gains: The magnitude of each time operator on the time scale of the run.
        safe_fraction: Keeps the steps from skipping pulses.
    """

    is_linear = True

    def __init__(
        self,
        system: System,
        equation: FullEquation,
        basis: Basis,
        gains: Floats,
        safe_fraction: SafeFraction,
    ) -> None:
        self._equation, self._safe_fraction, self._comm = (
            equation,
            safe_fraction,
            system.fields.comm,
        )
        matrices = np.tensordot(equation.table.T, basis.matrices, 1)
        is_value, lifts = equation.orders == 0, np.arange(basis.lifts)
        self.orders, self.matrices = (
            equation.orders[~is_value, None],
            real_matrix(matrices[~is_value]),
        )
        self._jacobian, self._loads = -matrices[is_value].sum(axis=0), basis.loads.copy()
        self._jacobian[lifts, lifts] = -1.0
        self.value, self.velocity = real_parts(basis.initial)
        # Above order 1, a jump would put a delta function into the velocity.
        self.may_jump = bool(self.orders.max() <= 1)

        rows, labels = basis.probes()
        # Give each field a row of zeros, since it may have no other.
        fields = np.arange(len(system.fields))
        rows, labels = np.pad(rows, [(0, len(fields)), (0, 0)]), np.append(labels, fields)
        by_field = np.argsort(labels)
        self._probes, self._first_probes = rows[by_field].T, labels[by_field].searchsorted(fields)
        self._scaling = system.linear.scaling
        self._terms = list(zip(np.abs(equation.table) @ gains, equation.blocks, strict=True))
        self._scaling.measure_couplings(equation.blocks)

    def rate(self, times: Floats, values: Floats) -> Floats:
        """Return minus the terms without a time operator, and for each lift d(t) - y."""
        factors, boundary_values = self._equation.data(times)
        rates = from_real_parts(values) @ self._jacobian.T - factors @ self._loads
        rates[:, : boundary_values.shape[1]] += boundary_values
        return real_parts(rates)

    def jacobian(self, time: float, value: Floats, sizes: Floats) -> Floats:
        """Return the constant derivative of `rate`."""
        return real_matrix(self._jacobian)

    def magnitudes(self, rows: Floats) -> Floats:
        """Estimate the maximum norm of each field of u, for rows of coordinates."""
        return np.maximum.reduceat(
            np.abs(from_real_parts(rows) @ self._probes), self._first_probes, axis=1
        )

    def reference_sizes(self, sizes: Floats) -> Floats:
        """Raise the sizes of the components of a vector field that nearly vanish."""
        raised = self._scaling.with_coupled_components(np.atleast_2d(sizes), lambda: self._terms)
        return raised.reshape(sizes.shape)

    def safe_fraction(self, time: float, dt: float) -> float:
        """Return the fraction of a step from `time` that skips no pulse in the data."""
        return self._safe_fraction(time, dt)

    def after_attempt(self) -> None:
        """Handle waiting signals. On several ranks they wait for the end of the pass."""
        if self._comm.size == 1:
            handle_deferred_signals(self._comm)
