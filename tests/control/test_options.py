"""`breakpoints`, `max_step`, and an `atol` for each field."""

import math

import numpy as np
import pytest
from problems import pair, point, relaxation, unknowns
from pytest import approx

import frac_dolfinx as frac
import ufl
from frac_dolfinx import Dt
from ufl import dx


@pytest.mark.mpi
@pytest.mark.parametrize("is_on", [lambda s: 5 <= s < 5.001, lambda s: 5 < s <= 5.001])
@pytest.mark.usefixtures("both_routes")
def test_a_declared_pulse_is_found_whichever_side_holds_at_its_ends(is_on):
    u, v, t = unknowns(point())
    f = frac.TimeFunction(lambda s: 1000.0 * is_on(s), t, breakpoints=[5, 5.001])
    frac.TimeStepper((Dt(u, 0.7) - f) * v * dx, u, t).run([10.0], rtol=1e-4)
    assert u.x.array == approx(1000 * (5**0.7 - 4.999**0.7) / math.gamma(1.7), rel=1e-4)


def test_steps_end_at_the_breakpoints_and_respect_max_step():
    ends = [0.0]
    _, _, stepper = relaxation(0.5, on_step=ends.append)
    stepper.run([1.0], rtol=1e-2, breakpoints=[-1, 0.123, 0.7, 0.7, 3], max_step=0.01)
    assert {0.123, 0.7, 1.0} <= set(ends)
    assert np.diff(ends).max() <= 0.01 * (1 + 1e-8)


@pytest.mark.usefixtures("ordinary_steps")
def test_each_field_gets_its_own_atol():
    def run(atol):
        w, z, t = pair(1.0, 1.0)
        F = ufl.inner(Dt(w) + ufl.as_vector([w[0], 8 * w[1]]), z) * dx
        (stepper := frac.TimeStepper(F, w, t)).run([2.0], rtol=1e-5, atol=atol)
        return w.x.array[1], stepper.statistics.steps

    (tight, more), (_, fewer) = run([1e-3, 0]), run([0, 1e-3])
    assert tight == approx(math.exp(-16), rel=1e-2)
    assert fewer < more / 2


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 1e-3, "breakpoints": ["noon"]}, "breakpoints"),
        ({"rtol": 1e-3, "breakpoints": [np.nan]}, "breakpoints"),
        ({"rtol": 1e-3, "breakpoints": 0.5}, "breakpoints"),
        ({"rtol": 1e-3, "max_step": 0}, "max_step"),
        ({"rtol": 1e-3, "atol": [1, 2]}, "each of the 1 fields"),
        ({"breakpoints": [0.5]}, "needs rtol"),
        ({"max_step": 0.5}, "needs rtol"),
    ],
)
@pytest.mark.usefixtures("both_routes")
def test_a_bad_option_is_named_and_the_run_can_go_on(options, message):
    u, _, stepper = relaxation(1)
    with pytest.raises((TypeError, ValueError), match=message):
        stepper.run([0.5, 1.0], **options)
    stepper.run([1.0], rtol=1e-4)
    assert u.x.array == approx(math.exp(-1), rel=1e-4)
