"""One interval at a size of the paper's, from the paper's bases."""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import fdbsde

from ..exact import Array
from ..report import Report
from .bases import VOLATILITY, Claim, Fitted

SPREAD = Claim(0.25, 0.05, 1.0, ((95.0, 1.0), (115.0, -2.0)))
WORST = Claim(1.0, 0.02, -1.0, ((0.0, 1.0),))
_LINEAR = "-0.01*y - 0.2*sum(z)"
_ENVELOPES: dict[str, dict[str, Any]] = {
    "fully generic": {"lipschitz": (0.06, 0.2)},
    "semi-generic": {"envelope": tuple(f"{_LINEAR} + 0.05*{side}(5*sum(z) - y, 0)" for side in ("min", "max"))},
}


class Run(NamedTuple):
    """The spread with two rates, or with a recovery (in thirds) the claim with default risk.

    `scheme` is the regression: "LGW", "MB" or "ours". With six `functions` the spread is Bermudan.
    """

    steps: int
    paths: int
    inner: int
    scheme: str
    training: int
    functions: int = 2
    thirds: int | None = None
    envelope: str = ""
    control: bool = True

    def quick(self) -> Run:
        return self._replace(paths=128, inner=min(self.inner, 50), training=min(self.training, 10_000))


class Measured(NamedTuple):
    """The two estimates with their standard errors, and the middle and half width of the 95% interval."""

    lower: float
    upper: float
    lower_error: float
    upper_error: float
    value: float
    error: float
    core_seconds: float


def _funding(y: Array, z: Array) -> Array:
    held = z.sum(axis=1) / VOLATILITY
    return -0.01 * y - 0.04 * held + 0.05 * np.maximum(held - y, 0)


def _default(recovery: float, y: Array, z: Array) -> Array:
    return -0.02 * y - (1 - recovery) * np.interp(y, [54, 90], [0.2, 0.02]) * y


def _stated(run: Run) -> tuple[fdbsde.Problem, dict[str, Any]]:
    """The problem, and the options of `bounds` that give it the paper's approximation and envelope."""
    if run.thirds is not None:
        problem, recovery = fdbsde.load("default-risk-5"), run.thirds / 3
        problem = dataclasses.replace(problem, driver=dataclasses.replace(problem.driver, recovery=recovery))
        fitted = Fitted(WORST, functools.partial(_default, recovery), run.steps, run.training, False, False)
        return problem, {"approximation": fitted, "envelope": "generic"}
    bermudan = run.functions == 6
    problem = fdbsde.load("funding-max-spread-5" + "-bermudan" * bermudan)
    if run.scheme == "ours":
        return problem, {"training": run.training}
    claim = dataclasses.replace(SPREAD, dates=4 if bermudan else 1)
    fitted = Fitted(claim, _funding, run.steps, run.training, run.functions == 7, run.scheme == "MB")
    return problem, {"approximation": fitted, **_ENVELOPES.get(run.envelope, {})}


def _measure(*fields: Any) -> Measured:
    run, started = Run(*fields), time.process_time()
    problem, options = _stated(run)
    sizes: dict[str, Any] = {"steps": run.steps, "paths": run.paths, "inner": run.inner}
    found = fdbsde.solve(problem, "bounds", seed=1, control=run.control, **sizes, **options)
    read = [found.diagnostics[name] for name in Measured._fields[:4]]
    return Measured._make([*read, found.value, found.error, time.process_time() - started])


def measured(report: Report, runs: Sequence[Run]) -> list[Measured]:
    cases = [tuple(run.quick() if report.quick else run) for run in runs]
    return [Measured(*cells) for cells in report.rows("primal-dual", _measure, cases)]
