"""`adapt`, against energies that are known in closed form or by extrapolation."""

import math

import numpy as np
import pytest
from problems import COMM, box, diffusion, integral, lagrange, steady, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx.adaptive import loop
from frac_dolfinx.adaptive.refinement import Refinement
from frac_dolfinx.common.errors import TooLargeError
from frac_dolfinx.spaces.dofs import layout

pytestmark = pytest.mark.mpi

INTEGRALS = {
    "square": {0.25: 2.85995, 0.5: 1.8187, 0.75: 1.0522},
    "L-shape": {0.25: 1.88446, 0.5: 1.0238, 0.75: 0.4927},
}
"""∫u for (-Δ)^s u = 1, extrapolated from adaptive meshes of 5,000 to 32,000 dofs."""


def domain(name):
    if name == "interval":
        return mesh.create_interval(COMM, 6, [-1, 1])
    square = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [4, 4])
    cells = mesh.locate_entities(square, 2, lambda x: (x[0] < 1e-9) | (x[1] < 1e-9))
    return square if name == "square" else mesh.create_submesh(square, 2, cells)[0]


def poisson(s, load=lambda x: 1, degree=1):
    def problem(msh):
        u, v, _ = unknowns(V := lagrange(msh, degree))
        f = load(ufl.SpatialCoordinate(msh))
        F = frac.FractionalLaplacian(V, s)(u, v) - f * v * ufl.dx(degree=4)
        return F, u, [frac.zero_boundary(V)]

    return problem


def dofs(u):
    return layout(u.function_space)[1]


def interval_integral(s):
    return math.sqrt(math.pi) * math.gamma(s + 1) / math.gamma(s + 1.5) / math.gamma(2 * s + 1)


@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
@pytest.mark.parametrize(
    ("name", "rtol"), [("interval", 0.005), ("square", 0.08), ("L-shape", 0.1)]
)
def test_the_estimate_is_close_to_the_true_error(name, rtol, s):
    u, estimate = frac.adapt(poisson(s), domain(name), rtol)
    exact = interval_integral(s) if name == "interval" else INTEGRALS[name][s]
    assert estimate <= rtol
    assert 0.4 < math.sqrt(1 - integral(u) / exact) / estimate < 1.3


@pytest.mark.parametrize("degree", [2, 3])
def test_higher_degrees_are_estimated_too(degree):
    u, estimate = frac.adapt(poisson(0.5, degree=degree), domain("interval"), 1e-3)
    assert 0.4 < math.sqrt(1 - integral(u) / (math.pi / 2)) / estimate < 1.3
    assert dofs(u) < 200


@pytest.mark.parametrize("is_singular", [False, True])
def test_the_error_falls_at_the_best_rate_in_2d(is_singular):
    def load(x):
        return ((x[0] + 0.3) ** 2 + (x[1] + 0.4) ** 2) ** -0.5 if is_singular else 1

    (coarse, high), (fine, low) = (
        frac.adapt(poisson(0.5, load), domain("L-shape"), r) for r in (0.16, 0.08)
    )
    assert math.log(high / low) / math.log(dofs(fine) / dofs(coarse)) > 0.45


def test_a_cube_is_refined_towards_its_boundary():
    # The shortfall of ∫u on a uniform grid is proportional to the spacing.
    coarse, fine = (integral(steady(frac.FractionalLaplacian(box(3, n), 0.5))) for n in (16, 32))
    u, estimate = frac.adapt(poisson(0.5), box(3, 3).mesh, 0.45)
    assert dofs(u) > 64
    assert 0.4 < math.sqrt(1 - integral(u) / (2 * fine - coarse)) / estimate < 1.3


OPERATORS = {
    "Riesz": lambda V, bcs: (-1, frac.Riesz(V, 1.2)),
    "one-sided": lambda V, bcs: (-1, frac.RiemannLiouville(V, 1.7)),
    "natural": lambda V, bcs: (-1, frac.RiemannLiouville(V, 1.7, boundary="natural")),
    "tempered": lambda V, bcs: (1, frac.FractionalLaplacian(V, 0.6, tempering=2)),
    "spectral": lambda V, bcs: (1, frac.SpectralLaplacian(V, 0.6, bcs=bcs)),
    "own kernel": lambda V, bcs: (1, frac.NonlocalDiffusion(V, lambda r: r**-2.2, horizon=0.5)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_works_beside_local_and_nonlinear_terms(name):
    def problem(msh):
        u, v, _ = unknowns(V := lagrange(msh))
        sign, A = OPERATORS[name](V, bcs := [frac.zero_boundary(V)])
        return sign * A(u, v) + (u + u**3 - 3) * v * ufl.dx, u, bcs

    u, estimate = frac.adapt(problem, domain("interval"), 0.03)
    reference, _ = frac.adapt(problem, u.function_space.mesh, 0.004)
    V, error = reference.function_space, fem.Function(reference.function_space)
    cells = np.arange(len(V.dofmap.list), dtype=np.int32)
    error.interpolate_nonmatching(
        u, cells, fem.create_interpolation_data(V, u.function_space, cells, 1e-9)
    )
    error.x.scatter_forward()
    error.x.array[:] -= reference.x.array
    sign, A = OPERATORS[name](V, [frac.zero_boundary(V)])
    squares = [
        sign * A.energy(w) + integral((1 + 3 * reference**2) * w**2) for w in (error, reference)
    ]
    assert 0.4 < math.sqrt(squares[0] / squares[1]) / estimate < 1.3


def test_a_corner_singularity_of_a_local_problem_with_boundary_values():
    def exact(x):
        angle = (np.arctan2(x[1], x[0]) - np.pi / 2 + 1e-9) % (2 * np.pi) - 1e-9
        return np.hypot(x[0], x[1]) ** (2 / 3) * np.sin(2 * angle / 3)

    def problem(msh):
        (u, v, _), (g, _, _) = unknowns(V := lagrange(msh)), unknowns(V, exact)
        return diffusion(u, v), u, [fem.dirichletbc(g, frac.zero_boundary(V).dof_indices()[0])]

    u, _ = frac.adapt(problem, domain("L-shape"), 0.02)
    assert frac.errornorm(u, exact) < 5e-4
    assert dofs(u) < 4000


def test_the_estimate_ignores_units_and_a_constant_outside():
    def problem(msh, offset):
        u, v, _ = unknowns(V := lagrange(msh))
        F = frac.FractionalLaplacian(V, 0.5)(u - offset, v) - v * ufl.dx
        return F, u, [fem.dirichletbc(offset, frac.zero_boundary(V).dof_indices()[0], V)]

    estimates = [
        frac.adapt(lambda m, c=c: problem(m, c), mesh.create_interval(COMM, 6, [0, length]), 0.02)[
            1
        ]
        for length, c in ((1.0, 0.0), (1e-6, 0.0), (1.0, 300.0))
    ]
    assert estimates == pytest.approx([estimates[0]] * 3, rel=1e-5)


def tagged(msh, dim, where, value):
    entities = mesh.locate_entities(msh, dim, where)
    return mesh.meshtags(msh, dim, entities, np.full(len(entities), value, np.int32))


@pytest.mark.parametrize("tdim", [1, 2, 3])
def test_tags_of_every_dimension_cover_the_same_points_after_refinement(tdim):
    msh = box(tdim, 4).mesh

    def where(dim):
        return lambda x: (x[0] < 0.5 + 1e-9) & np.isclose(x[: tdim - dim], 0.25).all(axis=0)

    tags = [tagged(msh, dim, where(dim), 7 + dim) for dim in range(tdim + 1)]
    for _ in range(2):
        cells = np.arange(msh.topology.index_map(tdim).size_local, dtype=np.int32)
        refinement = Refinement(
            msh, mesh.compute_midpoints(msh, tdim, cells).sum(axis=1) < 0.4 * tdim
        )
        msh, tags = refinement.mesh, [refinement.tags(each) for each in tags]
    for dim, each in enumerate(tags):
        assert each.find(7 + dim).tolist() == sorted(mesh.locate_entities(msh, dim, where(dim)))


def test_tags_give_materials_and_fluxes():
    def problem(msh, cells, facets):
        u, v, _ = unknowns(V := lagrange(msh))
        dx, ds = ufl.Measure("dx", subdomain_data=cells), ufl.Measure("ds", subdomain_data=facets)
        F = -frac.Riesz(V, 1.5, boundary="natural")(u, v) + 4 * u * v * dx(1) - v * ds(2)
        return F, u, []

    msh = box(2, 4).mesh
    tags = [tagged(msh, 2, lambda x: x[0] < 0.51, 1), tagged(msh, 1, lambda x: x[0] > 0.99, 2)]
    u, _ = frac.adapt(problem, msh, 0.05, tags=tags)
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    assert dofs(u) > 25
    assert integral(ufl.conditional(x[0] < 0.5, 4 * u, 0)) == pytest.approx(1)


def test_max_dofs_warns_and_returns_the_best_result():
    with pytest.warns(frac.AccuracyWarning, match="more than max_dofs"):
        u, estimate = frac.adapt(poisson(0.5), domain("square"), 1e-3, max_dofs=200)
    assert 80 < dofs(u) <= 200
    assert 0.4 < math.sqrt(1 - integral(u) / INTEGRALS["square"][0.5]) / estimate < 1.3


def test_lack_of_memory_warns_and_returns_the_best_result(monkeypatch):
    def require_memory(comm, needed, *_):
        if comm.allreduce(needed) > 1e5:
            raise TooLargeError("No room.")

    monkeypatch.setattr(loop, "require_memory", require_memory)
    with pytest.warns(frac.AccuracyWarning, match="does not fit in memory"):
        u, estimate = frac.adapt(poisson(0.5), domain("interval"), 1e-4)
    assert 0.4 < math.sqrt(1 - integral(u) / (math.pi / 2)) / estimate < 1.3


def test_bad_arguments_are_refused():
    msh, problem = domain("interval"), poisson(0.5)
    first = problem(msh)

    def one_sided(msh):
        (u, v, _), (g, _, _) = unknowns(V := lagrange(msh)), unknowns(V, lambda x: 1 + x[0])
        bc = fem.dirichletbc(g, frac.zero_boundary(V).dof_indices()[0])
        return frac.RiemannLiouville(V, 1.5)(u, v), u, [bc]

    def vector(msh):
        u, v, _ = unknowns(fem.functionspace(msh, ("Lagrange", 1, (2,))))
        return ufl.inner(u, v) * ufl.dx, u, []

    for error, message, arguments, options in [
        (TypeError, "must be a function", (first, msh, 0.1), {}),
        (TypeError, r"must return \(F, u, bcs\)", (lambda m: problem(m)[0], msh, 0.1), {}),
        (ValueError, "on the mesh that it is given", (lambda _: first, msh, 0.1), {}),
        (ValueError, "rtol must lie in", (problem, msh, 0), {}),
        (ValueError, "scalar Lagrange space", (vector, msh, 0.1), {}),
        (ValueError, "is infinite", (one_sided, msh, 0.1), {}),
        (
            ValueError,
            "only straight",
            (problem, box(2, 3, cell_type=mesh.CellType.quadrilateral).mesh, 0.1),
            {},
        ),
        (
            TypeError,
            "list of MeshTags",
            (problem, msh, 0.1),
            {"tags": tagged(msh, 0, lambda x: x[0] > 0, 1)},
        ),
        (
            ValueError,
            "belong to msh",
            (problem, msh, 0.1),
            {"tags": [tagged(box(1, 6).mesh, 0, lambda x: x[0] > 0, 1)]},
        ),
    ]:
        with pytest.raises(error, match=message):
            frac.adapt(*arguments, **options)
