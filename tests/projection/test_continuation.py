"""Whatever the user does during or after a projected run agrees with ordinary steps."""

import os
import signal

import numpy as np
import pytest
from problems import COMM, diffusion, interval, unknowns
from pytest import approx

import frac_dolfinx as frac
from dolfinx import fem
from frac_dolfinx import Dt, Jt
from ufl import dx

pytestmark = pytest.mark.mpi
RTOL = 1e-4


class Run:
    """A rod with a kinked load, whose boundary value moves. `on_time` rules projection out."""

    def __init__(self, order, is_projected):
        self.u, v, self.t = u, v, t = unknowns(V := interval(160), lambda x: x[0] * (1 - x[0]))
        self.V, self.order, self.rate = V, order, fem.Constant(V.mesh, 1.0)
        self.rtol, self.on_load = RTOL if is_projected else RTOL / 10, lambda time: None
        load = frac.TimeFunction(lambda s: self.on_load(s) or abs(s - 0.3), t, breakpoints=[0.3])
        dofs = frac.zero_boundary(V).dof_indices()[0]
        bcs = [fem.dirichletbc(frac.TimeFunction(lambda time: 0.1 * time**3, t), dofs, V)]
        F = (Dt(u, order) + self.rate * u + Jt(u, 0.4) - load) * v * dx + 0.1 * diffusion(u, v)
        on_time = None if is_projected else lambda _: None
        self.stepper = frac.TimeStepper(F, u, t, bcs=bcs, on_time=on_time)

    def to(self, *times):
        self.stepper.run(times, rtol=self.rtol)
        return self.u.x.array.copy()


def a_second_run(run, path):
    run.to(0.5)
    return [run.to(0.52), run.to(1)]


def a_second_run_from_a_breakpoint(run, path):
    run.to(0.3)
    return [run.to(0.6)]


def fixed_steps(run, path):
    run.to(0.5)
    run.stepper.run(np.linspace(0.5, 0.55, 26))
    return [run.u.x.array]


def a_changed_constant(run, path):
    for _ in run.stepper.steps([0.25, 0.5, 0.75], rtol=run.rtol):
        run.rate.value += 2
    return [run.u.x.array]


def an_edit(run, path):
    for _ in run.stepper.steps([0.5, 0.75], rtol=run.rtol):
        values = run.u.x.array.copy()
        run.u.x.array[:] += 0.1 * np.sin(np.pi * run.V.tabulate_dof_coordinates()[:, 0])
        run.stepper.jump()
    return [values]


def a_restart(run, path):
    run.to(0.5)
    run.stepper.save(path)
    other = Run(run.order, is_projected=False)
    other.stepper.load(path)
    return [other.to(0.75)]


def evaluations(run, path):
    results = []
    for _ in run.stepper.steps([0.2, 0.5, 1], rtol=run.rtol):
        operators = run.u, Jt(run.u, 0.4), Dt(run.u, min(run.order, 1))
        results += [run.stepper.evaluate(x, run.V).x.array for x in operators]
    return results


def recordings(run, path):
    quantities = [run.u, Jt(run.u, 0.4), run.u**2 * dx, Dt(run.u, run.order) * dx]
    times = np.linspace(0.05, 1, 200)
    first = run.stepper.record(quantities, times[:150], points=[0.3, 0.5], rtol=run.rtol)
    return first + run.stepper.record(quantities[:3], times[150:], points=[0.5], rtol=run.rtol)


@pytest.mark.parametrize("order", [0.6, 1, 1.5])
@pytest.mark.parametrize(
    "action",
    [
        a_second_run,
        a_second_run_from_a_breakpoint,
        fixed_steps,
        a_changed_constant,
        an_edit,
        a_restart,
        evaluations,
        recordings,
    ],
)
def test_the_result_is_that_of_ordinary_steps(action, order, shared_path):
    projected, ordinary = Run(order, True), Run(order, False)
    results, expected = (action(run, shared_path / "run") for run in (projected, ordinary))
    assert projected.stepper.statistics.basis_vectors
    for result, values in zip(results, expected, strict=True):
        size = max(COMM.allgather(np.abs(values).max()))
        assert result == approx(values, abs=2 * RTOL * size)


def test_an_edit_without_a_jump_replaces_the_last_values():
    run = Run(0.6, True)
    bump = np.sin(np.pi * run.V.tabulate_dof_coordinates()[:, 0])
    for time in run.stepper.steps([0.5, 0.5 + 1e-9], rtol=RTOL):
        if time == 0.5:
            run.u.x.array[:] = edited = run.u.x.array * (1 + 1e-3 * bump)
    assert run.u.x.array == approx(edited, rel=2e-5)


def test_the_velocity_follows_the_run():
    u, v, t = unknowns(interval(4), 1.0)
    stepper = frac.TimeStepper((Dt(u, 2) + u) * v * dx, u, t, velocity=lambda x: 2 + 0 * x[0])
    for time in stepper.steps([1, 2.5, 9], rtol=1e-6):
        assert stepper.velocity.x.array == approx(2 * np.cos(time) - np.sin(time), abs=2e-6)
    assert stepper.statistics.basis_vectors


def test_a_reset_projects_the_next_run_with_the_new_data():
    run, fresh = Run(0.6, True), Run(0.6, True)
    run.to(1)
    run.stepper.reset()
    assert not run.stepper.statistics.basis_vectors
    run.rate.value = fresh.rate.value = 3
    assert run.to(1) == approx(fresh.to(1), abs=1e-12)
    assert run.stepper.statistics.basis_vectors


def test_ctrl_c_on_one_rank_leaves_all_at_the_start():
    run, signals = Run(0.6, True), [signal.SIGINT] * (COMM.rank == 0)
    start = run.u.x.array.copy()
    run.on_load = lambda time: os.kill(os.getpid(), signals.pop()) if signals and time > 0.5 else 0
    with pytest.raises(KeyboardInterrupt):
        run.to(1)
    assert float(run.t) == 0 and (run.u.x.array == start).all()
    assert run.to(1) == approx(Run(0.6, True).to(1), abs=1e-12)


def test_a_monitor_sees_every_solve():
    run, seen = Run(0.6, True), []
    run.stepper.solver.setMonitor(lambda ksp, iteration, norm: seen.append(iteration))
    assert run.to(1) == approx(Run(0.6, True).to(1), abs=1e-12)
    assert np.count_nonzero(seen) == run.stepper.statistics.linear_iterations
