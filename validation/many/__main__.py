"""Run one method on random problems with known values. Prints a line for each as it finishes, and then a summary."""

from __future__ import annotations

import argparse
import contextlib
import multiprocessing
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from ..outcomes import aligned
from . import METHODS, deltas
from .families import HELD_OUT, TUNING, numbered, taken_by
from .trials import SUMMARY, Trial, by_family, delta_summary, most_dimensions, summary, trial

_SETS = {"tuning": TUNING, "held-out": HELD_OUT}
_LINE = "{:16} {:>4} {:>3} {:56} {:>10} {:>10} {:>8} {:>10} {:>11} {:11} {:>7} {}"
_HEADER = ("family", "seed", "d", "label", "truth", "value", "error", "miss/error", "error/scale", "omits", "seconds")


def _line(found: Trial) -> str:
    posed = (found.family, found.seed, found.dimension, found.label, f"{found.truth:.6g}")
    answer = (f"{found.value:.6g}", f"{found.error:.2g}", f"{found.miss:.2f}", f"{found.width:.2%}")
    return _LINE.format(*posed, *answer, found.omits or "-", f"{found.seconds:.1f}", found.failure)


def _summary(trials: list[Trial]) -> list[str]:
    lines = []
    for header, cells in ((SUMMARY, summary), (deltas.SUMMARY, delta_summary)):
        lines += ["", *aligned([["family", *header], *sorted(by_family(trials, cells)), ["all", *cells(trials)]])]
    return lines


def _finishing(cases: list[tuple[str, int, str, int]], jobs: int) -> Iterator[Trial]:
    if jobs == 1:
        yield from (trial(*case) for case in cases)
        return
    # The new processes read these as they start.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", FDBSDE_THREADS="1")
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        for future in as_completed([pool.submit(trial, *case) for case in cases]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m validation.many", description=__doc__)
    parser.add_argument("--set", choices=_SETS, default="tuning", help="which families (default: tuning)")
    parser.add_argument("--method", choices=(*METHODS, "auto", "fd"), default="regression")
    parser.add_argument("--count", type=int, default=20, metavar="N", help="how many problems (default: 20)")
    parser.add_argument("--first", type=int, default=0, metavar="K", help="the first's number; of one family, its seed")
    parser.add_argument("--family", nargs="+", metavar="F", help="these families of the set only")
    parser.add_argument("--jobs", type=int, default=1, metavar="J", help="processes, with one thread each if several")
    parser.add_argument("--out", type=Path, metavar="FILE", help="a file that gets the same lines")
    arguments = parser.parse_args(argv)
    taken = taken_by(arguments.method, _SETS[arguments.set])
    arguments.family = arguments.family or taken
    for family in arguments.family:
        if family not in taken:
            missing = f"the {arguments.set} set has no family {family!r} that {arguments.method} takes"
            parser.error(f"{missing}; choose from {', '.join(taken)}")
    if arguments.count < 1 or arguments.jobs < 1 or arguments.first < 0:
        parser.error("--count and --jobs must be 1 or more, and --first 0 or more")
    return arguments


def main(argv: Sequence[str] | None = None) -> None:
    arguments = _arguments(argv)
    problems = numbered(arguments.family, arguments.count, arguments.first)
    cases = [(family, seed, arguments.method, most_dimensions(arguments.method, family)) for family, seed in problems]
    with arguments.out.open("w", encoding="utf-8") if arguments.out else contextlib.nullcontext() as file:

        def show(line: str) -> None:
            print(line.rstrip(), flush=True)
            if file:
                print(line.rstrip(), file=file, flush=True)

        show(_LINE.format(*_HEADER, ""))
        trials = []
        for found in _finishing(cases, arguments.jobs):
            trials.append(found)
            show(_line(found))
        for line in _summary(trials):
            show(line)


if __name__ == "__main__":
    main()
