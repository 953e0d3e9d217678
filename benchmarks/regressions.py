"""Time whole runs beside the latest release, to see whether a change has slowed them."""

from tables import measure, table


def small_runs():
    rows = [
        [name, f"{run['old']:.2f}", f"{run['new']:.2f}", f"{run['ratio']:.2f}"]
        for name, run in measure("overhead").items()
    ]
    return table(["Run", "Latest release, s", "Now, s", "Ratio"], rows)


def large_runs():
    rows = []
    for name, run in measure("time_runs", baseline="release").items():
        (old, new), counts = run["times"], " / ".join(map(str, run["iterations"]))
        rows.append([name, f"{old:.2f}", f"{new:.2f}", f"{new / old:.3f}", counts])
    return table(["Run", "Latest release, s", "Now, s", "Ratio", "Iterations"], rows)


if __name__ == "__main__":
    print(small_runs(), large_runs(), sep="\n\n")
