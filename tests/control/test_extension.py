"""What a contributor relies on: the step's interpolant, and an event that is one new class."""

import gc

import numpy as np
import pytest
from problems import point, relaxation, unknowns

import frac_dolfinx as frac
import ufl
from frac_dolfinx.checkpoint.control_fields import describe_control, read_control
from frac_dolfinx.control.events.event import Event
from frac_dolfinx.control.state import ControlState


@pytest.fixture(autouse=True)
def forget_the_tests_events():
    yield
    gc.collect()


def test_a_new_event_can_make_a_step_end_where_u_crosses_a_level():
    class HalfLife(Event):
        def after_solve(self, step, error):
            fractions = np.linspace(0, 1, 1001)
            u = step.interpolant()(fractions[:, None])[:, 0]
            crosses = u[0] > 0.5 + 1e-5 and u[-1] < 0.5 - 1e-5
            return np.interp(-0.5, -u, fractions) if crosses else 1.0

    times = []
    relaxation(1, on_step=times.append)[2].run([3.0], rtol=1e-6)
    assert np.abs(np.array(times) - np.log(2)).min() < 3e-5


def test_a_subclass_of_another_event_is_asked_too():
    class Silent(Event):
        pass

    class ShortSteps(Silent):
        def before_solve(self, span):
            return min(0.01 / span.dt, 1.0)

    times = [0.0]
    relaxation(1, on_step=times.append)[2].run([1.0], rtol=1e-2)
    assert np.diff(times).max() <= 0.01 * (1 + 1e-9)


@pytest.mark.usefixtures("ordinary_steps")
def test_the_interpolant_of_a_step_is_as_accurate_as_its_ends():
    errors = []

    class Compare(Event):
        def after_solve(self, step, error):
            if step.start.time > 0.1:
                times = step.start.time + step.dt * np.array([0.0, 0.3, 0.7, 1.0])
                values = step.interpolant()(np.array([[0.0], [0.3], [0.7], [1.0]]))[:, 0]
                errors.append(np.abs(values - np.sin(times)))
            return 1.0

    u, v, t = unknowns(point())
    frac.TimeStepper((frac.Dt(u) - ufl.cos(t)) * v * ufl.dx, u, t).run([2.0], rtol=1e-7)
    largest = np.max(errors, axis=0)
    assert 0 < largest[1:3].max() <= 1.5 * largest[[0, 3]].max() < 1e-6


def test_a_restart_file_may_have_more_or_fewer_keys_than_the_controller():
    control = ControlState()
    control.controller.dt, control.controller.degree = 0.25, 4
    stored = describe_control(control) | {"of a later release": 1}
    del stored["degree"]
    controller = read_control(stored, field_count=1).controller
    assert (controller.dt, controller.degree) == (0.25, 1)
