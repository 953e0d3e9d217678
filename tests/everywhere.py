"""Each kind of time operator in each place of a form, with the manufactured solution t² φ(x)."""

import math

import numpy as np
from problems import COMM, lagrange, mixed, unknowns

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx import Convolution, Dt, Jt


def kernel(age):
    return np.exp(-age) / np.sqrt(np.pi * age)


def high(w):
    return fem.Constant(ufl.domain.extract_unique_domain(w), 1.3)


# The term, and its Laplace symbol. Both get the order that varies in space.
TERMS = {
    "plain": (lambda w, a: Dt(w, 0.6), lambda z, a: z**0.6),
    "nested": (lambda w, a: Dt(Jt(w, 0.4)), lambda z, a: z**0.6),
    "tempered": (lambda w, a: Dt(w, 0.6, tempering=2), lambda z, a: (z + 2) ** 0.6),
    "tempered integral": (lambda w, a: Jt(w, 0.5, tempering=2), lambda z, a: (z + 2) ** -0.5),
    "kernel": (lambda w, a: Convolution(w, kernel), lambda z, a: (z + 1) ** -0.5),
    "general Caputo": (lambda w, a: Convolution(Dt(w), kernel), lambda z, a: z * (z + 1) ** -0.5),
    "order field": (lambda w, a: Dt(w, a), lambda z, a: z**a),
    "constant above 1": (lambda w, a: Dt(w, high(w)), lambda z, a: z**1.3),
}


def talbot(transform, time, count=20):
    """Invert a Laplace transform, which returns a row for each z (Abate and Valkó, 2004)."""
    angles = np.arange(1, count) * np.pi / count
    cot, radius = 1 / np.tan(angles), 2 * count / (5 * time)
    z = radius * np.append(1, angles * (cot + 1j))
    weights = np.exp(z * time) * np.append(0.5, 1 + 1j * (angles + (angles * cot - 1) * cot))
    return radius / count * (weights @ transform(z[:, None])).real


def problem(name, dim):
    """Return u, a stepper, and u at t = 1, on a mixed space."""
    cells = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](COMM, *[3, 2, 2][:dim])
    (term, symbol), V, W = TERMS[name], lagrange(cells), mixed(cells, ("P", 1), ("DG", 1))
    (u, (v, z), t), shape = unknowns(W), fem.Function(W)
    shape.sub(0).interpolate(lambda x: np.prod(np.sin(np.pi * x[:dim]), axis=0))
    shape.sub(1).interpolate(lambda x: 1 + x[0] * x[1])
    shape.sub(1).interpolate(lambda x: 2 - x[0], mesh.locate_entities(cells, dim, is_left))
    shape.x.scatter_forward()
    # Constant on cells, its powers of t are known exactly at the quadrature points.
    orders = {False: mixed(cells, ("DG", 0)), True: V}
    orders = {nodal: unknowns(own, lambda x: 0.3 + x[0] / 2)[0] for nodal, own in orders.items()}
    factors = {(nodal, n): own.copy() for nodal, own in orders.items() for n in (1, 2)}
    A = frac.FractionalLaplacian(W.sub(0).collapse()[0], 0.4)

    def on_time(time):
        for (nodal, n), factor in factors.items():
            a, power = orders[nodal].x.array, math.factorial(2 * n)
            factor.x.array[:] = time and talbot(
                lambda z, a=a, n=n, power=power: symbol(z, a) * power / z ** (2 * n + 1), time
            )

    def residual(of, k, nodal=False):
        """Return the term on a field and on its square, less its value on the solution."""
        return sum(
            term(of(u[k] ** n), orders[nodal]) - factors[nodal, n] * of(shape[k] ** n)
            for n in (1, 2)
        )

    error, dx, same = u - t**2 * shape, ufl.dx(degree=3), lambda w: w
    F = (error[0] - error[1]) * v * dx + (error[1] + residual(same, 1)) * z * dx
    if name == "order field":
        F += ufl.dot(residual(ufl.grad, 0), ufl.grad(v)) * dx
    else:
        flux = sum(
            ufl.grad(term(u[0] ** n, None)) - factors[False, n] * ufl.grad(shape[0] ** n)
            for n in (1, 2)
        )
        F += ufl.dot(flux, ufl.grad(v)) * dx
    F += residual(same, 1) * z * ufl.ds(degree=3)
    F += ufl.jump(residual(same, 1)) * ufl.jump(z) * ufl.dS(degree=3)
    F += A(residual(same, 0, nodal=True), v)
    bcs = [frac.zero_boundary(W.sub(0))]
    return u, frac.TimeStepper(F, u, t, bcs=bcs, on_time=on_time), shape


def is_left(x):
    return x[0] < 0.4
