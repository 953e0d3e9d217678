"""Describe an equation in a restart file's header, and check on loading that it is the same."""

import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

import ufl
from dolfinx import fem

from ..language.compilation import compile_form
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

_DATA_RTOL = 1e-9
"""The relative tolerance for comparing saved kernel values and integrals of `Function`s, far above
the rounding differences between partitions."""
_AGE_FRACTIONS = 0.3 ** np.arange(1, 9)
"""The time lags t - τ, as fractions of the elapsed time, at which the values of a `Convolution`
kernel are saved in a restart file and compared on loading."""


class Identity:
    """Describes an equation in a restart file, so that loading can detect a different equation.

    A file stays loadable under other versions of DOLFINx, UFL and the other dependencies.
    """

    def __init__(self, F: ufl.Form, u: fem.Function, equation: Equation, scheme: Scheme) -> None:
        self._F, self._u, self._V, self._scheme = F, u, u.function_space, scheme
        variables = (variable for group in equation.groups for variable in group.variables)
        self._orders = [
            operator.kernel.order for variable in variables for operator in variable.operators[1:]
        ]
        self._frozen = equation.frozen

    def data_in_order(self) -> list[Data]:
        """Return the data c of all terms like Dt(c * u), in an order independent of F's terms."""
        terms = sorted(self._frozen, key=Digests(self._u))
        return list(dict.fromkeys(item for term in terms for item in self._frozen[term]))

    def describe(
        self,
        grid: dict[str, Any],
        have_changed: bool,
        kernels: Iterable[KernelTable],
        elapsed: float,
    ) -> dict[str, Any]:
        """Return the entries of a restart file's header that identify the equation.

        `have_changed` tells whether any data c in a term like Dt(c * u) have changed during the
        run.
        """
        return {
            "identity": self._exact_fields(grid),
            "form": {"ufl": ufl.__version__, "digest": self._digest(have_changed)},
            "frozen": [] if have_changed else self._frozen_moments(),
            "kernels": {"elapsed": elapsed, "values": _kernel_samples(kernels, elapsed)},
        }

    def check(
        self, header: dict[str, Any], path: str | os.PathLike[str], kernels: Iterable[KernelTable]
    ) -> None:
        """Raise `ValueError` if `header` was saved for another equation.

        Entries that an older file format lacks are not compared.
        """
        for name, current in self._exact_fields(header["grid"]).items():
            if (saved := header["identity"].get(name, current)) != current:
                detail = _difference(name, saved, current)
                what = f"equation, with other {name}" if name.endswith("s") else name
                raise ValueError(f"{path} was saved for another {what}{detail}.")
        # Compare the hash of F only under the same UFL version, since another version may build a
        # different expression tree from the same code.
        form, have_changed = header["form"], "at_start" in header
        if form["ufl"] == ufl.__version__ and form["digest"] != self._digest(have_changed):
            raise ValueError(
                f"{path} was saved for another equation: the terms of F differ. A number that is "
                "to change at a restart must be a fem.Constant. If it stands inside Dt or Jt, "
                "change it after loading."
            )
        if (saved := header.get("kernels")) and not _rows_match(
            saved["values"], _kernel_samples(kernels, saved["elapsed"])
        ):
            raise ValueError(f"{path} was saved for another equation: a kernel has other values.")
        if (
            not have_changed
            and "frozen" in header
            and not _rows_match(header["frozen"], self._frozen_moments())
        ):
            raise ValueError(
                f"{path} was saved for another equation: a Function inside Dt or Jt has other "
                "values. Set it before loading."
            )

    def _digest(self, have_changed: bool) -> str:
        return fingerprint(self._F, self._u, () if have_changed else self._frozen)

    def _exact_fields(self, grid: dict[str, Any]) -> dict[str, Any]:
        # Leave the scheme's polynomial degree out: it may change during a run, as under `rtol`.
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


def _difference(name: str, saved: Any, current: Any) -> str:
    """Return the end of an error message, saying how the header entry `name` differs."""
    if name == "mesh":
        return ""
    if name == "tags":
        changed = set(map(tuple, saved)) ^ set(map(tuple, current))
        measures = ufl.measure.integral_type_to_measure_name
        subdomains = sorted({f"{measures[kind]}({tag})" for kind, tag, _ in changed})
        return f": the file and this stepper differ in {', '.join(subdomains)}"
    return f": it has {saved}, and this stepper {current}"


def _kernel_samples(kernels: Iterable[KernelTable], elapsed: float) -> list[list[float]]:
    """Return a row for each kernel: the largest magnitude of its samples, then the samples."""
    rows = (
        [kernel.sample(elapsed * _AGE_FRACTIONS).tolist() for kernel in kernels] if elapsed else []
    )
    return [[max(map(abs, row)), *row] for row in rows]


def _element_name(element: Element) -> str:
    variant = getattr(getattr(element, "lagrange_variant", None), "name", "unset")
    # Up to degree 2 the variants of a continuous Lagrange element are all the same.
    is_plain = element.family_name == "P" and element.degree <= (0 if element.discontinuous else 2)
    kind = f"{'discontinuous ' * element.discontinuous}{element.family_name} {element.degree}"
    return kind if is_plain or variant == "unset" else f"{kind} {variant}"


def _moments(function: fem.Function) -> list[float]:
    """Return a weighted root mean square and a weighted mean, which identify a `Function`.

    The weight is asymmetric in x, so that a mirrored or rotated function gives other values.
    """
    msh = function.function_space.mesh
    function.x.scatter_forward()
    (lower, upper), dim = bounding_box(msh), msh.geometry.dim
    direction = np.sqrt([2, 3, 5])[:dim] / (upper - lower).max()
    position = ufl.SpatialCoordinate(msh) - fem.Constant(msh, lower[:dim])
    weight = (1 + ufl.dot(fem.Constant(msh, direction), position)) ** 2
    components = [function[index] for index in np.ndindex(function.ufl_shape)]
    weighted_sum = sum(math.sqrt(k + 1) * component for k, component in enumerate(components))
    volume, square, mean = (
        msh.comm.allreduce(fem.assemble_scalar(compile_form(weight * integrand * ufl.dx)))
        for integrand in (1, ufl.inner(function, function), weighted_sum)
    )
    mean /= volume
    # Fold a complex mean into one real number. The irrational weight keeps simple values distinct.
    return [math.sqrt(square.real / volume.real), mean.real + math.e * mean.imag]


def _rows_match(saved: list[list[float]], current: list[list[float]]) -> bool:
    """Return whether two lists have the same rows, in any order, to a relative tolerance."""

    def is_among(row: list[float], others: list[list[float]]) -> bool:
        tolerance = _DATA_RTOL * row[0]
        return any(np.allclose(row, other, rtol=0, atol=tolerance) for other in others)

    return all(is_among(m, current) for m in saved) and all(is_among(m, saved) for m in current)
