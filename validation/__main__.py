"""Regenerate the tables and figures as one report. Exits 1 on a disagreement that is not a documented misprint."""

from __future__ import annotations

import argparse
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

from .page import HEADINGS, write_page
from .report import Report

# Each is a module here with a function run(report).
PARTS = tuple(HEADINGS)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("paper", nargs="?", choices=PARTS, help="one part only (default: all)")
    parser.add_argument("--quick", action="store_true", help="smaller sizes, for a check in minutes")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output", help="where the files go")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, whose workers have this checkout")
    arguments = parser.parse_args(argv)
    report = Report(arguments.output, arguments.quick, arguments.scheduler)
    for part in [arguments.paper] if arguments.paper else PARTS:
        print(part, flush=True)
        report.part(part, importlib.import_module(f"{__package__}.{part.replace('-', '_')}").run)
    page = write_page(report)
    report.finish()
    print(*report.disagreements, f"{len(report.disagreements)} disagreements; the report is {page}", sep="\n")
    return 1 if report.disagreements else 0


if __name__ == "__main__":
    sys.exit(main())
