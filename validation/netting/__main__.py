"""Run `xva` on random netting sets with known truths. Prints each miss, refusal or failure, and then two summaries."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from ..outcomes import aligned
from .families import FAMILIES, HELD_OUT
from .trials import SUMMARY, by_family, by_quantity, trial


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.netting", description=__doc__)
    parser.add_argument("--family", nargs="+", choices=FAMILIES, metavar="NAME", help=f"among {', '.join(FAMILIES)}")
    parser.add_argument("--count", type=int, default=10, metavar="N", help="how many sets of each family (default: 10)")
    parser.add_argument(
        "--first", type=int, default=HELD_OUT, metavar="SEED", help="the first seed (default: held out)"
    )
    arguments = parser.parse_args(argv)
    if arguments.count < 1 or arguments.first < 0:
        parser.error("--count must be 1 or more, and --first 0 or more")
    trials = []
    for family in dict.fromkeys(arguments.family or FAMILIES):
        for seed in range(arguments.first, arguments.first + arguments.count):
            trials.append(trial(family, seed))
            for fault in trials[-1].faults():
                print(f"{family} {seed}: {fault}", flush=True)
    for heading, rows in (("family", by_family(trials)), ("quantity", by_quantity(trials))):
        print("", *aligned([[heading, *SUMMARY], *rows]), sep="\n")
    print("\nThe errors over the true ones and over the peak, and the seconds, are medians.")


if __name__ == "__main__":
    main()
