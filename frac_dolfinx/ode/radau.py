"""The coefficients of the Radau IIA methods (Hairer and Wanner, 1996, section IV.5)."""

import functools

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import roots_jacobi

from ..common.arrays import Floats


class RadauMethod:
    """A Radau IIA method with an even number of stages.

    With the Butcher matrix A and the step size dt, the matrix A⁻¹ / dt takes the place of d/dt. Its
    eigenvalues form complex conjugate pairs, so one complex solve serves two stages.

    Attributes:
        nodes: The times of the stages, as fractions of the step. The last is 1.
        knots: 0, followed by the nodes.
        integration: The Butcher matrix A.
        differentiation: The inverse of A.
        eigenvalues: One of each conjugate pair of eigenvalues of A⁻¹, the smallest first.
        to_modes: Maps values at the stages to their coefficients on the eigenvectors.
        from_modes: The real part of `from_modes @ coefficients` gives the values again.
        to_series: Maps values at the knots to the Chebyshev coefficients of their interpolant.
        stages_to_series: Does the same for values at the nodes alone.
        to_start: The weights that extrapolate values at the nodes to the start of the step.
    """

    def __init__(self, stages: int) -> None:
        self.nodes = np.append((roots_jacobi(stages - 1, 1, 0)[0] + 1) / 2, 1.0)
        self.knots = np.append(0.0, self.nodes)
        self.to_series = np.linalg.inv(_chebyshev_values(self.knots, stages))
        self.stages_to_series = np.linalg.inv(_chebyshev_values(self.nodes, stages - 1))
        self.to_start = (_chebyshev_values(np.zeros(1), stages - 1) @ self.stages_to_series)[0]
        self.differentiation = self.slopes(self.nodes)[:, 1:]
        self.integration = np.linalg.inv(self.differentiation)
        eigenvalues, vectors = np.linalg.eig(self.differentiation)
        upper = [k for k in np.argsort(np.abs(eigenvalues)) if eigenvalues[k].imag > 0]
        self.eigenvalues = eigenvalues[upper]
        self.to_modes, self.from_modes = np.linalg.inv(vectors)[upper], 2 * vectors[:, upper]

    def weights(self, fractions: Floats) -> Floats:
        """Return, for each fraction of a step, the weights that interpolate from the knots."""
        return _chebyshev_values(fractions, len(self.nodes)) @ self.to_series

    def slopes(self, fractions: Floats) -> Floats:
        """Return the derivatives of `weights` by the fraction."""
        series = 2 * chebyshev.chebder(self.to_series)
        return _chebyshev_values(fractions, len(self.nodes) - 1) @ series

    def powers(self, orders: Floats) -> Floats:
        """Return A^(-a) for each of the orders a, along two further axes."""
        scaled = self.from_modes * self.eigenvalues ** orders[..., None, None]
        matrices = (scaled @ self.to_modes).real
        # The eigenvectors are ill-conditioned, so take the most common power without them.
        matrices[orders == 1] = self.differentiation
        return matrices


@functools.cache
def radau_method(stages: int) -> RadauMethod:
    """Return the method with this even number of stages."""
    return RadauMethod(stages)


def _chebyshev_values(fractions: Floats, degree: int) -> Floats:
    return np.cos(np.arccos((2 * fractions - 1).clip(-1, 1))[..., None] * np.arange(degree + 1))
