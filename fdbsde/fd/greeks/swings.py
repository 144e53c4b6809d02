"""What the errors of the value that refinement does not show can do to its derivative in a number."""

from __future__ import annotations

from typing import NamedTuple

from ..hierarchy import SolvedGrids


class Swings(NamedTuple):
    """How fast what the finest grid leaves `unresolved`, and the `truncation`, change over a number's scale."""

    unresolved: float
    truncation: float


def swings(solved: SolvedGrids) -> Swings:
    # A change of the number by its scale is taken to move a free boundary across a quarter of the nodes. What the grid
    # does not resolve of it swings between 0 and its size four times as often. The edges weigh exp(-width^2 / 2).
    hierarchy, found = solved.hierarchy, solved.found
    unresolved = found.levels[-1].unresolved * max(hierarchy.points(found.finest))
    return Swings(unresolved, found.truncation * hierarchy.width**2)
