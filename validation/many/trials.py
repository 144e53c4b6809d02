"""One method on one random problem, with default settings, and what a group of such trials shows."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Sequence
from typing import NamedTuple

import fdbsde

from ..outcomes import HEADER, Outcome, Tally
from ..verdicts import SHARE_OF_EFFECT
from .families import draw, own_seed

SUMMARY = [*HEADER, "with omits", "median error / scale", "median s"]


class Trial(NamedTuple):
    """`failure` says why there is no answer: the solve raised, or its error is not finite."""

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
    failure: str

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
    if (method, family) == ("nested", "euler-sum"):
        return 12  # It estimates a d by d matrix for each regression, which takes many minutes in 100 dimensions.
    return {"stratified": 10, "fd": 3}.get(method, 100)


def trial(family: str, seed: int, method: str, most: int) -> Trial:
    case = draw(family, seed, most)
    value, error, omits = math.nan, math.nan, ""
    started = time.perf_counter()
    try:
        solution = fdbsde.solve(case.problem, method, seed=own_seed(family, seed))
    except Exception as raised:  # Whatever it is, the user got no answer.
        failure = f"{type(raised).__name__}: {raised}"
    else:
        value, error, omits = float(solution.value), float(solution.error), "+".join(solution.omits)
        failure = "" if math.isfinite(error) else f"the error is {error}"
    seconds = time.perf_counter() - started
    posed = (family, seed, case.problem.dimension, case.label, case.truth, case.truth_error, case.scale, case.effect)
    return Trial(*posed, value, error, omits, seconds, failure)


def tally(trials: Sequence[Trial]) -> Tally:
    def outcome(each: Trial) -> Outcome:
        return Outcome(each.miss, each.error + each.truth_error <= SHARE_OF_EFFECT * abs(each.effect))

    return Tally([None if each.failure else outcome(each) for each in trials])


def median_width(trials: Sequence[Trial]) -> float:
    return statistics.median(each.width for each in trials)


def summary(trials: Sequence[Trial]) -> list[str]:
    """The cells under `SUMMARY`."""
    return [
        *tally(trials).cells(),
        str(sum(bool(each.omits) for each in trials)),
        f"{median_width(trials):.2%}",
        f"{statistics.median(each.seconds for each in trials):.1f}",
    ]


def by_family(trials: Sequence[Trial]) -> list[list[str]]:
    """Each family's name and summary."""
    names = dict.fromkeys(each.family for each in trials)
    return [[name, *summary([each for each in trials if each.family == name])] for name in names]
