"""What a call refuses, and what it leaves behind."""

import functools
import gc

import numpy as np
import psutil
import pytest
from fitting import CASES, SHORT, coefficient, constants, paired, skew, start, values
from problems import COMM, interval
from scipy.optimize import minimize

import frac_dolfinx as frac
import ufl
from dolfinx import fem, jit
from frac_dolfinx.linalg.matrices import shell
from ufl import dx

pytestmark = pytest.mark.mpi


class Heat:
    def __init__(self):
        self.V = V = interval(6)
        self.u, self.v, self.t, _ = start(V)
        (self.c, self.data), self.k = constants(V, 0.7, 0.2), coefficient(V)
        u, v = self.u, self.v
        self.F = (frac.Dt(u, 0.6) + self.c * u**2 - self.data) * v * dx
        self.F += self.k * u.dx(0) * v.dx(0) * dx
        self.J, self.controls, self.options, self.observed = u**2 * dx, [self.c, self.k], {}, None

    def stepper(self):
        return frac.TimeStepper(self.F, self.u, self.t, **self.options)

    def state(self):
        return [values(item).tolist() for item in (self.u, self.t, self.c, self.data, self.k)]

    def set(self, item, value):
        values(item)[...] = value


class OnlyForwards:
    def __init__(self, matrix):
        self.mult = lambda _, x, y: matrix.mult(x, y)


def with_bounds(p):
    p.options["bounds"] = (0, None)


def with_midpoint(p):
    p.F, p.options["scheme"] = (frac.Dt(p.u) + p.c * p.k * p.u) * p.v * dx, frac.Midpoint()


def in_a_dirichlet_value(p):
    p.options["bcs"] = [fem.dirichletbc(p.c, np.arange(1, dtype=np.int32), p.V)]


def only_in_a_dirichlet_function(p):
    p.controls = [g := coefficient(p.V)]
    p.options["bcs"] = [fem.dirichletbc(g, np.arange(1, dtype=np.int32))]


def inside_an_operator(p):
    p.F += frac.SpectralLaplacian(p.V, 0.5, coefficient=p.k)(p.u, p.v)


def inside_a_kernel(p):
    p.F += frac.Convolution(p.u, lambda age: np.exp(-p.c.value * age)) * p.v * dx


def inside_a_kernel_by_on_time(p):
    rate = [0.7]
    p.F += frac.Convolution(p.u, lambda age: np.exp(-rate[0] * age)) * p.v * dx
    p.options["on_time"] = lambda _: rate.insert(0, float(p.c))


def inside_a_kernel_below_the_steps(p):
    p.F += frac.Convolution(p.u, lambda age: 1 + 1e6 * np.exp(-1e6 * p.c.value * age)) * p.v * dx


def inside_a_shell_after_the_start(p):
    context = OnlyForwards(None)
    context.mult = context.multTranspose = lambda _, x, y: y.axpby(float(p.t) * float(p.c), 0, x)
    p.F += frac.MatrixOperator(p.V, shell(p.V, context))(p.u, p.v)


def with_a_delay(p):
    past = dict.fromkeys(SHORT, 1.0)
    p.options["on_time"] = lambda time: p.set(p.data, past[time])
    p.options["on_step"] = lambda time: past.update({time: COMM.allreduce(p.u.x.array.sum())})


def with_an_initial_value_from_on_time(p):
    p.options["on_time"] = lambda time: time or p.set(p.u, p.c.value)
    p.observed = SHORT


def with_a_changing_matrix(p):
    p.F += frac.MatrixOperator(p.V, matrix := skew(p.V))(p.u, p.v)
    p.options["on_time"] = lambda _: matrix.scale(1.01)


def without_a_transpose(p):
    p.F += frac.MatrixOperator(p.V, shell(p.V, OnlyForwards(skew(p.V))))(p.u, p.v)


def with_a_changing_map(p):
    p.F += frac.Dt(p.data * p.u) * p.v * dx
    p.options["on_time"] = lambda time: p.set(p.data, 1 + time)


def with_a_callback(name, item, value):
    return lambda p: p.options.update({name: lambda _: p.set(getattr(p, item), value(p))})


def with_an_argument(name, value):
    return lambda p: setattr(p, name, value(p))


REFUSALS = [
    ("bounds", with_bounds),
    ("Dirichlet value", in_a_dirichlet_value),
    ("Dirichlet value", only_in_a_dirichlet_function),
    ("Midpoint", with_midpoint),
    ("inside SpectralLaplacian", inside_an_operator),
    ("Convolution follows a control", inside_a_kernel),
    ("Convolution follows a control", inside_a_kernel_by_on_time),
    ("Convolution follows a control", inside_a_kernel_below_the_steps),
    (r"MatrixOperator\(V\) follows", with_a_changing_matrix),
    (r"MatrixOperator\(V\) follows", inside_a_shell_after_the_start),
    ("delay", with_a_delay),
    ("edits u", with_an_initial_value_from_on_time),
    ("ksponly", with_an_argument("options", lambda p: {"petsc_options": {"snes_type": "ksponly"}})),
    ("twice", with_an_argument("observed", lambda p: [0.8, 0.8])),
    ("multTranspose", without_a_transpose),
    ("inside a time operator", with_a_changing_map),
    ("time alone", with_a_callback("on_time", "data", lambda p: 2 * p.c.value)),
    ("time alone", with_a_callback("on_time", "data", lambda p: COMM.allreduce(p.u.x.array.sum()))),
    ("with on_step", with_a_callback("on_step", "data", lambda p: 1.0)),
    ("sets a control", with_a_callback("on_time", "c", lambda p: 0.7)),
    ("edits u", with_a_callback("on_step", "u", lambda p: 0.1)),
    ("neither F nor J", with_an_argument("controls", lambda p: [coefficient(p.V)])),
    ("time cannot", with_an_argument("controls", lambda p: [p.t])),
    ("must be a list", with_an_argument("controls", lambda p: p.k)),
    ("Make a number", with_an_argument("controls", lambda p: [0.7])),
    ("another mesh", with_an_argument("controls", lambda p: [coefficient(interval(7))])),
    ("test function", with_an_argument("J", lambda p: p.u * p.v * dx)),
    ("time operator", with_an_argument("J", lambda p: frac.Dt(p.u) * dx)),
    ("among times", with_an_argument("observed", lambda p: [0.33])),
    ("at least one", with_an_argument("observed", lambda p: [])),
    ("sequence", with_an_argument("observed", lambda p: 0.8)),
]


@pytest.mark.parametrize(("words", "change"), REFUSALS)
def test_what_has_no_gradient_is_refused_by_name_and_changes_nothing(words, change):
    change(p := Heat())
    stepper, before = p.stepper(), p.state()
    for _ in range(2):
        with pytest.raises((ValueError, TypeError), match=words):
            stepper.gradient(p.J, p.controls, SHORT, observed=p.observed)
        assert p.state() == before


def test_a_stationary_problem_refuses_the_same():
    p = Heat()
    F, before = (p.c * p.u - p.k) * p.v * dx, p.state()
    in_a_dirichlet_value(p)
    for words, controls in ("Dirichlet value", [p.c]), ("initial value", [p.u]):
        with pytest.raises(ValueError, match=words):
            frac.gradient(p.J, controls, F, p.u, **p.options)
    with pytest.raises(frac.ConvergenceError, match="J gives NaN"):
        frac.gradient(ufl.sqrt(-p.u) * dx, [p.k], F, p.u)
    assert p.state() == before


def test_states_that_cannot_fit_are_refused_beforehand_with_their_size():
    V = interval(200_000)
    u, v, t, _ = start(V)
    stepper = frac.TimeStepper((frac.Dt(u, 0.5) + u) * v * dx, u, t)
    with pytest.raises(MemoryError, match=r"1,000,000 steps .* needs 32\d\d\.\d GB"):
        stepper.gradient(u * dx, [u], np.linspace(0, 1, 1_000_001))


def plain_result(p, stepper):
    stepper.run(SHORT)
    return p.u.x.array.tolist(), dict(stepper.statistics)


@pytest.mark.parametrize("error", [frac.ConvergenceError, KeyboardInterrupt])
def test_a_failure_leaves_the_stepper_as_it_was(error):
    p, fresh, steps = Heat(), Heat(), []

    def on_step(time):
        steps.append(time)
        if error is KeyboardInterrupt and len(steps) == 5 and COMM.rank == 0:
            raise KeyboardInterrupt

    p.options["on_step"], p.c.value = on_step, -1e3 if error is frac.ConvergenceError else 0.7
    stepper, before = p.stepper(), p.state()
    with pytest.raises(error):
        stepper.gradient(p.J, p.controls, SHORT)
    assert p.state() == before
    p.c.value, other = 0.7, fresh.stepper()
    results = [s.gradient(q.J, [q.c], SHORT) for q, s in ((p, stepper), (fresh, other))]
    assert results[0] == (pytest.approx(results[1][0]), pytest.approx(results[1][1]))
    assert plain_result(p, stepper) == plain_result(fresh, fresh.stepper())


def test_a_stepper_that_has_run_needs_its_start_back():
    case = CASES["order above 1"]()
    stepper, initial = case.stepper(), case.u.x.array.copy()
    arguments = case.J, case.controls[:2], SHORT
    value, gradients = stepper.gradient(*arguments)
    stepper.run(SHORT[:6])
    with pytest.raises(ValueError, match="from the start"):
        stepper.gradient(*arguments)
    reached, case.t.value, case.u.x.array[:] = case.u.x.array.copy(), 0, initial
    assert stepper.gradient(*arguments) == (pytest.approx(value), pytest.approx(gradients))
    case.t.value, case.u.x.array[:] = SHORT[5], reached
    stepper.run(SHORT[6:])
    assert COMM.allreduce(fem.assemble_scalar(case.compiled)) == pytest.approx(value, rel=1e-12)


def test_the_start_alone_can_be_observed_and_controls_can_repeat_or_be_none():
    p = Heat()
    stepper = p.stepper()
    value, (first, second, by_c) = stepper.gradient(p.J, [p.u, p.u, p.c], SHORT, observed=[0])
    assert paired(first, p.u.x.array) == pytest.approx(2 * value) and by_c == 0
    assert first is not second and first.x.array.tolist() == second.x.array.tolist()
    assert stepper.gradient(p.J, [], SHORT, observed=[0]) == (value, [])
    with pytest.raises(ValueError, match="beyond the start"):
        stepper.gradient(p.J, [], [0.0])


def test_observing_the_start_does_not_change_the_run():
    p = Heat()
    p.options["on_time"] = lambda time: time or p.set(p.data, 5.0)
    stepper = p.stepper()
    first, last, both = (
        stepper.gradient(p.J, [], SHORT, observed=own)[0] for own in ([0], [0.8], [0, 0.8])
    )
    assert both == pytest.approx(first + last, rel=1e-13)


def test_on_step_may_watch_but_not_save(shared_path):
    p, seen = Heat(), []
    p.options["on_step"] = seen.append
    p.stepper().gradient(p.J, p.controls, SHORT)
    assert seen == SHORT[1:].tolist()
    p.options["on_step"] = lambda _: stepper.save(shared_path / "run")
    with pytest.raises(ValueError, match="cannot be saved"):
        (stepper := p.stepper()).gradient(p.J, p.controls, SHORT)
    assert not (shared_path / "run").exists()


def test_callbacks_see_the_velocity_and_the_counts_of_the_gradients_run():
    p, seen = Heat(), []
    p.F += frac.Dt(p.u, 2) * p.v * dx
    p.options["on_step"] = lambda _: seen.append(
        [stepper.statistics.steps, *stepper.velocity.x.array]
    )
    stepper = p.stepper()
    stepper.gradient(p.J, [p.c], SHORT)
    assert stepper.statistics.steps == 0 and not stepper.velocity.x.array.any()
    stepper.run(SHORT)
    assert np.array(seen[:12]) == pytest.approx(np.array(seen[12:]), rel=1e-9)


def test_a_cache_in_on_time_gets_the_true_controls_and_times_may_nearly_coincide():
    p, times = Heat(), np.union1d(np.linspace(0, 1, 11), [0.3])
    cached = functools.cache(lambda time: time * float(p.c))
    p.options["on_time"] = lambda time: p.set(p.data, cached(time))
    value, _ = p.stepper().gradient(p.t * dx(p.V.mesh), [p.c], times, observed=times)
    assert value == pytest.approx(5.8) and cached(1.0) == 0.7


def test_the_initial_velocity_is_the_steppers_own():
    p = Heat()
    p.F += frac.Dt(p.u, 2) * p.v * dx
    p.options["velocity"], initial = lambda x: p.c.value * x[0], p.u.x.array.copy()
    stepper, p.c.value = p.stepper(), 0.9
    value, _ = stepper.gradient(p.J, [p.c], SHORT)
    stepper.run(SHORT)
    p.t.value, p.u.x.array[:] = 0, initial
    assert stepper.gradient(p.J, [p.c], SHORT)[0] == pytest.approx(value, rel=1e-13)
    stepper.velocity.x.array[:], (still := Heat()).c.value = 0, 0.9
    still.F += frac.Dt(still.u, 2) * still.v * dx
    expected, _ = still.stepper().gradient(still.J, [], SHORT)
    assert stepper.gradient(p.J, [p.c], SHORT)[0] == pytest.approx(expected, rel=1e-13)
    p.options["velocity"] = given = coefficient(p.V)
    (stepper := p.stepper()).velocity.x.array[:] = 0
    with pytest.raises(ValueError, match="edited in its place"):
        stepper.gradient(p.J, [given], SHORT)


@pytest.mark.parametrize("name", ["subdiffusion", "stationary, nonlinear"])
def test_an_optimiser_causes_no_compilation_and_no_growth(name, monkeypatch):
    case, sizes = CASES[name](), []
    stepper, c = None if case.times is None else case.stepper(), case.controls[0]

    def misfit(x):
        c.value = x[0]
        if stepper:
            value, gradients = stepper.gradient(case.J, case.controls, SHORT)
        else:
            value, gradients = case.gradient()
        sizes.append(psutil.Process().memory_info().rss)
        return value, gradients[:1]

    misfit([0.5])
    monkeypatch.setattr(jit, "ffcx_jit", None)
    while len(sizes) < 220:
        minimize(misfit, [0.3 + len(sizes) / 500], jac=True, bounds=[(0.2, 0.9)], method="L-BFGS-B")
        gc.collect() if len(sizes) < 20 else None
    assert sizes[-1] - sizes[20] < 3e6
