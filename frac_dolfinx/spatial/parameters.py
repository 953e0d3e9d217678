"""An order or a tempering that is given as a `Constant`, a `Function` or an expression of them."""

import numpy as np

import ufl
from dolfinx import fem, la
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.domain import extract_domains

from ..common.arrays import Floats
from ..common.parallel import on_any_rank
from ..language.algebra.scalars import Scalar, is_uniform
from ..language.compilation import compile_form
from ..language.quadrature_expressions import nodal_measure
from ..language.time_operators import time_terms
from ..language.types import Data, Expr
from ..spaces.dofs import owned_size

_DIGITS = 13
"""Nodal values are rounded to this many decimals, so that averaging leaves a constant unchanged."""


class Parameter:
    """Evaluates a parameter of an operator on the space `V`, as a number or at each node.

    Attributes:
        expr: The scalar UFL expression.
        data: Its `Constant`s and `Function`s.
        form: If the parameter varies in space, a linear form whose vector is the nodal values
            divided by `scale`. Otherwise None.
    """

    def __init__(self, V: fem.FunctionSpace, name: str, expr: Expr) -> None:
        if expr.ufl_shape or expr.ufl_free_indices or extract_arguments(expr) or time_terms(expr):
            raise ValueError(
                f"{name} must be a scalar that depends only on x and data, got {expr}."
            )
        if any(domain != V.ufl_domain() for domain in extract_domains(expr)):
            raise ValueError(f"{name} is on another mesh than the operator's space.")
        self._V, self._name, self.expr = V, name, expr
        self.data: list[Data] = [*extract_constants(expr), *extract_coefficients(expr)]
        self.form: ufl.Form | None = None
        if is_uniform(expr):
            self._scalar = Scalar(expr)
            return
        # Where cells disagree on the value at a node, as for DG0, this takes their weighted mean.
        test, measure = ufl.TestFunction(V), nodal_measure(V)
        self.form = ufl.inner(expr, test) * measure
        self._compiled = compile_form(self.form)
        self.scale = 1 / self._assemble(compile_form(ufl.inner(1, test) * measure))

    def __repr__(self) -> str:
        return f"Constant({self._scalar():g})" if self.form is None else "<function of x>"

    def _assemble(self, form: fem.Form) -> Floats:
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: owned_size(self._V)].real.copy()

    def __call__(self) -> float | Floats:
        """Return the present value, or the values at the owned dofs. Collective."""
        comm = self._V.mesh.comm
        if self.form is None:
            if len(set(comm.allgather(str(value := self._scalar())))) > 1:
                raise ValueError(f"{self._name} must have the same value on every rank.")
            return value
        for item in self.data:
            if isinstance(item, fem.Function):
                item.x.scatter_forward()
        values = np.round(self.scale * self._assemble(self._compiled), _DIGITS)
        if on_any_rank(comm, not np.isfinite(values).all()):
            raise ValueError(f"{self._name} is NaN or infinite at some nodes.")
        return values
