"""Exact and nearly exact solutions in time, which owe nothing to frac_dolfinx."""

import numpy as np
import pymittagleffler
import scipy.linalg
from scipy.integrate import solve_ivp

from dolfinx import fem


def mittag_leffler(z, a, b=1.0):
    """Return E_(a,b)(z), which is real if `z` is."""
    z = np.asarray(z)
    values = pymittagleffler.mittag_leffler(z.astype(complex).ravel(), float(a), float(b))
    return (values if np.iscomplexobj(z) else values.real).reshape(z.shape)


def relaxation(order, rates, times):
    """Solve D^order c + rate c = 0 from c = 1 at rest, with a row for each time."""
    if order == 1:
        return np.exp(-np.outer(times, rates))
    if order == 2:
        return np.cos(np.outer(times, np.sqrt(rates)))
    return mittag_leffler(-np.outer(times**order, rates), order)


def runge_kutta(rate, start, times):
    """Solve y' = rate(t, y), which must not be stiff, with a row for each time."""
    solution = solve_ivp(rate, (0, times[-1]), start, "DOP853", times, rtol=3e-14, atol=1e-22)
    if not solution.success:
        raise ArithmeticError(solution.message)
    return solution.y.T


def inverse_laplace(transform, times):
    """Invert a transform that is analytic off the negative axis, with a row for each time.

    The trapezoidal rule is applied on the parabola of Weideman and Trefethen (2007).
    """
    count = 32
    angles = np.pi * (2 * np.arange(count) + 1 - count) / count
    nodes = count * (0.1309 - 0.1194 * angles**2 + 0.25j * angles)
    weights = np.exp(nodes) * (0.25 + 2j * 0.1194 * angles)
    return np.array(
        [(weights @ [transform(node / time) for node in nodes]).real / time for time in times]
    )


def dense_matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def as_array(matrix):
    """Return the entries of a PETSc matrix by products, which is all that a shell offers."""
    vector, product = matrix.createVecs()

    def column(unit):
        vector.array[:] = unit
        matrix.mult(vector, product)
        return product.array.copy()

    return np.column_stack([column(unit) for unit in np.eye(vector.size)])


def dense_vector(form):
    return fem.assemble_vector(fem.form(form)).array.copy()


def free_basis(size, bcs):
    """Return the unit vectors of the dofs that `bcs` leave free, as columns."""
    fixed = [dof for bc in bcs for dof in bc.dof_indices()[0]]
    return np.delete(np.eye(size), fixed, axis=1)


class Modes:
    """The eigenfunctions of M D^a u + K u = b, with u and the test functions in a given span.

    Attributes:
        rates: The eigenvalues.
        shapes: The dof values of the eigenfunctions, as columns.
        of_load: The matrix that takes b to the load on each mode.
    """

    def __init__(self, mass, stiffness, basis):
        self.mass, self.stiffness = mass, stiffness
        M, K = basis.T @ mass @ basis, basis.T @ stiffness @ basis
        symmetric = np.abs(K - K.T).max() <= 1e-13 * np.abs(K).max()
        self.rates, vectors = (scipy.linalg.eigh if symmetric else scipy.linalg.eig)(K, M)
        self.shapes = basis @ vectors
        self.of_load = np.linalg.solve(M @ vectors, basis.T)

    def amplitudes(self, values):
        return self.of_load @ self.mass @ values

    def values(self, amplitudes):
        return (amplitudes @ self.shapes.T).real

    def released(self, order, start, times):
        """Return the solution from `start` at rest, without a load."""
        return self.values(relaxation(order, self.rates, times) * self.amplitudes(start))

    def loaded(self, order, load, times):
        """Return the solution from zero under a load that is switched on at time 0."""
        rise = 1 - relaxation(order, self.rates, np.maximum(times, 0))
        return self.values(rise * (self.of_load @ load) / self.rates)

    def ramped(self, order, load, times):
        """Return the solution from zero under the load t · `load`, which starts at time 0."""
        rise, later = np.zeros((len(times), len(self.rates))), times[times > 0, None]
        rise[times > 0] = later * (1 - mittag_leffler(-self.rates * later**order, order, 2))
        return self.values(rise * (self.of_load @ load) / self.rates)

    def lift(self, boundary_values):
        """Extend boundary values orthogonally to all modes.

        The modes then feel the load -K lift g(t), and no derivative of g, which may thus jump.
        """
        return boundary_values - self.values(self.amplitudes(boundary_values))
