"""Interpolate an operator between constant orders, for an order that varies in space.

Row i of the matrix is that of the constant order s(x_i). So the matrix is Σ diag(L_k(s)) A_k, with
the matrices A_k of some orders s_k and their Lagrange polynomials L_k.
"""

import itertools
import math
from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from dolfinx import fem

from ..common.arrays import Floats
from ..common.parallel import extremes
from ..linalg import matrices
from ..spaces.dofs import bounding_box, smallest_cell_size

_SAMPLES = 201
"""The number of orders at which the error of the interpolation is measured."""
_ALIASING = 8.0
"""The basis functions have kinks, so the entries depend on waves this many times shorter than the
shortest that the mesh resolves."""
_MAX_NODES = 60
"""The largest number of constant orders. Rounding errors outweigh the gain from more."""


class OrderInterpolation:
    """Chooses the constant orders, and the weight of each in every row.

    The interpolation is accurate for the symbol (iξ)^order at all wavenumbers ξ of the mesh.

    Args:
        V: The operator's space.
        orders: The order of the derivative at each owned dof, which is 2s for (-Δ)^s.
    """

    def __init__(self, V: fem.FunctionSpace, orders: Floats) -> None:
        msh = V.mesh
        self._comm, self._orders = msh.comm, orders
        self._low, self._high = extremes(msh.comm, orders)
        shortest = smallest_cell_size(msh) / V.ufl_element().degree / _ALIASING
        longest = float(np.linalg.norm(np.ptp(bounding_box(msh), axis=0)))
        self._wavenumber = math.pi / math.sqrt(shortest * longest)
        self._exponents = np.array([-1, 1]) * math.log(longest / shortest) / 2 + 0.5j * math.pi

    def count(self, tol: float) -> int:
        """Return the least number of Chebyshev nodes that reaches the relative error `tol`."""
        samples = np.linspace(self._low, self._high, _SAMPLES)
        for count in range(2, _MAX_NODES if self._low < self._high else 0):
            nodes = self._chebyshev(count)
            powers = np.exp((nodes[:, None] - samples)[..., None] * self._exponents)
            if np.abs(np.einsum("ks,kse->se", _lagrange(nodes, samples), powers) - 1).max() <= tol:
                return count
        return _MAX_NODES

    def _chebyshev(self, count: int) -> Floats:
        # The nodes leave out the ends, because in the columns of the boundary the matrix of order 2
        # is not the limit of those below it.
        share = np.sin(math.pi / 2 * (np.arange(count) + 0.5) / count) ** 2
        return (1 - share) * self._low + share * self._high

    def nodes_and_weights(self, count: int) -> tuple[Floats, Floats]:
        """Return at most `count` constant orders, and their weights [order, dof]. Collective."""
        on_ranks = self._comm.allgather(np.unique(self._orders)[: count + 1].tolist())
        if len(values := np.unique([*itertools.chain(*on_ranks)])) <= count:
            return values, 1.0 * (values[:, None] == self._orders)
        nodes = self._chebyshev(count)
        # Dividing by a typical wavenumber's power makes the interpolation independent of units.
        scales = self._wavenumber ** (self._orders - nodes[:, None])
        return nodes, scales * _lagrange(nodes, self._orders)


def _lagrange(nodes: Floats, points: Floats) -> Floats:
    """Return the Lagrange polynomials of Chebyshev nodes, as [polynomial, point]."""
    k = np.arange(len(nodes))
    weights = (-1.0) ** k * np.sin(math.pi * (k + 0.5) / len(nodes))
    return np.asarray(BarycentricInterpolator(nodes, np.eye(len(nodes)), wi=weights)(points).T)


class _WeightedSum:
    """The context of a PETSc shell for Σ diag(weights) · matrix."""

    def __init__(self, V: fem.FunctionSpace, terms: list[tuple[PETSc.Vec, PETSc.Mat]]) -> None:
        self._terms, self._x, self._y = terms, matrices.new_vector(V), matrices.new_vector(V)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        for weights, matrix in self._terms:
            matrix.mult(x, self._y)
            self._y.pointwiseMult(self._y, weights)
            y.axpy(1.0, self._y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        for weights, matrix in self._terms:
            self._x.pointwiseMult(x, weights)
            matrix.multTranspose(self._x, self._y)
            y.axpy(1.0, self._y)


def weighted_sum(
    V: fem.FunctionSpace, terms: Iterable[tuple[Floats | float, PETSc.Mat]]
) -> PETSc.Mat:
    """Return Σ diag(weights) · matrix, which is assembled if all the matrices are.

    Assembled matrices are overwritten, and are added up as `terms` yields them.
    """
    total: PETSc.Mat | None = None
    shells = []
    for weights, matrix in terms:
        (vector := matrices.new_vector(V)).array[:] = weights
        if not matrices.is_assembled(matrix):
            shells.append((vector, matrix))
            continue
        matrix.diagonalScale(L=vector)
        if total is not None:
            if matrices.is_sparse(matrix):
                matrix, total = total, matrix
            matrix.axpy(1.0, total, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            total.destroy()
        total = matrix
    if total is not None and shells:
        (ones := matrices.new_vector(V)).set(1.0)
        shells.append((ones, total))
    return matrices.shell(V, _WeightedSum(V, shells)) if shells else total
