"""Each mistake gets its own error and changes nothing."""

from types import SimpleNamespace

from petsc4py import PETSc

import numpy as np
import pytest
from problems import COMM, diffusion, heat, interval, mixed, sine, square, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from ufl import dx

pytestmark = pytest.mark.mpi


@pytest.fixture
def p():
    """The parts of a small problem. With two cells, a third rank owns none."""
    V = interval(2)
    u, v, t = unknowns(V, sine)
    bcs = [frac.zero_boundary(V)]

    def stepper(F, **options):
        return frac.TimeStepper(F, u, t, **{"bcs": bcs} | options)

    F = frac.Dt(u, 0.5) * v * dx + diffusion(u, v)
    other = unknowns(interval(3))[0]
    return SimpleNamespace(V=V, u=u, v=v, t=t, F=F, bcs=bcs, stepper=stepper, other=other)


def ones(V):
    return fem.dirichletbc(unknowns(V, 1.0)[0], frac.zero_boundary(V).dof_indices()[0].copy())


def laplacian(p):
    return frac.FractionalLaplacian(p.V, 0.5)


def with_term(p, term, **options):
    return p.stepper(p.F + term * p.v * dx, **options)


def wave(p):
    return frac.Dt(p.u, 2) * p.v * dx + diffusion(p.u, p.v)


def mixed_wave(p, **options):
    w, z, _ = unknowns(mixed(p.V.mesh, ("P", 1), ("P", 2)))
    return frac.TimeStepper(ufl.inner(frac.Dt(w, 2), z) * dx, w, p.t, **options)


MISTAKES = {
    "trial function": (
        lambda p: p.stepper(p.F + ufl.TrialFunction(p.V) * p.v * dx),
        "trial function",
    ),
    "trial function in Dt": (lambda p: frac.Dt(ufl.TrialFunction(p.V), 0.5), "trial"),
    "trial function in A": (lambda p: laplacian(p)(ufl.TrialFunction(p.V), p.v), "trial function"),
    "swapped arguments": (lambda p: laplacian(p)(p.v, p.u), "function first"),
    "2s for s": (lambda p: frac.FractionalLaplacian(p.V, 1.5), r"\(0, 1\], got 1.5.*2s"),
    "negative order": (lambda p: frac.Dt(p.u, -0.5), r"\(0, 2\], got -0.5.*Jt"),
    "order too high": (lambda p: frac.Riesz(p.V, 2.5), r"\(0, 2\], got 2.5"),
    "order NaN": (lambda p: frac.Jt(p.u, np.nan), "got nan"),
    "order as text": (lambda p: frac.Dt(p.u, "0.5"), "real number"),
    "variable order above 2": (lambda p: frac.Dt(p.u, fem.Constant(p.V.mesh, 2.5)), r"\(0, 2\]"),
    "order leaves its range": (lambda p: with_term(p, frac.Dt(p.u, 1 + p.t)).step(1), r"\(0, 1\]"),
    "order too high somewhere": (
        lambda p: with_term(p, frac.Dt(p.u, 2 * ufl.SpatialCoordinate(p.V.mesh)[0])).step(1),
        r"\(0, 1\], got 1",
    ),
    "order of the unknown": (lambda p: with_term(p, frac.Dt(p.u, p.u)), "depend on the unknown"),
    "negative tempering": (lambda p: frac.Dt(p.u, 0.5, tempering=-1), r"tempering must lie in"),
    "nested beyond order 2": (lambda p: with_term(p, frac.Dt(frac.Dt(p.u, 2))), "more than 2"),
    "unknown initial slope": (
        lambda p: with_term(p, frac.Dt(frac.Convolution(p.u, np.exp), 1.5)),
        "initial slope",
    ),
    "operand without a start": (
        lambda p: with_term(p, frac.Jt(p.u / p.t, 0.5)).step(1),
        "NaN or infinity at the start",
    ),
    "kernel in UFL": (lambda p: frac.Convolution(p.u, ufl.exp(-p.t)), "Python function"),
    "kernel with another scheme": (
        lambda p: with_term(p, frac.Convolution(frac.Dt(p.u), np.exp), scheme=frac.LiWuDing()),
        "no Convolution.*BackwardInterpolation",
    ),
    "Midpoint on subdiffusion": (
        lambda p: p.stepper(p.F, scheme=frac.Midpoint()),
        "order 1.*BackwardInterpolation",
    ),
    "end time": (lambda p: p.stepper(p.F).run(1.0), "sequence of times.*linspace"),
    "times go back": (lambda p: p.stepper(p.F).steps([0, 0.2, 0.1]), "0.1 follows 0.2"),
    "NaN in times": (lambda p: p.stepper(p.F).run([0.1, np.nan]), "finite"),
    "zero step": (lambda p: p.stepper(p.F).step(0), "dt must lie in"),
    "atol alone": (lambda p: p.stepper(p.F).run([1], atol=1e-3), "needs rtol"),
    "t as a number": (lambda p: frac.TimeStepper(p.F, p.u, 0.0), "fem.Constant"),
    "equation": (lambda p: p.stepper(p.F == 0), "a - L"),
    "another unknown": (lambda p: frac.solve(diffusion(p.u.copy(), p.v), p.u), "does not depend"),
    "no condition": (
        lambda p: p.stepper(p.F + laplacian(p)(p.u, p.v), bcs=[]),
        "missing at 2 dofs",
    ),
    "no condition, local": (
        lambda p: frac.solve(diffusion(p.u, p.v) - p.v * dx, p.u),
        "condition is missing",
    ),
    "no condition, spectral": (
        lambda p: frac.solve(frac.SpectralLaplacian(p.V, 0.5, bcs=p.bcs)(p.u, p.v), p.u),
        "same bcs",
    ),
    "load with a mean": (
        lambda p: frac.solve(frac.SpectralLaplacian(p.V, 0.5)(p.u, p.v) - p.v * dx, p.u),
        "zero mean",
    ),
    "values on the boundary": (
        lambda p: p.stepper(p.F + laplacian(p)(p.u, p.v), bcs=[ones(p.V)]).step(1),
        "collar",
    ),
    "condition on another mesh": (
        lambda p: p.stepper(p.F, bcs=[frac.zero_boundary(interval(3))]),
        "another space",
    ),
    "Function on another mesh": (
        lambda p: p.stepper(p.F - p.other * p.v * dx(p.V.mesh)),
        "another mesh",
    ),
    "operator on another mesh": (
        lambda p: p.stepper(p.F + frac.Riesz(interval(3), 1.5)(p.u, p.v)),
        "another mesh",
    ),
    "Dt in solve": (lambda p: frac.solve(p.F, p.u, bcs=p.bcs), "TimeStepper"),
    "measure on A": (lambda p: laplacian(p)(p.u, p.v) * dx, "already integrated"),
    "vector times A": (lambda p: ufl.grad(p.u) * laplacian(p)(p.u, p.v), "must be a scalar"),
    "derivative under A": (lambda p: laplacian(p)(frac.Dt(p.u.dx(0)), p.v), "a derivative"),
    "no condition, expression": (
        lambda p: p.stepper(p.F + laplacian(p)(p.u**2, p.v), bcs=[]).step(1),
        "missing at 2 dofs",
    ),
    "needless velocity": (lambda p: p.stepper(p.F, velocity=p.u), "order above 1"),
    "formula for a mixed velocity": (lambda p: mixed_wave(p, velocity=np.sin), "each of its parts"),
    "scheme as a class": (lambda p: p.stepper(p.F, scheme=frac.L1), r"L1\(\)"),
    "degree": (lambda p: frac.BackwardInterpolation(6), r"\[1, 5\]"),
    "LiWuDing on a wave": (
        lambda p: p.stepper(wave(p), scheme=frac.LiWuDing()),
        "below 1.*BackwardInterpolation",
    ),
    "Galerkin on diffusion": (
        lambda p: p.stepper(p.F, scheme=frac.ContinuousGalerkin()),
        "order 2.*BackwardInterpolation",
    ),
    "uneven steps": (
        lambda p: p.stepper(wave(p), scheme=frac.SymmetricDifference()).run([1, 2, 4]),
        "uniform.*BackwardInterpolation",
    ),
    "no error control": (
        lambda p: p.stepper(p.F, scheme=frac.LiWuDing()).run([1], rtol=1e-3),
        "BackwardInterpolation",
    ),
    "unknown option": (
        lambda p: p.stepper(p.F, petsc_options={"ksp_type": "none such"}),
        "petsc_options",
    ),
    "LU of a shell": (
        lambda p: frac.solve(
            frac.SpectralLaplacian(p.V, 0.5)(p.u, p.v), p.u, petsc_options={"pc_type": "lu"}
        ),
        "matrix-free",
    ),
    "Jacobi without a diagonal": (
        lambda p: frac.solve(
            frac.SpectralLaplacian(p.V, 0.5)(p.u, p.v), p.u, petsc_options={"pc_type": "jacobi"}
        ),
        "matrix-free",
    ),
    "matrix of another size": (
        lambda p: frac.MatrixOperator(interval(3), laplacian(p).matrix),
        "layout",
    ),
    "boundary of a DG space": (
        lambda p: frac.zero_boundary(fem.functionspace(p.V.mesh, ("DG", 1))),
        "weakly",
    ),
    "velocity fails on one rank": (
        lambda p: p.stepper(wave(p), velocity=lambda x: COMM.rank or float("slow")),
        "slow",
    ),
    "axis": (lambda p: frac.Riesz(p.V, 1.5, axis=1), r"axis must lie in \[0, 0\]"),
    "side": (lambda p: frac.RiemannLiouville(p.V, 1.5, side="up"), "left"),
    "horizon": (lambda p: frac.FractionalLaplacian(p.V, 0.5, horizon=0), "horizon must"),
    "tempering in space": (lambda p: frac.Riesz(p.V, 0.5, tempering=-1), "tempering must"),
    "no kernel": (lambda p: frac.NonlocalDiffusion(p.V, 1.0), "lambda r: c"),
    "NaN on one rank": (
        lambda p: frac.NonlocalDiffusion(p.V, lambda r: 1 if COMM.rank else np.nan, horizon=1),
        "gives nan",
    ),
    "format": (lambda p: frac.FractionalLaplacian(p.V, 0.5, format="H2"), "hierarchical"),
    "norm": (lambda p: frac.errornorm(p.u, 0, "L1"), "H1"),
    "complex number": (lambda p: p.stepper(p.F + 1j * p.u * p.v * dx), "complex.*two real fields"),
    "complex factor": (lambda p: 1j * laplacian(p)(p.u, p.v), "real number"),
    "derivative of A": (lambda p: ufl.derivative(laplacian(p)(p.u, p.v), p.u), "A.matrix"),
    "A in a plain form": (lambda p: fem.form(p.F + laplacian(p)(p.u, p.v)), "A.matrix"),
    "on_step as a number": (lambda p: p.stepper(p.F, on_step=1), "function of the time"),
    "complex function": (
        lambda p: frac.solve(p.F, fem.Function(p.V, dtype=np.complex128)),
        "is for float64",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_explained_and_changes_nothing(name, p):
    make, message = MISTAKES[name]
    before = p.u.x.array.copy()
    with pytest.raises((ValueError, TypeError), match=message):
        make(p)
    assert (p.u.x.array == before).all()
    assert p.t.value == 0


@pytest.mark.serial
def test_dt_is_refused_in_a_form_of_the_users_own(p):
    """Under MPI, DOLFINx compiles on one rank, and wraps the error in one of its own."""
    for form in (p.F, ufl.derivative(p.F, p.u)):
        with pytest.raises(TypeError, match="TimeStepper, which finds the Jacobian"):
            fem.form(form)


def test_conditions_that_the_spectral_laplacian_was_not_given_are_pointed_out(p):
    with pytest.warns(UserWarning, match="Neumann conditions where the solver has Dirichlet"):
        p.stepper(p.F + frac.SpectralLaplacian(p.V, 0.5)(p.u, p.v))


def test_a_build_in_single_precision_is_named(p, monkeypatch):
    monkeypatch.setattr(PETSc, "RealType", np.float32)
    for make in (laplacian, lambda p: p.stepper(p.F)):
        with pytest.raises(TypeError, match="needs double precision"):
            make(p)


def test_only_the_boundary_that_an_axis_crosses_needs_a_condition():
    V = square(3)
    u, v, _ = unknowns(V)
    bc = fem.dirichletbc(
        0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0)), V
    )
    assert frac.errornorm(frac.solve(frac.Riesz(V, 1.5, axis=0)(u, v) + v * dx, u, bcs=[bc]), 0) > 0
    with pytest.raises(ValueError, match="missing at 4 dofs"):
        frac.solve(frac.Riesz(V, 1.5)(u, v) + v * dx, u, bcs=[bc])


@pytest.mark.parametrize("where", ["u", "source", "coefficient", "constant", "boundary", "formula"])
def test_a_nan_on_one_rank_is_reported_on_all_and_loses_nothing(where):
    V, results = interval(9), []
    for spoiled in (False, True):
        u, v, t = unknowns(V, sine)
        source, coefficient, boundary, formula = (unknowns(V, 1.0)[0] for _ in range(4))
        constant = fem.Constant(V.mesh, 1.0)
        bc = fem.dirichletbc(boundary, fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.95))
        F = (frac.Dt(u, 0.5) - source + constant * u) * v * dx + coefficient * ufl.sqrt(
            formula
        ) * u.dx(0) * v.dx(0) * dx
        stepper = frac.TimeStepper(F, u, t, bcs=[bc])
        stepper.step(0.1)
        if spoiled:
            functions = {
                "u": u,
                "source": source,
                "coefficient": coefficient,
                "boundary": boundary,
                "formula": formula,
            }
            values = constant.value if where == "constant" else functions[where].x.array
            kept = values.copy()
            if COMM.rank == 0 or where in ("boundary", "formula"):
                values[...] = -1 if where == "formula" else np.nan
            with pytest.raises(frac.ConvergenceError, match="NaN"):
                stepper.step(0.1)
            values[...] = kept
            assert t.value == 0.1
        stepper.step(0.1)
        results.append(frac.errornorm(u, 0))
    assert results[0] == pytest.approx(results[1], rel=1e-13)


@pytest.mark.parametrize("strict", [False, True])
def test_a_diverging_solve_raises_and_changes_nothing(strict):
    options = {"pc_type": "none", "ksp_max_it": 1, "ksp_error_if_not_converged": strict}
    u, t, stepper = heat(square(6), petsc_options=options)
    before = u.x.array.copy()
    with pytest.raises(frac.ConvergenceError, match="DIVERGED"):
        stepper.step(0.1)
    assert (u.x.array == before).all()
    assert (t.value, stepper.statistics.steps) == (0, 0)


def test_a_piece_without_any_condition_is_not_solved_silently():
    V = fem.functionspace(mesh.create_unit_square(COMM, 5, 5), ("P", 1, (2,)))
    u, v, _ = unknowns(V)
    with pytest.raises(frac.ConvergenceError):
        frac.solve(diffusion(u, v) - v[1] * dx, u, bcs=[frac.zero_boundary(V.sub(0))])


def test_an_error_in_on_time_on_one_rank_reaches_all():
    def on_time(time):
        if COMM.rank == 0 and time > 0.15:
            raise KeyError("no data for this time")

    _, t, stepper = heat(interval(2), on_time=on_time)
    with pytest.raises(KeyError, match="no data"):
        stepper.run([0.1, 0.2])
    assert t.value == 0.1


def test_what_the_memory_cannot_follow_is_refused(p):
    rate = np.ones(1)
    stepper = p.stepper(wave(p) + frac.Convolution(p.u, lambda age: np.exp(-rate * age)) * p.v * dx)
    stepper.step(0.1)
    for values, message in [
        (p.t.value, "t was changed"),
        (rate, "kernel .* has changed"),
        (stepper.velocity.x.array, "velocity"),
    ]:
        kept = values.copy()
        values += 1
        with pytest.raises(ValueError, match=message):
            stepper.step(0.1)
        values[...] = kept
    stepper.step(0.1)
    assert stepper.statistics.steps == 2


def test_stale_ghosts_inside_dt_are_no_change():
    (u, v, t), density = unknowns(interval(9), 1.0), fem.Function(interval(9))
    density.x.array[: u.function_space.dofmap.index_map.size_local] = 2
    frac.TimeStepper((frac.Dt(density * u) - 1) * v * dx, u, t).run([1, 2])
    assert u.x.array == pytest.approx(2)


def test_a_step_that_differs_between_ranks_is_refused(p):
    if COMM.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(ValueError, match="differs between the ranks"):
        p.stepper(p.F).step(0.1 + COMM.rank)
