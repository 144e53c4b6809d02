"""One method on one random problem, and what many such trials show."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from ..outcomes import HEADER, Outcome, Tally, attempt
from ..verdicts import needed_accuracy
from . import combined, contracts, control, dates, families, mixed, planes

SETS = {
    "hard": families,
    "contracts": contracts,
    "planes": planes,
    "combined": combined,
    "mixed": mixed,
    "control": control,
    "dates": dates,
}
# Each in its method's own unit, for about a tenth of a second.
BUDGETS = {"fd": 3e6, "lattice": 3e7}
# The same, for a few seconds.
SAMPLED_BUDGETS = {"regression": 3e8, "nested": 3e8}
# The dates of several terms make even the coarsest lattice long, and many dates the coarsest grid.
_DEARER = {"mixed": 10, "dates": 10}
SUMMARY = (*HEADER, "median error / scale", "median reported / true error")
# The truths' error from quadrature as a share of the scale, and from rounding as a share of the start.
_QUADRATURE, _ROUNDING = 1e-8, 1e-15


class Trial(NamedTuple):
    """`miss` is the true error over the reported one, and `width` the reported one over the scale. `refusal` says
    why there is no answer, and `short` that there is one, which fell short of the tolerance. `excess` is the
    reported error over the distance from the truth."""

    seed: int
    label: str
    truth: float
    value: float
    miss: float
    width: float
    seconds: float
    refusal: str
    short: bool = False
    accurate: bool = False
    excess: float = math.inf


def failure(found: Trial) -> str:
    """What went wrong, if anything."""
    faults = [found.refusal, "short of tol" * found.short, f"missed by {found.miss:.3g} errors" * (found.miss > 1)]
    return "; ".join(filter(None, faults))


def trial(seed: int, method: str, among: str = "hard") -> Trial:
    """Half of the problems ask for the default accuracy, and half for 1e-5 (if sampled, 1e-3) to 1e-2 of the scale."""
    case, random = SETS[among].draw(seed), np.random.default_rng([seed, 1])
    least = -3 if method in SAMPLED_BUDGETS else -5
    tol = case.scale * 10 ** random.uniform(least, -2) if random.uniform() < 0.5 else None
    label, started = f"{case.problem.model.kind} {case.label}".strip(), time.process_time()
    budget = SAMPLED_BUDGETS.get(method) or BUDGETS[method] * case.problem.dimension**2 * _DEARER.get(among, 1)
    solution, refusal = attempt(case.problem, method, tol=tol, seed=seed, budget=budget)
    seconds = time.process_time() - started
    if solution is None:
        return Trial(seed, label, case.truth, 0.0, 0.0, 0.0, seconds, refusal)
    slack = case.slack + _QUADRATURE * case.scale + _ROUNDING * abs(case.problem.equation.dynamics.start[0])
    miss = max(abs(solution.value - case.truth) - slack, 0) / max(solution.error, 1e-300)
    # The scale stands for the value, which may be near zero.
    width, accurate = (
        solution.error / case.scale,
        solution.error + slack <= (case.needed or needed_accuracy(case.scale)),
    )
    excess = float(solution.error / max(abs(solution.value - case.truth), 1e-300))
    return Trial(
        seed, label, case.truth, solution.value, float(miss), width, seconds, "", bool(refusal), bool(accurate), excess
    )


def tally(trials: list[Trial]) -> Tally:
    return Tally([None if each.refusal else Outcome(each.miss, each.accurate, each.short) for each in trials])


def share_refused(trials: list[Trial]) -> float:
    return tally(trials).unanswered / len(trials)


def share_covered(trials: list[Trial]) -> float:
    return tally(trials).share_covered


def worst_miss(trials: list[Trial]) -> float:
    return tally(trials).worst_miss


def summary(trials: list[Trial]) -> list[str]:
    width = np.median([math.inf if each.refusal else each.width for each in trials])
    return [*tally(trials).cells(), f"{width:.1e}", f"{np.median([each.excess for each in trials]):.3g}"]


def by_family(trials: list[Trial], among: str = "hard") -> list[list[str]]:
    family_of = SETS[among].family_of
    names = dict.fromkeys(family_of(each.seed) for each in trials)
    return [[name, *summary([each for each in trials if family_of(each.seed) == name])] for name in names]
