"""Delta from each sampled method, and the sensitivities of `regression`, on random problems with closed forms.

Run `python -m validation.greeks.sampled --help`.
"""

from __future__ import annotations

import argparse
import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from mc.refinement import method as fitted

from .cases import Case, random_case
from .readings import SUMMARY, Reading, best_effort, by_quantity, compared, summary
from .wide import Wide, wide_case

METHODS = ("regression", "stratified", "linearised", "bounds")
HEADER = ["method", "quantity", *SUMMARY, "problems covered", "median cost", "largest cost"]
# For all families of fits together, so that a problem takes seconds.
_BUDGET = 3e8
# A list of numbers that no single pass can take costs a solve or two for each.
_MOST_ONE_BY_ONE = 4
_JUMPING = ("digital basket",)


class Trial(NamedTuple):
    """`costs` are those of each quantity, in solves; for sensitivities, of one name."""

    readings: list[Reading]
    costs: dict[str, float]


@contextlib.contextmanager
def _clocks() -> Iterator[dict[str, float]]:
    """The processor time that fitted methods spend on each quantity."""
    spent = {"delta": 0.0, "sensitivities": 0.0}

    def timed(function: Callable[..., Any], quantity: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started = time.process_time()
            found = function(*arguments)
            spent[quantity] += time.process_time() - started
            return found

        return call

    delta_of, differentiate = timed(fitted.delta_of, "delta"), timed(fitted.differentiate, "sensitivities")
    with mock.patch.multiple(fitted, delta_of=delta_of, differentiate=differentiate):
        yield spent


def trial(seed: int, method: str) -> Trial:
    """Even seeds take the problems that all methods share, and odd ones those of `wide.py`. One name is drawn."""
    case: Case | Wide = wide_case(seed // 2) if seed % 2 else random_case(seed // 2)
    sizes = {name: np.size(truth) for name, truth in case.sensitivities.items()}
    allowed = [name for name, size in sizes.items() if size <= _MOST_ONE_BY_ONE or case.label not in _JUMPING]
    names = [str(np.random.default_rng([seed, 1]).choice(allowed))] if method == "regression" else []
    options = {} if method == "bounds" else {"budget": _BUDGET}
    with _clocks() as spent:
        started = time.process_time()
        solution = best_effort(case.problem, method, seed=seed, sensitivities=names, **options)
        solve = time.process_time() - started - sum(spent.values())
    if solution is None:
        return Trial([], {})
    found = list(compared((seed, case.label, "delta", "delta"), solution.delta, solution.delta_error, case.delta))
    for name in names:
        value, error = solution.sensitivities[name].values()
        found += compared((seed, case.label, "sensitivities", name), value, error, case.sensitivities[name])
    # The error of `bounds` is for its own steps, and such a delta is not that of the closed form.
    if method == "bounds" and solution.omits:
        return Trial([], {})
    return Trial(found, {quantity: seconds / solve for quantity, seconds in spent.items()})


def _share_by_problem(found: Sequence[Reading]) -> float:
    """The mean over problems of the share covered, so that one of 50 dimensions counts as much as one of a single."""
    seeds = {each.seed for each in found if each.given}
    shares = [np.mean([each.covered for each in found if each.seed == seed and each.given]) for seed in seeds]
    return float(np.mean(shares)) if shares else math.nan


def _rows(method: str, trials: Sequence[Trial]) -> Iterator[list[str]]:
    for quantity, found in by_quantity([each for one in trials for each in one.readings]).items():
        costs = [one.costs[quantity] for one in trials if one.costs]
        cells = [f"{_share_by_problem(found):.1%}", f"{np.median(costs):.2f}", f"{max(costs):.2f}"]
        yield [method, quantity, *summary(found), *cells]


def table(count: int) -> tuple[list[str], list[list[str]]]:
    """The header and the cells of `Report.plain_table`. Each method gets those of so many problems that it takes."""
    return HEADER, [row for method in METHODS for row in _rows(method, [trial(seed, method) for seed in range(count)])]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.greeks.sampled", description=__doc__)
    parser.add_argument("--method", choices=METHODS, default="regression")
    parser.add_argument("--count", type=int, default=112, metavar="N", help="how many problems (default: 112)")
    parser.add_argument("--first", type=int, default=0, metavar="K", help="the least seed; tune from 5000 up")
    arguments = parser.parse_args()
    if arguments.count < 1 or arguments.first < 0:
        parser.error("--count must be 1 or more, and --first 0 or more")
    trials = []
    for seed in range(arguments.first, arguments.first + arguments.count):
        trials.append(trial(seed, arguments.method))
        for each in trials[-1].readings:
            if not each.covered:
                print(each, flush=True)
    rows = [HEADER, *_rows(arguments.method, trials)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


if __name__ == "__main__":
    main()
