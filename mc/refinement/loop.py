"""The one refinement loop of the sampled methods: run task after task until the error is small enough.

A method says what its error is now and what would lessen it. The loop judges that error against the goal, keeps to
the budget, runs the tasks, and says why it stopped short. Work is in coordinates of path steps, of some 5 ns each.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, Protocol

from fdbsde.runtime import counted
from fdbsde.solving import Defaults, Goal, Status

from .error_parts import SAMPLING, ErrorParts
from .forecast import SECONDS_A_UNIT, Forecast, in_words

SOURCES = ("time", "sampling", "basis")
# Some seconds of one core without a tolerance, and some minutes with one.
DEFAULTS = Defaults(relative_error=2e-3, least_scale=1e-12, budget=6e8, budget_with_tol=6e10)
UNTRUSTED = "the fit is too poor for its audit to bound its bias"
# A tolerance is given up once the least work for it is this many times the budget, since that is only an estimate.
_OUT_OF_REACH = 4.0
# A budget beyond this would take some weeks of one core, and is no advice.
_MOST_ADVISED = 1e14
# The length of the progress bar.
_TICKS = 100


class Assessment(NamedTuple):
    """The error of a value whose size is about `scale`. Unless `trusted`, the audit cannot vouch for that error."""

    parts: ErrorParts
    scale: float
    trusted: bool = True

    @property
    def error(self) -> float:
        return sum(self.parts.values())

    def meets(self, goal: Goal) -> bool:
        return self.trusted and self.error <= goal.target(self.scale)


NO_VALUE_YET = Assessment({SAMPLING: math.inf}, scale=0.0, trusted=False)


class Task(NamedTuple):
    """A piece of work that should lessen the error.

    Attributes
    ----------
    cause : the part of the error that it aims at, as the subject of a sentence.
    work, spent : the work that `run()` will take, and the work already charged to the same budget.
    budget_factor : that budget, as a multiple of the goal's.
    required : whether there is no error without it. It then runs whatever the budget.
    least_work : what the target takes at the method's own rate of convergence, or 0 if that is not known.
    """

    cause: str
    work: float
    run: Callable[[], None]
    spent: float = 0.0
    budget_factor: float = 1.0
    required: bool = False
    least_work: float = 0.0


class Impasse(NamedTuple):
    """Offered in place of a task where more work would not help. The message says why, and what the user can do."""

    message: str


class Refinable(Protocol):
    """One solve of a sampled method, as the loop sees it."""

    def assessment(self) -> Assessment:
        """The error of the value so far, or `NO_VALUE_YET` before the first task."""

    def tasks(self, target: float) -> Iterable[Task | Impasse]:
        """Offer at least one way toward an error of `target`, the best first.

        The loop runs the first that it can afford, and reads no further. If it can run none, the last explains why.
        """


class Conclusion(NamedTuple):
    """The error as measured, how the refinement ended, and what to tell the user if it fell short."""

    parts: ErrorParts
    status: Status = Status.SUCCESS
    shortfall: str = ""

    @property
    def error(self) -> float:
        return sum(self.parts.values())

    def fields(self) -> dict[str, Any]:
        """What an `Estimate` takes from it."""
        return {"error": self.error, "error_parts": self.parts, "status": self.status, "shortfall": self.shortfall}


class _Progress:
    """A bar that runs from the first error to the target, on a logarithmic scale."""

    def __init__(self) -> None:
        self._ticks = iter(counted(range(_TICKS), _TICKS, "error toward its target"))
        self._shown, self._first = 0, math.inf

    def show(self, error: float, target: float) -> None:
        """Advance the bar to the share log(largest error so far / error) / log(largest error so far / target)."""
        if not 0 < target < error < math.inf:
            return
        self._first = error if self._first == math.inf else max(self._first, error)
        reached = int(_TICKS * math.log(self._first / error) / (math.log(self._first) - math.log(target) or 1))
        for _ in itertools.islice(self._ticks, max(reached + 1 - self._shown, 0)):
            self._shown += 1

    def close(self) -> None:
        """Take the bar off the terminal, before any message."""
        if isinstance(self._ticks, Generator):
            self._ticks.close()


def refine(refinable: Refinable, goal: Goal) -> Conclusion:
    """Run tasks until the goal is met, or none can be run, or a tolerance is seen to be out of reach."""
    forecast = Forecast(goal.tol)
    with contextlib.closing(_Progress()) as progress:
        while not (now := refinable.assessment()).meets(goal):
            target = goal.target(now.scale)
            progress.show(now.error, target)
            task = _first_affordable(refinable.tasks(target), goal)
            if isinstance(task, Task):
                forecast.run(task.run, task.work, ahead=task.least_work - task.spent)
            elif now.trusted:
                return Conclusion(now.parts, Status.MISSED, task.message)
            else:
                return Conclusion(now.parts, Status.UNMEASURED, f"{UNTRUSTED}, and {task.message}")
    return Conclusion(now.parts)


def _over_budget(task: Task, budget: float, goal: Goal) -> str:
    """Why a task is not run, with advice that can work."""
    if goal.tol and task.least_work > _MOST_ADVISED:
        return "at this rate it would take weeks or more, far beyond the option budget; ask for less"
    if goal.tol and task.least_work > max(budget, task.spent + task.work):
        time = f"roughly {in_words(task.least_work * SECONDS_A_UNIT)} of one core"
        needs = f"at this rate it takes at least {task.least_work:.2g} of work ({time})"
        return f"{needs}, more than the option budget ({budget:.2g}); ask for less, or raise it well beyond that"
    return f"{task.cause} needs more than the option budget ({budget:.2g}){goal.advice('raise it')}"


def _first_affordable(tasks: Iterable[Task | Impasse], goal: Goal) -> Task | Impasse:
    """The first task within the budget; or else the reason why the last offer cannot be run."""
    impasse = None
    for task in tasks:
        if isinstance(task, Impasse):
            impasse = task
            continue
        budget = task.budget_factor * goal.budget
        # Without a tolerance, the best answer within the budget is wanted.
        hopeless = goal.tol is not None and task.least_work > _OUT_OF_REACH * budget
        if task.required or (task.spent + task.work <= budget and not hopeless):
            return task
        impasse = Impasse(_over_budget(task, budget, goal))
    assert impasse is not None, "a method that misses its goal must offer a task or an impasse"
    return impasse
