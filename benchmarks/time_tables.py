"""The sections of docs/background/performance.md on stepping in time."""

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


def daily_data():
    orders = 0.5, 0.75, 0.9, 1
    rows = [
        [day, *("{:.1f} / {:.1f}".format(*measure("daily_data", order=a, day=day)) for a in orders)]
        for day in (0.003, 0.1, 1)
    ]
    return table(["Length of a day", *(f"a = {order}" for order in orders)], rows)


def recording():
    rows = []
    for rtol in (1e-3, 1e-6):
        plain, recorded = measure("recording", rtol=rtol)
        rows.append([f"{rtol:.0e}", f"{plain:.2f}", f"{recorded:.2f}", f"{recorded / plain:.2f}"])
    return table(["`rtol`", "Last time alone, s", "10,000 times at ten points, s", "Ratio"], rows)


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
