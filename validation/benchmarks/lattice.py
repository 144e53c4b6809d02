"""Lattices."""

from __future__ import annotations

import functools
import math
import tracemalloc
from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import fdbsde

from .. import exact, numpy_lattice
from . import quantlib
from .timing import Ratio, race

# Both sides take the same few steps in five dimensions, which leave an error of up to this share of the value.
_COARSE = 0.015


def run() -> Iterator[Ratio]:
    put, option = fdbsde.load("american-put"), quantlib.american_put(100)
    engine = ql.BinomialCRRVanillaEngine(quantlib.asset(100, 0.05, 0.2), 5000)
    yield race(
        "American put with 5,000 steps, against QuantLib's CRR",
        lambda: fdbsde.solve(put, "lattice", steps=5000, estimate_error=False),
        lambda: quantlib.price(option, engine),
        6.0903706,
        target=8,
        accuracy=3e-4,
    )
    # A terminal function that costs both sides little, so that the steps are what is timed.
    driver = fdbsde.Coherent(rate=0.03, aversion=0.5)
    five = fdbsde.Problem(
        model=fdbsde.Brownian(dimension=5), maturity=1, terminal="abs(dot([1, 2, 3, 4, 5], x) - 1)", driver=driver
    )
    truth = math.exp(-0.03) * math.sqrt(55) * exact.worst_case_distance(1 / math.sqrt(55), 0.5, 1)
    for scheme, steps in (("theta", 24), ("dual", 12)):
        yield race(
            f"five dimensions, {scheme}, {steps} steps, against NumPy",
            functools.partial(fdbsde.solve, five, "lattice", steps=steps, scheme=scheme, estimate_error=False),
            functools.partial(
                numpy_lattice.value,
                lambda w: abs(np.tensordot([1, 2, 3, 4, 5], w, 1) - 1),
                5,
                steps,
                1,
                0.03,
                0.5,
                scheme,
            ),
            truth,
            target=10,
            accuracy=_COARSE * truth,
        )
    spots, volatilities = np.array([80, 90, 100, 110, 120]), np.array([0.2, 0.3, 0.25, 0.35, 0.15])
    loadings = volatilities @ np.linalg.cholesky(np.where(np.eye(5), 1, 0.4)) / 5
    centre, straddle = np.mean(np.log(spots) + 0.03 - volatilities**2 / 2), fdbsde.load("coherent-straddle-5")
    yield race(
        "coherent-straddle-5, dual, 12 steps, against NumPy",
        lambda: fdbsde.solve(straddle, "lattice", steps=12, estimate_error=False),
        lambda: numpy_lattice.value(
            lambda w: abs(np.exp(centre + np.tensordot(loadings, w, 1)) - 100), 5, 12, 1, 0.03, 0.5, "dual"
        ),
        19.238609,
        target=10,
        accuracy=_COARSE * 19.238609,
    )
    tracemalloc.start()
    fdbsde.solve(five, "lattice", steps=32, scheme="theta", estimate_error=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Ratio("five dimensions with 32 steps, peak memory in GB", "", peak / 1e9, 1, at_most=True)
