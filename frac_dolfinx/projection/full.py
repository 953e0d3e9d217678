"""The equation of a linear run on all dofs, with its data split into space and time."""

from typing import Any

import numpy as np

from ..common.arrays import Floats
from ..common.errors import ConvergenceError
from ..common.parallel import on_any_rank
from ..common.scalars import SCALAR
from ..language.derived import formulas_in
from ..stepping.engine import Engine, Problem
from .qualification import Qualification

_ROUNDING = 1e-13
"""An initial value that differs from its Dirichlet value by less than this fraction of the field's
size counts as equal to it."""


class FullEquation:
    """The equation Σ table[b, k] · blocks[b] · D^orders[k] u + Σ f_i(t) loads[i] = 0.

    At the Dirichlet dofs, u = Σ d_j(t) lifts[j].

    Attributes:
        blocks: The matrices.
        orders: The order of each time operator, negative for an integral and 0 for u itself.
        table: The factor on each matrix and time operator.
        loads: A row for each load vector.
        is_moving_load: Whether each load's factor depends on the time.
        constant_load_factors: The factor on each load, or 0 if it depends on the time.
        lifts: Rows that are zero at the free dofs. Those with moving values come first.
        moving_lifts: The number of lifts whose d_j depends on the time.
        lift_states: For each lift, a column with the initial d_j, its initial time derivative, and
            the d_j just after the start.
        value: The initial value of u.
        velocity: The initial velocity, or zero if the equation takes none.
    """

    def __init__(self, problem: Problem, engine: Engine, qualification: Qualification) -> None:
        state, system = engine.state, engine.system
        self._clock, self._fields, self._constraints = (
            engine.clock,
            system.fields,
            system.constraints,
        )
        system.refresh_matrices()
        # The factor of a load may be singular at the start, where no step reads it.
        with np.errstate(all="ignore"):
            (terms := qualification.loads).load()
        self.orders = np.array(state.nesting.total_orders(state.orders(1.0, 0.0)))
        self.blocks, self.table = system.terms.blocks, system.terms.factors()
        self.loads = self._constraints.homogeneous(terms.load_rows)
        self._factors = [factor for factor, _ in terms.loads]
        self.is_moving_load = np.array(
            [qualification.is_moving(f.expr) for f in self._factors], bool
        )
        self.constant_load_factors = np.where(
            self.is_moving_load, 0.0, [f() for f in self._factors]
        )
        self.value = state.memory["u"].value
        self.velocity = state.memory["velocity"].value if state.velocity else self._fields.zeros()
        self._set_lifts([problem.t, *formulas_in(bc.g for bc in problem.bcs)])

    @property
    def spread(self) -> float:
        """The difference between the highest and the lowest order, but at least 0.1."""
        orders = self.orders[self.table.any(axis=0)]
        return max(float(orders.max(initial=-2) - orders.min(initial=2)), 0.1)

    def _set_lifts(self, inputs: list[Any]) -> None:
        """Split the Dirichlet values, which are linear in the values of the constants `inputs`."""
        fields, constraints = self._fields, self._constraints
        entries = [(x.value, index) for x in inputs for index in np.ndindex(x.value.shape)]
        present = [array[index].item() for array, index in entries]
        responses = fields.zeros(len(entries) + 2)
        for row, numbers in zip(
            responses, [*np.eye(len(entries) + 1, len(entries)), present], strict=True
        ):
            for (array, index), number in zip(entries, numbers, strict=True):
                array[index] = number
            row[constraints.dirichlet_dofs] = constraints.unchecked_boundary_values()
        *of_entries, constant, at_start = responses
        mismatch = constraints.dirichlet * self.value - at_start
        mismatch *= np.abs(mismatch) > _ROUNDING * fields.maxima(self.value)[0][fields.labels]
        lifts = [row - constant for row in of_entries]
        lifts += [constant, mismatch, constraints.dirichlet * self.velocity]
        states = [(number, 0, number) for number in present] + [(1, 0, 1), (1, 0, 0), (0, 1, 0)]
        used = [j for j, lift in enumerate(lifts) if on_any_rank(fields.comm, lift.any())]
        self.lifts, self.lift_states = np.array(lifts)[used], np.array(states, SCALAR)[used].T
        self._moving_entries = [entries[j] for j in used if j < len(entries)]
        self.moving_lifts = len(self._moving_entries)

    def data(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the load factors f_i and the Dirichlet values d_j, with a row for each time.

        This does not communicate. If a function of the user raises, so does this, with
        `ConvergenceError`.
        """
        factors = np.empty((len(times), len(self._factors)), SCALAR)
        values = np.repeat(self.lift_states[2:], len(times), axis=0)
        if not (self.moving_lifts or self.is_moving_load.any()):
            factors[:] = self.constant_load_factors
            return factors, values
        try:
            for row, time in enumerate(times.tolist()):
                self._clock.set_t_on_this_rank(time)
                factors[row] = [factor() for factor in self._factors]
                values[row, : self.moving_lifts] = [x[index] for x, index in self._moving_entries]
        except Exception as error:
            raise ConvergenceError("A function of the time has failed.") from error
        finally:
            self._clock.t.value = self._clock.now
        return factors, values
