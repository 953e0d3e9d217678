"""Measure how closely `rtol` is met, on problems with independent answers.

An error is given in tolerances: 1 is rtol times the recent size of the component.
"""

import argparse
import itertools
from pathlib import Path

from control import PROBLEMS, ROUTES, measure

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6)
PAGE = Path(__file__).resolve().parent.parent / "docs" / "background/validation.md"
OPENING, CLOSING = "<!-- error control -->", "<!-- /error control -->"


def short(rtol):
    return f"{rtol:.0e}".replace("e-0", "e-")


def outcome(record):
    return record.failure or f"{record.error:.{2 if record.error < 10 else 0}f}"


def cell(record):
    warning = ", warned" if record.warned else ""
    return f"{outcome(record)} ({record.steps} + {record.rejected}{warning})"


def listing(runs):
    """Count `runs`, and name their problems."""
    names = dict.fromkeys(problem.name for problem, _ in runs)
    return f"{len(runs)} ({', '.join(names)})" if runs else "0"


def largest_work_ratio(results):
    ratios = [
        (max(loose.work / tight.work, tight.work / loose.work), problem.name, rtols)
        for problem, records in results.items()
        for rtols, (loose, tight) in zip(
            itertools.pairwise(TOLERANCES), itertools.pairwise(records), strict=True
        )
        if not (loose.failure or tight.failure)
    ]
    if not ratios:
        return "none"
    ratio, name, (loose, tight) = max(ratios)
    return f"{ratio:.1f} ({name}, {short(loose)} to {short(tight)})"


def summary(results):
    runs = [(problem, record) for problem, records in results.items() for record in records]

    def those(condition):
        return listing([(problem, record) for problem, record in runs if condition(record)])

    def share_within(tolerances):
        count = sum(record.within(tolerances) for _, record in runs)
        return f"{count} of {len(runs)} ({count / len(runs):.1%})"

    figures = {
        "Runs that miss 10 tolerances without a warning": those(
            lambda record: not (record.within(10) or record.warned or record.failure)
        ),
        "Runs that fail or stall": those(lambda record: record.failure),
        "Runs within 1 tolerance": share_within(1),
        "Runs within 10 tolerances": share_within(10),
        "Runs within 1 tolerance that warned": those(
            lambda record: record.within(1) and record.warned
        ),
        "Largest ratio of steps + rejected between neighbouring tolerances": largest_work_ratio(
            results
        ),
    }
    return "\n".join(f"- {label}: {figure}" for label, figure in figures.items())


def table(results):
    header = ["Problem", "Kind", *(f"rtol = {short(rtol)}" for rtol in TOLERANCES)]
    rows = [[p.name, p.kind, *map(cell, records)] for p, records in results.items()]
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def around_markers():
    """Return the page's text before and after the part that this script writes."""
    before, _, rest = PAGE.read_text(encoding="utf-8").partition(OPENING)
    _, closing, after = rest.partition(CLOSING)
    if not closing:
        raise SystemExit(f"{PAGE.name} needs the markers {OPENING} and {CLOSING}.")
    return before, after


def comparison(by_route):
    """Return a table that sums up each route's runs."""
    rows = [
        ["Route", "Problems", "Runs", "Within 1 tolerance", "Largest error", "Warned or failed"]
    ]
    rows.append(["---"] * len(rows[0]))
    for route, results in by_route.items():
        runs = [record for records in results.values() for record in records if record]
        rows.append(
            [
                route,
                len(results),
                len(runs),
                sum(record.within(1) for record in runs),
                f"{max((record.error for record in runs), default=0):.2f}",
                sum(record.warned or bool(record.failure) for record in runs),
            ]
        )
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def write(by_route):
    (before, after), stepped = around_markers(), by_route["stepped"]
    legend = (
        "For ordinary steps, each entry below is the worst error in tolerances, with the accepted "
        "+ rejected\nsteps."
    )
    parts = [comparison(by_route), legend, table(stepped), summary(stepped)]
    PAGE.write_text("\n\n".join([before + OPENING, *parts, CLOSING + after]), encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run problems whose name or kind contains one")
    parser.add_argument("--write", action="store_true", help=f"put the results in {PAGE.name}")
    arguments = parser.parse_args()
    names = arguments.names or [""]
    chosen = [p for p in PROBLEMS if any(name in p.name or name in p.kind for name in names)]
    if not chosen:
        parser.error(f"no problem matches; there are {', '.join(p.name for p in PROBLEMS)}")
    if arguments.write:
        around_markers()  # Missing markers should not come to light only after the long run.

    print(f"{'rtol':36}", *(f"{short(rtol):>26}" for rtol in TOLERANCES))
    by_route = {route: {} for route in ROUTES}
    for problem, route in itertools.product(chosen, ROUTES):
        if any(records := [measure(problem, rtol, route) for rtol in TOLERANCES]):
            by_route[route][problem] = records
            cells = (f"{cell(record) if record else '':>26}" for record in records)
            print(f"{problem.name:25} {route:10}", *cells, flush=True)
    print(f"\n{comparison(by_route)}\n\n{summary(by_route['stepped'])}")
    if arguments.write:
        write(by_route)


if __name__ == "__main__":
    main()
