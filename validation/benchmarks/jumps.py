"""Heston's model with jumps, against QuantLib's engine for it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import QuantLib as ql

import fdbsde

from . import quantlib
from .contest import Contest
from .timing import Ratio


def _bates_peer(points: int, variances: int, steps: int) -> tuple[Any, Any]:
    rate, dividend = (quantlib.flat(each, ql.Actual360()) for each in (0.03, 0))
    process = ql.BatesProcess(rate, dividend, quantlib.quote(100), 0.04, 2, 0.04, 0.25, -0.5, 0.2, -0.5, 0.4)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(quantlib.TODAY + 180))
    return option, ql.FdBatesVanillaEngine(ql.BatesModel(process), steps, points, variances)


BATES = Contest("bates-put", fdbsde.load("bates-put"), 1e-3, 6.589911, _bates_peer)


def run() -> Iterator[Ratio]:
    yield BATES.against_one_grid((200, 20, 20), 3)
    yield BATES.against_two_grids((100, 10, 10), (200, 20, 20))
