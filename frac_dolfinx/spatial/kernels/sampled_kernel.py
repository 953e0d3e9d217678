"""Sample and check a radial kernel, from far below the cell size to far beyond the mesh's size."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ..sizes import MeshSizes
from .octaves import OctavePanels

SPHERE_AREA = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}
"""The surface measure of the unit sphere, by dimension."""
FAR_FIELD_DIAMETERS = 4.0
"""The far-field expansions evaluate a kernel at distances up to this many mesh diameters."""
_SAMPLING_MARGIN = 2.0**60
"""A kernel is sampled from the smallest length of the mesh or kernel divided by this factor, up to
the largest length times this factor. Outside that range it is extrapolated as a power law."""
_PANELS_PER_OCTAVE = (32, 64, 128, 256)
"""The resolutions at which a kernel is sampled, tried in turn until one is accurate. Each is a
number of polynomial pieces per doubling of r²; 32 resolve a power law to rounding."""
_TOL_FRACTION = 0.01
"""The fraction of the operator's tolerance `tol` that is allowed for the error of interpolating the
kernel by piecewise polynomials."""
_ROUNDING = 1e-13
"""The lower limit, set by rounding, on the relative tolerance for interpolating a kernel by
piecewise polynomials."""
_KINK_WEIGHT = 0.02
"""A kink inside an interpolation interval makes the kernel's piecewise polynomial discontinuous, by
about this factor times the jump in slope times the interval's width. A kink exactly between two
intervals leaves no discontinuity, so it is counted as an error of that same size."""
_FIT_OCTAVES = 16
"""Before a kernel is extrapolated beyond its samples, power laws are fitted on two adjacent ranges
and must agree. Each range spans this many doublings of r²."""
_NEGLIGIBLE = 1e-17
"""The tail of a kernel's integral is ignored if its relative size is below this."""


class KernelDefinition(NamedTuple):
    """A radial kernel as the user gave it, before sampling.

    Attributes:
        function: Maps an array of distances to the kernel's values.
        name: The kernel's name in error messages.
        horizon: The distance beyond which the kernel is zero.
        scale: A length on which the kernel is known to vary, such as 1 / tempering. Sampling covers
            this length even if it is far from the mesh's lengths.
    """

    function: Callable[[Floats], Floats]
    name: str
    horizon: float = math.inf
    scale: float | None = None

    def sample(self, r: Floats) -> Floats:
        """Return the kernel at the distances r, including any NaN or infinity.

        Raises:
            ValueError: The function fails, or does not return real numbers of the right shape.
        """
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                result = np.asarray(self.function(r.flatten()))
        except Exception as error:
            raise ValueError(
                f"{self.name} fails on an array of distances from {r.min():.3g} to {r.max():.3g}: "
                f"{error!r}. It must take any positive ones; np.vectorize helps a scalar function."
            ) from error
        if result.dtype.kind not in "fiub" or result.shape not in ((), (r.size,)):
            raise ValueError(
                f"{self.name} must map an array of distances to real numbers of the same shape, "
                f"but gives {result.dtype} of shape {result.shape} for {(r.size,)}."
            )
        return np.broadcast_to(result, r.size).astype(float).reshape(r.shape)


class KernelMoments(NamedTuple):
    """Integrals of a radial kernel k over space, for each sampled distance r.

    Attributes:
        inside: ∫ |z|² k(|z|) dz over |z| < r.
        outside: ∫ k(|z|) dz over |z| > r.
    """

    inside: Floats
    outside: Floats


class SampledKernel:
    """A radial kernel, sampled at Gauss nodes on a graded grid of intervals (panels) in distance.

    Distances are in units of `sizes.length`, which is about the mesh's extent.

    Attributes:
        octaves: The panels.
        values: The kernel at the panels' nodes, divided by `factor`.
        factor: The normalisation that makes the estimated Fourier symbol, `envelope`, equal to 1 at
            the smallest radius of a basis function's support.
        horizon: The horizon, or infinity if it exceeds every distance that assembly evaluates.
        moments: The normalised kernel's integrals inside and outside the sphere of each node's
            radius; see `KernelMoments`.
        allowed_error: The relative quadrature error in a matrix entry that keeps a smooth solution
            within the tolerance.

    Args:
        dim: The dimension of the space over which the kernel is integrated.
    """

    def __init__(self, kernel: KernelDefinition, sizes: MeshSizes, dim: int, tol: float) -> None:
        self.dim, self.sizes, self._tol, self._kernel = dim, sizes, tol, kernel
        self._scaled_horizon, self._accepted_error = (
            kernel.horizon / sizes.length,
            max(_TOL_FRACTION * tol, _ROUNDING),
        )
        self.horizon = (
            self._scaled_horizon
            if self._scaled_horizon < FAR_FIELD_DIAMETERS * sizes.diameter
            else math.inf
        )
        error = math.inf
        for count in _PANELS_PER_OCTAVE:
            self._sample(count)
            errors, previous_error = self._mismatches(), error
            error, self.allowed_error = (
                errors.sum(),
                max(self._accepted_error / self.amplification(sizes.min_radius), _ROUNDING),
            )
            # Stop when the kernel's interpolation error meets the target `allowed_error`. Also stop
            # if it meets the looser `_accepted_error` and doubling the number of panels did not
            # halve it, because it is then noise in the kernel's values.
            if error <= self.allowed_error or previous_error / 2 < error <= self._accepted_error:
                break
        if error > self._accepted_error:
            raise self._too_rough(self.octaves.edges[errors.argmax() + 1])

    def _too_rough(self, r: float) -> ValueError:
        """Return the error to raise for a kernel that polynomials cannot resolve at distance r."""
        remedy = (
            "If it ends there, pass that distance as the horizon. Write a kernel in pieces as a "
            "sum of operators with several horizons, interpolate measured values with a cubic "
            "spline, and compute in double precision."
        )
        if r > 0.99 * self._scaled_horizon:
            remedy = "It must be smooth up to its horizon: shorten that, or raise tol."
        return ValueError(
            f"{self._kernel.name} jumps, has a kink or is too rough near r = "
            f"{r * self.sizes.length:.3g}, for tol={self._tol:g}. {remedy}"
        )

    def at(self, r: Floats) -> Floats:
        """Return the normalised kernel at any distances, by calling the user's function."""
        values, is_inside = np.zeros_like(r), r < self._scaled_horizon
        values[is_inside] = self._kernel.sample(r[is_inside] * self.sizes.length)
        return np.nan_to_num(values) / self.factor

    def envelope(self, r: Floats | float) -> Floats:
        """Estimate the magnitude of the kernel's Fourier symbol at the wavenumber 1 / r.

        The estimate is ∫ min(|z|² / r², 1) |k(|z|)| dz over all of space, for the normalised kernel
        k in `values`.
        """
        return np.exp(np.interp(np.log(r), *self._envelope))

    def amplification(self, radius: float) -> float:
        """Return the ratio of a smooth solution's relative error to that of the matrix entries.

        The ratio is estimated like a condition number: the Fourier symbol at the wavenumber
        1 / `radius` of a basis function's support, divided by the symbol at the wavenumber of a
        smooth solution.
        """
        sizes = self.sizes
        extent = min(radius * sizes.dofs ** (1 / sizes.dim), sizes.diameter)
        return float(self.envelope(radius) / self.envelope(extent))

    def order_at(self, r: float) -> float:
        """Return the local exponent p with Fourier symbol ∝ |ξ|^p, near the wavenumber 1 / r."""
        return math.log2(self.envelope(r) / self.envelope(2 * r))

    def _sample(self, count: int) -> None:
        sizes, scale = self.sizes, (self._kernel.scale or self.sizes.length) / self.sizes.length
        lower, upper = (
            min(sizes.min_height, self._scaled_horizon, scale) / _SAMPLING_MARGIN,
            max(scale, 1) * _SAMPLING_MARGIN,
        )
        upper = min(upper, max(self._scaled_horizon, FAR_FIELD_DIAMETERS * sizes.diameter))
        self.octaves = OctavePanels(
            lower, upper, self._scaled_horizon if self._scaled_horizon < math.inf else 1.0, count
        )
        r, self._end = self.octaves.r, self.octaves.edge_at(self._scaled_horizon)
        values = np.zeros_like(r)
        values[: self._end] = self._kernel.sample(r[: self._end] * sizes.length)
        surfaces = SPHERE_AREA[self.dim] * r ** (self.dim - 1)
        masses = self._checked_finite(values, surfaces) * surfaces
        if not masses.any():
            raise ValueError(f"{self._kernel.name} is zero at all distances.")
        inside, outside = self._integrate(np.abs(masses))
        envelope = np.log(r[:, 0]), np.log(inside[:, 0] / r[:, 0] ** 2 + outside[:, 0] + 1e-300)
        self.factor = math.exp(np.interp(math.log(sizes.min_radius), *envelope))
        self._envelope = envelope[0], envelope[1] - math.log(self.factor)
        if (masses < 0).any():
            inside, outside = self._integrate(masses)
        self.values = values / self.factor
        self.moments = KernelMoments(inside / self.factor, outside / self.factor)

    def _checked_finite(self, values: Floats, surfaces: Floats) -> Floats:
        """Return the kernel's values, or raise `ValueError` if they include NaN or infinity.

        `values` are the kernel's samples at the distances `octaves.r`, and `surfaces` the areas of
        the spheres of those radii. If the first non-finite value lies far outside the mesh, where
        the kernel has already decayed, the values from its panel on are set to 0 in place.
        """
        octaves = self.octaves
        for panel, node in np.argwhere(~np.isfinite(values))[:1]:
            value, r = values[panel, node], octaves.r[panel, node]
            values[panel:] = 0.0
            masses = np.abs(values * surfaces) * octaves.weights
            last_octave = masses[max(panel - octaves.panels_per_octave, 0) :].sum()
            beyond_cells = masses[octaves.edge_at(self.sizes.min_radius) :].sum()
            if (
                r < FAR_FIELD_DIAMETERS * self.sizes.diameter
                or last_octave > _NEGLIGIBLE * beyond_cells
            ):
                raise ValueError(
                    f"{self._kernel.name} gives {value} at r = {r * self.sizes.length:.6g}. It "
                    "must be finite at every positive distance below the horizon, and less "
                    f"singular than r^-{self.dim + 2}."
                )
        return values

    def _integrate(self, masses: Floats) -> KernelMoments:
        """Return ∫ |z|² k dz inside and ∫ k dz outside the sphere of each radius r in `octaves.r`.

        `masses` holds the kernel k(r) times the area of that sphere. Both integrals include the
        extrapolated part beyond the sampled distances.
        """
        octaves, name, second_moments = self.octaves, self._kernel.name, masses * self.octaves.r**2
        inside, outside = (
            octaves.integral(second_moments, 0),
            -octaves.integral(masses, len(masses)),
        )
        within = abs(inside[octaves.edge_at(self.sizes.min_radius), 0])
        inside += self._geometric_tail(
            octaves.by_octave(second_moments),
            math.inf,
            within,
            f"{name} is too singular at r = 0. It must grow more slowly than r^-{self.dim + 2}, by "
            "some power of r. Close to that limit, it must be a pure power near 0.",
        )
        far = octaves.edge_at(self.sizes.diameter)
        outside += self._geometric_tail(
            octaves.by_octave(masses)[::-1],
            2 * math.log2(self._scaled_horizon / octaves.edges[-1]),
            abs(outside[far, 0]) + abs(inside[far, 0]) / self.sizes.diameter**2,
            f"{name} does not decay. It must fall faster than r^-{self.dim}, by some power of r, "
            "or have a horizon.",
        )
        return KernelMoments(inside, outside)

    def _geometric_tail(self, terms: Floats, count: float, reference: float, message: str) -> float:
        """Return the part of a kernel's integral that lies beyond the sampled distances.

        `terms` are the integrals over successive octaves of r², starting at the end of the sampled
        range and moving into it. They are continued past that end as a geometric series of `count`
        terms. The extrapolation error is measured relative to `reference` plus the result. If the
        series is not geometric and decaying, `ValueError(message)` is raised.
        """
        if count <= 0 or abs(terms[0]) <= _NEGLIGIBLE * reference:
            return 0.0
        with np.errstate(all="ignore"):
            logs = (
                np.log(terms[[0, _FIT_OCTAVES]] / terms[[_FIT_OCTAVES, 2 * _FIT_OCTAVES]])
                / _FIT_OCTAVES
            )
            sums = terms[0] * np.expm1(count * logs) / -np.expm1(-logs)
        if not (
            (logs < 0).all() and np.ptp(sums) <= self._accepted_error * (reference + abs(sums[0]))
        ):
            raise ValueError(message)
        return float(sums[0])

    def _mismatches(self) -> Floats:
        """Estimate the error of the kernel's piecewise polynomial interpolant at each panel edge.

        The estimate is the interpolant's jump in value and slope across the edge, weighted to give
        the relative effect on the operator.
        """
        octaves, sizes, end = self.octaves, self.sizes, self._end
        starts, ends = octaves.at_ends(self.values[:end]).T
        r, last = octaves.edges[1 : end + 1], ends[-1:]
        if r[-1] == self._scaled_horizon:
            last = self._kernel.sample(np.nextafter(r[-1:] * sizes.length, 0)) / self.factor
        jumps = np.abs(np.nan_to_num(np.append(starts[1:], last)) - ends)
        jumps[:-1] += _KINK_WEIGHT * np.abs(octaves.derivative_jumps(self.values[:end]))
        shells = SPHERE_AREA[self.dim] * r ** (self.dim - 1) * np.diff(octaves.edges[: end + 1])
        weights = shells * np.minimum(r / sizes.min_radius, 1) ** 2
        return jumps * weights / self.envelope(r.clip(sizes.min_radius, sizes.diameter))
