"""Accuracy against time, for each method on one problem that all of them take."""

from __future__ import annotations

import math
import time
from typing import Any

from matplotlib.figure import Figure

import fdbsde

from .margin.problems import closed_form, contract
from .report import Report


def _fitted(k: int) -> dict[str, int]:
    return {"steps": 2 + 3 * k, "paths": 256 * 4**k, "replications": min(k + 1, 4)}


# For each method, the requests from cheap to dear. Most give sizes, since the least work that a tolerance starts
# with is already a good part of a second.
_REQUESTS: dict[str, list[dict[str, Any]]] = {
    "fd": [{"points": 32 * 2**k + 1, "steps": 16 * 2**k} for k in (0, 2, 4)]
    + [{"tol": 10.0**-k} for k in (7, 8, 9, 10)],
    "lattice": [{"steps": 8 * 4**k} for k in range(3)] + [{"tol": 10.0**-k} for k in (3, 4, 5, 6)],
    "regression": [_fitted(k) | {"training": 128 * 3**k} for k in range(8)],
    "stratified": [_fitted(k) | {"training": 16 * 2**k, "cubes": 4 + 4 * k} for k in range(8)],
    "linearised": [{"paths": 64 * 16**k} for k in range(5)] + [{"tol": tol} for tol in (1e-3, 3e-4, 1e-4)],
    "bounds": [{"steps": 2 * 2**k, "paths": 128 * 2**k, "inner": 2 * 2**k, "training": 256 * 3**k} for k in range(7)],
    "nested": [{"steps": 2 + 2 * k, "paths": 8 * 3**k, "inner": 16 * 2**k, "bias_control": False} for k in range(7)],
}
_NOTE = (
    "The problem is the call at K = 20 of Agarwal et al. (2018), with the margin taken from the margin-free hedge; for "
    "bounds it is taken from the problem's own. Times are core-seconds without compilation. With its sizes given, a "
    "sampled method leaves some sources out of its error, and says so; the true error includes them all."
)


def _point(method: str, request: dict[str, Any]) -> list[Any]:
    rule = "gaussian" if method == "bounds" else "exogenous"
    problem = contract("call", 20, rule)
    fdbsde.solve(problem, method, seed=1, **_REQUESTS[method][0])
    started = time.process_time()
    found = fdbsde.solve(problem, method, seed=1, **request)
    miss = abs(found.value - closed_form("call", 20, rule)[0])
    return [time.process_time() - started, found.error, miss, ", ".join(found.omits)]


def run(report: Report) -> None:
    axes, cells, spans = (figure := Figure(figsize=(9, 6), layout="constrained")).subplots(), [], []
    for method, requests in _REQUESTS.items():
        points = report.rows("accuracy", _point, [(method, each) for each in requests[: 2 if report.quick else None]])
        seconds, errors, misses, _ = zip(*points, strict=True)
        (line,) = axes.loglog(seconds, errors, "o-", label=method, markersize=4)
        axes.loglog(seconds, misses, "x", color=line.get_color(), markersize=5)
        spans.append([method, *(f"{math.log10(max(each) / min(each)):.1f}" for each in (seconds, errors))])
        for request, (*numbers, omits) in zip(requests, points, strict=False):
            asked = ", ".join(f"{key} = {value}" for key, value in request.items())
            cells.append([method, asked, *(f"{number:.2g}" for number in numbers), omits])
    axes.set(xlabel="core-seconds", ylabel="reported error (lines) and true error (crosses)")
    axes.set_title("A call with the cost of its margin")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    report.figure("accuracy", figure)
    report.plain_table("accuracy-spans", "Decades spanned", ["method", "of time", "of reported error"], spans)
    header = ["method", "request", "core-seconds", "reported error", "true error", "left out of the reported error"]
    report.plain_table("accuracy", "Accuracy against time", header, cells, _NOTE)
