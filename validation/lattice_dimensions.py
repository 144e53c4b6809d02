"""Does the lattice's error hold, and is it sharp, in four to six dimensions? Random problems, default settings.

The families are those of `many` that have a Gaussian model, and two more. The constants of `lattices/close.py` were
set on seeds below 100 and from 5000 up.
"""

from __future__ import annotations

import itertools
import math
import statistics
from typing import NamedTuple

import numpy as np

from .many import extremes, families, lines
from .outcomes import HEADER, Outcome, Tally, attempt, time_limit
from .report import Report
from .verdicts import SHARE_OF_EFFECT

_SHARED = ("vanilla-book", "quadratic-sum", "rotated-sum", "ridge", "diagonal-riccati", "exotic-book", "pairs")
FAMILIES = {name: families.FAMILIES[name].build for name in (*_SHARED, "cole-hopf", "geometric")}
FAMILIES |= {"extremes": extremes.extremes, "american-geometric": lines.american_geometric}
DIMENSIONS = (4, 5, 6)
_FIRST_SEED = 100
# A solve that takes more seconds of processor time has no answer.
_MOST_SECONDS = 12
_NOTE = (
    "A miss is the distance from the truth less the truth's own error. The scale is the larger of the value's size and "
    "the standard deviation of the terminal payoff. Most problems without an answer have a driver whose slope grows "
    "with z or y, so that no affordable lattice is monotone. The others have many dates, or ran out of time."
)


class Trial(NamedTuple):
    """The errors are shares of the problem's scale. `reported` is infinite if there is no answer."""

    dimension: int
    reported: float
    true: float
    truth_error: float
    effect: float


def trial(family: str, seed: int, d: int) -> Trial:
    random = np.random.default_rng([families.own_seed(family, seed), d])
    case = families.drawn(family, FAMILIES[family], random, d)
    try:
        with time_limit(_MOST_SECONDS):
            solution, _ = attempt(case.problem, "lattice")
    except TimeoutError:
        solution = None
    errors = (solution.error, abs(solution.value - case.truth)) if solution else (math.inf, math.inf)
    return Trial(d, *(each / case.scale for each in (*errors, case.truth_error, abs(case.effect))))


def tally(trials: list[Trial]) -> Tally:
    def outcome(each: Trial) -> Outcome:
        miss = max(each.true - each.truth_error, 0) / each.reported
        return Outcome(miss, each.reported + each.truth_error <= SHARE_OF_EFFECT * each.effect)

    return Tally([outcome(each) if each.reported < math.inf else None for each in trials])


def cells(trials: list[Trial]) -> list[str]:
    answers = [each for each in trials if each.reported < math.inf]
    if not answers:
        return [*tally(trials).cells(), "", ""]
    width = statistics.median(each.reported for each in answers)
    excess = statistics.median(each.reported / max(each.true, each.truth_error) for each in answers)
    return [*tally(trials).cells(), f"{width:.2%}", f"{excess:.1f}"]


def run(report: Report) -> None:
    numbered = ((family, seed) for seed in itertools.count(_FIRST_SEED) for family in FAMILIES)
    problems = list(itertools.islice(numbered, report.count(33, quick=1)))
    cases = [(family, seed, d) for d in DIMENSIONS for family, seed in problems]
    trials = [Trial(*row) for row in report.rows("lattice-dimensions", trial, cases)]
    table = [[str(d), *cells([each for each in trials if each.dimension == d])] for d in DIMENSIONS]
    header = ["dimensions", *HEADER, "median error / scale", "median reported / true"]
    report.plain_table("lattice-dimensions", "Random problems by dimension", header, table, _NOTE)
    counted = tally(trials)
    rows = [report.coverage("lattice", "random problems in 4 to 6 dimensions", counted, 0.95)]
    report.table("lattice-dimensions-criteria", "The criteria", [*rows, counted.worst_criterion("lattice", 3)])
