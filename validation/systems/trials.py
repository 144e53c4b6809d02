"""One method on one random system, and what many such trials show."""

from __future__ import annotations

import statistics
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdbsde.problem.component import MAIN
from fdbsde.solving.method import method_class

from ..outcomes import HEADER, Outcome, Tally, attempt, time_limit
from ..verdicts import needed_accuracy
from .families import draw, family_of


class Plan(NamedTuple):
    """How a method is tried: the `dimensions` to draw from, its `budget`, the least `tol` as a share of the scale, and
    the share of answers that its error must cover."""

    dimensions: tuple[int, ...]
    budget: float
    least_tol: float
    coverage: float


PLANS = {
    "fd": Plan((1, 1, 1, 1, 1, 1, 1, 2, 2, 3), 1e8, 1e-5, 0.99),
    "lattice": Plan((1, 1, 1, 2), 2e9, 1e-4, 0.99),
    "regression": Plan((1, 1, 2, 3, 5, 10, 20, 30), 1e9, 3e-3, 0.93),
}
SUMMARY = ("refused", *HEADER, "median reported / true", "median error / scale")
# Every truth's error from quadrature and rounding, as a share of the scale.
_LEAST_SLACK = 1e-9
# A solve that takes longer counts as giving no answer.
_MOST_SECONDS = 20


class Trial(NamedTuple):
    """One equation of one solve. `slack` is the truth's own error.

    `refusal` is why the method does not take the problem, and `failure` why it gave no answer to one that it takes.
    `short` says that there is an answer, which fell short of the tolerance.
    """

    seed: int
    equation: str
    label: str
    truth: float
    slack: float
    scale: float
    seconds: float = 0.0
    value: float = 0.0
    error: float = 0.0
    short: bool = False
    refusal: str = ""
    failure: str = ""

    @property
    def answered(self) -> bool:
        return not (self.refusal or self.failure)

    @property
    def miss(self) -> float:
        """The distance from the truth, less its slack, over the reported error."""
        return max(abs(self.value - self.truth) - self.slack, 0) / max(self.error, 1e-300) if self.answered else 0.0

    @property
    def fault(self) -> str:
        """What went wrong, if anything."""
        faults = [self.failure, "short of tol" * self.short, f"missed by {self.miss:.3g} errors" * (self.miss > 1)]
        return "; ".join(filter(None, faults))


def trial(seed: int, method: str, dimension: int | None = None) -> list[Trial]:
    """A trial for each equation, with `main` first. Half ask for the default accuracy, and half for a random one."""
    plan, random = PLANS[method], np.random.default_rng([seed, 1])
    case = draw(seed, (dimension,) if dimension else plan.dimensions)
    least = min(plan.least_tol * case.problem.dimension**2, 3e-3)
    tol = case.scale * least * (1e-2 / least) ** random.uniform() if random.uniform() < 0.5 else None
    label = f"d = {case.problem.dimension}, {case.label}".rstrip(", ")
    posed = [
        Trial(seed, name, label, truth.value, truth.slack + _LEAST_SLACK * case.scale, case.scale)
        for name, truth in case.truths.items()
    ]
    if refusal := method_class(method)().refusal(case.problem):
        return [each._replace(refusal=refusal) for each in posed]
    started = time.process_time()
    try:
        with time_limit(_MOST_SECONDS):
            solution, message = attempt(case.problem, method, tol=tol, seed=seed, budget=plan.budget)
    except Exception as raised:  # Whatever it is, the user got no answer.
        solution, message = None, f"{type(raised).__name__}: {raised}"
    posed = [each._replace(seconds=time.process_time() - started) for each in posed]
    if solution is None:
        return [each._replace(failure=message) for each in posed]
    results = {**solution.equations, MAIN: {"value": solution.value, "error": solution.error}}
    return [_answered(each, **results[each.equation], short=bool(message)) for each in posed]


def _answered(posed: Trial, value: float, error: float, short: bool) -> Trial:
    if not np.isfinite([value, error]).all():
        return posed._replace(failure=f"the result is {value} ± {error}")
    return posed._replace(value=float(value), error=float(error), short=short)


def tally(trials: Sequence[Trial]) -> Tally:
    """Count the trials that the method takes."""

    def outcome(each: Trial) -> Outcome:
        return Outcome(each.miss, each.error + each.slack <= needed_accuracy(each.scale), each.short)

    return Tally([outcome(each) if each.answered else None for each in trials if not each.refusal])


def summary(trials: Sequence[Trial]) -> list[str]:
    """The cells under `SUMMARY`."""
    answers = [each for each in trials if each.answered]
    ratios = [each.error / max(abs(each.value - each.truth), each.slack) for each in answers]
    widths = [each.error / each.scale for each in answers]
    medians = [f"{statistics.median(ratios):.3g}", f"{statistics.median(widths):.1e}"] if answers else ["", ""]
    return [str(sum(bool(each.refusal) for each in trials)), *tally(trials).cells(), *medians]


def by_kind(trials: Sequence[Trial]) -> dict[str, list[Trial]]:
    """The trials of the problems' own values, and those of their further equations."""
    kinds = {"values": [each for each in trials if each.equation == MAIN]}
    kinds["further equations"] = [each for each in trials if each.equation != MAIN]
    return {name: found for name, found in kinds.items() if found}


def by_family(trials: Sequence[Trial]) -> list[list[str]]:
    """A name and a summary for each equation of each family, and then for all."""
    groups: dict[str, list[Trial]] = {}
    for each in trials:
        groups.setdefault(family_of(each.seed) + f": {each.equation}" * (each.equation != MAIN), []).append(each)
    groups = dict(sorted(groups.items())) | {f"all {name}": found for name, found in by_kind(trials).items()}
    return [[name, *summary(found)] for name, found in groups.items()]
