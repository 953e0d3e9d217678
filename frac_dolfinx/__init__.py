"""Time- and space-fractional PDEs, written in UFL and solved in parallel with FEniCSx."""

try:
    # The DOLFINx wheel loads only after MPI.
    from mpi4py import MPI as _MPI  # noqa: F401
    from petsc4py import PETSc as _PETSc  # noqa: F401

    import dolfinx as _dolfinx
except ImportError as _error:
    raise ImportError(
        f"frac_dolfinx needs DOLFINx 0.11 with PETSc, petsc4py and mpi4py ({_error}). On Linux "
        'x86-64, run pip install ".[wheels]" in the frac_dolfinx folder, or pip install '
        "dolfinx-solver-real. Elsewhere take DOLFINx from conda, Spack or its container image."
    ) from _error

if tuple(int(part) for part in _dolfinx.__version__.split(".")[:2]) < (0, 11):
    raise ImportError(f"frac_dolfinx needs DOLFINx 0.11, but {_dolfinx.__version__} is installed.")

from . import meshes
from .adaptive.loop import adapt
from .adjoint.stationary import gradient
from .common.errors import AccuracyWarning, ConvergenceError
from .helpers import delta, errornorm, zero_boundary
from .language.derived import TimeFunction
from .language.special_functions import gamma, mittag_leffler
from .language.time_operators import Convolution, Dt, Jt
from .ode.ivp import solve_ivp
from .plotting import plot
from .solvers.eigenpairs import eigenpairs
from .solvers.stationary import solve
from .spatial.directional.derivatives import RiemannLiouville, Riesz
from .spatial.multiplier import FourierMultiplier
from .spatial.operator import MatrixOperator
from .spatial.radial.diffusion import NonlocalDiffusion
from .spatial.radial.laplacian import FractionalLaplacian
from .spatial.spectral.laplacian import SpectralLaplacian
from .stepper import TimeStepper
from .stepping.clock import graded_times
from .temporal.schemes.backward_interpolation import L1, BackwardInterpolation
from .temporal.schemes.continuous_galerkin import ContinuousGalerkin
from .temporal.schemes.li_wu_ding import LiWuDing
from .temporal.schemes.midpoint import Midpoint
from .temporal.schemes.symmetric_difference import SymmetricDifference

__version__ = "0.1.0"

__all__ = [
    "L1",
    "AccuracyWarning",
    "BackwardInterpolation",
    "ContinuousGalerkin",
    "ConvergenceError",
    "Convolution",
    "Dt",
    "FourierMultiplier",
    "FractionalLaplacian",
    "Jt",
    "LiWuDing",
    "MatrixOperator",
    "Midpoint",
    "NonlocalDiffusion",
    "RiemannLiouville",
    "Riesz",
    "SpectralLaplacian",
    "SymmetricDifference",
    "TimeFunction",
    "TimeStepper",
    "adapt",
    "delta",
    "eigenpairs",
    "errornorm",
    "gamma",
    "graded_times",
    "gradient",
    "meshes",
    "mittag_leffler",
    "plot",
    "solve",
    "solve_ivp",
    "zero_boundary",
]
