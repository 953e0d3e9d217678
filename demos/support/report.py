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


def curves(name, xlabel, ylabel, series):
    """Draw {label: (x, y)} on logarithmic axes into output/name.png.

    Published values are crosses in the colour of the series before them.
    """
    if MPI.COMM_WORLD.rank:
        return
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = figure.subplots()
    for label, (x, y) in series.items():
        if "published" in label:
            axes.plot(x, y, "+:", color=axes.lines[-1].get_color(), markersize=11, label=label)
        else:
            axes.plot(x, y, "o-", markersize=4, label=label)
    axes.set(xlabel=xlabel, ylabel=ylabel, xscale="log", yscale="log")
    ticks = sorted({count for x, _ in series.values() for count in x})
    axes.set_xticks(ticks, labels=ticks)
    axes.minorticks_off()
    axes.legend()
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=110)
