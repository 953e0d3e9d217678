import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import point, relaxation, unknowns

import frac_dolfinx as frac
import ufl
from frac_dolfinx.temporal.history import History
from frac_dolfinx.temporal.memory import Update
from frac_dolfinx.temporal.stencils import derivative_stencil

GRIDS = {
    "uniform": np.linspace(0, 3, 301),
    "graded": frac.graded_times(3, 300, 6),
    "random": np.cumsum(10 ** np.random.default_rng(0).uniform(-6, -1, 300)),
}


def compression_error(orders, grid, tol, scheme=None):
    results = []
    for history_tol in (0, tol):
        u, v, t = unknowns(point(), 1.0)
        terms = sum(frac.Dt(u, a) if a > 0 else frac.Jt(u, -a) for a in orders)
        F = (terms + 2 * u - ufl.sin(5 * t)) * v * ufl.dx
        stepper = frac.TimeStepper(F, u, t, history_tol=history_tol, scheme=scheme)
        results.append(np.array([u.x.array[0] for _ in stepper.steps(GRIDS[grid])]))
    return np.abs(results[0] - results[1]).max() / np.abs(results[0]).max()


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(
    "orders",
    [(0.01,), (0.5,), (0.99,), (1.01,), (1.99,), (2, 0.7), (1, -0.01), (0.5, -1.9)],
    ids=str,
)
def test_compressed_and_exact_history_agree(orders, grid):
    for tol in (1e-4, 1e-9):
        assert compression_error(orders, grid, tol) < tol


@pytest.mark.parametrize(
    ("scheme", "orders"),
    [
        (frac.L1(), (0.6, -0.5)),
        (frac.BackwardInterpolation(4), (0.6,)),
        (frac.LiWuDing(), (0.6, 0.1)),
        (frac.SymmetricDifference(), (2, -0.1, -1.1, -2)),
    ],
    ids=str,
)
def test_every_scheme_compresses(scheme, orders):
    assert 0 < compression_error(orders, "uniform", 1e-8, scheme) < 1e-8


@given(
    st.integers(0, 1000),
    st.floats(-2, 0.99).filter(lambda a: abs(a) > 1e-3),
    st.sampled_from([0.0, 1e-11]),
)
def test_weights_match_high_precision_on_wild_steps(seed, order, tol):
    rng = np.random.default_rng(seed)
    steps, increments = 10 ** rng.uniform(-12, 0, 81), rng.uniform(0, 1, 80)
    history = History(np.zeros(1), tol)
    for dt, increment in zip(steps, increments, strict=False):
        history.append(dt, np.array([increment]), derivative_stencil(()))
    _, weights = history.weights(np.array([order]), steps[-1], derivative_stencil(()))
    with mpmath.workdps(50):
        power = 1 - mpmath.mpf(order)
        ends = [mpmath.fsum(steps[k:]) ** power for k in range(81)]
        terms = [increments[k] * (ends[k] - ends[k + 1]) / steps[k] for k in range(80)]
        expected = float(mpmath.fsum(terms) / mpmath.gamma(1 + power))
    assert (weights @ history.rows).item() == pytest.approx(expected, rel=1e-11)


def test_the_memory_stays_small_and_accurate_over_100000_steps():
    history, stencil, most = History(np.zeros(1), 1e-9), derivative_stencil(()), 0
    for _ in range(100_000):
        history.append(1e-5, np.array([1e-5]), stencil)
        most = max(most, len(history.rows))
    new, old = history.weights(np.array([0.5]), 1e-5, stencil)
    assert (new * 1e-5 + old @ history.rows[:, 0]).item() == pytest.approx(
        2 * (1.00001 / np.pi) ** 0.5, rel=1e-10
    )
    assert most <= 80


def test_terms_share_one_memory_and_whole_orders_need_none():
    def vectors(orders):
        u, v, t = unknowns(point(), 1.0)
        stepper = frac.TimeStepper((sum(frac.Dt(u, a) for a in orders) + u) * v * ufl.dx, u, t)
        stepper.run(GRIDS["uniform"])
        return stepper.statistics.history_vectors

    assert vectors(np.linspace(0.05, 1, 20)) == vectors([0.5])
    assert vectors([1]) <= 12
    exact = relaxation(0.5, history_tol=0)[2]
    exact.run(GRIDS["uniform"])
    assert exact.statistics["history_vectors"] == 301


def test_an_update_applies_its_gain_with_or_without_an_offset():
    delta = np.array([1.0, 2.0])
    assert Update(3.0).increment(delta).tolist() == [3, 6]
    assert Update(3.0, np.ones(2)).increment(delta).tolist() == [4, 7]
