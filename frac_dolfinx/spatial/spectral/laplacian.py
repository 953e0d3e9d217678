"""The spectral fractional Laplacian, by rational approximation."""

import math
import warnings
from collections.abc import Iterable

from dolfinx import fem

from ...common import profiling
from ...common.arrays import Floats, Mask
from ...common.errors import AccuracyWarning, number_in
from ...common.parallel import on_any_rank
from ...common.threads import one_blas_thread
from ...language.types import Expr, LocalBase
from ...linalg.matrices import shell
from ...spaces.dofs import boundary_dofs, check_space, checked_conditions, constrained_mask
from ..geometry import check_lagrange
from ..operator import Power, Traits
from ..parametric import ParametricOperator, Rules
from .elliptic import Coefficient, EllipticOperator
from .power import RationalPower

_MAX_DECADES = 33
"""For powers s > 2, a warning is issued if log10((λ_max / λ_min)^s / tol) exceeds this, where λ are
the eigenvalues of the discrete Laplacian. Beyond it, rounding errors that λ^s amplifies in the
highest eigenmodes are so large that rounding them again pollutes the lowest eigenmodes by more than
`tol`."""


class SpectralLaplacian(ParametricOperator):
    r"""The spectral fractional power of the Laplacian, or of another elliptic operator.

    Let :math:`L = -\nabla \cdot (K \nabla) + c`, with Dirichlet conditions on the dofs of `bcs` and
    Neumann conditions on the rest of the boundary. If :math:`L` has the eigenvalues
    :math:`\lambda_j` and the orthonormal eigenfunctions :math:`e_j`, the form of :math:`L^s` is

    .. math:: A(w, v) = \sum_j \lambda_j^s \, (w, e_j) \, (v, e_j).

    If :math:`w` has nonzero Dirichlet values, the operator acts on :math:`w - h`, where :math:`h`
    solves :math:`L h = 0` with those values. No eigenpair is computed: a rational function replaces
    :math:`\lambda^s`, so that a matrix-vector product costs a few sparse solves.

    Args:
        V: A scalar, continuous Lagrange space, of any degree on any type of cell.
        s: The power, a positive number or a `fem.Constant` whose value may change. The operator's
            order is :math:`2s`.
        bcs: The Dirichlet conditions of :math:`L`, by default none. Pass the same conditions to
            the solver.
        tol: The relative error in each :math:`\lambda_j^s`, and so in a solution, from 1e-12 to
            0.1. The default is 1e-5.
        coefficient: The diffusivity :math:`K`, by default 1: a number, a symmetric tensor, or an
            expression of x and known data. It must not be negative, nor change later.
        shift: The reaction coefficient :math:`c`, by default 0: a number, or a scalar expression
            of x and known data. It must not be negative, nor change later.

    Example:
        The lowest eigenvalue of :math:`(-\Delta)^{1/2}` on (0, 1) is :math:`\pi`.

        >>> A = frac.SpectralLaplacian(V, 0.5, bcs=bcs)
        >>> values, _ = frac.eigenpairs(A(u, v), u, 1, bcs=bcs)
        >>> print(f"{values[0]:.2f}")
        3.14
    """

    _ORDER, _MAX_ORDER = "s", math.inf

    def __init__(
        self,
        V: fem.FunctionSpace,
        s: float | Expr,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        tol: float = 1e-5,
        coefficient: Coefficient = 1,
        shift: Coefficient = 0,
    ) -> None:
        check_space(V, "SpectralLaplacian")
        check_lagrange(V, "SpectralLaplacian")
        self._tol = number_in("tol", tol, 1e-12, 0.1, "[]")
        self._fixed = constrained_mask(V, checked_conditions(V, bcs))
        self._elliptic = EllipticOperator(V, coefficient, shift)
        super().__init__(V)
        self._build_for(s=s)

    def _check_varying_order(self) -> None:
        raise ValueError(
            "SpectralLaplacian takes no s that varies in space. FractionalLaplacian does."
        )

    def _checked_order(self, order: float) -> float:
        return number_in("s", order, 0, hint="The operator's order is 2s.")

    def _build(self, rules: Rules, s: float) -> None:
        V, elliptic, tol, fixed = self.V, self._elliptic, self._tol, self._fixed
        self._parameters = {"s": s, **elliptic.parameters, **self._variables}
        with one_blas_thread(), profiling.NONLOCAL_ASSEMBLY:
            power = RationalPower(V, elliptic, s, tol, fixed, rules.setdefault("s", s))
        unit = elliptic.mean_coefficient
        low, high = (math.sqrt(value / unit) for value in power.spectrum)
        if s > 2 and 2 * s * math.log10(high / low) > math.log10(tol) + _MAX_DECADES:
            warnings.warn(
                f"The eigenvalues of {self} span {2 * s * math.log10(high / low):.0f} decades, so "
                f"rounding may leave more than tol={tol:g}. Use a coarser mesh, or split the power "
                "between several fields.",
                AccuracyWarning,
                stacklevel=6,
            )
        if s * power.rounding > tol:
            warnings.warn(
                f"Rounding may leave an error of {min(s * power.rounding, 1):.0e} in the least "
                f"eigenvalue of {self}, above tol={tol:g}. Use a coarser mesh, a lower contrast in "
                "the coefficient, or a shift that is either larger or zero.",
                AccuracyWarning,
                stacklevel=6,
            )
        base = LocalBase(elliptic.matrix * (1 / unit), (low, high), elliptic.mean_shift > 0)
        missing = "was built with Dirichlet conditions there: pass the same bcs to the solver."
        self.define(shell(V, power), Traits(fixed, (Power(2 * s, unit**s),), True, missing, base))

    def check_data(self, unknown: Floats | None = None) -> None:
        """Raise `ValueError` if the coefficient or shift has changed or contains the unknown."""
        if unknown is not None and self._elliptic.shares_memory_with(unknown):
            raise ValueError(
                f"The coefficient and the shift of {self} cannot hold the unknown. Put the "
                "nonlinearity into its arguments, or build it on a copy of u and iterate."
            )
        if self._elliptic.has_changed():
            raise ValueError(
                f"The coefficient or the shift of {self} has changed since it was built. Change it "
                "back, or build a new operator. A factor in front of the operator may change."
            )

    def check_conditions(self, fixed: Mask) -> None:
        """Warn if the solver has Dirichlet conditions where the operator has Neumann ones."""
        dofs = boundary_dofs(self.V.mesh, self.V)
        dofs = dofs[dofs < len(fixed)]
        if on_any_rank(self.V.mesh.comm, (fixed & ~self.traits.fixed)[dofs].any()):
            warnings.warn(
                f"{self} has Neumann conditions where the solver has Dirichlet ones, which is "
                "another operator than the Dirichlet one. Pass it the same bcs if that is meant.",
                stacklevel=6,
            )
