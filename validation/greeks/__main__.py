"""Run one method on random problems with known Greeks. Prints each number that it misses, and then a summary."""

from __future__ import annotations

import argparse

from . import METHODS, trial
from .readings import SUMMARY, by_quantity, summary

# `buckets` is `fd` on curves. The report leaves it out, since most of its truths are 0 or come from finer grids.
_COUNTS = {**{method: count for method, (count, _) in METHODS.items()}, "buckets": 160}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.greeks", description=__doc__)
    parser.add_argument("method", choices=_COUNTS)
    parser.add_argument("--count", type=int, metavar="N", help="how many problems (default: as in the report)")
    parser.add_argument("--first", type=int, default=0, metavar="K", help="the least seed; tune from 5000 up")
    arguments = parser.parse_args()
    count = _COUNTS[arguments.method] if arguments.count is None else arguments.count
    if count < 1 or arguments.first < 0:
        parser.error("--count must be 1 or more, and --first 0 or more")
    found = []
    for seed in range(arguments.first, arguments.first + count):
        for each in trial(seed, arguments.method):
            found.append(each)
            if each.given and not each.covered:
                print(each, flush=True)
    rows = [["quantity", *SUMMARY], *([name, *summary(own)] for name, own in by_quantity(found).items())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


if __name__ == "__main__":
    main()
