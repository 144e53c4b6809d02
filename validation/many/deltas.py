"""How many entries of delta a method gives, whether their errors hold, and how wide they are."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdbsde import Solution

from .truths import Delta

SUMMARY = [
    "delta's entries",
    "given",
    "given, mean of problems",
    "median error / largest",
    "with a truth",
    "covered",
    "median true error / largest",
]
NOTE = (
    "The entries of all problems are pooled, so those in many dimensions weigh most; one column weighs each problem "
    "alike. A solve without an answer gives no entry. The largest entry is that of the problem's true delta, or of "
    "the given one if that is unknown. Coverage and true errors are of the given entries that have a truth, to within "
    "0.5% of the largest entry."
)
# As a share of the largest entry.
_MOST_TRUTH_ERROR = 0.005


class Entries(NamedTuple):
    """The entries of one problem's delta.

    `widths` are the reported errors of the given entries, and `distances` the true errors of those that have a truth,
    both as shares of the largest entry. `misses` are the true errors, less the truths' own, over the reported ones.
    """

    dimension: int
    widths: list[float]
    distances: list[float]
    misses: list[float]


def judged_entries(solution: Solution, truth: Delta | None) -> Entries:
    d = solution.problem.dimension
    unknown = np.full(d, np.nan)
    true, own_errors = truth or (unknown, unknown)
    errors = unknown if solution.delta_error is None else solution.delta_error
    given = np.isfinite(solution.delta) & np.isfinite(errors)
    if not given.any():
        return Entries(d, [], [], [])
    sizes = np.where(np.isfinite(true), true, np.where(given, solution.delta, 0))
    largest = max(float(np.abs(sizes).max()), 1e-300)
    judged = given & (own_errors <= _MOST_TRUTH_ERROR * largest)
    distances = np.abs(solution.delta - true)[judged]
    misses = np.maximum(distances - own_errors[judged], 0) / np.maximum(errors[judged], 1e-300)
    return Entries(d, (errors[given] / largest).tolist(), (distances / largest).tolist(), misses.tolist())


class DeltaTally:
    """The pooled entries of some problems."""

    def __init__(self, problems: Sequence[Entries]) -> None:
        self.count = sum(each.dimension for each in problems)
        self.widths = [width for each in problems for width in each.widths]
        self.distances = [distance for each in problems for distance in each.distances]
        self.misses = [miss for each in problems for miss in each.misses]
        self.share_given = len(self.widths) / self.count
        self.mean_share_given = statistics.fmean(len(each.widths) / each.dimension for each in problems)

    def cells(self) -> list[str]:
        """The cells under `SUMMARY`."""
        return [
            str(self.count),
            f"{self.share_given:.1%}",
            f"{self.mean_share_given:.1%}",
            f"{statistics.median(self.widths):.2%}" if self.widths else "",
            str(len(self.misses)),
            f"{statistics.fmean(miss <= 1 for miss in self.misses):.1%}" if self.misses else "",
            f"{statistics.median(self.distances):.2%}" if self.distances else "",
        ]
