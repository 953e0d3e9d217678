"""Neither a solution nor the work for it depends on the units that the problem is written in.

Each problem is stated in dimensionless quantities, which `Model` expresses in the given units, so
its discrete solution is the same up to those factors. FRAC_SEEDS=100 draws more units.
"""

import functools
import os
from typing import NamedTuple

import numpy as np
import pytest
from problems import COMM

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from ufl import inner

SEEDS = range(max(3, int(os.environ.get("FRAC_SEEDS", 0))))
FIXED_TIMES = frac.graded_times(1, 5, 2)
# Two meshes may get different approximations of an operator, which must not show at 1e-8.
OPERATOR_TOL = 1e-10


class Units(NamedTuple):
    """A problem with fewer than three fields takes the first factors."""

    fields: tuple = (1.0, 1.0, 1.0)
    equations: tuple = (1.0, 1.0, 1.0)
    length: float = 1.0
    time: float = 1.0


def random_units(seed):
    exponents = np.random.default_rng(seed).uniform(-1, 1, 8)
    fields, equations = 1e12 ** exponents[:6].reshape(2, 3)
    return Units(tuple(fields), tuple(equations), *1e6 ** exponents[6:])


FALLING, RISING = (1e12, 1e-12, 1.0), (1e-12, 1e12, 1.0)
UNITS = {
    # If even this one fails, look first for a wrong power in the problem.
    "mild": Units((1.3, 0.8, 1.1), (0.9, 1.2, 0.7), 1.2, 0.7),
    "fields": Units(fields=FALLING),
    "equations": Units(equations=FALLING),
    "large-slow": Units(FALLING, FALLING, 1e6, 1e6),
    "large-fast": Units(FALLING, RISING, 1e6, 1e-6),
    "small-slow": Units(RISING, FALLING, 1e-6, 1e6),
    "small-fast": Units(RISING, RISING, 1e-6, 1e-6),
    **{f"seed{seed}": random_units(seed) for seed in SEEDS},
}


class Result(NamedTuple):
    fields: list
    tolerance: float = 1e-8
    statistics: dict | None = None


def lagrange(cell, degree=1, shape=None):
    return basix.ufl.element("P", cell, degree, shape=shape)


def pair(cell, degrees=(1, 1)):
    return basix.ufl.mixed_element([lagrange(cell, degree) for degree in degrees])


class Model:
    """An unknown in some units on an interval or a square, and the dimensionless quantities.

    All factors are `Constant`s, so that other units need no other compiled forms.
    """

    def __init__(self, units, element, cells):
        self.units, self.dim = units, element.cell.topological_dimension
        if self.dim == 1:
            self.mesh = mesh.create_unit_interval(COMM, cells)
        else:
            self.mesh = mesh.create_unit_square(COMM, cells, cells)
        self.mesh.geometry.x[:] *= units.length
        V = fem.functionspace(self.mesh, element)
        self.unknown, self.clock = fem.Function(V), self.constant(0)
        self.length, self.time = self.constant(units.length), self.constant(units.time)
        self.x, self.t = ufl.SpatialCoordinate(self.mesh) / self.length, self.clock / self.time

        count = V.num_sub_spaces
        self.parts = [self.unknown.sub(k) for k in range(count)] or [self.unknown]
        self.spaces = [part.function_space for part in self.parts]
        fields = ufl.split(self.unknown) if count else [self.unknown]
        tests = ufl.TestFunctions(V) if count else [ufl.TestFunction(V)]
        self.fields = [u / self.constant(units.fields[k]) for k, u in enumerate(fields)]
        # A test function carries its equation's factor, and makes dx dimensionless.
        self.tests = [
            self.constant(units.equations[k] / units.length**self.dim) * v
            for k, v in enumerate(tests)
        ]

    def constant(self, value):
        return fem.Constant(self.mesh, float(value))

    def Dt(self, u, order):
        return self.time**order * frac.Dt(u, order)

    def grad(self, u):
        return self.length * ufl.grad(u)

    def diffusion(self, u, v):
        return inner(self.grad(u), self.grad(v))

    def start_from(self, *profiles):
        for part, size, profile in zip(self.parts, self.units.fields, profiles, strict=False):
            part.interpolate(lambda x, f=profile, size=size: size * f(x / self.units.length))

    def facets(self, where):
        return mesh.locate_entities_boundary(
            self.mesh, self.dim - 1, lambda x: where(x / self.units.length)
        )

    def dimensionless_fields(self):
        parts = [part.collapse() for part in self.parts] if len(self.parts) > 1 else self.parts
        return [part.x.array / self.units.fields[k] for k, part in enumerate(parts)]

    def run(self, F, rtol=None, **options):
        """Go to the dimensionless time 1, in fixed steps unless there is a tolerance."""
        stepper = frac.TimeStepper(F, self.unknown, self.clock, **options)
        stepper.run(self.units.time * (np.ones(1) if rtol else FIXED_TIMES), rtol=rtol)
        return Result(self.dimensionless_fields(), rtol or 1e-8, dict(stepper.statistics))


def arch(x):
    return np.sin(np.pi * x[0])


def skewed_arch(x):
    return 6 * x[0] ** 2 * (1 - x[0])


def advection(units):
    m = Model(units, lagrange("triangle"), 6)
    (u,), (v,) = m.fields, m.tests
    m.start_from(lambda x: arch(x) * np.sin(np.pi * x[1]))
    transport = inner(ufl.as_vector([2, m.x[0]]), m.grad(u))
    F = ((m.Dt(u, 0.6) + transport - m.t * m.x[1]) * v + 0.2 * m.diffusion(u, v)) * ufl.dx
    return m.run(F, bcs=[frac.zero_boundary(m.spaces[0])])


def three_species(units):
    m = Model(units, lagrange("interval", shape=(3,)), 6)
    healthy, ill, _ = m.fields
    m.start_from(lambda x: 1 - 0.2 * x[0], lambda x: 0.05 + 0.1 * x[0], lambda x: 0 * x[0])
    infection, recovery = 5 * healthy * ill, ill
    gains = [-infection, infection - recovery, recovery]
    F = sum(
        ((m.Dt(u, 0.8) - gain) * v + 0.05 * m.diffusion(u, v)) * ufl.dx
        for u, v, gain in zip(m.fields, m.tests, gains, strict=True)
    )
    return m.run(F, rtol=1e-3)


def coupled_fields(units, feedback, rtol):
    m = Model(units, pair("interval", (2, 1)), 8)
    (u, p), (v, q) = m.fields, m.tests
    m.start_from(arch, skewed_arch)
    F = (m.Dt(u, 0.5) * v + 0.1 * m.diffusion(u, v)) * ufl.dx
    # The second field changes faster, so steps that suit the first will not do for it.
    F += ((m.Dt(p, 0.9) - u - 5 * ufl.cos(12 * m.t)) * q + 0.1 * m.diffusion(p, q)) * ufl.dx
    if feedback:
        F += 0.5 * p * v * ufl.dx
    return m.run(F, rtol, bcs=[frac.zero_boundary(m.spaces[0])])


def stokes(units):
    taylor_hood = basix.ufl.mixed_element([lagrange("triangle", 2, (2,)), lagrange("triangle")])
    m = Model(units, taylor_hood, 4)
    (u, p), (v, q) = m.fields, m.tests
    force = (1 + m.t) * ufl.as_vector([m.x[1], -m.x[0]])
    F = (inner(m.Dt(u, 0.7) - force, v) + m.diffusion(u, v)) * ufl.dx
    F -= (p * ufl.tr(m.grad(v)) + q * ufl.tr(m.grad(u))) * ufl.dx
    # The open side fixes the level of the pressure.
    walls = m.facets(lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0) | np.isclose(x[1], 1))
    velocities = m.spaces[0].collapse()[0]
    dofs = fem.locate_dofs_topological((m.spaces[0], velocities), 1, walls)
    return m.run(F, bcs=[fem.dirichletbc(fem.Function(velocities), dofs, m.spaces[0])])


def line_search(units):
    m = Model(units, pair("interval"), 8)
    (u, p), (v, q) = m.fields, m.tests
    # From this far out on the arctangent, full Newton steps overshoot ever further.
    m.start_from(lambda x: 1 + x[0], lambda x: 5 + x[0])
    F = ((u + 0.1 * u**3 - 0.2 * p - 1) * v + 0.1 * m.diffusion(u, v)) * ufl.dx
    F += (ufl.atan(p - 0.3 * u - m.x[0]) * q + 0.1 * m.diffusion(p, q)) * ufl.dx
    frac.solve(F, m.unknown)
    return Result(m.dimensionless_fields())


def wave(units):
    m = Model(units, lagrange("interval", 2), 6)
    (u,), (v,), (V,) = m.fields, m.tests, m.spaces
    size, height = units.fields[0], m.constant(0)
    m.start_from(arch)

    def move_the_ends(time):
        height.value = size * np.sin(2 * time / units.time)

    ends = fem.locate_dofs_topological(V, 0, m.facets(lambda x: np.isfinite(x[0])))
    return m.run(
        (m.Dt(u, 1.7) * v + m.diffusion(u, v)) * ufl.dx,
        rtol=1e-3,
        bcs=[fem.dirichletbc(height, ends, V)],
        velocity=lambda x: size / units.time * (2 - arch(x / units.length)),
        on_time=move_the_ends,
    )


def hierarchical(V, s):
    return frac.FractionalLaplacian(V, s, format="hierarchical", tol=OPERATOR_TOL)


def spectral(V, s):
    return frac.SpectralLaplacian(V, s, bcs=[frac.zero_boundary(V)], tol=OPERATOR_TOL)


def nonlocal_system(units, operator, cells, couples):
    m, s = Model(units, pair("interval"), cells), 0.7
    (u, p), (v, q) = m.fields, m.tests
    m.start_from(arch, skewed_arch)
    A = operator(m.spaces[0].collapse()[0], s)
    F = ((m.Dt(u, 0.5) - m.t) * v + (m.Dt(p, 0.8) - u) * q + 0.1 * m.diffusion(p, q)) * ufl.dx
    if couples:
        F += 0.1 * m.diffusion(u, v) * ufl.dx + m.length ** (2 * s) * A(p, v)
    else:
        F += p * v * ufl.dx + m.length ** (2 * s) * A(u, v)
    return m.run(F, bcs=[frac.zero_boundary(V) for V in m.spaces])


PROBLEMS = {
    "advection": advection,
    "three_species": three_species,
    "two_way": lambda units: coupled_fields(units, feedback=True, rtol=1e-4),
    "one_way": lambda units: coupled_fields(units, feedback=False, rtol=None),
    "stokes": stokes,
    "line_search": line_search,
    "wave": wave,
    "hierarchical_diagonal": lambda units: nonlocal_system(units, hierarchical, 128, couples=False),
    "hierarchical_coupling": lambda units: nonlocal_system(units, hierarchical, 128, couples=True),
    "spectral_diagonal": lambda units: nonlocal_system(units, spectral, 24, couples=False),
    "spectral_coupling": lambda units: nonlocal_system(units, spectral, 24, couples=True),
}


@functools.cache
def unscaled(problem):
    return PROBLEMS[problem](Units())


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.usefixtures("ordinary_steps")
def test_other_units_give_the_same_solution_for_the_same_work(problem, units):
    expected, result = unscaled(problem), PROBLEMS[problem](UNITS[units])
    for k, (field, reference) in enumerate(zip(result.fields, expected.fields, strict=True)):
        error = np.abs(field - reference).max() / np.abs(reference).max()
        assert error < expected.tolerance, f"field {k}"
    if expected.statistics:
        for name in ("steps", "linear_iterations"):
            count = pytest.approx(expected.statistics[name], rel=0.3, abs=2)
            assert result.statistics[name] == count, name


@pytest.mark.parametrize("units", UNITS)
def test_other_units_give_the_same_projection(units):
    expected, result = map(PROBLEMS["two_way"], (Units(), UNITS[units]))
    for field, reference in zip(result.fields, expected.fields, strict=True):
        assert np.abs(field - reference).max() < expected.tolerance * np.abs(reference).max()
    assert result.statistics["basis_vectors"] == expected.statistics["basis_vectors"] > 0


@pytest.mark.parametrize(
    "problem", [name for name in PROBLEMS if name.startswith(("hierarchical", "spectral"))]
)
def test_the_nonlocal_systems_take_a_krylov_method(problem):
    statistics = unscaled(problem).statistics
    assert statistics["linear_iterations"] > statistics["steps"]
