"""The lowest eigenpairs of a symmetric linear residual."""

import warnings
from collections.abc import Iterable

import numpy as np

import ufl
from dolfinx import fem

from ..assembly.blocks import LocalBlock, NonlocalBlock
from ..common.arrays import Floats, Mask
from ..common.calls import public_call
from ..common.errors import AccuracyWarning, ConvergenceError, integer_in
from ..common.parallel import largest, on_any_rank, reduce_sum, shared_errors
from ..linalg.capacity import require_memory
from ..linalg.lobpcg import Block, Pencil, each
from ..linalg.matrices import product
from ..linalg.options import SolverOptions
from ..spaces.data_versions import DataVersions
from ..spaces.dofs import assign, check_function
from ..spaces.fields import Fields
from .linear.condition import EPSILON
from .reading import read_equation
from .system import System

_TOL, _TOL_IF_STALLED = 1e-8, 1e-4
"""The error of a vector in the energy norm. That of its value is the square."""
_PATIENCE, _MOST_STEPS = 20, 3000
_CLUSTER = 1e-4
"""Eigenvalues that are this much nearer to each other than to the shift may count as one."""
_ASYMMETRY = 1e-7
"""Of a product's size. Compressed and rational operators are this symmetric."""
_SPARE, _ROWS_PER_PAIR = 3, 16
"""More pairs than were asked for speed up the last ones. Each takes this many vectors at most."""
_NEARER, _STEPS_BEFORE_NEARER, _NEAR_ENOUGH = 10.0, 10, 3.0
"""So many steps find the lowest value well enough to bring the shift that much nearer."""
_FAR = 100.0
"""The last shift is at most this multiple of the values."""
_OF_TERMS, _OF_LARGEST = 1e-7, 1e-50
"""Beside values that vanish, the shift keeps these parts of their terms and of the largest one."""


def eigenpairs(
    F: ufl.Form, u: fem.Function, count: int, *, bcs: Iterable[fem.DirichletBC] = ()
) -> tuple[Floats, list[fem.Function]]:
    """Return the `count` lowest λ with F(u; v) = λ (u, v), and their L²-normalised functions.

    Args:
        F: A symmetric form that is linear in `u`, with or without nonlocal terms, and has no load.
        u: The unknown, as it stands in `F`. It is left as it is.
        count: How many pairs. A multiple eigenvalue counts that many times.
        bcs: Dirichlet conditions, with zero values.
    """
    check_function("u", u)
    comm = u.function_space.mesh.comm
    with public_call(comm, has_state=False):
        values, vectors = _Problem(F, u, bcs).lowest(count)
        functions = [fem.Function(u.function_space) for _ in vectors]
        for function, vector in zip(functions, vectors, strict=True):
            # The sign then depends on nothing but the function, unless that is antisymmetric.
            is_positive = largest(comm, np.maximum(vector, 0)) == largest(comm, vector)
            assign(function, vector if is_positive else -vector)
    return values, functions


class _Problem:
    """The pencil of a residual, preconditioned by the solver for F + shift (u, v)."""

    def __init__(self, F: ufl.Form, u: fem.Function, bcs: Iterable[fem.DirichletBC]) -> None:
        equation, V = read_equation(F, u), u.function_space
        if equation.has_time or not equation.is_linear:
            raise ValueError(
                "eigenpairs needs an F that is linear in u and has no time operator. Linearise it "
                "about a known Function."
            )
        self._fields, self._comm = Fields(V), V.mesh.comm
        system = System(equation, u, self._fields, bcs, SolverOptions(None, None))
        self._terms, load = system.terms_and_load()
        if on_any_rank(self._comm, load.any() or system.constraints.boundary_values().any()):
            raise ValueError("eigenpairs needs an F without a load, and zero Dirichlet values.")
        form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        self._mass, self._free = (
            LocalBlock(form, DataVersions(self._comm)),
            ~system.constraints.dirichlet,
        )
        self._mass.refresh()
        self._linear, self._diagonal = system.linear, self._mass.matrix.getDiagonal().array.copy()
        self._linear.set_blocks([*(block for _, block in self._terms), self._mass])
        self._pencil = Pencil(
            self._comm, self._product, lambda x: self._free * product(self._mass.matrix, x)
        )
        self._generator = np.random.default_rng(self._comm.rank)

    def _product(self, x: Floats) -> Floats:
        products = (factor * product(block.matrix, x) for factor, block in self._terms)
        return self._free * sum(products, np.zeros_like(x))

    def _random(self, count: int) -> Floats:
        values = self._generator.standard_normal((count, len(self._free)))
        return values * self._free / np.sqrt(self._diagonal)

    def _dots(self, left: Floats, right: Floats) -> Floats:
        return reduce_sum(self._comm, np.einsum("ij,ij->i", left, right))

    def _check(self) -> None:
        """Refuse a residual that is not symmetric, or whose short waves have no lower bound."""
        parts = self._fields.labels == np.arange(len(self._fields))[:, None]
        x, y = self._random(2)[:, None] * parts
        of_x, of_y = each(self._product, x), each(self._product, y)
        difference = self._pencil.table(y, of_x) - self._pencil.table(of_y, x)
        sizes = np.sqrt(self._pencil.table(y**2, of_x**2) + self._pencil.table(of_y**2, x**2))
        if not np.isfinite(sizes).all():
            raise ValueError("A coefficient of F gives NaN or infinity.")
        if (np.abs(difference) > _ASYMMETRY * sizes).any():
            raise ValueError(
                "eigenpairs needs a symmetric F. Write a coefficient d on both sides, as in "
                "A(sqrt(d) * u, sqrt(d) * v), and leave out advection and one-sided derivatives."
            )
        signs = {
            np.sign(factor * power.even)
            for factor, block in self._terms
            if isinstance(block, NonlocalBlock) and block.on_diagonal
            for power in block.traits.symbol
        }
        if signs == {-1} and self._dots(x, of_x).sum() < 0:
            raise ValueError(
                "The lowest eigenvalues of this F would be those of the mesh's shortest waves. "
                "Change its sign: Riesz is negative, like a second derivative."
            )

    def _largest_value(self) -> float:
        """Return a bound on the eigenvalues' size."""
        x, size = self._random(1), 0.0
        for _ in range(_STEPS_BEFORE_NEARER):
            y = each(self._product, x) / self._diagonal
            old, new = self._dots(np.vstack([x, y]) * self._diagonal, np.vstack([x, y]))
            if not new:
                return 1.0
            size, x = np.sqrt(new / old), y / np.sqrt(new)
        return _NEARER * float(size)

    def _shift_to(self, shift: float) -> None:
        self._shift = shift
        self._linear.update(np.array([*(factor for factor, _ in self._terms), shift]), None)

    def _step(self, block: Block, is_open: Mask, wanted: int) -> Floats:
        """Return the errors of the open pairs, and improve the block unless the wanted are done."""
        residuals, errors = block.residuals()[is_open], np.zeros(len(block.values))
        directions = each(self._linear.preconditioner.rough_solution, residuals)
        distances = np.abs(block.values[is_open] + self._shift)
        gaps = np.clip(block.values[-1] - block.values[is_open], _CLUSTER * distances, distances)
        errors[is_open] = np.sqrt(np.abs(self._dots(directions, residuals)) * distances) / gaps
        if errors[:wanted].max() > _TOL:
            block.improve(directions[errors[is_open] > _TOL], errors > _TOL)
        return errors

    def _come_nearer(self, block: Block, index: int) -> None:
        """Bring the shift nearer to minus this eigenvalue, but not past it.

        Beside the earlier pairs the preconditioner thus stays definite, and can hide no other.
        """
        first = Block(self._pencil, block.vectors[: index + 1], index + 1)
        for _ in range(_STEPS_BEFORE_NEARER):
            error = self._step(first, np.arange(index + 1) == index, index + 1)[index]
        block.improve(first.vectors[index:], np.zeros(len(block.values), dtype=bool))
        if error <= _TOL_IF_STALLED:
            return
        value = block.values[index]
        distance = max((value + self._shift) / _NEARER, (block.values[-1] - value) / 2)
        self._shift_to(distance - value)

    def _size_of_terms(self, vectors: Floats) -> float:
        """Return about what their values would be if the terms did not cancel."""
        rough = vectors * self._generator.choice([-1.0, 1.0], vectors.shape)
        return float(np.abs(self._dots(rough, each(self._product, rough))).max())

    def _from_near_by(self, block: Block, count: int) -> Block:
        """Return the converged block, once the shift does not dwarf its wanted values.

        Errors are relative to the shift. Beside that of a penalty, any vector seems converged.
        """
        least = _OF_LARGEST * self._shift
        while True:
            block = self._converged(block, count)
            values, terms = block.values, self._size_of_terms(block.vectors[:count])
            if EPSILON * terms > _TOL_IF_STALLED * np.abs(values).max():
                warnings.warn(
                    "Rounding fills these eigenvalues. Either all of them are zero, or some terms "
                    "of F are so much larger than the others that those are lost.",
                    AccuracyWarning,
                    stacklevel=4,
                )
                return block
            size = max(np.abs(values[:count]).max(), _OF_TERMS * terms, least)
            if (distance := values[0] + self._shift) <= _FAR * size:
                return block
            self._shift_to(max(_CLUSTER * distance, size) - values[0])
            block = Block(self._pencil, block.vectors, len(values))

    def lowest(self, count: int) -> tuple[Floats, Floats]:
        """Return the eigenvalues, and their vectors as rows."""
        unknowns = self._comm.allreduce(int(self._free.sum()))
        with shared_errors(self._comm):
            count = integer_in("count", count, 1, unknowns, "That is the number of free dofs.")
        size = min(count + _SPARE + count // 10, unknowns)
        needed = 8.0 * _ROWS_PER_PAIR * size * len(self._free)
        require_memory(self._comm, needed, f"Finding {count} eigenpairs", "Lower count.")
        self._check()
        self._shift_to(self._largest_value())
        block = self._from_near_by(Block(self._pencil, self._random(size), size), count)
        return block.values[:count], block.vectors[:count]

    def _converged(self, block: Block, count: int) -> Block:
        size, best, waited, goal = len(block.values), np.inf, 0, _TOL
        errors = np.full(size, np.inf)
        for _ in range(_MOST_STEPS):
            is_fresh, errors = errors.min() == np.inf, self._step(block, errors > _TOL, count)
            worst, index = errors[:count].max(), int(np.argmax(errors > _TOL_IF_STALLED))
            if is_fresh and worst <= goal:
                return block
            if not np.isfinite(worst):
                break
            best, waited = (worst, 0) if worst < best / 2 else (best, waited + 1)
            distance, spread = block.values[index] + self._shift, np.ptp(block.values[index:])
            if worst > _TOL_IF_STALLED and distance < 0:
                self._shift_to(spread / 2 - block.values[index])
            elif worst > _TOL_IF_STALLED and distance > _NEAR_ENOUGH * spread:
                self._come_nearer(block, index)
            elif worst <= _TOL or waited > _PATIENCE:
                # The products have only been updated, and the settled pairs not looked at.
                block, errors[:] = Block(self._pencil, block.vectors, size), np.inf
                goal = _TOL_IF_STALLED if goal > _TOL or waited > _PATIENCE else _NEARER * _TOL
            else:
                continue
            best = np.inf
        raise ConvergenceError(
            f"The eigenpairs do not converge: their error is {worst:.0e}. Try a coarser mesh."
        )
