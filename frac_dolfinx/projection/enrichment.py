"""Choose new basis vectors from the residual of the Laplace-transformed equation.

In the Laplace domain, the equation is K(z) x = b(z), where K(z) is a weighted sum of the matrices.
Each new vector is K(σ)⁻¹ r, where σ is a real shift, and r is the residual of the projected
solution at a complex frequency z near σ. For K(z) = z^a M + L, this gives the rational Krylov space
with the poles σ^a. For more matrices it is the nonlinear Arnoldi method (Voss, 2004).

Once the frequencies near σ are resolved, r is little more than rounding. The space is then
continued by Arnoldi's recurrence K(σ)⁻¹ K'(σ) q, which reaches all other frequencies in time.
"""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

from ..common.arrays import Floats
from ..common.errors import ConvergenceError
from ..common.interrupts import handle_deferred_signals
from ..common.scalars import IS_COMPLEX
from ..ode.system import Request
from ..solvers.system import System
from .basis import Basis
from .full import FullEquation

_SHIFT_TIMES_TIME = (5.0, 20.0)
"""The solution at the time t after a jump is best served by the shift γ / t. These are the values
of γ for diffusion, up to order 1, and for waves, from order 1.5 on."""
_ORDER_OF_ADVECTION = 0.5
"""In the choice of γ, a nonsymmetric matrix counts like this increase of the order in time."""
_DECADES_PER_SHIFT = 2.2
"""One shift serves this many decades of t^a, where a is the spread of the orders."""
_MAX_SHIFTS = 5
"""The limit on the number of shifts, each of which costs a new preconditioner in every round."""
_FREQUENCIES = np.array([-1.0, -0.3, 0.4, 1.1])
"""The residual is taken at the worst of the frequencies z with these values of log₁₀ |z / σ|^a."""
_FREQUENCY_ANGLE = 1.4
"""The argument of the frequencies z. Near the imaginary axis, the projection converges slowest."""
_NEGLIGIBLE = 0.01
"""A correction below this fraction of the tolerance shows that its frequencies are resolved."""
_FAR_OFF = 1e3
"""A correction above this multiple of the tolerance shows that the basis is far from complete."""
_SOLVE_SHARE = 0.03
"""An iterative solve for a new vector has this fraction of `rtol` as its tolerance. Looser solves
leave an error that falls so slowly that the comparison of two bases overlooks it."""


@dataclass
class _Source:
    """One cause of the solution, with its Laplace transform multiplied by z.

    Attributes:
        load_factors: The factor on each load vector.
        boundary_values: The coordinates on the lifts.
        has_initial_values: Whether the initial value and the velocity belong to this source.
        newest: The coordinates of what the last solve for this source has added to the basis.
        resolved_shifts: The shifts near which the basis resolves this source.
    """

    load_factors: Floats
    boundary_values: Floats
    has_initial_values: bool = False
    newest: Floats = field(default_factory=lambda: np.zeros(0))
    resolved_shifts: set[float] = field(default_factory=set)


class Enrichment:
    """Grows a basis, for the times that a run is asked for.

    The first source of the solution is its initial state, together with all constant data. Each
    load or Dirichlet value that moves in time is a source of its own.

    Attributes:
        shifts: The shifts σ, in the order in which the next round uses them.
        is_far_off: Whether the last corrections were so large that more are sure to be needed.
    """

    def __init__(
        self, system: System, equation: FullEquation, basis: Basis, request: Request
    ) -> None:
        self._linear, self._fields = system.linear, system.fields
        self._equation, self._basis, self._rtol = equation, basis, request.rtol
        self.shifts, self._solves = _shifts(request, equation, self._linear.is_symmetric), 0
        self.is_far_off = False
        no_load, no_lift = np.zeros(len(equation.loads)), np.zeros(basis.lifts)
        moving_loads = np.eye(len(no_load))[equation.is_moving_load]
        self._sources = [
            _Source(equation.constant_load_factors, equation.lift_states[2], True),
            *(_Source(factors, no_lift) for factors in moving_loads),
            *(_Source(no_load, values) for values in np.eye(basis.lifts)[: equation.moving_lifts]),
        ]

    def grow(self, count: int) -> None:
        """Make `count` solves for each shift and source, and add their results. Collective."""
        for shift in self.shifts:
            self._linear.set_weights(self._equation.table @ shift**self._equation.orders)
            for _ in range(count):
                self.is_far_off = False
                for source in self._sources:
                    is_resolved = shift in source.resolved_shifts
                    (self._continue if is_resolved else self._correct)(shift, source)
                handle_deferred_signals(self._fields.comm)
        # The next round starts with the shift whose preconditioner exists already.
        self.shifts.reverse()

    def _correct(self, shift: float, source: _Source) -> None:
        """Add the correction for one source, at the frequency where its residual is largest."""
        basis, equation = self._basis, self._equation
        magnitudes = shift * 10 ** (_FREQUENCIES / equation.spread)
        frequencies = (magnitudes * cmath.rect(1, _FREQUENCY_ANGLE)).tolist()
        solutions, terms = zip(*(self._projected(source, z) for z in frequencies), strict=True)
        # Mix the residuals at z and at conj(z), with a phase that keeps turning. For a real
        # equation that is the real part of either, so its basis stays real.
        phase = cmath.rect(1, self._solves)
        mixed = phase * np.array(terms)
        if IS_COMPLEX:
            mirrored = [self._projected(source, z.conjugate())[1] for z in frequencies]
            mixed = (mixed + np.array(mirrored) / phase) / 2
        residuals = basis.combination_of_images(mixed if IS_COMPLEX else mixed.real)
        residuals += phase.real * source.load_factors @ equation.loads
        sizes = self._fields.maxima_of_rows(residuals)
        if not sizes.any():
            return
        worst = (sizes / sizes.max(axis=0, initial=1e-300)).sum(axis=1).argmax()
        correction = self._solve(residuals[worst])
        changes, sizes = self._fields.maxima(
            correction, (solutions[worst] if IS_COMPLEX else solutions[worst].real) @ basis.vectors
        )
        self.is_far_off |= bool((changes > _FAR_OFF * self._rtol * sizes).any())
        if (changes <= _NEGLIGIBLE * self._rtol * sizes).all():
            source.resolved_shifts.add(shift)
        self._include(correction, source)

    def _continue(self, shift: float, source: _Source) -> None:
        """Add the next vector of Arnoldi's recurrence for one source."""
        basis, orders = self._basis, self._equation.orders
        newest = np.pad(source.newest, (0, basis.size - len(source.newest)))
        terms = np.outer(self._equation.table @ (orders * shift**orders), newest)
        if newest.any():
            self._include(self._solve(basis.combination_of_images(terms[None])[0]), source)

    def _include(self, x: Floats, source: _Source) -> None:
        if (added := self._basis.include(x)).any():
            source.newest = added / np.abs(added).max()

    def _projected(self, source: _Source, frequency: complex) -> tuple[Floats, Floats]:
        """Return the coordinates of the projected solution at a frequency.

        Also return, for each matrix, the coordinates of the vector that it multiplies in F.
        """
        equation, basis, first = self._equation, self._basis, self._basis.lifts
        symbols = equation.table * frequency**equation.orders
        # The transform of D^a u is z^a (û - u₀ / z - v₀ / z²), with v₀ only if a > 1.
        known = np.zeros((len(symbols), basis.size), complex)
        for power, initial in enumerate(basis.initial if source.has_initial_values else ()):
            known -= np.outer(symbols @ (equation.orders > power) / frequency**power, initial)
        weights, coordinates = symbols.sum(axis=1), np.zeros(basis.size, complex)
        coordinates[:first] = source.boundary_values
        matrix = np.einsum("b,bij->ij", weights, basis.matrices)
        load = np.einsum("bij,bj->i", basis.matrices, known) + source.load_factors @ basis.loads
        load += matrix @ coordinates
        try:
            coordinates[first:] = np.linalg.solve(matrix[first:, first:], -load[first:])
        except np.linalg.LinAlgError:
            raise ConvergenceError("The projected matrix is singular.") from None
        return coordinates, np.outer(weights, coordinates) + known

    def _solve(self, load: Floats) -> Floats:
        self._solves += 1
        if self._solves > 1:
            return self._linear.estimate(load, _SOLVE_SHARE * self._rtol)
        # Only a checked solve reveals a singular matrix, which is left to ordinary stepping.
        x = self._linear.solve(load)
        if self._linear.is_singular or self._linear.null_space:
            raise ConvergenceError("The matrix is singular.")
        return x


def _shifts(request: Request, equation: FullEquation, is_symmetric: bool) -> list[float]:
    """Return the shifts that serve the times from the start or a breakpoint to the outputs."""
    starts = np.array([segment.start for segment in request.segments()])
    shortest = float((request.outputs - starts[starts.searchsorted(request.outputs) - 1]).min())
    ratio = (request.end - request.start) / shortest
    count = math.ceil(equation.spread * math.log10(ratio) / _DECADES_PER_SHIFT)
    count = min(max(count, 1), _MAX_SHIFTS)
    order = equation.orders.max() + (0.0 if is_symmetric else _ORDER_OF_ADVECTION)
    gamma = math.exp(np.interp(order, (1, 1.5), np.log(_SHIFT_TIMES_TIME)))
    return [gamma / shortest / ratio ** ((k + 0.5) / count) for k in range(count)]
