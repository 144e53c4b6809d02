"""Does the error that finite differences report cover the true one? Seeded random problems with known answers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np

import fdbsde

from . import hard_grids, known, known_grids
from .report import Report
from .verdicts import Row, Target


def error_ratios(
    seeds: range, tightest: float = 1e-6, draw: Callable[[int], tuple[str, fdbsde.Problem, float]] = known.draw
) -> dict[str, list[float]]:
    """Reported over true error, by family, at tolerances drawn between `tightest` and 3e-3."""
    ratios = defaultdict(list)
    for seed in seeds:
        family, problem, truth = draw(seed)
        tol = 10 ** np.random.default_rng([seed, 1]).uniform(np.log10(tightest), -2.5)
        try:
            solution = fdbsde.solve(problem, "fd", tol=tol, budget=6e7 if problem.dimension == 1 else 1.5e7)
        except fdbsde.ToleranceError as missed:
            solution = missed.solution
        ratios[family].append(solution.error / max(abs(solution.value - truth), 1e-300))
    return ratios


def run(report: Report) -> None:
    _judge(report, "line", error_ratios(range(120 if report.quick else 3000)))
    _judge(report, "grids", error_ratios(range(14 if report.quick else 700), 1e-4, known_grids.draw))
    _judge(report, "hard-grids", error_ratios(range(7 if report.quick else 210), 1e-3, hard_grids.draw), 40)


def _judge(report: Report, name: str, by_family: dict[str, list[float]], widest: float = 20) -> None:
    ratios = np.concatenate(list(by_family.values()))
    cells = [
        [
            family,
            str(len(found)),
            f"{np.mean(np.array(found) >= 1):.3f}",
            f"{np.median(found):.1f}",
            f"{min(found):.2f}",
        ]
        for family, found in by_family.items()
    ]
    header = ["family", "problems", "covered", "median reported / true", "least"]
    report.plain_table(f"coverage-{name}-families", "The reported error by family", header, cells)
    rows = [
        Row(
            f"share of {len(ratios)} problems covered (0.99 or more)",
            np.mean(ratios >= 1).item(),
            0,
            reference=Target(1, 0.01),
        ),
        Row(
            f"median reported / true error (1 to {widest})",
            np.median(ratios).item(),
            0,
            reference=Target((widest + 1) / 2, (widest - 1) / 2),
        ),
    ]
    report.table(f"coverage-{name}", "The reported error against the true one", rows)
