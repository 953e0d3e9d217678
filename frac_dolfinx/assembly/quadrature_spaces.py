"""Function spaces with one dof for each quadrature point and component.

An expression is evaluated by assembling it against a test function that is 1 at one point, and
dividing by that point's weight. So cells, facets and nodes are all treated alike, and the values
are exactly those that the residual's own quadrature would see.
"""

import functools

import numpy as np

import basix
import basix.ufl
import ufl
from dolfinx import fem, mesh

from ..common.arrays import Floats
from ..language.compilation import compile_form
from ..language.quadrature_expressions import Quadrature
from ..language.types import Expr
from ..spaces.dofs import owned_size
from .blocks import assemble_owned


class Domains:
    """A mesh, and the submeshes of its exterior or interior facets, created on first use."""

    def __init__(self, msh: mesh.Mesh) -> None:
        self.mesh = msh
        self._facets: dict[str, tuple[mesh.Mesh, mesh.EntityMap]] = {}

    def mesh_for(self, kind: str) -> mesh.Mesh:
        """Return the mesh whose cells are the entities of this integral type: cells or facets."""
        if kind == "cell":
            return self.mesh
        if kind not in ("exterior_facet", "interior_facet"):
            raise ValueError(f"On a {kind} integral, a time operator takes only linear operands.")
        if kind not in self._facets:
            topology, dim = self.mesh.topology, self.mesh.topology.dim - 1
            topology.create_connectivity(dim, dim + 1)
            numbers = topology.index_map(dim)
            facets = np.arange(numbers.size_local + numbers.num_ghosts, dtype=np.int32)
            if kind == "exterior_facet":
                facets = mesh.exterior_facet_indices(topology)
            self._facets[kind] = mesh.create_submesh(self.mesh, dim, facets)[:2]
        return self._facets[kind][0]

    def compile(self, form: ufl.Form) -> fem.Form:
        """Compile a form whose arguments and coefficients may live on the facet submeshes."""
        spaces = (
            function.ufl_function_space() for function in (*form.arguments(), *form.coefficients())
        )
        used = {space.ufl_domain() for space in spaces}
        maps = [
            entity_map
            for facets, entity_map in self._facets.values()
            if facets.ufl_domain() in used
        ]
        return compile_form(form, entity_maps=maps or None)


class QuadratureSpace:
    """A function space with `count` components at each point of a quadrature.

    Attributes:
        space: The DOLFINx space, which also has dofs on cells or facets outside the integral's
            subdomain.
        active: The owned dofs inside the subdomain. An array of values has one entry for each.
        scale: The reciprocal of each owned dof's quadrature weight, or 0 outside the subdomain.
    """

    def __init__(
        self,
        domains: Domains,
        quadrature: Quadrature,
        count: int,
        space: fem.FunctionSpace | None = None,
    ) -> None:
        self.domains, self.quadrature, self.count = domains, quadrature, count
        self.space = space or _space(domains, quadrature, count)
        self._vector = fem.create_vector(self.space)
        weights = assemble_owned([self.compiled([1] * count)], self._vector).real
        self.active = weights.nonzero()[0]
        self.scale = np.divide(1, weights, out=np.zeros_like(weights), where=weights != 0)

    def form(self, components: list[Expr]) -> ufl.Form:
        """Return the linear form whose vector is the components times the quadrature weights."""
        test = ufl.TestFunction(self.space)
        test = test("+") if self.quadrature.has_two_sides else test
        indices = np.ndindex(test.ufl_shape)
        terms = (
            component * test[index] for component, index in zip(components, indices, strict=True)
        )
        return sum(terms) * self.quadrature.measure

    def compiled(self, components: list[Expr]) -> fem.Form:
        """Return the compiled linear form that evaluates `components` at the quadrature points."""
        return self.domains.compile(self.form(components))

    def values(self, form: fem.Form) -> Floats:
        """Assemble a form from `compiled`, and return the values at the points. Collective."""
        return (assemble_owned([form], self._vector) * self.scale)[self.active]

    def zero_padded(self, values: Floats) -> Floats:
        """Extend `values` by zeros, from the points in the integral's subdomain to all dofs.

        Both the input and the result cover only owned dofs.
        """
        whole = np.zeros(owned_size(self.space), values.dtype)
        whole[self.active] = values
        return whole

    def locations(self) -> tuple[list[Floats], list[Floats]]:
        """Return the coordinates of the quadrature points, and of their cells' centres. Collective.

        Each of the two lists has one array, with a row for each dof in `active`. On interior facets
        each has two, for the "+" and "-" sides. The list of centres is empty for the nodes of a
        continuous space, because several cells share a node.
        """
        msh = self.domains.mesh
        dim, x = msh.geometry.dim, ufl.SpatialCoordinate(msh)
        centres = fem.Function(fem.functionspace(msh, ("DG", 0, (dim,))))
        centres.interpolate(lambda points: points[:dim])
        centres.x.scatter_forward()
        direction = fem.Constant(msh, np.zeros(dim))

        def coordinates(point: Expr) -> Floats:
            form, rows = self.compiled([ufl.dot(direction, point)] * self.count), []
            for direction.value in np.eye(dim):
                rows.append(self.values(form).real)
            return np.transpose(rows)

        if self.quadrature.has_two_sides:
            return [coordinates(x(side)) for side in "+-"], [
                coordinates(centres(side)) for side in "+-"
            ]
        is_shared = (
            self.quadrature.V is not None and not self.quadrature.V.ufl_element().discontinuous
        )
        return [coordinates(x)], [] if is_shared else [coordinates(centres)]


def _space(domains: Domains, quadrature: Quadrature, count: int) -> fem.FunctionSpace:
    if quadrature.V is not None:
        element = quadrature.V.ufl_element()
        scalar = element.sub_elements[0] if element.sub_elements else element
        return fem.functionspace(domains.mesh, basix.ufl.blocked_element(scalar, shape=(count,)))
    msh = domains.mesh_for(quadrature.measure.integral_type())
    if not msh.topology.dim:
        return fem.functionspace(msh, basix.ufl.element("DG", "point", 0, shape=(count,)))
    points, weights = _rule(msh.basix_cell(), quadrature.measure.metadata())
    element = functools.partial(basix.ufl.quadrature_element, points=points, weights=weights)
    return fem.functionspace(msh, element(msh.basix_cell(), value_shape=(count,)))


def _rule(cell: basix.CellType, metadata: dict[str, object]) -> tuple[Floats, Floats]:
    """Return the quadrature points and weights that FFCx uses for an integral's metadata."""
    name = metadata.get("quadrature_rule", "default")
    if name == "custom":
        return np.array(metadata["quadrature_points"]), np.array(metadata["quadrature_weights"])
    if name == "vertex":
        points = basix.cell.geometry(cell)
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    kind = basix.quadrature.string_to_type(name)
    return basix.make_quadrature(cell, metadata["quadrature_degree"], rule=kind)
