"""Does the error that finite differences report cover the true one? Seeded random problems with known answers."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdbsde import Problem

from . import hard_grids, held_out, known, known_grids
from .outcomes import HEADER, Outcome, Tally, attempt, linear_part
from .report import Report
from .verdicts import Row, needed_accuracy

_LOOSEST = 10**-2.5


class _Set(NamedTuple):
    """Tolerances are drawn from `tightest` up. The median of reported over true error may be up to `widest`."""

    title: str
    draw: Callable[[int], tuple[str, Problem, float]]
    full_count: int
    quick_count: int
    tightest: float
    widest: float
    first_seed: int = 0


_SETS = {
    "line": _Set("known answers on a line", known.draw, 3000, 120, 1e-6, 20),
    "grids": _Set("known answers in 2 and 3 dimensions", known_grids.draw, 700, 14, 1e-4, 20),
    "hard-grids": _Set("hard problems in a plane", hard_grids.draw, 210, 7, 1e-3, 40),
    "held-out-line": _Set("held-out families on a line", held_out.draw_on_a_line, 1400, 35, 1e-6, 40),
    # The mesh was mended on the seeds below 400, so those are held out no longer.
    "held-out-plane": _Set("held-out families in a plane", held_out.draw_in_a_plane, 400, 5, 1e-4, 40, 400),
}


def _needed(problem: Problem, truth: float) -> float:
    """A rough solve gives the driver's effect. Where it shows none, the problem counts as linear."""
    if (linear := linear_part(problem)) is not problem:
        rough, _ = attempt(linear, "fd", tol=0.01, budget=3e6)
        if rough and abs(rough.value - truth) > 2 * rough.error:
            return needed_accuracy(truth, rough.value)
    return needed_accuracy(truth)


def trial(among: str, seed: int, tightest: float | None = None) -> tuple[str, Outcome | None]:
    """A problem's family, and what became of it."""
    family, problem, truth = _SETS[among].draw(seed)
    tol = 10 ** np.random.default_rng([seed, 1]).uniform(*np.log10([tightest or _SETS[among].tightest, _LOOSEST]))
    solution, refusal = attempt(problem, "fd", tol=tol, budget=6e7 if problem.dimension == 1 else 1.5e7)
    if solution is None:
        return family, None
    miss = abs(solution.value - truth) / max(solution.error, 1e-300)
    return family, Outcome(float(miss), bool(solution.error <= _needed(problem, truth)), bool(refusal))


def _caution(outcomes: list[Outcome | None]) -> float:
    """The median of reported over true error."""
    return float(np.median([1 / max(each.miss, 1e-300) if each else np.inf for each in outcomes]))


def _judge(report: Report, among: str) -> list[Row]:
    stated, families = _SETS[among], dict[str, list[Outcome | None]]()
    cases = [(among, stated.first_seed + k) for k in range(report.count(stated.full_count, stated.quick_count))]
    for family, outcome in report.rows("coverage", trial, cases):
        families.setdefault(family, []).append(outcome and Outcome(*outcome))
    families["all"] = every = [each for own in families.values() for each in own]
    cells = [[family, *Tally(own).cells(), f"{_caution(own):.3g}"] for family, own in families.items()]
    report.plain_table(f"coverage-{among}", f"fd, {stated.title}", ["family", *HEADER, "median error / miss"], cells)
    name, tally = f"fd, {stated.title}", Tally(every)
    rows = [report.coverage("fd", stated.title, tally, 0.99), tally.answered_criterion(name, 0.95)]
    if report.quick:  # The median of so few says nothing.
        return rows
    label = f"{name}: median reported / true error (1 to {stated.widest})"
    return [*rows, Row.between(label, _caution(every), 1, stated.widest)]


def run(report: Report) -> None:
    report.table("coverage-criteria", "The criteria", [row for among in _SETS for row in _judge(report, among)])
