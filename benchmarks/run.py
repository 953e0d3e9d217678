"""Measure every figure in docs/background/performance.md, and write it there.

Set PYNUCLEUS_PYTHON to an interpreter that has PyNucleus to repeat the comparisons with it, which
take half an hour. Otherwise their tables stay as they are. So does the comparison with pycaputo,
unless that package is installed.
"""

import argparse
import os
import platform
import re
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from importlib.metadata import version
from pathlib import Path

import adaptive
import complex_fields
import grid_tables
import psutil
import radial_tables
import space_tables
import time_tables
from tables import DOCS


def hardware():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        f"Numba {version('numba')}, Basix {version('fenics-basix')}."
    )


TIMED = [
    hardware,
    time_tables.stepping,
    time_tables.memory,
    time_tables.projection,
    time_tables.ode_peer,
    time_tables.recording,
    time_tables.gradients,
    adaptive.order_gradients,
    adaptive.adaptive,
    complex_fields.complex_fields,
    grid_tables.grids,
    space_tables.peer,
    space_tables.scaling,
    space_tables.ranks,
    space_tables.constraints,
    space_tables.assembly,
    radial_tables.horizon_peer,
    radial_tables.horizon,
    radial_tables.tempered,
    space_tables.compilation,
]
COUNTED = [
    grid_tables.grid_iterations,
    space_tables.coefficients,
    space_tables.coupled,
    space_tables.iterations,
    space_tables.accuracy,
    space_tables.grading,
    space_tables.distribution,
    time_tables.control,
    time_tables.daily_data,
]
"""These report no time, so two can run side by side."""


def write(name, text):
    print(f"{name}, at {time.strftime('%H:%M')}\n{text}\n", flush=True)
    page = DOCS / "background" / "performance.md"
    begin, end = f"<!-- {name} -->\n\n", f"\n\n<!-- /{name} -->"
    before, rest = page.read_text().split(begin)
    page.write_text(before + begin + text + end + rest.split(end)[1])


def main():
    names = [section.__name__ for section in TIMED + COUNTED]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(names)}; all by default")
    chosen = parser.parse_args().sections or names
    if unknown := set(chosen) - set(names):
        parser.error(f"no such section: {', '.join(unknown)}")
    for sections, at_once in (TIMED, 1), (COUNTED, 2):
        with ThreadPoolExecutor(at_once) as pool:
            jobs = {pool.submit(s): s.__name__ for s in sections if s.__name__ in chosen}
            for job in as_completed(jobs):
                if text := job.result():
                    write(jobs[job], text)


if __name__ == "__main__":
    main()
