"""Run hard random problems with known values. Prints a line for each refusal or miss, and then a summary."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Sequence

from ..outcomes import aligned
from .trials import BUDGETS, SAMPLED_BUDGETS, SETS, SUMMARY, Trial, by_family, failure, summary, trial


def _line(found: Trial, family: str) -> str:
    answer = f"value {found.value:.8g}, miss / error {found.miss:.3g}, error / scale {found.width:.1e}"
    posed = f"{found.seed} {family} ({found.label}), {found.seconds:.2f} s"
    return f"{posed}: truth {found.truth:.8g}, {found.refusal or answer}" + ", short of tol" * found.short


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.hard", description=__doc__)
    parser.add_argument("--method", choices=BUDGETS | SAMPLED_BUDGETS, help="this one only (default: fd, lattice)")
    parser.add_argument("--set", choices=SETS, default="hard", help="the problems to draw from (default: hard)")
    parser.add_argument("--family", nargs="+", metavar="F", help="these only")
    parser.add_argument("--count", type=int, default=100, metavar="N", help="how many problems (default: 100)")
    parser.add_argument("--first", type=int, default=0, metavar="K", help="the least seed; tune from 5000 up")
    parser.add_argument("--all", action="store_true", help="a line for every problem")
    arguments = parser.parse_args(argv)
    if arguments.count < 1 or arguments.first < 0:
        parser.error("--count must be 1 or more, and --first 0 or more")
    known, family_of = SETS[arguments.set].FAMILIES, SETS[arguments.set].family_of
    if not set(families := arguments.family or known) <= set(known):
        parser.error(f"--family must be among {', '.join(known)}")
    wanted = (seed for seed in itertools.count(arguments.first) if family_of(seed) in families)
    seeds = list(itertools.islice(wanted, arguments.count))
    for method in [arguments.method] if arguments.method else BUDGETS:
        trials = []
        for seed in seeds:
            trials.append(found := trial(seed, method, arguments.set))
            if arguments.all or failure(found):
                print(_line(found, family_of(seed)), flush=True)
        rows = [[method, *SUMMARY], *by_family(trials, arguments.set), ["all", *summary(trials)]]
        print(*aligned(rows), sep="\n")
        print(f"{sum(each.seconds for each in trials):.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
