"""One method on one random problem, and what many such trials show."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

import fdbsde

from . import combined, contracts, control, families, planes

SETS = {"hard": families, "contracts": contracts, "planes": planes, "combined": combined, "control": control}
# Each in its method's own unit, for about a tenth of a second.
BUDGETS = {"fd": 3e6, "lattice": 3e7}
# The same, for a few seconds.
SAMPLED_BUDGETS = {"regression": 3e8, "nested": 3e8}
SUMMARY = ("problems", "refused", "covered", "worst miss / error", "median error / scale")
# The truths' error from quadrature as a share of the scale, and from rounding as a share of the start.
_QUADRATURE, _ROUNDING = 1e-8, 1e-15


class Trial(NamedTuple):
    """`miss` is the true error over the reported one, and `width` the reported one over the scale."""

    seed: int
    label: str
    truth: float
    value: float
    miss: float
    width: float
    seconds: float
    refusal: str


def _solution(problem: fdbsde.Problem, method: str, tol: float | None, seed: int) -> fdbsde.Solution:
    """A solve that misses `tol` still has an answer to judge, if its error is finite."""
    try:
        budget = SAMPLED_BUDGETS.get(method) or BUDGETS[method] * problem.dimension**2
        return fdbsde.solve(problem, method, tol=tol, seed=seed, budget=budget)
    except fdbsde.ToleranceError as missed:
        if not math.isfinite(missed.solution.error):
            raise
        return missed.solution


def trial(seed: int, method: str, among: str = "hard") -> Trial:
    """Half of the problems ask for the default accuracy, and half for 1e-5 (if sampled, 1e-3) to 1e-2 of the scale."""
    case, random = SETS[among].draw(seed), np.random.default_rng([seed, 1])
    least = -3 if method in SAMPLED_BUDGETS else -5
    tol = case.scale * 10 ** random.uniform(least, -2) if random.uniform() < 0.5 else None
    label, started = f"{case.problem.model.kind} {case.label}".strip(), time.process_time()
    try:
        solution = _solution(case.problem, method, tol, seed)
    except (fdbsde.SolverError, fdbsde.UnsupportedError) as refusal:
        return Trial(seed, label, case.truth, 0.0, 0.0, 0.0, time.process_time() - started, str(refusal))
    slack = case.slack + _QUADRATURE * case.scale + _ROUNDING * abs(case.problem.equation.dynamics.start[0])
    miss = max(abs(solution.value - case.truth) - slack, 0) / max(solution.error, 1e-300)
    seconds = time.process_time() - started
    return Trial(seed, label, case.truth, solution.value, float(miss), solution.error / case.scale, seconds, "")


def share_refused(trials: list[Trial]) -> float:
    return sum(bool(each.refusal) for each in trials) / len(trials)


def share_covered(trials: list[Trial]) -> float:
    """Of the answers."""
    answers = [each for each in trials if not each.refusal]
    return sum(each.miss <= 1 for each in answers) / max(len(answers), 1)


def worst_miss(trials: list[Trial]) -> float:
    return max(each.miss for each in trials)


def summary(trials: list[Trial]) -> list[str]:
    width = np.median([math.inf if each.refusal else each.width for each in trials])
    shares = [f"{share(trials):.1%}" for share in (share_refused, share_covered)]
    return [str(len(trials)), *shares, f"{worst_miss(trials):.3g}", f"{width:.1e}"]


def by_family(trials: list[Trial], among: str = "hard") -> list[list[str]]:
    family_of = SETS[among].family_of
    names = dict.fromkeys(family_of(each.seed) for each in trials)
    return [[name, *summary([each for each in trials if family_of(each.seed) == name])] for name in names]
