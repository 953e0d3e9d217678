"""The three kinds of output: a functional, an expression at points, and a field."""

import contextlib
import functools
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.interpolate import BarycentricInterpolator

import ufl
from dolfinx import fem, la
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.map_integrands import map_integrands

from ..common.arrays import Floats
from ..common.errors import NonFiniteDataError
from ..common.parallel import reduce_sum, shared_errors
from ..common.scalars import SCALAR
from ..language.algebra.indices import flat_components
from ..language.algebra.measures import compilable, with_explicit_rules
from ..language.algebra.scalars import evaluate
from ..language.compilation import compile_expression, compile_form
from ..language.nonlocal_terms import Residual
from ..language.resolution import degree_surrogate
from ..language.types import Expr
from ..spaces.dofs import cell_dofs, check_ds, values_of
from ..spaces.points import Points
from ..stepping.state import State
from .solution import SolutionValues


@functools.cache
def _interpolation(degree: int) -> tuple[Floats, BarycentricInterpolator]:
    """Return Chebyshev points in (0, 1] that determine a polynomial of this degree on a step.

    Also return a function that maps fractions of the step to the weights of the points.
    """
    nodes = np.sin(np.pi / 2 * np.arange(1, degree + 2) / (degree + 1)) ** 2
    return nodes, BarycentricInterpolator(nodes, np.eye(len(nodes)))


class Quantity:
    """An output that is evaluated at times within the last step."""

    def __init__(self, u: fem.Function, state: State) -> None:
        self._state, self._mesh = state, u.function_space.mesh
        self.solution = SolutionValues(u, state)

    def __call__(self, fractions: Floats, times: Floats) -> Floats:
        """Return a row for each fraction of the last step; `times` has their times. Collective."""
        raise NotImplementedError

    def _checked(self, expr: object) -> Expr:
        if isinstance(expr, ufl.Form) or not isinstance(expr, ufl.core.expr.Expr):
            raise TypeError(
                f"A UFL expression without a measure is needed here, got {type(expr).__name__}."
            )
        if extract_arguments(expr) or expr.ufl_free_indices:
            raise ValueError(f"An output cannot hold a test function or a free index: {expr}.")
        if set(ufl.domain.extract_domains(expr)) - {self._mesh.ufl_domain()}:
            raise ValueError(f"The output {expr} is on another mesh than the unknown.")
        return expr

    def _visit(self, fractions: Floats, times: Iterable[float]) -> Iterator[None]:
        """Set the stand-ins, t and the data to each of the times in turn, and yield."""
        clock, data = self._state.clock, self.solution.data
        for fraction, time in zip(fractions.tolist(), times, strict=True):
            is_start = self._state.memory.last_step is None
            if clock.can_change(data) and (time != clock.t_value or is_start):
                clock.set_t(time)
            with shared_errors(clock.comm):
                for item in data:
                    if isinstance(item, fem.Constant) and not np.isfinite(values_of(item)).all():
                        raise NonFiniteDataError(
                            f"At t = {time:g}, a {type(item).__name__} in an output holds NaN or "
                            "infinity."
                        )
            for item in data:
                if isinstance(item, fem.Function):
                    item.x.scatter_forward()
            self.solution.move_to(fraction)
            yield

    @contextlib.contextmanager
    def returning_to_present(self) -> Iterator[None]:
        """Set t back to the time of the last step after the block, if the block has moved it."""
        try:
            yield
        finally:
            if self._state.clock.was_moved:
                self._state.clock.reset_t()


class Functional(Quantity):
    """A UFL form without a test function."""

    def __init__(self, u: fem.Function, state: State, form: ufl.Form) -> None:
        super().__init__(u, state)
        if any(x.subdomain_id() == "everywhere" for x in form.integrals_by_type("exterior_facet")):
            check_ds(self._mesh)
        form = ufl.Form(with_explicit_rules(form, degree_surrogate))
        form = map_integrands(lambda expr: self.solution.replaced(self._checked(expr)), form)
        self._forms = [
            compile_form(part) for part in compilable(expand_derivatives(form).integrals())
        ]

    def __call__(self, fractions: Floats, times: Floats) -> Floats:
        """Return the functional at these fractions of the last step. Collective."""
        visits = self._visit(fractions, times.tolist())
        values = [sum(map(fem.assemble_scalar, self._forms)) for _ in visits]
        return reduce_sum(self._mesh.comm, np.array(values, dtype=SCALAR))


class PointValues(Quantity):
    """An expression at points.

    DOLFINx evaluates the functions and their derivatives in the expression, and NumPy the rest.
    """

    def __init__(self, u: fem.Function, state: State, expr: Expr, coordinates: Floats) -> None:
        super().__init__(u, state)
        expr = self.solution.replaced(self._checked(expr))
        self._points, self._shape = Points(self._mesh, coordinates), expr.ufl_shape
        self._components = flat_components(expr)
        # Each leaf is one entry of a tensor: a `Constant`, x, a `Function` or its derivative.
        self._leaves = {leaf: _split(leaf) for x in self._components for leaf in _leaves(x)}
        self._tensors = list(dict.fromkeys(tensor for tensor, _ in self._leaves.values()))
        # `Function.eval` takes neither derivatives nor mixed functions, so interpolate those first.
        self._interpolated = {
            tensor: self._on_touching_cells(tensor)
            for tensor in self._tensors
            if not isinstance(tensor, fem.Constant | classes.SpatialCoordinate)
            and not (isinstance(tensor, fem.Function) and not tensor.ufl_element().is_mixed)
        }

    def _on_touching_cells(self, tensor: Expr) -> tuple[fem.Function, fem.Expression]:
        functions = ufl.algorithms.extract_coefficients(tensor)
        degree = max((f.ufl_element().embedded_superdegree for f in functions), default=0)
        element = ("DG", degree, tensor.ufl_shape) if tensor.ufl_shape else ("DG", degree)
        V = fem.functionspace(self._mesh, element)
        return fem.Function(V), compile_expression(tensor, V.element.interpolation_points)

    def _tensor_at_points(self, tensor: Expr) -> Floats:
        points = self._points
        if isinstance(tensor, fem.Constant):
            return np.tile(tensor.value.ravel(), (len(points.coordinates), 1))
        if isinstance(tensor, classes.SpatialCoordinate):
            return points.coordinates
        if tensor in self._interpolated:
            tensor, expression = self._interpolated[tensor]
            tensor.interpolate(expression, np.unique(points.cells))
        return points.values(tensor)

    def __call__(self, fractions: Floats, times: Floats) -> Floats:
        """Return an array indexed by fraction of the last step, point and component. Collective."""
        clock, nodes, weights = self._state.clock, fractions, None
        others = [item for item in self.solution.data if item is not clock.t]
        if len(fractions) > self.solution.degree + 1 and not clock.can_change(others):
            nodes, weights_at = _interpolation(self.solution.degree)
            weights = weights_at(fractions)
            node_times = clock.now - (1 - nodes) * (self._state.memory.last_step or 0.0)
        else:
            node_times = times
        samples: dict[Expr, list[Floats]] = {tensor: [] for tensor in self._tensors}
        for _ in self._visit(nodes, node_times.tolist()):
            for tensor, rows in samples.items():
                rows.append(self._tensor_at_points(tensor))
        given = {}
        for leaf, (tensor, entry) in self._leaves.items():
            values = np.array(samples[tensor])[:, :, entry]
            given[leaf] = values if weights is None else weights @ values
        given[clock.t] = times[:, None]
        shape = len(times), len(self._points.coordinates)
        results = [np.broadcast_to(evaluate(x, given), shape) for x in self._components]
        return np.stack(results, axis=-1).reshape(*shape, *self._shape)


class Field(Quantity):
    """An expression that is interpolated into a space, given by its reference cell's `nodes`."""

    def __init__(self, u: fem.Function, state: State, expr: Expr, nodes: Floats) -> None:
        super().__init__(u, state)
        expr = self.solution.replaced(self._checked(expr))
        self._shape, self._expression = (
            expr.ufl_shape,
            compile_expression(expr, nodes, self._mesh.comm),
        )

    def at_present(self, V: fem.FunctionSpace) -> fem.Function:
        """Return the expression at the end of the last step, as a new `Function`. Collective."""
        if self._shape != V.value_shape or V.mesh.ufl_domain() != self._mesh.ufl_domain():
            raise ValueError(
                f"V must be on the unknown's mesh and have the expression's shape {self._shape}, "
                f"got the shape {V.value_shape}."
            )
        result, topology = fem.Function(V), self._mesh.topology
        next(self._visit(np.ones(1), [self._state.clock.now]))
        if not (V.element.interpolation_ident and V.dofmap.bs == V.value_size):
            result.interpolate(self._expression)
            result.x.scatter_forward()
            return result
        # Average over the cells at each node. For an expression that jumps there, such as a
        # gradient, plain interpolation would take whichever cell comes last.
        cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
        dofs, counts = cell_dofs(V)[cells].ravel(), fem.Function(V)
        np.add.at(result.x.array, dofs, self._expression.eval(self._mesh, cells).ravel())
        np.add.at(counts.x.array, dofs, 1.0)
        for vector in (result.x, counts.x):
            vector.scatter_reverse(la.InsertMode.add)
            vector.scatter_forward()
        result.x.array[:] /= counts.x.array
        return result


def quantity_for(u: fem.Function, state: State, output: object, points: Floats | None) -> Quantity:
    """Return the `Quantity` for a functional, or for an expression at `points`."""
    if isinstance(output, Residual):
        raise TypeError("A nonlocal term cannot be recorded. Call A.energy(u) between steps.")
    if isinstance(output, ufl.Form):
        return Functional(u, state, output)
    if points is None:
        raise TypeError(
            f"record needs a functional such as u * ufl.dx, or an expression with points, got "
            f"{type(output).__name__} without points."
        )
    return PointValues(u, state, output, points)


def _leaves(expr: Expr) -> Iterator[Expr]:
    """Yield the subexpressions of a scalar that are not computed from other scalars."""
    if isinstance(expr, classes.Indexed | classes.Terminal):
        yield from () if isinstance(expr, classes.ConstantValue) else [expr]
    else:
        for operand in expr.ufl_operands:
            yield from _leaves(operand)


def _split(leaf: Expr) -> tuple[Expr, int]:
    """Return the tensor that a scalar is an entry of, and the entry's flat index."""
    if not isinstance(leaf, classes.Indexed):
        return leaf, 0
    tensor, indices = leaf.ufl_operands
    return tensor, int(np.ravel_multi_index(tuple(map(int, indices)), tensor.ufl_shape))
