"""Hash the tagged subdomains that a residual integrates over, such as dx(1) and ds(2)."""

from typing import Any

import numpy as np

import basix
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.forms import get_integration_domains

from ..common.arrays import Ints
from ..language.algebra.measures import subdomains, tags_of
from ..spaces.keys import hash_sum, scramble, vertex_hashes


def tags_digest(form: ufl.Form, msh: mesh.Mesh, grid: dict[str, Any]) -> list[list[object]]:
    """Return [integral type, tag, hash of the tagged entities] for each subdomain of the form."""
    tagged = {
        (integral.integral_type(), subdomain, id(tags)): tags
        for integral in form.integrals()
        for subdomain in subdomains(integral)
        if subdomain != "everywhere" and (tags := tags_of(integral, form)) is not None
    }
    if not tagged:
        return []
    vertices, digests = vertex_hashes(msh, grid), set()
    for (kind, subdomain, _), tags in tagged.items():
        domains = dict(get_integration_domains(fem.IntegralType[kind], tags, [subdomain]))
        entities = np.asarray(domains.get(subdomain, []), dtype=int)
        hashes = _entity_hashes(msh, vertices, kind, entities)
        digests.add((kind, int(subdomain), hash_sum(msh.comm, hashes)))
    return [list(digest) for digest in sorted(digests)]


def _entity_hashes(msh: mesh.Mesh, vertices: Ints, kind: str, entities: Ints) -> Ints:
    """Return a hash of each mesh entity, computed from the hashes of its vertices.

    `entities` holds cell indices, or flattened pairs (cell, local entity index), as in DOLFINx.
    """
    if kind == "cell":
        return scramble(vertices[entities].sum(axis=1, dtype=np.uint64))
    dim = {"vertex": 0, "ridge": msh.topology.dim - 2}.get(kind, msh.topology.dim - 1)
    cells, numbers = entities.reshape(-1, 2).T
    sums = np.zeros(len(cells), dtype=np.uint64)
    for number, corners in enumerate(basix.topology(msh.basix_cell())[dim]):
        chosen = numbers == number
        sums[chosen] = vertices[cells[chosen]][:, corners].sum(axis=1, dtype=np.uint64)
    return scramble(sums)
