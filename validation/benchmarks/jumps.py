"""Heston's model with jumps, against QuantLib's engine for it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import QuantLib as ql

import fdbsde

from . import quantlib
from .timing import Ratio, race


def bates_peer(points: int, variances: int, steps: int) -> tuple[Any, Any]:
    rate, dividend = (quantlib.flat(each, ql.Actual360()) for each in (0.03, 0))
    process = ql.BatesProcess(rate, dividend, quantlib.quote(100), 0.04, 2, 0.04, 0.25, -0.5, 0.2, -0.5, 0.4)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(quantlib.TODAY + 180))
    return option, ql.FdBatesVanillaEngine(ql.BatesModel(process), steps, points, variances)


def run() -> Iterator[Ratio]:
    put, peer = fdbsde.load("bates-put"), bates_peer(200, 20, 20)
    name = "Bates put to 1e-3, against QuantLib at 200 x 20 x 20"
    yield race(name, lambda: fdbsde.solve(put, "fd", tol=1e-3), lambda: quantlib.price(*peer), 6.589911, 3)
