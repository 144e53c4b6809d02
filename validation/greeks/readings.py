"""Numbers with errors beside their truths, and a summary of how often the errors hold."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import fdbsde

from .cases import Case
from .wide import Wide

SUMMARY = ["numbers", "withheld", "covered", "worst miss / error", "median error / miss", "median error / size"]
# The truths are rounded to doubles, as a share of their size.
_ROUNDING = 1e-14


class Reading(NamedTuple):
    """One number against its truth. `miss` and `error` are NaN if it was withheld, or the solve was refused."""

    seed: int
    label: str
    quantity: str
    name: str
    truth: float
    miss: float
    error: float

    @property
    def given(self) -> bool:
        return math.isfinite(self.error)

    @property
    def covered(self) -> bool:
        return self.given and self.miss <= self.error + _ROUNDING * abs(self.truth)

    def __str__(self) -> str:
        verdict = f"miss {self.miss:.2g}, error {self.error:.2g}" if self.given else "withheld"
        return f"{self.seed} {self.label}, {self.name}: truth {self.truth:.6g}, {verdict}"


def compared(heading: tuple[int, str, str, str], value: Any, error: Any, truth: Any) -> Iterator[Reading]:
    """A reading for each entry. None is withheld."""
    misses = np.abs(np.array(value, dtype=float) - truth)
    for numbers in np.broadcast(truth, misses, np.array(error, dtype=float)):
        yield Reading(*heading, *map(float, numbers))


def derivatives(
    seed: int, case: Case | Wide, solution: fdbsde.Solution | None, greeks: Sequence[str], names: Sequence[str]
) -> Iterator[Reading]:
    """Of some Greeks and some sensitivities. With no solution, all are withheld."""
    for greek in greeks:
        value, error = (getattr(solution, field, None) for field in (greek, f"{greek}_error"))
        yield from compared((seed, case.label, greek, greek), value, error, getattr(case, greek))
    for name in names:
        value, error = solution.sensitivities[name].values() if solution else (None, None)
        yield from compared((seed, case.label, "sensitivities", name), value, error, case.sensitivities[name])


def best_effort(problem: fdbsde.Problem, method: str, **options: Any) -> fdbsde.Solution | None:
    """A missed tolerance still has its errors."""
    try:
        return fdbsde.solve(problem, method, **options)
    except fdbsde.ToleranceError as missed:
        return missed.solution if math.isfinite(missed.solution.error) else None
    except (fdbsde.SolverError, fdbsde.UnsupportedError):
        return None


def share_covered(found: Sequence[Reading]) -> float:
    """Of the numbers that were given."""
    return sum(each.covered for each in found) / max(sum(each.given for each in found), 1)


def summary(found: Sequence[Reading]) -> list[str]:
    given = [each for each in found if each.given]
    cells = [str(len(found)), f"{1 - len(given) / len(found):.1%}", f"{share_covered(found):.1%}"]
    if not (inexact := [each for each in given if each.miss and each.truth and each.error]):
        return [*cells, "", "", ""]
    cells.append(f"{max(each.miss / each.error for each in inexact):.2f}")
    cells.append(f"{np.median([each.error / each.miss for each in inexact]):.0f}")
    return [*cells, f"{np.median([each.error / abs(each.truth) for each in inexact]):.1e}"]


def by_quantity(found: Sequence[Reading]) -> dict[str, list[Reading]]:
    groups: dict[str, list[Reading]] = {}
    for each in found:
        groups.setdefault(each.quantity, []).append(each)
    return groups
