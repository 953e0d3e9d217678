"""Print tables and draw curves, on rank 0 alone."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

OUTPUT = Path("output")


def say(*words):
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)


def wants_full_tables(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="also run the rows that take minutes")
    return parser.parse_args().full


def rates(counts, errors):
    """Return the orders of convergence between successive numbers of cells or steps."""
    return -np.diff(np.log(errors)) / np.diff(np.log(counts))


def table(title, label, counts, errors, published=None):
    """Print our errors and rates for each 1 / count, beside the published ones."""
    columns = [errors] if published is None else [errors, published[: len(errors)]]
    say(
        f"\n{title}\n{label:>8}{'ours':>13}{'rate':>7}"
        + f"{'published':>13}{'rate':>7}" * (len(columns) - 1)
    )
    slopes = [["", *(f"{rate:.2f}" for rate in rates(counts, column))] for column in columns]
    for row, count in enumerate(counts):
        cells = (f"{c[row]:13.4e}{s[row]:>7}" for c, s in zip(columns, slopes, strict=True))
        say(f"{f'1/{count}':>8}" + "".join(cells))


def curves(name, xlabel, ylabel, series, scale="log"):
    """Draw {label: (x, y)} into output/name.png. What they are compared with is black."""
    if MPI.COMM_WORLD.rank:
        return
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = figure.subplots()
    for label, (x, y) in series.items():
        if any(word in label for word in ("published", "exact", "measured")):
            axes.plot(x, y, "k+:" if "published" in label else "k+", markersize=9, label=label)
        else:
            axes.plot(x, y, "o-" if len(x) < 10 else "-", markersize=4, label=label)
    axes.set(xlabel=xlabel, ylabel=ylabel, xscale=scale, yscale=scale)
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes.legend()
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=130)


def side_by_side(name, functions):
    """Draw {title: a P1 function on triangles} into output/name.png, with one scale of colours."""
    V = next(iter(functions.values())).function_space
    cells = V.dofmap.list[: V.mesh.topology.index_map(2).size_local].ravel()
    columns = [*V.tabulate_dof_coordinates().T[:2], *(f.x.array for f in functions.values())]
    parts = V.mesh.comm.gather(np.array(columns)[:, cells])
    if parts is None:
        return
    x, y, *heights = np.hstack(parts)
    figure = Figure(figsize=(4 * len(heights) + 1, 4), layout="compressed")
    style = {"shading": "gouraud", "vmin": np.min(heights), "vmax": np.max(heights)}
    panels = figure.subplots(1, len(heights), sharey=True)
    for axes, title, values in zip(panels, functions, heights, strict=True):
        colours = axes.tripcolor(x, y, np.arange(len(x)).reshape(-1, 3), values, **style)
        axes.set(title=title, aspect="equal")
    figure.colorbar(colours, ax=panels)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=100)
