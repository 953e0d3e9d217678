import numpy as np
import pytest
from matplotlib.image import imread
from problems import COMM, interval, lagrange, rate, sine, square, steady, unknowns
from support.exact import integral

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh


def test_graded_times():
    assert frac.graded_times(8, 2, 3).tolist() == [0, 1, 8]


@pytest.mark.parametrize(
    ("norm", "square_of_it"), [("L2", 0.5), ("H10", np.pi**2 / 2), ("H1", (1 + np.pi**2) / 2)]
)
def test_errornorm_takes_expressions_and_callables(norm, square_of_it):
    u = unknowns(square(8))[0]
    for exact in (sine, ufl.sin(np.pi * ufl.SpatialCoordinate(u.function_space.mesh)[0])):
        assert frac.errornorm(u, exact, norm) ** 2 == pytest.approx(square_of_it, rel=1e-6)


def test_errornorm_takes_vectors_and_components():
    u = unknowns(fem.functionspace(square(2).mesh, ("P", 1, (2,))), lambda x: x[:2])[0]
    assert frac.errornorm(u, lambda x: x[:2] + np.array([[3], [4]])) == pytest.approx(5)
    assert frac.errornorm(u.sub(1), 0) == pytest.approx(3**-0.5)
    assert frac.errornorm(u, 0) == pytest.approx((2 / 3) ** 0.5)


@pytest.mark.parametrize("grading", [1, 2])
@pytest.mark.parametrize(
    ("build", "volume"), [(frac.meshes.disc, np.pi), (frac.meshes.ball, 4 * np.pi / 3)]
)
def test_the_meshes_fill_the_unit_ball_and_have_no_inner_boundary(build, volume, grading):
    errors = []
    for layers in (4, 8):
        V = lagrange(build(COMM, layers, grading))
        radii = np.linalg.norm(V.tabulate_dof_coordinates(), axis=1)
        assert radii[frac.zero_boundary(V).dof_indices()[0]] == pytest.approx(1)
        assert 1 - radii[radii < 1 - 1e-12].max() == pytest.approx(layers**-grading)
        errors.append(volume - integral(1 * ufl.dx(V.mesh)))
    assert rate(errors) > 1.9


@pytest.mark.parametrize(
    "build",
    [
        lambda: interval(5, 3),
        lambda: square(4),
        lambda: fem.functionspace(
            mesh.create_unit_square(COMM, 3, 3, mesh.CellType.quadrilateral), ("DG", 0)
        ),
    ],
)
@pytest.mark.lowest
def test_plot_draws_the_function(build, tmp_path):
    V, pictures = build(), []
    for name, values in [("a", sine), ("b", lambda x: sine(2 * x))]:
        frac.plot(unknowns(V, values)[0], tmp_path / "pictures" / f"{name}.png")
        pictures.append(imread(tmp_path / "pictures" / f"{name}.png"))
    assert np.abs(pictures[0] - pictures[1]).mean() > 1e-3


def test_a_crouzeix_raviart_space_has_a_dof_on_each_boundary_facet():
    V = fem.functionspace(square(4).mesh, ("CR", 1))
    assert len(frac.zero_boundary(V).dof_indices()[0]) == 16


@pytest.mark.mpi
@pytest.mark.parametrize("point", [(0.3, 0.62), (0.5, 0.5), (1.0, 0.1)])
def test_delta_evaluates_every_function_of_its_space(point):
    u = unknowns(V := square(4, 2), lambda x: 1 + x[0] * x[1] - x[1] ** 2)[0]
    value = 1 + point[0] * point[1] - point[1] ** 2
    assert integral(frac.delta(V, point) * u * ufl.dx) == pytest.approx(value, rel=1e-10)


@pytest.mark.mpi
def test_the_largest_error_lies_between_the_nodes():
    u = unknowns(square(4), lambda x: x[0] ** 2)[0]
    assert frac.errornorm(u, lambda x: x[0] ** 2, "Linf") == pytest.approx(1 / 64)


@pytest.mark.mpi
def test_the_energy_of_a_solution_is_the_work_of_its_load():
    u = steady(A := frac.FractionalLaplacian(interval(20), 0.6))
    assert A.energy(u) == pytest.approx(integral(u * ufl.dx))
    u.x.array[:] += 1
    with pytest.raises(ValueError, match="zero where"):
        frac.Riesz(A.V, 1.5).energy(u)
