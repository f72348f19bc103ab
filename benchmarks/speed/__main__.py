"""Print the speed table: `python -m benchmarks.speed [AREA ...] [--quick]`."""

import argparse
import importlib
import os
import pkgutil
import sys
from pathlib import Path

from benchmarks import markdown

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # One core for onebit and its peer alike.


def areas():
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    modules = {
        name: importlib.import_module(f"{__package__}.{name}") for name in names if name[0] != "_"
    }
    return {name: module.rows for name, module in modules.items() if hasattr(module, "rows")}


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def line(row):
    cells = [
        row.work,
        row.beside,
        f"**{figure(row.median)}**",
        f"{figure(min(row.ratios))}–{figure(max(row.ratios))}",
        f"{'≤' if row.at_most else '≥'} {row.target:,g}" + ("" if row.passes else ", **missed**"),
        "" if row.peak_mb is None else figure(row.peak_mb),
        row.detail,
    ]
    return markdown.row(*cells)


def main():
    known = areas()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("areas", nargs="*", metavar="AREA", help=f"any of {', '.join(known)}")
    parser.add_argument(
        "--quick", action="store_true", help="smaller loads: not the stated measure"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.areas) - set(known):
        parser.error(f"unknown area {min(unknown)}; choose from {', '.join(known)}")
    figures = "median", "range", "target", "peak MB"
    print(markdown.heading("work", "beside", *figures, "measured", right=figures), flush=True)
    missed = 0
    for area in arguments.areas or known:
        for row in known[area](arguments.quick):
            print(line(row), flush=True)
            missed += not row.passes
    sys.exit(f"targets missed: {missed}" if missed else 0)


if __name__ == "__main__":
    main()
