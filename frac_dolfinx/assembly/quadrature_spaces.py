"""Values at the points of a site, as `Function`s that forms can hold.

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
from ..language.quadrature_expressions import Quadrature
from ..language.types import Expr
from ..spaces.dofs import owned_size
from .blocks import assemble_owned


class Domains:
    """The mesh, and meshes of its facets, which are made when they are first needed."""

    def __init__(self, msh: mesh.Mesh) -> None:
        self.mesh = msh
        self._facets: dict[str, tuple[mesh.Mesh, mesh.EntityMap]] = {}

    def of(self, kind: str) -> mesh.Mesh:
        """Return the mesh whose cells are what this kind of integral runs over."""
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
        """Compile a form that may hold values on facets."""
        spaces = (f.ufl_function_space() for f in (*form.arguments(), *form.coefficients()))
        used = {space.ufl_domain() for space in spaces}
        maps = [own for facets, own in self._facets.values() if facets.ufl_domain() in used]
        return fem.form(form, entity_maps=maps or None)


class QuadratureSpace:
    """Some components at each point of a site.

    Attributes:
        space: Has a dof for each, also on cells or facets that the site leaves out.
        active: The owned dofs that belong to the site. Arrays of values have one entry for each.
        scale: For each owned dof, the inverse of its weight, or 0.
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
        weights = assemble_owned([self.compiled([1] * count)], self._vector)
        self.active = weights.nonzero()[0]
        self.scale = np.divide(1, weights, out=np.zeros_like(weights), where=weights != 0)

    def form(self, components: list[Expr]) -> ufl.Form:
        """Return the linear form whose vector is these values times the weights."""
        test = ufl.TestFunction(self.space)
        test = test("+") if self.quadrature.has_two_sides else test
        indices = np.ndindex(test.ufl_shape)
        terms = (part * test[index] for part, index in zip(components, indices, strict=True))
        return sum(terms) * self.quadrature.measure

    def compiled(self, components: list[Expr]) -> fem.Form:
        """Return the same, compiled."""
        return self.domains.compile(self.form(components))

    def values(self, form: fem.Form) -> Floats:
        """Return the values that a compiled form stands for. Collective."""
        return (assemble_owned([form], self._vector) * self.scale)[self.active]

    def spread(self, values: Floats) -> Floats:
        """Return the owned values of the whole space."""
        whole = np.zeros(owned_size(self.space))
        whole[self.active] = values
        return whole

    def places(self) -> tuple[list[Floats], list[Floats]]:
        """Return where each value is and the centre of its cell, for each side. Collective."""
        msh = self.domains.mesh
        dim, x = msh.geometry.dim, ufl.SpatialCoordinate(msh)
        centres = fem.Function(fem.functionspace(msh, ("DG", 0, (dim,))))
        centres.interpolate(lambda points: points[:dim])
        centres.x.scatter_forward()
        direction = fem.Constant(msh, np.zeros(dim))

        def coordinates(point: Expr) -> Floats:
            form, rows = self.compiled([ufl.dot(direction, point)] * self.count), []
            for direction.value in np.eye(dim):
                rows.append(self.values(form))
            return np.transpose(rows)

        if self.quadrature.has_two_sides:
            return [coordinates(x(s)) for s in "+-"], [coordinates(centres(s)) for s in "+-"]
        is_shared = (
            self.quadrature.V is not None and not self.quadrature.V.ufl_element().discontinuous
        )
        return [coordinates(x)], [] if is_shared else [coordinates(centres)]


def _space(domains: Domains, quadrature: Quadrature, count: int) -> fem.FunctionSpace:
    if quadrature.V is not None:
        element = quadrature.V.ufl_element()
        scalar = element.sub_elements[0] if element.sub_elements else element
        return fem.functionspace(domains.mesh, basix.ufl.blocked_element(scalar, shape=(count,)))
    msh = domains.of(quadrature.measure.integral_type())
    if not msh.topology.dim:
        return fem.functionspace(msh, basix.ufl.element("DG", "point", 0, shape=(count,)))
    points, weights = _rule(msh.basix_cell(), quadrature.measure.metadata())
    element = functools.partial(basix.ufl.quadrature_element, points=points, weights=weights)
    return fem.functionspace(msh, element(msh.basix_cell(), value_shape=(count,)))


def _rule(cell: basix.CellType, metadata: dict[str, object]) -> tuple[Floats, Floats]:
    """Return the points and the weights that FFCx takes for this metadata."""
    name = metadata.get("quadrature_rule", "default")
    if name == "custom":
        return np.array(metadata["quadrature_points"]), np.array(metadata["quadrature_weights"])
    if name == "vertex":
        points = basix.cell.geometry(cell)
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    kind = basix.quadrature.string_to_type(name)
    return basix.make_quadrature(cell, metadata["quadrature_degree"], rule=kind)
