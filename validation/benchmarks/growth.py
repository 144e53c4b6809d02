"""Each family's distance from its floor, and the growth of its time and memory at ten times the usual size."""

from __future__ import annotations

import functools
import math
import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import lapack

import fdbsde
from mc.engine.philox import BLOCK, Stream, fill_normals

from .. import references
from .timing import Ratio, best_time

# The example, the method, its usual sizes, and those with ten times the work.
SIZES: list[tuple[str, str, dict[str, Any], dict[str, Any]]] = [
    ("margin-call", "fd", {"points": 2001, "steps": 400}, {"points": 20001}),
    ("max-call-2", "fd", {"points": 201, "steps": 40}, {"points": 635}),
    ("max-call-2", "lattice", {"steps": 200}, {"steps": 431}),
    ("hjb-100", "regression", {"steps": 8, "paths": 2**14, "training": 4096}, {"paths": 163840, "training": 40960}),
    (
        "funding-spread",
        "stratified",
        {"steps": 8, "paths": 2**14, "training": 1024},
        {"paths": 163840, "training": 10240},
    ),
    ("funding-max-spread-5", "bounds", {"steps": 10, "paths": 512, "inner": 100, "training": 4096}, {"inner": 1000}),
    ("hjb-100", "nested", {"steps": 4, "paths": 16, "inner": 512, "bias_control": False}, {"inner": 5120}),
]
# A tenth of the driver's effect on hjb-100.
_HJB_ACCURACY = 1e-3


def _measure(name: str, method: str, sizes: dict[str, Any]) -> tuple[float, int]:
    solve = functools.partial(fdbsde.solve, fdbsde.load(name), method, seed=1, estimate_error=False, **sizes)
    seconds = best_time(solve, 0.2)[0]
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def _over_its_normals() -> Ratio:
    """The floor draws those of the fresh paths once, and those of the training paths forward and then backward."""
    name, method, sizes, _ = SIZES[3]
    problem, draws = fdbsde.load(name), np.empty((8, 100, BLOCK))
    solve = functools.partial(fdbsde.solve, problem, method, seed=1, estimate_error=False, **sizes)
    draw = functools.partial(fill_normals, Stream(1, 0), 0, 0, draws)
    # In turns, so that a slow spell of the machine falls on both.
    seconds, drawing = np.min([[best_time(work, 0.3)[0] for work in (solve, draw)] for _ in range(3)], axis=0)
    floor = drawing / draws.size * problem.dimension * sizes["steps"] * (sizes["paths"] + 2 * sizes["training"])
    miss = abs(solve().value - references.hjb().value)
    details = f"{seconds:.3g} s, off by {miss:.1e}; floor {floor:.3g} s"
    void = "" if miss <= _HJB_ACCURACY else f"ours is not within {_HJB_ACCURACY:g}"
    return Ratio(f"{method} on {name}, over drawing its normals", details, seconds / floor, 2.5, True, void)


def run() -> Iterator[Ratio]:
    usual = []
    for name, method, sizes, larger in SIZES:
        (small, held), (large, peak) = _measure(name, method, sizes), _measure(name, method, sizes | larger)
        usual.append(small)
        details = f"{small:.3g} s to {large:.3g} s; {held / 1e6:.3g} MB to {peak / 1e6:.3g} MB"
        yield Ratio(f"{method} on {name}: time at ten times the size", details, large / small, math.inf, at_most=True)
    ones = np.ones(2001)
    floor = 400 * best_time(lambda: lapack.dgtsv(ones[1:], 4 * ones, ones[1:], ones), 0.2)[0]
    label = "fd on margin-call, over one LAPACK tridiagonal solve a step"
    yield Ratio(label, f"{usual[0]:.3g} s; floor {floor:.3g} s", usual[0] / floor, math.inf, at_most=True)
    yield _over_its_normals()
