"""What a study of risk is asked and finds, and the tail of a sample of losses."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ..engine.philox import BLOCK

# Empirical: the fewest losses beyond the value at risk.
_IN_THE_TAIL = 80


class RiskRequest(NamedTuple):
    """The arguments of `fdbsde.risk`, with the seed chosen."""

    level: float
    period: float
    dates: int
    functional: Any
    seed: int


class Profiles(NamedTuple):
    """By date and outer path, as in `Risk`; `losses` are those of the first path."""

    states: Array
    values: Array
    value_at_risk: Array
    expected_shortfall: Array
    functional: Array
    losses: Array


def tail_samples(level: float, least: int) -> int:
    """How many losses to draw in each scenario."""
    return BLOCK * math.ceil(max(_IN_THE_TAIL / (1 - level), least) / BLOCK)


def tail_of(losses: Array, level: float) -> tuple[Array, Array]:
    """The value at risk and the expected shortfall (n,), of the losses (n, samples)."""
    tail = round(losses.shape[1] * (1 - level))
    worst = np.partition(losses, -tail, axis=1)[:, -tail:]
    return worst.min(axis=1), worst.mean(axis=1)
