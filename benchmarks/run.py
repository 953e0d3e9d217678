"""Measure every figure in docs/performance.md, and write it there.

Set PYNUCLEUS_PYTHON to an interpreter that has PyNucleus to run the comparison with it.
"""

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import psutil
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


SECTIONS = [
    hardware,
    time_tables.stepping,
    time_tables.memory,
    time_tables.control,
    time_tables.overhead,
    time_tables.time_runs,
    space_tables.scaling,
    space_tables.ranks,
    space_tables.distribution,
    space_tables.accuracy,
    space_tables.iterations,
    space_tables.coupled,
    space_tables.coefficients,
    space_tables.constraints,
    space_tables.grading,
    space_tables.assembly,
    space_tables.compilation,
    space_tables.peer,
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
