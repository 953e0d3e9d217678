"""The sections of docs/background/performance.md on tempered kernels and horizons."""

import tempfile

from tables import HERE, last_json_line, measure, peer_python, table


def horizon_peer():
    if not (python := peer_python()):
        return None
    rows = []
    for name, s in (("Constant", 0), ("$r^{-3.5}$", 0.75)):
        with tempfile.TemporaryDirectory() as folder:
            ours = measure("with_collar", path=(path := f"{folder}/mesh.npz"), s=s)
            theirs = last_json_line([python, HERE / "peer.py", path, str(s), "horizon"])
        times = f"{ours['assembly']:.2f}", f"{theirs['assembly']:.1f}"
        speed_up = f"{theirs['assembly'] / ours['assembly']:.0f}×"
        difference = f"{abs(ours['energy'] / theirs['energy'] - 1):.0e}"
        rows.append([name, f"{ours['dofs']:,}", *times, speed_up, difference])
    return table(
        ["Kernel", "Free dofs", "Ours, s", "PyNucleus, s", "Speed-up", "∫u differs by"], rows
    )


def horizon():
    rows = []
    for shape, sizes in (
        ("interval", (50_000, 500_000)),
        ("disc", (41, 129, 408)),
        ("ball", (8, 14)),
    ):
        for n in sizes:
            run = measure("horizon", shape=shape, n=n)
            dofs, seconds = run["dofs"], run["assembly"]
            costs = f"{seconds:.1f}", f"{seconds / dofs * 1e6:,.0f}", f"{run['entries'] / dofs:.0f}"
            rows.append([shape, f"{dofs:,}", *costs, f"{run['peak'] / 1e9:.2f}", run["iterations"]])
    header = ["Mesh", "Dofs", "Assembly, s", "µs a dof", "Entries a row", "Peak, GB", "Iterations"]
    return table(header, rows)


def tempered():
    rows, meshes = [], [("interval", 65536), ("disc", 100), ("ball", 10)]
    directional = [(name, "disc", 45) for name in ("Riesz", "RiemannLiouville")]
    for operator, shape, n in [("Laplacian", *own) for own in meshes] + directional:
        run = measure("tempered", shape=shape, n=n, operator=operator)
        times, products, counts = zip(*run["runs"], strict=True)
        rows.append(
            [
                f"{operator}, {shape}, {run['dofs']:,} dofs",
                " / ".join(f"{own:.2f}" for own in times),
                f"{max(times[1:]) / times[0]:.1f}×",
                " / ".join(f"{own * 1e3:.1f}" for own in products),
                " / ".join(map(str, counts)),
            ]
        )
    return table(["Operator", "Assembly, s", "At most", "Product, ms", "Iterations"], rows)
