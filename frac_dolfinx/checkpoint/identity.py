"""What a restart file says of its equation, and whether that is this one."""

import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

import ufl
from dolfinx import fem

from ..language.equation import Equation
from ..language.fingerprint import Digests, fingerprint
from ..language.nonlocal_terms import as_residual
from ..language.types import Data, Element
from ..spaces import keys
from ..spaces.dofs import bounding_box, layout, leaf_spaces
from ..temporal.kernels.kernel import KernelTable
from ..temporal.scheme import Scheme
from ..temporal.schemes.backward_interpolation import BackwardInterpolation
from .tags import tags_digest

_SAME_DATA = 1e-9
"""Integrals of a `Function` differ by far less between partitions."""
_AGES = 0.3 ** np.arange(1, 9)
"""The parts of the run at which a kernel is compared."""


class Identity:
    """Describes an equation in terms that no new version of a dependency can change."""

    def __init__(self, F: ufl.Form, u: fem.Function, equation: Equation, scheme: Scheme) -> None:
        self._F, self._u, self._V, self._scheme = F, u, u.function_space, scheme
        variables = (variable for group in equation.groups for variable in group.variables)
        self._orders = [
            operator.kernel.order for variable in variables for operator in variable.operators[1:]
        ]
        self._frozen = equation.frozen

    def data_in_order(self) -> list[Data]:
        """Return the frozen data, in an order that does not depend on that of F's terms."""
        terms = sorted(self._frozen, key=Digests(self._u))
        return list(dict.fromkeys(item for term in terms for item in self._frozen[term]))

    def describe(
        self,
        grid: dict[str, Any],
        have_changed: bool,
        kernels: Iterable[KernelTable],
        elapsed: float,
    ) -> dict[str, Any]:
        """Return the fields of the header, given whether the frozen data have changed."""
        return {
            "identity": self._exact(grid),
            "form": {"ufl": ufl.__version__, "digest": self._digest(have_changed)},
            "frozen": [] if have_changed else self._frozen_moments(),
            "kernels": {"elapsed": elapsed, "values": _values(kernels, elapsed)},
        }

    def check(
        self, header: dict[str, Any], path: str | os.PathLike[str], kernels: Iterable[KernelTable]
    ) -> None:
        """Refuse a header of another equation. What an earlier format lacks is not compared."""
        for name, own in self._exact(header["grid"]).items():
            if (saved := header["identity"].get(name, own)) != own:
                detail = _difference(name, saved, own)
                what = f"equation, with other {name}" if name.endswith("s") else name
                raise ValueError(f"{path} was saved for another {what}{detail}.")
        # Another version of UFL may build another tree from the same text.
        form, have_changed = header["form"], "at_start" in header
        if form["ufl"] == ufl.__version__ and form["digest"] != self._digest(have_changed):
            raise ValueError(
                f"{path} was saved for another equation: the terms of F differ. A number that is "
                "to change at a restart must be a fem.Constant. If it stands inside Dt or Jt, "
                "change it after loading."
            )
        if (saved := header.get("kernels")) and not _match(
            saved["values"], _values(kernels, saved["elapsed"])
        ):
            raise ValueError(f"{path} was saved for another equation: a kernel has other values.")
        if (
            not have_changed
            and "frozen" in header
            and not _match(header["frozen"], self._frozen_moments())
        ):
            raise ValueError(
                f"{path} was saved for another equation: a Function inside Dt or Jt has other "
                "values. Set it before loading."
            )

    def _digest(self, have_changed: bool) -> str:
        return fingerprint(self._F, self._u, () if have_changed else self._frozen)

    def _exact(self, grid: dict[str, Any]) -> dict[str, Any]:
        # The degree may change on the way, as it does under error control.
        backward = isinstance(self._scheme, BackwardInterpolation)
        operators = {term.operator for term in as_residual(self._F).terms}
        orders = [float(f"{o:.12g}") if isinstance(o, float) else "variable" for o in self._orders]
        leaves = list(leaf_spaces(self._V))
        return {
            "mesh": keys.mesh_digest(self._V, grid),
            "space": [layout(self._V)[1], [leaf.element.space_dimension for leaf in leaves]],
            "element": [_element_name(leaf.ufl_element()) for leaf in leaves],
            "scheme": "BackwardInterpolation" if backward else type(self._scheme).__name__,
            "orders": sorted(orders, key=str),
            "operators": sorted((operator.identity() for operator in operators), key=str),
            "tags": tags_digest(as_residual(self._F).form, self._V.mesh, grid),
        }

    def _frozen_moments(self) -> list[list[float]]:
        return [_moments(item) for item in self.data_in_order() if isinstance(item, fem.Function)]


def _difference(name: str, saved: Any, present: Any) -> str:
    """Return the end of the message that says how an entry of the identity differs."""
    if name == "mesh":
        return ""
    if name == "tags":
        changed = set(map(tuple, saved)) ^ set(map(tuple, present))
        measures = ufl.measure.integral_type_to_measure_name
        parts = sorted({f"{measures[kind]}({tag})" for kind, tag, _ in changed})
        return f": the file and this stepper differ in {', '.join(parts)}"
    return f": it has {saved}, and this stepper {present}"


def _values(kernels: Iterable[KernelTable], elapsed: float) -> list[list[float]]:
    """Return each kernel's largest value at some ages, and then its values there."""
    rows = [kernel.sample(elapsed * _AGES).tolist() for kernel in kernels] if elapsed else []
    return [[max(map(abs, row)), *row] for row in rows]


def _element_name(element: Element) -> str:
    variant = getattr(getattr(element, "lagrange_variant", None), "name", "unset")
    # Up to degree 2 the variants of a continuous Lagrange element are all the same.
    is_plain = element.family_name == "P" and element.degree <= (0 if element.discontinuous else 2)
    kind = f"{'discontinuous ' * element.discontinuous}{element.family_name} {element.degree}"
    return kind if is_plain or variant == "unset" else f"{kind} {variant}"


def _moments(function: fem.Function) -> list[float]:
    """Return the root mean square and a lopsided mean, which no symmetry of the mesh keeps."""
    msh = function.function_space.mesh
    function.x.scatter_forward()
    (lower, upper), dim = bounding_box(msh), msh.geometry.dim
    slopes = np.sqrt([2, 3, 5])[:dim] / (upper - lower).max()
    place = ufl.SpatialCoordinate(msh) - fem.Constant(msh, lower[:dim])
    weight = (1 + ufl.dot(fem.Constant(msh, slopes), place)) ** 2
    components = [function[index] for index in np.ndindex(function.ufl_shape)]
    lopsided = sum(math.sqrt(k + 1) * part for k, part in enumerate(components))
    volume, square, mean = (
        msh.comm.allreduce(fem.assemble_scalar(fem.form(weight * integrand * ufl.dx)))
        for integrand in (1, ufl.inner(function, function), lopsided)
    )
    return [math.sqrt(square / volume), mean / volume]


def _match(saved: list[list[float]], own: list[list[float]]) -> bool:
    """Return whether the moments are the same, in any order of the functions."""

    def is_among(moments: list[float], others: list[list[float]]) -> bool:
        tolerance = _SAME_DATA * moments[0]
        return any(np.allclose(moments, other, rtol=0, atol=tolerance) for other in others)

    return all(is_among(m, own) for m in saved) and all(is_among(m, saved) for m in own)
