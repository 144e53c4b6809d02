"""Regenerate the tables and figures as one report. Exits 1 if a row of the parts that were run disagrees."""

from __future__ import annotations

import argparse
import importlib
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from .page import HEADINGS, write_page
from .report import Report

# Each is a module here with a function run(report).
PARTS = tuple(HEADINGS)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="smaller sizes, for a check in minutes")
    parser.add_argument("--fraction", type=float, default=1, metavar="F", help="draw this share of the random problems")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path(__file__).parent / "output",
        help="where the files go; the page also shows the parts that were run there before",
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, whose workers have this checkout")
    arguments = parser.parse_args(argv)
    if unknown := [part for part in arguments.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if not 0 < arguments.fraction <= 1:
        parser.error("--fraction must be above 0 and at most 1")
    report = Report(arguments.output, arguments.quick, arguments.scheduler, arguments.fraction)
    for part in dict.fromkeys(arguments.parts or PARTS):
        print(part, flush=True)
        started = time.perf_counter()
        report.part(part, importlib.import_module(f"{__package__}.{part.replace('-', '_')}").run)
        print(f"  {time.perf_counter() - started:.0f} s", flush=True)
    page = write_page(report)
    report.finish()
    print(*report.disagreements, f"{len(report.disagreements)} disagreements; the report is {page}", sep="\n")
    return 1 if report.disagreements else 0


if __name__ == "__main__":
    sys.exit(main())
