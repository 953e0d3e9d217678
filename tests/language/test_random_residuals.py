"""A random residual has the solution that a plain DOLFINx Newton loop finds for it.

Each is a time derivative and a diffusion, plus terms that grow with u and have nonnegative weights,
so it is well posed under any quadrature rule. FRAC_SEEDS=100 draws more of them.
"""

import math
import os

import numpy as np
import pytest
from problems import COMM

import basix.ufl
import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import avg, grad, inner, jump

DEFAULT_SEEDS = 12
SEEDS = range(max(DEFAULT_SEEDS, int(os.environ.get("FRAC_SEEDS", 0))))
TIMES = [0.0, 0.1, 0.2, 0.25, 0.45]

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron"]
SPACES = ["scalar", "discontinuous", "blocked", "symmetric", "mixed"]
MEASURES = ["dx", "ds", "dS"]
REGIONS = ["untagged", "tags without an id", "one id", "tuple of ids", "borrowed tags"]
RULES = ["estimated degree", "stated degree", "vertex rule"]
FACTORS = ["number", "Constant", "smooth in time", "switched in time"]
COEFFICIENTS = ["uniform", "conditional", "peak", "travelling peak", "Function", "quadrature"]
# In terms of a field, its rate of change, a given value and the test function.
LAWS = {
    "difference": lambda u, rate, c, v: inner(u - c, v),
    "source": lambda u, rate, c, v: -inner(c, v),
    "flux": lambda u, rate, c, v: inner(grad(u), grad(v)) / 10,
    "damping": lambda u, rate, c, v: inner(rate / 10 + u - c, v),
    "cubic": lambda u, rate, c, v: inner(inner(u, u) * u / 4 + u - c, v),
    "saturating": lambda u, rate, c, v: inner(u - c, v) / ufl.sqrt(1 + inner(u - c, u - c)),
    "nonlinear capacity": lambda u, rate, c, v: (1 + inner(u, u) / 8) * inner(rate, v) / 10,
}


def small_mesh(cell):
    if cell == "interval":
        msh = mesh.create_unit_interval(COMM, 6)
    elif cell == "tetrahedron":
        msh = mesh.create_unit_cube(COMM, 2, 1, 1)
    else:
        msh = mesh.create_unit_square(COMM, 3, 3, getattr(mesh.CellType, cell))
    # No two cells are alike, and no quadrilateral is a parallelogram.
    x = msh.geometry.x[:, : msh.geometry.dim]
    x += 0.06 * np.sin(5 * x + 3 * x[:, ::-1])
    return msh


def element(space, cell, degree):
    def lagrange(degree, **options):
        return basix.ufl.element("P", cell, degree, **options)

    return {
        "scalar": lagrange(degree),
        "discontinuous": lagrange(1, discontinuous=True),
        "blocked": lagrange(1, shape=(2,)),
        "symmetric": lagrange(1, shape=(2, 2), symmetry=True),
        "mixed": basix.ufl.mixed_element([lagrange(1, shape=(2,)), lagrange(degree)]),
    }[space]


class RandomProblem:
    """The unknown, the time and a residual, with the names of all that was drawn for it."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        # Their numbers are coprime, so twenty seeds give every pair.
        cell, self.space = CELLS[seed % len(CELLS)], SPACES[seed % len(SPACES)]
        self.features = {cell, self.space}
        self.mesh = small_mesh(cell)
        self.degree = 1 if cell == "tetrahedron" else int(self.rng.integers(1, 3))
        V = fem.functionspace(self.mesh, element(self.space, cell, self.degree))
        self.u, self.t = self.function(V), fem.Constant(self.mesh, 0.0)
        self.fields = [(self.u, ufl.TestFunction(V))]
        if self.space == "mixed":
            self.fields = list(zip(ufl.split(self.u), ufl.TestFunctions(V), strict=True))
        self.tags = {name: self.random_tags(name) for name in MEASURES}

        # Half of the problems are linear, since those are solved by other means.
        self.laws = list(LAWS) if self.pick(["linear", "nonlinear"]) == "nonlinear" else [*LAWS][:4]
        places = [(self.pick(MEASURES, p=[0.5, 0.35, 0.15]), self.pick(REGIONS)) for _ in range(3)]
        self.terms = [self.term(*place) for place in places]
        for name in MEASURES:
            regions = {region for measure, region in places if measure == name}
            self.features |= {(name, region) for region in regions}
            if regions - {"untagged"}:
                # DOLFINx reads a measure's tags from its term with the lowest id.
                self.terms.append(self.term(name, "first id"))
                if regions & {"untagged", "tags without an id"} or name == "dx":
                    self.features.add((name, "overlap"))

    def pick(self, names, p=None):
        name = str(self.rng.choice(names, p=p))
        self.features.add(name)
        return name

    def number(self, low, high):
        return float(self.rng.uniform(low, high))

    def function(self, V):
        f = fem.Function(V)
        f.x.array[:] = self.rng.uniform(0.5, 1.5, len(f.x.array))
        f.x.scatter_forward()
        return f

    def random_tags(self, name):
        """Give a third of the measure's entities the id 1, and a third the id 2."""
        topology = self.mesh.topology
        dim = topology.dim - (name != "dx")
        topology.create_connectivity(topology.dim - 1, topology.dim)
        entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        if name != "dx":
            is_outside = np.isin(entities, mesh.exterior_facet_indices(topology))
            entities = entities[is_outside == (name == "ds")]
        ids = 1 + self.rng.permutation(len(entities)).astype(np.int32) % 3
        return mesh.meshtags(self.mesh, dim, entities[ids < 3], ids[ids < 3])

    def measure(self, name, region, metadata):
        ids = {"first id": 1, "one id": 2, "borrowed tags": 2, "tuple of ids": (1, 2)}
        return ufl.Measure(
            name,
            subdomain_id=ids.get(region, "everywhere"),
            subdomain_data=None if region in ("untagged", "borrowed tags") else self.tags[name],
            metadata=metadata,
        )

    def factor(self):
        size = self.number(1, 4)
        return {
            "number": size,
            "Constant": fem.Constant(self.mesh, size),
            "smooth in time": size * (1 + ufl.sin(5 * self.t) / 2),
            "switched in time": ufl.conditional(self.t < 0.22, size, 0.5),
        }[self.pick(FACTORS)]

    def coefficient(self, kind):
        x, centre = ufl.SpatialCoordinate(self.mesh), self.number(0.2, 0.8)
        if kind == "Function":
            return self.function(fem.functionspace(self.mesh, ("P", 2)))
        if kind == "quadrature":
            points = basix.ufl.quadrature_element(self.mesh.basix_cell(), degree=2 * self.degree)
            return self.function(fem.functionspace(self.mesh, points))
        # No rule integrates these exactly, so a term that gets another rule has another value.
        return {
            "uniform": 1,
            # The square keeps the estimated degree above that of a one-point rule; see `term`.
            "conditional": ufl.conditional(x[0] < centre, 3 + x[0] ** 2, 0.1),
            "peak": 3 / (1 + 200 * (x[0] - centre) ** 2),
            "travelling peak": 3 * ufl.exp(-50 * (x[0] - centre - self.t / 2) ** 2),
        }[kind]

    def term(self, name, region):
        """Return a random term, as a function of the time derivative."""
        # A quadrature element lives in cells, and fixes the rule.
        kind = self.pick([kind for kind in COEFFICIENTS if kind != "quadrature" or name == "dx"])
        # On facets, FFCx cannot compile the vertex rule beside another one.
        rules = RULES if name == "dx" and kind != "quadrature" else RULES[:2]
        # It also lets the values at a one-point rule leak into the other rules of a form.
        degree = 2 * self.degree if kind == "quadrature" else int(self.rng.integers(2, 5))
        # Only terms that state no rule share one with the main part, so they are the most common.
        metadata = {
            "estimated degree": {},
            "stated degree": {"quadrature_degree": degree},
            "vertex rule": {"quadrature_rule": "vertex", "quadrature_degree": 1},
        }[self.pick([rules[0], *rules])]
        measure, law = self.measure(name, region, metadata), self.pick(self.laws)
        self.features.add((kind, law))

        u, v = self.fields[self.rng.integers(len(self.fields))]
        c = fem.Constant(self.mesh, self.rng.uniform(1, 2, u.ufl_shape))
        weight = self.factor() * self.coefficient(kind)
        restrict = avg if name == "dS" else lambda integrand: integrand
        return lambda D: restrict(weight * LAWS[law](u, D(u), c, v)) * measure

    def residual(self, D):
        F = sum((inner(D(u), v) + inner(grad(u), grad(v)) / 5) * ufl.dx for u, v in self.fields)
        u, v = self.fields[0]
        if self.space == "discontinuous":
            # The nonsymmetric interior penalty method is stable with any penalty.
            n = ufl.FacetNormal(self.mesh)
            fluxes = inner(jump(u, n), avg(grad(v))) - inner(avg(grad(u)), jump(v, n))
            F += (fluxes / 5 + 4 * jump(u) * jump(v)) * ufl.dS
        elif self.space == "mixed":
            p, q = self.fields[1]
            F += (p * v[0] - u[0] * q) * ufl.dx
        elif self.space != "scalar":
            first, second = [*np.ndindex(u.ufl_shape)][:2]
            F += (u[second] * v[first] - u[first] * v[second]) * ufl.dx
        return F + sum(term(D) for term in self.terms)


class PlainLoop:
    """Newton's method on the residual as one form, with (u - old) / dt in place of Dt(u)."""

    def __init__(self, problem):
        self.u, self.old, self.dt = problem.u, problem.u.copy(), fem.Constant(problem.mesh, 1.0)
        self.F = problem.residual(lambda u: (u - ufl.replace(u, {self.u: self.old})) / self.dt)
        self.correction = LinearProblem(
            ufl.derivative(self.F, self.u),
            -self.F,
            petsc_options={
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
            },
            petsc_options_prefix="plain_",
        )

    def solve(self):
        # UFL may give the Jacobian another rule than F, and convergence is then only linear.
        for _ in range(200):
            correction = self.correction.solve().x.array
            self.u.x.array[:] += correction
            if np.abs(correction).max() < 1e-13 * np.abs(self.u.x.array).max():
                return self.u.x.array.copy()
        raise RuntimeError("The plain loop did not converge, so the drawn problem is at fault.")


def l1_weights(times, order):
    """Return the weight of each step's increment in the derivative at the last time."""
    if order == 1:
        return np.append(np.zeros(len(times) - 2), 1 / (times[-1] - times[-2]))
    primitive = (times[-1] - np.array(times)) ** (1 - order) / math.gamma(2 - order)
    return -np.diff(primitive) / np.diff(times)


def component_dofs(V):
    if not V.num_sub_spaces:
        return [np.unique(V.dofmap.list)]
    return [dofs for k in range(V.num_sub_spaces) for dofs in component_dofs(V.sub(k))]


def largest_error(u, expected):
    """Return the largest error of any component, relative to that component."""
    return max(
        np.abs(u.x.array - expected)[dofs].max() / np.abs(expected[dofs]).max()
        for dofs in component_dofs(u.function_space)
    )


def test_the_default_seeds_cover_every_feature():
    drawn = set().union(*(RandomProblem(seed).features for seed in range(DEFAULT_SEEDS)))
    wanted = {*CELLS, *SPACES, *MEASURES, *RULES, *FACTORS, *COEFFICIENTS, *LAWS, "linear"}
    wanted |= {(name, region) for name in ("dx", "ds") for region in [*REGIONS, "overlap"]}
    wanted |= {("conditional", "difference"), ("peak", "difference")}
    assert not wanted - drawn


@pytest.mark.parametrize("seed", SEEDS)
def test_solve_agrees_with_a_plain_newton_loop(seed):
    problem = RandomProblem(seed)
    plain, u = PlainLoop(problem), problem.u
    problem.t.value = 0.3
    expected = plain.solve()

    u.x.array[:] = plain.old.x.array
    frac.solve(plain.F, u)
    assert largest_error(u, expected) < 1e-9


@pytest.mark.parametrize("order", [1, 0.6])
@pytest.mark.parametrize("seed", SEEDS)
def test_l1_steps_agree_with_a_plain_newton_loop(seed, order):
    problem = RandomProblem(seed)
    plain, u, t = PlainLoop(problem), problem.u, problem.t
    states = [u.x.array.copy()]
    for n in range(1, len(TIMES)):
        # The whole L1 sum is (u - old) / dt, once the past is moved into old.
        *past, latest = l1_weights(TIMES[: n + 1], order)
        plain.old.x.array[:] = states[-1] - past @ np.diff(states, axis=0) / latest
        plain.dt.value, t.value = 1 / latest, TIMES[n]
        states.append(plain.solve())

    u.x.array[:], t.value = states[0], TIMES[0]
    F = problem.residual(lambda expr: frac.Dt(expr, order))
    # The default accuracy of the memory would use up the whole tolerance.
    stepper = frac.TimeStepper(F, u, t, scheme=frac.L1(), history_tol=1e-12)
    for time, expected in zip(stepper.steps(TIMES[1:]), states[1:], strict=True):
        assert largest_error(u, expected) < 1e-9, f"at t = {time}"
