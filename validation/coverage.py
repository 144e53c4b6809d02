"""Does the error that finite differences report cover the true one? Seeded random problems with known answers."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

import fdbsde

from .known import draw
from .report import Report, Row, Target


def error_ratios(seeds: range, tightest: float = 1e-6) -> dict[str, list[float]]:
    """Reported over true error, by family, at tolerances drawn between `tightest` and 3e-3."""
    ratios = defaultdict(list)
    for seed in seeds:
        family, problem, truth = draw(seed)
        tol = 10 ** np.random.default_rng([seed, 1]).uniform(np.log10(tightest), -2.5)
        try:
            solution = fdbsde.solve(problem, "fd", tol=tol, budget=6e7)
        except fdbsde.ToleranceError as missed:
            solution = missed.solution
        ratios[family].append(solution.error / max(abs(solution.value - truth), 1e-300))
    return ratios


def run(report: Report) -> None:
    by_family = error_ratios(range(120 if report.quick else 3000))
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
    report.plain_table("coverage-families", "The reported error by family", header, cells)
    rows = [
        Row(
            f"share of {len(ratios)} problems covered (0.99 or more)",
            np.mean(ratios >= 1).item(),
            0,
            reference=Target(1, 0.01),
        ),
        Row("median reported / true error (1 to 20)", np.median(ratios).item(), 0, reference=Target(10.5, 9.5)),
    ]
    report.table("coverage", "The reported error against the true one", rows)
