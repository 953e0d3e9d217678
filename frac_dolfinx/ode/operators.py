"""Fractional derivatives and integrals at the stages of a Radau step.

For 0 ≤ a < 1, the kernel of D^a is a sum of exponentials. So D^a x = Σ w_j m_j, where each mode m_j
solves m_j' = -λ_j m_j + x'. Applying the Radau method to the modes too gives Runge-Kutta
convolution quadrature (Lubich and Ostermann, 1993; Guglielmi and Hairer, 2025). Any other order is
such a derivative of the velocity or of a time integral.
"""

import math

import numpy as np
from scipy.special import exprel

from ..common.arrays import Floats
from .radau import RadauMethod

_FASTEST_RATE = 1e3
"""The largest rate λ is at least this number, divided by the step size and the accuracy."""


class TimeOperators:
    """Some time operators on a vector y, with the past that they need.

    The stored variables are numbered by their level: 0 is y, 1 is its velocity, and -1 and -2 are
    its first and second time integrals.

    Args:
        method: The Radau method.
        orders: A row for each operator, with one order for all entries of y or one for each. An
            order lies in [-2, 2], is negative for an integral, and is not 0.
        value: The initial value of y.
        velocity: The initial time derivative of y.
        duration: The length of the whole run.
        accuracy: The relative accuracy of the sum of exponentials.
    """

    def __init__(
        self,
        method: RadauMethod,
        orders: Floats,
        value: Floats,
        velocity: Floats,
        duration: float,
        accuracy: float,
    ) -> None:
        self._method, self._orders, self._accuracy = method, orders, accuracy
        levels = np.where(orders > 0, np.ceil(orders) - 1, np.floor(orders))
        self._fractions = orders - levels
        self._masks = {int(level): levels == level for level in np.unique(levels)}
        self._powers, self._fractional_powers = map(method.powers, (orders, self._fractions))
        self._values = {level: np.zeros_like(value) for level in range(min(self._masks), 0)}
        self._values |= {0: value} | ({1: velocity} if 1 in self._masks else {})

        self._has_memory = bool((self._fractions % 1).any())
        self._spacing = math.pi**2 / math.log(10 / accuracy)
        self._slowest = accuracy / duration
        self._modes = {level: np.zeros((1, len(value))) for level in self._masks}
        self._set_rates(int(self._has_memory))
        # Each row holds, for one eigenvalue of the Butcher matrix, the row sums and then the last
        # row of the projection onto its eigenvector.
        self._projections = np.hstack(
            [
                method.from_modes.T * method.to_modes.sum(axis=1)[:, None],
                method.from_modes[-1][:, None] * method.to_modes,
            ]
        )
        self._identity = np.append(np.ones(len(method.nodes)), np.eye(len(method.nodes))[-1])

    @property
    def value(self) -> Floats:
        """The vector y at the end of the last accepted step."""
        return self._values[0]

    def _set_rates(self, count: int) -> None:
        """Use `count` rates that are evenly spaced in ln λ, besides the rate 0."""
        rates = self._slowest * np.exp(self._spacing * np.arange(count))
        a = self._fractions[:, None]
        weights = self._spacing * a * np.sinc(a) * rates[:, None] ** a
        # The rate 0 stands for all rates below the slowest, whose weights form a geometric series.
        of_zero = np.sinc(a) * self._slowest**a / exprel(a * self._spacing)
        weights = np.concatenate([of_zero, weights], axis=1) * (a < 1)
        self._weights = {level: weights * mask[:, None] for level, mask in self._masks.items()}
        self._rates = np.append(0.0, rates)
        for level, modes in self._modes.items():
            # A mode that is far faster than all steps so far equals x' / λ.
            known = len(modes)
            ratios = self._rates[known - 1] / self._rates[known:]
            self._modes[level] = np.vstack([modes, np.outer(ratios, modes[-1])])

    def prepare(self, dt: float) -> None:
        """Set the size of the next step. This may be repeated before `advance`."""
        fastest = _FASTEST_RATE / (self._accuracy * dt)
        if self._has_memory and self._rates[-1] < fastest:
            self._set_rates(2 + math.ceil(math.log(fastest / self._slowest) / self._spacing))
        stages, eigenvalues = len(self._method.nodes), self._method.eigenvalues
        # The stage values of mode j are (I + λ_j dt A)⁻¹ (m_j + the stage increments of x). For a
        # slow mode, split the identity off this matrix, so that the rest keeps its digits.
        scaled_rates = (self._rates * dt)[:, None]
        is_slow = scaled_rates < 1
        factors = np.where(is_slow, -scaled_rates, eigenvalues) / (eigenvalues + scaled_rates)
        resolvents = (factors @ self._projections).real + is_slow * self._identity
        self._decay, self._gain = resolvents[:, :stages], resolvents[:, stages:]

        self._dt, self._matrices = dt, self._powers * (dt**-self._orders)[..., None, None]
        self._known = 0.0
        offsets = self._increments(np.zeros((stages, len(self.value))))
        for level, modes in self._modes.items():
            self._known += self._decay.T @ (self._weights[level] * modes)
            if level:
                scales = (self._masks[level] * dt**-self._fractions)[..., None, None]
                self._known += _applied(scales * self._fractional_powers, offsets[level])

    def _increments(self, increments: Floats) -> dict[int, Floats]:
        """Return the stage increments of all stored variables, given those of y."""
        method, by_level = self._method, {0: increments}
        if 1 in self._values:
            by_level[1] = method.differentiation @ increments / self._dt - self._values[1]
        for level in range(-1, min(self._values) - 1, -1):
            integrand = self._values[level + 1] + by_level[level + 1]
            by_level[level] = self._dt * method.integration @ integrand
        return by_level

    def symbols(self) -> Floats:
        """Return z^a by eigenvalue z of A⁻¹ / dt, by operator and by entry."""
        return (self._method.eigenvalues / self._dt)[:, None, None] ** self._orders

    def __call__(self, increments: Floats) -> Floats:
        """Return the operators' results by operator, stage and entry, for stage increments of y."""
        return self._known + _applied(self._matrices, increments)

    def advance(self, increments: Floats) -> None:
        """Accept the prepared step, with these stage increments of y."""
        for level, change in self._increments(increments).items():
            self._values[level] = self._values[level] + change[-1]
            if level in self._modes:
                self._modes[level] = self._decay[:, -1:] * self._modes[level] + self._gain @ change


def _applied(matrices: Floats, increments: Floats) -> Floats:
    """Multiply the stage values of each entry by that entry's matrix, for each operator."""
    if matrices.shape[1] == 1:
        return matrices[:, 0] @ increments
    return np.einsum("kmij,jm->kim", matrices, increments)
