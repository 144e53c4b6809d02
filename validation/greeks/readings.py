"""Numbers with errors beside their truths, and a summary of how often the errors hold."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import fdbsde

from ..outcomes import HEADER, Outcome, Tally
from .cases import Case
from .wide import Wide

SUMMARY = [*HEADER, "median error / miss", "median error / size"]
# A derivative is accurate enough if its first digit is known.
_SHARE_NEEDED = 0.1
# The truths are rounded to doubles, as a share of their size.
_ROUNDING = 1e-14


class Reading(NamedTuple):
    """One number against its truth. `miss` and `error` are NaN if it was withheld, or the solve had no answer.
    `short` says that the solve fell short of its tolerance."""

    seed: int
    label: str
    quantity: str
    name: str
    truth: float
    miss: float
    error: float
    short: bool = False

    @property
    def given(self) -> bool:
        return math.isfinite(self.error)

    @property
    def covered(self) -> bool:
        return self.given and self.miss <= self.error + _ROUNDING * abs(self.truth)

    @property
    def outcome(self) -> Outcome | None:
        if not self.given:
            return None
        miss = self.miss / max(self.error + _ROUNDING * abs(self.truth), 1e-300)
        return Outcome(miss, self.error <= _SHARE_NEEDED * abs(self.truth), self.short)

    def __str__(self) -> str:
        verdict = f"miss {self.miss:.2g}, error {self.error:.2g}" if self.given else "withheld"
        return f"{self.seed} {self.label}, {self.name}: truth {self.truth:.6g}, {verdict}"


def compared(heading: tuple[int, str, str, str], value: Any, error: Any, truth: Any) -> Iterator[Reading]:
    """A reading for each entry. None is withheld."""
    misses = np.abs(np.array(value, dtype=float) - truth)
    for numbers in np.broadcast(truth, misses, np.array(error, dtype=float)):
        yield Reading._make((*heading, *map(float, numbers), False))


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


def marked(found: Iterable[Reading], refusal: str) -> list[Reading]:
    return [each._replace(short=bool(refusal)) for each in found]


def tally(found: Sequence[Reading]) -> Tally:
    return Tally([each.outcome for each in found])


def summary(found: Sequence[Reading]) -> list[str]:
    if not (inexact := [each for each in found if each.given and each.miss and each.truth and each.error]):
        return [*tally(found).cells(), "", ""]
    caution = np.median([each.error / each.miss for each in inexact])
    width = np.median([each.error / abs(each.truth) for each in inexact])
    return [*tally(found).cells(), f"{caution:.0f}", f"{width:.1e}"]


def by_quantity(found: Sequence[Reading]) -> dict[str, list[Reading]]:
    groups: dict[str, list[Reading]] = {}
    for each in found:
        groups.setdefault(each.quantity, []).append(each)
    return groups
