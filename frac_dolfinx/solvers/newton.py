"""Newton's method for the nonlinear terms of an equation, through PETSc's SNES."""

from collections.abc import Callable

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
from ..spaces import assign, owned_size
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


class Newton:
    """A SNES with a line search, for the increment δ."""

    def __init__(self, V: fem.FunctionSpace, options: SolverOptions) -> None:
        self._options = options
        self._residual = new_vector(V)
        self.snes = PETSc.SNES().create(V.mesh.comm)
        self.snes.setOptionsPrefix(options.prefix)
        self.snes.setTolerances(rtol=1e-11, atol=0.0, stol=1e-12, max_it=50)
        # The callbacks live in a list that is emptied after each solve: PETSc holds them out of
        # the garbage collector's sight, so a cycle through them would never be freed.
        self._callbacks: list[Callable[..., object]] = []
        callbacks = self._callbacks
        self.snes.setFunction(lambda *arguments: callbacks[0](*arguments), self._residual)
        self.snes.setConvergenceTest(lambda *arguments: callbacks[2](*arguments))
        with options.visible():
            self.snes.setFromOptions()

    def solve(
        self,
        delta: PETSc.Vec,
        scale: float,
        residual: Callable[[PETSc.Vec, PETSc.Vec], None],
        linearise: Callable[[PETSc.Vec], None],
        linear: LinearSolver,
    ) -> None:
        """Solve from δ = 0, or raise `ConvergenceError`.

        Args:
            delta: Receives the solution.
            scale: The norm of u. Corrections are judged against it, as δ itself may be rounding.
            residual: Writes the residual at its first argument into its second.
            linearise: Updates `linear` to the Jacobian at its argument.
            linear: The solver for the corrections.
        """
        snes, callbacks = self.snes, self._callbacks
        norms: list[float] = []

        def jacobian(_: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
            if snes.getIterationNumber():
                linearise(x)

        def converged(_: PETSc.SNES, iteration: int, sizes: tuple[float, float, float]) -> int:
            size, correction, norm = sizes
            rtol, atol, stol, max_it = snes.getTolerances()
            norms.append(norm)
            if iteration:
                linear.count(snes.ksp.getIterationNumber())
            if norm <= max(atol, rtol * norms[0]):
                return _Reason.CONVERGED_FNORM_RELATIVE
            if iteration and correction <= stol * (size + scale):
                return _Reason.CONVERGED_SNORM_RELATIVE
            return _Reason.DIVERGED_MAX_IT if iteration >= max_it else _Reason.ITERATING

        delta.zeroEntries()
        residual(delta, self._residual)
        if not np.isfinite(self._residual.norm()):
            raise NonFiniteDataError("The nonlinear terms of F give NaN or infinity at the old u.")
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

        reason = snes.getConvergedReason()
        # No step can lower a residual that is all rounding.
        stalled = reason == _Reason.DIVERGED_LINE_SEARCH
        at_rounding = stalled and snes.getSolutionUpdate().norm() <= 1e-10 * (delta.norm() + scale)
        if reason < 0 and not at_rounding:
            raise ConvergenceError(
                f"Newton's method failed with {_REASONS.get(reason, reason)} after "
                f"{snes.getIterationNumber()} iterations. Try a smaller step or a better guess."
            )
