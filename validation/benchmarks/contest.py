"""`fd` against one of QuantLib's engines at one accuracy: on a single grid, and on two with Richardson's rule.

The peer's grids were searched for with the answer known, which no user can do, and give no estimate of their error.
Where the search found one, a grid was taken that keeps the accuracy when any one size is doubled. That rules out
errors in time and in space that cancel by luck.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import fdbsde

from . import quantlib
from .timing import Ratio, race

# Points along each axis, and then steps.
Sizes = tuple[int, ...]
# By the dimension of the problem.
_EXTRAPOLATED_TARGETS = {1: 4, 2: 2}


def _named(sizes: Sizes) -> str:
    return " x ".join(map(str, sizes))


class Contest(NamedTuple):
    """`peer` gives QuantLib's option and engine for some sizes."""

    name: str
    problem: fdbsde.Problem
    tol: float
    truth: float
    peer: Callable[..., tuple[Any, Any]]

    def against(self, peer: str, price: Callable[[], float], target: float) -> Ratio:
        def ours() -> fdbsde.Solution:
            return fdbsde.solve(self.problem, "fd", tol=self.tol)

        return race(f"{self.name} to {self.tol:g}, against {peer}", ours, price, self.truth, target, self.tol)

    def against_one_grid(self, sizes: Sizes, target: float) -> Ratio:
        priced = self.peer(*sizes)
        return self.against(f"QuantLib at {_named(sizes)}", lambda: quantlib.price(*priced), target)

    def against_two_grids(self, coarse: Sizes, fine: Sizes, shrink: int = 4) -> Ratio:
        """The peer's error is taken to be `shrink` times smaller on the fine grid."""
        both = self.peer(*coarse), self.peer(*fine)

        def extrapolated() -> float:
            rough, better = (quantlib.price(*each) for each in both)
            return better + (better - rough) / (shrink - 1)

        name = f"QuantLib extrapolated from {_named(coarse)} and {_named(fine)}"
        return self.against(name, extrapolated, _EXTRAPOLATED_TARGETS[self.problem.dimension])
