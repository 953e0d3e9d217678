"""Every loop compiles with the installed Numba. `make test-lowest` takes the oldest one."""

import sys

import numpy as np
import pytest
from numba.core.registry import CPUDispatcher
from problems import COMM, interval, lagrange, mixed, sine, square, steady, unknowns

import frac_dolfinx as frac
from dolfinx import mesh
from frac_dolfinx.spatial.radial.quadrature import accuracy
from ufl import dx, inner

pytestmark = pytest.mark.lowest


def size(A, sign=1):
    return frac.errornorm(steady(A, sign=sign), 0)


def use_the_operators(V):
    """Solve with the plain and the tabulated kernels, which agree if the tempering is slight."""
    for kind in (
        lambda **options: size(frac.FractionalLaplacian(V, 0.7, format="dense", **options)),
        lambda **options: size(frac.FractionalLaplacian(V, 0.7, format="hierarchical", **options)),
        lambda **options: size(frac.Riesz(V, 1.4, **options), sign=-1),
    ):
        assert kind(tempering=1e-4) == pytest.approx(kind(), rel=2e-3)
    whole = size(frac.FractionalLaplacian(V, 0.7))
    if V.ufl_element().degree == 1:
        assert size(frac.FractionalLaplacian(V, 0.7, format="fft")) == pytest.approx(
            whole, rel=1e-3
        )
    assert whole < size(frac.FractionalLaplacian(V, 0.7, horizon=0.9)) < 2 * whole


def use_the_stepper():
    """Run with a nonlinear system, a kernel and an order field; take a gradient; use an FFT."""
    (u, v, t), V = unknowns(mixed(interval(4).mesh, ("P", 1, 2))), interval(4)
    order = unknowns(V, lambda x: 0.5 + 0 * x[0])[0]
    of_kernel = frac.Convolution(frac.Dt(u[1]), lambda age: 1 / np.sqrt(np.pi * age))
    F = ((frac.Dt(u[0], order) + u[0] ** 3 - t) * v[0] + (of_kernel + u[1] ** 3 - t) * v[1]) * dx
    F += inner(frac.Dt(u, 0.3, tempering=1), v) * dx
    frac.TimeStepper(F, u, t).run([1.0], rtol=1e-5)
    assert u.x.array[::2] == pytest.approx(u.x.array[1::2], rel=1e-4)

    (u, v, t), diffusivity = unknowns(V, sine), unknowns(V, 1.0)[0]
    F = (frac.Dt(u, 1.5) * v + diffusivity * u.dx(0) * v.dx(0)) * dx
    _, (slope,) = frac.TimeStepper(F, u, t).gradient(
        u**2 * dx, [diffusivity], np.linspace(0, 1, 50)
    )
    assert slope.x.array.any()

    u, v, _ = unknowns(V := lagrange(frac.meshes.periodic_box(COMM, [[0], [1]], [8])))
    frac.solve(frac.Riesz(V, 1.5)(u, v) + (1 - u) * v * dx, u)
    assert u.x.array == pytest.approx(1)


def test_every_loop_compiles_and_gives_consistent_results(monkeypatch):
    cube = lagrange(mesh.create_unit_cube(COMM, 3, 3, 3))
    for V in interval(200), square(12), cube:
        use_the_operators(V)
    double = size(frac.FractionalLaplacian(cube, 0.7, format="hierarchical"))
    monkeypatch.setattr(accuracy, "_SINGLE_DOFS", 0)
    single = size(frac.FractionalLaplacian(cube, 0.7, format="hierarchical"))
    assert 0 < abs(single - double) < 1e-4 * double
    use_the_stepper()

    modules = [module for name, module in sys.modules.items() if name.startswith("frac_dolfinx.")]
    loops = {x for module in modules for x in vars(module).values() if isinstance(x, CPUDispatcher)}
    called_by_python = [loop for loop in loops if not loop.targetoptions.get("no_cpython_wrapper")]
    assert len(called_by_python) > 30
    assert [loop.__name__ for loop in called_by_python if not loop.signatures] == []
