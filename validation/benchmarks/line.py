"""Finite differences in one dimension, and the start of the command."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import QuantLib as ql

import fdbsde

from .. import exact
from . import quantlib
from .timing import Ratio, best_time, race

_BARE_PROCESS = """
import numba
@numba.njit(cache=True)
def double(x):
    return 2 * x
double(1.0)
"""


def run() -> Iterator[Ratio]:
    # QuantLib's grids are the cheapest found that reach each accuracy.
    call, option = fdbsde.load("call"), quantlib.european_call(20)
    engine = ql.FdBlackScholesVanillaEngine(quantlib.asset(20, 0.02, 0.25), 566, 3200, 2)
    yield race(
        "call to 1e-6, against QuantLib at 3200 x 566",
        lambda: fdbsde.solve(call, "fd", tol=1e-6),
        lambda: quantlib.price(option, engine),
        exact.black_scholes(1, 20, 20, 1, 0.02, 0.25)[0],
        30,
    )
    put, option = fdbsde.load("american-put"), quantlib.american_put(100)
    engine = ql.FdBlackScholesVanillaEngine(quantlib.asset(100, 0.05, 0.2), 9051, 1131)
    yield race(
        "American put to 1e-4, against QuantLib at 1131 x 9051",
        lambda: fdbsde.solve(put, "fd", tol=1e-4),
        lambda: quantlib.price(option, engine),
        exact.american_put(100, 100, 1, 0.05, 0.2)[0],
        50,
    )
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
