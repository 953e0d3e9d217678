"""The sections of docs/background/performance.md on stepping in time."""

import importlib.util
import itertools

from tables import measure, plot, table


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


def memory():
    terms, times = measure("memory").values()
    columns = [[f"{step * 1e3:.3g} ({ratio:.2f})" for step, ratio in own] for own in times.values()]
    return table(["Term", *times], zip(terms, *columns, strict=True))


ROUTES = {"Projected": True, "Ordinary steps": False}


def daily_data():
    orders, rows = (0.5, 0.75, 0.9, 1), []
    for (route, is_projected), day in itertools.product(ROUTES.items(), (0.003, 0.1, 1)):
        pairs = (measure("daily_data", order=a, day=day, is_projected=is_projected) for a in orders)
        rows.append([route, day, *(f"{kinks:.1f} / {jumps:.1f}" for kinks, jumps in pairs)])
    return table(["Route", "Length of a day", *(f"a = {order}" for order in orders)], rows)


def recording():
    rows = []
    for (route, is_projected), rtol in itertools.product(ROUTES.items(), (1e-3, 1e-6)):
        plain, recorded = measure("recording", rtol=rtol, is_projected=is_projected)
        rows.append(
            [route, f"{rtol:.0e}", *(f"{x:.2f}" for x in (plain, recorded, recorded / plain))]
        )
    header = ["Route", "`rtol`", "Last time alone, s", "10,000 times at ten points, s", "Ratio"]
    return table(header, rows)


def projection():
    rows = []
    for name, run in measure("time_runs", baseline="steps").items():
        (stepped, projected), counts = run["times"], " / ".join(map(str, run["iterations"]))
        times = f"{stepped:.2f} / {projected:.2f}", f"{stepped / projected:.1f}×"
        rows.append([name, *times, counts, run["basis"] or "given up"])
    return table(["Run", "Time, s", "Speed-up", "Iterations", "Basis"], rows)


def ode_peer():
    if not importlib.util.find_spec("pycaputo"):
        return None
    runs = measure("odes")
    codes = {"solve_ivp": ("ours", "`rtol` {:g}"), "pycaputo": ("peer", "{:,} steps")}
    rows = [
        [code, label.format(setting), f"{seconds:.3g}", f"{error:.1e}"]
        for code, (key, label) in codes.items()
        for setting, seconds, error in runs[key]
    ]
    series = {code: list(zip(*runs[key], strict=True))[1:] for code, (key, _) in codes.items()}
    return table(["Code", "Setting", "Time, s", "Error"], rows) + plot(
        "ode_work_precision", "seconds", "error at t = 100", series
    )


def gradients():
    cases = {
        "129": {"cells": [128]},
        "1,089": {"cells": [32, 32]},
        "16,641": {"cells": [128, 128]},
        "1,089, cubic": {"cells": [32, 32], "is_nonlinear": True},
    }
    rows = []
    for name, arguments in cases.items():
        for steps in (100, 10_000) if "cubic" not in name else (100,):
            rounds = 15 if steps == 100 else 1 if name == "16,641" else 3
            taken, *ratios = measure("gradients", steps=steps, rounds=rounds, **arguments)
            rows.append([name, f"{steps:,}", f"{taken:.3g}", *(f"{own:.2f}" for own in ratios)])
    return table(["Dofs", "Steps", "A run, s", "By the order", "By all"], rows)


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
