"""One solve at a size of the paper's, and what the tables and figures read from it."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import fdbsde

from ..report import Report

# The regression as the paper states it, without the variance reduction that it leaves for later.
_AS_PUBLISHED: dict[str, Any] = {"degree": 1, "anchor": True, "explained": 0.95, "reduce_variance": False}


class Run(NamedTuple):
    """`horizon` is the paper's bias control, in steps, and `adjusted` its variance adjustment."""

    example: str
    maturity: float
    paths: int
    inner: int
    steps: int
    as_published: bool = False
    adjusted: bool = False
    horizon: int | None = None

    def problem(self) -> fdbsde.Problem:
        problem = fdbsde.load(self.example)
        exercise = fdbsde.Exercise(self.steps) if problem.exercise else None
        return dataclasses.replace(problem, maturity=self.maturity, exercise=exercise)

    def quick(self) -> Run:
        steps = self.steps if fdbsde.load(self.example).exercise else min(self.steps, 4)
        return self._replace(paths=min(self.paths, 16), inner=min(self.inner, 128), steps=steps)


class Measured(NamedTuple):
    """Errors are of sampling, at 95%. `value` is our estimator, and `learned` and `simulated` are the paper's two."""

    value: float
    error: float
    learned: float
    learned_error: float
    simulated: float
    simulated_error: float
    times: list[float]
    bias: list[float]
    bias_error: list[float]
    core_seconds: float


def _measure(*fields: Any) -> Measured:
    run, started = Run(*fields), time.process_time()
    found = fdbsde.solve(
        run.problem(), "nested", seed=1, paths=run.paths, inner=run.inner, steps=run.steps, bias_control=False,
        variance_adjustment=run.adjusted, horizon=run.horizon, **(_AS_PUBLISHED if run.as_published else {}),
    )  # fmt: skip
    seen = found.to_dict()["diagnostics"]
    read = [seen[name] for name in Measured._fields[2:-1]]
    return Measured._make([found.value, found.error, *read, time.process_time() - started])


def measured(report: Report, runs: Sequence[Run]) -> list[Measured]:
    """A run that two tables share is made once."""
    cases = [tuple(run.quick() if report.quick else run) for run in runs]
    return [Measured(*cells) for cells in report.rows("nested", _measure, cases)]
