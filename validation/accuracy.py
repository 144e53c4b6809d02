"""Accuracy against time, for each method on one problem that all of them take."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure

import fdbsde

from .report import Report

EXACT = 2.1958727
# The example, and for each method the requests from cheap to dear.
_EXAMPLE = "margin-call-exogenous"
_REQUESTS: dict[str, list[dict[str, Any]]] = {
    "fd": [{"tol": tol} for tol in (1e-3, 1e-4, 1e-5, 1e-6)],
    "lattice": [{"tol": tol} for tol in (1e-2, 1e-3, 1e-4)],
    "regression": [{"tol": tol} for tol in (5e-2, 1e-2, 3e-3)],
    "stratified": [{"tol": tol} for tol in (1e-1, 3e-2, 1e-2)],
    "linearised": [{"tol": tol} for tol in (2e-2, 3e-3, 1e-3)],
    "bounds": [{"paths": paths} for paths in (256, 2048, 16384)],
    "nested": [{"budget": budget} for budget in (1e7, 3e8, 1e9)],
}


def _point(method: str, request: dict[str, Any]) -> list[float]:
    # The bounds take the Gaussian form of the margin only.
    name, exact = ("margin-call", 2.1959478) if method == "bounds" else (_EXAMPLE, EXACT)
    problem = fdbsde.load(name)
    fdbsde.solve(problem, method, seed=1, **_REQUESTS[method][0])
    found = fdbsde.solve(problem, method, seed=1, **request)
    return [found.seconds, found.error, abs(found.value - exact)]


def run(report: Report) -> None:
    axes, cells = (figure := Figure(figsize=(7, 4.5), layout="constrained")).subplots(), []
    for method, requests in _REQUESTS.items():
        points = report.rows("accuracy", _point, [(method, each) for each in requests[: 2 if report.quick else None]])
        seconds, errors, misses = zip(*points, strict=True)
        (line,) = axes.loglog(seconds, errors, "o-", label=method)
        axes.loglog(seconds, misses, "x", color=line.get_color())
        cells += [[method, *(f"{number:.2g}" for number in point)] for point in points]
    axes.set(xlabel="seconds, warm", ylabel="reported error (lines) and true error (crosses)", title=_EXAMPLE)
    axes.legend()
    report.figure("accuracy", figure)
    note = "The bounds are for margin-call, and for its scheme with 40 steps."
    report.plain_table("accuracy", "Accuracy against time", ["method", "seconds", "reported", "true"], cells, note)
