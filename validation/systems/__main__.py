"""Run one method on random systems with known values. Prints a line for each failure or miss, and then a summary."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from ..outcomes import aligned
from .families import FAMILIES, SETS, family_of, seeds_of
from .trials import PLANS, SUMMARY, Trial, by_family, trial


def _line(found: Trial) -> str:
    posed = f"{found.seed} {family_of(found.seed)}: {found.equation} ({found.label}), {found.seconds:.2f} s"
    answer = f"value {found.value:.9g} ± {found.error:.2g}, miss / error {found.miss:.2g}" if found.answered else ""
    parts = [f"{posed}: truth {found.truth:.9g} ± {found.slack:.1g}", answer, found.refusal, found.fault]
    return "; ".join(filter(None, parts))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.systems", description=__doc__)
    parser.add_argument("--set", choices=SETS, default="development", help="which seeds (default: development)")
    parser.add_argument("--method", choices=PLANS, default="fd", help="(default: fd)")
    parser.add_argument("--family", nargs="+", choices=FAMILIES, metavar="F", help=f"among {', '.join(FAMILIES)}")
    parser.add_argument("--count", type=int, default=60, metavar="N", help="how many problems (default: 60)")
    parser.add_argument("--first", type=int, default=0, metavar="K", help="skip so many of the set's seeds")
    parser.add_argument("--dimension", type=int, metavar="D", help="draw all problems in this dimension")
    parser.add_argument("--all", action="store_true", help="a line for every equation of every problem")
    arguments = parser.parse_args(argv)
    if arguments.count < 1 or arguments.first < 0 or (arguments.dimension is not None and arguments.dimension < 1):
        parser.error("--count and --dimension must be 1 or more, and --first 0 or more")
    trials, seconds = [], 0.0
    for seed in seeds_of(arguments.set, arguments.count, arguments.family or FAMILIES, arguments.first):
        found = trial(seed, arguments.method, arguments.dimension)
        trials += found
        seconds += found[0].seconds
        for each in found:
            if arguments.all or each.fault:
                print(_line(each), flush=True)
    print(*aligned([[arguments.method, *SUMMARY], *by_family(trials)]), f"{seconds:.0f} s", sep="\n")


if __name__ == "__main__":
    main()
