"""The sections of docs/background/performance.md on operators in space."""

import math
import tempfile

import numpy as np
from tables import HERE, last_json_line, measure, peer_python, plot, shared, table


def peer():
    if not (python := peer_python()):
        return None
    rows = []
    problems = [
        ("interval", 65536, "hierarchical"),
        ("disc", 36, "dense"),
        ("disc", 147, "hierarchical"),
    ]
    for shape, n, format in problems:
        for s in (0.25, 0.75):
            with tempfile.TemporaryDirectory() as folder:
                measure("save_mesh", shape=shape, n=n, path=(path := f"{folder}/mesh.npz"))
                theirs = last_json_line(
                    [python, HERE / "peer.py", path, str(s), "dense" if format == "dense" else "H2"]
                )
            ours = measure("laplacian", shape=shape, n=n, s=s, format=format)
            both = ours, theirs
            totals = [run["assembly"] + run["solve"] for run in both]
            rows.append(
                [
                    f"{shape}, {ours['dofs']:,}, {format}",
                    s,
                    " / ".join(f"{run['assembly']:.1f}" for run in both),
                    " / ".join(f"{total:.1f}" for total in totals),
                    f"{totals[1] / totals[0]:.0f}×",
                    " / ".join(f"{run['product'] * 1e3:.0f}" for run in both),
                    " / ".join(f"{run['bytes'] / 1e6:.0f}" for run in both),
                    f"{abs(ours['energy'] / theirs['energy'] - 1):.0e}",
                ]
            )
            print(rows[-1], flush=True)
    header = ["Mesh, dofs, format", "s", "Assembly, s", "Mesh to solution, s", "Speed-up"]
    return table([*header, "Product, ms", "Operator, MB", "∫u differs by"], rows)


def scaling():
    rows, series, s = [], {}, 0.75
    for shape, dim, sizes in [("disc", 2, (57, 182, 577)), ("ball", 3, (11, 24, 42))]:
        runs = [shared("laplacian", 2, shape=shape, n=n, s=s, format="hierarchical") for n in sizes]
        total = (
            math.pi ** (dim / 2)
            * math.gamma(dim / 2)
            / 4**s
            / math.gamma(dim / 2 + s)
            / math.gamma(dim / 2 + s + 1)
        )
        for n, run in zip(sizes, runs, strict=True):
            error = math.sqrt(total - run["energy"])
            rows.append(
                [
                    shape,
                    f"{run['dofs']:,}",
                    f"{run['assembly']:.1f}",
                    f"{run['solve']:.1f}",
                    run["iterations"],
                    f"{run['bytes'] / 1e6:,.0f}",
                    f"{run['peak'] / 1e9:.1f}",
                    f"{error:.4f}",
                    f"{error * n**0.5:.3f}",
                ]
            )
        series[shape] = [r["dofs"] for r in runs], [r["assembly"] + r["solve"] for r in runs]
    dofs, times = series["disc"]
    series["slope 1"] = dofs, [times[0] * n / dofs[0] / 2 for n in dofs]
    header = ["Mesh", "Dofs", "Assembly, s", "Solve, s", "Iterations", "Operator, MB", "Peak, GB"]
    return table([*header, "Energy error", "Error / √h"], rows) + plot(
        "scaling", "dofs", "seconds from mesh to solution", series
    )


def ranks():
    rows = []
    for n, format in [(36, "dense"), (147, "hierarchical")]:
        pairs = [
            [
                measure("laplacian", count, shape="disc", n=n, s=0.75, format=format)
                for count in (1, 2)
            ]
            for _ in range(3)
        ]
        for name, keys in [("assembly", ["assembly"]), ("mesh to solution", ["assembly", "solve"])]:
            one, two = (
                min(sum(run[key] for key in keys) for run in runs)
                for runs in zip(*pairs, strict=True)
            )
            rows.append(
                [
                    f"{format}, {pairs[0][0]['dofs']:,} dofs, {name}",
                    f"{one:.2f}",
                    f"{two:.2f}",
                    f"{one / two:.2f}×",
                ]
            )
    return table(["Disc, s = 0.75; best of three", "1 rank, s", "2 ranks, s", "Speed-up"], rows)


def distribution():
    rows = []
    for count in (2, 6, 12, 24):
        run = measure("distribution", count, n=round(math.sqrt(4000 * count / 3)))
        sizes = [run[key] / unit for key, unit in (("peak", 1e6), ("held", 1e6), ("traffic", 1e3))]
        rows.append([count, f"{run['dofs']:,}", *(f"{size:.1f}" for size in sizes)])
    header = ["Ranks", "Dofs", "Peak in assembly, MB", "Operator, MB", "Traffic in a product, kB"]
    return table(header, rows)


def accuracy():
    rows = []
    meshes = [
        ("interval", 2000),
        ("square", 80),
        ("disc", 40),
        ("graded disc", 18),
        ("ball", 6),
        ("graded ball", 5),
    ]
    for shape, n in meshes:
        tols = [1e-3] if "ball" in shape else [1e-5, 1e-7]
        runs = [measure("accuracy", shape=shape, n=n, s=s, tols=tols) for s in (0.1, 0.9)]
        for k, tol in enumerate(tols):
            rows.append(
                [
                    shape,
                    f"{runs[0]['dofs']:,}",
                    f"{tol:.0e}",
                    *(f"{r['errors'][k]:.1e}" for r in runs),
                ]
            )
    return table(["Mesh", "Dofs", "`tol`", "Error, s = 0.1", "Error, s = 0.9"], rows)


def iterations():
    runs = [(s, measure("iterations", n=n, s=s)) for s in (0.25, 0.75) for n in (18, 57, 147)]
    header = [
        "2s",
        "Dofs",
        "Laplacian",
        "With advection",
        "`Riesz`",
        "One-sided",
        "Worst time step",
    ]
    return table(header, [[2 * s, f"{run['dofs']:,}", *run["counts"]] for s, run in runs])


def coupled():
    runs = measure("coupled")
    dofs = [f"{pair[0][0]:,}" for pair in next(iter(runs.values()))]
    header = ["System", *(f"{1 if k < 2 else 2}D, {size}" for k, size in enumerate(dofs))]
    rows = [[name, *(f"{a[1]} / {b[1]}" for a, b in pairs)] for name, pairs in runs.items()]
    return table(header, rows)


def coefficients():
    runs = measure("coefficients")
    rows = [
        [name, *(f"{low[1][name]} / {high[1][name]}" for low, high in runs)]
        for name in runs[0][0][1]
    ]
    return table(["Term", *(f"{pair[0][0]:,} dofs" for pair in runs)], rows)


def constraints():
    rows = []
    for s in (0.5, 0.75):
        plain, *others = measure("against_a_solve", s=s)
        rows.append([s, f"{plain:.1f}", *(f"{own:.1f} ({own / plain:.1f})" for own in others)])
    return table(["s", "A solve, s", "With an obstacle", "Ten eigenpairs"], rows)


def grading():
    rows = []
    for name, runs in measure("grading").items():
        for kind, own in runs.items():
            dofs, energies = np.transpose(own)
            gains = np.diff(energies)
            rate = np.log(gains[0] / gains[1]) / np.log(dofs[2] / dofs[0])
            rows.append([name, kind, f"{dofs[0]:,.0f} to {dofs[2]:,.0f}", f"N^-{rate:.2f}"])
    return table(["Domain", "Mesh", "Dofs", "Energy error"], rows)


def assembly():
    rows = []
    sizes = [
        ("square", 127, 0),
        ("square", 255, 0),
        ("square", 255, None),
        ("disc", 147, 0),
        ("disc", 147, None),
    ]
    for shape, n, axis in [
        *sizes,
        ("cube", 15, None),
        ("cube", 30, None),
        ("ball", 10, 0),
        ("ball", 20, 0),
    ]:
        run = shared("directional", 1, shape=shape, n=n, axis=axis)
        name = f"`Riesz`, {'all axes' if axis is None else 'one axis'}"
        figures = (
            f"{run['time']:.1f}",
            f"{run['entries'] / 1e6:.1f}",
            f"{run['time'] / run['entries'] * 1e9:,.0f}",
        )
        rows.append([name, shape, f"{run['dofs']:,}", *figures])
    for shape, n in [("ball", 9), ("cube", 14)]:
        run = measure("laplacian", shape=shape, n=n, s=0.75, format="dense", solve=False)
        entries = run["dofs"] ** 2
        figures = (
            f"{run['assembly']:.1f}",
            f"{entries / 1e6:.1f}",
            f"{run['assembly'] / entries * 1e9:,.0f}",
        )
        rows.append(["Dense Laplacian", shape, f"{run['dofs']:,}", *figures])
    return table(["Operator", "Mesh", "Dofs", "Time, s", "Entries, millions", "ns an entry"], rows)


def compilation():
    rows = []
    for operator, shape in [
        ("dense", "interval"),
        ("dense", "disc"),
        ("hierarchical", "disc"),
        ("Riesz", "disc"),
    ]:
        with tempfile.TemporaryDirectory() as cache:
            run = measure(
                "first_use", environment={"NUMBA_CACHE_DIR": cache}, operator=operator, shape=shape
            )
        name = "`Riesz`" if operator == "Riesz" else f"Laplacian, {operator}"
        rows.append([name, "1D" if shape == "interval" else "2D and 3D", f"{run['time']:.0f}"])
    return table(["First operator", "Serves", "Compilation, s"], rows)
