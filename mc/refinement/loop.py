"""The one refinement loop of the sampled methods: run task after task until the error is small enough.

A method says what its error is now and what would lessen it. The loop judges that error against the goal, keeps to
the budget, runs the tasks, and says why it stopped short. Work is in coordinates of path steps, of roughly 10 ns each.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

from fdbsde.solving import Defaults, Goal

SOURCES = ("time", "sampling", "basis")
# Some seconds of one core without a tolerance, and some minutes with one.
DEFAULTS = Defaults(relative_error=2e-3, least_scale=1e-12, budget=6e8, budget_with_tol=6e10)
UNTRUSTED = "the fit is too poor for its audit to bound its bias"
# An error that is not trusted is given as at least this many times the target, so that no tolerance passes on it.
_UNTRUSTED_EXCESS = 2.0


class Assessment(NamedTuple):
    """The `error` of a value whose size is about `scale`. Unless `trusted`, its audit cannot vouch for that error."""

    error: float
    scale: float
    trusted: bool = True

    def meets(self, goal: Goal) -> bool:
        return self.trusted and self.error <= goal.target(self.scale)


NO_VALUE_YET = Assessment(error=math.inf, scale=0.0, trusted=False)


class Task(NamedTuple):
    """A piece of work.

    Attributes
    ----------
    cause : the part of the error that it should lessen, as the subject of a sentence.
    work : what `run()` will take.
    spent : the work that was already charged to the same budget.
    budget_factor : that budget, as a multiple of the goal's.
    required : whether there is no error without it. It then runs whatever the budget.
    """

    cause: str
    work: float
    run: Callable[[], None]
    spent: float = 0.0
    budget_factor: float = 1.0
    required: bool = False


class Impasse(NamedTuple):
    """In place of a task, where more work would not help: why, and what the user can do."""

    message: str


class Refinable(Protocol):
    """One solve of a sampled method, as the loop sees it."""

    def assessment(self) -> Assessment:
        """Of the value so far; `NO_VALUE_YET` before the first task."""

    def tasks(self, target: float) -> Iterable[Task | Impasse]:
        """At least one way toward an error of `target`, the best first.

        The loop runs the first that it can afford, and reads no further. If it can run none, the last explains why.
        """


class Outcome(NamedTuple):
    """The error to report; and why the goal was missed, or nothing if it was met."""

    error: float
    shortfall: str = ""


def refine(refinable: Refinable, goal: Goal) -> Outcome:
    """Run tasks until the goal is met or none can be run."""
    while not (now := refinable.assessment()).meets(goal):
        target = goal.target(now.scale)
        shortfall = _run_one(refinable.tasks(target), goal)
        if shortfall and now.trusted:
            return Outcome(now.error, shortfall)
        if shortfall:
            return Outcome(max(now.error, _UNTRUSTED_EXCESS * target), f"{UNTRUSTED}, and {shortfall}")
    return Outcome(now.error)


def _run_one(tasks: Iterable[Task | Impasse], goal: Goal) -> str:
    """Run the first task within the budget and return nothing; or else return why the last was not run."""
    shortfall = ""
    for task in tasks:
        if isinstance(task, Impasse):
            shortfall = task.message
            continue
        budget = task.budget_factor * goal.budget
        if task.required or task.spent + task.work <= budget:
            task.run()
            return ""
        shortfall = f"{task.cause} needs more than the option budget ({budget:.2g}); ask for less, or raise it"
    assert shortfall, "a method that misses its goal must offer a task or an impasse"
    return shortfall
