"""The tables of the FFT format."""

import functools

from releases import LATEST
from tables import measure, table

on_grid = functools.partial(measure, script="grids.py")


def row(name, ranks, baseline, ours, other, key="time"):
    times = f"{ours[key]:.2f} / {other[key]:.2f}", f"{other[key] / ours[key]:.1f}"
    memory = f"{ours['memory'] / 1e6:,.0f} / {other['memory'] / 1e6:,.0f}"
    return [name, f"{ours['dofs']:,}", ranks, baseline, *times, memory]


def grids():
    rows = []
    for shape, n in ("square", 999), ("cube", 99):
        for ranks in 1, 2:
            ours = on_grid("stationary", ranks, operator="Laplacian", shape=shape, n=n)
            poisson = on_grid("poisson", ranks, shape=shape, n=n)
            rows.append(row(f"(-Δ)^0.75 u = 1, {shape}", ranks, "Poisson", ours, poisson))
    for name, operator, shape, n in (
        ("(-Δ)^0.75 u = 1, cube", "Laplacian", "cube", 30),
        ("`Riesz` of order 1.5, square", "Riesz", "square", 255),
    ):
        runs = [
            on_grid("stationary", operator=operator, shape=shape, n=n, is_released=is_released)
            for is_released in (False, True)
        ]
        rows.append(row(name, 1, f"Without FFT ({LATEST})", *runs))
    steps = on_grid("riesz_step", n=999), on_grid("heat_step", n=999)
    rows.append(row("A step of the multi-term equation, square", 1, "Heat", *steps, key="result"))
    header = ["Work", "Dofs", "Ranks", "Baseline", "Ours / baseline, s", "Speed-up", "Memory, MB"]
    return table(header, rows)


def grid_iterations():
    sizes = [("square", n) for n in (31, 315, 999)] + [("cube", n) for n in (9, 45, 99)]
    runs = [(shape, on_grid("iterations", shape=shape, n=n)) for shape, n in sizes]
    header = ["Mesh", "Dofs", "(-Δ)^0.75", "`Riesz`, 1.5", "(-Δ)^0.75 with advection", "Time step"]
    return table(header, [[shape, f"{run['dofs']:,}", *run["counts"]] for shape, run in runs])
