"""Every kind of time operator, wherever it stands, gives what a hand-written L1 loop does.

The loop keeps a copy of u, t and the data at every step, and writes each operator as a sum in UFL.
"""

import math

import numpy as np
import pytest
from problems import diffusion, interval, lagrange, mixed, square, unknowns
from scipy.special import gammainc

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import avg, dot, exp, grad, inner, jump

TIMES = np.array([0, 0.1, 0.25, 0.3])
RULE = {"quadrature_degree": 3}
dx, ds, dS = (ufl.Measure(name, metadata=RULE) for name in ("dx", "ds", "dS"))


def gamma(a):
    """Γ on [1, 2], to 1e-12, for an `a` that UFL can differentiate."""
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(math.gamma), 16, domain=(1, 2))
    result = 0
    for coefficient in series.convert(kind=np.polynomial.Polynomial, domain=(1, 2)).coef[::-1]:
        result = result * (2 * a - 3) + float(coefficient)
    return result


class Ours:
    """Operators that take their operand as a function of u, t and the data."""

    def __init__(self, *present):
        self._present = present

    def Dt(self, operand, order):
        return frac.Dt(operand(*self._present), order)

    def general(self, operand):
        return frac.Convolution(
            frac.Dt(operand(*self._present)), lambda age: age**-0.4 * np.exp(-age)
        )


class ByHand:
    def __init__(self, past):
        self._past, self._ages = past, TIMES[len(past) - 1] - TIMES[: len(past)]

    def _sum(self, operand, integral):
        values = [operand(*state) for state in self._past]
        ends = [*map(integral, self._ages[:-1].tolist()), 0]
        weights = (
            (ends[j] - ends[j + 1]) / (TIMES[j + 1] - TIMES[j]) for j in range(len(ends) - 1)
        )
        terms = [weight * (values[j + 1] - values[j]) for j, weight in enumerate(weights)]
        return sum(terms[1:], terms[0])

    def Dt(self, operand, a):
        divisor = math.gamma(2 - a) if isinstance(a, float) else gamma(2 - a)
        return self._sum(operand, lambda age: exp((1 - a) * math.log(age)) / divisor)

    def general(self, operand):
        return self._sum(operand, lambda age: float(gammainc(0.6, age) * math.gamma(0.6)))


def order_field(x):
    return 0.3 + 0.6 * x[0] ** 2


def scalar(u, v, x, memory):
    cubic = memory.Dt(lambda u, t, c: u + c * (1 + t) * u**3, 0.6)
    return (cubic + memory.Dt(lambda u, t, c: t**2 * x[0], 0.3)) * v * dx + diffusion(u, v)


def under_gradients(u, v, x, memory):
    flux = grad(
        memory.general(lambda u, t, c: exp(u)) + memory.Dt(lambda u, t, c: u, order_field(x))
    )
    return (u * v + inner(flux, grad(v))) * dx


def on_facets(u, v, x, memory):
    n = ufl.FacetNormal(ufl.domain.extract_unique_domain(x))
    wall = memory.Dt(lambda u, t, c: exp(u) + t * dot(grad(u), n) / 50, 0.4)
    glue = memory.general(lambda u, t, c: 9 * jump(u) + jump(u) ** 3)
    sides = memory.Dt(lambda u, t, c: u + u**3, order_field(x))
    F = (u - 1) * v * dx + inner(grad(u), grad(v)) * dx + wall * v * ds
    return F + (glue * jump(v) + 0.1 * avg(sides) * avg(v) + jump(sides) * jump(v)) * dS


def systems(w, z, x, memory):
    p, q = w[len(w) - 1], z[len(z) - 1]
    stress = memory.Dt(lambda w, t, c: (1 + w[len(w) - 1] ** 2) * ufl.sym(grad(head(w))), 0.5)
    storage = memory.Dt(lambda w, t, c: w[len(w) - 1] + t * ufl.div(head(w)), order_field(x))
    return (dot(head(w), head(z)) + inner(stress, grad(head(z))) + (storage + p) * q - z[0]) * dx


def head(w):
    return ufl.as_vector([w[k] for k in range(len(w) - 1)])


def changing_data(u, v, x, memory):
    terms = memory.Dt(lambda u, t, c: c * u, 0.7) + memory.general(lambda u, t, c: c**2 * u)
    return terms * v * dx + inner(grad(u), grad(v)) * dx


def cube():
    return mesh.create_unit_cube(square(1).mesh.comm, 2, 1, 1)


def quadrilaterals():
    return mesh.create_unit_square(square(1).mesh.comm, 2, 3, mesh.CellType.quadrilateral)


CASES = {
    "scalar": (scalar, lambda: square(3)),
    "gradients": (under_gradients, lambda: interval(5, 2)),
    "changing data": (changing_data, lambda: interval(5)),
    "facets": (on_facets, lambda: mixed(square(2).mesh, ("DG", 1))),
    "system": (systems, lambda: mixed(square(2).mesh, ("P", 2, 2), ("P", 1))),
    "facets in 1D": (on_facets, lambda: mixed(interval(4).mesh, ("DG", 2))),
    "facets in 3D": (on_facets, lambda: mixed(cube(), ("DG", 1))),
    "facets of quadrilaterals": (on_facets, lambda: mixed(quadrilaterals(), ("DG", 1))),
    "gradients in 3D": (under_gradients, lambda: lagrange(cube())),
}


def start(V):
    u, v, t = unknowns(V)
    for leaf in [u.sub(k) for k in range(V.num_sub_spaces)] or [u]:
        size = leaf.function_space.value_size
        leaf.interpolate(lambda x, size=size: np.tile(np.sin(2 * x[0] + x[1]) / 2, (size, 1)))
    return u, v, t, ufl.SpatialCoordinate(V.mesh)


def data(V, time, function=None):
    function = function or fem.Function(lagrange(V.mesh))
    function.interpolate(lambda x: 1 + x[0] * max(time - 0.1, 0))
    return function


@pytest.mark.parametrize("name", CASES)
def test_l1_steps_agree_with_a_plain_loop(name):
    residual, V = CASES[name][0], CASES[name][1]()
    (u, v, t, x), c = start(V), data(V, 0)
    F = residual(u, v, x, Ours(u, t, c))
    frac.TimeStepper(F, u, t, scheme=frac.L1(), on_time=lambda time: data(V, time, c)).run(TIMES)

    past = [(start(V)[0], 0.0, data(V, 0))]
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_rtol": 1e-13}
    for time in TIMES[1:].tolist():
        past.append((new := past[-1][0].copy(), time, data(V, time)))
        F = residual(new, v, x, ByHand(past))
        NonlinearProblem(F, new, petsc_options_prefix="loop_", petsc_options=options).solve()
    assert np.abs(new.x.array - past[0][0].x.array).max() > 1e-2
    assert u.x.array == pytest.approx(new.x.array, abs=1e-9)
