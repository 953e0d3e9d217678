"""Decide whether a run can be projected onto a small basis."""

import functools
from dataclasses import replace

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants

from ..assembly.linear_terms import LinearTerms
from ..language.algebra.time_factors import split_in_time
from ..language.derived import formulas_in
from ..language.equation import Equation, LoadTerm
from ..language.types import Expr
from ..stepping.engine import Engine, Problem


class Qualification:
    """Tells whether F has the form Σ matrix · (time operator of u) + Σ f(t) · vector.

    The matrices, the orders and the vectors must be constant in time. A projected run is solved
    ahead of the user's loop, so it cannot serve callbacks, which may read u or change any data.

    Attributes:
        holds: Whether the stepper's runs can be projected.
        is_moving: Tells whether an expression or a form depends on the time.
    """

    def __init__(self, problem: Problem, engine: Engine) -> None:
        self._engine, self.is_moving = engine, functools.partial(_depends_on, problem.t)
        equation = engine.equation
        has_callback = problem.on_time is not None or problem.on_step is not None
        self.holds = (
            not has_callback
            and problem.bounds is None
            and _has_plain_time_operators(equation)
            and self._has_constant_matrices(equation)
            and self._separate_loads(equation)
        )

    def _has_constant_matrices(self, equation: Equation) -> bool:
        # A user's shell matrix may change without notice.
        if any(not (x.traits.symbol or x.has_entries) for x in equation.operators):
            return False
        parts = [term.source for term in equation.linear if isinstance(term.source, ufl.Form)]
        parts += [ufl.as_ufl(term.factor) for term in equation.linear]
        parts += [ufl.as_ufl(operator.kernel.order) for operator in equation.unknown.outputs]
        parts += [p.expr for op in equation.operators for p in op.variable_parameters.values()]
        return not any(map(self.is_moving, parts))

    def _separate_loads(self, equation: Equation) -> bool:
        """Move all dependence on t into the factors of the loads; return whether that works."""
        self._loads: list[LoadTerm] = []
        for term in equation.loads:
            if not (isinstance(term.source, ufl.Form) and self.is_moving(term.source)):
                self._loads.append(term)
            elif (pieces := split_in_time(term.source, self.is_moving)) is not None:
                self._loads += [LoadTerm(term.factor * factor, form) for factor, form in pieces]
            else:
                return False
        return True

    @property
    def loads(self) -> LinearTerms:
        """The compiled loads, whose vectors are constant in time. Collective."""
        pairs = zip(self._loads, self._engine.equation.loads, strict=False)
        return self._engine.system.terms if all(a is b for a, b in pairs) else self._separated

    @functools.cached_property
    def _separated(self) -> LinearTerms:
        equation = replace(self._engine.equation, linear=[], loads=self._loads)
        return self._engine.system.other_terms(equation)


def _depends_on(t: fem.Constant, part: Expr | ufl.Form) -> bool:
    """Return whether an expression or a form holds t, or a `Constant` that is computed from t."""
    constants = list(extract_constants(part))
    sources = [source for formula in formulas_in(constants) for source in formula.sources]
    return any(constant is t for constant in constants + sources)


def _has_plain_time_operators(equation: Equation) -> bool:
    """Return whether F is linear, and all its time operators are a `Dt` or a `Jt` of u itself."""
    kernels = [operator.kernel for operator in equation.unknown.outputs]
    return (
        equation.has_time
        and equation.remainder.empty()
        and len(equation.unknown.variables) == 1
        and not any(kernel.function is not None or kernel.varies_in_space for kernel in kernels)
    )
