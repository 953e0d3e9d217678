"""Write a linear finite element problem as the system D^a y = fun(t, y) of `solve_ivp`."""

import numpy as np

from .references import as_array


def method_of_lines(stepper):
    """Return the arguments of `solve_ivp`, and a function that maps t and y to the dof values.

    With the mass matrix M, y is M u on the free dofs, divided by their own mass matrix. Its
    equation holds no derivative of the Dirichlet values. Return None if the problem is nonlinear,
    or if some dof has no derivative in time or more than one.
    """
    engine = stepper._engine
    state, system, clock = engine.state, engine.system, engine.clock
    if system.remainder:
        return None
    system.refresh_matrices()
    orders = np.array(state.nesting.total_orders(state.orders.nominal))
    blocks = np.array([as_array(block.matrix) for block in system.terms.blocks])
    by_order = np.tensordot(system.terms.factors().T, blocks, 1)[orders != 0]
    free, fixed = ~system.constraints.dirichlet, system.constraints.dirichlet
    is_acted_on = by_order.any(axis=1)[:, free]
    if orders.min() < 0 or (is_acted_on.sum(axis=0) != 1).any():
        return None
    mass = by_order.sum(axis=0)[free]
    inverse = np.linalg.inv(mass[:, free])

    def dof_values(time, y):
        clock.set_t(time)
        u = np.zeros(len(free))
        u[fixed] = system.constraints.boundary_values()
        u[free] = y - inverse @ (mass @ u)
        return u

    def fun(time, y):
        u = dof_values(time, y)
        residual = system.terms.load() + system.terms.factors()[:, orders == 0].T[0] @ (blocks @ u)
        return -inverse @ residual[free]

    arguments = {
        "fun": fun,
        "y0": inverse @ mass @ stepper._problem.u.x.array,
        "order": orders[orders != 0] @ is_acted_on,
        "velocity": inverse @ mass @ stepper.velocity.x.array if stepper.velocity else None,
        "breakpoints": [time for formula in clock.formulas for time in formula.breakpoints],
    }
    return arguments, dof_values
