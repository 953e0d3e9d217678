"""Newton's method for the nonlinear terms of an equation, through PETSc's SNES."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..arrays import Floats, Ints
from ..errors import ConvergenceError, NonFiniteDataError
from ..language.equation import Equation
from ..linalg.matrices import new_vector
from ..linalg.options import SolverOptions
from ..parallel import reduce_max
from ..spaces import assign, field_dofs, owned_size
from ..temporal.memory import Plan
from .blocks import JacobianBlock, assemble_owned, form_data
from .linear import LinearSolver
from .watched import Watcher

_Reason = PETSc.SNES.ConvergedReason
_REASONS = {value: name for name, value in vars(_Reason).items() if name.startswith("DIV")}


class NonlinearTerms:
    """The nonlinear part of the residual as a function of the increment δ, and its Jacobian."""

    def __init__(self, V: fem.FunctionSpace, equation: Equation, watcher: Watcher) -> None:
        present = equation.nonlinear.coefficients()
        self._operators = [k for k, symbol in enumerate(equation.symbols) if symbol in present]
        self._functions = [fem.Function(V) for _ in self._operators]
        symbols = [equation.symbols[k] for k in self._operators]
        watcher.watch(item for item in form_data(equation.nonlinear) if item not in symbols)
        form = ufl.replace(equation.nonlinear, dict(zip(symbols, self._functions, strict=True)))

        self._weights = fem.Constant(V.mesh, np.zeros(len(symbols)))
        trial = ufl.TrialFunction(V)
        jacobian: ufl.Form = sum(
            self._weights[k] * expand_derivatives(ufl.derivative(form, function, trial))
            for k, function in enumerate(self._functions)
        )
        # Terms such as sign(u) have no derivative, but the block must exist.
        if jacobian.empty():
            jacobian = fem.Constant(V.mesh, 0.0) * ufl.inner(trial, ufl.TestFunction(V)) * ufl.dx
        self.jacobian = JacobianBlock(jacobian)
        self._form, self._vector = fem.form(form), fem.create_vector(V)
        self._known = np.zeros((len(symbols), owned_size(V)))

    def start(self, plan: Plan, dofs: Ints, moves: Floats) -> None:
        """Take over a step's substitution, and the increment at the fixed dofs."""
        self._weights.value = plan.weights[self._operators]
        plan.known(np.eye(len(plan.weights))[self._operators], self._known)
        self._known[:, dofs] += np.outer(self._weights.value, moves)

    def move_to(self, delta: Floats) -> None:
        """Set the point at which the residual and the Jacobian are evaluated."""
        for function, weight, known in zip(
            self._functions, self._weights.value, self._known, strict=True
        ):
            assign(function, weight * delta + known)

    def residual(self) -> Floats:
        """Return the owned values of the residual."""
        return assemble_owned(self._form, self._vector)


class _Corrections:
    """Judges convergence by the size of Newton's corrections, field by field.

    The residual will not do: a poor guess, a penalty term or one large field hides all the rest.
    """

    def __init__(self, comm: MPI.Comm, fields: list[Ints | slice], u: Floats) -> None:
        self._comm, self._fields, self._u = comm, fields, u
        self._previous: Floats | None = None

    def are_negligible(self, correction: Floats, delta: Floats, tol: float) -> bool:
        """Return whether the error that this correction leaves is below `tol`, or is rounding."""
        vectors = np.abs([correction, self._u, self._u + delta])
        maxima = np.array([vectors[:, dofs].max(axis=1, initial=0.0) for dofs in self._fields])
        maxima = reduce_max(self._comm, maxima)
        latest, size = maxima[:, 0], maxima[:, 1:].max(axis=1) + 1e-300
        is_first = self._previous is None
        contraction = latest / ((latest if self._previous is None else self._previous) + 1e-300)
        self._previous = latest
        left = latest * np.minimum(np.maximum(contraction, np.minimum(latest, size) / size), 1)
        is_rounding = (contraction > 0.9) & (latest <= 1e-8 * size + 1e-13 * size.max())
        return bool(((left <= tol * size) | (is_rounding & (not is_first))).all())


class Newton:
    """A SNES with a line search, for the increment δ."""

    def __init__(self, V: fem.FunctionSpace, options: SolverOptions) -> None:
        self._options, self._comm, self._fields = options, V.mesh.comm, field_dofs(V)
        self._residual = new_vector(V)
        self.snes = PETSc.SNES().create(V.mesh.comm)
        self.snes.setOptionsPrefix(options.prefix)
        self.snes.setTolerances(rtol=1e-11, atol=0.0, stol=1e-12, max_it=100)
        # The callbacks live in a list that is emptied after each solve: PETSc holds them out of
        # the garbage collector's sight, so a cycle through them would never be freed.
        self._callbacks: list[Callable[..., object]] = []
        callbacks = self._callbacks
        self.snes.setFunction(lambda *arguments: callbacks[0](*arguments), self._residual)
        with options.visible():
            self.snes.setFromOptions()
        if self.snes.getType() == "newtonls":
            self.snes.setConvergenceTest(lambda *arguments: callbacks[2](*arguments))

    def solve(
        self,
        delta: PETSc.Vec,
        u: Floats,
        residual: Callable[[PETSc.Vec, PETSc.Vec], None],
        linearise: Callable[[PETSc.Vec], None],
        linear: LinearSolver,
    ) -> None:
        """Solve from δ = 0, or raise `ConvergenceError`.

        Args:
            delta: Receives the solution.
            u: The owned values that δ adds to.
            residual: Writes the residual at its first argument into its second.
            linearise: Updates `linear` to the Jacobian at its argument.
            linear: The solver for the corrections.
        """
        snes, corrections = self.snes, _Corrections(self._comm, self._fields, u)
        delta.zeroEntries()
        residual(delta, self._residual)
        if not np.isfinite(first_norm := self._residual.norm()):
            raise NonFiniteDataError("The nonlinear terms of F give NaN or infinity at the old u.")

        def jacobian(_: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
            if snes.getIterationNumber():
                linearise(x)

        def converged(_: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
            rtol, atol, stol, max_it = snes.getTolerances()
            if iteration:
                linear.count(snes.ksp.getIterationNumber())
            if norms[2] <= max(atol, rtol * first_norm * ("snes_rtol" in self._options)):
                return _Reason.CONVERGED_FNORM_RELATIVE
            if iteration and corrections.are_negligible(
                snes.getSolutionUpdate().array_r, delta.array_r, stol
            ):
                return _Reason.CONVERGED_SNORM_RELATIVE
            return _Reason.DIVERGED_MAX_IT if iteration >= max_it else _Reason.ITERATING

        def iterate() -> int:
            callbacks = self._callbacks
            linearise(delta)
            snes.setJacobian(
                lambda *arguments: callbacks[1](*arguments), linear.operator, linear.assembled
            )
            callbacks[:] = [lambda _, x, out: residual(x, out), jacobian, converged]
            try:
                snes.solve(None, delta)
            except PETSc.Error as error:
                if isinstance(error.__cause__, ConvergenceError):
                    raise error.__cause__ from None
                raise
            finally:
                callbacks.clear()
            return snes.getConvergedReason()

        reason = iterate()
        if reason == _Reason.DIVERGED_LINE_SEARCH and "snes_linesearch_type" not in self._options:
            # Once rounding in some rows fills the residual, no step can lower it: go on without.
            search = snes.getLineSearch()
            usual = search.getType()
            search.setType("none")
            try:
                reason = iterate()
            finally:
                search.setType(usual)
        if reason < 0:
            raise ConvergenceError(
                f"Newton's method failed with {_REASONS.get(reason, reason)} after "
                f"{snes.getIterationNumber()} iterations. Try a smaller step or a better guess."
            )
