"""`solve_ivp` beside pycaputo, on the Brusselator with the orders 0.8 and 0.7."""

import time

import numpy as np

import frac_dolfinx as frac

ORDERS, START, END = (0.8, 0.7), np.array([1.2, 2.8]), 100.0
AT_END = np.array([1.70650217, 1.94041406])
"""The solution at t = 100, to eight decimals. Both codes converge to it."""


def rate(t, y):
    return np.array([1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]])


def jacobian(t, y):
    return np.array([[2 * y[0] * y[1] - 4, y[0] ** 2], [3 - 2 * y[0] * y[1], -(y[0] ** 2)]])


def ours(rtol):
    return frac.solve_ivp(rate, (0, END), START, ORDERS, rtol=rtol, jac=jacobian).y[:, -1]


def trapezoidal(steps):
    from pycaputo import controller, derivatives, stepping
    from pycaputo.fode import caputo

    method = caputo.Trapezoidal(
        ds=tuple(map(derivatives.CaputoDerivative, ORDERS)),
        control=controller.make_fixed_controller(END / steps, tstart=0.0, tfinal=END),
        source=rate,
        source_jac=jacobian,
        y0=(START,),
    )
    for event in stepping.evolve(method, dtinit=END / steps):
        last = event
    return last.y


def seconds_and_error(solve, setting, rounds):
    times = []
    for _ in range(rounds):
        start = time.process_time()
        values = solve(setting)
        times.append(time.process_time() - start)
    return setting, float(np.median(times)), float(np.abs(values - AT_END).max())


def measure():
    """Return (setting, seconds, error) for each run of both codes."""
    trapezoidal(2000)
    return {
        "ours": [seconds_and_error(ours, rtol, 5) for rtol in (1e-1, 1e-2, 1e-3, 1e-4)],
        "peer": [seconds_and_error(trapezoidal, n, 1) for n in (4000, 8000, 16_000, 32_000)],
    }
