"""Choosing a family of fits: the cheapest first, and the next when the audit of all before it has stopped improving."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from fdbsde.errors import SolverError

from ..engine.simulation import Simulation
from .levels import Request
from .planning import BUDGET, SMALL_BUDGET, Refinement, Task

# Without a tolerance each family has a budget of its own, in units of the small one.
_DEFAULT_BUDGETS = {"structured": 2.0, "learned": 5.0}


def refine(request: Request, tol: float | None) -> tuple[Refinement, dict[str, Any]]:
    """The refinement that met the target or came nearest, and its diagnostics."""
    method = request.method
    waiting = list(enumerate(method.families(request.problem.equation.derived(Simulation), request.seed)))
    tried, active = list[Refinement](), list[Refinement]()
    failures, shortfall = dict[str, SolverError](), dict[Refinement, str]()

    def limit(each: Refinement) -> float:
        """A given budget is for all families together."""
        if method.budget or tol:
            return (method.budget or BUDGET) - sum(other.spent for other in tried if other is not each)
        return SMALL_BUDGET * _DEFAULT_BUDGETS.get(each.family.name, 1.0)

    def promise(each: Refinement) -> float:
        """A network always gains from more training."""
        return (each.bias + each.slowness) * (1.0 if each.stalled and each.family.name != "learned" else 0.25)

    while waiting or active:
        if waiting and all(each.stalled or (each in shortfall and each.biased) for each in tried):
            index, family = waiting.pop(0)
            current = Refinement(request._replace(family=index), family, tol)
            if tried and current.next.work > limit(current):
                continue
            tried.append(current)
            active.append(current)
        elif active:
            current = min(active, key=promise)
        else:
            break
        if current.levels and current.gap < math.inf and current.spent + current.next.work > limit(current):
            shortfall[current] = _shortfall(current.next, method.budget or (BUDGET if tol else limit(current)))
            active = [each for each in active if each.error < current.error or promise(each) < promise(current)]
            continue
        try:
            current.next.run()
        except SolverError as failure:  # A fit that blows up may only be the wrong kind of fit.
            failures[current.family.name] = failure
            active.remove(current)
            tried.remove(current)
            continue
        current.judge(limit(current))
        if current.met:
            return current, _diagnostics(current, tried, failures)
    if not tried:
        raise next(iter(failures.values()))
    best = min(tried, key=lambda each: (each.gap == math.inf, not each.fine.audit.trusted, each.error))
    if best.gap == math.inf and failures:
        raise next(iter(failures.values()))
    cause = shortfall.get(best) or next(iter(shortfall.values()))
    return best, _diagnostics(best, tried, failures) | {"shortfall": cause}


def _shortfall(task: Task, budget: float) -> str:
    if task.work == math.inf:
        return f"{task.cause} is too large; leave its size to the method"
    return f"{task.cause} needs more than the option budget ({budget:.2g}); ask for less, or raise it"


def _diagnostics(chosen: Refinement, tried: list[Refinement], failed: Iterable[str]) -> dict[str, Any]:
    audit = chosen.fine.audit
    return {
        "values": [level.value for level in chosen.levels],
        "sampling": chosen.fine.noise,
        "fit_error": audit.error,
        "fit_correction": audit.correction + audit.dual_gap / 2,
        "dual_gap": audit.dual_gap,
        "unexplained": audit.unexplained if chosen.fine.effort.blocks else math.nan,
        "fits_tried": {each.family.name: each.fine.audit.error for each in tried} | dict.fromkeys(failed, math.inf),
    }
