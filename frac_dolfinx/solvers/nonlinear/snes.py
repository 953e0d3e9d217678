"""The SNES that users see: it runs `DampedNewton`, or the PETSc method that they ask for."""

import warnings
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ...common.arrays import Floats
from ...common.errors import AccuracyWarning, ConvergenceError
from ...linalg import matrices
from ...linalg.matrices import ArrayVector
from ...linalg.options import SolverOptions
from ...spaces.fields import Fields
from .convergence import ConvergenceTest, Reason, is_unfinished
from .newton import DampedNewton
from .problem import NonlinearProblem

_REASONS = {value: name for name, value in vars(Reason).items() if name.startswith("DIV")}
"""The names of PETSc's reasons for divergence, by number."""
_UNFINISHED = 1e-2
"""A warning says that the nonlinear solver has stopped too early if one more Newton correction
would exceed this fraction of the increment of u."""
_DAMPED_NEWTON_OPTIONS = tuple(
    f"snes_{name}"
    for name in ("rtol", "atol", "stol", "max_it", "monitor", "view", "converged_reason", "error_")
)
"""The prefixes of the SNES options that `DampedNewton` honours. Any other SNES option selects
PETSc's own `newtonls` instead."""
_CORRECTION_TOL = 1e-12
"""The default `snes_stol`: the error that the last correction may leave, relative to each field."""
_MAX_ITERATIONS = 100
"""The default `snes_max_it`."""
_RESIDUAL_RTOL = 1e-11
"""The default `snes_rtol` for the PETSc methods that look only at the residual."""


class _Relay:
    """Forwards the callbacks of the SNES to targets that are set only while a solve runs.

    Permanent callbacks would form a reference cycle through the SNES. Python's garbage collector
    cannot see the references that PETSc holds, so it would never free that cycle.
    """

    def __init__(self) -> None:
        self.targets: dict[str, Callable[..., object]] = {}

    def to(self, name: str) -> Callable[..., object]:
        return lambda *arguments: self.targets[name](*arguments)

    def solve(self, *arguments: object) -> None:
        self.targets["solve"](*arguments)


class NonlinearSolver:
    """Solves nonlinear problems with one SNES, and keeps the user's settings on it."""

    def __init__(self, fields: Fields, options: SolverOptions) -> None:
        self._fields, self._relay = fields, _Relay()
        self._delta = ArrayVector(fields.V)
        snes = self.snes = PETSc.SNES().create(fields.comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setTolerances(rtol=0.0, atol=0.0, stol=_CORRECTION_TOL, max_it=_MAX_ITERATIONS)
        snes.setFunction(self._relay.to("residual"), self._delta.vector.duplicate())
        names = [name for name in options if name.startswith(("snes_", "npc_"))]
        snes.setType(
            "python" if all(n.startswith(_DAMPED_NEWTON_OPTIONS) for n in names) else "newtonls"
        )
        if snes.getType() == "python":
            snes.setPythonContext(self._relay)
        self._search = snes.getLineSearch()
        self._search.setType("bt")
        # `Settings` chooses the defaults of the KSP, so keep the SNES from setting a type.
        snes.ksp.setType("none")
        with options.visible():
            snes.setFromOptions()
        self._options = options

    def solve(self, problem: NonlinearProblem) -> Floats:
        """Return the solution δ of the problem F(δ) = 0, or raise `ConvergenceError`."""
        snes, failures = self.snes, problem.linear.failures
        if snes.getType() == "python" and self._is_customised():
            snes.setType("newtonls")
            snes.setLineSearch(self._search)
        is_damped_newton = snes.getType() == "python"
        if problem.active_set and not is_damped_newton:
            raise ValueError(
                "bounds need the default Newton method. Of the SNES's options and settings, keep "
                "only tolerances and monitors."
            )
        self._relay.targets = (
            self._damped_newton_callbacks(problem)
            if is_damped_newton
            else self._petsc_callbacks(problem)
        )
        try:
            snes.solve(None, self._delta.holding(0.0))
        except PETSc.Error:
            failures.raise_any()
            raise
        finally:
            self._relay.targets = {}
        if (reason := snes.getConvergedReason()) < 0:
            failures.raise_any()
            raise ConvergenceError(
                f"Newton's method failed with {_REASONS.get(reason, reason)} after "
                f"{snes.getIterationNumber()} iterations. Try a smaller step or a better guess."
            )
        delta = self._delta.values.copy()
        if is_damped_newton and reason != Reason.CONVERGED_FNORM_ABS:
            return delta
        residual = problem.without_reactions(delta, problem.residual(delta))
        if is_damped_newton:
            self._warn_if_unfinished(problem, delta, problem.linear.estimate(residual, _UNFINISHED))
            return delta
        # The linear solves inside PETSc's SNES bypass the accuracy check of `LinearSolver`. So
        # solve once more through `LinearSolver`, to detect a singular Jacobian.
        following = problem.linear.solve(-residual)
        if reason != Reason.CONVERGED_ITS:
            self._warn_if_unfinished(problem, delta, following)
        return problem.linear.null_space.normalised(delta)

    def _warn_if_unfinished(
        self, problem: NonlinearProblem, delta: Floats, correction: Floats
    ) -> None:
        if is_unfinished(self._fields, problem, delta, correction, _UNFINISHED):
            warnings.warn(
                "The nonlinear solver has stopped far from the solution. snes_atol, ksp_atol and "
                "the methods without a Jacobian depend on the units of F: leave them out, or "
                "tighten the tolerances.",
                AccuracyWarning,
                stacklevel=6,
            )

    @property
    def uses_damped_newton(self) -> bool:
        """Whether `DampedNewton` runs, so that every linear solve goes through `LinearSolver`."""
        return self.snes.getType() == "python" and not self._is_customised()

    @property
    def has_default_tolerance(self) -> bool:
        """Whether `snes_stol` still has its default value."""
        return bool(self.snes.getTolerances()[2] == _CORRECTION_TOL)

    def _is_customised(self) -> bool:
        snes = self.snes
        return (
            self._search.getType() != "bt"
            or snes.getUseEW()
            or snes.getUseMF()
            or snes.getConvergenceTest() is not None
            or snes.getUpdate() is not None
            or snes.hasNPC()
        )

    def _damped_newton_callbacks(
        self, problem: NonlinearProblem
    ) -> dict[str, Callable[..., object]]:
        def solve(snes: PETSc.SNES, _: PETSc.Vec, x: PETSc.Vec) -> None:
            try:
                x.array_w[:], reason = DampedNewton(snes, self._fields, problem).solve()
            except BaseException as error:
                problem.linear.failures.keep(error)
                reason = Reason.DIVERGED_INNER
            snes.setConvergedReason(reason)

        return {"solve": solve}

    def _petsc_callbacks(self, problem: NonlinearProblem) -> dict[str, Callable[..., object]]:
        """Prepare the SNES for one of PETSc's methods, and return its callbacks."""
        snes, linear, failures = self.snes, problem.linear, problem.linear.failures
        test, first_norm, new = ConvergenceTest(self._fields, problem), 0.0, np.zeros(0)
        is_matrix_free = snes.getUseMF() or "snes_mf_operator" in self._options
        replaced: list[PETSc.Mat] = []

        def constrained_residual(values: Floats) -> Floats:
            constraints = linear.matrix.constraints
            result = problem.residual(constraints.homogeneous(values))
            # One dof is pinned in each field that has a constant null vector. Drop its equation,
            # which follows from the others if the field's loads sum to zero.
            if matrices.is_assembled(linear.operators[1]):
                result[linear.null_space.pinned_dofs] = 0.0
            return np.where(constraints.dirichlet, values, result)

        def residual(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            failures.apply(constrained_residual, x, out)
            if failures:
                out.array_w.fill(np.nan)

        def hand_over_matrix() -> None:
            # PETSc's methods expect a regular Jacobian. So pass the preconditioner's matrix, in
            # which one dof is pinned for each constant null vector.
            jacobian = linear.operators[1]
            snes.setJacobian(
                self._relay.to("jacobian"), None if is_matrix_free else jacobian, jacobian
            )

        def jacobian(_: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, __: PETSc.Mat) -> None:
            try:
                if snes.getIterationNumber():
                    linear.count(snes.ksp.getIterationNumber())
                    problem.linearise(x.array_r)
                    # Linearising may create a new Jacobian matrix. Keep a reference to the old one,
                    # which PETSc is still using.
                    replaced[:] = snes.getJacobian()[:2]
                    hand_over_matrix()
                if is_matrix_free:
                    operator.assemble()
            except BaseException as error:
                failures.keep(error)

        def converged(_: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
            nonlocal first_norm, new
            rtol, atol, stol, max_it = snes.getTolerances()
            first_norm = first_norm if iteration else norms[2]
            old, new = new, snes.getFunction()[0].array_r.copy()
            if not norms[2]:
                return Reason.CONVERGED_FNORM_RELATIVE
            # Do not test the initial residual, which may be small only because of the units of F.
            if iteration:
                correction, delta = -snes.getSolutionUpdate().array_r, self._delta.values.copy()
                fall = norms[2], first_norm
                if reason := test.by_residual(delta, new, fall, rtol, atol):
                    return reason
                is_last = test.is_negligible(correction, delta, stol)
                if is_last and not test.is_escaping(correction, delta, old, new):
                    return Reason.CONVERGED_SNORM_RELATIVE
            return Reason.DIVERGED_MAX_IT if iteration >= max_it else Reason.ITERATING

        problem.linearise(np.zeros_like(problem.base))
        hand_over_matrix()
        if snes.getType() != "newtonls":
            snes.setTolerances(rtol=snes.getTolerances()[0] or _RESIDUAL_RTOL)
        elif snes.getConvergenceTest() is None:
            snes.setConvergenceTest(self._relay.to("converged"))
        return {"residual": residual, "jacobian": jacobian, "converged": converged}
