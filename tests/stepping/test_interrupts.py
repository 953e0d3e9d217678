"""An interrupt at any moment loses nothing."""

import contextlib
import faulthandler
import functools
import signal
import time

import numpy as np
import pytest
from problems import COMM, diffusion, heat, interval, square, unknowns

import frac_dolfinx as frac
import ufl

pytestmark = pytest.mark.mpi


@pytest.fixture
def interrupt_after():
    """Raise KeyboardInterrupt on the last rank after some seconds, as Ctrl-C would."""
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)

    def arm(seconds):
        if COMM.rank == COMM.size - 1:
            signal.setitimer(signal.ITIMER_REAL, seconds)

    yield arm
    arm(0)
    signal.signal(signal.SIGALRM, previous)


RUNS = {
    "linear": (lambda u: 0, np.linspace(0, 1, 101), None),
    "nonlinear": (lambda u: u**3, np.linspace(0, 1, 31), None),
    "rtol": (lambda u: 0, np.array([0.5, 1]), 1e-3),
    "repeated": (lambda u: -32 * u, np.array([0.3, 0.7]), 1e-3),
}


@pytest.mark.parametrize("name", RUNS)
def test_runs_that_are_interrupted_at_random_resume_to_the_unbroken_result(name, interrupt_after):
    (reaction, times, rtol), rng = RUNS[name], np.random.default_rng(0)
    u, v, t = unknowns(V := square(4))
    F = (frac.Dt(u, 0.5) - 10 + reaction(u)) * v * ufl.dx + diffusion(u, v)
    bcs, armed, shown = [frac.zero_boundary(V)], [], []

    def arm_once(now):
        shown.append(now)
        # The timer starts and stops inside the run: outside, one rank alone would notice it.
        if armed:
            interrupt_after(armed.pop())
        if COMM.size > 1 and now == times[-1]:
            interrupt_after(0)

    def new():
        u.x.array[:], t.value = 0, 0
        return frac.TimeStepper(F, u, t, bcs=bcs, on_time=arm_once)

    def finish(stepper):
        stepper.run(times[times > float(t)], rtol=rtol)
        return u.x.array.copy(), stepper.statistics.steps

    finish(new())
    shown.clear()
    stepper, start = new(), time.perf_counter()
    expected, steps = finish(stepper)
    duration, interrupts = COMM.bcast(time.perf_counter() - start), 0
    if name == "repeated":
        assert (np.array(shown) < np.maximum.accumulate(shown) / 100).sum() > steps / 20
    while interrupts < (50 if COMM.size == 1 else 4):
        stepper = new()
        for _ in range(5):
            armed[:] = [rng.uniform(0.001, 0.15) * duration]
            try:
                finish(stepper)
                interrupt_after(0)
            except KeyboardInterrupt:
                interrupts += 1
        armed.clear()
        values, count = finish(stepper)
        assert values == pytest.approx(expected, rel=1e-9)
        assert count == steps


@pytest.mark.serial
def test_an_interrupt_on_arrival_does_not_skip_the_verdict_on_that_time(interrupt_after):
    def interrupt_on_arrival(now):
        if now == 0.3 and armed:
            signal.raise_signal(armed.pop())

    results = []
    for armed in ([], [signal.SIGALRM]):
        u, v, t = unknowns(V := square(4))
        F = (frac.Dt(u, 0.5) - 10 - 32 * u) * v * ufl.dx + diffusion(u, v)
        bcs, times = [frac.zero_boundary(V)], np.array([0.3, 0.4])
        stepper = frac.TimeStepper(F, u, t, bcs=bcs, on_time=interrupt_on_arrival)
        with pytest.raises(KeyboardInterrupt) if armed else contextlib.nullcontext():
            stepper.run(times, rtol=1e-3)
        stepper.run(times[times > float(t)], rtol=1e-3)
        results.append((stepper.statistics.steps, u.x.array.max()))
    assert results[1] == pytest.approx(results[0], rel=1e-9)


@pytest.mark.parametrize("callback", ["on_time", "on_step"])
def test_an_interrupt_in_a_callback_on_one_rank_reaches_all(callback):
    def interrupt(time):
        if COMM.rank == COMM.size - 1 and 0.25 < time < 0.35 and not stopped:
            stopped.append(time)
            raise KeyboardInterrupt

    stopped = []
    (u, t, stepper), (expected, _, unbroken) = (
        heat(interval(4), **{callback: interrupt}),
        heat(interval(4)),
    )
    times = np.arange(1, 6) / 10
    with pytest.raises(KeyboardInterrupt):
        stepper.run(times)
    assert t.value == (0.2 if callback == "on_time" else 0.3)
    stepper.run(times[times > float(t)])
    unbroken.run(times)
    assert u.x.array == pytest.approx(expected.x.array, abs=1e-14)


@pytest.mark.serial
def test_a_second_signal_ends_a_step_at_once(interrupt_after):
    def insist(time):
        if time > 0.15 and not reached:
            for _ in range(2):
                reached.append(time)
                signal.raise_signal(signal.SIGALRM)
            reached.append("never")

    reached = []
    _, t, stepper = heat(interval(4), on_time=insist)
    with pytest.raises(KeyboardInterrupt):
        stepper.run([0.1, 0.2])
    assert (reached, t.value) == ([0.2, 0.2], 0.1)
    assert signal.getsignal(signal.SIGALRM) is signal.default_int_handler
    stepper.step(0.1)


@pytest.fixture
def handle_usr1():
    previous = signal.getsignal(signal.SIGUSR1)
    yield functools.partial(signal.signal, signal.SIGUSR1)
    signal.signal(signal.SIGUSR1, previous)


@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_a_handler_saves_once_on_all_ranks_though_the_signal_reaches_them_a_step_apart(
    shared_path, handle_usr1, rtol
):
    def send_signal(_):
        if stepper.statistics.steps == 2 + COMM.rank and not sent:
            sent.append(True)
            signal.raise_signal(signal.SIGUSR1)

    def save(*_):
        stepper.save(shared_path / "run")
        saved_at.append(stepper.statistics.steps)

    sent, saved_at, times = [], [], np.linspace(0, 1, 11)
    u, _, stepper = heat(interval(6), on_step=send_signal)
    handle_usr1(save)
    stepper.run(times, rtol=rtol)
    assert saved_at == [2]
    w, t, resumed = heat(interval(6))
    resumed.load(shared_path / "run")
    resumed.run(times[times > float(t)], rtol=rtol)
    assert w.x.array == pytest.approx(u.x.array, abs=1e-10)


def test_a_signal_that_arrives_while_its_handler_is_ending_the_run_is_not_handled_again(
    handle_usr1,
):
    def send_to_first_rank(_):
        if COMM.rank == 0:
            signal.raise_signal(signal.SIGUSR1)

    def stop(*_):
        calls.append(COMM.allreduce(1))
        if COMM.rank > 0:
            signal.raise_signal(signal.SIGUSR1)
        raise SystemExit

    calls = []
    handle_usr1(stop)
    with pytest.raises(SystemExit):
        heat(interval(6), on_step=send_to_first_rank)[2].run([0.1, 0.2])
    assert calls == [COMM.size]


def test_faulthandler_stays_registered_on_a_signal_with_a_python_handler(tmp_path, handle_usr1):
    calls = []
    handle_usr1(lambda *_: calls.append(True))
    with (tmp_path / "stacks").open("w") as stream:
        faulthandler.register(signal.SIGUSR1, stream, chain=True)
        heat(interval(6), on_step=lambda _: signal.raise_signal(signal.SIGUSR1))[2].step(0.1)
        signal.raise_signal(signal.SIGUSR1)
        faulthandler.unregister(signal.SIGUSR1)
    assert (tmp_path / "stacks").read_text().count("Current thread") == len(calls) == 2
