"""Save a quick plot of a finite element function with Matplotlib."""

import os
from pathlib import Path
from typing import Any

import numpy as np

import basix
import ufl
from dolfinx import fem

from .common.arrays import Floats
from .common.parallel import shared_errors
from .language.compilation import compile_expression
from .spaces.dofs import as_whole_function, owned_cells

_ROUNDING = 1e-8
"""An imaginary part below this fraction of a function's maximum is not drawn."""


def plot(u: fem.Function, path: str | os.PathLike[str], *, title: str | None = None) -> None:
    """Draw a function on a 1D or 2D mesh into an image file, from any number of ranks.

    Args:
        u: A `fem.Function`, or a component `w.sub(i)` of one. For a vector field, or a complex
            field with an imaginary part, the magnitude is drawn.
        path: The file to write. Its suffix, such as .png, .pdf or .svg, gives the format. Missing
            folders are created.
        title: A heading for the picture, by default none.

    Example:
        >>> u.interpolate(lambda x: np.sin(np.pi * x[0]))
        >>> frac.plot(u, "sine.png", title="The initial value")
    """
    u = as_whole_function(u)
    msh = u.function_space.mesh
    if msh.topology.dim == 3:
        raise ValueError(
            "plot draws 1D and 2D meshes. In 3D use dolfinx.io.VTXWriter and ParaView."
        )
    if u.ufl_element().is_mixed:
        raise ValueError("plot draws one field of a mixed function: pass u.sub(i).")
    degree = max(u.ufl_element().embedded_superdegree, msh.geometry.cmaps[0].degree)
    points = basix.create_lattice(
        msh.basix_cell(), 2 * degree - 1, basix.LatticeType.equispaced, exterior=True
    )
    x = ufl.SpatialCoordinate(msh)
    height = ufl.sqrt(ufl.inner(u, u)) if u.ufl_shape else u
    cells = owned_cells(msh)
    samples = compile_expression(ufl.as_vector([*x, height]), points).eval(msh, cells)
    gathered = msh.comm.gather(samples.reshape(len(cells), len(points), len(x) + 1))
    with shared_errors(msh.comm):
        if gathered is not None:
            samples = np.concatenate(gathered)
            values = samples[..., -1]
            is_complex = np.abs(values.imag).max() > _ROUNDING * np.abs(values).max()
            if is_complex:
                values[:] = np.abs(values)
            label = "magnitude" if is_complex or u.ufl_shape else ""
            _draw(samples.real, points, Path(path), title, label)


def _draw(samples: Floats, reference: Floats, path: Path, title: str | None, label: str) -> None:
    """Plot samples[cell, point] = (coordinates..., value), and save the figure to `path`.

    `reference` holds the sample points on the reference cell, and `label` names the values.
    """
    # Matplotlib is imported late because it is slow to load. Using Figure without pyplot leaves the
    # user's backend unchanged.
    from matplotlib.figure import Figure
    from matplotlib.tri import Triangulation

    figure = Figure(figsize=(6, 4.5), layout="compressed")
    axes = figure.subplots()
    flat = samples.reshape(-1, samples.shape[2])
    spanned = np.sort(np.argsort(-np.ptp(flat[:, :-1], axis=0))[: reference.shape[1]])
    axes.set_xlabel("xyz"[spanned[0]])
    if len(spanned) == 1:
        gaps = np.full_like(samples[:, :1], np.nan)
        line = np.concatenate([samples, gaps], axis=1).reshape(-1, samples.shape[2])
        axes.plot(line[:, spanned[0]], line[:, -1], solid_capstyle="round")
        axes.set_ylabel(label)
    else:
        sub_triangles: Any = Triangulation(reference[:, 0], reference[:, 1]).triangles
        triangles = (
            np.arange(len(samples))[:, None, None] * len(reference) + sub_triangles
        ).reshape(-1, 3)
        surface = Triangulation(flat[:, spanned[0]], flat[:, spanned[1]], triangles)
        colours = axes.tripcolor(surface, flat[:, -1], shading="gouraud", rasterized=True)
        figure.colorbar(colours, label=label)
        axes.set(aspect="equal", ylabel="xyz"[spanned[1]])
        # Limit the number of ticks: Matplotlib chooses it before the equal aspect ratio narrows the
        # axes, so the labels could overlap.
        axes.locator_params(nbins=5)
    axes.set_title(title or "")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
