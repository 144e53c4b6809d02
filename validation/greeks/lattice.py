"""How often the lattice's errors cover the true delta and sensitivities: python -m validation.greeks.lattice."""

from __future__ import annotations

import argparse
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import fdbsde

from .cases import FAMILIES, Case, merton, random_case

HEADER = ["family", "quantity", "numbers", "withheld", "covered", "worst miss / error", "median error / miss"]
HEADER += ["median error / size"]
# For about a tenth of a second a solve in one dimension, and more for each further one.
_BUDGET, _BUDGET_GROWTH = 3e7, 3
# Each problem is asked for so many of its sensitivities.
_NAMES = 2
# The truths are rounded to doubles, as a share of their size.
_ROUNDING = 1e-14


class Reading(NamedTuple):
    """One number against its truth. `miss` and `error` are NaN if it was withheld, or the solve was refused."""

    seed: int
    family: str
    name: str
    truth: float
    miss: float
    error: float

    @property
    def covered(self) -> bool:
        return self.miss <= self.error + _ROUNDING * abs(self.truth)


def _solution(case: Case, seed: int, names: list[str]) -> fdbsde.Solution | None:
    """A third of the problems ask for the default accuracy, a third for less, and a third give the steps."""
    random, d = np.random.default_rng([seed, 1]), case.problem.dimension
    loose = {"tol": max(abs(case.value), 1e-6) * 10 ** random.uniform(-4, -2)}
    given = {"steps": round((10 ** random.uniform(1.3, 2.3)) ** (1 / d) * d**1.5)}
    options: dict[str, Any] = {"budget": _BUDGET * _BUDGET_GROWTH ** (d - 1), **[{}, loose, given][random.integers(3)]}
    try:
        return fdbsde.solve(case.problem, "lattice", sensitivities=names, **options)
    except fdbsde.ToleranceError as missed:
        return missed.solution if math.isfinite(missed.solution.error) else None
    except (fdbsde.SolverError, fdbsde.UnsupportedError):
        return None


def readings(seed: int) -> Iterator[Reading]:
    case, family = random_case(seed), FAMILIES[seed % len(FAMILIES)].__name__.replace("_", " ")
    names = np.random.default_rng([seed, 2]).choice(list(case.sensitivities), _NAMES, replace=False).tolist()
    solution = _solution(case, seed, names)
    found = (
        {**solution.sensitivities, "delta": {"value": solution.delta, "error": solution.delta_error}}
        if solution
        else {}
    )
    for name, truth in {"delta": case.delta, **{name: case.sensitivities[name] for name in names}}.items():
        value, error = (np.array(found.get(name, {}).get(key), dtype=float) for key in ("value", "error"))
        for true, miss, bound in np.broadcast(truth, np.abs(value - truth), error):
            yield Reading(seed, family, name, true, miss, bound)


def seeds(count: int, first: int = 0) -> list[int]:
    """The lattice takes no jumps."""
    taken = (seed for seed in itertools.count(first) if FAMILIES[seed % len(FAMILIES)] is not merton)
    return list(itertools.islice(taken, count))


def _summary(found: list[Reading]) -> list[str]:
    given = [each for each in found if math.isfinite(each.error)]
    cells = [str(len(found)), f"{1 - len(given) / len(found):.1%}"]
    if not (inexact := [each for each in given if each.miss and each.truth and each.error]):
        return [*cells, "", "", "", ""]
    cells.append(f"{np.mean([each.covered for each in given]):.1%}")
    cells.append(f"{max(each.miss / each.error for each in inexact):.2f}")
    cells.append(f"{np.median([each.error / each.miss for each in inexact]):.0f}")
    return [*cells, f"{np.median([each.error / abs(each.truth) for each in inexact]):.1e}"]


def _rows(found: list[Reading]) -> list[list[str]]:
    rows = []
    for family in [*dict.fromkeys(each.family for each in found), "all"]:
        own = [each for each in found if family in (each.family, "all")]
        rows.append([family, "delta", *_summary([each for each in own if each.name == "delta"])])
        rows.append([family, "sensitivities", *_summary([each for each in own if each.name != "delta"])])
    return rows


def table(count: int) -> tuple[list[str], list[list[str]]]:
    """The header and the cells of `Report.plain_table`, for so many problems."""
    return HEADER, _rows([each for seed in seeds(count) for each in readings(seed)])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.greeks.lattice", description=__doc__)
    parser.add_argument("--count", type=int, default=130, metavar="N", help="how many problems (default: 130)")
    parser.add_argument("--first", type=int, default=0, metavar="K", help="the least seed; tune from 5000 up")
    arguments = parser.parse_args()
    if arguments.count < 1 or arguments.first < 0:
        parser.error("--count must be 1 or more, and --first 0 or more")
    found = []
    for each in itertools.chain.from_iterable(map(readings, seeds(arguments.count, arguments.first))):
        found.append(each)
        if not each.covered:
            verdict = "withheld" if math.isnan(each.error) else f"miss {each.miss:.2g}, error {each.error:.2g}"
            print(f"{each.seed} {each.family}, {each.name}: truth {each.truth:.6g}, {verdict}", flush=True)
    rows = [HEADER, *_rows(found)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


if __name__ == "__main__":
    main()
