"""Choosing a family of fits: the cheapest first, and the next when the audit of all before it has stopped improving."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

from fdbsde.errors import SolverError
from fdbsde.solving import Goal

from ..engine.simulation import Simulation
from ..engine.taming import require_no_divergence
from .biases import narrow_band
from .level_fits import Request
from .loop import NO_VALUE_YET, Assessment, Impasse, Task
from .planning import FamilyRefinement
from .prospects import has_stalled, is_biased, prospect

# Two families contradict each other if they differ by so many times the sum of their errors.
_CONTRADICTION = 3.0


class FamilySelection:
    """The families of a fitted method, as a `Refinable`.

    A family that is begun is among the `tried`, and `_active` while it is worth more work. One whose fit raises joins
    the `failures`, since it may only be the wrong kind. `_refused` holds each family's offer that the loop did not run.
    """

    def __init__(self, request: Request, goal: Goal) -> None:
        self._request, self._goal = request, goal
        simulation = request.problem.equation.derived(Simulation)
        self._not_begun = list(enumerate(request.method.families(simulation, request.seed)))
        self.had_choice = len(self._not_begun) > 1
        self.tried: list[FamilyRefinement] = []
        self.failures: dict[str, SolverError] = {}
        self._active: list[FamilyRefinement] = []
        self._refused: dict[FamilyRefinement, Task | Impasse] = {}

    @property
    def best(self) -> FamilyRefinement:
        """The family that met the goal, or came nearest."""

        def rank(each: FamilyRefinement) -> tuple[bool, bool, bool, bool, float]:
            # A quadrature reaches further into the tails than any sample, so it is believed before a fit that differs.
            is_blind = any(other.family.is_quadrature for other in self._contradicting(each))
            return is_blind, not each.met, not each.has_error, not each.assessment.trusted, each.error

        return min(self.tried, key=rank)

    def _contradicting(self, own: FamilyRefinement) -> list[FamilyRefinement]:
        """The families that vouch for an error of their own, and differ from this one by far more than both errors."""
        vouched = (each for each in self.tried if each.has_error and each.assessment.trusted)
        return [each for each in vouched if abs(each.value - own.value) > _CONTRADICTION * (each.error + own.error)]

    @property
    def contradiction(self) -> str:
        """In words, how another family contradicts the best one; or nothing."""
        best = self.best
        if best.family.is_quadrature or not (others := self._contradicting(best)):
            return ""
        rival = others[0]
        return f"the {rival.family.name} fit gave {rival.value:.6g} +/- {rival.error:.2g}, so one fit misses a term"

    def assessment(self) -> Assessment:
        return self.best.assessment if self.tried else NO_VALUE_YET

    def tasks(self, target: float) -> Iterator[Task | Impasse]:
        """Offer the next task of the most promising family. The loop asks for another only if it refuses this one.

        Each family has its own value, and so its own target.
        """
        while True:
            if self._not_begun and all(map(self._gives_way, self.tried)):
                index, family = self._not_begun.pop(0)
                yield self._next_task(FamilyRefinement(self._request._replace(family=index), family, self._goal))
            elif self._active:
                current = min(self._active, key=prospect)
                yield (task := self._next_task(current))
                self._give_up(current, task)
            else:
                break
        if self.failures and not (self.tried and self.best.has_error):
            raise next(iter(self.failures.values()))
        yield self._refused.get(self.best) or next(iter(self._refused.values()))

    def _gives_way(self, each: FamilyRefinement) -> bool:
        """Whether a costlier family may do better than this one will."""
        return has_stalled(each) or (each in self._refused and is_biased(each))

    def _give_up(self, current: FamilyRefinement, refused: Task | Impasse) -> None:
        """Stop work on a family, and on all that are no better now and have no better prospect."""
        self._refused[current] = refused
        self._active = [
            each for each in self._active if each.error < current.error or prospect(each) < prospect(current)
        ]

    def _next_task(self, current: FamilyRefinement) -> Task | Impasse:
        """A family's own next task, charged to its budget."""
        task = current.next
        if isinstance(task, Impasse):
            return task
        if self._goal.given_budget or self._goal.tol:  # The families share such a budget. Otherwise each has its own.
            factor, by_others = 1.0, sum(each.spent for each in self.tried if each is not current)
        else:
            factor, by_others = current.family.budget_factor, 0.0
        return task._replace(
            run=functools.partial(self._run, current, task, factor * self._goal.budget - by_others),
            spent=by_others + current.spent,
            budget_factor=factor,
            required=not current.has_error if current.levels else not self.tried,
        )

    def _run(self, current: FamilyRefinement, task: Task, budget: float) -> None:
        if current not in self.tried:
            self.tried.append(current)
            self._active.append(current)
        try:
            task.run()
            level = current.fine
            # A quadrature that diverges gives way to a sampled fit. A pilot does not know what a narrow band pays.
            if current.family.is_quadrature and not narrow_band(level.simulation, level.design.last):
                require_no_divergence(self._request.problem, level.value, level.noise)
        except SolverError as failure:
            self.failures[current.family.name] = failure
            self.tried.remove(current)
            self._active.remove(current)
        else:
            current.review(budget)
            if current.met:  # The loop goes on only if a quadrature contradicts it.
                self._active.remove(current)

    def diagnostics(self) -> dict[str, Any]:
        chosen = self.best
        audit = chosen.fine.audit
        fit_errors = {each.family.name: each.fine.audit.error for each in self.tried}
        return {
            "values": [level.value for level in chosen.levels],
            "sampling": chosen.fine.noise,
            "fit_error": audit.error,
            "fit_correction": audit.correction + audit.dual_gap / 2,
            "dual_gap": audit.dual_gap,
            "unexplained": audit.unexplained if chosen.fine.effort.blocks else math.nan,
            "fits_tried": fit_errors | dict.fromkeys(self.failures, math.inf),
        }
