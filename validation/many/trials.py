"""One method on one random problem, with default settings, and what a group of such trials shows."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import fdbsde

from ..outcomes import HEADER, Outcome, Tally
from ..verdicts import SHARE_OF_EFFECT
from .deltas import DeltaTally, Entries, judged_entries
from .families import draw, own_seed

SUMMARY = [
    *HEADER,
    "with omits",
    "median error / scale",
    "under 1%",
    "median reported / true",
    "of so many",
    "median s",
    "median CPU s",
]
# A truth says how wide an error is only if its own is at most this share of it.
_SHARE_OF_ERROR = 0.1


class Trial(NamedTuple):
    """`failure` says why there is no answer: the solve raised, or its error is not finite.

    The last three fields are those of `Entries`, and are flat so that JSON keeps them.
    """

    family: str
    seed: int
    dimension: int
    label: str
    truth: float
    truth_error: float
    scale: float
    effect: float
    value: float
    error: float
    omits: str
    seconds: float
    processor_seconds: float
    failure: str
    delta_widths: list[float]
    delta_distances: list[float]
    delta_misses: list[float]

    @property
    def entries(self) -> Entries:
        return Entries(self.dimension, self.delta_widths, self.delta_distances, self.delta_misses)

    @property
    def miss(self) -> float:
        """The distance from the truth, less the truth's own error, over the reported error."""
        if self.failure:
            return math.inf
        distance = max(abs(self.value - self.truth) - self.truth_error, 0)
        return distance / max(self.error, 1e-300)

    @property
    def width(self) -> float:
        """The reported error over the scale."""
        return math.inf if self.failure else self.error / self.scale


def most_dimensions(method: str, family: str) -> int:
    if (method, family) in (("nested", "euler-sum"), ("nested", "root-sum")):
        return 12  # It estimates a d by d matrix for each regression, which takes many minutes in 100 dimensions.
    return {"stratified": 10, "fd": 3}.get(method, 100)


def trial(family: str, seed: int, method: str, most: int) -> Trial:
    case = draw(family, seed, most)
    value, error, omits = math.nan, math.nan, ""
    started, processor_started = time.perf_counter(), time.process_time()
    try:
        solution = fdbsde.solve(case.problem, method, seed=own_seed(family, seed))
    except Exception as raised:  # Whatever it is, the user got no answer.
        failure = f"{type(raised).__name__}: {raised}"
    else:
        value, error, omits = float(solution.value), float(solution.error), "+".join(solution.omits)
        failure = "" if math.isfinite(error) else f"the error is {error}"
    seconds = (time.perf_counter() - started, time.process_time() - processor_started)
    entries = Entries(case.problem.dimension, [], [], []) if failure else judged_entries(solution, case.delta)
    posed = (family, seed, case.problem.dimension, case.label, case.truth, case.truth_error, case.scale, case.effect)
    return Trial(*posed, value, error, omits, *seconds, failure, entries.widths, entries.distances, entries.misses)


def tally(trials: Sequence[Trial]) -> Tally:
    def outcome(each: Trial) -> Outcome:
        return Outcome(each.miss, each.error + each.truth_error <= SHARE_OF_EFFECT * abs(each.effect))

    return Tally([None if each.failure else outcome(each) for each in trials])


def median_width(trials: Sequence[Trial]) -> float:
    return statistics.median(each.width for each in trials)


def share_narrow(trials: Sequence[Trial]) -> float:
    """The share of the problems whose reported error is under 1% of the scale."""
    return statistics.fmean(each.width < 0.01 for each in trials)


def excesses(trials: Sequence[Trial]) -> list[float]:
    """The reported errors over the true ones, for the answers whose truth is ten times as accurate as they claim.

    To choose by the distance from the truth instead would drop just the widest errors, and flatter the median.
    """
    judged = [each for each in trials if not each.failure and each.truth_error <= _SHARE_OF_ERROR * each.error]
    return [each.error / max(abs(each.value - each.truth), 1e-300) for each in judged]


def summary(trials: Sequence[Trial]) -> list[str]:
    """The cells under `SUMMARY`."""
    ratios = excesses(trials)
    return [
        *tally(trials).cells(),
        str(sum(bool(each.omits) for each in trials)),
        f"{median_width(trials):.2%}",
        f"{share_narrow(trials):.1%}",
        f"{statistics.median(ratios):.1f}" if ratios else "",
        str(len(ratios)),
        f"{statistics.median(each.seconds for each in trials):.1f}",
        f"{statistics.median(each.processor_seconds for each in trials):.1f}",
    ]


def delta_summary(trials: Sequence[Trial]) -> list[str]:
    """The cells under `deltas.SUMMARY`."""
    return DeltaTally([each.entries for each in trials]).cells()


def by_family(trials: Sequence[Trial], cells: Callable[[Sequence[Trial]], list[str]] = summary) -> list[list[str]]:
    """Each family's name and the cells that sum up its trials."""
    names = dict.fromkeys(each.family for each in trials)
    return [[name, *cells([each for each in trials if each.family == name])] for name in names]
