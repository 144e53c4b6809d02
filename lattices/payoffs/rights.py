"""The rights to stop that hold at all times: the writer's to cancel, and the holder's to exercise."""

from __future__ import annotations

from typing import NamedTuple

from fdbsde.formulas import Node
from fdbsde.problem import Condition, Equation, Schedule


class Right(NamedTuple):
    """It keeps `sign` u >= `gain`, which is what its owner gets by stopping."""

    sign: float
    gain: Node


def continuous_rights(schedule: Schedule) -> list[Condition]:
    """In the order in which they act, so that the holder's payoff stands."""
    return [each for each in (schedule.ceiling, schedule.obstacle) if each and each.continuous]


def rights(equation: Equation) -> list[Right]:
    """In the same order."""
    ceiling, obstacle = equation.schedule.ceiling, equation.schedule.obstacle
    writers = [Right(-1.0, -ceiling.payoff)] if ceiling else []
    return [*writers, Right(1.0, obstacle.payoff)] if obstacle and obstacle.continuous else writers
