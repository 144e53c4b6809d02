"""Finite differences in one dimension, and the start of the command."""

from __future__ import annotations

import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import QuantLib as ql

import fdbsde

from .. import exact
from . import quantlib
from .contest import Contest
from .timing import Ratio, best_time, race

_BARE_PROCESS = """
import numba
@numba.njit(cache=True)
def double(x):
    return 2 * x
double(1.0)
"""


def _call_peer(points: int, steps: int) -> tuple[Any, Any]:
    return quantlib.european_call(20), ql.FdBlackScholesVanillaEngine(quantlib.asset(20, 0.02, 0.25), steps, points, 2)


def _put_peer(points: int, steps: int) -> tuple[Any, Any]:
    return quantlib.american_put(100), ql.FdBlackScholesVanillaEngine(quantlib.asset(100, 0.05, 0.2), steps, points)


CALL = Contest("call", fdbsde.load("call"), 1e-6, exact.black_scholes(1, 20, 20, 1, 0.02, 0.25)[0], _call_peer)
PUT = Contest(
    "american-put", fdbsde.load("american-put"), 1e-4, exact.american_put(100, 100, 1, 0.05, 0.2)[0], _put_peer
)


def _against_integral_equation() -> Ratio:
    """Andersen, Lake and Offengenden (2016), which serves only plain calls and puts under Black and Scholes."""
    scheme = ql.QdFpAmericanEngine.fastScheme()
    option, engine = quantlib.american_put(100), ql.QdFpAmericanEngine(quantlib.asset(100, 0.05, 0.2), scheme)
    return PUT.against("QuantLib's QdFpAmericanEngine", lambda: quantlib.price(option, engine), math.inf)


def _stated_anew(points: int, steps: int) -> Ratio:
    """The other races keep their problem and their engine from run to run."""
    return race(
        f"call to 1e-6, stated anew on both sides, against QuantLib at {points} x {steps}",
        lambda: fdbsde.solve(CALL.problem.with_parameters(), "fd", tol=CALL.tol),
        lambda: quantlib.price(*CALL.peer(points, steps)),
        CALL.truth,
        50,
        CALL.tol,
    )


def run() -> Iterator[Ratio]:
    yield CALL.against_one_grid((3200, 566), 50)
    yield _stated_anew(3200, 566)
    yield CALL.against_two_grids((300, 75), (600, 150))
    yield PUT.against_one_grid((1131, 9051), 120)
    yield PUT.against_two_grids((100, 100), (200, 400))
    yield _against_integral_equation()
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "bare.py")
        script.write_text(_BARE_PROCESS)
        bare, _ = best_time(lambda: subprocess.run([sys.executable, script], check=True), 4)
    command = [sys.executable, "-m", "fdbsde", "solve", "margin-butterfly", "--tol", "1e-6"]
    ours, _ = best_time(lambda: subprocess.run(command, check=True, capture_output=True), 4)
    details = f"ours {ours:.2f} s; bare {bare:.2f} s"
    yield Ratio(
        "a second run of the command, over a bare process with one cached function", details, ours / bare, 1.5, True
    )
