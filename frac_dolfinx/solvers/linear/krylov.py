"""Run a PETSc KSP on NumPy arrays, and create internal KSPs that stand in for the user's KSP."""

from collections.abc import Mapping
from typing import NamedTuple

from petsc4py import PETSc

from ...common.arrays import Floats
from ...linalg.callbacks import Failures
from ...linalg.matrices import ArrayVector
from ...linalg.options import SolverOptions
from ...spaces.dofs import layout
from ...spaces.fields import Fields

Reason = PETSc.KSP.ConvergedReason
OBSERVING_OPTIONS = ("ksp_monitor", "ksp_converged_r", "ksp_view")
"""The name prefixes of the PETSc options that only report on a solve, and do not change it."""


class Solution(NamedTuple):
    """The result of a linear solve, its number of iterations, and PETSc's converged reason."""

    x: Floats
    iterations: int
    reason: int


class ArrayKSP:
    """A KSP whose loads and solutions are arrays, with `width` numbers for each owned dof."""

    def __init__(self, fields: Fields, ksp: PETSc.KSP, width: int = 1) -> None:
        self.ksp = ksp
        self._load, self._x = ArrayVector(fields.V, width), ArrayVector(fields.V, width)

    def solve(self, load: Floats) -> Solution:
        """Call `KSP.solve` once, and return its result without checking convergence or accuracy."""
        ksp = self.ksp
        ksp.solve(self._load.holding(load), self._x.vector)
        return Solution(self._x.values.copy(), ksp.getIterationNumber(), ksp.getConvergedReason())


class _InnerKSP(ArrayKSP):
    """A KSP that calls the monitors of the user's KSP in each of its own iterations."""

    def __init__(
        self, fields: Fields, ksp: PETSc.KSP, users_ksp: PETSc.KSP, failures: Failures
    ) -> None:
        super().__init__(fields, ksp, ksp.getOperators()[0].size[0] // layout(fields.V)[1])
        self._users_ksp, self._failures = users_ksp, failures

    def solve(self, load: Floats) -> Solution:
        # A Python monitor slows every iteration, so set one only once the user has one.
        if self._users_ksp.getMonitor() and not self.ksp.getMonitor():
            self.ksp.setMonitor(_call_monitors, (self._users_ksp, self._failures))
        return super().solve(load)


def _call_monitors(
    inner: PETSc.KSP, iteration: int, norm: float, users_ksp: PETSc.KSP, failures: Failures
) -> None:
    try:
        for monitor, args, kwargs in users_ksp.getMonitor() or ():
            monitor(inner, iteration, norm, *args, **kwargs)
    except BaseException as error:
        failures.keep(error)


class InnerKSPs:
    """Creates KSPs that solve in place of the user's KSP, and report to that one's monitors.

    They leave the type and the tolerances of the user's KSP as they are.
    """

    def __init__(
        self, fields: Fields, users_ksp: PETSc.KSP, options: SolverOptions, failures: Failures
    ) -> None:
        self._fields, self._users_ksp, self._failures = fields, users_ksp, failures
        self._observing_options = options.starting_with(OBSERVING_OPTIONS)

    def create(self, operator: PETSc.Mat, options: Mapping[str, object]) -> ArrayKSP:
        """Return a KSP with these PETSc options and without a preconditioner."""
        ksp = PETSc.KSP().create(self._fields.comm)
        all_options = SolverOptions({"pc_type": "none", **options, **self._observing_options}, None)
        ksp.setOptionsPrefix(all_options.prefix)
        ksp.setOperators(operator)
        with all_options.visible():
            ksp.setFromOptions()
        return _InnerKSP(self._fields, ksp, self._users_ksp, self._failures)
