"""Measure every figure in docs/performance.md, and write it there.

Set PYNUCLEUS_PYTHON to an interpreter that has PyNucleus to run the comparison with it.
"""

import argparse
import json
import math
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil
from matplotlib.figure import Figure

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
# A process that also holds the first release caches code that no other process can load.
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "NUMBA_CACHE_DIR": str(HERE.parent / "build" / "numba"),
}


def last_json_line(command, **environment):
    result = subprocess.run(
        command, env=ENVIRONMENT | environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(result.stdout.splitlines()[-1])


def measure(case, ranks=1, environment=None, **arguments):
    mpirun = shutil.which(
        "mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    launcher = [mpirun, "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, HERE / "cases.py", case, json.dumps(arguments)]
    return last_json_line(command, **(environment or {}))


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def plot(name, xlabel, ylabel, series):
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label, (x, y) in series.items():
        axes.loglog(x, y, "k:" if label.startswith("slope") else "o-", label=label)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.legend()
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=110)
    return f"\n\n![{ylabel} against {xlabel}](images/{name}.png)"


def hardware():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        f"Numba {version('numba')}, Basix {version('fenics-basix')}."
    )


def peer():
    python = os.environ.get("PYNUCLEUS_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import PyNucleus_nl"], capture_output=True).returncode:
        print("PyNucleus is not installed, so the comparison is skipped and its table is kept.")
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
    for shape, dim, sizes in [("disc", 2, (57, 182, 577)), ("ball", 3, (11, 24))]:
        runs = [
            measure("laplacian", 2, shape=shape, n=n, s=s, format="hierarchical") for n in sizes
        ]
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
    for n, count in [(147, 2), (147, 4)]:
        run = measure(
            "laplacian", count, shape="disc", n=n, s=0.75, format="hierarchical", solve=False
        )
        held = ", ".join(f"{size / 1e6:.0f}" for size in run["held"])
        rows.append(
            [
                f"{run['dofs']:,}",
                count,
                held,
                ", ".join(f"{size / 1e3:.0f}" for size in run["exchanged"]),
            ]
        )
    return table(
        ["Dofs", "Ranks", "Operator on each rank, MB", "Traffic of each in a product, kB"], rows
    )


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
        run = measure("directional", shape=shape, n=n, axis=axis)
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


def stepping():
    large, small, long = measure("large_steps", n=499), measure("small_steps"), measure("long_run")
    rows = [[f"{large['dofs']:,} dofs, backward Euler by hand", f"{large['euler'] * 1e3:.0f}", ""]]
    for terms, base, name in [
        ("1", "euler", "Euler"),
        ("3", "euler", "Euler"),
        ("20", "1", "one term"),
    ]:
        ratio = f"{large[terms] / large[base]:.2f} × {name}"
        rows.append(
            [f"{large['dofs']:,} dofs, Caputo terms: {terms}", f"{large[terms] * 1e3:.0f}", ratio]
        )
    rows += [
        [f"128 cells, two Caputo terms, {name}", f"{time * 1e3:.2f}", ""]
        for name, time in small.items()
    ]
    for count, time, vectors in zip((10_000, 100_000), long["times"], long["vectors"], strict=True):
        rows.append(
            [
                f"1,089 dofs, three terms, at step {count:,}",
                f"{time * 1e3:.2f}",
                f"at most {vectors} history vectors",
            ]
        )
    return table(["Problem", "Step, ms", ""], rows)


def control():
    runs = measure("work_precision")
    rows = [
        [f"1e-{k}", "1", run["steps"], f"{run['error']:.1e}"]
        for k, run in enumerate(runs["control"], 2)
    ]
    rows.append(["1e-6", "1e5", runs["long"]["steps"], f"{runs['long']['error']:.1e}"])
    names = {"control": "error control", "L1": "L1, best grading"}
    series = {
        name: ([r["steps"] for r in runs[key]], [r["error"] for r in runs[key]])
        for key, name in names.items()
    }
    return table(["`rtol`", "t", "Steps", "Relative error"], rows) + plot(
        "work_precision", "steps", "relative error at t = 1", series
    )


def overhead():
    rows = [
        [name, f"{run['old']:.2f}", f"{run['new']:.2f}", f"{run['ratio']:.2f}"]
        for name, run in measure("overhead").items()
    ]
    return table(["Run", "First release, s", "Now, s", "Ratio"], rows)


def memory():
    terms, times = measure("memory").values()
    columns = [[f"{step * 1e3:.3g} ({ratio:.2f})" for step, ratio in own] for own in times.values()]
    return table(["Term", *times], zip(terms, *columns, strict=True))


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


SECTIONS = [
    hardware,
    stepping,
    memory,
    control,
    overhead,
    ranks,
    scaling,
    distribution,
    accuracy,
    iterations,
    coupled,
    coefficients,
    constraints,
    grading,
    assembly,
    compilation,
    peer,
]


def main():
    sections = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    chosen = parser.parse_args().sections
    if unknown := set(chosen) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    for name in chosen or sections:
        if (text := sections[name]()) is not None:
            print(f"{name}\n{text}\n", flush=True)
            page, begin, end = DOCS / "performance.md", f"<!-- {name} -->\n", f"\n<!-- /{name} -->"
            before, rest = page.read_text().split(begin)
            page.write_text(before + begin + text + end + rest.split(end)[1])


if __name__ == "__main__":
    main()
